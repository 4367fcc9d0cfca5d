"""Leading eigenpairs of a kernel matrix, from its columns and a few products.

Columns are far cheaper than products there. They give A ≈ FFᵀ, with a semidefinite remainder E. A
product with the leading eigenvectors V of FFᵀ gives their residuals EV, and with those the Nyström
approximation EV(VᵀEV)⁻¹VᵀE of the remainder, which joins FFᵀ. So each product divides the error of
V by about the gap to the eigenvalues outside it, over ‖E‖. Lanczos has the eigenvalues themselves
in the place of ‖E‖.
"""

import math

import numpy as np
from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.core.scaling import column_norms
from randnla.core.types import Array, eps
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.spectral.evd import small_evd
from randnla.lowrank.spectral.growing import Approximation
from randnla.lowrank.spectral.partial_cholesky import PartialCholesky
from randnla.operators import blocks
from randnla.operators.base import Operator

_RANK_PER_ROOT = 4  # times √n: the pivots that cost about half of a product
_RANK_PER_PAIR = 4
_FACTOR_ENTRIES = 2**27  # one GB
_JOINED = 2**20  # entries, up to which a copy is cheaper than so few products by panels
_DOUBLING_GAIN = 3  # what twice the pivots may be hoped to divide the error by
_ERROR = 4  # times tr(E)/rank: how far an eigenvalue of FFᵀ may be below that of A
_CLEAR = 4  # times that: the least eigenvalue that is sure to have drawn pivots
_LEAST_EXTRA = 4  # vectors in a block, beyond k
_MOST_EXTRA = 32  # and beyond 2k
_MOST_PRODUCTS = 6


def refined_pairs(A: Operator, k: int, tol: float, rng: Generator) -> tuple[Array, Array] | None:
    """Return k pairs of a real semidefinite A, with residuals within `tol` of their eigenvalues.

    Return ``None`` unless the remainder is too small to hide a wanted pair. A direction of weight λ
    escapes r pivots with a chance of about exp(−rλ/tr E), which is then at most exp(−16).
    """
    start = _approximation(A, k, rng)
    if start is None:
        return None
    F, error = start
    width = min(max(_count_candidates(F, k, _CLEAR * error), k + _LEAST_EXTRA), 2 * k + _MOST_EXTRA)
    noise = ROUNDING * max(eps(A.dtype), A.accuracy) * F.size

    with quiet_blas(A.stored_entries):
        w, V = _leading(F, width)
        for _ in range(_MOST_PRODUCTS):
            AV = A @ V
            residuals = column_norms(AV[:, :k] - V[:, :k] * w[:k])
            F = _with_remainder(F, V, AV, noise)
            w, V = _leading(F, width)
            if np.all(residuals <= tol * w[:k]):
                # Rounding in FᵀF leaves the vectors of small eigenvalues not quite orthonormal.
                return w[:k], blocks.qr(V[:, :k])[0]
    return None


def _approximation(A: Operator, k: int, rng: Generator) -> tuple[Approximation, float] | None:
    """Return FFᵀ and the error of its eigenvalues, if that leaves the k leading ones clear."""
    n = A.shape[0]
    most = min(n // 2, _FACTOR_ENTRIES // n)
    first = min(max(int(_RANK_PER_ROOT * math.sqrt(n)), _RANK_PER_PAIR * k), most)
    ranks = sorted({first, min(2 * first, most)})
    cholesky = PartialCholesky(A, ranks[-1], rng)
    for rank in ranks:
        cholesky.grow(rank)
        if cholesky.rank < k:
            return None
        F = Approximation((cholesky.F,), cholesky.F.T @ cholesky.F, cholesky.rank)
        error = _ERROR * float(cholesky.residual.sum()) / rank
        if _is_clear(F, k, error):
            return F, error
        if not _is_clear(F, k, error / _DOUBLING_GAIN):
            return None
    return None


def _is_clear(F: Approximation, k: int, error: float) -> bool:
    """Tell whether the k-th eigenvalue is well above the error, and few enough are near it."""
    if F.rank < k or F.eigenpairs[0][k - 1] < _CLEAR * error:
        return False
    return _count_candidates(F, k, error) <= 2 * k + _MOST_EXTRA


def _count_candidates(F: Approximation, k: int, error: float) -> int:
    """Count the eigenvalues that could be among the first k."""
    w = F.eigenpairs[0]
    return int(np.sum(w >= w[k - 1] - error))


def _leading(F: Approximation, width: int) -> tuple[Array, Array]:
    w, W = F.eigenpairs
    return w[:width], F.times(W[:, :width] / np.sqrt(w[:width]))


def _with_remainder(F: Approximation, V: Array, AV: Array, noise: float) -> Approximation:
    """Append the Nyström approximation of E from V, shifted so that rounding cannot overshoot."""
    EV = AV - F.times(F.inner(V))
    curvatures, W = small_evd(blocks.inner(V, EV))
    panel = blocks.times(EV, W / np.sqrt(np.abs(curvatures) + noise))
    return F.appended(panel, len(F.gram) + panel.shape[1], _JOINED)
