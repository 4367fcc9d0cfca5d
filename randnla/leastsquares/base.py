"""The interface of least-squares drivers, and their result."""

from abc import abstractmethod
from functools import partial
from typing import Any, Protocol

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.core.algorithm import Algorithm
from randnla.core.components import check_result, stands_for_call
from randnla.core.events import as_one_call
from randnla.core.homes import public
from randnla.core.prepared import Setup, setup_of, without_setup
from randnla.core.results import Result, allow_deferred
from randnla.core.starts import start_for
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.leastsquares.prepared import prepared
from randnla.operators.base import Operator


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class LeastSquaresResult(Result):
    """A solution of min ‖Ax − b‖² + μ‖x‖², and how far to trust it.

    With several right-hand sides, `residual_norm` and the errors have an entry for each.

    Attributes
    ----------
    x
        The solution; the one of least norm if there are many.
    residual_norm
        ‖b − Ax‖, recomputed, without the penalty; ``None`` if b was only sampled.
    rank
        The numerical rank of A, or of [A; √μI], or ``None`` if the method cannot tell.
    backward_error
        An estimate of the least relative change to A and b that makes `x` exact. It refers to
        the problem without the directions that `rank` leaves out.
    forward_error
        A bound on ‖x − x*‖/‖x*‖, for the exact solution x* of that problem. It is of first order
        in the rounding errors, and seldom over a few hundred times the truth. It is ``None`` if
        the method knows nothing of the least singular value.
    iterations
        Steps of the iterative solver, in all.
    converged
        Whether the tolerance was met.
    algorithm
        The object that computed it.
    """

    x: Array
    residual_norm: Any
    rank: int | None
    backward_error: Any
    forward_error: Any = None
    iterations: int
    converged: bool
    algorithm: Any


allow_deferred(LeastSquaresResult, "rank")
allow_deferred(LeastSquaresResult, "forward_error")


class LeastSquaresSolver(Algorithm):
    """A way to minimise ‖Ax − b‖² + μ‖x‖².

    Built in: `DirectLstsq`, `IterativeLstsq`, `LowRankRidge`, `NormalLstsq`, `SPIR`, `SPO1`,
    `SketchAndSolve`, `SparseLstsq`.
    """

    @abstractmethod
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
        """Solve to a backward error of `tol`, in at most `maxiter` iterations.

        `b` is a vector, or a matrix whose columns are right-hand sides. The built-ins also take a
        first guess ``x0``, and pass it to any subclass that has an argument of that name.

        Inside `literal`, an iterative driver starts from ``x0`` as it is, even if it is zero; but
        one that iterates on the dual of a wide ridge problem starts from the nearest that it can.
        ``tol=0`` then asks for exactly `maxiter` steps, and gets no warning and no errors.
        """

    @as_one_call
    def prepare(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> "PreparedLstsq":
        """Do the work that depends only on A and μ, and return a solver for right-hand sides.

        It keeps a reference to A, which must not change, and works in the precision of A. A
        subclass that does not override this gets a solver that starts afresh each time.
        """
        return prepared(self, partial(without_setup, self), A, mu, rng)


@public
class PreparedLstsq(Protocol):
    """What `LeastSquaresSolver.prepare` returns."""

    def __call__(
        self,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> LeastSquaresResult:
        """Solve for one right-hand side, or several, from the guess `x0` if that saves work."""

    def updated(self, *, rows: ArrayLike | None = None, mu: float | None = None) -> "PreparedLstsq":
        """Return a solver for ``scaled(A, rows=rows)`` and the penalty `mu`, and leave this one.

        A is the matrix that was first prepared, so weights do not pile up; scale b alike. What is
        not given stays as it is. The sketch and the preconditioner are kept while that pays.
        """


def fit_by(
    solver: LeastSquaresSolver, slot: str, A: Any, b: ArrayLike, *, x0: Any = None, **options: Any
) -> LeastSquaresResult:
    """Call any solver that a driver holds in this slot, and check what it returns."""
    fit = solver(A, b, **start_for(solver, x0), **options)
    check_result(solver, slot, fit, LeastSquaresResult, x=(A.shape[1], *np.shape(b)[1:]))
    return fit


def setup_by(fallback: LeastSquaresSolver, A: Operator, mu: float, rng: Generator) -> Setup:
    """Have a fallback prepare; or call it afresh each time, if `prepare` would bypass its call."""
    if stands_for_call(fallback, "prepare"):
        return setup_of(fallback.prepare(A, mu=mu, rng=rng))
    return without_setup(partial(fit_by, fallback, "fallback"), A, mu, rng)
