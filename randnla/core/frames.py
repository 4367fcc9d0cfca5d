"""The entries of data frames, with no number boxed and no sparse frame made dense.

NumPy's own conversion makes a Python object of every entry, if one column is Boolean or is of one
of pandas' own types. Polars and Arrow convert themselves, so their columns are only checked.
"""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, get_index_dtype

from randnla.core.foreign import is_from, missing, not_numbers, unboxed
from randnla.core.types import Array, DType, Sparse, in_double, working_dtype


def is_frame(value: object) -> bool:
    """Tell whether `value` is a DataFrame."""
    return is_from("pandas", value, "DataFrame")


def is_column(value: object) -> bool:
    """Tell whether `value` is one of pandas' vectors."""
    if is_from("pandas", value, "MultiIndex"):
        return False
    is_array = is_from("pandas.api.extensions", value, "ExtensionArray")
    return is_array or is_from("pandas", value, "Series", "Index")


def column_entries(column: Any, name: str) -> Array:
    """Return one of pandas' vectors as an array."""
    if _is_plain(column.dtype):
        return np.asarray(column)
    dtype = _checked_dtype(getattr(column, "array", column), name)
    return np.asarray(column, None if _is_sparse(column.dtype) else working_dtype(dtype, name))


def frame_entries(frame: Any, name: str, *, as_features: bool) -> Array:
    """Return a frame as an array: a view, if pandas holds it as one.

    It is in the precision that NumPy would give it, or `as_features`, scikit-learn.
    """
    dtypes = frame.dtypes.tolist()
    if len(set(dtypes)) <= 1 and all(map(_is_plain, dtypes[:1])):
        return frame.to_numpy()
    columns = (None if _is_plain(d) else frame.iloc[:, j].array for j, d in enumerate(dtypes))
    return frame.to_numpy(_common_dtype(frame, columns, name, as_features))


def sparse_entries(frame: Any, name: str, *, may_fill: bool) -> tuple[Sparse, Array] | None:
    """Return S and f with frame = S + 1fᵀ, or ``None`` if most columns would be stored whole.

    f holds the fill values. Without `may_fill` it is zero, and a column that has another is stored
    whole. So is one that is mostly not its fill value, as subtracting that could lose its digits.
    """
    kinds = {type(dtype): dtype for dtype in frame.dtypes.tolist()}  # Hashing a dtype is slow.
    if not any(map(_is_sparse, kinds.values())):
        return None
    m, n = frame.shape
    columns = [column.array for _, column in frame.items()]
    dtype = _common_dtype(frame, columns, name, as_features=not may_fill)
    is_kept = [
        _is_sparse(column.dtype) and (_fill(column) == 0 or (may_fill and 2 * column.npoints < m))
        for column in columns
    ]
    if 2 * sum(is_kept) < n:
        return None
    counts = [c.npoints if kept else m for c, kept in zip(columns, is_kept, strict=True)]
    index = get_index_dtype(maxval=max(m, n, sum(counts)))
    indptr = np.cumsum([0, *counts], dtype=index)
    fill = np.zeros(n, dtype)
    data = np.empty(indptr[-1], dtype)
    rows = np.empty(indptr[-1], index)
    for j, column in enumerate(columns):
        part = slice(indptr[j], indptr[j + 1])
        if is_kept[j]:
            fill[j] = _fill(column)
            data[part] = column.sp_values
            rows[part] = column.sp_index.to_int_index().indices
        else:
            data[part] = np.asarray(column, dtype)
            rows[part] = np.arange(m)
    if fill.any():
        with np.errstate(all="ignore"):
            data -= np.repeat(fill, counts)
    S = csc_array((data, rows, indptr), (m, n))
    S.eliminate_zeros()
    return S, fill


def check_columns(value: Any, name: str) -> None:
    """Refuse columns of polars or Arrow that are not numbers. Dates would be converted to some."""
    if is_from("polars", value, "DataFrame"):
        for column in value.iter_columns():
            _check_polars(column, f"column {column.name!r} of {name}")
    elif is_from("polars", value, "Series"):
        _check_polars(value, name)
    elif is_from("pyarrow", value, "Table", "RecordBatch"):
        for label, column in zip(value.column_names, value.columns, strict=True):
            check_columns(column, f"column {label!r} of {name}")
    elif is_from("pyarrow", value, "Array", "ChunkedArray"):
        is_temporal = sys.modules["pyarrow"].types.is_temporal(value.type)
        if is_temporal:
            raise not_numbers(name, value.type)


def _check_polars(column: Any, name: str) -> None:
    polars = sys.modules["polars"]
    dtype = column.dtype
    if column.null_count():
        raise missing(name, "null")
    if dtype.is_temporal():
        raise not_numbers(name, dtype)
    if dtype == polars.Struct:
        check_columns(column.struct.unnest(), name)
    elif dtype.is_nested():
        _check_polars(column.explode(), name)
    elif not (dtype.is_numeric() or dtype == polars.Boolean):
        unboxed(column.to_numpy().astype(object), name)  # As in pandas, text may spell numbers.


def _common_dtype(frame: Any, columns: Iterable[Any], name: str, as_features: bool) -> DType:
    """Return the working dtype that holds every column. Only those of pandas' types are read."""
    dtypes = {
        dtype if _is_plain(dtype) else _checked_dtype(column, f"column {label!r} of {name}")
        for (label, dtype), column in zip(frame.dtypes.items(), columns, strict=True)
    }
    common = np.result_type(*dtypes)
    given = frame.dtypes.tolist()
    if as_features and all(map(_is_sparse, given)):
        is_kept = common == np.float32
    elif as_features:
        is_kept = common == np.float32 and all(map(_is_plain, given))
    else:  # pandas would box these, and boxed numbers are read as doubles.
        is_kept = len(given) == 1 or not any(map(_is_boxed, given))
    return working_dtype(common, name) if is_kept else in_double(working_dtype(common, name))


def _is_boxed(dtype: Any) -> bool:
    """Tell whether a column of this type makes objects of a frame's entries."""
    if is_from("pandas", dtype, "CategoricalDtype"):
        dtype = dtype.categories.dtype
    dtype = dtype.subtype if _is_sparse(dtype) else dtype
    return not _is_plain(dtype) or dtype.kind == "b"


def _checked_dtype(column: Any, name: str) -> DType:
    """Return the NumPy dtype for one of pandas' arrays, of which no entry may be missing."""
    dtype = column.dtype
    if _is_sparse(dtype):
        fill = _fill(column)
        if fill != fill:
            raise ValueError(
                f"{name} has missing entries (its fill value is {column.fill_value}). pandas 3.0's "
                "DataFrame.sparse.from_spmatrix puts NaN for every zero: if the gaps are zeros, "
                "use .fillna(0), or pass the SciPy matrix itself"
            )
        if sys.modules["pandas"].isna(column.sp_values).any():
            raise missing(name, "NaN, None or NA")
        dtype = dtype.subtype
    elif column.isna().any():
        raise missing(name, "NaN, None or NA")
    elif is_from("pandas", dtype, "CategoricalDtype"):
        dtype = dtype.categories.dtype
    dtype = getattr(dtype, "numpy_dtype", dtype)
    if _is_plain(dtype):
        return dtype
    if dtype.kind in "mM":
        raise not_numbers(name, column.dtype)
    return unboxed(np.asarray(column, object), name).dtype


def _fill(column: Any) -> Any:
    """Return the value of a sparse column's gaps: 0 if there is none, and NaN for NA."""
    if column.npoints == len(column):
        return 0
    return column.fill_value if np.isscalar(column.fill_value) else np.nan


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _is_sparse(dtype: Any) -> bool:
    return is_from("pandas", dtype, "SparseDtype")
