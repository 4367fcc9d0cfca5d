"""`solve_psd`."""

from randnla.core.streams import as_generator
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.preconditioning.base import PSDPreconditioner
from randnla.quadratics.base import Problem, QuadraticResult
from randnla.routes.plan import Plan
from randnla.routes.quadratics import psd_plan


@planned
def solve_psd(
    G: MatrixLike,
    h: ArrayLike,
    *,
    mu: float = 0.0,
    M: MatrixLike | PSDPreconditioner | None = None,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> Plan[QuadraticResult]:
    """Solve (G + μI)x = h for a positive semidefinite G, such as a `KernelMatrix`.

    An array or a kernel matrix goes to `DirectPSD`, which copies it, if that fits in
    memory. If G is large and μ is not 0, `NystromPCG` goes first, and gives way as soon as the
    eigenvalues or the residuals that it has seen say that it will be the slower. An operator is
    copied only once `NystromPCG` has cost as much. A preconditioner takes at most 2 GB.

    A sparse G is factored if that is cheap. Otherwise `Jacobi` runs for as long as it promises to
    be the quickest; then `ApproximateCholesky`, if G is diagonally dominant; then the factors, if
    they fit; and last `NystromPCG`. `explain` shows the plan.

    For a Laplacian, x is the solution of least norm. Its rows may miss a sum of zero by rounding:
    up to 3e-11 of the diagonal (2e-5 in float32), or what adding up a row loses. If they miss it by
    more, or seem to be grounded and h does not sum to zero, G is solved as it stands.

    Parameters
    ----------
    G
        An n×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    h
        A vector, or a matrix whose columns are right-hand sides.
    mu
        The ridge. If it is 0 and G is singular, h must be in the range of G.
    M
        A preconditioner to use, and no other method: a matrix or operator near (G + μI)⁻¹, such as
        PyAMG's, or a `PSDPreconditioner`.
    x0
        A guess in the shape of h, such as the solution of a nearby problem. It saves steps, but
        not the making of a preconditioner or of factors, and is dropped if it is worse than zero.
        Where x is to be of least norm it still is; in other singular systems, x may keep the part
        of x0 in the null space.
    tol
        The relative residual to reach, both as the rows are and after equilibrating them. By
        default, working precision: (16 + √n)·eps of the size of h and of the terms of Gx.
    maxiter
        The most iterations of any one method. Unless G is a dense array, it is not factored if that
        would cost more than these.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    QuadraticResult
        With ``x`` and its recomputed ``residual_norm``.

    Warns
    -----
    ConvergenceWarning
        If the recomputed residual misses the tolerance.

    See Also
    --------
    solve, NystromPCG, PreconditionedPSD

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> x = rn.solve_psd(A, h := np.ones(100), mu=0.5, rng=0).x
    >>> np.allclose(A @ x + 0.5 * x, h)
    True
    """
    return psd_plan(Problem.checked(G, h, mu, x0, tol, maxiter), M, as_generator(rng))
