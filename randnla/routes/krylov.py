"""The place of a Krylov search in a plan, as `svd` and `eigh` share it."""

import math
from collections.abc import Callable, Iterator

from attrs import evolve

from randnla.lowrank.krylov import work
from randnla.operators.costs import Size
from randnla.routes.plan import TRIAL_SHARE, Step, cheapest_first

USUAL_RANK = 50  # what is assumed, given only `tol`
MANY = 10  # For over one in so many of the pairs, factors of a sparse matrix gain nothing.

# The fewest vectors in a slow pass: if A is held, and if it is fetched each time.
_HELD_BLOCK = 16
_FETCHED_BLOCK = 32
# The steps, by blocks and by single vectors, after which the fill is worth estimating.
_FEWEST_STEPS = 60
_FEWEST_VECTORS = 400


def block_size(size: Size) -> int | None:
    """Return how many vectors should share a pass that is slow; ``None`` leaves the default."""
    if not size.medium.is_slow:
        return None
    if size.medium.is_held:
        return max(_HELD_BLOCK, size.k // 4)
    return max(_FETCHED_BLOCK, size.k + size.k // 4)


def search_width(size: Size, tol: float | None, rtol: float, *, is_squared: bool) -> int | None:
    """Do as `block_size` does, but return 1 where plain Lanczos is the quicker."""
    is_plain = size.is_sparse and not size.medium.is_slow and tol is None
    if is_plain and work.prefers_vectors(size, rtol, is_squared=is_squared):
        return 1
    return block_size(size)


def search_first(
    search: Step,
    size: Size,
    direct: Step,
    by_factors: Callable[[], Step | None] = lambda: None,
    *,
    is_squared: bool,
) -> Iterator[Step]:
    """Search a matrix that is not dense. Then come sparse factors, and a dense copy, if they fit.

    The leading values of a mesh or a neighbour graph are so close that their vectors take thousands
    of steps, where an inverse about a shift just beyond them takes a dozen. Where the cost of a
    product is not known, only a stall ends the search.
    """
    if size.is_sparse and not size.medium.is_slow:
        width = search.algorithm.block_size
        # Filling the basis takes that long, whatever the gaps.
        steps = _FEWEST_VECTORS + 4 * size.k if width == 1 else _FEWEST_STEPS + size.k / 2
        budget = steps * work.usual_step_cost(size, width, is_squared=is_squared)
        yield evolve(search, budget=budget, share=TRIAL_SHARE)
    else:
        yield search
    factors = by_factors()
    later = cheapest_first(direct, [] if factors is None else [factors])
    if later[0].cost == math.inf:
        return
    yield from later
    if direct.cost == math.inf:
        yield evolve(search, reason="it goes on, if the factors cannot be allocated")
