"""The factors of a table, and the dependences among their levels, as a Gram matrix shows them.

A *factor* is a run of columns that are orthogonal to each other, as the indicators of a categorical
variable are. A covariate is a factor with one level.
"""

import numpy as np
from scipy.sparse import csc_array

from randnla.backend.gram import pair_components
from randnla.core.types import Array, Sparse, eps

ROUNDING = 64  # eps of a diagonal entry: what a sum along its row may be off by


def find_factors(G: Sparse, most: int) -> Array | None:
    """Return where each factor starts, and the order of G; or ``None`` if there are over `most`.

    G is in canonical CSR form.
    """
    n = G.shape[0]
    places = _diagonal_places(G)
    has_left = places > G.indptr[:-1]
    nearest = np.full(n, -1)  # the last column before each that is not orthogonal to it
    nearest[has_left] = G.indices[places[has_left] - 1]
    reach = np.maximum.accumulate(nearest)

    # A factor ends at the first column that is not orthogonal to one of its own.
    starts = [0]
    while starts[-1] < n:
        if len(starts) > most:
            return None
        starts.append(int(np.searchsorted(reach, starts[-1])))
    return np.array(starts)


class FactorPairs:
    """The graphs that join the levels of two factors wherever they share a row, for every pair.

    Attributes
    ----------
    degrees
        For each column and each factor, how many of its levels the column meets.
    """

    def __init__(self, G: Sparse, starts: Array) -> None:
        self._G = G
        self._factors = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.degrees, self._labels = pair_components(G, starts)

    def null_vectors(self, diagonal: Array) -> Sparse:
        """Return a column for each component whose levels of the two factors cover the same rows.

        It is 1 on the levels of one factor and −1 on those of the other. They may be dependent.
        """
        # A factor covers a column if the column's products with its levels add up to the diagonal.
        n, count = self.degrees.shape
        degrees = self.degrees.ravel()
        is_linked = degrees > 0
        sums = np.zeros(n * count, self._G.dtype)
        sums[is_linked] = np.add.reduceat(self._G.data, (np.cumsum(degrees) - degrees)[is_linked])
        allowed = ROUNDING * eps(sums.dtype) * diagonal[:, None]
        is_covered = np.abs(sums.reshape(n, count) - diagonal[:, None]) < allowed
        is_covered[np.arange(n), self._factors] = False

        # A component gives a null vector if all of its columns are covered.
        is_null = np.zeros(n * count, bool)
        is_null[self._labels[is_covered]] = True
        is_null[self._labels[~is_covered]] = False
        rows, partners = np.nonzero(is_null[self._labels])
        signs = np.where(partners > self._factors[rows], 1.0, -1.0)
        columns = (np.cumsum(is_null) - 1)[self._labels[rows, partners]]
        return csc_array((signs, (rows, columns)), (n, np.count_nonzero(is_null)))


def _diagonal_places(G: Sparse) -> Array:
    """Return where each row reaches the diagonal, by bisection in the rows that are still open."""
    low = G.indptr[:-1].astype(np.intp)
    high = G.indptr[1:].astype(np.intp)
    rows = np.flatnonzero(low < high)
    while len(rows):
        middle = (low[rows] + high[rows]) // 2
        is_left = G.indices[middle] < rows
        low[rows[is_left]] = middle[is_left] + 1
        high[rows[~is_left]] = middle[~is_left]
        rows = rows[low[rows] < high[rows]]
    return low
