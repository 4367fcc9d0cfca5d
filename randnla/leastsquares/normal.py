"""Least squares by the normal equations, refined and verified."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.calls import is_stopped
from randnla.core.fields import component
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.kernels.blas import quiet_blas
from randnla.kernels.triangular import gram_of_product
from randnla.leastsquares.backward_error import FactorYardstick
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, PreparedLstsq
from randnla.leastsquares.corrections import by_seminormal_equations
from randnla.leastsquares.direct import DirectLstsq
from randnla.leastsquares.embedding import Embedding, embed
from randnla.leastsquares.phases import TwoPhaseSolver
from randnla.leastsquares.preconditioners import QRPreconditioner
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.refinement import Refinement
from randnla.leastsquares.whitening import factor_of_gram, whiten_by_cholesky
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.sweeps import Sweep
from randnla.sketching.base import SketchOpGen

_USUAL_CORRECTIONS = 2  # the solve, and one that is enough up to a condition number of 1e4 or so
_SAMPLING_FACTOR = 2


class _Factor(NamedTuple):
    stick: FactorYardstick | None
    embedding: Embedding | None
    fallback: PreparedLstsq


@frozen(kw_only=True)
class NormalLstsq(TwoPhaseSolver[_Factor]):
    """Cholesky on AᴴA, with refinement: the fastest for narrow, well-conditioned, dense A.

    It also suits many right-hand sides, as it takes only a few passes. It is as accurate as QR,
    because it checks that it was: if the condition number after column scaling is over about 1e6,
    or the backward error falls short, `fallback` solves the problem. A sample of rows usually shows
    that before AᴴA is formed. In single precision the limit is 100, and beyond it AᴴA is formed in
    double, which is then enough for any rank.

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
    def _prepare(self, system: System, rng: Generator) -> _Factor:
        n = system.data.shape[1]
        require_memory(5 * n * n, system.dtype, f"A {n}×{n} Gram matrix", "Use IterativeLstsq.")
        stick = _yardstick(system) if _is_promising(system) else None
        if stick is None and (wider := system.widened_for(math.inf, 5 * n * n)):
            stick = _yardstick(wider)
        embedding = None
        if stick is None and self.sketch is not None and not system.is_wide:
            embedding = embed(system, self.sketch, _SAMPLING_FACTOR, QRPreconditioner(), rng)
            stick = _sharpened(embedding.yardstick)
        fallback = partial(self.fallback, system.matrix, mu=system.delta**2, rng=rng)
        return _Factor(stick, embedding, fallback)

    @override
    def prepare(self, A: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> PreparedLstsq:
        A, rng = as_operator(A), as_generator(rng)
        factor = self._prepare(system := System.of(A, mu, A.dtype), rng)
        if factor.stick is None:
            return self.fallback.prepare(A, mu=mu, rng=rng)
        return partial(self._resume, system, factor)

    @override
    def _solve(self, factor: _Factor, problem: Problem, /) -> LeastSquaresResult:
        if (stick := factor.stick) is not None:
            with quiet_blas(stick.system.data.stored_entries):
                embedding = factor.embedding
                start = None if embedding is None else embedding.sketch_and_solve(problem.b)
                solution = Refinement(problem, stick, start)
                solution.finish(by_seminormal_equations(stick), patience=_USUAL_CORRECTIONS)
            if solution.is_converged().all() or is_stopped():
                return solution.result(self)
        return factor.fallback(problem.given, tol=problem.tol, maxiter=problem.maxiter)


def _is_promising(system: System) -> bool:
    """Try a few rows, where they cost little beside the whole."""
    m, n = system.data.shape
    if m < 24 * n or system.data.stored_entries is None:
        return True
    rows = system.data._cheap_rows(min(max(2 * n, 200), m))
    sample = system.data.rows(rows).astype(system.dtype)
    sample = sample[:, sample.any(axis=0)]  # A rare feature is no sign of dependence.
    with np.errstate(all="ignore"):
        G = blocks.inner(sample, sample) * (m / len(rows))
    return not G.size or whiten_by_cholesky(G, system.delta) is not None


def _yardstick(system: System) -> FactorYardstick | None:
    with np.errstate(all="ignore"):
        G = system.data._gram(system.dtype)
    W = whiten_by_cholesky(G, system.delta, system.cutoff)
    if W is None and system.is_widened and np.isfinite(G).all():
        # The square of what single precision can resolve is still resolved in double.
        W = system.whitener(factor_of_gram(G, system.delta))
    if W is None:
        return None
    return FactorYardstick(
        system, W, np.hypot(np.sqrt(G.diagonal().real, dtype=float), system.delta)
    )


def _sharpened(stick: FactorYardstick) -> FactorYardstick | None:
    """Make TW orthonormal, where it was only well conditioned, from one pass over bands of T."""
    system, W = stick.system, stick.W.toarray()
    if not stick.rank:
        return stick
    m, n = system.data.shape
    gram, height = gram_of_product(W), max(2**17 // n, min(m // 16, 4096))
    G = system.data._sweep(Sweep(lambda band, _: (None, gram(band._entries())), height=height))[1]
    G = G + np.triu(G, 1).conj().T
    if system.delta:
        G += blocks.inner(ridge := system.delta * W, ridge)
    correction = whiten_by_cholesky(G, 0.0)
    return (
        None if correction is None else FactorYardstick(system, W @ correction, stick.lengths[:, 0])
    )
