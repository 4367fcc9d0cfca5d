"""The interface of iterative least-squares solvers, and the loop that the built-in ones share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.budget import spend
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_real, check_vectors
from randnla.core.components import check_result, stands_for_call
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.results import Result
from randnla.core.scaling import column_norms, ratio, safe_scale, unit_scale
from randnla.core.starts import has_fixed_steps
from randnla.core.types import Array, ArrayLike, MatrixLike, eps
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.composite import Rescaled, rescaled

NEAR_ROUNDING = 64  # times rounding level: below it the best x is kept, in case the next drift
_PRODUCT_ROUNDING = 4  # times eps·‖F‖‖x‖: a residual that no x could be sure to improve on
_CHECK_ROUNDING = 16  # eps: so much of a recomputed residual may be its own rounding error
_TRUSTED_COND = 100  # Up to this condition number, the recurrences drift by no more than rounding.


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class Iterate(Result):
    """Where an iterative solver stopped.

    Attributes
    ----------
    x
        The last iterate.
    iterations
        How many steps were taken.
    converged
        Whether every right-hand side met the tolerance.
    history
        The stopping measure after each step, as the recurrences estimated it, with a column for
        each right-hand side if there are several; or ``None``.
    """

    x: Array
    iterations: int
    converged: bool
    history: Array | None = None


class IterativeSolver(Algorithm):
    """A solver of min ‖Fx − g‖, for an F that is already preconditioned.

    Built in: `BlockLSQR`, `CGLS`, `Chebyshev`, `HeavyBall`, `LSMR`, `LSQR`, `NormalCG`.
    """

    @abstractmethod
    def __call__(
        self, F: Operand, g: Array, *, x0: Array | None = None, tol: float, maxiter: int
    ) -> Iterate:
        """Iterate from `x0`, or from zero, for at most `maxiter` steps.

        With r = g − Fx, stop when ‖Fᴴr‖ ≤ tol·‖F‖‖r‖ or ‖r‖ ≤ tol·‖g‖, give or take the rounding
        errors of Fx: either makes x the exact solution of a problem within `tol` of this one. `g`
        is a vector, or a matrix whose columns are right-hand sides. A driver says what it knows of
        the spectrum in ``F.singular_bounds``.

        Inside `literal`, ``tol=0`` asks for exactly `maxiter` steps of the recurrence, with no
        restart and no warning. Once a built-in's has broken down, its steps leave x as it is.
        """

    def from_gradient(
        self, F: Operator, s: Array, targets: Array, maxiter: int
    ) -> tuple[Array, int] | None:
        """Solve for a well-conditioned F, given only s = Fᴴg, until ‖Fᴴr‖ is down to `targets`.

        A driver tries this first, as it saves the passes that make g. `s` has a column, and
        `targets` an entry, for each right-hand side. Return the solutions and the steps; or
        ``None``, as by default, if the method needs g itself. A subclass that overrides
        ``__call__`` is called, unless it overrides this too.
        """
        return None


def solve_columns(
    solver: IterativeSolver, F: Operator, g: Array, as_vector: bool, tol: float, maxiter: int
) -> tuple[Array, int]:
    """Run any solver on columns, flat if the user's were. Return checked columns, and the steps."""
    iterate = solver(F, g[:, 0] if as_vector else g, tol=tol, maxiter=maxiter)
    x, steps = checked_columns(solver, iterate, F, g)
    return x.astype(g.dtype, copy=False), steps


def checked_columns(solver: object, iterate: Iterate, F: Operator, g: Array) -> tuple[Array, int]:
    """Require a solver's answer for the columns g. Return its own columns, and its steps."""
    n = F.shape[1]
    sides = g.shape[1]
    is_flat = sides == 1 and np.ndim(getattr(iterate, "x", ())) != 2
    check_result(solver, "solver", iterate, Iterate, x=(n,) if is_flat else (n, sides))
    x = check_vectors(iterate.x, "the result of solver", n, F)
    return x.reshape(n, sides), int(iterate.iterations)


def stops_at_rounding(solver: IterativeSolver) -> bool:
    """Tell whether it is safe with a tolerance out of reach. A textbook recurrence may diverge."""
    return stands_for_call(solver, "_stops_at_rounding")


def is_vector(X: Array) -> bool:
    """Tell whether a block is one column in memory."""
    return isinstance(X, np.ndarray) and X.shape[1] == 1


class Step(NamedTuple):
    """A correction, with estimates for each column of the norms that judge it."""

    x: Array
    residual: Array  # ‖r‖
    gradient: Array  # ‖Fᴴr‖
    stretch: Array  # a lower bound on ‖F‖


class Priced(Rescaled):
    """F itself, for an iteration that is on a plan's budget. Each step then declares this cost."""

    def __init__(self, F: Operator, step_cost: float) -> None:
        super().__init__(F, 1.0)
        self.matrix = F
        self.step_cost = step_cost


class StepwiseSolver(IterativeSolver):
    """A solver given by its recurrence; checks, scaling and stopping are done here."""

    _drifts: ClassVar[bool] = False  # whether even a well-conditioned F can mislead the recurrence
    _stops_at_rounding: ClassVar[bool] = True

    @abstractmethod
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        """Yield better and better solutions of min ‖Fx − r‖, from zero, where s = Fᴴr.

        `active` is updated in place. A column that is switched off is no longer read, and should
        be kept from diverging.
        """

    @override
    @observed
    def __call__(
        self,
        F: MatrixLike,
        g: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float,
        maxiter: int,
    ) -> Iterate:
        step_cost = 0.0
        if isinstance(F, Priced):
            step_cost = F.step_cost
            F = F.matrix
        run = _Run(as_operator(F, name="F"), g, x0, check_real(tol, "tol"))
        maxiter = check_count(maxiter, "maxiter", 0)
        if run.is_fixed:
            return self._take_steps(run, maxiter)

        # Run the recurrence, and again from the true residual in any column that this refutes.
        with np.errstate(all="ignore"):
            while run.active.any() and run.iterations < maxiter and not is_stopped():
                for step in self._steps(run.F, run.r, run.s, run.active):
                    errors = run.record(step)
                    is_last = report(errors, iterate=run.solution) or run.iterations == maxiter
                    if is_last or not np.count_nonzero(run.active):
                        break
                    if step_cost:
                        spend(step_cost, max(errors.tolist()) / tol)
                run.confirm(self._drifts)

        if not run.converged:
            advice = "Rounding errors stopped it. Raise tol"
            if run.iterations == maxiter:
                advice = "Raise maxiter"
            warn_unconverged(
                f"{type(self).__name__} did not reach tol={tol:.1e} in {run.iterations} "
                f"iterations. {advice}, or precondition F, as rn.SPIR does."
            )
        return run.result()

    def _take_steps(self, run: "_Run", maxiter: int) -> Iterate:
        """Take exactly so many. Once the recurrence has ended, they leave x as it is."""
        steps: Iterator[Step] = iter(())
        if run.active.any():
            steps = self._steps(run.F, run.r, run.s, run.active)
        with np.errstate(all="ignore"):
            while run.iterations < maxiter and not is_stopped():
                step = next(steps, None)
                errors = run.record(step) if step and run.active.any() else run.stay()
                report(errors, maxiter, iterate=run.solution)
        return run.result()


class _Run:
    """One solve, scaled so that F and each column of g have moderate norms.

    Attributes
    ----------
    x, active
        The iterate, and which of its columns are unfinished.
    r, s
        The true residual and Fᴴr, at the point from which the recurrence last started.
    """

    def __init__(self, F: Operator, g: ArrayLike, x0: ArrayLike | None, tol: float) -> None:
        m, n = F.shape
        self._tol = tol
        self.is_fixed = has_fixed_steps(tol)
        g = check_vectors(g, "g", m, F)
        self._shape = (n, *g.shape[1:])
        start = np.zeros(self._shape, F.dtype) if x0 is None else check_vectors(x0, "x0", n, F)
        if start.shape != self._shape:
            raise ValueError(f"x0 must have shape {self._shape}, not {start.shape}")
        dtype = np.result_type(F.dtype, g.dtype, np.complex64 if start.dtype.kind == "c" else "f4")

        # Scale each column of g, and then F.
        g = g.reshape(m, -1).astype(dtype, copy=False)
        self._g_scale = unit_scale(blocks.column_norms(g), dtype)
        self._g = blocks.scale(g, self._g_scale)
        self._g_norm = blocks.column_norms(self._g)
        s = F.H @ self._g
        F_norm = _norm_from_below(F, s) if F.singular_bounds is None else F.singular_bounds[1]
        self._F_scale = safe_scale(F_norm, dtype)
        self.F = rescaled(F, self._F_scale)
        self._F_norm = F_norm * self._F_scale

        # The first iterate and its residual.
        self.x = (start.reshape(n, -1) * self._g_scale / self._F_scale).astype(dtype)
        if not self.is_fixed:
            self.x[:, self._g_norm == 0] = 0  # No other start could meet a relative tolerance.
        self._start = self.x
        self.r = self._g
        self.s = s * self._F_scale
        if self.x.any():
            self.r, self.s = self.F.residual(self.x, self._g)

        # What the stopping rules keep.
        self._F_share = min(1.0, _PRODUCT_ROUNDING * eps(dtype) / tol) if tol else 1.0
        self._near_rounding = NEAR_ROUNDING * eps(dtype)
        self._history: list[Array] = []
        self._last_check = self._measure(blocks.column_norms(self.r), column_norms(self.s))
        self._least = self._last_check
        self._best = self.x
        self.active = self._last_check > tol
        self._given_up = np.zeros_like(self.active)

    @property
    def iterations(self) -> int:
        return len(self._history)

    @property
    def converged(self) -> bool:
        if self.is_fixed:  # Only the start has had its residual computed.
            return not self._last_check.any()
        return not (self.active | self._given_up).any()

    def record(self, step: Step) -> Array:
        """Step in the active columns, retire those that are done, and return the errors."""
        if isinstance(step.residual, float):  # One column, so that nothing needs a mask.
            self.x = self._start + step.x
            self._F_norm = max(self._F_norm, float(step.stretch))
            error = self._measure(step.residual, step.gradient, 0)
            measure = np.array([error])
            self._history.append(measure)
            if error > self._tol and min(error, self._least[0]) >= self._near_rounding:
                return measure
        else:
            self.x = np.where(self.active, self._start + step.x, self.x)
            self._F_norm = max(self._F_norm, float(step.stretch[self.active].max()))
            measure = self._measure(step.residual, step.gradient)
            measure = np.where(self.active, measure, self._latest())
            self._history.append(measure)
        self.active &= measure > self._tol
        if self.F.singular_bounds is None:
            self._guard_null_space(measure)
        return measure

    def stay(self) -> Array:
        """Count a step that leaves x as it is, and return the errors."""
        self._history.append(self._latest())
        return self._latest()

    def _latest(self) -> Array:
        return self._history[-1] if self._history else self._last_check

    def _guard_null_space(self, measure: Array) -> None:
        """Keep a singular F from drawing x into its null space.

        That happens below rounding level. If x doubles after coming near that, it is put back.
        """
        unit = eps(self.x.dtype)
        is_rebound = np.zeros_like(self.active)
        is_best = (measure < self._near_rounding) & (measure <= self._least)
        if is_best.any():
            self._least = np.where(is_best, measure, self._least)
            self._best = np.where(is_best, self.x, self._best)
        is_near = self.active & (self._least < self._near_rounding)
        if is_near.any():
            is_rebound = is_near & (column_norms(self.x - self._best) > column_norms(self._best))
            self.x = np.where(is_rebound, self._best, self.x)
        self.active &= ~is_rebound
        if not self.is_fixed:
            self.active &= measure > 4 * unit

    def confirm(self, always: bool) -> None:
        """Recompute the residual, from which recurrences drift, and reopen what it refutes.

        With bounds that show F to be well conditioned, the drift is within rounding.
        """
        low, high = self.F.singular_bounds or (0.0, 1.0)
        is_attainable = self._tol >= eps(self.x.dtype) / 4
        is_well_conditioned = high <= _TRUSTED_COND * low and self._F_norm <= high
        is_trusted = is_well_conditioned and is_attainable and not always
        if is_trusted and not self.active.any():
            return

        # The error, less what may be the rounding of this very check.
        self._start = self.x
        self.r, self.s = self.F.residual(self.x, self._g)
        residual = blocks.column_norms(self.r)
        gradient = column_norms(self.s)
        rounding = _CHECK_ROUNDING * is_attainable * eps(self.x.dtype) * self._data_norm()
        measure = self._measure(
            np.maximum(residual - rounding, 0), np.maximum(gradient - self._F_norm * rounding, 0)
        )

        # A column that claimed to be done may miss by a factor of 2. If it misses by more, it goes
        # on only if its last run halved the error, and that is still above rounding.
        is_rounding = self._measure(residual, gradient) <= _CHECK_ROUNDING * eps(self.x.dtype)
        missed = measure > np.where(self.active, 1, 2) * self._tol
        self._given_up |= missed & ~self.active & ((measure >= self._last_check / 2) | is_rounding)
        self.active[:] = missed & ~self._given_up
        self._last_check = measure
        self._least = np.full_like(measure, np.inf)

    def solution(self) -> Array:
        """Return the iterate, in the caller's units and shape."""
        return np.asarray(self.x * self._F_scale / self._g_scale).reshape(self._shape)

    def result(self) -> Iterate:
        x = self.solution()
        history = np.array(self._history).reshape(self.iterations, *self._shape[1:])
        return Iterate(x=x, iterations=self.iterations, converged=self.converged, history=history)

    def _data_norm(self, columns: int | slice = slice(None), share: float = 1.0) -> Any:
        return self._g_norm[columns] + share * self._F_norm * column_norms(self.x)[columns]

    def _measure(self, residual: Array, gradient: Array, columns: int | slice = slice(None)) -> Any:
        """Return the smaller of the two backward errors of Paige and Saunders.

        The first lets F change by rounding errors alone, so that it is the relative residual.
        """
        consistent = ratio(residual, self._data_norm(columns, self._F_share))
        return np.minimum(consistent, ratio(gradient, self._F_norm * residual))


def _norm_from_below(F: Operator, s: Array) -> float:
    """Bound ‖F‖ from below by one product."""
    v = blocks.scale(s, unit_scale(column_norms(s), s.dtype))
    v[:, ~v.any(axis=0)] = 1 / np.sqrt(len(v))
    return float(ratio(blocks.column_norms(F @ v), column_norms(v)).max())
