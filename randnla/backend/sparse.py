"""Dense products of a CSR or CSC matrix with a dense or sparse one of the same dtype.

A sparse operand may also be in single precision while the other is in double.
"""

import numpy as np

from randnla.backend import jit, sparse_scipy
from randnla.backend.blas import thread_count
from randnla.backend.loops import sparse_loops
from randnla.backend.sparse_scipy import row_tasks
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, DType, Sparse, in_double, is_single

_TILE_HEIGHT = 32
_SHORT_PASS = 2**21  # terms, below which more tasks cost more than an uneven load
_SLIGHT_SHARE = 64  # A product is slight at so small a share of what would run compiled.
_TASKS_PER_THREAD = 8  # for two sparse factors, where one's nonzeros tell the load only roughly
# A nonzero counts as (31 + r)/8 dense entries, for r columns: the first is much the dearest.
_NONZERO_OVERHEAD = 31
_COLUMNS_PER_ENTRY = 8
# What SciPy takes, in the ledger's unit: for a term of a sparse result, and to sort a nonzero.
_TERM_WORK = 16
_SORTING_WORK = 64


def multiply(A: Sparse, X: Array) -> Array:
    """Return ``A @ X``, without copying a large `X`."""
    if not (jit.is_addressable(X) and _suits_loops(A, X)):
        return sparse_scipy.multiply(A, X)
    return _gather(A, X) if A.format == "csr" else _scatter(A.T, X)


def is_slight(A: Array | Sparse, X: Array) -> bool:
    """Tell whether SciPy would be done with the product before a method had been chosen."""
    if isinstance(A, np.ndarray) or X.shape[1] != 1 or X.dtype.char not in "dD":
        return False
    return A.data.dtype == X.dtype and _SLIGHT_SHARE * A.data.size < jit.MIN_ENTRIES


def fused(A: Sparse, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
    """Return ``Y = w(A @ X + B)`` and ``Aᴴ @ Y``. Without `B`, Y need not be formed."""
    if not (A.format == "csr" and _suits_loops(A, X)):
        Y = multiply(A, X) if B is None else multiply(A, X) + B
        Y = Y if w is None else w[:, None] * Y
        return Y, multiply(A.T, Y.conj()).conj()

    n = A.shape[1]
    r = X.shape[1]
    arrays = csr_arrays(A)
    conjugated = jit.flat(A.data.conj())
    lanes = _lanes(X)
    width = len(lanes)
    tasks = row_tasks(A, thread_count())
    weights = jit.optional(w, X.dtype)

    def on_panel(start: int, stop: int) -> tuple[Array, Array]:
        Xp = _panel(X[:, start:stop], width)
        Yp = _panel(Xp[:0] if B is None else B[:, start:stop], width)

        def accumulate(rows: tuple[int, int]) -> Array:
            Zp, totals = _blank_sums(n, width, X.dtype)
            sparse_loops.fused(arrays, rows, Xp, Yp, Zp, totals, weights, conjugated, lanes)
            return _summed([Zp, totals]) if len(totals) else Zp

        return Yp[:, : stop - start], _summed(parallel_map(accumulate, tasks))[:, : stop - start]

    Ys, Zs = zip(*(on_panel(*span) for span in spans(r, width)), strict=True)
    return (None if B is None else _joined(Ys)), _joined(Zs)


def multiply_sparse(S: Sparse, A: Sparse) -> Array:
    """Return ``S @ A`` as a dense array."""
    dtype = np.result_type(S.dtype, A.dtype)
    terms = S.nnz * A.nnz // max(1, A.shape[0])  # if the nonzeros are spread evenly
    if not (S.nnz and A.nnz and jit.worthwhile(S.nnz + A.nnz, work=_TERM_WORK * terms)):
        S = S.astype(in_double(dtype), copy=False) if S.shape[1] > sparse_scipy.RUN else S
        return np.asarray((S @ A).astype(dtype, copy=False).toarray())

    S, out = S.tocsr(), np.empty((S.shape[0], A.shape[1]), dtype)
    left = csr_arrays(S)
    right = csr_arrays(A.tocsr())

    def fill(rows: tuple[int, int]) -> None:
        sparse_loops.times_sparse(left, right, rows, np.zeros(A.shape[1], in_double(dtype)), out)

    parallel_map(fill, row_tasks(S, _TASKS_PER_THREAD * thread_count()))
    return out


def is_free_of_duplicates(A: Sparse) -> bool:
    """Tell whether a CSR matrix is known to store no entry twice, in far less time than a sort."""
    if not jit.worthwhile(A.nnz, work=_SORTING_WORK * A.nnz):
        return False

    last_row = np.full(A.shape[1], -1, A.indices.dtype)
    return not sparse_loops.count_duplicates(csr_arrays(A), last_row)


def _suits_loops(A: Sparse, X: Array) -> bool:
    r = X.shape[1]  # For one column, SciPy takes four times as long over an entry as BLAS does.
    return X.size > 0 and jit.worthwhile(
        A.nnz * (_NONZERO_OVERHEAD + r) // _COLUMNS_PER_ENTRY, work=A.nnz * (3 + r)
    )


def _gather(A: Sparse, X: Array) -> Array:
    arrays = csr_arrays(A)
    lanes = _lanes(X)
    r = X.shape[1]
    width = len(lanes)
    tasks = row_tasks(A, thread_count() * (1 if r * A.nnz < _SHORT_PASS else 2))
    Y = jit.aligned_empty((A.shape[0], r + -r % width), X.dtype)
    if r == 1 and A.nnz and not is_single(X.dtype):
        x = jit.flat(np.ascontiguousarray(X))
        y = Y[:, 0]
        parallel_map(lambda rows: sparse_loops.gather_vector(arrays, rows, x, y), tasks)
        return Y

    def on_panel(start: int, stop: int) -> None:
        is_panel = r == width and X.flags.c_contiguous and (r == 1 or jit.is_aligned(X))
        Xp = jit.flat(X if is_panel else _panel(X[:, start:stop], width))
        parallel_map(lambda rows: sparse_loops.gather(arrays, rows, Xp, Y, start, lanes), tasks)

    for span in spans(r, width):
        on_panel(*span)
    return Y[:, :r]


def _scatter(A: Sparse, Y: Array) -> Array:
    """Return ``A.T @ Y`` for a CSR matrix. Threads take whole panels when there are enough."""
    n = A.shape[1]
    arrays = csr_arrays(A)
    lanes = _lanes(Y)
    width = len(lanes)
    steps = (Y.strides[0] // Y.itemsize, Y.strides[1] // Y.itemsize)
    panels = spans(Y.shape[1], width)
    shares = row_tasks(A, 1 if len(panels) >= 2 * thread_count() else thread_count())

    def on_panel(span: tuple[int, int]) -> Array:
        start, stop = span
        source = jit.flat(Y[:, start:stop])

        def accumulate(rows: tuple[int, int]) -> Array:
            tile = jit.aligned_zeros((_TILE_HEIGHT, width), Y.dtype)
            Zp, totals = _blank_sums(n, width, Y.dtype)
            sparse_loops.scatter(arrays, rows, source, steps, stop - start, tile, Zp, totals, lanes)
            return _summed([Zp, totals]) if len(totals) else Zp

        return _summed(parallel_map(accumulate, shares))[:, : stop - start]

    if len(panels) == 1:
        return on_panel(panels[0])
    Z = np.empty((n, Y.shape[1]), Y.dtype)

    def fill(span: tuple[int, int]) -> None:
        Z[:, slice(*span)] = on_panel(span)

    if len(shares) == 1:
        parallel_map(fill, panels)
    else:
        for span in panels:
            fill(span)
    return Z


def csr_arrays(A: Sparse) -> tuple[Array, Array, Array]:
    """Return the three arrays as the compiled loops take them."""
    indptr, indices, data = (
        jit.flat(np.ascontiguousarray(array)) for array in (A.indptr, A.indices, A.data)
    )
    return indptr, indices, data


def _lanes(X: Array) -> jit.Lanes:
    """Choose the panel width: one number, or the least of 32, 64 and 128 bytes that holds a row."""
    row = X.shape[1] * X.itemsize
    return jit.lanes(
        0 if X.shape[1] == 1 else 32 if row <= 32 else 64 if row <= 64 else 128, X.dtype
    )


def _panel(X: Array, width: int) -> Array:
    blank = jit.aligned_empty if X.shape[1] == width else jit.aligned_zeros
    panel = blank((len(X), width), X.dtype)
    panel[:, : X.shape[1]] = X
    return panel


def _blank_sums(n: int, width: int, dtype: DType) -> tuple[Array, Array]:
    """Return a panel for running sums, and in single precision one to carry them into."""
    carried = n if is_single(dtype) else 0
    return jit.aligned_zeros((n, width), dtype), jit.aligned_zeros((carried, width), dtype)


def _summed(parts: list[Array]) -> Array:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


def _joined(panels: tuple[Array, ...]) -> Array:
    return panels[0] if len(panels) == 1 else np.hstack(panels)
