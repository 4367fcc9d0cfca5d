"""New rows in the basis of an NMF, against SciPy's non-negative least squares."""

import pickle

import attrs
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.applications import nonnegative
from tests.matrices import distance, eps


def mixture(m, n=40, k=6, seed=0):
    rng = np.random.default_rng(seed)
    parts = np.random.default_rng(99).random((k, n)) ** 3
    return np.maximum(rng.standard_normal((m, k)), 0) @ parts + 0.05 * rng.random((m, n))


def by_scipy(H, X):
    return np.array([nnls(H.T.astype(float), x.astype(float), maxiter=10_000)[0] for x in X])


@pytest.fixture(scope="module")
def fit():
    return rn.NMF()(mixture(200), 6, rng=0)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix, aslinearoperator, list])
def test_any_container(fit, form):
    X = mixture(50, seed=1)
    X[3] = 0
    X[4] *= -1
    W = fit.transform(form(X))
    assert W.min() == 0
    assert distance(W, by_scipy(fit.H, X)) < 1e-12


def test_one_row_any_scale_and_a_pickle(fit):
    X = mixture(3, seed=1)
    W = pickle.loads(pickle.dumps(fit)).transform(X)
    assert fit.transform(X[1]) == pytest.approx(W[1], abs=1e-13)
    sizes = np.array([[1e-200], [1], [1e200]])
    assert distance(fit.transform(sizes * X) / sizes, W) < 1e-13


def test_single_precision_is_kept():
    X = mixture(200).astype(np.float32)
    fit = rn.NMF()(X, 6, rng=0)
    W = fit.transform(X)
    assert W.dtype == np.float32
    assert distance(W, by_scipy(fit.H, X)) < 30 * eps(np.float32)
    assert distance(W @ fit.H, X) <= distance(fit.W @ fit.H, X)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 25), st.sampled_from([1, 1e-2, 1e-5, 0]), st.booleans(), st.integers(0, 99))
def test_the_least_error_however_alike_the_rows_of_h_are(fit, k, difference, is_exact, seed):
    rng = np.random.default_rng(seed)
    H = rng.random(25) + difference * rng.random((k, 25))
    H /= np.linalg.norm(H, axis=1, keepdims=True)
    H[rng.random(k) < 0.1] = 0
    X = np.maximum(rng.standard_normal((20, k)), 0) @ H
    X += 0 if is_exact else difference * rng.standard_normal(X.shape)
    W = attrs.evolve(fit, H=H).transform(X)
    ours, least = (np.linalg.norm(X - Z @ H, axis=1) for Z in (W, by_scipy(H, X)))
    assert W.min() >= 0
    assert (ours <= least + 1e-11 * np.linalg.norm(X, axis=1)).all()


def test_rows_are_solved_together(fit, monkeypatch):
    monkeypatch.setattr(nonnegative, "nnls", None)
    monkeypatch.setattr(nonnegative, "_BATCH_ENTRIES", 5000)
    X = mixture(500, seed=1)
    assert distance(fit.transform(X), by_scipy(fit.H, X)) < 1e-12


def test_bad_rows_are_refused(fit):
    with pytest.raises(ValueError, match="X must have 40 columns"):
        fit.transform(np.ones((2, 39)))
    with pytest.raises(ValueError, match="X contains NaN"):
        fit.transform(np.full((2, 40), np.nan))
    with pytest.raises(TypeError, match="real"):
        fit.transform(np.ones((2, 40), complex))
