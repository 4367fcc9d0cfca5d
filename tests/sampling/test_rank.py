"""Scores keep the directions that a matrix has, and drop those that rounding gave it."""

import numpy as np
import pytest

import randnla as rn
from tests.matrices import gaussian


def scores_of(A):
    return np.sum(np.linalg.qr(A.astype(float)).Q ** 2, axis=1)


def test_many_rows_cost_no_rank():
    A = np.vander(np.random.default_rng(0).random(300_000), 8).astype(np.float32)
    assert np.allclose(rn.leverage_scores(A, rtol=0), scores_of(A), rtol=1e-3, atol=0)


def test_many_equal_rows_gain_none():
    A = np.eye(3)[np.arange(300_000) % 3] @ gaussian((3, 5))
    for dtype in (np.float32, np.float64):
        for options in ({"rtol": 0}, {"k": 5, "rng": 0}):
            total = rn.leverage_scores(A.astype(dtype), **options).sum(dtype=float)
            assert total == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("shape", [(6000, 70), (60, 400)])
@pytest.mark.parametrize("spread", [0, 6])
def test_rounding_of_a_product_is_not_rank(shape, spread):
    L, R = gaussian((shape[0], 20), np.float32), gaussian((20, shape[1]), np.float32, 1)
    A = L @ R * np.logspace(0, spread, shape[1], dtype=np.float32)
    assert rn.leverage_scores(A, rtol=0) == pytest.approx(scores_of(L), rel=1e-3)
    assert rn.leverage_scores(A, rng=0) == pytest.approx(scores_of(L), rel=0.5)
    assert rn.leverage_scores(A, k=25, rng=0).sum() == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize("shape", [(500, 40), (40, 500)])
def test_a_timestamp_hides_nothing(shape):
    A = gaussian(shape) * 0.9 ** np.minimum(np.arange(shape[1]), 20)
    A[:, 7] = 1.7e9 + 1e6 * A[:, 7]
    A = A.astype(np.float32)
    U, s, _ = np.linalg.svd(A.astype(float), full_matrices=False)
    for options, weights in [({}, s > 0), ({"mu": 50}, s**2 / (s**2 + 50)), ({"k": 5}, s >= s[4])]:
        scores = rn.leverage_scores(A, rtol=0, rng=0, **options)
        assert scores.dtype == np.float32
        assert scores == pytest.approx(U**2 @ weights, rel=1e-3)
    assert len(set(rn.KDPP()(A, 5, rng=0))) == 5
