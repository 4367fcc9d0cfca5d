"""Blocks that are as tall as the matrix, and stay where the matrix is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from randnla.core.homes import public
from randnla.core.types import Array, DType


@public
class RemoteBlock(NDArrayOperatorsMixin, ABC):
    """An array whose rows are held elsewhere. `numpy.asarray` gathers it.

    A storage whose `Medium` makes these keeps the built-in algorithms' tall blocks beside it. They
    use the methods below, and of an array's: ufuncs, ``T``, ``astype``, ``copy``, ``reshape`` and
    slices of columns. Any other use gathers it. What is small is always a NumPy array, and another
    tall operand may be one. No method but `column_norms` is called on a transpose.

    Attributes
    ----------
    shape, dtype
        As for a NumPy array.
    is_transposed
        Whether it is the columns that are long.
    """

    shape: tuple[int, ...]
    dtype: DType
    is_transposed = False

    @abstractmethod
    def inner(self, other: Any) -> Array:
        """Return ``Xᴴ Y``, for another tall block Y, which may be this one."""

    @abstractmethod
    def times(self, C: Array) -> Any:
        """Return the block ``X C``."""

    @abstractmethod
    def column_norms(self) -> Any:
        """Return the 2-norm of each column in float64, at any scale."""

    @abstractmethod
    def column_sums(self) -> Array:
        """Return the sum of each column."""

    @abstractmethod
    def is_finite(self) -> bool:
        """Tell whether every entry is."""

    @abstractmethod
    def qr(self) -> tuple[Any, Array]:
        """Return the block Q and the triangle R, whose diagonal is not negative."""

    @abstractmethod
    def joined(self, *parts: Any) -> Any:
        """Put blocks side by side, of which this is one."""

    @abstractmethod
    def extended(self, rows: Array) -> Any:
        """Return the block with some more rows below."""

    @abstractmethod
    def beside(self, rows: Callable[[int, int], Array]) -> Any:
        """Make a block of the same height, from a function of the start and stop of any band."""

    @abstractmethod
    def exported(self) -> Any:
        """Return the array of the user's own library."""

    @abstractmethod
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array: ...

    def peaks(self, tie: float) -> Array:
        """Return the first entry of each column that is at least `tie` times the largest."""
        return peaks(np.asarray(self), tie)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def conj(self) -> Any:
        """Return the complex conjugate."""
        return np.conjugate(self) if self.dtype.kind == "c" else self

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __iter__(self) -> Iterator[Any]:
        X = np.asarray(self).view()
        X.flags.writeable = False  # A write would be lost.
        return iter(X)


def peaks(X: Array, tie: float) -> Array:
    """Do as `RemoteBlock.peaks` does, for any block."""
    if isinstance(X, RemoteBlock) and not X.is_transposed:
        return X.peaks(tie)
    X = np.asarray(X)
    magnitudes = np.abs(X)
    return X[np.argmax(magnitudes >= tie * magnitudes.max(axis=0), axis=0), np.arange(X.shape[1])]
