"""The first and second moments of the columns, a band of rows at a time."""

from typing import Any

import numpy as np

from randnla.core.scaling import column_norms
from randnla.core.types import Array, DType
from randnla.operators import blocks
from randnla.operators.passes import Band, RowPass, all_rows

SMALL_BAND = 2**13  # entries, below which a band costs less than the call that handles it

# A band that is only summed stays in cache, and small.
_CACHED_ENTRIES = 2**18
_CACHED_SHARE = 32

# One that is squared must be tall for BLAS to be at its speed, but is an eighth of A at most.
_SQUARED_ENTRIES = 2**17
_SQUARED_ROWS = 4096
_SQUARED_SHARE = 8


def banded_deviations(A: Band, centre: Array) -> tuple[Array, Array]:
    """Do the work of `Operator.deviations` a band of rows at a time, in double precision."""
    m, n = A.shape
    centre = centre.astype(np.result_type(centre, np.float64))

    def of_band(band: Band, _: slice) -> tuple[None, tuple[Array, Array]]:
        D = all_rows(band) - centre
        return None, (D.sum(axis=0) / m, column_norms(D))

    height = max(SMALL_BAND // n, min(m // _CACHED_SHARE, _CACHED_ENTRIES // n), 1)
    return A.run_pass(RowPass(of_band, combine=merged_deviations, height=height))[1]


def merged_deviations(first: Any, second: Any) -> tuple[Array, Array]:
    """Combine two shares of the means, and the norms that go with them."""
    return first[0] + second[0], np.hypot(first[1], second[1])


def banded_gram(A: Band, dtype: DType) -> Array:
    """Return AᴴA, computed in `dtype`."""

    def of_band(band: Band, _: slice) -> tuple[None, Array]:
        X = all_rows(band).astype(dtype, copy=False)
        return None, blocks.inner(X, X)

    m, n = A.shape
    height = max(_SQUARED_ENTRIES // n, min(m // _SQUARED_SHARE, _SQUARED_ROWS), 1)
    return A.run_pass(RowPass(of_band, height=height))[1]
