"""Matrices held in any SciPy sparse format."""

import math
from copy import copy
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from typing_extensions import override

from randnla.backend import jit, products
from randnla.backend.blas import is_quiet, thread_count
from randnla.backend.lanczos import SparseRecurrence
from randnla.backend.sparse import is_free_of_duplicates
from randnla.backend.sparse_scipy import Bands
from randnla.backend.threads import spans
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import norm, unit_scale
from randnla.core.types import (
    Array,
    DType,
    Sparse,
    in_double,
    is_single,
    with_precision,
    working_dtype,
)
from randnla.operators.base import Operator, Sketch
from randnla.operators.operands import require_finite
from randnla.operators.passes import RowPass
from randnla.operators.storage.dense import MIN_BAND_HEIGHT
from randnla.operators.storage.transposable import Transposable

_BAND_ENTRIES = 2**20
_BAND_NONZEROS = 200_000  # the fewest that repay waking a thread, for one vector
_SQUARISH = 2  # Up to this aspect, no product would repay a transposition.
_CANCELS = 1e-3  # A sum of squares that centring cuts to this share is taken again, with care.
_MIN_ROUNDED = 2**20  # nonzeros, below which products are a small part of the time
_ROUNDED_COPIES = 8  # numbers for each nonzero: two copies with their indices, and as much to spare
_CACHED_SIDE = 2**16  # Up to this length, a block stays in cache while sums are scattered into it.
_SMALL = 2**18  # So few terms stay in cache, and nothing is gained by fusing two products.
_TERMS_PER_ENTRY = 8  # of a product with a block, that count as one dense entry towards compiling
_RECURRENCE_WORK = 64  # for each term: some twenty steps, with their vector sums


class _Compressed:
    """A sparse matrix and, from its first use, the CSR form of its tall orientation.

    Compressing the long axis streams the long vectors, and leaves only the short ones to be
    reached at random. A matrix already in that form is shared, not copied, and one that is nearly
    square counts as tall in whichever way it is compressed.
    """

    def __init__(self, matrix: Sparse, dtype: DType) -> None:
        self.given = matrix
        self.dtype = dtype
        m, n = matrix.shape
        is_kept = matrix.format in ("csr", "csc") and max(m, n) <= _SQUARISH * min(m, n)
        self.is_tall = matrix.format == "csr" if is_kept else m >= n

    @cached_property
    def tall(self) -> Sparse:
        """That form, with no entry stored twice. A large one may have its rows out of order."""
        matrix = self.given if self.is_tall else self.given.T
        matrix = csr_array(matrix.astype(self.dtype, copy=False))
        return (
            matrix
            if matrix.has_canonical_format or is_free_of_duplicates(matrix)
            else _sorted(matrix)
        )

    @cached_property
    def wide(self) -> Sparse:
        """The transpose: a view, which takes as long to make as a small product does."""
        return self.tall.T

    @cached_property
    def canonical(self) -> Sparse:
        """That form in order, or some of SciPy's methods would sort the user's arrays."""
        return self.tall if self.tall.has_canonical_format else _sorted(self.tall)

    @cached_property
    def bands(self) -> Bands:
        """That form, shared among as many threads as it has work for."""
        matrix = self.tall
        # Each band of the transpose gives a whole vector, and these have to be added up.
        most = matrix.nnz // max(_BAND_NONZEROS, 2 * matrix.shape[1])
        return Bands(matrix, max(1, min(thread_count(), most)))

    def suits_bands(self, X: Array) -> bool:
        """Tell whether X is one vector of an iteration, during which the cores are ours."""
        return X.shape[1] == 1 and X.dtype == self.dtype and not is_single(X.dtype) and is_quiet()

    def product(self, X: Array, *, is_tall: bool) -> Array:
        """Multiply by that form, or else by its transpose."""
        if self.suits_bands(X):
            return self.bands.product(X) if is_tall else self.bands.transposed_product(X)
        return products.multiply(self.tall if is_tall else self.wide, X)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("wide", "bands")}


def _sorted(matrix: Sparse) -> Sparse:
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return matrix


class SparseOperator(Transposable):
    """A sparse matrix. Products with it are dense, but it is never densified itself."""

    def __init__(self, matrix: Sparse, name: str = "A") -> None:
        super().__init__(working_dtype(matrix.dtype, name), matrix.shape, name)
        self._compressed = _Compressed(matrix, self.dtype)
        self._is_tall = self._compressed.is_tall
        self.stored_entries = min(int(matrix.nnz), self.shape[0] * self.shape[1])

    @property
    def _matrix(self) -> Sparse:
        return self._compressed.canonical if self._is_tall else self._compressed.canonical.T

    @property
    def _unsorted(self) -> Sparse:
        """The matrix, for uses that take its entries in any order."""
        return self._compressed.tall if self._is_tall else self._compressed.wide

    @override
    def product(self, X: Array) -> Array:
        return self._compressed.product(X, is_tall=self._is_tall)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._compressed.product(Y.conj(), is_tall=not self._is_tall).conj()

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return products.multiply(self._matrix, X)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        X = X.astype(np.result_type(self.dtype, X.dtype), copy=False)
        suits_bands = self._compressed.suits_bands(X)
        if suits_bands and self._is_tall:
            return self._compressed.bands.fused(X, B, w)
        if suits_bands or self._compressed.tall.data.size * X.shape[1] < _SMALL:
            return super().fused_product(X, B, w)
        return products.fused(self._unsorted, X, B, w)

    @override
    def sketched(self, S: Sketch) -> Array:
        return S.sparse_product(self._matrix)

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        if job.height:
            return super().run_pass(job)
        matrix = self._matrix.tocsr()
        m = self.shape[0]
        height = max(MIN_BAND_HEIGHT, m * _BAND_ENTRIES // max(1, matrix.nnz))
        places = (slice(*span) for span in spans(m, height))
        return job.over(((rows, SparseOperator(matrix[rows], self.name)) for rows in places), m)

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._matrix[I]

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return np.asarray(self._unsorted[start:stop].toarray())

    @override
    def read_nonzeros(self) -> Sparse:
        return self._matrix.tocsr()

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array]:
        matrix = self._unsorted
        m = self.shape[0]
        centre = centre.astype(in_double(centre.dtype))
        ones = np.ones((m, 1))
        with np.errstate(all="ignore"):
            sizes = matrix.data if self.dtype.kind != "c" else np.abs(matrix.data)
            arrays = np.square(sizes, dtype=np.float64), matrix.indices, matrix.indptr
            whole = products.multiply(type(matrix)(arrays, self.shape).T, ones)[:, 0]
            mean = products.multiply(matrix.T, ones)[:, 0] / m
            squares = whole + m * (np.abs(mean - centre) ** 2 - np.abs(mean) ** 2)
            offsets = mean - centre
            norms = np.sqrt(squares)
        is_sound = (squares > _CANCELS * whole + np.finfo(float).tiny ** 0.5) & np.isfinite(norms)
        J = np.flatnonzero(~is_sound)
        if len(J):
            offsets[J], norms[J] = _careful_deviations(matrix[:, J].tocsc(), centre[J])
        return offsets, norms

    @override
    def rounded(self) -> Operator | None:
        is_worthwhile = (self.stored_entries or 0) >= _MIN_ROUNDED and jit.available()
        if is_single(self.dtype) or not is_worthwhile:
            return None
        matrix = self._unsorted
        single = with_precision(self.dtype, np.dtype(np.float32))
        if not fits_in_memory(_ROUNDED_COPIES * matrix.nnz, single):
            return None
        arrays = matrix.data.astype(single), matrix.indices, matrix.indptr
        kind = SparseOperator if min(self.shape) <= _CACHED_SIDE else _BothWays
        return kind(type(matrix)(arrays, self.shape), self.name)

    def in_double(self) -> "SparseOperator":
        """Return a copy of the values in double precision, which shares the indices."""
        matrix = self._unsorted
        arrays = matrix.data.astype(in_double(self.dtype)), matrix.indices, matrix.indptr
        return SparseOperator(type(matrix)(arrays, self.shape), self.name)

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return np.asarray(self._matrix[I][:, J].toarray())

    @override
    def read_diagonal(self) -> Array:
        return np.asarray(self._matrix.diagonal())

    @override
    def read_norm(self) -> float:
        return norm(self._unsorted.data)

    @override
    def _transpose(self) -> Operator:
        transposed = copy(self)
        transposed.shape = (self.shape[1], self.shape[0])
        transposed._is_tall = not self._is_tall
        return transposed


class _BothWays(SparseOperator):
    """A copy compressed by rows and by columns: beyond the cache, two gathers beat a scatter."""

    def __init__(self, matrix: Sparse, name: str) -> None:
        super().__init__(matrix, name)
        self._by_rows = matrix.tocsr(), matrix.T.tocsr()

    @override
    def product(self, X: Array) -> Array:
        return products.multiply(self._by_rows[0], X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return products.multiply(self._by_rows[1], Y.conj()).conj()

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        return Operator.fused_product(self, X, B, w)

    @override
    def _transpose(self) -> Operator:
        transposed: Any = super()._transpose()
        transposed._by_rows = self._by_rows[::-1]
        return transposed


class SparseForm(NamedTuple):
    """S − uvᵀ, in double precision, with S in CSR form. Unless it is centred, u and v are zero."""

    S: Sparse
    u: Array
    v: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "SparseForm":
        """Take a sparse matrix with its entries in any order."""
        S = matrix.tocsr()  # `astype` would sort it.
        S = csr_array((S.data.astype(in_double(S.dtype), copy=False), S.indices, S.indptr), S.shape)
        return cls(S, np.zeros(S.shape[0]), np.zeros(S.shape[1]))

    def scaled(self, rows: Any, columns: Any) -> "SparseForm":
        """Multiply the rows and the columns, each by a vector or a number."""
        S = self.S
        by_row = np.repeat(rows, np.diff(S.indptr)) if np.ndim(rows) else rows
        data = S.data * by_row * (columns[S.indices] if np.ndim(columns) else columns)
        S = type(S)((data, S.indices, S.indptr), S.shape)
        return SparseForm(S, rows * self.u, columns * self.v)


@singledispatch
def sparse_form(A: Operator) -> SparseForm | None:
    """Return A as a sparse matrix less one of rank one, if it is held so in memory.

    A view that centres or scales registers how to see through it.
    """
    entries = None if A.medium.is_slow else sparse_entries(A, may_be_full=True)
    return None if entries is None else SparseForm.of(entries)


@sparse_form.register
def _(A: SparseOperator) -> SparseForm:
    return SparseForm.of(A._unsorted)


@singledispatch
def fused_recurrence(A: Operator, start: Array, lengths: Array) -> Any:
    """Return a compiled Lanczos recurrence from columns of these lengths, if A has one."""
    if not isinstance(A, SparseOperator) or start.dtype != A.dtype or A.dtype.kind == "c":
        return None
    matrix = A._compressed.tall  # A real Hermitian matrix is its own transpose.
    terms = matrix.nnz * start.shape[1]
    is_worthwhile = terms and jit.worthwhile(
        terms // _TERMS_PER_ENTRY, work=_RECURRENCE_WORK * terms
    )
    return SparseRecurrence(matrix, start, lengths) if is_worthwhile else None


def _careful_deviations(columns: Sparse, centre: Array) -> tuple[Array, Array]:
    """Do as `Operator.deviations` does for a CSC matrix, with no cancellation or overflow."""
    m, n = columns.shape
    counts = np.diff(columns.indptr)
    J = np.repeat(np.arange(n), counts)
    stored = columns.data - centre[J]
    zeros = m - counts
    total = np.bincount(J, stored.real, n) - zeros * centre
    if stored.dtype.kind == "c":
        total = total + 1j * np.bincount(J, stored.imag, n)
    sizes = np.abs(stored)
    units = unit_scale(np.bincount(J, sizes, n), sizes.dtype)
    sizes *= units[J]
    norms = np.sqrt(np.bincount(J, sizes * sizes, n)) / units
    return total / m, np.hypot(norms, np.sqrt(zeros) * np.abs(centre))


def sparse_entries(A: Operator, *, may_be_full: bool = False) -> Sparse | None:
    """Return A as a CSR matrix, not to be written to, if it is stored sparsely and is sparse."""
    if A.stored_entries is None or (2 * A.stored_entries > math.prod(A.shape) and not may_be_full):
        return None
    with np.errstate(all="ignore"):
        entries = A.read_nonzeros()
        if entries is not None:
            require_finite(A, entries.data)
    return entries
