"""Checking many solutions at once, where their residuals would cost as much as the solve did."""

import math
from typing import Any

import numpy as np

from randnla.core.checks import check_tolerance
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.quadratics.equilibration import ResidualMetric
from randnla.quadratics.factoring import Inverse

_PROBES = 32
_MARGIN = 4  # So many probes find a norm this many times too small once in 10¹⁴ times.


class ProbedSolve:
    """Solves HX = B once, and measures each residual along random directions Z.

    Zᴴ(B − HX) is ZᴴB − (HZ)ᴴX, which takes no product with X. Only a residual at rounding level is
    accepted so. There a recomputed one is itself good to no more digits than this estimate.

    References
    ----------
    Freivalds (1977). Probabilistic machines can use less running time.
    """

    def __init__(
        self, H: Operator, inverse: Inverse, metric: ResidualMetric, tol: float | None
    ) -> None:
        self._H = H
        self._inverse = inverse
        self._metric = metric
        # A huge x would put any residual at rounding level, so it must be small beside b too.
        self._most = min(check_tolerance(tol) or 1, eps(H.dtype) ** 0.25)
        self._Z = standard_normal(as_generator(0), (H.shape[0], _PROBES), H.dtype)
        self._HZ = H @ self._Z

    def __call__(self, h: Array) -> dict[str, Any] | None:
        """Return the fields of a result, or ``None`` if any column may need refinement."""
        units = unit_scale(column_norms(h), h.dtype)
        B = blocks.scale(h, units)
        with np.errstate(all="ignore"):
            X = self._inverse(B)
            rows = blocks.inner(self._Z, B) - blocks.inner(self._HZ, X)
            x = blocks.scale(X, 1 / units)
        if not (blocks.is_finite(x) and blocks.is_finite(rows)):
            return None

        # For Gaussian Z, the mean of ‖Zᴴr‖² is ‖r‖² times the number of probes.
        residuals = column_norms(rows) / math.sqrt(_PROBES)
        lengths = column_norms(B)
        rounding = eps(h.dtype) * (lengths + self._metric.terms(self._H, X)[0])
        if not (residuals <= np.minimum(2 * rounding, self._most * lengths / _MARGIN)).all():
            return None
        return {"x": x, "residual_norm": residuals / units, "iterations": 0, "converged": True}
