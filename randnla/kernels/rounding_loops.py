"""Compiled loops that shift a real matrix, round it, and sum its columns, in one reading.

`P` is as in `randnla.kernels.dense_loops`, and the C-ordered `D` has its shape. The sums and the
squares are of the differences before they are rounded.
"""

from randnla.core.types import Array
from randnla.kernels.simd import (
    add,
    broadcast,
    compiled,
    fma,
    load,
    store,
    subtract,
    total,
    zeros,
)

_LANES = (True,) * 8


@compiled
def by_rows(P: Array, ld: int, shift: Array, D: Array, sums: Array, squares: Array) -> None:
    """Set ``D = P - shift``, and add to the sums and the squares of its columns."""
    for i in range(len(D)):
        row, out = P[i * ld :], D[i]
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
        column, out, centre = P[j * ld :], D[j], broadcast(shift, j, _LANES)
        first, second = zeros(P, _LANES), zeros(P, _LANES)
        for i in range(0, whole, len(_LANES)):
            v = subtract(load(column, i, _LANES), centre)
            store(out, i, v)
            first, second = add(first, v), fma(v, v, second)
        sums[j] += total(first)
        squares[j] += total(second)
        for i in range(whole, length):
            out[i] = e = column[i] - shift[j]
            sums[j] += e
            squares[j] += e * e
