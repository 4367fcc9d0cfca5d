"""The relative error of a low-rank approximation, down to rounding level."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from randnla.core.repairs import may_probe, padding
from randnla.core.scaling import norm
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps
from randnla.norms.estimate import PRODUCT_ROUNDING
from randnla.norms.frobenius import ChiSquare
from randnla.norms.spectral import SURE, bracket_norm
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.views.composite import deflated

_ROUNDING = 8  # eps: what forming a residual leaves of it
_CLEAR = 30  # times its rounding error, for a difference of squares to be good to 2%
# The accuracy, and the most Lanczos steps: for ‖A‖ once, and for each residual.
_NORM_LIMITS = (1e-2, 200)
_RESIDUAL_LIMITS = (2e-2, 60)
_PROBES = 12  # Their error bar is about a fifth at worst,
_PRECISE_PROBES = 32  # and with these an eighth.


class RelativeError(NamedTuple):
    """How much of A an approximation misses."""

    error: float
    bound: float  # on `error`, but for a chance of about one in a million

    def is_rounding(self, dtype: DType) -> bool:
        """Tell whether a higher rank could only fit rounding errors."""
        return self.error <= _ROUNDING * eps(dtype)

    def truncated(self, s: Array) -> tuple[Array, Array]:
        """Return the Frobenius error of a projection, and its bound, at each rank from 0 up.

        `s` holds the sizes of its orthogonal parts, such as singular values.
        """
        shares = (s.astype(np.float64) / (norm(s) or 1)) ** 2
        tails = np.append(np.cumsum(shares[::-1])[::-1], 0)

        # An error e leaves 1 − e² of ‖A‖_F² to the parts, of which truncation drops the tail.
        error, bound = (np.sqrt(e**2 + max(0, 1 - e**2) * tails) for e in self)
        return error, bound


UNKNOWN = RelativeError(math.nan, math.nan)


class ErrorEstimator(Protocol):
    """Measures approximations of one matrix, in one norm."""

    norm: str

    def measure(self, L: Array, R: Array, tol: float | None = None) -> RelativeError:
        """Measure A − LR. An error above `tol` need only be shown to be so."""


class Probes(NamedTuple):
    """Gaussian vectors, their products with A, and ‖A‖_F if it is known.

    No approximation depends on them, so they serve to measure any number.
    """

    G: Array
    AG: Array
    total: float | None


def draw_probes(A: Operator, rng: Generator, *, precise: bool) -> Array:
    """Draw the vectors for `Probes`: more if a tolerance hangs on them."""
    count = _PRECISE_PROBES if precise else padding(_PROBES)
    return standard_normal(rng, (A.shape[1], count), A.dtype)


class FrobeniusErrorEstimator:
    """Measures by probes, or as ‖A‖² − ‖Â‖² for a projection while that is more than noise.

    Inside `literal` it `is_off`, unless it has to be `precise` for a tolerance.
    """

    norm = "fro"

    def __init__(
        self,
        A: Operator,
        rng: Generator,
        *,
        precise: bool,
        probes: Probes | None = None,
        total: float | None = None,
    ) -> None:
        self._A = A
        self._rng = rng
        self._precise = precise
        self._given = probes
        self._noise = eps(A.dtype) * (PRODUCT_ROUNDING + math.sqrt(max(A.shape)))
        if probes is not None:
            self.is_off = not probes.G.size
            self._total = probes.total
        else:
            self.is_off = not (precise or may_probe())
            self._total = total
            if total is None and not self.is_off:
                self._total = A.frobenius_norm()

    @cached_property
    def probes(self) -> Probes:
        """The probes, drawn at their first use."""
        if self._given is not None:
            return self._given
        G = draw_probes(self._A, self._rng, precise=self._precise)
        return Probes(G, self._A @ G, self._total)

    def projection(self, captured: float, product: Callable[[Array], Array]) -> RelativeError:
        """Measure an orthogonal projection Â of A, given its norm and its product."""
        if self.is_off:
            return UNKNOWN
        if self._total == 0:
            return RelativeError(0.0, 0.0)

        # ‖A − Â‖² = ‖A‖² − ‖Â‖², unless cancellation has left too little of that.
        if self._total:
            lost = 1 - (captured / self._total) ** 2
            if lost > _CLEAR * self._noise:
                return RelativeError(math.sqrt(lost), math.sqrt(lost + self._noise))

        def relative(error: float) -> float:
            total = self._total or math.hypot(captured, error)
            return error / total if error else 0.0

        missed, most = self._missed(product, captured)
        return RelativeError(relative(missed), relative(most))

    def measure(self, L: Array, R: Array, tol: float | None = None) -> RelativeError:
        return self.approximation(lambda G: blocks.times(L, R @ G))

    def approximation(self, product: Callable[[Array], Array]) -> RelativeError:
        """Measure any Â, given its product."""
        if self.is_off:
            return UNKNOWN
        total, least = self._size
        missed, most = self._missed(product, total)
        if not total:
            return RelativeError(0.0, 0.0)
        return RelativeError(missed / total, most / least)

    @cached_property
    def _size(self) -> tuple[float, float]:
        """‖A‖_F, and a lower bound on it."""
        if self._total is not None:
            return self._total, self._total
        sample = ChiSquare.of(self.probes.AG, caution=2)
        return sample.value, sample.quantile(SURE)

    def _missed(self, product: Callable[[Array], Array], size: float) -> tuple[float, float]:
        """Return ‖A − Â‖_F by the probes, and an upper bound on it. ‖A‖_F is about `size`."""
        G, AG, _ = self.probes
        sample = ChiSquare.of(blocks.add(AG, product(G), -1.0), caution=2)
        # At rounding level the probes' own errors outweigh the residual's.
        if sample.value <= _ROUNDING * eps(AG.dtype) * size:
            return sample.value, sample.value
        return sample.value, sample.quantile(1 - SURE)


class SpectralErrorEstimator:
    """Measures in the spectral norm, by Lanczos on the residual."""

    norm = "spectral"

    def __init__(self, A: Operator, rng: Generator) -> None:
        self._A = A
        self._rng = rng
        self._total = bracket_norm(A, rng, *_NORM_LIMITS).value

    def measure(self, L: Array, R: Array, tol: float | None = None) -> RelativeError:
        return self.residual(deflated(self._A, L, R), tol)

    def residual(self, E: Operator, tol: float | None) -> RelativeError:
        """Measure E = A − Â."""
        if not self._total:
            return RelativeError(0.0, 0.0)
        rounding = _ROUNDING * eps(E.dtype) * self._total
        limit = None if tol is None else max(tol * self._total, rounding)
        bracket = bracket_norm(E, self._rng, *_RESIDUAL_LIMITS, limit)
        most = bracket.value if bracket.value <= rounding else bracket.interval(SURE)[1]
        return RelativeError(bracket.value / self._total, most / self._total)
