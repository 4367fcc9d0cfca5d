"""What the estimators of a trace or a diagonal share: how to work to a budget or a tolerance.

Each writes its own loop. Given only `matvecs`, that runs once and spends them all. Given `tol`, it
starts with one batch of products and doubles them, keeping what it has, until `tol` is met or
reading the diagonal would be cheaper::

    for total in doubling_budgets(A):
        mean = the estimate from `total` products in all
        if should_stop(A, mean, total):
            break
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_tolerance
from randnla.core.events import observed, report
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square
from randnla.traces.base import TraceEstimator, as_estimate
from randnla.traces.reading import Recorded, read_exactly
from randnla.traces.samples import BATCH, Mean

DEFAULT_MATVECS = 100


class Probing(ABC):
    """An estimator that samples, and reads the diagonal instead where that takes no more."""

    _least_matvecs: ClassVar[int]

    @abstractmethod
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        """Take under n products: all of A's budget, or until its `tol` is met or out of reach."""

    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        A = as_square(A)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        A = Recorded(A, self._budget(A, matvecs, tol), tol)
        is_trace = isinstance(self, TraceEstimator)

        if not is_worth_sampling(A):
            mean = read_exactly(A, is_trace=is_trace)
            return as_estimate(self, mean, A.matvecs)

        mean = self._sample(A, rng)
        if should_read(A, mean):
            exact = A.read_rest(is_trace=is_trace)
            if exact is not None:
                return as_estimate(self, exact, A.matvecs)
        return as_estimate(self, mean, A.matvecs, tol)

    def _budget(self, A: Operator, matvecs: int | None, tol: float | None) -> int:
        n = A.shape[0]
        if matvecs is not None:
            return check_count(matvecs, "matvecs", min(self._least_matvecs, n))
        # A tolerance may take under n products to sample, and then n to read.
        return 2 * n if tol else DEFAULT_MATVECS


def doubling_budgets(A: Recorded) -> Iterator[int]:
    """Yield, for each round, the products that may have been taken by its end."""
    total = _first_budget(A)
    while True:
        yield total
        following = min(2 * total, A.budget)
        # A round must add half as many again to be worth taking, and n products would read A.
        if following < 1.5 * total or following >= A.shape[0]:
            return
        total = following


def should_stop(A: Recorded, mean: Mean, total: int, *, deflates: bool = True) -> bool:
    """Report a round of `total` products, and tell whether another would be of no use."""
    if report(mean.relative_radius()) or A.tol is None or mean.meets(A.tol):
        return True
    if not np.any(mean.spread):  # All that is left is rounding.
        return True

    # At best the truth is at the far end of the interval, which narrows as 1/√products.
    narrowing = 1 / (A.tol * (1 + mean.size / mean.radius()))
    needed = total * narrowing * narrowing
    rank = A.effective_rank if deflates else math.inf
    return A.is_cheaper_to_read(needed, rank)


def is_worth_sampling(A: Recorded) -> bool:
    """Tell whether a first round would take fewer products than the n that read A."""
    return _first_budget(A) < A.shape[0]


def should_read(A: Recorded, mean: Mean) -> bool:
    """Tell whether sampling has missed the tolerance, and reading A could meet it."""
    if A.tol is None or mean.meets(A.tol) or is_stopped() or A.budget < A.shape[0]:
        return False
    # Samples that all agree are as exact as reading would be, but only reading vouches for a zero.
    return bool(np.any(mean.spread)) or not mean.meets(1) or mean.above > 0


def _first_budget(A: Recorded) -> int:
    return min(A.budget, BATCH) if A.tol else A.budget
