"""Some columns of a matrix, which are never held together."""

from functools import singledispatch

import numpy as np
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator, panels
from randnla.operators.storage.kernel_matrix import KernelMatrix, kernel_columns
from randnla.operators.views.base import View
from randnla.operators.views.scaled import Scaled


@singledispatch
def chosen_columns(A: Operator, J: Array) -> Operator:
    """View ``A[:, J]``, for a Hermitian A and distinct indices."""
    is_by_products = A.stored_entries is None or A.medium.is_slow
    return _Columns(A, J) if is_by_products else _StoredColumns(A, J)


chosen_columns.register(KernelMatrix, kernel_columns)


@chosen_columns.register
def _(A: Scaled, J: Array) -> Operator:
    if isinstance(A._A, KernelMatrix):
        return Scaled(kernel_columns(A._A, J), A._r, A._c[J])
    return chosen_columns.dispatch(Operator)(A, J)


class _Columns(View):
    """Each product is one with the whole of A, which needs no adjoint."""

    def __init__(self, A: Operator, J: Array) -> None:
        super().__init__(A, shape=(A.shape[0], len(J)))
        self._J = J

    @override
    def product(self, X: Array) -> Array:
        padded = np.zeros((self._A.shape[1], X.shape[1]), X.dtype)
        padded[self._J] = X
        return np.asarray(self._A.product(padded))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._A.product(Y))[self._J]

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._A.read_columns(self._J[J])


class _StoredColumns(_Columns):
    """Each product reads only those columns, a few at a time."""

    @override
    def read_rows(self, I: Array) -> Array:
        return self._A.read_submatrix(I, self._J)

    @override
    def product(self, X: Array) -> Array:
        total = np.zeros((self.shape[0], X.shape[1]), np.result_type(self.dtype, X))
        for a, b in panels(self.shape):
            total += multiply(self._A.read_columns(self._J[a:b]), X[a:b])
        return total

    @override
    def adjoint_product(self, Y: Array) -> Array:
        parts = (self._A.read_columns(self._J[a:b]) for a, b in panels(self.shape))
        return np.concatenate([multiply(C.T, Y.conj()).conj() for C in parts])
