"""Better-conditioned and orthonormal bases for the columns of a block."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.events import observed
from randnla.core.repairs import note
from randnla.core.scaling import column_norms, norm, unit_scale
from randnla.core.types import Array, ArrayLike, RNGLike, eps
from randnla.operators import blocks

_ORTHONORMAL_CONDITION = 2  # One pass then loses orthogonality by only a few eps.
_SQUARING_MARGIN = 0.1  # below the condition number 1/√eps, at which XᴴX is singular
_GROWTH_FLOOR = 8  # with 2√k: about the eps by which Householder QR itself misses X
_BROKE_DOWN = "CholeskyOrth: the block was too ill conditioned, so Householder QR took over"


class Stabilizer(Algorithm):
    """A way to keep the columns of a block from collapsing onto each other.

    Built in: `CholeskyOrth`, `HouseholderOrth`, `LUStabilizer`, `RandomizedCholeskyOrth`.
    """

    @abstractmethod
    def __call__(self, X: Array, *, rng: RNGLike = None) -> Array:
        """Return min(m, k) well-conditioned columns whose range contains that of the m×k `X`."""


class Orth(Stabilizer):
    """A stabilizer whose columns are orthonormal.

    Built in: `CholeskyOrth`, `HouseholderOrth`, `RandomizedCholeskyOrth`.
    """

    @abstractmethod
    @override
    def __call__(self, X: Array, *, rng: RNGLike = None) -> Array:
        """Return min(m, k) orthonormal columns whose range contains that of the m×k `X`."""


@frozen(kw_only=True)
class HouseholderOrth(Orth):
    """Householder QR: the reference, at about twice the cost of `CholeskyOrth`."""

    @override
    @observed
    def __call__(self, X: ArrayLike, *, rng: RNGLike = None) -> Array:
        return blocks.qr(blocks.check_tall(X, "X"))[0]


@frozen(kw_only=True)
class CholeskyOrth(Orth):
    """Cholesky QR, twice if need be: the fastest on tall blocks, and as reliable as Householder.

    Whenever its own factor shows that orthogonality or range would be lost, it is Householder QR.
    That is listed in ``repairs``, and is done even inside `literal`. Otherwise, once or twice::

        RᴴR = XᴴX
        X = XR⁻¹

    References
    ----------
    Yamamoto, Nakatsukasa, Yanagisawa and Fukaya (2015). Roundoff error analysis of the
    CholeskyQR2 algorithm.
    """

    @override
    @observed
    def __call__(self, X: ArrayLike, *, rng: RNGLike = None) -> Array:
        X = blocks.check_tall(X, "X")
        factors = _cholesky_qr(X)
        if factors:
            P, C, _ = factors
            return blocks.times(P, C)
        if X.shape[0] >= X.shape[1]:
            note(_BROKE_DOWN)
        return blocks.qr(X)[0]


@frozen(kw_only=True)
class LUStabilizer(Stabilizer):
    """The permuted L factor of LU with partial pivoting: enough between power iterations.

    Across workers, where each pivot would take a round of messages, it is `CholeskyOrth`.

    References
    ----------
    Li, Linderman, Szlam, Stanton, Kluger and Tygert (2017). Algorithm 971: an implementation of
    a randomized algorithm for principal component analysis.
    """

    @override
    @observed
    def __call__(self, X: ArrayLike, *, rng: RNGLike = None) -> Array:
        X = blocks.check_tall(X, "X")
        if not isinstance(X, np.ndarray):
            return fast_qr(X)[0]
        X = X * unit_scale(column_norms(X), X.dtype)
        return np.asarray(scipy.linalg.lu(X, permute_l=True, check_finite=False)[0], X.dtype)


def fast_qr(X: Array) -> tuple[Array, Array]:
    """Return economic QR factors as accurate as Householder's, by Cholesky QR where that is so."""
    P, C, R = unmultiplied_qr(X)
    return (P if C is None else blocks.times(P, C)), R


def unmultiplied_qr(X: Array) -> tuple[Array, Array | None, Array]:
    """Do as `fast_qr` does, but return Q as P and a small C, for a caller who will rotate it.

    Q is PC, or P itself if C is ``None``.
    """
    factors = _cholesky_qr(X)
    if factors:
        return factors
    Q, R = blocks.qr(X)
    return Q, None, R


def _cholesky_qr(X: Array) -> tuple[Array, Array, Array] | None:
    """Return P, C and R with X = PCR and orthonormal PC, unless that would lose accuracy."""
    if X.shape[0] < X.shape[1]:
        return None
    first = _cholesky_factor(X)
    if first is None:
        return None
    if first.condition <= _ORTHONORMAL_CONDITION:
        return X, first.inverse, first.R

    P = blocks.times(X, first.inverse)
    second = _cholesky_factor(P)
    if second is not None and second.condition <= _ORTHONORMAL_CONDITION:
        return P, second.inverse, second.R @ first.R
    return None


class _Factor(NamedTuple):
    """RᴴR = XᴴX. The square of `condition` is the loss of orthogonality in XR⁻¹, in eps."""

    R: Array
    inverse: Array
    condition: float


def _cholesky_factor(X: Array) -> _Factor | None:
    """Factor XᴴX, unless it is out of range or too ill conditioned.

    Only NumPy's BLAS is called: alternating with SciPy's sets their idle threads fighting.
    """
    k = X.shape[1]
    limits = np.finfo(X.dtype)
    with np.errstate(all="ignore"):
        G = blocks.inner(X, X)
    squares = G.diagonal().real
    if not ((squares > limits.tiny / limits.eps**2) & (squares < limits.max / 4)).all():
        return None

    # Factor it with a unit diagonal, so that the lengths of the columns do not count.
    lengths = np.sqrt(squares)
    try:
        R = np.linalg.cholesky(G / lengths / lengths[:, None], upper=True)
    except np.linalg.LinAlgError:
        return None
    inverse = np.linalg.inv(R)
    sizes = column_norms(inverse)

    # Multiplying by an inverse, unlike substitution, leaves X − QR larger than eps by this much.
    growth = column_norms(sizes[:, None] * R).max()
    is_resolved = norm(sizes) < _SQUARING_MARGIN / math.sqrt(eps(X.dtype))
    if not (is_resolved and growth <= _GROWTH_FLOOR + 2 * math.sqrt(k)):
        return None
    condition = math.sqrt(norm(inverse @ inverse.conj().T - np.eye(k)) + 1)
    return _Factor(R * lengths, inverse / lengths[:, None], condition)
