"""Compiled loops that make a sparse Gram matrix, and that study its graph."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from randnla.backend.dense_loops import Span
from randnla.backend.simd import compiled, prefetch
from randnla.backend.sparse_loops import CSR
from randnla.core.types import Array

Workspace = tuple[Array, Array]  # for each column, a sum and a bit: all zero between rows

_AHEAD = 16  # rows of S between asking for one and using it
_SCANNED = 16  # words of bits that are read in the time that it takes to sort one column
_ONE = np.uint64(1)
_WORD_SHIFT = np.uint64(6)
_WORD_MASK = np.uint64(63)


@compiled
def product_rows(L: CSR, S: CSR, rows: Span, workspace: Workspace, out: CSR) -> int:
    """Write rows of ``L @ S`` in order, while `out` has room for a full one. Return the next row.

    The first array of `out` takes the length of each row (Gustavson, 1978).
    """
    left_indptr, left_indices, left_data = L
    indptr, indices, data = S
    sums, bits = workspace
    lengths, columns, values = out
    last = len(left_indices) - 1
    filled = 0
    for i in range(rows[0], rows[1]):
        if filled + len(sums) >= len(columns):
            return i
        end = filled
        for s in range(left_indptr[i], left_indptr[i + 1]):
            prefetch(indptr, left_indices[min(s + _AHEAD, last)])
            upcoming = indptr[np.uint64(left_indices[min(s + _AHEAD // 2, last)])]
            prefetch(indices, upcoming)
            prefetch(data, upcoming)
            k = np.uint64(left_indices[s])
            factor = left_data[s]
            for t in range(np.uint64(indptr[k]), np.uint64(indptr[k + _ONE])):
                j = np.uint64(indices[t])
                sums[j] += factor * data[t]
                word = bits[j >> _WORD_SHIFT]
                bit = _ONE << (j & _WORD_MASK)
                bits[j >> _WORD_SHIFT] = word | bit
                columns[np.uint64(end)] = j  # It is kept only if it is new, with no branch.
                end += (word & bit) == 0
        _put_in_order(columns, filled, end, bits)
        start = filled
        for place in range(start, end):
            j = np.uint64(columns[np.uint64(place)])
            columns[np.uint64(filled)] = j
            values[np.uint64(filled)] = sums[j]
            filled += sums[j] != 0
            sums[j] = 0
            bits[j >> _WORD_SHIFT] = 0
        lengths[i] = filled - start
    return rows[1]


@compiled
def _put_in_order(columns: Array, start: int, end: int, bits: Array) -> None:
    """Sort a row's columns: by reading their bits, or if they are few by Shell's method."""
    if len(bits) <= _SCANNED * (end - start):
        for w in range(len(bits)):
            word = bits[w]
            while word:
                columns[np.uint64(start)] = 64 * w + np.int64(trailing_zeros(word))
                start += 1
                word &= word - _ONE
        return
    gap = 1
    while 9 * gap < end - start:
        gap = 3 * gap + 1
    while gap:
        for place in range(start + gap, end):
            column = columns[np.uint64(place)]
            hole = place
            while hole - gap >= start and columns[np.uint64(hole - gap)] > column:
                columns[np.uint64(hole)] = columns[np.uint64(hole - gap)]
                hole -= gap
            columns[np.uint64(hole)] = column
        gap //= 3


@compiled
def join_pairs(G: CSR, starts: Array, degrees: Array, roots: Array) -> None:
    """Do as `randnla.backend.gram.pair_components` does, by union and find."""
    indptr, indices, _ = G
    count = len(starts) - 1
    for f in range(count):
        for i in range(starts[f], starts[f + 1]):
            t = indptr[i]
            for g in range(count):
                first = t
                while t < indptr[i + 1] and indices[np.uint64(t)] < starts[g + 1]:
                    t += 1
                vertex = i * count + g
                degrees[vertex] = t - first
                roots[vertex] = root = vertex
                for edge in range(first, t if g < f else first):  # Each is met once, from below.
                    other = _find(roots, indices[np.uint64(edge)] * count + f)
                    if other != root:
                        roots[max(root, other)] = min(root, other)
                        root = min(root, other)
    for vertex in range(len(roots)):  # A parent comes before its children.
        roots[vertex] = roots[np.uint64(roots[vertex])]


@compiled
def _find(roots: Array, vertex: int) -> int:
    """Return the root of a vertex, and halve the path to it."""
    parent = roots[np.uint64(vertex)]
    while roots[np.uint64(parent)] != parent:
        roots[np.uint64(vertex)] = roots[np.uint64(parent)]
        vertex = roots[np.uint64(vertex)]
        parent = roots[np.uint64(vertex)]
    return int(parent)
