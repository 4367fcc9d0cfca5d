"""Iterative refinement: the one loop by which every driver corrects and judges its solution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.classical.normal_cg import real_dots
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.events import iterates_as, report
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps, with_precision
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.backward_error import Assessment, BackwardErrorEstimator
from randnla.leastsquares.judging.forward_error import forward_error
from randnla.leastsquares.judging.spectrum import with_spectrum
from randnla.leastsquares.problem import Problem
from randnla.leastsquares.rows import STIFF, row_terms, unmet
from randnla.operators import blocks

_DEFAULT_MAXITER = 1000  # for each solve
_MAX_CORRECTIONS = 12  # Two are usual; each must halve the error, and most gain digits.
_FEW_EPS = 4  # the backward error that Householder QR usually leaves
_SOLVE_NOISE = 0.04  # times eps·κ: the accuracy of one solve (Epperly, Meier and Nakatsukasa, 2024)
_LEAST_GAIN = 100  # by which any correction aims to lower ‖w‖
_NEAR = 0.1  # ‖w‖/‖r‖ of a guess that is about as good as a sketch gives, and saves trying one
_REFINABLE = 1e-3  # the most that eps·κ may be for corrections to be sure to converge
_SPLITTER = 2.0**29 + 1  # Veltkamp's, which cuts a double's 53 bits to a single's 24
_STEP_MARGIN = 10  # times tol: the relative step in an unknown from which light rows are tested


class Request(NamedTuple):
    """What a correction should remove, and how far it should go, for each column."""

    state: Assessment
    distance: Array  # ‖w‖ now
    target: Array  # ‖w‖ wanted
    noise: Any  # the relative accuracy beyond which one solve is only fitting rounding errors
    maxiter: int
    is_fixed: bool = False  # whether to take all of those steps, whatever they gain

    def aim(self, lengths: Array) -> Array:
        """Return the ‖w‖ worth reaching from a right-hand side of these lengths."""
        return np.maximum(
            self.target, np.minimum(self.noise * lengths, self.distance / _LEAST_GAIN)
        )


# It returns the change to x, and the iterations that it took. Its iterates are such changes too.
Corrector = Callable[["Refinement", Request], tuple[Array, int]]


class _Best(NamedTuple):
    """The best iterate so far, for each column."""

    x: Array
    objective: Array
    doubt: Array  # the rounding error in `objective`
    error: Array  # infinite if it was never measured


class Refinement:
    """A solution on its way to the tolerance. It never ends worse than it has been, or than zero.

    Parameters
    ----------
    x, c
        Where to start, if not from zero; and the linear term of a saddle point problem.
    guess
        Another start, which is taken in the columns where it is the closer. If the problem
        `starts_as_given`, it is taken in all, and is never given up for zero.
    maxiter
        The most iterations that the corrections may take in all.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: BackwardErrorEstimator,
        x: Array | None = None,
        c: Array | None = None,
        *,
        guess: Array | None = None,
        maxiter: int | None = None,
    ) -> None:
        self.problem = problem
        self.estimator = estimator
        self.c = c
        self._maxiter = maxiter
        self.b = b = problem.b.astype(
            with_precision(problem.b.dtype, estimator.system.dtype), copy=False
        )
        self._errors: tuple[Array, Array] | None
        self.iterations = self.corrections = 0
        self.tolerance: Any = problem.tol or problem.stable_error
        self._move_to(self._first_state(x, guess))
        self.first_distance = column_norms(self.state.w)
        self._b_norm = blocks.column_norms(b)
        zero = 0 * self.state.x
        self._best = _Best(zero, *self._objective(zero, b), np.full(b.shape[1], np.inf))
        if guess is not None and problem.starts_as_given:
            self._best = self._best._replace(objective=np.full(b.shape[1], np.inf))
        self._is_unsettled = np.zeros(b.shape[1], bool)
        self._least = np.full((2, b.shape[1]), np.inf)  # ‖w‖ and the error: one must keep halving

    def finish(self, corrector: Corrector, *, patience: int = 2, goal: float | None = None) -> None:
        """Correct while that is worth it, and settle."""
        self._least[:] = np.inf
        while self.needs_correction(patience, goal):
            self.correct(corrector)
        self.settle(corrector)

    def needs_correction(self, patience: int = 2, goal: float | None = None) -> bool:
        """Tell whether one more is needed, promises to help, and is allowed.

        The backward error, which can be dear to measure, is left alone for `patience` corrections.
        Without a `tol`, it is brought to `goal`, by default a few eps.
        """
        if not self._may_go_on():
            return False
        tol = self.problem.tol
        distance = column_norms(self.state.w)
        pending = distance > 2 * self._target()
        if pending.any() and self.corrections >= patience:
            goal = goal or (tol / 2 if tol else _FEW_EPS * self.estimator.unit)
            worst = self.errors()[1]
            progress = np.array([distance, worst])
            pending &= (worst > goal) & (progress < self._least / 2).any(axis=0)
            self._least = np.minimum(self._least, progress)
        return bool(pending.any())

    def correct(self, corrector: Corrector, *, to_target: bool = False) -> None:
        """Solve for the error, as far as one solve can be trusted or else all the way."""
        self._correct(corrector, self.state, self._target(), to_target)

    def reduction(self) -> float:
        """Return the largest factor by which ‖w‖ still has to fall."""
        return float(ratio(column_norms(self.state.w), self._target()).max())

    def last_step(self, corrector: Corrector, algorithm: object) -> LeastSquaresResult:
        """Solve for the error all the way, and take the solver's word for the outcome."""
        budget = _DEFAULT_MAXITER if self._maxiter is None else self._maxiter
        request = Request(self.state, column_norms(self.state.w), self._target(), 0.0, budget)
        dx = 0 * self.state.x
        steps = 0
        is_needed = bool((request.distance > request.target).any())
        if is_needed:
            dx, steps = self._solved(corrector, request)
        x = blocks.add(self.state.x, dx)
        system = self.estimator.system
        return self.problem.unchecked(
            algorithm, system, x, self.estimator.rank, steps, not is_needed or steps < budget
        )

    def fixed_steps(
        self, corrector: Corrector, algorithm: object, *, restarts: bool
    ) -> LeastSquaresResult:
        """Take all the steps that the problem allows, and judge none of them."""
        return self.unjudged(self.after_fixed_steps(corrector, restarts=restarts), algorithm)

    def after_fixed_steps(self, corrector: Corrector, *, restarts: bool) -> Array:
        """Return the x that they lead to: in one solve, or in as many as refinement would make."""
        most = self.problem.maxiter or 0
        x = self.state.x
        while self.iterations < most and not is_stopped():
            if self.corrections:
                self._move_to(self.estimator.assess(x, self.b, self.c))
            distance = column_norms(self.state.w)
            left = most - self.iterations
            request = Request(self.state, distance, 0 * distance, self._noise(), left, not restarts)
            with quiet_blas(self.estimator.system.data.stored_entries), supervised():
                dx, steps = self._solved(corrector, request) if distance.any() else (0 * x, 0)
            x = blocks.add(x, dx)
            if not steps:  # A correction that needs no iteration is itself a step.
                report(iterate=partial(self._iterate, x))
            self.iterations += steps or 1
            self.corrections += 1
            if steps and not restarts:
                break
        return x

    def unjudged(self, x: Array, algorithm: object) -> LeastSquaresResult:
        """Return what `after_fixed_steps` did, in the user's terms."""
        system = self.estimator.system
        rank = self.estimator.rank
        return self.problem.unchecked(algorithm, system, x, rank, self.iterations, converged=False)

    def settle(self, corrector: Corrector) -> None:
        """Take the best iterate, and go on while heavy rows hide the errors of light ones."""
        self._return_to_best()
        estimator = self.estimator
        least = np.full(self.b.shape[1], np.inf)
        if estimator.system.is_wide or np.max(estimator.condition) * eps(self.b.dtype) > _REFINABLE:
            return
        while (light := self._light_part()) is not None and self._may_go_on():
            state, target = light
            pull = column_norms(ratio(state.gradient, estimator.lengths))
            is_gaining = (pull < least / 2)[self._is_unsettled].any()
            if is_gaining:
                self._correct(corrector, state, target, to_target=False)
            if not is_gaining or self._return_to_best():
                # The heavy rows' own rounding errors may be what holds the light ones back.
                self._is_unsettled &= estimator.misses_short_columns
                break
            least = np.where(self._is_unsettled, pull, least)

    def may_hide_light_rows(self) -> Array:
        """Tell, with no pass over A, in which columns heavy rows could be hiding light ones."""
        x, r, gradient = self.state[:3]
        estimator = self.estimator
        tol = self.problem.tol or self.problem.stable_error
        # Would the step that an unknown calls for move x beyond the tolerance?
        steps = ratio(ratio(np.abs(gradient), estimator.lengths), estimator.lengths)
        is_open = steps.max(axis=0) > _STEP_MARGIN * tol * np.abs(x).max(axis=0)
        if self.c is None and is_open.any():  # A long residual is itself in the heavy rows.
            is_open &= STIFF * blocks.column_norms(r) < estimator.terms(x, self.b)
        return np.asarray(is_open)

    def errors(self) -> tuple[Array, Array]:
        """Return what `BackwardErrorEstimator.errors` does, for the present solution."""
        if self._errors is None:
            self._errors = self.estimator.errors(self.state, self.b)
        return self._errors

    def is_converged(self) -> Array:
        """Tell which columns meet the tolerance."""
        return np.asarray((self.errors()[1] <= self.tolerance) & ~self._is_unsettled)

    def rounded(self) -> Assessment:
        """Round the solution to the precision in which it is returned, and assess that."""
        if self.estimator.system.is_widened:
            x, r, gradient, _, split = self.state
            state = self.estimator.assess(_SPLITTER * x - (_SPLITTER * x - x), self.b, self.c)
            short, gradient = split or (0, gradient)
            short = short + blocks.column_norms(state.r - r)
            self._move_to(state._replace(split=(short, gradient)))
        return self.state

    def forward_error(self) -> Any:
        """Bound the relative error of each column, if that can be done. Call it before rounding."""
        return forward_error(self.estimator, self.state, self.b)

    def result(
        self, algorithm: object, advice: str = "", *, is_bounded: bool = True
    ) -> LeastSquaresResult:
        """Return the solution in the user's terms, with a warning if it falls short.

        Unless it `is_bounded`, the forward error is left for the caller to give.
        """
        bound = self.forward_error() if is_bounded else None
        state = self.rounded()
        estimator = self.estimator
        if self._is_unsettled.any():
            advice = f"Some rows are so heavy that they hide the errors of others. {advice}"
        elif self.iterations == self._maxiter:
            advice = f"Raise maxiter. {advice}"
        fit = self.problem.result(
            algorithm,
            estimator.system,
            state.x,
            state.r,
            rank=estimator.rank,
            error=self.errors()[0],
            forward_error=bound,
            converged=bool(self.is_converged().all()),
            iterations=self.iterations,
            size=float(estimator.size[0]) if self.c is None else math.inf,
            advice=advice,
        )
        return with_spectrum(fit, estimator)

    def _first_state(self, x: Array | None, guess: Array | None) -> Assessment:
        estimator = self.estimator
        b = self.b
        c = self.c
        if guess is not None:
            warm = estimator.assess(guess, b, c)
            if self.problem.starts_as_given:
                return warm
            distance = column_norms(warm.w)
            is_near = distance < _NEAR * blocks.column_norms(warm.r)
            if is_near.all() and not estimator.system.is_wide:
                return warm
        cold = estimator.at_zero(b) if x is None else estimator.assess(x, b, c)
        if guess is None or not (wins := distance < column_norms(cold.w)).any():
            return cold
        mixed = blocks.add(blocks.scale(guess, wins), cold.x, ~wins)
        return warm if wins.all() else estimator.assess(mixed, b, c)

    def _may_go_on(self) -> bool:
        is_spent = self.corrections == _MAX_CORRECTIONS or self.iterations == self._maxiter
        return not (is_spent or is_stopped())

    def _correct(
        self, corrector: Corrector, state: Assessment, target: Array, to_target: bool
    ) -> None:
        estimator = self.estimator
        distance = column_norms(state.w)
        budget = _DEFAULT_MAXITER if self._maxiter is None else self._maxiter - self.iterations
        if not (distance > target).any() or not budget:
            return
        if self.corrections and report(self._error_at_hand(), iterate=self._iterate):
            return
        self._offer()
        noise = 0.0 if to_target else self._noise()
        with quiet_blas(estimator.system.data.stored_entries):
            dx, steps = self._solved(corrector, Request(state, distance, target, noise, budget))
            self._move_to(estimator.advance(self.state, dx, self.b, self.c))
        self.iterations += steps
        self.corrections += 1

    def _solved(self, corrector: Corrector, request: Request) -> tuple[Array, int]:
        x = self.state.x
        with iterates_as(lambda dx: self._iterate(blocks.add(x, dx)), x.shape):
            return corrector(self, request)

    def _iterate(self, x: Array | None = None) -> Array:
        """Return x, by default the present one, in the user's terms."""
        return self.problem.iterate(self.state.x if x is None else x, self.estimator.system)

    def _error_at_hand(self) -> Array:
        """Return the backward error if it has been measured, and else the relative size of w."""
        if self._errors is not None:
            return self._errors[0]
        size = self.first_distance if self.estimator.system.is_wide else self._b_norm
        return ratio(column_norms(self.state.w), size)

    def _noise(self) -> Any:
        return _SOLVE_NOISE * eps(self.b.dtype) * self.estimator.condition

    def _move_to(self, state: Assessment) -> None:
        self.state = state
        self._errors = None

    def _target(self) -> Array:
        """Return the ‖w‖ to aim for. It meets the tolerance however short x turns out to be."""
        x = self.state.x
        w = self.state.w
        estimator = self.estimator
        tol = self.problem.tol or 0.0
        if not estimator.system.is_wide:
            return np.asarray(estimator.rounding(x, self.b) + tol / 4 * self._b_norm)
        length = np.maximum(blocks.column_norms(x), 0 if self.corrections else column_norms(w))
        beats_zero = ratio(self._b_norm, estimator.size)
        return np.asarray(estimator.unit * length + np.minimum(tol * length, beats_zero) / 4)

    def _objective(self, x: Array, r: Array) -> tuple[Array, Array]:
        """Return ‖r‖, or for a saddle point ‖r‖² + 2 Re(cᴴx); and its rounding error."""
        residual = blocks.column_norms(r)
        terms = self.estimator.terms(x, self.b)
        unit = self.problem.stable_error
        if self.c is None:
            return residual, unit * terms
        with np.errstate(over="ignore"):
            doubt = terms * (2 * residual + unit * terms) + 2 * real_dots(np.abs(self.c), np.abs(x))
            return residual**2 + 2 * real_dots(self.c, x), unit * doubt

    def _offer(self) -> Array:
        """Keep the present iterate in the columns where it is the best, and tell which those are.

        The objective decides, since a huge x cannot flatter it; within rounding, the error does.
        """
        x, r = self.state[:2]
        best = self._best
        objective, doubt = self._objective(x, r)
        error = np.maximum(np.inf if self._errors is None else self._errors[1], self.tolerance)
        margin = np.minimum(doubt, best.doubt) * np.where(error <= best.error, 1, -1)
        wins = objective <= best.objective + margin
        self._best = _Best(
            x if wins.all() else blocks.add(blocks.scale(x, wins), best.x, ~wins),
            *np.where(wins, np.broadcast_arrays(objective, doubt, error), best[1:]),
        )
        return np.asarray(wins)

    def _return_to_best(self) -> bool:
        """Go back where an earlier iterate was better, and tell whether any was."""
        self.errors()
        is_worse = not self._offer().all()
        if is_worse:
            self._move_to(self.estimator.assess(self._best.x, self.b, self.c))
        return is_worse

    def _light_part(self) -> tuple[Assessment, Array] | None:
        """Set aside heavy rows that are met to their own rounding errors, and test the rest alone.

        If they fail, return their state, and the ‖w‖ to aim for.
        """
        x, r = self.state[:2]
        estimator = self.estimator
        A = self.estimator.system.data
        tol = self.problem.tol or self.problem.stable_error
        is_open = self.may_hide_light_rows() & (self.errors()[1] <= self.tolerance)
        self._is_unsettled[:] = False
        if not is_open.any():
            return None
        terms = row_terms(A, x)
        terms = (
            blocks.stack(terms, estimator.delta * np.abs(x)) if len(self.b) > A.shape[0] else terms
        )
        terms = terms + np.abs(self.b)
        is_light = terms <= blocks.column_norms(terms * unmet(r, terms, tol))
        size = blocks.column_norms(terms * is_light)
        if self.c is not None:
            size = np.hypot(size, column_norms(ratio(self.c, estimator.lengths)))
        is_open = is_open & (STIFF * size < estimator.terms(x, self.b)) & (size > 0)
        if not (is_open).any():
            return None
        r = blocks.scale(r * (is_light | (np.abs(r) > 4 * eps(r.dtype) * terms)), is_open)
        gradient = estimator.T.H @ r - (0 if self.c is None else self.c * is_open)
        pull = column_norms(ratio(gradient, estimator.lengths))
        self._is_unsettled = pull > tol * math.sqrt(len(x)) * size
        if not self._is_unsettled.any():
            return None
        target = (estimator.unit + (self.problem.tol or 0) / 4) * size
        return Assessment(x, r, gradient, estimator.whitened(gradient, r)), target
