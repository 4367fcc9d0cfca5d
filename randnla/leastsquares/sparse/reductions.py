"""The sparse normal equations, brought to the system that conjugate gradients iterate on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csc_array, csr_array, diags_array, hstack
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.sparse_scipy import row_band, row_tasks
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import ratio
from randnla.core.types import Array, Sparse, eps
from randnla.leastsquares.problem import CACHED_ENTRIES
from randnla.leastsquares.sparse.gram import SparseGram
from randnla.leastsquares.sparse.indicators import ROUNDING, FactorPairs
from randnla.leastsquares.sparse.null_space import independent_columns
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.operators.views.row_balance import row_sums
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning.costs import LARGE

_FEW_LEVELS = 32  # A block of vectors spans so small a factor in a few steps.
_FORMING_TIME = 3e-8  # for each product of two entries in a Schur complement, and a look at it
_LOOKING_TIME = 1e-7  # for each entry of a matrix whose fill is estimated
_ALL = slice(None)
_COPIES = 6  # numbers held for each of its entries
_BALANCED = 1e-9  # of a squared length: an excess on the diagonal that is left by cancellation


class Part(NamedTuple):
    """A matrix whose inverse is near that of a reduced system on some unknowns, once scaled.

    Attributes
    ----------
    mu
        What is to be added to its diagonal.
    unknowns, places
        Those of the system, and their rows in the matrix.
    is_exact
        Whether that gives the very inverse of the whole system.
    """

    matrix: SparseHermitian
    mu: float
    unknowns: Array | slice
    places: Array | slice
    is_exact: bool


class Candidate(NamedTuple):
    """A `Part` that has yet to be made, and the time to make it and see what factors would cost."""

    make: Callable[[], Part]
    time: float


class Reduction(ABC):
    """A system GY = reduced(H), whose solution lifts to one of (AᴴA + μI)X = H.

    Attributes
    ----------
    G, s
        The operator, and the column by which its unknowns are scaled.
    diagonal
        That of G.
    entries
        How many a product with G reads.
    """

    G: Operator
    s: Array
    diagonal: Array
    entries: int

    @abstractmethod
    def reduced(self, H: Array) -> Array:
        """Return the right-hand sides of G."""

    @abstractmethod
    def lifted(self, Y: Array, H: Array | None = None) -> Array:
        """Return the X that goes with Y. Without H, a null vector of G becomes one of A."""

    @abstractmethod
    def null_vectors(self) -> tuple[Sparse, Sparse]:
        """Return independent null vectors of A that need no solve; and those that G has of them.

        Those of A's zero columns may be left out.
        """

    @abstractmethod
    def candidates(self) -> list[Candidate]:
        """Return what could be factored for a preconditioner, the cheapest first."""

    def graph(self) -> Part | None:
        """Return a diagonally dominant part, if there is one."""
        return None

    @abstractmethod
    def add_ridge(self, mu: float) -> None:
        """Give G a μ in place of 0. It is too slight to change anything else."""


class Whole(Reduction):
    """AᴴA + μI itself, with a unit diagonal."""

    def __init__(self, gram: SparseGram, s: Array, mu: float) -> None:
        self._gram = gram
        self._mu = mu
        self.s = s[:, None]
        self.G = gram.scaled(s, mu)
        self.diagonal = np.ones(len(s))
        self.entries = gram.core.entries.nnz

    @override
    def reduced(self, H: Array) -> Array:
        return np.asarray(self.s * H)

    @override
    def lifted(self, Y: Array, H: Array | None = None) -> Array:
        return np.asarray(self.s * Y)

    @override
    def null_vectors(self) -> tuple[Sparse, Sparse]:
        N = self._gram.structural_null_vectors()
        return N, _rows_scaled(N, 1 / self.s[:, 0])

    @override
    def candidates(self) -> list[Candidate]:
        make = partial(Part, self._gram.core, self._mu, _ALL, _ALL, True)
        return [Candidate(make, _LOOKING_TIME * self.entries)]

    @override
    def graph(self) -> Part | None:
        graph = self._gram.graph
        if graph is None:
            return None
        unknowns, matrix = graph
        return Part(matrix, self._mu, unknowns, _ALL, is_exact=False)

    @override
    def add_ridge(self, mu: float) -> None:
        self.G = self._gram.scaled(self.s[:, 0], mu)


class Absorbed(Reduction):
    """The Schur complement that is left when the factor with the most levels is eliminated.

    That factor's block of AᴴA is diagonal, so the elimination is exact, and costs nothing. A column
    that it spans, as when it is nested in a coarser factor, leaves the system with a null vector.
    Centring is one more column, of the intercept, which has no penalty.

    References
    ----------
    Gaure (2013). OLS with multiple high dimensional category variables.
    """

    def __init__(self, gram: SparseGram, starts: Array, mu: float) -> None:
        G = gram.with_intercept()
        self._G = G
        self._mu = mu
        self._n = len(gram.lengths)
        self._starts = starts if G.shape[0] == self._n else np.append(starts, self._n + 1)
        self._squares = gram.squares
        largest = np.diff(starts).argmax()
        absorbed = slice(starts[largest], starts[largest + 1])
        ridge = mu * (np.arange(G.shape[0]) < self._n)
        squares = self._squares + ridge

        # The diagonal of the complement is the squared distance of each column from that factor.
        weights = np.zeros(len(squares))
        weights[absorbed] = ratio(1, squares[absorbed])
        others = np.delete(np.arange(len(squares)), absorbed)
        rows = G[others]
        distances = squares[others] - _weighted_squares(rows, weights)
        is_kept = distances > ROUNDING * eps(G.dtype) * squares[others]
        is_spanned = ~is_kept & (squares[others] > 0)
        self._spanned = others[is_spanned]
        self._spanned_rows = rows[is_spanned]
        self._kept = others[is_kept]
        self._distances = distances[is_kept]

        self.s = squares[self._kept, None] ** -0.5
        self.diagonal = self._distances / squares[self._kept]
        kept_rows = rows if is_kept.all() else rows[is_kept]
        self.G = self._complement = _Complement(G, absorbed, kept_rows, self._kept, self.s)
        self._complement.set_diagonal(self._squares, ridge)
        self.entries = self._complement.entries

        # What it would take to form the block of the complement that belongs to each large factor.
        self._pairs = FactorPairs(G, self._starts)
        self._bounds = np.searchsorted(self._kept, self._starts)
        levels = np.diff(self._bounds)
        self._large = np.flatnonzero(levels > _FEW_LEVELS)
        work = np.square(self._pairs.degrees[absorbed, self._large], dtype=float).sum(axis=0)
        entries = np.minimum(work, np.square(levels[self._large], dtype=float)).sum()
        self._forming_time = _FORMING_TIME * float(work.sum())
        self._are_blocks_worthwhile = (
            len(self._large) > 0 and G.nnz >= LARGE and fits_in_memory(_COPIES * entries, G.dtype)
        )

    @override
    def reduced(self, H: Array) -> Array:
        return self._complement.reduced(self._padded(H))

    @override
    def lifted(self, Y: Array, H: Array | None = None) -> Array:
        return self._complement.lifted(Y, None if H is None else self._padded(H))[: self._n]

    @override
    def null_vectors(self) -> tuple[Sparse, Sparse]:
        order = len(self._squares)
        from_pairs = self._pairs.null_vectors(self._squares)
        kept = csr_array(from_pairs)[self._kept]
        chosen = independent_columns(kept)

        # A spanned column, less its combination of the absorbed ones, is zero.
        rows = self._spanned_rows
        weights = np.zeros(order)
        weights[self._complement.absorbed] = self._complement.weights[:, 0]
        data = -rows.data.conj() * weights[rows.indices]
        data[rows.indices == np.repeat(self._spanned, np.diff(rows.indptr))] = 1
        spanned = csc_array((data, rows.indices, rows.indptr), rows.shape[::-1], copy=True)
        spanned.eliminate_zeros()
        N = csr_array(hstack([spanned, from_pairs[:, chosen]], format="csc"))
        return N[: self._n], _rows_scaled(kept[:, chosen], 1 / self.s[:, 0])

    @override
    def candidates(self) -> list[Candidate]:
        whole = Candidate(self._whole, _LOOKING_TIME * self.entries)
        if not self._are_blocks_worthwhile:
            return [whole]
        return [Candidate(self._blocks, self._forming_time), whole]

    @override
    def add_ridge(self, mu: float) -> None:
        ridge = mu * (np.arange(len(self._squares)) < self._n)
        self._complement.set_diagonal(self._squares, ridge)

    def _whole(self) -> Part:
        """Return the Gram matrix. The inverse of the complement is a block of its inverse."""
        absorbed = self._complement.absorbed
        seen = absorbed.start + np.flatnonzero(self._squares[absorbed])
        J = np.union1d(seen, self._kept)
        G = self._G if len(J) == self._G.shape[0] else self._G[J][:, J]
        if self._mu:
            G = csr_array(G + diags_array(self._mu * (self._n > J)))
        return Part(SparseHermitian(G), 0.0, _ALL, np.searchsorted(J, self._kept), is_exact=True)

    def _blocks(self) -> Part:
        """Return each large factor's own block of the complement: for indicators, a Laplacian."""
        spans = [slice(self._bounds[f], self._bounds[f + 1]) for f in self._large]
        matrix = csr_array(block_diag([self._block(span) for span in spans], format="csr"))
        unknowns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        return Part(SparseHermitian(matrix), 0.0, unknowns, _ALL, is_exact=False)

    def _block(self, span: slice) -> Sparse:
        complement = self._complement
        C = complement.kept_rows[span, complement.absorbed]
        C.data *= np.sqrt(complement.weights[C.indices, 0])
        links = csr_array(C @ C.conj().T)
        links.data[links.indices == np.repeat(np.arange(C.shape[0]), np.diff(links.indptr))] = 0
        links.eliminate_zeros()
        # The diagonal has lost digits to cancellation, which would spoil a Laplacian's null vector.
        sums = row_sums(links, np.abs(links.data))
        distances = self._distances[span]
        is_balanced = (np.abs(distances - sums) * self.s[span, 0] ** 2 < _BALANCED) & (sums > 0)
        return diags_array(np.where(is_balanced, sums, distances)) - links

    def _padded(self, H: Array) -> Array:
        extra = len(self._squares) - self._n
        return np.vstack([H, np.zeros((extra, H.shape[1]))]) if extra else H


class _Complement(SelfAdjoint):
    """diag(s)(K − CᴴD⁻¹C)diag(s), by the rows [D, C] and [Cᴴ, K] of a Gram matrix G."""

    def __init__(
        self, G: Sparse, absorbed: slice, kept_rows: Sparse, kept: Array, s: Array
    ) -> None:
        super().__init__(G.dtype, (len(kept), len(kept)), "A")
        self._absorbed_rows = row_band(G, absorbed.start, absorbed.stop)
        self.absorbed = absorbed
        self.kept_rows = kept_rows
        self._kept = kept
        self._s = s
        self.entries = self._absorbed_rows.nnz + kept_rows.nnz
        self.stored_entries = min(self.entries, len(kept) ** 2)

    def set_diagonal(self, squares: Array, ridge: Array) -> None:
        """Add a ridge to G, whose diagonal is `squares`."""
        self.weights = ratio(1, (squares + ridge)[self.absorbed, None])
        self._ridge = ridge[self._kept, None] * self._s**2

    def reduced(self, H: Array) -> Array:
        """Eliminate the absorbed unknowns from right-hand sides."""
        X = np.zeros(H.shape, np.result_type(H, self.dtype))
        X[self.absorbed] = self.weights * H[self.absorbed]
        return np.asarray(self._s * (H[self._kept] - multiply(self.kept_rows, X)))

    def lifted(self, Y: Array, H: Array | None = None) -> Array:
        """Solve for the absorbed unknowns, given the others."""
        X = np.zeros((self.kept_rows.shape[1], Y.shape[1]), np.result_type(Y, self.dtype))
        X[self._kept] = -self._s * Y
        rest = multiply(self._absorbed_rows, X)
        if H is not None:
            rest += H[self.absorbed]
        np.multiply(rest, self.weights, out=X[self.absorbed])
        X[self._kept] = self._s * Y
        return X

    @override
    def product(self, Y: Array) -> Array:
        return np.asarray(self._s * multiply(self.kept_rows, self.lifted(Y)) + self._ridge * Y)

    @override
    def read_diagonal(self) -> Array:
        """Return the size of the terms that a row sums, by which its rounding errors go."""
        return np.ones(self.shape[0], self.dtype)


def _rows_scaled(N: Sparse, scales: Array) -> Sparse:
    N = csr_array(N)
    return csr_array((N.data * np.repeat(scales, np.diff(N.indptr)), N.indices, N.indptr), N.shape)


def _weighted_squares(S: Sparse, weights: Array) -> Array:
    """Return |S|²·weights, by pairwise sums over bands that stay in cache."""
    sums = np.zeros(S.shape[0])
    for start, stop in row_tasks(S, 1 + S.nnz // CACHED_ENTRIES):
        band = row_band(S, start, stop)
        terms = weights[band.indices] * (band.data.conj() * band.data).real
        sums[start:stop] = row_sums(band, terms)
    return sums
