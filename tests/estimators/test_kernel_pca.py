import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import rbf_kernel

import randnla as rn
from randnla.estimators import KernelPCA, kernel_pca
from randnla.lowrank.spectral.refined_nystrom import refined_pairs
from randnla.operators.views.doubly_centred import DoublyCentred
from tests.effort import every
from tests.matrices import distance, gaussian, orthogonality_loss, peak

X = gaussian((400, 3)) * [1, 0.7, 0.4] + 0.5
NEW = gaussian((7, 3), seed=1)


@pytest.fixture(params=["formed", "implicit"])
def route(request, monkeypatch):
    if request.param == "implicit":
        monkeypatch.setattr(kernel_pca, "_SMALL_ORDER", 0)
        monkeypatch.setattr(kernel_pca, "_DEAR_ORDER", 0)


def centred(K):
    K = K - K.mean(axis=0)
    return K - K.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "kernel", ["linear", "rbf", "poly", "sigmoid", "cosine", Matern(2.0)], ids=str
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_it_matches_its_namesake(route, kernel, form):
    form = form if isinstance(kernel, str) else np.asarray
    options = {"n_components": 3, "kernel": kernel, "fit_inverse_transform": kernel != "sigmoid"}
    theirs = decomposition.KernelPCA(**options, eigen_solver="dense").fit(X)
    ours = KernelPCA(**options, random_state=0)
    assert distance(ours.fit_transform(form(X)), theirs.transform(X)) < 1e-6
    assert distance(ours.eigenvalues_, theirs.eigenvalues_) < 1e-10
    assert distance(scores := ours.transform(form(NEW)), theirs.transform(NEW)) < 1e-6
    assert ours.gamma_ == theirs.gamma_
    if ours.fit_inverse_transform:
        assert distance(ours.inverse_transform(scores), theirs.inverse_transform(scores)) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"eigen_solver": "dense"},
        {"eigen_solver": "arpack"},
        {"eigen_solver": "arpack", "max_iter": 500},
        {"eigen_solver": "randomized", "iterated_power": 9},
        {"algorithm": rn.KrylovEVD(rtol=1e-12)},
        {"kernel": "precomputed"},
        {"kernel": rn.RBF(length_scale=[1.5**0.5] * 3)},
    ],
    ids=str,
)
def test_every_solver_and_every_form_of_kernel(route, options):
    ours = KernelPCA(12, **{"kernel": "rbf", **options}, random_state=0)
    old, new = (rbf_kernel(Z, X) if ours.kernel == "precomputed" else Z for Z in (X, NEW))
    truth = decomposition.KernelPCA(12, kernel="rbf").fit(X).transform(NEW)
    assert distance(ours.fit(old).transform(new), truth) < 1e-6


def test_a_function_of_two_samples_is_called_once_for_each_pair(route):
    calls = []

    def kernel(x, y, gamma):
        calls.append(1)
        return np.exp(-gamma * np.sum((x - y) ** 2))

    ours = KernelPCA(2, kernel=kernel, kernel_params={"gamma": 0.2}).fit(X[:30])
    assert len(calls) == 30 * 31 // 2
    truth = np.linalg.eigvalsh(centred(rbf_kernel(X[:30], gamma=0.2)))
    assert distance(ours.eigenvalues_, truth[:-3:-1]) < 1e-13


def test_a_users_algorithm_is_given_the_centred_matrix(route):
    class Mine(rn.EVDecomposer):
        def __call__(self, A, k=None, *, tol=None, rng=None):
            self.seen = A.toarray()
            w, V = np.linalg.eigh(self.seen)
            return w[-k:], V[:, -k:]

    ours = KernelPCA(4, kernel="rbf", algorithm=Mine()).fit(X)
    assert distance(ours.algorithm.seen, centred(rbf_kernel(X))) < 1e-14
    truth = decomposition.KernelPCA(4, kernel="rbf").fit(X)
    assert distance(ours.eigenvectors_, truth.eigenvectors_) < 1e-12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_more_components_than_the_rank_beside_a_vast_mean(route, dtype):
    far = (X + 1e4).astype(dtype)
    ours = KernelPCA(6, random_state=0).fit(far)
    values = np.linalg.svdvals(far - far.mean(axis=0, dtype=float))
    assert ours.eigenvalues_.dtype == ours.transform(far).dtype == dtype
    assert distance(ours.eigenvalues_[:3], values**2) < 100 * np.finfo(dtype).eps
    assert not ours.eigenvalues_[3:].any()
    assert not ours.transform(far)[:, 3:].any()
    assert ours.set_params(remove_zero_eig=True).fit_transform(far).shape == (400, 3)
    assert ours.fit(np.ones((400, 3))).transform(NEW).shape == (7, 0)


@pytest.mark.parametrize("gamma", [1e-9, 1e-4, 30, 1e6])
def test_a_kernel_that_is_nearly_constant_or_nearly_the_identity(route, gamma):
    ours = KernelPCA(3, kernel="rbf", gamma=gamma, random_state=0).fit(X)
    K = centred(np.expm1(-gamma * ((X[:, None] - X) ** 2).sum(axis=2)))
    assert distance(ours.eigenvalues_, np.linalg.eigvalsh(K)[:-4:-1]) < 1e-6
    assert orthogonality_loss(ours.eigenvectors_) < 1e-12


@pytest.mark.parametrize("seed", every(5, range(20)))
def test_refinement_misses_no_small_cluster_and_no_repeated_value(seed):
    angles = np.arange(500) * 2 * np.pi / 500
    circle = 2 * np.c_[np.cos(angles), np.sin(angles)]
    clusters = np.repeat(20.0 * np.arange(1, 4), [9, 9, 30])[:, None] * [1, 1]
    A = DoublyCentred(rn.KernelMatrix(np.vstack([circle, clusters])))
    w, V = refined_pairs(A, 12, 1e-5, np.random.default_rng(seed))
    assert distance(w, np.linalg.eigvalsh(A.toarray())[:-13:-1]) < 1e-10
    assert np.all(np.linalg.norm(A @ V - V * w, axis=0) < 1e-5 * w)


def test_refinement_declines_a_remainder_that_could_hide_a_pair():
    A = DoublyCentred(rn.KernelMatrix(20 * X))
    assert refined_pairs(A, 3, 1e-5, np.random.default_rng(0)) is None


def test_a_large_matrix_takes_a_few_products_and_is_never_held(monkeypatch):
    Z = gaussian((3000, 4))
    widths = []
    product = DoublyCentred.product
    monkeypatch.setattr(
        DoublyCentred, "product", lambda A, V: widths.append(V.shape[1]) or product(A, V)
    )
    model = KernelPCA(6, kernel="rbf", random_state=0)
    assert peak(lambda: model.fit(Z)) < 8 * 3000**2 / 2
    assert 1 <= len(widths) <= 3
    assert distance(model.transform(Z), model.eigenvectors_ * model.eigenvalues_**0.5) < 1e-6


@pytest.mark.parametrize(
    ("options", "data", "words"),
    [
        ({"n_components": 0}, X, "n_components"),
        ({"gamma": -1}, X, "gamma"),
        ({"eigen_solver": "lobpcg"}, X, "eigen_solver"),
        ({"kernel": "gauss"}, X, "gauss"),
        ({"algorithm": rn.QBSVD()}, X, "EVDecomposer"),
        ({"kernel": "precomputed"}, X, "square"),
        ({"kernel": "precomputed"}, gaussian((40, 40)), "not Hermitian"),
        ({"kernel": "precomputed", "n_components": 3}, -np.eye(40), "negative"),
        ({"kernel": "precomputed", "fit_inverse_transform": True}, np.eye(4), "precomputed"),
        ({"kernel": "poly"}, 1e120 * X, "Inf"),
    ],
)
def test_bad_input(route, options, data, words):
    with pytest.raises((ValueError, TypeError), match=words):
        KernelPCA(**{"n_components": 2, **options}).fit(data)
