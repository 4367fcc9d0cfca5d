"""An estimator that is given only the public attributes of a fit is that fit."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import clone, decomposition

from randnla import estimators
from tests.matrices import distance, gaussian, peak

X, Y = gaussian((60, 8)) * np.arange(1, 9) + 5, gaussian(60, seed=1)
METHODS = "transform", "predict", "score_samples"


def restored(model, fitted):
    for name in dir(fitted):
        if name.endswith("_") and not name.startswith("_") and hasattr(fitted, name):
            setattr(model, name, getattr(fitted, name))
    return model


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(
    "model",
    [
        estimators.PCA(3, whiten=True),
        estimators.IncrementalPCA(3),
        estimators.TruncatedSVD(3),
        estimators.Nystroem(n_components=9),
        estimators.LinearRegression(),
        estimators.Ridge(),
        estimators.KernelRidge(kernel="rbf", n_centers=9),
    ],
    ids=repr,
)
def test_every_method_answers_as_before(model, form):
    fitted = clone(model).fit(X, Y)
    copy = restored(clone(model), fitted)
    for name in filter(lambda name: hasattr(model, name), METHODS):
        assert distance(getattr(copy, name)(form(X)), getattr(fitted, name)(X)) < 1e-12
    if hasattr(model, "inverse_transform"):
        assert distance(copy.inverse_transform(X[:, :3]), fitted.inverse_transform(X[:, :3])) == 0


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_model_of_scikit_learn_with_a_vast_mean(is_fitted):
    far = X + 1e12
    theirs = decomposition.PCA(3, svd_solver="full").fit(far)
    ours = estimators.PCA(2).fit(X[:, :5]) if is_fitted else estimators.PCA()
    truth = (far - theirs.mean_) @ theirs.components_.T
    assert distance(restored(ours, theirs).transform(far), truth) < 1e-13


def test_sparse_data_stays_sparse():
    S = sp.random_array((2000, 2000), density=0.001, rng=0, format="csr")
    model = estimators.PCA()
    model.components_, model.mean_ = gaussian((2, 2000)), np.ravel(S.mean(axis=0))
    assert distance(model.transform(S), (S.toarray() - model.mean_) @ model.components_.T) < 1e-13
    assert peak(lambda: model.transform(S)) < 2000 * 2000
