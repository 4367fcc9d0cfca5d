"""A copy of a dense matrix in single precision, whose products read half as much memory."""

from functools import singledispatch

import numpy as np

from randnla.backend import dense
from randnla.backend.rounding import round_into
from randnla.backend.threads import parallel_map, spans
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.views.widened import widened

_PLENTY = 3  # Memory must hold A so many times. A and the copy then take at most half of it.
_BAND_HEIGHT = 256  # rows: enough for whole pages of each column, if A is in Fortran order


def has_room_for_copy(entries: int) -> bool:
    """Tell whether memory is plentiful, beside a float64 matrix of so many entries."""
    return fits_in_memory(_PLENTY * entries, np.dtype(np.float64))


@singledispatch
def single_copy(A: Operator, X: Array) -> Operator | None:
    """Return A with its entries rounded, for products with blocks like X; or ``None``.

    The copy is in C order, whatever A's is, and its products are summed in double precision. It is
    made only if A has a rounded view, memory is plentiful, and the compiled loops can read it.
    """
    m, n = A.shape
    is_dense = A.stored_entries == m * n and not A.medium.is_slow
    if not (is_dense and has_room_for_copy(m * n)):
        return None
    rounded = A.rounded()
    if rounded is None:
        return None
    entries = np.empty((m, n), rounded.dtype)  # It takes no memory until it is filled.
    if not dense.suits_loops(entries, X):
        return None

    def fill(band: tuple[int, int]) -> None:
        round_into(entries[slice(*band)], A.read_band(*band))

    parallel_map(fill, spans(m, _BAND_HEIGHT))
    return widened(DenseOperator(entries, A.name))
