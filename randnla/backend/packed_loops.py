"""The fused product with a block of float32 vectors, which lie side by side in one short vector.

The matrix is copied a block at a time into a panel that stays in cache, and is rounded on the way
if it is in double precision. Each block first gives the second product of the panel before, is then
replaced, and gives the first product of its own. Both prefetch a later block.

`P` is as in `randnla.backend.dense_loops`. A block is `LINES` contiguous lines of it, each `LENGTH`
long. Vectors are the *columns* of C-ordered arrays, which are padded to whole blocks.
"""

from randnla.backend.dense_loops import Span, carry
from randnla.backend.jit import BLOCK_LENGTH as LENGTH
from randnla.backend.jit import BLOCK_LINES as LINES
from randnla.backend.jit import Lanes
from randnla.backend.simd import add, compiled, load, prefetch, store
from randnla.backend.tiles import add_outer, broadcast_tile, load_each, zero_tile
from randnla.core.types import Array

# The tokens of the sums that the registers hold, which divide both sides of a block, and of a row.
Shape = tuple[Lanes, Lanes]
# An array, and an offset or a row in it.
Place = tuple[Array, int]

_AHEAD = 2  # blocks
_RUN = 32  # panels whose sums are added one by one before they are carried
_ONE = (True,)
_SIXTEEN = (True,) * 16


@compiled
def _multiply(
    block: Place, X: Place, Y: Place, wanted: Place, offsets: Array, flipped: Lanes, shape: Shape
) -> None:
    """Add the block, or its transpose if `flipped`, times rows of X to rows of Y.

    Each step prefetches one of the `offsets` from `wanted`.
    """
    tile, lanes = shape
    r = len(shape[1])
    height, depth = (LENGTH, LINES) if len(flipped) else (LINES, LENGTH)
    down, right = (1, LENGTH) if len(flipped) else (LENGTH, 1)
    for i in range(0, height, len(tile)):
        sums = zero_tile(X[0], tile, _ONE, lanes)
        turn = offsets[i // len(tile) * depth :]
        for k in range(depth):
            prefetch(wanted[0], wanted[1] + turn[k])
            at = block[1] + i * down + k * right
            entries = broadcast_tile(block[0], at, down, tile, _ONE, lanes)
            sums = add_outer(entries, load_each(X[0], (X[1] + k) * r, 0, _ONE, lanes), sums)
        for j, total in enumerate(sums):
            store(Y[0], (Y[1] + i + j) * r, add(load(Y[0], (Y[1] + i + j) * r, lanes), total))


@compiled
def _pack(source: Place, ld: int, lines: int, length: int, block: Place) -> None:
    """Copy as much of a block as the matrix has, and fill the rest with zeros."""
    P, p = source
    panel, b = block
    if lines >= LINES and length >= LENGTH:
        for i in range(LINES):
            for c in range(0, LENGTH, len(_SIXTEEN)):
                store(panel, b + i * LENGTH + c, load(P, p + i * ld + c, _SIXTEEN))
        return
    panel[b : b + LINES * LENGTH] = 0
    for i in range(min(lines, LINES)):
        line = P[p + i * ld :]
        copy = panel[b + i * LENGTH :]
        for c in range(min(length, LENGTH)):
            copy[c] = line[c]


@compiled
def fused(
    P: Array,
    ld: int,
    by_rows: bool,
    rows: Span,
    n: int,
    X: Array,
    Y: Array,
    Z: Array,
    T: Array,
    w: Array,
    panel: Array,
    offsets: Array,
    shape: Shape,
) -> None:
    """Set ``Y = w(Y + A @ X)`` and add ``A.T @ Y`` to ``T + Z``. A is `P`, or else ``P.T``.

    `T` and `Z` come flattened to a single row.
    """
    height, width, down, right = (LINES, LENGTH, ld, 1) if by_rows else (LENGTH, LINES, 1, ld)
    for i in range(rows[0], rows[1] + height, height):
        for j in range(0, n, width):
            block = (panel, j * height)
            later = j + _AHEAD * width
            wanted = P, (i + later // len(X) * height) * down + later % len(X) * right
            if i > rows[0] and by_rows:
                _multiply(block, (Y, i - height), (Z, j), wanted, offsets[0], _ONE, shape)
            elif i > rows[0]:
                _multiply(block, (Y, i - height), (Z, j), wanted, offsets[0], (), shape)
            if i < rows[1] and by_rows:
                _pack((P, i * ld + j), ld, rows[1] - i, n - j, block)
                _multiply(block, (X, j), (Y, i), wanted, offsets[1], (), shape)
            elif i < rows[1]:
                _pack((P, j * ld + i), ld, n - j, rows[1] - i, block)
                _multiply(block, (X, j), (Y, i), wanted, offsets[1], _ONE, shape)
        for row in range(i, min(i + height, rows[1], len(w))):
            for c in range(Y.shape[1]):
                Y[row, c] *= w[row]
        if i // height % _RUN == 0:
            carry(Z, T, (0, Z.size))
