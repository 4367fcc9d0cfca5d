"""`solve_psd`."""

import math

from numpy.typing import ArrayLike

from randnla.core.events import observed
from randnla.core.memory import fits_in_memory
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.lowrank.rpcholesky import RPCholesky
from randnla.operators.base import Operator
from randnla.operators.hermitian import as_square
from randnla.quadratics.base import QuadraticResult, QuadraticSolver
from randnla.quadratics.direct import DirectPSD
from randnla.quadratics.nystrom_pcg import NystromPCG

_FACTOR_BYTES = 2**31


@observed
def solve_psd(
    G: MatrixLike,
    h: ArrayLike,
    *,
    mu: float = 0.0,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> QuadraticResult:
    """Solve (G + μI)x = h for a positive semidefinite G, such as a `KernelMatrix`.

    It runs `NystromPCG`, with a preconditioner of at most 2 GB. A dense G goes to `DirectPSD`,
    which copies it, if it is small or turns out to be far from low rank.

    Parameters
    ----------
    G
        An n×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    h
        A vector, or a matrix whose columns are right-hand sides.
    mu
        The ridge. If it is 0 and G is singular, h must be in the range of G.
    tol
        The relative residual to reach; by default, working precision.
    maxiter
        The most iterations.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance.
    """
    G = as_square(G, "G")
    solver = _choose(G)
    return solver(G, h, mu=mu, tol=tol, maxiter=maxiter, rng=rng)


def _choose(G: Operator) -> QuadraticSolver:
    """Let a preconditioner cost about twenty products to build, and at most a few to apply."""
    n = G.shape[0]
    if costs.is_dense(G) and fits_in_memory(4 * n * n, G.dtype):
        trial = NystromPCG(evd=RPCholesky(), max_rank=1 + n // 12, fallback=DirectPSD())
        if n <= 4000:
            return chosen(DirectPSD(), G, "it is dense and small")
        return chosen(trial, G, "it is dense, but may be nearly of low rank")
    room = max(1, _FACTOR_BYTES // (n * G.dtype.itemsize))
    if G.stored_entries is None:
        solver = NystromPCG(max_rank=max(1, min(256, n // 4, room // 4)))
        return chosen(solver, G, "it has only products")
    per_row = G.stored_entries / n
    rank = max(1, min(int(min(12 * math.sqrt(per_row), 2 * per_row)), room))
    if per_row < n / 4 or G._medium.is_slow:
        return chosen(
            NystromPCG(max_rank=max(1, min(rank, room // 4))),
            G,
            "its products are cheap beside its columns",
        )
    solver = NystromPCG(evd=RPCholesky(), max_rank=rank, threshold=0.3)
    return chosen(solver, G, "its columns are cheap beside its products")
