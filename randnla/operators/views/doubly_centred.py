"""A kernel matrix whose points have been moved to their mean, in the space of its features."""

import numpy as np
from typing_extensions import override

from randnla.core.scaling import ratio
from randnla.core.types import Array, eps
from randnla.operators.base import Operator, densified
from randnla.operators.views.base import View
from randnla.operators.views.hermitian import SelfAdjoint

_ROUNDING = 16  # eps of the largest mean: the error of a centred entry


class DoublyCentred(SelfAdjoint, View):
    """HKH, for a real symmetric K and H = I − 11ᵀ/n. It takes one product to make.

    Attributes
    ----------
    means
        Those of the rows of K.
    """

    def __init__(self, K: Operator) -> None:
        super().__init__(K)
        n = K.shape[0]
        self.means = K @ np.ones(n, K.dtype) / n
        self._shifts = self.means - self.means.mean() / 2  # HKH = K − s1ᵀ − 1sᵀ
        # A kernel that is nearly constant loses digits here.
        cancellation = ratio(np.abs(self.means).max(), np.abs(self.read_diagonal()).mean())
        self.accuracy = K.accuracy + min(_ROUNDING * eps(K.dtype) * float(cancellation), 1.0)

    @override
    def product(self, X: Array) -> Array:
        Y = self._A.product(X - X.mean(axis=0))
        return Y - Y.mean(axis=0)

    @override
    def read_rows(self, I: Array) -> Array:
        return self.read_columns(I).T

    @override
    def read_columns(self, J: Array) -> Array:
        C = densified(self._A.read_columns(J)) - self._shifts[J]
        C -= self._shifts[:, None]
        return C

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._A.read_submatrix(I, J) - np.add.outer(self._shifts[I], self._shifts[J])

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal() - 2 * self._shifts
