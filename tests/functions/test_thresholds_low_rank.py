"""Both sides of each crossing of costs by which the low-rank and norm functions choose.

The data is hard: single precision, with a timestamp among its columns or a large mean.
"""

from functools import cache, partialmethod

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.core import memory
from tests.effort import THOROUGH
from tests.functions.crossings import blank, crossing, planned
from tests.matrices import distance, gaussian

long = pytest.mark.skipif(not THOROUGH, reason="takes seconds")


@cache
def table(m, n):
    X = gaussian((m, n)) / np.sqrt(np.arange(1, n + 1))
    X[:, 3] = 1.7e9 + 1e6 * X[:, 3]
    X[0, 0] = 0  # A sparse matrix with every entry stored would count as dense.
    return X.astype(np.float32)


@cache
def values(m, n):
    return np.linalg.svdvals(table(m, n).astype(float))


def double(A):
    return A.astype(np.float64)


def route(result):
    return type(result.algorithm).__name__


@pytest.mark.parametrize("function", [rn.svd, rn.pca])
@pytest.mark.parametrize("is_wide", [False, True])
def test_lapack_and_squaring(function, is_wide):
    def shape(n):
        return (n, 1200) if is_wide else (1200, n)

    for n in crossing(lambda n: planned(function, blank(*shape(n), "f4"), 8), 10, 400):
        X = table(*shape(n))
        assert_leading_values(function, X, 8)
        assert_leading_values(function, sp.csr_array(X), 8)


@pytest.mark.parametrize("function", [rn.svd, rn.pca])
def test_squaring_and_searching(function):
    for n in crossing(lambda n: planned(function, blank(n, n), 4), 300, 1400):
        assert_leading_values(function, double(table(n, n)), 4)


def assert_leading_values(function, X, k):
    dense = double(X.toarray() if sp.issparse(X) else X)
    if function is rn.svd:
        assert rn.svd(X, k, rng=0).s == pytest.approx(np.linalg.svdvals(dense)[:k], rel=1e-3)
    else:
        variances = np.linalg.svdvals(dense - dense.mean(axis=0))[:k] ** 2 / (len(dense) - 1)
        assert rn.pca(X, k, rng=0).explained_variance == pytest.approx(variances, rel=2e-3)


def test_numerical_rank():
    def plan_at(n):
        return planned(rn.numerical_rank, blank(1200, n, "f4"), tol=0.1)

    for n in crossing(plan_at, 50, 1200):
        s = values(1200, n)
        assert rn.numerical_rank(table(1200, n), tol=np.sqrt(s[4] * s[5]) / s[0], rng=0) == 5


def test_svd_to_a_tolerance():
    for n in crossing(lambda n: planned(rn.svd, blank(1200, n, "f4"), tol=9e-6), 50, 1200):
        A = (gaussian((1200, n)) * 0.8 ** np.arange(n) + 30).astype(np.float32)
        result = rn.svd(A, tol=9e-6, rng=0)
        assert distance(result.toarray(), double(A)) <= 9e-6
        assert result.s == pytest.approx(np.linalg.svdvals(double(A))[: len(result.s)], rel=1e-3)


@pytest.mark.parametrize(
    ("function", "shape", "dtype", "k", "first"),
    [
        (rn.pca, (2500, 200_000), "i1", 10, "GramSVD"),
        (rn.pca, (1000, 40_000), "f4", 100, "GramSVD"),
        (rn.pca, (100_000, 600), "u1", 30, "GramSVD"),
        (rn.svd, (2000, 2000), "f4", 500, "GramSVD"),
        (rn.svd, (12_000, 4000), "f8", 50, "KrylovSVD"),
        (rn.pca, (50, 40_000), "f8", 50, "DirectSVD"),  # Centred, it has a rank of 49.
    ],
)
def test_what_goes_first(function, shape, dtype, k, first):
    assert planned(function, blank(*shape, dtype), k)[0] == first


@pytest.fixture
def impatient(monkeypatch):
    """Make the iterations stall at once."""
    for kind, limit in [
        (rn.KrylovSVD, {"maxiter": 1}),
        (rn.KrylovEVD, {"maxiter": 1}),
        (rn.SpectralNorm, {"maxiter": 2}),
        (rn.SchattenNorm, {"steps": 1}),
    ]:
        monkeypatch.setattr(kind, "__init__", partialmethod(limited, kind.__init__, limit))


def limited(algorithm, initialise, limit, **settings):
    initialise(algorithm, **settings | limit)


SPECTRUM = np.linspace(1, 1e-3, 520)
STALLING = [
    (lambda A: rn.svd(A, 3, rng=0).s, SPECTRUM[:3]),
    (lambda A: rn.eigh(-A, 3, which="largest", rng=0).w, -SPECTRUM[:-4:-1]),
    (lambda A: rn.numerical_rank(A, tol=0.99, rng=0), 6),
    (lambda A: float(rn.norm(A, 2, rng=0)), 1),
    (lambda A: float(rn.norm(A, "nuc", rng=0)), SPECTRUM.sum()),
]


@pytest.mark.parametrize(("call", "truth"), STALLING)
def test_a_stalled_iteration_gives_way_if_there_is_room(impatient, monkeypatch, call, truth):
    A = sp.linalg.aslinearoperator(sp.diags_array(SPECTRUM))  # It has no sparse factors.
    assert call(A) == pytest.approx(truth, rel=1e-10)
    monkeypatch.setattr(memory, "machine_memory", lambda: 4e6)
    with pytest.warns(rn.ConvergenceWarning):
        call(A)


@long
def test_the_least_eigenvalues_of_a_sparse_beam():
    T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(700, 700))
    truth = (2 - 2 * np.cos(np.pi * np.arange(1, 3) / 701)) ** 2
    assert rn.eigh(T @ T, 2, which="smallest", rng=0).w == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("form", "order"), [(np.asarray, 2), (sp.csr_array, "nuc")])
def test_norm(form, order):
    def matrix(n):
        X = table(1500, 1500)[:n, :n]
        return X if form is np.asarray else form(double(np.triu(np.tril(X, 3), -3)))

    for n in crossing(lambda n: planned(rn.norm, matrix(n), order), 100, 1500):
        A = matrix(n)
        s = np.linalg.svdvals(double(A.toarray() if sp.issparse(A) else A))
        estimate = rn.norm(A, order, rng=0)
        low, high = estimate.interval(0.9999)
        assert route(estimate) == planned(rn.norm, A, order)[0]
        assert low <= (s[0] if order == 2 else s.sum()) <= high < 1.02 * low
