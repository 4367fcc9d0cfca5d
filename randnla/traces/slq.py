"""tr f(A) for a Hermitian A, by stochastic Lanczos quadrature."""

import math
from abc import abstractmethod

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_tolerance
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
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
from randnla.traces.base import UNBOUNDED, as_estimate
from randnla.traces.krylov_space import KrylovSpace
from randnla.traces.matrix_function import Function, Unresolved, check_function
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity, with_spectrum
from randnla.traces.sampler import Sampler
from randnla.traces.samples import BATCH, LEAST_PROBES, Mean
from randnla.traces.spectral_sums import TRIAL_MATVECS, DirectSpectralSum, SpectralSumEstimator

_FIRST_STEPS = 8  # before the error of quadrature is first judged
_MOST_STEPS = 1024
_DENSITY_STEPS = 64  # the depth when there is no function to judge it by
_MOST_PROBES = 2**14
_QUANTILE = 2.1  # standard errors in a 95% interval: a little over Student's for one batch
_SPACE_SHARE = 1 / 4  # of a budget, that building a Krylov space may take

# Relative errors of quadrature, if no `tol` is set: one that is small enough, and one that warns.
_NEGLIGIBLE = 1e-6
_ROUGH = 0.01

# Up to this order, LAPACK takes over where Lanczos would pass so many steps, or n/8 if more.
_DIRECT_ORDER = 4000
_DIRECT_STEPS = 200


@frozen(kw_only=True)
class _Quadrature(SpectralSumEstimator):
    """The algorithm of `SLQ` and `DeflatedSLQ`, which differ only in what they take out first."""

    probes: int | None = count(None, minimum=2)
    steps: int | None = count(None)

    @abstractmethod
    def _sampler(self, A: Operator, budget: float, rng: Generator) -> Sampler:
        """Return the state of one call, before any probe is drawn."""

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
        budget = _budget(matvecs)

        sampler = self._sampler(A, budget, rng)
        spent = 0  # in a run that was given up
        try:
            estimate = self._estimate(sampler, f, budget, tol)
        except Unresolved:
            if not (is_single(A.dtype) and may_repair()):
                raise

            # Begin again in double precision, if half of the budget is left for that.
            fault = "single precision could not tell a Ritz value from 0"
            spent = sampler.matvecs
            if A.stored_entries is None:
                spent += TRIAL_MATVECS
            if 2 * spent > budget and sampler.resolved:
                repair(fault, "it kept to a lesser depth, as the budget was half spent")
                spectrum = amended(sampler.resolved, matvecs=sampler.matvecs)
                return self._result(spectrum, spectrum._mean(f)[0], tol)
            if 2 * spent > budget or not gains_from_double(A, rng):
                raise
            repair(fault, "it began again in double")
            sampler = self._sampler(widened(A), budget - spent, rng)
            estimate = self._estimate(sampler, f, budget - spent, tol)

        if estimate is None:
            spent += sampler.matvecs
            left = None if matvecs is None else matvecs - spent
            estimate = DirectSpectralSum()(A, f, matvecs=left, tol=tol)
        return amended(estimate, matvecs=spent + estimate.matvecs, algorithm=self)

    def _estimate(
        self, sampler: Sampler, f: Function, budget: float, tol: float | None
    ) -> QuadratureEstimate | None:
        """Follow the pseudocode of `SLQ`, or return ``None`` if LAPACK is the better way."""
        n = sampler.A.shape[0]
        is_default = tol is None and budget == math.inf
        most_probes = self.probes or (BATCH if is_default else _MOST_PROBES)
        may_factor = n <= _DIRECT_ORDER and budget == math.inf and self.probes is None

        # Draw the first batch.
        width, most_steps = _first_batch(sampler, most_probes, self.steps, budget)
        first = sampler.start(width)

        # Deepen it until the error of quadrature is small beside that of sampling.
        steps = self.steps or min(_FIRST_STEPS, most_steps)
        more_steps = 0
        while True:
            sampler.deepen(first, steps)
            if self.steps is None:
                final_probes = min(most_probes, (budget - sampler.spent) / steps)
                more_steps = self._more_steps(sampler, f, final_probes, tol)
            if report() or not more_steps or steps == most_steps:
                break
            steps = min(most_steps, steps + more_steps)
            if may_factor and steps > max(_DIRECT_STEPS, n / 8):
                return None
        del first  # Its vectors would stay in memory beside those of the later batches.

        # Add probes at that depth, until the budget is spent or `tol` is met.
        while not is_stopped():
            left = budget - sampler.matvecs
            more_probes = min(left / sampler.steps, most_probes - sampler.count)
            if more_probes < 1:
                break
            if tol is not None:
                mean = sampler.spectrum(self)._mean(f)[0]
                if mean.meets(tol):
                    break
                needed = _probes_needed(mean, sampler.count, tol)
                if needed * sampler.steps > n and n <= min(_DIRECT_ORDER, left):
                    return None
                if needed == math.inf:
                    break
                missing = max(LEAST_PROBES, needed - sampler.count)
                more_probes = min(more_probes, missing, sampler.count)
            sampler.add(int(more_probes))

        # Average the rules.
        spectrum = sampler.spectrum(self)
        mean, truncation = spectrum._mean(f)
        estimate = self._result(spectrum, mean, tol)

        # With no `tol` to miss, and no limit of the user's, a depth that fell far short warns.
        error = truncation + max(mean.below, mean.above)
        if not (is_default and more_steps) or error <= _ROUGH * abs(mean.value):
            return estimate
        advice = "Use DirectSpectralSum, or set steps." if mean.is_bounded else UNBOUNDED
        warn_unconverged(
            f"After {sampler.steps} steps, quadrature may be {error:.2e} off. {advice}"
        )
        return amended(estimate, converged=False)

    def _more_steps(
        self, sampler: Sampler, f: Function, final_probes: float, tol: float | None
    ) -> int:
        """Return how much deeper to go, for errors that are small beside that of sampling."""
        spectrum = sampler.spectrum(self)
        mean, truncation = spectrum._mean(f)
        sampler.resolved = spectrum

        # The standard error that sampling will end with, and an error that is small in any case.
        sampling = mean.spread * math.sqrt(sampler.count / final_probes)
        rounding = mean.bias - truncation
        relative = tol / 4 if tol else _NEGLIGIBLE
        small = max(relative * abs(mean.value), rounding)

        # What may hide at a singularity is a worst case, and widens only one side.
        hidden = max(mean.below, mean.above)
        allowed = max(small, sampling)
        if truncation > max(small, sampling / 3) or hidden > 4 * allowed:
            return max(4, sampler.steps // 2)
        if hidden > allowed:  # It is nearly deep enough.
            return max(2, sampler.steps // 5)
        return 0

    def _result(
        self, spectrum: SpectralDensity, mean: Mean, tol: float | None
    ) -> QuadratureEstimate:
        return with_spectrum(as_estimate(self, mean, spectrum.matvecs, tol), spectrum)

    @observed
    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the nodes and weights, for no function in particular: by default, 64 deep."""
        budget = _budget(matvecs)
        sampler = self._sampler(as_square(A), budget, as_generator(rng))

        # A budget is shared between depth and probes, of which there are at least two.
        if matvecs is None:
            steps = self.steps or _DENSITY_STEPS
            probes = self.probes or BATCH
        else:
            steps = self.steps or int(min(_DENSITY_STEPS, 2 * math.sqrt(budget), budget // 2))
            probes = self.probes or max(2, matvecs // steps)

        width, _ = _first_batch(sampler, probes, steps, budget)
        sampler.deepen(sampler.start(width), steps)
        report()
        affordable = (budget - sampler.matvecs) / sampler.steps
        sampler.add(int(min(probes - width, affordable)))
        return sampler.spectrum(self)


@frozen(kw_only=True)
class SLQ(_Quadrature):
    """Average Gauss quadratures of zᴴf(A)z, with all probes z advancing together: the usual choice.

    It is::

        draw a first batch of probes z
        until the error of quadrature is small beside that of sampling:
            take more steps of Lanczos from each z, which give a tridiagonal T
        until the budget is spent or `tol` is met:
            draw more probes, and take them to the same depth
        return the mean of ‖z‖² Σ τⱼ² f(θⱼ)

    Here θⱼ are the eigenvalues of T, and τⱼ the first entries of its eigenvectors.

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
    def _sampler(self, A: Operator, budget: float, rng: Generator) -> Sampler:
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
    def _sampler(self, A: Operator, budget: float, rng: Generator) -> Sampler:
        n = A.shape[0]
        if n == 1:
            return Sampler(A, "gaussian", None, 0, rng)

        counted = Budgeted(Hermitian(A, None))
        V = checked_rf(self.rf, counted, min(self.rank, n - 1), rng)
        b = V.shape[1]
        if not b:
            return Sampler(A, "gaussian", None, counted.matvecs, rng)

        # The space leaves a direction to sample, and enough products for two probes and itself.
        reserve = (b + 2) * (self.steps or 1)
        most_columns = min(n - 1, _SPACE_SHARE * budget, budget - counted.matvecs - reserve)
        depth = int(max(1, min(self.depth, most_columns / b)))
        with quiet_blas(A.stored_entries):
            space = KrylovSpace(A, V, depth, rng)
        return Sampler(A, "gaussian", space, counted.matvecs + (depth - 1) * b, rng)


def _budget(matvecs: int | None) -> float:
    return math.inf if matvecs is None else check_count(matvecs, "matvecs", 2)


def _first_batch(
    sampler: Sampler, most_probes: int, steps: int | None, budget: float
) -> tuple[int, int]:
    """Return how many probes to start with, and the most steps that they may take."""
    left = budget - sampler.spent
    block = sampler.space.block_size if sampler.space else 0  # products of the space in each step

    # Unless the depth is given, leave room for nine times as many steps as probes.
    affordable = max(2, math.sqrt(max(left, 0)) / 3)
    if steps:
        affordable = left / steps - block
    width = int(min(most_probes, BATCH, affordable))
    if width < 2 or left < width + block:
        least = sampler.spent + (2 + block) * (steps or 1)
        raise ValueError(f"matvecs must be at least {least} for these settings, not {budget}")
    return width, steps or int(min(_MOST_STEPS, left / (width + block)))


def _probes_needed(mean: Mean, count: int, tol: float) -> float:
    """Return how many probes would meet `tol`, given the `mean` of so many."""
    allowed = tol * abs(mean.value) - mean.bias - max(mean.below, mean.above)
    if not allowed > 0:
        return math.inf
    excess = float(_QUANTILE * mean.spread / allowed)
    return excess * excess * count
