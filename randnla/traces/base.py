"""The interfaces of trace and diagonal estimators, and how they work to a budget or a tolerance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_tolerance
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operand, Operator
from randnla.operators.views.hermitian import as_square
from randnla.traces.reading import Recorded, exact
from randnla.traces.samples import Mean

DEFAULT_MATVECS = 100
_FIRST_MATVECS = 32
UNBOUNDED = (
    "The interval is unbounded, as an eigenvalue may lie beside a pole of f. It takes more steps "
    "to tell, or DirectSpectralSum."
)

# Given how many products it may have taken in all, it goes on, and returns the estimate so far.
Run = Callable[[int], Mean]


class TraceEstimator(Algorithm):
    """A way to estimate the trace of a square matrix from products with it.

    Built in: `AdaptiveHutchPP`, `CompressAndTrace`, `DirectTrace`, `GirardHutchinson`, `HutchPP`,
    `XNysTrace`, `XTrace`.
    """

    @abstractmethod
    def __call__(
        self,
        A: Operand,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Take at most `matvecs` products, or enough for a 95% interval within a relative `tol`.

        With both, it stops at whichever comes first.
        """


class DiagonalEstimator(Algorithm):
    """A way to estimate the diagonal of a square matrix from products with it.

    Built in: `DirectDiag`, `HutchinsonDiag`, `XDiag`.
    """

    @abstractmethod
    def __call__(
        self,
        A: Operand,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Do as a `TraceEstimator` does. Each entry has an interval, and `tol` is in the 2-norm."""


class Probing(ABC):
    """An estimator that samples, and reads the diagonal instead where that takes no more."""

    _least_matvecs: ClassVar[int]

    @abstractmethod
    def _sample(self, A: Recorded, tol: float | None, rng: Generator) -> Mean:
        """Take under n products: all of the budget, or until `tol` is met or is out of reach."""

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
        whole = isinstance(self, TraceEstimator)
        if not is_sampled(A, tol):
            return judged(self, exact(A, whole=whole), A.matvecs, tol, is_exact=True)
        mean = self._sample(A, tol, rng)
        read = A.read(whole=whole) if is_wanting(A, mean, tol) else None
        return judged(self, read or mean, A.matvecs, tol, is_exact=read is not None)

    def _budget(self, A: Operator, matvecs: int | None, tol: float | None) -> int:
        if matvecs is None:
            return 2 * A.shape[0] if tol else DEFAULT_MATVECS
        return check_count(matvecs, "matvecs", min(self._least_matvecs, A.shape[0]))


class Staged(Probing):
    """One that doubles its products to meet `tol`."""

    _deflates: ClassVar[bool] = True

    @abstractmethod
    def _start(self, A: Recorded, rng: Generator) -> Run:
        """Return the state of one call."""

    @override
    def _sample(self, A: Recorded, tol: float | None, rng: Generator) -> Mean:
        return self._doubled(self._start(A, rng), A, tol)

    def _doubled(self, run: Run, A: Recorded, tol: float | None) -> Mean:
        total = min(A.most, _FIRST_MATVECS) if tol else A.most
        while True:
            mean = run(total)
            if report(mean.relative_radius()) or tol is None or mean.meets(tol):
                return mean
            # At best the truth is at the far end of the interval, which narrows as 1/√m.
            radius = mean.radius()
            size = norm(np.ravel(mean.value))
            wanted = total * min(1 / (tol * (1 + size / radius)), A.shape[0]) ** 2
            is_last = 3 * total > 2 * A.most or min(2 * total, A.most) >= A.shape[0]
            rank = A.least_rank if self._deflates else math.inf
            if is_last or not np.any(mean.spread) or A.is_better_read(wanted, rank):
                return mean
            total = min(2 * total, A.most)


def is_sampled(A: Recorded, tol: float | None) -> bool:
    """Tell whether a first round of products would be fewer than the n that read A."""
    return A.shape[0] > (min(A.most, _FIRST_MATVECS) if tol else A.most)


def is_wanting(A: Recorded, mean: Mean, tol: float | None) -> bool:
    """Tell whether to read A after all."""
    if tol is None or mean.meets(tol) or is_stopped() or A.most < A.shape[0]:
        return False
    # Samples that all agree are as exact as reading would be, but only reading vouches for a zero.
    return bool(np.any(mean.spread)) or not mean.meets(1) or mean.above > 0


def judged(
    algorithm: object,
    mean: Mean,
    matvecs: int,
    tol: float | None,
    *,
    is_exact: bool = False,
    kind: Any = Estimate,
    **more: Any,
) -> Any:
    """Assemble an estimate, and warn if it misses `tol`. An exact one never does."""
    converged = tol is None or is_exact or mean.meets(tol)
    if not converged:
        warn_unconverged(
            f"{type(algorithm).__name__} missed tol={tol:.1e}: after {matvecs} products, the 95% "
            f"interval is ±{mean.radius():.2e} about a size of {norm(np.ravel(mean.value)):.2e}. "
            + ("Raise matvecs or tol." if mean.is_bounded else f"{UNBOUNDED} Raise matvecs.")
        )
    return kind(**mean.fields(), matvecs=matvecs, converged=converged, algorithm=algorithm, **more)


@frozen(kw_only=True)
class DirectTrace(TraceEstimator):
    """Sum the diagonal, which is free for a stored matrix.

    It answers only for the entries that it reads. A matrix-free operator takes n products, so
    `matvecs` must allow that.
    """

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        return _read(self, as_square(A), matvecs, tol, whole=True)


@frozen(kw_only=True)
class DirectDiag(DiagonalEstimator):
    """Read the diagonal, as `DirectTrace` does. It answers only for the entries that it reads."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        return _read(self, as_square(A), matvecs, tol, whole=False)


def _read(
    algorithm: object, A: Operator, matvecs: int | None, tol: float | None, *, whole: bool
) -> Estimate:
    cost = 0 if A.has_cheap_diagonal else A.shape[0]
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(cost, 1))
    return judged(algorithm, exact(A, whole=whole), cost, check_tolerance(tol), is_exact=True)
