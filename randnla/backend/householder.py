"""Householder QR through LAPACK's ``geqrt``, which is twice as fast as ``geqrf`` on tall input."""

from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array

_CACHED_ENTRIES, _MIN_BAND_HEIGHT = 2**17, 128  # A band stays in cache, unless its rows are long.


class HouseholderQR:
    """The QR factorisation of a matrix, with Q kept as reflectors."""

    def __init__(self, X: Array, *, overwrite: bool = False) -> None:
        work = X if overwrite and X.flags.f_contiguous else fortran_copy(X)
        self._rank = min(X.shape)
        self._V, self._T = _lapack("geqrt", work, _block(self._rank), work, overwrite_a=True)

    @property
    def R(self) -> Array:
        """The triangular factor, min(m, n)×n."""
        return np.tril(self._V[: self._rank].T).T

    def times(self, C: Array) -> Array:
        """Return ``Q @ C`` for the economic Q."""
        padded = np.zeros((len(self._V), C.shape[1]), np.result_type(self._V, C), order="F")
        padded[: self._rank] = C
        return self._apply(padded, "N")

    def adjoint_times(self, C: Array) -> Array:
        """Return ``Qᴴ @ C`` for the economic Q."""
        trans = "C" if self._V.dtype.kind == "c" else "T"
        return self._apply(np.array(C, np.result_type(self._V, C), order="F"), trans)[: self._rank]

    def _apply(self, C: Array, trans: str) -> Array:
        V = self._V[:, : self._rank]
        if C.dtype.kind == "c" and V.dtype.kind != "c":
            return self._apply(C.real.copy("F"), trans) + 1j * self._apply(C.imag.copy("F"), trans)
        if not C.size:
            return C
        return np.asarray(_lapack("gemqrt", V, V, self._T, C, trans=trans, overwrite_c=True)[0])


def stacked_triangle(R: Array, B: Array, *, triangular: bool = False) -> Array:
    """Return the R factor of ``[R; B]`` for a square, upper triangular `R`. Both are destroyed.

    Two thirds of the work is saved if `B` is upper `triangular` too.
    """
    n = len(R)
    arguments = (n if triangular else 0, _block(n), R, B)
    return np.asarray(_lapack("tpqrt", R, *arguments, overwrite_a=True, overwrite_b=True)[0])


def fortran_copy(X: Array, out: Array | None = None) -> Array:
    """Copy to Fortran order, by bands of rows so that a transposition stays in cache."""
    target = np.empty(X.shape, X.dtype, order="F") if out is None else out
    if X.strides[0] == X.itemsize:
        np.copyto(target, X)
        return target
    bands = spans(len(X), max(_MIN_BAND_HEIGHT, _CACHED_ENTRIES // max(1, X.shape[1])))
    parallel_map(lambda band: np.copyto(target[slice(*band)], X[slice(*band)]), bands)
    return target


def _block(n: int) -> int:
    # LAPACK's block size, by width: larger blocks do more in gemm, but their triangles cost more.
    return min(
        n, 128 if n >= 1024 else 64 if n >= 256 else 32 if n >= 128 else 16 if n >= 16 else 4
    )


def _lapack(name: str, like: Array, *arguments: Any, **options: Any) -> list[Any]:
    *outputs, info = get_lapack_funcs(name, (like,))(*arguments, **options)
    if info:
        raise RuntimeError(f"LAPACK's {name} rejected argument {-info}")
    return outputs
