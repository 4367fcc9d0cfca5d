"""Correcting a solution with an iterative solver on the preconditioned system."""

import math

import numpy as np

from randnla.classical.iterative import IterativeSolver
from randnla.core.checks import check_vectors
from randnla.core.errors import supervised
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.backward_error import Assessment
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.embedding import Embedding
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks

_DEFAULT_MAXITER = 1000  # for each solve


class Refinement:
    """A solution on its way from sketch-and-solve to the tolerance."""

    def __init__(self, problem: Problem, embedding: Embedding, solver: IterativeSolver) -> None:
        self._problem, self._embedding, self._solver = problem, embedding, solver
        self._stick, self._b, self._is_wide = embedding.yardstick, problem.b, problem.system.is_wide
        self.iterations = self.corrections = 0
        self._errors: tuple[Array, Array] | None = None
        if self._is_wide:
            x = np.zeros((embedding.F.shape[0], self._b.shape[1]), self._b.dtype)
            self._state = Assessment(x, self._b, self._b, self._stick.W.H @ self._b)
        else:
            self._state = self._stick.assess(embedding.sketch_and_solve(self._b), self._b)
        self._best = np.full((2, self._b.shape[1]), np.inf)

    def correct(self, *, to_target: bool = False) -> None:
        """Solve for the error, as far as one solve can be trusted or else all the way."""
        state, embedding, problem = self._state, self._embedding, self._problem
        distance, target = column_norms(state.w), self._target()
        budget = _DEFAULT_MAXITER if problem.maxiter is None else problem.maxiter - self.iterations
        if not (pending := distance > target).any() or not budget:
            return
        g = blocks.scale(self._right_hand_side(), pending)
        tol = ratio(target, blocks.column_norms(g))[pending].min()
        if not to_target:
            noise = 0.04 * eps(g.dtype) * self._stick.condition
            tol = max(tol, min(noise, 0.01 * ratio(distance, blocks.column_norms(g))[pending].min()))
        with supervised():
            iterate = self._solver(
                embedding.F, problem.shaped(g), tol=max(float(tol), eps(g.dtype)) / 2, maxiter=budget
            )
        z = check_vectors(iterate.x, "the result of solver", embedding.F.shape[1], embedding.F)
        z = z.reshape(len(z), -1).astype(g.dtype, copy=False)
        x = blocks.add(state.x, (embedding.F if self._is_wide else embedding.M) @ z)
        self._state, self._errors = self._stick.assess(x, self._b), None
        self.iterations += int(iterate.iterations)
        self.corrections += 1

    def is_finished(self) -> bool:
        """Tell whether another correction is needless, useless or not allowed."""
        distance = column_norms(self._state.w)
        pending = distance > 2 * self._target()
        if not pending.any() or self.iterations == self._problem.maxiter:
            return True
        if self.corrections < 2:
            return False
        goal = 4 * eps(self._b.dtype) if self._problem.tol is None else self._problem.tol / 2
        pending &= self._measure()[1] > goal
        progress = np.array([distance, self._measure()[1]])
        pending &= (progress < self._best / 2).any(axis=0)
        self._best = np.minimum(self._best, progress)
        return not pending.any()

    def forward_stable_error(self) -> Array:
        """Return the backward error of a solution that is merely as close to the truth as QR's."""
        condition = eps(self._b.dtype) * self._stick.condition
        x, r = self._state.x, self._state.r
        if self._is_wide:
            return np.full(x.shape[1], condition)
        data = self._stick.rounding(x, self._b) / eps(x.dtype)
        return np.minimum(condition * ratio(blocks.column_norms(r), data), math.sqrt(eps(x.dtype)))

    def result(self, algorithm: object, default_tol: Array | float) -> LeastSquaresResult:
        """Judge the solution by the user's tolerance, or else by `default_tol`."""
        problem, (error, worst) = self._problem, self._measure()
        if problem.tol is not None:
            converged = (error <= problem.tol).all()
        else:
            converged = (worst <= default_tol).all()
        out_of_steps = self.iterations == problem.maxiter
        return problem.result(
            algorithm,
            self._embedding.system,
            self._state.x,
            self._state.r,
            rank=self._stick.rank,
            error=error,
            converged=bool(converged),
            iterations=self.iterations,
            advice="Raise maxiter or sampling_factor."
            if out_of_steps
            else "Raise tol or sampling_factor, or use rn.lstsq or DirectLstsq.",
        )

    def _right_hand_side(self) -> Array:
        """Return a g for which min ‖Fz − g‖ gives the correction.

        Fᴴr carries an error of eps·κ·‖r‖, however small it is. Once r is nearly orthogonal to the
        range, a short g with the same gradient keeps any solver clear of that noise.
        """
        w = self._state.w
        if not self._is_wide:
            return self._embedding.lift(w) if self.corrections else self._state.r
        if self.corrections >= 2:
            # Chasing the rounding errors of r into the weak directions would undo the strong ones.
            w = self._stick.damped(w, eps(w.dtype) / self._measure()[1].max())
        return self._embedding.lift(w)

    def _target(self) -> Array:
        """Return the ‖w‖ to aim for. It meets the tolerance however short x turns out to be."""
        x, w, tol = self._state.x, self._state.w, self._problem.tol or 0.0
        if self._is_wide:
            length = np.maximum(blocks.column_norms(x), 0 if self.corrections else column_norms(w))
            return np.asarray((eps(x.dtype) + tol / 4) * length)
        return np.asarray(self._stick.rounding(x, self._b) + tol / 4 * blocks.column_norms(self._b))

    def _measure(self) -> tuple[Array, Array]:
        if self._errors is None:
            error = self._stick.backward_error(self._state, self._b)
            self._errors = error, self._stick.worst_error(self._state, self._b, error)
        return self._errors
