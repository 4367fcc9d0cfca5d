"""`solve`."""

from randnla.core.checks import check_maxiter, check_tolerance, check_vectors
from randnla.core.streams import as_generator
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.operators.views.hermitian import as_square
from randnla.preconditioning.base import PSDPreconditioner
from randnla.routes.plan import Plan
from randnla.routes.systems import solve_plan
from randnla.systems.base import SolveResult


@planned
def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    M: MatrixLike | PSDPreconditioner | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> Plan[SolveResult]:
    """Solve a square system Ax = b, and check the answer.

    A dense A goes to `DirectLU`, a full factorisation, and so does a sparse one whose factors are
    cheap. Any other goes to GMRES, with a basis of at most 1 GB. If its rate says that it will
    cost more than `DirectLU`, and the factors fit in memory, they take over: sparse ones for a
    sparse A, and otherwise those of a dense copy. Badly scaled rows and columns are equilibrated.
    `explain` shows the plan.

    A sparse Hermitian A whose diagonal has one sign is first iterated on as in `solve_psd`. If a
    sparse A is singular, x is some solution, or comes with a warning that there seems to be none.
    For that of least norm, use `solve_psd` or `lstsq`.

    Parameters
    ----------
    A
        An n×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    b
        A vector, or a matrix whose columns are right-hand sides.
    M
        A preconditioner for GMRES, which is then the only method: a matrix or operator near A⁻¹,
        such as PyAMG's, or for a semidefinite A a `PSDPreconditioner`.
    tol
        The relative residual to reach, both as the rows are and after equilibrating them. By
        default, working precision: (16 + √n)·eps of the size of b and of the terms of Ax.
    maxiter
        The most steps of GMRES for each right-hand side, or of refinement. If a factorisation
        would cost more than these, none is made.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    SolveResult
        With ``x`` and its recomputed ``residual_norm``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a dense A is singular to working precision.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance.

    See Also
    --------
    solve_psd, lstsq

    Examples
    --------
    >>> rn.solve([[2.0, 1.0], [0.0, 4.0]], [4.0, 8.0]).x.tolist()
    [1.0, 2.0]
    """
    A = as_square(A)
    rng = as_generator(rng)
    b = check_vectors(b, "b", A.shape[0], A)
    tol = check_tolerance(tol)
    maxiter = check_maxiter(maxiter)
    return solve_plan(A, b, M, tol, maxiter, rng)
