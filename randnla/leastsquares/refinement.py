"""Correcting a solution with an iterative solver on the preconditioned system."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randnla.classical.iterative import IterativeSolver, solve_columns
from randnla.classical.normal_cg import conjugate_gradients
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.events import report
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.kernels.blas import quiet_blas
from randnla.leastsquares.backward_error import Assessment
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.embedding import Embedding
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks

_DEFAULT_MAXITER = 1000  # for each solve
_MAX_CORRECTIONS = 12


class Request(NamedTuple):
    """How far a correction should go, for each column."""

    distance: Array  # ‖w‖ now
    target: Array  # ‖w‖ wanted
    noise: float  # the relative accuracy beyond which one solve is only fitting rounding errors
    maxiter: int

    def aim(self, lengths: Array) -> Array:
        """Return the ‖w‖ worth reaching from a right-hand side of these lengths."""
        return np.maximum(self.target, np.minimum(self.noise * lengths, self.distance / 100))


Corrector = Callable[["Refinement", Request], tuple[Array, int]]


def by_least_squares(solver: IterativeSolver) -> Corrector:
    """Find each correction as the minimiser of ‖Fz − g‖."""

    def correction(solution: Refinement, request: Request) -> tuple[Array, int]:
        F, pending = solution.embedding.F, request.distance > request.target
        g = blocks.scale(solution.right_hand_side(), pending)
        lengths = blocks.column_norms(g)
        tol = max(float(ratio(request.aim(lengths), lengths)[pending].min()), eps(g.dtype)) / 2
        return solve_columns(solver, F, g, solution.problem.is_vector, tol, request.maxiter)

    return correction


def by_normal_equations(solution: "Refinement", request: Request) -> tuple[Array, int]:
    """Find a correction by conjugate gradients on FᴴFz = Mᴴ(Tᴴr − c)."""
    F, h = solution.embedding.F, solution.embedding.M.H @ solution.state.gradient
    share = ratio(request.aim(request.distance), request.distance).clip(eps(h.dtype))
    targets = share * column_norms(h) / 2
    return conjugate_gradients(lambda P, _: F.gram_product(P), h, targets, request.maxiter)


class Refinement:
    """A solution on its way from sketch-and-solve to the tolerance."""

    def __init__(self, problem: Problem, embedding: Embedding, c: Array | None = None) -> None:
        self.problem, self.embedding, self._c = problem, embedding, c
        self._stick, self._b, self._is_wide = embedding.yardstick, problem.b, problem.system.is_wide
        self.iterations = self.corrections = 0
        self._errors: tuple[Array, Array] | None = None
        self._best = np.full((2, self._b.shape[1]), np.inf)
        W = self._stick.W
        if self._is_wide:
            x = np.zeros((embedding.F.shape[0], self._b.shape[1]), self._b.dtype)
            self.state = Assessment(x, self._b, self._b, W.H @ self._b)
        else:
            x = embedding.sketch_and_solve(self._b)
            self.state = self._stick.assess(x if c is None else x - W @ (W.H @ c), self._b, c)
        self._first_distance = column_norms(self.state.w)
        self._size = self._first_distance if self._is_wide else blocks.column_norms(self._b)

    def finish(self, corrector: Corrector) -> None:
        """Correct until that is needless, useless or not allowed."""
        for _ in range(_MAX_CORRECTIONS):
            if is_stopped() or self._is_finished():
                break
            self.correct(corrector)

    def correct(self, corrector: Corrector, *, to_target: bool = False) -> None:
        """Solve for the error, as far as one solve can be trusted or else all the way."""
        maxiter, embedding = self.problem.maxiter, self.embedding
        distance, target = column_norms(self.state.w), self._target()
        budget = _DEFAULT_MAXITER if maxiter is None else maxiter - self.iterations
        if not (distance > target).any() or not budget:
            return
        noise = 0.0 if to_target else 0.04 * eps(self._b.dtype) * self._stick.condition
        with supervised(), quiet_blas(embedding.system.data.stored_entries):
            z, steps = corrector(self, Request(distance, target, noise, budget))
            x = blocks.add(self.state.x, (embedding.F if self._is_wide else embedding.M) @ z)
            self.state, self._errors = self._stick.assess(x, self._b, self._c), None
        self.iterations += steps
        self.corrections += 1
        report(ratio(column_norms(self.state.w), self._size))

    def _is_finished(self) -> bool:
        distance = column_norms(self.state.w)
        pending = distance > 2 * self._target()
        if not pending.any() or self.iterations == self.problem.maxiter:
            return True
        if self.corrections < 2:
            return False
        goal = 4 * eps(self._b.dtype) if self.problem.tol is None else self.problem.tol / 2
        pending &= self._measure()[1] > goal
        progress = np.array([distance, self._measure()[1]])
        pending &= (progress < self._best / 2).any(axis=0)
        self._best = np.minimum(self._best, progress)
        return not pending.any()

    def forward_stable_error(self) -> Array:
        """Return the backward error of a solution that is merely as close to the truth as QR's."""
        condition = eps(self._b.dtype) * self._stick.condition
        x, r = self.state.x, self.state.r
        if self._is_wide:
            return np.full(x.shape[1], condition)
        data = np.hypot(
            blocks.column_norms(self._b), column_norms(self._stick.lengths[:, None] * x)
        )
        left = condition * blocks.column_norms(r) + eps(x.dtype) * self._first_distance
        return np.minimum(ratio(left, data), math.sqrt(eps(x.dtype)))

    def result(self, algorithm: object, default_tol: Array | float) -> LeastSquaresResult:
        """Judge the solution by the user's tolerance, or else by `default_tol`."""
        problem, (error, worst) = self.problem, self._measure()
        if problem.tol is not None:
            converged = (error <= problem.tol).all()
        else:
            converged = (worst <= default_tol).all()
        out_of_steps = self.iterations == problem.maxiter
        return problem.result(
            algorithm,
            self.embedding.system,
            self.state.x,
            self.state.r,
            rank=self._stick.rank,
            error=error,
            converged=bool(converged),
            iterations=self.iterations,
            size=self._stick.size if self._c is None else math.inf,
            advice="Raise maxiter or sampling_factor."
            if out_of_steps
            else "Raise tol or sampling_factor, or use rn.lstsq or DirectLstsq.",
        )

    def right_hand_side(self) -> Array:
        """Return a g for which min ‖Fz − g‖ gives the correction.

        Fᴴr carries an error of eps·κ·‖r‖, however small it is. Once r is nearly orthogonal to the
        range, a short g with the same gradient keeps any solver clear of that noise.
        """
        w = self.state.w
        if not self._is_wide:
            return (
                self.state.r if self._c is None and not self.corrections else self.embedding.lift(w)
            )
        if self.corrections >= 2:
            # Chasing the rounding errors of r into the weak directions would undo the strong ones.
            w = self._stick.damped(w, eps(w.dtype) / self._measure()[1].max())
        return self.embedding.lift(w)

    def _target(self) -> Array:
        """Return the ‖w‖ to aim for. It meets the tolerance however short x turns out to be."""
        x, w, tol = self.state.x, self.state.w, self.problem.tol or 0.0
        if self._is_wide:
            length = np.maximum(blocks.column_norms(x), 0 if self.corrections else column_norms(w))
            return np.asarray((eps(x.dtype) + tol / 4) * length)
        return np.asarray(self._stick.rounding(x, self._b) + tol / 4 * blocks.column_norms(self._b))

    def _measure(self) -> tuple[Array, Array]:
        if self._errors is None:
            error = self._stick.backward_error(self.state, self._b)
            self._errors = error, self._stick.worst_error(self.state, self._b, error)
        return self._errors
