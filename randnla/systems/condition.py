"""The condition number in the 2-norm, with an interval that allows for chance and for rounding."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.special import gammaincinv
from typing_extensions import override

from randnla.classical.dense_svd import direct_rounding, singular_values
from randnla.core.algorithm import Algorithm
from randnla.core.budget import give_way
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.fields import choice, count, real
from randnla.core.memory import fits_in_memory
from randnla.core.repairs import require_repair
from randnla.core.scaling import norm, safe_scale, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps, in_double, is_single
from randnla.norms.estimate import ONE_SIGMA, Estimate
from randnla.norms.extremes import bracket_extremes
from randnla.norms.spectral import SURE, Bracket, bracket_norm
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.composite import Budgeted, rescaled
from randnla.operators.views.widened import gains_from_double, widened
from randnla.systems.inverses import Factored, by_cholesky, by_lu, by_qr

SINGULAR = "A is singular to working precision. Use rn.numerical_rank to count its other values."
NOISE = 16  # times eps·‖A‖: what a few products may make of a singular value of zero
FEWEST_STEPS = 100  # Hardly any matrix is certified sooner.

_QR_SQUARES = 12  # n×n arrays that an R factor takes
_EPS = eps(np.dtype(np.float64))
_SHARE = 0.3  # of rtol, for each end of the spectrum. The rest is for rounding.
_PROBES = 16  # with which a bound on the factors' error is within a few times its Frobenius norm
_LONGEST = 1e260  # A vector that AᴴA, at a safe scale, can multiply without overflow.
_MOST_DEFECT = 0.5  # Beyond this, factors show only that A is nearly singular.


@frozen(kw_only=True)
class ConditionNumber(Algorithm):
    """κ = σ_max/σ_min of a matrix of any shape, by a method that you choose. `cond` chooses one.

    The value is within `rtol`, but for a chance of one in a million. All the methods work in double
    precision, and all but ``"lanczos"`` hold a factorisation. The interval allows for its errors,
    which are measured; so a κ far beyond 1/eps is resolved if it comes from the scaling of the
    columns, or of the rows of a square matrix. If the least value is lost in rounding, or is not
    reached, the interval ends at infinity and there is a warning.

    With factors, it is::

        M = R⁻¹, or for LU the inverse of A
        η = the error of M, from AMZ for a few Gaussian vectors Z
        κ = ‖A‖‖M‖(1 ± η), with each norm by Lanczos

    Parameters
    ----------
    method
        ``"qr"``: R without Q, by `RandomizedCholeskyQR`. ``"cholesky"``: R from AᴴA, which is
        faster, up to a κ near 1e6. ``"lu"``: LAPACK's factors of a square matrix, or SuperLU's.
        ``"svd"``: LAPACK's singular values of a dense copy. ``"lanczos"``: bidiagonalisation, which
        holds a few vectors and takes up to about 100κ steps.
    fallback
        The method that takes over if squaring loses the least value, or growth ruins LU.
    rtol
        The relative accuracy.
    maxiter
        The most steps of any one Lanczos process.

    References
    ----------
    Kuczyński and Woźniakowski (1992). Estimating the largest eigenvalue by the power and Lanczos
    algorithms with a random start. Hochstenbach (2013). Probabilistic upper bounds for the matrix
    two-norm.
    """

    method: Literal["qr", "cholesky", "lu", "svd", "lanczos"] = choice(
        "qr", "cholesky", "lu", "svd", "lanczos"
    )
    fallback: Literal["qr", "lanczos"] = choice("qr", "lanczos")
    rtol: float = real(1e-2, strict=True)
    maxiter: int = count(20_000)

    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        """Return the estimate. Its `matvecs` leaves out the reading of a stored matrix."""
        A = as_operator(A)
        if self.method == "lu" and A.shape[0] != A.shape[1]:
            raise ValueError(f'method="lu" needs a square matrix, not one of shape {A.shape}')
        A = A if A.shape[0] >= A.shape[1] else A.T
        if self.method == "svd":
            return self._concluded(_by_svd(A), A.shape[1] if A.stored_entries is None else 0)
        problem = _Problem(A, as_generator(rng), _SHARE * min(self.rtol, 1), self.maxiter)
        bounds = problem.solve(self.method)
        if bounds is None:
            fault = "growth ruined LU" if self.method == "lu" else "AᴴA cannot resolve A"
            give_way(self, fault)
            require_repair(fault, f'method="{self.fallback}" took over')
            bounds = cast(_Bounds, problem.solve(self.fallback))  # Neither of those declines.
        return self._concluded(bounds, problem.matvecs)

    def _concluded(self, bounds: "_Bounds", matvecs: int) -> Estimate:
        value = bounds.value
        low, high = bounds.interval(SURE)
        converged = value <= low * (1 + self.rtol) and high <= value * (1 + self.rtol)
        if not converged:
            warn_unconverged(
                f"ConditionNumber could not certify rtol={self.rtol:.1e}: κ is between {low:.3g} "
                f"and {high:.3g}. {bounds.advice(self.rtol)}"
            )
        low, high = bounds.interval(ONE_SIGMA)
        return Estimate(
            value=value,
            stderr=(high - low) / 2 if low < high else 0.0,
            matvecs=matvecs,
            converged=converged,
            algorithm=self,
            uncertainty=bounds,
        )


def lanczos_step_cost(size: Size) -> float:
    """Return what a step of bidiagonalisation takes."""
    return costs.CALL + costs.fused_pass(size) + costs.stream(20 * (size.m + size.n), size.dtype)


@cost.register(ConditionNumber)
def _cost(algorithm: ConditionNumber, size: Size) -> float:
    """The factors are taken to be dense."""
    size = size.in_double()
    m = size.m
    n = size.n
    dtype = size.dtype
    if algorithm.method == "lanczos":
        return min(algorithm.maxiter, 10 * FEWEST_STEPS) * lanczos_step_cost(size)
    if algorithm.method == "svd":
        return costs.dense_copy(size) + costs.qr(m, n, dtype) + costs.eigh(n, dtype)
    # Lanczos then finds the norms of a factor and of its inverse.
    norms = FEWEST_STEPS * (10 * costs.CALL + costs.stream(2 * n * n, dtype))
    if algorithm.method == "lu":
        return 2 * costs.cholesky(n, dtype) + norms if size.has_room(3 * n * n) else math.inf
    if not fits_in_memory(_QR_SQUARES * n * n, dtype):
        return math.inf
    squaring = costs.gram(m, n, dtype) if size.has_all_entries else 0.0
    factoring = squaring + 3 * costs.cholesky(n, dtype)
    return norms + factoring * (3 if algorithm.method == "qr" else 1)


def _level_of_each(level: float) -> float:
    """Share the risk among the two ends of the spectrum and the error of the factors."""
    return 1 - (1 - level) / 3


def _certain(level: float) -> float:
    return 1.0


class _Bounds(NamedTuple):
    """An estimate of κ, and what stands between it and the truth."""

    value: float
    rounding: float  # in any singular value, relative to the largest
    defect: float = math.inf  # the relative error of factors, as measured
    stretch: Callable[[float], float] = _certain  # how far Lanczos may have fallen short

    def interval(self, level: float) -> tuple[float, float]:
        top = self.value * self.stretch(_level_of_each(level))
        if self.defect <= _MOST_DEFECT:
            return max(1.0, self.value * (1 - self.defect)), top / (1 - self.defect)

        # Without usable factors, σ_min/σ_max is known only to within the rounding of both.
        most = 1 / self.value + 2 * self.rounding
        least = 1 / top - 2 * self.rounding
        low = max(1.0, 1 / most) if most else math.inf
        high = 1 / least if least > 0 else math.inf
        return low, high

    def advice(self, rtol: float) -> str:
        error = self.defect if self.defect <= _MOST_DEFECT else 2 * self.rounding * self.value
        if error >= _MOST_DEFECT:
            return SINGULAR
        if error > _SHARE / 2 * rtol:
            return "Rounding allows no more. Raise rtol, or scale the rows and the columns."
        return "Raise maxiter or rtol, or precondition A; or, if its factors fit, choose a method."


def _by_svd(A: Operator) -> _Bounds:
    s = singular_values(widened(A))
    least = float(s[-1])
    greatest = float(s[0])
    rounding = direct_rounding(A.shape[0], s.dtype) + A.accuracy
    if A.stored_entries is None:  # Its entries are only as good as its products.
        rounding += eps(A.dtype) * norm(s) / (greatest or 1)
    return _Bounds(greatest / least if least else math.inf, rounding if greatest else 0.0)


class _Problem:
    """A tall matrix, in double precision and at a safe scale, and the ways to estimate its κ."""

    def __init__(self, A: Operator, rng: Generator, rtol: float, maxiter: int) -> None:
        self._rng = rng
        self._rtol = rtol
        self._maxiter = maxiter
        if A.stored_entries is None:
            A = Budgeted(A)  # It counts the products.
        self._counter = A

        is_coarse = is_single(A.dtype) and not gains_from_double(A, rng)
        self._unit = eps(A.dtype) if is_coarse else _EPS
        self._size = blocks.norm(A @ standard_normal(rng, (A.shape[1], 1), A.dtype))
        A = _Coarse(A) if is_coarse else widened(A)
        c = safe_scale(self._size, A.dtype)
        self._A = rescaled(A, c)
        self._products = 1
        self._longest = _LONGEST * min(c, 1 / c)

    @property
    def matvecs(self) -> int:
        """The products with A so far."""
        return getattr(self._counter, "matvecs", self._products)

    def solve(self, method: str) -> _Bounds | None:
        """Return bounds, or ``None`` if the method does not suit the matrix."""
        A = self._A
        if not self._size:
            return _Bounds(math.inf, 0.0)
        if method == "lanczos":
            B = bracket_extremes(
                A, self._rng, self._rtol, self._maxiter, _level_of_each(SURE), NOISE * self._unit
            )
            self._products += len(B.couplings)
            value = B.greatest / B.least if B.least else math.inf
            return _Bounds(value, self._rounding(len(B.couplings) ** 0.5), stretch=B.stretch)
        factor = by_lu if method == "lu" else by_cholesky
        factors = by_qr(A, self._rng) if method == "qr" else factor(A)
        if factors is None:
            return None
        try:
            return self._by_factors(factors, method)
        except OverflowError:
            if method == "cholesky":
                return None
            return _Bounds(math.inf, self._rounding(factors.growth))

    def _by_factors(self, factors: Factored, method: str) -> _Bounds | None:
        R, M, growth = factors

        # The error of M, from Gaussian vectors.
        Z = standard_normal(self._rng, (M.shape[1], _PROBES), M.dtype)
        MZ = M @ Z
        if norm(MZ) > self._longest:
            raise OverflowError("a product with the inverse is too long for A to multiply")
        if method == "lu":  # M − A⁻¹ is about M(AM − I), whichever way A is graded.
            error = _norm_bound(M @ blocks.add(-Z, self._A @ MZ))
            self._products += _PROBES
        else:  # (AM)ᴴAM − I
            error = _norm_bound(M.H @ self._A.gram_product(MZ) - Z)
            self._products += 2 * _PROBES
        if method == "cholesky" and error > self._rtol / 2:
            return None

        # κ = ‖A‖‖M‖, with each norm by Lanczos.
        level = _level_of_each(SURE)
        top = bracket_norm(R, self._rng, self._rtol, self._maxiter, level=level)
        inverse = bracket_norm(M, self._rng, self._rtol, self._maxiter, level=level)
        if R is self._A:
            self._products += top.matvecs
        value = max(1.0, top.value * inverse.value)

        defect = error / inverse.value if method == "lu" else error
        defect += 4 * top.rounding + self._A.accuracy * value
        return _Bounds(value, self._rounding(growth), defect, partial(_stretch, top, inverse))

    def _rounding(self, growth: float) -> float:
        return self._unit * (NOISE + math.sqrt(self._A.shape[0]) + growth) + self._counter.accuracy


def _norm_bound(EZ: Array) -> float:
    """Bound ‖E‖₂, all but surely, from its product with Gaussian probes."""
    return norm(EZ) / math.sqrt(2 * gammaincinv(_PROBES / 2, 1 - _level_of_each(SURE)))


def _stretch(top: Bracket, inverse: Bracket, level: float) -> float:
    return math.prod(end.interval(level)[1] / end.value for end in (top, inverse))


class _Coarse(Operator):
    """An operator that multiplies only in single precision, made to take operands in double."""

    def __init__(self, A: Operator) -> None:
        super().__init__(in_double(A.dtype), A.shape, A.name)
        self._A = A
        self.accuracy = A.accuracy

    @override
    def product(self, X: Array) -> Array:
        return self._rounded(self._A.product, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._rounded(self._A.adjoint_product, Y)

    def _rounded(self, product: Callable[[Array], Array], X: Array) -> Array:
        units = unit_scale(blocks.column_norms(X), X.dtype)
        return product((X * units).astype(self._A.dtype)) / units
