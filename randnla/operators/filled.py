"""Sparse matrices in which the entries that are not stored need not be zero."""

from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from randnla.core.scaling import norm
from randnla.core.types import Array, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.derived import View
from randnla.operators.sparse import SparseOperator

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp


class Filled(View):
    """S + 1fᵀ, for a sparse S and a fill value for each column, as in a sparse DataFrame."""

    _A: SparseOperator

    def __init__(self, S: SparseOperator, fill: Array) -> None:
        super().__init__(S, dtype=np.result_type(S.dtype, fill))
        self._fill = fill

    @override
    def _product(self, X: Array) -> Array:
        return self._A._product(X) + self._fill @ X

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        filled = np.outer(self._fill.conj(), blocks.column_sums(Y))
        return self._A._adjoint_product(Y) + filled.astype(np.result_type(self.dtype, Y))

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        return self._A._sketched(S) + S._product(np.ones((self.shape[0], 1), S.dtype)) * self._fill

    @override
    def _rows(self, I: Array) -> Array:
        return self._A._rows(I) + self._fill

    @override
    def _columns(self, J: Array) -> Array:
        return self._A._columns(J) + self._fill[J]

    @override
    def _submatrix(self, I: Array, J: Array) -> Array:
        return self._A._submatrix(I, J) + self._fill[J]

    @override
    def _diagonal(self) -> Array:
        return self._A._diagonal() + self._fill[: min(self.shape)]

    @override
    def _deviations(self, centre: Array) -> tuple[Array, Array]:
        return self._A._deviations(centre - self._fill.astype(in_double(self.dtype)))

    @override
    def _minus(self, row: Array) -> Operator:
        return Filled(self._A, self._fill - row)

    @override
    def _frobenius_norm(self) -> float:
        with np.errstate(all="ignore"):
            return norm(self._deviations(np.zeros(self.shape[1]))[1])
