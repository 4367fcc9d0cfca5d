"""The interface of solvers of (G + μI)x = h."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real, check_vectors
from randnla.core.components import check_result, stands_for_call
from randnla.core.events import as_one_call
from randnla.core.homes import public
from randnla.core.prepared import SetUp, Updatable, without_setup
from randnla.core.results import Result
from randnla.core.starts import check_limits, check_start, start_for
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QuadraticResult(Result):
    """The solution of (G + μI)x = h.

    Attributes
    ----------
    x
        The solution, with the shape of h.
    residual_norm
        ‖h − (G + μI)x‖, recomputed, for each right-hand side; or ``None`` if that would have cost
        more than the solve. `DirectPSD` estimates it, for very many that are at rounding level.
    rank
        That of the approximation to G, or ``None`` if there was none.
    iterations, converged, algorithm
        The solver's steps; whether the tolerance was met; the object that computed it.
    """

    x: Array
    residual_norm: Any
    rank: int | None
    iterations: int
    converged: bool
    algorithm: Any


@public
class PreparedQuadratic(Protocol):
    """What `QuadraticSolver.prepare` returns."""

    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        """Solve for one right-hand side, or several, from the guess `x0` if that helps."""

    def updated(
        self, G: MatrixLike | None = None, *, mu: float | None = None
    ) -> "PreparedQuadratic":
        """Return a solver for another matrix of the same shape, another μ, or both.

        It keeps what it can of the work done, for as long as that pays. This one is left as it was.

        Parameters
        ----------
        G, mu
            What is to change. By default each stays.

        Returns
        -------
        PreparedQuadratic
            As accurate as one prepared afresh.

        Examples
        --------
        >>> G, h = rn.testing.hermitian(200, 0.8 ** np.arange(200), rng=0), np.ones(200)
        >>> solve = rn.NystromPCG().prepare(G, mu=0.01, rng=0)
        >>> x = solve.updated(1.1 * G, mu=0.02)(h, x0=solve(h).x / 2).x
        >>> np.allclose(1.1 * G @ x + 0.02 * x, h)
        True
        """


class QuadraticSolver(Algorithm):
    """A way to minimise xᴴ(G + μI)x − 2 Re(hᴴx), for a positive semidefinite G.

    Built in: `DirectPSD`, `KRILL`, `NystromPCG`, `NystromSketchAndSolve`, `PreconditionedPSD`,
    `SubspaceSketchAndSolve`.
    """

    @abstractmethod
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        """Solve (G + μI)x = h to a relative residual of `tol`, in at most `maxiter` iterations.

        An implementation may also take `x0`, a guess in the shape of h, as the built-in ones do.
        Drivers pass it only to those that name it. Inside `literal`, an iterative driver starts
        from `x0` as it is, and ``tol=0`` asks for exactly `maxiter` steps, with no warning.
        """

    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        """Do the work that depends only on G and μ, and return a solver for right-hand sides.

        It keeps a reference to G, which must not change. A subclass that does not override this
        gets a solver that starts afresh each time.
        """
        return prepare_with(self, partial(without_setup, self), G, mu, rng)


Solve: TypeAlias = Callable[..., QuadraticResult]


class Change(NamedTuple):
    """The next problem of a sequence. G is ``None`` if it stays as it was."""

    G: Operator | None
    mu: float


@frozen(kw_only=True, eq=False, repr=False)
class _Prepared(Updatable):
    """The built-in `PreparedQuadratic`."""

    @override
    def __call__(  # type: ignore[override]
        self,
        h: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        if x0 is not None:
            x0 = check_guess(x0, check_side(h, self.A))
        return super().__call__(h, x0=x0, tol=tol, maxiter=maxiter)

    @as_one_call
    def updated(self, G: MatrixLike | None = None, *, mu: float | None = None) -> Self:
        """See `PreparedQuadratic`."""
        new = None if G is None else as_square(G, "G")
        if new is not None and new.shape != self.A.shape:
            raise ValueError(f"G must keep its shape, {self.A.shape}, but has shape {new.shape}")
        mu = self.mu if mu is None else check_real(mu, "mu")
        return self.carried_to(self.A if new is None else new, mu, Change(new, mu))


def prepare_with(
    solver: QuadraticSolver, set_up: SetUp, G: MatrixLike, mu: float, rng: RNGLike
) -> PreparedQuadratic:
    """Check the arguments of a solver's `prepare`, and run its `set_up` on them."""
    G = as_square(G, "G")
    mu = check_real(mu, "mu")
    return _Prepared.by(solver, set_up, G, mu, as_generator(rng))


@frozen(eq=False)
class Problem:
    """(G + μI)x = h, with the guess and the limits of one call."""

    G: Operator
    h: Array
    mu: float
    x0: Array | None
    tol: float | None
    maxiter: int | None

    @classmethod
    def checked(
        cls,
        G: MatrixLike,
        h: ArrayLike,
        mu: float,
        x0: ArrayLike | None,
        tol: float | None,
        maxiter: int | None,
    ) -> "Problem":
        """Make one from a user's arguments."""
        G = as_square(G, "G")
        h = check_side(h, G)
        x0 = check_guess(x0, h)
        mu = check_real(mu, "mu")
        tol, maxiter = check_limits(tol, maxiter)
        return cls(G, h, mu, x0, tol, maxiter)

    def start(self) -> Array:
        """Return the solution before any step has been taken."""
        return np.zeros(self.h.shape, self.h.dtype) if self.x0 is None else self.x0

    def solved_by(self, solve: Solve) -> QuadraticResult:
        """Give it to a solver that has been prepared for G and μ."""
        return solve(self.h, **start_for(solve, self.x0), tol=self.tol, maxiter=self.maxiter)

    def given_to(self, solver: Solve, rng: RNGLike) -> QuadraticResult:
        """Call a built-in solver on it."""
        limits = {"x0": self.x0, "tol": self.tol, "maxiter": self.maxiter}
        return solver(self.G, self.h, mu=self.mu, rng=rng, **limits)


def prepared_by(
    solver: QuadraticSolver, slot: str, G: MatrixLike, mu: float, rng: RNGLike
) -> PreparedQuadratic:
    """Have the solver in a slot prepare; or call it each time, if `prepare` would bypass that."""
    if stands_for_call(solver, "prepare"):
        return solver.prepare(G, mu=mu, rng=rng)
    checked_solver = partial(fit_by, solver, slot)
    return prepare_with(solver, partial(without_setup, checked_solver), G, mu, rng)


def fit_by(
    solver: QuadraticSolver, slot: str, G: Any, h: ArrayLike, *, x0: Any = None, **options: Any
) -> QuadraticResult:
    """Call any solver that a driver holds in this slot, and check what it returns."""
    fit = solver(G, h, **start_for(solver, x0), **options)
    check_result(solver, slot, fit, QuadraticResult, x=np.shape(h))
    return fit


def check_side(h: ArrayLike, G: Operator) -> Array:
    """Check a right-hand side, and put it in the dtype of the solution."""
    h = check_vectors(h, "h", G.shape[0], G)
    return h.astype(np.result_type(G.dtype, h), copy=False)


def check_guess(x0: ArrayLike | None, h: Array) -> Array | None:
    """Check a guess at the solution for a checked right-hand side."""
    return check_start(x0, h.shape, h.dtype)
