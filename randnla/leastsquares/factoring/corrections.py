"""Ways to solve for the error of an iterate, given a factor or an embedding.

T is the system's matrix, M the preconditioner, and F = TM. Each function here but the first returns
a `Corrector` for the loop of refinement.
"""

import numpy as np

from randnla.classical.iterative import IterativeSolver, solve_columns, stops_at_rounding
from randnla.classical.normal_cg import conjugate_gradients
from randnla.core.components import stands_for_call
from randnla.core.events import iterates_as
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.factoring.embedding import Embedding
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.refinement import (
    LEAST_GAIN,
    USUAL_CORRECTIONS,
    Corrector,
    Refinement,
    Request,
)
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks
from randnla.operators.base import Operator

_TEXTBOOK_MARGIN = 2  # on eps·κ, for a solver that has no test of rounding to be sure of stopping


def from_sketch(problem: Problem, embedding: Embedding, c: Array | None = None) -> Refinement:
    """Start from the sketch-and-solve solution, or zero if A is wide; or from x0, if closer."""
    estimator = embedding.estimator
    x = None
    if not problem.system.is_wide:
        x = embedding.sketch_and_solve(problem.b)
        if c is not None:  # WWᴴ is the inverse of the sketch's Gram matrix.
            x = x - estimator.W @ (estimator.W.H @ c)

    guess = problem.guess(embedding.system, estimator.size[0])
    if guess is not None and not problem.starts_as_given:
        guess = embedding.in_row_space(guess, problem.b)
    return Refinement(problem, estimator, x, c, guess=guess, maxiter=problem.maxiter)


def by_seminormal_equations(estimator: FactorEstimator) -> Corrector:
    """Correct by WWᴴTᴴr. If the factor came from all of T, then WWᴴ is the inverse of TᴴT."""

    def corrector(_: Refinement, request: Request) -> tuple[Array, int]:
        y = estimator.W @ request.state.w
        return estimator.system.step(estimator.T, y), 0

    return corrector


def by_normal_equations(embedding: Embedding) -> Corrector:
    """Correct by Mz, where conjugate gradients solve FᴴFz = Mᴴ(Tᴴr − c)."""
    F = embedding.F
    M = embedding.M

    def corrector(_: Refinement, request: Request) -> tuple[Array, int]:
        h = M.H @ request.state.gradient
        tol = ratio(request.aim(request.distance), request.distance).clip(eps(h.dtype))
        targets = tol * column_norms(h) / 2
        with iterates_as(M.dot, h.shape):
            z, steps = conjugate_gradients(
                lambda P, _: F.gram_product(P), h, targets, request.maxiter
            )
        return M @ z, steps

    return corrector


def by_least_squares(
    solver: IterativeSolver, embedding: Embedding, F: Operator | None = None
) -> Corrector:
    """Correct by Mz, where z minimises ‖Fz − g‖, for the embedding's F or one like it.

    g is the residual, or a shorter vector with the same gradient.
    """
    if F is None:
        F = embedding.F

    def change(z: Array) -> Array:
        return embedding.system.step(embedding.estimator.T, embedding.M @ z)

    def corrector(solution: Refinement, request: Request) -> tuple[Array, int]:
        with iterates_as(change, (F.shape[1], len(request.distance))):
            found = _from_gradient(solver, F, solution, request)
            z, steps = found or _from_residual(solver, F, embedding, solution, request)
        return change(z), steps

    return corrector


def right_hand_side_norms(solution: Refinement, request: Request) -> Array:
    """Return about how long the g of a correction is, without forming it."""
    if _takes_residual(solution, request):
        return blocks.column_norms(request.state.r)
    return request.distance


def _from_gradient(
    solver: IterativeSolver, F: Operator, solution: Refinement, request: Request
) -> tuple[Array, int] | None:
    """Hand the solver Fᴴg, which is w, if it needs no more. That saves making g and Fᴴg."""
    if F.singular_bounds is None or solution.estimator.system.is_wide or request.is_fixed:
        return None
    if not stands_for_call(solver, "from_gradient"):
        return None

    _, norm_of_F = F.singular_bounds
    w = blocks.scale(request.state.w, request.distance > request.target)
    lengths = right_hand_side_norms(solution, request)
    aim = np.maximum(request.aim(lengths), eps(w.dtype) * lengths) * norm_of_F
    return solver.from_gradient(F, w, aim / 2, request.maxiter)


def _from_residual(
    solver: IterativeSolver,
    F: Operator,
    embedding: Embedding,
    solution: Refinement,
    request: Request,
) -> tuple[Array, int]:
    """Hand the solver g itself, with zeros in the columns that have met their target."""
    is_pending = request.distance > request.target
    g = blocks.scale(_right_hand_side(embedding, solution, request), is_pending)

    lengths = blocks.column_norms(g)
    finest = float(ratio(request.aim(lengths), lengths)[is_pending].min())
    tol = max(finest, eps(g.dtype)) / 2
    if request.is_fixed:
        tol = 0.0
    elif not stops_at_rounding(solver):  # Fᴴr is good only to eps·κ.
        attainable = _TEXTBOOK_MARGIN * eps(g.dtype) * embedding.estimator.condition
        tol = max(tol, min(attainable, 1 / LEAST_GAIN))
    return solve_columns(solver, F, g, solution.problem.is_vector, tol, request.maxiter)


def _right_hand_side(embedding: Embedding, solution: Refinement, request: Request) -> Array:
    """Return a g for which min ‖Fz − g‖ gives the correction.

    Fᴴr carries an error of eps·κ·‖r‖, however small it is. Once r is nearly orthogonal to the
    range, a short g with the same gradient keeps any solver clear of that noise.
    """
    if _takes_residual(solution, request):
        return request.state.r

    w = request.state.w
    if embedding.system.is_wide and solution.corrections >= USUAL_CORRECTIONS:
        # Chasing the rounding errors of r into the weak directions would undo the strong ones.
        _, error = solution.errors()
        w = embedding.estimator.damped(w, eps(w.dtype) / error.max())
    return embedding.lift(w)


def _takes_residual(solution: Refinement, request: Request) -> bool:
    """Tell whether r itself is g: in the first correction of a tall problem with no linear term."""
    is_first = request.state is solution.state and not solution.corrections
    return is_first and solution.c is None and not solution.estimator.system.is_wide
