"""Least squares by a sketched preconditioner and an iterative solver."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend import jit
from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.classical.normal_cg import NormalCG
from randnla.core.budget import spend
from randnla.core.fields import component, flag, real
from randnla.core.repairs import may_probe
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps, is_single
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.corrections import by_least_squares, from_sketch
from randnla.leastsquares.factoring.embedding import Embedding, embed
from randnla.leastsquares.factoring.mixed_precision import by_single_copy, saving_by_single_copy
from randnla.leastsquares.factoring.preconditioners import (
    CholeskyPreconditioner,
    PreconditionerGen,
    QRPreconditioner,
)
from randnla.leastsquares.factoring.sketch_costs import (
    best_sampling_factor,
    sketch_and_precondition,
    steps_to_rounding,
)
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import USUAL_CORRECTIONS, Refinement
from randnla.leastsquares.judging.unjudged import fixed_steps, unjudged_solve
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.costs import Size, cost, fused_pass
from randnla.sketching.base import SketchOpGen
from randnla.sketching.saso import SASO

_FORWARD_MARGIN = 10  # for the constants that a first-order bound leaves out
_LEAST_PRODUCTS = 64  # with A or Aᴴ, that the sketch and the iterations are worth together
_SQUARED_WIDTH = 256  # columns, below which QR of the sketch is a small part of the time
_ADVICE = "Raise tol or sampling_factor, or use rn.lstsq or DirectLstsq."


@frozen(kw_only=True)
class _SketchAndPrecondition(TwoPhaseSolver[Embedding]):
    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)
    preconditioner: PreconditionerGen = component(PreconditionerGen, QRPreconditioner())
    solver: IterativeSolver = component(IterativeSolver, LSQR())

    @override
    def _prepare(self, system: System, rng: Generator) -> Embedding:
        jit.expect(_LEAST_PRODUCTS * (system.data.stored_entries or 0))
        return embed(system, self.sketch, self.sampling_factor, self.preconditioner, rng)

    @override
    def _carried(
        self, embedding: Embedding, system: System, drift: Array, rng: Generator, /
    ) -> Embedding | None:
        return embedding.carried(system, drift, self.preconditioner, rng)


@frozen(kw_only=True)
class SPO1(_SketchAndPrecondition):
    """Sketch, precondition and solve once, from the sketch-and-solve solution.

    The classic scheme. Its solution is about as close to the true one as QR's, and without `tol`
    that is all it asks of itself. It is not backward stable when A is ill conditioned: `SPIR` is,
    for little more work.

    Unlike the monograph's, it takes wide and rank-deficient matrices::

        S = sketch(sampling_factor·n, m)
        M = preconditioner(SA)
        x = argmin ‖S(Ax − b)‖
        z = solver(AM, b − Ax, tol)
        x = x + Mz

    Inside `literal` that is all, unless there is a positive `tol`. Otherwise it checks x, and
    refines it as `SPIR` does in the two cases where one solve can be far off: a wide system whose
    huge x hides its residual, and a tall one whose heavy rows hide the errors of light ones. It
    also has the repairs of `SPIR`.

    Parameters
    ----------
    sketch, sampling_factor, preconditioner, solver
        As for `SPIR`, but the default solver is `LSQR`.

    References
    ----------
    Rokhlin and Tygert (2008). A fast randomized algorithm for overdetermined linear least-squares
    regression. Murray et al. (2023), §3.2.2.
    """

    @override
    def _solve(self, embedding: Embedding, problem: Problem, /) -> LeastSquaresResult:
        solution = from_sketch(problem, embedding)
        corrector = by_least_squares(self.solver, embedding)
        if problem.has_fixed_steps or not (may_probe() or problem.tol):
            return unjudged_solve(solution, corrector, self)

        # The one solve.
        solution.correct(corrector, solution.request(to_target=True))

        # Without a tol, forward stability is enough, unless it leaves Ax far from b.
        if problem.tol is None:
            if _has_hidden_residual(solution):
                solution.refine(corrector)
            else:
                solution.tolerance += _FORWARD_MARGIN * _forward_stable_error(solution)

        solution.return_to_best()
        refine_light_rows(solution, corrector)
        return solution.result(self, _ADVICE)


def _has_hidden_residual(solution: Refinement) -> bool:
    """In a wide system, a huge x makes the backward error small even where Ax is far from b."""
    if not solution.estimator.system.is_wide:
        return False
    b = solution.b
    backward_error, _ = solution.errors()
    residual = backward_error * solution.estimator.terms(solution.state.x, b)
    limit = math.sqrt(eps(b.dtype)) * column_norms(b)
    return bool(np.any(residual > limit))


def _forward_stable_error(solution: Refinement) -> Array:
    """Return the backward error of a solution that is merely as close to the truth as QR's.

    However ill conditioned A is, no more than √eps is allowed.
    """
    estimator = solution.estimator
    state = solution.state
    unit = eps(solution.b.dtype)
    if estimator.system.is_wide:
        error = np.full(state.x.shape[1], unit * estimator.condition)
    else:
        # The error in Ax is eps·κ·‖r‖, as in Wedin's bound, and eps times what the solve removed.
        in_fit = estimator.condition * blocks.column_norms(state.r) + solution.first_distance
        error = ratio(unit * in_fit, estimator.terms(state.x, solution.b))
    return np.minimum(error, math.sqrt(unit))


@frozen(kw_only=True)
class SPIR(_SketchAndPrecondition):
    """Sketch and precondition with iterative refinement: the choice for very tall or wide A.

    It is backward stable, like Householder QR, and checks that it was. Two corrections are usually
    enough. A rank-deficient or wide problem gets the solution of least norm::

        S = sketch(sampling_factor·n, m)
        M = preconditioner(SA)
        x = argmin ‖S(Ax − b)‖
        while the backward error of x is above tol
            z = solver(AM, b − Ax)
            x = x + Mz
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone

    A wide A is sketched from the other side, and x starts from zero. A guess `x0` replaces either
    start if it is closer, once its part in the null space is taken out. Inside `literal` it always
    does, and with ``tol=0`` the loop goes on, on A itself, until the solver has taken `maxiter`
    steps in all.

    It may start again, and the result's `repairs` then says so: with a larger sketch, if the first
    lost rank; in double precision, if single cannot resolve A; with the rows scaled alike, if heavy
    ones hid the rank of the rest; or with the rank judged unscaled, if a wide system was not met.

    Parameters
    ----------
    sketch
        The embedding. If it turns out to have lost rank, a larger `SASO` replaces it.
    sampling_factor
        The sketch has this many rows for each column; each iteration then divides the error by
        the square root of it. A sketch that would be as tall as A is a dense copy of A instead.
    preconditioner, solver
        How to factor the sketch, and what to iterate with.
    mixed_precision
        Let `solver` iterate on a copy of A in single precision, which takes half of A's memory and
        little more than half of the time. Residuals still come from A, so the backward error is the
        same. The copy is made, for the length of one solve, only where it pays: with the ``fast``
        extra, for a large dense float64 matrix that takes at most a third of the machine's memory,
        if many steps lie ahead and the sketch shows a scaled condition number of up to about 1e6.

    References
    ----------
    Epperly, Meier and Nakatsukasa (2024). Fast randomized least-squares solvers can be just as
    accurate and stable as classical direct solvers. Higham and Mary (2022). Mixed precision
    algorithms in numerical linear algebra.
    """

    solver: IterativeSolver = component(IterativeSolver, NormalCG())
    mixed_precision: bool = flag(False)

    @override
    def _solve(self, embedding: Embedding, problem: Problem, /) -> LeastSquaresResult:
        solution = from_sketch(problem, embedding)
        on_A = by_least_squares(self.solver, embedding)
        if problem.has_fixed_steps:
            return fixed_steps(solution, on_A, self, restarts=True)

        on_copy = on_A
        if self.mixed_precision:
            on_copy = by_single_copy(self.solver, embedding, solution) or on_A

        one_pass = fused_pass(Size.of(embedding.system.data), problem.b.shape[1])
        passes = 0
        while solution.needs_correction():
            spend(passes * one_pass, solution.reduction())
            # If the usual corrections were not enough, the copy may be the cause.
            corrector = on_copy if solution.corrections < USUAL_CORRECTIONS else on_A
            steps = solution.correct(corrector, solution.request())
            passes = steps + 1  # The new residual takes one.

        solution.return_to_best()
        refine_light_rows(solution, on_A)
        return solution.result(self, _ADVICE)


@cost.register(SPIR)
def _cost(solver: SPIR, size: Size) -> float:
    is_squared = isinstance(solver.preconditioner, CholeskyPreconditioner)
    return _cost_with(solver.sampling_factor, size, is_squared, solver.mixed_precision)


def fastest_spir(size: Size) -> SPIR:
    """Return the solver whose sketch, and whose factor of that, should cost the least."""
    # In single precision, Cholesky would too often fail.
    is_squared = size.n >= _SQUARED_WIDTH and not is_single(size.dtype)
    factor = best_sampling_factor(size, lambda f: _cost_with(f, size, is_squared, may_copy=True))
    factoring = CholeskyPreconditioner() if is_squared else QRPreconditioner()
    return SPIR(sampling_factor=factor, preconditioner=factoring, mixed_precision=True)


def _cost_with(sampling_factor: float, size: Size, is_squared: bool, may_copy: bool) -> float:
    on_A = sketch_and_precondition(size, sampling_factor, is_squared=is_squared)
    if not may_copy:
        return on_A
    return on_A - saving_by_single_copy(size, steps_to_rounding(size, sampling_factor))
