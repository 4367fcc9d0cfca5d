"""`solve_psd`."""

from randnla.core.checks import check_maxiter, check_real, check_tolerance
from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.operators.views.hermitian import as_square
from randnla.preconditioning.base import PSDPreconditioner
from randnla.quadratics.base import QuadraticResult, check_guess, check_side
from randnla.routes.quadratics import psd_route


@observed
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
) -> QuadraticResult:
    """Solve (G + μI)x = h for a positive semidefinite G, such as a `KernelMatrix`.

    It runs `NystromPCG`, with a preconditioner of at most 2 GB. A dense G goes to `DirectPSD`,
    which copies it, if it is small or turns out to be far from low rank. If the iteration has not
    converged for about the cost of `DirectPSD`, and that fits in memory, it takes over.

    A sparse G is factored if that is cheap. Otherwise `Jacobi` runs for as long as it promises to
    be the quickest; then `ApproximateCholesky`, if G is diagonally dominant; then the factors, if
    they fit; and last `NystromPCG`.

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
        The most iterations. If a factorisation would cost more than these, it does not take over.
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
    G, mu, rng = as_square(G, "G"), check_real(mu, "mu"), as_generator(rng)
    h, tol, maxiter = check_side(h, G), check_tolerance(tol), check_maxiter(maxiter)
    x0 = check_guess(x0, h)
    return psd_route(G, M)(G, h, mu=mu, x0=x0, tol=tol, maxiter=maxiter, rng=rng)
