"""Matrices on disk, read a few of the file's own chunks at a time."""

import math
import mmap
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from randnla.core.calls import count_passes
from randnla.core.checks import as_numeric, check_real
from randnla.core.types import Array, DType, working_dtype
from randnla.kernels.threads import spans
from randnla.operators.adjoint import conjugate
from randnla.operators.base import Operator
from randnla.operators.dense import DenseOperator
from randnla.operators.medium import Medium
from randnla.operators.sweeps import Sweep
from randnla.operators.tiled import Tiled

DEFAULT_MEMORY = 2**27
_PAGE = 4096  # bytes: the least that is worth reading from a file that has no chunks

Pair = tuple[int, int]
Region = tuple[slice, slice]


def chunked(source: Any, *, memory: float = DEFAULT_MEMORY) -> Operator:
    """View a matrix on disk, to be read within a budget of memory.

    A `numpy.memmap`, an h5py dataset or a Zarr array gets the default budget without this call.
    The file must not change while it is in use. A failed read raises `OSError`, with its place.

    Parameters
    ----------
    source
        One of those, or anything else with a `shape`, a `dtype` and indexing by two slices. If it
        has `chunks`, every read is of whole ones. It is read from a thread of ours.
    memory
        The bytes of the matrix to hold at once: half for the tile at work, and half for the next,
        which is read meanwhile. A tile is never less than one chunk. A matrix that fits in the
        budget may be copied whole. The factors and sketches that an algorithm holds are extra.
    """
    return on_disk(source, check_real(memory, "memory", strict=True), "A")


def is_on_disk(value: object) -> bool:
    """Recognise the arrays of the usual libraries, without importing any."""
    if isinstance(value, np.memmap):
        return value.filename is not None  # A copy keeps the class, but has no file.
    kinds = (("h5py", "Dataset"), ("zarr", "Array"))
    return any(isinstance(value, getattr(sys.modules.get(m), name, ())) for m, name in kinds)


def on_disk(source: Any, memory: float, name: str) -> Operator:
    """Do as `chunked` does, for a matrix that error messages call `name`."""
    if not all(hasattr(source, attribute) for attribute in ("shape", "dtype", "__getitem__")):
        raise TypeError(f"source must have a shape, a dtype and indexing, unlike {type(source)}")
    if len(shape := tuple(source.shape or ())) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {shape}")
    dtype = working_dtype(source.dtype, name)
    page, chunks = _PAGE // np.dtype(source.dtype).itemsize, getattr(source, "chunks", None)
    by_columns = isinstance(source, np.ndarray) and abs(source.strides[0]) < abs(source.strides[1])
    if not (chunks and all(isinstance(length, int | np.integer) for length in chunks)):
        chunks = (page, 1) if by_columns else (1, page)
    grain = (min(chunks[0], shape[0]), min(chunks[1], shape[1]))
    grid = _Grid((shape[0], shape[1]), grain, max(1, int(memory / 2 / dtype.itemsize)), by_columns)
    return ChunkedOperator(partial(_read, source, name), grid, dtype, memory, name)


class _Grid(NamedTuple):
    """The chunks of a file, and the most entries in a tile. Reads run along its own order."""

    shape: Pair
    grain: Pair
    budget: int
    by_columns: bool

    @property
    def T(self) -> "_Grid":
        return _Grid(self.shape[::-1], self.grain[::-1], self.budget, not self.by_columns)

    @property
    def band_height(self) -> int:
        """The rows that fit at full width: whole chunks, if even one row of them does."""
        rows = max(1, self.budget // self.shape[1])
        return rows - rows % self.grain[0] or rows

    @property
    def tile(self) -> Pair:
        if self.by_columns:
            return self.T.tile[::-1]
        height, width = self.grain
        if self.band_height >= height and self.shape[1] <= self.budget:
            return self.band_height, self.shape[1]
        return height, width * max(1, self.budget // (height * width))

    def covering(self, indices: Array, axis: int) -> list[Pair]:
        """Return the stretches of chunks that hold some rows or columns, cut to the tile."""
        step, chunks = self.grain[axis], np.unique(indices // self.grain[axis])
        runs = np.split(chunks, np.flatnonzero(np.diff(chunks) > 1) + 1) if len(chunks) else []
        bounds = [(run[0] * step, min((run[-1] + 1) * step, self.shape[axis])) for run in runs]
        return [
            (int(start + a), int(start + b))
            for start, stop in bounds
            for a, b in spans(stop - start, self.tile[axis])
        ]

    def share(self, region: Region) -> float:
        """Return the part of the file that has to be read for a region."""
        return math.prod(
            (min(part.stop + -part.stop % step, length) - part.start // step * step) / length
            for part, step, length in zip(region, self.grain, self.shape, strict=True)
        )


class ChunkedOperator(Tiled):
    """A matrix of which `read` returns any region."""

    def __init__(
        self, read: Callable[[Region], Array], grid: _Grid, dtype: DType, memory: float, name: str
    ) -> None:
        super().__init__(dtype, grid.shape, name)
        self._read_region, self._grid, self.stored_entries = read, grid, math.prod(grid.shape)
        rereads = max(1.0, grid.grain[0] * grid.shape[1] / grid.budget)
        self._medium = Medium(
            is_slow=True, is_held=False, room=memory, band_passes=rereads, is_counted=True
        )

    @override
    def _product(self, X: Array) -> Array:
        Y = np.zeros((self.shape[0], X.shape[1]), np.result_type(self.dtype, X), order="F")
        for (rows, columns), tile in self._tiles(*self._all_tiles()):
            Y[rows] += tile._product(X[columns])
        return Y

    @override
    def _down_columns(
        self, work: Callable[..., Any], combine: Callable[[Any, Any], Any], *aligned: Any
    ) -> list[Any]:
        totals: dict[int, Any] = {}
        for (rows, columns), tile in self._tiles(*self._all_tiles()):
            part = work(tile, rows, columns, *(X[rows] for X in aligned))
            totals[columns.start] = combine(totals[columns.start], part) if rows.start else part
        return list(totals.values())

    @override
    def _sweep(self, job: Sweep) -> tuple[Any, Any]:
        if job.height is None and self._medium.band_passes > 1:
            return super()._sweep(job)  # As a single band, each product follows the chunks.
        m, n = self.shape
        bands = (
            (slice(rows.start + part.start, rows.start + part.stop), band)
            for (rows, _), tile in self._tiles(spans(m, self._grid.band_height), [(0, n)])
            for part, band in tile._dense_bands(job.height or m)
        )
        return job.over(bands, m)

    @override
    def _rows(self, I: Array) -> Array:
        return self._submatrix(I, np.arange(self.shape[1]))

    @override
    def _columns(self, J: Array) -> Array:
        return self._submatrix(np.arange(self.shape[0]), J)

    @override
    def _submatrix(self, I: Array, J: Array) -> Array:
        out, grid = np.empty((len(I), len(J)), self.dtype), self._grid
        by_row, by_column = np.argsort(I), np.argsort(J)
        I, J = I[by_row], J[by_column]
        for (rows, columns), tile in self._tiles(grid.covering(I, 0), grid.covering(J, 1)):
            i = slice(*np.searchsorted(I, (rows.start, rows.stop)))
            j = slice(*np.searchsorted(J, (columns.start, columns.stop)))
            entries = tile._submatrix(I[i] - rows.start, J[j] - columns.start)
            out[np.ix_(by_row[i], by_column[j])] = entries
        return out

    @override
    def _minus(self, row: Array) -> Operator:
        read, dtype = self._read_region, np.result_type(self.dtype, row)
        return self._derived(lambda at: np.subtract(read(at), row[at[1]], dtype=dtype), dtype=dtype)

    @override
    def _transpose(self) -> Operator:
        read = self._read_region
        return self._derived(lambda at: read(at[::-1]).T, grid=self._grid.T)

    @override
    def _adjoint(self) -> Operator:
        return conjugate(self._transpose())

    def _derived(
        self, read: Callable[[Region], Array], grid: _Grid | None = None, dtype: DType | None = None
    ) -> Operator:
        dtype = self.dtype if dtype is None else dtype
        return ChunkedOperator(read, grid or self._grid, dtype, self._medium.room, self._name)

    def _all_tiles(self) -> tuple[list[Pair], list[Pair]]:
        (m, n), (height, width) = self.shape, self._grid.tile
        return spans(m, height), spans(n, width)

    def _tiles(
        self, rows: Sequence[Pair], columns: Sequence[Pair]
    ) -> Iterator[tuple[Region, Operator]]:
        """Yield each tile while the next is read. It is emptied then, whoever still holds it."""
        regions = [(slice(*i), slice(*j)) for i, j in product(rows, columns)]
        with ThreadPoolExecutor(1, thread_name_prefix="randnla-reader") as reader:
            ahead = [reader.submit(self._read_region, region) for region in regions[:1]]
            for i, region in enumerate(regions):
                tile = DenseOperator(ahead.pop().result(), self._name)
                ahead += [reader.submit(self._read_region, at) for at in regions[i + 1 : i + 2]]
                count_passes(self._grid.share(region))
                yield region, tile
                del tile._array


def _read(source: Any, name: str, region: Region) -> Array:
    rows, columns = region
    try:
        entries = _copy_of_map(source, region) if isinstance(source, np.memmap) else source[region]
        if np.shape(entries) != (rows.stop - rows.start, columns.stop - columns.start):
            raise EOFError(f"it returned shape {np.shape(entries)}")
    except MemoryError:
        raise
    except Exception as error:
        raise OSError(
            f"could not read rows {rows.start}:{rows.stop}, columns {columns.start}:{columns.stop} "
            f"of {name}: {error}"
        ) from error
    return as_numeric(entries, name)


def _copy_of_map(source: Any, region: Region) -> Array:
    """Touching a map beyond the end of its file would kill the process, so look first."""
    root = source
    while isinstance(root.base, np.memmap):
        root = root.base
    if isinstance(root.base, mmap.mmap) and root.base.size() < root.offset + root.nbytes:
        raise EOFError(f"{root.filename} has been cut short")
    return np.array(source[region])
