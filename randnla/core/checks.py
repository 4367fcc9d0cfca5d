"""Checks of arguments. Each returns its argument in the form that the algorithms use."""

import math
import numbers
from typing import Any, Protocol

import numpy as np
from scipy.sparse import issparse

from randnla.core.calls import note_medium
from randnla.core.foreign import (
    fetched,
    is_from,
    is_out_of_reach,
    is_xarray,
    refuse_endless,
    refuse_gaps,
    refuse_holders,
    unboxed,
)
from randnla.core.frames import check_columns, column_entries, frame_entries, is_column, is_frame
from randnla.core.remote import RemoteBlock
from randnla.core.structure import check_structure
from randnla.core.types import Array, working_dtype


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...


class _Matrix(_Shaped, Protocol):
    @property
    def medium(self) -> Any: ...


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Require an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def check_real(value: Any, name: str, minimum: float = 0.0, *, strict: bool = False) -> float:
    """Require a finite real number of at least `minimum`, or above it if `strict`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < minimum or (strict and number == minimum):
        relation = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be finite and {relation} {minimum:g}, not {value}")
    return number


def check_tolerance(tol: Any) -> float | None:
    """Require ``None`` or a positive number."""
    return None if tol is None else check_real(tol, "tol", strict=True)


def check_maxiter(maxiter: Any) -> int | None:
    """Require ``None`` or a number of iterations."""
    return None if maxiter is None else check_count(maxiter, "maxiter", 0)


def check_rank(k: Any, A: _Shaped) -> int:
    """Require a rank that `A` could have."""
    m, n = A.shape
    if isinstance(k, numbers.Integral) and not 1 <= int(k) <= min(m, n):
        raise ValueError(f"k must be from 1 to {min(m, n)} for a {m}×{n} matrix, not {k}")
    return check_count(k, "k")


def check_target(k: Any, tol: Any, A: _Shaped) -> tuple[int, float | None]:
    """Require a rank, a tolerance or both; return the highest rank allowed, and the tolerance."""
    if k is None and tol is None:
        raise ValueError("give a rank k, a relative error tol, or both")
    return min(A.shape) if k is None else check_rank(k, A), check_tolerance(tol)


def screened(value: Any, name: str, *, as_features: bool = True) -> Any:
    """Refuse what NumPy or SciPy would misread, and take the entries out of pandas' containers."""
    if issparse(value):
        return check_structure(value, name)
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if is_out_of_reach(value):
        return fetched(value)
    refuse_holders(value, name)
    refuse_endless(value, name)
    value = value.data if is_xarray(value) else value
    if is_from("dask.base", value, "DaskMethodsMixin") and hasattr(value, "_meta"):
        value = value.compute()  # NumPy would drop an array's mask, and box a frame's entries.
    if is_frame(value):
        return frame_entries(value, name, as_features=as_features)
    if is_column(value):
        return column_entries(value, name)
    check_columns(value, name)
    refuse_gaps(value, name)
    return value


def as_numeric(value: Any, name: str) -> Array:
    """View `value` as a plain array of numbers, in whatever dtype it has."""
    array = np.asanyarray(screened(value, name, as_features=False))
    if array is not value and np.ma.isMaskedArray(array):  # as a netCDF variable reads
        refuse_gaps(array, name)
    array = np.asarray(array)
    if array.dtype == object:
        if array.ndim == 0 and not isinstance(array.item(), numbers.Number):
            entry = array.item()
            raise TypeError(f"{name} must be an array of numbers, not {type(entry).__name__}")
        array = unboxed(array, name)
    working_dtype(array.dtype, name)
    return array


def as_array(value: Any, name: str) -> Array:
    """Return `value` as a dense array in a working dtype, copying only if it is not one."""
    array = as_numeric(check_structure(value, name).toarray() if issparse(value) else value, name)
    return array.astype(working_dtype(array.dtype), copy=False)


def count_axes(value: Any, name: str) -> int:
    """Do as `numpy.ndim` does, which some arrays refuse, as Dask's expressions do."""
    if hasattr(value, "ndim"):
        return int(value.ndim)
    refuse_endless(value, name)
    return np.ndim(value)


def check_finite(array: Array, name: str) -> Array:
    """Require that no entry be NaN or infinite."""
    if not is_finite(array):
        raise ValueError(f"{name} contains NaN or Inf")
    return array


def is_finite(X: Array) -> bool:
    """Tell whether every entry is finite."""
    if isinstance(X, RemoteBlock):
        return (X.T if X.is_transposed else X).is_finite()
    return bool(np.isfinite(X).all())


def check_vectors(value: Any, name: str, length: int, A: _Matrix) -> Array:
    """Require one finite vector of the given length, or several as columns, to go with `A`."""
    note_medium(A.medium)  # A prepared solver meets its matrix only here.
    array = A.medium.adopt(value, name)
    if array.ndim not in (1, 2) or len(array) != length or not array.size:
        raise ValueError(
            f"{name} must have shape ({length},) or ({length}, r) to go with a "
            f"{A.shape[0]}×{A.shape[1]} matrix, not {array.shape}"
        )
    return check_finite(array, name)


def check_block(value: Any, name: str) -> Array:
    """Require a finite, non-empty, two-dimensional array."""
    return check_matrix(as_array(value, name), name)


def check_matrix(array: Array, name: str) -> Array:
    """Require that of what is already an array, or a remote block."""
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {array.shape}")
    return check_finite(array, name)


def check_level(level: Any, name: str = "level") -> float:
    """Require a probability strictly between 0 and 1."""
    if check_real(level, name, strict=True) >= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {level}")
    return float(level)


def check_indices(value: Any, length: int, most: int, source: str) -> Array:
    """Require of a component at most `most` distinct indices into an axis of the given length."""
    J = np.asarray(value)
    if J.ndim != 1 or (J.size and J.dtype.kind not in "iu") or len(J) > most:
        raise ValueError(f"{source} must return a vector of at most {most} integers, not {J!r}")
    if len(np.unique(J)) < len(J) or not ((J >= 0) & (length > J)).all():
        raise ValueError(f"{source} must return distinct indices from 0 to {length - 1}, not {J!r}")
    return J.astype(np.intp)
