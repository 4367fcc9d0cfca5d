"""Sampling the rows of a Kronecker or Khatri–Rao product by leverage, from its factors alone."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, Generic, NoReturn, Self, TypeVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csc_array
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.span import Span
from randnla.core.checks import check_block
from randnla.core.fields import matrices
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, ArrayLike, DType, Sparse, eps, in_double, real_dtype
from randnla.operators.base import Operator
from randnla.sketching.laso import SAMPLE_PIECE_LENGTH
from randnla.tensor.base import StructuredGen, StructuredOp, check_mode, dropped, swapped
from randnla.tensor.gram_tree import GramTree, forms, pick

Setup = TypeVar("Setup")

# A direction is taken for rounding error within this many eps: of the factors' own precision, and
# of the double precision in which they are factored.
_ENTRY_NOISE = 4
_WORK_NOISE = 16
_DRAW_AGAIN = (
    "a sample by leverage suits only the factors that it was drawn for; use replace or without on "
    "its distribution, which keeps the other set-ups, and draw again"
)
_GRAM_NOISE = 8  # eps for each column: a smaller relative eigenvalue of a Gram matrix is rounding
_BATCH_ENTRIES = 2**19  # A batch of draws holds about so many: a small square matrix for each.


class _RowSample(StructuredOp):
    """The rows with the multi-indices `indices`, each times its entry of `weights`."""

    def __init__(
        self, dims: tuple[int, ...], indices: list[Array], chances: Array, dtype: DType
    ) -> None:
        super().__init__(len(chances), dims, dtype)
        self.indices = tuple(indices)
        self.weights = (len(chances) * chances) ** -0.5  # They can overflow single precision.

    @override
    def _share(self, k: int, F: Operator) -> Array:
        return F.rows(self.indices[k])

    @override
    def _combine(self, shares: list[Array]) -> Array:
        return reduce(np.multiply, shares, self.weights[:, None])

    @override
    def sample_function(self, entries: Callable[..., Array]) -> Array:
        values = entries(*self.indices)
        return (self.weights * values.T).T.astype(np.result_type(self.dtype, values))

    @override
    def piece(self, start: int, stop: int) -> Sparse:
        flat = np.ravel_multi_index(self.indices, self.dims)
        rows = np.flatnonzero((start <= flat) & (flat < stop))
        weights = self.weights[rows].astype(real_dtype(self.dtype))
        return csc_array((weights, (rows, flat[rows] - start)), shape=(len(flat), stop - start))

    @override
    def piece_length(self) -> int:
        return SAMPLE_PIECE_LENGTH

    @override
    def _without(self, k: int) -> NoReturn:
        raise TypeError(_DRAW_AGAIN)

    @override
    def _redrawn(self, k: int, rng: Generator) -> NoReturn:
        raise TypeError(_DRAW_AGAIN)

    @override
    def _resampled(self, rng: Generator) -> NoReturn:
        raise TypeError(_DRAW_AGAIN)


@frozen(kw_only=True, slots=False)
class _FromFactors(StructuredGen, Generic[Setup]):
    factors: tuple[Array, ...] = matrices()

    @property
    def dims(self) -> tuple[int, ...]:  # type: ignore[override]
        """The mode sizes."""
        return tuple(map(len, self.factors))

    @abstractmethod
    def _set_up(self, F: Array) -> Setup:
        """Do the work that depends on one factor alone."""

    @cached_property
    def _setups(self) -> list[Setup]:
        return [self._set_up(F) for F in self.factors]

    def replace(self, k: int, factor: ArrayLike) -> Self:
        """Return the distribution with another factor in place `k`. Only its set-up is redone."""
        k = check_mode(k, self.dims)
        F = check_block(factor, "factor") + 0
        F.flags.writeable = False
        return self._with(swapped(self.factors, k, F), swapped(self._setups, k, self._set_up(F)))

    def without(self, k: int) -> Self:
        """Return the distribution for the product of all factors but one. No set-up is redone."""
        k = check_mode(k, self.dims, is_dropped=True)
        return self._with(dropped(self.factors, k), dropped(self._setups, k))

    def _with(self, factors: list[Array], setups: list[Setup]) -> Self:
        """Share the factors, which the constructor would copy and check again."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), factors=tuple(factors), _setups=setups)
        other.__attrs_post_init__()
        return other

    def __attrs_post_init__(self) -> None:
        """Check that the factors go together."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.factors)


@frozen(kw_only=True, slots=False)
class ProductLeverageSampling(_FromFactors[Array]):
    """Draw each mode's index by the leverage scores of its own factor.

    That is exact leverage-score sampling for `Kronecker`. For `KhatriRao` the product of the scores
    is an upper bound, which can need n^(modes − 1) times the rows that `KhatriRaoLeverageSampling`
    does. An operator that it draws has `indices` and `weights`, and answers only for the entries
    that it reads.

    Parameters
    ----------
    factors
        Those of the product that is to be sampled, which are copied.

    References
    ----------
    Cheng, Peng, Liu and Perros (2016). SPALS: fast alternating least squares via implicit leverage
    scores sampling. Murray et al. (2023), §7.2.5.
    """

    @override
    def _set_up(self, F: Array) -> Array:
        """Return the cumulative distribution, between 0 and 1."""
        # Scores in single precision would move the draws, as the totals are 1/m apart.
        precise = F.astype(in_double(F.dtype), copy=False)
        Q = Span(precise, noise=max(_WORK_NOISE, eps(F.dtype) / eps(precise.dtype))).Q
        scores = column_norms(Q.T) ** 2 if Q.size else np.ones(len(F))
        totals = np.append(0, np.cumsum(scores))
        return totals / totals[-1]

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        indices = [np.searchsorted(totals, rng.random(d), "right") - 1 for totals in self._setups]
        chances = [
            totals[I + 1] - totals[I] for totals, I in zip(self._setups, indices, strict=True)
        ]
        return _RowSample(self.dims, indices, np.prod(chances, axis=0), dtype)


@frozen(kw_only=True, slots=False)
class KhatriRaoLeverageSampling(_FromFactors[GramTree]):
    """Exact leverage-score sampling of a Khatri–Rao product, one mode's index after another.

    After a set-up of O(mn²) for each factor, which is kept, a sample costs O(n³ + n² log m) for
    each. It works from Gram matrices in double precision. Once the columns are scaled, it takes a
    singular value as zero below about 1e-7 of the largest, or 5e-7 with a factor in single
    precision. The operator is like that of `ProductLeverageSampling`.

    Parameters
    ----------
    factors
        Those of the product that is to be sampled, which are copied.

    References
    ----------
    Bharadwaj, Malik, Murray, Grigori, Buluç and Demmel (2023). Fast exact leverage score sampling
    from Khatri–Rao products with applications to tensor decomposition. Murray et al. (2023),
    §7.2.5.
    """

    @override
    def __attrs_post_init__(self) -> None:
        widths = {F.shape[1] for F in self.factors}
        if len(widths) > 1:
            raise ValueError(f"factors must have one number of columns, not {sorted(widths)}")

    @override
    def _set_up(self, F: Array) -> GramTree:
        return GramTree(F)

    @override
    def _draw(self, d: int, dtype: DType, rng: Generator) -> StructuredOp:
        trees = self._setups

        # AᴴA is the entrywise product of the factors' Gram matrices. Its pseudoinverse is WWᴴ, so
        # the score of a row a is ‖aW‖².
        w, V = np.linalg.eigh(reduce(np.multiply, (tree.gram for tree in trees)))
        noise = _ENTRY_NOISE * max(eps(F.dtype) for F in self.factors)
        kept = w > max(_GRAM_NOISE * len(w) * eps(w.dtype), noise**2) * w[-1]
        if not kept.any():
            indices = [rng.integers(m, size=d) for m in self.dims]
            return _RowSample(self.dims, indices, np.full(d, 1 / math.prod(self.dims)), dtype)
        W = V[:, kept] / np.sqrt(w[kept])

        rows = np.ones((d, len(w)), W.dtype)  # each sample's product over the modes so far
        indices = []
        for k, tree in enumerate(trees):
            # Summed over the later modes, the score of b is b·M·bᴴ: a mixture of the |b·v|², for
            # the columns v of a square root of M.
            M = reduce(np.multiply, (later.gram.conj() for later in trees[k + 1 :]), W @ W.conj().T)
            V = _square_root(M)

            # Each sample draws its v, by the total of that part over this mode.
            parts = V.T.conj()[:, :, None] * tree.gram * V.T[:, None]
            H = rows * ratio(1.0, column_norms(rows.T))[:, None]
            uniforms = rng.random(d)
            batches = spans(d, _BATCH_ENTRIES // len(w) ** 2)
            chosen = np.concatenate([pick(forms(H[a:b], parts), uniforms[a:b]) for a, b in batches])

            # Then it draws its index, in proportion to |b·v|².
            I = tree.draw(H * V.T[chosen], rng)
            indices.append(I)
            rows = rows * tree.F[I]

        chances = column_norms((rows @ W).T) ** 2 / kept.sum()
        return _RowSample(self.dims, indices, chances, dtype)


def _square_root(M: Array) -> Array:
    """Return the Hermitian root, which is continuous in M.

    Eigenvectors would serve as well, but where eigenvalues tie, rounding would choose the draws.
    """
    w, V = np.linalg.eigh(M)
    return (V * np.sqrt(np.where(w > len(w) * eps(w.dtype) * w[-1], w, 0))) @ V.conj().T


def _rebuild(cls: type[_FromFactors[Any]], factors: tuple[Array, ...]) -> _FromFactors[Any]:
    return cls(factors=factors)
