"""Compiled products of a large dense matrix with a few vectors.

BLAS repacks its operands, which for a narrow product costs as much as the arithmetic. These loops
read the matrix where it lies, four rows against a `group` of vectors at a time, and prefetch as
they go.

`P` is a flat view of a matrix with contiguous rows `ld` apart; a Fortran-ordered matrix enters as
its transpose. Vectors are the *rows* of C-ordered arrays, and there are whole groups of them.
``rows`` and ``columns`` are the ``(start, stop)`` of the tile of `P` to work on. `P` may be in
single precision while the vectors are in double.
"""

from randnla.backend.jit import Lanes
from randnla.backend.simd import compiled, prefetch
from randnla.backend.tiles import (
    add_outer,
    add_product,
    add_totals,
    broadcast_tile,
    load_each,
    store_each,
    zero_tile,
)
from randnla.core.types import Array

Span = tuple[int, int]
# The tokens of a group and of the lanes, and how far along the rows to go before the next group.
Shape = tuple[Lanes, Lanes, int]

_FOUR = (True,) * 4

RUN = 256  # terms that are added one by one, in single precision, before their sum is carried
_SWEEP_BYTES = 2**15  # So long a stretch of each vector stays in cache while the rows go by.
_RUNS = 8  # between carries of dot products, in which each run is summed apart and makes one term


@compiled
def dots(
    P: Array, ld: int, rows: Span, columns: Span, X: Array, Y: Array, ahead: int, shape: Shape
) -> None:
    """Add ``X @ P.T`` to `Y`, prefetching `ahead` entries further on."""
    group, lanes, strip = shape
    ldx = X.shape[1]
    ldy = Y.shape[1]
    whole_rows = rows[1] - (rows[1] - rows[0]) % 4
    whole_columns = columns[1] - (columns[1] - columns[0]) % len(lanes)
    for start in range(columns[0], whole_columns, strip):
        stop = min(start + strip, whole_columns)
        for i in range(rows[0], whole_rows, 4):
            for j in range(0, len(X), len(group)):
                sums = zero_tile(X, group, _FOUR, lanes)
                wanted = i * ld + ahead + (j // 2 % 4) * ld
                for c in range(start, stop, len(lanes)):
                    for row in range(len(group) // 2):
                        prefetch(P, wanted + row * ld + c)
                    vectors = load_each(X, j * ldx + c, ldx, group, lanes)
                    sums = add_outer(vectors, load_each(P, i * ld + c, ld, _FOUR, lanes), sums)
                add_totals(Y, j * ldy + i, ldy, _FOUR, sums)
    for i in range(rows[0], rows[1]):
        for j in range(len(X)):
            total = 0.0  # It is in double precision, since a whole row may be left over.
            for c in range(whole_columns if i < whole_rows else columns[0], columns[1]):
                total += P[i * ld + c] * X[j, c]
            Y[j, i] += total


@compiled
def axpys(
    P: Array, ld: int, rows: Span, columns: Span, Y: Array, Z: Array, ahead: int, shape: Shape
) -> None:
    """Add ``Y @ P`` to `Z`, prefetching `ahead` entries further on."""
    group, lanes, strip = shape
    ldy = Y.shape[1]
    ldz = Z.shape[1]
    whole_rows = rows[1] - (rows[1] - rows[0]) % 4
    whole_columns = columns[1] - (columns[1] - columns[0]) % len(lanes)
    for start in range(columns[0], whole_columns, strip):
        stop = min(start + strip, whole_columns)
        for i in range(rows[0], whole_rows, 4):
            for j in range(0, len(Y), len(group)):
                weights = broadcast_tile(Y, j * ldy + i, ldy, group, _FOUR, lanes)
                wanted = i * ld + ahead + (j // 2 % 4) * ld
                for c in range(start, stop, len(lanes)):
                    for row in range(len(group) // 2):
                        prefetch(P, wanted + row * ld + c)
                    entries = load_each(P, i * ld + c, ld, _FOUR, lanes)
                    sums = load_each(Z, j * ldz + c, ldz, group, lanes)
                    store_each(Z, j * ldz + c, ldz, add_product(weights, entries, sums))
    for i in range(rows[0], rows[1]):
        for c in range(whole_columns if i < whole_rows else columns[0], columns[1]):
            for j in range(len(Y)):
                Z[j, c] += P[i * ld + c] * Y[j, i]


@compiled
def turn(Y: Array, span: Span, w: Array) -> None:
    """Ready a span of each vector for the second product: weight it, if there are weights `w`."""
    for j in range(len(Y)):
        for i in range(span[0], span[1]):
            Y[j, i] = (w[i] * Y[j, i] if len(w) else Y[j, i]).conjugate()


@compiled
def carry(Z: Array, T: Array, span: Span) -> None:
    """Move a span of the sums `Z` into the totals `T`, if there are any (Kahan, 1965).

    What the addition rounds off stays in `Z`, so that ``T + Z`` does not change.
    """
    for j in range(len(T)):
        sums = Z[j, span[0] : span[1]]
        totals = T[j, span[0] : span[1]]
        for i in range(len(sums)):
            total = totals[i] + sums[i]
            sums[i] -= total - totals[i]
            totals[i] = total


@compiled
def sweep(
    P: Array, ld: int, rows: Span, columns: Span, X: Array, Y: Array, by_dots: bool, shape: Shape
) -> None:
    """Run `dots` or `axpys` along four rows at a time, for as far as the vectors stay in cache.

    Long runs along the rows read memory up to a third faster than strips down them.
    """
    strip = shape[2]
    run = max(strip, _SWEEP_BYTES // P.itemsize)
    for first in range(columns[0], columns[1], run):
        last = min(first + run, columns[1])
        for i in range(rows[0], rows[1], 4):
            band = (i, min(i + 4, rows[1]))
            for start in range(first, last, strip):
                stop = min(start + strip, last)
                ahead = strip if stop < last else 4 * ld - (start - first)
                if by_dots:
                    dots(P, ld, band, (start, stop), X, Y, ahead, shape)
                else:
                    axpys(P, ld, band, (start, stop), X, Y, ahead, shape)


@compiled
def in_runs(
    P: Array,
    ld: int,
    rows: Span,
    columns: Span,
    X: Array,
    Y: Array,
    T: Array,
    by_dots: bool,
    has_long_rows: bool,
    shape: Shape,
) -> None:
    """Run `dots` or `axpys` on a stretch of the sums at a time, and `carry` each into `T`."""
    group, lanes, strip = shape
    if by_dots:  # Each lane has a sum of its own.
        short = (group, lanes, min(strip, RUN * len(lanes)))
        run = _RUNS * RUN * len(lanes)
        for start in range(columns[0], columns[1], run):
            sweep(P, ld, rows, (start, min(start + run, columns[1])), X, Y, by_dots, short)
            carry(Y, T, rows)
        return
    for start in range(rows[0], rows[1], RUN):
        band = (start, min(start + RUN, rows[1]))
        if has_long_rows:
            sweep(P, ld, band, columns, X, Y, by_dots, shape)
        else:
            axpys(P, ld, band, columns, X, Y, 4 * ld, shape)
        carry(Y, T, columns)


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
    shape: Shape,
) -> None:
    """Set ``Y = conj(w(Y + X @ P.T))`` and add ``Y @ P`` to ``T + Z``, by cached panels."""
    columns = (0, X.shape[1])
    for start in range(rows[0], rows[1], height):
        panel = (start, min(start + height, rows[1]))
        dots(P, ld, panel, columns, X, Y, 4 * ld, shape)
        turn(Y, panel, w)
        axpys(P, ld, panel, columns, Y, Z, height * ld, shape)
        if panel[1] % RUN == 0:
            carry(Z, T, columns)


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
    shape: Shape,
) -> None:
    """Do as `fused_by_rows` does for ``P.T``."""
    rows = (0, X.shape[1])
    for start in range(columns[0], columns[1], height):
        panel = (start, min(start + height, columns[1]))
        axpys(P, ld, rows, panel, X, Y, 4 * ld, shape)
        turn(Y, panel, w)
        dots(P, ld, rows, panel, Y, Z, 4 * ld, shape)
        carry(Z, T, rows)
