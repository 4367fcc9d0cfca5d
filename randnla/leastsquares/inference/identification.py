"""From a factor of the Gram matrix to covariances, and to the coefficients that have none.

A coefficient is *identified* if no null vector moves it. Every generalised inverse of the Gram
matrix then gives it the same variance, so that can be found with the columns scaled alike.

References
----------
Rao (1962). A note on a generalized inverse of a matrix with applications to problems in
mathematical statistics.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from randnla.core.checks import is_finite
from randnla.core.scaling import column_norms
from randnla.core.types import Array, DType, with_precision
from randnla.leastsquares.factoring.squaring import spectral_norm
from randnla.leastsquares.whitening import bounded_inverse, by_pivoting, orthonormal_by_rows


class Whitening(NamedTuple):
    """For T·diag(lengths)⁻¹: a W that makes it orthonormal, and a basis N of its null space.

    The rows of N that go with identified coefficients are exactly zero.
    """

    W: Array
    N: Array
    lengths: Array

    @classmethod
    def of(cls, R: Array, lengths: Array, cutoff: float) -> Self:
        """Whiten any R with RᴴR = TᴴT, whose columns are off by up to `cutoff` times `lengths`."""
        lengths = np.where(lengths > 0, lengths, lengths.max() or 1)
        is_triangle = R.shape[0] == R.shape[1] and not np.tril(R, -1).any()
        W = bounded_inverse(R / lengths, cutoff) if is_triangle else None
        if W is not None:
            return cls(W, W[:, :0], lengths)
        W, N = by_pivoting(R, lengths, cutoff)[:2]
        if not W.size:
            return cls(W, np.eye(len(W), dtype=W.dtype), lengths)
        # Errors E in the columns move a null vector z by about W·Ez. Each has a 1 that is exact.
        noise = cutoff * np.outer(column_norms(W.T), column_norms(N))
        return cls(W, np.where((np.abs(N) > noise) | (N == 1), N, 0), lengths)

    def sensitivity(self) -> float:
        """Estimate ‖W‖², by which an error in the Gram matrix is magnified in a variance."""
        return spectral_norm(self.W) ** 2 if self.W.size else 0.0

    def covariance(self, J: Array, mu: float, followers: Array | None = None) -> Array:
        """Return the block for distinct columns J. Any ridge μ is already a part of T.

        If T is what regressions left of some columns, then their coefficients, the `followers`,
        say how the other unknowns move with these. They count in the norm that is made least.
        """
        is_free = np.asarray(self.N.any(axis=1))
        with np.errstate(over="ignore", invalid="ignore"):
            W = self.W / self.lengths[:, None]
            if not is_free[J].any():
                return _outer(W[J])
            if not mu and is_free[J].all():
                return np.diag(np.full(len(J), np.inf, W.dtype))

            # The pseudoinverse has no part in the null space.
            N = self.N * (self.lengths[is_free].min() / self.lengths[:, None])
            N /= column_norms(N)
            moved = W[is_free]
            moves = N[is_free]
            if followers is not None:
                moved = np.vstack([moved, followers @ W])
                moves = np.vstack([moves, followers @ N])
            Q = orthonormal_by_rows(moves)
            null_space = np.zeros_like(N)
            null_space[is_free] = Q[: is_free.sum()]
            W = W[J] - null_space[J] @ (Q.conj().T @ moved)

            if mu:  # It is lost in the rounding of A, and yet is all that holds the null space.
                return _outer(np.hstack([W, null_space[J] / math.sqrt(mu)]))
            C = _outer(W)
        free = np.flatnonzero(is_free[J])
        C[np.ix_(free, free)] = 0
        C[free, free] = np.inf
        return C


def narrowed(C: Array, dtype: DType) -> Array:
    """Round a block to the precision of `dtype`. An infinity must not come of overflow."""
    with np.errstate(over="ignore"):
        rounded = C.astype(with_precision(C.dtype, dtype), copy=False)
    if rounded is not C:
        _require_finite(rounded[np.isfinite(C)])
    return rounded


def _outer(W: Array) -> Array:
    C = W @ W.conj().T
    if C.dtype.kind == "c":  # Only a real product comes out exactly symmetric.
        C = C / 2 + C.conj().T / 2
    return _require_finite(C)


def _require_finite(C: Array) -> Array:
    if not is_finite(C):
        raise OverflowError(f"the covariance is too large for {C.dtype}; rescale the columns of A")
    return C
