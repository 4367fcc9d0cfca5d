"""Recognising other libraries' objects without importing them, and saying why one is no array."""

import io
import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randnla.core.types import Array

_MISSING = {"NoneType": "None", "NAType": "NA", "NaTType": "NaT"}  # by the name of the type
_NAMES_SHOWN = 5
_ARRAY_PROTOCOLS = "__array__", "__array_interface__", "__array_struct__"
_MOST_AXES = 4  # of a container that is read item by item; a matrix has two


def is_from(module: str, value: object, *classes: str) -> bool:
    """Tell whether `value` is of one of a module's classes. If so, the module has been imported."""
    found = sys.modules.get(module)
    if found is None:
        return False
    return isinstance(value, tuple([getattr(found, name, ()) for name in classes]))


def is_xarray(value: object) -> bool:
    """Tell whether `value` is one of xarray's arrays."""
    return is_from("xarray", value, "DataArray", "Variable")


def refuse_holders(value: Any, name: str) -> None:
    """Refuse what names an array, or holds several, in place of the array itself."""
    if isinstance(value, str | bytes | os.PathLike | io.IOBase):
        what = "an open file" if isinstance(value, io.IOBase) else "a path or a string"
        raise TypeError(
            f"{name} must be an array, not {what} ({value!r:.80}); open the array first, as with "
            "numpy.load(path, mmap_mode='r'), h5py.File(path)[name] or scipy.io.mmread(path)"
        )
    if is_from("h5py", value, "Group"):
        what = "an HDF5 file or group; pass one of its datasets, or the group of a sparse matrix"
    elif is_from("zarr", value, "Group"):
        what = "a Zarr group; pass one of its arrays, or the group of a sparse matrix"
    elif isinstance(value, np.lib.npyio.NpzFile):
        is_sparse = {"format", "shape", "data"} <= set(value)
        advice = "read it with scipy.sparse.load_npz" if is_sparse else "pass one of its arrays"
        what = f"an .npz archive; {advice}"
    elif isinstance(value, Mapping) and not hasattr(value, "shape"):  # The DOK format is a dict.
        what = f"a {type(value).__name__}; pass one of its values"
    else:
        return
    keys = list(islice(value, _NAMES_SHOWN + 1)) if value else []  # A closed file is false.
    shown = [repr(key) for key in keys[:_NAMES_SHOWN]] + ["…"] * (len(keys) > _NAMES_SHOWN)
    raise TypeError(f"{name} must be an array, not {what} (it holds {', '.join(shown) or 'none'})")


def refuse_containers(value: Any, name: str) -> None:
    """Refuse other libraries' matrices that look like arrays, and say what to pass instead."""
    kind = type(value).__name__
    if type(value).__module__.startswith(("anndata.", "mudata.")) and hasattr(type(value), "X"):
        raise TypeError(f"{name} must be a matrix, not {kind}; pass its .X, or one of its .layers")
    if is_from("jax.experimental.sparse", value, "JAXSparse"):
        raise TypeError(
            f"{name} must be an array, not JAX's sparse {kind}; pass a SciPy sparse matrix of its "
            "entries, its .todense(), or its two products to rn.on_device"
        )


def refuse_endless(value: Any, name: str) -> None:
    """Refuse a container that NumPy would walk item by item, and never reach a number.

    The items of such a one are containers again, so following the first of each finds it out.
    """
    item = value
    for _ in range(_MOST_AXES + 1):
        if not _is_walked(item):
            return
        refuse_containers(item, name)
        try:
            if not len(item):
                return
            item = item[0]
        except (TypeError, LookupError, NotImplementedError):
            break
    if not isinstance(item, list | tuple):  # NumPy is quick with these, however deep.
        raise TypeError(
            f"{name} must be an array, not {type(value).__name__}, whose items are not rows of "
            "numbers; convert it to a NumPy array or a SciPy sparse matrix first"
        )


def _is_walked(value: Any) -> bool:
    """Tell whether NumPy has no way to read `value` but by its items. Sparse matrices are ours."""
    if issparse(value) or isinstance(value, str | bytes | memoryview | Mapping):
        return False
    is_array = any(hasattr(value, protocol) for protocol in _ARRAY_PROTOCOLS)
    return hasattr(type(value), "__getitem__") and not (is_array or is_library_array(value))


def refuse_gaps(value: Any, name: str) -> None:
    """Refuse masked and missing entries, which NumPy would take for numbers or turn into NaN."""
    if type(value) is np.ndarray and value.dtype != object:
        return
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    if isinstance(value, np.ndarray):
        entries: Any = value.ravel("K") if value.dtype == object and value.ndim else ()
    elif is_from("pyarrow", value, "Table", "RecordBatch"):
        entries = value.columns
    elif is_from("pyarrow", value, "Array", "ChunkedArray") and value.null_count:
        raise missing(name, "null")
    elif isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview):
        entries = value
    else:
        return
    kinds = set(map(type, entries))
    if kinds <= {list, tuple}:  # Rows are far faster taken together.
        kinds = set(map(type, chain.from_iterable(entries)))
    for kind in kinds:
        if kind.__name__ in _MISSING:
            raise missing(name, _MISSING[kind.__name__])
    if not all(issubclass(kind, numbers.Number | np.generic) for kind in kinds):
        for entry in entries:
            refuse_gaps(entry, name)


def missing(name: str, what: str) -> ValueError:
    """Return the error for missing entries, which are shown as `what`."""
    return ValueError(f"{name} has missing entries ({what}); fill or drop them first")


def not_numbers(name: str, kind: object) -> ValueError:
    """Return the error for entries of a type, such as dates, that only converts to numbers."""
    return ValueError(f"{name} has entries that are not numbers, but of type {kind}")


def unboxed(array: Array, name: str) -> Array:
    """Convert an array of Python objects, none of them missing, to double precision."""
    kinds = set(map(type, array.flat))
    for kind in kinds & {np.datetime64, np.timedelta64}:  # NumPy would take their counts of ticks.
        raise not_numbers(name, kind.__name__)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    try:
        return array.astype(complex if is_complex else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} has entries that are not numbers: {error}") from error


def holds_h5py_lock() -> bool:
    """Tell whether any use of h5py by another thread would wait for this one.

    It has one lock for all files, and holds it throughout a loop over a group's ``items()`` or
    ``values()``, and during the callback of ``visititems``. Any source may hide a dataset.
    """
    module = sys.modules.get("h5py._objects")
    if module is None:
        return False
    is_owned = getattr(getattr(module, "phil", None), "_is_owned", None)
    return is_owned is None or bool(is_owned())


def is_library_array(value: Any) -> bool:
    """Tell whether this is a dense array of an array-API library other than NumPy and Dask."""
    if isinstance(value, np.ndarray | np.generic) or is_from("sparse", value, "SparseArray"):
        return False
    is_standard = hasattr(type(value), "__array_namespace__")
    return is_standard or is_from("torch", value, "Tensor") or is_from("cupy", value, "ndarray")


def is_out_of_reach(value: Any) -> bool:
    """Tell whether this is such an array, and NumPy cannot read it."""
    if not is_library_array(value):
        return False
    if is_from("jax", value, "Array"):  # NumPy would copy it from an accelerator, unasked.
        return (
            any(device.platform != "cpu" for device in value.devices()) or value.dtype.kind == "V"
        )
    try:
        np.asarray(value[tuple(slice(0, min(1, length)) for length in value.shape)])
    except (TypeError, ValueError, RuntimeError, BufferError):
        return True
    return False


def fetched(value: Any) -> Array:
    """Copy such an array here, without its gradients. Half precision comes as single."""
    if is_from("torch", value, "Tensor"):
        value = value.detach().resolve_conj().resolve_neg().cpu()
        return (
            value.float() if value.is_floating_point() and value.itemsize < 4 else value
        ).numpy()
    if is_from("cupy", value, "ndarray"):
        return value.get()
    if is_from("jax", value, "Array"):
        return np.asarray(value.astype("float32") if value.dtype.kind == "V" else value)
    if is_from("array_api_strict._array_object", value, "Array"):  # Its devices are make-believe.
        return np.asarray(value.to_device(value.__array_namespace__().Device("CPU_DEVICE")))
    return np.from_dlpack(value, device="cpu")
