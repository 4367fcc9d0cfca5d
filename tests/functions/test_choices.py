"""Which pipeline the one-line functions choose."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse as sp

import randnla as rn
from tests.matrices import distance, gaussian, with_spectrum


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((100_000, 2_000), rn.SPIR),
        ((2_000, 100_000), rn.SPIR),
        ((3_000, 2_000), rn.NormalLstsq),
        ((1_000_000, 30), rn.NormalLstsq),
        ((100, 10), rn.DirectLstsq),
    ],
)
def test_lstsq_on_dense_shapes(shape, expected):
    steps = rn.explain(rn.lstsq, np.broadcast_to(1.0, shape), np.ones(shape[0])).steps
    assert type(steps[0].algorithm) is expected
    assert steps[-1].algorithm == rn.DirectLstsq()


@pytest.mark.parametrize("mu", [0, 1])
def test_lstsq_stays_sparse_when_no_square_factor_fits(mu):
    n = 1_000_000
    d, b = np.linspace(1, 2, n), gaussian(n)
    fit = rn.lstsq(sp.diags_array(d), b, mu=mu, rng=0)
    assert type(fit.algorithm) in (rn.IterativeLstsq, rn.SparseLstsq)
    assert fit.converged
    assert distance(fit.x, d * b / (d * d + mu)) < 1e-10


def test_the_result_names_an_algorithm_that_reproduces_it():
    A, b = sp.random_array((3000, 40), density=0.1, rng=0), gaussian(3000)
    fit, low_rank = rn.lstsq(A, b, rng=1), rn.svd(A, 3, rtol=1e-5, rng=1)
    np.testing.assert_array_equal(eval(repr(fit.algorithm), vars(rn))(A, b, rng=1).x, fit.x)
    np.testing.assert_array_equal(
        eval(repr(low_rank.algorithm), vars(rn))(A, 3, rng=1).U, low_rank.U
    )


def test_svd_turns_to_squaring_for_a_high_rank_and_to_lapack_for_a_fine_tolerance():
    A = with_spectrum(920, 900, 0.97 ** np.arange(900))
    targets = [{"k": 2}, {"k": 200}, {"tol": 1e-4}, {"tol": 1e-8}]
    chosen = [type(rn.svd(A, **target, rng=0).algorithm) for target in targets]
    assert chosen == [rn.KrylovSVD, rn.GramSVD, rn.GramSVD, rn.DirectSVD]


def test_a_sparse_matrix_is_factored_only_if_plain_iteration_fails(monkeypatch):
    monkeypatch.setattr("randnla.leastsquares.drivers.sparse.squaring_cost", lambda *_: np.inf)
    rng = np.random.default_rng(0)
    A, b = scipy.sparse.random_array((3000, 1100), density=0.003, rng=rng), rng.random(3000)
    for scales, mu, kind in [
        (np.ones(1100), 1.0, rn.IterativeLstsq),
        (np.geomspace(1, 300, 1100), 1e-6, rn.SPIR),
    ]:
        fit = rn.lstsq(B := A * scales, b, mu=mu, rng=0)
        truth = np.linalg.solve((B.T @ B).toarray() + mu * np.eye(1100), B.T @ b)
        assert type(fit.algorithm) is kind
        np.testing.assert_allclose(fit.x, truth, atol=1e-9)


@pytest.mark.parametrize("per_row", [6, 12])
def test_a_nearly_square_sparse_ridge_is_not_squared(per_row):
    """Its Gram matrix would take as many steps as A does, with ten times the entries."""
    A = sp.random_array((3333, 3000), density=per_row / 3000, rng=0, format="csr")
    b = gaussian(3333)
    fit = rn.lstsq(A, b, mu=0.1, rng=0)
    assert (fit.algorithm, fit.repairs) == (rn.IterativeLstsq(), ())
    assert distance(A.T @ (b - A @ fit.x), 0.1 * fit.x) < 1e-11
