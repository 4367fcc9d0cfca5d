"""`lstsq`, `saddle` and `ridge_path`."""

from randnla.core.checks import check_maxiter, check_real, check_tolerance, check_vectors
from randnla.core.starts import check_start
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.ridge_path import RidgePathResult, check_penalties
from randnla.leastsquares.saddle import SaddleResult, check_sides
from randnla.operators.convert import as_operator
from randnla.routes.least_squares import LstsqCall, lstsq_plan, ridge_path_plan, saddle_plan
from randnla.routes.plan import Plan


@planned
def lstsq(
    A: MatrixLike,
    b: ArrayLike,
    *,
    mu: float = 0.0,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> Plan[LeastSquaresResult]:
    """Minimise ‖Ax − b‖² + μ‖x‖², by the fastest method that is as accurate as LAPACK.

    That is `NormalLstsq` for most dense matrices; `SPIR` for large ones that are far from square,
    and for sparse or matrix-free ones; `SparseLstsq` if a sparse one has few entries in a row, or
    cheap LU factors; `DirectLstsq` for small or ill-conditioned dense ones, which it copies if they
    are wide or nearly square; and `IterativeLstsq` where not even a square factor fits in memory.
    If a method fails, a surer one takes over, down to `DirectLstsq` wherever that fits in memory.
    `explain` shows the plan.

    `SPIR` iterates on a copy of a dense float64 A in single precision, half as large as A, if A
    takes at most a third of the machine's memory and its sketch shows a scaled condition number of
    up to about 1e6. It refines on A itself, so the backward error is the same. To have no copy,
    call ``SPIR()``.

    If A is sparse, or large and matrix-free, `IterativeLstsq` first gets a share of a factor's
    time, and goes on while it should finish sooner. The rank and the forward error are then found
    only when they are read, from a copy of A; or are ``None`` if that would take many seconds.

    Rank is judged with the columns scaled to unit length (the rows, if A is wide). A singular value
    then counts as zero below (16 + √m)·eps, for m rows. In single precision that is (2 + √n/2)·eps,
    for n columns: the work is done in double if the condition number is over 1,000.

    Parameters
    ----------
    A
        An m×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`, of any shape or rank.
    b
        One right-hand side, of shape ``(m,)``, or several, ``(m, r)``. The wider precision of `A`
        and `b` is used.
    mu
        The ridge penalty.
    x0
        A guess at x, such as the solution of a nearby problem. It can save iterations, and does
        not change the answer.
    tol
        The backward error to reach, both for A and with its columns scaled alike. By default it is
        that of Householder QR: usually eps, and at most max(10, √m/4)·eps, or 32·eps in single
        precision. `DirectLstsq`, the last resort, is allowed ten times as much.
    maxiter
        The most iterations to take, in all.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    LeastSquaresResult
        Its ``x`` is the minimiser of least norm, and ``forward_error`` bounds the error in that.

    Warns
    -----
    ConvergenceWarning
        If the tolerance is missed.

    See Also
    --------
    ridge_path, saddle, SPIR

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(2000, 20, rng=0)
    >>> fit = rn.lstsq(A, b, rng=0)
    >>> fit.rank, fit.converged, np.allclose(fit.x, x)
    (20, True, True)
    """
    A = as_operator(A)
    b = check_vectors(b, "b", A.shape[0], A)
    mu, maxiter = check_real(mu, "mu"), check_maxiter(maxiter)
    x0 = check_start(x0, (A.shape[1], *b.shape[1:]), A.dtype, b.dtype)
    return lstsq_plan(LstsqCall(A, b, mu, x0, check_tolerance(tol), maxiter, rng))


@planned
def saddle(
    A: MatrixLike,
    b: ArrayLike,
    c: ArrayLike,
    *,
    mu: float = 0.0,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    rng: RNGLike = None,
) -> Plan[SaddleResult]:
    """Solve y + Ax = b and Aᴴy − μx = c, with `SaddlePCG`.

    x minimises ‖Ax − b‖² + μ‖x‖² + 2 Re(cᴴx). If μ = 0 and c is outside the row space of A, there
    is no solution, and it returns the canonical x = (AᴴA)⁺(Aᴴb − c) and y = b − Ax. If the
    iteration stalls, a factor of all of A takes over, wherever that fits in memory.

    Parameters
    ----------
    A, b, mu, x0, tol, maxiter, rng
        As for `lstsq`.
    c
        Of shape ``(n,)`` or ``(n, r)``, to go with `b`.

    Returns
    -------
    SaddleResult
        It unpacks to ``x, y``.

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(2000, 20, rng=0)
    >>> x, y = rn.saddle(A, b, c := np.ones(20), mu=0.1, rng=0)
    >>> np.allclose(A.T @ y - 0.1 * x, c)
    True
    """
    A = as_operator(A)
    b, c = check_sides(A, b, c)
    mu, maxiter = check_real(mu, "mu"), check_maxiter(maxiter)
    x0 = check_start(x0, c.shape, c.dtype)
    return saddle_plan(LstsqCall(A, b, mu, x0, check_tolerance(tol), maxiter, rng), c)


@planned
def ridge_path(
    A: MatrixLike, b: ArrayLike, mus: ArrayLike, *, rng: RNGLike = None
) -> Plan[RidgePathResult]:
    """Minimise ‖Ax − b‖² + μ‖x‖² for each μ in `mus`, from one sketch, with `RidgePath`.

    It works until each solution is backward stable. A dense A is squared or factored whole, in
    place of the sketch, where that costs less.

    Parameters
    ----------
    A, b, rng
        As for `lstsq`.
    mus
        The penalties, in any order.

    Returns
    -------
    RidgePathResult
        ``path[i]`` is the `LeastSquaresResult` for ``mus[i]``, and ``path.x`` stacks the
        solutions.

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(2000, 20, rng=0)
    >>> path = rn.ridge_path(A, b, [1e-3, 1e-2, 1e-1], rng=0)
    >>> path.x.shape, np.allclose(path[2].x, rn.lstsq(A, b, mu=0.1).x)
    ((3, 20), True)
    """
    A = as_operator(A)
    b = check_vectors(b, "b", A.shape[0], A)
    return ridge_path_plan(A, b, check_penalties(mus), rng)
