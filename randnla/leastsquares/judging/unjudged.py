"""Corrections with no verdict on them, as `literal` calls for. They take the paper's products."""

from functools import partial

from randnla.backend.blas import quiet_blas
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.events import report
from randnla.core.scaling import column_norms
from randnla.core.types import Array
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.refinement import Corrector, Refinement, Request
from randnla.operators import blocks


def fixed_steps(
    solution: Refinement, corrector: Corrector, algorithm: object, *, restarts: bool
) -> LeastSquaresResult:
    """Take exactly `maxiter` steps: in one solve, or in as many as refinement would make."""
    x = after_fixed_steps(solution, corrector, restarts=restarts)
    return unjudged_fit(solution, x, algorithm)


def after_fixed_steps(solution: Refinement, corrector: Corrector, *, restarts: bool) -> Array:
    """Return the x that `fixed_steps` lead to. Its residual is not computed."""
    estimator = solution.estimator
    maxiter = solution.problem.maxiter or 0
    x = solution.state.x
    while solution.iterations < maxiter and not is_stopped():
        if solution.corrections:
            solution.move_to(estimator.assess(x, solution.b, solution.c))

        distance = column_norms(solution.state.w)
        left = maxiter - solution.iterations
        steps = 0
        if distance.any():
            request = Request(
                solution.state, distance, 0 * distance, solution.noise, left, is_fixed=not restarts
            )
            with quiet_blas(estimator.system.data.stored_entries), supervised():
                dx, steps = solution.correction(corrector, request)
            x = blocks.add(x, dx)

        if not steps:  # A correction that needs no iteration is itself a step.
            report(iterate=partial(solution.iterate, x))
        solution.iterations += steps or 1
        solution.corrections += 1
        if steps and not restarts:
            break
    return x


def unjudged_solve(
    solution: Refinement, corrector: Corrector, algorithm: object
) -> LeastSquaresResult:
    """Solve for the error once, and take the solver's word for the outcome."""
    if solution.problem.has_fixed_steps:
        return fixed_steps(solution, corrector, algorithm, restarts=False)

    x = solution.state.x
    request = solution.request(to_target=True)
    if not (request.distance > request.target).any():
        return unjudged_fit(solution, x, algorithm, converged=True)
    dx, steps = solution.correction(corrector, request)
    solution.iterations += steps
    return unjudged_fit(solution, blocks.add(x, dx), algorithm, converged=steps < request.maxiter)


def unjudged_fit(
    solution: Refinement, x: Array, algorithm: object, *, converged: bool = False
) -> LeastSquaresResult:
    """Return x in the user's terms, with no residual and no errors."""
    estimator = solution.estimator
    return solution.problem.unchecked(
        algorithm, estimator.system, x, estimator.rank, solution.iterations, converged
    )
