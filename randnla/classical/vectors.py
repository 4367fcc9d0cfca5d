"""Sums and products of single columns, in place and at the least cost for each call.

On a small matrix, a step of an iteration is over before NumPy has checked its arguments. These take
C-ordered columns of one dtype, and real factors. Squares are not guarded against overflow.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from randnla.core.types import Array, DType, is_single

_PIECE = 10_000  # entries. On more, OpenBLAS waits for threads that cannot repay the wait.


class Vectors:
    """BLAS of the first level, for one dtype."""

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        self._is_single = is_single(dtype)
        names = "axpy", "scal", "dotc" if dtype.kind == "c" else "dot"
        self._axpy, self._scal, self._dot = get_blas_funcs(names, dtype=dtype)
        self._limit = float(np.finfo(dtype).max) ** 0.25  # Its fourth power is still in range.

    def flat(self, X: Array) -> Array:
        """Return a column as a vector that the other methods take."""
        return np.ascontiguousarray(X, self.dtype).reshape(-1)

    def dot(self, x: Array, y: Array) -> float:
        """Return Re(xᴴy), added up in double precision."""
        if self._is_single:
            return float(np.einsum("i,i", x.view("f4"), y.view("f4"), dtype=np.float64))
        total = 0.0
        for start in range(0, len(x), _PIECE):
            piece = slice(start, start + _PIECE)
            total += self._dot(x[piece], y[piece]).real
        return total

    def add(self, y: Array, x: Array, factor: float) -> None:
        """Add a multiple of x to y."""
        for start in range(0, len(x), _PIECE):
            piece = slice(start, start + _PIECE)
            self._axpy(x[piece], y[piece], a=factor)

    def scale(self, x: Array, factor: float) -> None:
        """Multiply x."""
        self._scal(factor, x)

    def is_safe(self, square: float) -> bool:
        """Tell whether a squared length is far enough from the ends of the range."""
        return self._limit**-2 < square < self._limit**2
