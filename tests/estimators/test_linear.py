"""The regressors on tables tall enough to be centred and squared in one pass."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla import estimators
from randnla.estimators import linear
from tests.effort import every
from tests.matrices import distance, double, gaussian, one_hot


def table(m, n, dtype):
    """Correlated features, some with a large mean or a drift, and a block of indicators."""
    X = gaussian((m, n - 4)) + gaussian((m, 1), seed=1)
    X[:, :3] += [1e3, -30, 5]
    X[:, 3] += np.linspace(0, 20, m)
    X = np.column_stack([X, one_hot(m, (4,)).toarray()]).astype(dtype)
    return X, (X @ gaussian(n, seed=2) + gaussian(m, seed=3)).astype(dtype)


def exact_fit(X, y, alpha):
    X, y, n = double(X), double(y), X.shape[1]
    stacked = np.vstack([X - X.mean(axis=0), alpha**0.5 * np.eye(n)])
    coef = np.linalg.lstsq(stacked, np.pad(y - y.mean(), (0, n)), rcond=1e-10)[0]
    return coef, y.mean() - X.mean(axis=0) @ coef


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("alpha", [0, 1, 1e4])
@pytest.mark.parametrize(
    "shape", [(2399, 100), (2400, 100), (4095, 130), (4096, 130), *every(2, [(9600, 400)])]
)
def test_against_lapack_in_double_precision(shape, alpha, dtype):
    X, y = table(*shape, dtype)
    model = estimators.Ridge(alpha) if alpha else estimators.LinearRegression()
    coef, intercept = exact_fit(X, y, alpha)
    model.set_params(random_state=0).fit(pd.DataFrame(X), y)
    assert model.coef_.dtype == dtype
    assert distance(model.coef_, coef) < {"f8": 1e-12, "f4": 1e-5}[dtype]
    assert abs(model.intercept_ - intercept) < {"f8": 1e-9, "f4": 1e-2}[dtype]


def test_centring_takes_no_pass_of_its_own(monkeypatch):
    X, y = gaussian((6000, 40)) + 3, gaussian(6000, seed=1)
    rn.lstsq(alone := rn.counted(X), y, rng=0)
    view = rn.counted(X)
    monkeypatch.setattr(
        linear, "as_operator", lambda A, **name: view if A is X else rn.as_operator(A, **name)
    )
    estimators.Ridge(random_state=0).fit(X, y)
    assert 0 < view.passes < alone.passes + 0.5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(30, 5), (5, 30), (6000, 40), (7200, 300)])
def test_a_bad_value_is_refused_though_no_pass_looks_for_it(shape, fit_intercept, bad):
    X, y = gaussian(shape), gaussian(shape[0], seed=1)
    model = estimators.Ridge(fit_intercept=fit_intercept, random_state=0).fit(X, y)
    X[1, 2] = bad
    for coef in (model.coef_, 0 * model.coef_):
        model.coef_ = coef
        with pytest.raises(ValueError, match=r"NaN|infinity"):
            model.predict(X)
    with pytest.raises(ValueError, match=r"NaN|infinity"):
        model.fit(X, y)


def shifted_in_level(m, n, level, start):
    """From row `start` on, every feature is higher, and y follows them to within 0.01."""
    X = gaussian((m, n))
    X[start:] += level
    X = X.astype("f4")
    return X, (X @ gaussian(n, seed=1) + 0.01 * gaussian(m, seed=2)).astype("f4")


@pytest.mark.parametrize("form", ["dense", "sparse", "weighted", "no intercept"])
@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize(
    "case", [(3200, 130, 1e3, 3), (2000, 20, 1e4, 1000), (2000, 20, 1e4, 0)], ids=str
)
def test_single_precision_reaches_the_least_objective_after_a_shift_in_level(case, alpha, form):
    X, y = shifted_in_level(*case)
    (m, n), has_intercept = X.shape, form != "no intercept"
    w = 1 + np.arange(m) % 3 * (form == "weighted")
    model = estimators.Ridge(alpha) if alpha else estimators.LinearRegression()
    model.set_params(fit_intercept=has_intercept, random_state=0)
    model.fit(sp.csr_array(X) if form == "sparse" else X, y, w if form == "weighted" else None)
    assert model.coef_.dtype == model.predict(X).dtype == np.float32

    A = np.sqrt(w)[:, None] * np.column_stack([X, np.full(m, float(has_intercept))])
    A, b = np.vstack([A, alpha**0.5 * np.eye(n, n + 1)]), np.pad(np.sqrt(w) * y, (0, n))
    best = np.linalg.lstsq(A, b, rcond=1e-15)[0]
    ours = double(np.append(model.coef_, model.intercept_))
    assert np.sum((b - A @ ours) ** 2) < (1 + 2e-5) * np.sum((b - A @ best) ** 2)
    assert distance(model.coef_, best[:n]) < 2e-6
    fitted = double(X) @ ours[:n] + ours[n]
    assert (np.abs(model.predict(X) - fitted) <= np.spacing(np.abs(fitted).astype("f4"))).all()


def test_coefficients_do_not_give_up_their_digits_for_a_large_intercept():
    X = (gaussian((5000, 5)) + 1).astype("f4")
    y = X @ gaussian(5, seed=1) + 1e5 / 3 + 0.01 * gaussian(5000, seed=2)
    assert distance(estimators.Ridge().fit(X, y).coef_, exact_fit(X, y, 1)[0]) < 1e-6


def test_many_targets_are_rounded_in_groups():
    X, y = shifted_in_level(400, 20, 1e4, 200)
    Y = np.column_stack([np.outer(y, np.arange(1, 12)), 0 * y])
    model = estimators.Ridge(1e-3, random_state=0).fit(X, Y)
    assert not model.coef_[-1].any()
    for coef, intercept, target in zip(model.coef_[:-1], model.intercept_, Y.T, strict=False):
        best, offset = exact_fit(X, target, 1e-3)
        least = np.sum((target - X @ best - offset) ** 2)
        assert np.sum((target - X @ double(coef) - intercept) ** 2) < (1 + 1e-4) * least
