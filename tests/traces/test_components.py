"""Trace estimators with a range finder or a sketch of the user's choice."""

import numpy as np
import pytest

import randnla as rn
from tests.matrices import gaussian

W = 0.7 ** np.arange(150)
G = rn.testing.hermitian(150, W, rng=0)
FINDERS = [rn.RF1(), rn.RF1(tsog=rn.TSOG1(p=0, sketch=rn.SASO())), rn.KrylovRF(depth=1)]


@pytest.mark.parametrize("rf", FINDERS)
def test_a_range_finder_keeps_to_the_budget_and_the_interval_covers(rf):
    estimator, covered = rn.CompressAndTrace(rf=rf), 0
    for seed in range(30):
        A = rn.counted(G)
        estimate = estimator(A, matvecs=8 + 3 * seed, rng=seed)
        assert A.products == estimate.matvecs <= 8 + 3 * seed
        assert estimate.value <= W.sum() * (1 + 1e-12)
        covered += estimate.interval()[1] >= W.sum()
    assert covered >= 26
    assert estimate.value > 0.9 * W.sum()
    assert float(estimator(G, tol=1e-3, rng=0)) == pytest.approx(W.sum(), rel=1e-3)
    logdet = estimator.logdet(G, mu=1, tol=1e-3, rng=0)
    assert float(logdet) == pytest.approx(np.log1p(W).sum(), rel=1e-3)


def test_a_range_finder_does_not_go_with_q():
    with pytest.raises(ValueError, match="q or rf"):
        rn.CompressAndTrace(q=2, rf=rn.RF1())


@pytest.mark.parametrize("sketch", [rn.Rademacher(), rn.Gaussian(), rn.Uniform()])
def test_xtrace_with_independent_columns_has_no_visible_bias_and_covers(sketch):
    A = np.diag(1 / np.arange(1.0, 41)) + 0.01 * gaussian((40, 40))
    estimates = [rn.XTrace(sketch=sketch)(A, matvecs=16, rng=seed) for seed in range(200)]
    errors = np.array([one.value for one in estimates]) - np.trace(A)
    assert abs(errors.mean()) < 3.5 * errors.std() / 200**0.5
    assert sum(one.interval()[0] <= np.trace(A) <= one.interval()[1] for one in estimates) >= 180


def test_xtrace_with_a_given_matrix_is_the_naive_loop():
    Omega = np.sign(gaussian((40, 6)))
    A = gaussian((40, 40), seed=1)

    class Given(rn.SketchOpGen):
        def __call__(self, n_rows, n_cols, **_):
            return Omega

    samples = []
    for i in range(6):
        Q = np.linalg.qr(A @ np.delete(Omega, i, axis=1)).Q
        u = Omega[:, i] - Q @ (Q.T @ Omega[:, i])
        samples.append(np.trace(Q.T @ A @ Q) + 35 * (u @ A @ u) / (u @ u))
    assert rn.XTrace(sketch=Given())(A, matvecs=12).value == pytest.approx(np.mean(samples))


@pytest.mark.parametrize("sketch", [rn.SRFT(), rn.Haar(), rn.SASO(), rn.Sampling()])
def test_xtrace_is_exact_on_the_identity_with_any_sketch(sketch):
    assert rn.XTrace(sketch=sketch)(np.eye(150), matvecs=30, rng=0).value == pytest.approx(150)
