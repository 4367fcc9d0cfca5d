"""A sparse Hermitian matrix, with what its graph tells about it."""

from collections.abc import Callable
from functools import cached_property, singledispatch
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.core.scaling import ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, MatrixLike, Sparse, eps, in_double
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import SparseOperator, sparse_entries
from randnla.operators.views.base import View
from randnla.operators.views.hermitian import SelfAdjoint, as_hermitian, as_square, check_symmetry
from randnla.operators.views.row_balance import PRINTED, RowBalance, row_sums

_DEVIATIONS = 6  # A sum of errors of both signs stays within so many times the norm of one sign.
_FEW = 4  # So few null vectors are quicker to use as dense columns.


class SparseHermitian(SelfAdjoint, SparseOperator):
    """The matrix with these CSR `entries`, which are shared and must not change."""

    def __init__(self, entries: Sparse, name: str = "A") -> None:
        super().__init__(entries, name)
        require_finite(self, entries.data)

    @property
    def entries(self) -> Sparse:
        """The matrix, in canonical CSR form."""
        return self.read_nonzeros()

    def like(self, entries: Sparse) -> "SparseHermitian":
        """Return a variant of this matrix, whose products stand for products with it."""
        return SparseHermitian(entries, self.name)

    def shifted(self, mu: float, dtype: DType) -> "SparseHermitian":
        """Return A + μI in `dtype`, as one matrix."""
        if not mu and dtype == self.dtype:
            return self
        entries = self.entries.astype(dtype, copy=False)
        if mu:
            entries = entries + mu * eye_array(self.shape[0], dtype=dtype, format="csr")
        return self.like(entries)

    def presuming(self, is_null: "Callable[[NullSpace, Array], Array | bool]") -> "SparseHermitian":
        """Return the same matrix, with each doubt about a null vector settled by `is_null`.

        A small excess on the diagonal is either the rounding of long sums or a tie to ground.
        Where the entries cannot tell, the caller may know more. It is given the vectors, and
        their `ties`, as in `_Candidates`.
        """
        candidates = self._candidates
        if candidates is None or not candidates.is_doubtful.any():
            return self
        settled = self.like(self.entries)
        settled._balance = self._balance
        settled._candidates = candidates.presuming(is_null(candidates.space, candidates.ties))
        return settled

    @cached_property
    def excess(self) -> Array:
        """How far each diagonal entry exceeds the rest of its row: 0, if that is only rounding."""
        balance = self._balance
        candidates = self._candidates
        rounding = np.minimum(balance.usual, balance.utmost)
        excess = np.where(np.abs(balance.excess) > rounding, balance.excess, 0.0)
        if candidates is not None:
            is_tied = candidates.rows(~candidates.is_null)
            excess[is_tied] = balance.excess[is_tied].clip(0)
            excess[candidates.rows(candidates.is_null)] = 0
        return excess

    def is_dominant(self, mu: float = 0.0) -> bool:
        """Tell whether the diagonal of A + μI dominates, if only weakly, as in a Laplacian."""
        allowed = np.maximum(PRINTED * self._balance.sizes, self._balance.usual)
        return bool((self._balance.excess + mu >= -allowed).all())

    def is_grounded(self) -> bool:
        """Tell whether A is dominant and plainly tied to ground: definite, whatever its pivots."""
        settled = self.presuming(lambda _, ties: ties == 0)
        return settled.null_space is None and bool((settled.excess >= 0).all())

    @cached_property
    def null_space(self) -> "NullSpace | None":
        """The null vectors whose entries on a connected component are all of one size, if any.

        A Laplacian has one for each component. No diagonally dominant matrix has any others.
        """
        return None if self._candidates is None else self._candidates.null_space()

    @cached_property
    def levelled(self) -> "SparseHermitian":
        """A in double precision, without the rounding on the diagonal where it has null vectors.

        That rounding can exceed the next eigenvalue, and make A indefinite even on its range.
        """
        double = in_double(self.dtype)
        candidates = self._candidates
        if candidates is None or self.null_space is None or self.null_space.error <= eps(double):
            return self.shifted(0.0, double)
        rounding = self._balance.excess * candidates.rows(candidates.is_null)
        return self.like(csr_array(self.entries - diags_array(rounding)))

    @cached_property
    def _real_diagonal(self) -> Array:
        return np.asarray(self.entries.diagonal().real, np.float64)

    @cached_property
    def _balance(self) -> RowBalance:
        return RowBalance(self.entries, self._real_diagonal)

    @cached_property
    def _candidates(self) -> "_Candidates | None":
        return _find_candidates(self.entries, self._balance)

    @override
    def read_diagonal(self) -> Array:
        return self._real_diagonal.astype(self.dtype)

    @override
    def _transpose(self) -> Operator:
        return self.like(self.entries.conj()) if self.dtype.kind == "c" else self


class NullSpace:
    """Orthonormal null vectors with disjoint supports, and a row from each support, its *root*.

    The matrix annihilates them to within `error`, relative to the size of each row.
    """

    def __init__(self, basis: Sparse, roots: Array, error: float) -> None:
        self.basis: Any = basis.toarray() if len(roots) <= _FEW else basis
        self.roots = roots
        self.error = error
        self._is_constant = len(roots) == 1 and bool((self.basis == self.basis[0]).all())

    def coordinates(self, X: Array) -> Array:
        """Return NᴴX."""
        return np.asarray(self.basis.conj().T @ X)

    def removed_from(self, X: Array, weights: Array | None = None) -> Array:
        """Make X orthogonal to them by the least change, or by one in proportion to `weights`."""
        if self._is_constant and weights is None and X.shape[1:] in ((), (1,)):
            return X - X.mean()
        C = self.coordinates(X)
        if self._is_constant and weights is None:
            return np.asarray(X - (self.basis[0, 0] * C[0]).astype(X.dtype))
        if weights is None:
            return (X - self.basis.dot(C)).astype(X.dtype, copy=False)
        C = ratio(C, abs(self.basis.T) ** 2 @ weights)
        return (X - weights * self.basis.dot(C)).astype(X.dtype, copy=False)


class _Candidates(NamedTuple):
    """The components whose excess could be rounding. All but `basis` have an entry for each."""

    basis: Sparse
    roots: Array
    errors: Array
    is_doubtful: Array  # whether it could as well be a tie to ground
    ties: Array  # the whole excess over the size of the rows, if it looks like a tie; or else 0
    is_null: Array

    @property
    def space(self) -> NullSpace:
        return NullSpace(self.basis, self.roots, float(self.errors.max()))

    def presuming(self, is_null: Array | bool) -> Self:
        return self._replace(is_null=~self.is_doubtful | is_null)

    def rows(self, is_chosen: Array) -> Array:
        """Tell which rows of the matrix lie in the chosen components."""
        return np.asarray(self.basis @ is_chosen.astype(float) != 0)

    def null_space(self) -> NullSpace | None:
        is_null = self.is_null
        if not is_null.any():
            return None
        basis = self.basis if is_null.all() else self.basis[:, is_null]
        return NullSpace(basis, self.roots[is_null], float(self.errors[is_null].max()))


def as_structured(G: MatrixLike, rng: Generator, name: str = "G") -> Operator:
    """Check now that a matrix is Hermitian. View a sparse one as a `SparseHermitian`."""
    G = as_square(G, name)
    if isinstance(G, SparseHermitian):
        return G
    entries = sparse_entries(G, may_be_full=True)
    if entries is not None:
        return checked_hermitian(G, entries)
    H = as_hermitian(G, rng, name)
    if H is not G:
        H.dot(np.zeros(G.shape[0], G.dtype))  # The check rides on the first product.
    return H


@singledispatch
def sparse_hermitian(A: Operator, entries: Sparse) -> SparseHermitian:
    """View the entries that have been read from a Hermitian A."""
    return SparseHermitian(entries, A.name)


@sparse_hermitian.register
def _(A: View, entries: Sparse) -> SparseHermitian:
    return sparse_hermitian(A._A, entries)


sparse_hermitian.register(SparseHermitian, SparseHermitian.like)


def checked_hermitian(A: Operator, entries: Sparse) -> SparseHermitian:
    """Refuse a matrix that is plainly not Hermitian, at the cost of a product with two vectors."""
    G = sparse_hermitian(A, entries)
    probes = as_generator(0).uniform(-(3**0.5), 3**0.5, (G.shape[0], 2)).astype(G.dtype)
    with np.errstate(all="ignore"):
        check_symmetry(probes, multiply(G.entries, probes), A.name)
    return G


def likely_sign(entries: Sparse) -> int:
    """Return 1 or −1 if a Hermitian matrix could be semidefinite with that sign, and else 0.

    The diagonal has that sign, and is zero only in a row of zeros. So has the sum of all entries.
    """
    diagonal = entries.diagonal().real
    sign = 1 if diagonal.min() >= 0 else -1
    diagonal = sign * diagonal.astype(np.float64)
    if diagonal.min() < 0 or entries[diagonal == 0].data.any():
        return 0
    with np.errstate(all="ignore"):
        total = sign * entries.data.real.sum(dtype=np.float64)
        return 0 if total < -PRINTED * diagonal.sum() else sign


def _find_candidates(links: Sparse, balance: RowBalance) -> _Candidates | None:
    """Try on each component the one z of unit entries that could be a null vector."""
    is_strict = np.abs(balance.excess) > balance.utmost
    if is_strict.all():
        return None
    if not links.data.all():
        links = links.copy()
        links.eliminate_zeros()
    n = links.shape[0]
    count, labels = _components(links)
    roots = np.empty(count, np.intp)
    roots[labels] = np.arange(n)

    def totals(values: Array) -> Array:
        return np.bincount(labels, values, count)

    z = np.ones(n, in_double(links.dtype))
    image = row_sums(links, links.data)
    if (np.abs(image) > balance.utmost)[~is_strict].any():
        z = _phases(links, roots)
        image = row_sums(links, links.data * z[links.indices])
    is_candidate = totals(is_strict | (np.abs(image) > balance.utmost)) == 0
    if not is_candidate.any():
        return None

    # zᴴAz is the whole tie to ground, if there is one. A negative excess can only be rounding, and
    # so measures how much of that total may be rounding too.
    shares = ratio((z.conj() * image).real, totals(balance.sizes)[labels])
    noise = eps(links.dtype) + _DEVIATIONS * np.sqrt(totals(shares.clip(max=0) ** 2))
    is_doubtful = totals(shares) > noise
    looks_tied = is_doubtful & balance.has_equal_ties(labels, count)
    is_usual = totals(np.abs(image) > balance.usual) == 0
    errors = np.zeros(count)
    np.maximum.at(errors, labels, ratio(np.abs(image), balance.sizes))

    z /= np.sqrt(np.bincount(labels))[labels]
    basis = csr_array((z, labels, np.arange(n + 1)))
    return _Candidates(
        basis=basis if is_candidate.all() else basis[:, is_candidate],
        roots=roots[is_candidate],
        errors=errors[is_candidate].clip(max=balance.most_rounding),
        is_doubtful=is_doubtful[is_candidate],
        ties=(totals(shares) * looks_tied)[is_candidate],
        is_null=(~is_doubtful | (is_usual & ~looks_tied))[is_candidate],
    )


def _components(links: Sparse) -> tuple[int, Array]:
    """Count and label them. One search, which is quicker, shows whether there is only one."""
    n = links.shape[0]
    weights = links.data if links.dtype == np.float64 else np.ones(links.nnz)
    graph = csr_array(
        (weights, *(a.astype("i4", copy=False) for a in (links.indices, links.indptr))), (n, n)
    )
    if len(breadth_first_order(graph, 0, return_predecessors=False)) == n:
        return 1, np.zeros(n, np.int32)
    return connected_components(graph, connection="strong")


def _phases(links: Sparse, roots: Array) -> Array:
    """Return a z of unit entries that makes conj(zᵢ)aᵢⱼzⱼ negative along a spanning forest."""
    n = links.shape[0]
    ends = np.append(links.indptr, links.nnz + len(roots))
    arrays = np.ones(ends[-1]), np.append(links.indices, roots).astype(np.int32), ends.astype("i4")
    # One more vertex leads to all the roots, so that one search finds the whole forest.
    parents = breadth_first_order(csr_array(arrays, (n + 1, n + 1)), n)[1][:n]
    parents[roots] = roots
    a = -links[np.arange(n), parents].astype(in_double(links.dtype))
    z = ratio(a, np.abs(a))
    z[roots] = 1
    grandparents = parents[parents]
    while (parents != grandparents).any():  # Each round doubles the paths.
        z = z * z[parents]
        parents = grandparents
        grandparents = parents[parents]
    return z
