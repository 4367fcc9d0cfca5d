"""Compiled products of a large dense matrix with a few vectors.

BLAS repacks its operands, which for a narrow product costs as much as the arithmetic. These loops
read the matrix where it lies, four rows against two vectors at a time, and prefetch as they go.

`P` is a flat view of a matrix with contiguous rows `ld` apart; a Fortran-ordered matrix enters as
its transpose. Vectors are the *rows* of C-ordered arrays, and there is an even number of them.
``rows`` and ``columns`` are the ``(start, stop)`` of the tile of `P` to work on.
"""

from randnla.core.types import Array
from randnla.kernels.jit import Lanes
from randnla.kernels.simd import broadcast, compiled, fma, load, prefetch, store, total, zeros

Span = tuple[int, int]


@compiled
def _strip_length(vectors: int, lanes: Lanes) -> int:
    """Keep four rows in the level-one cache if they will be reused; else let them stream."""
    return len(lanes) * (128 if vectors > 2 else 4096)


@compiled
def dots(
    P: Array, ld: int, rows: Span, columns: Span, X: Array, Y: Array, ahead: int, lanes: Lanes
) -> None:
    """Add ``X @ P.T`` to `Y`, prefetching `ahead` entries further on."""
    width, strip, ldx = len(lanes), _strip_length(len(X), lanes), X.shape[1]
    whole_rows = rows[1] - (rows[1] - rows[0]) % 4
    whole_columns = columns[1] - (columns[1] - columns[0]) % width
    for start in range(columns[0], whole_columns, strip):
        stop = min(start + strip, whole_columns)
        for i in range(rows[0], whole_rows, 4):
            for j in range(0, len(X), 2):
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zeros(P, lanes)
                p, x = i * ld, j * ldx
                wanted = p + ahead + (j // 2 % 4) * ld
                for c in range(start, stop, width):
                    prefetch(P, wanted + c)
                    u, v = load(X, x + c, lanes), load(X, x + ldx + c, lanes)
                    a = load(P, p + c, lanes)
                    s0, t0 = fma(a, u, s0), fma(a, v, t0)
                    a = load(P, p + ld + c, lanes)
                    s1, t1 = fma(a, u, s1), fma(a, v, t1)
                    a = load(P, p + 2 * ld + c, lanes)
                    s2, t2 = fma(a, u, s2), fma(a, v, t2)
                    a = load(P, p + 3 * ld + c, lanes)
                    s3, t3 = fma(a, u, s3), fma(a, v, t3)
                Y[j, i] += total(s0)
                Y[j, i + 1] += total(s1)
                Y[j, i + 2] += total(s2)
                Y[j, i + 3] += total(s3)
                Y[j + 1, i] += total(t0)
                Y[j + 1, i + 1] += total(t1)
                Y[j + 1, i + 2] += total(t2)
                Y[j + 1, i + 3] += total(t3)
    for i in range(rows[0], rows[1]):
        for c in range(whole_columns if i < whole_rows else columns[0], columns[1]):
            for j in range(len(X)):
                Y[j, i] += P[i * ld + c] * X[j, c]


@compiled
def axpys(
    P: Array, ld: int, rows: Span, columns: Span, Y: Array, Z: Array, ahead: int, lanes: Lanes
) -> None:
    """Add ``Y @ P`` to `Z`, prefetching `ahead` entries further on."""
    width, strip, ldy, ldz = len(lanes), _strip_length(len(Y), lanes), Y.shape[1], Z.shape[1]
    whole_rows = rows[1] - (rows[1] - rows[0]) % 4
    whole_columns = columns[1] - (columns[1] - columns[0]) % width
    for start in range(columns[0], whole_columns, strip):
        stop = min(start + strip, whole_columns)
        for i in range(rows[0], whole_rows, 4):
            for j in range(0, len(Y), 2):
                p, y, z = i * ld, j * ldy + i, j * ldz
                s0, t0 = broadcast(Y, y, lanes), broadcast(Y, y + ldy, lanes)
                s1, t1 = broadcast(Y, y + 1, lanes), broadcast(Y, y + ldy + 1, lanes)
                s2, t2 = broadcast(Y, y + 2, lanes), broadcast(Y, y + ldy + 2, lanes)
                s3, t3 = broadcast(Y, y + 3, lanes), broadcast(Y, y + ldy + 3, lanes)
                wanted = p + ahead + (j // 2 % 4) * ld
                for c in range(start, stop, width):
                    prefetch(P, wanted + c)
                    u, v = load(Z, z + c, lanes), load(Z, z + ldz + c, lanes)
                    a = load(P, p + c, lanes)
                    u, v = fma(a, s0, u), fma(a, t0, v)
                    a = load(P, p + ld + c, lanes)
                    u, v = fma(a, s1, u), fma(a, t1, v)
                    a = load(P, p + 2 * ld + c, lanes)
                    u, v = fma(a, s2, u), fma(a, t2, v)
                    a = load(P, p + 3 * ld + c, lanes)
                    store(Z, z + c, fma(a, s3, u))
                    store(Z, z + ldz + c, fma(a, t3, v))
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
def sweep(
    P: Array, ld: int, rows: Span, columns: Span, X: Array, Y: Array, by_dots: bool, lanes: Lanes
) -> None:
    """Run `dots` or `axpys` along four rows at a time, for as far as the vectors stay in cache.

    Long runs along the rows read memory up to a third faster than strips down them.
    """
    strip = _strip_length(len(X), lanes)
    run = max(strip, 1024 * len(lanes))
    for first in range(columns[0], columns[1], run):
        last = min(first + run, columns[1])
        for i in range(rows[0], rows[1], 4):
            band = (i, min(i + 4, rows[1]))
            for start in range(first, last, strip):
                stop = min(start + strip, last)
                ahead = strip if stop < last else 4 * ld - (start - first)
                if by_dots:
                    dots(P, ld, band, (start, stop), X, Y, ahead, lanes)
                else:
                    axpys(P, ld, band, (start, stop), X, Y, ahead, lanes)


@compiled
def fused_by_rows(
    P: Array, ld: int, rows: Span, height: int, X: Array, Y: Array, Z: Array, w: Array, lanes: Lanes
) -> None:
    """Set ``Y = conj(w(Y + X @ P.T))`` and add ``Y @ P`` to `Z`, by cached panels."""
    columns = (0, X.shape[1])
    for start in range(rows[0], rows[1], height):
        panel = (start, min(start + height, rows[1]))
        dots(P, ld, panel, columns, X, Y, 4 * ld, lanes)
        turn(Y, panel, w)
        axpys(P, ld, panel, columns, Y, Z, height * ld, lanes)


@compiled
def fused_by_columns(
    P: Array,
    ld: int,
    columns: Span,
    height: int,
    X: Array,
    Y: Array,
    Z: Array,
    w: Array,
    lanes: Lanes,
) -> None:
    """Do as `fused_by_rows` does for ``P.T``."""
    rows = (0, X.shape[1])
    for start in range(columns[0], columns[1], height):
        panel = (start, min(start + height, columns[1]))
        axpys(P, ld, rows, panel, X, Y, 4 * ld, lanes)
        turn(Y, panel, w)
        dots(P, ld, rows, panel, Y, Z, 4 * ld, lanes)
