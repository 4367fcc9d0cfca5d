"""What we know of other libraries' arrays on disk: their chunks, their locks and their names."""

import mmap
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from randnla.core.foreign import is_from, is_xarray
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array

Region = tuple[slice, slice]


# The squares down the diagonal by which a file is known again.
_SAMPLES = 8
_SAMPLE_SIDE = 16


def is_on_disk(value: Any) -> bool:
    """Recognise the arrays of the usual libraries, without importing any."""
    if isinstance(value, np.memmap):
        return getattr(value, "_mmap", None) is not None  # A copy keeps the class, but has no file.
    if is_from("h5py", value, "Dataset") or is_from("zarr", value, "Array"):
        return True
    if is_xarray(value):
        is_lazy = value.chunks is None and not getattr(value, "_in_memory", True)
    else:
        is_lazy = _dataset(value) is not None and hasattr(value, "dtype")
    return is_lazy and np.dtype(value.dtype).kind in "biufc"


def chunks_of(source: Any) -> Any:
    """Return, for each axis, the length of a chunk or those of all its chunks; or ``None``."""
    if is_xarray(source) and source.chunks is None:
        stored = source.encoding.get("preferred_chunks", {})
        return tuple(int(np.max(stored.get(d, 1))) for d in source.dims) if stored else None
    try:
        dataset = _dataset(source)
        return getattr(source if dataset is None else dataset, "chunks", None)
    except NotImplementedError:  # Zarr's way to say that they differ in size
        return getattr(source, "read_chunk_sizes", None)


class File:
    """A source of regions. It pickles as its file's name where the source would not.

    h5py's objects refuse to be pickled, and a map would be pickled whole. That is left to happen,
    as the pickle then outlives the file, unless memory is too small and the name leads to the map.
    """

    def __init__(self, source: Any) -> None:
        self._source = source

    def __getitem__(self, region: Any) -> Any:
        source = self._source
        if not isinstance(source, np.memmap):
            return source[region].data if is_xarray(source) else source[region]
        root = _root(source)  # Touching a map beyond the end of its file would kill the process.
        if isinstance(root.base, mmap.mmap) and root.base.size() < root.offset + root.nbytes:
            raise EOFError(f"{root.filename or 'its file'} has been cut short")
        return np.array(source[region])

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._source
        dataset = _dataset(self._source)
        if dataset is not None:
            opener = _dataset_opener(source, dataset)
        elif isinstance(source, np.memmap) and not fits_in_memory(2 * source.size, source.dtype):
            opener = _map_opener(source)
        else:
            opener = None
        if opener is not None:
            recipe = (opener, self._fingerprint())
            with suppress(OSError):
                _reopened(*recipe)
                return _reopened, recipe
        return File, (source if dataset is None else source[()],)

    def _fingerprint(self) -> tuple[Any, ...]:
        shape = tuple(self._source.shape)
        checksum = 0
        for corner in np.linspace(0, np.maximum(np.subtract(shape, _SAMPLE_SIDE), 0), _SAMPLES):
            square = tuple(slice(int(at), int(at) + _SAMPLE_SIDE) for at in corner)
            checksum = zlib.crc32(self[square].tobytes(), checksum)
        return shape, checksum


def _reopened(opener: Any, fingerprint: tuple[Any, ...]) -> File:
    try:
        file = File(opener())
        if file._fingerprint() == fingerprint:
            return file
        raise ValueError("the entries differ")
    except (KeyError, TypeError, ValueError) as error:
        raise OSError(f"{opener.args[0]} no longer holds the matrix that was pickled") from error


def _dataset(source: Any) -> Any:
    """Return the h5py dataset that `source` is, or is an ``astype`` or ``fields`` view of."""
    if type(source).__module__.startswith("h5py."):
        source = getattr(source, "_dset", source)
    return source if is_from("h5py", source, "Dataset") else None


def _dataset_opener(source: Any, dataset: Any) -> Callable[[], Any] | None:
    file = dataset.file
    if dataset.name is None or file.driver in ("core", "fileobj"):
        return None
    if file.mode != "r":
        file.flush()
    path = os.path.abspath(file.filename)
    field = getattr(source, "extract_field", None)
    return partial(_open_dataset, path, dataset.name, field, source.dtype)


def _open_dataset(path: str, name: str, field: str | None, dtype: Any) -> Any:
    import h5py

    try:
        dataset = h5py.File(path, "r")[name]
    except BlockingIOError:  # The process that pickled it still has it open for writing.
        dataset = h5py.File(path, "r", locking=False)[name]
    if field is not None:
        return dataset.fields(field)
    return dataset if dataset.dtype == dtype else dataset.astype(dtype)


def _root(view: Any) -> Any:
    while isinstance(view.base, np.memmap):
        view = view.base
    return view


def _map_opener(view: Any) -> Callable[[], Any] | None:
    """A slice of a map keeps the `offset` of the whole, so its own is found from its address."""
    root = _root(view)
    if not isinstance(root.base, mmap.mmap) or root.filename is None or root.mode == "c":
        return None
    offset = root.offset + view.ctypes.data - root.ctypes.data
    return partial(_open_map, str(root.filename), view.shape, view.dtype, offset, view.strides)


def _open_map(path: str, shape: Any, dtype: Any, offset: int, strides: Any) -> Array:
    return np.ndarray.__new__(np.memmap, shape, dtype, np.memmap(path, mode="r"), offset, strides)
