"""The plans of `trace`, `diag`, `logdet` and `spectral_density`."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from attrs import evolve

from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.repairs import Latitude, allowing
from randnla.core.results import amended, fields_of
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import RNGLike, is_single
from randnla.lowrank.qb.range_finders import KrylovRF
from randnla.norms.estimate import Estimate
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.medium import Evaluated
from randnla.operators.views.widened import gains_from_double, widened
from randnla.routes.plan import Plan, Step, always
from randnla.traces.base import (
    DEFAULT_MATVECS,
    UNBOUNDED,
    DiagonalEstimator,
    DirectDiag,
    DirectTrace,
    TraceEstimator,
)
from randnla.traces.determinants import SparseEntries
from randnla.traces.exchangeable import HutchinsonDiag, XDiag, XNysTrace, XTrace
from randnla.traces.function_diagonal import MOST_STEPS, ROUGH, sampled_diagonal
from randnla.traces.hutchinson import AdaptiveHutchPP
from randnla.traces.matrix_function import Function, Unresolved
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity
from randnla.traces.sampled_logdet import sampled_logdet, with_rough_spectrum
from randnla.traces.sampler import BATCH, sampling_cost
from randnla.traces.slq import SLQ, DeflatedSLQ
from randnla.traces.spectral_sums import (
    DirectLogdet,
    DirectSpectralSum,
    dense_diagonal,
    exact_logdet,
    has_single_entries,
    sparse_choice,
)

_PLAIN = "it is the plain method"
_SAMPLED = "it needs only products"

# Up to these orders, an answer is exact. LAPACK takes about a second at most.
_EIGENVALUE_ORDER = 1000
_DENSITY_ORDER = 2500  # A density takes more products than one function does.
_FACTOR_ORDER = 3000
_USUAL_MATVECS = 1000  # about what quadrature takes by default; reading an operator takes n

# Seconds. With no budget or tolerance, a sparse determinant is exact if its factors take one, or no
# longer than quadrature would; and is sharp if they take a few.
_BRIEF = 1.0
_BEARABLE = 5.0
_PER_NONZERO = 2.5e-6  # that quadrature takes on an ill-conditioned matrix
_SLIGHT = 0.01  # No quadrature beats that.
_LONGEST = 400  # Beyond that, a wide interval is more use than the wait.

_SHARP = 0.01  # the relative radius of an interval that saves a determinant from being factored
_LEAST_PATIENCE = 10_000  # products that a tolerance is given before A is factored
_SAMPLING = 6  # standard errors that the interval of a sound answer stays within
_LEAST_STEPS = 100  # that a product with f(A) is given, however cheap factoring would be

_DEFLATING_MATVECS = 1500  # Deflation takes 8 runs and 120 products, which would starve the probes.
# Narrow blocks from a plain sketch take out about as much as the default ones, for fewer products.
_DEFLATING = DeflatedSLQ(rank=8, rf=KrylovRF(depth=0), depth=14)
_EXCHANGEABLE_MATVECS = range(4, 601)  # They work as the cube of the number of products,
_EXCHANGEABLE_ENTRIES = 2**25  # and keep them all.

# Samples A, or a view of it in double precision, by an algorithm and with at most so many products.
Sample = Callable[[Any, Operator, int | None], Estimate]


def trace_plan(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Plan[Estimate]:
    """Choose an estimator of tr A that suits the budget."""
    most = matvecs or (math.inf if tol else DEFAULT_MATVECS)
    estimator: TraceEstimator = AdaptiveHutchPP()
    if A.has_cheap_diagonal:
        estimator = DirectTrace()
    elif most in _EXCHANGEABLE_MATVECS and most * A.shape[0] <= _EXCHANGEABLE_ENTRIES:
        estimator = XNysTrace() if psd else XTrace()
    return _estimating(estimator, A, matvecs, tol, rng)


def diagonal_plan(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Plan[Estimate]:
    """Choose an estimator of the diagonal that suits the budget."""
    estimator: DiagonalEstimator = HutchinsonDiag()
    if A.has_cheap_diagonal:
        estimator = DirectDiag()
    elif psd and not tol and (matvecs is None or matvecs in _EXCHANGEABLE_MATVECS):
        estimator = XDiag(psd=True)
    return _estimating(estimator, A, matvecs, tol, rng)


def _estimating(
    estimator: TraceEstimator | DiagonalEstimator,
    A: Operator,
    matvecs: int | None,
    tol: float | None,
    rng: RNGLike,
) -> Plan[Estimate]:
    work = sampling_cost(Size.of(A), matvecs or DEFAULT_MATVECS)
    reason = "that suits the budget of products, and the tolerance"
    if A.has_cheap_diagonal:
        work = costs.CALL + costs.stream(A.shape[0], A.dtype)
        reason = "its entries are stored"
    run = partial(estimator, A, matvecs=matvecs, tol=tol, rng=rng)
    return Plan(A, [Step(estimator, work, reason, run)])


def density_plan(A: Operator, matvecs: int | None, rng: RNGLike) -> Plan[SpectralDensity]:
    """Choose between all the eigenvalues and quadrature."""
    size = Size.of(A)
    if _is_small(size, matvecs, _DENSITY_ORDER):
        direct = DirectSpectralSum()
        run = partial(direct.spectrum, A, matvecs=matvecs, rng=rng)
        return Plan(A, [Step(direct, cost(direct, size), _PLAIN, run)])
    work = sampling_cost(size, matvecs or _USUAL_MATVECS)
    run = partial(SLQ().spectrum, A, matvecs=matvecs, rng=rng)
    return Plan(A, [Step(SLQ(), work, _SAMPLED, run)])


def spectral_sum_plan(
    A: Operator, f: Function, matvecs: int | None, tol: float | None, rng: RNGLike
) -> Plan[QuadratureEstimate]:
    """Plan tr f(A): from the eigenvalues if A is small, and else by quadrature first."""
    size = Size.of(A)
    lapack = DirectSpectralSum()
    direct = Step(
        lapack, cost(lapack, size), _PLAIN, partial(lapack, A, f, matvecs=matvecs, tol=tol)
    )
    if _is_small(size, matvecs, _EIGENVALUE_ORDER):
        return Plan(A, [direct])

    def sample(quadrature: SLQ | DeflatedSLQ, view: Operator, budget: int | None) -> Estimate:
        return quadrature(view, f, matvecs=budget, tol=tol, rng=rng)

    quadrature = _DEFLATING if (matvecs or math.inf) >= _DEFLATING_MATVECS else SLQ()
    steps = _sampled_first(quadrature, sample, direct, A, matvecs, tol)
    return Plan(A, steps, partial(_judged, tol=tol))


def function_diagonal_plan(
    A: Operator, f: Function, matvecs: int | None, tol: float | None, rng: RNGLike
) -> Plan[Estimate]:
    """Plan the diagonal of f(A): from eigenvectors if A is small, and else by products first."""
    size = Size.of(A)
    work = 2 * cost(DirectSpectralSum(), size)  # The vectors cost as much again.
    direct = Step(DirectDiag(), work, _PLAIN, partial(dense_diagonal, A, f, matvecs, tol))
    if _is_small(size, matvecs, _EIGENVALUE_ORDER):
        return Plan(A, [direct])
    depth = MOST_STEPS
    if work <= _LONGEST:
        depth = min(depth, max(_LEAST_STEPS, _products_worth(size, work) // DEFAULT_MATVECS))

    def sample(estimator: DiagonalEstimator, view: Operator, budget: int | None) -> Estimate:
        estimate = sampled_diagonal(estimator, view, f, budget, tol, depth, as_generator(rng))
        return amended(estimate, value=estimate.value.astype(A.dtype))

    steps = _sampled_first(HutchinsonDiag() if tol else XDiag(), sample, direct, A, matvecs, tol)
    return Plan(A, steps, partial(_judged, tol=tol))


def logdet_plan(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Plan[Estimate]:
    """Plan for factors if they are cheap, and otherwise for quadrature first.

    A dense matrix that fits is sampled only on request: a likelihood cannot bear an error of 1%.
    """
    size = Size.of(A)
    lapack = DirectLogdet(psd=psd)
    exactly = partial(lapack, A, matvecs=matvecs, tol=tol)
    generator = cache(partial(as_generator, rng))
    samples: list[QuadratureEstimate] = []

    def sample(slq: SLQ, view: Operator, budget: int | None) -> QuadratureEstimate:
        samples.append(sampled_logdet(slq, A, view, psd, budget, tol, generator()))
        return samples[-1]

    def with_spectrum(sparse: SparseEntries | None) -> QuadratureEstimate:
        exact = observed(exact_logdet)(lapack, A, sparse, matvecs, tol)
        if samples:
            return QuadratureEstimate(**fields_of(exact), spectrum=samples[-1].spectrum)
        return with_rough_spectrum(exact, A, psd, matvecs, generator(), may_copy=size.is_dense)

    def steps() -> Iterator[Step]:
        direct = Step(lapack, cost(lapack, size), _PLAIN, exactly, accepts=always)
        is_cheap_to_read = size.is_dense or size.n <= (matvecs or _USUAL_MATVECS)
        if size.n <= _FACTOR_ORDER and is_cheap_to_read:
            yield direct
        else:
            is_default = matvecs is None and tol is None
            sparse = sparse_choice(A, psd, _BRIEF if is_default else _SLIGHT)
            work = direct.cost if sparse is None else sparse.cost
            direct = evolve(direct, cost=work, run=partial(with_spectrum, sparse))
            yield from _large_logdet_steps(sample, direct, A, matvecs, tol)
            if work > _LONGEST and not size.is_dense:
                return
        first, *others = _sampled_first(SLQ(), sample, None, A, matvecs, tol)
        reason = "the factors could not be allocated"
        yield evolve(first, reason=reason, when=lambda outcome: isinstance(outcome, MemoryError))
        yield from others

    return Plan(A, steps(), partial(_judged, tol=tol))


def _large_logdet_steps(
    sample: Sample, direct: Step, A: Operator, matvecs: int | None, tol: float | None
) -> list[Step]:
    size = Size.of(A)
    if matvecs is None and tol is None:
        at_once = max(_BRIEF, _PER_NONZERO * (size.entries or 0))
        bearable = _BEARABLE
        slq = SLQ(probes=BATCH)
        if size.is_dense and direct.cost < math.inf:
            return [direct]
        if _is_readable(size) and not size.is_sparse and direct.cost <= _LONGEST:
            return [direct]
    else:
        at_once = _SLIGHT
        bearable = costs.cholesky(_FACTOR_ORDER, size.in_double().dtype)
        slq = SLQ()
    if direct.cost > bearable or not _is_readable(size):
        return _sampled_first(SLQ(), sample, direct, A, matvecs, tol, is_sharper=True)
    if direct.cost <= at_once:
        return [direct]

    def is_sharp(estimate: Estimate) -> bool:
        if tol:
            return estimate.converged
        return _radius(estimate) <= _SHARP * abs(float(estimate.value))

    budget = matvecs or max(_USUAL_MATVECS, _products_worth(size, direct.cost))
    trial = Step(
        slq,
        sampling_cost(size, min(budget, _USUAL_MATVECS)),
        "it may be sharp enough",
        allowing(Latitude.PROBES)(partial(sample, slq, A, budget)),
        budget=sampling_cost(size, budget),
        accepts=is_sharp,
        survives=(Unresolved,),
    )
    return [trial, direct]


def _sampled_first(
    algorithm: object,
    sample: Sample,
    direct: Step | None,
    A: Operator,
    matvecs: int | None,
    tol: float | None,
    *,
    is_sharper: bool = False,
) -> list[Step]:
    """Sample within a budget, and factor A after all if that fails and the wait is bearable.

    A tolerance is given products for about as long as factoring would take. The user's own budget
    is final, unless it ends in no answer at all. A matrix that quadrature cannot tell from a
    singular one is worth factoring only in a wider precision, or by a method that `is_sharper`.
    """
    size = Size.of(A)
    if direct is not None and direct.cost > _LONGEST:
        direct = None
    budget = matvecs
    if tol and not matvecs and direct is not None:
        budget = max(_LEAST_PATIENCE, _products_worth(size, direct.cost))
    may_widen = has_single_entries(A)
    can_read = matvecs is None or size.entries is not None
    factors_resolve = direct is not None and (may_widen or (is_sharper and can_read))

    def is_blurred(estimate: Estimate) -> bool:
        return may_widen and _is_rough(estimate)

    def needs_double(outcome: object) -> bool:
        if isinstance(outcome, Estimate):
            return direct is None and is_blurred(outcome)
        return isinstance(outcome, Unresolved) and gains_from_double(A, as_generator(0))

    def needs_factors(outcome: object) -> bool:
        return isinstance(outcome, Estimate) or factors_resolve

    # Quadrature would mend single precision by starting again. Factors are the better way.
    latitude = Latitude.PROBES if is_single(A.dtype) and factors_resolve else Latitude.FULL
    first = Step(
        algorithm,
        sampling_cost(size, matvecs or _USUAL_MATVECS),
        _SAMPLED,
        allowing(latitude)(partial(sample, algorithm, A, budget)),
        budget=sampling_cost(size, budget) if budget else math.inf,
        accepts=lambda fit: bool(matvecs) or (fit.converged and not is_blurred(fit)),
        survives=(Unresolved,),
    )
    steps = [first]
    if is_single(A.dtype) and not matvecs and not factors_resolve:
        in_double = evolve(
            first,
            reason="double precision may resolve what single did not",
            run=lambda: sample(algorithm, widened(A), budget),
            accepts=lambda fit: fit.converged,
            survives=(),
            when=needs_double,
        )
        steps.append(in_double)
    if direct is not None and (factors_resolve or not matvecs):
        steps.append(evolve(direct, when=needs_factors))
    return steps


def _judged(estimate: Any, tol: float | None) -> Any:
    if not (estimate.converged or isinstance(estimate.algorithm, DirectLogdet)):
        radius = _radius(estimate)
        warn_unconverged(
            f"After {estimate.matvecs} products, the 95% interval is still ±{radius:.2e} "
            f"about a size of {norm(np.ravel(estimate.value)):.2e}. "
            + (f"{UNBOUNDED} " if radius == math.inf else "")
            + ("Raise matvecs or tol." if tol else "Set matvecs to accept that.")
        )
    return estimate


def _products_worth(size: Size, work: float) -> int:
    return int(work / sampling_cost(size, 1))


def _is_rough(estimate: Estimate) -> bool:
    size = norm(np.ravel(estimate.value))
    noise = norm(np.ravel(estimate.stderr))
    return _radius(estimate) > max(ROUGH * size, _SAMPLING * noise)


def _radius(estimate: Estimate) -> float:
    return max(norm(np.ravel(end - estimate.value)) for end in estimate.interval())


def _is_small(size: Size, matvecs: int | None, order: int) -> bool:
    """Tell whether LAPACK is as cheap as the products would be."""
    if not _is_readable(size):
        order = min(order, matvecs or _USUAL_MATVECS)
    return size.n <= order


def _is_readable(size: Size) -> bool:
    """Tell whether reading every entry costs about as much as one product."""
    is_evaluated = isinstance(size.medium, Evaluated) and size.entries is not None
    return size.is_dense or size.is_sparse or is_evaluated
