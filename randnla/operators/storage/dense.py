"""Matrices held in a NumPy array, which is never copied whole."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import starmap
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.backend import dense, jit, products
from randnla.backend.blas import is_quiet, single_threaded, thread_count
from randnla.backend.householder import fortran_copy
from randnla.backend.sums import add_up, tree_sum
from randnla.backend.threads import parallel_map, spans
from randnla.core.scaling import norm
from randnla.core.types import Array, DType, Sparse, real_dtype, with_precision, working_dtype
from randnla.operators import blocks
from randnla.operators.base import Operator, Sketch, dense_bands
from randnla.operators.medium import INTEGERS
from randnla.operators.operands import require_finite
from randnla.operators.passes import RowPass, all_rows
from randnla.operators.storage.transposable import Transposable
from randnla.operators.triangle import TriangleReader, Visit, triangle_reader

_PANEL_ENTRIES = 2**20
MIN_BAND_HEIGHT = 128  # rows, below which a product with a band is slow for its flops
_MIN_SHARE = 8  # panels for each thread, so that their buffers take an eighth of A's entries
_MIN_ROUNDED_ENTRIES = 2**21  # A smaller matrix is not where the time goes.
_MIN_PANEL_ENTRIES = 2**14  # worth a call
_VAST_ENTRIES = 2**27  # From here, the loops save in a pass or two what it costs to load them.

# A converted band, or panel, is to be a small part of A.
_BAND_SHARE = 8
_PANEL_SHARE = 16


# Of the pieces of a triangle, which then stay in cache.
_BLOCK_HEIGHT = 64
_BLOCK_WIDTH = 1024


class DenseOperator(Transposable):
    """An array. What BLAS cannot read in place is converted a panel at a time, at each product.

    That covers integers, half precision, a foreign byte order, strides on both axes, and single
    precision against a double-precision operand that is too wide for our loops.
    """

    def __init__(self, array: Array, name: str = "A", dtype: DType | None = None) -> None:
        dtype = working_dtype(array.dtype) if dtype is None else dtype
        super().__init__(dtype, (array.shape[0], array.shape[1]), name)
        self._array = array
        self.stored_entries = array.size
        if array.dtype.kind in "biu":
            self.medium = INTEGERS
        self._is_native = (
            array.dtype == self.dtype
            and jit.is_addressable(array)
            and (array.itemsize in array.strides or array.size <= 1)
        )

    @override
    def product(self, X: Array) -> Array:
        if self._is_read_in_place(X):
            return products.multiply(self._array, X)
        m, n = self.shape
        if m < n:
            return self._sum_over_panels(
                self._array.T, X.dtype, lambda J, panel: products.multiply(panel.T, X[J])
            )
        Y = np.empty((m, X.shape[1]), np.result_type(self.dtype, X.dtype), order="F")

        def of_panel(rows: slice, panel: Array) -> None:
            Y[rows] = products.multiply(panel, X)

        self._sum_over_panels(self._array, X.dtype, of_panel)
        return Y

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self.product(X if self._suits(X.dtype) else X.tocsr())

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        X = X.astype(np.result_type(self.dtype, X.dtype), copy=False)
        if dense.suits_packing(self._array, X) or self._is_read_in_place(X):
            return products.fused(self._array, X, B, w)
        Y = None if B is None else np.empty_like(B)

        def of_panel(rows: slice, panel: Array) -> Array:
            B_part, w_part = (None if part is None else part[rows] for part in (B, w))
            Y_part, Z_part = products.fused(panel, X, B_part, w_part)
            if Y is not None:
                Y[rows] = Y_part
            return Z_part

        return Y, self._sum_over_panels(self._array, X.dtype, of_panel)

    @override
    def sketched(self, S: Sketch) -> Array:
        return S.product(self._array) if self._suits(S.dtype) else super().sketched(S)

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        if self._is_native and dtype == self.dtype and dtype.kind != "c":
            return blocks.inner(self._array, self._array)
        return super().gram_matrix(dtype)

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        m, n = self.shape
        height = max(MIN_BAND_HEIGHT, _PANEL_ENTRIES // n)
        height = job.height or (height if self._is_native else min(height, m // _BAND_SHARE))
        if job.height is None:
            return job.over(dense_bands(self, height, DenseOperator), m)
        # Such a job reads each band once, so it is converted by the thread that works on it.
        places = starmap(slice, spans(m, height))
        return job.over(((I, self._view(self._array[I])) for I in places), m)

    @override
    def read_rows(self, I: Array) -> Array:
        if len(I) and (np.diff(I) == 1).all():  # A slice is far faster across the grain.
            return self._array[I[0] : I[-1] + 1].astype(self.dtype)
        if self._array.flags.f_contiguous and len(I) * self.shape[1] >= _PANEL_ENTRIES:
            return _gathered(self._array.T, I).T.astype(self.dtype, copy=False)
        return np.asarray(self._array[I].astype(self.dtype, copy=False))

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._array[start:stop].astype(self.dtype, copy=False)

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._array[np.ix_(I, J)].astype(self.dtype, copy=False)

    @override
    def read_diagonal(self) -> Array:
        return self._array.diagonal().astype(self.dtype)

    @override
    def read_norm(self) -> float:
        lines = self._array.T if self._array.flags.f_contiguous else self._array

        def of_panel(span: tuple[int, int]) -> float:
            return norm(lines[slice(*span)].astype(self.dtype, copy=False))

        return norm(np.array(parallel_map(of_panel, _row_panels(lines))))

    @override
    def rounded(self) -> Operator | None:
        if self.dtype != np.float64 or self._array.size < _MIN_ROUNDED_ENTRIES:
            return None
        return DenseOperator(self._array, self.name, np.dtype(np.float32))

    @override
    def _transpose(self) -> Operator:
        return self._view(self._array.T)

    def _view(self, array: Array) -> Operator:
        return DenseOperator(array, self.name, self.dtype)

    def _suits(self, operand: DType) -> bool:
        return self._is_native and real_dtype(operand).itemsize <= real_dtype(self.dtype).itemsize

    def _is_read_in_place(self, X: Array) -> bool:
        if self._suits(X.dtype):
            return True
        is_narrow = isinstance(X, np.ndarray) and X.size <= self._array.size
        return self._is_native and is_narrow and dense.suits_loops(self._array, X)

    def _sum_over_panels(
        self, array: Array, operand: DType, work: Callable[[slice, Array], Any]
    ) -> Any:
        """Add up what `work` returns, if anything, for each converted panel of rows."""

        def of_share(panels: list[tuple[int, int]]) -> Any:
            with single_threaded() if count > 1 else nullcontext():
                return tree_sum(starmap(work, self._converted(array, operand, panels)), add_up)

        # A thread that converts its own panels finds them in its cache, and waits for no other.
        panels = _row_panels(array)
        count = max(1, min(thread_count(), len(panels) // _MIN_SHARE)) if is_quiet() else 1
        return tree_sum(parallel_map(of_share, [panels[i::count] for i in range(count)]), add_up)

    def _converted(
        self, array: Array, operand: DType, panels: list[tuple[int, int]]
    ) -> Iterator[tuple[slice, Array]]:
        dtype = with_precision(self.dtype, np.result_type(self.dtype, operand))
        buffer = np.empty_like(array[slice(*panels[0])], dtype)  # Fresh memory costs more to fill.
        for start, stop in panels:
            panel = buffer[: stop - start]
            np.copyto(panel, array[start:stop], casting="unsafe")
            yield slice(start, stop), panel


@triangle_reader.register
def _(A: DenseOperator) -> TriangleReader:
    array = A._array
    n = A.shape[0]

    def read(visit: Visit) -> None:
        def of_band(band: tuple[int, int]) -> None:
            rows = slice(*band)
            end = band[1]
            beyond = [slice(end + a, end + b) for a, b in spans(n - end, _BLOCK_WIDTH)]
            for columns in [rows, *beyond]:
                visit(rows, columns, array[rows, columns].astype(A.dtype, copy=False))

        bands = spans(n, _BLOCK_HEIGHT)
        if n > _BLOCK_WIDTH:
            parallel_map(of_band, bands)
        else:  # It is read before a second thread could be found.
            for band in bands:
                of_band(band)

    return read


class _Uncompiled(DenseOperator):
    """An array whose products never go to the compiled loops, which leave a panel to BLAS too."""

    @override
    def product(self, X: Array) -> Array:
        if self._is_read_in_place(X):
            return dense.with_blas(self._array, X)
        return super().product(X)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if self._is_read_in_place(X):
            return Operator.fused_product(self, X, B, w)
        return super().fused_product(X, B, w)

    @override
    def _is_read_in_place(self, X: Array) -> bool:
        return self._is_native and isinstance(X, np.ndarray) and X.dtype == self.dtype

    @override
    def _view(self, array: Array) -> Operator:
        return _Uncompiled(array, self.name, self.dtype)


def uncompiled(A: Operator) -> Operator:
    """View an array so that a few products do not load the compiled loops, unless it is vast."""
    if isinstance(A, DenseOperator) and A._array.size < _VAST_ENTRIES:
        return _Uncompiled(A._array, A.name, A.dtype)
    return A


def stored_rows(band: Operator) -> Array:
    """Do as `all_rows` does, but leave an array of integers as it is."""
    if isinstance(band, DenseOperator) and band.medium == INTEGERS:
        return band._array
    return all_rows(band)


def _row_panels(array: Array) -> list[tuple[int, int]]:
    entries = min(_PANEL_ENTRIES, max(_MIN_PANEL_ENTRIES, array.size // _PANEL_SHARE))
    return spans(len(array), -(-entries // max(1, array.shape[1])))


def _gathered(array: Array, J: Array) -> Array:
    """Return columns of a C-ordered array, in C order, so that nothing is read across the grain."""
    out = np.empty((len(array), len(J)), array.dtype)

    def on_panel(span: tuple[int, int]) -> None:
        np.take(array[slice(*span)], J, axis=1, out=out[slice(*span)], mode="wrap")

    parallel_map(on_panel, _row_panels(array))
    return out


def lapack_copy(A: Operator) -> Array:
    """Do as `Operator.toarray` does, in Fortran order. An array is then copied only once."""
    if A.stored_entries != A.shape[0] * A.shape[1] or A.medium.is_slow:
        X = A.toarray()
        return X if X.flags.f_contiguous else fortran_copy(X)
    with np.errstate(all="ignore"):
        return require_finite(A, fortran_copy(all_rows(A)))
