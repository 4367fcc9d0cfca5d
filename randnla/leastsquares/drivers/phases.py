"""Drivers that first work on the matrix alone, and then on right-hand sides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

from numpy.random import Generator
from typing_extensions import override

from randnla.core.checks import check_tolerance, check_vectors
from randnla.core.events import as_one_call, observed, standing_at
from randnla.core.prepared import Setup
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, PreparedLstsq
from randnla.leastsquares.drivers.equilibration import mended_for_scale
from randnla.leastsquares.prepared import Change, prepared
from randnla.leastsquares.problem import Problem, System
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

State = TypeVar("State")


class TwoPhases(ABC, Generic[State]):
    """What `prepare` needs of a driver, whose first phase leaves a `State`."""

    _pose = staticmethod(System.of)
    _resume: Callable[..., Any]  # the second phase: it takes a system, its state, and the sides

    @abstractmethod
    def _prepare(self, system: System, rng: Generator) -> State:
        """Do everything that does not depend on the right-hand sides."""

    def _carried(
        self, state: State, system: System, drift: Array, rng: Generator, /
    ) -> State | None:
        """Adapt a state to a system whose rows are `drift` times as heavy, if that pays."""
        return None

    def _set_up(self, A: Operator, mu: float, rng: Generator) -> Setup:
        system = self._pose(A, mu, A.dtype)
        return self._holding(system, self._prepare(system, rng))

    def _carry(self, state: State, change: Change, rng: Generator) -> Setup | None:
        system = self._pose(change.A, change.mu, change.A.dtype)
        carried = self._carried(state, system, change.drift, rng)
        return None if carried is None else self._holding(system, carried)

    def _holding(self, system: System, state: State) -> Setup:
        return Setup(solve=partial(self._resume, system, state), carry=partial(self._carry, state))


class TwoPhaseSolver(LeastSquaresSolver, TwoPhases[State]):
    """A least-squares driver that is given by `_prepare` and `_solve`.

    If the rows are on very different scales, both may be run again: see `mended_for_scale`.
    """

    _iterates: ClassVar[bool] = True  # and so could take a fixed number of steps

    @abstractmethod
    def _solve(self, state: State, problem: Problem, /) -> LeastSquaresResult:
        """Solve for the right-hand sides, without changing `state`."""

    def _solve_once(self, problem: Problem, rng: Generator) -> LeastSquaresResult:
        """Run both phases, for a problem that will not come again."""
        with standing_at(problem.start):
            state = self._prepare(problem.system, rng)
        return self._solve(state, problem)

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
        b = check_vectors(b, "b", A.shape[0], A)
        if not self._iterates:
            tol = check_tolerance(tol)
        problem = Problem.on(self._pose(A, mu, b.dtype), b, tol, maxiter, x0=x0)
        rng = as_generator(rng)

        fit = self._solve_once(problem, rng)
        return mended_for_scale(fit, problem, partial(self._solve_once, rng=rng))

    @override
    @as_one_call
    def prepare(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> PreparedLstsq:
        return prepared(self, self._set_up, A, mu, rng)

    @observed
    def _resume(
        self,
        system: System,
        state: State,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> LeastSquaresResult:
        b = check_vectors(b, "b", system.matrix.shape[0], system.matrix)
        if not self._iterates:
            tol = check_tolerance(tol)
        problem = Problem.on(system, b, tol, maxiter, x0=x0)

        fit = self._solve(state, problem)
        return mended_for_scale(fit, problem, partial(self._solve_once, rng=as_generator(0)))
