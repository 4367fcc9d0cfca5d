"""A lagged preconditioner: that of an earlier problem, used for as long as it pays.

A `FreshSolve` measures how fast its preconditioner converges. When the problem is updated, a
`LaggedSolve` tries the same preconditioner, and makes a new one if that takes too many steps.
"""

import math
from collections.abc import Callable
from typing import Any

from attrs import evolve, frozen
from numpy.random import Generator

from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.events import observed, standing_at
from randnla.core.prepared import SetUp, Setup
from randnla.core.repairs import may_repair, note, recording, repair
from randnla.core.results import amended
from randnla.core.starts import check_limits, start_for
from randnla.core.streams import draw_key, tile_generator
from randnla.core.types import Array, ArrayLike, eps
from randnla.operators.base import Operator
from randnla.quadratics.base import Change, QuadraticResult, QuadraticSolver, Solve

_SLOWER = 2  # A preconditioner has stopped paying when it takes so many times the steps.
_LEAST_STEPS = 20  # So few are allowed even if a fresh one took less, or has not been tried.


@frozen(kw_only=True, eq=False)
class Reusable:
    """A preconditioner, without the problem that it was made for.

    Attributes
    ----------
    algorithm, set_up
        The driver, and its way to make a new preconditioner.
    solve_for
        Returns a solve with this preconditioner, for any G and μ.
    setup_steps
        The steps that cost as much as making a new one.
    steps_per_digit
        The most that a fresh one has been seen to take.
    """

    algorithm: QuadraticSolver
    set_up: SetUp
    solve_for: Callable[[Operator, float, Generator], Solve]
    setup_steps: int = 0
    steps_per_digit: float = 0.0

    def carried(self, G: Operator, change: Change, rng: Generator) -> Setup | None:
        """Return the setup for the problem after G, unless that has another dtype."""
        new = G if change.G is None else change.G
        if new.dtype != G.dtype:
            return None
        solve = LaggedSolve(self, new, change.mu, rng)
        return Setup(solve, solve.carry)


class FreshSolve:
    """Solves with the preconditioner that was made for G, and notes how fast that converges."""

    def __init__(self, preconditioner: Reusable, G: Operator, solve: Solve) -> None:
        self._preconditioner = preconditioner
        self._G = G
        self._solve = solve

    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        fit = self._solve(h, x0=x0, tol=tol, maxiter=maxiter)
        if fit.converged:
            self.note_rate(fit.iterations / _digits(tol, self._G))
        return fit

    def note_rate(self, steps_per_digit: float) -> None:
        """Keep the slowest rate. If threads race to do so, any of their figures will do."""
        slowest = max(self._preconditioner.steps_per_digit, steps_per_digit)
        self._preconditioner = evolve(self._preconditioner, steps_per_digit=slowest)

    def carry(self, change: Change, rng: Generator) -> Setup | None:
        """Pass the preconditioner on to the next problem."""
        return self._preconditioner.carried(self._G, change, rng)


class LaggedSolve:
    """Solves with the preconditioner of another problem, until that proves too slow."""

    def __init__(self, preconditioner: Reusable, G: Operator, mu: float, rng: Generator) -> None:
        self._preconditioner = preconditioner
        self._G = G
        self._mu = mu
        self._solve = preconditioner.solve_for(G, mu, rng)
        self._key = draw_key(rng)  # Threads that race to make a new one make the same one.
        self._replacement: tuple[Setup, list[str]] | None = None  # with its repairs

    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        if self._replacement is None and not may_repair():
            return self._solve(h, x0=x0, tol=tol, maxiter=maxiter)
        tol, maxiter = check_limits(tol, maxiter)
        return self._run(self._preconditioner.algorithm, self, h, x0, tol, maxiter)

    def carry(self, change: Change, rng: Generator) -> Setup | None:
        """Pass on whichever preconditioner is now in use."""
        if self._replacement is None:
            return self._preconditioner.carried(self._G, change, rng)
        setup, repairs = self._replacement
        if setup.carry is None:
            return None
        carried = setup.carry(change, rng)
        if carried is not None:
            note(*repairs)
        return carried

    @staticmethod
    @observed  # It takes the first argument for the algorithm that is running.
    def _run(
        algorithm: QuadraticSolver,
        this: "LaggedSolve",
        h: ArrayLike,
        x0: Any,
        tol: float | None,
        maxiter: int | None,
    ) -> QuadraticResult:
        # Try the old preconditioner, for as many steps as it is worth.
        steps = 0
        if this._replacement is None:
            with supervised():
                fit = this._solve(h, x0=x0, tol=tol, maxiter=this._allowed_steps(tol, maxiter))
            if fit.converged or is_stopped():
                return fit
            x0 = fit.x
            steps = fit.iterations

        # Go on from there with a new one.
        repair("the preconditioner of an earlier problem was too slow", "it was made again")
        with standing_at(lambda: x0):
            setup, repairs = this._replaced()
        note(*repairs)
        steps_left = None if maxiter is None else maxiter - steps
        fit = setup.solve(h, **start_for(setup.solve, x0), tol=tol, maxiter=steps_left)
        return amended(fit, iterations=steps + fit.iterations)

    def _allowed_steps(self, tol: float | None, maxiter: int | None) -> int:
        """Return the steps that the old one is worth. Half of `maxiter` is left for a new one."""
        usual = self._preconditioner.steps_per_digit * _digits(tol, self._G)
        steps = max(math.ceil(_SLOWER * usual), _LEAST_STEPS) + self._preconditioner.setup_steps
        return steps if maxiter is None else min(steps, maxiter // 2)

    def _replaced(self) -> tuple[Setup, list[str]]:
        """Return a setup for this very problem, with its repairs. It is made only once."""
        if self._replacement is None:
            with recording() as repairs:
                setup = self._preconditioner.set_up(self._G, self._mu, tile_generator(self._key, 0))
            # It will see only the end of this solve, which says little about its rate.
            if isinstance(setup.solve, FreshSolve):
                setup.solve.note_rate(self._preconditioner.steps_per_digit)
            self._replacement = (setup, repairs)
        return self._replacement


def _digits(tol: float | None, G: Operator) -> float:
    """Return how many digits a solve has to gain."""
    reduction = max(tol or 0, eps(G.dtype))
    return max(-math.log10(reduction), 1)
