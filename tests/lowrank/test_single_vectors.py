"""Lanczos on one vector keeps the promises of the block searches."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.matrices import orthogonality_loss
from tests.sparse.graphs import grid, grid_spectrum

EPS = np.finfo(float).eps
N = 200
STEPS = np.arange(N)
SPECTRA = {
    "even": 1 - STEPS / N,
    "shifted": 1e6 - STEPS / N,
    "steep": 0.5**STEPS,
    "spike": np.r_[1e5, 1 - STEPS[1:] / N],
    "both signs": np.linspace(-1, 1.001, N),
    "double": (1 + STEPS // 2) ** -0.3,
    "twelvefold": (1 + STEPS // 12) ** -0.3,
    "all but triple": (1 + STEPS // 3) ** -0.3 - 1e-9 * STEPS,
    "rank three": np.maximum(3.0 - STEPS, 0),
    "identity": np.ones(N),
    "zero": np.zeros(N),
}


def rotation(n, seed, phase=1):
    """Return a sparse unitary matrix, which mixes random pairs of coordinates."""
    rng = np.random.default_rng(seed)
    i, j = rng.permutation(n).reshape(2, -1)
    angles = rng.uniform(0, 6, n // 2)
    cosines, sines = np.cos(angles), phase * np.sin(angles)
    entries = np.r_[cosines, sines, -sines.conj(), cosines]
    return sp.csr_array((entries, (np.r_[i, i, j, j], np.r_[i, j, i, j])))


def assert_promised(found, residuals, truth, rtol=1e-3):
    k, rounding = len(found), 32 * EPS * np.abs(truth).max()
    spread = truth[0] - truth[min(k, len(truth) - 1)]
    assert np.all(np.abs(found - truth[:k]) <= np.maximum(rtol * np.abs(truth[:k]), rounding))
    assert np.linalg.norm(residuals, axis=0).max() <= max(1e-4 * spread, rounding)


@pytest.mark.parametrize(("k", "phase"), [(1, 1), (6, 1j)])
@pytest.mark.parametrize("name", SPECTRA)
def test_values_and_vectors_on_any_spectrum(name, k, phase):
    w = SPECTRA[name]
    P, Q = rotation(N, 0, phase), rotation(N, 1)
    truth = np.sort(np.abs(w))[::-1]

    A = P @ sp.diags_array(w) @ Q
    U, s, Vh = rn.KrylovSVD(block_size=1)(A, k, rng=0)
    assert_promised(s, A.conj().T @ U - Vh.conj().T * s, truth)
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 100 * EPS

    H = P @ sp.diags_array(w) @ P.conj().T
    values, V = rn.KrylovEVD(block_size=1)(H, k, rng=0)
    assert_promised(np.abs(values), H @ V - V * values, truth)
    assert orthogonality_loss(V) < 100 * EPS


def test_many_restarts_lose_no_digits():
    L, truth = grid(900), grid_spectrum(900)[::-1]
    fit = rn.KrylovEVD(block_size=1, rtol=1e-13)(L, 3, rng=0)
    assert fit.iterations > 500
    assert_promised(fit.w, L @ fit.V - fit.V * fit.w, truth, rtol=1e-13)


@pytest.mark.parametrize("n", [2, 8])
def test_a_basis_that_fills_the_space(n):
    A = rotation(n, 0) @ sp.diags_array(w := np.r_[2, 2, np.linspace(1, 0.1, n - 2)])
    for k in (1, n):
        U, s, Vh = rn.KrylovSVD(block_size=1)(A, k, rng=0)
        assert_promised(s, A.T @ U - Vh.T * s, w)


def test_values_that_only_rounding_sets_apart():
    for seed in range(20):
        P = rotation(2, seed)
        assert rn.KrylovEVD(block_size=1, which="smallest")(P @ P.T, 1, rng=seed).converged


def test_the_copies_on_a_cube_are_found():
    L, truth = grid(9, 9, 9), grid_spectrum(9, 9, 9)[::-1]
    assert rn.explain(rn.eigh, L, 7).steps[0].algorithm.block_size == 1
    w, V = rn.eigh(L, 7, rng=0)
    assert_promised(w, L @ V - V * w, truth)


def test_an_asymmetry_that_passes_for_rounding_does_no_harm():
    L = grid(23, 17)
    w, V = rn.eigh(L + 1e-8 * sp.triu(L, 1), 5, rng=0)
    assert w == pytest.approx(grid_spectrum(23, 17)[:-6:-1], rel=1e-6)
    assert orthogonality_loss(V) < 100 * EPS


def test_single_precision_is_kept_and_its_symmetry_checked():
    L = grid(23, 17).astype(np.float32)
    w, V = rn.eigh(L, 5, rng=0)
    assert w.dtype == V.dtype == np.float32
    assert w == pytest.approx(grid_spectrum(23, 17)[:-6:-1], rel=1e-6)
    with pytest.raises(ValueError, match="not Hermitian"):
        rn.eigh(sp.triu(L), 5, rng=0)


def test_maxiter_counts_eight_vectors_as_one():
    with pytest.warns(rn.ConvergenceWarning, match="3 iterations"):
        fit = rn.KrylovEVD(block_size=1, maxiter=3)(grid(900), 2, rng=0)
    assert 24 <= fit.iterations < 48


@pytest.mark.parametrize("is_wide", [False, True])
def test_threads_share_a_large_product_and_agree(is_wide):
    rng = np.random.default_rng(0)
    X = (rng.random((6000, 200)) < 0.4) * 0.9 ** np.arange(200)
    X = X.T if is_wide else X
    A = rn.as_operator(sp.csr_array(X))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: rn.pca(A, 2, rng=0), range(2))
    assert first.algorithm.svd.block_size == 1
    assert np.array_equal(first.components, second.components)
    truth = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:2] ** 2 / (len(X) - 1)
    assert first.explained_variance == pytest.approx(truth, rel=1e-6)
    assert float(rn.norm(A, 2, rng=0)) == pytest.approx(np.linalg.norm(X, 2), rel=1e-3)


def test_long_vectors_are_restarted_and_rotated_in_place():
    w = np.r_[np.linspace(2, 1, 60), np.linspace(0.99, 0, 19_940)]
    A = rotation(20_000, 0) @ sp.diags_array(w)
    U, s, Vh = fit = rn.KrylovSVD(block_size=2)(A, 30, rng=0)
    assert 2 * fit.iterations > 90  # the width at which it restarts
    assert_promised(s, A.T @ U - Vh.T * s, w)
    assert np.all(Vh.max(axis=1) > 0.99)
