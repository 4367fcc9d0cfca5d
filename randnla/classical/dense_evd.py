"""The leading eigenpairs of a dense Hermitian matrix, without paying for the other vectors."""

from contextlib import AbstractContextManager, suppress

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs, lapack

from randnla.backend.blas import quiet_blas
from randnla.classical.orthogonalization import fast_qr
from randnla.core.scaling import unit_scale
from randnla.core.types import Array, DType, is_single
from randnla.operators import costs
from randnla.operators.squares import THREADED_ORDER

_BLOCK = 64  # reflectors that LAPACK is given room to apply at once
_WAKING_ORDER = 100  # Below it, LAPACK leaves its threads asleep.
_FEW = 3  # A subset of a tridiagonal matrix's eigenvectors is the faster, up to one in so many.
_REDUCTION = 0.3  # of a whole eigenproblem's cost
_VECTOR_ENTRY = 3e-7  # the cost of each entry of T's eigenvectors
_CAN_DIVIDE = hasattr(lapack, "dstevd")  # and conquer, from SciPy 1.16

Pairs = tuple[Array, Array]


class Tridiagonal:
    """G = QTQᴴ by Householder reflections in `dtype`. The real T is solved in double precision."""

    def __init__(self, G: Array, dtype: DType) -> None:
        n = len(G)
        self._unit = float(unit_scale(np.abs(G.diagonal()).max(), G.dtype))
        copy = np.empty((n, n), dtype, order="F")
        with np.errstate(under="ignore"):
            np.multiply(G if G.flags.f_contiguous else G.T.conj(), self._unit, out=copy)
        self._names = ("hetrd", "unmqr") if dtype.kind == "c" else ("sytrd", "ormqr")
        reduce = get_lapack_funcs(self._names[0], dtype=dtype)
        with _threads_for(n):
            reduced = reduce(copy, lower=True, lwork=_BLOCK * n, overwrite_a=True)
        self._reflectors, diagonal, beside, self._tau, _ = reduced
        self._T = (diagonal.astype(np.float64), beside.astype(np.float64))
        self._pairs: Pairs = (np.zeros(0), np.zeros((n, 0)))  # the leading ones found so far

    def leading_values(self, k: int) -> Array:
        """Return the k largest eigenvalues, descending. Only all come without vectors."""
        if k < len(self._T[0]) or k == len(self._pairs[0]):
            w = self._solved(k)[0]
        else:
            w = eigvalsh_tridiagonal(*self._T, lapack_driver="sterf")[::-1][:k]
        return w / self._unit

    def leading_vectors(self, k: int) -> Array:
        """Return their orthonormal vectors."""
        V = self._solved(k)[1].astype(self._reflectors.dtype, order="F")
        if len(V) > 1:
            # Q leaves the first row alone, and acts on the others as the Q of a QR factorisation.
            apply = get_lapack_funcs(self._names[1], dtype=V.dtype)
            workspace = _BLOCK * (k + _BLOCK + 1)
            with _threads_for(len(V)):
                V[1:] = apply("L", "N", self._reflectors[1:, :-1], self._tau, V[1:], workspace)[0]
        return V

    def _solved(self, k: int) -> Pairs:
        """Return the leading pairs of T, which are kept."""
        if k > len(self._pairs[0]):
            with _threads_for(len(self._T[0])):
                self._pairs = _leading_of_tridiagonal(*self._T, k, self._reflectors.dtype)
        w, Z = self._pairs
        return w[:k], Z[:, :k]


def leading_pairs(G: Array, k: int) -> Pairs:
    """Return the k largest eigenvalues, descending, and their vectors."""
    tridiagonal = Tridiagonal(G, G.dtype)
    V = tridiagonal.leading_vectors(k)
    return tridiagonal.leading_values(k), V


def leading_pairs_cost(n: int, k: int, dtype: DType) -> float:
    """The reduction in `dtype`, the pairs of T, and carrying those back."""
    solving = _VECTOR_ENTRY * n * min(k, n / _FEW)
    return _REDUCTION * costs.eigh(n, dtype) + solving + costs.flops(4 * n * n * k, dtype)


def _threads_for(n: int) -> AbstractContextManager[None]:
    """Keep a small problem on one thread: others would gain little, and spin on after it."""
    return quiet_blas(THREADED_ORDER**2 if _WAKING_ORDER <= n < THREADED_ORDER else None)


def _leading_of_tridiagonal(diagonal: Array, beside: Array, k: int, dtype: DType) -> Pairs:
    """Solve for vectors that are orthonormal to the precision of `dtype`."""
    n = len(diagonal)
    with suppress(np.linalg.LinAlgError):  # In a tight cluster, MRRR can fail, or lose count.
        if _FEW * k > n and _CAN_DIVIDE:
            w, Z = eigh_tridiagonal(diagonal, beside, lapack_driver="stevd")
            return w[::-1][:k], Z[:, ::-1][:, :k]
        w, Z = eigh_tridiagonal(
            diagonal, beside, select="i", select_range=(n - k, n - 1), lapack_driver="stemr"
        )
        if len(w) == k:
            Z = Z[:, ::-1].copy(order="F")
            with _threads_for(n), quiet_blas(n * n):  # NumPy's threads would fight SciPy's.
                return w[::-1], (Z if is_single(dtype) else fast_qr(Z)[0])
    w, Z = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return w[::-1][:k], Z[:, ::-1][:, :k]
