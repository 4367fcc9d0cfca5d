"""A triangular factor of a matrix from its Gram matrix, where plain Cholesky would fail.

Pivoted Cholesky takes the columns that squaring leaves well apart. The rest are projected out of
the matrix itself, as in block Gram–Schmidt, and only they need Householder QR. The cost is that of
Cholesky for a few dependent columns, and nears that of QR when half of them are.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs, solve_triangular

from randnla.backend.blas import quiet_blas
from randnla.backend.householder import HouseholderQR
from randnla.core.scaling import norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, eps
from randnla.leastsquares.whitening import most_for_cholesky, unit_gram
from randnla.operators.base import Operator

_LEAST_PIVOT = 1e5  # times eps; the least eigenvalue can be a few tens of times less
_MOST_OVERLAP = 1e-2  # of the two blocks of Q


class PivotedCholesky(NamedTuple):
    """The first `rank` rows of the factor of a Gram matrix that was scaled to a unit diagonal."""

    R: Array
    order: Array
    rank: int
    lengths: Array  # of the columns, in that order


def pivoted_factor(
    K: Operator, G: Array, delta: float, least_share: float
) -> tuple[Array, Array] | None:
    """Return R and J with [K; δI][:, J] = QR, for a Q that is orthonormal to about a percent.

    `G` holds KᴴK in its upper triangle. What the projection leaves behind could pass for a
    singular value, so it must be far below the least, or be mere rounding. If not, or if Cholesky
    takes less than that share of the columns, return ``None``.
    """
    pivoted = pivoted_cholesky(G, delta)
    if pivoted is None:
        return None
    R, J, k, lengths = pivoted
    n = len(G)
    unit = eps(G.dtype)
    if k < least_share * n or K.shape[0] < n:
        return None

    # Cholesky's block, of the first k columns.
    head = np.asfortranarray(R[:k, :k])
    size = _inverse_norm(head)
    if not size < most_for_cholesky(G.dtype):
        return None
    if k == n:
        return R * lengths, J

    # The other columns are projected once, or twice, which leaves so much of the first k in them.
    for left_behind in (unit * size, unit**2 * size**3):
        # KN is those columns less their projections.
        N = np.zeros((n, n - k), G.dtype, order="F")
        N[J[:k]] = -solve_triangular(head, R[:k, k:], check_finite=False) / lengths[:k, None]
        N[J[k:], np.arange(n - k)] = 1 / lengths[k:]
        with quiet_blas(K.stored_entries):
            rest = K @ N
        R[k:, k:] = HouseholderQR(np.vstack([rest, delta * N]) if delta else rest).R
        if left_behind <= unit or left_behind * _inverse_norm(R) < _MOST_OVERLAP:
            return R * lengths, J

        overlap = K.H @ rest + delta * (delta * N)
        R[:k, k:] += solve_triangular(head, overlap[J[:k]] / lengths[:k, None], trans="C")
    return None


def pivoted_cholesky(G: Array, delta: float) -> PivotedCholesky | None:
    """Factor G + δ²I, for as long as the pivots are well above rounding."""
    unit_diagonal = unit_gram(G, delta)
    if unit_diagonal is None:
        return None
    scaled, lengths = unit_diagonal
    pstrf = get_lapack_funcs("pstrf", (G,))
    R, order, k, _ = pstrf(scaled, tol=_LEAST_PIVOT * eps(G.dtype), overwrite_a=True)
    J = order - 1
    return PivotedCholesky(np.tril(R.T).T, J, k, lengths[J])


def _inverse_norm(R: Array) -> float:
    """Estimate ‖R⁻¹‖ by inverse iteration. It is not finite if R is singular."""
    if not R.diagonal().all():
        return math.inf
    z = standard_normal(as_generator(0), (len(R), 1), R.dtype)
    with np.errstate(all="ignore"):
        for trans in "NCNC":
            z = solve_triangular(R, z / norm(z), trans=trans, check_finite=False)
    return norm(z)
