"""A dense array in a file, whose tiles are made of its own chunks."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from randnla.core.checks import as_numeric
from randnla.core.foreign import refuse_holders
from randnla.core.types import Array, working_dtype
from randnla.operators.base import Operator
from randnla.operators.storage.disk.chunked import ChunkedOperator, Pair
from randnla.operators.storage.disk.files import File, Region, chunks_of

_PAGE = 4096  # bytes: the least that is worth reading from a file that has no chunks


def dense_file(source: Any, memory: float, name: str) -> Operator:
    """View anything with a shape, a dtype and indexing by two slices."""
    refuse_holders(source, name)
    if not all(hasattr(source, attribute) for attribute in ("shape", "dtype", "__getitem__")):
        raise TypeError(f"source must have a shape, a dtype and indexing, unlike {type(source)}")
    shape = tuple(source.shape or ())
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty matrix, but has shape {shape}")
    dtype = working_dtype(source.dtype, name)
    page = _PAGE // np.dtype(source.dtype).itemsize
    chunks = chunks_of(source)
    by_columns = isinstance(source, np.ndarray) and abs(source.strides[0]) < abs(source.strides[1])
    if not isinstance(chunks, tuple | list) or len(chunks) != 2 or not all(chunks):
        chunks = (page, 1) if by_columns else (1, page)
    height, width = (min(int(np.max(c)), length) for c, length in zip(chunks, shape, strict=True))
    top, left = (tuple(accumulate(c, initial=0)) if np.ndim(c) else () for c in chunks)
    budget = max(1, int(memory / 2 / dtype.itemsize))
    grid = _Grid((shape[0], shape[1]), (height, width), budget, by_columns, (top, left))
    return ChunkedOperator(partial(_read, File(source), name), grid, dtype, memory, name)


class _Grid(NamedTuple):
    """The chunks of a file, and the most entries in a tile. Reads run along its own order.

    Along an axis whose chunks may differ, `edges` has their bounds and `grain` the longest.
    """

    shape: Pair
    grain: Pair
    budget: int
    by_columns: bool
    edges: tuple[Sequence[int], Sequence[int]] = ((), ())

    @property
    def T(self) -> "_Grid":
        shape = self.shape[::-1]
        grain = self.grain[::-1]
        edges = self.edges[::-1]
        return _Grid(shape, grain, self.budget, not self.by_columns, edges)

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

    @property
    def band_passes(self) -> float:
        return max(1.0, self.grain[0] * self.shape[1] / self.budget)

    def tiles(self) -> tuple[list[Pair], list[Pair]]:
        return self.cut(0, self.tile[0]), self.cut(1, self.tile[1])

    def bands(self) -> list[Pair]:
        return self.cut(0, self.band_height)

    def cut(self, axis: int, most: int, start: int = 0, stop: int | None = None) -> list[Pair]:
        """Cut a stretch of an axis into pieces of at most `most`, between chunks if it can."""
        edges = self._edges(axis)
        pieces = []
        stop = self.shape[axis] if stop is None else min(stop, self.shape[axis])
        while start < stop:
            end = min(start + most, stop)
            edge = edges[bisect_right(edges, end) - 1]
            if end < stop and edge > start:
                end = edge
            pieces.append((start, end))
            start = end
        return pieces

    def covering(self, indices: Array, axis: int) -> list[Pair]:
        """Return the stretches of chunks that hold some rows or columns, cut to the tile."""
        edges = self._edges(axis)
        most = self.tile[axis]
        step = self.grain[axis]
        is_even = not self.edges[axis]
        chunks = np.unique(indices // step if is_even else np.digitize(indices, edges) - 1)
        runs = np.split(chunks, np.flatnonzero(np.diff(chunks) > 1) + 1) if len(chunks) else []
        bounds = [(edges[run[0]], edges[run[-1] + 1]) for run in runs]
        return [piece for start, stop in bounds for piece in self.cut(axis, most, start, stop)]

    def share(self, region: Region) -> float:
        """Return the part of the file that has to be read for a region."""
        share = 1.0
        for axis, (part, length) in enumerate(zip(region, self.shape, strict=True)):
            edges = self._edges(axis)
            first = bisect_right(edges, part.start) - 1
            last = bisect_left(edges, part.stop)
            share *= (min(edges[last], length) - edges[first]) / length
        return share

    def _edges(self, axis: int) -> Sequence[int]:
        return self.edges[axis] or range(0, self.shape[axis] + self.grain[axis], self.grain[axis])


def _read(source: Any, name: str, region: Region) -> Array:
    rows, columns = region
    try:
        entries = source[region]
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
