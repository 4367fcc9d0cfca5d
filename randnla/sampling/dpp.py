"""Determinantal point processes: P(J) ∝ det L[J][:, J], for a positive semidefinite L."""

from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pivoting import ColumnSelector
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.events import observed
from randnla.core.streams import as_generator, draw_distinct, draw_weighted
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.hermitian import Gram, as_square
from randnla.sampling.rank import significant_eigenpairs, significant_triplets


class DPPSampler(Algorithm):
    """A way to draw a set J, of any size, with probability det L[J][:, J]/det(L + I).

    Built in: `DPP`, `IntermediateDPP`.
    """

    @abstractmethod
    def __call__(self, L: Operand, *, rng: RNGLike = None) -> Array:
        """Return the indices, in ascending order."""


class FixedSizeDPP(ColumnSelector):
    """A sampler of k-DPPs. As a selector it draws columns of A by their squared volume: L = AᴴA."""

    @abstractmethod
    def _draw(self, L: Operator, k: int, rng: Generator) -> Array:
        """Return k indices, or as many as the rank of L allows."""

    def _draw_columns(self, A: Operator, k: int, rng: Generator) -> Array:
        return self._draw(Gram(safely_scaled(A, rng)[0]), k, rng)

    @observed
    def sample(self, L: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        """Draw `k` indices with probability proportional to det L[J][:, J], in ascending order."""
        L = as_square(L, "L")
        J = self._draw(L, check_rank(k, L), as_generator(rng))
        if len(J) < k:
            raise ValueError(
                f"L has numerical rank {len(J)}, so every set of k={k} has probability 0"
            )
        return np.sort(J)

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        """Draw `k` columns. Beyond the numerical rank of A, they are drawn uniformly."""
        A = as_operator(A)
        rng = as_generator(rng)
        J = self._draw_columns(A, check_rank(k, A), rng)
        others = draw_distinct(np.ones(A.shape[1]), k - len(J), rng, J)
        return np.append(np.sort(J), others)


@frozen(kw_only=True)
class DPP(DPPSampler):
    """The exact sampler, from all eigenpairs. A full factorisation: it makes a dense copy of L.

    References
    ----------
    Hough, Krishnapur, Peres and Virág (2006). Determinantal processes and independence.
    Murray et al. (2023), §6.3.2.
    """

    @override
    @observed
    def __call__(self, L: MatrixLike, *, rng: RNGLike = None) -> Array:
        w, V = significant_eigenpairs(as_square(L, "L"), ridge=1.0)
        rng = as_generator(rng)

        # A DPP is a mixture of projection DPPs, each with some of its eigenvectors.
        chosen = rng.random(len(w)) < w / (1 + w)
        return np.sort(projection_sample(V[:, chosen], rng))


@frozen(kw_only=True)
class KDPP(FixedSizeDPP):
    """The exact sampler of k indices. A full factorisation: it makes a dense copy.

    ``KDPP().sample(L, k)`` takes the kernel itself, and ``KDPP()(A, k)`` draws columns of any A.

    References
    ----------
    Kulesza and Taskar (2012). Determinantal point processes for machine learning, §5.2.
    """

    @override
    def _draw(self, L: Operator, k: int, rng: Generator) -> Array:
        w, V = significant_eigenpairs(L)
        chosen = _subset_by_product(np.log(w), k, rng)
        return projection_sample(V[:, chosen], rng)

    @override
    def _draw_columns(self, A: Operator, k: int, rng: Generator) -> Array:
        _, s, Vh = significant_triplets(lambda A: DirectSVD()(A, min(A.shape)), A)
        chosen = _subset_by_product(2 * np.log(s), k, rng)
        return projection_sample(Vh[chosen].T, rng)


def projection_sample(V: Array, rng: Generator) -> Array:
    """Draw from the DPP whose marginal kernel is VVᴴ, for orthonormal columns V.

    This is Cholesky's factorisation VVᴴ = CCᴴ, with each pivot drawn by the diagonal that is left.
    """
    V = V.astype(np.result_type(V, np.float64))
    diagonal = np.sum(np.abs(V) ** 2, axis=1)
    C = np.zeros_like(V)
    J = np.zeros(V.shape[1], np.intp)
    for t in range(len(J)):
        j = draw_weighted(diagonal, 1, rng)[0]
        J[t] = j
        C[:, t] = (V @ V[j].conj() - C[:, :t] @ C[j, :t].conj()) / np.sqrt(diagonal[j])
        diagonal = np.maximum(diagonal - np.abs(C[:, t]) ** 2, 0)
        diagonal[j] = 0
    return J


def _subset_by_product(log_w: Array, k: int, rng: Generator) -> Array:
    """Draw k of the weights, or all, with probability proportional to their product."""
    k = min(k, len(log_w))

    # Logarithms of the elementary symmetric polynomials of the first i weights.
    log_e = np.full((len(log_w) + 1, k + 1), -np.inf)
    log_e[:, 0] = 0
    for i, weight in enumerate(log_w):
        log_e[i + 1, 1:] = np.logaddexp(log_e[i, 1:], weight + log_e[i, :-1])

    # From the last, take each weight by the share of the products of k that hold it.
    chosen = []
    for i in reversed(range(len(log_w))):
        if k and rng.random() < np.exp(log_w[i] + log_e[i, k - 1] - log_e[i + 1, k]):
            chosen.append(i)
            k -= 1
    return np.array(chosen, np.intp)
