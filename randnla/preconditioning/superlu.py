"""SciPy's sparse LU, made safe to call, to share between threads, and to pickle."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from randnla.backend import jit
from randnla.backend.elimination import Factors
from randnla.core.types import Array, Sparse, eps, in_double
from randnla.preconditioning.ordering import graph_of, matching_rows, symmetric_order
from randnla.preconditioning.thread_bound import ThreadBound

_SOLVES = 100  # columns, that an eigensolver may be expected to ask for
_BLOCK = 24  # columns, that repay putting the factors in the form of our own loops
_TERM = 3  # entries of a dense product, that take as long as one of a solve
NOISE = 16  # times eps: what rounding leaves of a zero pivot, for each term of its sum

# SuperLU counts in 32 bits, and prints a complaint when a size overflows.
_MOST_COUNT = 2**31 - 1
_FIRST_FILL = 30  # entries that it asks room for, for each nonzero
_INDEX_BYTES = 4
_OTHER_INDICES = 7  # A row takes two indices for each column of a panel, and so many more.

# SuperLU's defaults, 20 and 10, take up to a third longer, and store many zeros.
_PANEL = 8  # columns that it updates at once
_RELAXED = 4  # columns that it may take for dense, though they are not

_SKEWED = 4  # times the mean degree: that of a vertex's neighbours, where a few have many
_SLACK = 1e-6  # of a row's size, by which rounding may spoil the dominance of its diagonal
_ON_THE_DIAGONAL = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class SparseLU:
    """SuperLU's factors, in double precision.

    If `is_definite`, the pivots are taken from the diagonal, as in Cholesky's method. So they are
    where the diagonal dominates, which halves the fill; and if `is_static`, when the caller must
    check that they were safe. An exact zero pivot raises `LinAlgError`. A failure to allocate,
    which says nothing of the matrix, raises `MemoryError`.
    """

    def __init__(self, matrix: Sparse, is_definite: bool = False, is_static: bool = False) -> None:
        S = csc_array(matrix, dtype=np.result_type(matrix.dtype, np.float64), copy=True)
        S.eliminate_zeros()
        if not is_within_reach(S):
            raise _too_large(S)
        S.indices = S.indices.astype(np.intc, copy=False)
        S.indptr = S.indptr.astype(np.intc, copy=False)
        # On a matrix that runs out of pivots, SuperLU gives BLAS negative sizes, and BLAS prints.
        if matching_rows(S.T) is None:
            raise np.linalg.LinAlgError("A is singular by its pattern of zeros. Use rn.lstsq.")
        self._matrix = S
        self._is_definite = is_definite
        self._is_static = is_static
        self._order: Array | None = None  # of the rows and columns, as SuperLU was given them

        options: dict[str, Any] = {}
        if is_definite or is_static or needs_no_pivoting(S):
            options = {"permc_spec": "MMD_AT_PLUS_A", **_ON_THE_DIAGONAL}
            if _is_skewed(S):  # That order takes a time that is quadratic in the degrees.
                options["permc_spec"] = "NATURAL"
                self._order = symmetric_order(graph_of(S.T))
                S = S[self._order][:, self._order]
        factor = partial(splu, S, relax=_RELAXED, panel_size=_panel_size(S), **options)
        with _translated_errors(S):
            self._factors = ThreadBound(factor)

    def __reduce__(self) -> tuple[Any, ...]:
        # SciPy's factors do not pickle.
        return SparseLU, (self._matrix, self._is_definite, self._is_static)

    @property
    def _lu(self) -> Any:
        return self._factors.value

    @property
    def _places(self) -> Array:
        """The step at which each column was eliminated."""
        places = np.asarray(self._lu.perm_c)
        return places if self._order is None else places[np.argsort(self._order)]

    @property
    def upper(self) -> Sparse:
        """The factor U, in the order of elimination."""
        return self._lu.U

    def pivots(self) -> Array:
        """Return the pivot of each row, or zeros if some were taken off the diagonal."""
        is_symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        return np.asarray(self._lu.U.diagonal().real[self._places] * is_symmetric)

    @property
    def entries(self) -> int:
        """How many numbers the factors hold."""
        return int(self._lu.nnz)

    def root(self) -> Sparse:
        """Return an F for which a definite matrix is FFᴴ."""
        L = self._lu.L
        data = L.data * np.repeat(np.sqrt(self._lu.U.diagonal().real), np.diff(L.indptr))
        rows = np.argsort(self._places).astype(np.intc)[L.indices]
        return csc_array((data, rows, L.indptr.copy()), L.shape)

    def for_blocks(self) -> Callable[[Array], Array]:
        """Return `solve`, or for large definite factors our own, which is faster on blocks."""
        if self._is_definite and jit.worthwhile(self.entries, work=_SOLVES * self.entries):
            return self._compiled.solve
        return self.solve

    @cached_property
    def _compiled(self) -> Factors:
        L = self._lu.L
        order = np.argsort(self._places).astype(np.int32)
        is_below = L.indices != np.repeat(np.arange(len(order)), np.diff(L.indptr))
        columns = L.indptr.astype(np.int64), L.indices.astype(np.uint32), -L.data * is_below
        return Factors(order, self.pivots()[order], columns)

    def solve(self, B: Array, adjoint: bool = False) -> Array:
        """Apply the inverse, or its adjoint, without refinement."""
        columns = B.size // len(B)
        is_block = self._is_definite and columns >= _BLOCK
        if is_block and jit.worthwhile(_TERM * self.entries * columns):
            return self._compiled.solve(B)
        if B.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self.solve(B.real, adjoint) + 1j * self.solve(B.imag, adjoint)
        B = B.astype(self._matrix.dtype, copy=False)
        transposition = "H" if adjoint else "N"
        with _translated_errors(self._matrix):
            if self._order is None:
                return np.asarray(self._lu.solve(B, transposition))
            X = np.empty_like(B)
            X[self._order] = self._lu.solve(B[self._order], transposition)
            return X


def needs_no_pivoting(S: Sparse) -> bool:
    """Tell whether the diagonal dominates the rows, or the columns.

    Elimination in any symmetric order then lets no entry grow by more than two (Wilkinson, 1961).
    """
    diagonal = np.abs(S.diagonal())
    if not diagonal.all():
        return False
    halves = abs(S) * ((1 - _SLACK) / 2)
    ones = np.ones(len(diagonal))
    return bool((halves @ ones <= diagonal).all() or (ones @ halves <= diagonal).all())


def _is_skewed(S: Sparse) -> bool:
    """Tell whether a few vertices have many more neighbours than the rest."""
    n = S.shape[0]
    degrees = np.diff(S.indptr) + np.bincount(S.indices, minlength=n).astype(float)
    return bool(degrees @ degrees > _SKEWED * degrees.sum() ** 2 / n)


def is_within_reach(S: Sparse) -> bool:
    """Tell whether SuperLU can count the workspace that it would start with."""
    return _FIRST_FILL * S.nnz <= _MOST_COUNT and _panel_size(S) >= 1


def _panel_size(S: Sparse) -> int:
    """Return the widest panel whose workspaces, of indices and of numbers, it can count in bytes.

    That is under the usual width from order 23 million, or 15 million if S is complex.
    """
    row_bytes = _MOST_COUNT // S.shape[0]
    by_indices = (row_bytes // _INDEX_BYTES - _OTHER_INDICES) // 2
    by_numbers = row_bytes // in_double(S.dtype).itemsize - 1
    return int(min(_PANEL, by_indices, by_numbers))


@contextmanager
def _translated_errors(S: Sparse) -> Iterator[None]:
    """Tell a zero pivot from a lack of memory: SciPy raises `RuntimeError` for both."""
    try:
        yield
    except (MemoryError, SystemError) as error:  # The latter, if the missing bytes overflow.
        raise _too_large(S) from error
    except RuntimeError as error:
        message = str(error).lower()
        if "singular" in message or "failed to factorize" in message:  # or ran out of pivots
            raise np.linalg.LinAlgError("A is singular: a pivot is zero. Use rn.lstsq.") from error
        if "alloc" in message or "memory" in message:
            raise _too_large(S) from error
        raise


def _too_large(S: Sparse) -> MemoryError:
    return MemoryError(
        f"SuperLU cannot allocate what it needs for a matrix of order {S.shape[0]:,} with "
        f"{S.nnz:,} nonzeros. Use an iterative method."
    )


def are_sound(pivots: Array, diagonal: Array) -> bool:
    """Tell whether every pivot is more than what rounding leaves of its diagonal entry."""
    return bool((pivots > NOISE * len(pivots) * eps(pivots.dtype) * np.abs(diagonal)).all())
