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
from randnla.core.repairs import fall_back, may_repair
from randnla.core.types import Array, DType, in_double, is_single
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, fit_by, setup_by
from randnla.leastsquares.drivers.direct import DirectLstsq
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.centred import SINGLE_WIDTH
from randnla.leastsquares.factoring.corrections import by_seminormal_equations
from randnla.leastsquares.factoring.deflation import FirstSolution, by_deflation, suits_deflation
from randnla.leastsquares.factoring.embedding import Embedding, embed
from randnla.leastsquares.factoring.preconditioners import QRPreconditioner
from randnla.leastsquares.factoring.sketch_costs import sketching
from randnla.leastsquares.factoring.squaring import (
    GLANCE_ASPECT,
    SQUARES,
    by_own_precision,
    by_single_precision,
    corrections_for,
    gram_precision,
)
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.refinement import Corrector, Refinement
from randnla.leastsquares.prepared import Setup
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import whiten_by_cholesky
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.passes import RowPass, all_rows
from randnla.sketching.base import SketchOpGen

_USUAL_CORRECTIONS = 2  # the solve, and one that is enough up to a condition number of 1e4 or so
_SAMPLING_FACTOR = 2
_SETUP = 1.5e-3  # the interpreter's share of a solve, beyond that in `DirectLstsq`
_MIXED_WIDTH, _MIXED_SHARE = 400, 0.75  # From so many columns, AᴴA is often in single precision.
_AW_GRAM = 2.1  # forming AW and squaring it, over squaring A
_SPOILT = "A is too ill conditioned to square"
# A band of TW has at least so many entries; beyond that, one in so many rows, up to a limit.
_BAND_ENTRIES = 2**17
_BANDS = 16
_BAND_ROWS = 4096


class Factor(NamedTuple):
    """What `NormalLstsq` knows of a matrix. Without an `estimator`, it could not be squared."""

    estimator: FactorEstimator | None
    defect: float  # what each correction leaves of the error, if that is known to be much
    embedding: Embedding | None
    fallback: Callable[..., LeastSquaresResult]
    first: FirstSolution | None = None  # if the right-hand sides shared the pass that squared


@frozen(kw_only=True)
class NormalLstsq(TwoPhaseSolver[Factor]):
    """Cholesky on AᴴA, with refinement: the fastest for narrow, well-conditioned, dense A.

    It also suits many right-hand sides, as it takes only a few passes. It is as accurate as QR,
    because it checks that it was. Cholesky resolves a condition number of about 1e6, after column
    scaling. Zero columns are left out, and if A is dense and in memory, up to a quarter of the
    columns may depend on the rest, exactly or nearly: those go to QR. Beyond that, or if the
    backward error falls short, `fallback` solves the problem. With 24 rows for each column, a
    sample of them usually shows that before AᴴA is formed.

    In single precision the limit is 100, and beyond it AᴴA is formed in double, which is then
    enough for any rank. Where it pays, well-conditioned float64 data is squared in single, and
    refinement recovers the digits. A guess `x0` can save a correction, if A is tall and has full
    rank. Where `literal` fixes the number of steps, each is one solve with the factor.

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
        return self._solve(self._prepare(problem.system, rng, problem.b), problem)

    @override
    def _prepare(self, system: System, rng: Generator, b: Array | None = None) -> Factor:
        n = system.data.shape[1]
        advice = "Use IterativeLstsq."
        require_memory(SQUARES * n * n, system.dtype, f"A {n}×{n} Gram matrix", advice)
        mu = system.delta**2
        fallback = partial(fit_by, self.fallback, "fallback", system.matrix, mu=mu, rng=rng)
        sides = None if b is None else b.shape[1]
        is_deflated = b is not None and suits_deflation(Size.of(system.matrix, b))
        if b is not None and is_deflated and self.sketch is None:
            deflated = by_deflation(system, b)
            if deflated is not None:
                return Factor(deflated[0], 0.0, None, fallback, deflated[1])
        if is_deflated and is_single(system.dtype):
            dtype: DType | None = in_double(system.dtype)
        else:
            dtype = gram_precision(system, sides)
        estimator, defect = (None, 0.0) if dtype is None else _squared(system, dtype, sides, rng)
        embedding = None
        if estimator is None and self.sketch is not None and not system.is_wide:
            embedding = embed(system, self.sketch, _SAMPLING_FACTOR, QRPreconditioner(), rng)
            estimator = _sharpened(embedding.estimator)
        return Factor(estimator, defect, embedding, fallback)

    @override
    def _set_up(self, A: Operator, mu: float, rng: Generator) -> Setup:
        system = System.of(A, mu, A.dtype)
        factor = self._prepare(system, rng)
        if factor.estimator is None:
            return setup_by(fall_back(_SPOILT, self.fallback), A, mu, rng)
        return self._setup(system, factor)

    @override
    def _solve(self, factor: Factor, problem: Problem, /) -> LeastSquaresResult:
        estimator = factor.estimator
        if estimator is not None:
            with quiet_blas(estimator.system.data.stored_entries):
                solution = _started(estimator, factor, problem)
                corrector = by_seminormal_equations(estimator)
                if problem.has_fixed_steps:
                    return solution.fixed_steps(corrector, self, restarts=True)
                _refine(solution, corrector, factor)
            if solution.is_converged().all() or is_stopped() or not may_repair():
                return solution.result(self)
        fall_back(_SPOILT, self.fallback, of=self)
        return problem.passed_to(factor.fallback)


@cost.register(NormalLstsq)
def _cost(solver: NormalLstsq, size: Size) -> float:
    # With many sides, the first solution shares the pass that squares, and the rest run as gemm.
    passes = 1 if suits_deflation(size) and solver.sketch is None else _USUAL_CORRECTIONS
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
    # Without a glance, it would learn that A needs the sketch only by squaring A in vain.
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
    is_unique = estimator.rank == len(estimator.lengths) and not problem.system.is_wide
    guess = None
    if is_unique or problem.starts_as_given:
        guess = problem.guess(estimator.system, estimator.size[0])
    return Refinement(problem, estimator, start, guess=guess)


def _refine(solution: Refinement, corrector: Corrector, factor: Factor) -> None:
    """Correct for as long as that helps."""
    problem = solution.problem
    estimator = solution.estimator
    patience = max(_USUAL_CORRECTIONS, corrections_for(factor.defect, estimator.unit))
    if factor.first is not None:
        patience = 1  # It is backward stable already, but one correction gains a digit of x.
    # In a wide system, the residual is the backward error times a huge x. QR leaves a part of eps.
    goal = estimator.unit / 4 if problem.system.is_wide and not problem.tol else None
    solution.finish(corrector, patience=patience, goal=goal)


def _squared(
    system: System, dtype: DType, sides: int | None, rng: Generator
) -> tuple[FactorEstimator | None, float]:
    """Factor TᴴT in one precision after another. Return the estimator and its known defect."""
    m, n = system.data.shape
    # Bands in single precision are added up in double, which resolves more than their own would.
    is_banded = is_single(dtype) and system.data.stored_entries == m * n and n >= SINGLE_WIDTH
    if is_banded and (found := by_single_precision(system, sides, rng)):
        return found
    is_tried = is_single(system.dtype) and (is_banded or not is_single(dtype))
    estimator = None if is_tried else by_own_precision(system)
    if estimator is None and (wider := system.widened_for(math.inf, SQUARES * n * n)):
        estimator = by_own_precision(wider)
    return estimator, 0.0


def _sharpened(estimator: FactorEstimator) -> FactorEstimator | None:
    """Make TW orthonormal, where it was only well conditioned, from one pass over bands of T."""
    system = estimator.system
    W = estimator.W.toarray()
    if not estimator.rank:
        return estimator
    m, n = system.data.shape
    gram = gram_of_product(W)
    height = max(_BAND_ENTRIES // n, min(m // _BANDS, _BAND_ROWS))
    G = system.data.run_pass(RowPass(lambda band, _: (None, gram(all_rows(band))), height=height))[
        1
    ]
    G = G + np.triu(G, 1).conj().T
    if system.delta:
        ridge = system.delta * W
        G += blocks.inner(ridge, ridge)
    correction = whiten_by_cholesky(G, 0.0)
    return (
        None
        if correction is None
        else FactorEstimator(system, W @ correction, estimator.lengths[:, 0])
    )
