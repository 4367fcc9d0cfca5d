"""The normal equations, for a caller that wants x and no report on each column of it.

A residual for every right-hand side costs twice as much as the first solution did. Here that
solution stands if the condition number, or a few random probes, show that it meets the tolerance.
"""

import math
from functools import partial

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.checks import check_tolerance, check_vectors
from randnla.core.events import observed
from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.equilibration import mended_for_scale
from randnla.leastsquares.drivers.normal import Factor, NormalLstsq, cost_of_first_solution
from randnla.leastsquares.factoring.deflation import MANY_SIDES, FirstSolution
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.light_rows import STIFF
from randnla.leastsquares.judging.spectrum import with_spectrum
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import is_in_safe_range, least_resolved
from randnla.operators import blocks, costs
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost

# So many probes find a norm three times too small once in 200,000 times.
_PROBES = 16
_MARGIN = 3
_GRAM_ROUNDING = 10  # eps: what an entry of AᴴA may lose, when the columns have unit length


@frozen(kw_only=True)
class ProbedLstsq(NormalLstsq):
    """`NormalLstsq`, but a fit may have no errors, and only three digits of its residual norm."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        mu: float = 0.0,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        A = as_operator(A)
        tol = check_tolerance(tol)
        rng = as_generator(rng)
        b = check_vectors(b, "b", A.shape[0], A)
        system = System.of(A, mu, b.dtype)
        afresh = partial(self._solve_once, rng=rng)

        # A b that needs scaling, or a copy, goes the usual way.
        length = _unscaled_lengths(b, system)
        if length is None:
            problem = Problem.on(system, b, tol, maxiter, x0=x0)
            return mended_for_scale(afresh(problem), problem, afresh)

        factor = self._prepare(system, rng, b)
        with quiet_blas(A.stored_entries):
            factor = _with_first_solution(factor, b)
            if factor.estimator is not None and factor.first is not None:
                fit = self._accepted(factor.estimator, factor.first, b, length, tol)
                if fit is not None:
                    return fit

        # The first solution could not be vouched for, so it is refined.
        problem = Problem.on(system, b, tol, maxiter, x0=x0)
        if factor.first is not None:
            x, fitted = factor.first
            scaled = FirstSolution(x * problem.b_scale, fitted * problem.b_scale)
            factor = factor._replace(first=scaled)
        return mended_for_scale(self._solve(factor, problem), problem, afresh)

    def _accepted(
        self,
        estimator: FactorEstimator,
        first: FirstSolution,
        b: Array,
        length: Array,
        tol: float | None,
    ) -> LeastSquaresResult | None:
        """Return the first solution as a fit, if it is known to meet the tolerance."""
        system = estimator.system
        if estimator.rank < np.count_nonzero(estimator.lengths):  # Heavy rows may have cut it.
            return None

        # By Pythagoras, ‖r‖² = ‖b‖² − ‖Tx‖².
        terms = np.hypot(length, column_norms(estimator.lengths * first.x))
        residual = np.sqrt(((length - first.fitted) * (length + first.fitted)).clip(0))
        # A close fit has no digits in that residual. And in it, heavy rows could hide light ones:
        # if they have not spoilt the condition number, they have made some columns long.
        least = max(least_resolved(system.dtype), estimator.is_graded / STIFF)
        if not (residual >= least * terms).all():
            return None

        if not _is_exact_to_single_precision(estimator):
            goal = tol or system.stable_error * estimator.unit / eps(system.precision)
            if not (_MARGIN * _probed_errors(estimator, first.x, b, length) <= goal).all():
                return None

        with np.errstate(over="ignore"):
            x = first.x.astype(b.dtype)
        if not blocks.is_finite(x):
            return None
        penalty = system.delta * column_norms(x)
        fit = LeastSquaresResult(
            x=x,
            residual_norm=np.sqrt((residual**2 - penalty**2).clip(0)),
            rank=estimator.rank,
            backward_error=None,
            iterations=0,
            converged=True,
            algorithm=self,
        )
        return with_spectrum(fit, estimator)


@cost.register(ProbedLstsq)
def _cost(solver: ProbedLstsq, size: Size) -> float:
    if size.sides < MANY_SIDES or size.is_wide or solver.sketch is not None:
        return cost.dispatch(NormalLstsq)(solver, size)
    return cost_of_first_solution(solver, size) + costs.fused_pass(size, _PROBES)


def _unscaled_lengths(b: Array, system: System) -> Array | None:
    """Return the norms of b's columns, if it needs no copy in another dtype or at another scale."""
    if system.is_wide or not isinstance(b, np.ndarray) or b.ndim != 2 or b.dtype != system.dtype:
        return None
    lengths = column_norms(b)
    is_safe = (lengths == 0) | is_in_safe_range(lengths, b.dtype)
    return lengths if is_safe.all() else None


def _with_first_solution(factor: Factor, b: Array) -> Factor:
    """Solve the normal equations, if that has not been done and may be all that is needed."""
    estimator = factor.estimator
    if estimator is None or factor.first or factor.embedding or factor.defect:
        return factor
    if b.shape[1] < MANY_SIDES and not _is_exact_to_single_precision(estimator):
        return factor
    w = estimator.W.H @ (estimator.system.data.H @ b)
    return factor._replace(first=FirstSolution(estimator.W @ w, column_norms(w)))


def _is_exact_to_single_precision(estimator: FactorEstimator) -> bool:
    """Tell whether squaring in double precision lost less than rounding x to single will."""
    system = estimator.system
    loss = _GRAM_ROUNDING * eps(system.dtype) * estimator.condition**2
    return system.is_widened and bool(loss <= eps(system.precision))


def _probed_errors(estimator: FactorEstimator, x: Array, b: Array, length: Array) -> Array:
    """Estimate ‖WᴴTᴴr‖/‖data‖, which bounds the backward error, for every column of x.

    With Y = TWZ, the random rows ZᴴWᴴTᴴr are Yᴴ[b; 0] − (TᴴY)ᴴx, so that r is never formed.
    """
    Z = standard_normal(as_generator(0), (estimator.rank, _PROBES), x.dtype)
    Y = estimator.T @ (estimator.W @ Z)
    rows = blocks.inner(Y[: len(b)], b) - blocks.inner(estimator.T.H @ Y, x)
    distance = column_norms(rows) / math.sqrt(_PROBES)

    # ‖T‖_F‖x‖ both as T is given and with its columns scaled alike: the smaller asks for more.
    as_given = estimator.size * column_norms(x)
    scaled = math.sqrt(estimator.rank) * column_norms(estimator.lengths * x)
    return ratio(distance, np.hypot(length, np.minimum(as_given, scaled)))
