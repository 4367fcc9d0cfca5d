"""Preconditioners from sparse elimination, exact or randomized."""

from contextlib import suppress

import numpy as np
from attrs import frozen
from scipy.sparse import csr_array, diags_array
from typing_extensions import override

from randnla.backend import jit
from randnla.backend.elimination import Factors, eliminate
from randnla.core.checks import check_real
from randnla.core.events import observed
from randnla.core.streams import as_generator, draw_key
from randnla.core.types import Array, MatrixLike, RNGLike, eps, in_double
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import SelfAdjoint, as_square, check_semidefinite
from randnla.operators.views.sparse_hermitian import NullSpace, SparseHermitian, checked_hermitian
from randnla.preconditioning.base import PSDPreconditioner
from randnla.preconditioning.costs import elimination
from randnla.preconditioning.superlu import SparseLU, are_sound

# Powers of the eps of G's entries, for shifts that cover their rounding, or a greater loss.
_ROUNDING_POWER = 0.75
_LOSS_POWER = 0.4


@frozen(kw_only=True)
class SparseCholesky(PSDPreconditioner):
    """The inverse itself, from SciPy's SuperLU: for meshes in the plane, and graphs like trees.

    On meshes in space and on neighbour graphs the factors fill in, and take long to make. For a
    Laplacian with μ = 0 it is the pseudoinverse. If G + μI is singular in some other way, its
    diagonal is raised a little. A G that is not sparse gets a sparse copy.

    References
    ----------
    Demmel, Eisenstat, Gilbert, Li and Liu (1999). A supernodal approach to sparse partial pivoting.
    """

    @override
    @observed
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        as_generator(rng)
        return _exact_inverse(_as_sparse(G), check_real(mu, "mu"))


@frozen(kw_only=True)
class ApproximateCholesky(PSDPreconditioner):
    """Randomized elimination, for Laplacians and other diagonally dominant matrices.

    Eliminating a vertex joins its neighbours by a clique. A random tree with that expectation goes
    in its place, so the factor has a few entries for each edge, whatever the graph, and PCG takes
    some tens of steps, whatever the weights. The entries may have any signs or phases. With μ = 0
    it approximates the pseudoinverse of a Laplacian, which may have any number of components.

    Without the ``fast`` extra it eliminates exactly, as `SparseCholesky` does. A G that is not
    sparse gets a sparse copy.

    Raises
    ------
    ValueError
        Unless each diagonal entry of G + μI is at least the sum of the other magnitudes in its row.

    References
    ----------
    Kyng and Sachdeva (2016). Approximate Gaussian elimination for Laplacians: fast, sparse, and
    simple. Gao, Kyng and Spielman (2023). Robust and practical solution of Laplacian equations by
    approximate elimination.
    """

    @override
    @observed
    def __call__(self, G: MatrixLike, *, mu: float = 0.0, rng: RNGLike = None) -> Operator:
        G = _as_sparse(G)
        mu = check_real(mu, "mu")
        key = draw_key(as_generator(rng))[0]
        if not G.is_dominant(mu):
            check_semidefinite(G.diagonal().real, G)
            raise ValueError(
                f"ApproximateCholesky takes Laplacians and other diagonally dominant matrices, but "
                f"in row {G.excess.argmin()} of {G.name} the diagonal is less than the sum of the "
                "other magnitudes. Use SparseCholesky, Jacobi or NystromPreconditioner."
            )
        if not can_eliminate(G):
            return _exact_inverse(G, mu)
        null = None if mu else G.null_space
        excess = np.abs(G.excess + mu) + _grounding(G, null)
        return _Inverse(eliminate(G.entries, excess, key), G, null)


@cost.register(ApproximateCholesky)
def _cost(preconditioner: ApproximateCholesky, size: Size) -> float:
    return elimination(size)


def can_eliminate(G: SparseHermitian) -> bool:
    """Tell whether the compiled loops are there, and can count the edges in 32 bits."""
    return G.entries.nnz < np.iinfo(np.int32).max and jit.available()


def is_from_exact_factors(M: Operator) -> bool:
    """Tell whether an approximate inverse is one that `SparseCholesky` would have made."""
    return isinstance(M, _Inverse) and isinstance(M._factors, SparseLU)


class _Inverse(SelfAdjoint):
    """Solves by factors, between projections if they are of a matrix that has been grounded."""

    def __init__(self, factors: Factors | SparseLU, G: Operator, null: NullSpace | None) -> None:
        super().__init__(G.dtype, G.shape, "the preconditioner")
        self._factors = factors
        self._null = null

    @override
    def product(self, X: Array) -> Array:
        X = X.astype(np.result_type(X, self.dtype), copy=False)
        if self._null is None:
            return self._factors.solve(X).astype(X.dtype, copy=False)
        Y = self._factors.solve(self._null.removed_from(X.astype(in_double(X.dtype), copy=False)))
        return self._null.removed_from(Y).astype(X.dtype, copy=False)


def _exact_inverse(G: SparseHermitian, mu: float) -> Operator:
    diagonal = G.diagonal().real.astype(np.float64)
    check_semidefinite(diagonal, G)
    null = None if mu else G.null_space
    entries = G.entries if null is None else G.levelled.entries
    added = mu + _grounding(G, null)

    # The second shift covers rounding: a smaller would magnify what that leaves in the null space
    # until it drowned a residual. The third is for a matrix that was computed with some loss.
    covering = max(eps(diagonal.dtype) ** 0.5, eps(G.dtype) ** _ROUNDING_POWER)
    shifts = [0.0, covering * diagonal, eps(G.dtype) ** _LOSS_POWER * diagonal.max()]
    for attempt, shift in enumerate(shifts):
        # Without a shift, pivots must be above rounding. With one, they need only be positive.
        sizes = np.zeros_like(diagonal) if attempt else diagonal + added
        with suppress(np.linalg.LinAlgError):
            lu = SparseLU(entries + diags_array(added + shift), is_definite=True)
            if are_sound(lu.pivots(), sizes):
                return _Inverse(lu, G, null)
    raise ValueError(f"{G.name} is not positive semidefinite. Use rn.solve.")


def _grounding(G: SparseHermitian, null: NullSpace | None) -> Array:
    """Return a diagonal that ties each null vector down at its root.

    The inverse of the sum, projected on the range of G, is exactly the pseudoinverse of G.
    """
    added = np.zeros(G.shape[0])
    if null is not None:
        diagonal = G.diagonal().real[null.roots]
        added[null.roots] = np.where(diagonal > 0, diagonal, 1)
    return added


def _as_sparse(G: MatrixLike) -> SparseHermitian:
    G = as_square(G, "G")
    if isinstance(G, SparseHermitian):
        return G
    entries = sparse_entries(G, may_be_full=True)
    if entries is None:
        entries = csr_array(G.toarray())
    return checked_hermitian(G, entries)
