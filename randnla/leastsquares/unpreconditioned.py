"""Least squares by an iterative solver alone."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver, solve_columns
from randnla.classical.lsqr import LSQR
from randnla.core.errors import supervised
from randnla.core.events import report
from randnla.core.fields import component
from randnla.core.scaling import column_norms, ratio, taming_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps
from randnla.kernels.blas import quiet_blas
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.phases import TwoPhaseSolver
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.views import Preconditioned

_MAX_SOLVES = 5
_PROBES = 8


@frozen(kw_only=True)
class IterativeLstsq(TwoPhaseSolver["Unfactored"]):
    """An iterative solver on A itself, for when not even an n×n factor fits in memory.

    It holds only a few vectors, but its iterations grow with the condition number, and it cannot
    tell the rank or undo a bad scaling of the columns. `maxiter` is by default 4·min(m, n), and at
    least 2,000. The backward error that it reports is an upper bound.
    """

    solver: IterativeSolver = component(IterativeSolver, LSQR())

    _pose = staticmethod(System.as_given)

    @override
    def _prepare(self, system: System, rng: Generator) -> "Unfactored":
        return Unfactored(system, rng)

    @override
    def _solve(self, unfactored: "Unfactored", problem: Problem, /) -> LeastSquaresResult:
        advice = "Raise maxiter, tol or mu, or scale the columns of A to like lengths."
        return unfactored.solve(problem, self.solver, self, advice)


class Unfactored:
    """A system at a moderate scale, with its norm and perhaps a preconditioner."""

    def __init__(self, system: System, rng: Generator) -> None:
        A = system.data
        probes = standard_normal(rng, (A.shape[1], _PROBES), A.dtype)
        size = A.frobenius_norm() or blocks.norm(A @ probes) / math.sqrt(_PROBES)
        size = math.hypot(size, system.delta * math.sqrt(A.shape[1]))
        self.system = system.times(taming_scale(size, system.dtype))
        self._size = size * self.system.scale
        self.M: Operator | None = None

    def solve(
        self, problem: Problem, solver: IterativeSolver, algorithm: object, advice: str
    ) -> LeastSquaresResult:
        """Solve and refine until a bound on the backward error meets the tolerance."""
        T, M, b, size = self.system.T, self.M, problem.b, self._size
        F = T if M is None else Preconditioned(T, M, None)
        usual = max(2000, 4 * min(self.system.data.shape))
        budget = usual if problem.maxiter is None else problem.maxiter
        goal, steps = problem.tol or problem.stable_error, 0
        x, tol = np.zeros((T.shape[1], b.shape[1]), b.dtype), max(goal / 8, eps(b.dtype))
        for remaining in range(_MAX_SOLVES, -1, -1):
            r, s = T.residual(x, b)
            error = _error_bound(size, b, x, r, 0 * r, s)
            if report(error) or (error <= goal).all() or steps == budget or not remaining:
                break
            with supervised(), quiet_blas(self.system.data.stored_entries):
                z, taken = solve_columns(solver, F, r, problem.is_vector, tol, budget - steps)
            dx, steps = z if M is None else M @ z, steps + taken
            error = np.minimum(error, _error_by_correction(T, size, b, x, r, dx))
            if (error <= goal).all():
                break
            x = x + dx
        return problem.result(
            algorithm,
            self.system,
            x,
            r,
            rank=None,
            error=error,
            converged=bool((error <= goal).all()),
            iterations=steps,
            advice=advice,
            size=size,
        )


def _error_by_correction(
    T: Operator, size: float, b: Array, x: Array, r: Array, dx: Array
) -> Array:
    rest, s = T.residual(dx, r)
    return _error_bound(size, b, x, r, blocks.add(r, rest, -1.0), s)


def _error_bound(size: float, b: Array, x: Array, r: Array, u: Array, s: Array) -> Array:
    """Bound the Karlson–Waldén estimate, given any u and s = Tᴴ(r − u)."""
    data = np.hypot(blocks.column_norms(b), size * column_norms(x))
    residual = blocks.column_norms(r)
    split = np.hypot(ratio(blocks.column_norms(u), data), ratio(column_norms(s), size * residual))
    return np.asarray(np.minimum(ratio(residual, data), split))
