"""Short-axis-sparse operators."""

import math
from typing import Literal

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csc_array
from typing_extensions import override

from randnla.core.fields import choice, count
from randnla.core.streams import Key
from randnla.core.types import Array, DType, Sparse, real_dtype
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import KeyedGen
from randnla.sketching.tiles import fill_tiles

_TILE_LENGTH = 2**12  # columns from one random stream. To change it would change every sketch.
_PIECE_TILES = 2**11  # at one nonzero for each column, so that a piece holds about 2²³ nonzeros


@frozen(kw_only=True)
class SASO(KeyedGen):
    """A few random signs in each short-axis vector: the sparse sign embedding, or OSNAP.

    The choice for embeddings, as in least squares. It costs `nnz` additions per entry of the data,
    whatever the size of the sketch, and embeds about as well as a Gaussian.

    Parameters
    ----------
    nnz
        Nonzeros in each column of a wide operator or row of a tall one, capped at its length.
        1 gives CountSketch, which often loses rank when the data's weight is in a few rows.
    construction
        ``"stacked"`` cuts the short axis into `nnz` bands and puts one nonzero in each;
        ``"uniform"`` samples their places without replacement.
    values
        ``"signs"`` are ±1 before scaling. ``"interval"`` draws from ±[1, 2], so that the entries
        of structured data cannot cancel exactly.

    References
    ----------
    Kane and Nelson (2014). Sparser Johnson–Lindenstrauss transforms.
    Murray et al. (2023), §2.4.1 and §A.2.
    """

    nnz: int = count(8)
    construction: Literal["stacked", "uniform"] = choice("stacked", "uniform")
    values: Literal["signs", "interval"] = choice("signs", "interval")

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _ShortAxisSparse(self, key, dtype, (d, m))


class _ShortAxisSparse(SketchOp):
    def __init__(self, saso: SASO, key: Key, dtype: DType, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape)
        self._saso = saso
        self._key = key
        self._nnz = min(saso.nnz, shape[0])

    @override
    def piece(self, start: int, stop: int) -> Sparse:
        d = self.shape[0]
        nnz = self._nnz
        length = stop - start
        index = np.int32 if max(d, nnz * (length + 1)) < 2**31 else np.int64
        rows = np.empty((length, nnz), index)
        values = np.empty((length, nnz), real_dtype(self.dtype))
        place = _stacked if self._saso.construction == "stacked" else _without_replacement

        def fill(rng: Generator, skip: int, target: slice) -> None:
            # One word per nonzero: its high half gives the place, and its low half the value.
            columns = skip + target.stop - target.start
            words = rng.bit_generator.random_raw((columns, nnz))[skip:]
            rows[target] = place(words >> np.uint64(32), d)
            last_bits = (words & np.uint64(1)).view(np.int64)
            drawn = (np.array([1, -1]) / math.sqrt(nnz)).take(last_bits)
            if self._saso.values == "interval":  # uniform on [1, 2), whose mean square is 7/3
                drawn *= (1 + (words & np.uint64(2**32 - 2)) / 2**32) / math.sqrt(7 / 3)
            values[target] = drawn

        fill_tiles(self._key, _TILE_LENGTH, start, stop, fill)
        indptr = np.arange(0, nnz * (length + 1), nnz, dtype=index)
        return csc_array((values.ravel(), rows.ravel(), indptr), shape=(d, length))

    @override
    def piece_length(self) -> int:
        return _TILE_LENGTH * max(1, _PIECE_TILES // self._nnz)


def _below(bits: Array, bounds: Array) -> Array:
    """Map 32 uniform bits to ``range(bound)``."""
    return np.asarray((bits * bounds.astype(np.uint64)) >> np.uint64(32)).view(np.int64)


def _stacked(bits: Array, d: int) -> Array:
    """Put one nonzero in each of the nearly equal bands of the d rows."""
    edges = np.arange(bits.shape[1] + 1) * d // bits.shape[1]
    return np.asarray(edges[:-1] + _below(bits, np.diff(edges)))


def _without_replacement(bits: Array, d: int) -> Array:
    """Run Floyd's sampling algorithm on all columns at once."""
    largest = np.arange(d - bits.shape[1], d)
    rows = _below(bits, largest + 1)
    for t in range(1, bits.shape[1]):
        is_repeat = (rows[:, :t] == rows[:, t : t + 1]).any(axis=1)
        rows[is_repeat, t] = largest[t]
    return rows
