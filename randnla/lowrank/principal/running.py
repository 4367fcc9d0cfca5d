"""The mean and the scatter of rows that arrive in batches."""

import math
from typing import Any, Self

import numpy as np

from randnla.backend.householder import HouseholderQR
from randnla.backend.threads import spans
from randnla.classical.dense_evd import leading_pairs
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, norm, ratio, safe_scale, unit_scale
from randnla.core.types import Array, eps
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.operators.base import Operator
from randnla.operators.scatter import Scatter

_SQUARES = 6  # n×n arrays that are held at once
_RTOL = 1e-8  # what squaring may do to a wanted variance
_SPARE_FACTOR = 4  # rows of a sketch, for each wanted one,
_LEAST_SPARE = 200  # and at the least beyond them
_BAND_ENTRIES = 2**22
_DOUBLE = np.dtype(np.float64)


class RunningScatter:
    """Σ(x − mean)(x − mean)ᵀ over real rows x, as G + RᵀR, of which k eigenpairs are wanted.

    Rows are squared into G only if that leaves eight digits to the k-th eigenvalue, and to the sum
    of those after it; the others are kept in R by QR. So the result does not depend on the batches.
    If an n×n matrix does not fit, there is no G, and R is cut to its leading singular vectors. The
    largest squares that are cut add up to a bound on the error of every eigenvalue (Ghashami et
    al., 2016).

    Nothing that it holds is changed in place, so a shallow copy is a snapshot.

    Attributes
    ----------
    count, mean, norms
        How many rows there were, their mean, and the norm of each column about it.
    cut
        The root of that bound, which is 0 if nothing was cut.
    """

    def __init__(self, n: int, k: int) -> None:
        self.count = 0
        self.norms = np.zeros(n)
        self.cut = 0.0
        self._n = n
        self._k = k
        self._is_exact = fits_in_memory(_SQUARES * n * n, _DOUBLE)
        self._height = n if self._is_exact else min(n, max(_SPARE_FACTOR * k, k + _LEAST_SPARE))
        self._origin = np.zeros(n)
        self._offset = np.zeros(n)  # of the mean from the origin. Apart, they keep its digits.
        self._G: Array | None = None
        self._R: list[Array] = []
        self._level = 0.0  # a lower bound on that eigenvalue and that sum, which can only grow
        self._dropped = 0.0  # the Frobenius norm of all that was cut

    @classmethod
    def resumed(cls, count: int, mean: Array, norms: Array, R: Array, dropped: float) -> Self:
        """Go on from the leading rows ΣVᵀ of a factor. The norm of the others was `dropped`."""
        k, n = R.shape
        scatter = cls(n, k)
        scatter.count = count
        scatter.norms = norms
        scatter._origin = mean.astype(_DOUBLE)
        scatter._R = [R]
        scatter._dropped = dropped
        scatter.cut = min(dropped, norm(R[-1]))
        return scatter

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "squares" in state:  # as an older pickle has them
            self.norms = np.sqrt(vars(self).pop("squares"))
            self.cut = np.sqrt(vars(self).pop("error"))
        if "_dropped" not in state:
            total = norm(self.norms)
            kept = float(ratio(norm(self._stacked()), total))
            self._dropped = total * math.sqrt(max(1 - kept**2, 0)) if self.cut else 0.0

    @property
    def mean(self) -> Array:
        return self._origin + self._offset

    def add(self, A: Operator) -> None:
        """Take in some rows. If one has a NaN, nothing changes."""
        m, n = A.shape
        if not self.count:
            self._origin = A.rows([0])[0].astype(_DOUBLE)
        if self._is_exact and m >= n and self._add_squared(A):
            return
        A.frobenius_norm()  # It refuses a bad value.
        for start, stop in spans(m, max(self._height, _BAND_ENTRIES // n)):
            self._add_rows(A.read_band(start, stop))

    def leading(self) -> tuple[Array, Array, float]:
        """Return the roots of the k largest eigenvalues, their vectors as rows, and the rest.

        That is the root of the sum of the other eigenvalues.
        """
        R = self._stacked()
        if self._G is not None:
            G = self._G + R.T @ R
            if self._is_harmless(G):
                w, V = leading_pairs(G, self._k)
                rest = math.sqrt(max(np.trace(G) - w.sum(), 0)) if self._k < self._n else 0.0
                return np.sqrt(w.clip(0)), V.T, math.hypot(rest, self._dropped)
            R = np.vstack([_factor_of_semidefinite(self._G), R])

        R = np.pad(R, ((0, max(0, self._k - len(R))), (0, 0)))
        _, s, Vh = DirectSVD()(R, self._k)
        # Project twice: a column that dwarfs the rest leaves errors along its own component.
        for _ in range(2):
            R = R - R @ Vh.T @ Vh
        return s, Vh, math.hypot(norm(R), self._dropped)

    def _add_squared(self, A: Operator) -> bool:
        """Square a batch in one pass, and tell whether that could be kept."""
        scatter = Scatter.of(A, _DOUBLE, centre=True)
        if scatter is None:
            return False
        m = A.shape[0]
        step = (scatter.origin - self._origin) + (scatter.offset - self._offset)
        G = scatter.G + self.count * m / (self.count + m) * np.outer(step, step)
        norms = np.sqrt(G.diagonal().clip(0))
        is_kept = self._absorbed(G, self._stacked())
        if is_kept:
            self._advance(m, step, norms)
        return is_kept

    def _add_rows(self, band: Array) -> None:
        """Centre so that the rows' squares include the move of the mean (Chan et al., 1983)."""
        m = len(band)
        X = (band - self._origin) - self._offset
        step = X.mean(axis=0)
        X -= (1 - math.sqrt(self.count / (self.count + m))) * step
        self._advance(m, step, column_norms(X))
        self._R = [*self._R, X]
        if sum(map(len, self._R)) >= 2 * self._height:
            self._compress(self._stacked())

    def _advance(self, m: int, step: Array, norms: Array) -> None:
        self.count += m
        self._offset = self._offset + m / self.count * step
        self.norms = np.hypot(self.norms, norms)

    def _compress(self, R: Array) -> None:
        """Shorten R: by truncating it, by squaring it into G, or else by QR."""
        if self._height < self._n:
            self._truncate(R)
            return
        can_square = self._is_exact and safe_scale(norm(R), _DOUBLE) == 1
        if can_square and self._absorbed(R.T @ R, R[:0]):
            self._R = []
        else:
            self._R = [HouseholderQR(R).R]

    def _truncate(self, R: Array) -> None:
        """Keep the leading rows ΣVᵀ of R, and account for the others."""
        c = float(unit_scale(norm(R), _DOUBLE))
        R = c * R
        w, U = np.linalg.eigh(R @ R.T)
        self._R = [U[:, -self._height :].T @ R / c]

        squares = float(w[: -self._height].sum())
        if eps(_DOUBLE) * w[-1] > _RTOL * squares:  # They are lost beside the largest.
            squares = norm(U[:, : -self._height].T @ R) ** 2
        self._dropped = math.hypot(self._dropped, math.sqrt(squares) / c)
        lost = max(w[-self._height - 1], 0) + ROUNDING * eps(_DOUBLE) * w[-1]
        self.cut = math.hypot(self.cut, math.sqrt(lost) / c)

    def _absorbed(self, G: Array, others: Array) -> bool:
        """Add a square to our own, unless its rounding errors would show beside these rows too."""
        if self._G is not None:
            G = G + self._G
        if not self._is_harmless(G):
            whole = G + others.T @ others
            w = leading_pairs(whole, self._k)[0]
            rest = np.trace(whole) - w.sum() if self._k < self._n else math.inf
            self._level = float(min(w[-1], rest))
        is_harmless = self._is_harmless(G)
        if is_harmless:
            self._G = G
        return is_harmless

    def _is_harmless(self, G: Array) -> bool:
        return bool(eps(_DOUBLE) * np.trace(G) <= _RTOL * self._level)

    def _stacked(self) -> Array:
        if len(self._R) != 1:
            self._R = [np.vstack([np.empty((0, self._n)), *self._R])]
        return self._R[0]


def _factor_of_semidefinite(G: Array) -> Array:
    """Return R with RᵀR = G, to rounding in each column's own scale."""
    lengths = np.sqrt(G.diagonal().clip(0))
    w, V = np.linalg.eigh(ratio(ratio(G, lengths), lengths[:, None]))
    return np.sqrt(w.clip(0))[:, None] * V.T * lengths
