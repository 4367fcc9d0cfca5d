import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from randnla.backend import jit
from randnla.core import memory
from randnla.factorizations import modes
from tests import storages
from tests.effort import every
from tests.matrices import coherent, double, eps, gaussian, one_hot, peak, with_spectrum

r_factor = rn.RandomizedCholeskyQR().r_factor


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    monkeypatch.setattr(jit, "MIN_ENTRIES", np.inf)  # Compiling allocates too.


def without_adjoint(A):
    return LinearOperator(A.shape, A.__matmul__, dtype=A.dtype)


def assert_as_good_as_householder(R, A):
    """Judge it with columns of unit length, since Householder QR is accurate in each."""
    assert (R.shape, R.dtype) == ((min(A.shape), A.shape[1]), A.dtype)
    assert not np.tril(R, -1).any()
    unit, lengths = 40 * eps(A.dtype), np.abs(A).max(axis=0)
    assert not R[:, lengths == 0].any()
    A, R = (double(X) / np.where(lengths, lengths, 1) for X in (A, R))
    T = np.linalg.qr(A, mode="r")
    s = np.linalg.svdvals(T)
    assert np.linalg.norm(R.conj().T @ R - T.conj().T @ T, 2) <= unit * s[0] ** 2
    assert np.abs(np.linalg.svdvals(R) - s).max() <= unit * s[0]
    if len(s) == A.shape[1] and s[-1] > unit / 10 * s[0]:
        Q = scipy.linalg.solve_triangular(R, T.T, trans="T").T
        assert np.linalg.norm(Q.conj().T @ Q - np.eye(len(s)), 2) <= unit * s[0] / s[-1]


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, aslinearoperator, without_adjoint])
@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
def test_rounding_level_at_any_condition(form, dtype):
    for seed, power in enumerate([0, 0.3, 0.55, 0.65, 0.95, 1.3]):
        A = with_spectrum(500, 33, np.geomspace(1, eps(dtype) ** power, 33), dtype)
        R = r_factor(form(A), rng=seed)
        assert_as_good_as_householder(R, A)
        assert (R.diagonal() == np.abs(R.diagonal())).all()


@given(
    st.integers(1, 200),
    st.integers(1, 12),
    st.integers(0, 12),
    st.sampled_from([("f8", 1e200), ("c16", 1e200), ("f4", 1e25), ("c8", 1)]),
    st.sampled_from([np.asarray, sp.csc_array, aslinearoperator]),
)
def test_any_shape_rank_and_scale_of_columns(m, n, rank, precision, form):
    dtype, extent = precision
    A = gaussian((m, rank), dtype) @ gaussian((rank, n), dtype, seed=1)
    A = (A * np.geomspace(extent, 1 / extent, n) * (np.arange(n) != 3)).astype(dtype)
    assert_as_good_as_householder(r_factor(form(A), rng=0), A)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_long_sums_of_equal_terms_lose_nothing(dtype):
    S = one_hot(40_000, [2, 30]).astype(dtype)
    for form in (S, aslinearoperator(S)) if dtype == "f8" else (S,):
        R = r_factor(form, rng=0)
        assert_as_good_as_householder(R, S.toarray())
        assert np.linalg.matrix_rank(R) == 31


FORMS = {
    "sparse": lambda S: S,
    "by columns": sp.csc_array,
    "matrix-free": aslinearoperator,
    "without an adjoint": lambda S: LinearOperator(S.shape, S.dot, matmat=S.dot, dtype=float),
    "centred": rn.centered,
    "centred and dense": lambda S: rn.centered(S.toarray()),
    "on disk": lambda S: rn.chunked(storages.Logged(S.toarray()), memory=2**20),
}


@pytest.mark.parametrize(("pivoting", "name"), [(i % 2 == 0, x) for i, x in enumerate(FORMS)])
def test_nothing_of_the_dense_size_is_held(pivoting, name):
    S, found = one_hot(12_000, [4, 20, 72]), []
    A, dense = FORMS[name](S), S.toarray()
    run = lambda: found.extend(rn.qr(A, mode="r", pivoting=pivoting, rng=0))  # noqa: E731
    assert peak(run) < 0.5 * dense.nbytes
    R, J = found if pivoting else (*found, np.arange(96))
    assert (type(R), R.shape, R[96:].any()) == (np.ndarray, S.shape, False)
    assert_as_good_as_householder(R[:96], (dense - ("centred" in name) * dense.mean(axis=0))[:, J])
    assert not pivoting or (np.diff(np.abs(R.diagonal())) < 1e-10).all()


@pytest.mark.parametrize(
    ("shape", "form", "is_frugal"),
    [
        ((2912, 182), sp.csr_array, True),
        ((2911, 182), sp.csr_array, False),
        ((32768, 16), np.asarray, True),
        ((32767, 16), np.asarray, False),
        ((35000, 15), np.asarray, False),
        ((35000, 15), sp.csr_array, True),
    ],
)
def test_both_sides_of_each_threshold(shape, form, is_frugal):
    A, events = sp.random_array(shape, density=0.05, rng=0).toarray(), []
    with rn.monitor(events.append):
        (R,) = rn.qr(form(A), mode="r", rng=0)
    assert any(event.name == "RandomizedCholeskyQR" for event in events) == is_frugal
    assert_as_good_as_householder(R[: shape[1]], A)


@pytest.mark.parametrize("store", every(2, [storages.as_csr, storages.on_dask, storages.in_tiles]))
def test_a_matrix_beyond_memory(store):
    A = one_hot(600, [5, 30]).toarray()
    assert_as_good_as_householder(r_factor(store(A), rng=0), A)


def test_the_cost_is_two_passes_or_three_products_for_each_column():
    A = gaussian((800, 32))
    r_factor(stored := rn.counted(A), rng=0)
    r_factor(implicit := rn.counted(aslinearoperator(A)), rng=0)
    assert (stored.passes, implicit.products) == (2, 3 * 32 + 1)


@pytest.mark.parametrize("sketch", [rn.Sampling(), rn.SASO(nnz=1)])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_sketch_that_lost_rank_is_replaced(monkeypatch, sketch, form):
    algorithm = rn.RandomizedCholeskyQR(sketch=sketch)
    monkeypatch.setattr("randnla.factorizations.cholesky_qr.dense_copy", None)
    matrices = [coherent(500, 20), 1e-200 * np.eye(500, 20), np.eye(500, 20) + 1e-9]
    for seed, A in enumerate(matrices * len(every(3, range(3)))):
        assert_as_good_as_householder(algorithm.r_factor(form(A), rng=seed), A)


def test_what_cannot_be_done_is_refused(monkeypatch):
    A, sampled = coherent(500, 20), rn.RandomizedCholeskyQR(sketch=rn.Sampling())
    with rn.literal(), pytest.raises(np.linalg.LinAlgError, match="lost rank"):
        sampled.r_factor(A, rng=0)
    B = gaussian((500, 20))
    B[499, 3] = np.nan
    for form in (np.asarray, sp.csr_array, aslinearoperator):
        for call in (r_factor, sampled.r_factor):
            with pytest.raises(ValueError, match=r"^A contains NaN"):
                call(form(B), rng=0)
    answers = iter([*A.T, *np.full((99, 500), np.nan)])  # It fails once it has been sketched.
    with pytest.raises(ValueError, match=r"^A contains NaN"):
        r_factor(LinearOperator(A.shape, lambda _: next(answers), A.T.dot, dtype=float), rng=0)
    monkeypatch.setattr(memory, "machine_memory", lambda: 100)
    with pytest.raises(MemoryError, match="R factor of a 500×20"):
        r_factor(A)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_rows_of_zeros_take_no_memory_and_act_as_any_others():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident()
    R = modes._as_tall_as(rn.as_operator(sp.coo_array((10**7, 100))), np.eye(100))
    assert R[:200_000].sum() == 100
    assert resident() - before < 2e7
    R = modes._as_tall_as(rn.as_operator(sp.coo_array((10**4, 100))), np.eye(100))
    R[-1] = 1
    assert pickle.loads(pickle.dumps(R)).sum() == 200
