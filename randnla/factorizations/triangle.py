"""The R factor of a tall matrix without its Q, in memory that does not grow with the rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.linalg import get_lapack_funcs, solve_triangular

from randnla.backend.blas import quiet_blas
from randnla.backend.threads import spans
from randnla.backend.triangular import gram_of_product
from randnla.classical.pivoting import pivoted_triangle
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.streams import Key, draw_key, normal_rows, standard_normal
from randnla.core.types import Array, eps, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.passes import RowPass, all_rows

# Pivots are raised to eps to this power: far above rounding, yet so low that squaring what lies
# below loses nothing.
_FLOOR = 0.6
_MOST_DISTORTION = 8  # of a length by the sketch, either way
_LEAST_PIVOT = 0.2  # Cholesky's are about 1, unless the products are too inexact to resolve them.
_DENSE_SHARE = 1 / 12  # of the entries, from which dense bands are faster than products
_SHARED_ROWS = 8192  # A shorter band is not shared out among our threads.
# A block has at most so many columns and entries, and there are at least so many blocks.
_BLOCK_WIDTH = 16
_BLOCK_ENTRIES = 2**24
_BLOCKS = 16
_LEAST_BANDS = 8  # so that a dense band is a small part of A
_BAND_ENTRIES = 2**20  # in a band of a narrow matrix, where `_SHARED_ROWS` would hold fewer


def sketched_triangle(A: Operator, SA: Array, rng: Generator) -> Array | None:
    """Return an n×n F with FᴴF = AᴴA, or ``None`` if the sketch `SA`, which is destroyed, is poor.

    The preconditioner R₁ is pivoted, so each row is about as long as its diagonal entry. That
    makes its explicit inverse safe: the errors in a column of AR₁⁻¹ are as large as the row that
    later multiplies them is small.
    """
    lengths = column_norms(SA)
    if not lengths.all() and _has_entries(A, lengths == 0, rng):
        return None

    # R₁, J = the pivoted QR of the sketch, with its columns scaled and its least pivots raised.
    units = unit_scale(lengths, A.dtype)
    SA *= units
    R_1, J = pivoted_triangle(SA, overwrite=True)
    del SA
    R_1, resolved = _floored(R_1.astype(in_double(A.dtype), copy=False), eps(A.dtype) ** _FLOOR)

    # G = XᴴX for X = A[:, J] R₁⁻¹, whose columns are long only if the sketch shrank a direction.
    with np.errstate(all="ignore"):
        G = _preconditioned_gram(A, units, J, R_1, rng)
    if not (np.isfinite(G).all() and G.diagonal().real.max() <= _MOST_DISTORTION**2):
        A @ np.ones(A.shape[1], A.dtype)  # A stored NaN that the sketch passed over raises here.
        return None

    # F = chol(G) R₁, with its columns back in order.
    F = (_root(G, resolved) @ R_1)[:, np.argsort(J)]
    F[:, lengths == 0] = 0
    is_stretched = lengths * units > _MOST_DISTORTION * column_norms(F)
    return None if is_stretched.any() else F / units


def _has_entries(A: Operator, is_chosen: Array, rng: Generator) -> bool:
    """Tell whether any of the chosen columns is not zero."""
    probe = standard_normal(rng, (A.shape[1], 1), A.dtype) * is_chosen[:, None]
    return blocks.norm(A @ probe) > 0


def _floored(R: Array, floor: float) -> tuple[Array, int]:
    """Scale up the rows of a pivoted R whose pivots are below `floor`, and count the others."""
    pivots = np.abs(R.diagonal())
    for j in np.flatnonzero(pivots < floor):
        if pivots[j] > eps(R.dtype) ** 2:
            R[j] *= floor / pivots[j]
        else:  # Nothing in the row could matter.
            R[j, j:] = 0
            R[j, j] = floor
    return R, int(np.count_nonzero(pivots >= floor))


def _preconditioned_gram(A: Operator, units: Array, J: Array, R: Array, rng: Generator) -> Array:
    """Return the upper triangle of XᴴX, for X = (A·diag(units))[:, J] R⁻¹."""
    m, n = A.shape
    R = np.asfortranarray(R)
    W = get_lapack_funcs("trtri", (R,))(R)[0]

    # By bands of rows, if those are dense enough.
    if (A.stored_entries or 0) >= _DENSE_SHARE * m * n:
        height = max(1, min(m // _LEAST_BANDS, max(_SHARED_ROWS, _BAND_ENTRIES // n)))
        work = partial(_gram_of_rows, gram_of_product(W.astype(A.dtype)), units[J], J)
        with quiet_blas(m * n if height >= _SHARED_ROWS else None):
            return np.asarray(A.run_pass(RowPass(work, height=height))[1])

    # By products: X = AM, so XᴴX = Mᴴ(AᴴAM).
    M = (W[np.argsort(J)] * units[:, None]).astype(A.dtype, copy=False)
    by_columns = RowPass(partial(_gram_of_columns, M, draw_key(rng)))
    try:
        Z = require_finite(A, A.run_pass(by_columns)[1])
    except TypeError:  # It has no adjoint.
        return require_finite(A, _gram_by_pairs(A, M))
    return np.asarray(solve_triangular(R, (Z * units[:, None])[J], trans="C", check_finite=False))


def _gram_of_rows(
    gram: Callable[[Array], Array], units: Array, J: Array, band: Operator, _: slice
) -> tuple[None, Array]:
    X = all_rows(band)
    # Permute the columns, and keep the layout in memory.
    X = X.T.take(J, axis=0).T if X.strides[0] < X.strides[1] else X.take(J, axis=1)
    with np.errstate(all="ignore"):
        X *= units
        return None, gram(X).astype(in_double(X.dtype), copy=False)


def _gram_of_columns(M: Array, key: Key, band: Operator, rows: slice) -> tuple[None, Array]:
    """Return AᴴAM for a band of A, by blocks of columns.

    A sparse product adds its terms one by one. If m are equal, as in a table of indicators, they
    round alike and lose about m/100 eps. A little noise, taken out afterwards, makes them unequal.
    """
    m = band.shape[0]
    Z = np.empty(M.shape, in_double(M.dtype), order="F")
    noise = normal_rows(key, 1, M.dtype, rows.start, rows.stop) * (eps(M.dtype) / m) ** 0.5
    with np.errstate(all="ignore"):
        for block in _column_blocks(band):
            B = np.broadcast_to(noise, (m, block.stop - block.start))
            Z[:, block] = band.fused_product(M[:, block], B)[1]
        return None, Z - band.adjoint_product(noise)


def _gram_by_pairs(A: Operator, M: Array) -> Array:
    """Return the upper triangle of (AM)ᴴ(AM), holding two blocks of AM at a time."""
    G = np.zeros(M.shape, in_double(M.dtype))
    column_blocks = _column_blocks(A)
    for i, left in enumerate(column_blocks):
        X = A.product(M[:, left])
        for right in column_blocks[i:]:
            G[left, right] = blocks.inner(X, X if right is left else A.product(M[:, right]))
    return G


def _column_blocks(A: Operator) -> list[slice]:
    m, n = A.shape
    width = max(1, min(_BLOCK_WIDTH, _BLOCK_ENTRIES // m, n // _BLOCKS))
    return [slice(*span) for span in spans(n, width)]


def _root(G: Array, resolved: int) -> Array:
    """Return C with CᴴC = G, from the upper triangle of a G that is near I in its leading columns.

    What remains after those may be rounding errors, and indefinite. Its eigenvalues are clipped.
    """
    C, failure = get_lapack_funcs("potrf", (G,))(G)
    if failure:
        resolved = min(resolved, failure - 1)
    pivots = C.diagonal().real[:resolved]
    k = int(np.argmin(np.append(pivots, 0) >= _LEAST_PIVOT))
    if k == len(G):
        return np.asarray(C)

    # Cholesky for the first k columns, and eigenvectors for their Schur complement.
    C = np.zeros_like(C)
    if k:
        C[:k, :k] = get_lapack_funcs("potrf", (G,))(G[:k, :k])[0]
        C[:k, k:] = solve_triangular(C[:k, :k], G[:k, k:], trans="C", check_finite=False)
    w, V = np.linalg.eigh(G[k:, k:] - C[:k, k:].conj().T @ C[:k, k:], UPLO="U")
    C[k:, k:] = np.sqrt(w.clip(0))[:, None] * V.conj().T
    return np.asarray(C)
