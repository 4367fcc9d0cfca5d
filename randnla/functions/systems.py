"""`solve`."""

from numpy.typing import ArrayLike

from randnla.core.events import observed
from randnla.core.memory import fits_in_memory
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.operators.hermitian import as_square
from randnla.systems.base import LinearSolver, SolveResult
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES
from randnla.systems.pivoted import DirectLU

_BASIS_BYTES = 2**30


@observed
def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> SolveResult:
    """Solve a square system Ax = b, and check the answer.

    A dense A goes to `DirectLU`, a full factorisation. Any other goes to GMRES, unpreconditioned
    and with a basis of at most 1 GB; for a hard system, call `SketchedGMRES` with a preconditioner.

    Parameters
    ----------
    A
        An n×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    b
        A vector, or a matrix whose columns are right-hand sides.
    tol
        The relative residual to reach; by default, working precision.
    maxiter
        The most steps of GMRES for each right-hand side, or of refinement.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a dense A is singular to working precision.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance.
    """
    A = as_square(A)
    n = A.shape[0]
    solver: LinearSolver
    if costs.has_all_entries(A) and fits_in_memory(5 * n * n, A.dtype):
        solver = chosen(DirectLU(), A, "it is dense")
    elif n <= 2000:
        solver = chosen(RandomizedGMRES(restart=n), A, "it is small enough never to restart")
    else:
        room = max(20, _BASIS_BYTES // (n * A.dtype.itemsize))
        solver = chosen(SketchedGMRES(restart=min(200, room)), A, "it is large, and not dense")
    return solver(A, b, tol=tol, maxiter=maxiter, rng=rng)
