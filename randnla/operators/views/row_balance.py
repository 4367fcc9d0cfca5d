"""How far a diagonal outweighs the rest of each row, and how much of that may be rounding."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from randnla.core.scaling import ratio
from randnla.core.types import Array, DType, Sparse, eps, in_double, real_dtype

# Rounding that the entries do not show is believed up to what a million equal terms leave, in eps;
# and in single precision, up to what six printed digits do.
_MOST_ROUNDING = 2**16
PRINTED = 1e-5
_MOST_IN_ALL = 2**20  # eps, over all the rows. More is a shift: it would take over 1e7 terms.
_MARGIN = 8


def most_rounding(dtype: DType) -> float:
    """Return the largest share of a row's size that passes for rounding without being measured."""
    return min(_MOST_ROUNDING * eps(dtype), PRINTED)


def row_sums(S: Sparse, terms: Array) -> Array:
    """Add up, for each row of a CSR matrix, the `terms` that stand in place of its entries.

    NumPy adds in pairs, and so loses a few eps. A sparse product adds one by one, and of k equal
    terms loses about k/10 eps.
    """
    sums = np.zeros(S.shape[0], in_double(terms.dtype))
    filled = np.flatnonzero(np.diff(S.indptr))
    sums[filled] = np.add.reduceat(terms.astype(sums.dtype, copy=False), S.indptr[filled])
    return sums


class RowBalance:
    """The rows of a Hermitian CSR matrix, as they are stored.

    Nothing says how many terms were summed into an entry: an edge of BᴴWB may be repeated any
    number of times. So there is a `likely` rounding, a `usual` bound on it, and an `utmost`.

    Attributes
    ----------
    sizes
        The sum of the magnitudes in each row.
    excess
        The diagonal entry, less the other magnitudes.
    unit
        The most that rounding each entry once or twice does to that.
    """

    def __init__(self, entries: Sparse, diagonal: Array) -> None:
        self._entries = entries
        self._diagonal = diagonal
        self._eps = eps(entries.dtype)
        self.sizes = row_sums(entries, np.abs(entries.data))
        self.excess = 2 * diagonal - self.sizes
        self.unit = self._eps * self.sizes
        self.most_rounding = most_rounding(entries.dtype)

    @cached_property
    def likely(self) -> Array:
        """What summing the entries of a row leaves in its excess, to three standard deviations.

        Equal terms round alike, and lose far more. So a row beyond that is added up again, and if
        that gives its diagonal entry, all of its excess is rounding.
        """
        terms = np.diff(self._entries.indptr)
        likely = (1 + np.sqrt(terms) / 5) * self.unit
        excess = np.abs(self.excess)
        rows = np.flatnonzero((likely < excess) & (excess <= terms * self.unit))
        rows = rows[self._plain_sums(rows) == self._diagonal[rows]]
        likely[rows] += excess[rows]
        return np.asarray(likely)

    @cached_property
    def usual(self) -> Array:
        """What summing the entries of a row all but surely stays within."""
        terms = np.diff(self._entries.indptr)
        return np.asarray(np.maximum((1 + np.sqrt(terms) / 2) * self.unit, self.likely))

    @cached_property
    def utmost(self) -> Array:
        """The largest excess that could be rounding, by the evidence of the other rows."""
        ceiling = np.maximum(self.most_rounding * self.sizes, self.usual)
        excess = np.abs(self.excess)
        is_open = (self.unit < excess) & (excess <= ceiling)
        if not is_open.any():
            return self.usual
        if self._has_exact_sums():
            return self.unit
        if (excess <= self.usual)[is_open].all():
            return self.usual
        # Repeated edges leave their mark on most rows, and the most on the heavy ones. A tie to
        # ground stands out in a few. A leaf shows nothing: its two entries are the same sum.
        terms = np.diff(self._entries.indptr)
        shares = ratio(excess, self.sizes)[terms > 2]
        noise = float(np.median(shares)) if len(shares) else 0.0
        if not self._eps < noise <= _MOST_IN_ALL * self._eps / max(len(shares), 1):
            noise = self._eps
        magnitudes = np.abs(self._entries.data)
        terms = np.maximum(terms, self.sizes / np.median(magnitudes[magnitudes > 0]))
        return np.clip(np.minimum(_MARGIN * noise * terms, 1) * self.sizes, self.usual, ceiling)

    def has_equal_ties(self, labels: Array, count: int) -> Array:
        """Tell for each component whether its excess looks put there, not left by rounding.

        A ground, a shift or a damping gives each row that it touches the same excess, or the same
        share of its size. What long sums lose differs from row to row.
        """
        rows = np.flatnonzero(np.abs(self.excess) > self.likely)
        is_equal = np.zeros(count, bool)
        for scale in (1, self.sizes[rows]):
            low = np.zeros(count)
            high = np.full(count, np.inf)
            np.maximum.at(low, labels[rows], (self.excess[rows] - self.likely[rows]) / scale)
            np.minimum.at(high, labels[rows], (self.excess[rows] + self.likely[rows]) / scale)
            is_equal |= (low <= high) & np.isfinite(high)
        return is_equal

    def _plain_sums(self, rows: Array) -> Array:
        """Add the magnitudes off the diagonal one by one, in their own precision."""
        part = self._entries[rows]
        is_off = part.indices != np.repeat(rows, np.diff(part.indptr))
        magnitudes = csr_array((np.abs(part.data) * is_off, part.indices, part.indptr), part.shape)
        return np.asarray(magnitudes @ np.ones(part.shape[1], magnitudes.dtype))

    def _has_exact_sums(self) -> bool:
        """Tell whether the weights, such as integers, have too few digits for any sum to round."""
        largest = np.abs(self._diagonal).max().astype(real_dtype(self._entries.dtype))
        step = _MARGIN * float(np.spacing(largest))

        def count_off_grid(values: Array) -> int:
            with np.errstate(all="ignore"):
                steps = np.abs(values).astype(float, copy=False) / step
            return int(np.count_nonzero(steps != np.rint(steps)))

        return count_off_grid(self._entries.data) == count_off_grid(self._diagonal)
