import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from tests.effort import every
from tests.matrices import coherent, distance, gaussian, public_matrix, with_spectrum


def hat_factor(A, mu=0.0):
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    kept = s > 1e-11 * s[0]
    return U[:, kept] * s[kept] / np.sqrt(s[kept] ** 2 + mu)


def exact(A, mu=0.0):
    return np.sum(np.abs(hat_factor(A, mu)) ** 2, axis=1)


def pairs_of_heavy_rows(m, n):
    """Each light row mixes two heavy ones, so one collision in a sparse sketch moves its score."""
    rng = np.random.default_rng(0)
    light = np.eye(n)[rng.integers(n, size=m - n)] + np.eye(n)[rng.integers(n, size=m - n)]
    return np.vstack([np.eye(n), 1e-4 * light])


TALL = {
    "heavy tails": lambda: gaussian((12_000, 110)) / np.abs(gaussian((12_000, 1), seed=1)),
    "pairs of heavy rows": lambda: pairs_of_heavy_rows(12_000, 110),
    "rank deficient, complex": lambda: with_spectrum(
        12_000, 110, np.geomspace(1, 1e-6, 30), complex
    ),
}


@pytest.mark.parametrize("name", TALL)
@pytest.mark.parametrize("mu", [0, 0.3])
def test_every_score_is_within_rtol(name, mu):
    A = TALL[name]()
    truth = exact(A, mu)
    assert distance(rn.leverage_scores(A, mu=mu, rtol=0), truth) < 1e-8
    for seed in every(10, range(20)):
        assert 0.01 < np.abs(rn.leverage_scores(A, mu=mu, rng=seed) / truth - 1).max() <= 0.5


def test_the_second_sketch():
    A = sp.csr_array(pairs_of_heavy_rows(9000, 200))
    algorithm, truth = rn.SketchedLeverage(rtol=0.9), exact(A.toarray())
    assert algorithm.factor(A, rng=0).shape[1] < 200
    scores = algorithm(A, rng=0)
    assert np.abs(scores / truth - 1).max() <= 0.9
    assert np.median(scores / truth) == pytest.approx(1, abs=0.03)


def test_cross_leverage_scores():
    A = gaussian((5000, 6), complex) * np.r_[np.full(12, 100), np.ones(4988)][:, None]
    U = hat_factor(A)[:100]
    truth = U @ U.conj().T
    cross = rn.ExactLeverage().cross(A, 0.05)
    assert cross.nnz == np.sum(np.abs(truth) >= 0.05) > 12
    assert distance(cross[:100, :100].toarray(), truth * (np.abs(truth) >= 0.05)) < 1e-13
    assert distance(rn.SketchedLeverage().cross(A, 0.02, rng=0)[:100, :100].toarray(), truth) < 0.3


def test_maragal_and_wide_ridge():
    A = public_matrix("lsq/Maragal_4")
    assert rn.leverage_scores(A, rtol=0).sum() == pytest.approx(801, abs=1e-6)
    W = gaussian((8, 50), complex)
    assert distance(rn.leverage_scores(W, mu=30), exact(W, 30)) < 1e-13


@pytest.mark.parametrize("sampler", [rn.Sampling, rn.LASO])
def test_leverage_sampling_succeeds_where_uniform_sampling_fails(sampler):
    A = coherent(20_000, 5)
    scores = rn.leverage_scores(A, rng=0)
    assert rn.coherence(A) == pytest.approx(20_000)
    for seed in range(5):
        assert rn.distortion(sampler(probabilities=scores)(100, 20_000, rng=seed), A) < 0.5
        assert rn.distortion(sampler()(100, 20_000, rng=seed), A) > 0.99
    driver = rn.SketchAndSolve(sketch=sampler(probabilities=scores))
    assert distance(driver(A, A.sum(axis=1), rng=0).x, np.ones(5)) < 1e-13
    with pytest.raises(ValueError, match=r"20000.* 19999"):
        driver(A[1:], A[1:, 0])


def test_rank_k_scores():
    A = with_spectrum(400, 300, np.r_[np.ones(5), np.full(295, 1e-3)])
    truth = np.sum(np.linalg.svd(A, full_matrices=False).U[:, :5] ** 2, axis=1)
    assert distance(rn.leverage_scores(A, k=5, rtol=0, rng=0), truth) < 1e-9
    assert distance(rn.leverage_scores(A, k=5, rng=0), truth) < 1e-3
    scores = rn.PowerLeverage()(A, 5, rng=0)
    assert scores.sum() == pytest.approx(5)
    assert (scores >= 0.499 * truth).all()
    for options in ({"k": 2, "mu": 1}, {"rtol": 1}):
        with pytest.raises(ValueError, match=r"not both|below 1"):
            rn.leverage_scores(A, **options)


def test_selectors_find_the_columns_that_matter_for_a_cur():
    A = np.hstack([np.tile(gaussian((60, 1)), 197), gaussian((60, 3), seed=1)])
    for seed in range(5):
        few, many = rn.LeveragePivotSelector(), rn.LeverageSelector(rank=4)
        assert (
            rn.SubsetCUR(column_selector=few, row_selector=rn.KDPP())(A, 4, rng=seed).error < 1e-13
        )
        assert rn.SubsetCUR(column_selector=many)(A, 24, rng=seed).error < 1e-13
    # Each of the last three columns weighs as much as all the rest, so 12 draws seldom miss one.
    assert sum({197, 198, 199} <= set(many(A, 12, rng=seed)) for seed in range(200)) >= 194


def test_ridge_scores_of_a_kernel_with_outliers():
    X = np.vstack([gaussian((890, 3)), 20 * gaussian((10, 3), seed=1)])
    K, mu = rn.KernelMatrix(X, kernel=rn.RBF(length_scale=2.0)), 0.1
    truth = np.linalg.solve(K.toarray() + mu * np.eye(900), K.toarray()).diagonal()
    assert distance(rn.leverage_scores(K, psd=True, mu=mu, rtol=0), truth) < 1e-10
    for seed in range(4):
        for rtol in (0.5, 0.02):
            scores = rn.leverage_scores(K, psd=True, mu=mu, rtol=rtol, rng=seed)
            assert np.abs(scores / truth - 1).max() <= rtol
        ratios = rn.NystromRidgeLeverage(samples=200)(K, mu=mu, rng=seed) / truth
        assert 0.9 < np.median(ratios) <= ratios.max() <= 1 + 1e-9
        ratios = rn.RecursiveRidgeLeverage()(K, mu=mu, rng=seed) / truth
        assert 0.5 < ratios.min() <= ratios.max() < 12
    C = K.columns(J := rn.RecursiveRidgeLeverage().sample(K, mu=mu, rng=0))
    assert len(J) < 12 * truth.sum()
    assert np.linalg.norm(K.toarray() - C @ np.linalg.pinv(C[J], rtol=1e-10) @ C.T, 2) < mu


@pytest.mark.parametrize("p", [0.7, 1, 3, 8])
def test_lewis_weights_are_their_own_fixed_point(p):
    A = gaussian((200, 4)) / np.abs(gaussian((200, 1), seed=1))
    w = rn.LewisWeights(p=p, rtol=1e-9)(np.vstack([A, 0 * A[:1]]))
    assert w[-1] == 0
    forms = np.sum(A @ np.linalg.inv(A.T * w[:-1] ** (1 - 2 / p) @ A) * A, axis=1)
    np.testing.assert_allclose(forms ** (p / 2), w[:-1], rtol=1e-7)
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        rn.LewisWeights(p=p, maxiter=1)(A)


def test_a_ridge_above_rounding_keeps_small_values():
    D = np.diag([1e6, 1, 1, 1]).astype("f4")
    np.testing.assert_allclose(rn.leverage_scores(D, psd=True, mu=1), [1, 0.5, 0.5, 0.5], rtol=1e-5)
    np.testing.assert_allclose(rn.leverage_scores(D[:3], mu=1), [1, 0.5, 0.5], rtol=1e-5)
    sizes = [len(rn.DPP()(D, rng=seed)) for seed in range(200)]
    assert np.mean(sizes) == pytest.approx(2.5, abs=0.25)


def test_rank_k_scores_refuse_an_indefinite_matrix_given_as_semidefinite():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        rn.leverage_scores(np.diag(np.linspace(-1, 1, 50)), k=3, psd=True, rng=0)
