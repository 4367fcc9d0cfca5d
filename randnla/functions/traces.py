"""`trace`, `diag`, `logdet` and `spectral_density`."""

import numpy as np

from randnla.core.checks import check_count, check_real, check_tolerance
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square, check_semidefinite
from randnla.operators.views.sums import plus_identity
from randnla.routes.plan import Plan
from randnla.routes.traces import (
    density_plan,
    diagonal_plan,
    function_diagonal_plan,
    logdet_plan,
    spectral_sum_plan,
    trace_plan,
)
from randnla.traces.matrix_function import Function, check_function
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity


@planned
def trace(
    A: MatrixLike,
    f: Function | None = None,
    *,
    mu: float = 0.0,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = False,
    rng: RNGLike = None,
) -> Plan[Estimate]:
    """Estimate tr A, or tr f(A) for a Hermitian A, with an interval that covers the whole error.

    The trace of a stored matrix is exact, and answers only for the entries that it reads. So is
    that of f(A), from a dense copy, if A is small, or if products do not settle it and no `matvecs`
    limits the work. Within such a limit the interval may be infinite: near a pole of f, as of 1/x,
    one eigenvalue can outweigh all the others, and it takes many steps to rule that out.

    Parameters
    ----------
    A
        A square array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    f
        A real function that works on arrays, such as ``np.exp``.
    mu
        A ridge, of at least 0: A + μI takes the place of A throughout.
    matvecs
        The most products with A. With neither this nor `tol`, it takes 100, or with `f` about 40
        Lanczos runs.
    tol
        The 95% interval is to lie within this relative distance of the value. Where sampling cannot
        give that, as for a trace of zero, A is read exactly if that is affordable.
    psd
        Take A to be positive semidefinite. That allows a better estimator, and a plainly negative
        Rayleigh quotient raises.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Estimate
        It converts with ``float()``, and has ``interval(level)``.

    See Also
    --------
    diag, logdet, spectral_density

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> round(float(rn.trace(A, np.square, rng=0)))
    338350
    """
    A = plus_identity(as_square(A), check_real(mu, "mu"))
    matvecs = _checked_budget(matvecs)
    tol = check_tolerance(tol)
    if f is None:
        _check_signs(A, psd)
        return trace_plan(A, matvecs, tol, psd, rng)

    def checked(estimate: QuadratureEstimate) -> Estimate:
        if psd:
            check_semidefinite(estimate.spectrum.nodes, A)
        return estimate

    return spectral_sum_plan(A, check_function(f), matvecs, tol, rng).then(checked)


@planned
def diag(
    A: MatrixLike,
    f: Function | None = None,
    *,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = False,
    rng: RNGLike = None,
) -> Plan[Estimate]:
    """Estimate the diagonal of A, or of f(A).

    The diagonal of a stored matrix is exact, and answers only for the entries that it reads. So is
    that of f(A), from a dense copy, if A is small or products do not settle it.

    Parameters
    ----------
    A, f, matvecs, tol, psd, rng
        As for `trace`, with `tol` in the 2-norm.

    Returns
    -------
    Estimate
        Its ``value`` is a vector, and each entry has its own interval.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> np.allclose(rn.diag(A, np.square, rng=0).value, np.diag(A @ A))
    True
    """
    A = as_square(A)
    matvecs = _checked_budget(matvecs)
    tol = check_tolerance(tol)
    if f is None:
        _check_signs(A, psd)
        return diagonal_plan(A, matvecs, tol, psd, rng)
    f = _guarded(check_function(f), A, psd)
    return function_diagonal_plan(A, f, matvecs, tol, rng)


@planned
def logdet(
    A: MatrixLike,
    *,
    mu: float = 0.0,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = True,
    rng: RNGLike = None,
) -> Plan[Estimate]:
    """Find or estimate log det(A + μI), for a positive definite A + μI.

    It is exact, by `DirectLogdet` on a dense copy if A is small. With neither `matvecs` nor `tol`,
    so it is for any dense matrix whose copy fits in memory, for a `KernelMatrix` that fits and
    takes only minutes, and for a sparse matrix whose factors are cheap; if those take only seconds,
    products must soon give 1%. Otherwise it runs `SLQ`, and factors A if that costs next to
    nothing, or if products do not settle it.

    With ``psd=False`` it is log|det A|. `SLQ` then has to work on AᴴA, and gives no lower bound
    until it has ruled out a singular A.

    Parameters
    ----------
    A, mu, matvecs, tol, rng
        As for `trace`.
    psd
        Whether A is positive definite.

    Returns
    -------
    Estimate
        Unless A is small, a `QuadratureEstimate`. Beside an exact value, it may hold a copy of A
        until its ``spectrum`` is read.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> round(float(rn.logdet(A, rng=0)), 2)  # log 100!
    363.74
    """
    A = plus_identity(as_square(A), check_real(mu, "mu"))
    return logdet_plan(A, _checked_budget(matvecs), check_tolerance(tol), bool(psd), rng)


@planned
def spectral_density(
    A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
) -> Plan[SpectralDensity]:
    """Estimate the distribution of the eigenvalues of a Hermitian matrix.

    By default it takes 32 probes to a depth of 64. A small matrix gets its eigenvalues, from a
    dense copy.

    Parameters
    ----------
    A, matvecs, rng
        As for `trace`.

    Returns
    -------
    SpectralDensity
        With ``density(x)``, ``count(low, high)`` and ``trace(f)``.

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> round(float(rn.spectral_density(A, rng=0).count(10.5, 30.5)))
    20
    """
    A = as_square(A)
    matvecs = _checked_budget(matvecs)
    return density_plan(A, matvecs, rng)


def _checked_budget(matvecs: int | None) -> int | None:
    return None if matvecs is None else check_count(matvecs, "matvecs")


def _check_signs(A: Operator, psd: bool) -> None:
    if psd and A.has_cheap_diagonal:
        check_semidefinite(A.diagonal().real, A)


def _guarded(f: Function, A: Operator, psd: bool) -> Function:
    """Have `f` refuse plainly negative Ritz values, if A is to be semidefinite."""

    def guarded(x: Array) -> Array:
        check_semidefinite(x, A)
        return np.asarray(f(x))

    return guarded if psd else f
