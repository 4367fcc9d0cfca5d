"""Normal equations whose first solution is backward stable, for data with a few strong directions.

The rounding errors in AᵀA go with the squared lengths of the columns. In real data those are mostly
due to a few singular values, and so the errors are large beside all the others. The first solution
then needs a correction, which with many right-hand sides costs twice as much as it did. So those
few directions, as a sample of rows shows them, are shrunk before squaring, at a cost of low rank.
"""

import math
from typing import NamedTuple

import numpy as np

from randnla.backend.blas import quiet_blas, thread_count
from randnla.backend.threads import parallel_map, spans
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.leastsquares.factoring.squaring import SQUARES, sampled_rows, whitener_of_gram
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.problem import CACHED_ENTRIES, System
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size

MANY_SIDES = 12  # from which a correction costs more than shrinking does

_SAMPLE = 128
_MOST_DIRECTIONS = 24
_LEAST_WEIGHT = 0.5  # their share of ‖A‖_F², below which shrinking them would gain little
_LEAST_ROUNDS = 4  # bands for each thread
_MOST_HEIGHT = 2048  # rows in a band
_LEAST_PIECE = 128  # rows, in the pieces of a band that are read at a time


class FirstSolution(NamedTuple):
    """The solution of the normal equations, of which no residual has been computed."""

    x: Array
    fitted: Array  # ‖Tx‖, for each column


class Deflated(NamedTuple):
    """An inverse factor, and the solution that came with it."""

    estimator: FactorEstimator
    first: FirstSolution


def suits_deflation(size: Size) -> bool:
    """Tell whether it is a tall, real matrix in memory, with many right-hand sides."""
    medium = size.medium
    is_here = size.has_all_entries and not (medium.is_slow or medium.has_own_moments)
    return is_here and size.dtype.kind == "f" and not size.is_wide and size.sides >= MANY_SIDES


def by_deflation(system: System, b: Array) -> Deflated | None:
    """Factor and solve in one pass, unless the system's precision cannot resolve it."""
    A = system.data
    m, n = A.shape

    # G = (TM)ᵀTM and C = (AM)ᵀb, for an M that shrinks the strong directions.
    with np.errstate(all="ignore"), quiet_blas(m * n):
        M = _Shrinking.of(sampled_rows(A, _SAMPLE).astype(system.dtype, copy=False))
        G, C = _products(A, M, b[:m])
        if system.delta:  # The ridge adds μMᵀM.
            mu = system.delta * system.delta
            U, V = M.congruence(mu * M.E)
            G += blocks.inner(U, V)
            G[np.diag_indices(n)] += mu

    # W whitens TM, and so MW whitens T.
    W = whitener_of_gram(G, A, 0.0, system.cutoff)
    if W is None or not (W.size and blocks.is_finite(C)):
        return None

    with quiet_blas(m * n):
        # The Gram matrix of T itself is M⁻ᵀGM⁻¹, whose diagonal has the lengths of the columns.
        inverse = M._replace(s=1 / M.s)
        U, V = inverse.congruence(G @ inverse.E)
        lengths = np.sqrt((G.diagonal() + (U * V).sum(axis=0)).clip(0), dtype=float)
        estimator = FactorEstimator(system, M.times(W), lengths)
        if system.widened_for(estimator.condition, SQUARES * n * n):
            return None

        w = blocks.inner(W, C)
        x = M.times(blocks.times(W, w))
        return Deflated(estimator, FirstSolution(x, column_norms(w)))


class _Shrinking(NamedTuple):
    """M = I − P·diag(1 − s)·Q, where QP = I. It multiplies each column of P by its s."""

    P: Array
    s: Array
    Q: Array

    @classmethod
    def of(cls, sample: Array) -> "_Shrinking":
        """Bring the largest singular values down to 1, when the columns have unit length."""
        lengths = column_norms(sample).astype(sample.dtype)
        sample = ratio(sample, lengths)
        squares, U = np.linalg.eigh(sample @ sample.T)

        is_strong = squares > 1
        is_strong[:-_MOST_DIRECTIONS] = False
        if squares[is_strong].sum() < _LEAST_WEIGHT * squares.sum():
            is_strong[:] = False

        sigma = np.sqrt(squares[is_strong])
        V = sample.T @ U[:, is_strong] / sigma
        return cls(ratio(V, lengths[:, None]), 1 / sigma, V.T * lengths)

    @property
    def E(self) -> Array:
        """The factor of M = I − EQ."""
        return np.asarray(self.P * (1 - self.s))

    def times(self, X: Array) -> Array:
        """Return MX."""
        product = self.E @ (self.Q @ X)
        return np.asarray(np.subtract(X, product, out=product))

    def congruence(self, GE: Array) -> tuple[Array, Array]:
        """Return the U and V for which MᵀGM = G + UᵀV, given the product of G and E."""
        K = (self.E.T @ GE) @ self.Q / 2 - GE.T
        return np.vstack([K, self.Q]), np.vstack([self.Q, K])


class _Sums:
    """One thread's share of DᵀD and Dᵀb, for D = AM. Fresh memory is dear, so bands reuse it."""

    def __init__(self, A: Operator, M: _Shrinking, b: Array, height: int) -> None:
        self._A = A
        self._E = M.E
        self._Q = M.Q
        self._b = b
        n = A.shape[1]
        dtype = M.Q.dtype
        self._band = np.empty((height, n), dtype)
        self._square = np.empty((n, n), dtype)
        self._product = np.empty((n, b.shape[1]), dtype)
        self.G = np.zeros((n, n))  # in double precision, as the sums may be long
        self.C = np.zeros((n, b.shape[1]))

    def add(self, start: int, stop: int) -> None:
        """Add the terms of those rows."""
        D = self._band[: stop - start]
        with np.errstate(all="ignore"):
            for top, bottom in spans(len(D), max(CACHED_ENTRIES // D.shape[1], _LEAST_PIECE)):
                X = self._A.read_band(start + top, start + bottom)
                piece = D[top:bottom]
                np.matmul(X @ self._E, self._Q, out=piece)
                np.subtract(X, piece, out=piece)
            self.G += np.matmul(D.T, D, out=self._square)
            self.C += np.matmul(D.T, self._b[start:stop], out=self._product)


def _products(A: Operator, M: _Shrinking, b: Array) -> tuple[Array, Array]:
    """Return DᵀD and Dᵀb, for D = AM."""
    m = A.shape[0]
    threads = thread_count()
    rounds = max(_LEAST_ROUNDS, math.ceil(m / (threads * _MOST_HEIGHT)))
    height = math.ceil(m / (threads * rounds))
    bands = spans(m, height)
    sums = [_Sums(A, M, b, height) for _ in range(threads)]

    # In each round, every thread adds one band to its own sums.
    for first in range(0, len(bands), threads):
        tasks = list(zip(sums, bands[first:], strict=False))
        parallel_map(lambda task: task[0].add(*task[1]), tasks)

    G = sums[0].G
    C = sums[0].C
    for other in sums[1:]:
        G += other.G
        C += other.C
    return G.astype(M.Q.dtype, copy=False), C.astype(M.Q.dtype, copy=False)
