import os
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn.decomposition
import sklearn.kernel_ridge
from sklearn import decomposition, kernel_approximation, kernel_ridge, linear_model
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.exceptions import SkipTestWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import randnla as rn
from randnla import estimators
from tests.matrices import distance, gaussian

# Beside array-api-compat, scikit-learn 1.6 insists on this variable. SciPy has read it already.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils.estimator_checks import check_estimator

X, y = load_diabetes(return_X_y=True, scaled=False)
DIGITS = load_digits().data[:500] / 16
WEIGHTS = np.arange(len(y)) % 4 / 2


@pytest.mark.parametrize("name", estimators.__all__)
def test_check_estimator_with_no_exemptions(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "n_components=100 is cut")
        # A Gaussian process warns of these on such data, in scikit-learn too.
        warnings.filterwarnings("ignore", "The optimal value found|L-BFGS stopped short")
        warnings.filterwarnings("ignore", ".*SCIPY_ARRAY_API", SkipTestWarning)
        results = check_estimator(getattr(estimators, name)(), on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def assert_alike(ours, theirs, *names, tol=1e-8):
    for name in names:
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
        assert distance(getattr(ours, name), getattr(theirs, name)) < tol, name


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("targets", [y, np.column_stack([y, -(y**0.5)])], ids=["one", "two"])
def test_linear_models_match_their_namesakes(form, fit_intercept, weights, targets):
    alpha = 30.0 if targets.ndim == 1 else np.array([30.0, 0.1])
    for name, options in [("LinearRegression", {}), ("Ridge", {"alpha": alpha})]:
        options |= {"fit_intercept": fit_intercept}
        ours = getattr(estimators, name)(**options).fit(form(X), targets, weights)
        theirs = getattr(linear_model, name)(**options).fit(X, targets, weights)
        assert_alike(ours, theirs, "coef_", "intercept_")
        assert distance(ours.predict(form(X)), theirs.predict(X)) < 1e-9


def test_a_constant_feature_gets_no_weight_and_a_large_mean_does_no_harm():
    Z = np.column_stack([X + 1e7, np.full(len(X), 0.1), WEIGHTS == 0])
    fit = estimators.LinearRegression(algorithm=rn.SPIR(), random_state=0).fit(Z, y, WEIGHTS)
    expected = linear_model.LinearRegression().fit(X, y, WEIGHTS).coef_
    assert distance(fit.coef_, np.append(expected, [0, 0])) < 1e-7
    assert fit.rank_ == 10


@pytest.mark.parametrize("n_components", [None, 4, 0.9])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_pca_matches_its_namesake(n_components, form):
    ours = estimators.PCA(n_components, whiten=True, algorithm=rn.KrylovSVD(rtol=1e-12)).fit(
        form(X)
    )
    theirs = decomposition.PCA(n_components, whiten=True, svd_solver="full").fit(X)
    names = "components_ explained_variance_ explained_variance_ratio_ singular_values_ mean_"
    assert_alike(ours, theirs, *names.split(), "n_components_", "noise_variance_", tol=1e-7)
    assert distance(scores := ours.transform(form(X)), theirs.transform(X)) < 1e-7
    assert distance(ours.inverse_transform(scores), theirs.inverse_transform(scores)) < 1e-9
    plain = [kind(n_components).fit(X) for kind in (estimators.PCA, decomposition.PCA)]
    assert plain[0].score(form(X)) == pytest.approx(plain[1].score(X))


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "arpack"}, {"n_iter": 9}, {"algorithm": rn.DirectSVD()}]
)
def test_truncated_svd_matches_its_namesake(options):
    ours = estimators.TruncatedSVD(3, random_state=0, **options).fit(sp.csr_array(DIGITS))
    theirs = decomposition.TruncatedSVD(3, algorithm="arpack").fit(DIGITS)
    assert_alike(ours, theirs, "singular_values_", "explained_variance_ratio_", tol=1e-3)
    assert_alike(ours, theirs, "components_", tol=1e-6 if options else 5e-2)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "laplacian", "poly", "sigmoid", "cosine"])
def test_kernel_ridge_matches_its_namesake(kernel):
    Z, t, w = DIGITS[:300], gaussian((300, 2)), WEIGHTS[:300]
    options = {"alpha": [0.5, 2], "kernel": kernel, "gamma": 0.02}
    theirs = kernel_ridge.KernelRidge(**options).fit(Z, t, w)
    for form in (np.asarray, sp.csr_array)[: 1 + (kernel == "rbf")]:
        ours = estimators.KernelRidge(**options, random_state=0).fit(form(Z), t, w)
        assert_alike(ours, theirs, "dual_coef_")
        assert distance(ours.predict(form(DIGITS[300:])), theirs.predict(DIGITS[300:])) < 1e-8


def test_precomputed_and_callable_kernels():
    Z, t = DIGITS[:25], gaussian(25)
    K, expected = (
        rbf_kernel(Z, gamma=0.1),
        estimators.KernelRidge(kernel="rbf", gamma=0.1).fit(Z, t),
    )
    assert_alike(estimators.KernelRidge(kernel="precomputed").fit(K, t), expected, "dual_coef_")
    by_pairs = estimators.KernelRidge(
        kernel=lambda u, v, c: np.exp(-c * np.sum((u - v) ** 2)), kernel_params={"c": 0.1}
    )
    assert_alike(by_pairs.fit(Z, t), expected, "dual_coef_")
    F = estimators.Nystroem("precomputed", n_components=25).fit_transform(K)
    assert distance(F @ F.T, K) < 1e-10


def test_nystroem_is_the_nystrom_approximation_and_beats_uniform_sampling():
    Z = np.vstack([DIGITS, DIGITS[:1] + 0.01 * gaussian((500, 64))])
    K, options = rbf_kernel(Z, gamma=0.05), {"gamma": 0.05, "n_components": 60, "random_state": 0}
    for algorithm in (rn.ROCS1(), None):
        F = (ours := estimators.Nystroem(**options, algorithm=algorithm)).fit_transform(Z)
        C = K[:, J := ours.component_indices_]
        assert distance(F @ F.T, C @ np.linalg.solve(C[J], C.T)) < 1e-9
    G = kernel_approximation.Nystroem(**options).fit_transform(Z)
    assert distance(F @ F.T, K) < distance(G @ G.T, K)


def test_pipelines_grids_and_feature_names():
    frame = pd.DataFrame(X, columns=[f"x{i}" for i in range(10)])
    model = make_pipeline(estimators.PCA(), estimators.Ridge()).set_output(transform="pandas")
    grid = {"pca__n_components": [1, 9], "ridge__algorithm": [None, rn.SPIR()]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(frame, y)
    assert search.best_params_["pca__n_components"] == 9
    assert search.best_estimator_[1].feature_names_in_.tolist() == [f"pca{i}" for i in range(9)]
    with pytest.raises(TypeError, match="LeastSquaresSolver"):
        estimators.Ridge(algorithm=rn.QBSVD()).fit(X, y)


def test_regression_does_not_fit_the_rounding_errors_of_a_mean():
    rng = np.random.default_rng(0)
    (a, c, noise), ulps = rng.standard_normal((3, 500)), 2.0**-52 * rng.integers(2, size=500)
    for X, clean in [
        (np.c_[a, c, 1 + ulps], np.c_[a, c, 0 * a]),
        (np.c_[a + 1000, c + 1000, a + c + 2000], np.c_[a, c, a + c]),
        ((1 + ulps)[:, None], np.zeros((500, 1))),
    ]:
        truth = np.linalg.lstsq(clean - clean.mean(axis=0), a + noise)[0]
        fit = rn.estimators.LinearRegression(random_state=0).fit(X, a + noise)
        np.testing.assert_allclose(fit.coef_, truth, atol=1e-9)


@pytest.mark.parametrize("k", [10, 20, 30])
def test_the_likelihood_of_badly_scaled_single_precision_data(k):
    X = load_breast_cancer().data.astype("f4")
    ours = rn.estimators.PCA(k, random_state=0).fit(X)
    theirs = sklearn.decomposition.PCA(k, svd_solver="full").fit(X.astype(float))
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_, rel=1e-2)
    assert ours.score(X) == pytest.approx(theirs.score(X.astype(float)), abs=0.05)


def test_pca_follows_its_public_attributes():
    X = rn.testing.gaussian((30, 4), rng=0)
    pca = rn.estimators.PCA(2).fit(X)
    pca.components_, pca.mean_ = -pca.components_, pca.mean_ + 1
    np.testing.assert_allclose(pca.transform(X), (X - pca.mean_) @ pca.components_.T)
    np.testing.assert_allclose(pca.inverse_transform(np.zeros((1, 2)))[0], pca.mean_)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "poly", "coef0": -1, "degree": 2},
        {"kernel": "laplacian", "kernel_params": {"gamma": 5}},
        {"kernel": lambda x, y, gamma: x * gamma @ y, "kernel_params": {"gamma": np.ones(4)}},
    ],
)
@pytest.mark.filterwarnings("ignore:Singular matrix in solving dual problem")
def test_unusual_kernels_are_as_in_scikit_learn(options):
    X, y = rn.testing.gaussian((30, 4), rng=0), rn.testing.gaussian(30, rng=1)
    ours, theirs = (
        module.KernelRidge(**options).fit(X, y) for module in (rn.estimators, sklearn.kernel_ridge)
    )
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mean", [0, 2.5, 3.5])  # The variance is a tenth of the squares at 3.
@pytest.mark.parametrize("options", [{}, {"n_iter": 0}])
def test_truncated_svd_returns_the_projection_whichever_way_it_is_made(dtype, mean, options):
    X = (np.random.default_rng(0).standard_normal((9000, 60)) + mean).astype(dtype)
    model, eps = estimators.TruncatedSVD(4, random_state=0, **options), float(np.finfo(dtype).eps)
    scores, truth = model.fit_transform(X), X.astype(float) @ model.components_.T
    assert scores.dtype == dtype
    assert np.linalg.norm(scores - truth) < 100 * eps * np.linalg.norm(truth)
    shares = truth.var(axis=0) / X.var(axis=0, dtype=float).sum()
    assert model.explained_variance_ratio_ == pytest.approx(shares, rel=1e3 * eps)
