"""`LowRankRidge` with a linear term."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from tests.matrices import distance, gaussian, with_spectrum


def exact(A, b, c, mu):
    """From the full SVD, in double precision."""
    U, s, Vh = np.linalg.svd(A.astype(np.result_type(A, float)), full_matrices=len(A) < A.shape[1])
    s, V = np.pad(s, (0, len(Vh) - len(s))), Vh.conj().T
    fitted = np.pad(U.conj().T @ b, ((0, len(Vh) - U.shape[1]), (0, 0)))
    return V @ ((s[:, None] * fitted - Vh @ c) / (s[:, None] ** 2 + mu))


@settings(max_examples=20)
@given(
    shape=st.sampled_from([(200, 60), (60, 200), (50, 50), (9, 1), (1, 9)]),
    dtype=st.sampled_from([np.float32, np.float64, np.complex128]),
    mu=st.sampled_from([1e-3, 1e-1, 1e3]),
    weight=st.sampled_from([0, 1e-6, 1, 1e6]),
)
def test_it_is_the_solution_from_the_svd(shape, dtype, mu, weight):
    A = with_spectrum(*shape, 0.8 ** np.arange(min(shape)), dtype)
    b, c = gaussian((shape[0], 2), dtype, 1), weight * gaussian((shape[1], 2), dtype, 2)
    x, y = result = rn.LowRankRidge()(A, b, c, mu=mu, rng=0)
    allowed = 30 * np.finfo(dtype).eps * (1 + 1 / mu)
    assert (result.converged, x.dtype, y.dtype) == (True, dtype, dtype)
    assert distance(x, exact(A, b, c, mu)) < allowed
    assert distance(y, b - A @ x) < allowed


@pytest.mark.parametrize("mu", [1e-8, 1e-16])
def test_a_slight_ridge_costs_no_digits(mu):
    """Folded once, c would leave an error of about eps/√μ."""
    A, b, c = with_spectrum(200, 30, np.linspace(1, 3, 30)), gaussian((200, 1)), gaussian((30, 1))
    assert distance(rn.LowRankRidge()(A, b, c, mu=mu, rng=0).x, exact(A, b, c, mu)) < 1e-13


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale(scale):
    A, b, c = with_spectrum(90, 40, 0.8 ** np.arange(40)), gaussian((90, 1)), gaussian((40, 1))
    x = rn.LowRankRidge()(scale * A, b, scale * c, mu=0.01 * scale**2, rng=0).x
    assert distance(scale * x, exact(A, b, c, 0.01)) < 1e-13


def test_the_preconditioner_saves_steps_and_can_be_kept():
    A, b, c = with_spectrum(600, 300, 0.9 ** np.arange(300)), gaussian((600, 1)), gaussian((300, 1))
    solve = pickle.loads(pickle.dumps(rn.LowRankRidge().prepare(A, mu=1e-6, rng=0)))
    result = solve(b, c)
    assert distance(result.x, exact(A, b, c, 1e-6)) < 1e-9
    assert distance(solve(b).x, exact(A, b, 0 * c, 1e-6)) < 1e-9
    assert distance(solve.updated(mu=1e-4)(b, c).x, exact(A, b, c, 1e-4)) < 1e-11
    assert result.iterations < rn.LowRankRidge(rank=1)(A, b, c, mu=1e-6, rng=0).iterations / 10
    assert solve(b, c, x0=result.x, tol=1e-10).iterations == 0


def test_what_it_cannot_do_is_said():
    A, b, c = gaussian((40, 20)), gaussian(40), gaussian(20)
    with pytest.raises(ValueError, match=r"mu must be positive.*SPS2"):
        rn.LowRankRidge()(A, b, c)
    with pytest.raises(ValueError, match="c must have shape"):
        rn.LowRankRidge()(A, b, b, mu=1)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        assert not rn.LowRankRidge(rank=2)(A, b, c, mu=1, maxiter=2, rng=0).converged
