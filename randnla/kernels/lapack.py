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
from randnla.kernels.blas import is_quiet
from randnla.kernels.threads import parallel_map, spans

_LEAF = 32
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
    k, trans = len(T), _adjoint_flag(C) if adjoint else b"N"

    def apply(part: Array) -> None:
        work = np.empty(k * part.shape[not right], C.dtype)
        _call(
            "gemqrt",
            b"R" if right else b"L",
            trans,
            *part.shape,
            k,
            k,
            *_block(V),
            *_block(T),
            *_block(part),
            work,
        )

    if C.size and is_quiet() and not right:  # Panels that stay in cache beat BLAS's own threads.
        parallel_map(apply, [C[:, start:stop] for start, stop in spans(C.shape[1], 256)])
    elif C.size:
        apply(C)


def apply_triangle(name: str, R: Array, X: Array) -> None:
    """Overwrite `X` with X R by ``"trmm"``, or with X R⁻¹ by ``"trsm"``, for upper triangular R.

    It is enough that either the columns or the rows of `X` be contiguous.
    """
    _apply_triangle(name, R, X, _is_by_columns(X))


def _apply_triangle(name: str, R: Array, X: Array, by_columns: bool) -> None:
    """Substitute by halves, so that most of it is ``gemm``, which is often far better tuned."""
    one, h = np.ones(1, X.dtype), len(R) // 16 * 8
    if name == "trsm" and len(R) > _LEAF:
        left, right, corner = X[:, :h], X[:, h:], R[:h, h:]
        _apply_triangle(name, R[:h, :h], left, by_columns)
        trans, A, B, C = (
            (b"N", left, corner, right) if by_columns else (b"T", corner, left.T, right.T)
        )
        _call("gemm", trans, b"N", *C.shape, h, -one, *_block(A), *_block(B), one, *_block(C))
        _apply_triangle(name, R[h:, h:], right, by_columns)
        return
    (side, trans), B = ((b"R", b"N"), X) if by_columns else ((b"L", b"T"), X.T)
    _call(name, side, b"U", trans, b"N", *B.shape, one, *_block(R), *_block(B))


def upper_gram(X: Array) -> Array:
    """Return the upper triangle of XᴴX, for such an `X`."""
    (m, n), one = X.shape, np.ones(1, real_dtype(X.dtype))
    trans, B = (_adjoint_flag(X), X) if _is_by_columns(X) else (b"N", X.T)
    G = np.zeros((n, n), X.dtype, order="F")
    _call(
        "herk" if X.dtype.kind == "c" else "syrk",
        b"U",
        trans,
        n,
        m,
        one,
        *_block(B),
        one,
        *_block(G),
    )
    return G if B is X else G.conj()


def _is_by_columns(X: Array) -> bool:
    return X.strides[0] == X.itemsize and (X.shape[1] == 1 or X.strides[1] >= len(X) * X.itemsize)


def _adjoint_flag(X: Array) -> bytes:
    return b"C" if X.dtype.kind == "c" else b"T"


def _block(X: Array) -> tuple[Array, int]:
    """Return a block with its leading dimension."""
    if not X.flags.writeable or (len(X) > 1 and X.strides[0] != X.itemsize):
        raise ValueError("LAPACK needs a writeable block with contiguous columns")
    return X, X.strides[1] // X.itemsize if X.shape[1] > 1 else len(X)


def _call(name: str, *arguments: bytes | int | Array) -> None:
    """Call a routine for the dtype of its last array."""
    dtype = [argument.dtype for argument in arguments if isinstance(argument, np.ndarray)][-1]
    routine, info = _PREFIXES[dtype.char] + name, _integer()(0)
    is_blas = routine in cython_blas.__pyx_capi__
    _routine(routine, is_blas)(
        *map(_pointer, arguments), *([] if is_blas else [ctypes.byref(info)])
    )
    if info.value:
        raise RuntimeError(f"LAPACK's {name} rejected argument {-info.value}")


def _pointer(argument: bytes | int | Array) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, bytes):
        return argument
    if (integer := _integer()(argument)).value != argument:
        raise OverflowError(f"a dimension of {argument} is beyond LAPACK's 32-bit integers")
    return ctypes.byref(integer)


@cache
def _integer() -> type[ctypes.c_int32] | type[ctypes.c_int64]:
    """From 1.18, SciPy can be built to export routines that take 64-bit integers."""
    build = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return ctypes.c_int64 if build.get("cython blas ilp64") else ctypes.c_int32


@cache
def _routine(name: str, is_blas: bool) -> Callable[..., Any]:
    capsule, api = (cython_blas if is_blas else cython_lapack).__pyx_capi__[name], ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = prototype(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None)(get_pointer(capsule, get_name(capsule)))
