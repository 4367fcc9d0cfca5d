"""Sums in single precision, however long, and products that mix the precisions."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.backend import jit, products, sums
from randnla.operators import blocks
from tests.effort import THOROUGH, every
from tests.matrices import distance, eps, gaussian

# Equal terms are the worst case. One by one, this many of them lose about 5,000 eps.
LONG = 70_001
FEW_EPS = 40 * eps(np.float32)


@pytest.fixture(params=["loops", "fallback"])
def either(request, monkeypatch):
    if request.param == "loops":
        request.getfixturevalue("compiled")
    else:
        monkeypatch.setattr(jit, "available", lambda: False)


def tenths(shape, dtype=np.float32, order="C"):
    return np.full(shape, 0.1 + 0.3j if np.dtype(dtype).kind == "c" else 0.1, dtype, order=order)


def double(A):
    return A.astype(np.result_type(A.dtype, np.float64))


def assert_few_eps(computed, exact):
    assert computed.dtype.char in "fF"
    assert np.abs(computed - exact).max() < FEW_EPS * np.abs(exact).max()


def assert_all_products(A, r):
    operator, exact = rn.as_operator(A), double(A)
    X, Y = tenths((A.shape[1], r), operator.dtype), tenths((A.shape[0], r), operator.dtype)
    assert_few_eps(operator @ X, exact @ X)
    assert_few_eps(operator.H @ Y, exact.conj().T @ Y)
    assert_few_eps(operator.gram_product(X), exact.conj().T @ (exact @ X))
    assert_few_eps(operator.residual(-X, Y)[1], exact.conj().T @ (Y + exact @ X))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("n", "r"), [(5, 1), (65, 1), (65, 3), *([(5, 3), (65, 25)] * THOROUGH)])
def test_dense(either, order, n, r):
    A = tenths((LONG, n), order=order)
    assert_all_products(A, r)
    assert_all_products(A.T, r)


def test_complex_and_converted_panels(either):
    assert_all_products(tenths((LONG, 64), np.complex64), 1)
    assert_all_products(tenths((LONG, 8), np.float16), 1)


@pytest.mark.parametrize(
    ("period", "dtype", "r"), every(5, product([2, 128, 144], [np.float32, np.complex64], [1, 3]))
)
def test_one_hot_columns_of_any_period(either, dtype, r, period):
    rows = np.arange(4 * LONG)
    A = sp.csr_array((tenths(len(rows), dtype), (rows, rows % period)))
    assert_all_products(A, r)
    assert_all_products(A.T, r)


def test_a_long_row_of_a_tall_sparse_matrix(either):
    A = sp.vstack([tenths((1, LONG)), sp.eye_array(LONG, dtype=np.float32)], format="csr")
    assert_all_products(A, 1)


def test_sparse_times_sparse(either):
    A = sp.csr_array(tenths((LONG, 2)))
    assert_few_eps(rn.as_operator(A).T @ A, (double(A).T @ A).toarray())


def test_verbs_of_blocks():
    X = tenths((30 * LONG, 2))
    assert_few_eps(blocks.inner(X, X), double(X).T @ X)
    assert_few_eps(blocks.inner(X, X[:, :1]), double(X).T @ X[:, :1])
    assert_few_eps(blocks.column_sums(X), double(X).sum(axis=0))


def test_a_centred_matrix_with_large_means():
    X = (1000 + tenths((10 * LONG, 2)) * (np.arange(10 * LONG) % 2)[:, None]).astype(np.float32)
    C = X - X.mean(axis=0, dtype=float)
    assert_few_eps(rn.centered(X).gram_product(tenths((2, 1))), C.T @ C @ tenths((2, 1)))


@given(count=st.integers(1, 2200))
def test_a_tree_keeps_the_order_of_its_terms(count):
    assert sums.tree_sum([i] for i in range(count)) == list(range(count))


def test_a_tree_is_shallow():
    depth = sums.tree_sum([0] * 32**3, lambda left, right: max(left, right) + 1)
    assert depth <= 3 * 31


FORMS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array]
MIXTURES = [("f4", "f8", 1), ("f4", "c16", 3), ("c8", "f8", 2)]


# Each pair is compiled apart, so the complex ones take the forms by turns.
@pytest.mark.parametrize(
    ("form", "stored", "operand", "r"),
    [(form, *kind) for i, kind in enumerate(MIXTURES) for form in every(4 if i else 1, FORMS, i)],
)
def test_a_double_operand_gets_a_double_product(either, form, stored, operand, r):
    dense = gaussian((531, 70), stored)
    A, exact = rn.as_operator(form(dense)), double(dense)
    X, B = gaussian((70, r), operand, 1), gaussian((531, r), operand, 2)
    R, Z = A.residual(X, B)
    assert distance(A @ X, exact @ X) < 1e-14
    assert distance(A.H @ B, exact.conj().T @ B) < 1e-14
    assert distance(R, B - exact @ X) < 1e-14
    assert distance(Z, exact.conj().T @ R) < 1e-14
    S = sp.csr_array(X)
    assert distance(products.multiply(form(dense), S), exact @ X) < 1e-14


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_double_operand_does_not_convert_the_matrix(either, form):
    A, x = rn.as_operator(form(tenths((30_000, 100)))), np.ones(100)
    A.gram_product(x), A @ x
    tracemalloc.start()
    A.gram_product(x), A @ x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * A.stored_entries
