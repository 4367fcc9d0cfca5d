"""What the direct solvers of both kinds share: SciPy's sparse LU, and a trial of any factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.sparse import csc_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse, eps
from randnla.operators import blocks
from randnla.operators.base import Operator

REGULAR = 0.05  # If refinement moves a solution by more, the matrix is singular to rounding.
RESOLVED = 1e-4  # If it moves one by more in single precision, it is time for double.
_PROBES = 4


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

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        if B.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self.solve(B.real) + 1j * self.solve(B.imag)
        return np.asarray(self._lu.solve(B.astype(self._matrix.dtype)))


def trial(
    inverse: Callable[[Array], Array], A: Operator, size: float, rng: Generator
) -> tuple[float, bool]:
    """Solve for random vectors. Return how far refinement moves them, and whether that was stable.

    They barely move if the factors can be trusted. If they move although the solve was backward
    stable, A is singular. Its columns have norms of about `size`.
    """
    G = blocks.scale(standard_normal(rng, (A.shape[0], _PROBES), A.dtype), size**0.5)
    try:
        with np.errstate(all="ignore"):
            Z = inverse(G)
            if not (size and blocks.is_finite(Z)):
                return np.inf, False
            R = G - A @ Z
            moved = column_norms(inverse(R))
    except np.linalg.LinAlgError:
        return np.inf, False
    lengths = column_norms(Z)
    is_stable = bool((column_norms(R) <= A.shape[0] * eps(Z.dtype) * size * lengths).all())
    # Growth can make refinement look settled although the residual is as large as ever.
    is_useful = is_stable or bool((column_norms(R) <= REGULAR * column_norms(G)).all())
    return float(ratio(moved, lengths).max()) if is_useful else np.inf, is_stable
