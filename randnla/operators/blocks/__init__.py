"""The verbs through which built-in algorithms touch blocks that are as tall as the matrix.

Each works alike on an array and on a `RemoteBlock`, which it leaves where it is. Whatever is small
(coefficients, norms, triangular factors) is always a NumPy array.
"""

from functools import partial
from typing import Any, TypeGuard, cast

import numpy as np
from numpy.random import Generator

from randnla.backend.dense import with_blas
from randnla.backend.products import multiply
from randnla.core.checks import as_array, check_finite, check_matrix
from randnla.core.checks import is_finite as is_finite
from randnla.core.foreign import is_from
from randnla.core.remote import RemoteBlock
from randnla.core.scaling import column_norms as column_norms
from randnla.core.scaling import norm as norm
from randnla.core.streams import draw_key, normal_rows
from randnla.core.types import Array, in_double, with_precision
from randnla.operators.blocks import local


def inner(X: Array, Y: Array) -> Array:
    """Return ``Xᴴ Y``: the Gram matrix, if `Y` is `X`."""
    if _is_remote(X):
        return X.inner(Y)
    if _is_remote(Y):
        return Y.inner(_gathered(X)).conj().T
    return local.inner(_gathered(X), None if Y is X else _gathered(Y))


def times(X: Array, C: Array, *, overwrite: bool = False) -> Array:
    """Return ``X @ C``, in the precision of `X`; with `overwrite`, perhaps in its memory too."""
    C = _like(C, X)
    if overwrite and local.suits_overwriting(X, C):
        return local.times_in_place(X, C)
    return X.times(C) if _is_remote(X) else multiply(_gathered(X), C)


def times_into(X: Array, C: Array, out: Array) -> None:
    """Write ``X @ C`` into an array in Fortran order, to spare the cost of fresh memory."""
    with_blas(X, _like(C, X), out)


def scale(X: Array, factors: Any, *, spare: Array | None = None) -> Array:
    """Multiply by a number, or each column by its own, in the precision of `X`.

    The result may take the memory of `spare`: a block of its shape, which may be an operand.
    """
    if isinstance(factors, float):
        return X * float(factors)
    factors = _like(factors, X)
    if local.is_worth_bands(X, factors):
        return local.scaled_sum(None, X, factors, spare)
    return X * factors


def add(X: Array, Y: Array, factors: Any = None, *, spare: Array | None = None) -> Array:
    """Return ``X + Y``, or ``X + scale(Y, factors)``. `spare` is as for `scale`."""
    if factors is None:
        return X + Y
    is_alike = isinstance(factors, np.ndarray) and isinstance(X, np.ndarray) and X.shape == Y.shape
    if is_alike and local.is_worth_bands(Y, factors):
        return local.scaled_sum(X, Y, _like(factors, Y), spare)
    return X + scale(Y, factors)


def column_sums(X: Array) -> Array:
    """Return the sum of each column."""
    return X.column_sums() if _is_remote(X) else local.column_sums(_gathered(X))


def column_dots(X: Array, Y: Array) -> Array:
    """Return xᴴy for each pair of columns, of which some are remote."""
    return column_sums(X.conj() * Y).astype(in_double(np.result_type(X.dtype, Y.dtype)))


def qr(X: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Return the economic Householder QR factors. The diagonal of R is not negative."""
    return X.qr() if _is_remote(X) else local.qr(_gathered(X), overwrite=overwrite)


def join(*parts: Array) -> Array:
    """Put blocks side by side."""
    remote = next(filter(_is_remote, parts), None)
    return local.join(*map(_gathered, parts)) if remote is None else remote.joined(*parts)


def stack(X: Array, rows: Array) -> Array:
    """Put a few rows below a block."""
    if isinstance(X, RemoteBlock):
        return X.extended(rows) if len(rows) else X
    return np.concatenate([X, rows])


def normal_like(X: Array, width: int, rng: Generator) -> Array:
    """Draw Gaussian columns beside `X`: the same ones wherever that is, and however it is cut."""
    rows = partial(normal_rows, draw_key(rng), width, X.dtype)
    return X.beside(rows) if isinstance(X, RemoteBlock) else rows(0, len(X))


def as_block(value: Any, name: str) -> Array:
    """Do as `as_array` does, but leave a tall Dask array where it is."""
    if _is_remote(value):
        return cast(Array, value)
    if is_on_dask(value) and len(value.shape) == 2 and value.shape[0] > value.shape[1]:
        from randnla.operators.blocks.dask_block import DaskBlock

        return DaskBlock.of(value, name)
    return as_array(value, name)


def check_tall(value: Any, name: str) -> Array:
    """Do as `check_block` does, but leave a tall Dask array where it is."""
    return check_matrix(as_block(value, name), name)


def is_on_dask(value: object) -> bool:
    """Tell whether this is a Dask array or one of our blocks there, without importing Dask."""
    return is_from("dask.array", value, "Array") or is_from(
        f"{__name__}.dask_block", value, "DaskBlock"
    )


def adopt(block: Any, A: Any, source: str) -> Array:
    """Check a block that the component `source` returned, and put it in the precision of `A`."""
    name = f"the result of {source}"
    X = A.medium.adopt(block, name)
    if X.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {X.shape}")
    if X.dtype.kind == "c" and A.dtype.kind != "c":
        raise TypeError(f"{name} is complex, but the matrix is real; convert the matrix to complex")
    return check_finite(X.astype(A.dtype, copy=False), name)


def _is_remote(X: object) -> TypeGuard[RemoteBlock]:
    return isinstance(X, RemoteBlock) and not X.is_transposed


def _gathered(X: Any) -> Any:
    return np.asarray(X) if isinstance(X, RemoteBlock) else X


def _like(small: Any, X: Array) -> Array:
    small = np.asarray(small)
    return small.astype(with_precision(small.dtype, X.dtype), copy=False)
