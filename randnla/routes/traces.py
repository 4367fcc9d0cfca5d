"""The routes of `trace`, `diag`, `logdet` and `spectral_density`."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.repairs import Latitude, allowing
from randnla.core.results import amended, fields_of
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import RNGLike, eps, is_single
from randnla.lowrank.qb.range_finders import KrylovRF
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import as_hermitian
from randnla.operators.views.widened import gains_from_double, widened
from randnla.routes import costs
from randnla.routes.base import UNALLOCATED, Because, Fault, OnMemoryError, Route, chosen
from randnla.traces.base import DEFAULT_MATVECS, UNBOUNDED, DirectDiag, DirectTrace
from randnla.traces.determinants import dense_work, sparse_work
from randnla.traces.exchangeable import HutchinsonDiag, XDiag, XNysTrace, XTrace
from randnla.traces.hutchinson import AdaptiveHutchPP
from randnla.traces.matrix_function import Function, MatrixFunction, Unresolved
from randnla.traces.quadrature import QuadratureEstimate
from randnla.traces.sampled_logdet import sampled_logdet, with_rough_spectrum
from randnla.traces.sampler import BATCH
from randnla.traces.slq import SLQ, DeflatedSLQ
from randnla.traces.spectral_sums import (
    DirectLogdet,
    DirectSpectralSum,
    dense_diagonal,
    has_single_entries,
)

_STORED = "its entries are stored"
_BUDGET = "that suits the budget of products, and the tolerance"
_SMALL, _LARGE = "factoring is as cheap as the products", "products are cheaper than factoring"
_DENSE = "its factor fits in memory, and no estimate was asked for"
_FAILED = Fault("the products did not settle it")

# Up to these orders, LAPACK takes about a second at most.
_EIGENVALUE_ORDER = 1000
_DENSITY_ORDER = 2500  # A density takes more products than one function does.
_FACTOR_ORDER = 3000
_USUAL_MATVECS = 1000  # about what quadrature takes by default; reading an operator takes n

# With no budget or tolerance, a sparse determinant is sharp if its factors take only seconds, and
# exact if they take under one, or no longer than quadrature would.
_SPARSE_WORK = 2e11
_CHEAP_WORK, _CHEAP_PER_NONZERO = 4e10, 1e5
_SHARP = 0.01  # the relative radius of an interval that saves a determinant from being factored
_TRIAL_GRACE = 4  # A Lanczos step on a matrix in memory is this much quicker than its model.
_SLIGHT_WORK = 4e8  # about ten milliseconds, which no quadrature beats

_EIGENVALUE_WORK = 16  # times that of Cholesky: four times the flops, at a quarter of the speed
_VECTOR_WORK = 2  # times that of eigenvalues alone
_MOST_WORK = 2e13  # minutes; beyond that, a wide interval is more use than the wait
_STEP_SHARE = 1 / 8  # of a batch's fused pass, that one Lanczos vector costs with its bookkeeping
_LEAST_PATIENCE = 10_000  # products that a tolerance is given before A is factored
_ROUGH = 0.05  # a relative error, beyond that of sampling, at which an answer has failed
_SAMPLING = 6  # standard errors that the interval of a sound answer stays within

_DEFLATING_MATVECS = 1500  # Deflation takes 8 runs and 120 products, which would starve the probes.
# Narrow blocks from a plain sketch take out about as much as the default ones, for fewer products.
_DEFLATING = DeflatedSLQ(rank=8, rf=KrylovRF(depth=0), depth=14)
_EXCHANGEABLE_MATVECS = range(4, 601)  # They work as the cube of the number of products,
_EXCHANGEABLE_ENTRIES = 2**25  # and keep them all.
_MOST_STEPS = 1000  # of a product with f(A), as for `matrix_function`
_LEAST_STEPS = 100  # that such a product is given, however cheap factoring would be
_PRODUCT_ERROR = 1e-6  # of such a product: small beside the sampling error of each entry
_PRODUCT_MARGIN = 100  # Its error is kept so many times below `tol`,
_PRODUCT_ROUNDING = 100  # but is not asked to be under so many eps.
_LEAST_DIAGONAL_MATVECS = 20  # four to check symmetry, and four products with f(A) of four steps
_DEPTH_FACTOR = 1.5  # times the root of a budget: the steps of each product. The rest is samples.


def trace_route(A: Operator, matvecs: int | None, tol: float | None, *, psd: bool) -> Route:
    """Choose an estimator of tr A that suits the budget."""
    if A.has_cheap_diagonal:
        return Because(_STORED, DirectTrace())
    most = (math.inf if tol else DEFAULT_MATVECS) if matvecs is None else matvecs
    is_few = most in _EXCHANGEABLE_MATVECS and most * A.shape[0] <= _EXCHANGEABLE_ENTRIES
    return Because(_BUDGET, (XNysTrace() if psd else XTrace()) if is_few else AdaptiveHutchPP())


def diagonal_route(A: Operator, matvecs: int | None, tol: float | None, *, psd: bool) -> Route:
    """Choose an estimator of the diagonal that suits the budget."""
    if A.has_cheap_diagonal:
        return Because(_STORED, DirectDiag())
    is_few = matvecs is None or matvecs in _EXCHANGEABLE_MATVECS
    return Because(_BUDGET, XDiag(psd=True) if psd and is_few and not tol else HutchinsonDiag())


def density_route(A: Operator, matvecs: int | None) -> Route:
    """Choose between all the eigenvalues and quadrature."""
    if _is_small(A, matvecs, _DENSITY_ORDER):
        return Because(_SMALL, direct := DirectSpectralSum(), via=direct.spectrum)
    return Because(_LARGE, slq := SLQ(), via=slq.spectrum)


def logdet_route(psd: bool) -> Route:
    """Choose between factors and quadrature, which takes over if they cannot be allocated."""
    sampled = Because(UNALLOCATED, SLQ(), via=LogdetRoute(psd, can_factor=False))
    return OnMemoryError(LogdetRoute(psd), sampled)


@frozen
class SpectralSumRoute(Algorithm):
    """tr f(A) from the eigenvalues if A is small, and else by quadrature first."""

    def __call__(
        self, A: Operator, f: Function, *, matvecs: int | None, tol: float | None, rng: RNGLike
    ) -> QuadratureEstimate:
        def factor(reason: str) -> QuadratureEstimate:
            return chosen(DirectSpectralSum(), A, reason)(A, f, matvecs=matvecs, tol=tol)

        def sample(B: Operator, budget: int | None) -> QuadratureEstimate:
            quadrature = _DEFLATING if (budget or math.inf) >= _DEFLATING_MATVECS else SLQ()
            return chosen(quadrature, A, _LARGE)(B, f, matvecs=budget, tol=tol, rng=rng)

        if _is_small(A, matvecs, _EIGENVALUE_ORDER):
            return factor(_SMALL)
        return SampleOrFactor(sample, factor, partial(_eigenvalue_work, A))(A, matvecs, tol)


@frozen
class FunctionDiagonalRoute(Algorithm):
    """The diagonal of f(A) from the eigenvectors if A is small, and else by products first."""

    def __call__(
        self, A: Operator, f: Function, *, matvecs: int | None, tol: float | None, rng: RNGLike
    ) -> Estimate:
        def factor(reason: str) -> Estimate:
            chosen(DirectDiag(), A, reason)
            return dense_diagonal(A, f, matvecs, tol)

        def work() -> float:
            return _VECTOR_WORK * _eigenvalue_work(A)

        def sample(B: Operator, budget: int | None) -> Estimate:
            worth = _products_worth(A, work()) if work() <= _MOST_WORK else math.inf
            steps = int(min(_MOST_STEPS, max(_LEAST_STEPS, worth / DEFAULT_MATVECS)))
            estimate = _sampled_diagonal(B, f, budget, tol, steps, as_generator(rng))
            return amended(estimate, value=estimate.value.astype(A.dtype))

        if _is_small(A, matvecs, _EIGENVALUE_ORDER):
            return factor(_SMALL)
        return SampleOrFactor(sample, factor, work)(A, matvecs, tol)


@frozen
class LogdetRoute(Algorithm):
    """Factors if they are cheap; a short trial of quadrature if they are bearable; else more.

    A dense matrix that fits is sampled only on request: a likelihood cannot bear an error of 1%.
    """

    psd: bool
    can_factor: bool = True

    def __call__(
        self, A: Operator, *, matvecs: int | None, tol: float | None, rng: RNGLike
    ) -> Estimate:
        n, is_dense, psd = A.shape[0], costs.is_dense(A), self.psd
        direct = DirectLogdet(psd=psd)
        is_small = n <= _FACTOR_ORDER and (is_dense or n <= (matvecs or _USUAL_MATVECS))
        if is_small and self.can_factor:
            return chosen(direct, A, _SMALL)(A, matvecs=matvecs, tol=tol)
        generator = as_generator(rng)
        samples: list[QuadratureEstimate] = []

        def sample(
            B: Operator, budget: int | None, probes: int | None = None
        ) -> QuadratureEstimate:
            slq = chosen(SLQ(probes=probes), A, _LARGE)
            samples.append(sampled_logdet(slq, A, B, psd, budget, tol, generator))
            return samples[-1]

        def factor(reason: str) -> QuadratureEstimate:
            exact = chosen(direct, A, reason)(A, matvecs=matvecs, tol=tol)
            if not samples:
                return with_rough_spectrum(exact, A, psd, matvecs, generator, may_copy=is_dense)
            return QuadratureEstimate(**fields_of(exact), spectrum=samples[-1].spectrum)

        @cache
        def work() -> float:
            if not self.can_factor:
                return math.inf
            S = sparse_entries(A, may_be_full=True)
            return min(dense_work(n, A.dtype), math.inf if S is None else sparse_work(S, psd))

        is_open = matvecs is None and tol is None
        if is_open and is_dense and work() < math.inf:
            return factor(_DENSE)
        most = _SPARSE_WORK if is_open else _FACTOR_ORDER**3 / 3
        if not (_is_in_memory(A) and work() <= most):
            return SampleOrFactor(sample, factor, work, is_sharper=True)(A, matvecs, tol)
        cheap = max(_CHEAP_WORK, _CHEAP_PER_NONZERO * (A.stored_entries or 0))
        if work() <= (cheap if is_open else _SLIGHT_WORK):
            return factor(_SMALL)
        budget = matvecs or max(_USUAL_MATVECS, _TRIAL_GRACE * _products_worth(A, work()))
        with supervised(), allowing(Latitude.PROBES), suppress(Unresolved):
            trial = sample(A, budget, BATCH if is_open else None)
            if _is_sharp(trial, tol) or is_stopped():
                return trial
        exact = factor(_FAILED)
        return amended(exact, matvecs=samples[0].matvecs) if samples else exact


@frozen
class SampleOrFactor(Algorithm):
    """Sample within a budget, and factor A after all if that fails and the `work` is bearable.

    A tolerance is given products for about as long as factoring would take. The user's own budget
    is final, unless it ends in no answer at all. A matrix that quadrature cannot tell from a
    singular one is worth factoring only in a wider precision, or by a method that `is_sharper`.
    """

    sample: Callable[[Operator, int | None], Estimate]
    factor: Callable[[str], Estimate]
    work: Callable[[], float]
    is_sharper: bool = False

    def __call__(self, A: Operator, matvecs: int | None, tol: float | None) -> Any:
        budget, may_widen = matvecs, has_single_entries(A)
        if tol and not matvecs and self.work() <= _MOST_WORK:
            budget = max(_LEAST_PATIENCE, _products_worth(A, self.work()))
        can_read = matvecs is None or A.stored_entries is not None

        def may_factor() -> bool:
            return (may_widen or (self.is_sharper and can_read)) and self.work() <= _MOST_WORK

        # Quadrature would mend single precision by starting again. Factors are the better way.
        latitude = Latitude.PROBES if is_single(A.dtype) and may_factor() else Latitude.FULL
        with supervised():
            try:
                with allowing(latitude):
                    estimate = self.sample(A, budget)
                is_blurred = may_widen and _is_rough(estimate)
            except Unresolved:
                if may_factor():
                    return self.factor(_FAILED)
                if matvecs or not gains_from_double(A, as_generator(0)):
                    raise
                estimate, is_blurred = self.sample(widened(A), budget), False
            if (is_blurred or not estimate.converged) and not (matvecs or is_stopped()):
                spent = estimate.matvecs
                if self.work() <= _MOST_WORK:
                    estimate = self.factor(_FAILED)
                elif is_blurred:
                    estimate = self.sample(widened(A), budget)
                else:
                    spent = 0
                estimate = amended(estimate, matvecs=spent + estimate.matvecs)
        if not estimate.converged:
            radius = _radius(estimate)
            warn_unconverged(
                f"After {estimate.matvecs} products, the 95% interval is still ±{radius:.2e} "
                f"about a size of {norm(np.ravel(estimate.value)):.2e}. "
                + (f"{UNBOUNDED} " if radius == math.inf else "")
                + ("Raise matvecs or tol." if tol else "Set matvecs to accept that.")
            )
        return estimate


def _sampled_diagonal(
    A: Operator, f: Function, budget: int | None, tol: float | None, depth: int, rng: Generator
) -> Estimate:
    """Without a budget, go to that `depth`. Short of `_MOST_STEPS`, factors are the alternative."""
    counted = Budgeted(A)
    # Four products go to the check of symmetry.
    room = None if budget is None else check_count(budget, "matvecs", _LEAST_DIAGONAL_MATVECS) - 4
    steps = depth if room is None else min(int(_DEPTH_FACTOR * math.sqrt(room)), room // 4)
    accuracy = max(
        min(_PRODUCT_ERROR, (tol or 1) / _PRODUCT_MARGIN), _PRODUCT_ROUNDING * eps(A.dtype)
    )
    fA = MatrixFunction(as_hermitian(counted, rng), f, accuracy, steps)
    estimator = chosen(HutchinsonDiag() if tol else XDiag(), A, _BUDGET)
    # The intervals allow for products that were cut short.
    estimate = estimator(fA, matvecs=room and room // steps, tol=tol, rng=rng)
    enough = _ROUGH if depth == _MOST_STEPS else accuracy
    converged = estimate.converged and (budget is not None or fA.accuracy <= enough)
    return amended(estimate, matvecs=counted.matvecs, converged=converged)


def _products_worth(A: Operator, work: float) -> int:
    return int(work / (costs.fused_pass(A, BATCH, A.dtype) * _STEP_SHARE))


def _is_sharp(estimate: Estimate, tol: float | None) -> bool:
    if tol:
        return estimate.converged
    return _radius(estimate) <= _SHARP * abs(float(estimate.value))


def _is_rough(estimate: Estimate) -> bool:
    size, noise = norm(np.ravel(estimate.value)), norm(np.ravel(estimate.stderr))
    return _radius(estimate) > max(_ROUGH * size, _SAMPLING * noise)


def _radius(estimate: Estimate) -> float:
    return max(norm(np.ravel(end - estimate.value)) for end in estimate.interval())


def _is_small(A: Operator, matvecs: int | None, order: int) -> bool:
    """Tell whether LAPACK is as cheap as the products would be."""
    return A.shape[0] <= (order if _is_in_memory(A) else min(matvecs or _USUAL_MATVECS, order))


def _is_in_memory(A: Operator) -> bool:
    return costs.is_dense(A) or not (A.stored_entries is None or costs.has_all_entries(A))


def _eigenvalue_work(A: Operator) -> float:
    return _EIGENVALUE_WORK * dense_work(A.shape[0], A.dtype)
