"""Ridge leverage scores of a positive semidefinite matrix: the diagonal of A(A + μI)⁺."""

import math
from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real
from randnla.core.events import observed, report
from randnla.core.fields import choice, count, probability, real
from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator, draw_distinct
from randnla.core.types import Array, MatrixLike, RNGLike, real_dtype
from randnla.lowrank.spectral.evd import small_evd
from randnla.lowrank.spectral.nystrom import nystrom_factor
from randnla.lowrank.spectral.partial_cholesky import PartialCholesky
from randnla.norms.spectral import SURE, bracket_norm
from randnla.operators import costs
from randnla.operators.base import Operand, Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.costs import Size, cost
from randnla.operators.views.composite import deflated
from randnla.operators.views.hermitian import (
    as_hermitian,
    as_square,
    check_dense_symmetry,
    check_semidefinite,
)
from randnla.sampling.leverage import ExactLeverage
from randnla.sampling.rank import significant_eigenpairs

_BASE_SIZE = 64  # points, which the recursion takes whole
_FIRST_RANK = 64  # at which the bounds are first tried
_NORM_RTOL = 0.2  # for Lanczos on the residual, of which a rough bound will do
_NORM_STEPS = 30
_ENTRIES_AT_ONCE = 2**22  # of a stored A, in the sampled columns


class RidgeLeverageEstimator(Algorithm):
    """A way to compute the ridge leverage scores of a positive semidefinite matrix.

    Built in: `AdaptiveRidgeLeverage`, `ExactRidgeLeverage`, `NystromRidgeLeverage`,
    `RecursiveRidgeLeverage`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, mu: float, rng: RNGLike = None) -> Array:
        """Return the diagonal of A(A + μI)⁺. Its sum is the effective dimension."""


@frozen(kw_only=True)
class ExactRidgeLeverage(RidgeLeverageEstimator):
    """Exact scores, from all eigenpairs. A full factorisation: it makes a dense copy of A.

    Eigenvalues that rounding the entries could have made, of about √n eps, count as zero.
    """

    @override
    @observed
    def __call__(self, A: MatrixLike, *, mu: float, rng: RNGLike = None) -> Array:
        A = as_square(A)
        mu = check_real(mu, "mu")
        w, V = significant_eigenpairs(A, mu)
        return np.abs(V) ** 2 @ ratio(w, w + mu)


@frozen(kw_only=True)
class NystromRidgeLeverage(RidgeLeverageEstimator):
    """The scores of a Nyström approximation from columns drawn at once: cheap, and never too high.

    A point that is unlike all those drawn gets far too low a score. It answers only for the entries
    that it reads.

    Parameters
    ----------
    samples
        How many distinct columns to draw, where A has room.
    distribution
        In proportion to the ``"diagonal"``, or ``"uniform"``.

    References
    ----------
    El Alaoui and Mahoney (2015). Fast randomized kernel ridge regression with statistical
    guarantees. Murray et al. (2023), §6.2.3.
    """

    samples: int = count(512)
    distribution: str = choice("diagonal", "uniform")

    @override
    @observed
    def __call__(self, A: MatrixLike, *, mu: float, rng: RNGLike = None) -> Array:
        A = as_square(A)
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        weights = A.diagonal().real if self.distribution == "diagonal" else np.ones(A.shape[0])
        J = draw_distinct(weights, self.samples, rng)
        Y = A.columns(J)
        check_dense_symmetry(Y[J], A)
        return _factor_scores(nystrom_factor(Y[J], Basis.of(Y), A), mu)


@frozen(kw_only=True)
class RecursiveRidgeLeverage(RidgeLeverageEstimator):
    """Score by a sample from a random half, which was itself drawn so: few entries, and no rank.

    With high probability each score is within a small constant factor, and errs on the high side,
    as sampling needs. It reads about `sampling_factor` times the effective dimension of columns,
    and answers only for the entries that it reads. μ must be positive.

    Parameters
    ----------
    sampling_factor
        The columns sampled for each unit of the effective dimension.

    References
    ----------
    Musco and Musco (2017). Recursive sampling for the Nyström method. Murray et al. (2023), §6.2.3.
    """

    sampling_factor: float = real(8.0, minimum=1.0)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, mu: float, rng: RNGLike = None) -> Array:
        A = as_square(A)
        mu = check_real(mu, "mu", strict=True)
        J, chances, diagonal = self._recurse(A, mu, as_generator(rng))
        scores = _scores_by_sample(A, np.arange(len(diagonal)), diagonal, J, chances, mu)
        return scores.astype(real_dtype(A.dtype))

    @observed
    def sample(self, A: MatrixLike, *, mu: float, rng: RNGLike = None) -> Array:
        """Return the last sample: columns whose Nyström approximation is within about μ of A."""
        A = as_square(A)
        mu = check_real(mu, "mu", strict=True)
        return np.sort(self._recurse(A, mu, as_generator(rng))[0])

    def _recurse(self, A: Operator, mu: float, rng: Generator) -> tuple[Array, Array, Array]:
        """Return a sample, the chances that its members had, and the diagonal."""
        n = A.shape[0]
        order = rng.permutation(n)
        diagonal = A.diagonal().real
        check_semidefinite(diagonal, A)

        # The halves are nested, as the starts of one random order. The least is taken whole.
        halvings = max(0, math.ceil(math.log2(n / _BASE_SIZE)))
        J = order[: n >> halvings]
        chances = np.ones(len(J))

        # Each half is scored by the sample from the one before, and sampled by those scores.
        for shift in reversed(range(halvings)):
            I = order[: n >> shift]
            scores = _scores_by_sample(A, I, diagonal, J, chances, mu)
            probabilities = np.minimum(self.sampling_factor * scores, 1)
            drawn = rng.random(len(I)) < probabilities
            J = I[drawn]
            chances = probabilities[drawn]
        return J, chances, diagonal


@frozen(kw_only=True)
class AdaptiveRidgeLeverage(RidgeLeverageEstimator):
    """Grow `RPCholesky` until every score is certified to within `rtol`: the usual choice.

    With A = FFᴴ + E, the score l of FFᴴ is a lower bound, and l + (√Eᵢᵢ + √(l‖E‖))²/μ an upper one.
    They meet at a rank of a few times the effective dimension, and with μ = 0 at the rank of A. It
    answers only for the entries that it reads.

    Parameters
    ----------
    rtol
        The relative accuracy of each score, below 1.
    """

    rtol: float = probability(0.5)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, mu: float, rng: RNGLike = None) -> Array:
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        n = A.shape[0]
        spread = (1 + self.rtol) / (1 - self.rtol)  # the most that the bounds may differ by

        chol = PartialCholesky(A, min(n, _FIRST_RANK), rng)
        while True:
            chol.grow(min(n, max(_FIRST_RANK, 3 * chol.rank // 2)))
            F = chol.F
            E = chol.residual
            if report(E.sum() / (chol.diagonal.sum() or 1)) or not E.any():
                return _factor_scores(F, mu)

            # The diagonal of E may show at once that the bounds are too far apart.
            if E.max() >= mu * (spread - 1) or E.sum() >= mu * (spread - 1) * chol.rank:
                continue

            # Find the largest ‖E‖ with which they would be close enough, and bound ‖E‖ itself.
            low = _factor_scores(F, mu)
            slack = np.sqrt(mu * (spread - 1) * low) - np.sqrt(E)
            if slack.min() < 0:
                continue
            allowed = float(ratio(slack, np.sqrt(low))[low > 0].min(initial=np.inf)) ** 2
            E_norm = _residual_norm(A, F, E, allowed, rng)
            if E_norm > allowed:
                continue

            # Return a likely value that is within rtol of both bounds.
            high = np.minimum(low + (np.sqrt(E) + np.sqrt(low * E_norm)) ** 2 / mu, 1)
            guess = np.minimum(low + E / mu, high)
            return guess.clip((1 - self.rtol) * high, (1 + self.rtol) * low).astype(low.dtype)


def _residual_norm(A: Operator, F: Array, E: Array, allowed: float, rng: Generator) -> float:
    """Bound ‖A − FFᴴ‖₂ by its trace or, if that is not enough, by Lanczos."""
    if E.sum() <= allowed:
        return float(E.sum())
    bracket = bracket_norm(deflated(A, F, F.conj().T), rng, _NORM_RTOL, _NORM_STEPS, allowed)
    return bracket.interval(SURE)[1]


def _factor_scores(F: Array, mu: float) -> Array:
    return ExactLeverage()(F, mu=mu) if F.size else np.zeros(len(F), real_dtype(F.dtype))


def _scores_by_sample(
    A: Operator, I: Array, diagonal: Array, J: Array, chances: Array, mu: float
) -> Array:
    """Return (Aᵢᵢ − A_iJ (A_JJ + μ·diag(chances))⁻¹ A_Ji)/μ for each i in I, at most 1."""
    explained = np.zeros(len(I))
    if len(J):
        core = A.submatrix(J, J)
        check_dense_symmetry(core, A)

        # (A_JJ + μ·diag(chances))⁻¹ = WWᴴ
        weights = (chances**-0.5).astype(diagonal.dtype)
        d, W = small_evd(core * weights * weights[:, None], "largest")
        check_semidefinite(d, A)
        W = W * weights[:, None] / np.sqrt(np.maximum(d, 0) + mu)

        # A matrix-free operator pays for whole columns, however few rows are asked for.
        height = len(I) if A.stored_entries is None else _ENTRIES_AT_ONCE // len(J)
        for a, b in spans(len(I), height):
            explained[a:b] = column_norms((A.submatrix(I[a:b], J) @ W).T) ** 2
    return np.clip(diagonal[I] - explained, 0, mu) / mu


@cost.register(ExactRidgeLeverage)
def _exact_cost(algorithm: ExactRidgeLeverage, size: Size) -> float:
    if not size.has_room(3 * size.n**2):
        return math.inf
    return costs.dense_copy(size) + costs.eigh(size.n, size.dtype)


@cost.register(AdaptiveRidgeLeverage)
def _adaptive_cost(algorithm: AdaptiveRidgeLeverage, size: Size) -> float:
    """The effective dimension is not known. It is taken to need a hundred columns."""
    return 300 * costs.CALL + costs.qr(size.n, min(100, size.n), size.dtype)
