"""tr f(A) for a Hermitian A, by stochastic Lanczos quadrature."""

import math
from abc import abstractmethod
from typing import Any

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_tolerance
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.fields import choice, component, count
from randnla.core.repairs import may_repair, repair
from randnla.core.results import amended
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike, is_single
from randnla.lowrank.qb.range_finders import KrylovRF, RangeFinder, checked_rf
from randnla.operators.base import Operator
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import Hermitian, as_square
from randnla.operators.views.widened import gains_from_double, widened
from randnla.traces.base import UNBOUNDED, judged
from randnla.traces.krylov_space import KrylovSpace
from randnla.traces.matrix_function import Function, Unresolved, check_function
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity
from randnla.traces.sampler import BATCH, Sampler
from randnla.traces.samples import Mean
from randnla.traces.spectral_sums import TRIAL_MATVECS, DirectSpectralSum, SpectralSumEstimator

_MOST_PROBES = 2**14
_ROUGH = 0.01  # a relative error of quadrature that is worth a warning, though no tol was set
_MOST_EXACT = 4000  # the largest order at which LAPACK may be the way to a tolerance
_SPACE_SHARE = 1 / 4  # of a budget, that building a Krylov space may take
_PATIENCE, _STEP_ROWS = 200, 8  # LAPACK takes over past 200 steps, or n/8 if more.
_LEAST_BATCH = 8  # probes that are added, however near the tolerance is
_DEPTH = 64  # the depth when there is no function to judge it by
_QUANTILE = 2.1  # standard errors in a 95% interval: a little over Student's for one batch
_HUGE = 1e9  # a cap on what is squared, against overflow
_BLURRED = "single precision could not tell a Ritz value from 0"


@frozen(kw_only=True)
class _Quadrature(SpectralSumEstimator):
    probes: int | None = count(None, minimum=2)
    steps: int | None = count(None)

    @abstractmethod
    def _sampler(self, A: Operator, most: float, rng: Generator) -> Sampler:
        """Return the state of one call, which may take so many products."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> QuadratureEstimate:
        A = as_square(A)
        f = check_function(f)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        most = math.inf if matvecs is None else check_count(matvecs, "matvecs", 2)
        sampler = self._sampler(A, most, rng)
        spent = 0
        try:
            estimate = self._estimate(sampler, f, most, tol)
        except Unresolved:
            if not (is_single(A.dtype) and may_repair()):
                raise
            spent = sampler.matvecs + (TRIAL_MATVECS if A.stored_entries is None else 0)
            if 2 * spent > most and sampler.resolved:
                repair(_BLURRED, "it kept to a lesser depth, as the budget was half spent")
                spectrum = amended(sampler.resolved, matvecs=sampler.matvecs, algorithm=self)
                return self._judged(spectrum, spectrum._mean(f)[0], tol)
            if 2 * spent > most or not gains_from_double(A, rng):
                raise
            repair(_BLURRED, "it began again in double")
            sampler = self._sampler(widened(A), most - spent, rng)
            estimate = self._estimate(sampler, f, most - spent, tol)
        if estimate is None:
            spent += sampler.matvecs
            estimate = DirectSpectralSum()(A, f, matvecs=matvecs and matvecs - spent, tol=tol)
        return amended(estimate, matvecs=spent + estimate.matvecs, algorithm=self)

    def _estimate(
        self, sampler: Sampler, f: Function, most: float, tol: float | None
    ) -> QuadratureEstimate | None:
        """Sample within `most` products, or return ``None`` if LAPACK is the better way."""
        n = sampler.order
        has_budget = most < math.inf
        limit = self.probes or (_MOST_PROBES if tol or has_budget else BATCH)
        may_factor = n <= _MOST_EXACT and not has_budget and self.probes is None
        if not sampler.start(
            f,
            limit,
            self.steps,
            most,
            tol,
            max(_PATIENCE, n / _STEP_ROWS) if may_factor else math.inf,
        ):
            return None
        while sampler.count < limit and (room := (most - sampler.matvecs) / sampler.steps) >= 1:
            if is_stopped():
                break
            if tol is not None:
                mean = sampler.spectrum(self)._mean(f)[0]
                if mean.meets(tol):
                    break
                wanted = _probes_for(mean, tol) * sampler.count
                if wanted * sampler.steps > n and n <= min(_MOST_EXACT, most - sampler.matvecs):
                    return None
                if wanted == math.inf:
                    break
                room = min(room, sampler.count, max(_LEAST_BATCH, wanted - sampler.count))
            sampler.add(int(min(room, limit - sampler.count)))
        spectrum = sampler.spectrum(self)
        mean, truncation = spectrum._mean(f)
        estimate = self._judged(spectrum, mean, tol)
        error = truncation + max(mean.below, mean.above)
        if tol or has_budget or self.steps or sampler.is_deep or error <= _ROUGH * abs(mean.value):
            return estimate
        advice = "Use DirectSpectralSum, or set steps." if mean.is_bounded else UNBOUNDED
        warn_unconverged(
            f"After {sampler.steps} steps, quadrature may be {error:.2e} off. {advice}"
        )
        return amended(estimate, converged=False)

    def _judged(
        self, spectrum: SpectralDensity, mean: Mean, tol: float | None
    ) -> QuadratureEstimate:
        more: dict[str, Any] = {"kind": QuadratureEstimate, "spectrum": spectrum}
        estimate: QuadratureEstimate = judged(self, mean, spectrum.matvecs, tol, **more)
        return estimate

    @observed
    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the nodes and weights, for no function in particular: by default, 64 deep."""
        most = math.inf if matvecs is None else check_count(matvecs, "matvecs", 2)
        sampler = self._sampler(as_square(A), most, as_generator(rng))
        steps = self.steps or int(min(_DEPTH, 2 * math.sqrt(most), most // 2 if matvecs else most))
        probes = self.probes or (BATCH if matvecs is None else max(2, matvecs // steps))
        sampler.start(None, probes, steps, most, None)
        sampler.add(int(min(probes - sampler.count, (most - sampler.matvecs) / sampler.steps)))
        return sampler.spectrum(self)


@frozen(kw_only=True)
class SLQ(_Quadrature):
    """Average Gauss quadratures of zᴴf(A)z, with all probes z advancing together: the usual choice.

    The interval covers the quadrature's error, which is extrapolated from how the rules converge,
    and eigenvalues that may still hide beside a singularity of f. At a pole, as of 1/x, it is
    therefore infinite until the depth has ruled them out or found them.

    A Ritz value at which f is not finite raises, unless double precision can tell it from 0 where
    single could not. Where n is at most 4,000, and meeting `tol` would take more than n products or
    the depth would pass max(200, n/8), it copies A for `DirectSpectralSum` instead.

    Parameters
    ----------
    probes
        By default 32, or as many as `matvecs` or `tol` call for; with those, this is the most.
    steps
        The depth. By default it grows until the quadrature's error is small beside the sampling
        error.
    distribution
        As for `GirardHutchinson`.

    References
    ----------
    Ubaru, Chen and Saad (2017). Fast estimation of tr(f(A)) via stochastic Lanczos quadrature.
    Murray et al. (2023), §5.3.3.
    """

    distribution: str = choice("rademacher", "gaussian", "sphere")

    @override
    def _sampler(self, A: Operator, most: float, rng: Generator) -> Sampler:
        return Sampler(A, self.distribution, None, 0, rng)


@frozen(kw_only=True)
class DeflatedSLQ(_Quadrature):
    """`SLQ` with a block Krylov space summed, not sampled: for a few eigenvalues that dominate f.

    It is unbiased however rough that space is. With s the depth of quadrature, it is::

        V = rf(A, rank)
        T = block Lanczos from V, for depth + s − 1 steps;  Q = its first `depth` blocks
        return tr Qᴴf(A)Q, read from T, + SLQ with probes orthogonal to Q

    So the directions of Q take no runs of their own. On a very sparse matrix, the block run takes
    longer than as many products with probes. Where `rf` has already converged, rounding errors
    choose part of Q, so two storages of A can differ by a fraction of ``stderr`` for one seed.

    Parameters
    ----------
    probes, steps
        As for `SLQ`.
    rank, rf
        The width of the first block, and how to find it. The run improves on that block, so
        ``KrylovRF(depth=0)`` is nearly as good as the default, for 6·`rank` fewer products.
    depth
        The blocks that are taken out; fewer, if they would take a quarter of `matvecs`.

    References
    ----------
    Chen and Hallman (2023). Krylov-aware stochastic trace estimation. Murray et al. (2023), §5.3.3.
    """

    rank: int = count(16)
    rf: RangeFinder = component(RangeFinder, KrylovRF(depth=3))
    depth: int = count(7)

    @override
    def _sampler(self, A: Operator, most: float, rng: Generator) -> Sampler:
        counted = Budgeted(Hermitian(A, None))
        n = A.shape[0]
        if n == 1:
            return Sampler(A, "gaussian", None, 0, rng)
        V = checked_rf(self.rf, counted, min(self.rank, n - 1), rng)
        b = V.shape[1]
        if not b:
            return Sampler(A, "gaussian", None, counted.matvecs, rng)
        room = min(n - 1, _SPACE_SHARE * most, most - counted.matvecs - (b + 2) * (self.steps or 1))
        depth = int(max(1, min(self.depth, room / b)))
        with quiet_blas(A.stored_entries):
            space = KrylovSpace(A, V, depth, rng)
        return Sampler(A, "gaussian", space, counted.matvecs + (depth - 1) * b, rng)


def _probes_for(mean: Mean, tol: float) -> float:
    """Return by what factor the probes must grow to meet `tol`."""
    room = tol * abs(mean.value) - mean.bias - max(mean.below, mean.above)
    return float(min(_QUANTILE * mean.spread / room, _HUGE) ** 2) if room > 0 else math.inf
