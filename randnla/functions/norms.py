"""`norm`."""

import math
from contextlib import nullcontext

from randnla.core.calls import is_stopped
from randnla.core.checks import check_real
from randnla.core.errors import supervised
from randnla.core.events import observed
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.functions.room import STALLED, has_room
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import SchattenNorm
from randnla.norms.spectral import SpectralNorm
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator

_POWERS = {"nuc": 1.0, "fro": 2.0, 2: math.inf}

_PROBES = 128  # for a Frobenius norm within 6% of itself, as one standard error, on any spectrum
# The shorter sides up to which a Gram matrix beats Lanczos: of a very tall matrix, and a square.
_GRAM_TALL, _GRAM_SQUARE = 900, 600
# The shorter side up to which LAPACK's singular values beat quadrature.
_SVD_SIDE = 1500
# Up to this side and size, quadrature would take more products than a dense copy of any storage.
_TINY_SIDE, _TINY_ENTRIES = 512, 2**19
_SVD_WORK = 12  # times n³: the singular values of a triangle, at the speed of a product
_FIRST_PROBES, _MOST_PROBES = 48, 256  # The leading directions are among the first.
_LEAST_STEPS = 16


@observed
def norm(
    A: MatrixLike, ord: int | str = "fro", *, schatten: float | None = None, rng: RNGLike = None
) -> Estimate:
    """Estimate a norm, or compute it where that is as cheap.

    The Frobenius norm of a stored matrix is exact, and so is any norm of a small dense one, which
    is copied. Otherwise the spectral norm is certified to 0.1%, and other Schatten norms are within
    about 1%. The Frobenius norm of a matrix-free operator takes 128 products. If an iteration
    stalls, or quadrature outlasts LAPACK, a dense copy gives the norm if it fits in memory.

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
    """
    A, p = as_operator(A), _power(ord, schatten)
    m, n = sorted(A.shape, reverse=True)
    fits = has_room(A, m * n + 2 * n * n)
    can_factor = fits and costs.is_dense(A)
    algorithm: NormEstimator
    if p == 2:
        algorithm = FrobeniusNorm(probes=_PROBES) if A.stored_entries is None else DirectNorm(p=2)
    elif p == math.inf:
        is_narrow = n <= _GRAM_TALL - (_GRAM_TALL - _GRAM_SQUARE) * n / m
        algorithm = DirectNorm() if can_factor and is_narrow else SpectralNorm()
    else:
        is_tiny = n <= _TINY_SIDE and m * n <= _TINY_ENTRIES
        is_cheap = is_tiny or (can_factor and n <= _SVD_SIDE)
        algorithm = DirectNorm(p=p) if is_cheap else _quadrature(A, p, has_fallback=fits)
    reason = "that is cheap" if isinstance(algorithm, DirectNorm) else "it is large, or implicit"
    with supervised() if fits else nullcontext():
        estimate = chosen(algorithm, A, reason)(A, rng=rng)
    if estimate.converged or not fits or is_stopped():
        return estimate
    return chosen(DirectNorm(p=None if p == math.inf else p), A, STALLED)(A)


def _quadrature(A: Operator, p: float, *, has_fallback: bool) -> SchattenNorm:
    """If LAPACK can take over, allow the first probes only the depth that costs as much as it."""
    (m, n), full = sorted(A.shape, reverse=True), SchattenNorm(p=p)
    work = costs.qr(m, n, A.dtype) + _SVD_WORK * n**3
    steps = max(_LEAST_STEPS, int(work / costs.fused_pass(A, _FIRST_PROBES, A.dtype)))
    if not has_fallback or steps >= full.steps:
        return full
    return SchattenNorm(p=p, steps=steps, probes=_MOST_PROBES)


def _power(ord: int | str, schatten: float | None) -> float:
    if ord not in tuple(_POWERS):
        raise ValueError(f'ord must be 2, "fro" or "nuc", not {ord!r}')
    if schatten is None:
        return _POWERS[ord]
    if ord != "fro":
        raise ValueError(f"give ord={ord!r} or schatten={schatten}, not both")
    return math.inf if schatten == math.inf else check_real(schatten, "schatten", 1.0)
