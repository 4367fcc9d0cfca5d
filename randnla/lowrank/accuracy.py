"""What a low-rank call asks for, and the least rank that delivers it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from randnla.core.checks import check_target
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.memory import require_memory
from randnla.core.types import Array, DType, eps
from randnla.lowrank.results import probes_of
from randnla.norms.residual import (
    ErrorEstimator,
    FrobeniusErrorEstimator,
    RelativeError,
    SpectralErrorEstimator,
)
from randnla.operators.base import Operator
from randnla.operators.operands import held_length

Answer = TypeVar("Answer")

_FACTOR_ROUNDING = 4  # eps, from forming the factors and multiplying them
_NEAR_ROUNDING = 256  # eps: an error that a higher rank may no longer lower
_FINEST = 8  # eps: the least that a component is asked for
# Each attempt aims at this share of `tol`, and cuts its component's by a factor in this range.
_AIM = 0.8
_TIGHTENING = (0.05, 0.7)
_NEAR_LEAST = 1.34  # times a rank that is too low: near enough, as each trial is a whole solve


def check_fixed_rank(
    k: int | None, tol: float | None, A: Operator, algorithm: object, adaptive: str
) -> tuple[int, float | None]:
    """Check the target of an algorithm that cannot choose its own rank."""
    if k is None and tol is not None:
        name = type(algorithm).__name__
        raise ValueError(f"{name} needs a rank k; to work to a tolerance alone, use {adaptive}")
    k, tol = check_target(k, tol, A)
    require_rank(A, k)
    return k, tol


def require_rank(A: Operator, k: int) -> None:
    """Refuse a rank whose factors would not fit in memory."""
    require_memory(2 * held_length(A) * k, A.dtype, f"A factorisation of rank {k}")


def error_estimator(
    result: object, A: Operator, tol: float | None, rng: Generator
) -> ErrorEstimator:
    """Return an estimator in the norm of a component's result, with any probes from that."""
    if getattr(result, "norm", "fro") == "spectral":
        return SpectralErrorEstimator(A, rng)
    return FrobeniusErrorEstimator(A, rng, precise=tol is not None, probes=probes_of(result))


class Truncation(NamedTuple):
    """A rank, the error there, and the tolerance that it is judged by."""

    rank: int
    error: float
    bound: float
    tol: float | None
    norm: str = "fro"

    @classmethod
    def of_projection(
        cls, s: Array, error: RelativeError, cap: int, tol: float | None, dtype: DType | None = None
    ) -> "Truncation":
        """Keep the fewest leading parts of a projection, of sizes `s`, that meet `tol`.

        `dtype` is that of the factors, if they are to be less precise than `s`.
        """
        errors, bounds = error.truncated(s)
        rounding = _FACTOR_ROUNDING * eps(s.dtype if dtype is None else dtype) if s.any() else 0.0
        bounds = np.hypot(bounds, rounding)
        least = int(s.any())
        enough = np.flatnonzero(bounds[least:] <= (-1 if tol is None else tol)) + least
        rank = int(min(cap, len(s), *enough[:1]))
        return cls(rank, float(errors[rank]), float(bounds[rank]), tol)

    @classmethod
    def of_factors(
        cls, estimator: ErrorEstimator, L: Array, R: Array, cap: int, tol: float | None
    ) -> "Truncation":
        """Keep few leading terms of any LR that meet `tol`, found by bisection."""
        best = cls.whole(estimator, L[:, :cap], R[:cap], tol)
        short = 0 if R.any() else -1
        while best.suffices and best.rank - short > 1:
            r = (short + best.rank) // 2
            trial = cls(r, *estimator.measure(L[:, :r], R[:r], tol), tol, estimator.norm)
            best, short = (trial, short) if trial.suffices else (best, r)
        return best

    @classmethod
    def whole(
        cls, estimator: ErrorEstimator, L: Array, R: Array, tol: float | None
    ) -> "Truncation":
        """Keep all of LR."""
        return cls(len(R), *estimator.measure(L, R), tol, estimator.norm)

    @property
    def suffices(self) -> bool:
        """Whether there is a tolerance, and it is met."""
        return self.tol is not None and bool(self.bound <= self.tol)

    def diagnostics(
        self, algorithm: object, A: Operator, steps: int = 0, *, converged: bool = True
    ) -> dict[str, Any]:
        """Return the diagnostics of a low-rank result, and warn if the tolerance is missed."""
        if converged and not (converged := self.tol is None or self.suffices):
            has_room = self.rank < min(A.shape) and self.bound > _NEAR_ROUNDING * eps(A.dtype)
            advice = "Raise k or tol" if has_room else "Raise tol, or use a wider dtype"
            warn_unconverged(
                f"{type(algorithm).__name__} can vouch for a relative error of {self.bound:.2e} at "
                f"rank {self.rank}, not for tol={self.tol:.2e}. {advice}."
            )
        diagnostics = {"error": known(self.error), "norm": self.norm, "converged": converged}
        return diagnostics | {"iterations": steps, "algorithm": algorithm}


def known(error: float) -> Any:
    """Return an error as a result holds it: ``None``, if it was not measured."""
    return None if math.isnan(error) else error


def reported(error: float | None) -> float:
    """Undo `known`."""
    return math.nan if error is None else error


def tighten(
    attempt: Callable[[float | None], tuple[Answer, Truncation]],
    A: Operator,
    cap: int,
    tol: float | None,
) -> tuple[Answer, Truncation]:
    """Meet `tol` with a method that magnifies its component's error by a factor not known before.

    `attempt` gets a tolerance for that component: half of `tol`, then as much less as seems needed.
    """
    inner = None if tol is None else tol / 2
    floor = _FINEST * eps(A.dtype)
    while True:
        answer, truncation = attempt(inner)
        if (
            inner is None
            or not tol
            or report(truncation.error)
            or truncation.suffices
            or truncation.rank >= cap
            or inner <= floor
        ):
            return answer, truncation
        inner = max(floor, inner * float(np.clip(_AIM * tol / truncation.bound, *_TIGHTENING)))


def shortened(
    best: tuple[Answer, Truncation], of_rank: Callable[[int], tuple[Answer, Truncation]]
) -> tuple[Answer, Truncation]:
    """Bisect for a lower rank that meets the tolerance too, to within a third of the least.

    On a floor of noise, the tighter tolerance of a component takes many times the rank needed.
    """
    short = best[1].rank // 2
    while best[1].suffices and short and (trial := of_rank(short))[1].suffices:
        best = trial
        short = short // 2
    while best[1].suffices and best[1].rank > _NEAR_LEAST * short + 1:
        r = (short + best[1].rank) // 2
        trial = of_rank(r)
        best, short = (trial, short) if trial[1].suffices else (best, r)
    return best
