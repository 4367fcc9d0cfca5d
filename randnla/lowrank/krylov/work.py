"""How wide the blocks of a Krylov search are, and what the search costs."""

import math

from randnla.core.types import in_double, is_single
from randnla.operators import costs
from randnla.operators.costs import Size
from randnla.operators.medium import Evaluated

# Block widths, and the ranks up to which each needs the least time. One panel of our loops is 8.
_NARROW = 8
_USUAL = 16
_WIDE = 32
_MOST_FOR_NARROW = 128
_MOST_FOR_USUAL = 384
_LIMIT_CORES = 3  # The basis may be so many cores,
_LIMIT_BLOCKS = 24  # or one and so many blocks,
_LIMIT_VECTORS = 40  # or one and so many single vectors.
VECTORS_PER_BLOCK = _NARROW  # Towards `maxiter`, so many single vectors count as one.

_STEP = 30 * costs.CALL  # the interpreter's share of a step
_SLENDER = 3  # the slowdown of a flop in a product of the basis with one block
_LOADING = 0.15  # the cost of loading the compiled loops
_LARGE_ENTRIES = 2**21
_LOOKS = 3  # All the looks at a growing basis cost so many times the last.
# The vectors that are multiplied beyond k, on the slow decay of data; twice that if it is flat.
_VECTORS_PER_K = 2
_VECTORS = 160
_SLOW_PASSES = 6  # the fewest that it takes, however wide its blocks
_LOOK = 20 * costs.CALL  # the interpreter's share of a look

# The steps on a sparse matrix, certificate included, for each wanted value and beyond those.
_VECTOR_STEPS = (2.5, 25)
_BLOCK_STEPS = (0.4, 8)
_VECTOR_STEP = 2 * costs.CALL
# Sweeps over one vector, in a step.
_VECTOR_SWEEPS = 10
_BLOCK_SWEEPS = 200
# Sweeps over the basis. Squaring sets values apart, so that they soon converge and spoil it.
_BASIS_SWEEPS = 0.4
_SQUARED_BASIS_SWEEPS = 1.2
_BLOCK_BASIS_SWEEPS = 3
_LOADING_SPARSE = 0.1  # the loops that such a search needs
_BLOCK_PRODUCT = 2  # products with one vector, that take as long as one with a block
_PREPARING = 10  # and as long as rounding A


def block_width(size: Size, *, is_adaptive: bool = False) -> int:
    """Return the vectors in a block. In single precision, sixteen keep up with a dense matrix."""
    if is_adaptive:
        return _USUAL
    if size.k > _MOST_FOR_USUAL:
        return _WIDE
    if size.k > _MOST_FOR_NARROW or (size.has_all_entries and is_single(size.dtype)):
        return _USUAL
    return _NARROW


def is_large(size: Size) -> bool:
    """Tell whether a search would use the compiled loops, and could round a float64 array."""
    return (size.entries or 0) >= _LARGE_ENTRIES


def is_bound_by_passes(size: Size) -> bool:
    """Tell whether a product costs about the same for one vector as for a block."""
    return size.medium.is_slow or isinstance(size.medium, Evaluated)


def narrow_width(size: Size, width: int) -> int:
    """Return the fewest vectors in a step or a probe after a good guess, in place of `width`.

    Fewer take fewer products in all, but more passes, which is what counts for a large matrix.
    """
    if is_bound_by_passes(size):
        return width
    if not is_large(size):
        return 1
    return min(width, _NARROW // 4 if size.k <= _NARROW else _NARROW // 2)


def basis_limit(core: int, width: int) -> int:
    """Return the vectors at which a basis restarts, if it has to keep `core` of them."""
    return max(_LIMIT_CORES * core, core + max(_LIMIT_BLOCKS * width, _LIMIT_VECTORS))


def step_cost(size: Size, width: int, basis: int, *, is_squared: bool) -> float:
    """One block's product, with AᴴA if it `is_squared`, and its Gram–Schmidt."""
    product = costs.fused_pass if is_squared else costs.product
    if width == 1:
        sweeps = _VECTOR_SWEEPS + basis * (_SQUARED_BASIS_SWEEPS if is_squared else _BASIS_SWEEPS)
        return _VECTOR_STEP + product(size) + costs.stream(size.n * sweeps, in_double(size.dtype))
    orthogonalising = _SLENDER * costs.flops(8 * size.n * basis * width, size.dtype)
    # Both products with a wide block take so long that they hide the reading of a dense matrix.
    is_hidden = is_squared and size.has_all_entries and width >= _USUAL
    hidden = costs.stream(size.m * size.n, size.dtype) if is_hidden else 0.0
    return _STEP + product(size, width) - hidden + orthogonalising


def look_cost(size: Size, basis: int) -> float:
    """The Ritz pairs, which are found in double precision and on one thread."""
    return _LOOK + 2 * costs.eigh(basis, in_double(size.dtype))


def usual_step_cost(size: Size, width: int | None = None, *, is_squared: bool) -> float:
    """The same, halfway between two restarts."""
    width = width or block_width(size)
    basis = min(size.n, (size.k + basis_limit(size.k, width)) // 2)
    return step_cost(size, width, basis, is_squared=is_squared)


def search_cost(size: Size, width: int | None, rtol: float, *, is_squared: bool) -> float:
    """A whole search, on a spectrum that is neither flat nor steep."""
    width = width or block_width(size)
    if width == 1:
        return _steps(_VECTOR_STEPS, size, rtol) * usual_step_cost(size, 1, is_squared=is_squared)
    vectors = size.k + _effort(rtol) * (_VECTORS_PER_K * size.k + _VECTORS)
    steps = max(vectors / width, _SLOW_PASSES)
    limit = basis_limit(size.k, width)
    looks = _LOOKS * look_cost(size, int(min(vectors, limit, size.n))) * max(vectors / limit, 1)
    loading = _LOADING if is_large(size) else 0.0
    return loading + steps * usual_step_cost(size, width, is_squared=is_squared) + looks


def prefers_vectors(size: Size, rtol: float, *, is_squared: bool) -> bool:
    """Tell whether plain Lanczos would be done with a sparse matrix before blocks would.

    A block takes about a quarter of the steps, and in our loops its product is nearly as cheap. But
    it has those to load, and reads the whole basis at every step.
    """
    product = costs.fused_pass(size) if is_squared else costs.product(size)
    steps = _steps(_BLOCK_STEPS, size, rtol)
    basis = min(steps * _NARROW, size.k + basis_limit(size.k, _NARROW), size.n) / 2
    sweeps = _BLOCK_SWEEPS + _BLOCK_BASIS_SWEEPS * basis
    step = _STEP + _BLOCK_PRODUCT * product + costs.stream(size.n * sweeps, size.dtype)
    # A large matrix in single precision needs the loops either way, and no rounding.
    is_prepared = is_single(size.dtype) and is_large(size)
    preparing = 0.0 if is_prepared else _LOADING_SPARSE + _PREPARING * product
    return search_cost(size, 1, rtol, is_squared=is_squared) < preparing + steps * step


def _steps(rates: tuple[float, float], size: Size, rtol: float) -> float:
    return _effort(rtol) * (rates[0] * size.k + rates[1])


def _effort(rtol: float) -> float:
    """The default residuals already give the values several digits, so each further is cheap."""
    digits = max(-math.log10(rtol), 1)
    return min(digits / 3, 1 + (digits - 3) / 10)
