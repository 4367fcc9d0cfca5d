"""`lstsq`."""

import numpy as np
from numpy.typing import ArrayLike

from randnla.core.checks import check_vectors
from randnla.core.errors import supervised
from randnla.core.memory import fits_in_memory
from randnla.core.types import DType, MatrixLike, RNGLike
from randnla.functions import costs
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.direct import DirectLstsq, direct_workspace
from randnla.leastsquares.embedding import workspace
from randnla.leastsquares.sketch_and_precondition import SPIR
from randnla.leastsquares.unpreconditioned import IterativeLstsq
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

_SAMPLING_FACTORS = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)


def lstsq(
    A: MatrixLike,
    b: ArrayLike,
    *,
    mu: float = 0.0,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> LeastSquaresResult:
    """Minimise ‖Ax − b‖² + μ‖x‖², by the fastest method that is as accurate as LAPACK.

    That is `SPIR` for a large matrix that is far from square, and for any sparse or matrix-free
    one; `DirectLstsq` for other dense ones; and `IterativeLstsq` where not even a square factor
    fits in memory. Rank is judged with the columns scaled to unit length (the rows, if A is wide).

    Parameters
    ----------
    A
        An m×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`, of any shape or rank.
    b
        One right-hand side, of shape ``(m,)``, or several, ``(m, r)``. The wider precision of `A`
        and `b` is used.
    mu
        The ridge penalty.
    tol
        The backward error to reach. By default, that of Householder QR.
    maxiter
        The most iterations to take, in all.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    LeastSquaresResult
        Its ``x`` is the minimiser of least norm.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is missed.
    """
    A = as_operator(A)
    b = check_vectors(b, "b", A.shape[0], A)
    dtype = np.result_type(A.dtype, b.dtype)
    solver = choose_solver(A, b.size // len(b), dtype)
    if isinstance(solver, SPIR) and maxiter is None and _can_factor(A, dtype):
        with supervised():
            fit = solver(A, b, mu=mu, tol=tol, rng=rng)
        if fit.converged:
            return fit
        solver = DirectLstsq()  # At the edge of numerical rank, refinement can stall.
    return solver(A, b, mu=mu, tol=tol, maxiter=maxiter, rng=rng)


def choose_solver(A: Operator, vectors: int, dtype: DType) -> LeastSquaresSolver:
    """Return the solver that the cost model expects to finish first."""
    m, n = max(A.shape), min(A.shape)
    # A sketch and its factored copy stay within a third of the dense size, where there is room.
    factors = [
        factor
        for factor in _SAMPLING_FACTORS
        if factor <= max(m / (6 * n), 4 if m >= 16 * n else 2)
        and fits_in_memory((2 if factor > 2 else 1) * workspace(min(factor * n, m), n), dtype)
    ]
    times = {f: costs.sketch_and_precondition(A, vectors, f, dtype) for f in factors}
    direct = costs.qr(m, n, dtype) + costs.fused_pass(A, vectors, dtype)
    if _can_factor(A, dtype) and direct <= min(times.values(), default=direct):
        return DirectLstsq()
    return SPIR(sampling_factor=min(times, key=times.__getitem__)) if times else IterativeLstsq()


def _can_factor(A: Operator, dtype: DType) -> bool:
    return costs.is_dense(A) and fits_in_memory(direct_workspace(*A.shape), dtype)
