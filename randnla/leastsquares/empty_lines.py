"""Rows and columns of zeros, which have no part in the solution of least norm."""

import numpy as np

from randnla.core.results import amended
from randnla.core.scaling import column_norms
from randnla.core.types import Array, Sparse
from randnla.leastsquares.base import LeastSquaresResult


def filled_lines(S: Sparse) -> tuple[Array, Array]:
    """Return the rows and the columns of a CSR matrix that are not zero."""
    if not S.data.all():
        S = S.copy()
        S.eliminate_zeros()
    is_filled = np.zeros(S.shape[1], bool)
    is_filled[S.indices] = True
    return np.flatnonzero(np.diff(S.indptr)), np.flatnonzero(is_filled)


def with_empty_lines(
    b: Array, rows: Array, columns: Array, n: int, fit: LeastSquaresResult
) -> LeastSquaresResult:
    """Turn a fit on those rows and columns into one for all of b, with n unknowns."""
    x = np.zeros((n, *fit.x.shape[1:]), fit.x.dtype)
    x[columns] = fit.x
    unmet = column_norms(np.delete(b.reshape(len(b), -1), rows, axis=0))
    residual = np.hypot(fit.residual_norm, unmet)
    return amended(fit, x=x, residual_norm=float(residual[0]) if b.ndim == 1 else residual)
