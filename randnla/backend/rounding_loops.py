"""Compiled loops that round a real matrix, and shift and sum it, or transpose it, in one reading.

`P` is as in `randnla.backend.dense_loops`, and the C-ordered `D` has its shape. The sums and the
squares are of the differences before they are rounded.
"""

from randnla.backend.simd import (
    add,
    broadcast,
    compiled,
    fma,
    load,
    prefetch,
    store,
    subtract,
    total,
    zeros,
)
from randnla.core.types import Array

_LANES = (True,) * 8
_LINE = 16  # singles in a cache line


@compiled
def by_rows(P: Array, ld: int, shift: Array, D: Array, sums: Array, squares: Array) -> None:
    """Set ``D = P - shift``, and add to the sums and the squares of its columns."""
    for i in range(len(D)):
        row = P[i * ld :]
        out = D[i]
        for j in range(len(shift)):
            out[j] = e = row[j] - shift[j]
            sums[j] += e
            squares[j] += e * e


@compiled
def by_columns(P: Array, ld: int, shift: Array, D: Array, sums: Array, squares: Array) -> None:
    """Do as `by_rows` does, for ``P.T`` and ``D.T``."""
    length = D.shape[1]
    whole = length - length % len(_LANES)
    for j in range(len(shift)):
        column = P[j * ld :]
        out = D[j]
        centre = broadcast(shift, j, _LANES)
        first = zeros(P, _LANES)
        second = zeros(P, _LANES)
        for i in range(0, whole, len(_LANES)):
            v = subtract(load(column, i, _LANES), centre)
            store(out, i, v)
            first = add(first, v)
            second = fma(v, v, second)
        sums[j] += total(first)
        squares[j] += total(second)
        for i in range(whole, length):
            out[i] = e = column[i] - shift[j]
            sums[j] += e
            squares[j] += e * e


@compiled
def transpose(P: Array, ld: int, out: Array) -> None:
    """Set ``out = P.T``, a cache line of each of its rows at a time."""
    m, n = out.shape
    whole = n - n % _LINE
    for first in range(0, whole, _LINE):
        for i in range(m):
            # Between them, these steps ask for all of the next columns, and for where they will go.
            prefetch(P, (first + _LINE + i % _LINE) * ld + i - i % _LINE)
            prefetch(P, (first + _LINE + i % _LINE) * ld + i - i % _LINE + _LINE // 2)
            prefetch(out, i * n + first + 2 * _LINE)
            for j in range(_LINE):
                store(out, i * n + first + j, load(P, (first + j) * ld + i, (True,)))
    for j in range(whole, n):
        for i in range(m):
            out[i, j] = P[j * ld + i]
