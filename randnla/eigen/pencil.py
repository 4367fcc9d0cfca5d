"""The problem Ax = λBx, checked and in double precision.

The solvers see only this. It alone knows whether the matrices are sparse, and so what their entries
can tell. Its words are those of a structure: A is the stiffness matrix, and B the mass matrix.
"""

import math
import operator
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.linalg
from numpy.random import Generator
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import breadth_first_order
from typing_extensions import override

from randnla.backend.threads import parallel_map
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, Sparse, eps, in_double, real_dtype
from randnla.eigen.root import INDEFINITE, Root, SingularMassError
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.results import EVDResult, evd_result
from randnla.lowrank.spectral.evd import DirectEVD, truncate_ritz_pairs, wanted_first
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator, densified
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.operators.views.sparse_hermitian import (
    SparseHermitian,
    as_structured,
    sparse_hermitian,
)
from randnla.operators.views.widened import gains_from_double, widened
from randnla.preconditioning.fill import Fill, estimate_fill
from randnla.preconditioning.superlu import SparseLU

_POWER_STEPS = 4  # They find a norm to within a small factor.
_PROBES = 8  # They find the norm of nearly every row to within a factor of two.
_MOST_DRIFT = 1e-2
_PLAINLY = 0.01  # of an entry: more than any rounding of a semidefinite A explains
_NEARLY = 1 - 1e-10  # of a bound, so that rounding leaves the diagonal dominant
_SQUARES = 6  # n×n arrays that are held for all the pairs
# Powers of eps, for the eigenvalues of a Gram matrix with a unit diagonal: one so far below zero
# is not rounding, and one so near to zero has too few digits to keep.
_NEGATIVE_POWER = 0.25
_LOST_POWER = 0.75


class Reach(NamedTuple):
    """The most edges that it takes to reach a row, and whether every row can be reached."""

    depth: int
    is_connected: bool


class Pencil:
    """A Hermitian A, and a positive semidefinite B or else the identity.

    Attributes
    ----------
    A, B
        The matrices, in double precision.
    given
        A in its own precision, in which the answer is returned.
    sparse
        `given`, if it is stored sparsely.
    eps
        The unit of rounding in a product with either matrix.
    is_semidefinite
        Whether A is known to be, from how it was made.
    guess
        Vectors from `check_guess`, which an iteration may start from.
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike | None,
        rng: Generator,
        *,
        is_semidefinite: bool = False,
        guess: Array | None = None,
    ) -> None:
        self.guess = guess
        self.is_semidefinite = is_semidefinite
        self.given = as_structured(A, rng, "A")
        self.sparse = _if_sparse(self.given)
        self.n = self.given.shape[0]
        self.A = _in_double(self.given)
        self.B: Operator | None = None

        given = [self.given]
        if B is not None:
            B = as_structured(B, rng, "B")
            if B.shape != self.A.shape:
                raise ValueError(f"B must have the shape of A, {self.A.shape}, not {B.shape}")
            self.B = _in_double(B)
            given.append(B)

        self._answer = np.result_type(*(M.dtype for M in given))
        self.dtype = in_double(self._answer)
        self.eps = max(eps(self.dtype if gains_from_double(M, rng) else M.dtype) for M in given)

    def times_B(self, X: Array) -> Array:
        """Return BX."""
        if self.B is None:
            return X
        if self.is_lumped:
            return np.asarray(self.masses[:, None] * X)
        return self.B @ X

    @cached_property
    def is_lumped(self) -> bool:
        """Whether B is known to be diagonal, as the identity is."""
        B = _if_sparse(self.B)
        if B is None:
            return self.B is None
        return bool(B.entries.count_nonzero() == np.count_nonzero(B.diagonal()))

    def is_dominant(self) -> bool:
        """Tell whether A is known to be diagonally dominant, and so semidefinite."""
        return self.sparse is not None and self.sparse.is_dominant()

    def null_vectors(self, most: int) -> Array:
        """Return at most so many that the entries of A show, as a Laplacian's do."""
        if self.sparse is None or not self.is_dominant() or self.sparse.null_space is None:
            return np.zeros((self.n, 0))
        return densified(self.sparse.null_space.basis[:, :most])

    def can_factor(self) -> bool:
        """Tell whether factors of A − σB would fit in memory."""
        if self.sparse is None:
            return cost(DirectEVD(), Size.of(self.given)) < math.inf
        return self.fill.time < math.inf

    def lowered(self, rng: Generator) -> "tuple[Pencil, float]":
        """Return the pencil of A − cI, and c: the most that leaves a sparse A dominant, or 0."""
        A = _if_sparse(self.A)
        if A is None or self.B is not None or self.gershgorin_bound <= 0:
            return self, 0.0
        c = _NEARLY * float(A.excess.min())
        if c <= 0:
            return self, 0.0
        return Pencil(A.shifted(-c, A.dtype), None, rng, guess=self.guess), c

    def reduced(self) -> Operator:
        """Return F⁻¹AF⁻ᴴ for B = FFᴴ, which has the eigenvalues of the pencil."""
        if not self.root.is_definite:
            raise SingularMassError
        A = _if_sparse(self.A)
        if self.is_lumped and A is not None:
            return A.like(equilibrated(self.entries, self.weights[:, 0]))
        return _Reduced(self)

    def negated(self) -> "Pencil":
        """Return the pencil of −A, which has to be stored, and B."""
        negated = copy(self)
        for signed in ("gershgorin_bound", "is_plainly_indefinite"):
            vars(negated).pop(signed, None)
        negated.is_semidefinite = False
        negated.entries = -self.entries
        negated.A = sparse_hermitian(self.A, negated.entries)
        return negated

    @cached_property
    def entries(self) -> Sparse:
        """Those of A."""
        return stored_sparsely(self.A)

    @cached_property
    def fill(self) -> Fill:
        """What factors of a sparse A − σB would take."""
        pattern = self.entries
        B = _if_sparse(self.B)
        if B is not None and not self.is_lumped:
            pattern = abs(pattern) + abs(B.entries)
        return estimate_fill(pattern, is_definite=True)

    @cached_property
    def reach(self) -> Reach:
        """What a search of the graph of A finds, from a row of the greatest degree."""
        S = self.entries
        pattern = S.indices.astype(np.intc, copy=False), S.indptr.astype(np.intc, copy=False)
        graph = csr_array((np.ones(S.nnz), *pattern), S.shape)
        start = int(np.diff(S.indptr).argmax())
        order, parents = breadth_first_order(graph, start)
        # The path back from the last row is walked by strides that double.
        parents[parents < 0] = start
        depths = (np.arange(self.n) != start).astype(np.intc)
        while parents[order[-1]] != start:
            depths += depths[parents]
            parents = parents[parents]
        return Reach(int(depths[order[-1]]), is_connected=len(order) == self.n)

    @cached_property
    def is_plainly_indefinite(self) -> bool:
        """Whether a principal minor of order one or two shows that A is."""
        S = self.entries
        diagonal = S.diagonal().real
        if diagonal.min() < 0:
            return True
        if self.is_semidefinite or self.gershgorin_bound >= -_PLAINLY * diagonal.min():
            return False

        # A semidefinite matrix has |aᵢⱼ| ≤ √(aᵢᵢaⱼⱼ).
        roots = np.sqrt(diagonal)
        bounds = np.repeat(roots, np.diff(S.indptr)) * roots[S.indices]
        return bool(np.any((1 - _PLAINLY) * np.abs(S.data) > bounds))

    @cached_property
    def magnitudes(self) -> Sparse:
        """Those of the entries of A."""
        S = self.entries
        return csr_array((np.abs(S.data), S.indices, S.indptr), S.shape)

    @cached_property
    def gershgorin_bound(self) -> float:
        """Gershgorin's lower bound on the eigenvalues of A."""
        diagonal = self.entries.diagonal().real
        radii = self.magnitudes @ np.ones(self.n) - np.abs(diagonal)
        return float((diagonal - radii).min())

    @cached_property
    def masses(self) -> Array:
        """The diagonal of B, or failing that the sizes of its rows."""
        if self.B is None:
            return np.ones(self.n)
        if self.B.has_cheap_diagonal or self.B.stored_entries is not None:
            masses = self.B.diagonal().real
        else:
            masses = _row_norms(self.B)
        if masses.min() < 0 or not masses.any():
            raise ValueError(INDEFINITE)
        return np.asarray(masses)

    @cached_property
    def weights(self) -> Array:
        """The column of s that brings the nonzero diagonal of diag(s)·B·diag(s) to 1."""
        return np.asarray(ratio(1, np.sqrt(self.masses))[:, None])

    @cached_property
    def _sizes(self) -> Array:
        """The diagonal of a sparse A, or else the sizes of its rows."""
        if self.sparse is None:
            return _row_norms(self.A)
        return np.abs(self.A.diagonal())

    @cached_property
    def typical_size(self) -> float:
        """The harmonic mean of stiffness over mass, which no few stiff or light rows can sway."""
        flexibilities = ratio(self.masses, self._sizes)
        if not flexibilities.any():
            return self.size or 1.0
        return 1 / float(flexibilities[flexibilities > 0].mean())

    @cached_property
    def stiffest(self) -> float:
        """The greatest stiffness over mass, of the rows that have mass."""
        return float(ratio(self._sizes, self.masses).max())

    @cached_property
    def stiffnesses(self) -> Array:
        """A positive size for each row of A. Where it has none, that is typical for its mass."""
        masses = np.where(self.masses > 0, self.masses, self.masses.max())
        return np.where(self._sizes > 0, self._sizes, self.typical_size * masses)

    def stiffnesses_of(self, X: Array) -> Array:
        """Return Σ aᵢᵢ|xᵢ|² for each column: the size of xᴴAx, were nothing to cancel."""
        return column_norms(np.sqrt(self.stiffnesses)[:, None] * X) ** 2

    @cached_property
    def size(self) -> float:
        """About the largest magnitude of an eigenvalue, if B is near its diagonal."""
        return _norm(self.A, self.weights)

    def quotients(self, X: Array) -> Array:
        """Return the Rayleigh quotient of each column."""
        energies = np.vecdot(X.T, (self.A @ X).T).real
        return np.asarray(ratio(energies, np.vecdot(X.T, self.times_B(X).T).real))

    def polished(self, X: Array) -> Array:
        """Make nearly B-orthonormal columns quite so. A rotation would mix their residuals."""
        if not self.is_orthonormal(X):
            return X
        for _ in range(2):  # Each step squares the drift.
            X = X - blocks.times(X, self._drift(X) / 2)
        return X

    def is_orthonormal(self, X: Array) -> bool:
        """Tell whether the columns are nearly so, in the inner product of B."""
        return bool(np.abs(self._drift(X)).max() < _MOST_DRIFT)

    def _drift(self, X: Array) -> Array:
        return np.asarray(blocks.inner(X, self.times_B(X)) - np.eye(X.shape[1]))

    def ritz_pairs(self, X: Array) -> tuple[Array, Array]:
        """Return the ascending Ritz pairs on independent columns, with B-orthonormal vectors."""
        for _ in range(2):
            X = orthonormalised(X, self.times_B(X))
        w, W = np.linalg.eigh(blocks.inner(X, self.A @ X))
        return w, blocks.times(X, W)

    def all_pairs(self) -> tuple[Array, Array]:
        """Return every pair, ascending, from LAPACK on dense copies."""
        n = self.n
        require_memory(
            _SQUARES * n * n, self.dtype, f"The full EVD of a {n}×{n} matrix", "Use LOBPCG."
        )
        try:
            B = None if self.B is None else self.B.toarray()
            return scipy.linalg.eigh(self.A.toarray(), B, overwrite_a=True, overwrite_b=True)
        except np.linalg.LinAlgError:
            raise SingularMassError from None

    @cached_property
    def metric(self) -> Sparse:
        """The entries of B."""
        return eye_array(self.n, format="csr") if self.B is None else stored_sparsely(self.B)

    @cached_property
    def root(self) -> Root:
        """B, factored."""
        return Root(self.metric)

    def beside_root(self, factor: Callable[[], SparseLU]) -> SparseLU:
        """Return ``factor()``. SuperLU uses one core, so another can factor B meanwhile."""
        if self.is_lumped:
            _ = self.root  # It refuses an indefinite B.
            return factor()
        jobs: list[Callable[[], Any]] = [lambda: self.root, factor]
        return cast(SparseLU, parallel_map(operator.call, jobs)[1])

    def result(
        self, w: Array, V: Array, algorithm: object, steps: int, *, converged: bool = True
    ) -> EVDResult:
        """Return these pairs in the precision that was given."""
        k = len(w)
        rng = as_generator(0)
        if self.B is None:
            truncation = truncate_ritz_pairs(self.A, w, V, k, None, rng)
        else:
            # The pairs approximate A by BV diag(w) VᴴB.
            estimator = FrobeniusErrorEstimator(self.A, rng, precise=False)
            truncation = Truncation.whole(estimator, self.B @ V, (self.B @ (V * w)).conj().T, None)
        diagnostics = truncation.diagnostics(algorithm, self.A, steps, converged=converged)
        w = w.astype(real_dtype(self._answer))
        V = V.astype(self._answer, copy=False)
        return evd_result(w, V, k, diagnostics)


class _Reduced(SelfAdjoint):
    """F⁻¹AF⁻ᴴ, by products and solves."""

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil.dtype, pencil.A.shape, "A")
        self._A = pencil.A
        self._root = pencil.root

    @override
    def product(self, X: Array) -> Array:
        root = self._root
        return root.adjoint_times(root.solve(self._A @ root.adjoint_solve(X)))  # F⁻¹ = FᴴB⁻¹


def wanted(w: Array, k: int, which: str, sigma: float | None = None) -> Array:
    """Return the places of the k values that are wanted, the most wanted first."""
    if sigma is None:
        return wanted_first(w, which)[:k]
    nearest = np.clip(sigma, w.min(), w.max())  # From far away, all distances round to one.
    return wanted_first(np.abs(w - nearest), "smallest")[:k]


def orthonormalised(X: Array, BX: Array) -> Array:
    """Return a basis that is B-orthonormal to √eps, without directions that squaring would lose.

    References
    ----------
    Stathopoulos and Wu (2002). A block orthogonalization procedure with constant synchronization
    requirements.
    """
    # Diagonalise the Gram matrix, scaled to a unit diagonal.
    G = blocks.inner(X, BX)
    s = ratio(1, np.sqrt(np.abs(G.diagonal())))[:, None]
    d, W = np.linalg.eigh(s * G * s.T)
    if d.min(initial=0) < -(eps(X.dtype) ** _NEGATIVE_POWER):
        raise ValueError(INDEFINITE)
    kept = d > eps(X.dtype) ** _LOST_POWER
    return blocks.times(X, s * W[:, kept] / np.sqrt(d[kept]))


def equilibrated(H: Sparse, scales: Array) -> Sparse:
    """Return diag(s)·H·diag(s), for H in CSR form."""
    data = H.data * np.repeat(scales, np.diff(H.indptr)) * scales[H.indices]
    return csr_array((data, H.indices, H.indptr), H.shape)


def stored_sparsely(A: Operator) -> Sparse:
    """Return the entries in CSR form, by way of a dense copy if need be."""
    entries = sparse_entries(A, may_be_full=True)
    return csr_array(A.toarray()) if entries is None else entries


def _if_sparse(A: Operator | None) -> SparseHermitian | None:
    return A if isinstance(A, SparseHermitian) else None


def _in_double(A: Operator) -> Operator:
    sparse = _if_sparse(A)
    return widened(A) if sparse is None else sparse.shifted(0.0, in_double(A.dtype))


def _row_norms(A: Operator) -> Array:
    probes = standard_normal(as_generator(0), (A.shape[0], _PROBES), A.dtype)
    return column_norms(np.asarray(A @ probes).T) / _PROBES**0.5


def _norm(A: Operator, s: Array) -> float:
    """Estimate the norm of diag(s)·A·diag(s), by the power method."""
    x = standard_normal(as_generator(0), s.shape, A.dtype)
    size = 1.0
    for _ in range(_POWER_STEPS):
        x = s * (A @ (s * ratio(x, norm(x))))
        size = norm(x)
    return size
