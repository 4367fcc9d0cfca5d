"""Sketches whose rows are tensors in a factored form, and the two-stage sketch."""

import math
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import issparse
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.fields import choice, component, count, lengths
from randnla.core.memory import require_memory
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, Sparse
from randnla.operators.base import Operator
from randnla.operators.sketch import SketchOp
from randnla.sketching.base import SketchOpGen, draw, stored
from randnla.sketching.dense import Gaussian
from randnla.sketching.saso import SASO
from randnla.tensor.base import StructuredGen, StructuredOp, dropped, swapped
from randnla.tensor.products import PANEL_ENTRIES, khatri_rao

# By default the first stage keeps 32 of each mode, unless their product, which the second stage
# holds, would pass about 2¹⁸. But it leaves that stage 16 columns for each row.
_MODE_SIZE = 32
_LOG2_PRODUCT = 18
_OVERSAMPLING = 16
_OUTER_COLUMN_ENTRIES = 16  # memory that is allowed for each column of the second stage


class _FactoredRows(StructuredOp):
    """Each row has a core for each mode, with uncorrelated entries of variance 1."""

    _sketch: SketchOpGen | None = None

    def __init__(
        self,
        d: int,
        dims: tuple[int, ...],
        ranks: list[tuple[int, ...]],
        distribution: str,
        dtype: DType,
        rng: Generator,
        sketch: SketchOpGen | None = None,
    ) -> None:
        super().__init__(d, dims, dtype)
        self.may_lose_rank = distribution != "gaussian" or sketch is not None
        self._ranks = ranks
        self._sketch = sketch
        shapes = [(d * math.prod(rank), m) for rank, m in zip(ranks, dims, strict=True)]
        require_memory(sum(map(math.prod, shapes)), dtype, "The cores of the sketching operator")
        self._cores = [self._core(shape, rng) for shape in shapes]

    def _core(self, shape: tuple[int, int], rng: Generator) -> Array | Sparse:
        if self._sketch is not None:
            return _drawn_core(self._sketch, *shape, rng, self.dtype)
        if self.may_lose_rank:  # Gaussian entries cannot, so these are signs.
            return (2 * rng.integers(2, size=shape) - 1).astype(self.dtype)
        return standard_normal(rng, shape, self.dtype)

    @override
    def _without(self, k: int) -> dict[str, Any]:
        return {"_cores": dropped(self._cores, k), "_ranks": dropped(self._ranks, k)}

    @override
    def _redrawn(self, k: int, rng: Generator) -> dict[str, Any]:
        return {"_cores": swapped(self._cores, k, self._core(self._cores[k].shape, rng))}

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return np.asarray(self._cores[k] @ F).reshape(self.shape[0], *self._ranks[k], -1)


def _drawn_core(sketch: SketchOpGen, d: int, m: int, rng: Generator, dtype: DType) -> Any:
    """Return a d×m sketch, as sparse as it comes, whose entries have variance 1."""
    S = draw(sketch, d + (d == m), m, rng, dtype)  # A square one would be the identity.
    entries: Any = S.piece(0, max(d, m))
    if issparse(entries):
        entries = entries.tocsr()
    # A sketch may favour some places on its short side, as the unequal blocks of a SASO do.
    shuffled = entries[rng.permutation(d)][:, rng.permutation(m)]
    return math.sqrt(min(d, m)) * shuffled


class _CPRows(_FactoredRows):
    @override
    def _combine(self, shares: list[Array]) -> Array:
        terms = self._cores[0].shape[0]  # in all the rows
        return np.asarray(reduce(np.multiply, shares).sum(axis=1) / math.sqrt(terms))


class _TrainRows(_FactoredRows):
    @override
    def _combine(self, shares: list[Array]) -> Array:
        # A train that has lost an end has a bond to spare there, of which one index is read.
        row = shares[0][:, 0] / math.sqrt(self.shape[0])
        for share in shares[1:]:
            row = np.einsum("dac,dabc->dbc", row, share) / math.sqrt(share.shape[1])
        return np.asarray(row[:, 0])


@frozen(kw_only=True)
class KhatriRaoSketch(StructuredGen):
    """Each row is a Kronecker product of random vectors: the simplest, for two or three modes.

    Its variance grows as 3 to the number of modes; `TensorTrainSketch` tames that.

    Parameters
    ----------
    dims
        The size of each mode.
    distribution
        Of the entries of the random factors: ``"gaussian"`` or ``"rademacher"``.
    sketch
        Draws each factor, in place of `distribution`. With `SASO` the factors are sparse, which is
        quicker on long modes, but has more variance where the data's weight is in a few entries.

    References
    ----------
    Biagioni, Beylkin and Beylkin (2015). Randomized interpolative decomposition of separated
    representations. Sun, Guo, Tropp and Udell (2018). Tensor random projection for low memory
    dimension reduction. Murray et al. (2023), §7.2.1.
    """

    dims: tuple[int, ...] = lengths()
    distribution: str = choice("gaussian", "rademacher")
    sketch: SketchOpGen | None = component(SketchOpGen, None)

    def __attrs_post_init__(self) -> None:
        if self.sketch is not None and self.distribution != "gaussian":
            raise ValueError("give a distribution or a sketch for the factors, not both")

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        ranks: list[tuple[int, ...]] = [(1,)] * len(self.dims)
        return _CPRows(d, self.dims, ranks, self.distribution, dtype, rng, self.sketch)


@frozen(kw_only=True)
class CPSketch(StructuredGen):
    """Each row is a sum of `rank` Kronecker products, which divides the excess variance by that.

    Parameters
    ----------
    dims
        The size of each mode.
    rank
        The terms in a row.
    distribution
        Of the entries of the random factors: ``"gaussian"`` or ``"rademacher"``.

    References
    ----------
    Rakhshan and Rabusseau (2020). Tensorized random projections. Murray et al. (2023), §7.2.1.
    """

    dims: tuple[int, ...] = lengths()
    rank: int = count(4)
    distribution: str = choice("gaussian", "rademacher")

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        return _CPRows(d, self.dims, [(self.rank,)] * len(self.dims), self.distribution, dtype, rng)


@frozen(kw_only=True)
class TensorTrainSketch(StructuredGen):
    """Each row is a tensor train: for many modes, as each scales the variance by 1 + 2/rank.

    Parameters
    ----------
    dims
        The size of each mode.
    rank
        That of each train.
    distribution
        Of the entries of the random factors: ``"gaussian"`` or ``"rademacher"``.

    References
    ----------
    Rakhshan and Rabusseau (2020). Tensorized random projections. Murray et al. (2023), §7.2.1.
    """

    dims: tuple[int, ...] = lengths()
    rank: int = count(4)
    distribution: str = choice("gaussian", "rademacher")

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        bonds = [1, *[self.rank] * (len(self.dims) - 1), 1]
        return _TrainRows(d, self.dims, list(pairwise(bonds)), self.distribution, dtype, rng)


@frozen(kw_only=True)
class TwoStageSketch(StructuredGen):
    """Sketch each mode, and then the product of what is left: for a few long modes.

    Parameters
    ----------
    dims
        The mode sizes.
    sizes
        What each is reduced to, where it is longer. By default each keeps 32, or fewer if their
        product would pass about 2¹⁸, but at least (16d)^(1/modes). The second stage holds that
        product.
    inner, outer
        The distributions of the two stages.

    References
    ----------
    Iwen, Needell, Rebrova and Zare (2021). Lower memory oblivious (tensor) subspace embeddings with
    fewer random bits: modewise methods for least squares. Murray et al. (2023), §7.2.1.
    """

    dims: tuple[int, ...] = lengths()
    sizes: tuple[int, ...] | None = lengths(optional=True)
    inner: SketchOpGen = component(SketchOpGen, Gaussian())
    outer: SketchOpGen = component(SketchOpGen, SASO())

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        sizes = self._sizes(d)
        require_memory(
            _OUTER_COLUMN_ENTRIES * math.prod(sizes),
            dtype,
            "The second stage",
            "Lower sizes, or use RecursiveSketch.",
        )
        inner = [draw(self.inner, p, m, rng, dtype) for p, m in zip(sizes, self.dims, strict=True)]
        outer = stored(draw(self.outer, d, math.prod(sizes), rng, dtype))
        return _TwoStages(inner, outer, (self.inner, self.outer), dtype)

    def _sizes(self, d: int) -> list[int]:
        """Return what the first stage leaves of each mode."""
        root = 1 / len(self.dims)
        affordable = min(_MODE_SIZE, round(2 ** (_LOG2_PRODUCT * root)))
        each = max(affordable, math.ceil((_OVERSAMPLING * d) ** root))
        while math.prod(min(m, each) for m in self.dims) < d:  # Long modes make up for short ones.
            each *= 2

        wanted = self.sizes or [each] * len(self.dims)
        sizes = [min(m, size) for m, size in zip(self.dims, wanted, strict=False)]
        if len(wanted) != len(self.dims) or math.prod(sizes) < d:
            raise ValueError(
                f"sizes={self.sizes} must go with dims={self.dims}, and multiply to at least {d}"
            )
        return sizes


class _TwoStages(StructuredOp):
    # The oldest pickles do not say what they were drawn from.
    _distributions: tuple[SketchOpGen, SketchOpGen] = Gaussian(), SASO()

    def __init__(
        self,
        inner: list[SketchOp],
        outer: SketchOp,
        distributions: tuple[SketchOpGen, SketchOpGen],
        dtype: DType,
    ) -> None:
        super().__init__(outer.shape[0], tuple(S.shape[1] for S in inner), dtype)
        self._inner = inner
        self._outer = outer
        self._distributions = distributions

    @override
    def _without(self, k: int) -> dict[str, Any]:
        return {"_inner": dropped(self._inner, k)}

    @override
    def _redrawn(self, k: int, rng: Generator) -> dict[str, Any]:
        fresh = draw(self._distributions[0], *self._inner[k].shape, rng, self.dtype)
        return {"_inner": swapped(self._inner, k, fresh)}

    @override
    def _resampled(self, rng: Generator) -> dict[str, Any]:
        return {"_outer": stored(draw(self._distributions[1], *self._outer.shape, rng, self.dtype))}

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return np.asarray(self._inner[k] @ F)

    @override
    def _combine(self, shares: list[Array]) -> Array:
        length = math.prod(map(len, shares))  # With modes left out, the first columns serve.
        outer = self._outer if length == self._outer.shape[1] else self._outer[:, :length]
        panels = spans(shares[0].shape[1], PANEL_ENTRIES // length)
        return np.hstack(
            [outer.product(khatri_rao([X[:, a:b] for X in shares])) for a, b in panels]
        )
