"""Compiled products of a CSR matrix, given as its three arrays, with a panel of columns.

A *panel* is a C-ordered array whose rows are one vector wide, so that each nonzero costs one
multiply-add on one or two cache lines. The matrix may be in single precision while the panels are
in double. Sums in single precision are taken in runs, which are carried as in
`randnla.backend.dense_loops.carry`.
"""

from typing import Any

import numpy as np

from randnla.backend.dense_loops import RUN, Span
from randnla.backend.jit import CACHE_LINE, Lanes
from randnla.backend.simd import (
    add,
    broadcast,
    compiled,
    fma,
    is_single,
    load,
    prefetch,
    store,
    subtract,
    zeros,
)
from randnla.core.types import Array

CSR = tuple[Array, Array, Array]

_AHEAD = 16  # rows of A between asking for one and using it

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_CARRYING = np.uint64(2**64 // (RUN // 4))  # Runs between chosen rows vary, so they are shorter.


@compiled
def _nonzeros(indptr: Array, i: int) -> range:
    """Return the positions of row `i`, unsigned, so that Numba emits no test for wrap-around."""
    return range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))


@compiled
def _long_row(A: CSR, i: int, X: Array, lanes: Lanes) -> Any:
    """Return row `i` of ``A @ X``, added up in runs."""
    indptr, indices, data = A
    y = total = zeros(X, lanes)
    for start in range(indptr[i], indptr[i + 1], RUN):
        for t in range(np.uint64(start), np.uint64(min(start + RUN, indptr[i + 1]))):
            y = fma(broadcast(data, t, lanes), load(X, indices[t] * len(lanes), lanes), y)
        carried = add(total, y)
        y = subtract(y, subtract(carried, total))
        total = carried
    return total


@compiled
def _is_carrying(i: int) -> bool:
    """Pick the rows after which the sums that they touch are carried.

    To carry every column's sum at fixed intervals would cost too much when there are many, and to
    count its terms a second random access. A hash picks a fair share of any column's rows.
    """
    mixed = np.uint64(i) * _MIXER
    return bool((mixed ^ (mixed >> np.uint64(32))) * _MIXER < _CARRYING)


@compiled
def _carry(A: CSR, i: int, Z: Array, T: Array, lanes: Lanes) -> None:
    """Move the sums in `Z` that row `i` touches into the totals `T`."""
    indptr, indices, _ = A
    for t in _nonzeros(indptr, i):
        z = indices[t] * len(lanes)
        run = load(Z, z, lanes)
        total = load(T, z, lanes)
        carried = add(total, run)
        store(T, z, carried)
        store(Z, z, subtract(run, subtract(carried, total)))


@compiled
def gather(A: CSR, rows: Span, X: Array, Y: Array, column: int, lanes: Lanes) -> None:
    """Write ``A @ X`` into `Y`, from `column` on."""
    indptr, indices, data = A
    for i in range(rows[0], rows[1]):
        y = zeros(X, lanes)
        if is_single(X) and indptr[i + 1] - indptr[i] > RUN:
            y = _long_row(A, i, X, lanes)
        else:
            for t in _nonzeros(indptr, i):
                y = fma(broadcast(data, t, lanes), load(X, indices[t] * len(lanes), lanes), y)
        store(Y, i * Y.shape[1] + column, y)


@compiled
def gather_vector(A: CSR, rows: Span, x: Array, y: Array) -> None:
    """Do as `gather` does for one column in double precision, and an A that is not empty.

    Two sums halve the wait for each addition.
    """
    indptr, indices, data = A
    one = np.uint64(1)
    last = np.uint64(len(data) - 1)
    for i in range(rows[0], rows[1]):
        t = np.uint64(indptr[i])
        end = np.uint64(indptr[i + 1])
        even = odd = y.dtype.type(0)
        while t + one < end:
            even += data[t] * x[np.uint64(indices[t])]
            odd += data[t + one] * x[np.uint64(indices[t + one])]
            t += one + one
        s = min(t, last)  # A last term is masked, since a branch would be as often mistaken.
        y[np.uint64(i)] = even + odd + (t < end) * data[s] * x[np.uint64(indices[s])]


@compiled
def scatter(
    A: CSR,
    rows: Span,
    Y: Array,
    steps: Span,
    count: int,
    tile: Array,
    Z: Array,
    T: Array,
    lanes: Lanes,
) -> None:
    """Add ``A.T @ Y`` to ``T + Z``: two panels, of which `T` is empty in double precision.

    `Y` is a flat view of `count` columns with strides `steps`. It is repacked through `tile`, a
    short panel of zeros, so its layout hardly matters and it is never copied whole.
    """
    indptr, indices, data = A
    width = len(lanes)
    height = len(tile)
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
            if is_single(Z) and _is_carrying(i):
                _carry(A, i, Z, T, lanes)


@compiled
def fused(
    A: CSR,
    rows: Span,
    X: Array,
    Y: Array,
    Z: Array,
    T: Array,
    w: Array,
    conjugated: Array,
    lanes: Lanes,
) -> None:
    """Set ``Y = w(Y + A @ X)`` and add ``Aᴴ @ Y`` to ``T + Z``. `Y` and `w` may be empty."""
    indptr, indices, data = A
    width = len(lanes)
    for i in range(rows[0], rows[1]):
        y = load(Y, i * width, lanes) if len(Y) else zeros(X, lanes)
        if is_single(X) and indptr[i + 1] - indptr[i] > RUN:
            y = add(y, _long_row(A, i, X, lanes))
        else:
            for t in _nonzeros(indptr, i):
                y = fma(broadcast(data, t, lanes), load(X, indices[t] * width, lanes), y)
        if len(w):
            y = fma(broadcast(w, i, lanes), y, zeros(X, lanes))
        if len(Y):
            store(Y, i * width, y)
        for t in _nonzeros(indptr, i):
            z = indices[t] * width
            store(Z, z, fma(broadcast(conjugated, t, lanes), y, load(Z, z, lanes)))
        if is_single(Z) and _is_carrying(i):
            _carry(A, i, Z, T, lanes)


@compiled
def count_duplicates(A: CSR, last_row: Array) -> int:
    """Count the times that a row repeats a column. `last_row` starts below zero for each column."""
    indptr, indices, _ = A
    repeats = 0
    for i in range(len(indptr) - 1):
        for t in _nonzeros(indptr, i):
            repeats += last_row[np.uint64(indices[t])] == i
            last_row[np.uint64(indices[t])] = i
    return repeats


@compiled
def times_sparse(S: CSR, A: CSR, rows: Span, row: Array, out: Array) -> None:
    """Write ``S @ A`` into `out`, by way of a cached `row` of zeros in double precision."""
    s_indptr, s_indices, s_data = S
    indptr, indices, data = A
    last = len(s_indices) - 1
    for i in range(rows[0], rows[1]):
        for s in range(s_indptr[i], s_indptr[i + 1]):
            prefetch(indptr, s_indices[min(s + _AHEAD, last)])
            upcoming = indptr[s_indices[min(s + _AHEAD // 2, last)]]
            prefetch(indices, upcoming)
            prefetch(data, upcoming)
            prefetch(data, upcoming + CACHE_LINE // data.itemsize)
            for t in _nonzeros(indptr, s_indices[s]):
                row[np.uint64(indices[t])] += s_data[s] * data[t]
        for j in range(len(row)):
            out[i, j], row[j] = row[j], 0
