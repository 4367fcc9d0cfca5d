"""Where the entries of a matrix are, and so where the blocks that are as long as it should be."""

import math
from collections.abc import Callable
from typing import Any

from attrs import frozen

from randnla.core.checks import as_array
from randnla.core.homes import public
from randnla.core.types import Array


@public
@frozen(kw_only=True)
class Medium:
    """By default, this process's memory. A view of an operator has that operator's medium.

    Parameters
    ----------
    is_slow
        Whether a pass over the matrix costs far more than streaming it from memory would.
    is_held
        Whether the entries are in the memory of some process, and need not be fetched or computed.
    room
        The bytes of the matrix that may be held here at once.
    band_passes
        What reading all of it by bands of rows costs, in passes.
    is_counted
        Whether reads are reported to the running call.
    has_own_moments
        Whether `Operator.gram_matrix`, `Operator.deviations` and `Operator.minus` take one pass
        beside the entries, and so are to be used in place of bands.
    """

    is_slow: bool = False
    is_held: bool = True
    room: float = math.inf
    band_passes: float = 1.0
    is_counted: bool = False
    has_own_moments: bool = False

    def holds(self, length: int) -> bool:
        """Tell whether blocks of this length are kept in this process."""
        return True

    def block(self, length: int, rows: Callable[[int, int], Array]) -> Array:
        """Make a block, in its proper place, from a function of the start and stop of any band."""
        return rows(0, length)

    def adopt(self, value: Any, name: str) -> Array:
        """Return `value` in a working dtype, and in its proper place."""
        return as_array(value, name)

    def export(self, array: Array) -> Any:
        """Return a NumPy array of a result as the user is to get it."""
        return array


@frozen(kw_only=True)
class Evaluated(Medium):
    """That of a matrix whose entries are computed here, as they are needed.

    Attributes
    ----------
    entry_cost
        That of computing one, in the seconds of `randnla.operators.costs`.
    is_symmetric
        Whether a product computes only a triangle.
    kept
        The share of those entries that are kept for later products.
    """

    entry_cost: float
    is_symmetric: bool
    kept: float


@frozen(kw_only=True)
class Integers(Medium):
    """That of an array of integers in memory, which every product has to convert."""


MEMORY = Medium()
INTEGERS = Integers()
