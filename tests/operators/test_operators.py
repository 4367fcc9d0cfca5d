"""Every verb of every storage and view, against the explicit matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import randnla as rn
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.storage.factored import FactoredOperator
from randnla.operators.views.composite import Augmented, Deflated, Preconditioned, Rescaled
from tests.contract.containers import ARRAYS, OPERATORS
from tests.matrices import distance, gaussian


def basis(X):
    V = Basis(len(X), X.dtype)
    V.append(X)
    return V


def views(A):
    (m, n), op = A.shape, rn.as_operator(A)
    L, R, M = (gaussian(shape, A.dtype, 1) for shape in [(m, 3), (n, 3), (n, 5)])
    r, wild = L[:, 0] * (np.arange(m) % 5 > 0), np.geomspace(1, 1e-250, m)
    return {
        "rescaled": (Rescaled(op, 0.25), A / 4),
        "deflated": (Deflated(op, basis(L), basis(R)), A - L @ R.conj().T),
        "augmented": (Augmented(op, 0.5), np.vstack([A, np.eye(n) / 2])),
        "preconditioned": (Preconditioned(op, rn.as_operator(M), None), A @ M),
        "scaled": (rn.scaled(A, rows=r, columns=R[:, 0]), r[:, None] * A * R[:, 0]),
        "scaled sparse": (rn.scaled(sp.csr_array(A), rows=r), r[:, None] * A),
        "scaled wildly": (rn.scaled(A, rows=wild), wild[:, None] * A),
        "factored": (FactoredOperator(L, R.T), L @ R.T),
    }


STORAGES = ARRAYS | OPERATORS | {"plain": np.asarray}


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("name", [*STORAGES, *views(np.ones((2, 2)))])
def test_verbs(name, dtype):
    A = gaussian((300, 70), dtype)
    op, A = (rn.as_operator(STORAGES[name](A)), A) if name in STORAGES else views(A)[name]
    for view, M in [(op, A), (op.H, A.conj().T), (op.T, A.T), (op.H.T, A.conj()), (op.H.H, A)]:
        assert_verbs(view, M)


def assert_verbs(op, A):
    m, n = A.shape
    X, Y = gaussian((n, 2), complex, 2), gaussian((m, 2), complex, 3)
    S, T = rn.SASO()(n + 3, m, rng=0), rn.Gaussian()(n, 2, rng=0, dtype=complex)
    pairs = [
        (op @ X, A @ X),
        (op @ X.real[:, 0], A @ X.real[:, 0]),
        (Y.T @ op, Y.T @ A),
        (Y[:, 0] @ op, Y[:, 0] @ A),
        (op.rmatvec(Y[:, 0]), A.conj().T @ Y[:, 0]),
        (op.matmat(sp.coo_array(X)), A @ X),
        (sp.csr_array(Y.T) @ op, Y.T @ A),
        (S @ op, S.toarray() @ A),
        (op.dot(T), A @ T.toarray()),
        (op.gram_product(X, scale=0.5), A.conj().T @ A @ X / 4),
        *zip(op.residual(X, Y), (Y - A @ X, A.conj().T @ (Y - A @ X)), strict=True),
        (op.rows([3, -1, 3]), A[[3, -1, 3]]),
        (op.columns([1, 2]), A[:, 1:3]),
        (op.diagonal(), A.diagonal()),
        (op.toarray(), A),
    ]
    for i, (ours, expected) in enumerate(pairs):
        assert (type(ours), ours.shape) == (np.ndarray, expected.shape), i
        assert distance(ours, expected) < 1e-14, i
    assert op.frobenius_norm() in (None, pytest.approx(np.linalg.norm(A), rel=1e-14))


def test_as_operator_reads_no_entries():
    def refuse(_):
        raise AssertionError

    assert rn.as_operator(LinearOperator((3, 2), refuse, dtype=float)).shape == (3, 2)
    assert rn.as_operator(np.broadcast_to(np.int8(1), (10**6, 10**6))).dtype == np.float64


@pytest.mark.parametrize("c", [1e200, 1e-200])
def test_the_fused_product_takes_a_scale(c):
    A, x = gaussian((20, 5)), gaussian(5)
    assert distance(rn.as_operator(c * A).gram_product(x, scale=1 / c), A.T @ A @ x) < 1e-14


def test_it_is_still_a_scipy_operator():
    A, b = gaussian((20, 5)), gaussian(20, seed=1)
    op = rn.as_operator(A)
    lazy = (2 * op.H @ op + op.H @ aslinearoperator(A)) * 0.5
    assert distance(lazy @ np.eye(5), 1.5 * A.T @ A) < 1e-14
    assert distance(lsqr(op, b, atol=0, btol=0)[0], np.linalg.lstsq(A, b)[0]) < 1e-13


def test_code_for_flat_vectors_is_never_given_columns():
    fft = LinearOperator((8, 8), np.fft.fft, lambda y: 8 * np.fft.ifft(y), dtype=complex)
    np.testing.assert_allclose(rn.KrylovSVD()(fft, 3, rng=0).s, np.sqrt(8))
    assert distance(rn.as_operator(fft).toarray(), np.fft.fft(np.eye(8))) < 1e-15


def test_a_dense_copy_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match=r"8,000\.0 GB"):
        rn.as_operator(sp.eye_array(10**6)).toarray()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_weights_keep_the_compiled_kernels(compiled, form, dtype, monkeypatch):
    A, w = gaussian((700, 70), dtype), gaussian(700, dtype, 1) * (np.arange(700) % 5 > 0)
    weighted, M = rn.scaled(form(A), rows=w), w[:, None] * A
    assert_verbs(weighted, M)
    monkeypatch.setattr(type(rn.as_operator(form(A))), "product", None)  # Only one pass is left.
    X = A[:8].T  # With less work, a sparse matrix stays in cache and takes two products.
    assert distance(weighted.gram_product(X), M.conj().T @ M @ X) < 1e-14
    assert (
        distance(rn.SASO()(90, 700, rng=0) @ weighted, rn.SASO()(90, 700, rng=0).toarray() @ M)
        < 1e-14
    )


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_sums_of_long_blocks_are_numpys_to_the_bit(dtype):
    X, Y, factors = gaussian((150_001, 7), dtype), gaussian((150_001, 7), dtype, 1), gaussian(7)
    term = Y * factors.astype(Y.real.dtype)
    np.testing.assert_array_equal(blocks.scale(Y, factors), term)
    for which in range(3):
        operands = [X.copy(), Y.copy(), None]
        total = blocks.add(*operands[:2], factors, spare=operands[which])
        np.testing.assert_array_equal(total, X + term)
        assert [total is block for block in operands[:2]] == [which == 0, which == 1]
