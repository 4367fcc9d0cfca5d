"""What Nyström preconditioning costs, and what the eigenvalues seen so far say that it will."""

import math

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


def growth(evd: EVDecomposer, size: Size, rank: int) -> float:
    """Return the cost of an approximation, with that of the smaller ones that it grew from."""
    n = size.n
    dtype = size.dtype
    if not rank:
        return 0.0
    if isinstance(evd, RPCholesky):
        reading = costs.evaluation(size, n * rank) + _PIVOT * rank
    else:
        reading = costs.product(size, rank) + 3 * costs.qr(n, rank, dtype)
    arithmetic = 2 * costs.gram(n, rank, dtype) + 2 * costs.eigh(rank, dtype)
    return reading + _FACTOR_ENTRY * n * rank + arithmetic


def iterating(size: Size, steps: float) -> float:
    """Return the cost of so many steps of PCG, and of checking their result."""
    return costs.keeping(size) + (steps + _CHECKS) * costs.cg_step(size)


class Outlook:
    """Charges the growth of one approximation to a plan, with a forecast of the whole solve.

    It grows until its last eigenvalue is `threshold` times μ.
    """

    def __init__(
        self, evd: EVDecomposer, threshold: float, size: Size, mu: float, tol: float | None
    ) -> None:
        self._evd = evd
        self._threshold = threshold
        self._size = size
        self._mu = mu
        self._reduction = min(max(tol or 0, eps(size.dtype)), 1)
        self._last_level = 0.0

    def without_ridge(self) -> "Outlook":
        """Return one for a fresh approximation, of a matrix whose least eigenvalue is unknown."""
        expect(0.0)  # The forecast so far is void.
        return Outlook(self._evd, self._threshold, self._size, 0.0, self._reduction)

    def before_growing(self, F: Approximation | None, widths: list[int]) -> None:
        """Declare the next doubling, and so give way before it if the solve looks lost."""
        done = growth(self._evd, self._size, F.width if F else 0)
        if F is not None and self._mu:
            width, level = self._foreseen(F, widths)
            expect(growth(self._evd, self._size, width) - done + self._solving(level))
        spend(growth(self._evd, self._size, widths[0]) - done)

    def before_solving(self, F: Approximation) -> None:
        """Forecast the iteration, whose first residuals say little about its rate."""
        if self._mu or F.is_exhausted:
            expect(self._solving(0.0 if F.is_exhausted else F.level / self._mu))
            spend(0.0)

    def _foreseen(self, F: Approximation, widths: list[int]) -> tuple[int, float]:
        """Return the final rank and its last eigenvalue over μ, if they follow a power law."""
        decay = max(self._last_level / F.level, _LEAST_DECAY) if self._last_level else _FIRST_DECAY
        self._last_level = F.level
        level = F.level / self._mu
        for width in widths:
            level /= decay
            if level <= self._threshold:
                return width, level
        return widths[-1], level

    def _solving(self, level: float) -> float:
        # A step of CG lowers the error by (√κ − 1)/(√κ + 1), which is exp(−rate).
        spread = max(_MISSED * level, eps(self._size.dtype))  # κ − 1
        rate = 2 * math.asinh(spread**-0.5)
        steps = -math.log(self._reduction) / rate if rate else math.inf
        return iterating(self._size, steps)
