"""A bound on the error in a least-squares solution, from what judging it has already computed.

With T of full rank, x* − x = (TᴴT)⁻¹Tᴴr exactly. The computed gradient shows that error, up to the
rounding errors in r, which T⁺ passes on, and those in Tᴴr, which (TᴴT)⁻¹ does. These two are the κ
and the κ² terms of Wedin's bound, with the columns scaled alike in one factor of the second.
As in LAPACK's bounds, a sum is taken to err by eps times its terms, unless r shows a trend.

References
----------
Wedin (1973). Perturbation theory for pseudo-inverses. Björck (1991). Component-wise perturbation
analysis and error bounds for linear least squares solutions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, eps
from randnla.leastsquares.judging.backward_error import Assessment, BackwardErrorEstimator
from randnla.operators import blocks

_CANCELLATION = 16  # roundings in ‖b‖ − ‖r‖
_BANDS = 32  # enough to see a trend in r
PROBES = 4
MARGIN = 3  # on an estimate that no recomputed residual backs


class Sizes(NamedTuple):
    """What the bound needs of a solution: a number for each column, and nothing of A."""

    x: Array  # ‖x‖
    least: Array  # a lower bound on ‖x*‖ that holds however wrong x is
    terms: Array  # the rounding error in r
    residual: Array  # that in Tᴴr, for a column of unit length
    row_space: Array  # ‖T‖‖x‖ times the rounding unit, if the row space is itself computed
    unit: float  # that of the precision in which x is returned

    @classmethod
    def of(cls, estimator: BackwardErrorEstimator, state: Assessment, b: Array) -> "Sizes":
        """Measure a solution."""
        system = estimator.system
        unit = eps(system.dtype)
        x = blocks.column_norms(state.x[: system.matrix.shape[1]])
        if system.is_wide:
            zero = 0 * x
            residual = MARGIN * unit * blocks.column_norms(state.x)
            return cls(x, zero, zero, residual, zero, eps(system.precision))

        # ‖Tx*‖² is at least ‖b‖² − ‖r‖², and ‖x*‖ at least ‖Tx*‖/‖T‖.
        length = blocks.column_norms(b)
        r = blocks.column_norms(state.r)
        difference = length - r - _CANCELLATION * unit * length
        fitted = np.sqrt(np.maximum(difference * (length + r), 0))
        is_cut = estimator.rank not in (None, len(estimator.lengths))
        return cls(
            x=x,
            least=fitted / np.where(estimator.size > 0, estimator.size, np.inf),
            terms=unit * estimator.terms(state.x, b),
            residual=unit * (r + _long_sum_error(state.r, system.longest_sum)),
            row_space=is_cut * unit * estimator.size * x,
            unit=eps(system.precision),
        )

    def relative(self, error: Array) -> Array:
        """Turn a bound on ‖x − x*‖ into one on the relative error."""
        with np.errstate(all="ignore"):
            bound = error / np.maximum(self.x - error, self.least)
        return np.where(error == 0, 0, np.where(np.isnan(bound), np.inf, bound + self.unit))


def forward_error(estimator: BackwardErrorEstimator, state: Assessment, b: Array) -> Any:
    """Bound the relative error of each column, or return ``None`` if ‖T⁺‖ is unknown."""
    inverse = estimator.inverse_norm()
    if inverse is None:
        return None
    sizes = Sizes.of(estimator, state, b)
    with np.errstate(all="ignore"):
        error = estimator.distance(state) + estimator.scaled_condition() * sizes.residual
        if not estimator.system.is_wide:
            error = inverse * (error + sizes.terms + sizes.row_space)
    return sizes.relative(error)


def by_inverse_iteration(
    inverse: Callable[[Array], Array], lengths: Array, gradient: Array, sizes: Sizes
) -> Array:
    """Bound it for a tall T that has no factor, but a way to apply (TᴴT)⁺."""
    Z = standard_normal(as_generator(0), (len(lengths), PROBES), gradient.dtype)
    solved = inverse(np.hstack([gradient, lengths * Z]))
    step, noise = np.hsplit(solved, [gradient.shape[1]])

    # `noise` lies mostly along the least singular vectors, so one more solve shows ‖T⁺‖².
    weak = blocks.scale(noise, ratio(1, column_norms(noise)))
    inverse_norm = np.sqrt(column_norms(inverse(weak)).max())

    rounding = inverse_norm * (sizes.terms + sizes.row_space)
    rounding += norm(noise) / PROBES**0.5 * sizes.residual
    return sizes.relative(MARGIN * (column_norms(step) + rounding))


def _long_sum_error(r: Array, longest_sum: int) -> Any:
    """Return what more a column of one sign loses in Tᴴr, in units of eps, if r has a trend.

    The partial sums then dwarf the total. Their rounding errors are the same at every correction,
    so no gradient shows them. A remote block is summed in short pieces, and escapes this.
    """
    if not isinstance(r, np.ndarray):
        return 0.0
    starts = np.arange(0, len(r), math.ceil(len(r) / _BANDS))
    partial_sums = np.cumsum(np.add.reduceat(r, starts), axis=0)
    return np.abs(partial_sums).max(axis=0) * (longest_sum / len(r)) ** 0.5 / 4
