"""The quickest way to iterate on sparse normal equations: by the diagonal, until factors pay."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from attrs import evolve
from numpy.random import Generator
from typing_extensions import override

from randnla.backend import jit
from randnla.classical.iterative import Iterate
from randnla.classical.pcg import PCG
from randnla.core.budget import GaveWayError, Trial, on_trial
from randnla.core.errors import supervised
from randnla.core.events import iterates_as, standing_at
from randnla.core.results import amended
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array
from randnla.leastsquares.sparse.block_cg import block_pcg
from randnla.leastsquares.sparse.null_space import NullSpace
from randnla.leastsquares.sparse.reductions import Candidate, Part, Reduction
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cg_step, product
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.preconditioning.base import PSDPreconditioner, inverse_by
from randnla.preconditioning.cholesky import (
    ApproximateCholesky,
    SparseCholesky,
    can_eliminate,
    is_from_exact_factors,
)
from randnla.preconditioning.costs import FEWEST_STEPS, LARGE, elimination_time
from randnla.preconditioning.fill import estimate_fill

MOST_STEPS = 3000
_EXACT_STEPS = 3  # that exact factors of a singular matrix take
_FACTORED_STEPS = 12  # If exact factors need more, their pivots are noise.
# A block finds a few slow modes far sooner. While the products are most of a step, it costs little
# more than one column: so these are its widths, by the entries that G needs for each unknown.
_BLOCKS = {8: 120, 4: 30, 1: 0}
_BLOCK_STEP = 3e-4  # the interpreter's share of a step
_SETUP = 0.004  # and of a factor
_TRIAL_SHARE = 1 / 4  # of the time that factors would take, which the diagonal may spend anyway


class _Factoring(NamedTuple):
    """A way to precondition, and the time that it should take, with a solve by it."""

    part: Part
    method: PSDPreconditioner
    time: float


class GramIteration:
    """Conjugate gradients on a reduced system, with what is known of its null space.

    Attributes
    ----------
    width
        The fewest columns to iterate on. Random ones make up the number.
    is_factored
        Whether the diagonal was not enough.
    """

    def __init__(self, reduction: Reduction, null_space: NullSpace) -> None:
        self._reduction = reduction
        self._null_space = null_space
        self.width = _width(len(reduction.s), reduction.entries)
        self.is_factored = False
        self._M = _Preconditioner(reduction)
        self._most_steps = MOST_STEPS

    def first_solve(
        self, H: Array, tol: float, given: PSDPreconditioner | None, rng: Generator
    ) -> Iterate:
        """Solve GY = H for the first time, and choose the preconditioner on the way."""
        reduction = self._reduction
        jit.expect(FEWEST_STEPS * reduction.entries * (3 + H.shape[1]))
        candidates = reduction.candidates()
        if given is not None:
            with standing_at(partial(np.zeros_like, H)):
                self._precondition(_Factoring(candidates[-1].make(), given, 0.0), rng)
            return self(H, tol)

        if len(H) <= FEWEST_STEPS * H.shape[1]:  # So few steps would span everything.
            iterate = self(H, tol)
            if iterate.converged:
                return iterate

        # The time of one step, by which the iteration is weighed against each way to factor.
        size = evolve(Size.of(reduction.G), sides=H.shape[1])
        rows = reduction.G.shape[0] + reduction.entries  # so many that it counts as sparse
        step = _BLOCK_STEP + cg_step(evolve(size, m=rows, entries=reduction.entries))
        price = cg_step(size) / step  # of a second, as the solver counts its steps

        for candidate in candidates:
            factoring = cache(partial(self._best_factoring, candidate, step))
            if candidate.time > _SETUP or factoring().time > FEWEST_STEPS * step:
                # What there is may go on until its rate says that those factors would be quicker.
                alternative = partial(_priced, price, factoring)
                trial = Trial(self, price * (_SETUP + candidate.time), _TRIAL_SHARE, alternative)
                with suppress(GaveWayError), on_trial(trial):
                    iterate = self(H, tol)
                    if iterate.converged or _TRIAL_SHARE * factoring().time > MOST_STEPS * step:
                        return iterate
            with suppress(MemoryError):
                self._precondition(factoring(), rng)
        return self(H, tol)

    def limit_steps(self, steps: int) -> None:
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
        if not tol:  # The steps are fixed.
            return PCG()(G, H, M=self._M, tol=tol, maxiter=maxiter)

        if given < self.width < n:
            padding = standard_normal(as_generator(0), (n, self.width - given), G.dtype)
            H = np.hstack([H, G @ padding])
        k = H.shape[1] if H.shape[1] < n else 1
        most = min(maxiter, self._most_steps, 4 * math.ceil(n / k) + 2 * FEWEST_STEPS)

        with iterates_as(lambda Y: Y[:, :given], H.shape), supervised():
            if H.shape[1] > 1:
                step_cost = cg_step(evolve(Size.of(G), sides=H.shape[1]))
                iterate = block_pcg(G, H, self._M, tol=tol, maxiter=most, step_cost=step_cost)
            else:
                iterate = PCG()(G, H, M=self._M, tol=tol, maxiter=most)
        return amended(iterate, x=iterate.x[:, :given])

    def _best_factoring(self, candidate: Candidate, step: float) -> _Factoring:
        """Choose between exact factors and randomized elimination."""
        part = candidate.make()
        entries = part.matrix.entries
        solving = (_EXACT_STEPS if part.is_exact else _FACTORED_STEPS) * step
        fill = estimate_fill(entries, is_definite=True, enough=FEWEST_STEPS * step)
        exact = _Factoring(part, SparseCholesky(), _SETUP + fill.time + solving)
        if entries.nnz < LARGE or not can_eliminate(part.matrix):
            return exact
        graph = part if part.matrix.is_dominant() else self._reduction.graph()
        if graph is None:
            return exact

        # Each column that it leaves out costs up to two more steps.
        left_out = part.matrix.shape[0] - graph.matrix.shape[0]
        time = elimination_time(graph.matrix) + (2 * left_out + FEWEST_STEPS) * step
        randomized = _Factoring(graph._replace(is_exact=False), ApproximateCholesky(), time)
        return exact if exact.time < time else randomized

    def _precondition(self, factoring: _Factoring, rng: Generator) -> None:
        part, method, _ = factoring
        inverse = inverse_by(method, part.matrix, part.mu, rng)
        self._M = _Preconditioner(self._reduction, part, inverse)
        self.is_factored = True
        if part.is_exact and is_from_exact_factors(inverse):
            # Shifted factors magnify the rounding errors in the null space.
            self._M.null_space = self._null_space
            self.width = 1
            self._most_steps = _FACTORED_STEPS


def cost_of_product(size: Size, order: int, entries: int) -> float:
    """Return the cost of the product in one step, with a G of that order and so many entries."""
    rows = order + entries  # so many that it counts as sparse
    vectors = max(size.sides, _width(order, entries))
    return product(evolve(size, m=rows, n=order, entries=entries), vectors)


def _width(order: int, entries: int) -> int:
    return max(width for width, length in _BLOCKS.items() if entries >= length * order)


def _priced(price: float, factoring: Callable[[], _Factoring]) -> float:
    return price * factoring().time


class _Preconditioner(SelfAdjoint):
    """The reciprocals of the diagonal, but for the unknowns of a part, which has an inverse."""

    def __init__(
        self, reduction: Reduction, part: Part | None = None, inverse: Operator | None = None
    ) -> None:
        super().__init__(reduction.G.dtype, reduction.G.shape, "the preconditioner")
        self._reciprocals = 1 / reduction.diagonal[:, None]
        self._inverse = inverse
        self.null_space: NullSpace | None = None  # to be taken out of each product
        if part is not None:
            self._unknowns = part.unknowns
            self._places = part.places
            self._lengths = 1 / reduction.s[part.unknowns]

    @override
    def product(self, X: Array) -> Array:
        Y = self._reciprocals * X
        if self._inverse is not None:
            B = np.zeros((self._inverse.shape[0], X.shape[1]), Y.dtype)
            B[self._places] = self._lengths * X[self._unknowns]
            Y[self._unknowns] = self._lengths * self._inverse.product(B)[self._places]
        return Y if self.null_space is None else self.null_space.removed_from(Y)
