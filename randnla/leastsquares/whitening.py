"""From a triangular factor R to a matrix W that makes RW orthonormal, whatever the rank.

Rank is judged with the columns scaled to unit length, so that it does not depend on their units.
The range of W is the row space in the *unscaled* variables, where least norm is asked for.

The two can conflict. If the columns are graded, and the null space is known only roughly,
projecting it out magnifies its error until RW is far from orthonormal. Then the norm that is made
least counts the longest columns' variables for more, which leaves the residual as it is. A wide
system needs the range itself: with `keep_range`, the shortest columns count for less in the rank.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import solve_triangular

from randnla.backend.householder import HouseholderQR, stacked_triangle
from randnla.backend.threads import spans
from randnla.classical.dense_svd import small_svd
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, DType, eps, real_dtype
from randnla.operators import blocks

_INVERTED_AT_ONCE = 512  # columns
_MILD_SPREAD = 16  # of the column norms, which a projection may safely ignore
_MOST_ERROR = 1e-2  # in the null space, as a projection magnifies it
_LEAST_CUTOFF = 16  # eps: the part of the rounding that does not grow with the rows
_BELOW_RIDGE = 1000  # A cut stays so many times below a ridge, to take no value that matters.
_RESOLVED = 1e3  # eps: an eigenvalue of a scaled Gram matrix that still has three digits
_SAFE_RANGE = 0.25  # of the range of exponents, in which no product of a few numbers overflows
_TRCON_MARGIN = 10  # on LAPACK's condition number, which is an estimate, and in the 1-norm
_NEAR_CUTOFF = 256  # eps·σ₁: a value so little above the cutoff is computed again by QR iteration


def rank_cutoff(rows: int, dtype: DType) -> float:
    """Return what rounding can leave of a zero singular value, when columns have unit length."""
    return eps(dtype) * (_LEAST_CUTOFF + math.sqrt(rows))


def significant(values: Array, rows: int, ridge: float = 0.0) -> Array:
    """Tell which singular values to count: those above rounding, and any that a `ridge` resolves.

    A ridge above rounding damps the noise by itself, and a cut near it would take real values.
    """
    largest = float(np.max(values, initial=0))
    cutoff = rank_cutoff(rows, values.dtype) * largest
    if ridge > 4 * eps(values.dtype) * largest:
        cutoff = min(cutoff, ridge / _BELOW_RIDGE)
    return values > cutoff


def triangular_factor(A: Array, delta: float) -> Array:
    """Return the square R factor of [A; δI]."""
    n = A.shape[1]
    R = HouseholderQR(A).R
    if len(R) < n:
        R = np.pad(R, ((0, n - len(R)), (0, 0)))
    return with_ridge(R, delta)


def with_ridge(R: Array, delta: float) -> Array:
    """Return the R factor of [R; δI]. `R` is destroyed."""
    if not delta:
        return R
    return stacked_triangle(R, delta * np.eye(len(R), dtype=R.dtype, order="F"), triangular=True)


def is_in_safe_range(sizes: Array, dtype: DType) -> Array:
    """Tell which magnitudes can be multiplied in `dtype` with no need for scaling."""
    most = float(np.finfo(dtype).max) ** _SAFE_RANGE
    return np.asarray((1 / most < sizes) & (sizes < most))


def least_resolved(dtype: DType) -> float:
    """Return the least length, beside 1, that still has three digits when found from squares."""
    return math.sqrt(_RESOLVED * eps(dtype))


def most_for_cholesky(dtype: DType) -> float:
    """Return the ‖R⁻¹‖, for columns of unit length, at which squaring leaves three digits."""
    return 1 / least_resolved(dtype)


def unit_gram(G: Array, delta: float) -> tuple[Array, Array] | None:
    """Return G + δ²I scaled to a unit diagonal, and the scales; ``None`` if out of range."""
    limits = np.finfo(G.dtype)
    squares = G.diagonal().real.astype(np.float64) + delta * delta
    if not ((squares > limits.tiny / limits.eps**2) & (squares < limits.max / 4)).all():
        return None
    lengths = np.sqrt(squares).astype(limits.dtype)
    scaled = G / lengths
    scaled /= lengths[:, None]
    np.fill_diagonal(scaled, 1)
    return scaled, lengths


def whiten_by_cholesky(G: Array, delta: float, cutoff: float = 0.0) -> Array | None:
    """Return R⁻¹ for RᴴR = G + δ²I, or ``None`` if squaring lost too many digits or the range."""
    unit = unit_gram(G, delta)
    if unit is None:
        return None
    scaled, lengths = unit

    # LAPACK works in place on Fortran order. The transpose of R is the lower factor of Gᵀ.
    is_transposed = not scaled.flags.f_contiguous
    potrf, trtri = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (scaled,))
    R, failure = potrf(scaled.T if is_transposed else scaled, is_transposed, overwrite_a=True)
    cutoff = max(cutoff, 1 / most_for_cholesky(G.dtype))
    if failure or not np.abs(R.diagonal()).min() > cutoff:
        return None

    # This leaves RW − I of about eps·κ, which is nothing beside what squaring left.
    W, _ = trtri(R, is_transposed, overwrite_c=True)
    if is_transposed:
        W = W.T
    if not _is_bounded(W, cutoff):
        return None
    W /= lengths[:, None]
    return np.asarray(W)


def has_full_rank(R: Array, cutoff: float) -> bool:
    """Tell, in a few triangular solves, whether R is far from singular. When in doubt, say no."""
    reciprocal = scipy.linalg.get_lapack_funcs("trcon", (R,))(R)[0]
    return bool(reciprocal > _TRCON_MARGIN * cutoff)


def factor_of_gram(G: Array, delta: float) -> Array:
    """Return an R with RᴴR = G + δ²I at any rank. Its singular values are good to √eps."""
    lengths = np.sqrt(G.diagonal().real)
    w, V = np.linalg.eigh(ratio(ratio(G, lengths), lengths[:, None]))
    return triangular_factor(np.sqrt(w.clip(0))[:, None] * V.conj().T * lengths, delta)


def whiten_by_qr(R: Array, cutoff: float, *, keep_range: bool = False) -> Array:
    """Return R⁻¹ if that exists numerically, and else turn to pivoting."""
    lengths = _lengths(R)
    inverse = bounded_inverse(R / lengths, cutoff)
    if inverse is not None:
        return _unscaled(inverse, lengths)
    if not keep_range:
        return whiten_by_pivoting(R, cutoff)

    # Count the shortest columns for less and less in the rank, until the projection is safe.
    floor = float(lengths.min())
    while True:
        basis = by_pivoting(R, np.maximum(lengths, floor), cutoff)
        W = basis.projected(basis.lengths)
        if W is not None:
            return W
        floor = _halfway(floor, lengths.max())


def whiten_by_pivoting(R: Array, cutoff: float) -> Array:
    """Whiten by column-pivoted QR, or by the SVD where that leaves the rank in doubt."""
    return by_pivoting(R, _lengths(R), cutoff).of_least_norm()


def whiten_by_svd(R: Array, cutoff: float) -> Array:
    """Return VΣ⁻¹ for the singular values that stand above rounding."""
    return _by_svd(R, _lengths(R), cutoff).of_least_norm()


def whiten_unscaled(R: Array, cutoff: float) -> Array:
    """Do as `whiten_by_svd` does, but judge the rank in the units given, as LAPACK does."""
    longest = np.full(len(R), _lengths(R).max())
    return _by_svd(R, longest, cutoff).of_least_norm()


class _Basis(NamedTuple):
    """For R·diag(lengths)⁻¹: a W that whitens it, and null vectors N that complete W to a basis."""

    W: Array
    N: Array
    lengths: Array
    cutoff: float

    def of_least_norm(self) -> Array:
        """Return the unscaled W, projected in the norm nearest to the user's that is safe."""
        reciprocals = 1 / self.lengths
        floor = float(reciprocals.min())
        while True:
            W = self.projected(np.minimum(self.lengths, 1 / floor))
            if W is not None:
                return W
            floor = _halfway(floor, reciprocals.max())

    def projected(self, units: Array) -> Array | None:
        """Project N out of W, both divided by `units`, unless that is unsafe; and unscale."""
        if not self.W.size or not self.N.size:
            return _unscaled(self.W, self.lengths)

        # Q spans the null space in those units. Grading magnifies its errors by `growth`.
        is_graded = _is_graded(units)
        weights = (units.min() / units)[:, None]
        N = blocks.scale(self.N, weights)
        if is_graded:
            Q = orthonormal_by_rows(N)
            with np.errstate(all="ignore"):
                growth = np.max(column_norms(Q / weights) * column_norms(Q * weights))
            if not growth <= max(_MILD_SPREAD, _MOST_ERROR / (self.cutoff * norm(self.W))):
                return None
        else:
            Q, _ = blocks.qr(N)

        W = _unscaled(self.W, units)
        W -= Q @ (Q.conj().T @ W)
        if is_graded:  # A second projection mends what cancellation lost.
            W -= Q @ (Q.conj().T @ W)
        return _unscaled(W, self.lengths / units)


def by_pivoting(R: Array, lengths: Array, cutoff: float) -> _Basis:
    """Find the rank and a basis by pivoted QR; or by the SVD, if that leaves the rank in doubt."""
    T, order = scipy.linalg.qr(R / lengths, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(T.diagonal()) > cutoff))
    inverse = bounded_inverse(T[:rank, :rank], cutoff)
    if inverse is None:
        return _by_svd(R, lengths, cutoff)
    W = np.zeros((R.shape[1], rank), R.dtype)
    W[order[:rank]] = inverse
    return _completed(W, T[:rank], order, R, lengths, cutoff)


def _by_svd(R: Array, lengths: Array, cutoff: float) -> _Basis:
    _, s, Vh = small_svd(R / lengths)
    cutoff += 2 * eps(R.dtype) * float(s[0])
    if np.any((cutoff < s) & (s < cutoff + _NEAR_CUTOFF * eps(R.dtype) * s[0])):
        # Divide and conquer, as NumPy 2.5 has it, can be off by 60 eps·σ₁: all of such a value.
        _, s, Vh = scipy.linalg.svd(R / lengths, check_finite=False, lapack_driver="gesvd")

    rank = int(np.sum(s > cutoff))
    W = Vh[:rank].conj().T / s[:rank]
    if rank in (0, R.shape[1]):
        return _Basis(W, W[:, :0], lengths, cutoff)
    T, order = scipy.linalg.qr(Vh[:rank], mode="r", pivoting=True, check_finite=False)
    return _completed(W, T, order, R, lengths, cutoff)


def _completed(W: Array, T: Array, order: Array, R: Array, lengths: Array, cutoff: float) -> _Basis:
    """Find the null vectors. `T` is a pivoted basis of the scaled R's rows."""
    n, rank = W.shape
    if rank in (0, n):
        return _Basis(W, W[:, :0], lengths, cutoff)

    # In the pivoted order, T = [T₁, T₂] has the null vectors [−T₁⁻¹T₂; I].
    N = np.zeros((n, n - rank), W.dtype)
    N[order[:rank]] = -solve_triangular(T[:, :rank], T[:, rank:], check_finite=False)
    N[order[rank:], np.arange(n - rank)] = 1
    if _is_graded(lengths):
        N = _without_noise(N, W, order[:rank], R / lengths, cutoff)
    return _Basis(W, N, lengths, cutoff)


def _lengths(R: Array) -> Array:
    lengths = column_norms(R).astype(real_dtype(R.dtype))
    lengths[lengths == 0] = lengths.max() or 1
    return lengths


def _is_graded(lengths: Array) -> bool:
    return bool(lengths.max() / _MILD_SPREAD > lengths.min())


def _halfway(low: float, high: float) -> float:
    """Return the geometric mean, which halves the decades between them."""
    return math.sqrt(low) * math.sqrt(high)


def _unscaled(W: Array, lengths: Array) -> Array:
    with np.errstate(over="ignore"):
        W = W / lengths[:, None]
    if not np.isfinite(W).all():
        raise OverflowError(f"the preconditioner is too large for {W.dtype}; rescale the columns")
    return W


def bounded_inverse(R: Array, cutoff: float) -> Array | None:
    """Return R⁻¹ if its 2-norm is below 1/cutoff. Substitution, unlike trtri, makes RR⁻¹ ≈ I."""
    if not len(R):
        return R
    if not np.abs(R.diagonal()).min() > cutoff:
        return None
    inverse = np.eye(len(R), dtype=R.dtype, order="F")
    for start, stop in spans(len(R), _INVERTED_AT_ONCE):  # The rows after `stop` stay zero.
        block = inverse[:stop, start:stop]
        block[:] = solve_triangular(R[:stop, :stop], block, check_finite=False)
    return inverse if _is_bounded(inverse, cutoff) else None


def _is_bounded(inverse: Array, cutoff: float) -> bool:
    """Tell whether the 2-norm is below 1/cutoff."""
    size = norm(inverse) * cutoff
    if 1 <= size < math.sqrt(len(inverse)):  # The Frobenius norm cannot decide.
        size = norm((cutoff * inverse) @ (cutoff * inverse).conj().T) ** 0.5
    return size < 1


def _without_noise(N: Array, W: Array, basic: Array, R: Array, cutoff: float) -> Array:
    """Zero the entries of null vectors that are only rounding errors.

    Unscaling would magnify them, and tie a short column into a dependence that it has no part in.
    """
    sizes = column_norms(N)
    noise = cutoff * np.outer(column_norms(W[basic].T), sizes)
    cleaned = N.copy()
    cleaned[basic] = np.where(np.abs(N[basic]) > noise, N[basic], 0)
    return np.where(column_norms(R @ cleaned) <= 2 * cutoff * sizes, cleaned, N)


def orthonormal_by_rows(N: Array) -> Array:
    """Orthonormalise. Sorting rows and pivoting keep short rows accurate (Cox and Higham, 1998)."""
    rows = np.argsort(-np.abs(N).max(axis=1), kind="stable")
    Q = np.empty_like(N)
    Q[rows] = scipy.linalg.qr(N[rows], mode="economic", pivoting=True, check_finite=False)[0]
    return Q
