"""Counting the singular values above a threshold: by LAPACK, or by searches of growing rank."""

import numpy as np
from numpy.random import Generator

from randnla.classical.dense_svd import direct_rounding, singular_values
from randnla.core.budget import foresee
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.types import Array, eps, in_double
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.krylov.svd import KrylovSVD, leading_values
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.widened import can_widen, widened

# A cheap first search, which is enough where a few values stand well clear of the threshold.
FIRST_RANK = 16
FIRST_RTOL = 0.1

_TIGHTENING = 100  # of rtol, each time that a value is in doubt
_FINEST_POWER = 0.75  # of eps: the rtol below which it is tightened no more


def count_by_lapack(A: Operator, tol: float) -> int:
    """Count among all the values, in double precision if single leaves one of them in doubt."""
    s = singular_values(A)
    rounding = 2 * direct_rounding(max(A.shape), A.dtype) * s[0]
    if np.abs(s - tol * s[0]).min() < rounding and can_widen(A):
        s = singular_values(widened(A))
    return _count(s.astype(np.float64), A, tol, converged=True)


def count_by_search(algorithm: KrylovSVD, A: Operator, tol: float, rng: Generator) -> int:
    """Double k until a value falls short, then tighten rtol until none is in doubt."""
    n = min(A.shape)
    k = min(FIRST_RANK, n)
    rtol = FIRST_RTOL
    likely = 0  # a low guess at the count, from what the last search left
    while True:
        foresee(algorithm, cost(algorithm, Size.of(A, k=min(max(2 * k, likely), n))))
        with supervised():
            fit = leading_values(algorithm, A, k, rtol, rng)
        likely = _least_rank(fit.s, fit.error, n, tol)

        # Each true value lies between s and (1 + rtol)·s, the first of them too.
        s = fit.s.astype(np.float64)
        least = int(np.sum(s > tol * s[0] * (1 + rtol)))
        most = int(np.sum(s * (1 + rtol) > tol * s[0]))
        if most == len(s) < n:
            k = min(2 * len(s), n)
        elif least == most or rtol < eps(fit.s.dtype) ** _FINEST_POWER or not fit.converged:
            return _count(s, A, tol, converged=fit.converged)
        else:
            k = min(most + 1, n)
            rtol /= _TIGHTENING


def _count(s: Array, A: Operator, tol: float, *, converged: bool) -> int:
    """Count the values above the threshold, with a warning if that is within their errors."""
    finest = in_double(A.dtype) if can_widen(A) else A.dtype
    if not converged or (s[0] and tol < ROUNDING * eps(finest)):
        warn_unconverged(f"Singular values near tol={tol:.1e} could not be resolved. Raise tol.")
    return int(np.sum(s > tol * s[0]))


def _least_rank(s: Array, error: float, n: int, tol: float) -> int:
    """Guess low at the count, from the leading values and the relative error that they leave."""
    if not s[-1] > tol * s[0] or not error < 1:
        return len(s)

    # Of the squares that are left, those below the threshold hold at most tol² each.
    s = s.astype(float) / s[0]
    tail = (s @ s) * error**2 / (1 - error**2) - (n - len(s)) * tol**2
    return int(min(len(s) + max(tail, 0) / s[-1] ** 2, n))
