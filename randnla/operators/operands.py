"""The checks of what goes into a product with an operator, and of what comes out."""

from typing import Protocol

import numpy as np

from randnla.core.checks import is_finite
from randnla.core.types import Array, ArrayLike, DType, with_precision, working_dtype
from randnla.operators.medium import Medium


class Matrix(Protocol):
    """As much of an `Operator` as its checks need."""

    shape: tuple[int, int]
    dtype: DType
    name: str
    medium: Medium


def as_operand(A: Matrix, X: ArrayLike, axis: int) -> Array:
    """Return a block as long as that axis of A, in its proper place and at least as precise."""
    X = A.medium.adopt(X, "the operand")
    check_length(A, X.shape, axis)
    return X.astype(precise_enough(A, X.dtype), copy=False)


def check_length(A: Matrix, shape: tuple[int, ...], axis: int) -> None:
    """Require the shape of a vector or block that is as long as that axis of A."""
    if len(shape) not in (1, 2) or shape[0] != A.shape[axis]:
        raise ValueError(f"cannot multiply shapes {A.shape} and {shape}")


def precise_enough(A: Matrix, dtype: DType) -> DType:
    """Return an operand's dtype, real or complex as it is, in the wider precision of the two."""
    dtype = working_dtype(dtype)
    return with_precision(dtype, np.result_type(A.dtype, dtype))


def as_columns(X: Array) -> Array:
    """View a vector as one column."""
    return X[:, None] if X.ndim == 1 else X


def as_indices(A: Matrix, indices: ArrayLike, axis: int) -> Array:
    """Check indices into an axis of A, and count the negative ones from its end."""
    chosen = np.asarray(indices)
    length = A.shape[axis]
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError("indices must be a one-dimensional sequence of integers")
    if chosen.size and not -length <= int(chosen.min()) <= int(chosen.max()) < length:
        raise IndexError(f"an index is out of range for an axis of length {length}")
    if length > np.iinfo(np.intp).max:
        raise IndexError(f"an axis of length {length} has no flat indices; use rows_at")
    return chosen.astype(np.intp) % length


def require_finite(A: Matrix, product: Array, *operands: Array) -> Array:
    """Return what a hook of A did, or blame A or the operands for a NaN or Inf in it."""
    if is_finite(product):
        return product
    if not all(is_finite(operand) for operand in operands):
        raise ValueError(f"the operand of a product with {A.name} contains NaN or Inf")
    raise ValueError(f"{A.name} contains NaN or Inf, or a product with it overflowed")


def held_length(A: Matrix) -> int:
    """Count the rows of a left and a right factor, but for any that stay with the storage."""
    return sum(length for length in A.shape if A.medium.holds(length))
