"""A tall block that grows by columns."""

import numpy as np

from randnla.core.types import Array, DType
from randnla.operators import blocks

_PANEL_WIDTH = 64
_LONG = 2**12  # rows
_BAND = 2**12  # rows that stay in cache while they are transposed


class Basis:
    """Columns kept in a few panels, so that appending does not copy them all.

    Long ones are kept in one panel, if their `most` is known. It takes memory only as it fills.
    """

    _room: Array | None = None  # of which the last panel is the first columns

    def __init__(self, length: int, dtype: DType, most: int = 0) -> None:
        self.length = length
        self.dtype = dtype
        self.width = 0
        self._panel_width = max(most, _PANEL_WIDTH) if length >= _LONG else _PANEL_WIDTH
        self._panels: list[Array] = []

    @classmethod
    def of(cls, X: Array) -> "Basis":
        """Start from the columns of `X`, which are not copied."""
        basis = cls(len(X), X.dtype)
        basis._panels = [X] if X.shape[1] else []
        basis.width = X.shape[1]
        return basis

    def append(self, X: Array) -> None:
        """Add the columns of `X`."""
        self.width += X.shape[1]
        if self._panels and self._panels[-1].shape[1] < self._panel_width:
            self._panels[-1] = self._extended(self._panels[-1], X)
        elif X.shape[1]:
            self._panels.append(blocks.join(X))

    def inner(self, X: Array) -> Array:
        """Return ``Vᴴ X``."""
        parts = [blocks.inner(panel, X) for panel in self._panels]
        return np.concatenate(parts) if parts else np.zeros((0, X.shape[1]), X.dtype)

    def times(self, C: Array) -> Array:
        """Return ``V[:, :len(C)] @ C``."""
        terms = (blocks.times(panel, rows) for panel, rows in self._paired(C))
        total = next(terms, None)
        if total is None:
            return np.zeros((self.length, C.shape[1]), self.dtype)
        for term in terms:
            total = _added_to(total, term)
        return total

    def subtract(self, C: Array, X: Array) -> Array:
        """Return ``X − V C``."""
        return _added_to(self.times(-C), X) if len(C) else X

    def project_out(self, X: Array) -> Array:
        """Return ``X − V Vᴴ X``."""
        return self.subtract(self.inner(X), X)

    def rotate(self, C: Array) -> None:
        """Replace the columns by ``V[:, :len(C)] @ C``."""
        first = self._panels[0]
        if self._room is not None and first.base is self._room and len(C) <= first.shape[1]:
            self._panels = [blocks.times(first[:, : len(C)], C, overwrite=True)]
        else:
            self._panels = [self.times(C)]
            self._room = None
        self.width = C.shape[1]

    def tail(self, count: int) -> "Basis":
        """Return a view of the last `count` columns."""
        tail = Basis(self.length, self.dtype)
        for panel in reversed(self._panels):
            wanted = min(count - tail.width, panel.shape[1])
            if wanted > 0:
                tail._panels.insert(0, panel[:, -wanted:])
                tail.width += wanted
        return tail

    def toarray(self) -> Array:
        """Return the columns as one block."""
        if not self._panels:
            return np.zeros((self.length, 0), self.dtype)
        return self._panels[0] if len(self._panels) == 1 else blocks.join(*self._panels)

    def _extended(self, panel: Array, X: Array) -> Array:
        """Join them. A long panel grows in place, as fresh memory costs more than its products."""
        if not isinstance(panel, np.ndarray) or len(X) < _LONG or panel.dtype != X.dtype:
            return blocks.join(panel, X)
        n, used = panel.shape
        room = self._room
        width = used + X.shape[1]
        if room is None or panel.base is not room or room.shape[1] < width:
            self._room = room = np.empty((n, max(width, self._panel_width)), X.dtype, order="F")
            room[:, :used] = panel
        for start in range(0, n, _BAND):
            room[start : start + _BAND, used:width] = X[start : start + _BAND]
        return room[:, :width]

    def _paired(self, C: Array) -> list[tuple[Array, Array]]:
        pairs = []
        start = 0
        for panel in self._panels:
            rows = C[start : start + panel.shape[1]]
            if len(rows):
                pairs.append((panel[:, : len(rows)], rows))
            start += panel.shape[1]
        return pairs


def _added_to(own: Array, X: Array) -> Array:
    """Add in place if that can be done, since fresh memory costs more than the sum."""
    if isinstance(own, np.ndarray) and isinstance(X, np.ndarray) and own.dtype == X.dtype:
        return np.add(own, X, out=own)
    return blocks.add(X, own)
