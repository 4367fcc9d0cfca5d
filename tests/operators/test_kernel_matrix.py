import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics.pairwise import laplacian_kernel, polynomial_kernel

import randnla as rn
from randnla.backend import radial
from tests.matrices import distance, double, eps, gaussian

KERNELS = {
    rn.RBF(length_scale=3.0): gp.RBF(3.0),
    rn.Laplace(length_scale=5.0): lambda X, Y: laplacian_kernel(X, Y, gamma=0.2),
    **{rn.Matern(nu=nu, length_scale=2.0): gp.Matern(2.0, nu=nu) for nu in (0.5, 1.5, 2.5, 3.2)},
    rn.Polynomial(scale=0.1, offset=2): lambda X, Y: polynomial_kernel(X, Y, 3, 0.1, 2),
    np.inner: np.inner,
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dtype", "is_tuned"), [("f8", False), ("f8", True), ("f4", True)])
def test_every_verb_against_scikit_learn(kernel, dtype, is_tuned, request):
    if is_tuned:
        request.getfixturevalue("compiled")
    X, Y = gaussian((301, 5), dtype), gaussian((263, 5), dtype, seed=1)
    for K, truth in [
        (rn.KernelMatrix(X, kernel=kernel), KERNELS[kernel](double(X), double(X) + 0)),
        (rn.KernelMatrix(X, Y, kernel=kernel), KERNELS[kernel](double(X), double(Y))),
    ]:
        V, W = gaussian((K.shape[1], 20), dtype), gaussian((301, 2), np.result_type(dtype, "c8"))
        S = rn.Sampling()(9, 301, rng=0, dtype=dtype)
        pairs = [
            (K @ V[:, :3], truth @ V[:, :3]),
            (K @ V, truth @ V),
            (K.H @ W, truth.T @ W),
            (K.H @ W.real, truth.T @ W.real),
            (S @ K, S @ truth),
            (K.columns([7, 260]), truth[:, [7, 260]]),
            (K.submatrix([300, 0], [5]), truth[[300, 0]][:, [5]]),
            (K.diagonal(), truth.diagonal()),
            (K.frobenius_norm(), np.linalg.norm(truth)),
            (rn.quadratic_sketch(K, V), truth.T @ truth @ V),
        ]
        assert K.dtype == pairs[0][0].dtype == dtype
        assert max(distance(ours, theirs) for ours, theirs in pairs) < 30 * eps(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_exponential_over_its_whole_range(compiled, dtype):
    x = np.r_[np.linspace(0, 760, 5000), np.geomspace(1e-20, 1, 200), 1e30].astype(dtype)
    ours = radial.tile(x[:1, None], x[:, None], radial.Profile(1, True), is_compiled=True)[0]
    truth = np.exp(-double(x))
    assert (np.abs(ours - truth) <= 2 * eps(dtype) * truth + np.finfo(dtype).tiny).all()


@given(st.sampled_from(list(KERNELS)[:6]), st.integers(-600, 600), st.integers(0, 40))
def test_duplicates_distant_points_and_scale_lose_nothing(kernel, exponent, offset):
    X = np.round(8 * gaussian((6, 3)))[[0, 1, 2, 3, 4, 5, 0]] / 8
    scaled = type(kernel)(
        **{"nu": kernel.nu} if hasattr(kernel, "nu") else {},
        length_scale=kernel.length_scale * 2.0**exponent,
    )
    K = rn.KernelMatrix((X + 2.0**offset) * 2.0**exponent, kernel=scaled).toarray()
    assert K[0, 6] == 1
    assert (kernel(X, X) == K).all()


def test_tiles_are_kept_only_within_the_budget():
    X, entries = gaussian((600, 2)), []

    def kernel(P, Q):
        entries.append(len(P) * len(Q))
        return np.inner(P, Q)

    for memory, again in [(0, 600**2), (8 * 256**2, 600**2 - 256**2), (8 * 600**2, 0)]:
        K = rn.KernelMatrix(X, kernel=kernel, memory=memory)
        first = K @ X
        entries.clear()
        assert (first == K @ X).all()
        assert again <= sum(entries) <= again + 256 * 88 * bool(again)


def test_complex_points_and_points_on_a_line():
    Z = gaussian((9, 2), complex)
    assert (rn.RBF()(Z, Z) == rn.RBF()(Z.view(float), Z.view(float))).all()
    K = pickle.loads(pickle.dumps(rn.KernelMatrix(Z, kernel=rn.Polynomial(degree=2))))
    assert distance(K @ Z, (Z @ Z.conj().T + 1) ** 2 @ Z) < 1e-14
    assert rn.KernelMatrix([0, 1]).toarray()[0, 1] == np.exp(-0.5)


def test_bad_input():
    X = gaussian((5, 2))
    with pytest.raises(ValueError, match=r"^Y contains NaN"):
        rn.KernelMatrix(X, X * np.nan)
    with pytest.raises(ValueError, match=r"\(5, 2\) does not go with .*\(2, 5\)"):
        rn.KernelMatrix(X, X.T)
    with pytest.raises(TypeError, match="instance"):
        rn.KernelMatrix(X, kernel=rn.RBF)
    with pytest.raises(ValueError, match="matrix of their pairs"):
        rn.KernelMatrix(X, kernel=lambda x, y: np.sum(x * y))
    with pytest.raises(ValueError, match="overflowed"):
        rn.KernelMatrix(1e100 * X, kernel=rn.Polynomial()) @ X


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("offset", "gap"), [(0, 0), (1e4, 0), (0, 30), (0, 1e5), (0, 1e30)])
@pytest.mark.parametrize("length", [1.0, 15.0])
def test_many_features_lose_nothing_to_cancellation(dtype, offset, gap, length):
    X = gaussian((120, 200)) + offset + gap * (np.arange(120) % 40)[:, None]
    X[:20] = X[40:60] + np.geomspace(1e-9, 1, 20)[:, None] * gaussian((20, 200), seed=1)
    X[20] = X[21]
    X = X.astype(dtype)
    differences = X[:, None].astype(np.longdouble) - X
    truth = np.exp(-(differences**2).sum(axis=2) / (2 * length**2))
    K = rn.KernelMatrix(X, kernel=rn.RBF(length_scale=length)).toarray()
    assert np.abs(K - truth).max() < 16 * np.finfo(dtype).eps
    assert K[20, 21] == 1
    assert (K.diagonal() == 1).all()
