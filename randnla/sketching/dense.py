"""Dense operators, which are applied a few tiles at a time."""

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
from randnla.sketching.reflectors import Reflectors
from randnla.sketching.tiles import fill_tiles

_TILE_ENTRIES = 2**16  # from one random stream. To change it would change every sketch.
_PIECE_SHARE = 8  # A piece is at most one part in so many of a large operator,
_MAX_PIECE_TILES = 64  # and at most so many tiles.
_MIN_PIECE_LENGTH = 256  # columns, for BLAS to run at speed

Entries = Callable[[Generator, tuple[int, int], DType], Array]


@frozen(kw_only=True)
class Gaussian(KeyedGen):
    """Independent normal entries, circular complex ones for complex data.

    The choice for low-rank work, where the sketch is narrow, and the one with the sharpest theory.
    As an embedding it costs a full matrix product: use `SASO` there.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions.
    """

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _IndependentEntries(standard_normal, key, dtype, (d, m))


@frozen(kw_only=True)
class Rademacher(KeyedGen):
    """Independent random signs: as good as `Gaussian` in practice, and quicker to generate."""

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _IndependentEntries(_signs, key, dtype, (d, m))


@frozen(kw_only=True)
class Uniform(KeyedGen):
    """Independent real entries, uniform on an interval: quick, and never exactly singular."""

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return _IndependentEntries(_uniform, key, dtype, (d, m))


@frozen(kw_only=True)
class Haar(KeyedGen):
    """Orthogonal rows of equal length, uniformly distributed: for theory, and for test matrices.

    It is a product of d Householder reflectors, which cost O(dm) to generate, and as much to apply
    to a vector. It is never formed. A slice, or a product with more than a few dense vectors, first
    takes d²m for a d×d factor, which is kept.

    References
    ----------
    Stewart (1980). The efficient generation of random orthogonal matrices with an application to
    condition estimators. Mezzadri (2007). How to generate random matrices from the classical
    compact groups. Murray et al. (2023), §2.3.
    """

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        return Reflectors(key, dtype, (d, m))


def _signs(rng: Generator, shape: tuple[int, int], dtype: DType) -> Array:
    count = shape[0] * shape[1]
    words = rng.bit_generator.random_raw(math.ceil(count / 64)).astype("<u8")
    return 1.0 - 2.0 * np.unpackbits(words.view(np.uint8), count=count).reshape(shape)


def _uniform(rng: Generator, shape: tuple[int, int], dtype: DType) -> Array:
    return rng.uniform(-math.sqrt(3), math.sqrt(3), shape)


class _IndependentEntries(SketchOp):
    """A wide operator of `entries` of unit variance, divided by √d."""

    def __init__(self, entries: Entries, key: Key, dtype: DType, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape)
        self._draw = entries
        self._key = key
        self.may_lose_rank = entries is _signs
        self._tile = max(1, _TILE_ENTRIES // shape[0])

    @override
    def piece(self, start: int, stop: int) -> Array:
        d = self.shape[0]
        columns = np.empty((stop - start, d), self.dtype)

        def fill(rng: Generator, skip: int, target: slice) -> None:
            drawn = self._draw(rng, (skip + target.stop - target.start, d), self.dtype)
            np.multiply(drawn[skip:], 1 / math.sqrt(d), out=columns[target])

        fill_tiles(self._key, self._tile, start, stop, fill)
        return columns.T

    @override
    def piece_length(self) -> int:
        """Hold enough columns for BLAS to run at speed, but only a small part of a large whole."""
        tiles = min(_MAX_PIECE_TILES, max(4, self.shape[1] // (_PIECE_SHARE * self._tile)))
        return max(tiles * self._tile, _MIN_PIECE_LENGTH)
