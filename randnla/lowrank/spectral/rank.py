"""Counting the singular values above a threshold."""

from collections.abc import Callable

import numpy as np

from randnla.classical.dense_svd import direct_rounding, singular_values
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.types import Array, eps, in_double
from randnla.operators.base import Operator
from randnla.operators.views.widened import can_widen, widened

FIRST_RANK, FIRST_RTOL = 16, 0.1  # a cheap first look, enough where few values stand well clear
_ROUNDING = 32  # eps times the largest value: what is below is rounding error
_TIGHTENING = 100  # of rtol, each time that a value is in doubt
_FINEST_POWER = 0.75  # of eps: the rtol below which it is tightened no more

# Given k and rtol, at least k leading values; how far below the true ones they may be; and whether
# that was certified.
Values = Callable[[int, float], tuple[Array, float, bool]]


def count_above(values: Values, A: Operator, tol: float) -> int:
    """Double k until a value falls short, then tighten rtol until none is in doubt."""
    full = min(A.shape)
    floor = _ROUNDING * eps(in_double(A.dtype) if can_widen(A) else A.dtype)
    k = min(FIRST_RANK, full)
    rtol = FIRST_RTOL
    while True:
        with supervised():
            s, slack, converged = values(k, rtol)
        finest = eps(s.dtype) ** _FINEST_POWER
        s = s.astype(np.float64)
        least = int(np.sum(s > tol * s[0] * (1 + slack)))
        most = int(np.sum(s * (1 + slack) > tol * s[0]))
        if most == len(s) < full:
            k = min(2 * len(s), full)
        elif least == most or rtol < finest or not converged:
            break
        else:
            k = min(most + 1, full)
            rtol = rtol / _TIGHTENING
    if not converged or (s[0] and tol < floor):
        warn_unconverged(f"Singular values near tol={tol:.1e} could not be resolved. Raise tol.")
    return int(np.sum(s > tol * s[0]))


def count_by_lapack(A: Operator, tol: float) -> int:
    """Count among all the values, in double precision if single leaves one of them in doubt."""
    s = singular_values(A)
    rounding = 2 * direct_rounding(max(A.shape), A.dtype) * s[0]
    if np.abs(s - tol * s[0]).min() < rounding and can_widen(A):
        s = singular_values(widened(A))
    return count_above(lambda k, rtol: (s, 0.0, True), A, tol)


def least_rank(s: Array, error: float, full: int, tol: float) -> int:
    """Guess low at the count, from the leading values and the relative error that they leave."""
    if not s[-1] > tol * s[0] or not error < 1:
        return len(s)
    s = s.astype(float) / s[0]
    tail = (s @ s) * error**2 / (1 - error**2) - (full - len(s)) * tol**2
    return int(min(len(s) + max(tail, 0) / s[-1] ** 2, full))
