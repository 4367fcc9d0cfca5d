"""The verbs through which built-in algorithms touch blocks that are as tall as the matrix.

Each dispatches on its first argument, so a storage whose blocks are not NumPy arrays registers its
own versions and no algorithm changes. Whatever is small (coefficients, norms, triangular factors)
is always a NumPy array.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from randnla.core import scaling
from randnla.core.checks import as_array, check_finite
from randnla.core.types import Array, with_precision
from randnla.kernels.dense import gram
from randnla.kernels.householder import HouseholderQR
from randnla.kernels.products import multiply


@singledispatch
def inner(X: Array, Y: Array) -> Array:
    """Return ``Xᴴ Y``: the Gram matrix, if `Y` is `X`."""
    return gram(X) if Y is X else multiply(X.T, Y.conj()).conj()


@singledispatch
def times(X: Array, C: Array) -> Array:
    """Return ``X @ C``, in the precision of `X`."""
    return multiply(X, _like(C, X))


@singledispatch
def scale(X: Array, factors: Any) -> Array:
    """Multiply by a number, or each column by its own, in the precision of `X`."""
    return np.asarray(X * _like(factors, X))


@singledispatch
def add(X: Array, Y: Array, factors: Any = None) -> Array:
    """Return ``X + Y``, or ``X + scale(Y, factors)``."""
    return np.asarray(X + (Y if factors is None else scale(Y, factors)))


@singledispatch
def column_norms(X: Array) -> Array:
    """Return the 2-norm of each column in float64, at any scale."""
    return scaling.column_norms(X)


@singledispatch
def qr(X: Array) -> tuple[Array, Array]:
    """Return the economic Householder QR factors."""
    factors = HouseholderQR(X)
    return factors.times(np.eye(min(X.shape), dtype=X.dtype)), factors.R


@singledispatch
def join(X: Array, *others: Array) -> Array:
    """Put blocks side by side."""
    parts = (X, *others)
    shape = (len(X), sum(part.shape[1] for part in parts))
    return np.concatenate(parts, axis=1, out=np.empty(shape, np.result_type(*parts), order="F"))


@singledispatch
def is_finite(X: Array) -> bool:
    """Tell whether every entry is finite."""
    return bool(np.isfinite(X).all())


def adopt(block: Any, A: Any, source: str) -> Array:
    """Check a block that the component `source` returned, and put it in the precision of `A`."""
    name = f"the result of {source}"
    X = as_array(block, name)
    if X.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {X.shape}")
    if X.dtype.kind == "c" and A.dtype.kind != "c":
        raise TypeError(f"{name} is complex, but the matrix is real; convert the matrix to complex")
    return check_finite(X.astype(A.dtype, copy=False), name)


def norm(X: Array) -> float:
    """Return the Frobenius norm."""
    return scaling.norm(column_norms(X))


def _like(small: Any, X: Array) -> Array:
    small = np.asarray(small)
    return np.asarray(small.astype(with_precision(small.dtype, X.dtype), copy=False))
