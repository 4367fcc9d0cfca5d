"""Ways to solve for the error of an iterate, given a factor or an embedding."""

import math

import numpy as np

from randnla.classical.iterative import IterativeSolver, solve_columns, stops_at_rounding
from randnla.classical.normal_cg import conjugate_gradients
from randnla.core.components import stands_for_call
from randnla.core.events import iterates_as
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.factoring.embedding import Embedding
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.refinement import Corrector, Refinement, Request
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks
from randnla.operators.base import Operator

_TEXTBOOK_MARGIN = 2  # above that level, for an iterate to be sure of stopping
_LEAST_GAIN = 1e-2  # what any correction must at least leave of the error


def from_sketch(problem: Problem, embedding: Embedding, c: Array | None = None) -> Refinement:
    """Start from the sketch-and-solve solution, or zero if A is wide; or from x0, if closer."""
    estimator = embedding.estimator
    x = None
    if not problem.system.is_wide:
        x = embedding.sketch_and_solve(problem.b)
        x = x if c is None else x - estimator.W @ (estimator.W.H @ c)
    guess = problem.guess(embedding.system, estimator.size[0])
    if guess is not None and not problem.starts_as_given:
        guess = embedding.in_row_space(guess, problem.b)
    return Refinement(problem, estimator, x, c, guess=guess, maxiter=problem.maxiter)


def forward_stable_error(solution: Refinement) -> Array:
    """Return the backward error of a solution that is merely as close to the truth as QR's."""
    x, r = solution.state[:2]
    estimator = solution.estimator
    unit = eps(solution.b.dtype)
    if estimator.system.is_wide:
        return np.full(x.shape[1], min(unit * estimator.condition, math.sqrt(unit)))
    left = unit * (estimator.condition * blocks.column_norms(r) + solution.first_distance)
    return np.minimum(ratio(left, estimator.terms(x, solution.b)), math.sqrt(unit))


def is_flattered(solution: Refinement) -> bool:
    """Tell whether a wide system's backward error is far less than its relative residual."""
    if not solution.estimator.system.is_wide:
        return False
    x = solution.state.x
    b = solution.b
    unmet = solution.errors()[0] * solution.estimator.terms(x, b)
    return bool((unmet > math.sqrt(eps(b.dtype)) * column_norms(b)).any())


def by_least_squares(
    solver: IterativeSolver, embedding: Embedding, F: Operator | None = None
) -> Corrector:
    """Find each correction from the minimiser of ‖Fz − g‖, for the embedding's F or one like it."""
    F = embedding.F if F is None else F

    def from_gradient(solution: Refinement, request: Request) -> tuple[Array, int] | None:
        if F.singular_bounds is None or embedding.system.is_wide or request.is_fixed:
            return None
        if not stands_for_call(solver, "from_gradient"):
            return None
        # Here w is Fᴴg, and a solver that needs no more saves the passes that make g and Fᴴg.
        w = blocks.scale(request.state.w, request.distance > request.target)
        lengths = right_hand_side_norms(solution, request)
        aim = np.maximum(request.aim(lengths), eps(w.dtype) * lengths) * F.singular_bounds[1]
        return solver.from_gradient(F, w, aim / 2, request.maxiter)

    def from_residual(solution: Refinement, request: Request) -> tuple[Array, int]:
        pending = request.distance > request.target
        g = blocks.scale(_right_hand_side(embedding, solution, request), pending)
        lengths = blocks.column_norms(g)
        tol = max(float(ratio(request.aim(lengths), lengths)[pending].min()), eps(g.dtype)) / 2
        if request.is_fixed:
            tol = 0.0
        elif not stops_at_rounding(solver):  # Fᴴr is good only to eps·κ.
            floor = _TEXTBOOK_MARGIN * eps(g.dtype) * embedding.estimator.condition
            tol = max(tol, min(floor, _LEAST_GAIN))
        return solve_columns(solver, F, g, solution.problem.is_vector, tol, request.maxiter)

    def change(z: Array) -> Array:
        return embedding.system.step(embedding.estimator.T, embedding.M @ z)

    def correction(solution: Refinement, request: Request) -> tuple[Array, int]:
        with iterates_as(change, (F.shape[1], len(request.distance))):
            z, steps = from_gradient(solution, request) or from_residual(solution, request)
        return change(z), steps

    return correction


def by_normal_equations(embedding: Embedding) -> Corrector:
    """Find each correction by conjugate gradients on FᴴFz = Mᴴ(Tᴴr − c)."""

    def correction(_: Refinement, request: Request) -> tuple[Array, int]:
        F = embedding.F
        M = embedding.M
        h = M.H @ request.state.gradient
        share = ratio(request.aim(request.distance), request.distance).clip(eps(h.dtype))
        targets = share * column_norms(h) / 2
        with iterates_as(M.dot, h.shape):
            z, steps = conjugate_gradients(
                lambda P, _: F.gram_product(P), h, targets, request.maxiter
            )
        return M @ z, steps

    return correction


def by_seminormal_equations(estimator: FactorEstimator) -> Corrector:
    """Take WWᴴ for the inverse of TᴴT, as it is if the factor came from all of T."""

    def correction(_: Refinement, request: Request) -> tuple[Array, int]:
        y = estimator.W @ request.state.w
        return estimator.system.step(estimator.T, y), 0

    return correction


def right_hand_side_norms(solution: Refinement, request: Request) -> Array:
    """Return about how long the g of a correction is, without forming it."""
    if _is_first(solution, request) and not solution.estimator.system.is_wide:
        return blocks.column_norms(request.state.r)
    return request.distance


def _right_hand_side(embedding: Embedding, solution: Refinement, request: Request) -> Array:
    """Return a g for which min ‖Fz − g‖ gives the correction.

    Fᴴr carries an error of eps·κ·‖r‖, however small it is. Once r is nearly orthogonal to the
    range, a short g with the same gradient keeps any solver clear of that noise.
    """
    w = request.state.w
    if not embedding.system.is_wide:
        return request.state.r if _is_first(solution, request) else embedding.lift(w)
    if solution.corrections >= 2:
        # Chasing the rounding errors of r into the weak directions would undo the strong ones.
        w = embedding.estimator.damped(w, eps(w.dtype) / solution.errors()[1].max())
    return embedding.lift(w)


def _is_first(solution: Refinement, request: Request) -> bool:
    """Tell whether the residual itself can serve as g."""
    return request.state is solution.state and not solution.corrections and solution.c is None
