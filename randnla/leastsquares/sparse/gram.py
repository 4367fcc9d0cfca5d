"""The Gram matrix of a sparse one, and the Laplacian that indicator columns put in it."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack
from typing_extensions import override

from randnla.backend.gram import adjoint_of
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array, DType, Sparse, in_double
from randnla.leastsquares.sparse.accurate_gram import accurate_gram
from randnla.leastsquares.sparse.indicators import FactorPairs, find_factors
from randnla.leastsquares.sparse.null_space import independent_columns
from randnla.operators.base import Operator
from randnla.operators.costs import FLOP
from randnla.operators.storage.sparse import SparseForm
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.operators.views.row_balance import row_sums
from randnla.operators.views.sparse_hermitian import SparseHermitian

# Products of two entries, for each nonzero, that take as long as a sketch and its iterations:
# as SciPy makes them, and in our loop for a result that is small enough to be dense.
_MOST_WORK = 24
_MOST_DENSE_WORK = 128
_AT_LONGEST_ROW = 5e-7  # what each nonzero then costs, with the steps
_NONZERO = 2e-8  # and what it costs in any case, to transpose and to test
_PRODUCT = 400  # flops of a dense factor that take as long as one of SciPy's products
_MOST_SHARE = 0.05  # of the cost of that factor, which a failure would waste
_COPIES = 4  # numbers held for each entry of A and of AᴴA, with their indices
_MOST_FACTORS = 2  # for each entry of a row, in a table: some rows lack a level, or a covariate
_MEAN = 1e-6  # of a column's size: how far its mean may be off, as after rounding to single
_FAINT = 1e-8  # of the largest entry: an edge whose ends may be apart, as rounding sees them
_MOST_LEFT_OUT = 0.25  # of the columns, for the rest to be worth a preconditioner of their own


def squaring_work(S: Sparse) -> float:
    """Count the products of two entries in SᴴS."""
    return float(np.square(np.diff(S.indptr), dtype=float).sum())


def is_cheap_to_square(S: Sparse, rival: float = 0.0) -> bool:
    """Tell whether SᴴS costs less than a sketch, or little beside a `rival` of so many flops."""
    work = squaring_work(S)
    n = S.shape[1]
    most = max(_longest_row(S.nnz, n) * S.nnz, _MOST_SHARE * rival / _PRODUCT)
    return work <= most and _fits(work, S.nnz, n, S.dtype)


def squaring_cost(work: float, entries: int, n: int, dtype: DType) -> float:
    """Return the cost of SᴴS and of iterating on it, for n columns and that `squaring_work`."""
    if not _fits(work, entries, n, in_double(dtype)):
        return math.inf
    longest_row = _longest_row(entries, n)
    if work <= longest_row * entries:
        return _NONZERO * entries + work * _AT_LONGEST_ROW / longest_row
    # Longer rows fill it in, which leaves no good preconditioner. It may then well fail.
    return work * _PRODUCT * FLOP / _MOST_SHARE


def _longest_row(entries: int, n: int) -> int:
    return _MOST_DENSE_WORK if n * n <= entries else _MOST_WORK


def _fits(work: float, entries: int, n: int, dtype: DType) -> bool:
    return fits_in_memory(_COPIES * (entries + min(work, n * n)), dtype)


class SparseGram:
    """AᴴA for A = S − uvᵀ, held as SᴴS and a term of rank two. It keeps no reference to A.

    Attributes
    ----------
    core
        SᴴS. What preconditions it does so for AᴴA too, in one more step.
    lengths
        The norms of the columns of A.
    squares
        The diagonal of `with_intercept`.
    factors
        Where the factors start, as `find_factors` says, if A is a table of a few.
    is_about_means
        Whether v is zero, or holds the means of S with the weights |u|².
    """

    def __init__(self, form: SparseForm) -> None:
        S, u, v = form
        transposed = adjoint_of(S)
        G = accurate_gram(S, transposed)
        self.core = SparseHermitian(G)
        self.factors = find_factors(G, math.ceil(_MOST_FACTORS * (1 + S.nnz / S.shape[0])))
        self._pattern = [S.indptr.copy(), S.indices.copy()] if self.factors is None else []
        squares = self.core.diagonal().real
        self.squares = squares
        self._pair = None
        self.is_about_means = True

        # AᴴA = SᴴS − wvᵀ − v̄wᴴ, where w = Sᴴu − ‖u‖²v̄/2.
        if v.any():
            terms = transposed.data if (u == 1).all() else transposed.data * u[transposed.indices]
            self._sums = row_sums(transposed, terms)
            self._weight = np.sum(np.abs(u) ** 2)
            self.squares = np.append(squares, self._weight)
            offsets = np.abs(self._sums - self._weight * v.conj())
            self.is_about_means = bool((offsets <= _MEAN * np.sqrt(self._weight * squares)).all())
            w = self._sums - self._weight / 2 * v.conj()
            self._pair = np.stack([w, v.conj()])
            squares = squares - 2 * (w * v).real
        self.lengths = np.sqrt(squares.clip(0))

    def scaled(self, s: Array, mu: float) -> Operator:
        """Return diag(s)(AᴴA + μI)diag(s)."""
        G = self.core.entries
        if mu:
            G = G + mu * eye_array(len(s), format="csr")
        data = G.data * np.repeat(s, np.diff(G.indptr)) * s[G.indices]
        core = SparseHermitian(csr_array((data, G.indices, G.indptr), G.shape))
        return core if self._pair is None else _Updated(core, s * self._pair)

    def with_intercept(self) -> Sparse:
        """Return the Gram matrix of S, or if A is centred of [S, u]: AᴴA is its complement."""
        G = self.core.entries
        if self._pair is None:
            return G

        # Append a column and a row, in CSR form.
        n = G.shape[0]
        index = G.indices.dtype if G.nnz + 2 * n < 2**31 - 1 else np.int64
        data = np.insert(G.data, G.indptr[1:], self._sums)
        indices = np.insert(G.indices, G.indptr[1:], n)
        arrays = (
            np.concatenate([data, self._sums.conj(), [self._weight]]),
            np.concatenate([indices, np.arange(n + 1)], dtype=index),
            np.append(G.indptr + np.arange(n + 1), G.nnz + 2 * n + 1).astype(index),
        )
        return csr_array(arrays, (n + 1, n + 1))

    @cached_property
    def graph(self) -> tuple[Array, SparseHermitian] | None:
        """Most of the columns, with a diagonally dominant Gram matrix; and that matrix.

        Two blocks of indicators are the ends of edges. Beside covariates and coarser factors they
        are the two rarest columns of each row.
        """
        n = len(self.lengths)
        if self.core.is_dominant():
            return np.arange(n), self.core
        if self.factors is not None:
            largest = np.sort(np.argsort(np.diff(self.factors))[-2:])
            J = np.concatenate([np.arange(*self.factors[f : f + 2]) for f in largest])
        else:
            J = _rarest_columns(n, *self._pattern)
        if len(J) < (1 - _MOST_LEFT_OUT) * n:
            return None
        part = SparseHermitian(self.core.entries[J][:, J])
        return (J, part) if part.is_dominant() else None

    def is_plain_graph(self) -> bool:
        """Tell whether the structure shows all null vectors: AᴴA is dominant, with no faint edge.

        An excess is an edge to ground, and a faint one may be no more than rounding.
        """
        if self._pair is not None or (self.core.excess < 0).any():
            return False
        sizes = np.concatenate([np.abs(self.core.entries.data), self.core.excess])
        return bool(sizes.min(initial=np.inf, where=sizes > 0) > _FAINT * sizes.max())

    def structural_null_vectors(self) -> Sparse:
        """Return independent null vectors, from the components of pairs of factors, or a graph."""
        n = len(self.lengths)
        if self.factors is not None and not self.core.is_dominant():
            G = self.core.entries
            N = csr_array(FactorPairs(G, self.factors).null_vectors(G.diagonal().real))
            zero_columns = eye_array(n, format="csc")[:, G.diagonal() == 0]
            return csr_array(hstack([N[:, independent_columns(N)], zero_columns]))
        J, part = self.graph or (np.arange(n), self.core)
        null = part.null_space
        if null is None:
            return csr_array((n, 0))
        return csr_array(eye_array(n, format="csc")[:, J] @ csr_array(null.basis))


def _rarest_columns(n: int, indptr: Array, indices: Array) -> Array:
    """Return the columns that are among the two rarest in each of their rows."""
    rarity = np.argsort(np.argsort(np.bincount(indices, minlength=n), kind="stable"))
    ranks = rarity[indices]
    counts = np.diff(indptr)
    starts = indptr[:-1][counts > 0]

    # Strike the rarest column out of each row, twice, and see which columns are then gone.
    for _ in range(2):
        rarest = np.minimum.reduceat(ranks, starts)
        ranks[ranks == np.repeat(rarest, counts[counts > 0])] = n
    return np.flatnonzero(np.bincount(indices[ranks < n], minlength=n) == 0)


class _Updated(SelfAdjoint):
    """G − abᴴ − baᴴ, for the two rows a and b of `pair`."""

    def __init__(self, G: Operator, pair: Array) -> None:
        super().__init__(G.dtype, G.shape, G.name)
        self._G = G
        self._pair = pair
        self.stored_entries = G.stored_entries

    @override
    def product(self, X: Array) -> Array:
        return self._G.product(X) - self._pair.T @ (self._pair.conj() @ X)[::-1]

    @override
    def read_diagonal(self) -> Array:
        return self._G.read_diagonal() - 2 * (self._pair[0] * self._pair[1].conj()).real
