"""`IncrementalPCA`, against the SVD of all the rows at once."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn import decomposition
from sklearn.datasets import load_digits

from randnla import estimators
from tests.matrices import distance, gaussian, with_spectrum

DIGITS = load_digits().data


def by_batches(X, k, cuts):
    model = estimators.IncrementalPCA(k)
    for batch in np.split(X, cuts):
        model = model.partial_fit(batch) if len(batch) else model
    return model


def true_values(X):
    X = X.astype(np.longdouble)
    return np.linalg.svdvals((X - X.mean(axis=0)).astype(float))


@given(st.lists(st.integers(0, 400), max_size=8).map(sorted), st.booleans())
def test_the_batches_do_not_matter(cuts, is_sorted):
    X = DIGITS[np.argsort(DIGITS[:400, 20])] if is_sorted else DIGITS[:400]
    ours, whole = by_batches(X, 7, cuts), estimators.PCA(7, svd_solver="full").fit(X)
    for name in ("components_", "explained_variance_", "explained_variance_ratio_", "mean_"):
        assert distance(getattr(ours, name), getattr(whole, name)) < 1e-11, name
    assert (ours.n_samples_seen_, ours.error_) == (400, 0)
    assert ours.noise_variance_ == pytest.approx(whole.noise_variance_)
    assert distance(ours.var_, X.var(axis=0)) < 1e-13
    assert distance(ours.transform(X), whole.transform(X)) < 1e-11


@pytest.mark.parametrize("size", [1, 25, 700, 3000])
@pytest.mark.parametrize(
    "X",
    [
        with_spectrum(3000, 20, np.geomspace(1, 1e-2, 20)),
        with_spectrum(3000, 20, np.geomspace(1, 1e-7, 20)),
        gaussian((3000, 20)) + 1e9,
        gaussian((3000, 20)) * np.logspace(0, 6, 20),
        gaussian((3000, 20))
        * np.r_[np.ones(1500), np.full(1500, 1e-6)][:, None] ** (np.arange(20) > 3),
        1e-200 * gaussian((3000, 20)),
    ],
    ids=["squared", "too steep to square", "large mean", "graded", "drifting", "tiny"],
)
def test_every_value_keeps_eight_digits(X, size):
    s = by_batches(X, 20, range(size, len(X), size)).singular_values_
    assert np.abs(s / true_values(X) - 1).max() < 2e-8


@pytest.mark.parametrize("decay", [0.5, 2])
def test_beyond_memory_it_sketches_and_bounds_its_error(monkeypatch, decay):
    monkeypatch.setattr("randnla.lowrank.principal.running.fits_in_memory", lambda *_: False)
    X = with_spectrum(2500, 700, np.arange(1.0, 701) ** -decay)
    model = by_batches(X, 5, range(100, 2500, 100))
    shortfall = 1 - model.singular_values_**2 / true_values(X)[:5] ** 2
    assert -1e-12 < shortfall.min() <= shortfall.max() <= model.error_
    s = true_values(X)  # Frequent directions, with 205 rows for 5 values, is sure of this much.
    assert model.error_ <= (s[5:] ** 2).sum() / 200 / model.singular_values_[-1] ** 2
    assert len(pickle.dumps(model)) < 8 * 700 * 450


def test_it_can_be_read_stored_and_continued():
    model = by_batches(DIGITS[:900].astype("f4"), 5, [300])
    assert model.components_.dtype == model.transform(DIGITS[:2].astype("f4")).dtype == np.float32
    model = pickle.loads(pickle.dumps(model)).partial_fit(sp.csr_array(DIGITS[900:].astype("f4")))
    assert distance(model.singular_values_, true_values(DIGITS)[:5]) < 1e-6


@pytest.mark.parametrize("rows", [3, 500])
def test_a_refused_batch_changes_nothing(rows):
    model, bad = by_batches(DIGITS[:200], 5, []), DIGITS[:rows].copy()
    bad[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(bad)
    with pytest.raises(ValueError, match="64 features"):
        model.partial_fit(DIGITS[:9, :5])
    assert (
        distance(model.partial_fit(DIGITS[200:]).singular_values_, true_values(DIGITS)[:5]) < 1e-12
    )
    with pytest.raises(ValueError, match="has changed from 5 to 6"):
        model.set_params(n_components=6).partial_fit(DIGITS)


def test_a_shallow_copy_is_a_snapshot():
    model = estimators.IncrementalPCA(3).partial_fit(DIGITS[:30])
    snapshot = copy.copy(model)
    model.partial_fit(5 * DIGITS[30:60])
    assert distance(snapshot.singular_values_, true_values(DIGITS[:30])[:3]) < 1e-13


@pytest.mark.parametrize("kind", [estimators.IncrementalPCA, estimators.PCA])
@pytest.mark.parametrize("scale", [1e-200, 1e200, np.float32(1e-25), np.float32(1e25)])
def test_what_is_in_range_survives_a_variance_that_is_not(kind, scale):
    X = DIGITS[:100].astype(np.result_type(scale))
    ours, usual = kind(3).fit(scale * X), kind(3).fit(X)
    assert distance(ours.singular_values_ / scale, usual.singular_values_) < 1e-5
    assert distance(ours.explained_variance_ratio_, usual.explained_variance_ratio_) < 1e-5


def test_faint_noise_is_not_lost_in_a_difference():
    X = with_spectrum(300, 12, np.geomspace(1, 1e-11, 12))
    noise = np.mean(true_values(X)[9:] ** 2) / 299
    assert by_batches(X, 9, [100, 200]).noise_variance_ / noise == pytest.approx(1, rel=1e-4)


def test_an_older_pickle_holds_squares():
    model = estimators.IncrementalPCA(3).partial_fit(DIGITS[:100])
    state = vars(model._scatter)
    state.update(squares=state.pop("norms") ** 2, error=state.pop("cut"))
    loaded = pickle.loads(pickle.dumps(model)).partial_fit(DIGITS[100:200])
    assert distance(loaded.var_, DIGITS[:200].var(axis=0)) < 1e-13


@pytest.mark.parametrize("cuts", [[], [3, 700, 710], range(15, 2000, 15)], ids=["1", "4", "134"])
@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("vast", [1e5, 1e9])
def test_the_noise_variance_beside_vast_directions(vast, is_rotated, cuts):
    X = gaussian((2000, 20)) * np.r_[vast, vast / 2, np.ones(18)]
    X = X @ np.linalg.qr(gaussian((20, 20), seed=1)).Q if is_rotated else X
    truth = np.mean(true_values(X)[2:] ** 2) / 1999
    assert by_batches(X, 2, cuts).noise_variance_ == pytest.approx(truth, rel=1e-6)


def test_the_noise_variance_of_a_sketch_beside_vast_columns(monkeypatch):
    monkeypatch.setattr("randnla.lowrank.principal.running.fits_in_memory", lambda *_: False)
    X = gaussian((900, 260)) * np.r_[1e9, 5e8, np.ones(258)]
    truth = np.mean(true_values(X)[2:] ** 2) / 899
    assert by_batches(X, 2, [450]).noise_variance_ == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("kind", [estimators.IncrementalPCA, decomposition.IncrementalPCA])
def test_a_restored_model_goes_on_from_its_public_attributes(kind):
    first, restored = kind(7).fit(DIGITS[:900]), estimators.IncrementalPCA(7)
    vars(restored).update({name: x for name, x in vars(first).items() if name.endswith("_")})
    restored.partial_fit(DIGITS[900:])
    assert restored.n_samples_seen_ == len(DIGITS)
    assert distance(restored.var_, DIGITS.var(axis=0)) < 1e-12
    shortfall = 1 - (restored.singular_values_ / true_values(DIGITS)[:7]) ** 2
    assert 0 <= shortfall.min() <= shortfall.max() < restored.error_
    if kind is decomposition.IncrementalPCA:
        assert distance(restored.components_, first.partial_fit(DIGITS[900:]).components_) < 1e-9
    assert restored.fit(DIGITS[:50]).n_samples_seen_ == 50
