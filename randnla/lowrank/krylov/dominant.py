"""Block Lanczos to the caller's tolerances, for a matrix that stands in for another."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.types import Array
from randnla.lowrank.krylov.evd import HermitianProblem, KrylovEVD, Watch, iterate
from randnla.lowrank.krylov.search import search
from randnla.lowrank.krylov.space import Ritz
from randnla.operators.base import Operator


class Allowances(NamedTuple):
    """The error that each value may have, and the residual of its vector, over its magnitude."""

    errors: Array
    residuals: Array


# From the wanted Ritz values, and the greatest magnitude that the next value may have.
Tolerance = Callable[[Array, float], Allowances]


class DominantPairs(NamedTuple):
    """Ritz pairs, and the greatest magnitude that the next value may have."""

    values: Array
    vectors: Array
    following: float
    steps: int
    is_certified: bool


def dominant_pairs(
    algorithm: KrylovEVD,
    A: Operator,
    k: int,
    tolerance: Tolerance,
    watch: Watch | None,
    rng: Generator,
    guess: Array | None = None,
) -> DominantPairs:
    """Search as `algorithm` would. No allowance is taken to be below 32 eps of ‖A‖."""
    start = _Problem.of(algorithm, A, k, None, algorithm.rtol, rng, guess, tolerance=tolerance)
    problem, space, ritz, steps, is_certified = search(partial(iterate, watch=watch), start)
    values, following = _unscaled(problem, ritz)
    return DominantPairs(values, space.vectors(ritz.k), following, steps, is_certified)


@frozen(kw_only=True, eq=False, slots=False)
class _Problem(HermitianProblem):
    tolerance: Tolerance

    @override
    def allowed_errors(self, ritz: Ritz, sizes: Array) -> Array:
        shares = self.tolerance(*_unscaled(self, ritz)).errors
        return np.maximum(shares * sizes, self.rounding(ritz))

    @override
    def allowed_residual(self, ritz: Ritz) -> Array:
        shares = self.tolerance(*_unscaled(self, ritz)).residuals
        return np.maximum(shares * np.abs(ritz.s[: ritz.k]), self.rounding(ritz))


def _unscaled(problem: HermitianProblem, ritz: Ritz) -> tuple[Array, float]:
    """Return the wanted Ritz values of the given matrix, and the most that the next may be."""
    scale = problem.working.scale
    following = ritz.values[0] - problem.spread(ritz).low
    return ritz.s[: ritz.k] / scale, abs(float(following)) / scale
