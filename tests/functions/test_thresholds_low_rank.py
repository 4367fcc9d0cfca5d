"""Both sides of each threshold by which the low-rank, norm and factorisation functions choose.

The data is hard: single precision, with a timestamp among its columns or a large mean.
"""

from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.core import memory
from randnla.routes import eigh, norms, svd
from tests.effort import THOROUGH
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


@pytest.mark.parametrize(
    ("m", "n", "form", "expected"),
    [
        (1200, 250, np.asarray, "DirectSVD"),
        (1200, 251, np.asarray, "KrylovSVD"),
        (250, 1200, np.asarray, "DirectSVD"),
        (251, 1200, np.asarray, "KrylovSVD"),
        (1200, 250, sp.csr_array, "KrylovSVD"),
    ],
)
def test_svd_pca_and_rank(m, n, form, expected):
    X, s = table(m, n), values(m, n)
    result, fit = rn.svd(form(X), 8, rng=0), rn.pca(form(X), 8, rng=0)
    assert route(result) == type(fit.algorithm.svd).__name__ == expected
    assert result.s == pytest.approx(s[:8], rel=1e-3)
    variances = np.linalg.svdvals(X - X.mean(axis=0, dtype=float))[:8] ** 2 / (m - 1)
    assert fit.explained_variance == pytest.approx(variances, rel=2e-3)
    assert rn.numerical_rank(form(X), tol=np.sqrt(s[4] * s[5]) / s[0], rng=0) == 5


@pytest.mark.parametrize(("n", "expected"), [(525, "DirectSVD"), (526, "KrylovSVD")])
def test_svd_to_a_tolerance(n, expected):
    A = (gaussian((1200, n)) * 0.8 ** np.arange(n) + 30).astype(np.float32)
    result = rn.svd(A, tol=1e-5, rng=0)
    assert route(result) == expected
    assert distance(result.toarray(), double(A)) <= 1e-5
    assert result.s == pytest.approx(np.linalg.svdvals(double(A))[: len(result.s)], rel=1e-3)


@pytest.fixture
def impatient(monkeypatch):
    """Make the iterations stall at once."""
    for module, name, limit in [
        (svd, "KrylovSVD", {"maxiter": 1}),
        (eigh, "KrylovEVD", {"maxiter": 1}),
        (norms, "SpectralNorm", {"maxiter": 2}),
        (norms, "SchattenNorm", {"steps": 1}),
    ]:
        monkeypatch.setattr(module, name, partial(limited, getattr(rn, name), limit))


def limited(kind, limit, **settings):
    return kind(**settings | limit)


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
    A = sp.diags_array(SPECTRUM)
    assert call(A) == pytest.approx(truth, rel=1e-10)
    monkeypatch.setattr(memory, "machine_memory", lambda: 4e6)
    with pytest.warns(rn.ConvergenceWarning):
        call(A)


@long
def test_the_least_eigenvalues_of_a_sparse_beam():
    T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(700, 700))
    truth = (2 - 2 * np.cos(np.pi * np.arange(1, 3) / 701)) ** 2
    assert rn.eigh(T @ T, 2, which="smallest", rng=0).w == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "form", "order", "expected"),
    [
        ((600, 600), np.asarray, 2, "DirectNorm"),
        ((601, 601), np.asarray, 2, "SpectralNorm"),
        ((512, 512), sp.csr_array, "nuc", "DirectNorm"),
        ((513, 513), sp.csr_array, "nuc", "SchattenNorm"),
        ((4096, 128), sp.csr_array, "nuc", "DirectNorm"),
        ((4097, 128), sp.csr_array, "nuc", "SchattenNorm"),
        pytest.param((1500, 1500), np.asarray, "nuc", "DirectNorm", marks=long),
        pytest.param((1501, 1501), np.asarray, "nuc", "SchattenNorm", marks=long),
    ],
)
def test_norm(shape, form, order, expected):
    s, estimate = values(*shape), rn.norm(form(table(*shape)), order, rng=0)
    low, high = estimate.interval(0.9999)
    assert route(estimate) == expected
    assert low <= (s[0] if order == 2 else s.sum()) <= high < 1.02 * low
