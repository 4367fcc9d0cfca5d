"""Iterative refinement: the one loop by which every driver corrects and judges its solution.

A driver brings an estimator, which measures the error of x, and a corrector, which solves for it::

    r = b − Tx;  w = WᴴTᴴr, for a W that makes TW nearly orthonormal
    while ‖w‖ and the backward error are too large, and one of them is still halving
        x = x + corrector(r, w)
        recompute r and w
    x = the best iterate

Since (TW)ᴴT(x* − x) = w, the length of w is about that of the error in Tx. It is called the
*distance* below. Everything is done for each right-hand side, that is, for each column of x.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.classical.normal_cg import real_dots
from randnla.core.calls import is_stopped
from randnla.core.events import iterates_as, report
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps, with_precision
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.backward_error import FEW_EPS, Assessment, BackwardErrorEstimator
from randnla.leastsquares.judging.forward_error import forward_error
from randnla.leastsquares.judging.spectrum import with_spectrum
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks

USUAL_CORRECTIONS = 2
MOST_CORRECTIONS = 12  # Each must halve the error, and most gain digits.
LEAST_GAIN = 100  # the factor by which any correction aims to lower the error

_DEFAULT_MAXITER = 1000  # for each solve
_SOLVE_NOISE = 0.04  # times eps·κ: the accuracy of one solve (Epperly, Meier and Nakatsukasa, 2024)
_NEAR = 0.1  # ‖w‖/‖r‖ of a guess that is about as good as a sketch gives, and saves trying one
_SPLITTER = 2.0**29 + 1  # Veltkamp's, which cuts a double's 53 bits to a single's 24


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
        attainable = np.minimum(self.noise * lengths, self.distance / LEAST_GAIN)
        return np.maximum(self.target, attainable)


# It returns the change to x, and the iterations that it took. Its iterates are such changes too.
Corrector = Callable[["Refinement", Request], tuple[Array, int]]


class _Best(NamedTuple):
    """The best iterate so far, for each column."""

    x: Array
    objective: Array
    rounding: Array  # the rounding error in `objective`
    error: Array  # the backward error; infinite if it was never measured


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

    Attributes
    ----------
    state
        The present x, with its residual.
    tolerance
        The backward error that counts as converged.
    misses_light_rows
        The columns that `refine_light_rows` could not mend. They do not count as converged.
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
        dtype = with_precision(problem.b.dtype, estimator.system.dtype)
        self.problem = problem
        self.estimator = estimator
        self.b = problem.b.astype(dtype, copy=False)
        self.c = c
        self.tolerance: Any = problem.tol or problem.stable_error
        self._maxiter = maxiter

        sides = self.b.shape[1]
        self.iterations = 0
        self.corrections = 0
        self.state = self._first_state(x, guess)
        self.first_distance = column_norms(self.state.w)
        self.misses_light_rows = np.zeros(sides, bool)
        self._b_norm = blocks.column_norms(self.b)
        self._errors: tuple[Array, Array] | None = None
        self._least = np.full((2, sides), np.inf)  # of the distance, and of the backward error

        # The first to be beaten is x = 0, whose residual is b.
        zero = 0 * self.state.x
        objective, rounding = self._objective(zero, self.b)
        if guess is not None and problem.starts_as_given:
            objective = np.full(sides, np.inf)
        self._best = _Best(zero, objective, rounding, np.full(sides, np.inf))

    # The loop

    def refine(
        self, corrector: Corrector, *, patience: int = USUAL_CORRECTIONS, goal: float | None = None
    ) -> None:
        """Correct while that is worth it, and end at the best iterate."""
        while self.needs_correction(patience, goal):
            self.correct(corrector, self.request())
        self.return_to_best()

    def needs_correction(
        self, patience: int = USUAL_CORRECTIONS, goal: float | None = None
    ) -> bool:
        """Tell whether one more is needed, promises to help, and is allowed.

        The backward error, which can be dear to measure, is left alone for `patience` corrections.
        It is then brought to `goal`: by default half of `tol`, or without one a few eps.
        """
        if not self.may_go_on():
            return False
        distance = column_norms(self.state.w)
        is_pending = distance > 2 * self._target()
        if not is_pending.any() or self.corrections < patience:
            return bool(is_pending.any())

        if not goal:
            tol = self.problem.tol
            goal = tol / 2 if tol else FEW_EPS * self.estimator.unit
        _, error = self.errors()
        measures = np.array([distance, error])
        is_halving = (measures < self._least / 2).any(axis=0)
        self._least = np.minimum(self._least, measures)
        return bool((is_pending & is_halving & (error > goal)).any())

    def may_go_on(self) -> bool:
        """Tell whether the limits, and any monitor, allow another correction."""
        is_spent = self.corrections == MOST_CORRECTIONS or self.iterations == self._maxiter
        return not (is_spent or is_stopped())

    def request(self, *, to_target: bool = False) -> Request:
        """Ask for the error of x: as far as one solve can be trusted, or else all the way."""
        noise = 0.0 if to_target else self.noise
        distance = column_norms(self.state.w)
        return Request(self.state, distance, self._target(), noise, self.steps_left)

    def correct(self, corrector: Corrector, request: Request) -> int:
        """Add a correction to x, and recompute its residual. Return the iterations that it took."""
        if not (request.distance > request.target).any() or not request.maxiter:
            return 0
        if self.corrections and report(self._error_at_hand(), iterate=self._present_iterate):
            return 0

        self._keep_if_best()
        with quiet_blas(self.estimator.system.data.stored_entries):
            dx, steps = self.correction(corrector, request)
            self.move_to(self.estimator.advance(self.state, dx, self.b, self.c))
        self.iterations += steps
        self.corrections += 1
        return steps

    def correction(self, corrector: Corrector, request: Request) -> tuple[Array, int]:
        """Call the corrector, and show a monitor its iterates dx as x + dx."""
        x = self.state.x
        with iterates_as(lambda dx: self.iterate(blocks.add(x, dx)), x.shape):
            return corrector(self, request)

    def move_to(self, state: Assessment) -> None:
        """Make that the present solution."""
        self.state = state
        self._errors = None

    def return_to_best(self) -> bool:
        """Go back where an earlier iterate was better, and tell whether any was."""
        self.errors()  # It breaks ties.
        if self._keep_if_best().all():
            return False
        self.move_to(self.estimator.assess(self._best.x, self.b, self.c))
        return True

    # How far it has come

    @property
    def noise(self) -> Any:
        """The relative accuracy of one solve."""
        return _SOLVE_NOISE * eps(self.b.dtype) * self.estimator.condition

    @property
    def steps_left(self) -> int:
        """The most iterations that the next correction may take."""
        if self._maxiter is None:
            return _DEFAULT_MAXITER
        return self._maxiter - self.iterations

    def reduction(self) -> float:
        """Return the largest factor by which ‖w‖ still has to fall."""
        return float(ratio(column_norms(self.state.w), self._target()).max())

    def errors(self) -> tuple[Array, Array]:
        """Return what `BackwardErrorEstimator.errors` does, for the present solution."""
        if self._errors is None:
            self._errors = self.estimator.errors(self.state, self.b)
        return self._errors

    def is_converged(self) -> Array:
        """Tell which columns meet the tolerance."""
        _, error = self.errors()
        return np.asarray((error <= self.tolerance) & ~self.misses_light_rows)

    def forward_error(self) -> Any:
        """Bound the relative error of each column, if that can be done. Call it before rounding."""
        return forward_error(self.estimator, self.state, self.b)

    # The answer

    def iterate(self, x: Array) -> Array:
        """Return x in the user's terms, for a monitor."""
        return self.problem.iterate(x, self.estimator.system)

    def rounded(self) -> Assessment:
        """Round the solution to the precision in which it is returned, and assess that."""
        exact = self.state
        if not self.estimator.system.is_widened:
            return exact
        x = _SPLITTER * exact.x - (_SPLITTER * exact.x - exact.x)
        rounded = self.estimator.assess(x, self.b, self.c)

        # The new residual is a short vector away from the old one, whose gradient is far smaller.
        short, gradient = exact.split or (0, exact.gradient)
        short = short + blocks.column_norms(rounded.r - exact.r)
        self.move_to(rounded._replace(split=(short, gradient)))
        return self.state

    def result(
        self, algorithm: object, advice: str = "", *, is_bounded: bool = True
    ) -> LeastSquaresResult:
        """Return the solution in the user's terms, with a warning if it falls short.

        Unless it `is_bounded`, the forward error is left for the caller to give.
        """
        estimator = self.estimator
        bound = self.forward_error() if is_bounded else None
        state = self.rounded()
        error, _ = self.errors()

        if self.misses_light_rows.any():
            advice = f"Some rows are so heavy that they hide the errors of others. {advice}"
        elif self.iterations == self._maxiter:
            advice = f"Raise maxiter. {advice}"
        fit = self.problem.result(
            algorithm,
            estimator.system,
            state.x,
            state.r,
            rank=estimator.rank,
            error=error,
            forward_error=bound,
            converged=bool(self.is_converged().all()),
            iterations=self.iterations,
            size=float(estimator.size[0]) if self.c is None else math.inf,
            advice=advice,
        )
        return with_spectrum(fit, estimator)

    def _first_state(self, x: Array | None, guess: Array | None) -> Assessment:
        """Assess x, or zero; or the guess, in the columns where that is the closer."""
        if guess is None:
            return self._assessed(x)

        warm = self._assessed(guess)
        if self.problem.starts_as_given:
            return warm
        distance = column_norms(warm.w)
        is_near = distance < _NEAR * blocks.column_norms(warm.r)
        if is_near.all() and not self.estimator.system.is_wide:
            return warm

        cold = self._assessed(x)
        wins = distance < column_norms(cold.w)
        if not wins.any():
            return cold
        if wins.all():
            return warm
        return self._assessed(_chosen(wins, guess, cold.x))

    def _assessed(self, x: Array | None) -> Assessment:
        if x is None:
            return self.estimator.at_zero(self.b)
        return self.estimator.assess(x, self.b, self.c)

    def _present_iterate(self) -> Array:
        return self.iterate(self.state.x)

    def _error_at_hand(self) -> Array:
        """Return the backward error if it has been measured, and else the relative size of w."""
        if self._errors is not None:
            return self._errors[0]
        size = self.first_distance if self.estimator.system.is_wide else self._b_norm
        return ratio(column_norms(self.state.w), size)

    def _target(self) -> Array:
        """Return the ‖w‖ to aim for. It meets the tolerance however short x turns out to be."""
        x = self.state.x
        estimator = self.estimator
        tol = self.problem.tol or 0.0
        if not estimator.system.is_wide:
            return np.asarray(estimator.rounding(x, self.b) + tol / 4 * self._b_norm)

        # In a wide system ‖w‖ is the error in x, and so at x = 0 it is the length of the solution.
        length = blocks.column_norms(x)
        if not self.corrections:
            length = np.maximum(length, column_norms(self.state.w))
        # An error of over ‖b‖/‖T‖ could leave a longer residual than x = 0 does.
        allowed = np.minimum(tol * length, ratio(self._b_norm, estimator.size))
        return np.asarray(estimator.unit * length + allowed / 4)

    def _objective(self, x: Array, r: Array) -> tuple[Array, Array]:
        """Return ‖r‖, or for a saddle point ‖r‖² + 2 Re(cᴴx); and its rounding error."""
        residual = blocks.column_norms(r)
        terms = self.estimator.terms(x, self.b)
        unit = self.problem.stable_error
        if self.c is None:
            return residual, unit * terms

        with np.errstate(over="ignore"):
            objective = residual**2 + 2 * real_dots(self.c, x)
            quadratic_terms = terms * (2 * residual + unit * terms)
            linear_terms = 2 * real_dots(np.abs(self.c), np.abs(x))
            return objective, unit * (quadratic_terms + linear_terms)

    def _keep_if_best(self) -> Array:
        """Keep the present iterate in the columns where it is the best, and tell which those are.

        The objective decides, since a huge x has a small backward error however wrong it is. Where
        the objectives are equal to rounding, the backward error decides.
        """
        x = self.state.x
        best = self._best
        objective, rounding = self._objective(x, self.state.r)
        measured = np.inf if self._errors is None else self._errors[1]
        error = np.maximum(measured, self.tolerance)

        margin = np.minimum(rounding, best.rounding)
        wins = objective <= best.objective + np.where(error <= best.error, margin, -margin)
        self._best = _Best(
            x if wins.all() else _chosen(wins, x, best.x),
            np.where(wins, objective, best.objective),
            np.where(wins, rounding, best.rounding),
            np.where(wins, error, best.error),
        )
        return np.asarray(wins)


def _chosen(is_first: Array, first: Array, second: Array) -> Array:
    """Take each column from the first block or from the second, even if they are remote."""
    return blocks.add(blocks.scale(first, is_first), second, ~is_first)
