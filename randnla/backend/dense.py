"""Products of two dense matrices of one dtype: our loops when one is narrow, else BLAS.

Where `suits_loops` says so, the larger may be in single precision and the other in double; and
where `suits_packing` does, the other way round.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from randnla.backend import jit
from randnla.backend.blas import is_quiet, thread_count
from randnla.backend.jit import BLOCK_LENGTH, BLOCK_LINES
from randnla.backend.loops import dense_loops, packed_loops, vector_loops
from randnla.backend.sums import is_long, matmul, tree_sum
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, DType, is_single

# Beyond this many vectors, BLAS earns back the cost of packing.
_MAX_VECTORS = 24
_FEW_VECTORS = 8  # It does beyond these, if they are not much smaller than the matrix.
# In single precision, packing pays for more vectors than fill one register, and whenever it rounds.
_PACKED_VECTORS = 8, 16
_PACKED_COLUMNS = range(192, 2**15)  # Padding wastes a narrower panel; a wider leaves the cache.
_MIN_CONTIGUOUS = 64
_MIN_LANES = 4
_LONG_ROW_BYTES = 2**14
_STRIP_BYTES = 2**11  # of a Fortran-ordered column: memory delivers shorter strips at half speed
_MAX_TASK_ENTRIES = 2**26
_TASK_PANEL = 256  # A task takes a multiple of so many rows or columns.
_PANEL_HEIGHTS = 8, 256  # rows in a fused panel for several vectors: in C order, and in Fortran
_WIDE, _NARROW = 64, 32  # bytes in a register, with AVX-512 and without
_SUM_REGISTERS = 12  # So many keep the multipliers busy, and leave room for the operands.
# A strip that several groups of vectors reuse is short, to stay in cache. One read once is long.
_REUSED_STRIP, _LONG_STRIP = 128, 2**17  # in registers, and in bytes
_MIN_STRIPS, _SHORT_STRIP = 16, 128  # A column of fewer whole strips is cut into ones of 128 rows.
_MIN_SHARED_WORK = 2**22  # Less is not worth sharing among our threads.


def multiply(A: Array, X: Array) -> Array:
    """Return ``A @ X``."""
    if A.size < X.size:
        return multiply(X.T, A.T).T
    is_slender = A.dtype == X.dtype and X.shape[1] > _FEW_VECTORS and min(A.shape) < 4 * X.shape[1]
    if is_slender or not suits_loops(A, X):
        return with_blas(A, X)

    m, n = A.shape
    r = X.shape[1]
    P = jit.flat(A)
    ld = _leading_dimension(A)
    shape = _tile_shape(r, X.dtype)
    count = r + -r % len(shape[0])
    is_ready = count == r and X.flags.f_contiguous and X.flags.aligned and n > m
    # Long vectors are dearer to copy than to misalign.
    Xt = X.T if is_ready else _as_rows(X, count)

    def accumulate(rows: tuple[int, int], columns: tuple[int, int], Yt: Array) -> Array:
        by_dots = _has_contiguous_rows(A)
        tile = (rows, columns) if by_dots else (columns, rows)
        has_long_rows = r > 2 and (tile[1][1] - tile[1][0]) * A.itemsize >= _LONG_ROW_BYTES
        if is_long(n, X.dtype):
            totals = blank()
            dense_loops.in_runs(P, ld, *tile, Xt, Yt, totals, by_dots, has_long_rows, shape)
            Yt[:, slice(*rows)] += totals[:, slice(*rows)]
        elif has_long_rows:
            dense_loops.sweep(P, ld, *tile, Xt, Yt, by_dots, shape)
        else:
            loop = dense_loops.dots if by_dots else dense_loops.axpys
            loop(P, ld, *tile, Xt, Yt, 4 * ld, shape)
        return Yt

    def blank() -> Array:
        return jit.aligned_zeros((len(Xt), m), X.dtype)

    if m >= n:
        Yt = blank()
        parallel_map(lambda rows: accumulate(rows, (0, n), Yt), _tasks(m, n))
    else:
        Yt = tree_sum(parallel_map(lambda span: accumulate((0, m), span, blank()), _tasks(n, m)))
    return Yt[:r].T


def fused(A: Array, X: Array, B: Array | None, w: Array | None) -> tuple[Array, Array]:
    """Return ``Y = w(A @ X + B)`` and ``Aᴴ @ Y``, in one pass over `A` where the loops apply."""
    if suits_packing(A, X):
        return _packed(A, X, B, w)
    if not suits_loops(A, X):
        return _in_two_passes(A, X, B, w, with_blas)
    if is_long(A.shape[1] // (_MIN_LANES if _has_contiguous_rows(A) else 1), X.dtype):
        return _in_two_passes(A, X, B, w, multiply)  # The fused loops add up a row in one run.

    m, n = A.shape
    r = X.shape[1]
    loops: ModuleType
    shape: Any
    if r == 1 and n >= 4:
        loops = vector_loops
        count = 1
        heights = (4, _strip(A))
        shape = _register(X.dtype)
    else:
        shape = _tile_shape(r, X.dtype)
        loops = dense_loops
        count = r + -r % len(shape[0])
        heights = _PANEL_HEIGHTS
    loop = loops.fused_by_rows if _has_contiguous_rows(A) else loops.fused_by_columns
    height = heights[0] if _has_contiguous_rows(A) else heights[1]
    P = jit.flat(A)
    ld = _leading_dimension(A)
    whole = m - m % height
    Xt = _as_rows(X, count)
    weights = jit.optional(w, X.dtype)
    Yt = jit.aligned_zeros((count, m), X.dtype) if B is None else _as_rows(B, count)

    def accumulate(rows: tuple[int, int]) -> Array:
        Zt = jit.aligned_zeros((count, n), X.dtype)
        totals = jit.aligned_zeros((r if is_single(X.dtype) else 0, n), X.dtype)
        loop(P, ld, rows, height, Xt, Yt, Zt, totals, weights, shape)
        return (totals + Zt[:r] if len(totals) else Zt[:r]).T.conj()

    parts = parallel_map(accumulate, _tasks(whole, n, max(height, _TASK_PANEL)))
    Y = Yt[:r].T.conj()
    B, w = (None if part is None else part[whole:] for part in (B, w))
    Y[whole:], Z = _in_two_passes(A[whole:], X, B, w, with_blas)
    return Y, tree_sum([Z, *parts])


def _packed(A: Array, X: Array, B: Array | None, w: Array | None) -> tuple[Array, Array]:
    m, n = A.shape
    r = X.shape[1]
    by_rows = _has_contiguous_rows(A)
    height, width = (BLOCK_LINES, BLOCK_LENGTH) if by_rows else (BLOCK_LENGTH, BLOCK_LINES)
    P = jit.flat(A)
    ld = _leading_dimension(A)
    lanes = min(c for c in _PACKED_VECTORS if c >= r)
    # A narrow register holds eight singles, so more lanes take more registers for each sum.
    tile = _SUM_REGISTERS if jit.has_wide_registers() else _SUM_REGISTERS * 8 // lanes
    shape = ((True,) * tile, (True,) * lanes)
    weights = jit.optional(w, X.dtype)
    columns, lines = np.divmod(np.arange(2 * height * width // tile), BLOCK_LINES)
    offsets = (lines * ld + columns * tile // 2).reshape(2, -1)  # They cover a block, by columns.

    def padded(block: Array | None, length: int, step: int) -> Array:
        out = jit.aligned_zeros((length + -length % step, lanes), X.dtype)
        if block is not None:
            out[:length, :r] = block
        return out

    X, Y = padded(X, n, width), padded(B, m, height)

    def accumulate(rows: tuple[int, int]) -> Array:
        Z = padded(None, n, width)
        panel = jit.aligned_zeros((height, len(X)), X.dtype).ravel()
        T = jit.aligned_zeros((1, Z.size), X.dtype)
        flat_Z = Z.reshape(T.shape)
        packed_loops.fused(P, ld, by_rows, rows, n, X, Y, flat_Z, T, weights, panel, offsets, shape)
        return Z + T.reshape(Z.shape)

    Z = tree_sum(parallel_map(accumulate, _tasks(m, n, height)))
    return Y[:m, :r], Z[:n, :r]


def gram(X: Array) -> Array:
    """Return ``Xᴴ @ X``. NumPy spots the symmetry of a real one, and halves the work."""
    bands = _tasks(*X.shape) if _is_ours_to_share(X, X) else [(0, len(X))]
    return tree_sum(parallel_map(lambda rows: matmul((B := X[slice(*rows)]).conj().T, B), bands))


def with_blas(A: Array, X: Array, out: Array | None = None) -> Array:
    """Multiply into Fortran order, which is the faster for a tall, narrow product."""
    m, n = A.shape
    r = X.shape[1]
    is_ours = _is_ours_to_share(A, X)
    if is_ours and m < n and out is None:
        parts = parallel_map(lambda s: matmul(X[slice(*s)].T, A.T[slice(*s)]), _tasks(n, m))
        return tree_sum(parts).T
    if not is_ours:
        return matmul(X.T, A.T, out=None if out is None else out.T).T
    Yt = np.empty((r, m), X.dtype) if out is None else out.T
    parallel_map(lambda s: matmul(X.T, A[slice(*s)].T, out=Yt[:, slice(*s)]), _tasks(m, n))
    return Yt.T


def _tile_shape(vectors: int, dtype: DType) -> tuple[jit.Lanes, jit.Lanes, int]:
    """Four real vectors at a time take 32 wide registers. A strip that is reused stays in cache."""
    is_wide = jit.has_wide_registers()
    group = 4 if is_wide and dtype.kind != "c" and vectors > 2 else 2
    lanes = _register(dtype)
    return (
        (True,) * group,
        lanes,
        _REUSED_STRIP * len(lanes) if vectors > group else _LONG_STRIP // dtype.itemsize,
    )


def _register(dtype: DType) -> jit.Lanes:
    return jit.lanes(_WIDE if jit.has_wide_registers() else _NARROW, dtype)


def _strip(A: Array) -> int:
    """Return the rows in a panel of columns: fewer if many would be left over, for BLAS to copy."""
    rows = _STRIP_BYTES // A.itemsize
    return rows if len(A) >= _MIN_STRIPS * rows else _SHORT_STRIP


def _is_ours_to_share(A: Array, X: Array) -> bool:
    return is_quiet() and A.size * (4 + X.shape[1]) >= _MIN_SHARED_WORK


def _in_two_passes(
    A: Array, X: Array, B: Array | None, w: Array | None, product: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    Y = product(A, X)
    if B is not None:
        Y += B
    if w is not None:
        Y *= w[:, None]
    return Y, product(A.T, Y.conj()).conj()


def suits_loops(A: Array, X: Array) -> bool:
    """Tell whether our loops would make ``A @ X``, reading `A` where it lies."""
    axis = 1 if _has_contiguous_rows(A) else 0
    return (
        0 < X.shape[1] * (2 if "c" in (A.dtype.kind, X.dtype.kind) else 1) <= _MAX_VECTORS
        and A.strides[axis] == A.itemsize
        and A.shape[axis] >= _MIN_CONTIGUOUS
        and jit.is_addressable(A)
        and jit.worthwhile(A.size, work=A.size * (3 + X.shape[1]) // 4)
    )


def suits_packing(A: Array, X: Array) -> bool:
    """Tell whether `fused` would pack `A` as it goes, and round it if it is the more precise."""
    few, most = _PACKED_VECTORS
    is_real = X.dtype == np.float32 and A.dtype in (np.float32, np.float64)
    pays = X.shape[1] <= most and (X.shape[1] > few or A.dtype != X.dtype)
    return is_real and pays and A.shape[1] in _PACKED_COLUMNS and suits_loops(A, X)


def _has_contiguous_rows(A: Array) -> bool:
    return A.strides[1] == A.itemsize and A.shape[1] > 1


def _leading_dimension(A: Array) -> int:
    return A.strides[0 if _has_contiguous_rows(A) else 1] // A.itemsize


def _as_rows(X: Array, count: int) -> Array:
    Xt = jit.aligned_zeros((count, len(X)), X.dtype)
    Xt[: X.shape[1]] = X.T
    return Xt


def _tasks(length: int, breadth: int, panel: int = _TASK_PANEL) -> list[tuple[int, int]]:
    """Share out an axis in whole panels: enough tasks to balance the load and to answer Ctrl-C."""
    count = max(2 * thread_count(), length * breadth // _MAX_TASK_ENTRIES)
    return spans(length, panel * -(-length // (panel * count)))
