"""A solution of a singular sparse system, from the factors of a regular one next to it."""

import numpy as np
from scipy.sparse import diags_array

from randnla.core.scaling import column_norms
from randnla.core.types import Array, Sparse, eps, in_double
from randnla.operators.views.row_balance import row_sums
from randnla.preconditioning.superlu import SparseLU

_SHIFT = 32  # eps of each row. Rounding errors, divided by this, go into the null space.
_STEPS = 3
_SOLVED_POWER = 0.6  # of eps: the relative residual of a guess that is worth having


def off_zero(S: Sparse) -> Sparse:
    """Raise the diagonal of a CSR matrix by a little more than rounding, in double precision."""
    sizes = row_sums(S, np.abs(S.data))
    sizes[sizes == 0] = sizes.max() or 1
    return (S + diags_array(_SHIFT * eps(S.dtype) * sizes)).tocsr()


def nearby_solution(S: Sparse, shifted: Sparse, b: Array) -> Array:
    """Refine on the factors of `shifted`. Raise `LinAlgError` unless that solves Sx = b.

    Each step multiplies the residual along an eigenvalue λ by δ/(λ + δ), for the shift δ. So it
    converges if b is in the range of S, and that meets the null space only in zero (Riley, 1955).
    """
    dtype = np.result_type(S.dtype, b.dtype)
    B = b.reshape(len(b), -1).astype(in_double(dtype))
    X = np.zeros_like(B)
    lu = SparseLU(shifted)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            X += lu.solve(B - S @ X)
        X = X.astype(dtype)
        is_solved = column_norms(B - S @ X) <= eps(dtype) ** _SOLVED_POWER * column_norms(B)
    if not is_solved.all():
        raise np.linalg.LinAlgError("A is singular, and b does not seem to be in its range.")
    return X.reshape(b.shape)
