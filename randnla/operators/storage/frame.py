"""Sparse DataFrames, in which the entries that are not stored need not be zero."""

import numpy as np
from typing_extensions import override

from randnla.core.scaling import norm
from randnla.core.types import Array, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator, Sketch, densified
from randnla.operators.storage.sparse import SparseOperator


class SparseFrame(SparseOperator):
    """The stored entries of a frame."""


def has_sparse_skeletons(A: Operator) -> bool:
    """Tell whether an ID or CUR keeps sparse rows and columns sparse. Any frame's are arrays."""
    return not isinstance(A, SparseFrame)


class Filled(Operator):
    """S + 1fᵀ, for a sparse S and a fill value for each column, as in a sparse DataFrame."""

    def __init__(self, S: SparseFrame, fill: Array) -> None:
        super().__init__(np.result_type(S.dtype, fill), S.shape, S.name)
        self._A = S
        self._fill = fill
        self.stored_entries = S.stored_entries

    @override
    def product(self, X: Array) -> Array:
        return self._A.product(X) + self._fill @ X

    @override
    def adjoint_product(self, Y: Array) -> Array:
        filled = np.outer(self._fill.conj(), blocks.column_sums(Y))
        return self._A.adjoint_product(Y) + filled.astype(np.result_type(self.dtype, Y))

    @override
    def sketched(self, S: Sketch) -> Array:
        return self._A.sketched(S) + S.product(np.ones((self.shape[0], 1), S.dtype)) * self._fill

    @override
    def read_rows(self, I: Array) -> Array:
        return densified(self._A.read_rows(I)) + self._fill

    @override
    def read_columns(self, J: Array) -> Array:
        return densified(self._A.read_columns(J)) + self._fill[J]

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._A.read_submatrix(I, J) + self._fill[J]

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal() + self._fill[: min(self.shape)]

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array]:
        return self._A.deviations(centre - self._fill.astype(in_double(self.dtype)))

    @override
    def minus(self, row: Array) -> Operator:
        return Filled(self._A, self._fill - row)

    @override
    def read_norm(self) -> float:
        with np.errstate(all="ignore"):
            return norm(self.deviations(np.zeros(self.shape[1]))[1])
