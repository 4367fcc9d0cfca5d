"""Ridge regression for every penalty from one eigendecomposition, with leave-one-out residuals.

A fit leaves the residuals MB, where M = I − uuᵀ − A(AᵀA + μI)⁻¹Aᵀ, and u is the unit vector of an
intercept, or zero. Without row i, it would miss that row by (MB)ᵢ/Mᵢᵢ. The divisor is one minus
the row's ridge leverage score.

References
----------
Allen (1974). The relationship between variable selection and data augmentation and a method for
prediction. Rifkin and Lippert (2007). Notes on regularized least squares.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps, in_double
from randnla.leastsquares.factoring.unfactored import column_lengths
from randnla.leastsquares.inference.gram_eigenpairs import SQUARES, gram_eigenpairs
from randnla.leastsquares.inference.row_bands import RowBands, gram_cost
from randnla.leastsquares.whitening import rank_cutoff
from randnla.operators import costs
from randnla.operators.base import Operator, panels
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.views.scaled import scaled

_BATCH = 32  # long vectors that are worth a pass
_TOL = 2e-13  # an error in X that is not worth the pass of a correction
_NEARLY_ONE = 0.99  # a leverage score, from which 1 minus it has lost two digits


class RidgeFamily(ABC):
    """The minimisers of ‖AX − B‖² + μ‖X‖² for all μ from `least` up. A is real, and `least` > 0."""

    _w: Array  # the eigenvalues of the smaller Gram matrix

    def __init__(self, A: Operator, B: Array) -> None:
        self._A = A
        self._B = B

    @staticmethod
    def of(
        A: Operator, B: Array, least: float, resolution: float, intercept: Array | None
    ) -> "RidgeFamily":
        """Decompose A on its shorter side. Digits are as `gram_eigenpairs` gives them.

        With an `intercept`, a unit vector, A and B must already be orthogonal to that, and there
        must be two rows.
        """
        m, n = A.shape
        freedom = m if intercept is None else m - 1
        if freedom > n:
            return _Tall(A, B, least, resolution, intercept)
        is_long = _long_columns(A, least, resolution)
        if is_long.any():
            return _Graded(A, B, least, resolution, intercept, is_long)
        return _Wide(A, B, least, resolution, intercept)

    def solution(self, mu: float | Array, tol: float = _TOL) -> Array:
        """Return X, for one penalty or one for each column.

        It is corrected by its residual, if squaring may have left an error above `tol`.
        """
        shifted = self._w + np.min(mu)
        if eps(shifted.dtype) * shifted.max(initial=0) <= tol * shifted.min(initial=np.inf):
            return self._rough_solution(mu)
        return self._corrected_solution(mu)

    @abstractmethod
    def left_out_residuals(self, mus: Array) -> Iterator[Array]:
        """Yield for each penalty what each row's fit would miss it by, were it left out."""

    @abstractmethod
    def _rough_solution(self, mu: float | Array) -> Array:
        """Return X, to the digits of the eigenpairs."""

    @abstractmethod
    def _corrected_solution(self, mu: float | Array) -> Array: ...

    def _batches(self, count: int) -> list[range]:
        """Group so many penalties, so that a few targets do not each take a pass."""
        return [range(*span) for span in spans(count, _BATCH // self._B.shape[1])]


def family_cost(A: Operator) -> float:
    """Return that of making a `RidgeFamily`, or infinity if it cannot fit."""
    m, n = A.shape
    order = min(m, n)
    dtype = in_double(A.dtype)
    if not fits_in_memory(SQUARES * order**2, dtype):
        return np.inf
    return gram_cost(A, of_adjoint=m < n) + costs.eigh(order, dtype)


class _Wide(RidgeFamily):
    """With AAᵀ = UΛUᵀ beside the intercept, M = U μ(Λ + μ)⁻¹ Uᵀ, in which nothing cancels."""

    def __init__(
        self, A: Operator, B: Array, least: float, resolution: float, intercept: Array | None
    ) -> None:
        super().__init__(A, B)
        bands = RowBands(A, of_adjoint=True)
        self._w, self._U, self._is_null = gram_eigenpairs(bands, least, resolution, intercept)
        self._C = self._U.T @ B

    @override
    def _rough_solution(self, mu: float | Array) -> Array:
        return self._A.H @ self._dual(self._C, mu)

    @override
    def left_out_residuals(self, mus: Array) -> Iterator[Array]:
        U = self._eigenvectors()
        w = self._w[:, None]
        shares = (w.min() + mus) / (w + mus)  # The factor μ cancels, and might underflow.
        diagonals = np.square(U) @ shares
        for batch in self._batches(len(mus)):
            residuals = U @ np.hstack([shares[:, [j]] * self._C for j in batch])
            for j, R in zip(batch, np.hsplit(residuals, len(batch)), strict=True):
                yield R / diagonals[:, [j]]

    @override
    def _corrected_solution(self, mu: float | Array) -> Array:
        Y = self._dual(self._C, mu)
        X = self._A.H @ Y
        unmet = self._B - self._A @ X - mu * Y
        return X + self._A.H @ self._dual(self._U.T @ unmet, mu)

    def _eigenvectors(self) -> Array:
        """Return U, with a row for each sample."""
        return self._U

    def _dual(self, C: Array, mu: float | Array) -> Array:
        """Return (AAᵀ + μI)⁻¹UC, without the part that Aᵀ annihilates."""
        return self._U @ (np.where(self._is_null[:, None], 0, C) / (self._w[:, None] + mu))


class _Graded(_Wide):
    """A wide A = [L, S] in which the columns L are far longer than the rest, as a timestamp is.

    Any product with Aᵀ would drown S in the rounding of L. So the samples are rotated, until L is a
    triangle R whose zeros are exact. With SSᵀ = UΛUᵀ and L = QR, the problem is then that of the
    small matrix [R, QᵀUΛ^½], in which it is the rows that are graded, and that does no harm.
    """

    def __init__(
        self,
        A: Operator,
        B: Array,
        least: float,
        resolution: float,
        intercept: Array | None,
        is_long: Array,
    ) -> None:
        m = A.shape[0]
        self._J = np.flatnonzero(is_long)
        self._S = scaled(A, columns=np.where(is_long, 0.0, 1.0))
        bands = RowBands(self._S, of_adjoint=True)
        w, U, _ = gram_eigenpairs(bands, least, resolution, intercept)

        # Q is orthogonal to any intercept, as U is. Without one, the zeros of L are left unmixed.
        basis = np.eye(m) if intercept is None else U
        L = A.columns(self._J)
        Q, R, order = qr(basis.T @ L, pivoting=True)
        self._Q = basis @ Q
        R = R[:, np.argsort(order)]
        R[np.abs(R) < rank_cutoff(m, A.dtype) * column_norms(L)] = 0  # as for a repeated column

        small = DenseOperator(np.hstack([R, self._Q.T @ U * np.sqrt(w)]), A.name)
        self._whitening = U * ratio(1.0, np.sqrt(w))  # SᵀUΛ^(−½) has orthonormal columns.
        super().__init__(small, self._Q.T @ B, least, resolution, None)

    @override
    def solution(self, mu: float | Array, tol: float = _TOL) -> Array:
        of_long, of_rest = np.vsplit(super().solution(mu, tol), [len(self._J)])
        X = self._S.H @ (self._whitening @ of_rest)
        X[self._J] = of_long
        return X

    @override
    def _eigenvectors(self) -> Array:
        return self._Q @ self._U


def _long_columns(A: Operator, least: float, resolution: float) -> Array:
    """Mark those of a wide A that would each, alone, leave the least eigenvalue unresolved."""
    m = A.shape[0]
    lengths = column_lengths(A, np.random.default_rng(0))  # An estimate will do.

    # Some direction is orthogonal to the m − 1 longest columns. It sees about 1/m of the others.
    others = np.sort(lengths)[::-1][m - 1 :]
    least_singular_value = math.hypot(norm(others) / math.sqrt(m), math.sqrt(least))
    return np.asarray(math.sqrt(resolution) * lengths > least_singular_value)


class _Tall(RidgeFamily):
    """With AᵀA = VΛVᵀ and Z = AV, the leverage scores for all penalties are Z²(Λ + μ)⁻¹."""

    def __init__(
        self, A: Operator, B: Array, least: float, resolution: float, intercept: Array | None
    ) -> None:
        super().__init__(A, B)
        self._bands = RowBands(A)
        self._u = np.zeros(len(B)) if intercept is None else intercept
        w, V, is_null = gram_eigenpairs(self._bands, least, resolution)
        self._w = w[~is_null]
        self._V = V[:, ~is_null] if is_null.any() else V
        self._C = self._V.T @ (A.H @ B)

    @override
    def _rough_solution(self, mu: float | Array) -> Array:
        return self._solved(self._C, mu)

    @override
    def left_out_residuals(self, mus: Array) -> Iterator[Array]:
        # The scores of a group of penalties take about as much memory as a dense A would.
        for start, stop in spans(len(mus), max(_BATCH, len(self._w))):
            yield from self._of_group(mus[start:stop])

    def _of_group(self, mus: Array) -> Iterator[Array]:
        scores = self._leverage_scores(mus)
        for batch in self._batches(len(mus)):
            fits = self._A @ np.hstack([self._rough_solution(mus[j]) for j in batch])
            for j, fitted in zip(batch, np.hsplit(fits, len(batch)), strict=True):
                R = self._B - fitted
                diagonal = 1 - scores[j]
                high = np.flatnonzero(scores[j] > _NEARLY_ONE)
                if len(high):
                    diagonal[high], R[high] = self._measured(high, mus[j], R)
                R /= diagonal[:, None]
                yield R

    def _leverage_scores(self, mus: Array) -> Array:
        """Return a row of scores for each penalty. They include the intercept's."""
        scores = np.empty((len(mus), len(self._B)))
        reciprocals = 1 / (self._w + mus[:, None])
        for rows, Z in self._bands.products(self._V):
            scores[:, rows] = reciprocals @ np.square(Z, out=Z).T + self._u[rows] ** 2
        return scores

    def _measured(self, I: Array, mu: float, R: Array) -> tuple[Array, Array]:
        """Find Mᵢᵢ and (MB)ᵢ for these rows, without subtracting from 1. R is about MB.

        Mᵢᵢ is the least objective for the target eᵢ, and (MB)ᵢ is the inner product of two such
        residuals, penalties included. Errors in the fits enter both only to second order.
        """
        diagonal = np.empty(len(I))
        residuals = np.empty((len(I), R.shape[1]))
        X = self._rough_solution(mu)
        for start, stop in panels((len(R), len(I))):
            rows = I[start:stop]
            X_unit = self._solved(self._V.T @ self._A.rows(rows).T, mu)
            R_unit = -np.outer(self._u, self._u[rows]) - self._A @ X_unit
            R_unit[rows, np.arange(len(rows))] += 1
            diagonal[start:stop] = column_norms(R_unit) ** 2 + mu * column_norms(X_unit) ** 2
            residuals[start:stop] = R_unit.T @ R + mu * X_unit.T @ X
        return diagonal, residuals

    @override
    def _corrected_solution(self, mu: float | Array) -> Array:
        X = self._rough_solution(mu)
        gradient = self._A.residual(X, self._B)[1] - mu * X
        return X + self._solved(self._V.T @ gradient, mu)

    def _solved(self, C: Array, mu: float | Array) -> Array:
        """Return (AᵀA + μI)⁻¹VC."""
        return self._V @ (C / (self._w[:, None] + mu))
