"""What a low-rank call asks for, the accuracy that it is owed, and the least rank that has it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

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

ROUNDING = 32  # the allowance for every value, in eps times the largest
RESIDUAL_SHARE = 0.1  # of `rtol`, times the spread of the wanted values: the most for a residual

_FINEST_RESIDUAL = 1e-4  # A finer `rtol` improves the vectors by way of the values.
_FAILURE_PROBABILITY = 1e-7  # for each test by probes, of which a call makes a few
_FACTOR_ROUNDING = 4  # eps, from forming the factors and multiplying them
_NEAR_ROUNDING = 256  # eps: an error that a higher rank may no longer lower
_FINEST = 8  # eps: the least that a component is asked for
# Each attempt aims at this share of `tol`, and cuts its component's by a factor in this range.
_AIM = 0.8
_TIGHTENING = (0.05, 0.7)
_NEAR_LEAST = 1.34  # times a rank that is too low: near enough, as each trial is a whole solve


class Spread(NamedTuple):
    """The distance from the first wanted value to the first unwanted one, which no shift alters."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array, residuals: Array, k: int) -> "Spread":
        """Bracket it, from descending Ritz values: each may yet rise by about its residual."""
        if len(values) == k:
            return cls(float(values[0] - values[-1]), math.inf)
        unwanted = min(values[k] + residuals[k], values[k - 1])
        return cls(float(values[0] - unwanted), float(values[0] + residuals[0] - values[k]))


def residual_share(rtol: float) -> float:
    """Return the share of the spread that the residual of a vector may be."""
    return max(RESIDUAL_SHARE * rtol, _FINEST_RESIDUAL)


def least_weight(probes: int) -> float:
    """Return the squared weight that so many Gaussian probes all but surely have on a unit vector.

    That weight has a χ² distribution, of which this is a low quantile.
    """
    return 2 * float(gammaincinv(probes / 2, _FAILURE_PROBABILITY))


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


def oversampled(k: int | None, s: int, A: Operator) -> int | None:
    """Return the rank to ask of a component: k + s where A has room, or none if k is not given."""
    return None if k is None else min(int(k) + s, *A.shape)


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
        if dtype is None:
            dtype = s.dtype
        if s.any():
            bounds = np.hypot(bounds, _FACTOR_ROUNDING * eps(dtype))

        # Only a zero matrix gets rank 0.
        rank = min(cap, len(s))
        least = int(s.any())
        if tol is not None and np.any(bounds[least:] <= tol):
            rank = min(rank, least + int(np.argmax(bounds[least:] <= tol)))
        return cls(rank, float(errors[rank]), float(bounds[rank]), tol)

    @classmethod
    def of_factors(
        cls, estimator: ErrorEstimator, L: Array, R: Array, cap: int, tol: float | None
    ) -> "Truncation":
        """Keep few leading terms of any LR that meet `tol`, found by bisection."""
        best = cls.whole(estimator, L[:, :cap], R[:cap], tol)
        short = 0 if R.any() else -1  # a rank that is known to be too low
        while best.suffices and best.rank - short > 1:
            r = (short + best.rank) // 2
            trial = cls(r, *estimator.measure(L[:, :r], R[:r], tol), tol, estimator.norm)
            if trial.suffices:
                best = trial
            else:
                short = r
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
        if converged and self.tol is not None and not self.suffices:
            converged = False
            has_room = self.rank < min(A.shape) and self.bound > _NEAR_ROUNDING * eps(A.dtype)
            advice = "Raise k or tol" if has_room else "Raise tol, or use a wider dtype"
            warn_unconverged(
                f"{type(algorithm).__name__} can vouch for a relative error of {self.bound:.2e} at "
                f"rank {self.rank}, not for tol={self.tol:.2e}. {advice}."
            )
        return {
            "error": known(self.error),
            "norm": self.norm,
            "converged": converged,
            "iterations": steps,
            "algorithm": algorithm,
        }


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
    if not tol:
        return attempt(tol)
    inner = tol / 2
    floor = _FINEST * eps(A.dtype)
    while True:
        answer, truncation = attempt(inner)
        is_stopped = report(truncation.error)
        if is_stopped or truncation.suffices or truncation.rank >= cap or inner <= floor:
            return answer, truncation
        factor = float(np.clip(_AIM * tol / truncation.bound, *_TIGHTENING))
        inner = max(floor, inner * factor)


def shortened(
    best: tuple[Answer, Truncation], of_rank: Callable[[int], tuple[Answer, Truncation]]
) -> tuple[Answer, Truncation]:
    """Bisect for a lower rank that meets the tolerance too, to within a third of the least.

    On a floor of noise, the tighter tolerance of a component takes many times the rank needed.
    """
    answer, truncation = best
    if not truncation.suffices:
        return best

    # Halve the rank until it falls short.
    short = truncation.rank // 2
    while short:
        trial, trial_truncation = of_rank(short)
        if not trial_truncation.suffices:
            break
        answer = trial
        truncation = trial_truncation
        short //= 2

    # Bisect between that and the last that sufficed.
    while truncation.rank > _NEAR_LEAST * short + 1:
        r = (short + truncation.rank) // 2
        trial, trial_truncation = of_rank(r)
        if trial_truncation.suffices:
            answer = trial
            truncation = trial_truncation
        else:
            short = r
    return answer, truncation
