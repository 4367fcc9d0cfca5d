"""Ridge regression and its saddle point problems, preconditioned by a truncated SVD."""

from typing import Any, NamedTuple, overload

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver
from randnla.classical.lsqr import LSQR
from randnla.core.calls import is_stopped
from randnla.core.components import check_shapes
from randnla.core.errors import supervised
from randnla.core.events import observed, standing_at
from randnla.core.fields import component, count
from randnla.core.scaling import column_norms, ratio
from randnla.core.starts import check_limits, check_start
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.drivers.saddle import (
    SaddleResult,
    SaddleSolver,
    Solved,
    check_sides,
    judged,
    posed,
    saddle_result,
    unjudged,
)
from randnla.leastsquares.drivers.unpreconditioned import GOAL_MARGIN, iterate_and_refine
from randnla.leastsquares.factoring.embedding import MOST_DRIFT
from randnla.leastsquares.factoring.unfactored import Unfactored
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import LEAST_GAIN, Refinement, Request
from randnla.leastsquares.judging.unjudged import after_fixed_steps
from randnla.leastsquares.problem import Problem, System
from randnla.lowrank.qb.decomposers import QB1
from randnla.lowrank.spectral.svd import QBSVD, SVDecomposer
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

_FIRST_RANK = 16
_ENOUGH = 4  # σₖ/√μ, which is about the preconditioned condition number


class _State(NamedTuple):
    unfactored: Unfactored
    V: Array
    s: Array
    drift: float = 1.0  # a bound on the spread of the rows' weights since the SVD was made


@frozen(kw_only=True)
class LowRankRidge(TwoPhaseSolver[_State], SaddleSolver):  # type: ignore[misc]
    """Flatten the top of the spectrum, and iterate: for μ > 0 and singular values that fall fast.

    It pays when few singular values exceed √μ, whatever the shape of A, and factors nothing n×n.
    With A ≈ U diag(s) Vᴴ of rank k, the preconditioner divides by √(sᵢ² + μ) along each column of
    V, and by √(sₖ² + μ) elsewhere. The result has no `rank`, and its backward error is a bound.
    Without a ridge nothing stops the doubling short of the rank of A, so give `rank` or use `SPIR`.

    It is a `SaddleSolver` too, if μ > 0. Given `c` after b, in a call or to what `prepare` returns,
    it folds that into the rows of the ridge, and its result unpacks to ``x, y``::

        M = the preconditioner from svd(A, k)
        x = M·solver([A; √μI]M, [b; −c/√μ]), corrected until the backward error meets tol
        y = b − Ax

    Parameters
    ----------
    svd, solver
        How to approximate A, and what to iterate with.
    rank
        The rank k. By default it is doubled until sₖ ≤ 4√μ.

    References
    ----------
    Frangella, Tropp and Udell (2023). Randomized Nyström preconditioning.
    Murray et al. (2023), §3.3.3.
    """

    svd: SVDecomposer = component(SVDecomposer, QBSVD(qb=QB1()))
    solver: IterativeSolver = component(IterativeSolver, LSQR())
    rank: int | None = count(None)

    _pose = staticmethod(System.as_given)

    @overload
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        c: None = None,
        *,
        mu: float = 0.0,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult: ...

    @overload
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
    ) -> SaddleResult: ...

    @override
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        c: ArrayLike | None = None,
        *,
        mu: float = 0.0,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult | SaddleResult:
        """Solve the ridge problem; or given `c`, the saddle point problem."""
        if c is None:
            return super().__call__(A, b, mu=mu, x0=x0, tol=tol, maxiter=maxiter, rng=rng)
        return self._saddle_once(as_operator(A), b, c, mu, x0, tol, maxiter, as_generator(rng))

    @override
    def _prepare(self, system: System, rng: Generator) -> _State:
        unfactored = Unfactored(system, rng)
        A = unfactored.system.data
        delta = unfactored.system.delta
        m, n = A.shape

        # Double the rank until the last singular value is near δ, or is only rounding.
        k = min(self.rank or _FIRST_RANK, m, n)
        while True:
            with supervised():
                factors = self.svd(A, k, rng=rng)
            check_shapes(self.svd, "svd", factors, U=(m, "k"), s=("k",), Vh=("k", n))
            _, s, Vh = factors
            is_enough = s[-1] <= max(_ENOUGH * delta, system.cutoff * s[0])
            if self.rank or is_enough or k == min(A.shape) or is_stopped():
                break
            k = min(2 * k, *A.shape)

        V = blocks.adopt(Vh, system, "svd").conj().T
        return _flattened(unfactored, V, np.asarray(s, float) / unfactored.system.scale)

    @override
    def _carried(
        self, state: _State, system: System, drift: Array, rng: Generator, /
    ) -> _State | None:
        """Keep the SVD while the rows have moved little, and its last value is still low enough."""
        V = state.V
        s = state.s
        sizes = np.abs(drift)
        is_whole = len(s) == min(system.data.shape)
        total = state.drift * sizes.max(initial=1) / (sizes.min(initial=1) or np.nan)
        is_enough = self.rank or is_whole or s[-1] <= _ENOUGH * system.delta
        if not (is_enough and total <= MOST_DRIFT):
            return None
        return _flattened(Unfactored(system, rng), V, s)._replace(drift=total)

    @override
    def _solve(self, state: _State, problem: Problem, /) -> LeastSquaresResult:
        advice = "Raise rank, or use SPIR."
        return iterate_and_refine(state.unfactored, problem, self.solver, self, advice)

    @observed
    def _saddle_once(
        self, A: Operator, b: Any, c: Any, mu: Any, x0: Any, tol: Any, maxiter: Any, rng: Generator
    ) -> SaddleResult:
        b, c = check_sides(A, b, c)
        x0 = check_start(x0, c.shape, c.dtype)
        tol, maxiter = check_limits(tol, maxiter)
        system = _check_ridge(self._pose(A, mu, b.dtype))
        with standing_at(lambda: np.zeros_like(c) if x0 is None else x0):
            state = self._prepare(system, rng)
        return self._saddle(state, b, c, x0=x0, tol=tol, maxiter=maxiter)

    @override
    def _resume(
        self, system: System, state: _State, b: Any, c: Any = None, *, x0: Any = None, **limits: Any
    ) -> Any:
        if c is None:
            return super()._resume(system, state, b, x0=x0, **limits)
        return self._resume_saddle(_check_ridge(system), state, b, c, x0=x0, **limits)

    @observed
    def _resume_saddle(
        self, system: System, state: _State, b: Any, c: Any, **options: Any
    ) -> SaddleResult:
        b, c = check_sides(system.matrix, b, c)
        return self._saddle(state, b, c, **options)

    def _saddle(
        self, state: _State, b: Array, c: Array, *, x0: Any, tol: Any = None, maxiter: Any = None
    ) -> SaddleResult:
        estimator = _WithLinearTerm(state.unfactored)
        whiten = estimator.preconditioned
        problem, c = posed(estimator.system, b, c, whiten, x0=x0, tol=tol, maxiter=maxiter)
        fit, y = self._folded(estimator, problem, c)
        return saddle_result(self, fit.x, y, [fit], "Raise maxiter, rank or mu, or use SPS2.")

    def _folded(self, estimator: Unfactored, problem: Problem, c: Array) -> Solved:
        """Fold c into the rows of the ridge, as any vector s is Tᴴ[0; s/δ].

        That right-hand side can be far longer than it need be, which costs digits. Each later
        correction folds in the recomputed gradient, and so wins them back.
        """
        system = estimator.system
        m = system.data.shape[0]
        goal = estimator.goal(problem)

        def corrector(solution: Refinement, request: Request) -> tuple[Array, int]:
            r = request.state.r
            gradient = request.state.gradient
            if not solution.corrections:
                g = blocks.stack(r[:m], r[m:] - c / system.delta)
                tol = goal / GOAL_MARGIN
            else:
                g = blocks.stack(0 * r[:m], gradient / system.delta)
                _, error = solution.errors()
                gain = min(goal / GOAL_MARGIN / error.max(), 1 / LEAST_GAIN)
                # The solver measures Fᴴg, which is M·gradient, against the length of g.
                measured = column_norms(estimator.preconditioned(gradient))
                share = ratio(measured, blocks.column_norms(g))
                tol = gain * float(share.min(initial=1, where=share > 0))
            tol = max(tol, estimator.unit)
            return estimator.change(self.solver, estimator.F, g, problem.is_vector, tol, request)

        zero = np.zeros(c.shape, np.result_type(c, problem.b))
        guess = problem.guess(system, estimator.size[0])
        maxiter = estimator.most_steps(problem)
        solution = Refinement(problem, estimator, zero, c, guess=guess, maxiter=maxiter)
        if problem.has_fixed_steps:
            return unjudged(solution, after_fixed_steps(solution, corrector, restarts=False), self)

        solution.refine(corrector, patience=0, goal=goal)
        refine_light_rows(solution, corrector)
        return judged(solution, self)


def _check_ridge(system: System) -> System:
    """Require a ridge for c to be folded into."""
    if not system.delta:
        raise ValueError(
            "mu must be positive if c is given. Without a ridge, use SPS2 or rn.saddle"
        )
    return system


class _WithLinearTerm(Unfactored):
    """The same system and preconditioner. The residual no longer bounds the error."""

    def __init__(self, unfactored: Unfactored) -> None:
        vars(self).update(vars(unfactored))

    @override
    def whitened(self, gradient: Array, r: Array) -> Array:
        return gradient / self.system.delta  # No singular value of T is below δ.


def _flattened(unfactored: Unfactored, V: Array, s: Array) -> _State:
    """Precondition by all but the values that are rounding errors, whose vectors are arbitrary."""
    system = unfactored.system
    levels = np.hypot(system.scale * s, system.delta)
    kept = levels > system.cutoff * levels[0]
    if kept.any():
        unfactored.M = _Flattening(V[:, kept], 1 / levels[kept])
    return _State(unfactored, V, s)


class _Flattening(Operator):
    """V diag(d) Vᴴ + dₖ(I − VVᴴ)."""

    def __init__(self, V: Array, d: Array) -> None:
        super().__init__(V.dtype, (len(V), len(V)))
        self._V = V
        self._change = blocks.scale(V, d - d[-1])
        self._rest = float(d[-1])

    @override
    def product(self, X: Array) -> Array:
        return self._rest * X + blocks.times(self._change, blocks.inner(self._V, X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self.product(Y)
