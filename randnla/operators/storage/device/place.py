"""One device of one library: what it can hold, and the ways there and back."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from randnla.core.calls import memo
from randnla.core.extras import needs_extra
from randnla.core.foreign import fetched, is_from
from randnla.core.types import Array, DType, in_double, is_single
from randnla.operators.storage.device.precision import (
    FULL_BITS,
    full_precision,
    operand_bits,
    split_product,
)

_NAMES = "bool", "float32", "float64", "complex64", "complex128"
_BAND_ENTRIES = 2**22  # that are converted at once
_LONGEST_SUM = 2**12  # terms that a library may add up in single precision


class Place:
    """The namespace `xp` and the `device` of an array.

    For a JAX array on several devices, that is the sharding which gives each of them a whole copy.
    """

    def __init__(self, like: Any) -> None:
        with needs_extra("device", "on_device"):
            import array_api_compat
        self.xp: Any = array_api_compat.array_namespace(like)
        self.device = _unsharded(array_api_compat.device(like))

    def __reduce__(self) -> tuple[Any, ...]:
        return Place, (self.put(np.zeros(1, np.float32)),)  # A module does not pickle.

    def owns(self, X: Any) -> bool:
        """Tell whether this is an array of the library, on the device."""
        import array_api_compat as compat

        if not compat.is_array_api_obj(X):
            return False
        return compat.array_namespace(X) is self.xp and _unsharded(compat.device(X)) == self.device

    def whole(self, X: Any) -> Any:
        """Return an array that it `owns`, without gradients, and not cut up among devices."""
        if is_from("jax", X, "Array"):
            return sys.modules["jax"].device_put(X, self.device)
        return X.detach() if hasattr(X, "detach") else X

    def is_in(self, X: Any, dtype: DType) -> bool:
        """Tell whether an array has exactly this dtype."""
        return bool(X.dtype == self._dtypes.get(dtype.name))

    def dtype_of(self, X: Any) -> DType:
        """Return the NumPy dtype that an array is computed in."""
        for name in _NAMES[1:]:
            if X.dtype == getattr(self.xp, name, None):
                return np.dtype(name)
        if self.xp.isdtype(X.dtype, ("bool", "integral")):
            return np.dtype(np.float64 if self.has(np.dtype(np.float64)) else np.float32)
        return np.dtype(
            np.complex64 if self.xp.isdtype(X.dtype, "complex floating") else np.float32
        )

    def has(self, dtype: DType) -> bool:
        """Tell whether the device has this dtype. Some have no double precision."""
        return dtype.name in self._dtypes

    def put(self, X: Any, dtype: DType | None = None) -> Any:
        """Copy a NumPy array to the device. Indices take 32 bits where there are no more."""
        X = np.array(X, dtype)
        if X.dtype == np.int64 and not self._has_long_indices:
            X = X.astype(np.int32)
        return self.xp.asarray(X, device=self.device)

    def get(self, X: Any) -> Array:
        """Copy an array from the device. Everything that leaves it goes through here."""
        return np.array(X if isinstance(X, np.ndarray) else fetched(X))

    def cast(self, X: Any, dtype: DType) -> Any:
        """Convert an array on the device, unless it has that dtype."""
        return self.xp.astype(X, self._dtypes[dtype.name], copy=False)

    def adjoint(self, X: Any) -> Any:
        """Return the conjugate transpose."""
        return (self.xp.conj(X) if self.xp.isdtype(X.dtype, "complex floating") else X).T

    def multiplier(self, dtype: DType) -> Callable[[Any, Any], Any]:
        """Return a matrix product with the full precision of `dtype`, as the library is now set.

        Every product on the device is made by one of these.
        """
        bits = self._operand_bits() if is_single(dtype) else FULL_BITS
        wide = in_double(dtype)

        def multiply(X: Any, Y: Any) -> Any:
            with full_precision(X):
                if bits >= FULL_BITS:
                    return X @ Y
                if self.has(wide):
                    return self.cast(self.cast(X, wide) @ self.cast(Y, wide), dtype)
                return split_product(X, Y, bits)

        return multiply

    def rounds_operands(self, dtype: DType) -> bool:
        """Tell whether products in this dtype need copies of their operands, to be that precise."""
        return is_single(dtype) and self._operand_bits() < FULL_BITS

    def bands(self, m: int, n: int, dtype: DType) -> Iterator[slice]:
        """Cut m rows into bands that are cheap to convert, and safe to sum over in `dtype`."""
        height = max(1, _BAND_ENTRIES // max(1, n))
        height = min(height, _LONGEST_SUM) if np.finfo(dtype).bits < 64 else height
        return (slice(start, min(start + height, m)) for start in range(0, max(m, 1), height))

    def total(self, terms: Iterator[Any], dtype: DType) -> Any:
        """Add up terms of that dtype: in double precision if there is that, and else in pairs."""
        wide = np.result_type(dtype, np.float64)
        if not self.has(wide):
            return _in_pairs(terms, self.xp.add)
        total = self.cast(next(terms), wide)
        for term in terms:
            total = total + self.cast(term, wide)
        return total

    def column_norms(self, X: Any, dtype: DType) -> Array:
        """Return them in float64, at any scale."""
        xp = self.xp
        real = np.finfo(dtype).dtype
        if not X.shape[0] * X.shape[1]:
            return np.zeros(X.shape[1])

        def of(scaled: Callable[[Any], Any]) -> Array:
            bands = (scaled(X[rows, :]) for rows in self.bands(X.shape[0], X.shape[1], dtype))
            squares = (
                xp.sum(xp.abs(B) ** 2 if dtype.kind == "c" else B * B, axis=0) for B in bands
            )
            return np.sqrt(self.get(self.total(squares, real)).astype(np.float64))

        with np.errstate(all="ignore"):
            norms = of(lambda B: B)
            safe = float(np.finfo(real).max) ** 0.25
            if ((1 / safe < norms) & (norms < safe)).all():
                return norms
            exponents = np.frexp(self.get(xp.max(xp.abs(X), axis=0)))[1]
            units = np.ldexp(1.0, -exponents.clip(np.finfo(real).minexp, -np.finfo(real).minexp))
            factors = self.put(units, real)
            return of(lambda B: B * factors) / units

    def _operand_bits(self) -> int:
        """Measure them once in each call, as the library's settings may change between calls."""
        kept = memo()
        if kept is None:
            return operand_bits(self.xp, self.device)
        if self not in kept:
            kept[self] = operand_bits(self.xp, self.device)
        return kept[self]

    @cached_property
    def _dtypes(self) -> dict[str, Any]:
        return {name: getattr(self.xp, name) for name in _NAMES if self._can_make(name)}

    @cached_property
    def _has_long_indices(self) -> bool:
        return self._can_make("int64")

    def _can_make(self, name: str) -> bool:
        """Try a dtype, as JAX answers a request for double precision with single, and a warning."""
        dtype = getattr(self.xp, name, None)
        with warnings.catch_warnings(), suppress(TypeError, ValueError, RuntimeError):
            warnings.simplefilter("ignore")
            return bool(self.xp.zeros(1, dtype=dtype, device=self.device).dtype == dtype)
        return False


def _unsharded(device: Any) -> Any:
    """A sharding fits only some shapes, so each device of its mesh gets all that we make."""
    if not is_from("jax.sharding", device, "NamedSharding"):
        return device
    sharding = sys.modules["jax.sharding"]
    return sharding.NamedSharding(device.mesh, sharding.PartitionSpec())


def _in_pairs(terms: Iterator[Any], add: Callable[[Any, Any], Any]) -> Any:
    partial_sums: list[Any] = []
    for count, term in enumerate(terms, start=1):
        for _ in range((count & -count).bit_length() - 1):
            term = add(partial_sums.pop(), term)
        partial_sums.append(term)
    return functools.reduce(add, partial_sums)
