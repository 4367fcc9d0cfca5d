"""The kernel estimators on data as it comes: unscaled, weighted, and once rounded."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn import kernel_approximation, kernel_ridge
from sklearn.gaussian_process import kernels as gp
from sklearn.linear_model import Ridge

import randnla as rn
from randnla.estimators import KernelRidge, Nystroem
from tests.effort import every
from tests.matrices import distance, gaussian, hermitian

RAW = np.abs(gaussian((250, 3)) * [12, 4, 40] + [45, 27, 180])
TARGET = RAW[:, 0] / 12 + 0.1 * gaussian(250, seed=1)
KERNELS = ["linear", "rbf", "laplacian", "poly", "sigmoid", "cosine", "chi2"]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.filterwarnings("ignore:Singular matrix in solving dual problem")
def test_raw_single_precision_features_with_duplicates_and_weights(kernel):
    X, w = RAW[np.arange(250) % 200].astype("f4"), np.geomspace(1e-3, 1e3, 250)
    options = {"alpha": 0.01, "kernel": kernel, "gamma": 1e-4}
    ours = KernelRidge(**options, random_state=0).fit(X, TARGET, w)
    theirs = kernel_ridge.KernelRidge(**options).fit(X.astype(float), TARGET, w)
    assert distance(ours.predict(RAW.astype("f4")), theirs.predict(RAW)) < 1e-4


@pytest.mark.parametrize(("kernel", "dtype"), [("rbf", "f4"), ("poly", "f8")])
def test_coefficients_stay_single_unless_that_spoils_them(kernel, dtype):
    X, options = RAW.astype("f4"), {"alpha": 1e-4, "kernel": kernel, "gamma": 1e-3}
    ours = KernelRidge(**options, random_state=0).fit(X, TARGET)
    theirs = kernel_ridge.KernelRidge(**options).fit(X.astype(float), TARGET)
    truth, theirs.dual_coef_ = theirs.predict(X.astype(float)), ours.dual_coef_
    assert ours.dual_coef_.dtype == dtype
    assert distance(ours.predict(X), truth) < 1e-4
    assert distance(theirs.predict(X.astype(float)), truth) < 1e-2


@pytest.mark.parametrize("form", [csr_array, np.asarray])
def test_a_timestamp_in_sparse_data_costs_the_kernel_no_digits(form):
    X = gaussian((120, 4)) * (gaussian((120, 4), seed=1) > 0.5) + [1.7e9, 0, 0, 0]
    K, y = np.exp(-0.5 * cdist(X, X[:100], "sqeuclidean")), TARGET[:100]
    model = KernelRidge(kernel="rbf", gamma=0.5, random_state=0).fit(csr_array(X[:100]), y)
    assert distance(model.predict(form(X)), K @ np.linalg.solve(K[:100] + np.eye(100), y)) < 1e-12


def test_sparse_samples_may_be_read_only_and_out_of_order():
    X, y = RAW[:60] / 40, TARGET[:60]
    A = csr_array((X[:, ::-1].ravel(), np.tile([2, 1, 0], 60), np.arange(0, 181, 3)))
    for array in (A.data, A.indices, A.indptr):
        array.flags.writeable = False
    truth = kernel_ridge.KernelRidge(kernel="rbf").fit(X, y).predict(X)
    assert distance(KernelRidge(kernel="rbf", random_state=0).fit(A, y).predict(A), truth) < 1e-12


def test_a_partly_sparse_frame_suits_a_kernel_that_needs_dense_data():
    X, y = RAW[:40] * (RAW[:40] > [50, 30, 0]), TARGET[:40]
    frame = pd.DataFrame(X).astype(dict.fromkeys([0, 1], pd.SparseDtype(float, 0)))
    truth = kernel_ridge.KernelRidge(kernel="chi2", gamma=1).fit(X, y).predict(X)
    assert distance(KernelRidge(kernel="chi2", gamma=1).fit(frame, y).predict(frame), truth) < 1e-10
    model = Nystroem(n_components=5, random_state=0).fit(frame)
    np.testing.assert_array_equal(model.components_, X[model.component_indices_])


@pytest.mark.parametrize("seed", every(4, range(12)))
@pytest.mark.parametrize("factor", [1, 0.3])
def test_a_kernel_that_was_once_rounded_to_single_precision(seed, factor):
    X = gaussian((150, 1 + seed % 3), seed=seed)
    K = factor * rn.RBF(length_scale=3.0)(X, X).astype("f4").astype(float)
    for k in (40, 150):
        Z = Nystroem("precomputed", n_components=k, random_state=seed).fit_transform(K)
        assert distance(Z @ Z.T, K) < 1e-4
    result = rn.RPCholesky()(K, 150, rng=seed)
    assert distance(result.toarray(), K) <= result.error < 1e-4
    w, V = rn.NystromEVD()(K, 100, rng=seed)
    assert distance(V * w @ V.T, K) < 1e-4
    for solve in (rn.DirectPSD(), rn.NystromPCG(), rn.NystromPCG(evd=rn.RPCholesky())):
        x = solve(K, X[:, 0], mu=1e-3, rng=seed).x
        assert distance(x, np.linalg.solve(K + 1e-3 * np.eye(150), X[:, 0])) < 1e-8
    assert distance(K @ rn.solve_psd(K, K[0], tol=1e-5).x, K[0]) < 1e-5


def test_a_plainly_indefinite_kernel_is_still_refused():
    K = hermitian(60, [1, 0.5, 0.2, -0.02]).astype("f4").astype(float)
    for model in (
        Nystroem("precomputed", n_components=20),
        KernelRidge(1e-3, kernel="precomputed"),
    ):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            model.set_params(random_state=0).fit(K, K[0])


def on_centres(model, X, y, w, alpha, new):
    """Predict as scikit-learn's pipeline does from the same centres."""
    features = kernel_approximation.Nystroem(model.kernel, gamma=0.3, n_components=30)
    features.fit(X[model.center_indices_])
    ridge = Ridge(alpha, fit_intercept=False).fit(features.transform(X), y, w)
    return ridge.predict(features.transform(new))


@pytest.mark.parametrize(
    ("kernel", "form"),
    [("rbf", np.asarray), ("rbf", np.float32), ("laplacian", csr_array), ("chi2", np.asarray)],
)
def test_centres_give_the_model_of_nystroem_and_ridge(kernel, form):
    X, new = np.abs(gaussian((2000, 4))), np.abs(gaussian((20, 4), seed=1))
    Y, w, alpha = np.sin(X[:, :2]), np.arange(2000) % 3, np.array([1e-3, 1])
    model = KernelRidge(alpha, kernel=kernel, gamma=0.3, n_centers=30, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(form(X), Y, w)))
    assert (model.X_fit_.shape, model.dual_coef_.shape) == ((30, 4), (30, 2))
    assert w[model.center_indices_].all()
    assert (predicted := model.predict(form(new))).dtype == form(new).dtype
    assert distance(predicted, on_centres(model, X, Y, w, alpha, new)) < 1e-5


def test_centres_of_a_precomputed_kernel_and_all_samples_as_centres():
    X, y, w = gaussian((60, 3)), gaussian(60, seed=1), np.arange(60) % 4
    K = rn.RBF()(X, X)
    own, given = (
        KernelRidge(kernel=name, gamma=0.5, n_centers=9, random_state=0).fit(Z, y, w).predict(Z)
        for name, Z in (("rbf", X), ("precomputed", K))
    )
    assert distance(given, own) < 1e-6
    model = KernelRidge(kernel="rbf", gamma=0.5, n_centers=99, tol=1e-12)
    assert distance(model.fit(X, y).predict(X), K @ np.linalg.solve(K + np.eye(60), y)) < 1e-10
    assert not model.fit(X, 0 * y).predict(X).any()
    assert model.set_params(n_centers=None).fit(X, y).center_indices_ is None
    with pytest.raises(TypeError, match="instance of KRILL"):
        KernelRidge(n_centers=5, algorithm=rn.DirectPSD()).fit(X, y)
    with pytest.raises(ValueError, match="n_centers must be at least 1"):
        KernelRidge(n_centers=0).fit(X, y)


def test_centres_warn_of_rounding_only_if_it_matters_or_was_ruled_out():
    X = gaussian((600, 3))
    y, options = (
        np.sin(X.sum(axis=1)) + gaussian(600, seed=1) / 10,
        {"n_centers": 250, "random_state": 0},
    )
    model = KernelRidge(1e-11, kernel="rbf", gamma=1 / 32, **options)
    assert model.fit(X, y).score(X, y) > 0.95
    with pytest.warns(rn.ConvergenceWarning, match="Raise tol or mu"):
        model.set_params(tol=1e-6).fit(X, y)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("kernel", "degree", "large"), [("linear", 1, 1e6), ("poly", 2, 2e4), ("poly", 3, 2e3)]
)
def test_centres_beside_a_year_or_a_price(kernel, degree, large, weighted):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((3000, 3)), large * (1 + 0.01 * rng.random(3000))])
    y = X[:, 0] + 0.1 * rng.standard_normal(3000)
    model = KernelRidge(kernel=kernel, degree=degree, n_centers=100, random_state=0)
    model.fit(X[:2500], y[:2500], 1 + rng.random(2500) if weighted else None)
    assert np.std(model.predict(X[2500:]) - X[2500:, 0]) < 0.02


PROCESS_KERNELS = [
    2.0 * gp.RBF([1.0, 2, 3]) + gp.WhiteKernel(0.1),
    gp.Matern(2.0, nu=1.5) * gp.DotProduct() ** 2,
    gp.RationalQuadratic(),
    gp.RBF(3.0) * gp.ExpSineSquared(1.0, 3.0),  # These three are indefinite.
    gp.PairwiseKernel(0.1, metric="sigmoid"),
    (gp.RBF() + 0.1) ** 0.5,
]


@pytest.mark.parametrize("kernel", PROCESS_KERNELS, ids=repr)
def test_the_kernels_of_gaussian_processes(kernel):
    X, new, y = gaussian((40, 3)), gaussian((5, 3), seed=1), gaussian(40, seed=2)
    truth = kernel(new, X) @ np.linalg.solve(kernel(X, X) + 0.1 * np.eye(40), y)
    assert distance(KernelRidge(0.1, kernel=kernel).fit(X, y).predict(new), truth) < 1e-9
    Z = Nystroem(kernel, n_components=40, random_state=0).fit_transform(X)
    w, V = np.linalg.eigh(kernel(X, X))
    assert distance(Z @ Z.T, V * np.abs(w) @ V.T) < 1e-9


def test_a_subclass_of_krill_is_called_for_each_penalty():
    seen = []

    class Mine(rn.KRILL):
        def __call__(self, G, h, *, mu, **options):
            seen.append(mu)
            return super().__call__(G, h, mu=mu, **options)

    X, Y = rn.testing.gaussian((40, 3), rng=0), rn.testing.gaussian((40, 2), rng=1)
    rn.estimators.KernelRidge([1, 2], kernel="rbf", n_centers=9, algorithm=Mine()).fit(X, Y)
    assert seen == [1, 2]
