"""Least squares by an iterative solver alone."""

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.core.budget import foresee, is_on_budget
from randnla.core.fields import component
from randnla.core.repairs import may_probe
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.unfactored import Unfactored, cost_of_steps, usual_maxiter
from randnla.leastsquares.problem import Problem, System
from randnla.operators.costs import Size, cost

LEAST_STEPS = 50  # the fewest with which it has a chance


@frozen(kw_only=True)
class IterativeLstsq(TwoPhaseSolver[Unfactored]):
    """An iterative solver on A itself, for when not even an n×n factor fits in memory.

    It holds only a few vectors, but its iterations grow with the condition number, and it cannot
    tell the rank. Columns that differ in length by over 1,000 times are scaled alike, if that
    leaves the solution as it is: given a ridge that is not slight, or once a trial solve shows that
    A has full rank. `maxiter` is by default 4·min(m, n), and at least 2,000. The backward error
    that it reports is an upper bound, and it has a forward error only with a ridge. Without one it
    cannot see a null space either, and finds the minimiser that is nearest to a guess `x0`.
    Inside `literal`, no column is scaled.

    Parameters
    ----------
    solver
        The iteration.
    """

    solver: IterativeSolver = component(IterativeSolver, LSQR())

    _pose = staticmethod(System.as_given)

    @override
    def _prepare(self, system: System, rng: Generator) -> Unfactored:
        unfactored = Unfactored(system, rng)
        if not may_probe():
            return unfactored
        if is_on_budget(self) and _tall_view(unfactored, system, rng).is_graded:
            foresee(self, cost(self, Size.of(system.data)))  # It would take all of its steps.
        if unfactored.is_graded:
            unfactored.equilibrate(self.solver, rng)
        elif system.delta:
            unfactored.damp_long_columns()
        return unfactored

    @override
    def _solve(self, unfactored: Unfactored, problem: Problem, /) -> LeastSquaresResult:
        advice = "Raise tol or mu, or use a driver that factors A or its sketch."
        return unfactored.solve(problem, self.solver, self, advice)


@cost.register(IterativeLstsq)
def _cost(solver: IterativeLstsq, size: Size) -> float:
    """The steps cannot be foreseen, so this is for as many as it takes at most by default."""
    return cost_of_steps(size, usual_maxiter(size.n))


def _tall_view(unfactored: Unfactored, system: System, rng: Generator) -> Unfactored:
    """The scales that bound the condition number are those of the rows, if A is wide."""
    m, n = system.data.shape
    return unfactored if m >= n else Unfactored(system.with_matrix(system.data.H), rng)
