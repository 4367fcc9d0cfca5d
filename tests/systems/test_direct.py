import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.systems.butterfly import Butterfly
from tests.matrices import distance, eps, gaussian, hermitian, orthogonality_loss, with_spectrum

LU = [rn.DirectLU(), rn.RandomizedLU(block_size=16), rn.ButterflyLU()]
LDL = [rn.RandomizedLDL(block_size=16), rn.ButterflyLDL()]


def wilkinson(n):
    A = np.eye(n) - np.tril(np.ones((n, n)), -1)
    A[:, -1] = 1
    return A


@pytest.mark.parametrize("solve", [rn.solve, rn.RandomizedLU(), rn.ButterflyLU()])
@pytest.mark.parametrize("n", [40, 60, 200])
def test_wilkinsons_matrix(solve, n):
    A, x = wilkinson(n), gaussian(n)
    assert distance(np.linalg.solve(A, A @ x), x) > (0.1 if n == 200 else 1e-7)
    assert distance(solve(A, A @ x, rng=0).x, x) < 1e-14


def test_complete_pivoting_bounds_the_growth_and_the_factors_are_the_matrix():
    for seed in range(5):
        factors = rn.RandomizedLU().prepare(A := wilkinson(200), rng=seed).factors
        assert distance(factors.L @ factors.U, A[factors.I][:, factors.J]) < 1e-15
        assert np.abs(factors.L).max() <= 1
        assert np.abs(factors.U).max() <= 16
    C = gaussian((30, 30), complex)
    A = np.block([[1e-9 * np.eye(30), C], [C.conj().T, np.zeros((30, 30))]])
    factors = LDL[0].prepare(A, rng=0).factors
    assert distance(factors.L @ factors.D @ factors.L.conj().T, A[factors.I][:, factors.I]) < 1e-14
    assert not np.triu(factors.L, 1).any()
    assert factors.D.diagonal(1).any()
    assert np.abs(factors.L).max() < 10


@given(st.integers(1, 70), st.sampled_from(["f8", "c16"]))
def test_butterflies_are_unitary_and_make_pivoting_needless(n, dtype):
    B = Butterfly(n, None, np.dtype(dtype), np.random.default_rng(n))
    assert orthogonality_loss(dense := B @ np.eye(n)) < 1e-14
    assert distance(B.H @ np.eye(n), dense.conj().T) < 1e-14
    A = np.eye(n, dtype=dtype)[::-1]
    for algorithm in (rn.ButterflyLU(), rn.ButterflyLDL()):
        fit = algorithm(A, np.arange(n), rng=n)
        assert fit.algorithm == algorithm
        assert distance(fit.x, np.arange(n)[::-1]) < 1e-15


@pytest.mark.parametrize("algorithm", [*LU, *LDL])
@pytest.mark.parametrize("cond", [1e2, 1e8, 1e13])
def test_backward_stability_and_reuse(algorithm, cond):
    s, B = np.geomspace(1, 1 / cond, 70), gaussian((70, 3), complex) * [1, 0, 1e-30]
    A = hermitian(70, s * (-1) ** np.arange(70)) if algorithm in LDL else with_spectrum(70, 70, s)
    fit = pickle.loads(pickle.dumps(algorithm.prepare(A, rng=0)))(B)
    assert (
        np.linalg.norm(B - A @ fit.x, axis=0) <= 4 * eps(float) * np.linalg.norm(fit.x, axis=0)
    ).all()
    assert fit.residual_norm.shape == (3,)


SINGULAR = [
    np.zeros((5, 5)),
    np.ones((30, 30)),
    np.add.outer(np.arange(3.0), np.arange(3.0)),
    hermitian(60, np.linspace(-1, 2, 59)),
    np.diag([1.0, 0, 2]),
    scipy.linalg.hilbert(16),
]


@pytest.mark.parametrize("algorithm", [*LU, *LDL])
def test_a_singular_matrix_is_reported(algorithm):
    for seed, A in enumerate(3 * SINGULAR):
        with pytest.raises(np.linalg.LinAlgError, match=r"singular.* rn\.lstsq"):
            algorithm(A, A.sum(axis=1), rng=seed)


@pytest.mark.parametrize("algorithm", LU)
def test_bad_scaling_is_not_singularity_and_single_precision_is_refined(algorithm):
    A, x, D = gaussian((30, 30)), gaussian(30, seed=1), np.geomspace(1e-40, 1e40, 30)
    assert distance(D * algorithm(A * D, A @ x, rng=0).x, x) < 1e-11
    assert distance(algorithm(D[:, None] * A, D * (A @ x), rng=0).x, x) < 1e-11
    single = A.astype("f4")
    assert distance(algorithm(single, single @ x, rng=0).x, x) < 1e-12
    with pytest.warns(rn.ConvergenceWarning, match="Raise tol"):
        assert not algorithm(A, x, tol=1e-20, rng=0).converged


def test_solutions_at_the_ends_of_the_range():
    np.testing.assert_allclose(rn.solve(np.diag([1e200, 1e-200]), np.ones(2)).x, [1e-200, 1e200])
    with pytest.raises(OverflowError, match="too large"):
        rn.solve(1e-200 * np.eye(3), np.full(3, 1e200))
