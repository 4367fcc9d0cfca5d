"""The interface of solvers of Ax = b, and the rule by which all of them stop."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, Protocol

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_maxiter, check_tolerance, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.results import Result
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators import blocks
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


class PreparedSolve(Protocol):
    """What `LinearSolver.prepare` returns."""

    def __call__(
        self, b: ArrayLike, *, tol: float | None = None, maxiter: int | None = None
    ) -> SolveResult:
        """Solve for one right-hand side, or several."""


class LinearSolver(Algorithm):
    """A way to solve Ax = b for a nonsingular A."""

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
        """Solve to a relative residual of `tol`, or by default to working precision."""

    def prepare(self, A: MatrixLike, *, rng: RNGLike = None) -> PreparedSolve:
        """Do the work that depends only on A, and return a solver for right-hand sides.

        It keeps a reference to A, which must not change. A subclass that does not override this
        gets a solver that starts afresh each time.
        """
        return partial(self, as_operator(A), rng=as_generator(rng))


class Progress:
    """The best solution so far, and its recomputed residual, with b scaled to about unit columns.

    `size` is the most that A is known to stretch a vector. Without `tol`, the residual must be at
    rounding level; unless A `is_regular` it must be small beside b too, for a huge x would put any
    residual at that level.
    """

    def __init__(self, A: Operator, b: ArrayLike, tol: float | None, maxiter: int | None) -> None:
        self._given = check_vectors(b, "b", A.shape[0], A)
        self.A, self._tol, self.maxiter = A, check_tolerance(tol), check_maxiter(maxiter)
        self.dtype = np.result_type(A.dtype, self._given)
        columns = self._given.astype(self.dtype).reshape(A.shape[0], -1)
        self._units = unit_scale(column_norms(columns), self.dtype)
        self._b = blocks.scale(columns, self._units)
        self.x, self.r = np.zeros((A.shape[1], columns.shape[1]), self.dtype), self._b.copy()
        self.size, self.is_regular, self.iterations = 0.0, False, 0

    def start_from(self, x0: ArrayLike | None) -> None:
        """Take a user's guess, where it is better than zero."""
        if x0 is not None:
            x0 = check_vectors(x0, "x0", self.A.shape[1], self.A)
            if x0.shape[1:] != self._given.shape[1:] or not np.can_cast(
                x0.dtype, self.dtype, "same_kind"
            ):
                raise ValueError(f"x0, a {x0.dtype} of shape {x0.shape}, does not go with A and b")
            guess = blocks.scale(x0.astype(self.dtype).reshape(len(x0), -1), self._units)
            self.correct(guess, np.arange(guess.shape[1]))

    def correct(self, dx: Array, columns: Array, *, always: bool = False) -> Array:
        """Add a correction where it helps, or `always`. Return new residuals over old."""
        if not blocks.is_finite(dx):
            return np.full(len(columns), np.inf)
        x = self.x[:, columns] + dx.astype(self.dtype, copy=False)
        r = self._b[:, columns] - self.A @ x
        change = ratio(column_norms(r), column_norms(self.r[:, columns]))
        kept = always | (change < 1)
        self.x[:, columns[kept]], self.r[:, columns[kept]] = x[:, kept], r[:, kept]
        return change

    def goal(self, x_norms: Any = None) -> Array:
        """Return the residual to aim for: `tol`, or else about the least that can be computed."""
        if self._tol is not None:
            return self._tol * column_norms(self._b)
        x_norms = column_norms(self.x) if x_norms is None else x_norms
        return 2 * self._rounding(x_norms)

    def _rounding(self, x_norms: Any) -> Array:
        with np.errstate(over="ignore"):
            return eps(self.dtype) * (column_norms(self._b) + self.size * x_norms)

    def error(self) -> Array:
        """Return the relative residuals."""
        return ratio(column_norms(self.r), column_norms(self._b))

    def unfinished(self) -> Array:
        """Return the columns that have not reached their goal."""
        return np.flatnonzero(column_norms(self.r) > self.goal())

    def result(self, algorithm: object, advice: str) -> SolveResult:
        """Judge the solution, and warn if it falls short."""
        r, b, unit = column_norms(self.r), column_norms(self._b), eps(self.dtype)
        rounding = (16 + math.sqrt(len(self.x))) * self._rounding(column_norms(self.x))
        default = rounding if self.is_regular else np.minimum(rounding, unit**0.25 * b)
        if not (converged := bool((r <= (default if self._tol is None else self._tol * b)).all())):
            target = "working precision" if self._tol is None else f"tol={self._tol:.2e}"
            advice = (
                "That is rounding level for this matrix. Raise tol."
                if (r <= rounding).all()
                else advice
            )
            name, worst = type(algorithm).__name__, ratio(r, b).max()
            warn_unconverged(
                f"{name} reached a relative residual of {worst:.2e}, not {target}. {advice}"
            )
        with np.errstate(over="ignore"):
            x, r = blocks.scale(self.x, 1 / self._units), r / self._units
        if not blocks.is_finite(x):
            raise OverflowError(f"the solution is too large for {x.dtype}; rescale A or b")
        return SolveResult(
            x=x[:, 0] if self._given.ndim == 1 else x,
            residual_norm=float(r[0]) if self._given.ndim == 1 else r,
            iterations=self.iterations,
            converged=converged,
            algorithm=algorithm,
        )
