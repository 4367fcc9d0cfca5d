"""Saddle point problems with a ridge, for a driver that has a preconditioner but no factor.

With T = [A; δI], any vector s is Tᴴ[0; s/δ]. So the linear term c folds into the rows of the ridge,
and a least-squares solver finds x. That right-hand side can be far longer than it need be, which
costs digits. Each later correction folds in the recomputed gradient, and so wins them back.
"""

from typing import Any

import numpy as np
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.saddle import judged_pair, posed, unjudged_pair
from randnla.leastsquares.factoring.unfactored import Unfactored
from randnla.leastsquares.judging.refinement import Refinement, Request
from randnla.leastsquares.problem import System
from randnla.operators import blocks

_GOAL_MARGIN = 8  # by which a correction aims below the goal
_LEAST_GAIN = 1e-2  # what any correction must at least leave of the gradient


def check_ridge(system: System) -> System:
    """Require a ridge for c to be folded into."""
    if not system.delta:
        raise ValueError(
            "mu must be positive if c is given. Without a ridge, use SPS2 or rn.saddle"
        )
    return system


def solve_folded(
    unfactored: Unfactored,
    solver: IterativeSolver,
    algorithm: object,
    b: Array,
    c: Array,
    x0: Any,
    tol: Any,
    maxiter: Any,
) -> tuple[LeastSquaresResult, Array]:
    """Return the x that minimises ‖Ax − b‖² + μ‖x‖² + 2 Re(cᴴx), as a fit; and b − Ax."""
    estimator = _WithLinearTerm(unfactored)
    system = estimator.system
    m = system.data.shape[0]
    problem, c = posed(system, b, c, estimator.preconditioned, x0=x0, tol=tol, maxiter=maxiter)
    goal = estimator.goal(problem)

    def correction(solution: Refinement, request: Request) -> tuple[Array, int]:
        r = request.state.r
        gradient = request.state.gradient
        if solution.corrections:
            g = blocks.stack(0 * r[:m], gradient / system.delta)
            # The solver measures Fᴴg, which is M·gradient, against the length of g.
            share = ratio(column_norms(estimator.preconditioned(gradient)), blocks.column_norms(g))
            gain = min(goal / _GOAL_MARGIN / solution.errors()[1].max(), _LEAST_GAIN)
            aim = gain * float(share.min(initial=1, where=share > 0))
        else:
            g = blocks.stack(r[:m], r[m:] - c / system.delta)
            aim = goal / _GOAL_MARGIN
        aim = max(aim, estimator.unit)
        return estimator.change(solver, estimator.F, g, problem.is_vector, aim, request)

    start = np.zeros(c.shape, np.result_type(c, problem.b))
    guess = problem.guess(system, estimator.size[0])
    most = estimator.most_steps(problem)
    solution = Refinement(problem, estimator, start, c, guess=guess, maxiter=most)
    if problem.has_fixed_steps:
        x = solution.after_fixed_steps(correction, restarts=False)
        return unjudged_pair(solution, x, algorithm)
    solution.finish(correction, patience=0, goal=goal)
    return judged_pair(solution, algorithm)


class _WithLinearTerm(Unfactored):
    """The same system and preconditioner. The residual no longer bounds the error."""

    def __init__(self, unfactored: Unfactored) -> None:
        vars(self).update(vars(unfactored))

    @override
    def whitened(self, gradient: Array, r: Array) -> Array:
        return gradient / self.system.delta  # No singular value of T is below δ.
