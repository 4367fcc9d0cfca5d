"""Long-axis-sparse operators, which read only the rows that they sample."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csc_array
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.threads import spans
from randnla.core.fields import count, flag, weights
from randnla.core.streams import Key, tile_generator
from randnla.core.types import Array, DType, Sparse, real_dtype
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import KeyedGen

SAMPLE_PIECE_LENGTH = 2**22  # Few columns hold anything, so a piece can be long.
# What is read of the operand at a time, to be worth a call.
_MIN_ROWS = 256
_MIN_ENTRIES = 2**14


@frozen(kw_only=True)
class _Weighted(KeyedGen):
    probabilities: Array | None = weights()

    def __reduce__(self) -> tuple[Any, ...]:  # Plain unpickling would make the array writeable.
        return _rebuild, (type(self), attrs.asdict(self, recurse=False))

    def _distribution(self, m: int) -> Array | None:
        if self.probabilities is None:
            return None
        if len(self.probabilities) != m:
            raise ValueError(
                f"probabilities has length {len(self.probabilities)}, but the axis to be sketched "
                f"has length {m}"
            )
        p = self.probabilities / self.probabilities.max()
        return p / p.sum()


@frozen(kw_only=True)
class LASO(_Weighted):
    """Each row of the sketch is a signed sum of a few sampled rows: LESS, given leverage scores.

    Cheaper than `SASO`, since it reads at most d·nnz rows; but with uniform probabilities it fails
    when the data's weight is in a few rows. It answers only for the entries that it reads.

    Parameters
    ----------
    nnz
        Draws, with replacement, for each long-axis vector.
    probabilities
        Weights along the long axis, which need not sum to 1. Uniform by default.

    References
    ----------
    Dereziński, Liao, Dobriban and Mahoney (2021). Sparse sketches with small inversion bias.
    Murray et al. (2023), §2.4.2.
    """

    nnz: int = count(32)

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        rng = tile_generator(key, 0)
        p = self._distribution(m)
        drawn = np.sort(rng.choice(m, (d, self.nnz), p=p), axis=1)

        # An index that a row has drawn several times is one entry, with that much more weight.
        firsts = np.flatnonzero(np.diff(drawn, axis=1, prepend=-1))
        repeats = np.diff(firsts, append=drawn.size)
        columns = drawn.ravel()[firsts]
        chances = 1 / m if p is None else p[columns]
        values = np.sqrt(repeats / (drawn.size * chances))
        values *= rng.choice([-1, 1], len(values))
        return _LongAxisSparse(firsts // self.nnz, columns, values, dtype, (d, m))


@frozen(kw_only=True)
class Sampling(_Weighted):
    """Choose rows, and rescale them: the cheapest sketch, and only as good as its probabilities.

    With uniform probabilities it fails when the data's weight is in a few rows. It answers only
    for the entries that it reads.

    Parameters
    ----------
    probabilities
        Weights along the long axis, which need not sum to 1. Uniform by default.
    replace
        Whether a row can be chosen twice. If not, each is included with probability proportional
        to its weight, capped at 1, by systematic sampling in a random order.

    References
    ----------
    Madow (1949). On the theory of systematic sampling, II. Murray et al. (2023), §2.4.2.
    """

    replace: bool = flag(True)

    @override
    def _wide(self, d: int, m: int, key: Key, dtype: DType) -> SketchOp:
        rng = tile_generator(key, 0)
        p = self._distribution(m)
        if p is None or self.replace:
            columns = rng.choice(m, d, replace=self.replace, p=p)
            expected = np.full(d, d / m) if p is None else d * p[columns]
        else:
            columns, expected = _systematic_sample(p, d, rng)
        return _LongAxisSparse(np.arange(len(columns)), columns, expected**-0.5, dtype, (d, m))


def _systematic_sample(p: Array, d: int, rng: Generator) -> tuple[Array, Array]:
    """Return distinct indices and their probabilities of inclusion."""
    # The order owes nothing to the sizes of the weights, or rounding would settle their ties.
    order = rng.permutation(len(p))
    order = order[p[order] > 0]
    if len(order) <= d:
        return order, np.ones(len(order))

    # The heaviest rows are certain, and the others share what is left of d by their weights.
    falling = np.sort(p[order])[::-1]
    tails = np.cumsum(falling[::-1])[::-1]
    certain = int(np.argmax(falling[:d] * (d - np.arange(d)) <= tails[:d]))
    enough = tails[certain] / (d - certain)  # the weight from which a row is certain
    inclusion = np.minimum(p[order], enough) / enough

    # Lay those probabilities end to end, and take d points a unit apart from a random start.
    hits = np.searchsorted(np.cumsum(inclusion[:-1]), rng.random() + np.arange(d), "right")
    return order[hits], inclusion[hits]


class _LongAxisSparse(SketchOp):
    """The few columns that are not zero, and where they stand."""

    def __init__(
        self, rows: Array, columns: Array, values: Array, dtype: DType, shape: tuple[int, int]
    ) -> None:
        super().__init__(dtype, shape)
        self._support, places = np.unique(columns, return_inverse=True)
        entries = values.astype(real_dtype(dtype)), (rows, places)
        self._compact = csc_array(entries, shape=(shape[0], len(self._support)))

    @override
    def piece(self, start: int, stop: int) -> Sparse:
        first, last = np.searchsorted(self._support, (start, stop))
        part = self._compact[:, first:last].tocoo()
        places = part.row, self._support[first:last][part.col] - start
        return csc_array((part.data, places), shape=(self.shape[0], stop - start))

    @override
    def piece_length(self) -> int:
        return SAMPLE_PIECE_LENGTH

    @override
    def sample_rows(self, rows: Callable[[Array], Array]) -> Array:
        parts = (slice(*span) for span in spans(len(self._support), max(_MIN_ROWS, self.shape[0])))
        return np.asarray(sum(self._compact[:, part] @ rows(self._support[part]) for part in parts))

    @override
    def window_product(self, start: int, stop: int, X: Array | Sparse) -> Array:
        first, last = np.searchsorted(self._support, (start, stop)).tolist()
        if not isinstance(X, np.ndarray):
            X = X.tocsr()
        total = np.zeros((self.shape[0], X.shape[1]), np.result_type(self.dtype, X.dtype))
        height = max(_MIN_ENTRIES // max(1, X.shape[1]), 2 * self.shape[0])
        for a, b in spans(last - first, height):
            part = slice(first + a, first + b)
            total += multiply(self._compact[:, part], X[self._support[part] - start])
        return total


def _rebuild(cls: type[_Weighted], fields: dict[str, Any]) -> _Weighted:
    return cls(**fields)
