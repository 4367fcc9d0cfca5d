"""The parameters and attributes that make a change of import enough."""

import inspect
import pickle
import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from sklearn import (
    decomposition,
    gaussian_process,
    kernel_approximation,
    kernel_ridge,
    linear_model,
)
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import randnla as rn
from randnla import estimators
from tests.matrices import distance, gaussian, with_spectrum

X, y = load_diabetes(return_X_y=True, scaled=False)
DIGITS = load_digits().data


def namesake(name):
    modules = decomposition, gaussian_process, kernel_approximation, kernel_ridge, linear_model
    return next(vars(module)[name] for module in modules if name in vars(module))


@pytest.mark.parametrize("name", estimators.__all__)
def test_every_parameter_and_every_fitted_attribute(name):
    ours, theirs = getattr(estimators, name), namesake(name)
    parameters = set(inspect.signature(theirs).parameters) - {"store_cv_values"}  # gone since 1.7
    assert parameters <= set(inspect.signature(ours).parameters)
    extras = {"KernelPCA": {"fit_inverse_transform": True}, "RidgeCV": {"store_cv_results": True}}
    settings = theirs(**extras.get(name, {})).get_params()
    fit = ours(**{key: settings[key] for key in parameters}).fit(X, y)
    attributes = set(re.findall(r"^ *(\w+_) :", theirs.__doc__, re.M)) - {"feature_names_in_"}
    assert attributes
    assert [attribute for attribute in attributes if not hasattr(fit, attribute)] == []


@pytest.mark.parametrize("solver", ["full", "covariance_eigh", "arpack"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_an_exact_solver_gives_exact_axes_at_a_size_where_the_default_does_not(solver, form):
    Z = gaussian((1100, 600)) * (gaussian((1100, 600), seed=1) > 1) / np.arange(1, 601) ** 0.2
    truth = decomposition.PCA(8, svd_solver="full").fit(Z).components_
    assert distance(estimators.PCA(8, svd_solver=solver).fit(form(Z)).components_, truth) < 1e-11


def test_tol_tightens_pca_and_a_number_of_iterations_fixes_its_work():
    Z = gaussian((1100, 1000)) / np.sqrt(np.arange(1, 1001))  # A flat one would be squared.
    truth = np.linalg.svdvals(Z - Z.mean(axis=0))[:5]

    def error(**options):
        fit = estimators.PCA(5, random_state=0, **options).fit(Z)
        return np.abs(fit.singular_values_ / truth - 1).max()

    assert error(tol=1e-13) < 1e-13 < error() < 1e-3
    assert error(svd_solver="randomized", iterated_power=1) > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_mle_agrees_with_scikit_learn(seed):
    Z = (
        gaussian((200, 12), seed=seed)
        * np.r_[np.linspace(4, 1.2, 2 * seed), np.ones(12 - 2 * seed)]
    )
    ours, theirs = (kind("mle").fit(Z) for kind in (estimators.PCA, decomposition.PCA))
    assert ours.n_components_ == theirs.n_components_
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_)
    assert ours.fit_transform(Z).shape == (200, theirs.n_components_)
    assert estimators.PCA("mle").fit(1e-20 * Z).n_components_ == theirs.n_components_


def test_no_components():
    ours, theirs = (kind(0).fit(X) for kind in (estimators.PCA, decomposition.PCA))
    assert ours.transform(X).shape == ours.fit_transform(X).shape == (len(X), 0)
    assert distance(ours.get_covariance(), theirs.get_covariance()) < 1e-12
    assert ours.score(X) == pytest.approx(theirs.score(X))
    assert distance(ours.inverse_transform(np.empty((1, 0)))[0], X.mean(axis=0)) < 1e-12


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("alpha", [0, 300])
@pytest.mark.parametrize("m", [442, 8])
def test_positive_coefficients_are_those_of_nnls_on_the_whole_problem(form, alpha, m):
    Z, Y, w = X[:m], np.column_stack([y, -y])[:m], 1 + np.arange(m) % 3
    model = (
        estimators.Ridge(alpha, positive=True)
        if alpha
        else estimators.LinearRegression(positive=True)
    )
    model.fit(form(Z), Y, w)
    A, B = (np.sqrt(w)[:, None] * (M - np.average(M, 0, w)) for M in (Z, Y))
    T, B = np.vstack([A, alpha**0.5 * np.eye(10)]), np.pad(B, ((0, 10), (0, 0)))
    assert model.coef_.min() == 0
    for coef, b in zip(model.coef_, B.T, strict=True):
        assert distance(T @ coef, T @ scipy.optimize.nnls(T, b)[0]) < 1e-10


@pytest.mark.parametrize(
    ("A", "tol"),
    [
        (X, 1e-12),
        (X[:6], 1e-12),
        (np.hstack([X, X[:, :2]]), 1e-12),
        (X * np.logspace(0, 9, 10), 1e-12),
        (with_spectrum(20_000, 80, np.geomspace(1, 1e-3, 80)), 1e-9),
        (with_spectrum(40_000, 100, np.geomspace(1, 1e-10, 100)), 1e-12),
        (with_spectrum(9000, 300, np.geomspace(1, 0.1, 300)), 1e-5),
    ],
    ids=["tall", "wide", "dependent", "graded", "squared", "sketched", "single"],
)
def test_singular_values_come_from_the_factor_and_outlive_the_data(A, tol):
    truth, given = np.linalg.svdvals(A - A.mean(axis=0)), A.copy()
    model = estimators.LinearRegression(random_state=0).fit(given, gaussian(len(A)))
    given[:] = 0
    stored = pickle.dumps(model)
    assert len(stored) < 20_000
    for fit in (model, pickle.loads(stored)):
        assert np.abs(fit.singular_ - truth).max() < tol * truth[0]


def test_singular_values_without_a_factor():
    small, large = (gaussian((m, 100)) for m in (1000, 11_000))
    model = estimators.LinearRegression(fit_intercept=False, algorithm=rn.SPIR())
    assert distance(model.fit(small, small[:, 0]).singular_, np.linalg.svdvals(small)) < 1e-13
    assert model.fit(large, large[:, 0]).singular_ is None
    assert not hasattr(model.fit(sp.csr_array(small), small[:, 0]), "singular_")


@pytest.mark.parametrize("tol", [1e-9, 3e-3])
def test_tol_leaves_out_small_singular_values(tol):
    A, b = with_spectrum(300, 6, 0.1 ** np.arange(6)), gaussian(300)
    x, _, rank, _ = np.linalg.lstsq(A, b, rcond=tol)
    fit = estimators.LinearRegression(fit_intercept=False, tol=tol).fit(A, b)
    assert (fit.rank_, distance(fit.coef_, x) < 1e-9) == (rank, True)


@pytest.mark.parametrize("solver", ["auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga"])
def test_each_ridge_solver_is_exact_and_a_named_one_counts_for_each_target(solver):
    Y, alpha = np.column_stack([y, y**2, -y]), np.array([1.0, 9, 1])
    fit = estimators.Ridge(alpha, solver=solver).fit(X, Y)
    assert distance(fit.coef_, linear_model.Ridge(alpha, solver="svd").fit(X, Y).coef_) < 1e-10
    assert fit.n_iter_.shape == ((1,) if solver == "auto" else (3,))
    assert fit.solver_ == solver.replace("auto", "cholesky")


def test_a_wrong_choice_is_refused():
    for model in (estimators.Ridge(solver="qr"), estimators.PCA(svd_solver="lapack")):
        with pytest.raises(ValueError, match="solver must be one of"):
            model.fit(X, y)


def test_a_search_reaches_inside_a_pipeline():
    ridge = estimators.Ridge(algorithm=rn.SketchAndSolve(), random_state=0)
    model = make_pipeline(estimators.PCA(8, algorithm=rn.QBSVD()), ridge)
    grid = {"ridge__algorithm__sampling_factor": [1.2, 30], "pca__algorithm__qb__rf__tsog__p": [0]}
    best = GridSearchCV(model, grid, cv=3).fit(X, y).best_estimator_
    assert (best[1].algorithm.sampling_factor, best[0].algorithm.qb.rf.tsog.p) == (30, 0)
    assert model.get_params()["ridge__algorithm__sampling_factor"] == 20
    assert (
        clone(ridge).set_params(algorithm=rn.SPIR(), algorithm__sketch__nnz=4).algorithm.sketch.nnz
        == 4
    )
    with pytest.raises(ValueError, match="did you mean 'sampling_factor'"):
        ridge.set_params(algorithm__sampling=2)
    with pytest.raises(ValueError, match="algorithm=None has no parameters"):
        estimators.Ridge().set_params(algorithm__sampling_factor=2)


def test_a_kernel_in_python_is_called_about_as_often_as_by_scikit_learn():
    Z, calls = DIGITS[:400] / 16, []

    def kernel(u, v):
        calls.append(1)
        return np.exp(-0.05 * np.sum((u - v) ** 2))

    fit = estimators.Nystroem(kernel, n_components=40, random_state=0).fit(Z)
    assert len(calls) < 2.3 * 40 * 41 / 2
    np.testing.assert_array_equal(fit.components_, Z[fit.component_indices_])
    F = fit.transform(fit.components_)
    assert (
        distance(F @ F.T, [[kernel(u, v) for u in fit.components_] for v in fit.components_]) < 1e-9
    )
    calls.clear()
    fit.set_params(algorithm=rn.RPCholesky(block_size=8)).fit(Z)
    assert len(calls) < 1.1 * 400 * 41


@pytest.mark.parametrize("flag", ["fit_intercept", "positive"])
def test_a_string_is_no_flag(flag):
    with pytest.raises(ValueError, match=f"{flag} must be True or False"):
        estimators.Ridge(**{flag: "False"}).fit(X, y)
