"""An estimated number, with what is known of its error."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np
from attrs import frozen
from scipy.special import stdtrit

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_level
from randnla.core.results import Result
from randnla.core.types import RNGLike
from randnla.operators.base import Operand

LEVEL = 0.95  # of the interval by which an estimate is judged
ONE_SIGMA = 0.6827  # the level of one standard error either way
PRODUCT_ROUNDING = 16  # eps: the relative error allowed for in a product, besides that of long sums


class Uncertainty(Protocol):
    """What an estimator knows of its error."""

    def interval(self, level: float) -> tuple[Any, Any]:
        """Return bounds that hold the truth with probability `level`."""


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class Estimate(Result):
    """An estimate, which converts with ``float()``.

    ``Estimate(value=, stderr=)`` is enough to make one. Its interval is then the normal one.

    Attributes
    ----------
    value
        The estimate.
    stderr
        The typical size of its error; 0 if it is exact but for rounding. A quadrature's own error
        is not random, and shows only in `interval`, which can even be infinite.
    matvecs
        How many products with A or Aᴴ it took; 0 if it read the entries instead.
    converged
        Whether every tolerance that applied was met.
    algorithm
        The object that computed it.
    """

    value: Any
    stderr: Any
    matvecs: int = 0
    converged: bool = True
    algorithm: Any = None
    _uncertainty: Uncertainty | None = attrs.field(default=None, repr=False)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return ``low, high``, which hold the truth with probability `level`."""
        uncertainty = self._uncertainty or Student(self.value, self.stderr, math.inf)
        return uncertainty.interval(check_level(level))


class NormEstimator(Algorithm):
    """A way to estimate some norm of a matrix.

    Built in: `DirectNorm`, `FrobeniusNorm`, `KongValiant`, `SchattenNorm`, `SpectralNorm`,
    `SpectralNormBound`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, rng: RNGLike = None) -> Estimate:
        """Return the estimate."""


class Student(NamedTuple):
    """A mean of samples, whose systematic error is at most `bias`."""

    mean: Any
    stderr: Any
    freedom: float
    bias: Any = 0.0

    def interval(self, level: float) -> tuple[Any, Any]:
        radius = float(stdtrit(self.freedom, (1 + level) / 2)) * self.stderr + self.bias
        return self.mean - radius, self.mean + radius


class Root(NamedTuple):
    """unit·x^(1/p), for an uncertain x that cannot be negative."""

    power: Uncertainty
    p: float
    unit: float

    def interval(self, level: float) -> tuple[float, float]:
        low, high = (self.unit * max(x, 0.0) ** (1 / self.p) for x in self.power.interval(level))
        return float(low), float(high)


def estimate(
    algorithm: object, value: float, uncertainty: Uncertainty, matvecs: int, converged: bool = True
) -> Estimate:
    """Assemble a real estimate, whose standard error is half of its one-sigma interval."""
    low, high = uncertainty.interval(ONE_SIGMA)
    return Estimate(
        value=float(value),
        stderr=float(high - low) / 2,
        matvecs=matvecs,
        converged=converged,
        algorithm=algorithm,
        uncertainty=uncertainty,
    )


def exact(algorithm: object, value: Any, rounding: Any, matvecs: int) -> Estimate:
    """Assemble an estimate that is wrong by at most `rounding`."""
    zero = np.zeros_like(rounding) if np.ndim(rounding) else 0.0
    uncertainty = Student(value, zero, 1, rounding)
    return Estimate(
        value=value, stderr=zero, matvecs=matvecs, algorithm=algorithm, uncertainty=uncertainty
    )
