"""Leverage scores of a rank-k approximation, and choosing columns by them."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pivoting import ColumnSelector, Pivoting, StrongRRQR
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_finite, check_rank
from randnla.core.components import check_shapes, complaint
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.scaling import column_norms
from randnla.core.streams import as_generator, draw_distinct, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, real_dtype
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog, sample_range
from randnla.lowrank.skeleton.column_id import select
from randnla.lowrank.spectral.svd import QBSVD, SVDecomposer, checked_svd
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.sampling.leverage import LeverageEstimator, SketchedLeverage
from randnla.sampling.rank import significant_triplets

_NUDGE = 1e-3  # of a column's length: well above rounding, and too little to spoil the pivots
_LEAST_VALUE = 0.25  # of a sample that misses no direction; its Gram matrix is about I on average


class SubspaceLeverageEstimator(Algorithm):
    """A way to compute the leverage scores of the rows of a near-best rank-k approximation.

    Built in: `PowerLeverage`, `SVDLeverage`.
    """

    @abstractmethod
    def __call__(self, A: Operand, k: int, *, rng: RNGLike = None) -> Array:
        """Return scores that sum to `k`, or to the rank of A if that is lower."""


@frozen(kw_only=True)
class SVDLeverage(SubspaceLeverageEstimator):
    """The exact scores of the approximation that any SVD finds: the usual choice.

    Vectors of rounding errors are left out: those whose values are within `DirectSVD`'s allowance
    of zero, or within 4 eps of the rows and columns that they draw on. If single precision leaves
    that in doubt, `svd` is called again on a view of a stored A in double.

    Parameters
    ----------
    svd
        Finds the approximation.

    References
    ----------
    Drineas, Magdon-Ismail, Mahoney and Woodruff (2012). Fast approximation of matrix coherence and
    statistical leverage, Algorithm 5. Murray et al. (2023), §6.2.2.
    """

    svd: SVDecomposer = component(SVDecomposer, QBSVD())

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        U = _leading_vectors(self.svd, A, check_rank(k, A), as_generator(rng))
        return np.minimum(blocks.column_norms(U.T) ** 2, 1).astype(real_dtype(A.dtype))


@frozen(kw_only=True)
class PowerLeverage(SubspaceLeverageEstimator):
    """The scores of 2k columns from power iteration, scaled to sum to k: no SVD is taken.

    They bound, to about a factor of 2, those of an approximation that is near best in the spectral
    norm.

    Parameters
    ----------
    tsog
        Does the power iteration.
    leverage
        Scores its columns.

    References
    ----------
    Drineas, Magdon-Ismail, Mahoney and Woodruff (2012). Fast approximation of matrix coherence and
    statistical leverage, Algorithm 4. Murray et al. (2023), §6.2.2.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1(p=4))
    leverage: LeverageEstimator = component(LeverageEstimator, SketchedLeverage())

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        width = min(2 * check_rank(k, A), *A.shape)
        Y = sample_range(A, checked_tsog(self.tsog, A, width, rng), rng)

        # Mixed with the others, a column that is only rounding error cannot pass for a direction.
        mixing = np.linalg.qr(standard_normal(rng, (Y.shape[1], Y.shape[1]), A.dtype)).Q
        scores = _scores(self.leverage, as_operator(blocks.times(Y, mixing)), rng=rng)

        total = float(blocks.column_sums(scores[:, None])[0])
        return (scores * (k / max(k, total))).astype(real_dtype(A.dtype))


@frozen(kw_only=True)
class LeverageSelector(ColumnSelector):
    """Draw distinct columns in proportion to their leverage scores.

    It does not notice that columns are alike, so it needs several times `rank` of them to span a
    rank-`rank` approximation. `LeveragePivotSelector` needs no more than that rank.

    Parameters
    ----------
    leverage
        Scores the rows of Aᴴ.
    rank
        That of the scores; by default, the number of columns to draw.

    References
    ----------
    Drineas, Mahoney and Muthukrishnan (2008). Relative-error CUR matrix decompositions.
    """

    leverage: SubspaceLeverageEstimator = component(SubspaceLeverageEstimator, SVDLeverage())
    rank: int | None = count(None)

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        rank = min(check_rank(k, A), self.rank or k)
        scores = _scores(self.leverage, A.H, rank, rng=rng)
        return draw_distinct(np.asarray(scores), k, rng)


@frozen(kw_only=True)
class LeveragePivotSelector(ColumnSelector):
    """Draw more columns than needed by leverage, then pivot on their part of Vᴴ down to k.

    Parameters
    ----------
    svd
        Finds the k leading right singular vectors V.
    pivoting
        Chooses among the columns drawn, each divided by the root of its chance.
    sampling_factor
        About this many times k·log(k + 2) are drawn, and more if they miss a direction.

    References
    ----------
    Boutsidis, Mahoney and Drineas (2009). An improved approximation algorithm for the column subset
    selection problem. Murray et al. (2023), §4.3.4.
    """

    svd: SVDecomposer = component(SVDecomposer, QBSVD())
    pivoting: Pivoting = component(Pivoting, StrongRRQR())
    sampling_factor: float = real(4.0, minimum=1.0)

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        V = np.asarray(_leading_vectors(self.svd, A.H, check_rank(k, A), rng))
        scores = column_norms(V.T) ** 2
        rank = V.shape[1]

        # Draw columns by their scores, twice as many each time, until they miss no direction.
        J = np.arange(0)
        factor = self.sampling_factor * math.log(k + 2)
        while len(J) < rank:
            chances = np.minimum(factor * scores, 1)
            drawn = np.flatnonzero(rng.random(len(V)) < chances)
            # Rescaling makes most of them equally long, and rounding should not break those ties.
            nudges = 1 + _NUDGE * rng.random(len(drawn))
            sample = blocks.scale(V[drawn].conj().T, nudges / np.sqrt(chances[drawn]))
            if len(drawn) >= rank and np.linalg.svdvals(sample)[-1] > _LEAST_VALUE:
                J = drawn[select(self.pivoting, sample, rank, rng)]
            factor *= 2
        return np.append(J, draw_distinct(scores, k - len(J), rng, J))


def _leading_vectors(svd: SVDecomposer, A: Operator, k: int, rng: Generator) -> Array:
    """Return up to k left singular vectors, without those whose values are rounding errors."""
    U, _, _ = significant_triplets(lambda A: checked_svd(svd, A, k, rng=rng), A)
    return blocks.adopt(U, A, "svd")


def _scores(leverage: Any, A: Operator, *rank: int, rng: Generator) -> Array:
    """Call any estimator of leverage, and require a non-negative score for each row."""
    scores = leverage(A, *rank, rng=rng)
    check_shapes(leverage, "leverage", scores, scores=A.shape[:1])
    name = "the result of leverage"
    scores = check_finite(A.medium.adopt(scores, name), name)
    if blocks.norm(np.minimum(scores, 0)[:, None]):
        raise ValueError(complaint(leverage, "leverage", "non-negative scores", scores))
    return scores
