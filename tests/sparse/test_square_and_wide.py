"""`lstsq` on sparse systems with no more rows than columns, by LU factors."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import randnla as rn
from tests.matrices import distance, double, gaussian, public_matrix
from tests.sparse.test_least_squares import ALONE, by_lapack


def system(m, n, dependent, dtype):
    """Return a matrix with uneven rows, of which the last so many are twice the first."""
    A = sp.random_array((m, n), density=3 / n, rng=0) + sp.eye_array(m, n) / 2
    A = sp.csr_array(A * np.geomspace(1, 100, m)[:, None])
    if np.dtype(dtype).kind == "c":
        A = sp.csr_array(A * np.exp(1j * np.arange(n)))
    return sp.vstack([A[: m - dependent], 2 * A[:dependent]]).astype(dtype).tocsr()


def least_norm(A, b, dependent):
    """Merge each pair of equations by hand, which spares LAPACK the errors of a residual."""
    rank = len(b) - dependent
    D, c = double(A[:rank].toarray()), double(b[:rank]).copy()
    c[:dependent] = (c[:dependent] + 2 * b[rank:]) / 5
    lengths = np.linalg.norm(D, axis=1, keepdims=True)
    return np.linalg.lstsq(D / lengths, c / lengths)[0]


@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
@pytest.mark.parametrize("dependent", [0, 1, 12])
@pytest.mark.parametrize("n", [120, 300])
def test_the_rank_and_the_least_norm(n, dependent, dtype):
    A, b = system(120, n, dependent, dtype), gaussian((120, 2), dtype, seed=1)
    fit = ALONE(A, b, rng=0)
    x = least_norm(A, b, dependent)
    assert (fit.iterations, fit.rank, fit.x.dtype) == (0, 120 - dependent, dtype)
    errors = np.linalg.norm(fit.x - x, axis=0) / np.linalg.norm(x, axis=0)
    assert (errors < fit.forward_error + 1e-13).all()  # LAPACK has errors of its own.
    assert (fit.forward_error < (1e-6 if dtype == "f4" else 1e-10)).all()


def test_a_system_that_cannot_be_squared():
    n = 3000
    A = sp.diags_array([1.0, -3, 3, -1], offsets=range(4), shape=(n, n + 3)).tocsr()
    x = A.T @ gaussian(n)
    fit = rn.lstsq(A, A @ x, rng=0)
    assert (type(fit.algorithm), fit.rank) == (rn.SparseLstsq, n)
    assert distance(fit.x, x) < fit.forward_error < 1e-4


def test_too_many_dependent_rows_go_to_another_method():
    A, b = system(120, 300, 50, "f8"), gaussian(120, seed=1)
    fit = rn.lstsq(A, b, rng=0)
    x, rank = by_lapack(A, b)
    assert fit.rank == rank
    assert distance(fit.x, x) < 1e-11


def test_empty_rows_and_columns_are_left_out():
    core = system(100, 100, 0, "f8")
    places = sp.eye_array(200_000, format="csc")[:, 7::2000]
    A, b = sp.csr_array(places @ core @ places.T), gaussian((200_000, 2))
    fit = rn.lstsq(A, b, x0=b, rng=0)
    assert fit.rank == 100
    assert distance(fit.x, places @ np.linalg.solve(core.toarray(), places.T @ b)) < 1e-12
    assert distance(fit.residual_norm, np.linalg.norm(b - A @ fit.x, axis=0)) < 1e-14


@pytest.mark.parametrize("is_wide", [False, True])
def test_empty_lines_do_not_change_how_the_rank_is_judged(is_wide):
    core = system(100, 110, 0, "f8") * np.geomspace(1e-4, 1e4, 110)
    A = sp.vstack([core, sp.csr_array((20 if is_wide else 10, 110))]).astype("f4")
    A = sp.csr_array(A.T if is_wide else A)
    b = gaussian(110, "f4", seed=1)
    fit = rn.lstsq(A, b, rng=0)
    assert fit.rank == 100
    assert distance(fit.x, np.linalg.lstsq(double(A.toarray()), double(b))[0]) < 1e-4


@pytest.mark.parametrize("mu", [1e-14, 1e-40])
@pytest.mark.parametrize("copies", [1, 4])
def test_scaling_under_a_slight_ridge_keeps_the_least_norm(mu, copies):
    A = sp.random_array((100, 300), density=0.01, rng=0) + sp.eye_array(100, 300)
    A = sp.vstack([A] * copies).tocsr()  # Its empty columns make the lengths differ.
    b = A @ gaussian(300)
    fit = rn.IterativeLstsq()(A, b, mu=mu, rng=0)
    assert distance(fit.x, by_lapack(A, b)[0]) < 1e-11


def test_prepared_factors_pickle():
    A, b = system(120, 300, 1, "f8"), gaussian(120, seed=1)
    solve = pickle.loads(pickle.dumps(rn.SparseLstsq().prepare(A, rng=0)))
    assert distance(pickle.loads(pickle.dumps(solve(b))).x, by_lapack(A, b)[0]) < 1e-12


@pytest.mark.parametrize("name", ["Pd", "adder_dcop_05", "bayer10", "cryg2500", "nnc1374", "temp"])
def test_public_square_matrices(name):
    A = sp.csr_array(public_matrix(f"square/{name}"), dtype=float)
    b = A @ gaussian(A.shape[1])
    fit = rn.lstsq(A, b, rng=0)
    assert (type(fit.algorithm), fit.rank) == (rn.SparseLstsq, len(b))
    assert distance(A @ fit.x, b) < 1e-14


def test_a_public_wide_matrix():
    A = sp.csr_array(public_matrix("lsq/gemat1"), dtype=float)
    m, n = A.shape
    fit = rn.lstsq(A, b := A @ gaussian(n), rng=0)
    K = sp.block_array([[1e-6 * sp.eye_array(n), A.T], [A, None]], format="csc")
    assert (type(fit.algorithm), fit.rank) == (rn.SparseLstsq, m)
    assert distance(fit.x, splu(K).solve(np.pad(b, (n, 0)))[:n]) < 1e-8
