"""The compiled loops against NumPy and SciPy."""

from itertools import product
from operator import matmul
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import jit, products
from randnla.backend.dense import suits_packing
from tests.matrices import DTYPES, distance, eps, gaussian

LAYOUTS = [np.asarray, np.asfortranarray, lambda A: np.pad(A, 3)[3:-3, 3:-3]]
sizes = st.one_of(st.integers(1, 9), st.integers(60, 700))
widths = st.sampled_from([1, 2, 3, 7, 16, 21, 70])


def sparse(m, n, dtype, seed):
    A = gaussian((m, n), dtype, seed)
    return sp.csr_array(np.where(gaussian((m, n), seed=seed + 1) > 1, A, 0))


def assert_products(A, dense, X, B):
    tolerance = 200 * eps(X.dtype)
    assert distance(products.multiply(A, X), dense @ X) < tolerance
    Y, Z = products.fused(A, X, B)
    assert distance(Y, dense @ X + B) < tolerance
    assert distance(Z, dense.conj().T @ Y) < tolerance
    assert distance(products.fused(A, X, None)[1], dense.conj().T @ (dense @ X)) < tolerance
    assert Y.dtype == Z.dtype == X.dtype


@pytest.mark.parametrize("dtype", DTYPES)
@given(m=sizes, n=sizes, r=widths, layout=st.sampled_from(LAYOUTS))
def test_dense(compiled, dtype, m, n, r, layout):
    A = layout(gaussian((m, n), dtype))
    assert_products(A, A, gaussian((n, r), dtype, 1), gaussian((m, r), dtype, 2))


@pytest.mark.parametrize("is_wide", [False, True])
def test_both_shapes_of_tile_on_any_processor(compiled, is_wide, monkeypatch):
    monkeypatch.setattr(jit, "has_wide_registers", lambda: is_wide)
    for A in (gaussian((531, 270)), gaussian((270, 531)).T):
        assert_products(A, A, gaussian((270, 7), seed=1), gaussian((531, 7), seed=2))


@pytest.mark.parametrize(
    ("dtype", "r", "is_wide"), [("f4", 11, True), ("f8", 3, False), ("f8", 16, False)]
)
def test_packed_panels(compiled, monkeypatch, dtype, r, is_wide):
    monkeypatch.setattr(jit, "has_wide_registers", lambda: is_wide)
    for (m, n), layout in product([(1, 192), (96, 192), (1031, 263), (9000, 200)], LAYOUTS):
        A, w = layout(gaussian((m, n), dtype)), gaussian((m,), "f4", 3)
        X, B = gaussian((n, r), "f4", 1), gaussian((m, r), "f4", 2)
        if suits_packing(A, X):
            Y, Z = products.fused(A, X, B, w)
            truth = w[:, None] * (A @ X.astype(float) + B)
            assert Y.dtype == Z.dtype == np.float32
            sizes = abs(w)[:, None] * (abs(A) @ abs(X) + abs(B))
            assert (abs(Y - truth) <= 4 * eps("f4") * sizes).all()
            assert (abs(Z - A.T @ Y.astype(float)) <= 4 * eps("f4") * abs(A.T) @ abs(Y)).all()
    A = np.zeros((100, 192), dtype)
    A[99, 191] = np.nan
    assert [suits_packing(M, X[: M.shape[1]]) for M in (A, A.T.copy().T, A[:, 1:])] == [1, 1, 0]
    assert np.isnan(products.fused(A, X[:192], None)[1]).any()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("r", [1, 2, 5])
def test_rows_longer_than_a_strip(compiled, order, r):
    for m, n in [(67, 17_003), (17_003, 67)]:
        A = np.asarray(gaussian((m, n)), order=order)
        assert_products(A, A, gaussian((n, r), seed=1), gaussian((m, r), seed=2))


@pytest.mark.parametrize("dtypes", [("f4", "f4"), ("f4", "f8"), ("f8", "f8"), ("c8", "c8")])
def test_short_and_tall_panels_of_columns(compiled, dtypes):
    for m in (4095, 4096, 8191, 8192, 21_300):
        A = np.asfortranarray(gaussian((m, 67), dtypes[0]))
        assert_products(A, A, gaussian((67, 1), dtypes[1], 1), gaussian((m, 1), dtypes[1], 2))


@pytest.mark.parametrize("dtype", DTYPES)
@given(
    m=sizes,
    n=sizes,
    r=widths,
    form=st.sampled_from(["csr", "csc"]),
    layout=st.sampled_from(LAYOUTS),
)
def test_sparse_times_dense(compiled, dtype, m, n, r, form, layout):
    A = sparse(m, n, dtype, 0).asformat(form)
    assert_products(A, A.toarray(), layout(gaussian((n, r), dtype, 1)), gaussian((m, r), dtype, 2))


@pytest.mark.parametrize(("per_row", "passes"), [(1, 12), (6, 2), (20, 1)])
def test_scipy_takes_as_many_columns_at_a_time_as_a_row_has_nonzeros(per_row, passes, monkeypatch):
    A, X = sp.csr_array(gaussian((50, 20)) * (np.arange(20) < per_row)), gaussian((20, 12))
    monkeypatch.setattr("randnla.backend.sparse_scipy._on_threads", spy := Mock(wraps=matmul))
    assert distance(products.multiply(A, np.asfortranarray(X)), A.toarray() @ X) < 1e-14
    assert spy.call_count == passes


@pytest.mark.parametrize("dtype", DTYPES)
@given(d=sizes, m=sizes, n=sizes, form=st.sampled_from(["csr", "csc"]))
def test_sparse_times_sparse(compiled, dtype, d, m, n, form):
    S, A = sparse(d, m, dtype, 0).tocsc(), sparse(m, n, dtype, 5).asformat(form)
    assert distance(products.multiply(S, A), (S @ A).toarray()) < 100 * eps(dtype)


def test_wide_indices_and_a_complex_operand(compiled):
    A = sparse(300, 80, np.float64, 0)
    A.indptr, A.indices = A.indptr.astype(np.int64), A.indices.astype(np.int64)
    X, B = gaussian((80, 2), complex), gaussian((300, 2), complex)
    assert_products(A, A.toarray(), X, B)
    assert_products(A.toarray(), A.toarray(), X, B)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("r", [1, 3])
def test_nan_is_not_optimised_away(compiled, order, r):
    for place in [(0, 0), (150, 33), (300, 70)]:
        A = np.zeros((301, 71), order=order)
        A[place] = np.nan
        assert np.isnan(products.fused(A, np.zeros((71, r)), None)[1]).any()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("order", "CF")
def test_long_rows(compiled, dtype, order):
    A = np.asarray(gaussian((67, 40_003), dtype), order=order)
    for M in (A, A.T):
        X = gaussian((M.shape[1], 5), dtype, seed=1)
        assert distance(rn.as_operator(M) @ X, M @ X) < 100 * eps(dtype)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_scipys_products_on_our_threads(compiled, monkeypatch, form, dtype):
    monkeypatch.setattr(jit, "available", lambda: False)
    monkeypatch.setattr("randnla.backend.sparse_scipy.thread_count", lambda: 3)
    for m, n in [(40, 500), (500, 40), (1, 1), (700, 700)]:
        A = sparse(m, n, dtype, 0).asformat(form)
        assert_products(A, A.toarray(), gaussian((n, 5), dtype, 1), gaussian((m, 5), dtype, 2))


def test_a_sparse_matrix_whose_arrays_are_not_aligned(compiled):
    A = sparse(90, 70, float, 0)
    dense = A.toarray()
    A.data = np.frombuffer(b"-" + A.data.tobytes(), offset=1)
    assert not A.data.flags.aligned
    assert_products(A, dense, gaussian((70, 2), seed=1), gaussian((90, 2), seed=2))
