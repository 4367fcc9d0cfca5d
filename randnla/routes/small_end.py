"""The steps to the smallest eigenpairs of a sparse matrix that may be semidefinite."""

import math
from collections.abc import Iterator
from functools import partial

from attrs import evolve
from numpy.random import Generator

from randnla.eigen.base import solve_lowered
from randnla.eigen.forecast import eliminated_cost, jacobi_cost, lanczos_cost
from randnla.eigen.lobpcg import LOBPCG
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert, end_by_factors, shift_invert_cost
from randnla.operators.costs import Size
from randnla.preconditioning.cholesky import ApproximateCholesky
from randnla.preconditioning.fill import Fill
from randnla.routes.plan import TRIAL_SHARE, Step, cheapest_first
from randnla.routes.sparse_psd import suits_elimination

_FORECAST_WIN = 0.5  # of the next step's cost: the most that is staked on a forecast of steps


def small_end_steps(
    pencil: Pencil, k: int, rtol: float, rng: Generator, search: Step, direct: Step
) -> Iterator[Step]:
    """Yield factors, as SciPy would use, after each rival that should be clearly the quicker.

    The rivals are `search`, which is Lanczos, and LOBPCG. LAPACK's step, `direct`, takes the place
    of factors that would cost more. A large A that is plainly indefinite gets no steps here.
    """
    A = pencil.given
    size = Size.of(A, k=k)
    if direct.cost < shift_invert_cost(size, Fill(A.stored_entries or 0, 0.0)):
        yield direct
        return
    if pencil.sparse is None or pencil.is_plainly_indefinite:
        return

    def by_lobpcg(solver: LOBPCG, work: float, reason: str) -> Step:
        run = partial(solve_lowered, solver, pencil, k, rng)
        return Step(solver, work, reason, run, iterates=True)

    factors = _by_factors(pencil, size, rtol, rng)
    steps = [factors] if factors.cost < direct.cost else [direct]

    # Randomized elimination makes LOBPCG take a few steps, whatever the graph.
    work = eliminated_cost(size)
    if work < _FORECAST_WIN * steps[0].cost and suits_elimination(pencil.sparse, 0.0):
        solver = LOBPCG(preconditioner=ApproximateCholesky(), rtol=rtol)
        steps = cheapest_first(steps[0], [by_lobpcg(solver, work, "it is diagonally dominant")])

    # Neither iteration has a bound on its steps, and where one is slow so is the other.
    limit = _FORECAST_WIN * steps[0].cost
    lanczos = evolve(search, cost=lanczos_cost(pencil, k, limit), reason="its graph is shallow")
    jacobi = by_lobpcg(LOBPCG(rtol=rtol), jacobi_cost(pencil, k, limit), "its diagonal is graded")
    iteration = min(lanczos, jacobi, key=lambda step: step.cost)
    if iteration.cost < limit:
        yield evolve(iteration, budget=max(iteration.cost, TRIAL_SHARE * steps[0].cost))
    yield from (step for step in steps if step.cost < math.inf)


def _by_factors(pencil: Pencil, size: Size, rtol: float, rng: Generator) -> Step:
    """If A proves indefinite, these go on at a lower shift."""
    solver = ShiftInvert(rtol=rtol)
    if pencil.gershgorin_bound > 0:
        run = partial(solve_lowered, solver, pencil, size.k, rng)
    else:
        run = partial(end_by_factors, pencil, size.k, "smallest", solver, rng)
    return Step(solver, shift_invert_cost(size, pencil.fill), "its factors fit", run)
