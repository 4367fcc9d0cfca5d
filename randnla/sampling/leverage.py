"""Leverage scores of the rows of a matrix: the diagonal of A(AᴴA + μI)⁺Aᴴ."""

import math
from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import coo_array
from scipy.special import fdtri
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.threads import spans
from randnla.classical.dense_svd import direct_rounding, small_svd
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real
from randnla.core.events import observed
from randnla.core.fields import component, probability
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, Sparse, eps, real_dtype
from randnla.leastsquares.drivers.direct import reduced
from randnla.leastsquares.factoring.embedding import embed
from randnla.leastsquares.factoring.preconditioners import QRPreconditioner
from randnla.leastsquares.problem import System
from randnla.leastsquares.whitening import (
    has_full_rank,
    significant,
    whiten_by_qr,
    with_ridge,
)
from randnla.lowrank.spectral import grading
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator, panels
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.operands import held_length
from randnla.operators.passes import RowPass
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.views.scaled import scaled
from randnla.operators.views.widened import can_widen, widened
from randnla.sampling.rank import entry_noise
from randnla.sketching.base import SketchOpGen
from randnla.sketching.saso import SASO

_FAILURE_PROBABILITY = 1e-4
_EXACT_RTOL = 1e-3  # Where single precision could leave scores further off, double takes over.
_LEAST_PANEL = 16  # columns of W that multiply a band at once
_PRODUCTS_AT_ONCE = 2**20  # cross-leverage scores that are held before the small ones are dropped
_FIRST_WIDTH = 32  # S₂ grows from so many columns,
_GROWTH_SHARE = 8  # by one in so many.
_ROWS_PER_COLUMN = 7  # of S₁ beyond n: for each column of A,
_ROWS_PER_PROBE = 8  # or for each of S₂
_INFINITE_FREEDOM = 1e7  # degrees of freedom that stand in for infinity
# A band has at least so many entries; beyond that, one in so many rows, up to so many a column.
_BAND_ENTRIES = 2**18
_BANDS = 8
_BAND_ASPECT = 10


class LeverageEstimator(Algorithm):
    """A way to compute the leverage scores of a matrix's rows.

    Built in: `ExactLeverage`, `SketchedLeverage`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, mu: float = 0.0, rng: RNGLike = None) -> Array:
        """Return the diagonal of A(AᴴA + μI)⁺Aᴴ."""


class _ByWhitening(LeverageEstimator):
    """The scores are the squared norms of the rows of some product TW."""

    @abstractmethod
    def _whitening(self, A: Operator, mu: float, rng: Generator) -> tuple[Operator, Array | None]:
        """Return T and W, or the identity and ``None`` if every row is independent."""

    @override
    @observed
    def __call__(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        T, W = self._whitening(A, check_real(mu, "mu"), as_generator(rng))
        dtype = real_dtype(A.dtype)
        if W is None:
            return np.ones(T.shape[0], dtype)

        def of_band(band: Operator, _: slice) -> tuple[Array, None]:
            scores = np.zeros(band.shape[0])
            for start, stop in spans(W.shape[1], max(_LEAST_PANEL, band.shape[1] // 4)):
                scores = scores + blocks.column_norms((band @ W[:, start:stop]).T) ** 2
            return np.minimum(scores, 1).astype(dtype), None

        with quiet_blas(T.stored_entries):
            return T.run_pass(RowPass(of_band, has_long_output=True))[0]

    @observed
    def factor(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Array:
        """Return Ω with ΩΩᴴ ≈ A(AᴴA + μI)⁺Aᴴ. That matrix holds the cross-leverage scores."""
        A = as_operator(A)
        T, W = self._whitening(A, check_real(mu, "mu"), as_generator(rng))
        if W is None:
            return T.toarray()
        require_memory(held_length(T) * W.shape[1], T.dtype, "The factor of the leverage scores")
        return (T @ W).astype(A.dtype, copy=False)

    def cross(
        self, A: MatrixLike, threshold: float, *, mu: float = 0.0, rng: RNGLike = None
    ) -> Sparse:
        """Return the cross-leverage scores of at least `threshold` in size, as a sparse matrix.

        Only pairs of rows whose own scores allow that are compared. An estimate's error is about
        rtol·√(ℓᵢℓⱼ).
        """
        threshold = check_real(threshold, "threshold", strict=True)
        factor = np.asarray(self.factor(A, mu=mu, rng=rng))

        # By Cauchy–Schwarz, a row need meet only those that are at least threshold/length long.
        # In order of length, they are its first so many `partners`.
        lengths = column_norms(factor.T)
        order = np.argsort(-lengths)
        lengths = lengths[order]
        shortest = threshold / np.maximum(lengths, threshold / 4)
        partners = np.searchsorted(-lengths, -shortest, "right")

        I = [order[:0]]
        J = [order[:0]]
        values = [factor[:0].ravel()]
        height = _PRODUCTS_AT_ONCE // max(1, partners[0])
        for start, stop in spans(int(np.count_nonzero(partners)), height):
            products = factor[order[start:stop]] @ factor[order[: partners[start]]].conj().T
            i, j = np.nonzero(np.abs(products) >= threshold)
            I.append(order[start + i])
            J.append(order[j])
            values.append(products[i, j])
        places = np.concatenate(I), np.concatenate(J)
        return coo_array((np.concatenate(values), places), shape=(len(order), len(order))).tocsr()


@frozen(kw_only=True)
class ExactLeverage(_ByWhitening):
    """Exact scores, from Householder QR of a band of rows at a time: O(mn²), and no copy of A.

    Rank is judged with the columns scaled to unit length: a direction is left out if it is within
    4 eps of a dependence in single precision, or a few dozen in double. Rounding moves a score by
    about eps times the condition number of the rest; single precision gives way to double before
    that reaches 0.1%. The rows of a matrix-free A cost a product each, so its columns are gathered
    into a dense copy instead.
    """

    @override
    def _whitening(self, A: Operator, mu: float, rng: Generator) -> tuple[Operator, Array | None]:
        m, n = A.shape
        delta = math.sqrt(mu)
        A = _stored(A) if m >= n else _stored(A.H).H
        R = _triangle(A if m >= n else A.H)
        if m <= n and not mu and has_full_rank(R, _rounding(A)):
            return DenseOperator(np.eye(m, dtype=A.dtype)), None
        if m < n:
            return _whiten_wide(A, R, delta)

        # W = R⁻¹. Redo it in double precision if single has lost rank, or too many digits.
        lengths = np.hypot(column_norms(R), delta)
        W = whiten_by_qr(with_ridge(R, delta), _rounding(A))
        is_short = W.shape[1] < np.count_nonzero(lengths)
        if can_widen(A) and (is_short or eps(A.dtype) * norm(lengths[:, None] * W) > _EXACT_RTOL):
            R = _triangle(widened(A))
            W = whiten_by_qr(with_ridge(R, delta), entry_noise(A.shape, A.dtype))
        return A, W


@frozen(kw_only=True)
class SketchedLeverage(_ByWhitening):
    """Scores from two sketches: the rows of A R⁻¹ S₂, where S₁A = QR. For a large, tall matrix.

    Both are sized so that every score is within `rtol`, but for a chance of 1e-4. That is exact for
    a `Gaussian` S₁, where each ratio to the truth has an F distribution; a `SASO` needs about
    8/rtol nonzeros to behave as well. S₂ is left out where it would save nothing, and a matrix too
    short to sketch gets `ExactLeverage`. Rank is judged much as there: a stored matrix that seems
    to lack some in single precision is sketched again in double.

    Parameters
    ----------
    rtol
        The relative accuracy of each score, below 1.
    sketch
        The distribution of S₁.

    References
    ----------
    Drineas, Magdon-Ismail, Mahoney and Woodruff (2012). Fast approximation of matrix coherence and
    statistical leverage. Murray et al. (2023), §6.2.1.
    """

    rtol: float = probability(0.5)
    sketch: SketchOpGen = component(SketchOpGen, SASO(nnz=16))

    @override
    def _whitening(self, A: Operator, mu: float, rng: Generator) -> tuple[Operator, Array | None]:
        m, n = A.shape
        d1, d2 = self._sizes(m, n, is_ridge=mu > 0)
        if 2 * d1 > m:
            return ExactLeverage()._whitening(A, mu, rng)

        # M = R⁻¹, where S₁A = QR.
        embedding = embed(System.of(A, mu, A.dtype), self.sketch, d1 / n, QRPreconditioner(), rng)
        T = embedding.system.data
        M = embedding.M

        # Rank that is missing in single precision may be there in double.
        is_in_doubt = M.shape[1] < n and can_widen(A)
        lengths = grading.column_norms(A) if is_in_doubt else None
        if lengths is not None:
            wide = widened(A)
            system = System.of(wide, mu, wide.dtype)
            embedding = embed(system, self.sketch, d1 / n, QRPreconditioner(), rng)
            T = embedding.system.data
            lengths = embedding.system.scale * lengths
            M = _without_noise(embedding.M, lengths, entry_noise(A.shape, A.dtype))
        d1, _ = embedding.S.shape
        rank = M.shape[1]
        if not rank:
            return A, np.zeros((n, 0), A.dtype)

        # Inverting a sketch inflates the scores by d/(d − rank − 1), or by less with a ridge.
        excess = (rank + 1) / d1 if d1 < m else 0.0
        if mu:
            excess /= 2
        unbiased = math.sqrt(1 - excess)
        if d2 < rank:
            S2 = standard_normal(rng, (rank, d2), A.dtype) / d2**0.5
        else:
            S2 = np.eye(rank, dtype=A.dtype)
        return T, unbiased * (M @ S2)

    def _sizes(self, m: int, n: int, *, is_ridge: bool) -> tuple[int, int]:
        """Return the rows of S₁ and the columns of S₂, which is left out if it has n or more."""
        tail = _FAILURE_PROBABILITY / (2 * m)
        d2 = _FIRST_WIDTH
        while True:
            d1 = n + max(_ROWS_PER_COLUMN * n, _ROWS_PER_PROBE * d2)

            # A score over the truth has an F distribution. Leaving S₂ out is as good as any width.
            freedom = d2 if d2 < n else _INFINITE_FREEDOM
            low, high = fdtri(freedom, d1 - n + 1, np.array([tail, 1 - tail]))
            bias = is_ridge * n / d1 / 2
            if max(1 - low * (1 - bias), high * (1 + bias) - 1) <= self.rtol or d1 > m:
                return d1, d2
            d2 += d2 // _GROWTH_SHARE


@cost.register(ExactLeverage)
def _exact_cost(algorithm: ExactLeverage, size: Size) -> float:
    return 2 * costs.fetch_bands(size) + 1.8 * costs.qr(size.m, size.n, size.dtype)


@cost.register(SketchedLeverage)
def _sketched_cost(algorithm: SketchedLeverage, size: Size) -> float:
    m = size.m
    n = size.n
    rows, width = algorithm._sizes(m, n, is_ridge=False)
    if 2 * rows > m:  # It would make no sketch.
        return cost(ExactLeverage(), size)
    nonzeros = getattr(algorithm.sketch, "nnz", 8)
    sketching = costs.stream(nonzeros * ((size.entries or m * n) + 100 * m), size.dtype)
    factoring = costs.qr(rows, n, size.dtype)
    scoring = costs.product(size, min(width, n))
    return 300 * costs.CALL + costs.fetch_bands(size) + sketching + factoring + scoring


def _whiten_wide(A: Operator, R: Array, delta: float) -> tuple[Operator, Array | None]:
    """Whiten by the left singular vectors of A = RᴴQᴴ, once more if some are in doubt."""
    U, s, _ = small_svd(R.conj().T, by_scipy=True)
    dtype = A.dtype
    if math.hypot(s[-1], delta) * _EXACT_RTOL < eps(dtype) * s[0]:
        norms = grading.column_norms(A)
        A = widened(A)
        if not delta and norms is not None:  # Then the scores do not depend on the columns' units.
            A = scaled(A, columns=unit_scale(norms, A.dtype))
        R = _triangle(A.H)
        U, s, _ = small_svd(R.conj().T, by_scipy=True)
        if not delta:
            rank = whiten_by_qr(R, max(_rounding(A), entry_noise(R.shape, dtype))).shape[1]
            return DenseOperator(U), np.eye(len(U), rank, dtype=U.dtype)
    shares = ratio(s, np.hypot(s, delta)) * significant(s, _band_height(A), delta)
    return DenseOperator(U), np.diag(shares).astype(U.dtype)


def _without_noise(M: Operator, lengths: Array, noise: float) -> Operator:
    """Drop the directions of a whitening that would magnify columns of these lengths too much."""
    if not M.shape[1]:
        return M
    W = M.toarray()
    _, growth, Zh = small_svd(lengths[:, None] * W)
    return DenseOperator(W @ Zh[growth * noise < 1].conj().T)


def _stored(A: Operator) -> Operator:
    """Gather a tall operator that is matrix-free."""
    if A.stored_entries is not None:
        return A
    m, n = A.shape
    require_memory(m * n, A.dtype, f"A dense {m}×{n} matrix", "Use SketchedLeverage.")
    return DenseOperator(np.hstack([A.columns(np.arange(*span)) for span in panels(A.shape)]))


def _triangle(A: Operator) -> Array:
    """Return the R factor of a tall operator."""
    n = A.shape[1]
    require_memory(4 * n * n, A.dtype, f"A triangular factor of order {n}")
    return np.asfortranarray(reduced(System.of(A, 0.0, A.dtype), height=_band_height(A))[0])


def _band_height(A: Operator) -> int:
    m = max(A.shape)
    n = min(A.shape)
    return min(m, max(_BAND_ENTRIES // n, min(m // _BANDS, _BAND_ASPECT * n), 4 * n))


def _rounding(A: Operator) -> float:
    """Return what `_triangle` can leave of a zero singular value. Only a band's sums are long."""
    return direct_rounding(_band_height(A), A.dtype) + eps(A.dtype) * math.sqrt(min(A.shape))
