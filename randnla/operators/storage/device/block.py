"""A tall block on a device, which passes for a NumPy array."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.core.remote import RemoteBlock
from randnla.core.types import Array, DType
from randnla.operators.blocks import local
from randnla.operators.storage.device.place import Place
from randnla.operators.storage.device.precision import full_precision

# The ufuncs that stay on the device, and their names in the standard where those differ.
_UFUNCS = {"absolute": "abs", "conjugate": "conj", "power": "pow", "invert": "logical_not"}
_UFUNCS |= {"bitwise_and": "logical_and", "bitwise_or": "logical_or"}
_UFUNCS |= {
    name: name
    for name in ("add", "subtract", "multiply", "divide", "negative", "sqrt", "maximum", "minimum")
}
_UFUNCS |= {name: name for name in ("less", "less_equal", "greater", "greater_equal", "isfinite")}


def placed(place: Place, X: Any) -> Any:
    """Return a NumPy array as a block, if the device has its dtype."""
    return DeviceBlock(place, place.put(X), X.dtype) if place.has(X.dtype) else X


def there(place: Place, X: Any, dtype: DType) -> Any:
    """Return a block, or a NumPy array, as the library's array of that dtype."""
    return place.cast(X.exported(), dtype) if isinstance(X, DeviceBlock) else place.put(X, dtype)


class DeviceBlock(RemoteBlock):
    """A vector or a matrix. Its array is never written to, as not every library allows that.

    So ``+=`` and the like replace the array, and through a transpose or a slice of columns, that
    of the block which it came from. Whatever needs a dtype that the device lacks is gathered.
    """

    _write_back: Callable[["DeviceBlock"], None] | None = None

    def __init__(self, place: Place, array: Any, dtype: DType, *, is_transposed: bool = False):
        self._place = place
        self._array = array
        self.is_transposed = is_transposed
        self.shape = tuple(array.shape)
        self.dtype = dtype

    @override
    def inner(self, other: Any) -> Array:
        place = self._place
        dtype = np.result_type(self.dtype, other.dtype)
        if not place.has(dtype):
            return np.asarray(self).conj().T @ np.asarray(other)
        X = there(place, self, dtype)
        Y = there(place, other, dtype)
        multiply = place.multiplier(dtype)
        bands = place.bands(len(self), 1, dtype)
        terms = (multiply(place.adjoint(X[i, :]), Y[i, :]) for i in bands)
        return place.get(place.cast(place.total(terms, dtype), dtype))

    @override
    def times(self, C: Array) -> Any:
        place = self._place
        dtype = np.result_type(self.dtype, C.dtype)
        if not place.has(dtype):
            return np.asarray(self) @ C
        multiply = place.multiplier(dtype)
        product = multiply(there(place, self, dtype), place.put(C, dtype))
        return DeviceBlock(place, product, dtype)

    @override
    def column_norms(self) -> Any:
        if self.dtype.kind == "b":
            return self.astype(np.float32).column_norms()
        return self._place.column_norms(self._array, self.dtype)

    @override
    def column_sums(self) -> Array:
        place = self._place
        X = self._array
        terms = (place.xp.sum(X[rows, :], axis=0) for rows in place.bands(len(self), 1, self.dtype))
        return place.get(place.cast(place.total(terms, self.dtype), self.dtype))

    @override
    def is_finite(self) -> bool:
        return bool(self._place.xp.all(self._place.xp.isfinite(self._array)))

    @override
    def qr(self) -> tuple[Any, Array]:
        try:
            with full_precision(self._array):
                Q, R = self._place.xp.linalg.qr(self._array)
        except RuntimeError:  # Apple's MPS has no QR, or has it only for some shapes and dtypes.
            Q, R = local.qr(np.asarray(self))
            return placed(self._place, Q), R
        R = self._place.get(R)
        diagonal = R.diagonal()
        phases = np.where(diagonal == 0, 1, np.sign(diagonal))
        return DeviceBlock(self._place, Q, self.dtype) * phases, phases.conj()[:, None] * R

    @override
    def joined(self, *parts: Any) -> Any:
        return self._concatenated(parts, axis=1)

    @override
    def extended(self, rows: Array) -> Any:
        return self._concatenated((self, rows), axis=0)

    @override
    def beside(self, rows: Callable[[int, int], Array]) -> Any:
        return placed(self._place, rows(0, len(self)))

    @override
    def peaks(self, tie: float) -> Array:
        place = self._place
        xp = self._place.xp
        X = self._array
        if not self.size:
            return np.zeros(self.shape[1], self.dtype)
        magnitudes = xp.abs(X)
        is_near = magnitudes >= tie * xp.max(magnitudes, axis=0)
        rows = place.put(np.arange(len(self), dtype=np.int32)[:, None])
        first = xp.min(xp.where(is_near, rows, rows[-1:, :]), axis=0)
        return place.get(xp.linalg.diagonal(xp.take(X, first, axis=0)))

    @override
    def exported(self) -> Any:
        return self._array

    @override
    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._place.get(self._array), dtype)

    def _concatenated(self, parts: tuple[Any, ...], axis: int) -> Any:
        place = self._place
        dtype = np.result_type(*(part.dtype for part in parts))
        if not place.has(dtype):
            return np.concatenate([np.asarray(part) for part in parts], axis=axis)
        arrays = [there(place, part, dtype) for part in parts]
        return DeviceBlock(place, place.xp.concat(arrays, axis=axis), dtype)

    # As much of an array as the built-in algorithms use.

    @property
    def T(self) -> "DeviceBlock":
        """The transpose."""
        if self.ndim < 2:
            return self
        other = DeviceBlock(
            self._place, self._array.T, self.dtype, is_transposed=not self.is_transposed
        )
        other._write_back = lambda new: self._become(new.T)
        return other

    def copy(self, order: str = "C") -> "DeviceBlock":
        """Return a block that assignment to this one will not change."""
        return self._holding(self._array, self.dtype)

    def astype(
        self, dtype: Any, order: str = "K", casting: Any = "unsafe", *, copy: bool = True
    ) -> Any:
        """Convert the entries."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self.copy() if copy else self
        if not self._place.has(dtype) or (self.dtype.kind == "c" and dtype.kind != "c"):
            return np.asarray(self).astype(dtype, casting=casting)
        return self._holding(self._place.cast(self._array, dtype), dtype)

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        """Turn a vector into a column or back; any other change gathers."""
        shape = np.broadcast_to(0, self.shape).reshape(*shape).shape
        if shape == self.shape:
            return self
        if self.is_transposed or len(shape) > 2 or shape[0] != len(self):
            return np.asarray(self).reshape(shape, order=order)
        return self._holding(self._place.xp.reshape(self._array, shape), self.dtype)

    def __getitem__(self, index: Any) -> Any:
        if self.is_transposed and isinstance(index, slice):
            return self.T[:, index].T
        if isinstance(index, slice) and index.step is None:
            start, stop, _ = index.indices(len(self))
            if stop <= start:  # JAX cannot make an empty slice on some meshes.
                return np.zeros((0, *self.shape[1:]), self.dtype)
            rows = self._array[start:stop, ...]
            # Leading rows stay. Any others are few, such as those of a ridge.
            return self._holding(rows, self.dtype) if not start else self._place.get(rows)
        is_columns = isinstance(index, tuple) and len(index) == 2 and not self.is_transposed
        if is_columns and (index[0] is ... or _is_everything(index[0])):
            return self._columns(index[1])
        return np.asarray(self)[index]

    def _columns(self, J: Any) -> Any:
        xp = self._place.xp
        X = self._array
        if J is None or self.ndim == 1:
            is_new_axis = J is None and self.ndim == 1
            return self.reshape(-1, 1) if is_new_axis else np.asarray(self)[:, J]
        chosen = np.arange(self.shape[1])[J]
        if isinstance(J, Integral):
            view = self._holding(X[:, int(chosen)], self.dtype)
        elif not len(chosen) or (np.diff(chosen) == 1).all():
            first = int(chosen[0]) if len(chosen) else 0
            view = self._holding(X[:, first : first + len(chosen)], self.dtype)
        else:
            view = self._holding(xp.take(X, self._place.put(chosen), axis=1), self.dtype)
        if isinstance(J, slice | Integral):
            view._write_back = lambda new: self.__setitem__((slice(None), J), new)
        return view

    def __setitem__(self, index: Any, value: Any) -> None:
        X = np.array(self)
        X[index] = value
        self._become(self._holding(self._place.put(X), self.dtype))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.get("out", (None,))[0]
        if isinstance(out, DeviceBlock):
            del options["out"]
            result = getattr(ufunc, method)(*inputs, **options).astype(out.dtype, copy=False)
            if isinstance(result, DeviceBlock) and result.shape == out.shape:
                out._become(result)
            else:
                out[...] = result
            return out
        if method == "__call__" and not options:
            if ufunc is np.matmul and inputs[0] is self and self._multiplies(inputs[1]):
                return self.times(inputs[1])
            is_from_left = self._multiplies(inputs[0]) and inputs[0].shape[1:] == (len(self),)
            if ufunc is np.matmul and is_from_left:
                return self.inner(inputs[0].conj().T).conj().T
            result = self._entrywise(ufunc, inputs) if ufunc.__name__ in _UFUNCS else None
            if result is not None:
                return result
        gathered = (np.asarray(X) if isinstance(X, DeviceBlock) else X for X in inputs)
        return getattr(ufunc, method)(*gathered, **options)

    def _multiplies(self, other: Any) -> bool:
        return self.ndim == 2 and not self.is_transposed and type(other) is np.ndarray

    def _entrywise(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> "DeviceBlock | None":
        """Compute in the dtypes that NumPy would, if the result is no other shape of block."""
        if not all(isinstance(X, DeviceBlock | np.ndarray) or np.isscalar(X) for X in inputs):
            return None
        kinds = [
            np.dtype(bool) if type(X) is bool else getattr(X, "dtype", type(X)) for X in inputs
        ]
        *operands, dtype = ufunc.resolve_dtypes((*kinds, None))
        if not all(map(self._place.has, (*operands, dtype))) or any(
            np.ndim(X) > self.ndim for X in inputs
        ):
            return None
        is_arithmetic = not _UFUNCS[ufunc.__name__].startswith("logical")
        if is_arithmetic == (operands[0].kind == "b"):  # The standard keeps the two apart.
            return None
        arrays = (there(self._place, X, t) for X, t in zip(inputs, operands, strict=True))
        return self._holding(getattr(self._place.xp, _UFUNCS[ufunc.__name__])(*arrays), dtype)

    def _holding(self, array: Any, dtype: DType) -> "DeviceBlock":
        return DeviceBlock(self._place, array, dtype, is_transposed=self.is_transposed)

    def _become(self, other: "DeviceBlock") -> None:
        self._array = other._array
        if self._write_back is not None:
            self._write_back(self)

    def __repr__(self) -> str:
        return f"<{'×'.join(map(str, self.shape))} {self.dtype} block on {self._place.device}>"


def _is_everything(index: Any) -> bool:
    return isinstance(index, slice) and index == slice(None)
