"""`norm`."""

import math

from randnla.core.checks import check_real
from randnla.core.events import observed
from randnla.core.memory import fits_in_memory
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import SchattenNorm
from randnla.norms.spectral import SpectralNorm
from randnla.operators.convert import as_operator

_POWERS = {"nuc": 1.0, "fro": 2.0, 2: math.inf}


@observed
def norm(
    A: MatrixLike, ord: int | str = "fro", *, schatten: float | None = None, rng: RNGLike = None
) -> Estimate:
    """Estimate a norm, or compute it where that is as cheap.

    The Frobenius norm of a stored matrix is exact, and so is any norm of a small dense one, which
    is copied. Otherwise the spectral norm is certified to 0.1%, and other Schatten norms are within
    about 1%. The Frobenius norm of a matrix-free operator takes 128 products.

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
    can_factor = costs.is_dense(A) and fits_in_memory(m * n + 2 * n * n, A.dtype)
    algorithm: NormEstimator
    if p == 2:
        algorithm = FrobeniusNorm(probes=128) if A.stored_entries is None else DirectNorm(p=2)
    elif p == math.inf:
        algorithm = DirectNorm() if can_factor and n <= 900 - 300 * n / m else SpectralNorm()
    else:
        is_tiny = n <= 512 and m * n <= 2**19  # Quadrature would take more than n products.
        algorithm = DirectNorm(p=p) if is_tiny or (can_factor and n <= 1500) else SchattenNorm(p=p)
    reason = "that is cheap" if isinstance(algorithm, DirectNorm) else "it is large, or implicit"
    return chosen(algorithm, A, reason)(A, rng=rng)


def _power(ord: int | str, schatten: float | None) -> float:
    if ord not in tuple(_POWERS):
        raise ValueError(f'ord must be 2, "fro" or "nuc", not {ord!r}')
    if schatten is None:
        return _POWERS[ord]
    if ord != "fro":
        raise ValueError(f"give ord={ord!r} or schatten={schatten}, not both")
    return math.inf if schatten == math.inf else check_real(schatten, "schatten", 1.0)
