"""What Nyström preconditioning costs, and a forecast of that from the eigenvalues seen so far."""

import math
from functools import singledispatch

from randnla.core.budget import expect, spend
from randnla.core.types import eps
from randnla.lowrank.spectral.evd import EVDecomposer
from randnla.lowrank.spectral.growing import Approximation
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.operators import costs
from randnla.operators.costs import Size

_FACTOR_ENTRY = 40e-9  # drawing, copying and checking one entry of the factor
_PIVOT = 3 * costs.CALL
_MISSED = 10  # times the last eigenvalue of an approximation: the largest that it has missed
_LEAST_DECAY = 2  # of the last eigenvalue in a doubling. Single ratios are noisy, and tend to grow.
_FIRST_DECAY = 8  # the same, until it has been measured
_CHECKS = 4  # products that recompute the residual, and polish it


def approximation_cost(evd: EVDecomposer, size: Size, rank: int) -> float:
    """Return the cost of an approximation, with that of the smaller ones that it grew from."""
    if not rank:
        return 0.0
    arithmetic = 2 * costs.gram(size.n, rank, size.dtype) + 2 * costs.eigh(rank, size.dtype)
    return _reading_cost(evd, size, rank) + _FACTOR_ENTRY * size.n * rank + arithmetic


@singledispatch
def _reading_cost(evd: EVDecomposer, size: Size, rank: int) -> float:
    """Return the cost of what `evd` takes from G: by default, a product with a sketch."""
    return costs.product(size, rank) + 3 * costs.qr(size.n, rank, size.dtype)


@_reading_cost.register
def _(evd: RPCholesky, size: Size, rank: int) -> float:
    return costs.evaluation(size, size.n * rank) + _PIVOT * rank


def iteration_cost(size: Size, steps: float) -> float:
    """Return the cost of so many steps of PCG, and of checking their result."""
    return costs.keeping(size) + (steps + _CHECKS) * costs.cg_step(size)


class CostForecast:
    """Charges the growth of one approximation to a plan, and forecasts the rest of the solve.

    The approximation grows until its last eigenvalue is `threshold` times μ. The plan may end the
    solve at any of these calls, if its next step would be quicker.
    """

    def __init__(
        self, evd: EVDecomposer, threshold: float, size: Size, mu: float, tol: float | None
    ) -> None:
        self._evd = evd
        self._threshold = threshold
        self._size = size
        self._mu = mu
        self._reduction = min(max(tol or 0, eps(size.dtype)), 1)
        self._last_eigenvalue = 0.0  # before the latest doubling

    def without_ridge(self) -> "CostForecast":
        """Return one for a fresh approximation, of a matrix whose least eigenvalue is unknown."""
        expect(0.0)  # The forecast so far is void.
        return CostForecast(self._evd, self._threshold, self._size, 0.0, self._reduction)

    def before_growing(self, F: Approximation | None, ranks: list[int]) -> None:
        """Declare the cost of growing to the first of the `ranks` that are still to come."""
        spent = self._approximating(F.width if F else 0)
        if F is not None and self._mu:
            rank, level = self._extrapolated(F, ranks)
            expect(self._approximating(rank) - spent + self._iterating(level))
        spend(self._approximating(ranks[0]) - spent)

    def before_solving(self, F: Approximation) -> None:
        """Forecast the iteration, whose first residuals say little about its rate."""
        if F.is_exhausted:
            expect(self._iterating(0.0))
        elif self._mu:
            expect(self._iterating(F.level / self._mu))
        else:
            return
        spend(0.0)

    def _extrapolated(self, F: Approximation, ranks: list[int]) -> tuple[int, float]:
        """Return the final rank and its λᵣ/μ, if the eigenvalues follow a power law."""
        decay: float = _FIRST_DECAY
        if self._last_eigenvalue:
            decay = max(self._last_eigenvalue / F.level, _LEAST_DECAY)
        self._last_eigenvalue = F.level

        level = F.level / self._mu
        for rank in ranks:
            level /= decay
            if level <= self._threshold:
                return rank, level
        return ranks[-1], level

    def _approximating(self, rank: int) -> float:
        return approximation_cost(self._evd, self._size, rank)

    def _iterating(self, level: float) -> float:
        """Return the cost of PCG, after an approximation whose λᵣ/μ is `level`."""
        # A step of CG lowers the error by (√κ − 1)/(√κ + 1), which is exp(−rate).
        spread = max(_MISSED * level, eps(self._size.dtype))  # κ − 1
        rate = 2 * math.asinh(spread**-0.5)
        steps = -math.log(self._reduction) / rate if rate else math.inf
        return iteration_cost(self._size, steps)
