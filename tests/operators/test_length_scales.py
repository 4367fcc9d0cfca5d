"""A length scale for each feature."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randnla as rn
from randnla.operators.storage.kernel_matrix import kernel_columns
from tests.matrices import distance, double, eps, gaussian

KINDS = [rn.RBF, rn.Laplace, *(partial(rn.Matern, nu=nu) for nu in (0.5, 2.5, 3.2))]
LENGTHS = np.array([0.7, 3e4, 2.1, 1e-3])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "is_tuned"), [("f8", False), ("f8", True), ("f4", True)])
def test_it_is_the_plain_kernel_of_scaled_points(kind, dtype, is_tuned, request):
    X, Y = ((gaussian((m, 4), seed=m) * LENGTHS).astype(dtype) for m in (261, 70))
    square = kind()(double(X) / LENGTHS, double(X) / LENGTHS)
    oblong = kind()(double(X) / LENGTHS, double(Y) / LENGTHS)
    if is_tuned:
        request.getfixturevalue("compiled")
    kernel = kind(length_scale=LENGTHS)
    K = rn.KernelMatrix(X, kernel=kernel)
    C = rn.KernelMatrix(X, Y, kernel=kernel)
    V = gaussian((261, 3), dtype)
    pairs = [
        (K @ V, square @ V),
        (K.columns([7, 260]), square[:, [7, 260]]),
        (C.gram_product(V[:70]), oblong.T @ oblong @ V[:70]),
        (kernel(X, Y), oblong),
    ]
    assert {ours.dtype for ours, _ in pairs} == {np.dtype(dtype)}
    pairs.append((kernel_columns(K, np.arange(5)).toarray(), square[:, :5]))
    assert max(distance(ours, truth) for ours, truth in pairs) < 30 * eps(dtype)


@given(st.sampled_from(KINDS), st.lists(st.integers(-600, 600), min_size=4, max_size=4))
def test_a_far_origin_and_the_units_of_each_feature_lose_nothing(kind, exponents):
    X = np.round(8 * gaussian((6, 4))) / 8
    lengths = np.array([0.7, 1.3, 2.1, 3.0])
    units = 2.0 ** np.array(exponents)
    K = rn.KernelMatrix((X + 2.0**40) * units, kernel=kind(length_scale=lengths * units))
    assert (K.toarray() == kind(length_scale=lengths)(X, X)).all()


def test_many_features_and_complex_ones():
    lengths = np.geomspace(3, 30, 200)
    X = gaussian((40, 200)) + 1e6
    X[0] = X[1] + 1e-3
    truth = np.exp(-(((X[:, None] - X) / lengths) ** 2).sum(axis=2) / 2)
    assert np.abs(rn.RBF(length_scale=lengths)(X, X) - truth).max() < 16 * eps(float)
    Z = gaussian((9, 2), complex)
    parts = Z.view(float)
    expected = rn.RBF(length_scale=[1, 1, 3, 3])(parts, parts)
    assert (rn.RBF(length_scale=[1, 3])(Z, Z) == expected).all()


@pytest.mark.parametrize("kind", [rn.RBF, rn.Laplace, rn.Matern])
def test_it_is_a_value(kind):
    lengths = np.array([1.0, 2.5])
    kernel = kind(length_scale=lengths)
    lengths[0] = 7
    twins = kind(length_scale=[1, 2.5]), eval(repr(kernel), {kind.__name__: kind})
    assert {kernel, pickle.loads(pickle.dumps(kernel)), *twins} == {kernel}
    assert kernel != kind(length_scale=lengths)
    assert kind(length_scale=np.array(2)).length_scale == 2.0


@pytest.mark.parametrize("bad", [[], [1, 0], [1, -1], [1, np.nan], [np.inf], [[1, 2]], [1j], "1"])
def test_bad_length_scales(bad):
    with pytest.raises((ValueError, TypeError), match="length_scale"):
        rn.RBF(length_scale=bad)


@pytest.mark.parametrize("lengths", [[1], [1, 2, 3, 4]])
def test_a_wrong_number_of_them(lengths):
    with pytest.raises(ValueError, match=f"has {len(lengths)} entries, but the points have 2"):
        rn.KernelMatrix(gaussian((5, 2)), kernel=rn.Matern(length_scale=lengths))


def test_the_estimators_take_them():
    X, y = gaussian((60, 4)) * LENGTHS, gaussian(60, seed=1)
    ours = rn.estimators.KernelRidge(kernel=rn.RBF(length_scale=LENGTHS)).fit(X, y)
    plain = rn.estimators.KernelRidge(kernel="rbf", gamma=0.5).fit(X / LENGTHS, y)
    assert distance(ours.predict(X), plain.predict(X / LENGTHS)) < 1e-12
