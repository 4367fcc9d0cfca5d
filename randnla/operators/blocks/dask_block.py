"""A tall block in a Dask array, which passes for a NumPy array.

What the built-in algorithms do to it stays on the workers. Anything else gathers it, so a user's
plain NumPy component still works.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
from dask.array.core import Array as DaskArray
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.sums import add_up
from randnla.core.checks import as_array, is_finite
from randnla.core.remote import RemoteBlock
from randnla.core.scaling import column_norms
from randnla.core.types import Array, working_dtype
from randnla.operators.blocks import local
from randnla.operators.blocks.dask_graph import (
    Heights,
    Layer,
    computed,
    exported,
    imported,
    persisted,
    places,
)

_MOST_LAYERS = 12  # A block that is only ever added to is computed before its graph outgrows this.


class DaskBlock(RemoteBlock):
    """A vector, or a matrix of one chunk across. It is computed, and kept, at its first fold.

    As with an array, ``+=`` and the like change it in place, and through a transpose or a slice of
    columns they change the block that it came from. Such a view does not follow later changes.
    """

    known_norms: Array | None = None  # of the columns, where those came for free
    _write_back: Callable[["DaskBlock"], None] | None = None

    def __init__(self, array: DaskArray, *, is_kept: bool = False) -> None:
        self._array = array
        self._is_kept = is_kept
        self.shape = array.shape
        self.dtype = array.dtype
        if len(array.dask.layers) > _MOST_LAYERS:
            self.kept()

    @classmethod
    def of(cls, value: Any, name: str, heights: Heights | None = None) -> Any:
        """Take a Dask array or a NumPy one, in a working dtype and cut into these bands."""
        if isinstance(value, DaskBlock):
            return value
        value = imported(value)
        if not isinstance(value, DaskArray):
            layer = Layer("spread")
            return cls(
                layer.array(layer.cut(value, heights or ()), heights or (), value[:0].copy())
            )
        array = value.rechunk((heights or bands_of(value, name), -1)[: value.ndim])
        like = np.empty((0, *array.shape[1:]), working_dtype(array.dtype, name))
        return cls(array).mapped(lambda _, part: as_array(part, name), cls(array), like=like)

    @property
    def heights(self) -> Heights:
        """The rows in each band."""
        return self._array.chunks[0]

    def kept(self) -> DaskArray:
        """Return the array, untransposed, which from now on is held by the workers."""
        if not self._is_kept:
            self._array = persisted(self._array)
            self._is_kept = True
        return self._array

    def held(self) -> DaskArray:
        """Do as `kept` does, but transpose the array if the block is."""
        return self.kept().T if self.is_transposed else self.kept()

    def mapped(self, work: Callable[..., Array], *blocks: Any, like: Array | None = None) -> Any:
        """Return the block of ``work(place, *parts)`` for each band. `like` is one with no rows."""
        if like is None:
            with np.errstate(all="ignore"):
                like = work(slice(0, 0), *(np.empty((0, *X.shape[1:]), X.dtype) for X in blocks))
        layer = Layer("map")
        bands = self._on_bands(layer, work, blocks, keep=False)
        return DaskBlock(layer.array(bands, self.heights, like))

    def folded(self, work: Callable[..., Any], combine: Callable[..., Any], *blocks: Any) -> Any:
        """Return what `work` returns for each band, combined in pairs from the top down."""
        layer = Layer("fold")
        return layer.compute(layer.combined(self._on_bands(layer, work, blocks), combine))

    @override
    def inner(self, other: Any) -> Array:
        operands = (self,) if other is self else (self, other)
        return self.folded(lambda _, *parts: local.inner(*parts), add_up, *operands)

    @override
    def times(self, C: Array) -> Any:
        return self.mapped(lambda _, part: multiply(part, C), self)

    @override
    def column_norms(self) -> Any:
        if self.is_transposed:
            return self.T.mapped(lambda _, part: column_norms(part.T), self.T)
        if self.known_norms is not None:
            return self.known_norms.copy()
        return self.folded(lambda _, part: column_norms(part), np.hypot, self)

    @override
    def column_sums(self) -> Array:
        return self.folded(lambda _, part: local.column_sums(part), add_up, self)

    @override
    def is_finite(self) -> bool:
        if self.known_norms is not None and is_finite(self.known_norms):
            return True
        return bool(self.folded(lambda _, part: is_finite(part), min, self))

    @override
    def qr(self) -> tuple[Any, Array]:
        """Factor each band, and then the stack of their triangles (Demmel et al., 2012)."""
        triangles = self.folded(lambda at, X: [(at.start, local.qr(X)[1])], list.__add__, self)
        starts, Rs = zip(*triangles, strict=True)
        W, R = local.qr(np.vstack(Rs))
        pieces = dict(zip(starts, np.split(W, np.cumsum([len(R) for R in Rs])[:-1]), strict=True))
        return self.mapped(lambda at, X: local.qr(X)[0] @ pieces[at.start], self, like=W[:0]), R

    @override
    def joined(self, *parts: Any) -> Any:
        return self.mapped(lambda _, *bands: local.join(*bands), *parts)

    @override
    def beside(self, rows: Callable[[int, int], Array]) -> Any:
        return self.mapped(lambda place: rows(place.start, place.stop))

    @override
    def extended(self, rows: Array) -> Any:
        layer = Layer("stack")
        dtype = np.result_type(self.dtype, rows)
        bands = [*parts_of(self.astype(dtype), layer, self.heights, keep=False)]
        bands.append(layer.share(rows.astype(dtype)))
        return DaskBlock(layer.array(bands, (*self.heights, len(rows)), rows[:0].astype(dtype)))

    @override
    def exported(self) -> Any:
        return exported(self.held())

    def _on_bands(self, layer: Layer, work: Any, blocks: Any, *, keep: bool = True) -> list[Any]:
        shared = layer.share(work)
        parts = [parts_of(X, layer, self.heights, keep=keep) for X in blocks]
        return [layer.run(shared, *band) for band in zip(places(self.heights), *parts, strict=True)]

    # As much of an array as the built-in algorithms use.

    @property
    def T(self) -> "DaskBlock":
        """The transpose."""
        other = copy(self)
        other.shape = self.shape[::-1]
        other.is_transposed = self.ndim == 2 and not self.is_transposed
        other._write_back = self._become
        return other

    def copy(self, order: str = "C") -> "DaskBlock":
        """Return a block that assignment to this one will not change."""
        other = copy(self)
        other._write_back = None
        return other

    def astype(
        self, dtype: Any, order: str = "K", casting: Any = "unsafe", *, copy: bool = True
    ) -> Any:
        """Convert the entries."""
        if dtype == self.dtype:
            return self.copy() if copy else self
        return _entrywise(lambda part: part.astype(dtype, casting=casting), self)

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        """Turn a vector into a column or back; any other change gathers."""
        shape = np.broadcast_to(0, self.shape).reshape(*shape).shape
        if shape == self.shape:
            return self
        if self.is_transposed or len(shape) > 2 or shape[0] != len(self):
            return np.asarray(self).reshape(shape, order=order)
        return self[:, None] if self.ndim == 1 else self[:, 0]

    def __getitem__(self, index: Any) -> Any:
        if self.is_transposed:
            return np.asarray(self)[index]
        if isinstance(index, slice):
            return self._rows(index)
        if isinstance(index, tuple) and len(index) == 2 and _is_everything(index[0]):
            columns = copy(index[1])
            view = self.mapped(lambda _, part: part[:, columns], self)
            if isinstance(columns, slice | Integral):
                view._write_back = partial(self._set_columns, columns)
            return view
        return np.asarray(self)[index]

    def _rows(self, index: slice) -> Any:
        """Leading bands stay; any other rows are few, such as those of a ridge, and are fetched."""
        rows = range(*index.indices(len(self)))
        if rows == range(len(self)):
            return self
        if not rows:
            return np.empty((0, *self.shape[1:]), self.dtype)
        is_head = any(rows == range(place.stop) for place in places(self.heights))
        return DaskBlock(self.kept()[index]) if is_head else computed(self.kept()[index])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.get("out", (None,))[0]
        if isinstance(out, DaskBlock):
            del options["out"]
            result = getattr(ufunc, method)(*inputs, **options).astype(out.dtype, copy=False)
            if isinstance(result, DaskBlock) and result.shape == out.shape:
                out._become(result)
            else:
                out[...] = result
            return out
        is_entrywise = method == "__call__" and ufunc.signature is None and ufunc.nout == 1
        if is_entrywise and not options and all(map(self._matches, inputs)):
            return _entrywise(ufunc, *inputs)
        if ufunc is np.matmul and not options and inputs[0] is self and self._multiplies(inputs[1]):
            C = inputs[1].copy("K")  # The product is lazy, and the caller may reuse the array.
            return self.mapped(lambda _, part: part @ C, self)
        gathered = (np.asarray(X) if isinstance(X, DaskBlock) else X for X in inputs)
        return getattr(ufunc, method)(*gathered, **options)

    def _multiplies(self, other: Any) -> bool:
        return self.ndim == 2 and not self.is_transposed and type(other) is np.ndarray

    def _matches(self, other: Any) -> bool:
        if not isinstance(other, DaskBlock):
            return np.isscalar(other) or (type(other) is np.ndarray and other.ndim <= self.ndim)
        return (other.ndim, other.is_transposed, len(other._array)) == (
            self.ndim,
            self.is_transposed,
            len(self._array),
        )

    # The rest gathers.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(computed(self.held()), dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        X = np.array(self)
        X[index] = value
        self._become(DaskBlock.of(X.T if self.is_transposed else X, "", self.heights))

    def _become(self, other: "DaskBlock") -> None:
        """Take the bands of another block, whether or not either is seen transposed."""
        self._array = other._array
        self._is_kept = other._is_kept
        self.known_norms = None
        if self._write_back is not None:
            self._write_back(self)

    def _set_columns(self, columns: Any, values: "DaskBlock") -> None:
        self._become(self.mapped(partial(_with_columns, columns), self, values))

    def __repr__(self) -> str:
        return f"<{'×'.join(map(str, self.shape))} {self.dtype} block on Dask>"


def parts_of(X: Any, layer: Layer, heights: Heights, *, keep: bool = True) -> list[Any]:
    """Refer to each band of a block, wherever it is now. With `keep`, it is computed only once."""
    if X is None:
        return [None] * len(heights)
    if not isinstance(X, DaskBlock) or X.is_transposed:
        return layer.cut(np.asarray(X), heights)
    array = X.kept() if keep else X._array
    return [ref for (ref,) in layer.chunks(array.rechunk({0: heights}))]


def bands_of(array: DaskArray, name: str, axis: int = 0) -> Heights:
    """Return the lengths of the chunks along an axis, but for any that are empty."""
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    return tuple(int(length) for length in array.chunks[axis] if length)


def _entrywise(function: Callable[..., Array], *operands: Any) -> Any:
    """Apply a function that broadcasts. Operands of full height are cut, and the others shared."""
    first = next(X for X in operands if isinstance(X, DaskBlock))
    if first.is_transposed:
        return _entrywise(function, *map(_transposed, operands)).T
    operands = tuple(map(_snapshot, operands))
    is_long = [np.ndim(X) == first.ndim and len(X) == len(first) for X in operands]
    fixed = [None if long else X for long, X in zip(is_long, operands, strict=True)]
    return first.mapped(partial(_filled_in, function, fixed), *compress(operands, is_long))


def _snapshot(X: Any) -> Any:
    """Copy an array that its owner could change before the graph is run."""
    return X.copy("K") if isinstance(X, np.ndarray) and X.flags.writeable else X


def _with_columns(columns: Any, _: slice, part: Array, values: Array) -> Array:
    part = part.copy("K")
    part[:, columns] = values
    return part


def _transposed(X: Any) -> Any:
    return X.T if isinstance(X, DaskBlock) else np.atleast_2d(X).T if np.ndim(X) else X


def _filled_in(function: Callable[..., Array], fixed: list[Any], _: slice, *parts: Array) -> Array:
    rest = iter(parts)
    return function(*(next(rest) if X is None else X for X in fixed))


def _is_everything(index: Any) -> bool:
    return isinstance(index, slice) and index == slice(None)
