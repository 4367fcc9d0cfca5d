"""`RidgeCV`, against refits that leave each sample out, and against its namesake."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context, linear_model
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, KFold

import randnla as rn
from randnla.estimators import Ridge, RidgeCV, ridge_cv, ridge_fits
from randnla.leastsquares.inference import shifted_cg
from tests.matrices import distance, double, exact_solution, gaussian, one_hot, peak, with_spectrum

ALPHAS = [1e-6, 1e-2, 30.0]
MSE = "neg_mean_squared_error"


@pytest.fixture(params=["copied", "viewed", "sparse"])
def form(request, monkeypatch):
    if request.param == "viewed":
        monkeypatch.setattr(ridge_fits, "_SMALL", 0)
    return sp.csr_array if request.param == "sparse" else np.asarray


def refitted(X, Y, alphas, w=None, fit_intercept=True):
    """Predict each sample from Householder QR of the others, with penalties on the last axis."""
    X, Y = double(X), double(Y)
    m, n = X.shape
    w = np.ones(m) if w is None else w
    if fit_intercept:
        X = X - np.median(X, axis=0)
        X = np.column_stack([X, np.ones(m)])
    predictions = np.empty((*Y.shape, len(alphas)))
    for j, alpha in enumerate(alphas):
        ridge = alpha**0.5 * np.eye(n, X.shape[1])
        for i in range(m):
            roots = np.sqrt(w) * (np.arange(m) != i)
            Q, R = np.linalg.qr(np.vstack([roots[:, None] * X, ridge]))
            predictions[i, ..., j] = X[i] @ scipy.linalg.solve_triangular(R, Q[:m].T * roots @ Y)
    return predictions


def hard_data(kind, m, n):
    X = gaussian((m, n))
    if kind == "ill conditioned":
        X = with_spectrum(m, n, np.geomspace(1e4, 1e-9, min(m, n)))
    elif kind == "rank deficient":
        X = 100 * np.round(2 * X[:, :3]) @ np.round(2 * gaussian((3, n), seed=1))
    elif kind == "large means":
        X += 1e8
    elif kind == "graded":
        X *= np.random.default_rng(0).permutation(np.geomspace(1e7, 1e-3, n))
    elif kind == "singletons":
        X[:, :3] = 30 * np.eye(m, 3)
    elif kind == "outlier":
        X[0] *= 1e4
    elif kind == "one-hot":
        X = one_hot(m, (n - 3, 3)).toarray()
    if kind != "large means":
        X[1] = 0  # A sparse copy then has gaps.
    return X


@pytest.mark.parametrize("shape", [(26, 10), (12, 10), (11, 10), (10, 18)], ids=str)
@pytest.mark.parametrize(
    "kind",
    [
        "ill conditioned",
        "rank deficient",
        "large means",
        "graded",
        "singletons",
        "outlier",
        "one-hot",
    ],
)
def test_errors_are_those_of_refits_on_hard_data(kind, shape, form):
    X, y = hard_data(kind, *shape), gaussian(shape[0], seed=2)
    truth = np.abs(refitted(X, y, ALPHAS) - y[:, None])
    errors = np.sqrt(RidgeCV(ALPHAS, store_cv_results=True).fit(form(X), y).cv_results_)
    assert max(map(distance, errors.T, truth.T)) < 1e-6


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(3, 12), st.integers(1, 12), st.booleans(), st.booleans(), st.integers(0, 2**16))
def test_predictions_with_any_weights(m, n, fit_intercept, is_sparse, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(4, size=(m, n)) * (rng.random((m, n)) < 0.5)
    Y = rng.standard_normal((m, 2))
    w = np.r_[0.5, 2, rng.integers(3, size=m - 2)]
    model = RidgeCV(ALPHAS, fit_intercept=fit_intercept, scoring=MSE, store_cv_results=True)
    model.fit(sp.csc_array(X) if is_sparse else X, Y, w)
    assert distance(model.cv_results_, refitted(X, Y, ALPHAS, w, fit_intercept)) < 1e-7


@pytest.mark.parametrize("shape", [(40, 6), (9, 20)], ids=str)
@pytest.mark.parametrize("targets", [(), (1,), (3,)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False, "scoring": "r2"},
        {"alpha_per_target": True},
        {"alpha_per_target": True, "scoring": "neg_mean_absolute_error"},
    ],
    ids=str,
)
def test_it_matches_its_namesake(shape, targets, options, form):
    X = gaussian(shape) * (gaussian(shape, seed=1) > -1)
    Y = 5 + X[:, :3] * [3, 1, 0] + gaussian((len(X), 3), seed=2)
    y = Y[:, : targets[0]] if targets else Y[:, 0]
    options = options | {"alphas": np.geomspace(0.1, 100, 4), "store_cv_results": True}
    for w in (None, 1.0 + np.arange(len(X)) % 3):
        ours = RidgeCV(**options).fit(form(X), y, w)
        ridge = Ridge(ours.alpha_, fit_intercept=ours.fit_intercept).fit(X, y, w)
        assert distance(ours.predict(X).ravel(), ridge.predict(X).ravel()) < 1e-12
        # Their releases differ in how they weigh a score, and fail to score a lone target alone.
        if ours.scoring and (w is not None or (ours.alpha_per_target and not targets)):
            continue
        theirs = linear_model.RidgeCV(**options).fit(X, y, w)
        for name in ("alpha_", "best_score_", "cv_results_", "coef_", "intercept_"):
            assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
            assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-9, name


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)], ids=str)
def test_a_vanishing_penalty_gives_the_coefficients_of_least_norm(shape, form):
    X, y = hard_data("rank deficient", *shape), gaussian(shape[0], seed=2)
    truth = np.linalg.pinv(X - X.mean(axis=0), rtol=1e-12) @ (y - y.mean())
    assert distance(RidgeCV([1e-20]).fit(form(X), y).coef_, truth) < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_a_value_that_a_second_squaring_blurs_is_not_taken_for_zero(seed):
    X, y = with_spectrum(30, 5, [1, 1e-4, 1e-13, 1e-13, 1e-13], seed=seed), gaussian(30, seed=9)
    coef = RidgeCV([2e-15], fit_intercept=False).fit(X, y).coef_
    assert distance(coef, exact_solution(X, y, 2e-15)) < 1e-4


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("size", [1e9, 1e15, 1e40])
def test_very_long_columns_of_a_wide_matrix_do_not_drown_the_rest(size, fit_intercept, form):
    X, y = hard_data("plain", 9, 16), gaussian(9, seed=2)
    X[:, [2, 7]] *= [size, size**0.5]
    model = RidgeCV(ALPHAS, fit_intercept=fit_intercept, scoring=MSE, store_cv_results=True)
    model.fit(form(X), y)
    assert distance(model.cv_results_, refitted(X, y, ALPHAS, None, fit_intercept)) < 1e-7

    centred = X - fit_intercept * X.mean(axis=0)
    truth = exact_solution(centred, y - fit_intercept * y.mean(), model.alpha_)
    assert np.allclose(model.coef_, truth, rtol=1e-6, atol=0)


def test_a_long_column_with_one_entry(form):
    X, y = gaussian((8, 14)), gaussian(8, seed=2)
    X[:, 2] = 1e8 * np.eye(8)[3]
    model = RidgeCV(ALPHAS, fit_intercept=False, scoring=MSE, store_cv_results=True)
    assert distance(model.fit(form(X), y).cv_results_, refitted(X, y, ALPHAS, None, False)) < 1e-10


def test_a_long_column_that_is_repeated_adds_no_direction(form):
    X, y = gaussian((9, 16)), gaussian(9, seed=2)
    X[:, 0] *= 1e17
    errors = RidgeCV(ALPHAS, store_cv_results=True).fit(form(X[:, [0, *range(16)]]), y).cv_results_
    assert distance(errors, (refitted(X, y, ALPHAS) - y[:, None]) ** 2) < 1e-10


@pytest.mark.parametrize("size", [1e5, 1e8, 1e15])
def test_folds_of_a_wide_matrix_with_a_long_column(size):
    X, y = gaussian((12, 16)), gaussian(12, seed=2)
    X[:, 3] *= size
    folds = [(np.arange(1, 12), np.array([0]))]
    score = RidgeCV([30.0] * 9, cv=folds, scoring=MSE).fit(X, y).best_score_
    assert score == pytest.approx(-((refitted(X, y, [30.0])[0, 0] - y[0]) ** 2), rel=1e-8)


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)], ids=str)
def test_one_iteration_serves_all_penalties_and_declines_what_it_cannot_reach(shape, monkeypatch):
    A = with_spectrum(*shape, np.geomspace(10, 0.01, 25))
    B = gaussian((len(A), 3), seed=1) * [1, 0, 1e-9]
    mus = np.array([3.0, 1e-2, 1e12, 1e-2])
    solutions = shifted_cg.shifted_solutions(rn.as_operator(A), B, mus, 1e-6)
    for X, mu in zip(solutions, mus, strict=True):
        T = np.vstack([A, mu**0.5 * np.eye(shape[1])])
        padded = np.vstack([B, np.zeros((shape[1], 3))])
        truth = np.linalg.lstsq(T, padded)[0]
        errors = np.linalg.norm(T @ (X - truth), axis=0)
        assert np.all(errors <= 1e-6 * np.linalg.norm(T @ truth - padded, axis=0))

    monkeypatch.setattr(shifted_cg, "_MOST_STEPS", 3)
    solutions = shifted_cg.shifted_solutions(rn.as_operator(A), B, mus, 1e-6)
    assert [X is None for X in solutions] == [True, True, False, True]


@pytest.mark.parametrize("size", [1, 1e15])
def test_sparse_folds_that_are_too_large_to_decompose(size, monkeypatch):
    monkeypatch.setattr(ridge_cv, "family_cost", lambda A: np.inf)
    X = gaussian((90, 40)) * (gaussian((90, 40), seed=1) > 0.5)
    y, w = X[:, :9].sum(axis=1) + gaussian(90, seed=2), np.arange(90) % 4
    X[:, 0] *= size
    scores = np.zeros(3)
    for train, test in KFold(3).split(X):
        models = [Ridge(alpha).fit(X[train], y[train], w[train]) for alpha in ALPHAS]
        scores += [model.score(X[test], y[test], w[test]) / 3 for model in models]
    model = RidgeCV(ALPHAS, cv=3).fit(sp.csr_array(X), y, w)
    assert model.alpha_ == ALPHAS[scores.argmax()]
    assert model.best_score_ == pytest.approx(scores.max(), abs=1e-4)


def test_svd_mode_has_more_digits_and_is_for_dense_data():
    X, y = with_spectrum(24, 10, np.geomspace(1, 5e-4, 10)), gaussian(24, seed=2)
    model = RidgeCV([1e-12], fit_intercept=False, gcv_mode="svd", store_cv_results=True)
    truth = (refitted(X, y, [1e-12], fit_intercept=False) - y[:, None]) ** 2
    assert distance(model.fit(X, y).cv_results_, truth) < 5e-12
    with pytest.warns(FutureWarning, match="sparse"):
        model.fit(sp.csr_array(X), y)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)], ids=str)
def test_single_precision_is_kept_but_not_worked_in(shape, form):
    X = (with_spectrum(*shape, np.geomspace(1, 1e-4, 8)) + 10).astype(np.float32)
    y = gaussian(shape[0], np.float32, seed=2)
    model = RidgeCV(ALPHAS, store_cv_results=True).fit(form(X), y)
    assert {a.dtype.name for a in (model.coef_, model.intercept_, model.cv_results_)} == {"float32"}
    assert distance(model.cv_results_, (refitted(X, y, ALPHAS) - y[:, None]) ** 2) < 2e-7


def test_terms_that_cancel_in_single_precision_are_rounded_as_by_ridge():
    X = (gaussian((500, 4)) + 1e5).astype(np.float32)
    y = (double(X) @ [1, -2, 3, 0.7] - 2.7e5 + 1e-3 * gaussian(500, seed=1)).astype(np.float32)
    assert np.std(RidgeCV([1e-6]).fit(X, y).predict(X) - y) < 2e-3


def test_many_rows_and_many_penalties(form):
    X = sp.hstack([one_hot(3000, (6, 4)), sp.csr_array(gaussian((3000, 1)) + 50)]).toarray()
    y, alphas = X[:, 0] + gaussian(3000, seed=2), np.geomspace(1e3, 1e-1, 70)
    ours = RidgeCV(alphas, store_cv_results=True).fit(form(X), y)
    theirs = linear_model.RidgeCV(alphas, gcv_mode="svd", store_cv_results=True).fit(X, y)
    assert ours.alpha_ == theirs.alpha_
    assert distance(ours.cv_results_, theirs.cv_results_) < 1e-9


def test_a_large_tall_matrix_is_neither_copied_nor_made_dense():
    X, y = gaussian((20_000, 100)) + 100, gaussian(20_000, seed=1)
    for data in (X, one_hot(20_000, (90, 10))):
        assert peak(lambda data=data: RidgeCV().fit(data, y)) < 0.6 * X.nbytes


@pytest.mark.parametrize("alphas", [[0.1, 10, 1000], [0, 10, 1000]], ids=["shared", "each"])
def test_folds(alphas, form):
    X = gaussian((45, 6)) * (gaussian((45, 6), seed=1) > -1)
    y, w = X[:, 0] + gaussian(45, seed=2), 1.0 + np.arange(45) % 3
    scores = np.zeros(3)
    for train, test in KFold(3).split(X):
        models = [linear_model.Ridge(alpha).fit(X[train], y[train], w[train]) for alpha in alphas]
        scores += [model.score(X[test], y[test], w[test]) / 3 for model in models]
    model = RidgeCV(alphas, cv=3).fit(form(X), y, w)
    assert model.alpha_ == alphas[scores.argmax()]
    assert model.best_score_ == pytest.approx(scores.max(), rel=1e-6)
    assert distance(model.coef_, linear_model.Ridge(model.alpha_).fit(X, y, w).coef_) < 1e-10


def test_metadata_is_routed_to_the_splitter_and_the_scorer():
    X, y = gaussian((40, 3)), gaussian(40, seed=1)
    metadata = {"groups": np.arange(40) % 4, "sample_weight": 1.0 + np.arange(40) % 3}
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer(MSE).set_score_request(sample_weight=True)
        ours, theirs = (
            kind(cv=GroupKFold(2), scoring=scorer).fit(X, y, **metadata)
            for kind in (RidgeCV, linear_model.RidgeCV)
        )
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        RidgeCV(cv=GroupKFold(2)).fit(X, y, **metadata)
    with pytest.warns(UserWarning, match="unweighted"):
        RidgeCV(scoring=lambda model, X, y: 0.0).fit(X, y, metadata["sample_weight"])


@pytest.mark.parametrize(("cv", "calls"), [(None, 1), (2, 7)])
def test_a_users_solver_makes_the_fits(cv, calls):
    penalties = []

    class Mine(rn.LeastSquaresSolver):
        def __call__(self, A, b, *, mu=0.0, tol=None, maxiter=None, rng=None):
            penalties.append(mu)
            return rn.DirectLstsq()(A, 2 * b, mu=mu)

    X, y = gaussian((40, 3)), gaussian(40, seed=1)
    model = RidgeCV(cv=cv, algorithm=Mine()).fit(X, y)
    assert (len(penalties), penalties[-1]) == (calls, model.alpha_)
    assert distance(model.coef_, 2 * Ridge(model.alpha_).fit(X, y).coef_) < 1e-12


def test_a_frame_gives_its_names_and_a_refit_drops_old_results():
    frame, y = pd.DataFrame(gaussian((20, 2)), columns=["a", "b"]), gaussian(20, seed=1)
    model = RidgeCV(store_cv_results=True).fit(frame, y)
    model.set_params(store_cv_results=False, cv=2).fit(frame, y)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    assert not hasattr(model, "cv_results_")


@pytest.mark.parametrize(
    "options",
    [
        {"alphas": []},
        {"alphas": [1, 0]},
        {"alphas": [np.nan]},
        {"alphas": [np.inf]},
        {"alphas": [[1, 2]]},
        {"gcv_mode": "qr"},
        {"scoring": "best"},
        {"scoring": ["r2"]},
        {"alpha_per_target": "no"},
        {"store_cv_results": True, "cv": 2},
        {"algorithm": rn.QBSVD()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_parameters_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        RidgeCV(**options).fit(np.eye(4), np.arange(4))


@pytest.mark.parametrize("shape", [(9, 3), (3, 9)], ids=str)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_are_refused(shape, fit_intercept, bad, form):
    X = np.eye(*shape)
    X[1, 2] = bad
    with pytest.raises(ValueError, match="X contains NaN"):
        RidgeCV(fit_intercept=fit_intercept).fit(form(X), np.arange(len(X)))
