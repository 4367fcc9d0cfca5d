"""The quickest way to iterate on sparse normal equations: by the diagonal, until factors pay."""

import math
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from attrs import evolve
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import Iterate
from randnla.classical.pcg import PCG
from randnla.core.budget import GaveWayError, Trial, on_trial
from randnla.core.errors import supervised
from randnla.core.results import amended
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array
from randnla.kernels import jit
from randnla.leastsquares.block_cg import block_pcg
from randnla.leastsquares.reductions import Part, Reduction
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cg_step
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.preconditioning.base import PSDPreconditioner, check_inverse
from randnla.preconditioning.cholesky import ApproximateCholesky, SparseCholesky, can_eliminate
from randnla.preconditioning.costs import FEWEST_STEPS, LARGE, elimination_time, step_time
from randnla.preconditioning.fill import estimate_fill

MOST_STEPS = 3000
_FACTORED_STEPS = 12  # If exact factors need more, their pivots are noise.
_BLOCK = 4  # So many columns cost little more than one, and find a few slow modes far sooner.
_LONG_ROW = 30  # entries for each unknown, from which the products are most of a block's step
_BLOCK_STEP = 3e-4  # the interpreter's share of a step
_SETUP = 0.004  # and of a factor
_TRIAL_SHARE = 1 / 4  # of the time that factors would take, which the diagonal may spend anyway


class _Factoring(NamedTuple):
    """A way to precondition, and the time that it should take, with a solve by it."""

    part: Part
    method: PSDPreconditioner
    time: float


class GramIteration:
    """Conjugate gradients on a reduced system.

    Attributes
    ----------
    width
        The fewest columns to iterate on. Random ones make up the number.
    is_factored
        Whether the diagonal was not enough.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        n = len(reduction.s)
        self.width = _BLOCK if reduction.entries >= _LONG_ROW * n else 1
        self.is_factored = False
        self._M = _Preconditioner(reduction)
        self._most_steps = MOST_STEPS

    def tune(
        self, H: Array, tol: float, given: PSDPreconditioner | None, rng: Generator
    ) -> Iterate:
        """Solve GY = H for the first time, and choose the preconditioner on the way."""
        reduction = self._reduction
        jit.expect(FEWEST_STEPS * reduction.entries * (3 + H.shape[1]))
        if given is not None:
            self._precondition(_Factoring(reduction.part(), given, 0.0), rng)
            return self(H, tol)
        if reduction.forming_time == math.inf:
            return self(H, tol)

        size = evolve(Size.of(reduction.G), sides=H.shape[1])
        columns = reduction.G.shape[0] + reduction.entries  # so that it counts as sparse
        step = _BLOCK_STEP + cg_step(evolve(size, m=columns, entries=reduction.entries))
        factoring = cache(partial(self._best_factoring, step))
        if reduction.forming_time or factoring().time > FEWEST_STEPS * step:
            # The solver counts its steps at a price of its own.
            price = cg_step(size) / step
            budget = price * (_SETUP + reduction.forming_time)
            trial = Trial(self, budget, _TRIAL_SHARE, lambda: price * factoring().time)
            with suppress(GaveWayError), on_trial(trial):
                iterate = self(H, tol)
                if iterate.converged or factoring().time == math.inf:
                    return iterate
        with suppress(MemoryError):  # The diagonal is then all that is left.
            self._precondition(factoring(), rng)
        return self(H, tol)

    def expect(self, steps: int) -> None:
        """Note what a full solve took. One that takes far longer only stirs rounding errors."""
        self._most_steps = min(self._most_steps, 2 * (self.width * steps + FEWEST_STEPS))
        if steps <= _FACTORED_STEPS:
            self.width = 1

    def __call__(self, H: Array, tol: float, maxiter: int = MOST_STEPS) -> Iterate:
        """Solve GY = H. In exact arithmetic, k columns would span everything in n/k steps."""
        G = self._reduction.G
        n, given = H.shape
        if not n:
            return Iterate(x=H, iterations=0, converged=True)
        if given < self.width < n:
            company = standard_normal(as_generator(0), (n, self.width - given), G.dtype)
            H = np.hstack([H, G @ company])
        k = H.shape[1] if H.shape[1] < n else 1
        most = min(maxiter, self._most_steps, 4 * math.ceil(n / k) + 2 * FEWEST_STEPS)
        if H.shape[1] > 1:
            step_cost = cg_step(evolve(Size.of(G), sides=H.shape[1]))
            iterate = block_pcg(G, H, self._M, tol=tol, maxiter=most, step_cost=step_cost)
        else:
            with supervised():
                iterate = PCG()(G, H, M=self._M, tol=tol, maxiter=most)
        return amended(iterate, x=iterate.x[:, :given])

    def _best_factoring(self, step: float) -> _Factoring:
        """Choose between exact factors and randomized elimination."""
        part = self._reduction.part()
        time = estimate_fill(part.matrix.entries, is_definite=True).time
        options = [_Factoring(part, SparseCholesky(), _SETUP + time + _FACTORED_STEPS * step)]
        if part.matrix.entries.nnz >= LARGE and can_eliminate(part.matrix):
            graph = part if part.matrix.is_dominant() else self._reduction.graph()
            if graph is not None:
                # Each column that it leaves out of the part costs up to two more steps.
                left_out = len(part.unknowns) - len(graph.unknowns)
                time = elimination_time(graph.matrix) + 2 * left_out * step_time(part.matrix)
                time += FEWEST_STEPS * step
                options.append(_Factoring(graph._replace(is_all=False), ApproximateCholesky(), time))
        return min(options, key=lambda option: option.time)

    def _precondition(self, factoring: _Factoring, rng: Generator) -> None:
        part, method, _ = factoring
        inverse = check_inverse(method(part.matrix, mu=part.mu, rng=rng), part.matrix)
        self._M = _Preconditioner(self._reduction, inverse, part.unknowns)
        self.is_factored = True
        if part.is_all and isinstance(method, SparseCholesky):
            self.width = 1
            self._most_steps = _FACTORED_STEPS


class _Preconditioner(SelfAdjoint):
    """The reciprocals of the diagonal, but for some unknowns, which have an inverse of their own."""

    def __init__(
        self, reduction: Reduction, inverse: Operator | None = None, unknowns: Array | None = None
    ) -> None:
        super().__init__(reduction.G.dtype, reduction.G.shape, "the preconditioner")
        self._reciprocals = 1 / reduction.diagonal[:, None]
        self._inverse = inverse
        is_all = unknowns is None or len(unknowns) == len(reduction.s)
        self._unknowns = slice(None) if is_all else unknowns
        self._lengths = 1 / reduction.s[self._unknowns]

    @override
    def product(self, X: Array) -> Array:
        Y = self._reciprocals * X
        if self._inverse is not None:
            unscaled = self._inverse.product(self._lengths * X[self._unknowns])
            Y[self._unknowns] = self._lengths * unscaled
        return Y
