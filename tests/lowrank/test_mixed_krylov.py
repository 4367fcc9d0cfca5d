"""Krylov iteration in single precision: on float32 data, and on float64 data that is rounded."""

import numpy as np
import pytest

import randnla as rn
from randnla.lowrank.krylov import svd as krylov_svd
from randnla.operators.storage import dense
from tests.effort import every
from tests.matrices import distance, double, eps, gaussian, orthogonality_loss, with_spectrum

M, N = 500, 200
RANKS = np.arange(1.0, N + 1)
SPECTRA = {
    "slow": RANKS**-0.5,
    "fast": 0.5**RANKS,
    "spiked": np.r_[1, 3e-2 * RANKS[1:] ** -0.5],
    "beyond single": np.r_[1, 3e-3 * RANKS[1:] ** -0.5],
    "towering": np.r_[1, 1e-5 * RANKS[1:] ** -0.5],
    "steps": 10.0 ** -np.minimum(RANKS // 5, 3),
    "low rank": np.r_[RANKS[:12] ** -1, np.zeros(N - 12)],
    "low rank and noise": np.r_[RANKS[:12] ** -1, np.full(N - 12, 1e-9)],
    "clustered": np.r_[np.ones(20), 0.99 - RANKS[20:] / 400],
}


@pytest.fixture
def spaces(monkeypatch):
    """Let small matrices be rounded, and list the kind and the bits of each space that is begun."""
    monkeypatch.setattr(dense, "_MIN_ROUNDED_ENTRIES", 1)
    seen = []

    def spy_on(kind):
        def begin(self, A, *args, init=kind.__init__, **options):
            seen.append((kind.__name__, np.finfo(A.dtype).bits))
            init(self, A, *args, **options)

        monkeypatch.setattr(kind, "__init__", begin)

    spy_on(krylov_svd.GramSpace)
    spy_on(krylov_svd.TwoSidedSpace)
    return seen


def assert_is_best(result, A, rtol=1e-3):
    (U, s, Vh), truth, unit = result, np.linalg.svdvals(double(A)), eps(A.dtype)
    assert U.dtype == s.dtype == Vh.dtype == A.dtype
    assert s == pytest.approx(truth[: len(s)], rel=rtol, abs=32 * eps(float) * truth[0])
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.T)) < 100 * unit
    best = np.linalg.norm(truth[len(s) :] / truth[0]) / np.linalg.norm(truth / truth[0])
    assert distance(result.toarray(), double(A)) <= (1 + 2 * rtol) * best + 100 * unit


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_values_and_vectors_are_as_good_as_from_double(spaces, spectrum, dtype):
    A = with_spectrum(M, N, SPECTRA[spectrum], dtype)
    for seed in every(10, range(20)):
        for X in (A, A.T):
            assert_is_best(rn.KrylovSVD()(X, 12, rng=seed), X)
    assert ("GramSpace", 32) in spaces


@pytest.mark.parametrize("spectrum", ["slow", "spiked"])
def test_both_precisions_of_data_take_one_route(spaces, spectrum):
    for dtype in (np.float32, np.float64):
        rn.KrylovSVD()(with_spectrum(M, N, SPECTRA[spectrum], dtype), 12, rng=0)
    assert set(spaces) == {("GramSpace", 32)}


def test_wanted_values_with_no_spread_end_in_double_precision(spaces):
    rn.KrylovSVD()(with_spectrum(M, N, SPECTRA["clustered"]), 12, rng=0)
    assert (spaces[0], spaces[-1]) == (("GramSpace", 32), ("GramSpace", 64))


@pytest.mark.parametrize(
    ("options", "target", "bits"),
    [
        ({"rtol": 1e-4}, {"k": 5}, 32),
        ({"rtol": 9e-5}, {"k": 5}, 64),
        ({}, {"tol": 0.036}, 32),
        ({}, {"tol": 0.034}, 64),
    ],
)
def test_both_sides_of_each_tolerance(spaces, options, target, bits):
    A = with_spectrum(M, N, 0.8**RANKS + 1e-3)
    result = rn.KrylovSVD(**options)(A, **target, rng=0)
    assert spaces[0] == ("GramSpace", bits)
    assert_is_best(result, A, **options)
    assert result.error == pytest.approx(distance(result.toarray(), A), rel=1e-9)
    assert result.error <= target.get("tol", 1)


@pytest.mark.parametrize("size", [1e-200, 1e-42, 1e-25, 1e-12, 1e12, 1e25, 1e42, 1e200])
def test_what_single_precision_cannot_hold_is_not_rounded(spaces, size):
    A = with_spectrum(M, N, SPECTRA["slow"])
    U, s, Vh = rn.KrylovSVD()(size * A, 5, rng=0)
    assert s / size == pytest.approx(SPECTRA["slow"][:5], rel=1e-3)
    assert distance(U * (s / size), A @ Vh.T) < 1e-14


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "means"), [(False, 7), (False, 1e4), (True, 7)])
@pytest.mark.parametrize("decades", [0, 2.5, 60])
def test_centred_and_scaled_data(spaces, dtype, scale, means, decades):
    units = np.logspace(0, -min(decades, 20 if dtype == np.float32 else 60), N)
    X = with_spectrum(M, N, SPECTRA["spiked"])
    X = ((X + means * X.std(axis=0)) * units).astype(dtype)
    C = double(X) - double(X).mean(axis=0)
    truth = np.linalg.svdvals(C / (C.std(axis=0, ddof=1) if scale else 1))[:8] ** 2 / (M - 1)
    fit = rn.PrincipalComponents(scale=scale)(X, 8, rng=0)
    assert fit.explained_variance == pytest.approx(truth, rel=2e-3, abs=0)


@pytest.mark.parametrize(("rows", "bits"), [(2048, 32), (2047, 64)])
def test_only_a_large_matrix_is_rounded(rows, bits):
    A = rn.as_operator(np.zeros((rows, 1024)))
    assert np.finfo((A.rounded() or A).dtype).bits == bits


def test_a_last_step_that_disagrees_sends_the_search_to_double(spaces, monkeypatch):
    A = with_spectrum(M, N, SPECTRA["slow"])
    spoilt = rn.as_operator((A + 1e-3 * gaussian((M, N))).astype(np.float32))
    monkeypatch.setattr(dense.DenseOperator, "rounded", lambda _: spoilt)
    assert_is_best(rn.KrylovSVD()(A, 12, rng=0), A)
    assert spaces[-1] == ("GramSpace", 64)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_zero_matrix_meets_a_tolerance_at_rank_zero(dtype):
    result = rn.KrylovSVD()(np.zeros((50, 30), dtype), tol=0.3, rng=0)
    assert (result.U.shape, result.error, result.converged) == ((50, 0), 0, True)
