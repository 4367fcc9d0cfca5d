"""The relative Frobenius error of a projection of A, down to rounding level."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

from randnla.core.scaling import norm, unit_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps
from randnla.operators import blocks
from randnla.operators.base import Operator

_FAILURE_PROBABILITY = 1e-6
_ROUNDING = 8  # eps


class ProjectionError(NamedTuple):
    """How much of A a projection misses."""

    error: float  # relative
    bound: float  # on `error`, but for a chance of about one in a million

    def is_rounding(self, dtype: DType) -> bool:
        """Tell whether a higher rank could only fit rounding errors."""
        return self.error <= _ROUNDING * eps(dtype)

    def truncated(self, s: Array) -> tuple[Array, Array]:
        """Return the error and its bound at each rank from 0 up, given the singular values kept."""
        shares = (s.astype(np.float64) / (norm(s) or 1)) ** 2
        tails = np.append(np.cumsum(shares[::-1])[::-1], 0)
        error, bound = (np.sqrt(e**2 + max(0, 1 - e**2) * tails) for e in self)
        return error, bound


class ErrorGauge:
    """Measures projections of one matrix, as ‖A‖² − ‖Â‖² while that is more than noise.

    Beyond that, and where ‖A‖ is not cheap, it applies the residual to Gaussian probes. They are
    drawn once: no approximation depends on them, so they serve for any number.
    """

    def __init__(self, A: Operator, rng: Generator, *, precise: bool) -> None:
        self._A, self._rng, self._count = A, rng, 32 if precise else 8
        self._total = A.frobenius_norm()
        self._noise = eps(A.dtype) * (16 + math.sqrt(max(A.shape)))
        self._probes: tuple[Array, Array] | None = None

    def __call__(self, captured: float, approximation: Callable[[Array], Array]) -> ProjectionError:
        """Measure the projection Â whose norm is `captured` and whose product is given."""
        if self._total == 0:
            return ProjectionError(0.0, 0.0)
        if (
            self._total is not None
            and (lost := 1 - (captured / self._total) ** 2) > 30 * self._noise
        ):
            return ProjectionError(math.sqrt(lost), math.sqrt(lost + self._noise))
        if self._probes is None:
            G = standard_normal(self._rng, (self._A.shape[1], self._count), self._A.dtype)
            self._probes = G, self._A @ G
        G, AG = self._probes
        E = blocks.add(AG, approximation(G), -1.0)
        missed = blocks.norm(E) / math.sqrt(self._count)
        if not missed:
            return ProjectionError(0.0, 0.0)
        # At rounding level the probes' own errors outweigh the residual's.
        most = missed * _inflation(E) if missed > _ROUNDING * eps(E.dtype) * captured else missed
        return ProjectionError(
            *(e / (self._total or math.hypot(captured, e)) for e in (missed, most))
        )


def _inflation(E: Array) -> float:
    """Bound the factor by which the probes E = RG can understate ‖R‖_F.

    ‖E‖² is close to a χ² variable with ‖R‖_F⁴/‖RᴴR‖_F² degrees of freedom per probe (Satterthwaite,
    1946), and the probes' Gram matrix estimates that ratio.
    """
    E = blocks.scale(E, unit_scale(blocks.norm(E), E.dtype))
    G, c = blocks.inner(E, E), E.shape[1]
    squares = G.diagonal().real
    overlap = norm(G - np.diag(G.diagonal())) ** 2 / (c * (c - 1)) / float(squares.mean()) ** 2
    freedom = c / min(1.0, 2 * overlap + 1 / len(E))
    return math.sqrt(freedom / 2 / gammaincinv(freedom / 2, _FAILURE_PROBABILITY))
