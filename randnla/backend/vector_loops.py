"""The fused product for a single vector, which memory bandwidth alone should bound.

One inner loop makes the first product on a panel that is arriving from memory and the second on
the panel before it, which is still in cache, so memory never idles. Arguments are as in
`randnla.backend.dense_loops`, but with one vector.
"""

from typing import Any

from randnla.backend.dense_loops import RUN, Span, carry, turn
from randnla.backend.jit import Lanes
from randnla.backend.simd import compiled, fma, load, prefetch, repeat, store, total, zeros
from randnla.core.types import Array

_AHEAD = 4  # strips of a Fortran-ordered matrix, too short for the processor to foresee
_CARRIED_ROWS = 8 * RUN  # between carries, in Fortran order, where a whole panel makes one term


@compiled
def _dots_and_axpys(
    P: Array,
    ld: int,
    length: int,
    dotted: tuple[int, Array, int],
    added: tuple[int, Array, int],
    weights: tuple[Any, Any, Any, Any],
    wanted: tuple[int, int],
    lanes: Lanes,
) -> tuple[Any, Any, Any, Any]:
    """Dot four rows with one vector while adding four others, weighted, to a second.

    `dotted` and `added` each give the rows' offset in `P`, the vector, and the offset in that.
    Four rows are prefetched from each offset in `wanted` that is not 0.
    """
    p, X, x = dotted
    q, Z, z = added
    whole = length - length % len(lanes)
    s0 = s1 = s2 = s3 = zeros(X, lanes)
    w0 = repeat(weights[0], lanes)
    w1 = repeat(weights[1], lanes)
    w2 = repeat(weights[2], lanes)
    w3 = repeat(weights[3], lanes)
    for c in range(0, whole, len(lanes)):
        for offset in wanted:
            if offset:
                for row in range(4):
                    prefetch(P, offset + row * ld + c)
        u = load(X, x + c, lanes)
        v = load(Z, z + c, lanes)
        s0 = fma(load(P, p + c, lanes), u, s0)
        s1 = fma(load(P, p + ld + c, lanes), u, s1)
        s2 = fma(load(P, p + 2 * ld + c, lanes), u, s2)
        s3 = fma(load(P, p + 3 * ld + c, lanes), u, s3)
        v = fma(load(P, q + c, lanes), w0, v)
        v = fma(load(P, q + ld + c, lanes), w1, v)
        v = fma(load(P, q + 2 * ld + c, lanes), w2, v)
        store(Z, z + c, fma(load(P, q + 3 * ld + c, lanes), w3, v))
    d0 = total(s0)
    d1 = total(s1)
    d2 = total(s2)
    d3 = total(s3)
    for c in range(whole, length):
        d0 += P[p + c] * X[0, x + c]
        d1 += P[p + ld + c] * X[0, x + c]
        d2 += P[p + 2 * ld + c] * X[0, x + c]
        d3 += P[p + 3 * ld + c] * X[0, x + c]
        for row in range(4):
            Z[0, z + c] += P[q + row * ld + c] * weights[row]
    return d0, d1, d2, d3


@compiled
def _four_entries(X: Array, j: int, first: int) -> tuple[Any, Any, Any, Any]:
    """Return the vector's entries from `j` on, with zeros for those before `first`."""
    zero = X.dtype.type(0)
    return (
        X[0, j] if j >= first else zero,
        X[0, j + 1] if j + 1 >= first else zero,
        X[0, j + 2] if j + 2 >= first else zero,
        X[0, j + 3] if j + 3 >= first else zero,
    )


@compiled
def fused_by_rows(
    P: Array,
    ld: int,
    rows: Span,
    height: int,
    X: Array,
    Y: Array,
    Z: Array,
    T: Array,
    w: Array,
    lanes: Lanes,
) -> None:
    """Work on a C-ordered matrix. `height` is 4, and the span of rows is a multiple of it."""
    zero = X.dtype.type(0)
    weights = zero, zero, zero, zero
    for i in range(rows[0], rows[1] + height, height):
        new = min(i, rows[1] - height)
        old = max(i - height, rows[0])
        dotted = (new * ld, X, 0)
        added = (old * ld, Z, 0)
        wanted = (new + height) * ld, 0
        dots = _dots_and_axpys(P, ld, X.shape[1], dotted, added, weights, wanted, lanes)
        if i == new:
            for row in range(4):
                y = Y[0, i + row] + dots[row]
                Y[0, i + row] = (w[i + row] * y if len(w) else y).conjugate()
            weights = Y[0, i], Y[0, i + 1], Y[0, i + 2], Y[0, i + 3]
        if i % RUN == 0:
            carry(Z, T, (0, X.shape[1]))


@compiled
def fused_by_columns(
    P: Array,
    ld: int,
    columns: Span,
    height: int,
    X: Array,
    Y: Array,
    Z: Array,
    T: Array,
    w: Array,
    lanes: Lanes,
) -> None:
    """Work on a Fortran-ordered matrix. The span of columns is a multiple of `height`."""
    n = X.shape[1]
    for i in range(columns[0], columns[1] + height, height):
        new = min(i, columns[1] - height)
        old = max(i - height, columns[0])
        for first in range(0, n, 4):
            j = min(first, n - 4)  # The last group may overlap the one before, at zero weight.
            weights = _four_entries(X, j, first if i == new else n)
            dotted = (j * ld + old, Y, old)
            added = (j * ld + new, Y, new)
            wanted = (j + _AHEAD) * ld + new, (j + _AHEAD) * ld + old
            dots = _dots_and_axpys(P, ld, height, dotted, added, weights, wanted, lanes)
            if i > old:
                for row in range(first - j, 4):
                    Z[0, j + row] += dots[row]
        if i == new:
            turn(Y, (i, i + height), w)
        if i % _CARRIED_ROWS == 0:
            carry(Z, T, (0, n))
