"""LAPACK in place on blocks of a Fortran-ordered array, which SciPy's wrappers would copy.

The routines are those that `scipy.linalg.cython_lapack` exports.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from randnla.core.types import Array

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


def reflect_panel(P: Array) -> Array:
    """Overwrite `P` with R and reflectors, and return the triangular factor T of their product."""
    (m, n), k = P.shape, min(P.shape)
    T = np.zeros((k, k), P.dtype, order="F")
    _call("geqrt", m, n, k, *_block(P), *_block(T), np.empty(k * n, P.dtype))
    return T


def apply_reflectors(
    V: Array, T: Array, C: Array, *, adjoint: bool = False, right: bool = False
) -> None:
    """Overwrite `C` with QC, or with CQ if `right`, for the Q, or Qᴴ, of `reflect_panel`."""
    if C.size:
        (m, n), k = C.shape, len(T)
        trans = (b"C" if C.dtype.kind == "c" else b"T") if adjoint else b"N"
        work = np.empty(k * (m if right else n), C.dtype)
        _call(
            "gemqrt",
            b"R" if right else b"L",
            trans,
            m,
            n,
            k,
            k,
            *_block(V),
            *_block(T),
            *_block(C),
            work,
        )


def _block(X: Array) -> tuple[Array, int]:
    """Return a block with its leading dimension."""
    if not X.flags.writeable or (len(X) > 1 and X.strides[0] != X.itemsize):
        raise ValueError("LAPACK needs a writeable block with contiguous columns")
    return X, X.strides[1] // X.itemsize if X.shape[1] > 1 else len(X)


def _call(name: str, *arguments: bytes | int | Array) -> None:
    (dtype,) = {argument.dtype for argument in arguments if isinstance(argument, np.ndarray)}
    info = ctypes.c_int(0)
    _routine(_PREFIXES[dtype.char] + name)(*map(_pointer, arguments), ctypes.byref(info))
    if info.value:
        raise RuntimeError(f"LAPACK's {name} rejected argument {-info.value}")


def _pointer(argument: bytes | int | Array) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, bytes):
        return argument
    if argument >= 2**31:
        raise OverflowError(f"a dimension of {argument} is beyond LAPACK's 32-bit integers")
    return ctypes.byref(ctypes.c_int(argument))


@cache
def _routine(name: str) -> Callable[..., Any]:
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(
        prototype(("PyCapsule_GetPointer", api))(capsule, get_name(capsule))
    )
