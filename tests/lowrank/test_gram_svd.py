"""The Gram route: right where it answers, and silent where squaring spoils."""

import math
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from randnla.backend.rounding import shifted_and_rounded
from randnla.classical.dense_evd import Tridiagonal, leading_pairs
from randnla.lowrank.principal import trust
from randnla.operators import squares
from randnla.operators.scatter import Scatter, _banding
from tests.effort import THOROUGH
from tests.matrices import distance, double, eps, gaussian, orthogonality_loss, with_spectrum

GRAM = rn.GramSVD(fallback=rn.DirectSVD())


def centred(X):
    X = double(X) - double(X)[0]
    return X - X.mean(axis=0)


def table(kind, m=3000 if THOROUGH else 600, n=130):
    X = gaussian((m, n)) / np.sqrt(np.arange(1, n + 1))
    if kind == "timestamp":
        X[:, 3] = 1.7e9 + 1e6 * np.sort(X[:, 3])
    elif kind == "means":
        X += 1e4 * np.arange(n)
    elif kind == "one-hot":
        X[:, :40] = 0.7 * np.eye(40)[np.sort(np.arange(m) ** 2 % 37)]
    elif kind == "periodic":
        X[:, :6] = 9.1 * (np.arange(m)[:, None] % np.arange(2, 8) == 0)
    elif kind == "constant":
        X[:, 1], X[:, 2] = 0.1, 0
    elif kind == "tiny":
        X[:, 5] *= 1e-25
    return X


KINDS = ["plain", "timestamp", "means", "one-hot", "periodic", "constant", "tiny"]


@pytest.mark.parametrize("dtype", [np.float32, *([np.float64] if THOROUGH else []), np.complex64])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_columns(kind, dtype):
    X = table(kind).astype(dtype, order="F" if kind in KINDS[::2] else "C")
    X *= 1 + 2j if dtype == np.complex64 else 1
    for A in (X, X.T):
        U, s, Vh = result = GRAM(A, 12, rng=0)
        assert U.dtype == Vh.dtype == dtype
        assert s == pytest.approx(np.linalg.svdvals(double(A))[:12], rel=1e-3)
        assert max(orthogonality_loss(U), orthogonality_loss(Vh.T)) < 100 * eps(dtype)
        assert result.error == pytest.approx(distance(result.toarray(), double(A)), 0.02, 1e-6)
    for scale in (False, True):
        fit, C = rn.PrincipalComponents(svd=GRAM, scale=scale)(X, 12, rng=0), centred(X)
        spread = C.std(axis=0, ddof=1)
        C /= np.where(spread > 0, spread, 1) if scale else 1
        variances = np.linalg.svdvals(C) ** 2 / (len(X) - 1)
        assert fit.explained_variance == pytest.approx(variances[:12], rel=2e-3)
        assert fit.explained_variance_ratio == pytest.approx(variances[:12] / variances.sum(), 2e-3)
        assert distance(fit.scores, C @ double(fit.components).conj().T) < 100 * eps(dtype)
        errors = np.abs(fit.mean - double(X).mean(axis=0))
        assert (errors <= 1e3 * eps(dtype) * (spread + np.abs(fit.mean))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("centre", [False, True])
def test_like_terms_lose_no_more_than_is_allowed_for(dtype, centre):
    signs = np.where(np.arange(50_000) % 2, 1, -1)[:, None]
    for value in (0.1, 0.7, 1.9):
        X = np.repeat((value * signs).astype(dtype), 128, axis=1)
        G, _, _, loss = Scatter.of(rn.as_operator(X), X.dtype, centre=centre)
        assert np.abs(G / (len(X) * float(X[0, 0]) ** 2) - 1).max() <= loss


@pytest.mark.parametrize(
    ("dtype", "least", "passes", "expected"),
    [
        (np.float32, 0.4, 2, "GramSVD"),  # by the worst case
        (np.float32, 0.06, 3, "GramSVD"),  # by probes
        (np.float32, 1e-3, 3, "GramSVD"),  # in double
        (np.float64, 1e-4, 2, "GramSVD"),
        (np.float64, 1e-6, None, "DirectSVD"),
        (np.float32, 1e-6, None, "DirectSVD"),
    ],
)
def test_each_stage_takes_what_it_can_vouch_for(dtype, least, passes, expected):
    A = with_spectrum(2000, 130, np.r_[1, np.linspace(least, least / 2, 129)]).astype(dtype)
    A[:, 0] *= 1.5
    k = 130 if least <= 1e-3 else 5
    result = GRAM(rn.counted(A), k, rng=0)
    assert type(result.algorithm).__name__ == expected
    assert passes in (None, result.passes)
    assert result.s == pytest.approx(np.linalg.svdvals(double(A))[:k], rel=1e-3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([np.float32, np.float64, np.complex128]),
    st.sampled_from([1, 7, 130]),
    st.floats(0, 9),
    st.floats(0.3, 4.5),
    st.sampled_from([1e-3, 1e-6]),
    st.sampled_from([1e-22, 1, 1e22]),
)
def test_any_decay_to_any_tolerance(dtype, n, decades, digits, rtol, size):
    A = (with_spectrum(400, n, np.logspace(0, -decades, n), dtype) * size).astype(dtype)
    s, tol = np.linalg.svdvals(double(A)), 10**-digits
    result = rn.GramSVD(rtol=rtol, fallback=rn.KrylovSVD(rtol=rtol))(A, tol=tol, rng=0)
    assert distance(result.toarray(), double(A)) <= tol
    assert result.s == pytest.approx(s[: len(result.s)], rel=rtol, abs=0)
    assert np.linalg.norm(s[len(result.s) - 1 :]) > 0.4 * tol * np.linalg.norm(s)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"tol": 1e-5}, "GramSVD"),
        ({"tol": 9e-6}, "DirectSVD"),
        ({"k": 3, "rtol": 2e-10}, "GramSVD"),
        ({"k": 3, "rtol": 9e-11}, "DirectSVD"),
    ],
)
def test_squaring_is_not_tried_where_it_is_sure_to_spoil(options, expected):
    A = gaussian((12_000, 64)) * 0.99 ** np.arange(64)
    result = rn.svd(A, **options, rng=0)
    assert (type(result.algorithm).__name__, result.repairs) == (expected, ())
    truth = np.linalg.svdvals(A)[: len(result.s)]
    assert result.s == pytest.approx(truth, rel=options.get("rtol", 1e-3))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_timestamp_in_nanoseconds_is_handed_on(dtype):
    X = table("plain", 20_000, 60)
    X[:, 0] = 1.7e18 + 1e16 * X[:, 0]
    X = X.astype(dtype)
    fit, R = rn.pca(X, 5, rng=0), np.linalg.qr(centred(X), mode="r")
    assert "squaring spoils a wanted value" in fit.repairs[0]
    truth = np.linalg.svdvals(R[1:, 1:])[:4] ** 2 / (len(X) - 1)
    assert fit.explained_variance[1:] == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("storage", ["file", "dask"])
def test_one_pass_finds_the_axes_and_one_the_scores(storage, tmp_path):
    X = table("means", 9000, 60).astype(np.float32)
    if storage == "file":
        np.save(tmp_path / "X.npy", X)
        stored = rn.chunked(np.load(tmp_path / "X.npy", mmap_mode="r"), memory=1e6)
    else:
        stored = pytest.importorskip("dask.array").from_array(X, chunks=(2500, 40))
    fit, s = rn.pca(stored, variance=0.5, rng=0), np.linalg.svdvals(centred(X))
    assert fit.passes == 2
    assert fit.explained_variance == pytest.approx(s[: len(fit.components)] ** 2 / 8999, rel=1e-5)
    assert distance(np.asarray(fit.scores), centred(X) @ fit.components.T) < 1e-5
    U, s, Vh = result = rn.svd(stored, 1, rng=0)
    assert distance(np.asarray(U) * s, double(X) @ Vh.T) < 1e-5
    assert s == pytest.approx(np.linalg.norm(double(X), 2), rel=1e-5)
    assert result.converged


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n", [100, 200])
def test_little_memory(order, n):
    X = (gaussian((8000, n)) + 100).astype(np.float32, order=order)
    rn.pca(X, 5)
    tracemalloc.start()
    fit = rn.pca(X, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert type(fit.algorithm.svd) is rn.GramSVD
    assert peak < 0.4 * X.nbytes


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_are_refused(bad):
    estimators = pytest.importorskip("randnla.estimators")
    X = gaussian((9000, 60))
    models = [kind(3).fit(X) for kind in (estimators.PCA, estimators.TruncatedSVD)]
    X[5000, 7] = bad
    for call in (f for model in models for f in (model.transform, model.fit)):
        for data in (X, sp.csr_array(X[4990:5010])):
            with pytest.raises(ValueError, match="X contains NaN or Inf"):
                call(data)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "form", "k"),
    [
        ((4000, 300), np.asarray, 20),
        ((3000, 300), np.asarray, 10),
        ((500, 400), np.asarray, 5),
        ((1500, 300), sp.csr_array, 10),
        ((2000, 300), np.asarray, 0.1),
    ],
)
def test_axes_are_exact_where_scikit_learn_s_are(shape, form, k, dtype):
    estimators = pytest.importorskip("randnla.estimators")
    rng = np.random.default_rng(0)
    X = np.log1p(rng.poisson(rng.gamma(2, 0.3, shape[1]), shape)).astype(dtype)
    _, s, Vh = np.linalg.svd(centred(X), full_matrices=False)
    model = estimators.PCA(k, random_state=0)
    scores, k = model.fit_transform(form(X)), model.n_components_
    gaps = -np.diff(s[: k + 1] ** 2) / s[:k] ** 2
    is_apart = np.minimum(gaps, np.r_[1, gaps[:-1]]) >= 1e-3
    signs = np.sign(np.sum(model.components_ * Vh[:k], axis=1))[:, None]
    assert scores.dtype == model.components_.dtype == model.mean_.dtype == dtype
    assert np.linalg.norm(model.components_ - signs * Vh[:k], axis=1)[is_apart].max() < 1e-3
    assert distance(model.transform(form(X)), scores) < 100 * eps(dtype)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("m", [600, 9000])
def test_pca_takes_rtol(form, m):
    X = table("means", m, 60).astype(np.float32)
    fit = rn.pca(form(X), 6, rtol=1e-6, rng=0)
    assert fit.scores.dtype == fit.explained_variance.dtype == np.float32
    truth = np.linalg.svdvals(centred(X))[:6] ** 2 / (m - 1)
    assert fit.explained_variance == pytest.approx(truth, rel=2e-6)
    assert distance(fit.transform(X), centred(X) @ fit.components.T) < 1e-5
    with pytest.raises(ValueError, match="rtol"):
        rn.pca(X, 6, rtol=0)


@pytest.fixture
def squarings(monkeypatch):
    """The bits of each precision in which a Gram matrix is made."""
    seen, of = [], Scatter.of

    def spy(A, dtype, *, centre):
        seen.append(np.finfo(dtype).bits)
        return of(A, dtype, centre=centre)

    monkeypatch.setattr(Scatter, "of", spy)
    return seen


def assert_axes_are_within(rtol, fit, X, *, scale=False):
    C, k = centred(X), len(fit.components)
    C /= C.std(axis=0, ddof=1) if scale else 1
    _, s, Vh = np.linalg.svd(np.linalg.qr(C, mode="r"))
    gaps = -np.diff(s[: k + 1] ** 2) / s[:k] ** 2
    is_apart = np.minimum(gaps, np.r_[1, gaps[:-1]]) >= 1e-3
    turned = fit.components - Vh[:k] * np.sum(fit.components * Vh[:k].conj(), axis=1)[:, None]
    assert np.linalg.norm(turned, axis=1)[is_apart].max() < 2e3 * rtol
    assert fit.explained_variance == pytest.approx(s[:k] ** 2 / (len(X) - 1), rel=2 * rtol)
    assert distance(fit.scores, C @ fit.components.conj().T) < 1e-13
    return s


@pytest.mark.parametrize(
    ("kind", "scale"), [("plain", False), ("means", True), ("periodic", False), ("complex", False)]
)
def test_double_precision_data_is_squared_in_single_and_finished_in_double(kind, scale, squarings):
    X = table(kind, 2600, 320) + (1j * table(kind, 2600, 320)[::-1] if kind == "complex" else 0)
    X = np.asarray(X, order="F" if scale else "C")
    fit = rn.PrincipalComponents(svd=rn.GramSVD(rtol=5e-7), scale=scale)(X, 6, rng=0)
    assert squarings == [32]
    s = assert_axes_are_within(5e-7, fit, X, scale=scale)
    assert fit.explained_variance_ratio == pytest.approx(s[:6] ** 2 / np.sum(s**2), rel=1e-10)
    assert fit.mean == pytest.approx(X.mean(axis=0), rel=1e-13, abs=1e-14)
    assert fit.scale == pytest.approx(X.std(axis=0, ddof=1) if scale else 1, rel=1e-13)
    assert orthogonality_loss(fit.components.T) < 1e-14


@pytest.mark.parametrize(
    ("shape", "k", "options", "expected"),
    [
        ((2560, 320), 6, {}, [32]),
        ((2559, 320), 6, {}, [64]),
        ((2560, 320), 7, {}, [64]),
        ((2560, 320), 6, {"tol": 0.1}, [64]),
        ((2560, 320), 6, {"rtol": 1e-4}, [64]),
    ],
)
def test_both_sides_of_mixed_precision(shape, k, options, expected, squarings):
    A, tol = table("plain", *shape), options.get("tol")
    with pytest.warns(rn.ConvergenceWarning) if tol else nullcontext():
        U, s, Vh = rn.GramSVD(rtol=options.get("rtol", 1e-3))(A, k, tol=tol, rng=0)
    assert squarings == expected
    assert s == pytest.approx(np.linalg.svdvals(A)[:k], rel=1e-10)
    assert distance(U * s, A @ Vh.T) < 1e-14


@pytest.mark.parametrize(
    ("least", "decay", "size", "rtol", "expected"),
    [
        (1e-1, 0.5, 1, 5e-7, [32]),
        (7e-3, 0.25, 1, 1e-4, [32]),  # once the rounding has been measured
        (7e-3, 0.25, 1, 5e-7, [32, 64]),  # The last step cannot vouch for the axes.
        (4e-3, 0, 1, 5e-7, [32, 64]),  # No gap parts the wanted values from the rest.
        (1e-4, 0.5, 1, 5e-7, [64]),  # A sample shows it.
        (1e-1, 0.5, 1e-30, 5e-7, [32, 64]),
        (1e-1, 0.5, 1e30, 5e-7, [32, 64]),
    ],
)
def test_single_precision_gives_way_to_double(least, decay, size, rtol, expected, squarings):
    X = size * with_spectrum(2600, 320, np.r_[1, least * np.arange(1, 320.0) ** -decay])
    fit = rn.PrincipalComponents(svd=rn.GramSVD(rtol=rtol, fallback=rn.DirectSVD()))(X, 3, rng=0)
    assert squarings == expected
    assert_axes_are_within(rtol, fit, X)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_a_last_step_settles_what_the_worst_rounding_leaves_in_doubt(dtype, squarings):
    A = with_spectrum(2600, 320, np.r_[1, 0.05 * np.arange(1, 320.0) ** -0.5], dtype)
    U, s, Vh = result = GRAM(rn.counted(A), 4, rng=0)
    assert (squarings, U.dtype, Vh.dtype) == ([32], dtype, dtype)
    assert result.passes < 2.1
    assert s == pytest.approx(np.linalg.svdvals(double(A))[:4], rel=1e-5)
    assert distance(U * s, double(A) @ Vh.conj().T) < 100 * eps(dtype)
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.T)) < 100 * eps(dtype)
    fit = rn.PrincipalComponents(svd=GRAM)(X := A + 0.01, 4, rng=0)
    truth = np.linalg.svdvals(centred(X))[:4] ** 2 / 2599
    assert (squarings, fit.scores.dtype) == ([32, 32], dtype)
    assert fit.explained_variance == pytest.approx(truth, rel=1e-5)
    assert distance(fit.scores, centred(X) @ fit.components.conj().T) < 100 * eps(dtype)


@pytest.mark.parametrize("view", [np.s_[:, :], np.s_[3:, 2:-1], np.s_[::2], np.s_[:, ::-1]])
@pytest.mark.parametrize("order", "CF")
def test_a_band_is_rounded_after_its_moments_are_taken(compiled, order, view):
    X = np.asarray(table("means", 203, 37), order=order)[view]
    D, sums, squared = shifted_and_rounded(X, X[0].copy(), np.dtype(np.float32))
    assert np.array_equal(D, (X - X[0]).astype(np.float32))
    assert sums == pytest.approx((X - X[0]).sum(axis=0), rel=1e-13)
    assert squared == pytest.approx(((X - X[0]) ** 2).sum(axis=0), rel=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_last_step_bounds_its_own_error(dtype):
    A = with_spectrum(300, 60, np.arange(1, 61.0) ** -1, dtype)
    w, V = (part[..., ::-1] for part in np.linalg.eigh(A.conj().T @ A))
    for seed, turn in enumerate(np.geomspace(1e-6, 1e-2, 40)):
        rng = np.random.default_rng(seed)
        Q = np.linalg.qr(V[:, :12] + turn * rng.standard_normal((60, 12)), mode="complete").Q
        beyond = np.linalg.norm(A @ Q[:, 12:], 2) ** 2
        pairs = trust.rayleigh_ritz(rn.as_operator(A), Q[:, :12], 5, beyond, rng)
        turned = pairs.V - V[:, :5] * np.sum(pairs.V * V[:, :5].conj(), axis=0)
        error = max(np.max(1 - pairs.w / w[:5]), 1e-3 * np.linalg.norm(turned, axis=0).max())
        assert error <= pairs.error < math.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bands_are_shared_out_among_threads(dtype):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    X = table("means", 16_000, 70).astype(dtype)
    with threadpoolctl.threadpool_limits(2):
        assert _banding(rn.as_operator(X), X.dtype)[1] > 1
        assert _banding(rn.as_operator(X[:7000]), X.dtype)[1] == 1
        G, origin, offset, loss = Scatter.of(rn.as_operator(X), np.dtype("f4"), centre=True)
    assert distance(G, centred(X).T @ centred(X)) < loss
    assert origin + offset == pytest.approx(double(X).mean(axis=0), 1e-13, 10 * eps(dtype))


class Rewritten:
    """A file that someone else writes to, once it has been read through."""

    def __init__(self, before, after):
        self.versions, self.shape, self.dtype, self.read = (
            (before, after),
            after.shape,
            after.dtype,
            0,
        )

    def __getitem__(self, region):
        entries = self.versions[self.read >= math.prod(self.shape)][region]
        self.read += entries.size
        return entries


@pytest.mark.parametrize(
    "call", [rn.GramSVD(), rn.PrincipalComponents(svd=rn.GramSVD())], ids=["svd", "pca"]
)
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("change", ["scaled", "zeroed", "replaced"])
def test_a_file_that_changes_between_the_passes_is_noticed(change, dtype, call):
    before = gaussian((1500, 8), dtype)
    after = {
        "scaled": before * 1.001,
        "zeroed": before * (np.arange(1500) < 1480)[:, None],
        "replaced": gaussian((1500, 8), dtype, seed=1),
    }[change]
    assert call(rn.chunked(Rewritten(before, before), memory=8e4), 3, rng=0).passes == 2
    with pytest.raises(OSError, match="changed between two passes"):
        call(rn.chunked(Rewritten(before, after), memory=8e4), 3, rng=0)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [*((kind, "f4") for kind in KINDS), ("means", "f8"), ("plain", "c8"), ("means", "c16")],
)
def test_a_wide_table_is_centred_as_it_is_squared(kind, dtype, scale):
    X = table(kind, 130, 400).astype(dtype, order="F" if kind in KINDS[::2] else "C")
    if dtype[0] == "c":
        X += 1j * X[::-1]
    fit, C = rn.PrincipalComponents(svd=GRAM, scale=scale)(X, 9, rng=0), centred(X)
    spread = C.std(axis=0, ddof=1)
    C /= np.where(spread > 0, spread, 1) if scale else 1
    variances = np.linalg.svdvals(C) ** 2 / (len(X) - 1)
    assert not fit.repairs or (kind, scale) == ("timestamp", False)
    assert fit.components.dtype == fit.scores.dtype == dtype
    assert fit.explained_variance == pytest.approx(variances[:9], rel=2e-3)
    assert fit.explained_variance_ratio == pytest.approx(variances[:9] / variances.sum(), 2e-3)
    assert orthogonality_loss(fit.components.T) < 100 * eps(dtype)
    assert distance(fit.scores, C @ double(fit.components).conj().T) < 100 * eps(dtype)
    errors = np.abs(fit.mean - double(X).mean(axis=0))
    assert (errors <= 100 * eps(dtype) * (spread + np.abs(fit.mean))).all()


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("size", "m"), [(1, 320), (1e-200, 30), (1e200, 30)])
def test_a_wide_table_in_double_precision_at_any_scale(size, m, scale):
    X = table("means", 2600, m).T + 50 * gaussian((1, 2600))
    fit, C = rn.PrincipalComponents(svd=GRAM, scale=scale)(size * X, 3, rng=0), centred(X)
    C /= C.std(axis=0, ddof=1) if scale else 1
    w = np.linalg.eigvalsh(C @ C.T)[::-1]
    assert fit.explained_variance_ratio == pytest.approx(w[:3] / w.sum(), rel=1e-9)
    assert distance(fit.scores / (1 if scale else size), C @ fit.components.T) < 1e-13


def integers(kind, shape):
    rng = np.random.default_rng(0)
    if kind == "pixels":  # Their squares overflow single precision's integers within a band.
        return 255 * rng.integers(0, 2, shape, np.uint8) // rng.integers(1, 3, shape[1], np.uint8)
    if kind == "signed":
        return rng.integers(-128, 128, shape, np.int8)
    if kind == "flags":
        return rng.random(shape) < 0.3
    if kind == "dates":
        return 2**40 + rng.integers(0, 30, shape)
    if kind == "bursts":  # One run of rows has nearly all the squares.
        X = rng.integers(0, 3, shape, np.int16)
        X[5, ::7] = 5001
        return X
    return rng.integers(-(2**30), 2**30, shape, np.int32)


INTEGERS = ["pixels", "signed", "flags", "dates", "bursts", "large"]


@pytest.mark.parametrize("kind", INTEGERS[:3] + INTEGERS[4:5])
def test_small_integers_are_squared_without_any_rounding(kind):
    X = integers(kind, (4096, 20))
    D = X.astype(np.int64) - np.rint(X.mean(axis=0)).astype(np.int64)
    assert np.array_equal(squares.mirrored(squares.exact_gram(D.astype(np.float32))), D.T @ D)


@pytest.mark.parametrize("shape", [(30_000, 24), (24, 30_000)])
@pytest.mark.parametrize("kind", INTEGERS)
def test_integers_have_all_the_digits_of_double_precision(kind, shape):
    X = integers(kind, shape)
    fit, C = rn.PrincipalComponents(svd=GRAM)(X, 5, rng=0), centred(X.astype(float))
    w = np.linalg.eigvalsh(C.T @ C if shape[1] == 24 else C @ C.T)[::-1]
    assert not fit.repairs
    assert np.abs(fit.explained_variance * (len(X) - 1) - w[:5]).max() < 1e-13 * w[0]
    assert np.abs(fit.explained_variance_ratio * w.sum() - w[:5]).max() < 1e-13 * w[0]
    assert fit.mean == pytest.approx(X.mean(axis=0), rel=1e-13, abs=1e-13)
    assert distance(fit.scores, C @ fit.components.T) < 1e-13
    assert GRAM(X, 2, rng=0).s == pytest.approx(np.linalg.svdvals(X.astype(float))[:2], rel=1e-4)


@pytest.mark.parametrize("name", ["PCA", "TruncatedSVD"])
def test_an_estimator_makes_no_copy_of_integers(name):
    kind = getattr(pytest.importorskip("randnla.estimators"), name)
    X = integers("pixels", (20_000, 100))
    expected = kind(3, random_state=0).fit(X.astype(float))
    tracemalloc.start()
    model = kind(3, random_state=0).fit(X)
    scores = model.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * X.size
    assert scores.dtype == model.components_.dtype == np.float64
    assert model.explained_variance_ == pytest.approx(expected.explained_variance_, rel=1e-9)
    assert distance(scores, expected.transform(X)) < 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(
    ("spectrum", "k", "expected"),
    [
        (np.linspace(1, 0.5, 260), 65, [32]),
        (np.repeat([1, 0.9], 130), 140, [32]),
        (np.r_[np.ones(40), np.linspace(0.03, 0.02, 220)], 50, [32, 64, 64]),
        (np.arange(1, 261.0) ** -1, 20, [64]),
    ],
)
def test_a_flat_spectrum_is_solved_in_single_precision(spectrum, k, expected, dtype, monkeypatch):
    seen = []

    def spy(G, dtype):
        seen.append(np.finfo(dtype).bits)
        return Tridiagonal(G, dtype)

    monkeypatch.setattr(trust, "Tridiagonal", spy)
    A = with_spectrum(260, 260, spectrum, dtype)
    U, s, Vh = result = GRAM(A, k, rng=0)
    assert (seen, result.algorithm) == (expected, GRAM)
    assert s == pytest.approx(spectrum[:k], rel=1e-4)
    assert (np.diff(s) <= 0).all()
    assert result.error == pytest.approx(
        np.linalg.norm(spectrum[k:]) / np.linalg.norm(spectrum), 0.02
    )
    assert max(orthogonality_loss(U), orthogonality_loss(Vh.T)) < 100 * eps(dtype)
    residuals = np.linalg.norm(double(A).conj().T @ U - Vh.conj().T * s, axis=0)
    assert residuals.max() <= max(1e-4 * (spectrum[0] - spectrum[k]), 32 * eps(dtype))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 1), (2, 2), (90, 30), (90, 31), (90, 90)])
@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_leading_pairs_in_clusters(n, k, size, dtype):
    w = np.repeat([3.0, 2 + 1e-14, 2, 1e-9, 0], 18)[:n]
    Q = np.linalg.qr(gaussian((n, n), dtype)).Q
    G = Q * w @ Q.conj().T
    values, V = leading_pairs(size * G, k)
    assert values / size == pytest.approx(w[:k], abs=1e-13)
    assert orthogonality_loss(V) < 1e-14
    assert distance(G @ V, V * w[:k]) < 1e-13
