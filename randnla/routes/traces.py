"""The plans of `trace`, `diag`, `logdet` and `spectral_density`.

A function of A has two methods: a factorisation, which is exact, and sampling by Lanczos. A small
matrix is factored. A large one is sampled, and factored after all if that fails.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.repairs import Latitude, allowing
from randnla.core.results import amended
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
from randnla.routes.plan import Plan, Step, always, has_converged
from randnla.traces.base import (
    UNBOUNDED,
    DiagonalEstimator,
    DirectDiag,
    DirectTrace,
    TraceEstimator,
)
from randnla.traces.determinants import SparseEntries
from randnla.traces.exchangeable import HutchinsonDiag, XDiag, XNysTrace, XTrace
from randnla.traces.function_diagonal import ROUGH, dense_diagonal, sampled_diagonal
from randnla.traces.hutchinson import AdaptiveHutchPP
from randnla.traces.matrix_function import MOST_STEPS, Function, Unresolved
from randnla.traces.probing import DEFAULT_MATVECS
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity, with_spectrum
from randnla.traces.sampled_logdet import sampled_logdet, with_rough_spectrum
from randnla.traces.sampler import sampling_cost
from randnla.traces.samples import BATCH
from randnla.traces.slq import SLQ, DeflatedSLQ
from randnla.traces.spectral_sums import (
    DirectLogdet,
    DirectSpectralSum,
    exact_logdet,
    has_single_entries,
    sparse_choice,
)

_PLAIN = "it is the plain method"
_SAMPLED = "it needs only products"

# Up to these orders, an answer is exact. LAPACK takes about a second at most.
_EIGENVALUE_ORDER = 1000
_DENSITY_ORDER = 2500  # A density takes more products than one function does.
_CHOLESKY_ORDER = 3000

# What a factorisation may cost. `_large_logdet_steps` has a table of the first four.
_NEGLIGIBLE_SECONDS = 0.01  # No quadrature is quicker.
_EXACT_SECONDS = 1.0
_SECONDS_PER_NONZERO = 2.5e-6  # that quadrature takes on an ill-conditioned matrix
_TRIAL_SECONDS = 5.0
_MOST_SECONDS = 400  # Beyond that, a wide interval is more use than the wait.

_USUAL_MATVECS = 1000  # about what quadrature takes by default; reading an operator takes n
_LEAST_MATVECS = 10_000  # that sampling is given before A is factored instead
_TRIAL_TOL = 0.01  # the relative radius of an interval that saves a determinant from being factored
_STANDARD_ERRORS = 6  # that the interval of a sound answer stays within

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
    budget = matvecs or (math.inf if tol else DEFAULT_MATVECS)
    estimator: TraceEstimator = AdaptiveHutchPP()
    if A.has_cheap_diagonal:
        estimator = DirectTrace()
    elif budget in _EXCHANGEABLE_MATVECS and budget * A.shape[0] <= _EXCHANGEABLE_ENTRIES:
        estimator = XNysTrace() if psd else XTrace()
    return _one_step_plan(estimator, A, matvecs, tol, rng)


def diagonal_plan(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Plan[Estimate]:
    """Choose an estimator of the diagonal that suits the budget."""
    estimator: DiagonalEstimator = HutchinsonDiag()
    if A.has_cheap_diagonal:
        estimator = DirectDiag()
    elif psd and not tol and (matvecs is None or matvecs in _EXCHANGEABLE_MATVECS):
        estimator = XDiag(psd=True)
    return _one_step_plan(estimator, A, matvecs, tol, rng)


def _one_step_plan(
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
    run = partial(lapack, A, f, matvecs=matvecs, tol=tol)
    direct = Step(lapack, cost(lapack, size), _PLAIN, run)
    if _is_small(size, matvecs, _EIGENVALUE_ORDER):
        return Plan(A, [direct])

    def sample(quadrature: SLQ | DeflatedSLQ, view: Operator, budget: int | None) -> Estimate:
        return quadrature(view, f, matvecs=budget, tol=tol, rng=rng)

    can_deflate = matvecs is None or matvecs >= _DEFLATING_MATVECS
    quadrature = _DEFLATING if can_deflate else SLQ()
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

    # Each product with f(A) has its share of the budget, if LAPACK can take over.
    depth = MOST_STEPS
    if work <= _MOST_SECONDS:
        depth = min(depth, _budget_before(direct, size) // DEFAULT_MATVECS)

    def sample(estimator: DiagonalEstimator, view: Operator, budget: int | None) -> Estimate:
        estimate = sampled_diagonal(estimator, view, f, budget, tol, depth, as_generator(rng))
        return amended(estimate, value=estimate.value.astype(A.dtype))

    estimator = HutchinsonDiag() if tol else XDiag()
    steps = _sampled_first(estimator, sample, direct, A, matvecs, tol)
    return Plan(A, steps, partial(_judged, tol=tol))


def logdet_plan(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Plan[Estimate]:
    """Plan for factors if they are cheap, and otherwise for quadrature first."""
    steps = _logdet_steps(A, matvecs, tol, psd, rng)
    return Plan(A, steps, partial(_judged, tol=tol))


def _logdet_steps(
    A: Operator, matvecs: int | None, tol: float | None, psd: bool, rng: RNGLike
) -> Iterator[Step]:
    size = Size.of(A)
    lapack = DirectLogdet(psd=psd)
    runs = _LogdetRuns(lapack, A, matvecs, tol, rng)
    work = cost(lapack, size)

    is_cheap_to_read = size.is_dense or size.n <= (matvecs or _USUAL_MATVECS)
    if size.n <= _CHOLESKY_ORDER and is_cheap_to_read:
        run = partial(lapack, A, matvecs=matvecs, tol=tol)
        yield Step(lapack, work, _PLAIN, run, accepts=always)
    else:
        is_default = matvecs is None and tol is None
        sparse = sparse_choice(A, psd, _EXACT_SECONDS if is_default else _NEGLIGIBLE_SECONDS)
        if sparse is not None:
            work = sparse.cost
        direct = Step(lapack, work, _PLAIN, partial(runs.factor, sparse), accepts=always)
        yield from _large_logdet_steps(runs.sample, direct, A, matvecs, tol)
        if work > _MOST_SECONDS and not size.is_dense:  # None of those steps factors A.
            return

    # Quadrature is also the way out if the factors do not fit after all.
    first, *others = _sampled_first(SLQ(), runs.sample, None, A, matvecs, tol)
    reason = "the factors could not be allocated"
    yield evolve(first, reason=reason, when=lambda outcome: isinstance(outcome, MemoryError))
    yield from others


def _large_logdet_steps(
    sample: Sample, direct: Step, A: Operator, matvecs: int | None, tol: float | None
) -> list[Step]:
    """Choose by what the factors cost.

    The first row that holds decides::

                               by default                   with `matvecs` or `tol`
        sample first           over 5 s                     over Cholesky at order 3,000
        factor at once         under 1 s, or quadrature's   under 0.01 s
        a trial, then factor   otherwise                    otherwise

    A dense matrix that fits is sampled only on request: a likelihood cannot bear an error of 1%.
    """
    size = Size.of(A)
    if matvecs is None and tol is None:
        if size.is_dense and direct.cost < math.inf:
            return [direct]
        if _is_readable(size) and not size.is_sparse and direct.cost <= _MOST_SECONDS:
            return [direct]  # It is a kernel matrix.
        trial_seconds = _TRIAL_SECONDS
        exact_seconds = max(_EXACT_SECONDS, _SECONDS_PER_NONZERO * (size.entries or 0))
        slq = SLQ(probes=BATCH)
    else:
        trial_seconds = costs.cholesky(_CHOLESKY_ORDER, size.in_double().dtype)
        exact_seconds = _NEGLIGIBLE_SECONDS
        slq = SLQ()

    if direct.cost > trial_seconds or not _is_readable(size):
        return _sampled_first(SLQ(), sample, direct, A, matvecs, tol, is_sharper=True)
    if direct.cost <= exact_seconds:
        return [direct]

    def is_sharp(estimate: Estimate) -> bool:
        if tol:
            return estimate.converged
        return _radius(estimate) <= _TRIAL_TOL * abs(float(estimate.value))

    budget = matvecs or _budget_before(direct, size, least=_USUAL_MATVECS)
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


class _LogdetRuns:
    """The two ways to a large determinant. Both return a spectrum, so factors reuse a sample's."""

    def __init__(
        self,
        lapack: DirectLogdet,
        A: Operator,
        matvecs: int | None,
        tol: float | None,
        rng: RNGLike,
    ) -> None:
        self._lapack = lapack
        self._A = A
        self._matvecs = matvecs
        self._tol = tol
        self._seed = rng
        self._sampled: QuadratureEstimate | None = None

    @cached_property
    def _rng(self) -> Generator:
        """Made at its first use, so that a plan which is only shown draws nothing."""
        return as_generator(self._seed)

    def sample(self, slq: SLQ, view: Operator, budget: int | None) -> QuadratureEstimate:
        psd = self._lapack.psd
        self._sampled = sampled_logdet(slq, self._A, view, psd, budget, self._tol, self._rng)
        return self._sampled

    def factor(self, sparse: SparseEntries | None) -> QuadratureEstimate:
        A = self._A
        exact = observed(exact_logdet)(self._lapack, A, sparse, self._matvecs, self._tol)
        if self._sampled is not None:
            return with_spectrum(exact, self._sampled.spectrum)
        return with_rough_spectrum(
            exact, A, self._lapack.psd, self._matvecs, self._rng, may_copy=Size.of(A).is_dense
        )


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
    """Return up to three steps: sample, sample again in double precision, and factor A.

    The user's own budget is final, unless it ends in no answer at all. A matrix that quadrature
    cannot tell from a singular one is worth factoring only in a wider precision, or by a method
    that `is_sharper`.
    """
    size = Size.of(A)
    if direct is not None and direct.cost > _MOST_SECONDS:
        direct = None
    budget = matvecs
    if tol and not matvecs and direct is not None:
        budget = _budget_before(direct, size)
    may_widen = has_single_entries(A)
    can_read = matvecs is None or size.entries is not None
    factors_resolve = direct is not None and (may_widen or (is_sharper and can_read))

    def lacks_precision(estimate: Estimate) -> bool:
        return may_widen and _is_mostly_bias(estimate)

    def is_final(estimate: Estimate) -> bool:
        return matvecs is not None or (estimate.converged and not lacks_precision(estimate))

    def needs_double(outcome: object) -> bool:
        if isinstance(outcome, Estimate):
            return direct is None and lacks_precision(outcome)
        return isinstance(outcome, Unresolved) and gains_from_double(A, as_generator(0))

    def needs_factors(outcome: object) -> bool:
        return isinstance(outcome, Estimate) or factors_resolve

    # Sample. Quadrature would mend single precision by starting again; factors are the better way.
    latitude = Latitude.PROBES if is_single(A.dtype) and factors_resolve else Latitude.FULL
    first = Step(
        algorithm,
        sampling_cost(size, matvecs or _USUAL_MATVECS),
        _SAMPLED,
        allowing(latitude)(partial(sample, algorithm, A, budget)),
        budget=sampling_cost(size, budget) if budget else math.inf,
        accepts=is_final,
        survives=(Unresolved,),
    )
    steps = [first]

    # Sample again, in double precision.
    if is_single(A.dtype) and not matvecs and not factors_resolve:
        in_double = evolve(
            first,
            reason="double precision may resolve what single did not",
            run=lambda: sample(algorithm, widened(A), budget),
            accepts=has_converged,
            survives=(),
            when=needs_double,
        )
        steps.append(in_double)

    # Factor A.
    if direct is not None and (factors_resolve or not matvecs):
        steps.append(evolve(direct, when=needs_factors))
    return steps


def _judged(estimate: Any, tol: float | None) -> Any:
    """Warn if the estimate that a plan ends with has not converged."""
    if estimate.converged:
        return estimate
    radius = _radius(estimate)
    advice = "Raise matvecs or tol." if tol else "Set matvecs to accept that."
    if radius == math.inf:
        advice = f"{UNBOUNDED} {advice}"
    warn_unconverged(
        f"After {estimate.matvecs} products, the 95% interval is still ±{radius:.2e} "
        f"about a size of {norm(np.ravel(estimate.value)):.2e}. {advice}"
    )
    return estimate


def _budget_before(direct: Step, size: Size, least: int = _LEAST_MATVECS) -> int:
    """Return the products that take as long as the factorisation would."""
    return max(least, int(direct.cost / sampling_cost(size, 1)))


def _is_mostly_bias(estimate: Estimate) -> bool:
    """Tell whether the interval is wide, and far wider than sampling can explain."""
    size = norm(np.ravel(estimate.value))
    stderr = norm(np.ravel(estimate.stderr))
    return _radius(estimate) > max(ROUGH * size, _STANDARD_ERRORS * stderr)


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
