import numpy as np
import pytest
import sklearn.decomposition

import randnla as rn
from tests.matrices import distance, gaussian


@pytest.mark.parametrize("target", [{"k": 5}, {"k": 9}, {"tol": 1e-10}])
@pytest.mark.parametrize("is_real", [True, False])
def test_dmd_recovers_a_linear_system(target, is_real):
    w = np.array(
        [1, 0.95 * np.exp(0.3j), 0.95 * np.exp(-0.3j), 0.8 * np.exp(1j), 0.8 * np.exp(-1j)]
    )
    modes = gaussian((400, 5), complex)
    X = modes @ np.power.outer(w, np.arange(60))
    X = X.real if is_real else X
    fit = rn.DMD()(X[:, :40], **target, rng=0)
    assert distance(fit.eigenvalues, w) < 1e-12
    assert distance(fit.predict(np.arange(60)), X) < 1e-11
    assert fit.residual < 1e-13
    assert rn.DMD()(gaussian((50, 40)), 5, rng=0).residual > 0.5


def test_nmf_is_as_good_as_scikit_learns():
    rng = np.random.default_rng(0)
    A = rng.random((300, 5)) ** 3 @ rng.random((5, 200)) ** 3 + 0.05 * rng.random((300, 200))
    result = W, H = rn.NMF()(A, 5, rng=0)
    peer = sklearn.decomposition.NMF(5, max_iter=5000, random_state=0).fit(A)
    assert min(W.min(), H.min()) >= 0
    assert np.linalg.norm(A - W @ H) < 1.005 * peer.reconstruction_err_
    assert result.error == pytest.approx(distance(W @ H, A), rel=0.1)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        assert not rn.NMF(maxiter=2)(A, 5, rng=0).converged
    with pytest.raises(TypeError, match="real"):
        rn.NMF()(1j * A, 5)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_sparse_pca_recovers_planted_supports(dtype):
    planted = np.kron(np.eye(3, 20), np.ones(10)) * np.array([[3], [2.2], [1.6]])
    for seed in range(3):
        X = (
            gaussian((500, 3), dtype, [seed, 0]) @ planted
            + 0.5 * gaussian((500, 200), dtype, [seed, 1])
            + 7
        ).astype(dtype)
        fit = rn.SparsePCA()(X, 3, rng=seed)
        assert ((fit.components != 0) == (planted != 0)).all()
        assert fit.explained_variance[0] == pytest.approx(fit.scores[:, 0].var(ddof=1), rel=1e-4)
        assert fit.explained_variance_ratio.sum() == pytest.approx(
            rn.pca(X, 3).explained_variance_ratio.sum(), rel=0.02
        )
        assert distance(fit.transform(fit.inverse_transform(fit.scores)), fit.scores) < 1e-4


def test_sparse_pca_finds_a_support_of_any_size():
    rng = np.random.default_rng(0)
    X = 0.1 * rng.standard_normal((30, 20_000))
    X[:, :12_000] += 3 * rng.standard_normal((30, 1))
    assert np.flatnonzero(rn.SparsePCA()(X, 1, rng=0).components).tolist() == list(range(12_000))
