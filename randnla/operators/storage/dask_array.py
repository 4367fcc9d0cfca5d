"""Matrices in a Dask array. Every pass is a graph of its own, with a task or two for each chunk."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from attrs import frozen
from dask.array.core import Array as DaskArray
from dask.task_spec import Task
from scipy.sparse import issparse
from typing_extensions import override

from randnla.core.calls import count_passes
from randnla.core.checks import as_array
from randnla.core.foreign import is_xarray
from randnla.core.scaling import column_norms
from randnla.core.types import Array, working_dtype
from randnla.operators.base import Operator, dense_bands, densified
from randnla.operators.blocks.dask_block import DaskBlock, bands_of, parts_of
from randnla.operators.blocks.dask_graph import Heights, Layer, imported, places
from randnla.operators.medium import Medium
from randnla.operators.passes import RowPass, all_rows
from randnla.operators.storage.in_memory import in_memory
from randnla.operators.storage.tiled import Tiled, add_in_double

_BAND_BYTES = 2**28  # the most that one task joins side by side
_SHUFFLE_PASSES = 4.0  # about what it costs to make bands of chunks that are too tall for that


def on_dask(value: Any, name: str, *, may_keep_blocks: bool = True) -> Operator:
    """View a Dask array, or one of our blocks, whose reads are not passes over the matrix.

    Without `may_keep_blocks`, factors that are as long as the matrix are NumPy arrays.
    """
    is_block = isinstance(value, DaskBlock)
    array = value.held() if is_block else imported(value)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {array.shape}")
    array = array.rechunk((bands_of(array, name, 0), bands_of(array, name, 1)))
    m, n = array.shape
    keeps_blocks = may_keep_blocks and m > n
    tall = DaskOperator(array if m >= n else array.T, name, keeps_blocks, is_counted=not is_block)
    return tall if m >= n else tall.T


@frozen(kw_only=True)
class _Cluster(Medium):
    """Blocks as long as `heights` stay on the workers, and so do those with a ridge's rows too."""

    heights: Heights

    @override
    def holds(self, length: int) -> bool:
        return not self.heights or length < sum(self.heights)

    @override
    def block(self, length: int, rows: Callable[[int, int], Array]) -> Any:
        if length != sum(self.heights):
            return rows(0, length)
        layer = Layer("block")
        shared = layer.share(rows)
        bands = [layer.run(shared, band.start, band.stop) for band in places(self.heights)]
        return DaskBlock(layer.array(bands, self.heights, rows(0, 1)[:0]))

    @override
    def adopt(self, value: Any, name: str) -> Any:
        if isinstance(value, DaskBlock) and not (value.is_transposed or self.holds(len(value))):
            return value
        value = imported(value.data if is_xarray(value) else value)
        if isinstance(value, DaskArray) and value.ndim:
            bands_of(value, name)
        else:
            value = as_array(value, name)
        if value.ndim in (1, 2) and self.heights and len(value) == sum(self.heights):
            return DaskBlock.of(value, name, self.heights)
        return as_array(value, name)


class DaskOperator(Tiled):
    """A tall or square array, and what its chunks go through as they are read.

    Products with it take the operand to each chunk. A sweep joins the chunks of each band first.
    """

    def __init__(
        self,
        array: DaskArray,
        name: str,
        keeps_blocks: bool,
        *,
        is_counted: bool,
        shift: Array | None = None,
    ) -> None:
        dtype = working_dtype(array.dtype, name)
        super().__init__(
            dtype if shift is None else np.result_type(dtype, shift), array.shape, name
        )
        m, n = self.shape
        self._array = array
        self._shift = shift
        self.stored_entries = m * n
        self._banded = array
        most = max(1, _BAND_BYTES // (n * self.dtype.itemsize))
        if array.numblocks[1] > 1 and array.chunksize[0] > most:
            self._banded = array.rechunk({0: _split(array.chunks[0], most)})
        self.medium = _Cluster(
            is_slow=True,
            is_held=_is_held(array),
            room=0,
            band_passes=1.0 if self._banded is array else _SHUFFLE_PASSES,
            is_counted=is_counted,
            heights=array.chunks[0] if keeps_blocks else (),
        )

    @override
    def product(self, X: Array) -> Array:
        layer = Layer("product")
        pieces = layer.cut(X, self._array.chunks[1])
        work = layer.share(partial(_on_tile, self._viewer(), _product_of_tile))
        bands = [
            layer.combined(
                [layer.run(work, *tile, piece) for tile, piece in zip(row, pieces, strict=True)],
                add_in_double,
            )
            for row in self._tiles(layer)
        ]
        if len(pieces) > 1:
            dtype = np.result_type(self.dtype, X.dtype)
            bands = [layer.run(np.asarray, band, dtype, stage="round") for band in bands]
        return self._long_output(layer, bands, self._array.chunks[0], layer.share(None))[0]

    @override
    def down_columns(
        self, work: Callable[..., Any], combine: Callable[[Any, Any], Any], *aligned: Any
    ) -> list[Any]:
        layer = Layer("tiles")
        shared = layer.share(partial(_on_tile, self._viewer(), work))
        parts = [parts_of(X, layer, self._array.chunks[0]) for X in aligned]
        grid = [
            [layer.run(shared, *tile, *(part[i] for part in parts)) for tile in row]
            for i, row in enumerate(self._tiles(layer))
        ]
        totals = [layer.combined(column, combine) for column in zip(*grid, strict=True)]
        return layer.compute(layer.run(_listed, *totals, stage="list"))

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        layer = Layer("sweep")
        heights = self._banded.chunks[0]
        work = layer.share(partial(_on_band, self._viewer(), job._replace(aligned=())))
        parts = [parts_of(X, layer, heights) for X in job.aligned]
        bands = zip(places(heights), layer.chunks(self._banded), *parts, strict=True)
        outcomes = [layer.run(work, rows, len(row), *row, *rest) for rows, row, *rest in bands]
        self._count(1.0)
        if not job.has_long_output:
            return None, layer.compute(layer.combined(outcomes, job.combine))
        long, summaries = (
            [layer.run(itemgetter(i), pair, stage="split") for pair in outcomes] for i in (0, 1)
        )
        return self._long_output(layer, long, heights, layer.combined(summaries, job.combine))

    @override
    def read_rows(self, I: Array) -> Array:
        return self.read_submatrix(I, np.arange(self.shape[1]))

    @override
    def read_columns(self, J: Array) -> Array:
        job = RowPass(lambda band, _: (densified(band.read_columns(J)), None), has_long_output=True)
        return self.run_pass(job)[0]

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        layer = Layer("entries")
        out = np.empty((len(I), len(J)), self.dtype)
        wanted = []
        work = layer.share(partial(_on_tile, self._viewer(), _entries_of_tile))
        tasks = []
        for row in self._tiles(layer, share=0.0):
            i = np.flatnonzero((row[0][1].start <= I) & (row[0][1].stop > I))
            for chunk, rows, columns in row if len(i) else ():
                j = np.flatnonzero((columns.start <= J) & (columns.stop > J))
                if len(j):
                    wanted.append(np.ix_(i, j))
                    tasks.append(layer.run(work, chunk, rows, columns, I[i], J[j]))
                    area = (rows.stop - rows.start) * (columns.stop - columns.start)
                    self._count(area / self._array.size)
        pieces = layer.compute(layer.run(_listed, *tasks, stage="list"))
        for place, entries in zip(wanted, pieces, strict=True):
            out[place] = entries
        return out

    @override
    def minus(self, row: Array) -> Operator | None:
        if self._shift is not None or issparse(self._array._meta):
            return None
        keeps_blocks = not self.medium.holds(self.shape[0])
        is_counted = self.medium.is_counted
        return DaskOperator(self._array, self.name, keeps_blocks, is_counted=is_counted, shift=row)

    def _tiles(self, layer: Layer, share: float = 1.0) -> list[list[tuple[Any, slice, slice]]]:
        """Return each chunk with its place, by bands, and count a `share` of a pass."""
        self._count(share)
        heights, widths = self._array.chunks
        return [
            [(chunk, rows, columns) for chunk, columns in zip(row, places(widths), strict=True)]
            for row, rows in zip(layer.chunks(self._array), places(heights), strict=True)
        ]

    def _long_output(
        self, layer: Layer, bands: list[Any], heights: Heights, total: Any
    ) -> tuple[Any, Any]:
        """Run a layer. Return its bands as a block, which may stay on the workers, and `total`."""
        if self.medium.holds(self.shape[0]):
            total, *parts = layer.compute(layer.run(_listed, total, *bands, stage="list"))
            return np.concatenate(parts), total
        outlines = [layer.run(_outline, band, stage="outline") for band in bands]
        answer = layer.run(_listed, layer.combined(outlines, _merged_outlines), total, stage="list")
        held, kept, ((like, norms), total) = layer.keep(bands, answer)
        alias = Layer("block")
        alias.chunks(kept)
        block = DaskBlock(alias.array(held, heights, like))
        block.kept()  # That lets go of the total.
        block.known_norms = norms
        return block, total

    def _viewer(self) -> Callable[[Any, slice], Operator]:
        return partial(_view, self.name, self._shift)

    def _count(self, share: float) -> None:
        if self.medium.is_counted:
            count_passes(share)


def _is_held(array: DaskArray) -> bool:
    """Tell whether the graph is data, as after ``persist``, and not tasks that make it."""
    if len(array.dask.layers) > 1:
        return False
    node = array.dask[(array.name, 0, 0)]
    return not (isinstance(node, Task) or (isinstance(node, tuple) and callable(node[0])))


def _split(heights: Heights, most: int) -> Heights:
    return tuple(
        min(most, height - start) for height in heights for start in range(0, height, most)
    )


# What follows runs on the workers.


def _view(name: str, shift: Array | None, chunk: Any, columns: slice) -> Operator:
    tile = in_memory(np.asarray(chunk) if isinstance(chunk, np.memmap) else chunk, name)
    return tile if shift is None else in_memory(all_rows(tile) - shift[columns], name)


def _on_tile(view: Any, work: Any, chunk: Any, rows: slice, columns: slice, *parts: Any) -> Any:
    return work(view(chunk, columns), rows, columns, *parts)


def _on_band(view: Any, job: RowPass, rows: slice, count: int, *inputs: Any) -> Any:
    """Run on `count` chunks side by side. The other inputs are the aligned blocks' rows."""
    chunks = inputs[:count]
    job = job._replace(aligned=inputs[count:])
    whole = (
        np.hstack([all_rows(_view("A", None, X, rows)) for X in chunks]) if count > 1 else chunks[0]
    )
    band = view(whole, slice(None))
    height = band.shape[0]
    bands = dense_bands(band, job.height) if job.height else [(slice(0, height), band)]
    outcome = job.over(bands, height, rows.start)
    return outcome if job.has_long_output else outcome[1]


def _product_of_tile(tile: Operator, _rows: slice, _columns: slice, X: Array) -> Array:
    return tile.product(X)


def _entries_of_tile(tile: Operator, rows: slice, columns: slice, I: Array, J: Array) -> Array:
    return tile.read_submatrix(I - rows.start, J - columns.start)


def _outline(part: Array) -> tuple[Array, Array]:
    return part[:0].copy(), column_norms(part.reshape(len(part), -1) if part.ndim < 2 else part)


def _merged_outlines(first: Any, second: Any) -> tuple[Array, Array]:
    return first[0], np.hypot(first[1], second[1])


def _listed(*values: Any) -> list[Any]:
    return list(values)
