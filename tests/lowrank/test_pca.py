import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.decomposition import PCA

import randnla as rn
from tests.matrices import distance, double, eps, gaussian

X = gaussian((400, 60)) * 0.8 ** np.arange(60) @ np.linalg.qr(gaussian((60, 60))).Q + 0.3
KRYLOV = rn.KrylovSVD(rtol=1e-12)


def explicitly_centred(X, scale=False):
    X = double(X) - double(X)[0]  # Exact when the mean is huge.
    X = X - X.mean(axis=0)
    return X / X.std(axis=0, ddof=1) if scale else X


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, aslinearoperator])
def test_against_scikit_learn(form):
    peer, fit = (
        PCA(5, svd_solver="full").fit(X),
        rn.PrincipalComponents(svd=KRYLOV)(form(X), 5, rng=0),
    )
    assert distance(fit.explained_variance, peer.explained_variance_) < 1e-11
    is_estimated = form is aslinearoperator
    assert distance(fit.explained_variance_ratio, peer.explained_variance_ratio_) < (
        0.1 if is_estimated else 1e-11
    )
    assert distance(fit.components, peer.components_) < 1e-5
    assert distance(fit.mean, peer.mean_) < 1e-14
    assert distance(fit.scores, fit.transform(form(X))) < 1e-14
    fit = pickle.loads(pickle.dumps(fit))
    assert distance(fit.transform(X[3] + 1), peer.transform(X[3:4] + 1)[0]) < 1e-5


@pytest.mark.parametrize("variance", [0.3, 0.9, 0.9999])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_share_of_the_variance(variance, form):
    assert (
        len(rn.pca(form(X), variance=variance, rng=0).components)
        == PCA(variance).fit(X).n_components_
    )


def test_targets_are_checked():
    assert rn.pca(X, variance=1).explained_variance_ratio.sum() == pytest.approx(1)
    for target in ({}, {"variance": 90}, {"variance": 0}):
        with pytest.raises(ValueError, match="variance"):
            rn.pca(X, **target)
    with pytest.warns(rn.ConvergenceWarning, match="2 components explain"):
        assert not rn.pca(X, 2, variance=0.99).converged


@pytest.mark.parametrize(("dtype", "mean"), [("f8", 1e12), ("f4", 1e4), ("c16", 1e10j)])
@pytest.mark.parametrize("columns", [slice(None), slice(3)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_huge_mean_does_no_harm(dtype, mean, columns, form):
    data = X.astype(dtype)
    data[:, columns] += mean
    V, B = gaussian((60, 3), dtype), gaussian((400, 3), dtype)
    for scale in (False, True):
        truth, A = explicitly_centred(data, scale), rn.centered(form(data), scale=scale)
        pairs = [
            (A @ V, truth @ V),
            (A.H @ B, truth.conj().T @ B),
            (A.gram_product(V), truth.conj().T @ (truth @ V)),
            (A.residual(V, B)[1], truth.conj().T @ (B - truth @ V)),
            (A.toarray(), truth),
            (A.rows([4, 1]), truth[[4, 1]]),
            (A.frobenius_norm(), np.linalg.norm(truth)),
            (
                rn.pca(form(data), 2, scale=scale, rng=0).transform(form(data))[:, 0].std(ddof=1),
                None,
            ),
        ]
        assert max(distance(ours, theirs) for ours, theirs in pairs[:-1]) < 50 * eps(dtype)
        assert pairs[-1][0] == pytest.approx(np.linalg.norm(truth, 2) / 399**0.5, rel=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_scaling_leaves_constant_columns_out(form):
    data = np.column_stack(
        [X[:, :8] * np.geomspace(1e-100, 1e100, 8), np.full(400, 0.1), np.zeros(400)]
    )
    fit = rn.pca(form(data), 8, scale=True, rng=0)
    assert (
        distance(fit.explained_variance, np.linalg.eigvalsh(np.corrcoef(X[:, :8].T))[::-1]) < 1e-12
    )
    assert (fit.scale[8:] == 1).all()
