"""From a triangular factor R to a matrix W that makes RW orthonormal, whatever the rank.

Rank is judged with the columns scaled to unit length, so that it does not depend on their units.
The range of W is the row space in the *unscaled* variables, where least norm is asked for.
"""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import solve_triangular

from randnla.classical.dense_svd import small_svd
from randnla.core.scaling import column_norms, norm
from randnla.core.types import Array, DType, eps, real_dtype
from randnla.kernels.householder import HouseholderQR, stacked_triangle
from randnla.operators import blocks


def rank_cutoff(rows: int, dtype: DType) -> float:
    """Return what rounding can leave of a zero singular value, when columns have unit length."""
    return eps(dtype) * (16 + math.sqrt(rows))


def significant(values: Array, rows: int, ridge: float = 0.0) -> Array:
    """Tell which singular values to count: those above rounding, and any that a `ridge` resolves.

    A ridge above rounding damps the noise by itself, and a cut near it would take real values.
    """
    largest = float(np.max(values, initial=0))
    noise = rank_cutoff(rows, values.dtype) * largest
    return values > (min(noise, ridge / 1000) if ridge > 4 * eps(values.dtype) * largest else noise)


def triangular_factor(A: Array, delta: float) -> Array:
    """Return the square R factor of [A; δI]."""
    n = A.shape[1]
    R = HouseholderQR(A).R
    return with_ridge(np.pad(R, ((0, n - len(R)), (0, 0))) if len(R) < n else R, delta)


def with_ridge(R: Array, delta: float) -> Array:
    """Return the R factor of [R; δI]. `R` is destroyed."""
    if not delta:
        return R
    return stacked_triangle(R, delta * np.eye(len(R), dtype=R.dtype, order="F"), triangular=True)


def whiten_by_cholesky(G: Array, delta: float) -> Array | None:
    """Return R⁻¹ for RᴴR = G + δ²I, or ``None`` if squaring lost too many digits or the range."""
    limits = np.finfo(G.dtype)
    squares = G.diagonal().real.astype(np.float64) + delta * delta
    if not ((squares > limits.tiny / limits.eps**2) & (squares < limits.max / 4)).all():
        return None
    lengths = np.sqrt(squares).astype(limits.dtype)
    scaled = G / lengths / lengths[:, None]
    np.fill_diagonal(scaled, 1)
    try:
        R = scipy.linalg.cholesky(scaled, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    inverse = _bounded_inverse(R, math.sqrt(1e3 * eps(G.dtype)))
    return None if inverse is None else _unscaled(inverse, lengths)


def has_full_rank(R: Array, cutoff: float) -> bool:
    """Tell, in a few triangular solves, whether R is far from singular. When in doubt, say no."""
    reciprocal = scipy.linalg.get_lapack_funcs("trcon", (R,))(R)[0]
    return bool(reciprocal > 10 * cutoff)


def whiten_by_qr(R: Array, cutoff: float) -> Array:
    """Return R⁻¹ if that exists numerically, and else turn to pivoting."""
    scaled, lengths = _equilibrated(R)
    inverse = _bounded_inverse(scaled, cutoff)
    return whiten_by_pivoting(R, cutoff) if inverse is None else _unscaled(inverse, lengths)


def whiten_by_pivoting(R: Array, cutoff: float) -> Array:
    """Whiten by column-pivoted QR, or by the SVD where that leaves the rank in doubt."""
    scaled, lengths = _equilibrated(R)
    T, order = scipy.linalg.qr(scaled, mode="r", pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(T.diagonal()) > cutoff))
    inverse = _bounded_inverse(T[:rank, :rank], cutoff)
    if inverse is None:
        return whiten_by_svd(R, cutoff)
    W = np.zeros((len(R), rank), R.dtype)
    W[order[:rank]] = inverse
    return _least_norm(W, T[:rank], order, scaled, lengths, cutoff)


def whiten_by_svd(R: Array, cutoff: float) -> Array:
    """Return VΣ⁻¹ for the singular values that stand above rounding."""
    scaled, lengths = _equilibrated(R)
    _, s, Vh = small_svd(scaled)
    cutoff += 2 * eps(R.dtype) * float(s[0])
    rank = int(np.sum(s > cutoff))
    W = Vh[:rank].conj().T / s[:rank]
    if rank in (0, len(R)):
        return _unscaled(W, lengths)
    T, order = scipy.linalg.qr(Vh[:rank], mode="r", pivoting=True, check_finite=False)
    return _least_norm(W, T, order, scaled, lengths, cutoff)


def _equilibrated(R: Array) -> tuple[Array, Array]:
    lengths = column_norms(R).astype(real_dtype(R.dtype))
    lengths[lengths == 0] = lengths.max() or 1
    return R / lengths, lengths


def _unscaled(W: Array, lengths: Array) -> Array:
    with np.errstate(over="ignore"):
        W = W / lengths[:, None]
    if not np.isfinite(W).all():
        raise OverflowError(f"the preconditioner is too large for {W.dtype}; rescale the columns")
    return W


def _bounded_inverse(R: Array, cutoff: float) -> Array | None:
    """Return R⁻¹ if its 2-norm is below 1/cutoff. Substitution, unlike trtri, makes RR⁻¹ ≈ I."""
    if not len(R):
        return R
    if not np.abs(R.diagonal()).min() > cutoff:
        return None
    identity = np.eye(len(R), dtype=R.dtype, order="F")
    inverse: Array = solve_triangular(R, identity, overwrite_b=True, check_finite=False)
    size = norm(inverse) * cutoff
    if 1 <= size < math.sqrt(len(R)):  # The Frobenius norm cannot decide.
        size = norm((cutoff * inverse) @ (cutoff * inverse).conj().T) ** 0.5
    return inverse if size < 1 else None


def _least_norm(W: Array, T: Array, order: Array, R: Array, lengths: Array, cutoff: float) -> Array:
    """Unscale W and project the null space out of it. `T` is a pivoted basis of R's rows."""
    n, rank = W.shape
    if rank in (0, n):
        return _unscaled(W, lengths)
    N = np.zeros((n, n - rank), W.dtype)
    N[order[:rank]] = -solve_triangular(T[:, :rank], T[:, rank:], check_finite=False)
    N[order[rank:], np.arange(n - rank)] = 1
    is_graded = lengths.max() > 16 * lengths.min()
    N = _without_noise(N, W, order[:rank], R, cutoff) if is_graded else N
    N = blocks.scale(N.T, lengths.min() / lengths).T
    Q = _orthonormal_by_rows(N) if is_graded else blocks.qr(N)[0]
    W = _unscaled(W, lengths)
    for _ in range(1 + is_graded):
        W -= Q @ (Q.conj().T @ W)
    return W


def _without_noise(N: Array, W: Array, basic: Array, R: Array, cutoff: float) -> Array:
    """Zero the entries of null vectors that are only rounding errors.

    Unscaling would magnify them, and tie a short column into a dependence that it has no part in.
    """
    sizes = column_norms(N)
    noise = cutoff * np.outer(column_norms(W[basic].T), sizes)
    cleaned = N.copy()
    cleaned[basic] = np.where(np.abs(N[basic]) > noise, N[basic], 0)
    return np.where(column_norms(R @ cleaned) <= 2 * cutoff * sizes, cleaned, N)


def _orthonormal_by_rows(N: Array) -> Array:
    """Orthonormalise. Sorting rows and pivoting keep short rows accurate (Cox and Higham, 1998)."""
    rows = np.argsort(-np.abs(N).max(axis=1), kind="stable")
    Q = np.empty_like(N)
    Q[rows] = scipy.linalg.qr(N[rows], mode="economic", pivoting=True, check_finite=False)[0]
    return Q
