"""Corrections that iterate on a copy of A in single precision.

The copy is A + E, where each column of E is about eps/4 as long as A's, for single precision's eps.
With D the column norms, the preconditioned operator then moves by EM, where ‖EM‖_F is about
eps·‖DM‖_F/4. The estimator's `condition` is ‖DM‖_F, and so the sketch tells what the copy is worth.
"""

import math
from functools import partial

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.classical.iterative import IterativeSolver
from randnla.core.calls import is_stopped
from randnla.core.events import iterates_as
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.leastsquares.factoring.corrections import by_least_squares, right_hand_side_norms
from randnla.leastsquares.factoring.embedding import Embedding
from randnla.leastsquares.judging.refinement import Corrector, Refinement, Request
from randnla.operators.costs import Size, stream
from randnla.operators.views.composite import Preconditioned, augmented
from randnla.operators.views.single_copy import has_room_for_copy, single_copy

_SINGLE = np.finfo(np.float32)
_MOST_CHANGE = 0.1  # in ‖EM‖_F, so that the sketch preconditions the copy as well as it does A
_LEAST_STEPS = 20  # Each saves up to half a pass. The copy and its added residuals cost about ten.


def by_single_copy(
    solver: IterativeSolver, embedding: Embedding, solution: Refinement
) -> Corrector | None:
    """Make the copy and return a corrector that uses it, if that is accurate enough and pays."""
    system = embedding.system
    estimator = embedding.estimator
    change = float(_SINGLE.eps) / 4 * estimator.condition
    if not (0 < change <= _MOST_CHANGE and _is_in_range(estimator.lengths)):
        return None
    if embedding.F.singular_bounds is None or _steps_ahead(solution, embedding) < _LEAST_STEPS:
        return None

    with quiet_blas(system.data.stored_entries):
        copy = single_copy(system.data, solution.state.w)
    if copy is None:
        return None

    low, high = embedding.F.singular_bounds
    bounds = low * (1 - change), high * (1 + change)
    F = Preconditioned(augmented(copy, system.delta), embedding.M, bounds)
    return _in_stages(by_least_squares(solver, embedding, F), change)


def saving_by_single_copy(size: Size, steps: float) -> float:
    """Return what the copy should save of the cost of so many steps, once it is paid for."""
    is_in_memory = size.has_all_entries and not size.medium.is_slow
    if not (is_in_memory and size.dtype == np.float64 and has_room_for_copy(size.m * size.n)):
        return 0.0
    return max(0, steps - _LEAST_STEPS) * stream(size.m * size.n, size.dtype) / 2


def _in_stages(rough: Corrector, change: float) -> Corrector:
    """Get all the digits of a correction from solves on the copy, which each give a few.

    Between stages, one pass over A tells what is left of the *same* right-hand side w. A new
    residual would bring new rounding errors, which are large in the weak directions. There they are
    harmless, but a rough solve would spread them to the rest, and spoil the backward error.
    """

    def correction(solution: Refinement, request: Request) -> tuple[Array, int]:
        aim = request.aim(right_hand_side_norms(solution, request))
        w = request.state.w
        dx = np.zeros_like(request.state.x)
        iterations = 0

        # A solve leaves at most a share ‖EM‖_F of an error, and usually √n times less. The first
        # correction counts on that, since the second makes up for it. The second does not.
        defect = change if solution.corrections else change / math.sqrt(len(w))
        stages = math.ceil(math.log(ratio(request.distance, aim).max()) / -math.log(defect))

        for left in range(stages, 0, -1):
            distance = column_norms(w)
            if not (distance > aim).any():
                break

            # The stages that are left take equal shares of the digits.
            target = np.maximum(aim, distance * ratio(aim, distance) ** (1 / left))
            state = request.state._replace(w=w)
            budget = request.maxiter - iterations
            with iterates_as(partial(np.add, dx), dx.shape):
                step, steps = rough(solution, Request(state, distance, target, 0.0, budget))
            dx += step
            iterations += steps
            if left == 1 or iterations >= request.maxiter or is_stopped():
                break

            # With b = 0, the whitened gradient of the step is −WᴴTᴴT·step.
            w = w + solution.estimator.assess(step, np.zeros_like(solution.b)).w
        return dx, iterations

    return correction


def _is_in_range(lengths: Array) -> bool:
    """Tell whether single precision holds every entry that is not negligible in its column."""
    shortest = lengths.min(initial=math.inf, where=lengths > 0)
    return bool(shortest > _SINGLE.tiny / _SINGLE.eps and lengths.max() < _SINGLE.max * _SINGLE.eps)


def _steps_ahead(solution: Refinement, embedding: Embedding) -> float:
    """Forecast the iterations, each of which gains √(d/n) for a sketch of d rows."""
    d, m = embedding.S.shape
    if d == m:  # A sketch as tall as A leaves nothing to iterate on.
        return 0
    steps = 2 * math.log(max(1, solution.reduction())) / math.log(d / embedding.estimator.rank)
    return min(steps, solution.problem.maxiter or math.inf)
