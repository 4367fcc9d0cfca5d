"""The kernel estimators on data as it comes: unscaled, weighted, and once rounded."""

import numpy as np
import pandas as pd
import pytest
from sklearn import kernel_ridge

import randnla as rn
from randnla.estimators import KernelRidge, Nystroem
from tests.effort import every
from tests.matrices import distance, gaussian, hermitian

RAW = np.abs(gaussian((250, 3)) * [12, 4, 40] + [45, 27, 180])
TARGET = RAW[:, 0] / 12 + 0.1 * gaussian(250, seed=1)
KERNELS = ["linear", "rbf", "laplacian", "poly", "sigmoid", "cosine", "chi2"]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.filterwarnings("ignore:Singular matrix in solving dual problem")
def test_raw_single_precision_features_with_duplicates_and_weights(kernel, monkeypatch):
    monkeypatch.setattr("randnla.estimators.kernel._SMALL", 0)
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
