"""Saddle point problems: least squares with a linear term, and their duals."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.classical.normal_cg import NormalCG
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.events import as_one_call, iterates_as, observed, report, standing_at
from randnla.core.fields import component, real
from randnla.core.homes import public
from randnla.core.prepared import without_setup
from randnla.core.results import TupleResult
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.starts import check_limits, check_start, has_fixed_steps
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, with_precision
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhases
from randnla.leastsquares.factoring.corrections import (
    by_least_squares,
    by_normal_equations,
    from_sketch,
)
from randnla.leastsquares.factoring.embedding import Embedding, embed
from randnla.leastsquares.factoring.preconditioners import (
    PreconditionerGen,
    QRPreconditioner,
    SVDPreconditioner,
)
from randnla.leastsquares.factoring.sketch_costs import (
    best_sampling_factor,
    sketch_and_precondition,
)
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import Corrector, Refinement
from randnla.leastsquares.judging.unjudged import after_fixed_steps, unjudged_fit
from randnla.leastsquares.prepared import prepared
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.sketching.base import SketchOpGen
from randnla.sketching.saso import SASO

_ADVICE = "Raise maxiter, tol or sampling_factor."


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SaddleResult(TupleResult, tuple[Array, Array], unpacks="x, y"):
    """Unpacks to ``x, y``, with y = b − Ax.

    Attributes
    ----------
    x, y
        The solution.
    rank, backward_error, iterations, converged, algorithm
        As for `LeastSquaresResult`.
    """

    x: Array
    y: Array
    rank: int | None
    backward_error: Any
    iterations: int
    converged: bool
    algorithm: Any


@public
class PreparedSaddle(Protocol):
    """What `SaddleSolver.prepare` returns."""

    def __call__(
        self,
        b: ArrayLike,
        c: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> tuple[Array, Array]:
        """Solve for one pair of right-hand sides, or several."""

    def updated(
        self, *, rows: ArrayLike | None = None, mu: float | None = None
    ) -> "PreparedSaddle":
        """Return a solver for other weights or another penalty, as `PreparedLstsq.updated` does."""


class SaddleSolver(Algorithm):
    """A way to solve y + Ax = b, Aᴴy − μx = c.

    x minimises ‖Ax − b‖² + μ‖x‖² + 2 Re(cᴴx). y minimises ‖Aᴴy − c‖² + μ‖y − b‖² or, if μ = 0, is
    the point nearest b with Aᴴy = c. If that is ill posed, x = (AᴴA)⁺(Aᴴb − c) and y = b − Ax.

    Built in: `LowRankRidge`, `SPS2`, `SaddlePCG`.
    """

    @abstractmethod
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        c: ArrayLike,
        *,
        mu: float = 0.0,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SaddleResult | Any:
        """Return x and y. `b` and `c` are both vectors, or have equally many columns.

        The built-ins also take a first guess ``x0``, and inside `literal` they treat that and
        ``tol=0`` as a `LeastSquaresSolver` does. If A is wide, a solve for the part of y that c
        fixes comes before those steps.
        """

    @as_one_call
    def prepare(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> PreparedSaddle:
        """Do the work that depends only on A and μ, as `LeastSquaresSolver.prepare` does."""
        return prepared(self, partial(without_setup, self), A, mu, rng)


class Solved(NamedTuple):
    """The fit of one solve, and its residual b − Ax, in the user's terms."""

    fit: LeastSquaresResult
    residual: Array


@frozen(kw_only=True)
class _SketchedSaddle(SaddleSolver, TwoPhases[Embedding]):
    """`SPS2` and `SaddlePCG`, which differ only in how they solve for a correction."""

    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)
    preconditioner: PreconditionerGen = component(PreconditionerGen, QRPreconditioner())

    @abstractmethod
    def _corrector(self, embedding: Embedding) -> Corrector:
        """Return the way to solve for the error of an iterate."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        c: ArrayLike,
        *,
        mu: float = 0.0,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SaddleResult:
        A = as_operator(A)
        b, c = check_sides(A, b, c)
        embedding = self._prepare(System.of(A, mu, b.dtype), as_generator(rng))
        return self._solve(embedding, b, c, x0, tol, maxiter)

    @override
    @as_one_call
    def prepare(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> PreparedSaddle:
        return prepared(self, self._set_up, A, mu, rng)

    @override
    def _prepare(self, system: System, rng: Generator) -> Embedding:
        return embed(system, self.sketch, self.sampling_factor, self.preconditioner, rng)

    @override
    def _carried(
        self, embedding: Embedding, system: System, drift: Array, rng: Generator, /
    ) -> Embedding | None:
        return embedding.carried(system, drift, self.preconditioner, rng)

    @observed
    def _resume(
        self,
        system: System,
        embedding: Embedding,
        b: ArrayLike,
        c: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> SaddleResult:
        b, c = check_sides(system.matrix, b, c)
        return self._solve(embedding, b, c, x0, tol, maxiter)

    def _solve(
        self, embedding: Embedding, b: Array, c: Array, x0: Any, tol: Any, maxiter: Any
    ) -> SaddleResult:
        tol, maxiter = check_limits(tol, maxiter)
        x0 = check_start(x0, c.shape, c.dtype)
        if embedding.system.is_wide:
            return self._solve_wide(embedding, b, c, x0, tol, maxiter)

        whiten = embedding.estimator.W.H.dot
        problem, c = posed(embedding.system, b, c, whiten, x0=x0, tol=tol, maxiter=maxiter)
        fit, y = self._refined(problem, embedding, c)
        return saddle_result(self, fit.x, y, [fit], _ADVICE)

    def _refined(self, problem: Problem, embedding: Embedding, c: Array | None = None) -> Solved:
        """Start from the solution for the sketch, and correct that."""
        solution = from_sketch(problem, embedding, c)
        corrector = self._corrector(embedding)
        if problem.has_fixed_steps:
            return unjudged(solution, after_fixed_steps(solution, corrector, restarts=True), self)

        solution.refine(corrector)
        refine_light_rows(solution, corrector)
        return judged(solution, self)

    def _solve_wide(
        self, embedding: Embedding, b: Array, c: Array, x0: Any, tol: Any, maxiter: int | None
    ) -> SaddleResult:
        """Solve two least-squares problems, with Aᴴ and with A. One embedding serves both."""
        system = embedding.system
        adjoint = embedding.of_adjoint()

        # First c = Aᴴu + v, where u is the ridge solution of Aᴴu ≈ c, so that Av = μu.
        with standing_at(lambda: np.zeros_like(c) if x0 is None else x0):
            if has_fixed_steps(tol):  # All of those steps are for x.
                first, v = self._refined(Problem.on(adjoint.system, c, None, None), adjoint)
                fits = []
            else:
                first, v = self._refined(Problem.on(adjoint.system, c, tol, maxiter), adjoint)
                fits = [first]
                if maxiter is not None:
                    maxiter -= first.iterations
        u = first.x

        # Without a ridge, x = A⁺(b − u).
        if not system.delta:
            second, r = self._refined(Problem.on(system, b - u, tol, maxiter, x0=x0), embedding)
            return saddle_result(self, second.x, r + u, [*fits, second], _ADVICE)

        # With one, (AᴴA + μI)⁻¹c = v/μ, and x is the ridge solution for b less that.
        delta = system.delta / system.scale
        offset = v / delta / delta
        start = None if x0 is None else x0 + np.asarray(offset)
        with iterates_as(lambda x: x - offset, c.shape):
            second, r = self._refined(Problem.on(system, b, tol, maxiter, x0=start), embedding)
        return saddle_result(self, second.x - offset, r + u, [*fits, second], _ADVICE)


@frozen(kw_only=True)
class SPS2(_SketchedSaddle):
    """Sketch, precondition, and fold c into b, so that any least-squares solver will do.

    The monograph folds once; here the gradient is recomputed and folded again until the solution is
    backward stable. With T = [A; √μI]::

        S = sketch(sampling_factor·n, m);  M = preconditioner(SA, μ)
        x = the solution for SA and Sb
        while the backward error of x is above tol
            g = a short vector with Tᴴg = Aᴴ(b − Ax) − μx − c, from the sketch
            x = x + M·solver(TM, g)
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone
        y = b − Ax

    A wide A takes two such solves, with one sketch: for the ridge solution u of Aᴴu ≈ c, and then
    for x. As in `SPIR`, a sketch is drawn again if it lost rank, or if it needs double precision.

    Parameters
    ----------
    sketch, sampling_factor, preconditioner, solver
        As for `SPIR`, but the defaults are the monograph's `SVDPreconditioner` and `LSQR`.

    References
    ----------
    Murray et al. (2023), §3.2.2 and §B.3.
    """

    preconditioner: PreconditionerGen = component(PreconditionerGen, SVDPreconditioner())
    solver: IterativeSolver = component(IterativeSolver, LSQR())

    @override
    def _corrector(self, embedding: Embedding) -> Corrector:
        return by_least_squares(self.solver, embedding)


@frozen(kw_only=True)
class SaddlePCG(_SketchedSaddle):
    """Preconditioned conjugate gradients on (AᴴA + μI)x = Aᴴb − c: the faster saddle solver.

    It is restarted from the recomputed gradient::

        S = sketch(sampling_factor·n, m);  M = preconditioner(SA, μ)
        x = the solution for SA and Sb
        while the backward error of x is above tol
            z = cg(Mᴴ(AᴴA + μI)M, Mᴴ(Aᴴ(b − Ax) − μx − c))
            x = x + Mz
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone
        y = b − Ax

    It treats a wide A, and a sketch that fails, as `SPS2` does.

    Parameters
    ----------
    sketch, sampling_factor, preconditioner
        As for `SPIR`.

    References
    ----------
    Murray et al. (2023), §3.3.1 and §3.3.2.
    """

    @override
    def _corrector(self, embedding: Embedding) -> Corrector:
        if embedding.system.is_wide:
            return by_least_squares(NormalCG(), embedding)
        return by_normal_equations(embedding)


@cost.register(SaddlePCG)
def _cost(solver: SaddlePCG, size: Size) -> float:
    return sketch_and_precondition(size, solver.sampling_factor)


def fastest_saddle(size: Size) -> SaddlePCG:
    """Return the solver whose sketch should cost the least."""
    factor = best_sampling_factor(size, partial(sketch_and_precondition, size))
    return SaddlePCG(sampling_factor=factor)


def check_sides(A: Operator, b: ArrayLike, c: ArrayLike) -> tuple[Array, Array]:
    """Require right-hand sides that go with A and with each other. Return them in one dtype."""
    b = check_vectors(b, "b", A.shape[0], A)
    c = check_vectors(c, "c", A.shape[1], A)
    if b.shape[1:] != c.shape[1:]:
        raise ValueError(f"b of shape {b.shape} does not go with c of shape {c.shape}")
    dtype = np.result_type(A.dtype, b.dtype, c.dtype)
    return b.astype(dtype, copy=False), c.astype(dtype, copy=False)


def posed(
    system: System, b: Array, c: Array, whiten: Callable[[Array], Array], **options: Any
) -> tuple[Problem, Array]:
    """Return the problem for b, and c in its terms. ``whiten(c)`` is about as long as T⁺ᴴc."""
    # c is brought to unit length first, so that whitening cannot overflow.
    c = c.reshape(len(c), -1)
    unit = unit_scale(column_norms(c), c.dtype)
    c = (c * unit).astype(with_precision(c.dtype, system.dtype))
    exchange = system.scale / unit.astype(float)  # from this c to the one in `system`

    least = column_norms(whiten(c)) * exchange  # ‖y‖ is at least this
    problem = Problem.on(system, b, least=least, **options)
    return problem, blocks.scale(c, exchange * problem.b_scale)


def judged(solution: Refinement, algorithm: object) -> Solved:
    """Return the solution that refinement has reached."""
    fit = solution.result(algorithm)
    return Solved(fit, _users_residual(solution, solution.state.x, solution.state.r))


def unjudged(solution: Refinement, x: Array, algorithm: object) -> Solved:
    """Return the x that a fixed number of steps have led to."""
    r = solution.estimator.assess(x, solution.b).r
    return Solved(unjudged_fit(solution, x, algorithm), _users_residual(solution, x, r))


def _users_residual(solution: Refinement, x: Array, r: Array) -> Array:
    problem = solution.problem
    r = solution.estimator.system.users_residual(x, r)
    return problem.shaped((r / problem.b_scale).astype(problem.b.dtype, copy=False))


def saddle_result(
    algorithm: object, x: Array, y: Array, fits: list[LeastSquaresResult], advice: str
) -> SaddleResult:
    """Sum up the solves that gave x and y. If they were judged, that is also the last step."""
    converged = all(fit.converged for fit in fits)
    error: Any = None
    if fits[-1].backward_error is not None:
        errors = np.max([fit.backward_error for fit in fits], axis=0)
        error = float(errors) if x.ndim == 1 else errors
        report(error, iterate=x)
        if not converged:
            warn_unconverged(
                f"{type(algorithm).__name__} stopped short, at a backward error of "
                f"{errors.max():.1e}. {advice}"
            )
    return SaddleResult(
        x=x,
        y=y,
        rank=fits[0].rank,
        backward_error=error,
        iterations=sum(fit.iterations for fit in fits),
        converged=converged,
        algorithm=algorithm,
    )
