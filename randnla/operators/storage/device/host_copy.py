"""The entries of a device's array on the host, for arithmetic that the device lacks."""

from typing import Any

import numpy as np
from attrs import evolve, frozen

from randnla.core.calls import memo
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array
from randnla.operators.storage.device.place import Place


@frozen(eq=False)
class HostCopy:
    """A copy that the views of one array share. It lasts for one call, as the array may change."""

    _place: Place
    _array: Any
    _is_transposed: bool = False

    @property
    def T(self) -> "HostCopy":
        """That of the transpose."""
        return evolve(self, is_transposed=not self._is_transposed)

    def entries(self) -> Array | None:
        """Return them, if the running call has fetched them."""
        kept = (memo() or {}).get(id(self._array))
        if kept is None:
            return None
        return kept[1].T if self._is_transposed else kept[1]

    def fetch(self) -> None:
        """Bring them here, unless they are here, no call is running, or there is no room."""
        place = self._place
        array = self._array
        kept = memo()
        if kept is None or id(array) in kept:
            return
        m, n = array.shape
        dtype = place.dtype_of(array)
        if not fits_in_memory(2 * m * n, dtype):  # Half of the memory is left for the work.
            return
        entries = np.empty((m, n), dtype)
        for rows in place.bands(m, n, dtype):
            entries[rows] = place.get(place.cast(array[rows, :], dtype))
        kept[id(array)] = array, entries  # While the array is held, no other can have its id.
