"""The state of a Cholesky factorisation with random pivots, which can be extended."""

import math

import numpy as np
from numpy.random import Generator

from randnla.backend.blas import is_quiet, quiet_blas
from randnla.backend.products import multiply
from randnla.backend.threads import parallel_map, spans
from randnla.core.memory import require_memory
from randnla.core.scaling import norm
from randnla.core.streams import as_generator, draw_weighted
from randnla.core.types import Array, eps
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import (
    check_dense_symmetry,
    check_semidefinite,
    is_semidefinite,
)

_GUARDED = 1000  # times rounding level
_CANCELLED = 1e-3  # of the pivot's entry in A
_SINGLE = eps(np.dtype(np.float32))
_ROUNDING = 8  # eps of A's diagonal: the error of the residual's, besides √k for its sums
_SYMMETRY_ROWS = 32  # of the random principal submatrix that is tested for symmetry
_PROPOSALS = 128  # pivots in a round, as in `RPCholesky` by default
_LEADING = 64  # columns of F whose Gram matrix is formed, to bound ‖A‖_F from below
_BAND_ENTRIES = 2**17  # of the new columns, in one task: a megabyte, to stay in cache
_WORK_COLUMNS = 256  # of memory to allow beside F, for the columns of a round


class PartialCholesky:
    """A ≈ FFᴴ on some pivots, and the `residual` diagonal, with rounding errors set to zero.

    A residual that turns negative by more than rounding may show that A was once held in single
    precision. It then starts again, with that as its rounding level.
    """

    def __init__(self, A: Operator, room: int, rng: Generator) -> None:
        # A stream of its own: how much it draws hangs on rounding errors.
        self._A = A
        self._rng = as_generator(rng)
        n = A.shape[0]
        self._F = self._allocate(room)
        self._unit = max(eps(A.dtype), A.accuracy)
        J = self._rng.choice(n, min(n, _SYMMETRY_ROWS), replace=False)
        check_dense_symmetry(A.submatrix(J, J), A)
        self.diagonal = A.diagonal().real.astype(np.float64)
        self._check_signs(self.diagonal)
        self.diagonal = np.maximum(self.diagonal, 0)
        self._start()

    def _start(self) -> None:
        self.pivots = np.arange(0)
        self.residual = self.diagonal
        self._computed = self.diagonal  # the same, with its rounding errors
        self._traces: list[float] = []  # of each ffᴴ
        self._leading = (0, 0.0)  # a number of columns, and ‖FᴴF‖_F for those

    @property
    def rank(self) -> int:
        """The number of pivots."""
        return len(self.pivots)

    @property
    def F(self) -> Array:
        """The factor."""
        return self._F[:, : self.rank]

    def grow(self, rank: int) -> None:
        """Go on to the given rank, unless the residual vanishes first."""
        with quiet_blas(self._A.shape[0] * rank):
            while self.rank < rank and self.residual.any():
                self.extend(_PROPOSALS, rank)
        self.check_exhaustion()

    def extend(self, proposals: int, cap: int) -> None:
        """Propose so many pivots, and eliminate those that are accepted."""
        A = self._A
        F = self.F
        r = self.rank

        # Propose pivots S in proportion to the residual diagonal.
        least = self._least_pivots()
        weights = np.where(self.residual > least, self.residual, 0)
        S = draw_weighted(weights, min(proposals, 2 * (cap - r) + 2, len(F)), self._rng)

        # Thin them by rejection, which needs only the residual on S itself.
        H = A.submatrix(S, S)
        check_dense_symmetry(H, A)
        S, L = self._thin(S, H - F[S] @ F[S].conj().T, least[S], cap - r)
        if not len(S):
            return

        # Eliminate those that are accepted.
        if r + len(S) > self._F.shape[1]:
            self._F = self._allocate(min(cap, 2 * (r + len(S))))
            self._F[:, :r] = F
        taken = self._eliminate(S, np.linalg.inv(L).conj())
        self._computed = self._computed - taken
        if self._unit < _SINGLE and not is_semidefinite(self._computed, A, self._size):
            self._unit = _SINGLE
            self._start()
            return
        self._check_signs(self._computed)

        self.pivots = np.append(self.pivots, S)
        residual = self.residual - taken
        residual[S] = 0
        self.residual = np.where(residual > self._noise(), residual, 0)

    def errors(self, norm_name: str) -> Array:
        """Bound the relative error at each rank from 0 up."""
        total = self.diagonal.sum()
        traces = np.array(self._traces)
        tails = np.abs(self._computed).sum() + np.append(np.cumsum(traces[::-1])[::-1], 0)
        if norm_name == "fro":  # ‖A‖_F ≥ ‖FᴴF‖_F, most of which is in the first columns.
            count = min(self.rank, _LEADING)
            if self._leading[0] < count:
                F = self._F[:, :count]
                self._leading = (count, norm(multiply(F.conj().T, F)))
            size = max(math.hypot(self._leading[1], norm(traces[count:])), norm(self.diagonal))
        else:
            size = total
        return np.minimum((tails + _ROUNDING * self._unit * total) / (size or 1), 1)

    def check_exhaustion(self) -> None:
        """If the residual diagonal has vanished, require that of a few whole columns too."""
        if not self.residual.any():
            J = self._rng.choice(len(self.F), min(len(self.F), 4), replace=False)
            left = np.abs(self._A.columns(J) - self.F @ self.F[J].conj().T)
            self._check_signs(-left.ravel())

    def _eliminate(self, S: Array, inverse: Array) -> Array:
        """Append (A − FFᴴ)[:, S]·inverseᵀ to F, and return what that takes from the diagonal.

        Each band of rows goes through every step while it is in cache.
        """
        Ct = self._A.columns(S).T
        Ft = self.F.T
        new = self._F.T[self.rank : self.rank + len(S)]
        pivot_rows = Ft[:, S].conj().T
        taken = np.empty(Ft.shape[1])

        def on_band(span: tuple[int, int]) -> Array:
            i = slice(*span)
            Gt = inverse @ (Ct[:, i] - pivot_rows @ Ft[:, i])
            new[:, i] = Gt
            squares = (Gt * Gt.conj()).real
            taken[i] = squares.sum(axis=0)
            return np.asarray(squares.sum(axis=1, dtype=np.float64))

        bands = spans(len(taken), _BAND_ENTRIES // len(S) if is_quiet() else len(taken))
        self._traces += np.sum(parallel_map(on_band, bands), axis=0).tolist()
        return taken

    def _thin(self, S: Array, H: Array, least: Array, most: int) -> tuple[Array, Array]:
        """Accept each proposal by the share left of its diagonal; return those, and their L."""
        proposed = H.diagonal().real.copy()

        # A proposal that proves to be too small corrects the diagonal, and is not drawn again.
        self.residual = self.residual.copy()
        is_small = proposed <= least
        left = np.where(proposed > self._noise(S), proposed, 0)
        self.residual[S[is_small]] = left[is_small]

        # Cholesky on H, which skips each pivot that has fallen below a random share of itself.
        bars = np.maximum(self._rng.random(len(S)) * proposed, least)
        kept: list[int] = []
        L = np.zeros((len(S), min(most, len(S))), H.dtype)
        for j in range(len(S)):
            left = proposed[j] - np.vdot(L[j], L[j]).real
            if left > bars[j] and S[j] not in S[kept]:
                column = H[j:, j] - L[j:] @ L[j].conj()
                pivot = self._shifted(left, S[j])
                column[0] = pivot
                L[j:, len(kept)] = column / math.sqrt(pivot)
                kept.append(j)
                if len(kept) == most:
                    break
        return S[kept], L[kept, : len(kept)]

    def _least_pivots(self) -> Array:
        """Near rounding level, allow only pivots that are comparable to the largest.

        A smaller one passes its relative error on to the larger entries, and that compounds.
        """
        noise = self._noise()
        return np.clip(self.residual.max() / 4, noise, _GUARDED * noise)

    def _shifted(self, pivot: float, i: int) -> float:
        """Raise a pivot that has lost digits to cancellation, by half its rounding level.

        Otherwise rounding can leave the pivots' block all but singular, and its inverse magnifies
        the errors in every other row. The shift moves A by no more than rounding does.
        """
        is_cancelled = pivot < _CANCELLED * self.diagonal[i]
        return pivot + float(self._noise(i)) / 2 if is_cancelled else pivot

    def _noise(self, at: Array | int | slice = slice(None)) -> Array:
        return (_ROUNDING + math.sqrt(self.rank)) * self._unit * self.diagonal[at]

    def _allocate(self, width: int) -> Array:
        n = self._A.shape[0]
        dtype = self._A.dtype
        require_memory(
            n * (width + min(width, _WORK_COLUMNS)), dtype, f"A Cholesky factor of rank {width}"
        )
        return np.empty((n, width), dtype, order="F")

    @property
    def _size(self) -> float:
        return float(self.diagonal.max())

    def _check_signs(self, values: Array) -> None:
        check_semidefinite(values, self._A, self._size, self._unit)
