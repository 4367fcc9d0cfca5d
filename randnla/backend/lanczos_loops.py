"""The two sweeps of a Lanczos step, on C-ordered blocks whose rows are whole vectors.

Sums are gathered in `part`, a row of zeros, and moved to the double-precision `totals` every few
rows.
"""

import numpy as np

from randnla.backend.dense_loops import Span
from randnla.backend.jit import Lanes
from randnla.backend.simd import broadcast, compiled, fma, load, store, zeros
from randnla.backend.sparse_loops import CSR
from randnla.core.types import Array

_ROWS = 64


@compiled
def advance(
    A: CSR,
    V: Array,
    W: Array,
    a: Array,
    b: Array,
    rows: Span,
    part: Array,
    totals: Array,
    lanes: Lanes,
) -> None:
    """Set ``W = (A @ V) * a + W * b``, and sum the columns' inner products with those of V."""
    indptr, indices, data = A
    width = V.shape[1]
    for start in range(rows[0], rows[1], _ROWS):
        for i in range(start, min(start + _ROWS, rows[1])):
            for j in range(0, width, len(lanes)):
                y = zeros(V, lanes)
                for t in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    y = fma(broadcast(data, t, lanes), load(V, indices[t] * width + j, lanes), y)
                y = fma(y, load(a, j, lanes), zeros(V, lanes))
                y = fma(load(W, i * width + j, lanes), load(b, j, lanes), y)
                store(W, i * width + j, y)
                store(part, j, fma(y, load(V, i * width + j, lanes), load(part, j, lanes)))
        for j in range(width):
            totals[j], part[j] = totals[j] + part[j], 0


@compiled
def purge(
    V: Array, W: Array, c: Array, rows: Span, part: Array, totals: Array, lanes: Lanes
) -> None:
    """Add ``V * c`` to `W`, and sum the squares of its columns."""
    width = V.shape[1]
    for start in range(rows[0], rows[1], _ROWS):
        for i in range(start * width, min(start + _ROWS, rows[1]) * width, width):
            for j in range(0, width, len(lanes)):
                y = fma(load(V, i + j, lanes), load(c, j, lanes), load(W, i + j, lanes))
                store(W, i + j, y)
                store(part, j, fma(y, y, load(part, j, lanes)))
        for j in range(width):
            totals[j], part[j] = totals[j] + part[j], 0
