"""Random streams. All of them are Philox, whose counter lets any part be drawn alone.

References
----------
Salmon, Moraes, Dror and Shaw (2011). Parallel random numbers: as easy as 1, 2, 3.
"""

import math

import numpy as np
from numpy.random import Generator, Philox, SeedSequence

from randnla.core.types import Array, DType, RNGLike

Key = tuple[int, int]

# Mixed into every key, so that no stream of ours repeats the one that generated a user's data.
_SALT = int.from_bytes(b"randnla")
_TILE_ROWS = 4096


def draw_key(rng: RNGLike) -> Key:
    """Draw a fresh Philox key. A generator advances; a seed or `SeedSequence` is left as it was."""
    entropy = np.random.default_rng(rng).integers(2**32, size=4).tolist()
    low, high = SeedSequence([_SALT, *entropy]).generate_state(2, np.uint64).tolist()
    return low, high


def tile_generator(key: Key, tile: int) -> Generator:
    """Return stream number `tile` of a key. The streams lie 2¹⁹² draws apart."""
    counter = np.array([0, 0, 0, tile], np.uint64)
    return Generator(Philox(key=np.array(key, np.uint64), counter=counter))


def as_generator(rng: RNGLike) -> Generator:
    """Return the one generator that a call uses, and hands to its components."""
    return np.random.default_rng(Philox(SeedSequence(draw_key(rng))))


def standard_normal(rng: Generator, shape: tuple[int, int], dtype: DType) -> Array:
    """Draw real or circular complex normals of variance 1, the same in either precision."""
    if dtype.kind != "c":
        return rng.standard_normal(shape).astype(dtype, copy=False)
    parts = rng.standard_normal((shape[0], 2 * shape[1])) * math.sqrt(0.5)
    return parts.view(np.complex128).astype(dtype, copy=False)


def draw_distinct(weights: Array, count: int, rng: Generator, taken: Array | None = None) -> Array:
    """Draw indices without replacement, by Gumbel's trick. Those of weight zero come last."""
    keys = np.log(np.maximum(weights, np.finfo(float).tiny, dtype=float))
    keys += rng.gumbel(size=len(keys))
    if taken is not None:
        keys[taken] = -np.inf
    return np.argsort(-keys)[:count]


def draw_weighted(weights: Array, count: int, rng: Generator) -> Array:
    """Draw indices independently, in proportion to weights that are not all zero."""
    totals = np.cumsum(weights, dtype=float)
    return np.searchsorted(totals / totals[-1], rng.random(count), "right")


def normal_rows(key: Key, width: int, dtype: DType, start: int, stop: int) -> Array:
    """Return some rows of the Gaussian matrix of a key, at about the cost of those alone."""
    first = start - start % _TILE_ROWS
    tiles = [
        standard_normal(tile_generator(key, i), (min(_TILE_ROWS, stop - i), width), dtype)
        for i in range(first, stop, _TILE_ROWS)
    ]
    return np.concatenate([np.empty((0, width), dtype), *tiles])[start - first :]
