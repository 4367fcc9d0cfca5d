"""`norm` and `cond`."""

import math

from randnla.core.checks import check_real
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.norms.estimate import Estimate
from randnla.operators.convert import as_operator
from randnla.routes.condition import cond_plan
from randnla.routes.norms import norm_plan
from randnla.routes.plan import Plan

_POWERS = {"nuc": 1.0, "fro": 2.0, 2: math.inf}


@planned
def norm(
    A: MatrixLike, ord: int | str = "fro", *, schatten: float | None = None, rng: RNGLike = None
) -> Plan[Estimate]:
    """Estimate a norm, or compute it where that is as cheap.

    The Frobenius norm of a stored matrix is exact. So is any norm that `DirectNorm` gives for
    about the cost of an estimate, though it may make a dense copy. Otherwise the spectral norm is
    certified to 0.1%, and other Schatten norms are within about 1%. The Frobenius norm of a
    matrix-free operator takes 128 products. If an iteration stalls, or spends the budget that
    `explain` shows, `DirectNorm` takes over wherever it fits in memory.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    ord
        ``2``, ``"fro"`` or ``"nuc"``, as in NumPy.
    schatten
        In place of `ord`, the p ≥ 1 of (Σσᵢᵖ)^(1/p).
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Estimate
        It converts with ``float()``, and has ``interval(level)``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> round(float(rn.norm(A, 2, rng=0)), 3), round(float(rn.norm(A, "nuc", rng=0)), 3)
    (1.0, 2.0)
    """
    A = as_operator(A)
    return norm_plan(A, _power(ord, schatten), rng)


@planned
def cond(A: MatrixLike, *, rtol: float = 1e-2, rng: RNGLike = None) -> Plan[Estimate]:
    """Estimate the condition number in the 2-norm: the largest singular value over the least.

    As in NumPy, a matrix of any shape has min(m, n) values. A small one is copied for LAPACK's SVD.
    Any other is factored, by LU if it is square and by Cholesky or QR if not, and Lanczos finds
    the norm of the inverse. If it is sparse or implicit, Lanczos on A itself is tried first, for
    a part of the time that factors would take. The work is in double precision.

    A matrix that is singular to working precision gives ``inf``, or a value near 1/eps or beyond.
    Then, and if no factors fit in memory and Lanczos does not reach the least value, the interval
    ends at infinity, with ``converged=False`` and a `ConvergenceWarning`.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    rtol
        The relative accuracy, which holds but for a chance of one in a million. The value is
        usually far closer.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Estimate
        It converts with ``float()``, and has ``interval(level)``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, np.geomspace(1, 1e-6, 100), rng=0)
    >>> f"{rn.cond(A, rng=0):.2e}"
    '1.00e+06'
    """
    A = as_operator(A)
    return cond_plan(A, check_real(rtol, "rtol", strict=True), as_generator(rng))


def _power(ord: int | str, schatten: float | None) -> float:
    if ord not in tuple(_POWERS):
        raise ValueError(f'ord must be 2, "fro" or "nuc", not {ord!r}')
    if schatten is None:
        return _POWERS[ord]
    if ord != "fro":
        raise ValueError(f"give ord={ord!r} or schatten={schatten}, not both")
    return math.inf if schatten == math.inf else check_real(schatten, "schatten", 1.0)
