"""Matrices held in any SciPy sparse format."""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array
from typing_extensions import override

from randnla.core.scaling import norm, unit_scale
from randnla.core.types import Array, DType, Sparse, in_double, working_dtype
from randnla.kernels import jit, products
from randnla.kernels.lanczos import SparseRecurrence
from randnla.kernels.threads import spans
from randnla.operators.adjoint import Transposable
from randnla.operators.base import Operator, SparseForm

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp

_BAND_ENTRIES = 2**20
_SMALL = 2**15  # So few nonzeros stay in cache, and nothing is gained by fusing two products.


class _Compressed:
    """A sparse matrix and, from its first use, the CSR form of its tall orientation.

    Compressing the long axis streams the long vectors, and leaves only the short ones to be
    reached at random. A matrix already in that form is shared, not copied.
    """

    def __init__(self, matrix: Sparse, dtype: DType) -> None:
        self.given, self.dtype = matrix, dtype
        self.is_tall = matrix.shape[0] > matrix.shape[1] or (
            matrix.shape[0] == matrix.shape[1] and matrix.format != "csc"
        )

    @cached_property
    def tall(self) -> Sparse:
        matrix = self.given if self.is_tall else self.given.T
        matrix = csr_array(matrix.astype(self.dtype, copy=False))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    @cached_property
    def wide(self) -> Sparse:
        """The transpose: a view, which takes as long to make as a small product does."""
        return self.tall.T

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "wide"}


class SparseOperator(Transposable):
    """A sparse matrix. Products with it are dense, but it is never densified itself."""

    def __init__(self, matrix: Sparse, name: str = "A") -> None:
        super().__init__(working_dtype(matrix.dtype, name), matrix.shape, name)
        self._compressed = _Compressed(matrix, self.dtype)
        self._is_tall = self._compressed.is_tall
        self.stored_entries = min(int(matrix.nnz), self.shape[0] * self.shape[1])

    @property
    def _matrix(self) -> Sparse:
        return self._compressed.tall if self._is_tall else self._compressed.wide

    @override
    def _product(self, X: Array) -> Array:
        return products.multiply(self._matrix, X)

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        transposed = self._compressed.wide if self._is_tall else self._compressed.tall
        return products.multiply(transposed, Y.conj()).conj()

    @override
    def _sparse_product(self, X: Sparse) -> Array:
        return products.multiply(self._matrix, X)

    @override
    def _weighted(self, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
        X = X.astype(np.result_type(self.dtype, X.dtype), copy=False)
        if self._compressed.tall.data.size < _SMALL:
            return super()._weighted(X, B, w)
        return products.fused(self._matrix, X, B, w)

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        return S._sparse_product(self._matrix)

    @override
    def _bands(self) -> Iterator[tuple[slice, Operator]]:
        matrix, m = self._matrix.tocsr(), self.shape[0]
        for start, stop in spans(m, max(128, m * _BAND_ENTRIES // max(1, matrix.nnz))):
            yield slice(start, stop), SparseOperator(matrix[start:stop], self._name)

    @override
    def _rows(self, I: Array) -> Array:
        return np.asarray(self._matrix[I].toarray())

    @override
    def _stored_rows(self, I: Array) -> Sparse:
        return self._matrix[I].tocsr()

    @override
    def _stored_columns(self, J: Array) -> Sparse:
        return self._matrix[:, J].tocsc()

    @override
    def _nonzeros(self) -> Sparse:
        return self._matrix.tocsr()

    @override
    def _sparse_form(self) -> SparseForm:
        S = self._matrix.tocsr().astype(in_double(self.dtype), copy=False)
        return SparseForm(S, np.zeros(S.shape[0]), np.zeros(S.shape[1]))

    @override
    def _deviations(self, centre: Array) -> tuple[Array, Array]:
        (m, n), matrix = self.shape, self._matrix
        is_csr = matrix.format == "csr"
        J = matrix.indices if is_csr else np.repeat(np.arange(n), np.diff(matrix.indptr))
        J, centre = J.astype(np.intp), centre.astype(np.result_type(centre, np.float64))
        stored, zeros = matrix.data - centre[J], m - np.bincount(J, minlength=n)
        total = np.bincount(J, stored.real, n) - zeros * centre
        if self.dtype.kind == "c":
            total = total + 1j * np.bincount(J, stored.imag, n)
        sizes = np.abs(stored)
        units = unit_scale(np.bincount(J, sizes, n), sizes.dtype)
        sizes *= units[J]
        norms = np.sqrt(np.bincount(J, sizes * sizes, n)) / units
        return total / m, np.hypot(norms, np.sqrt(zeros) * np.abs(centre))

    @override
    def _submatrix(self, I: Array, J: Array) -> Array:
        return np.asarray(self._matrix[I][:, J].toarray())

    @override
    def _diagonal(self) -> Array:
        return np.asarray(self._matrix.diagonal())

    @override
    def _recurrence(self, start: Array, lengths: Array) -> SparseRecurrence | None:
        matrix = self._compressed.tall  # A real Hermitian matrix is its own transpose.
        is_real = start.dtype == self.dtype and self.dtype.kind != "c"
        if is_real and matrix.nnz and jit.worthwhile(matrix.nnz * start.shape[1] // 8):
            return SparseRecurrence(matrix, start, lengths)
        return None

    @override
    def _frobenius_norm(self) -> float:
        return norm(self._matrix.data)

    @override
    def _transpose(self) -> Operator:
        transposed = copy(self)
        transposed.shape, transposed._is_tall = (self.shape[1], self.shape[0]), not self._is_tall
        return transposed


def sparse_entries(A: Operator, *, may_be_full: bool = False) -> Sparse | None:
    """Return A as a CSR matrix, not to be written to, if it is stored sparsely and is sparse."""
    if A.stored_entries is None or (2 * A.stored_entries > math.prod(A.shape) and not may_be_full):
        return None
    with np.errstate(all="ignore"):
        if (entries := A._nonzeros()) is not None:
            A._finite(entries.data)
    return entries
