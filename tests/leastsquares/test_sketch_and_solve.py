import numpy as np
import pytest

import randnla as rn
from tests.effort import every
from tests.matrices import distance, gaussian, least_squares_problem


class Fixed(rn.SketchOpGen):
    def __init__(self, S):
        self.S = S

    def __call__(self, n_rows, n_cols, *, rng=None, dtype=np.float64):
        return self.S


def test_it_solves_the_sketched_problem_within_the_residual_bound():
    A, b, _ = least_squares_problem(600, 10, 1e3, 0.5)
    for seed in range(30):
        S = rn.SASO()(60, 600, rng=seed)
        fit = rn.SketchAndSolve(sketch=Fixed(S), sampling_factor=6)(A, b)
        delta = rn.effective_distortion(S, np.column_stack([A, b]))
        assert distance(fit.x, np.linalg.lstsq(S @ A, S @ b)[0]) < 1e-10
        assert 0.5 < fit.residual_norm <= 0.5 * (1 + delta) / (1 - delta)


@pytest.mark.parametrize(
    ("n", "cond", "sketch", "ord"),
    every(3, [(20, 1, rn.SASO(), 2), (2, 1, rn.Gaussian(), 2), (8, 1e3, rn.Sampling(), np.inf)]),
)
def test_the_bootstrap_covers_within_five_points(n, cond, sketch, ord):
    A, b, x = least_squares_problem(1200, n, cond, 1)
    algorithm, levels = rn.SketchAndSolve(sketch=sketch, sampling_factor=10), [0.8, 0.95]
    covered = []
    for seed in range(1000):
        fit = algorithm(A, b, rng=seed)
        bounds = [fit.error_bound(level, ord=ord, samples=100, rng=seed) for level in levels]
        covered.append(np.linalg.norm(fit.x - x, ord) <= np.array(bounds))
    np.testing.assert_allclose(np.mean(covered, axis=0), levels, atol=0.05)


def test_the_bound_scales_with_the_problem_and_is_zero_without_a_sketch():
    A, B = gaussian((500, 5), complex), gaussian((500, 1), seed=1) * [1, 1e-30]
    plain = rn.SketchAndSolve()(A, B[:, 0], mu=2, rng=0).error_bound(rng=0)
    fit = rn.SketchAndSolve()(1e100 * A, B, mu=2e200, rng=0)
    np.testing.assert_allclose(fit.error_bound(rng=0), [1e-100 * plain, 1e-130 * plain])
    assert rn.SketchAndSolve()(A[:50], B[:50, 0]).error_bound() == 0
    assert "influence" not in repr(fit)
