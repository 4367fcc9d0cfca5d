"""Spectra and functions on which successive Gauss rules agree, and are wrong."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.effort import every

_LINE = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(36, 36))
GRID = scipy.sparse.kronsum(_LINE, _LINE).tocsr()
W, V = np.linalg.eigh(GRID.toarray())


@pytest.mark.parametrize("top", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("count", every(2, [5, 50, 200], 1))
def test_lanczos_goes_on_while_it_resolves_a_distant_cluster(top, count):
    w = np.r_[np.linspace(top, 2 * top, count), np.linspace(1, 100, 5000 - count)]
    low, high = rn.logdet(scipy.sparse.diags_array(w), tol=1e-3, rng=0).interval()
    assert low <= np.log(w).sum() <= high


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x < 0.1,
        lambda x: (x > 2) & (x < 2.2),
        lambda x: np.maximum(x - 7.9, 0),
        lambda x: x + 5 * np.exp(-200 * x),
    ],
)
def test_a_function_that_is_plain_at_the_first_nodes(f):
    low, high = rn.SLQ(probes=16)(GRID, f, matvecs=1600, rng=0).interval(0.999)
    assert low <= f(W).sum() <= high


def test_a_count_in_a_narrow_window():
    low, high = rn.SLQ(steps=64).spectrum(GRID, rng=0).count(4 - 1e-9, 4 + 1e-9).interval()
    assert low <= 36 <= high


def test_a_product_with_a_function_that_vanishes_at_the_first_nodes():
    def f(x):
        return np.exp(-((10 * x) ** 4))

    x = np.random.default_rng(0).standard_normal(len(W))
    np.testing.assert_allclose(rn.matrix_function(GRID, f) @ x, V * f(W) @ (V.T @ x), atol=1e-9)


def test_a_depth_near_the_order_gives_way_to_lapack():
    w = np.logspace(0, -8, 1100)
    estimate = rn.logdet(scipy.sparse.diags_array(w), rng=0)
    assert estimate.value == pytest.approx(np.log(w).sum(), rel=1e-12)
    assert estimate.matvecs <= 32 * 200


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_small_matrices_are_exact(dtype, form):
    A = rn.testing.gaussian((200, 200), dtype=dtype, rng=0)
    graded = A * np.geomspace(1, 1e-9, 200, dtype="f4")
    low, high = rn.logdet(form(graded), psd=False).interval()
    assert low <= np.linalg.slogdet(graded.astype(complex)).logabsdet <= high < low + 1
    H = (A + A.conj().T) / 20
    w, U = np.linalg.eigh(H.astype(complex))
    low, high = rn.diag(form(H), np.exp).interval()
    truth = np.abs(U) ** 2 @ np.exp(w)
    assert ((low.real <= truth) & (truth <= high.real) & (high.real - low.real < 1e-2)).all()
    with pytest.raises(ValueError, match="singular"):
        rn.logdet(form(A[:, [0, *range(199)]]), psd=False)


def test_a_kronecker_product_has_an_exact_diagonal():
    factors = [rn.testing.gaussian((n, n), rng=n) for n in (20, 30)]
    K = rn.tensor.Kronecker(factors)
    np.testing.assert_allclose(rn.diag(K).value, np.kron(*factors).diagonal())
    assert rn.trace(K).value == pytest.approx(np.trace(np.kron(*factors)))
