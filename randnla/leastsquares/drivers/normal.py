"""Least squares by the normal equations, refined and verified."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.triangular import gram_of_product
from randnla.core.calls import is_stopped
from randnla.core.fields import component
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.prepared import Setup
from randnla.core.repairs import fall_back, may_repair
from randnla.core.types import Array, DType, in_double, is_single
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, fit_by, setup_by
from randnla.leastsquares.drivers.direct import DirectLstsq
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.corrections import by_seminormal_equations
from randnla.leastsquares.factoring.deflation import FirstSolution, by_deflation, suits_deflation
from randnla.leastsquares.factoring.embedding import Embedding, embed
from randnla.leastsquares.factoring.preconditioners import QRPreconditioner
from randnla.leastsquares.factoring.sketch_costs import sketching
from randnla.leastsquares.factoring.squaring import (
    GLANCE_ASPECT,
    SQUARES,
    by_squaring,
    corrections_for,
    gram_precision,
)
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import USUAL_CORRECTIONS, Refinement
from randnla.leastsquares.judging.unjudged import fixed_steps
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import whiten_by_cholesky
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.passes import RowPass, all_rows
from randnla.sketching.base import SketchOpGen

_SAMPLING_FACTOR = 2
_SETUP = 1.5e-3  # the interpreter's share of a solve, beyond that in `DirectLstsq`
_MIXED_WIDTH = 400  # From so many columns, AᴴA is often in single precision,
_MIXED_SHARE = 0.75  # which on average leaves this share of its cost.
_AW_GRAM = 2.1  # forming AW and squaring it, over squaring A
_ILL_CONDITIONED = "A is too ill conditioned to square"
# A band of TW has at least so many entries; beyond that, one in so many rows, up to a limit.
_BAND_ENTRIES = 2**17
_BANDS = 16
_BAND_ROWS = 4096


class Factor(NamedTuple):
    """What `NormalLstsq` knows of a matrix.

    Attributes
    ----------
    estimator
        It holds the inverse factor W, and is ``None`` if A could not be squared.
    defect
        ‖I − WᴴTᴴTW‖, which each correction leaves of the error, if that is known to be much.
    embedding
        The sketch, if A needed one.
    first
        The first solution, if the right-hand sides shared the pass that squared.
    """

    estimator: FactorEstimator | None
    fallback: Callable[..., LeastSquaresResult]
    defect: float = 0.0
    embedding: Embedding | None = None
    first: FirstSolution | None = None


@frozen(kw_only=True)
class NormalLstsq(TwoPhaseSolver[Factor]):
    """Cholesky on AᴴA, with refinement: the fastest for narrow, well-conditioned, dense A.

    It also suits many right-hand sides, as it takes only a few passes. It is as accurate as QR,
    because it checks that it was::

        R = cholesky(AᴴA + μI)
        x = 0
        while the backward error of x is above tol
            x = x + (RᴴR)⁻¹(Aᴴ(b − Ax) − μx)
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone
        if there is no such R, or x has fallen short
            x = fallback(A, b)

    A wide A is squared the other way. Cholesky resolves a condition number of about 1e6, after
    column scaling. Zero columns are left out, and if A is dense and in memory, up to a quarter of
    the columns may depend on the rest, exactly or nearly: those go to QR. With 24 rows for each
    column, a sample of them usually shows before AᴴA is formed that there will be no R. As in
    `SPIR`, it starts again with the rows scaled otherwise if their sizes spoil the rank.

    In single precision the limit is 100, and beyond it AᴴA is formed in double, which is then
    enough for any rank. Where it pays, well-conditioned float64 data is squared in single, and
    refinement recovers the digits. With a dozen right-hand sides, the few strongest directions of
    a tall, real A are shrunk before it is squared, which saves a correction. A guess `x0` can save
    one too, if A is tall and has full rank. Where `literal` fixes the number of steps, each is one
    solve with the factor.

    Parameters
    ----------
    sketch
        If given, a tall A that is too ill conditioned is preconditioned by such a sketch, and the
        Gram matrix of that is factored: randomized Cholesky QR, at twice the cost.
    fallback
        The solver of last resort.

    References
    ----------
    Björck (1987). Stability analysis of the method of seminormal equations for linear least
    squares problems. Murray et al. (2023), §5.1.1.
    """

    sketch: SketchOpGen | None = component(SketchOpGen, None)
    fallback: LeastSquaresSolver = component(LeastSquaresSolver, DirectLstsq())

    @override
    def _solve_once(self, problem: Problem, rng: Generator) -> LeastSquaresResult:
        factor = self._prepare(problem.system, rng, problem.b)
        return self._solve(factor, problem)

    @override
    def _prepare(self, system: System, rng: Generator, b: Array | None = None) -> Factor:
        n = system.data.shape[1]
        advice = "Use IterativeLstsq."
        require_memory(SQUARES * n * n, system.dtype, f"A {n}×{n} Gram matrix", advice)
        mu = system.delta**2
        fallback = partial(fit_by, self.fallback, "fallback", system.matrix, mu=mu, rng=rng)

        # Many right-hand sides make corrections dear, so the first solution should need none.
        has_many_sides = b is not None and suits_deflation(Size.of(system.matrix, b))
        if b is not None and has_many_sides and self.sketch is None:
            deflated = by_deflation(system, b)
            if deflated is not None:
                return Factor(deflated.estimator, fallback, first=deflated.first)

        # Cholesky, on a Gram matrix in the cheapest precision that will do.
        sides = None if b is None else b.shape[1]
        if has_many_sides and is_single(system.dtype):
            dtype: DType | None = in_double(system.dtype)
        else:
            dtype = gram_precision(system, sides)
        if dtype is not None:
            squared = by_squaring(system, dtype, sides, rng)
            if squared is not None:
                return Factor(squared.estimator, fallback, squared.defect)

        # Randomized Cholesky QR, which a sketch makes safe at any condition number.
        if self.sketch is not None and not system.is_wide:
            embedding = embed(system, self.sketch, _SAMPLING_FACTOR, QRPreconditioner(), rng)
            return Factor(_by_cholesky_qr(embedding.estimator), fallback, embedding=embedding)
        return Factor(None, fallback)

    @override
    def _solve(self, factor: Factor, problem: Problem, /) -> LeastSquaresResult:
        estimator = factor.estimator
        if estimator is not None:
            corrector = by_seminormal_equations(estimator)
            with quiet_blas(estimator.system.data.stored_entries):
                solution = _started(estimator, factor, problem)
                if problem.has_fixed_steps:
                    return fixed_steps(solution, corrector, self, restarts=True)
                patience = _patience(estimator, factor)
                solution.refine(corrector, patience=patience, goal=_goal(estimator, problem))
                refine_light_rows(solution, corrector)
            if solution.is_converged().all() or is_stopped() or not may_repair():
                return solution.result(self)

        fall_back(_ILL_CONDITIONED, self.fallback, of=self)
        return problem.passed_to(factor.fallback)

    @override
    def _set_up(self, A: Operator, mu: float, rng: Generator) -> Setup:
        system = self._pose(A, mu, A.dtype)
        factor = self._prepare(system, rng)
        if factor.estimator is None:
            return setup_by(fall_back(_ILL_CONDITIONED, self.fallback), A, mu, rng)
        return self._holding(system, factor)


@cost.register(NormalLstsq)
def _cost(solver: NormalLstsq, size: Size) -> float:
    # With many sides, the first solution shares the pass that squares, and the rest run as gemm.
    passes = 1 if suits_deflation(size) and solver.sketch is None else USUAL_CORRECTIONS
    return cost_of_first_solution(solver, size) + passes * costs.fused_pass(size, size.sides)


def cost_of_first_solution(solver: NormalLstsq, size: Size) -> float:
    """Return the cost of the factor and of Aᴴb. A solver with a sketch is taken to need it."""
    m = size.m
    n = size.n
    dtype = size.dtype
    if not (size.has_all_entries and fits_in_memory(SQUARES * n * n, dtype)):
        return math.inf

    squaring = costs.gram(m, n, dtype)
    inverting = 2 * costs.cholesky(n, dtype)
    rest = _SETUP + inverting + costs.product(size, size.sides)
    if solver.sketch is None:
        is_mixed = n >= _MIXED_WIDTH and m >= GLANCE_ASPECT * n and not is_single(dtype)
        reading = costs.fetch(size) if size.medium.has_own_moments else costs.fetch_bands(size)
        return rest + reading + squaring * (_MIXED_SHARE if is_mixed else 1)

    # Without a sample of rows, it would learn that A needs the sketch only by squaring A in vain.
    if size.is_wide or m < GLANCE_ASPECT * n:
        return math.inf
    preconditioning = sketching(size) + costs.qr(2 * _SAMPLING_FACTOR * n, n, dtype)
    checking = 2 * costs.fused_pass(size, size.sides)
    return rest + preconditioning + costs.fetch_bands(size) + _AW_GRAM * squaring + checking


def _started(estimator: FactorEstimator, factor: Factor, problem: Problem) -> Refinement:
    """Start from any solution that came with the factor, or from x0."""
    start = None
    if factor.embedding is not None:
        start = factor.embedding.sketch_and_solve(problem.b)
    elif factor.first is not None:
        start = factor.first.x

    # Corrections cannot take the null space out of a guess.
    is_unique = estimator.rank == len(estimator.lengths) and not problem.system.is_wide
    guess = None
    if is_unique or problem.starts_as_given:
        guess = problem.guess(estimator.system, estimator.size[0])
    return Refinement(problem, estimator, start, guess=guess)


def _patience(estimator: FactorEstimator, factor: Factor) -> int:
    """Count the corrections that are sure to be needed, before any error is measured."""
    if factor.first is not None:
        return 1  # It is backward stable already, but one correction gains a digit of x.
    return max(USUAL_CORRECTIONS, corrections_for(factor.defect, estimator.unit))


def _goal(estimator: FactorEstimator, problem: Problem) -> float | None:
    """Return the backward error to aim for, if it is not the usual one."""
    if problem.system.is_wide and not problem.tol:
        # The residual is the backward error times a huge x, and QR leaves only a part of eps.
        return estimator.unit / 4
    return None


def _by_cholesky_qr(sketched: FactorEstimator) -> FactorEstimator | None:
    """Make TW orthonormal, where it was only well conditioned, from one pass over bands of T."""
    if not sketched.rank:
        return sketched
    system = sketched.system
    m, n = system.data.shape
    W = sketched.W.toarray()

    # G = (TW)ᴴTW. The bands give its upper triangle.
    gram = gram_of_product(W)
    height = max(_BAND_ENTRIES // n, min(m // _BANDS, _BAND_ROWS))
    job = RowPass(lambda band, _: (None, gram(all_rows(band))), height=height)
    _, G = system.data.run_pass(job)
    G = G + np.triu(G, 1).conj().T
    if system.delta:
        ridge = system.delta * W
        G += blocks.inner(ridge, ridge)

    inverse_factor = whiten_by_cholesky(G, 0.0)
    if inverse_factor is None:
        return None
    return FactorEstimator(system, W @ inverse_factor, sketched.lengths[:, 0])
