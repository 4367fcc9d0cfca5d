"""Projecting onto the solutions of one sketch of the equations after another."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.span import Span
from randnla.core.calls import is_stopped
from randnla.core.events import observed, report
from randnla.core.fields import component, count
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.scaled import scaled
from randnla.quadratics.progress import Progress
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.laso import Sampling
from randnla.systems.base import LinearSolver, SolveResult

_SWEEPS = 1000  # by default
_BATCH_ENTRIES = 2**20  # Few rows are held at once: so many entries,
_BATCH_SHARE = 8  # and at most one row in so many.


@frozen(kw_only=True)
class SketchAndProject(LinearSolver):
    """Move x to the nearest solution of SAx = Sb, for a fresh S each time.

    The default is block Kaczmarz. With ``block_size=1`` it is randomized Kaczmarz, whose classical
    form has ``sketch=Sampling(probabilities=squared_row_norms)``. It holds only a few rows, but
    takes a number of steps that grows as ‖A‖_F²/σ_min², so GMRES is nearly always faster. A may be
    oblong if the system is consistent, and x is then the solution of least norm. A step is::

        S = sketch(block_size, m)
        x = x + (SA)†S(b − Ax)

    Parameters
    ----------
    sketch, block_size
        The distribution of S, and its rows. Many steps' rows are drawn as one operator.

    References
    ----------
    Strohmer and Vershynin (2009). A randomized Kaczmarz algorithm with exponential convergence.
    Gower and Richtárik (2015). Randomized iterative methods for linear systems.
    Murray et al. (2023), §5.2.2.
    """

    sketch: SketchOpGen = component(SketchOpGen, Sampling())
    block_size: int = count(32)

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SolveResult:
        """Solve from `x0`, in at most `maxiter` projections; by default, 1,000 sweeps."""
        A = as_operator(A)
        rng = as_generator(rng)
        progress = Progress(A, b, tol, maxiter)
        m, n = A.shape
        progress.start_from(x0)

        # Scaling the equations does not change their solutions.
        F = A
        weights: Array | int = 1
        if progress.metric.rows is not None and not progress.is_fixed:
            weights = progress.metric.rows
            F = scaled(A, rows=weights[:, 0])

        # A sweep draws about m rows, and then the residual is recomputed.
        sweep = math.ceil(m / self.block_size)
        most = _SWEEPS * sweep if maxiter is None else maxiter
        columns = progress.unfinished()
        while len(columns) and progress.iterations < most:
            r = weights * progress.r[:, columns]
            dx = np.zeros((n, len(columns)), progress.dtype)
            end = min(progress.iterations + sweep, most)
            for SA, Sr in self._sketches(F, r, end - progress.iterations, rng):
                dx += _least_norm(SA, Sr - SA @ dx)
                progress.iterations += 1
                so_far = partial(progress.iterate, dx, columns)
                if progress.iterations < end and report(iterate=so_far):
                    break

            # Each step lowers the error, though not always the residual.
            progress.correct(dx, columns, always=True)
            if is_stopped() or report(progress.error(), iterate=progress.iterate):
                break
            columns = progress.unfinished()
        advice = "Raise maxiter or block_size, or use RandomizedGMRES; A may be singular."
        return SolveResult(**progress.diagnostics(self, advice))

    def _sketches(
        self, F: Operator, r: Array, steps: int, rng: Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Yield SF and Sr for each step."""
        m, n = F.shape
        s = min(self.block_size, m)
        batch = max(1, min(m // _BATCH_SHARE, _BATCH_ENTRIES // n) // s)
        for start, stop in spans(steps, batch):
            S = draw(self.sketch, s * (stop - start), m, rng, F.dtype)
            SF = S @ F
            Sr = S @ r
            for top, bottom in spans(len(SF), s):
                yield SF[top:bottom], Sr[top:bottom]


def _least_norm(C: Array, r: Array) -> Array:
    """Return C†r, for consistent equations."""
    if len(C) == 1:
        length = norm(C[0]) or 1.0
        return (C.conj().T / length) @ (r / length)
    span = Span(C.conj().T)
    inverse = span.coefficients(np.eye(span.Q.shape[1], dtype=C.dtype))
    return np.asarray(span.Q @ blocks.inner(inverse, r))
