"""SciPy's sparse LU, made safe to call and to pickle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from randnla.core.types import Array, Sparse, eps
from randnla.kernels import jit
from randnla.kernels.elimination import Factors

_SOLVES = 100  # columns, that an eigensolver may be expected to ask for
NOISE = 16  # times eps: what rounding leaves of a zero pivot, for each term of its sum


class SparseLU:
    """SuperLU's factors, in double precision. An exact zero pivot raises `LinAlgError`.

    If `is_definite`, the pivots are taken from the diagonal, as in Cholesky's method.
    """

    def __init__(self, matrix: Sparse, is_definite: bool = False) -> None:
        self._matrix = csc_array(matrix, dtype=np.result_type(matrix.dtype, np.float64), copy=True)
        self._matrix.eliminate_zeros()
        self._is_definite = is_definite
        pattern = self._matrix.indices.astype(np.intc), self._matrix.indptr.astype(np.intc)
        self._matrix.indices, self._matrix.indptr = pattern
        symmetric = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        # SuperLU is not safe on a matrix that runs out of pivots.
        if not self._matrix.diagonal().all() and structural_rank(self._matrix) < matrix.shape[0]:
            raise np.linalg.LinAlgError("A is singular by its pattern of zeros. Use rn.lstsq.")
        try:
            self._lu = splu(self._matrix, **(symmetric if is_definite else {}))
        except RuntimeError as error:
            raise np.linalg.LinAlgError("A is singular: a pivot is zero. Use rn.lstsq.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseLU, (self._matrix, self._is_definite)  # SciPy's factors do not pickle.

    def pivots(self) -> Array:
        """Return the pivot of each row, or zeros if some were taken off the diagonal."""
        is_symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        return np.asarray(self._lu.U.diagonal().real[self._lu.perm_c] * is_symmetric)

    @property
    def entries(self) -> int:
        """How many numbers the factors hold."""
        return int(self._lu.nnz)

    def root(self) -> Sparse:
        """Return an F for which a definite matrix is FFᴴ."""
        L = self._lu.L @ diags_array(np.sqrt(self._lu.U.diagonal().real))
        return L.tocsr()[self._lu.perm_r]

    def for_blocks(self) -> Callable[[Array], Array]:
        """Return `solve`, or for large definite factors our own, which is faster on blocks."""
        if not (self._is_definite and jit.worthwhile(self.entries, work=_SOLVES * self.entries)):
            return self.solve
        L, order = self._lu.L, np.argsort(self._lu.perm_r).astype(np.int32)
        is_below = L.indices != np.repeat(np.arange(len(order)), np.diff(L.indptr))
        columns = L.indptr.astype(np.int64), L.indices.astype(np.uint32), -L.data * is_below
        return Factors(order, self.pivots()[order], columns).solve

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        if B.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self.solve(B.real) + 1j * self.solve(B.imag)
        return np.asarray(self._lu.solve(B.astype(self._matrix.dtype)))


def are_sound(pivots: Array, diagonal: Array) -> bool:
    """Tell whether every pivot is more than what rounding leaves of its diagonal entry."""
    return bool((pivots > NOISE * len(pivots) * eps(pivots.dtype) * np.abs(diagonal)).all())
