"""What SuperLU would take to factor a matrix, before it is asked to."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from randnla.core.memory import fits_in_memory
from randnla.core.types import Sparse, in_double
from randnla.preconditioning import ordering
from randnla.preconditioning.superlu import is_within_reach, needs_no_pivoting

# Fitted to SuperLU's factors of meshes in two and three dimensions, whose separators have s nodes.
_CUBES = 16  # times s³: the multiplications
_SQUARES = 12  # times s²: the entries of the last fronts
_LEVELS = 2.5  # times log₂ s: the entries that a row has elsewhere
_PIVOTING = 2  # An order that allows for pivots off the diagonal has so many times the fill.
_BOUND = 2  # times the entries that pivoting leaves: those in the Cholesky factor of AᴴA

_HELD = 6  # numbers for each entry of a triangle: two factors, their indices, and a copy
# Seconds on one core, for a multiplication, an entry of a triangle, and a row.
_MULTIPLICATION = 0.25e-9
_ENTRY = 50e-9
_ROW = 600e-9
# And for counting the fill: at all, for a nonzero, and for a row.
_COUNT = 6e-3
_COUNT_NONZERO = 200e-9
_COUNT_ROW = 500e-9
_WORTH_COUNTING = 8  # times its own cost: the least estimate that a count could improve by much


class Fill(NamedTuple):
    """About the size of a triangular factor, and the seconds that it takes to make.

    The time is infinite if the factors might not fit in memory, or SuperLU cannot count them.
    """

    entries: float
    time: float


def estimate_fill(S: Sparse, *, is_definite: bool, enough: float = 0.0) -> Fill:
    """Estimate it quickly from above, and count it if that says that the factors are dear.

    The quick estimate stands if it is under `enough` seconds. It is close on a regular mesh, but
    can be a thousand times too high on a circuit. The count is within a factor of about two.
    """
    quick = quick_fill(S, is_definite=is_definite)
    return sharpened(quick, S, is_definite=is_definite, enough=enough)


def sharpened(quick: Fill, S: Sparse, *, is_definite: bool, enough: float) -> Fill:
    """Do the second half of `estimate_fill`."""
    if quick.time < max(enough, _WORTH_COUNTING * _counting_time(S)) or not is_within_reach(S):
        return quick
    if not (is_definite or needs_no_pivoting(S)):
        return _priced(S, *_counted_pivoted(S))
    counted = _priced(S, *_counted_symmetric(S))
    # SuperLU's own order is better than ours on the meshes that the quick estimate was made for.
    return quick if quick.time < counted.time else counted


def quick_fill(S: Sparse, *, is_definite: bool) -> Fill:
    """Estimate it from above, at the cost of some tens of products."""
    if not is_within_reach(S):
        return Fill(float(S.nnz), math.inf)
    entries, work = _from_envelope(ordering.graph_of(S))
    factor = 1 if is_definite or needs_no_pivoting(S) else _PIVOTING
    return _priced(S, factor * entries, factor * work)


def time_before_counting(quick: Fill, S: Sparse) -> float:
    """Return how long an iteration may take without asking what the factors really cost.

    A count and the cheapest of factors would take half as long.
    """
    return min(quick.time, _WORTH_COUNTING / 2 * _counting_time(S))


def _counting_time(S: Sparse) -> float:
    return float(_COUNT + _COUNT_NONZERO * S.nnz + _COUNT_ROW * S.shape[0])


def _from_envelope(graph: Sparse) -> tuple[float, float]:
    """Return the entries and the multiplications, by the fronts of a banded order.

    Elimination in that order fills its envelope. A front is also a separator, and where those are
    small the order of least degree does about as well as nested dissection (George, 1973). So it
    does on a graph with few cycles, whatever its fronts. Hubs go last, and join every front.
    """
    others = np.flatnonzero(~ordering.are_hubs(graph))
    n = len(others)
    hubs = graph.shape[0] - n
    entries = hubs**2 / 2
    work = hubs**3 / 3
    if not n:
        return entries, work
    if hubs:
        graph = graph[others][:, others]

    # The front at a step holds the rows that have been reached, and are not yet eliminated.
    place = np.empty(n, np.intp)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    fronts = np.cumsum(np.bincount(first, minlength=n) - 1.0) + 1

    # A separator has s vertices. Take the better of the banded order and nested dissection.
    components = np.count_nonzero(fronts == 1)
    cycles = max((graph.nnz - n) / 2 - n + components, 0)
    s = min(fronts.max(), 1 + cycles / 3)
    own_entries = min(fronts.sum(), n * (2 + _LEVELS * math.log2(s)) + _SQUARES * s**2)
    own_work = min(fronts @ fronts, _CUBES * max(s**3, min(fronts.sum(), n * s)))

    entries += own_entries + hubs * n
    work += own_work + hubs * (2 * own_entries + hubs * n)
    return float(entries), float(work)


def _counted_symmetric(S: Sparse) -> tuple[float, float]:
    graph = ordering.graph_of(S)
    order = ordering.symmetric_order(graph)
    counts = ordering.column_counts(ordering.later_neighbours(graph, order))
    return float(counts.sum()), float(counts @ counts)


def _counted_pivoted(S: Sparse) -> tuple[float, float]:
    """Whatever the pivots, U lies within the Cholesky factor of AᴴA (George and Ng, 1987).

    A dense row would fill that. But it is seldom a pivot until the end, so it is left out.
    """
    rows = ordering.matching_rows(S)
    if rows is None:  # The factors are refused at once.
        return 0.0, 0.0
    pattern = ordering.pattern_of(S)[rows]
    is_dense = ordering.are_hubs(pattern)
    cliques = pattern[~is_dense][:, ordering.column_order(pattern)]
    counts = ordering.column_counts(cliques) / _BOUND + np.count_nonzero(is_dense)
    return float(counts.sum()), float(counts @ counts)


def _priced(S: Sparse, entries: float, work: float) -> Fill:
    if not fits_in_memory(_HELD * entries, in_double(S.dtype)):
        return Fill(entries, math.inf)
    return Fill(entries, _MULTIPLICATION * work + _ENTRY * entries + _ROW * S.shape[0])
