"""The SVD of a matrix that is small on at least one side."""

import math
from functools import partial

import numpy as np
import scipy.linalg

from randnla.backend.householder import HouseholderQR
from randnla.classical.orthogonalization import fast_qr
from randnla.core.memory import require_memory
from randnla.core.types import Array, DType, eps
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.storage.dense import lapack_copy

# BLAS adds up the long sums of Householder QR a few hundred terms at a time. Equal terms, the
# worst case, lose an eps for about twice this many rows.
_ROWS_PER_EPS = 2048
_ROUNDING_FLOOR = 32  # eps that are allowed to LAPACK, however few the rows
OBLONG = 1.2  # rows for each column, beyond which QR first reduces the matrix to a square


def direct_rounding(rows: int, dtype: DType) -> float:
    """Bound the error in any singular value from LAPACK, relative to the largest."""
    return eps(dtype) * (_ROUNDING_FLOOR + rows / _ROWS_PER_EPS)


def wide_svd(B: Array) -> tuple[Array, Array, Array]:
    """Return the economic SVD of a wide array, after a QR that is faster than LAPACK's own."""
    if not 0 < 2 * len(B) <= B.shape[1]:
        return small_svd(B)
    P, R = fast_qr(B.T)
    W, s, Zh = small_svd(R.T)
    return W, s, blocks.times(P, Zh.T).T


def small_svd(B: Array, *, by_scipy: bool = False) -> tuple[Array, Array, Array]:
    """Return LAPACK's economic SVD, by the slower driver if divide and conquer fails.

    Next to a call of SciPy's, NumPy's would have to fight its idle threads: say `by_scipy` there.
    """
    svd = partial(scipy.linalg.svd, check_finite=False) if by_scipy else np.linalg.svd
    try:
        W, s, Zh = svd(B, full_matrices=False)
    except np.linalg.LinAlgError:
        W, s, Zh = scipy.linalg.svd(B, full_matrices=False, lapack_driver="gesvd")
    return W, s, Zh


def singular_values(A: Operator) -> Array:
    """Return all singular values, from a dense copy."""
    m, n = A.shape
    require_memory(m * n + 2 * min(m, n) ** 2, A.dtype, f"The full SVD of a {m}×{n} matrix")
    tall = lapack_copy(A if m >= n else A.T)
    is_oblong = len(tall) > OBLONG * tall.shape[1]
    square = HouseholderQR(tall, overwrite=True).R if is_oblong else tall
    return scipy.linalg.svdvals(square, overwrite_a=True, check_finite=False)


def singular_values_cost(size: Size) -> float:
    """Those of a square cost about as much as a Hermitian eigenproblem with its vectors."""
    m = size.m
    n = size.n
    if not size.has_room(m * n + 2 * n * n):
        return math.inf
    reducing = costs.qr(m, n, size.dtype) if m > OBLONG * n else 0.0
    return costs.dense_copy(size) + reducing + costs.eigh(n, size.dtype)
