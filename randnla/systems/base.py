"""The interface of solvers of Ax = b."""

from abc import abstractmethod
from functools import partial
from typing import Any, Protocol

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.core.algorithm import Algorithm
from randnla.core.components import check_result, stands_for_call
from randnla.core.homes import public
from randnla.core.results import Result
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SolveResult(Result):
    """The solution of Ax = b.

    Attributes
    ----------
    x
        The solution, with a column for each of b.
    residual_norm
        ‖b − Ax‖, recomputed, for each right-hand side.
    iterations
        Steps of the iteration, or of refinement, in all.
    converged, algorithm
        Whether the tolerance was met; the object that computed it.
    """

    x: Array
    residual_norm: Any
    iterations: int
    converged: bool
    algorithm: Any


@public
class PreparedSolve(Protocol):
    """What `LinearSolver.prepare` returns."""

    def __call__(
        self, b: ArrayLike, *, tol: float | None = None, maxiter: int | None = None
    ) -> SolveResult:
        """Solve for one right-hand side, or several."""


class LinearSolver(Algorithm):
    """A way to solve Ax = b for a nonsingular A.

    Built in: `ButterflyLDL`, `ButterflyLU`, `DirectLU`, `RandomizedGMRES`, `RandomizedLDL`,
    `RandomizedLU`, `SketchAndProject`, `SketchedGMRES`.
    """

    @abstractmethod
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SolveResult:
        """Solve to a relative residual of `tol`, or by default to working precision.

        Inside `literal`, an iterative solver starts from its ``x0`` as it is, and ``tol=0`` asks
        for exactly `maxiter` steps on the equations as they are given, with no warning.
        """

    def prepare(self, A: MatrixLike, *, rng: RNGLike = None) -> PreparedSolve:
        """Do the work that depends only on A, and return a solver for right-hand sides.

        It keeps a reference to A, which must not change. A subclass that does not override this
        gets a solver that starts afresh each time.
        """
        return partial(self, as_operator(A), rng=as_generator(rng))


def prepared_by(fallback: LinearSolver, A: Operator, rng: Generator) -> PreparedSolve:
    """Have a fallback prepare; or call it afresh each time, if `prepare` would bypass its call."""
    if stands_for_call(fallback, "prepare"):
        return fallback.prepare(A, rng=rng)
    return partial(_solved_by, fallback, A, rng=rng)


def _solved_by(fallback: LinearSolver, A: Operator, b: ArrayLike, **options: Any) -> SolveResult:
    fit = fallback(A, b, **options)
    check_result(fallback, "fallback", fit, SolveResult, x=np.shape(b))
    return fit
