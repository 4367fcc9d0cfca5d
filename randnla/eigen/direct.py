"""LAPACK on a pencil, and factors of A − σB for the values that its rounding would hide."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from randnla.core.calls import is_stopped
from randnla.core.errors import warn_unconverged
from randnla.core.repairs import may_repair, repair
from randnla.core.results import amended
from randnla.core.types import Array
from randnla.eigen.base import solve_pencil
from randnla.eigen.pencil import Pencil, wanted
from randnla.eigen.root import SingularMassError
from randnla.eigen.shift_invert import ShiftInvert, end_by_factors
from randnla.lowrank.accuracy import RESIDUAL_SHARE, ROUNDING
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.results import EVDResult
from randnla.lowrank.spectral.evd import DirectEVD
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import check_semidefinite

_LOST = "rounding at the scale of ‖A‖ hid a wanted value"
_GAIN = 1e3  # in accuracy, for which a factorisation is worth its cost


def by_lapack(
    pencil: Pencil, k: int, which: str, sigma: float | None, rtol: float, rng: Generator
) -> EVDResult:
    """Pick k of all the pairs, unless B is singular or their rounding errors are too large."""
    try:
        w, V = pencil.all_pairs()
    except SingularMassError:
        if which != "smallest" and sigma is None:
            raise
        return by_factors(pencil, k, which, sigma, rtol, rng)
    order = wanted(w, k, which, sigma)
    if _is_lost_in_rounding(pencil, w[order], V[:, order], rtol, np.abs(w).max()) and may_repair():
        repair(_LOST, "ShiftInvert took over")
        return by_factors(pencil, k, which, sigma, rtol, rng)
    return pencil.result(w[order], V[:, order], DirectEVD(which=which), 0)


def by_factors(
    pencil: Pencil, k: int, which: str, sigma: float | None, rtol: float, rng: Generator
) -> EVDResult:
    """Shift to `sigma`, or else beyond the wanted end, and invert."""
    if sigma is None:
        return end_by_factors(pencil, k, which, ShiftInvert(rtol=rtol), rng)
    return solve_pencil(ShiftInvert(sigma=sigma, rtol=rtol), pencil, k, rng)


def with_small_values_resolved(
    fit: EVDResult,
    bound: float | None,
    problem: Callable[[], tuple[Pencil, Generator]],
    which: str,
    rtol: float,
) -> EVDResult:
    """Return pairs from Lanczos or LAPACK, or better ones from factors if eps·‖A‖ spoils them.

    The `problem` is set up only if a `bound` on ‖A‖ leaves that possible.
    """
    errs_by_norm = isinstance(fit.algorithm, KrylovEVD | DirectEVD)
    if not errs_by_norm or is_stopped() or not _is_far_below(fit.w, bound or math.inf):
        return fit
    pencil, rng = problem()
    if not _is_lost_in_rounding(pencil, fit.w, fit.V, rtol, pencil.size):
        return fit
    if pencil.can_factor():
        repair(_LOST, "ShiftInvert took over")
        return by_factors(pencil, len(fit.w), which, None, rtol, rng)
    rounding = ROUNDING * pencil.eps * pencil.size
    if rounding <= rtol * np.abs(fit.w).max():
        return fit
    warn_unconverged(
        f"eigh's values may be off by {rounding:.1e}, as a few rows dwarf the rest and no factors "
        "fit in memory. Give a preconditioner as M."
    )
    return amended(fit, converged=False)


def as_semidefinite(fit: EVDResult, A: Operator, pencil: Pencil) -> EVDResult:
    """Refuse a plainly negative value, for which a penalty on other rows is no excuse."""
    size = min(pencil.size, _GAIN * pencil.stiffnesses_of(fit.V).max())
    check_semidefinite(fit.w, A, size)
    return amended(fit, w=np.maximum(fit.w, 0))


def _is_far_below(w: Array, size: float) -> bool:
    """Tell whether the first of the wanted values is far below a norm of this size."""
    return bool(size > _GAIN * abs(float(w[0])))


def _is_lost_in_rounding(pencil: Pencil, w: Array, V: Array, rtol: float, size: float) -> bool:
    """Tell whether errors of eps·`size` matter to these pairs, and factors would make far less.

    Factors err by eps times the shift, which is near w₁, and the entries that a vector meets.
    """
    if not _is_far_below(w, size):
        return False
    spread = np.ptp(w) if len(w) > 1 else np.inf
    allowed = RESIDUAL_SHARE * rtol * np.minimum(np.abs(w), spread)
    is_in_doubt = allowed < ROUNDING * pencil.eps * size
    would_gain = _GAIN * (pencil.stiffnesses_of(V) + abs(float(w[0]))) < size
    return bool(np.any(is_in_doubt & would_gain))
