"""Matrices on disk, read a few of the file's own chunks at a time."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np
from typing_extensions import override

from randnla.core.calls import count_passes
from randnla.core.foreign import holds_h5py_lock
from randnla.core.types import Array, DType, in_double
from randnla.operators.base import Operator, conjugate, dense_bands
from randnla.operators.medium import Medium
from randnla.operators.passes import RowPass
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.storage.disk.files import Region
from randnla.operators.storage.tiled import Tiled

Pair = tuple[int, int]
Reader = Callable[[Region], Any]


class Grid(Protocol):
    """How a file is cut into tiles that fit a budget.

    Attributes
    ----------
    band_passes
        What reading it by bands of whole rows costs, in passes.
    """

    @property
    def shape(self) -> Pair: ...
    @property
    def T(self) -> "Grid": ...
    @property
    def band_passes(self) -> float: ...

    def tiles(self) -> tuple[list[Pair], list[Pair]]:
        """Return the stretches of the rows, and of the columns, for one pass."""

    def bands(self) -> list[Pair]:
        """Return stretches of rows that fit at full width."""

    def covering(self, indices: Array, axis: int) -> list[Pair]:
        """Return stretches that hold some rows or columns."""

    def share(self, region: Region) -> float:
        """Return the part of the file that has to be read for a region."""


class ChunkedOperator(Tiled):
    """A matrix of which `read` returns any region."""

    def __init__(self, read: Reader, grid: Grid, dtype: DType, memory: float, name: str) -> None:
        super().__init__(dtype, grid.shape, name)
        self._read_region = read
        self._grid = grid
        self.stored_entries = math.prod(grid.shape)
        self.medium = Medium(
            is_slow=True, is_held=False, room=memory, band_passes=grid.band_passes, is_counted=True
        )

    @override
    def product(self, X: Array) -> Array:
        dtype = np.result_type(self.dtype, X)
        bands, across = self._grid.tiles()
        total = in_double(dtype) if len(across) > 1 else dtype
        Y = np.zeros((self.shape[0], X.shape[1]), total, order="F")
        for (rows, columns), tile in self._tiles(bands, across):
            Y[rows] += tile.product(X[columns])
        return Y.astype(dtype, copy=False)

    @override
    def down_columns(
        self, work: Callable[..., Any], combine: Callable[[Any, Any], Any], *aligned: Any
    ) -> list[Any]:
        totals: dict[int, Any] = {}
        for (rows, columns), tile in self._tiles(*self._grid.tiles()):
            part = work(tile, rows, columns, *(X[rows] for X in aligned))
            totals[columns.start] = combine(totals[columns.start], part) if rows.start else part
        return list(totals.values())

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        if job.height is None and self.medium.band_passes > 1:
            return super().run_pass(job)  # As a single band, each product follows the chunks.
        m, n = self.shape
        bands = (
            (slice(rows.start + part.start, rows.start + part.stop), band)
            for (rows, _), tile in self._tiles(self._grid.bands(), [(0, n)])
            for part, band in (
                dense_bands(tile, job.height, DenseOperator)
                if job.height
                else [(slice(0, tile.shape[0]), tile)]
            )
        )
        return job.over(bands, m)

    @override
    def read_rows(self, I: Array) -> Array:
        return self.read_submatrix(I, np.arange(self.shape[1]))

    @override
    def read_columns(self, J: Array) -> Array:
        return self.read_submatrix(np.arange(self.shape[0]), J)

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        out = np.empty((len(I), len(J)), self.dtype)
        grid = self._grid
        by_row = np.argsort(I)
        by_column = np.argsort(J)
        I = I[by_row]
        J = J[by_column]
        for (rows, columns), tile in self._tiles(grid.covering(I, 0), grid.covering(J, 1)):
            i = slice(*np.searchsorted(I, (rows.start, rows.stop)))
            j = slice(*np.searchsorted(J, (columns.start, columns.stop)))
            entries = tile.read_submatrix(I[i] - rows.start, J[j] - columns.start)
            out[np.ix_(by_row[i], by_column[j])] = entries
        return out

    @override
    def minus(self, row: Array) -> Operator | None:
        dtype = np.result_type(self.dtype, row)
        return self._derived(partial(_read_minus, self._read_region, row, dtype), self._grid, dtype)

    @override
    def _transpose(self) -> Operator:
        return self._derived(partial(_read_transposed, self._read_region), self._grid.T, self.dtype)

    @override
    def _adjoint(self) -> Operator:
        return conjugate(self._transpose())

    def _tile(self, entries: Any) -> Operator:
        return DenseOperator(entries, self.name)

    def _derived(self, read: Reader, grid: Any, dtype: DType) -> Operator:
        return type(self)(read, grid, dtype, self.medium.room, self.name)

    def _tiles(
        self, rows: Sequence[Pair], columns: Sequence[Pair]
    ) -> Iterator[tuple[Region, Operator]]:
        """Yield each tile while the next is read. It is emptied then, whoever still holds it."""
        regions = [(slice(*i), slice(*j)) for i, j in product(rows, columns)]
        reads = (_Read(self._read_region, region) for region in regions)
        ahead = next(reads, None)
        try:
            if ahead is not None and len(regions) > 1:
                ahead.begin()  # On the same heap as the rest, whose memory is then reused.
            while ahead is not None:
                region = ahead.region
                tile = self._tile(ahead.entries())
                ahead = next(reads, None)
                if ahead is not None:
                    ahead.begin()
                count_passes(self._grid.share(region))
                yield region, tile
                tile.__dict__.update(_array=None, _compressed=None)
        finally:
            if ahead is not None:
                ahead.wait()


class _Read:
    """The read of one region: on a thread, if it could be begun there, and else when it is needed.

    An executor would not do, as none takes work once the main thread has ended.
    """

    def __init__(self, read: Reader, region: Region) -> None:
        self.region = region
        self._read = read
        self._thread: threading.Thread | None = None
        self._outcome: list[Array | BaseException] = []

    def begin(self) -> None:
        if not holds_h5py_lock():
            thread = threading.Thread(target=self._run, name="randnla-reader")
            with suppress(RuntimeError):  # Python is shutting down, or has no more threads.
                thread.start()
                self._thread = thread

    def wait(self) -> None:
        if self._thread is not None and not holds_h5py_lock():
            self._thread.join()

    def entries(self) -> Array:
        self.wait()
        outcome = self._outcome.pop() if self._outcome else self._read(self.region)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _run(self) -> None:
        try:
            self._outcome.append(self._read(self.region))
        except BaseException as error:
            self._outcome.append(error)


def _read_transposed(read: Reader, region: Region) -> Array:
    return read(region[::-1]).T


def _read_minus(read: Reader, row: Array, dtype: DType, region: Region) -> Array:
    with np.errstate(all="ignore"):  # Each thread has its own state.
        return np.subtract(read(region), row[region[1]], dtype=dtype)
