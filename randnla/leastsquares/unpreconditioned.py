"""Least squares by an iterative solver alone."""

import math

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.core.checks import check_vectors
from randnla.core.errors import supervised
from randnla.core.fields import component
from randnla.core.scaling import column_norms, ratio, taming_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

_MAX_SOLVES = 5
_PROBES = 8


@frozen(kw_only=True)
class IterativeLstsq(LeastSquaresSolver):
    """An iterative solver on A itself, for when not even an n×n factor fits in memory.

    It holds only a few vectors, but its iterations grow with the condition number, and it cannot
    tell the rank or undo a bad scaling of the columns. `maxiter` is by default 4·min(m, n), and at
    least 2,000. The backward error that it reports is an upper bound.
    """

    solver: IterativeSolver = component(IterativeSolver, LSQR())

    @override
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        mu: float = 0.0,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        A, rng = as_operator(A), as_generator(rng)
        b = check_vectors(b, "b", A.shape[0], A)
        system = evolve(System.of(A, mu, b.dtype), data=A, is_wide=False)
        problem = Problem.on(system, b, tol, maxiter)
        probes = standard_normal(rng, (A.shape[1], _PROBES), A.dtype)
        size = system.T.frobenius_norm() or blocks.norm(system.T @ probes) / math.sqrt(_PROBES)
        system = system.times(taming_scale(size, system.dtype))
        T, b, size = system.T, problem.b, size * system.scale
        budget = max(2000, 4 * min(A.shape)) if problem.maxiter is None else problem.maxiter
        goal, steps = problem.tol or problem.stable_error, 0

        x = np.zeros((A.shape[1], b.shape[1]), b.dtype)
        for remaining in range(_MAX_SOLVES, -1, -1):
            r, s = T.residual(x, b)
            error = _error_bound(size, b, x, r, 0 * r, s)
            if (error <= goal).all() or steps == budget or not remaining:
                break
            with supervised():
                inner_tol = max(goal / 8, eps(x.dtype))
                iterate = self.solver(T, problem.shaped(r), tol=inner_tol, maxiter=budget - steps)
            dx = check_vectors(iterate.x, "the result of solver", len(x), T).reshape(x.shape)
            steps += int(iterate.iterations)
            error = np.minimum(error, _error_by_correction(T, size, b, x, r, dx))
            if (error <= goal).all():
                break
            x = x + dx.astype(x.dtype, copy=False)
        return problem.result(
            self,
            system,
            x,
            r,
            rank=None,
            error=error,
            converged=bool((error <= goal).all()),
            iterations=steps,
            advice="Raise maxiter, tol or mu, or scale the columns of A to like lengths.",
        )


def _error_by_correction(T: Operator, size: float, b: Array, x: Array, r: Array, dx: Array) -> Array:
    rest, s = T.residual(dx, r)
    return _error_bound(size, b, x, r, blocks.add(r, rest, -1.0), s)


def _error_bound(size: float, b: Array, x: Array, r: Array, u: Array, s: Array) -> Array:
    """Bound the Karlson–Waldén estimate, given any u and s = Tᴴ(r − u)."""
    data = np.hypot(blocks.column_norms(b), size * column_norms(x))
    residual = blocks.column_norms(r)
    split = np.hypot(ratio(blocks.column_norms(u), data), ratio(column_norms(s), size * residual))
    return np.asarray(np.minimum(ratio(residual, data), split))
