"""The null space of a semidefinite matrix: what its structure shows, and what its solves add.

Whenever Gx = Gz, the difference z − x is in it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve
from scipy.sparse import csr_array, diags_array

from randnla.backend.products import multiply
from randnla.classical.orthogonalization import fast_qr
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import norm
from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU

# A singular value of a block of z − x is about 1 for a null vector, and else a solver's error.
_SIGNAL = 1e-3
_RISK = 1e-7  # of a rank that is too high
_SPARE = 4  # probes, beyond the dimension that is expected
_COPIES = 12  # of a block, in a solve

_DENSE_ORDER = 200  # Up to this, a dense Cholesky factor is made before a sparse one is set up.
_SMALL_ORDER = 1000  # Even a full factor of this order takes under a second.
_MOST_TIME = 1e-5  # of a factor, for each entry of the vectors: some thousands of passes over them
_SHIFT = 1e-12  # of the diagonal, which keeps the pivot of a dependent column positive
_LEAST_PIVOT = 1e-2  # An independent column of ±1 is at a squared distance of about 1 or more.


class Unresolved(Exception):
    """A sparse method cannot settle the rank, or not in good time."""


class NullSpace:
    """A null space, spanned by independent sparse columns and by orthonormal dense ones.

    Attributes
    ----------
    sparse, dense
        Those columns. The sparse ones come from the structure of the matrix. The dense ones come
        from probes, and are orthogonal to the others.
    error
        About the sine of its angle from the subspace that is meant.
    """

    def __init__(self, sparse: Sparse) -> None:
        self.sparse = csr_array(sparse)
        self.dense = np.zeros((sparse.shape[0], 0))
        self.error = 0.0
        if sparse.shape[1]:
            self._adjoint = csr_array(sparse.conj().T)
            self._solve, _ = _factored(self._adjoint @ self.sparse, sparse.nnz)

    @property
    def dimension(self) -> int:
        """How many vectors it has."""
        return int(self.sparse.shape[1] + self.dense.shape[1])

    def removed_from(self, X: Array) -> Array:
        """Project on its orthogonal complement."""
        if self.sparse.shape[1]:
            for _ in range(2):  # The second mends what squaring lost.
                X = X - multiply(self.sparse, self._solve(multiply(self._adjoint, X)))
        if self.dense.size:
            X = X - multiply(self.dense, blocks.inner(self.dense, X))
        return X

    def extend(self, vectors: Array, error: float) -> None:
        """Take its dense columns from these, which are off by about `error` in norm."""
        self.dense, R = fast_qr(self.removed_from(vectors))
        self.error = error / np.linalg.svd(R, compute_uv=False)[-1]

    def is_complete(self, differences: Array) -> bool:
        """Tell whether these z − x, however rough their solves, show that it lacks no vector."""
        size = norm(self.removed_from(differences))
        return size < _SIGNAL and size ** differences.shape[1] < _RISK

    def complete(
        self,
        G: Operator,
        solve: Callable[[Array], Array],
        Z: Array,
        X: Array,
        most: int,
        rng: Generator,
    ) -> None:
        """Add the rest of the null space of G, by `most` probes, the first of which have GX = GZ.

        The map from z to z − x is a projector, so its trace says how many probes are needed.
        """
        n = G.shape[0]
        differences = self.removed_from(Z - X)
        nullity = max(np.vdot(Z, differences).real / Z.shape[1], 0)

        # Draw probes until the differences z − x have a clear gap in their singular values.
        while True:
            Q, R = fast_qr(differences)
            sizes = np.linalg.svd(R, compute_uv=False)
            count = differences.shape[1]
            k = int(np.sum(sizes > _SIGNAL))
            # That power is about the chance that the probes all but missed one more null vector.
            if k < len(sizes) and sizes[k] ** (count - k) < _RISK:
                break

            margin = 2 * math.sqrt(2 * nullity / count) + _SPARE
            more = max(math.ceil(nullity + margin) - count, count // 4, _SPARE)
            if count + more > most or not fits_in_memory(_COPIES * n * more, G.dtype):
                raise Unresolved
            Z = standard_normal(rng, (n, more), G.dtype)
            differences = np.hstack([differences, self.removed_from(Z - solve(G @ Z))])

        # Their errors lie along a few slow modes, which the spare probes span. Rayleigh–Ritz drops
        # those, and the part of Q that is known already is given a large eigenvalue.
        if k:
            known = Q - self.removed_from(Q)
            w, W = np.linalg.eigh(blocks.inner(Q, G @ Q + known))
            self.dense = self.removed_from(Q @ W[:, :k])
            self.error = sizes[-1] / sizes[k - 1] + eps(G.dtype) / max(w[k], eps(G.dtype))


def independent_columns(N: Sparse) -> Array:
    """Choose a basis among columns whose entries are ±1, by the pivots of their Gram matrix."""
    filled = np.flatnonzero(np.bincount(N.indices, minlength=N.shape[1]))
    if len(filled) < 2:
        return filled
    N = N[:, filled]
    _, pivots = _factored(N.T @ N, N.nnz, _SHIFT)
    return np.asarray(filled[pivots() > _LEAST_PIVOT])


def _factored(
    G: Sparse, entries: int, shift: float = 0.0
) -> tuple[Callable[[Array], Array], Callable[[], Array]]:
    """Factor the Gram matrix of vectors with so many entries. Return its solver and its pivots."""
    order = G.shape[0]
    try:
        if order <= _DENSE_ORDER:
            dense = G.toarray()
            L = np.linalg.cholesky(dense + np.diag(shift * dense.diagonal()))
            return partial(cho_solve, (L, True), check_finite=False), partial(_squared_diagonal, L)

        if shift:
            G = G + diags_array(shift * G.diagonal())
        G = csr_array(G)
        if order > _SMALL_ORDER and estimate_fill(G, is_definite=True).time > _MOST_TIME * entries:
            raise Unresolved
        lu = SparseLU(G, is_definite=True)
    except (np.linalg.LinAlgError, MemoryError) as error:
        raise Unresolved from error
    return lu.solve, lu.pivots


def _squared_diagonal(L: Array) -> Array:
    return np.asarray(L.diagonal().real ** 2)
