"""Which blocks stay on a device, and how arrays pass between it and the user."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.types import Array, DType
from randnla.operators.medium import Medium
from randnla.operators.storage.device.block import DeviceBlock, placed
from randnla.operators.storage.device.place import Place


@frozen(kw_only=True, eq=False)
class DeviceMedium(Medium):
    """Blocks as long as the longer side stay there, and so do those with a ridge's rows too."""

    place: Place
    length: int

    @override
    def holds(self, length: int) -> bool:
        return length < self.length

    @override
    def block(self, length: int, rows: Callable[[int, int], Array]) -> Any:
        return self.kept(rows(0, length))

    @override
    def adopt(self, value: Any, name: str) -> Any:
        if self.place.owns(value) and value.ndim in (1, 2):
            dtype = self.place.dtype_of(value)
            value = DeviceBlock(self.place, self.place.cast(self.place.whole(value), dtype), dtype)
        if isinstance(value, DeviceBlock) and not (value.is_transposed or self.holds(len(value))):
            return value if value.dtype.kind in "fc" else super().adopt(value, name)
        return super().adopt(value, name)

    @override
    def export(self, array: Array) -> Any:
        if array.dtype.kind in "iu" or self.place.has(array.dtype):
            return self.place.put(array)
        single = np.dtype(np.complex64 if array.dtype.kind == "c" else np.float32)
        return self.place.put(array, single) if self.place.has(single) else array

    def kept(self, X: Any, dtype: DType | None = None) -> Any:
        """Return the library's array of that dtype, or NumPy's, in its proper place."""
        if dtype is None:
            return X if self.holds(len(X)) else placed(self.place, X)
        X = self.place.cast(X, dtype)
        return self.place.get(X) if self.holds(X.shape[0]) else DeviceBlock(self.place, X, dtype)
