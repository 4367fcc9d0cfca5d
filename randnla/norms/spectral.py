"""The spectral norm, with upper bounds that hold but for a stated chance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import gammaincinv
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.lanczos import Lanczos
from randnla.classical.orthogonalization import fast_qr
from randnla.core.budget import is_on_budget, spend
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.fields import count, probability, real
from randnla.core.scaling import norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.norms.direct import as_tall, exact_norm
from randnla.norms.estimate import PRODUCT_ROUNDING, Estimate, NormEstimator, estimate
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.dense import uncompiled
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.widened import widened

SURE = 1 - 1e-6
CHECK_GAP = 8  # Checks are steps/8 apart: they stay few, and few steps are wasted.
_PROBES = 4
_USUAL_STEPS = 20  # with that many probes: 5 if the norm stands clear, and 100 at the worst
_STEP = 10 * costs.CALL  # the interpreter's share of one step
_CACHED_ENTRIES = 2**19  # Up to here, a step takes about as long whatever its probes.
_WIDENING = 1.2  # of the margin at each try, so it ends within a fifth of the least that holds


@frozen(kw_only=True)
class SpectralNorm(NormEstimator):
    """Lanczos on AᴴA from a random start, until the largest singular value is within `rtol`.

    That holds on any spectrum, but for a chance of one in a million. The value is never too high,
    and is usually far closer than `rtol`. Both allow 32 eps for rounding, as does its interval.

    It starts from four vectors, or from one if A is sparse, or is a large array on which the
    compiled loops would not pay for their loading.

    Parameters
    ----------
    rtol
        The relative accuracy.
    maxiter
        The most steps.

    References
    ----------
    Kuczyński and Woźniakowski (1992). Estimating the largest eigenvalue by the power and Lanczos
    algorithms with a random start. Hochstenbach (2013). Probabilistic upper bounds for the matrix
    two-norm.
    """

    rtol: float = real(1e-3, strict=True)
    maxiter: int = count(1000)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        A = as_operator(A)
        rng = as_generator(rng)
        if min(A.shape) <= _PROBES:
            return exact_norm(self, A, None)

        # One vector, on a view that suits it, or else four on A itself.
        size = Size.of(A)
        view = widened(A) if size.is_sparse else uncompiled(A)
        probes = _PROBES
        if _prefers_one_probe(size) and (size.is_sparse or view is not A):
            A = view
            probes = 1

        def declare(steps: int) -> None:
            if is_on_budget(self):
                spend(steps * _step_cost(size, probes))

        bracket = bracket_norm(A, rng, self.rtol, self.maxiter, probes=probes, declare=declare)
        converged = bracket.excludes(bracket.value * (1 + self.rtol), SURE)
        if not converged:
            warn_unconverged(
                f"SpectralNorm could not certify rtol={self.rtol:.1e} in {self.maxiter} "
                "iterations. Raise maxiter or rtol."
            )
        return estimate(self, bracket.value, bracket, bracket.matvecs, converged)


@frozen(kw_only=True)
class SpectralNormBound(NormEstimator):
    """An upper bound on ‖A‖₂ from one product with a few Gaussian vectors.

    The value is β√(2/π)·max‖Az‖, which fails with probability β^−probes = 1 − `level`. It is a few
    times the Frobenius norm, so it suits a residual that is either negligible or not.

    Parameters
    ----------
    probes
        How many vectors z there are.
    level
        The probability that the bound holds.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions, Lemma 4.1.
    """

    probes: int = count(10)
    level: float = probability(SURE)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        A = as_operator(A)
        rng = as_generator(rng)
        Z = standard_normal(rng, (A.shape[1], self.probes), A.dtype)
        Y = A @ Z

        # ‖AZ‖/‖Z‖ is a lower bound, and the longest column gives the upper one.
        rounding = PRODUCT_ROUNDING * eps(A.dtype) + A.accuracy
        least = np.linalg.norm(fast_qr(Y)[1], 2) / np.linalg.norm(Z, 2) * (1 - rounding)
        bounds = _ProbeBounds(float(least), float(blocks.column_norms(Y).max()), self.probes)
        return estimate(self, bounds.interval(self.level)[1], bounds, self.probes)


class _ProbeBounds(NamedTuple):
    least: float
    longest: float
    probes: int

    def interval(self, level: float) -> tuple[float, float]:
        most = math.sqrt(2 / math.pi) * self.longest / (1 - level) ** (1 / self.probes)
        return self.least, most


class Bracket(NamedTuple):
    """What the Lanczos coefficients of (A/unit)ᴴ(A/unit) say of ‖A‖₂.

    Each Lanczos vector is pⱼ(AᴴA) times the first, and has length 1. So if the first has weight w
    on the leading singular vector, w·pⱼ(‖A‖²)² ≤ 1; and w is rarely small, as the start is random.
    """

    value: float
    alpha: Array
    beta: Array
    unit: float
    length: float  # of the Gaussian start
    rounding: float  # relative
    probes: int = _PROBES

    @property
    def matvecs(self) -> int:
        """The products with A or Aᴴ that it took."""
        return 1 + 2 * self.probes * len(self.alpha)

    def excludes(self, limit: float, level: float) -> bool:
        """Tell whether ‖A‖₂ ≤ `limit`, with confidence `level`."""
        if limit < self.value:
            return False
        bound = polynomial_bound(self.length, self.probes, level)
        relative = float(limit / self.unit * (1 + self.rounding))
        x = relative * relative

        # βⱼ pⱼ₊₁ = (x − αⱼ) pⱼ − βⱼ₋₁ pⱼ₋₁, until some pⱼ(x) passes the bound.
        p = 1.0
        p_before = 0.0
        beta_before = 0.0
        for alpha, beta in zip(self.alpha.tolist(), self.beta.tolist(), strict=True):
            beta_p = (x - alpha) * p - beta_before * p_before
            if beta_p >= bound * beta:
                return True
            p_before = p
            beta_before = beta
            p = beta_p / beta if beta else 0.0
        return False

    def interval(self, level: float) -> tuple[float, float]:
        low = self.value * (1 - 2 * self.rounding)
        excess = self.rounding
        while self.value and not self.excludes(self.value * (1 + excess), level):
            excess *= _WIDENING
        return low, self.value * (1 + excess) * (1 + self.rounding)


def polynomial_bound(length: float, probes: int, level: float) -> float:
    """Return what no Lanczos polynomial exceeds at an eigenvalue, with confidence `level`.

    A Gaussian start of this `length` has the weight w = χ²/length² on an eigenvector, with a degree
    of freedom for each probe. The bound is 1/√w.
    """
    return length / math.sqrt(2 * gammaincinv(probes / 2, 1 - level))


def bracket_norm(
    A: Operator,
    rng: Generator,
    rtol: float,
    maxiter: int,
    limit: float | None = None,
    level: float = SURE,
    *,
    probes: int = _PROBES,
    declare: Callable[[int], None] = lambda steps: None,
) -> Bracket:
    """Run Lanczos until ‖A‖₂ is known within `rtol`, or is known to exceed `limit`.

    `declare` hears of each run of steps before it is taken.
    """
    # BLAS shares out the product of a dense matrix with one vector well.
    is_for_blas = probes == 1 and Size.of(A).is_dense
    with quiet_blas(None if is_for_blas else A.stored_entries):
        A, scale = safely_scaled(as_tall(A), rng)
        n = A.shape[1]
        rounding = PRODUCT_ROUNDING * eps(A.dtype) + A.accuracy

        # Several probes as one long vector: one polynomial serves all, and their weights add up.
        start = standard_normal(rng, (n * probes, 1), A.dtype)
        length = norm(start)
        lanczos = Lanczos(lambda v: A.gram_product(v.reshape(n, -1)).reshape(-1, 1), start)

        gap = CHECK_GAP if probes > 1 else 2 * CHECK_GAP  # One probe takes twice the steps.
        while True:
            steps = min(1 + lanczos.steps // gap, maxiter - lanczos.steps)
            declare(steps)
            lanczos.advance(steps)

            # The largest Ritz value is a lower bound, and the polynomials give an upper one.
            (alpha,), (beta,) = lanczos.coefficients()
            top = math.sqrt(max(eigvalsh_tridiagonal(alpha, beta[:-1])[-1], 0)) / scale
            bracket = Bracket(top, alpha, beta, 1 / scale, length, rounding, probes)
            is_spent = report() or lanczos.is_finished or lanczos.steps == maxiter
            if is_spent or top > (limit or math.inf) or bracket.excludes(top * (1 + rtol), level):
                return bracket


def _prefers_one_probe(size: Size) -> bool:
    """One probe takes twice the steps of four, but only the compiled loops are fast with four."""
    if size.is_sparse:
        return not size.medium.is_slow
    return size.is_dense and size.m * size.n >= _CACHED_ENTRIES


@cost.register(SpectralNorm)
def _cost(algorithm: SpectralNorm, size: Size) -> float:
    if _prefers_one_probe(size):
        return min(2 * _USUAL_STEPS, size.n) * _step_cost(size, 1)
    return min(_USUAL_STEPS, size.n) * _step_cost(size, _PROBES)


def _step_cost(size: Size, probes: int) -> float:
    return _STEP + costs.fused_pass(size, probes)
