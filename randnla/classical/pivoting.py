"""Choosing columns by the pivots of a deterministic factorisation."""

from abc import abstractmethod

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.backend.householder import HouseholderQR
from randnla.classical.dense_svd import OBLONG
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_rank
from randnla.core.events import observed
from randnla.core.fields import real
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators.base import Operand
from randnla.operators.convert import as_operator


class ColumnSelector(Algorithm):
    """A way to choose columns that nearly span the rest.

    Built in: `IntermediateKDPP`, `KDPP`, `LUPP`, `LeveragePivotSelector`, `LeverageSelector`,
    `QRCP`, `ROCS1`, `StrongRRQR`, `SwapChainDPP`.
    """

    @abstractmethod
    def __call__(self, A: Operand, k: int, *, rng: RNGLike = None) -> Array:
        """Return `k` distinct column indices, the most important first where that has a meaning."""


class Pivoting(ColumnSelector):
    """A selector that factors a dense matrix, usually a wide sketch, given as an array.

    Built in: `LUPP`, `QRCP`, `StrongRRQR`.
    """

    @abstractmethod
    @override
    def __call__(self, A: Array, k: int, *, rng: RNGLike = None) -> Array:
        """Return the first `k` pivots of a factorisation ``A[:, J] = F T``, with triangular T."""


@frozen(kw_only=True)
class QRCP(Pivoting):
    """QR with column pivoting, by LAPACK's ``geqp3``: the usual choice.

    A full factorisation: it makes a dense copy.

    References
    ----------
    Businger and Golub (1965). Linear least squares solutions by Householder transformations.
    """

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        k = check_rank(k, A)
        return pivoted_triangle(A.toarray())[1][:k]


@frozen(kw_only=True)
class LUPP(Pivoting):
    """LU with partial pivoting of the transpose: several times faster than `QRCP`.

    The first k pivots depend on the first k rows alone, of which it makes a dense copy, and it
    answers only for the entries that it reads. So it is as good as `QRCP` on a random sketch, and
    no good on a matrix as it comes.

    References
    ----------
    Dong and Martinsson (2023). Simpler is better: a comparative study of randomized pivoting
    algorithms for CUR and interpolative decompositions.
    """

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        k = check_rank(k, A)
        Y = np.asfortranarray(A.rows(np.arange(k)).T)
        Y *= unit_scale(np.abs(Y).max(axis=0), Y.dtype)
        getrf = scipy.linalg.get_lapack_funcs("getrf", (Y,))
        _, swaps, _ = getrf(Y, overwrite_a=True)

        J = np.arange(A.shape[1])
        for i, swap in enumerate(swaps):
            J[i], J[swap] = J[swap], J[i]
        return J[:k]


@frozen(kw_only=True)
class StrongRRQR(Pivoting):
    """Strong rank-revealing QR: `QRCP`, then swaps until none would enlarge the volume by `f`.

    For when a guarantee matters. No interpolation coefficient exceeds `f`, and the singular values
    of the chosen and the remaining parts are within √(1 + f²k(n − k)) of those of A, even for
    Kahan's matrix. A full factorisation: it makes a dense copy.

    Parameters
    ----------
    f
        The bound on the coefficients, above 1.

    References
    ----------
    Gu and Eisenstat (1996). Efficient algorithms for computing a strong rank-revealing QR
    factorization.
    """

    f: float = real(2.0, minimum=1.0, strict=True)

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        k = check_rank(k, A)
        R, J = pivoted_triangle(A.toarray())
        R = R * unit_scale(abs(R[0, 0]), R.dtype)
        r = int(np.sum(np.abs(R.diagonal()[:k]) > eps(R.dtype)))

        # Of the r columns that are independent, swap out the one that most enlarges the volume.
        while 0 < r < len(J):
            growth = _volume_growth(R, r)
            i, j = np.unravel_index(np.argmax(growth), growth.shape)
            if growth[i, j] <= self.f:
                break
            order = np.arange(len(J))
            order[[i, r + j]] = r + j, i
            swapped = _retriangulated(R[:, order], r)
            if _log_volume(swapped, r) <= _log_volume(R, r) + np.log(self.f) / 2:
                break  # The promised growth was a rounding error.
            R = swapped
            J = J[order]
        return J[:k]


def pivoted_triangle(G: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Return R and J of ``G[:, J] = Q R``. A tall matrix is first reduced, which is faster."""
    reduced = HouseholderQR(G, overwrite=overwrite).R if len(G) > OBLONG * G.shape[1] else G
    R, J = scipy.linalg.qr(reduced, mode="r", pivoting=True, check_finite=False)
    return R[: min(G.shape)], J.astype(np.intp)


def pivoted_lu(Y: Array) -> tuple[Array, Array, Array]:
    """Return L, U and I with ``Y = L U``, where ``L[I]`` is unit lower trapezoidal."""
    if not Y.size:
        return Y, Y[:0], np.arange(len(Y))
    units = unit_scale(column_norms(Y), Y.dtype)
    places, L, U = scipy.linalg.lu(Y * units, p_indices=True, check_finite=False)
    return L[places].astype(Y.dtype), (U / units).astype(Y.dtype), np.argsort(places)


def _volume_growth(R: Array, r: int) -> Array:
    """Return by how much swapping each chosen column for each other one scales |det R₁₁|."""
    # It is the hypotenuse of (R₁₁⁻¹R₁₂)ᵢⱼ and ‖row i of R₁₁⁻¹‖·‖column j of R₂₂‖.
    right = np.hstack([np.eye(r, dtype=R.dtype), R[:r, r:]])
    solved = scipy.linalg.solve_triangular(R[:r, :r], right, check_finite=False)
    with np.errstate(all="ignore"):
        coupling = np.outer(column_norms(solved[:, :r].T), column_norms(R[r:, r:]))
        return np.nan_to_num(np.hypot(np.abs(solved[:, r:]), coupling), nan=np.inf)


def _retriangulated(R: Array, r: int) -> Array:
    return np.asarray(np.linalg.qr(R[:, :r], mode="complete").Q.conj().T @ R)


def _log_volume(R: Array, r: int) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(R.diagonal()[:r], dtype=np.float64)).sum())
