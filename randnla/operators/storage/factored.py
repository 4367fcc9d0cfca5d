"""A matrix held as the product of a tall and a wide factor."""

import numpy as np
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.core.remote import RemoteBlock
from randnla.core.types import Array, Sparse
from randnla.operators import blocks
from randnla.operators.base import Operator


class FactoredOperator(Operator):
    """L R, of which one may be sparse."""

    def __init__(self, L: Array | Sparse, R: Array | Sparse) -> None:
        super().__init__(np.result_type(L.dtype, R.dtype), (L.shape[0], R.shape[1]))
        self._L = L
        self._R = R
        self.stored_entries = L.size + R.size

    @override
    def product(self, X: Array) -> Array:
        C = multiply(self._R, X)
        return self._L @ C if isinstance(self._L, RemoteBlock) else multiply(self._L, C)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return blocks.inner(self._R, blocks.inner(self._L, Y))

    @override
    def read_diagonal(self) -> Array:
        length = min(self.shape)
        return np.asarray((self._L[:length] * self._R[:, :length].T).sum(axis=1))
