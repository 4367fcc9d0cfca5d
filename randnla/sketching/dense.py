"""Dense operators with independent entries."""

import math
from collections.abc import Callable

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.streams import Key, standard_normal
from randnla.core.types import Array, DType
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import KeyedGen
from randnla.sketching.tiles import fill_tiles

_TILE_ENTRIES = 2**16

Entries = Callable[[Generator, tuple[int, int], DType], Array]


@frozen(kw_only=True)
class Gaussian(KeyedGen):
    """Independent normal entries, circular complex ones for complex data.

    The choice for low-rank work, where the sketch is narrow, and the one with the sharpest theory.
    As an embedding it costs a full matrix product: use `SASO` there.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness.
    """

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _IndependentEntries(standard_normal, key, dtype, (d, m))


class _IndependentEntries(SketchOp):
    """A wide operator of `entries` of unit variance, divided by √d."""

    def __init__(self, entries: Entries, key: Key, dtype: DType, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape)
        self._entries, self._key = entries, key
        self._tile = max(1, _TILE_ENTRIES // shape[0])

    @override
    def _piece(self, start: int, stop: int) -> Array:
        d = self.shape[0]
        columns = np.empty((stop - start, d), self.dtype)

        def fill(rng: Generator, skip: int, target: slice) -> None:
            drawn = self._entries(rng, (skip + target.stop - target.start, d), self.dtype)
            np.multiply(drawn[skip:], 1 / math.sqrt(d), out=columns[target])

        fill_tiles(self._key, self._tile, start, stop, fill)
        return columns.T

    @override
    def _piece_length(self) -> int:
        """Hold enough columns for BLAS to run at speed, but only a small part of a large whole."""
        tiles = min(64, max(4, self.shape[1] // (8 * self._tile)))
        return max(tiles * self._tile, 256)
