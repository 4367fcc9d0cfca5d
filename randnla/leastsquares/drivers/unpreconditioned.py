"""Least squares by an iterative solver alone."""

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver, Priced
from randnla.classical.lsqr import LSQR
from randnla.core.budget import foresee, is_on_budget
from randnla.core.fields import component
from randnla.core.repairs import may_probe
from randnla.core.scaling import ratio
from randnla.core.types import Array
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.unfactored import Unfactored, cost_of_steps, usual_maxiter
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import Refinement, Request
from randnla.leastsquares.judging.unjudged import fixed_steps
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.costs import Size, cost

LEAST_STEPS = 50  # the fewest with which it has a chance
GOAL_MARGIN = 8  # by which the solver's own tolerance is finer than the goal

_SPARE = 100  # of the accuracy that a guess has gained, in case the system is not consistent


@frozen(kw_only=True)
class IterativeLstsq(TwoPhaseSolver[Unfactored]):
    """An iterative solver on A itself, for when not even an n×n factor fits in memory.

    It holds only a few vectors, but its iterations grow with the condition number, and it cannot
    tell the rank. Columns that differ in length by over 1,000 times are scaled alike, if that
    leaves the solution as it is: given a ridge that is not slight, or once a trial solve shows that
    A has full rank. `maxiter` is by default 4·min(m, n), and at least 2,000. The backward error
    that it reports is an upper bound, and it has a forward error only with a ridge. Without one it
    cannot see a null space either, and finds the minimiser that is nearest to a guess `x0`.
    Inside `literal`, no column is scaled. With T = [A; √μI]::

        M = a diagonal scaling of the columns, or I
        x = x0, or 0
        while a bound on the backward error of x is above tol
            x = x + M·solver(TM, [b; 0] − Tx)
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone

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
        return iterate_and_refine(unfactored, problem, self.solver, self, advice)


def iterate_and_refine(
    unfactored: Unfactored,
    problem: Problem,
    solver: IterativeSolver,
    algorithm: object,
    advice: str,
) -> LeastSquaresResult:
    """Solve and refine until a bound on the backward error meets the tolerance."""
    F = unfactored.F
    if is_on_budget(algorithm):
        F = Priced(F, cost_of_steps(Size.of(unfactored.system.data, problem.b), 1))
    goal = unfactored.goal(problem)
    guess = problem.guess(unfactored.system, unfactored.size[0])

    def corrector(solution: Refinement, request: Request) -> tuple[Array, int]:
        tol = max(goal / GOAL_MARGIN, unfactored.unit)
        if guess is not None and not solution.corrections:
            # The solver's tol is relative to r, which the guess has already made short.
            gained = ratio(blocks.column_norms(solution.b), _SPARE * request.distance).min()
            tol = max(tol, min(tol * float(gained), 1 / _SPARE))
        return unfactored.change(solver, F, request.state.r, problem.is_vector, tol, request)

    solution = Refinement(problem, unfactored, guess=guess, maxiter=unfactored.most_steps(problem))
    if problem.has_fixed_steps:
        return fixed_steps(solution, corrector, algorithm, restarts=False)

    solution.refine(corrector, patience=0, goal=goal)
    refine_light_rows(solution, corrector)
    return solution.result(algorithm, advice)


@cost.register(IterativeLstsq)
def _cost(solver: IterativeLstsq, size: Size) -> float:
    """The steps cannot be foreseen, so this is for as many as it takes at most by default."""
    return cost_of_steps(size, usual_maxiter(size.n))


def _tall_view(unfactored: Unfactored, system: System, rng: Generator) -> Unfactored:
    """The scales that bound the condition number are those of the rows, if A is wide."""
    m, n = system.data.shape
    if m >= n:
        return unfactored
    return Unfactored(system.with_matrix(system.data.H), rng)
