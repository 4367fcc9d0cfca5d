"""One pass over bands of rows, described as data so that any storage can run it anywhere."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, starmap
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from randnla.backend.sums import add_up, tree_sum
from randnla.backend.threads import parallel_map
from randnla.core.homes import public
from randnla.core.types import Array

Band: TypeAlias = Any  # an `Operator`, whose hooks take a pass in turn


@public
class RowPass(NamedTuple):
    """Work for each band of rows, as `Operator.run_pass` gets it.

    It may be pickled, so it must not refer to the whole matrix.

    Parameters
    ----------
    work
        ``work(band, rows, *parts)`` gets the band as an operator, its place as a slice, and those
        rows of each aligned block. It returns its rows of the long output, and a summary.
    aligned
        Blocks as tall as the matrix, or ``None`` in place of one.
    combine
        Merges the summaries of two neighbouring stretches of rows, without changing either.
    has_long_output
        If not, `work` returns ``None`` in its place.
    height
        If given, bands are dense and no taller. If not, they are what suits the storage, and a
        matrix-free operator is a single one.
    at_once
        So many bands are held and worked on together, on our threads. It is only for a matrix in
        memory, whose bands outlive each other, and for work without a long output.
    """

    work: Callable[..., tuple[Any, Any]]
    aligned: tuple[Any, ...] = ()
    combine: Callable[[Any, Any], Any] = add_up
    has_long_output: bool = False
    height: int | None = None
    at_once: int = 1

    def over(
        self, bands: Iterable[tuple[slice, Band]], length: int, origin: int = 0
    ) -> tuple[Any, Any]:
        """Run here, and return the long output and the total.

        `bands` yields a slice and an operator for each. They make up `length` rows from `origin`.
        """
        Y: Any = None

        def summarise(rows: slice, band: Band) -> Any:
            nonlocal Y
            parts = (None if X is None else X[rows] for X in self.aligned)
            part, summary = self.work(band, slice(origin + rows.start, origin + rows.stop), *parts)
            if self.has_long_output:
                Y = part if len(part) == length else _placed(part, rows, Y, length)
            return summary

        def together(bands: Iterator[tuple[slice, Band]]) -> Iterator[Any]:
            while batch := list(islice(bands, self.at_once)):
                yield from parallel_map(lambda band: summarise(*band), batch)

        summaries = starmap(summarise, bands) if self.at_once == 1 else together(iter(bands))
        total = tree_sum(summaries, self.combine)
        return Y, total

    def through(self, view: Callable[[Band, slice], Band]) -> "RowPass":
        """Return the pass that does this one's work on a view of each band."""
        work = self.work
        return self._replace(work=lambda band, rows, *parts: work(view(band, rows), rows, *parts))


def _placed(part: Array, rows: slice, Y: Array | None, length: int) -> Array:
    Y = np.empty((length, *part.shape[1:]), part.dtype, order="F") if Y is None else Y
    Y[rows] = part
    return Y


def all_rows(band: Band) -> Array:
    """Return the entries, unchecked, in what may be a view."""
    return band.read_band(0, band.shape[0])
