"""The interface of solvers of (G + μI)x = h."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, Protocol, TypeAlias

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_real, check_vectors
from randnla.core.components import check_result, stands_for_call
from randnla.core.events import as_one_call, standing_at
from randnla.core.homes import public
from randnla.core.repairs import recording
from randnla.core.results import Result, amended
from randnla.core.starts import check_limits, check_start, start_for
from randnla.core.streams import as_generator, draw_key, tile_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square

Arguments = ParamSpec("Arguments")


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
        G = as_square(G, "G")
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        return Prepared(self, G, mu, partial(self, G, mu=mu, rng=rng), rng)


Solve: TypeAlias = Callable[..., QuadraticResult]


class Prepared:
    """A `solve` for right-hand sides, with nothing that `updated` could keep."""

    repairs: tuple[str, ...] = ()  # those made while it was prepared

    def __init__(
        self, algorithm: QuadraticSolver, G: Operator, mu: float, solve: Solve, rng: RNGLike
    ) -> None:
        self.algorithm = algorithm
        self.G = G
        self.mu = mu
        self._solve = solve
        self._key = draw_key(rng)

    def __call__(
        self,
        h: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        """See `PreparedQuadratic`."""
        start = {} if x0 is None else start_for(self._solve, check_guess(x0, check_side(h, self.G)))
        fit = self._solve(h, **start, tol=tol, maxiter=maxiter)
        if self.repairs and isinstance(fit, Result):
            fit = amended(fit, repairs=tuple(dict.fromkeys(self.repairs + fit.repairs)))
        return fit

    @as_one_call
    def updated(self, G: MatrixLike | None = None, *, mu: float | None = None) -> PreparedQuadratic:
        """See `PreparedQuadratic`."""
        new = None if G is None else as_square(G, "G")
        if new is not None and new.shape != self.G.shape:
            raise ValueError(f"G must keep its shape, {self.G.shape}, but has shape {new.shape}")
        return listing_repairs(self._carried)(new, self.mu if mu is None else check_real(mu, "mu"))

    def _carried(self, G: Operator | None, mu: float) -> PreparedQuadratic:
        """Do as `updated` does, on checked arguments. G is ``None`` if it stays."""
        return self.algorithm.prepare(self.G if G is None else G, mu=mu, rng=self._generator())

    def _generator(self) -> Generator:
        """Return the same stream each time, so that no update depends on another."""
        return tile_generator(self._key, 0)


def listing_repairs(
    prepare: Callable[Arguments, PreparedQuadratic],
) -> Callable[Arguments, PreparedQuadratic]:
    """Have the solver that `prepare` returns list, in each result, the repairs made for it."""

    @wraps(prepare)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> PreparedQuadratic:
        with recording() as repairs:
            solve = prepare(*args, **kwargs)
        if isinstance(solve, Prepared):
            solve.repairs = tuple(dict.fromkeys([*solve.repairs, *repairs]))
        return solve

    return wrapper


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
        return cls(G, h, check_real(mu, "mu"), x0, *check_limits(tol, maxiter))

    def start(self) -> Array:
        """Return the solution before any step has been taken."""
        return np.zeros(self.h.shape, self.h.dtype) if self.x0 is None else self.x0

    def solved_by(self, solve: PreparedQuadratic) -> QuadraticResult:
        """Give it to a solver that has been prepared for G and μ."""
        return solve(self.h, **start_for(solve, self.x0), tol=self.tol, maxiter=self.maxiter)

    def given_to(self, solver: Solve, rng: RNGLike) -> QuadraticResult:
        """Call a built-in solver on it."""
        limits = {"x0": self.x0, "tol": self.tol, "maxiter": self.maxiter}
        return solver(self.G, self.h, mu=self.mu, rng=rng, **limits)


def solve_once(
    solver: QuadraticSolver,
    G: MatrixLike,
    h: ArrayLike,
    mu: float,
    x0: ArrayLike | None,
    tol: float | None,
    maxiter: int | None,
    rng: RNGLike,
) -> QuadraticResult:
    """Check the arguments, and only then prepare and solve."""
    problem = Problem.checked(G, h, mu, x0, tol, maxiter)
    with standing_at(problem.start):
        solve = solver.prepare(problem.G, mu=mu, rng=rng)
    return problem.solved_by(solve)


def prepared_by(
    solver: QuadraticSolver, slot: str, G: MatrixLike, mu: float, rng: RNGLike
) -> PreparedQuadratic:
    """Have the solver in a slot prepare; or call it each time, if `prepare` would bypass that."""
    if stands_for_call(solver, "prepare"):
        return solver.prepare(G, mu=mu, rng=rng)
    return _Afresh(solver, slot, as_square(G, "G"), mu, as_generator(rng))


def fit_by(
    solver: QuadraticSolver, slot: str, G: Any, h: ArrayLike, *, x0: Any = None, **options: Any
) -> QuadraticResult:
    """Call any solver that a driver holds in this slot, and check what it returns."""
    fit = solver(G, h, **start_for(solver, x0), **options)
    check_result(solver, slot, fit, QuadraticResult, x=np.shape(h))
    return fit


class _Afresh(Prepared):
    """It calls the solver for each right-hand side, and so do those that it is `updated` to."""

    def __init__(
        self, solver: QuadraticSolver, slot: str, G: Operator, mu: float, rng: Generator
    ) -> None:
        super().__init__(solver, G, mu, partial(fit_by, solver, slot, G, mu=mu, rng=rng), rng)
        self._slot = slot

    @override
    def _carried(self, G: Operator | None, mu: float) -> PreparedQuadratic:
        G = self.G if G is None else G
        return _Afresh(self.algorithm, self._slot, G, mu, self._generator())


def check_side(h: ArrayLike, G: Operator) -> Array:
    """Check a right-hand side, and put it in the dtype of the solution."""
    h = check_vectors(h, "h", G.shape[0], G)
    return h.astype(np.result_type(G.dtype, h), copy=False)


def check_guess(x0: ArrayLike | None, h: Array) -> Array | None:
    """Check a guess at the solution for a checked right-hand side."""
    return check_start(x0, h.shape, h.dtype)
