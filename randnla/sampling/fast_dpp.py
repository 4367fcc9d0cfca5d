"""Samplers of determinantal point processes that read only a part of the kernel."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.special import expit
from typing_extensions import override

from randnla.core.events import observed
from randnla.core.fields import real
from randnla.core.scaling import column_norms
from randnla.core.streams import as_generator, draw_weighted
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.spectral.nystrom import factor_eigenpairs
from randnla.lowrank.spectral.partial_cholesky import PartialCholesky
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square
from randnla.sampling.dpp import DPPSampler, FixedSizeDPP, projection_sample

_MOST_TRIALS = 100_000
_RESIDUAL_NOISE = 8  # eps of a diagonal entry, and √k more: a residual that counts as zero
_SPARE_RANK = 16  # of the first factor, beyond 2k
# In eps of the largest, the eigenvalues that count as zero: of the factor, and of a sample.
_FACTOR_NOISE = 100
_SAMPLE_NOISE = 16
_LOG_MARGIN = 30  # on log α, at which every eigenvector's chance is within 1e-13 of 0, or of 1
_LOG_TOL = 1e-3  # on log α. Any α would be exact; this one only makes the size likely.


@frozen(kw_only=True)
class IntermediateDPP(DPPSampler):
    """An exact sampler for large kernels: a DPP on an intermediate sample, drawn by ridge leverage.

    That sample has about the square of the expected size, so this pays when the square is well
    below n. It answers only for the entries that it reads.

    References
    ----------
    Dereziński, Calandriello and Valko (2019). Exact sampling of determinantal point processes with
    sublinear time preprocessing. Murray et al. (2023), §6.3.2.
    """

    @override
    @observed
    def __call__(self, L: MatrixLike, *, rng: RNGLike = None) -> Array:
        return np.sort(_by_intermediate_sample(as_square(L, "L"), None, as_generator(rng)))


@frozen(kw_only=True)
class IntermediateKDPP(FixedSizeDPP):
    """`IntermediateDPP` on a multiple of L, until the size is k: exact, for k² well below n.

    It is called as `KDPP` is, and answers only for the entries that it reads. As a selector it
    works with AᴴA, and so cannot see singular values below about √eps of the largest.

    References
    ----------
    Calandriello, Dereziński and Valko (2020). Sampling from a k-DPP without looking at all items.
    """

    @override
    def _draw(self, L: Operator, k: int, rng: Generator) -> Array:
        return _by_intermediate_sample(L, k, rng)


@frozen(kw_only=True)
class SwapChainDPP(FixedSizeDPP):
    """A Markov chain that swaps one index at a time: approximate, and the cheapest for large k.

    It starts from the pivots of `RPCholesky`. Each step drops an index at random, and draws its
    successor by the volume that it would add, for one column of L and O(nk) work. The rest is as
    for `IntermediateKDPP`, and it answers only for the entries that it reads.

    Parameters
    ----------
    sweeps
        It takes k·(log k + sweeps) steps. The distance from the k-DPP falls exponentially in this.

    References
    ----------
    Anari, Oveis Gharan and Rezaei (2016). Monte Carlo Markov chain algorithms for sampling strongly
    Rayleigh distributions and determinantal point processes. Anari, Liu, Oveis Gharan, Vinzant and
    Vuong (2021). Log-concave polynomials IV: approximate exchange, tight mixing times, and
    near-optimal sampling of forests.
    """

    sweeps: float = real(10.0)

    @override
    def _draw(self, L: Operator, k: int, rng: Generator) -> Array:
        chol = PartialCholesky(L, k, rng)
        chol.grow(k)
        F = chol.F
        J = chol.pivots
        k = chol.rank
        if not k:
            return J
        noise = (_RESIDUAL_NOISE + math.sqrt(k)) * eps(L.dtype) * chol.diagonal

        steps = math.ceil(k * (math.log(k) + self.sweeps))
        for i in rng.integers(k, size=steps):
            # Drop pivot i: reflect F so that only its last column owes anything to that.
            others = np.delete(J, i)
            v = np.linalg.qr(F[others].conj().T, mode="complete").Q[:, -1]
            v[-1] += v[-1] / abs(v[-1]) if v[-1] else 1
            F -= np.outer(F @ v, v.conj() / abs(v[-1]))

            # The volume that an index would add is its residual diagonal, given the others.
            residual = chol.diagonal - column_norms(F[:, :-1].T) ** 2
            residual[residual <= noise] = 0
            residual[others] = 0
            if not residual.any():
                continue

            j = draw_weighted(residual, 1, rng)[0]
            if j != J[i]:
                column = L.columns([j])[:, 0] - F[:, :-1] @ F[j, :-1].conj()
                J[i] = j
                F[:, -1] = column / math.sqrt(residual[j])
        return J


def _by_intermediate_sample(L: Operator, k: int | None, rng: Generator) -> Array:
    """Draw from the DPP of L or, given `k`, from that of αL until the size is right."""
    n = L.shape[0]

    # L ≈ FFᴴ = V·diag(w)·Vᴴ. The chance of acceptance is about exp(−2 − α·tr(L − FFᴴ)).
    first_rank = min(n, 2 * (k or 0) + _SPARE_RANK)
    chol = PartialCholesky(L, first_rank, rng)
    while True:
        chol.grow(min(n, max(2 * chol.rank, first_rank)))
        w, V = factor_eigenpairs(chol.F.astype(np.result_type(L.dtype, np.float64)), 0, rng)
        rank = int(np.sum(w > _FACTOR_NOISE * eps(L.dtype) * w.max(initial=0)))
        if not rank:
            return np.arange(0)
        alpha = 1.0 if k is None else _scale_for_size(w[:rank], min(k, rank - 0.5))
        if alpha * chol.residual.sum() <= 1:
            break
    size = None if k is None else min(k, rank)

    # Approximate ridge leverage scores of αL, whose sum s is about the expected size.
    shares = alpha * w / (1 + alpha * w)
    scores = alpha * chol.residual + np.abs(V) ** 2 @ shares
    s = float(scores.sum())
    q = max(s, s * s)
    log_bound = np.log1p(alpha * w).sum() - shares.sum()

    for _ in range(_MOST_TRIALS):
        # Draw about q indices by those scores, and reweight their submatrix of αL.
        t = rng.poisson(q * math.exp(s / q))
        T, counts = np.unique(draw_weighted(scores, t, rng), return_counts=True)
        weights = np.sqrt(alpha) * np.sqrt(counts * s / (q * scores[T]))
        if t:
            d, U = np.linalg.eigh(L.submatrix(T, T) * weights * weights[:, None])
            d = np.where(d > _SAMPLE_NOISE * eps(L.dtype) * d.max(initial=0), d, 0)
        else:
            d = np.zeros(0)
            U = np.zeros((0, 0))

        # Accept it in proportion to det(I + that submatrix), and then draw from its own DPP.
        log_chance = np.log1p(d).sum() - log_bound - t * s / q
        if rng.random() < math.exp(min(0, log_chance)):
            chosen = rng.random(len(d)) < d / (1 + d)
            if size is None or chosen.sum() == size:
                return T[projection_sample(U[:, chosen], rng)]
    raise RuntimeError("no intermediate sample was accepted, as L is too near singular; use KDPP")


def _scale_for_size(w: Array, size: float) -> float:
    """Return the α for which the DPP of eigenvalues αw has this expected size, Σ αw/(1 + αw)."""
    log_w = np.log(w)
    low = -log_w[0] - _LOG_MARGIN
    high = _LOG_MARGIN - log_w[-1]
    while high - low > _LOG_TOL:
        middle = (low + high) / 2
        if expit(middle + log_w).sum() < size:
            low = middle
        else:
            high = middle
    return math.exp(low)
