"""The eigenpairs of AᴴA from a rounded Gram matrix, if they can be shown to be accurate enough.

By Weyl's inequality, rounding errors of norm δ move each eigenvalue by at most δ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_evd import Tridiagonal
from randnla.classical.dense_svd import direct_rounding
from randnla.core.scaling import norm
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps, in_double, is_single
from randnla.lowrank.accuracy import ROUNDING, Truncation, least_weight, residual_share
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size

SINGLE_EPS = eps(np.dtype(np.float32))

_USUAL_LOSS = 2 * SINGLE_EPS  # of its norm: what a Gram matrix loses along one vector
_USUAL_RESIDUAL = 4  # eps times that norm: the same, with the eigenproblem's share
_PROBES = 16
_MIN_MIXED_WIDTH = 200  # beyond four times that of the last step, which single precision must earn
_CLOSE = 1e-3  # the least relative gap between eigenvalues at which their vectors are vouched for
_MIN_TAIL = 30  # times its rounding error, for the error of the approximation to be known
_LEAST_SPARE = 8  # vectors beyond those that are wanted,
_SPARE_SHARE = 5  # or one for each so many of them
_MOST_SINGLE_ASPECT = 10  # Beyond it, the eigenproblem is too small a part of the work to save on.
_FLAT = 3  # times the effective rank: how many values are likely to be within 1% of the largest


class Pairs(NamedTuple):
    """Eigenpairs of AᴴA, and where they were cut.

    Attributes
    ----------
    total, delta
        The trace of the Gram matrix, and δ: a bound on the norm of its error.
    residual
        The likely size of the largest ‖Aᴴu − σv‖.
    AV
        Two factors of that product, if it has been made.
    """

    w: Array
    V: Array
    truncation: Truncation
    total: float
    delta: float
    residual: float
    AV: tuple[Array, Array] | None = None


def is_single_loss(loss: float) -> bool:
    """Tell whether a Gram matrix with this loss was rounded in single precision."""
    return loss > SINGLE_EPS


def can_refine(size: Size) -> bool:
    """Tell whether a last step on A costs less than squaring in double precision would have."""
    width = size.k + _spare(size.k) + _PROBES
    return size.n >= _MIN_MIXED_WIDTH + 4 * width and not size.medium.is_slow


def can_solve_in_single(size: Size, rtol: float) -> bool:
    """Tell whether the eigenproblem is worth trying in single precision, on a flat spectrum."""
    is_coarse = rtol > _MIN_TAIL * direct_rounding(size.n, size.dtype)
    return is_single(size.dtype) and is_coarse and size.m < _MOST_SINGLE_ASPECT * size.n


def trusted_pairs(
    G: Array,
    loss: float,
    A: Operator,
    cap: int,
    tol: float | None,
    rtol: float,
    rng: Generator,
    *,
    refine: bool = False,
) -> Pairs | None:
    """Return the wanted eigenpairs of AᴴA, if each value is within `rtol` and the tail is known.

    G is AᴴA but for a share `loss` of it. The pairs take a last step on A if told to `refine`, or
    if single precision leaves a doubt.
    """
    size = Size.of(A, k=cap)
    total = float(G.diagonal().real.sum())
    if not total > 0:
        return None
    has_spares = refine or (is_single_loss(loss) and tol is None and can_refine(size))
    count = cap
    if has_spares:  # One more value bounds all that the spare vectors leave out.
        count += _spare(cap) + 1
    frobenius = norm(G)

    # The eigenvalues, and the rank. On a flat spectrum, single precision may be enough for them.
    precisions = [G.dtype]
    is_flat = cap <= _FLAT * (total / frobenius) ** 2
    if is_single_loss(loss) and tol is None and is_flat and can_solve_in_single(size, rtol):
        precisions.insert(0, A.dtype)
    for dtype in precisions:
        tridiagonal = Tridiagonal(G, dtype)
        w = tridiagonal.leading_values(count)
        # In double precision, `loss` covers the eigensolver's error too.
        solver_error = direct_rounding(size.n, dtype) * w[0] if is_single(dtype) else 0.0
        truncation = _truncation(w[:cap] / total, loss + cap * solver_error / total, tol, size)
        if truncation is not None and 2 * solver_error <= rtol * w[truncation.rank - 1]:
            break
    else:
        return None
    k = truncation.rank
    if is_single_loss(loss) and not is_single(A.dtype) and _would_turn_vectors(w, k, rtol):
        return None

    # δ must be within rtol of the k-th value. A last step needs only a gap to the spare ones.
    allowance = rtol * w[k - 1]
    most = allowance
    if has_spares:
        most = max(allowance, (w[k - 1] - w[-1]) / 2)
    delta = loss * frobenius + solver_error
    # In single precision the usual error is so far below the worst that it is worth a pass.
    if is_single_loss(loss) and delta > most > SINGLE_EPS * w[0] / 4:
        delta = _measured_error(G, A, rng) + solver_error
    if delta > most:
        return None

    # The eigenvectors: as they are, or after a Rayleigh–Ritz step on A.
    if delta <= allowance and not refine:
        precision = SINGLE_EPS if is_single_loss(loss) else eps(dtype)
        residual = _USUAL_RESIDUAL * precision * w[0] / math.sqrt(w[k - 1])
        return Pairs(w[:k], tridiagonal.leading_vectors(k), truncation, total, delta, residual)
    V = tridiagonal.leading_vectors(count - 1)
    del tridiagonal
    step = rayleigh_ritz(A, V, k, w[-1] + delta, rng)
    if step.error > rtol and delta > allowance:
        return None
    return Pairs(step.w, step.V, truncation, total, delta, step.residual, step.AV)


def _truncation(shares: Array, loss: float, tol: float | None, size: Size) -> Truncation | None:
    """Choose the rank from the leading shares of the trace, unless `loss` hides the tail."""
    tails = np.maximum(1 - np.cumsum(shares), 0)
    bounds = tails + loss
    if len(shares) == size.n:  # A full basis leaves only the rounding of the factors.
        tails[-1] = 0
        bounds[-1] = (ROUNDING * eps(size.dtype)) ** 2

    k = len(shares)
    if tol is not None and np.any(bounds <= tol**2):
        k = int(np.argmax(bounds <= tol**2)) + 1
    is_rank_in_doubt = tol is not None and tol**2 < _MIN_TAIL * loss
    if is_rank_in_doubt or (k < size.n and tails[k - 1] < _MIN_TAIL * loss):
        return None
    return Truncation(k, math.sqrt(tails[k - 1]), math.sqrt(bounds[k - 1]), tol)


def _would_turn_vectors(w: Array, k: int, rtol: float) -> bool:
    """Tell whether squaring in single precision leaves residuals that are large for the spread."""
    s = np.sqrt(np.maximum(w, 0))
    spread = s[0] - s[min(k, len(s) - 1)]
    # A residual is about the error of the Gram matrix, over its singular value.
    return bool(_USUAL_LOSS * w[0] > residual_share(rtol / 2) * spread * s[k - 1])


class RitzStep(NamedTuple):
    """Ritz pairs as in `Pairs`, with a bound on their relative error."""

    w: Array
    V: Array
    AV: tuple[Array, Array]
    residual: float
    error: float


def rayleigh_ritz(A: Operator, V: Array, k: int, beyond: float, rng: Generator) -> RitzStep:
    """Take a Rayleigh–Ritz step in one pass, and keep k pairs.

    Outside the span of V, AᴴA is at most `beyond`. Let the Ritz values be Θ, the least that is kept
    be η above `beyond`, and the residuals be R. By the Schur complement, each value is then within
    ε = ‖RΘ^−½‖²/η of the truth. Its vector has turned by about ε/g towards another at a relative
    gap of g, and by √(εθ/η) out of the span. Probes that ride with V measure R.
    """
    width = V.shape[1]
    double = in_double(V.dtype)
    probes = _probes(len(V), V.dtype, rng)
    with quiet_blas(A.stored_entries):
        # One product gives both VᴴAᴴAV, and what probes outside the span of V see of R.
        probes -= V @ (V.conj().T @ probes)
        Y = A @ np.hstack([V, probes]).astype(A.dtype)
        H = blocks.inner(Y, Y).astype(double)

        theta, W = np.linalg.eigh(H[:width, :width])
        theta = theta[::-1]
        W = W[:, ::-1]
        kept = theta[:k], V @ W[:, :k], (Y[:, :width], W[:, :k])
        gap = theta[k - 1] - beyond
        if not min(gap, theta[-1]) > 0:
            return RitzStep(*kept, math.inf, math.inf)
        seen = np.linalg.norm(H[width:, :width] @ W / np.sqrt(theta), 2)

    error = seen**2 / _least_weight(double) / gap
    rounding = 2 * ROUNDING * eps(A.dtype) * math.sqrt(theta[0] / theta[k - 1])
    turn = math.sqrt(error * theta[k - 1] / gap)
    return RitzStep(*kept, seen / math.sqrt(_PROBES), max(error + rounding, _CLOSE * turn))


def _spare(k: int) -> int:
    """Return how many more vectors make a gap between the wanted values and those left out."""
    return max(_LEAST_SPARE, k // _SPARE_SHARE)


def _measured_error(G: Array, A: Operator, rng: Generator) -> float:
    """Bound ‖G − AᴴA‖₂, with high probability, by products in double precision."""
    probes = _probes(len(G), G.dtype, rng)
    with quiet_blas(A.stored_entries):
        return norm(G @ probes - A.gram_product(probes)) / math.sqrt(_least_weight(G.dtype))


def _probes(n: int, dtype: DType, rng: Generator) -> Array:
    return standard_normal(rng, (n, _PROBES), np.dtype(np.float64)).astype(dtype)


def _least_weight(dtype: DType) -> float:
    """Real probes have this much squared weight on a unit vector, or on its larger part."""
    weight = least_weight(_PROBES)
    return weight / 2 if dtype.kind == "c" else weight
