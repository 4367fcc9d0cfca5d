"""BLAS and LAPACK in place on blocks of a Fortran-ordered array, and free of the GIL.

SciPy's wrappers would copy a block. These are the routines that it exports for Cython.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

from randnla.core.types import Array, real_dtype

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}


def reflect_panel(P: Array) -> Array:
    """Overwrite `P` with R and reflectors, and return the triangular factor T of their product."""
    m, n = P.shape
    k = min(P.shape)
    T = np.zeros((k, k), P.dtype, order="F")
    _call("geqrt", m, n, k, *_block(P), *_block(T), np.empty(k * n, P.dtype))
    return T


def apply_reflectors(
    V: Array, T: Array, C: Array, *, adjoint: bool = False, right: bool = False
) -> None:
    """Overwrite `C` with QC, or with CQ if `right`, for the Q, or Qᴴ, of `reflect_panel`."""
    if C.size:
        k = len(T)
        trans = _adjoint_flag(C) if adjoint else b"N"
        side = b"R" if right else b"L"
        work = np.empty(k * C.shape[not right], C.dtype)
        _call("gemqrt", side, trans, *C.shape, k, k, *_block(V), *_block(T), *_block(C), work)


def add_product(
    C: Array, alpha: float, A: Array, B: Array, *, adjoint: str = "", keep: bool = True
) -> None:
    """Add αAB to `C`, or overwrite it unless `keep`. `adjoint` names operands to take that of."""
    flags = [_adjoint_flag(C) if name in adjoint else b"N" for name in "AB"]
    inner = A.shape["A" not in adjoint]
    scalars = np.array([[alpha], [keep]], C.dtype)
    if C.size and inner:
        operands = (scalars[0], *_block(A), *_block(B), scalars[1], *_block(C))
        _call("gemm", *flags, *C.shape, inner, *operands)


def subtract_product(C: Array, X: Array, R: Array) -> None:
    """Subtract X R from `C`. Either the columns or the rows of both `C` and `X` are contiguous."""
    if _is_by_columns(X):
        add_product(C, -1, X, R)
    else:
        one = np.ones(1, C.dtype)
        operands = (*_block(R), *_block(X.T))
        _call("gemm", b"T", b"N", *C.T.shape, len(R), -one, *operands, one, *_block(C.T))


def permute_columns(X: Array, J: Array) -> None:
    """Overwrite `X` with ``X[:, J]``, touching only the columns that move."""
    if X.size:
        _call("lapmt", True, *X.shape, *_block(X), (J + 1).astype(_integer()))


def apply_triangle(name: str, R: Array, X: Array) -> None:
    """Overwrite `X` with X R by ``"trmm"``, or with X R⁻¹ by ``"trsm"``, for upper triangular R.

    It is enough that either the columns or the rows of `X` be contiguous.
    """
    (side, trans), B = ((b"R", b"N"), X) if _is_by_columns(X) else ((b"L", b"T"), X.T)
    _call(name, side, b"U", trans, b"N", *B.shape, np.ones(1, X.dtype), *_block(R), *_block(B))


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX, for such an `X`."""
    m, n = X.shape
    one = np.ones(1, real_dtype(X.dtype))
    trans, B = (_adjoint_flag(X), X) if _is_by_columns(X) else (b"N", X.T)
    G = np.zeros((n, n), X.dtype, order="F")
    name = "herk" if X.dtype.kind == "c" else "syrk"
    _call(name, b"U", trans, n, m, one, *_block(B, is_written=False), one, *_block(G))
    return G if B is X else G.conj()


def _is_by_columns(X: Array) -> bool:
    return X.strides[0] == X.itemsize and (X.shape[1] == 1 or X.strides[1] >= len(X) * X.itemsize)


def _adjoint_flag(X: Array) -> bytes:
    return b"C" if X.dtype.kind == "c" else b"T"


def _block(X: Array, *, is_written: bool = True) -> tuple[Array, int]:
    """Return a block with its leading dimension."""
    if (is_written and not X.flags.writeable) or (len(X) > 1 and X.strides[0] != X.itemsize):
        raise ValueError("LAPACK needs a writeable block with contiguous columns")
    return X, X.strides[1] // X.itemsize if X.shape[1] > 1 else len(X)


def _call(name: str, *arguments: bytes | int | Array) -> None:
    """Call a routine for the dtype of its last array of floating-point numbers."""
    kinds = [argument.dtype.char for argument in arguments if isinstance(argument, np.ndarray)]
    prefix = next(_PREFIXES[kind] for kind in reversed(kinds) if kind in _PREFIXES)
    routine = prefix + name
    info = _integer()(0)
    is_blas = routine in cython_blas.__pyx_capi__
    _routine(routine, is_blas)(
        *map(_pointer, arguments), *([] if is_blas or name == "lapmt" else [ctypes.byref(info)])
    )
    if info.value:
        raise RuntimeError(f"LAPACK's {name} rejected argument {-info.value}")


def _pointer(argument: bytes | int | Array) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, bytes):
        return argument
    integer = _integer()(argument)
    if integer.value != argument:
        raise OverflowError(f"a dimension of {argument} is beyond LAPACK's 32-bit integers")
    return ctypes.byref(integer)


@cache
def _integer() -> type[ctypes.c_int32] | type[ctypes.c_int64]:
    """From 1.18, SciPy can be built to export routines that take 64-bit integers."""
    build = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return ctypes.c_int64 if build.get("cython blas ilp64") else ctypes.c_int32


@cache
def _routine(name: str, is_blas: bool) -> Callable[..., Any]:
    capsule = (cython_blas if is_blas else cython_lapack).__pyx_capi__[name]
    api = ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None)(get_pointer(capsule, get_name(capsule)))
