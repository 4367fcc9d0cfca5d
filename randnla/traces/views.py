"""Views of a matrix in which quadrature resolves more."""

import numpy as np
from typing_extensions import override

from randnla.core.types import Array, in_double
from randnla.operators.base import Operator


class Equilibrated(Operator):
    """A, with its rows and columns scaled."""

    def __init__(self, A: Operator, rows: Array, columns: Array) -> None:
        super().__init__(A.dtype, A.shape, A._name)
        self._A, self._left, self._right = A, rows[:, None], columns[:, None]

    @override
    def _product(self, X: Array) -> Array:
        return np.asarray(self._left * self._A._product(self._right * X))

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._right * self._A._adjoint_product(self._left * Y))


class InDouble(Operator):
    """A stored matrix of single precision, whose products are taken in double."""

    def __init__(self, A: Operator) -> None:
        super().__init__(in_double(A.dtype), A.shape, A._name)
        self._A = A

    @override
    def _product(self, X: Array) -> Array:
        return self._A._product(X)

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._A._adjoint_product(Y)

    @override
    def _diagonal(self) -> Array:
        return self._A._diagonal().astype(self.dtype)

    @property
    @override
    def _has_cheap_diagonal(self) -> bool:
        return self._A._has_cheap_diagonal
