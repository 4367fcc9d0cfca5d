"""Generating any stretch of an operator's long axis without the rest."""

from collections.abc import Callable

from numpy.random import Generator

from randnla.backend.threads import parallel_map
from randnla.core.streams import Key, tile_generator


def fill_tiles(
    key: Key, length: int, start: int, stop: int, fill: Callable[[Generator, int, slice], None]
) -> None:
    """Visit the tiles, each `length` columns long, that overlap columns ``start:stop``.

    ``fill(rng, skip, target)`` draws the tile's columns in order from `rng`, discards the first
    `skip`, and stores the rest at `target`, a slice counted from `start`. A column thus depends
    on the key and its index alone, whatever the threads or the slicing.
    """

    def visit(tile: int) -> None:
        first = max(start, tile * length)
        last = min(stop, (tile + 1) * length)
        fill(tile_generator(key, tile), first - tile * length, slice(first - start, last - start))

    parallel_map(visit, range(start // length, -(-stop // length)))
