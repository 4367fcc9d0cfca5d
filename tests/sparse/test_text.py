"""Large sparse matrices as vectorisers leave them: nearly square, and with rows out of order."""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.operators.storage import sparse
from tests.matrices import distance, gaussian, orthogonality_loss


def words(m, n, has_duplicates=False, length=12):
    rng = np.random.default_rng(0)
    chances = (zipf := 1 / np.arange(1, n + 1)) / zipf.sum()
    indices = np.concatenate([rng.choice(n, length, has_duplicates, chances) for _ in range(m)])
    return sp.csr_array((rng.random(m * length), indices, length * np.arange(m + 1)), (m, n))


@pytest.mark.parametrize("shape", [(300, 400), (300, 700), (400, 300)])
@pytest.mark.parametrize("has_duplicates", [False, True])
@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.T])
def test_rows_out_of_order_are_read_rightly_and_left_alone(shape, has_duplicates, form, compiled):
    A = form(words(*shape, has_duplicates))
    before, D, operator = A.indices.copy(), A.toarray(), rn.as_operator(A)
    assert operator.frobenius_norm() == pytest.approx(np.linalg.norm(D))
    assert distance(operator.rows([3, 5]), D[[3, 5]]) < 1e-15
    assert (
        distance(rn.centered(A, scale=True).toarray() * (D.std(axis=0, ddof=1)), D - D.mean(axis=0))
        < 1e-13
    )
    b = gaussian(len(D))
    ridge = np.linalg.solve(D.T @ D + np.eye(D.shape[1]), D.T @ b)
    assert distance(rn.SparseLstsq()(A, b, mu=1, rng=0).x, ridge) < 1e-11
    np.testing.assert_array_equal(A.indices, before)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(
    ("shape", "scale"), [((500, 700), 1), ((900, 300), 1j), ((500, 700), 1e60)]
)
def test_the_svd_on_a_copy_in_single_precision(side, shape, scale, compiled, monkeypatch):
    A = words(*shape) * scale
    monkeypatch.setattr(sparse, "_MIN_ROUNDED", A.nnz + 1 - side)
    with np.errstate(over="ignore"):
        assert (rn.as_operator(A).rounded() is not None) == side
    U, s, Vh = rn.svd(A, 20, rng=0)
    assert s == pytest.approx(np.linalg.svdvals(A.toarray())[:20], rel=1e-3)
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 1e-13
    assert distance(U.conj().T @ A @ Vh.conj().T, np.diag(s)) < 1e-13


@pytest.mark.parametrize("shape", [(500, 700), (900, 300)])
def test_that_copy_in_a_call_too_small_for_the_loops(shape, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(sparse, "_MIN_ROUNDED", 1)
    A = words(*shape) * (1 + 2j)
    rounded, (X, Y) = rn.as_operator(A).rounded(), (gaussian((k, 3), "c8") for k in shape[::-1])
    assert distance(rounded @ X, A @ X) < 1e-6
    assert distance(rounded.H @ Y, A.conj().T @ Y) < 1e-6


def test_a_long_basis_grows_in_place():
    d = np.r_[np.linspace(9, 2, 40), np.linspace(1, 0, 2**16)]
    assert rn.eigh(sp.diags_array(d), 40, rng=0).w == pytest.approx(d[:40], rel=1e-3)


def test_a_mean_that_dwarfs_the_spread_of_a_sparse_column():
    D = np.column_stack([1e9 + gaussian(500), gaussian(500) > 1, 1e-200 * (gaussian(500) > 0)])
    truth = (D - D.mean(axis=0)) * [1, 1, 1e200]
    ours = rn.centered(sp.csr_array(D), scale=True).toarray()
    assert distance(ours, truth / truth.std(axis=0, ddof=1)) < 1e-6
