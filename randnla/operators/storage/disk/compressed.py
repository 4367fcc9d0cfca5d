"""A CSR or CSC matrix in a group of three arrays, as AnnData and Cell Ranger write it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.calls import count_passes
from randnla.core.foreign import is_from
from randnla.core.memory import require_memory
from randnla.core.types import Array, DType, Sparse, working_dtype
from randnla.operators.base import Operator
from randnla.operators.storage.disk.chunked import ChunkedOperator, Pair, Reader
from randnla.operators.storage.disk.files import File, Region
from randnla.operators.storage.sparse import SparseOperator

_PARTS = "data", "indices", "indptr"
# A band is held with the next, with its indices as they were read, and with SciPy's own copies.
_BAND_COPIES = 8
# From this density, or up to this width, squaring dense bands beats many sparse passes.
_DENSE_ENOUGH = 1 / 32
_NARROW = 512


def sparse_group(source: Any) -> Any:
    """Return the group that `source` is or, as AnnData's backed matrix does, stands for.

    It is ``None`` unless that has a part of a sparse matrix, or says that it is one.
    """
    is_backed = type(source).__module__.startswith("anndata.") and hasattr(source, "group")
    group = source.group if is_backed else source
    if not (is_from("h5py", group, "Group") or is_from("zarr", group, "Group")) or not _is_open(
        group
    ):
        return None
    is_sparse = "indptr" in group or "indices" in group or _declared_format(group) in ("csr", "csc")
    return group if is_sparse else None


def sparse_file(group: Any, memory: float, name: str) -> Operator:
    """View such a group. Only ``indptr`` is read now; the indices are checked as they are read."""
    lines = _opened(group, name)
    grid = _Grid.of(lines, memory)
    by_rows = CompressedOperator(lines.read, grid, lines.dtype, memory, name)
    return by_rows if lines.is_csr else by_rows.T


def read_sparse_file(group: Any, name: str) -> Sparse:
    """Read all of such a group into memory, in the format that it has."""
    lines = _opened(group, name)
    size = int(lines.indptr[-1]) * lines.entry_bytes
    advice = "The functions, such as rn.pca, read it by pieces."
    require_memory(size, np.dtype(np.uint8), f"Reading {name} into memory", advice)
    by_rows = lines.whole(0, lines.shape[0])
    return by_rows if lines.is_csr else by_rows.T


def _opened(group: Any, name: str) -> "_Lines":
    try:
        return _Lines(group, name)
    except _Malformed as error:
        raise ValueError(f"{name} is a malformed sparse group: {error}") from None


class _Malformed(Exception):
    pass


class _Lines:
    """The rows of a CSR matrix, or the columns of a CSC one as the rows of its transpose."""

    budget: int  # the most entries to read at once

    def __init__(self, group: Any, name: str) -> None:
        data, indices, indptr = (_vector(group, part) for part in _PARTS)
        self._data = File(data)
        self._indices = File(indices)
        self._name = name
        self.dtype = working_dtype(data.dtype, f"the data of {name}")
        self.entry_bytes = self.dtype.itemsize + np.dtype(indices.dtype).itemsize
        if indices.shape != data.shape:
            raise _Malformed(f"indices has {indices.shape[0]} entries, but data {data.shape[0]}")
        self.indptr = np.asarray(indptr[:]).astype(np.int64)
        shape = _shape(group)
        self.is_csr = _is_csr(group, shape, len(self.indptr) - 1)
        self.shape = shape if self.is_csr else shape[::-1]
        # One that ends early is what a write leaves if it is cut short, as Zarr fills with zeros.
        if self.indptr[0] or self.indptr[-1] != data.shape[0] or (np.diff(self.indptr) < 0).any():
            raise _Malformed(f"indptr must start at 0, never decrease, and end at {data.shape[0]}")

    def cut(self, start: int, stop: int) -> list[Pair]:
        """Cut a stretch of lines into pieces within the budget, or of one line."""
        pieces = []
        while start < stop:
            end = np.searchsorted(self.indptr, self.indptr[start] + self.budget, "right") - 1
            following = min(max(int(end), start + 1), stop)
            pieces.append((start, following))
            start = following
        return pieces

    def read(self, region: Region) -> Sparse:
        """Return a region in CSR form. The lines that cross it are read whole, a few at a time."""
        lines, across = region
        pieces = (self.whole(*piece) for piece in self.cut(lines.start, lines.stop))
        is_whole = across.stop - across.start == self.shape[1]
        parts = [piece if is_whole else piece[:, across] for piece in pieces]
        return parts[0] if len(parts) == 1 else vstack(parts, format="csr")

    def whole(self, start: int, stop: int) -> Sparse:
        """Return a stretch of lines, in one read."""
        indptr = self.indptr[start : stop + 1]
        kinds = ("row", "column")
        line, other = kinds if self.is_csr else kinds[::-1]
        place = f"{line}s {start}:{stop} of {self._name}"
        entries = slice(*indptr[[0, -1]].tolist())
        data = _entries(self._data, entries, f"data for {place}").astype(self.dtype, copy=False)
        indices = _entries(self._indices, entries, f"indices for {place}")
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise ValueError(
                f"{self._name} is a malformed sparse group: indices has a value outside the "
                f"{self.shape[1]} {other}s, in {line}s {start}:{stop}"
            )
        index = np.int32 if max(len(indices), self.shape[1]) < 2**31 else np.int64
        arrays = data, indices.astype(index, copy=False), (indptr - indptr[0]).astype(index)
        return csr_array(arrays, (stop - start, self.shape[1]))


class _Grid(NamedTuple):
    """Tiles are stretches of whole lines, which run along `axis`: 0 for rows."""

    lines: _Lines
    axis: int = 0

    @classmethod
    def of(cls, lines: _Lines, memory: float) -> "_Grid":
        lines.budget = max(1, int(memory / _BAND_COPIES / lines.entry_bytes))
        return cls(lines)

    @property
    def entries(self) -> int:
        return int(self.lines.indptr[-1])

    @property
    def shape(self) -> Pair:
        return self.lines.shape[::-1] if self.axis else self.lines.shape

    @property
    def T(self) -> "_Grid":
        return _Grid(self.lines, 1 - self.axis)

    @property
    def band_passes(self) -> float:
        return float(len(self.bands())) if self.axis else 1.0

    def tiles(self) -> tuple[list[Pair], list[Pair]]:
        count, length = self.lines.shape
        along = self.lines.cut(0, count)
        across = [(0, length)]
        return (across, along) if self.axis else (along, across)

    def bands(self) -> list[Pair]:
        if not self.axis:
            return self.tiles()[0]
        # Each takes a whole pass, so they are as large as they can be.
        count = max(1, math.ceil(self.entries / (_BAND_COPIES / 4 * self.lines.budget)))
        return spans(self.shape[0], math.ceil(self.shape[0] / count))

    def covering(self, indices: Array, axis: int) -> list[Pair]:
        pieces = self.tiles()[axis]
        if axis != self.axis:
            return pieces if len(indices) else []
        indices = np.unique(indices)
        ends = np.searchsorted(indices, [stop for _, stop in pieces])
        return [(int(run[0]), int(run[-1]) + 1) for run in np.split(indices, ends) if len(run)]

    def share(self, region: Region) -> float:
        lines = region[self.axis]
        indptr = self.lines.indptr
        if not self.entries:
            return float(lines.stop - lines.start) / self.lines.shape[0]
        return float(indptr[lines.stop] - indptr[lines.start]) / self.entries


class CompressedOperator(ChunkedOperator):
    """Its tiles are sparse. If dense bands of it are cheap, the cost model takes it for dense."""

    def __init__(self, read: Reader, grid: _Grid, dtype: DType, memory: float, name: str) -> None:
        super().__init__(read, grid, dtype, memory, name)
        size = math.prod(self.shape)
        self._bytes = grid.entries * grid.lines.entry_bytes
        if grid.entries < _DENSE_ENOUGH * size and min(self.shape) > _NARROW:
            self.stored_entries = grid.entries

    @override
    def read_nonzeros(self) -> Sparse | None:
        if 2 * self._bytes > self.medium.room:
            return None
        count_passes(1.0)
        return csr_array(self._read_region((slice(0, self.shape[0]), slice(0, self.shape[1]))))

    @override
    def minus(self, row: Array) -> None:
        return None

    @override
    def _tile(self, entries: Any) -> Operator:
        return SparseOperator(entries, self.name)


def _is_open(group: Any) -> bool:
    return bool(getattr(group, "id", True))  # h5py's is false once the file is closed.


def _vector(group: Any, part: str) -> Any:
    if part not in group:
        raise _Malformed(f"it has no {part}")
    array = group[part]
    if len(getattr(array, "shape", None) or ()) != 1:
        raise _Malformed(f"{part} must be a one-dimensional array")
    if part != "data" and np.dtype(array.dtype).kind not in "iu":
        raise _Malformed(f"{part} must hold integers, not {array.dtype}")
    return array


def _declared_format(group: Any) -> str | None:
    given = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format"))
    text = given.decode() if isinstance(given, bytes) else given
    return None if text is None else str(text).removesuffix("_matrix")


def _shape(group: Any) -> Pair:
    given = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if given is None and "shape" not in group:
        raise _Malformed("it has no shape, either as an attribute or as an array")
    shape = np.asarray(group["shape"][...] if given is None else given)
    if shape.shape != (2,) or shape.dtype.kind not in "iu" or shape.min() < 1:
        raise _Malformed(f"shape must be two positive integers, not {shape.tolist()}")
    return int(shape[0]), int(shape[1])


def _is_csr(group: Any, shape: Pair, lines: int) -> bool:
    """Go by what the group says; failing that, by the length of ``indptr``."""
    declared = _declared_format(group)
    if declared not in (None, "csr", "csc"):
        raise _Malformed(f"encoding-type must be csr_matrix or csc_matrix, not {declared}")
    lengths = {"csr": shape[0], "csc": shape[1]}
    fitting = [
        form for form, count in lengths.items() if count == lines and declared in (None, form)
    ]
    if not fitting:
        raise _Malformed(f"indptr has {lines + 1} entries, which does not fit the shape {shape}")
    if len(fitting) > 1:
        raise _Malformed("it is square, and has no encoding-type to tell CSR from CSC")
    return fitting == ["csr"]


def _entries(file: File, stretch: slice, what: str) -> Array:
    try:
        entries = np.asarray(file[stretch])
        if len(entries) != stretch.stop - stretch.start:
            raise EOFError(f"it returned {len(entries)} entries")
    except MemoryError:
        raise
    except Exception as error:
        raise OSError(f"could not read {what}: {error}") from error
    return entries
