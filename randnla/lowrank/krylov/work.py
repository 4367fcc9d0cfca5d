"""How wide the blocks of a Krylov search are, and what the search costs."""

from randnla.core.types import is_single
from randnla.operators import costs
from randnla.operators.costs import Size

# Block widths, and the ranks up to which each needs the least time. One panel of our loops is 8.
_NARROW, _USUAL, _WIDE = 8, 16, 32
_MOST_FOR_NARROW, _MOST_FOR_USUAL = 128, 384
_LIMIT_CORES, _LIMIT_BLOCKS = 3, 24  # The basis may be so many cores, or one and so many blocks.

_STEP = 20 * costs.CALL  # the interpreter's share of a step
_VECTORS_PER_K, _VECTORS = 3, 120  # that a search takes on the slow decay that data has
_SLOW_PASSES = 6  # the fewest that it takes, however wide its blocks


def block_width(size: Size, *, is_adaptive: bool = False) -> int:
    """Return the vectors in a block. In single precision, sixteen keep up with a dense matrix."""
    if is_adaptive:
        return _USUAL
    if size.k > _MOST_FOR_USUAL:
        return _WIDE
    if size.k > _MOST_FOR_NARROW or (size.has_all_entries and is_single(size.dtype)):
        return _USUAL
    return _NARROW


def basis_limit(core: int, width: int) -> int:
    """Return the vectors at which a basis restarts, if it has to keep `core` of them."""
    return max(_LIMIT_CORES * core, core + _LIMIT_BLOCKS * width)


def step_cost(size: Size, width: int, basis: int, *, is_squared: bool) -> float:
    """One block's product, with AᴴA if it `is_squared`, and two rounds of Gram–Schmidt."""
    product = costs.fused_pass if is_squared else costs.product
    return _STEP + product(size, width) + costs.flops(8 * size.n * basis * width, size.dtype)


def usual_step_cost(size: Size, width: int | None = None, *, is_squared: bool) -> float:
    """The same, halfway between two restarts."""
    width = width or block_width(size)
    basis = min(size.n, (size.k + basis_limit(size.k, width)) // 2)
    return step_cost(size, width, basis, is_squared=is_squared)


def search_cost(size: Size, width: int | None, *, is_squared: bool) -> float:
    """A whole search, on a spectrum that is neither flat nor steep."""
    width = width or block_width(size)
    vectors = _VECTORS_PER_K * size.k + _VECTORS
    steps = max(vectors / width, _SLOW_PASSES)
    looks = 3 * costs.eigh(min(vectors, size.n), size.dtype)  # at the Ritz pairs
    return steps * usual_step_cost(size, width, is_squared=is_squared) + looks
