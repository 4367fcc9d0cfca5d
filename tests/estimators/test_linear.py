"""The regressors on tables tall enough to be centred and squared in one pass."""

import numpy as np
import pandas as pd
import pytest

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
