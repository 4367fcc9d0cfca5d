"""When `solve` and `solve_psd` may follow an iteration with a factorisation."""

import math
from collections.abc import Callable
from typing import Any

from attrs import evolve

from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.preconditioning.costs import FEWEST_STEPS
from randnla.quadratics.progress import is_at_rounding
from randnla.routes.plan import Step

_LEAST_TRIAL = 100  # steps before a dense copy is made of what is known only by its products


def may_factor(cost: float, step_cost: float, maxiter: int | None) -> bool:
    """Tell whether factors fit, and cost no more than the steps that the user allows."""
    if maxiter is None:
        return cost < math.inf
    return maxiter >= max(cost / step_cost, FEWEST_STEPS)


def may_copy(size: Size, cost: float, step_cost: float, maxiter: int | None) -> bool:
    """Do so for a dense copy of a matrix that was not given as one."""
    return not size.medium.is_slow and may_factor(cost, step_cost, maxiter)


def before_copying(iteration: Step, direct: Step, step_cost: float) -> Step:
    """Let an iteration spend the whole cost of a copy: an operator's products may well be cheap."""
    return evolve(iteration, budget=direct.cost + _LEAST_TRIAL * step_cost)


def could_not_be_bettered(A: Operator, b: Array, tol: float | None) -> Callable[[Any], bool]:
    """Accept a result that has converged, or that misses a `tol` which is below rounding level."""
    return lambda fit: fit.converged or (tol is not None and is_at_rounding(A, b, fit.x))
