"""Sums and multiples of operators, and ridges in the functions of a spectrum."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.matrices import distance, gaussian
from tests.storages import as_csr, in_tiles, on_dask

STORAGES = {
    "array": np.array,
    "sparse": sp.csr_array,
    "frame": pd.DataFrame,
    "sparse matrix": sp.coo_matrix,
    "matrix-free": aslinearoperator,
    "file": in_tiles,
    "sparse file": as_csr,
    "dask": lambda A: rn.as_operator(on_dask(A)),
}
POINTS = gaussian((1200, 3))


def thin(seed, dtype=float, shape=(30, 12)):
    A = gaussian(shape, dtype, seed=seed)
    return np.where(abs(A) > 1.2, A, 0)


@pytest.mark.parametrize("name", STORAGES)
def test_a_sum_is_an_operator_with_the_entries_of_the_sum(name):
    A, B = thin(1), thin(2, complex)
    for total, truth in (
        (rn.as_operator(A) + STORAGES[name](B), A + B),
        (rn.as_operator(sp.csr_array(A)) - STORAGES[name](B), A - B),
        (rn.as_operator(STORAGES[name](A)) * 2j + B, 2j * A + B),
    ):
        assert isinstance(total, rn.Operator)
        assert distance(total.toarray(), truth) < 1e-15
        assert distance(np.asarray(total.H @ np.eye(30)), truth.conj().T) < 1e-15
        assert distance(total.diagonal(), truth.diagonal()) < 1e-15


@pytest.mark.parametrize("name", ["array", "frame", "sparse", "sparse matrix"])
def test_the_operator_may_stand_on_the_right(name):
    A, B = thin(1), thin(2)
    for total, truth in (
        (STORAGES[name](B) + rn.as_operator(A), B + A),
        (STORAGES[name](B) - rn.as_operator(A), B - A),
    ):
        assert isinstance(total, rn.Operator)
        rn.testing.check(total)
        assert distance(total.toarray(), truth) < 1e-15


@given(st.lists(st.tuples(st.floats(-9, 9), st.sampled_from(list(STORAGES)[:5])), min_size=1))
def test_any_combination_keeps_the_contract_of_a_storage(terms):
    terms = terms[:4]
    total = sum(c * rn.as_operator(STORAGES[name](thin(i))) for i, (c, name) in enumerate(terms))
    truth = sum(c * thin(i) for i, (c, _) in enumerate(terms))
    np.testing.assert_allclose((-total / 2).toarray(), -truth / 2, atol=1e-13)
    np.testing.assert_allclose(
        total.submatrix([3, 1], [0, 5]), truth[[3, 1]][:, [0, 5]], atol=1e-13
    )


def test_types_follow_numpy_and_a_sum_is_as_sparse_as_its_fullest_term():
    S = rn.as_operator(sp.csr_array(thin(1, np.float32)))
    assert [(2.0 * S).dtype, (1j * S).dtype, (S + thin(2)).dtype] == ["f4", "c8", "f8"]
    assert sp.issparse((S + sp.eye_array(30, 12)).read_nonzeros())
    assert (S + thin(2)).stored_entries == 360
    assert (S + aslinearoperator(thin(2))).stored_entries is None
    assert distance(pickle.loads(pickle.dumps(S + S)).toarray(), 2 * S.toarray()) == 0


def test_what_cannot_be_added_is_refused():
    A = rn.as_operator(np.eye(3))
    with pytest.raises(ValueError, match=r"shapes \(3, 3\) and \(2, 3\)"):
        A + np.ones((2, 3))
    with pytest.raises(TypeError, match="mu="):
        A + 0.1
    with pytest.raises(ValueError, match="a term of the sum"):
        A + np.ones(3)
    with pytest.raises(ValueError, match="nan"):
        np.nan * A
    with pytest.raises(ValueError, match="NaN or Inf"):
        (A + np.full((3, 3), np.nan)) @ np.ones(3)


def test_a_kernel_matrix_plus_a_ridge_is_solved_and_decomposed():
    K, h = rn.KernelMatrix(POINTS[:300]), gaussian(300)
    H, dense = 2 * K + 0.1 * np.eye(300), 2 * K.toarray() + 0.1 * np.eye(300)
    assert distance(rn.solve_psd(H, h, rng=0).x, np.linalg.solve(dense, h)) < 1e-10
    assert distance(rn.eigh(H, 3, rng=0).w, np.linalg.eigvalsh(dense)[:-4:-1]) < 1e-3


@pytest.mark.parametrize("name", STORAGES)
def test_a_ridge_shifts_the_spectrum(name):
    B = thin(3, complex, (20, 40))
    G = B.conj().T @ B
    w, A = np.linalg.eigvalsh(G) + 0.5, STORAGES[name](G)
    assert float(rn.logdet(A, mu=0.5, rng=0)) == pytest.approx(np.log(w).sum(), rel=1e-12)
    inverse = rn.trace(A, np.reciprocal, mu=0.5, rng=0)
    assert float(inverse) == pytest.approx((1 / w).sum(), rel=1e-12)
    assert rn.trace(A, mu=0.5, rng=0).value == pytest.approx(w.sum(), rel=1e-12)


def test_the_determinant_of_a_kernel_matrix_is_exact_where_that_is_cheap():
    K = rn.KernelMatrix(POINTS)
    truth = np.linalg.slogdet(K.toarray() + 1e-3 * np.eye(1200))[1]
    view = rn.counted(K)
    for estimate in (rn.logdet(K, mu=1e-3, rng=0), rn.logdet(view, mu=1e-3, rng=0)):
        assert float(estimate) == pytest.approx(truth, rel=1e-10)
        assert float(estimate.spectrum.count(0, 2000)) == pytest.approx(1200)


def test_the_interval_of_a_sampled_determinant_with_a_ridge_covers():
    d = np.linspace(0, 3, 1500)
    A, truth = aslinearoperator(sp.diags_array(d)), np.log(d + 0.5).sum()
    low, high = rn.logdet(A, mu=0.5, matvecs=300, rng=0).interval(0.999)
    assert low - 1e-9 <= truth <= high + 1e-9 < low + 0.01 * truth


@pytest.mark.parametrize("mu", [-1, np.nan, "1", 1j])
def test_a_bad_ridge_is_refused(mu):
    for function in (rn.logdet, rn.trace):
        with pytest.raises((TypeError, ValueError), match="mu"):
            function(np.eye(3), mu=mu)


def test_an_operator_that_is_taken_for_an_array_names_the_right_verb():
    A = rn.as_operator(np.eye(3))
    with pytest.raises(TypeError, match=r"columns\(J\)"):
        A[:, [0]]
    with pytest.raises(AttributeError, match=r"A\.H"):
        A.conj()
    with pytest.raises(TypeError, match=r"np\.linalg\.svd .*toarray"):
        np.linalg.svd(A)
    assert (np.shape(A), np.ndim(A), np.iscomplexobj(A), np.result_type(A)) == ((3, 3), 2, 0, "f8")
    assert not np.iterable(A)
    assert not hasattr(A, "conj")
    assert distance(sp.eye_array(3) @ A, np.eye(3)) == 0


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-200), ("f8", 1e200), ("f4", 1e-25)])
@pytest.mark.parametrize("name", ["array", "sparse", "matrix-free"])
def test_the_functions_take_a_sum_at_any_scale(name, dtype, scale):
    w = np.arange(1.0, 91)
    A = rn.as_operator(STORAGES[name](np.diag(w).astype(dtype)))
    for total in (scale * A, scale / 2 * A + scale / 2 * A):
        assert rn.norm(total, 2, rng=0).value / scale == pytest.approx(90, rel=1e-3)
        assert rn.norm(total, rng=0).value / scale == pytest.approx(np.linalg.norm(w), rel=1e-5)
        assert rn.svd(total, 2, rng=0).s / scale == pytest.approx([90, 89], rel=1e-3)
        assert rn.eigh(total, 2, rng=0).w / scale == pytest.approx([90, 89], rel=1e-3)
        assert rn.cond(total, rng=0).value == pytest.approx(90, rel=1e-2)
        x = rn.lstsq(total, (scale * w).astype(dtype), rng=0).x
        assert x == pytest.approx(np.ones(90), rel=1e-3)


@pytest.mark.parametrize("name", ["array", "sparse", "matrix-free"])
@pytest.mark.parametrize("mu", [1e-5, 1e-7])
def test_single_precision_does_not_round_a_small_ridge_away(name, mu):
    A = STORAGES[name](np.full((50, 50), 100, "f4"))
    w = np.append(np.zeros(49), 5000) + mu
    assert float(rn.logdet(A, mu=mu, rng=0)) == pytest.approx(np.log(w).sum(), rel=1e-5)
    assert float(rn.trace(A, np.log, mu=mu, rng=0)) == pytest.approx(np.log(w).sum(), rel=1e-5)
