"""Rows and columns of zeros, which have no part in the solution of least norm."""

import math

import numpy as np

from randnla.core.results import amended
from randnla.core.scaling import column_norms
from randnla.core.types import Array, Sparse, eps
from randnla.leastsquares.base import LeastSquaresResult


def lines_to_keep(S: Sparse) -> tuple[Array, Array]:
    """Return the rows and the columns that are not zero, of a CSR matrix that is square or wide.

    Rank is judged with the columns alike, or the rows if it is wide. Where those are far from alike
    as given, enough empty lines stay for it to remain square, or wide.
    """
    rows, columns = _filled_lines(S)
    m, n = S.shape
    if m == n and len(rows) < len(columns) and _are_graded(S.T, columns):
        rows = _padded(rows, len(columns), m)
    elif m < n and len(rows) >= len(columns) > 0 and _are_graded(S, rows):
        columns = _padded(columns, len(rows) + 1, n)
    return rows, columns


def _are_graded(S: Sparse, rows: Array) -> bool:
    sizes = abs(S).max(axis=1).toarray().ravel()[rows]
    return bool(sizes.max() * math.sqrt(eps(S.dtype)) > sizes.min())


def _padded(lines: Array, count: int, total: int) -> Array:
    empty = np.delete(np.arange(total), lines)
    return np.union1d(lines, empty[: count - len(lines)])


def _filled_lines(S: Sparse) -> tuple[Array, Array]:
    if not S.data.all():
        S = S.copy()
        S.eliminate_zeros()
    is_filled = np.zeros(S.shape[1], bool)
    is_filled[S.indices] = True
    return np.flatnonzero(np.diff(S.indptr)), np.flatnonzero(is_filled)


def with_zeros(columns: Array, n: int, x: Array) -> Array:
    """Turn a solution for those columns into one with n unknowns."""
    whole = np.zeros((n, *x.shape[1:]), x.dtype)
    whole[columns] = x
    return whole


def with_empty_lines(
    b: Array, rows: Array, columns: Array, n: int, fit: LeastSquaresResult
) -> LeastSquaresResult:
    """Turn a fit on those rows and columns into one for all of b, with n unknowns."""
    x = with_zeros(columns, n, fit.x)
    unmet = column_norms(np.delete(b.reshape(len(b), -1), rows, axis=0))
    residual = np.hypot(fit.residual_norm, unmet)
    return amended(fit, x=x, residual_norm=float(residual[0]) if b.ndim == 1 else residual)
