"""Compiled products of a CSR matrix, given as its three arrays, with a panel of columns.

A *panel* is a C-ordered array whose rows are one vector wide, so that each nonzero costs one
multiply-add on one or two cache lines.
"""

import numpy as np

from randnla.core.types import Array
from randnla.kernels.dense_loops import Span
from randnla.kernels.jit import CACHE_LINE, Lanes
from randnla.kernels.simd import broadcast, compiled, fma, load, prefetch, store, zeros

CSR = tuple[Array, Array, Array]

_AHEAD = 16  # rows of A between asking for one and using it


@compiled
def _nonzeros(indptr: Array, i: int) -> range:
    """Return the positions of row `i`, unsigned, so that Numba emits no test for wrap-around."""
    return range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))


@compiled
def gather(A: CSR, rows: Span, X: Array, Y: Array, column: int, lanes: Lanes) -> None:
    """Write ``A @ X`` into `Y`, from `column` on."""
    indptr, indices, data = A
    for i in range(rows[0], rows[1]):
        y = zeros(data, lanes)
        for t in _nonzeros(indptr, i):
            y = fma(broadcast(data, t, lanes), load(X, indices[t] * len(lanes), lanes), y)
        store(Y, i * Y.shape[1] + column, y)


@compiled
def scatter(
    A: CSR, rows: Span, Y: Array, steps: Span, count: int, tile: Array, Z: Array, lanes: Lanes
) -> None:
    """Add ``A.T @ Y`` to the panel `Z`.

    `Y` is a flat view of `count` columns with strides `steps`. It is repacked through `tile`, a
    short panel of zeros, so its layout hardly matters and it is never copied whole.
    """
    indptr, indices, data = A
    width, height = len(lanes), len(tile)
    contiguous = steps[1] == 1 and count == width
    for start in range(rows[0], rows[1], height):
        stop = min(start + height, rows[1])
        if contiguous:
            for i in range(start, stop):
                store(tile, (i - start) * width, load(Y, i * steps[0], lanes))
        else:
            for j in range(count):
                first = start * steps[0] + j * steps[1]
                for i in range(stop - start):
                    store(tile, i * width + j, load(Y, first + i * steps[0], (True,)))
        for i in range(start, stop):
            upcoming = (i + height) * steps[0]
            if contiguous:
                prefetch(Y, upcoming)
                prefetch(Y, upcoming + width // 2)
                prefetch(Y, upcoming + width - 1)
            else:
                prefetch(Y, upcoming + (2 * i & (width - 1)) * steps[1])
                prefetch(Y, upcoming + (2 * i + 1 & (width - 1)) * steps[1])
            y = load(tile, (i - start) * width, lanes)
            for t in _nonzeros(indptr, i):
                z = indices[t] * len(lanes)
                store(Z, z, fma(broadcast(data, t, lanes), y, load(Z, z, lanes)))


@compiled
def fused(
    A: CSR, rows: Span, X: Array, Y: Array, Z: Array, w: Array, conjugated: Array, lanes: Lanes
) -> None:
    """Set ``Y = w(Y + A @ X)`` and add ``Aᴴ @ Y`` to `Z`. Either of `Y` and `w` may be empty."""
    indptr, indices, data = A
    width = len(lanes)
    for i in range(rows[0], rows[1]):
        y = load(Y, i * width, lanes) if len(Y) else zeros(data, lanes)
        for t in _nonzeros(indptr, i):
            y = fma(broadcast(data, t, lanes), load(X, indices[t] * width, lanes), y)
        if len(w):
            y = fma(broadcast(w, i, lanes), y, zeros(data, lanes))
        if len(Y):
            store(Y, i * width, y)
        for t in _nonzeros(indptr, i):
            z = indices[t] * width
            store(Z, z, fma(broadcast(conjugated, t, lanes), y, load(Z, z, lanes)))


@compiled
def times_sparse(S: CSR, A: CSR, rows: Span, out: Array) -> None:
    """Add ``S @ A`` to the dense `out`, one cached row at a time."""
    (s_indptr, s_indices, s_data), (indptr, indices, data) = S, A
    last = len(s_indices) - 1
    for i in range(rows[0], rows[1]):
        row = out[i]
        for s in range(s_indptr[i], s_indptr[i + 1]):
            prefetch(indptr, s_indices[min(s + _AHEAD, last)])
            upcoming = indptr[s_indices[min(s + _AHEAD // 2, last)]]
            prefetch(indices, upcoming)
            prefetch(data, upcoming)
            prefetch(data, upcoming + CACHE_LINE // data.itemsize)
            for t in _nonzeros(indptr, s_indices[s]):
                row[np.uint64(indices[t])] += s_data[s] * data[t]
