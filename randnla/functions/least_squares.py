"""`lstsq`, `saddle`, `ridge_path` and `lstsq_covariance`."""

from typing import Any

import numpy as np
from typing_extensions import TypeAliasType

from randnla.core.checks import check_maxiter, check_real, check_tolerance, check_vectors
from randnla.core.starts import check_start
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.ridge_path import RidgePathResult, check_penalties
from randnla.leastsquares.drivers.saddle import SaddleResult, check_sides
from randnla.operators.convert import as_operator
from randnla.routes.covariance import covariance_plan
from randnla.routes.least_squares import LstsqCall, lstsq_plan, ridge_path_plan, saddle_plan
from randnla.routes.plan import Plan

Columns = TypeAliasType("Columns", ArrayLike | slice | None)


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
    lstsq_covariance, ridge_path, saddle, SPIR

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(2000, 20, rng=0)
    >>> fit = rn.lstsq(A, b, rng=0)
    >>> fit.rank, fit.converged, np.allclose(fit.x, x)
    (20, True, True)
    """
    A = as_operator(A)
    b = check_vectors(b, "b", A.shape[0], A)
    mu = check_real(mu, "mu")
    maxiter = check_maxiter(maxiter)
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
    mu = check_real(mu, "mu")
    maxiter = check_maxiter(maxiter)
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


@planned
def lstsq_covariance(
    A: MatrixLike,
    columns: Columns = None,
    *,
    mu: float = 0.0,
    rng: RNGLike = None,
) -> Plan[Array]:
    """Return a block of (AᴴA + μI)⁺: the covariance of coefficients of `lstsq`, for unit noise.

    Multiply it by the variance of the noise, or use it as the bread of a sandwich estimator. It is
    as accurate as Householder QR in double precision would make it, or to about twelve digits,
    whatever the units of the columns.

    It takes Cholesky on AᴴA, with one more pass if that has lost digits; or QR, if A is too ill
    conditioned for that, which copies a wide or matrix-free A. For a few columns among very many,
    such as fixed effects, `lstsq` regresses those on the others, and nothing n×n is formed.

    A coefficient is *not identified* if its column is a combination of the others, with rank judged
    as in `lstsq`: a repeated column, say, or a covariate that fixed effects absorb. Without a ridge
    its variance is ``inf``, and no other entry is infinite or NaN. Its covariance with another such
    coefficient is given as 0. With an identified one, it is that of the pseudoinverse; or, if the
    columns differ in length by over 1,000 times, perhaps of another generalised inverse. So
    ``C[ok] @ M @ C[:, ok]`` is the right sandwich, for ``ok = np.isfinite(np.diag(C))``.

    Parameters
    ----------
    A, mu, rng
        As for `lstsq`.
    columns
        The coefficients, by default all: their positions, a slice, a Boolean mask, or the names of
        columns of a DataFrame. Integers are always positions.

    Returns
    -------
    Array
        Hermitian, in the dtype of A, with a row for each of `columns`, in that order.

    Warns
    -----
    ConvergenceWarning
        If a regression on the other columns falls short.

    Examples
    --------
    >>> A = [[1, 1, 1], [1, 1, -1], [1, 1, 1], [1, 1, -1]]
    >>> np.sqrt(np.diag(rn.lstsq_covariance(A))).round(6).tolist()
    [inf, inf, 0.5]
    """
    names = getattr(A, "columns", None)
    A = as_operator(A)
    J = _positions(columns, A.shape[1], None if callable(names) else names)
    return covariance_plan(A, J, check_real(mu, "mu"), rng)


def _positions(columns: Any, n: int, names: Any) -> Array:
    """Check a choice among n columns, which may have names, and return their positions."""
    if columns is None:
        return np.arange(n)
    if isinstance(columns, slice):
        return np.arange(n)[columns]
    chosen = np.asarray(columns)
    if chosen.ndim != 1:
        raise TypeError(f"columns must be a one-dimensional sequence, not {columns!r:.80}")
    if chosen.dtype == bool:
        if len(chosen) != n:
            raise ValueError(f"columns is a mask of length {len(chosen)}, but A has {n} columns")
        return np.flatnonzero(chosen)
    if chosen.dtype.kind in "OSTU" and names is not None:
        return np.array([_position_of(name, list(names)) for name in chosen.tolist()], np.intp)
    if chosen.size and chosen.dtype.kind not in "iu":
        raise TypeError(f"columns must hold integers, not {columns!r:.80}")
    if chosen.size and not -n <= int(chosen.min()) <= int(chosen.max()) < n:
        raise IndexError(f"columns must be from {-n} to {n - 1}, not {columns!r:.80}")
    return chosen.astype(np.intp) % n


def _position_of(name: Any, names: list[Any]) -> int:
    if names.count(name) != 1:
        raise ValueError(f"columns names {name!r}, but A has {names.count(name)} of that name")
    return names.index(name)
