"""Block Lanczos to the caller's tolerances, for a matrix that stands in for another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.core.types import Array
from randnla.lowrank.krylov.evd import HermitianSearch, KrylovEVD
from randnla.operators.base import Operator


class Allowances(NamedTuple):
    """The error that each value may have, and the residual of its vector, over its magnitude."""

    errors: Array
    residuals: Array


# From the wanted Ritz values, and the greatest magnitude that the next value may have.
Tolerance = Callable[[Array, float], Allowances]
# It is shown all the Ritz values at each look, and may end the search by raising.
Watch = Callable[[Array], None]


class DominantPairs(NamedTuple):
    """Ritz pairs, and the greatest magnitude that the next value may have."""

    values: Array
    vectors: Array
    following: float
    steps: int
    is_certified: bool


def dominant_pairs(
    settings: KrylovEVD,
    A: Operator,
    k: int,
    tolerance: Tolerance,
    watch: Watch,
    rng: Generator,
    guess: Array | None = None,
) -> DominantPairs:
    """Search as `settings` would. No allowance is taken to be below 32 eps of ‖A‖."""
    search = _Search(settings, A, k, tolerance, rng, guess)
    search.watch = watch
    search.run()
    return search.pairs()


class _Search(HermitianSearch):
    watch: Watch

    def __init__(
        self,
        settings: KrylovEVD,
        A: Operator,
        k: int,
        tolerance: Tolerance,
        rng: Generator,
        guess: Array | None,
    ) -> None:
        self._tolerance = tolerance
        super().__init__(settings, A, k, None, rng, guess)

    def pairs(self) -> DominantPairs:
        vectors = self._space.vectors(self._rank or 0)
        values = self._wanted() / self._scale
        return DominantPairs(values, vectors, self._following(), self._steps, self._is_certain)

    @override
    def _look(self) -> None:
        super()._look()
        self.watch(self._ritz.s / self._scale)

    @override
    def _allowed_errors(self, sizes: Array) -> Array:
        return np.maximum(self._allowances().errors * sizes, self._rounding())

    @override
    def _allowed_residual(self) -> Array:
        return np.maximum(self._allowances().residuals * np.abs(self._wanted()), self._rounding())

    def _allowances(self) -> Allowances:
        return self._tolerance(self._wanted() / self._scale, self._following())

    def _wanted(self) -> Array:
        return self._ritz.s[: self._rank]

    def _following(self) -> float:
        following = self._ranked_values()[0] - self._spread().low
        return abs(float(following)) / self._scale
