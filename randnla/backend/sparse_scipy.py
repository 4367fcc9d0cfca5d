"""SciPy's product of a CSR or CSC matrix with a block, for where the compiled loops do not run.

SciPy adds terms one by one, on one thread. So a long sum in single precision is made in double,
and a large product is shared among our threads.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from randnla.backend import jit
from randnla.backend.blas import thread_count
from randnla.backend.sums import tree_sum
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, Sparse, in_double, is_single

RUN = 2**9  # the most terms that are added one by one in single precision

_PANEL = 32
_BAND_ENTRIES = 2**18  # of a matrix and its long operand, converted at a time
_TEMPORARIES = 4  # vectors of each length, in a step of an iteration
_MOST_RECYCLED = 30 * 2**20  # bytes: glibc takes no notice of a block of over 32 MB
_SHARE = 8  # A panel that SciPy copies is at most an eighth of the operand, or A's size.


def multiply(A: Sparse, X: Array) -> Array:
    """Return ``A @ X``, without copying a large `X`."""
    product = _in_double if A.dtype != X.dtype or _has_long_sums(A) else _on_threads
    if X.flags.c_contiguous:
        return product(A, X)
    out = np.empty((A.shape[0], X.shape[1]), X.dtype, order="F")
    # Each panel is a pass over A, which takes little longer for several columns than for one.
    affordable = max(X.shape[1] // _SHARE, A.nnz // max(1, *A.shape))
    for start, stop in spans(X.shape[1], min(_PANEL, affordable)):
        out[:, start:stop] = product(A, np.ascontiguousarray(X[:, start:stop]))
    return out


class Bands:
    """The rows of a CSR matrix, cut once for many products with one vector, a band to a thread.

    On one vector in double precision SciPy's loops are as fast as ours, and need no loading.
    """

    def __init__(self, A: Sparse, count: int) -> None:
        _keep_freed_memory(_TEMPORARIES * sum(A.shape) * A.dtype.itemsize)
        self._bands = [
            (slice(*rows), row_band(A, *rows), row_band(A, *rows, csc_array))
            for rows in row_tasks(A, count)
        ]

    def product(self, X: Array) -> Array:
        """Return ``A @ X``."""
        return np.concatenate(parallel_map(lambda band: band[1] @ X, self._bands))

    def transposed_product(self, Y: Array) -> Array:
        """Return ``A.T @ Y``."""
        return tree_sum(parallel_map(lambda band: band[2] @ Y[band[0]], self._bands))

    def fused(self, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
        """Return ``Y = w(A @ X + B)`` and ``Aᴴ @ Y``. Without `B`, Y is not put together."""

        def on_band(band: tuple[slice, Sparse, Sparse]) -> tuple[Array, Array]:
            rows, matrix, transposed = band
            Y = matrix @ X
            if B is not None:
                Y += B[rows]
            if w is not None:
                Y *= w[rows, None]
            return Y, transposed @ Y.conj()

        Ys, Zs = zip(*parallel_map(on_band, self._bands), strict=True)
        return (None if B is None else np.concatenate(Ys)), tree_sum(Zs).conj()


def row_tasks(A: Sparse, count: int) -> list[tuple[int, int]]:
    """Cut the rows into at most `count` spans with about as many nonzeros each."""
    cuts = np.searchsorted(A.indptr, (np.arange(1, count) * A.nnz // count).astype(A.indptr.dtype))
    return list(pairwise(sorted({0, *cuts.tolist(), A.shape[0]})))


def _keep_freed_memory(nbytes: int) -> None:
    """Free an untouched block, after which glibc recycles twice that much and does not return it.

    SciPy allocates every result, and fresh pages for a long vector cost half as much as a product.
    """
    np.empty(min(nbytes, _MOST_RECYCLED), np.uint8)


def _has_long_sums(A: Sparse) -> bool:
    if not is_single(A.dtype) or min(A.shape[1], A.nnz) <= RUN:
        return False
    return A.format != "csr" or bool(np.diff(A.indptr).max() > RUN)


def _on_threads(A: Sparse, X: Array) -> Array:
    if A.nnz * X.shape[1] < jit.MIN_ENTRIES or thread_count() == 1:
        return np.asarray(A @ X)
    M = A if A.format == "csr" else A.T
    bands = row_tasks(M, thread_count())
    if M is A:
        return np.concatenate(parallel_map(lambda rows: row_band(M, *rows) @ X, bands))
    # Each band of a CSC matrix has a whole product of its own, which is cheap only if it is short.
    if len(bands) * A.shape[0] > A.nnz // _SHARE:
        return np.asarray(A @ X)
    return tree_sum(
        parallel_map(lambda rows: row_band(M, *rows, csc_array) @ X[slice(*rows)], bands)
    )


def _in_double(A: Sparse, X: Array) -> Array:
    """Return ``A @ X`` in the dtype of `X`, but computed in double precision, a band at a time."""
    is_csr = A.format == "csr"
    double = in_double(X.dtype)
    r = X.shape[1]
    M = A if is_csr else A.T
    m, n = M.shape
    work = M.nnz + M.shape[0] * r

    def band(start: int, stop: int) -> Sparse:
        rows = row_band(M, start, stop)
        rows.data = rows.data.astype(double)
        return rows

    bands = row_tasks(M, 1 + work // max(_BAND_ENTRIES, 4 * n * r))
    if is_csr:
        Y = np.empty((m, r), X.dtype)
        X = np.ascontiguousarray(X, double)
        for start, stop in bands:
            Y[start:stop] = band(start, stop) @ X
        return Y
    Z = np.zeros((n, r), double)
    for start, stop in bands:
        Z += band(start, stop).T @ np.ascontiguousarray(X[start:stop], double)
    return Z.astype(X.dtype, copy=False)


def row_band(M: Sparse, start: int, stop: int, kind: Any = csr_array) -> Sparse:
    """View some rows of a CSR matrix, or as `csc_array` their transpose. SciPy would copy them."""
    shape = stop - start, M.shape[1]
    band = kind(shape if kind is csr_array else shape[::-1], dtype=M.dtype)
    stored = slice(M.indptr[start], M.indptr[stop])
    band.data = M.data[stored]
    band.indices = M.indices[stored]
    band.indptr = M.indptr[start : stop + 1] - stored.start
    return band
