"""The quickest way to iterate on a sparse Gram matrix, found by short trials."""

import math

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import Iterate
from randnla.classical.pcg import PCG, BlockPCG, ImpatientPCG
from randnla.core.errors import supervised
from randnla.core.results import amended
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array
from randnla.leastsquares.sparse_gram import SparseGram
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.operators.views.scaled import Scaled
from randnla.preconditioning.base import PSDPreconditioner, check_inverse
from randnla.preconditioning.cholesky import ApproximateCholesky, SparseCholesky, can_eliminate
from randnla.preconditioning.costs import FEWEST_STEPS, LARGE, elimination_time, step_time
from randnla.preconditioning.fill import estimate_fill

MOST_STEPS = 3000
_FACTORED_STEPS = 12  # If exact factors need more, their pivots are noise.
_SLIGHT_TIME = 0.005  # seconds, of factors that are made without a trial
_MOST_ALONE = 128  # steps, beyond which a few slow modes are the likely cause
_BLOCK = 8  # So many columns cost three times as much as one, and find those modes far sooner.


class GramIteration:
    """Conjugate gradients on G = diag(s)(AᴴA + μI)diag(s).

    Attributes
    ----------
    width
        The fewest columns to iterate on. Random ones make up the number.
    """

    def __init__(self, gram: SparseGram, s: Array, mu: float) -> None:
        self.G, self.width, self._most_steps = gram.scaled(s, mu), 1, MOST_STEPS
        self._gram, self._s, self._mu = gram, s[:, None], mu
        self._M: Operator | None = None
        self._is_exact = False

    def tune(
        self, given: PSDPreconditioner | None, tol: float, rng: Generator
    ) -> tuple[Array, Iterate] | None:
        """Precondition, unless the scaling wins a trial: then return Z, and the solve for GZ."""
        G, n, gram = self.G, len(self._s), self._gram
        del self._gram
        J, part, method, time = np.arange(n), gram.core, given or SparseCholesky(), 0.0
        if given is None:
            time = estimate_fill(part.entries, is_definite=True).time
            graph = part.entries.nnz >= LARGE and can_eliminate(part) and gram.graph
            if graph and (quicker := elimination_time(graph[1])) < time:
                (J, part), method, time = graph, ApproximateCholesky(), quicker
        # Each column that the preconditioner leaves out costs up to two more steps.
        time += 2 * (n - len(J)) * step_time(G)
        steps, block_steps = time / step_time(G), min(time / step_time(G, _BLOCK), MOST_STEPS)
        if time > _SLIGHT_TIME and steps > FEWEST_STEPS:
            Z = standard_normal(rng, (n, _BLOCK), G.dtype)
            solver = ImpatientPCG(budget=int(min(steps, _MOST_ALONE)))
            with supervised():
                if (trial := solver(G, G @ Z[:, :1], tol=tol, maxiter=MOST_STEPS)).converged:
                    return Z[:, :1], trial
            self.width = _BLOCK
            if block_steps == MOST_STEPS:
                return None
            if (
                block_steps > _MOST_ALONE
                and (trial := self(G @ Z, tol, int(block_steps))).converged
            ):
                return Z, trial
        try:
            M = check_inverse(method(part, mu=self._mu, rng=rng), part)
        except MemoryError:
            if given is not None:
                raise
            self.width = _BLOCK  # The scaling is all that is left.
            return None
        M = M if len(J) == n else _OnSomeRows(M, J, self._s**2)
        self._M = Scaled(M, 1 / self._s, 1 / self._s)
        self.width = _BLOCK if n - len(J) > _MOST_ALONE else 1
        self._is_exact = isinstance(method, SparseCholesky)
        self._most_steps = _FACTORED_STEPS if self._is_exact else MOST_STEPS
        return None

    def expect(self, steps: int) -> None:
        """Note what a full solve took. One that takes far longer only stirs rounding errors."""
        self._most_steps = min(self._most_steps, 2 * (steps + FEWEST_STEPS))

    def __call__(self, H: Array, tol: float, maxiter: int = MOST_STEPS) -> Iterate:
        """Solve GX = H. In exact arithmetic, k columns would span everything in n/k steps."""
        n, given = H.shape
        if given < self.width < n:
            company = standard_normal(as_generator(0), (n, self.width - given), self.G.dtype)
            H = np.hstack([H, self.G @ company])
        k = H.shape[1] if H.shape[1] < n and not self._is_exact else 1
        solver = BlockPCG() if k > 1 else PCG()  # With exact factors there is nothing to share.
        most = min(maxiter, self._most_steps, 4 * math.ceil(n / k) + 2 * FEWEST_STEPS)
        with supervised():
            iterate = solver(self.G, H, M=self._M, tol=tol, maxiter=most)
        return amended(iterate, x=iterate.x[:, :given])


class _OnSomeRows(SelfAdjoint):
    """M for the rows and columns J, and a diagonal for the others."""

    def __init__(self, M: Operator, J: Array, diagonal: Array) -> None:
        super().__init__(M.dtype, (len(diagonal),) * 2, M.name)
        self._M, self._J, self._column = M, J, diagonal

    @override
    def product(self, X: Array) -> Array:
        Y = self._column * X
        Y[self._J] = self._M.product(X[self._J])
        return Y
