"""The promise on vectors: residuals are small beside the spread of the wanted values."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.core import memory
from tests.matrices import hermitian, with_spectrum
from tests.sparse.graphs import grid, grid_spectrum

EPS = np.finfo(float).eps


def pair_residual(A, fit):
    return np.linalg.norm(A @ fit.V.astype(A.dtype) - fit.V * fit.w, axis=0).max()


def triplet_residual(A, fit):
    U, s, V = fit.U, fit.s, fit.Vh.conj().T
    return np.linalg.norm(np.vstack([A @ V - U * s, A.conj().T @ U - V * s]), axis=0).max()


@settings(max_examples=20)
@given(
    power=st.floats(0.05, 2),
    shift=st.sampled_from([0, 1, 1e3, 1e6]),
    k=st.integers(1, 20),
    seed=st.integers(0, 2**16),
)
def test_no_shift_weakens_the_vectors(power, shift, k, seed):
    w = np.arange(1, 161) ** -power + shift
    allowed = max(1e-4 * (w[0] - w[k]), 32 * EPS * w[0])
    H, A = hermitian(160, w), with_spectrum(200, 160, w)
    assert pair_residual(H, rn.eigh(aslinearoperator(H), k, rng=seed)) <= allowed
    assert triplet_residual(A, rn.svd(aslinearoperator(A), k, rng=seed)) <= allowed


@pytest.mark.parametrize("k", [3, 8, 12])
def test_a_cluster_that_is_wider_than_the_block_is_resolved(k):
    """As for a graph with thirty loosely joined parts."""
    w = np.r_[1 - 1e-7 * np.arange(30), np.linspace(0.5, 0, 370)]
    fit = rn.KrylovEVD(which="largest")(H := hermitian(400, w), k, rng=0)
    assert fit.w == pytest.approx(w[:k], abs=1e-3 * (w[0] - w[k]))
    assert pair_residual(H, fit) <= 1e-4 * (w[0] - w[k])


def test_a_restart_does_not_split_a_cluster():
    w = np.r_[1 + 1e-6 * np.linspace(1, 0, 100), np.linspace(0.9, 0, 900)]
    fit = rn.KrylovEVD(maxiter=600)(sp.diags_array(w), 1, rng=0)
    assert abs(fit.V[0, 0]) == pytest.approx(1, abs=1e-7)


def test_a_looser_rtol_loosens_it():
    H = hermitian(500, w := np.linspace(2, 1, 500))
    strict, loose = (rn.KrylovEVD(rtol=rtol)(H, 3, rng=0) for rtol in (1e-3, 0.1))
    assert loose.iterations < strict.iterations
    assert pair_residual(H, loose) <= 1e-2 * (w[0] - w[3])


def test_single_precision_gives_way_for_a_narrow_spread():
    H = hermitian(300, 1 + 1e-4 * 0.9 ** np.arange(300)).astype("f4")
    H = (H + H.T) / 2
    V = np.linalg.eigh(H.astype(float)).eigenvectors[:, :-4:-1]
    fit = rn.KrylovEVD()(H, 3, rng=0)
    assert np.abs(np.sum(fit.V * V, axis=0)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("algorithm", [rn.GramSVD(), rn.KrylovSVD()], ids=repr)
def test_double_precision_data_is_not_rounded_beyond_its_spread(algorithm):
    s = 1 + 1e-7 * 0.7 ** np.arange(400)
    A = with_spectrum(5400, 400, s)
    assert triplet_residual(A, algorithm(A, 3, rng=0)) <= 1e-4 * (s[0] - s[3])


@pytest.mark.parametrize("which", ["largest", "magnitude"])
@pytest.mark.parametrize("shift", [0, 1.9999999, 2.1])
def test_crowded_values_of_a_sparse_matrix_are_found_by_factors(which, shift):
    A, w = grid(1, 4000) - shift * sp.eye_array(4000), grid_spectrum(1, 4000) - shift
    truth = w[np.argsort(-abs(w) if which == "magnitude" else -w)]
    fit = rn.eigh(A, 4, which=which, rng=0)
    assert type(fit.algorithm) is rn.ShiftInvert
    assert fit.w == pytest.approx(truth[:4], abs=1e-11)
    assert pair_residual(A, fit) <= 1e-4 * abs(abs(truth[0]) - abs(truth[4]))


@pytest.mark.parametrize("is_wide", [False, True])
def test_and_so_are_crowded_singular_values(is_wide):
    D = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(3999, 4000), format="csr")
    D, s = D if is_wide else D.T, np.sqrt(grid_spectrum(1, 4000)[::-1])
    fit = rn.svd(D, 3, rng=0)
    assert type(fit.algorithm) is rn.ShiftInvert
    assert fit.s == pytest.approx(s[:3], abs=1e-11)
    assert triplet_residual(D, fit) <= 1e-4 * (s[0] - s[3])
    assert fit.error == pytest.approx(np.linalg.norm(s[3:]) / np.linalg.norm(s))


def test_lanczos_goes_on_if_the_factors_cannot_be_allocated(monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr("randnla.routes.eigh.by_factors", refuse)
    monkeypatch.setattr(memory, "machine_memory", lambda: 2e7)  # Nor does a dense copy fit.
    fit = rn.eigh(grid(1, 900), 2, rng=0)
    assert fit.iterations > 60
    assert fit.w == pytest.approx(grid_spectrum(1, 900)[:-3:-1], abs=1e-10)
