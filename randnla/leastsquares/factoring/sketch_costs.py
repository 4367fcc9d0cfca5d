"""What the drivers that iterate with a sketch cost, and the size of sketch that costs the least."""

import math
from collections.abc import Callable

from randnla.core.memory import fits_in_memory
from randnla.core.types import eps
from randnla.operators import costs
from randnla.operators.costs import Size

ITERATION = 1.4e-4  # the interpreter's share of one step, beside that of its products

_SETUP = 0.02  # the interpreter's share of a solve
_SCATTER = 2e-9  # sketching one float64 with eight nonzeros
_SKETCHED_ROW = 100  # what sketching costs for each row besides, in entries
_PARTIAL_CHOLESKY = 1.5  # Half as much again allows for columns that Cholesky has to leave to QR.
_CHECKS = 12  # products with the sketch, beside the iterations
_RESIDUALS = 8  # and with A

_SAMPLING_FACTORS = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
_SKETCH_SHARE = 6  # A sketch has up to one in so many of A's rows.
_LEAST_ROOM = 2**27  # bytes that a sketch and its copy may take, however small A's budget
_TALL_ASPECT = 16  # rows for each column, from which a sketch of 4n rows is always allowed


def workspace(d: int, n: int) -> int:
    """Count the numbers held while a d×n sketch is factored."""
    return 2 * d * n + 4 * n * n


def sketching(size: Size) -> float:
    """Drawing a sparse sketch, applying it to A, and the fixed cost of a solve with it."""
    numbers = (size.entries or size.m * size.n) * size.dtype.itemsize / 8
    return _SETUP + costs.fetch(size) + _SCATTER * (numbers + _SKETCHED_ROW * size.m)


def steps_to_rounding(size: Size, sampling_factor: float) -> float:
    """Count the iterations, each of which divides the error by the root of the sampling factor."""
    return 2 * math.log(1 / eps(size.dtype)) / math.log(max(sampling_factor, 2))


def sketch_and_precondition(
    size: Size, sampling_factor: float, *, is_squared: bool = False
) -> float:
    """A solve to working precision. A sketch that `is_squared` is factored by Cholesky."""
    n = size.n
    d = min(math.ceil(sampling_factor * n), size.m)
    # Only the smallest sketch may take all of the memory.
    copies = 2 if sampling_factor > _SAMPLING_FACTORS[0] else 1
    if not fits_in_memory(copies * workspace(d, n), size.dtype):
        return math.inf

    if is_squared:
        factoring = _PARTIAL_CHOLESKY * costs.gram(d, n, size.dtype)
    else:
        factoring = costs.qr(d, n, size.dtype)
    factoring += costs.cholesky(n, size.dtype)  # as much as the inverse of the factor takes

    square_product = n * n * (costs.READ + 3 * costs.FLOP * size.sides)
    checks = _CHECKS * d / n * square_product
    iteration = ITERATION + costs.fused_pass(size, size.sides) + 2 * square_product
    iterations = steps_to_rounding(size, sampling_factor) + _RESIDUALS
    return sketching(size) + factoring + checks + iterations * iteration


def best_sampling_factor(size: Size, cost_at: Callable[[float], float]) -> float:
    """Return the one that costs the least, of those whose sketch is a small part of A."""
    # A sketch and its factored copy stay within a third of the dense size, where there is room.
    room = max(size.medium.room, _LEAST_ROOM)
    rows = min(size.m / _SKETCH_SHARE, room / (2 * size.n * size.dtype.itemsize))
    always_allowed = 4 if size.m >= _TALL_ASPECT * size.n else 2
    most = max(rows / size.n, always_allowed)
    return min((factor for factor in _SAMPLING_FACTORS if factor <= most), key=cost_at)
