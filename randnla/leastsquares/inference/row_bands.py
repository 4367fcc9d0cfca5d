"""Gram matrices, and products with as many vectors as there are columns, by bands of rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack

from randnla.backend.gram import adjoint_of
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, Sparse
from randnla.leastsquares.sparse.accurate_gram import accurate_gram
from randnla.leastsquares.sparse.gram import squaring_work
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.operators.views.row_balance import row_sums

_CACHED_ENTRIES = 2**16  # in a band of a product
_LEAST_HEIGHT = 1024  # rows, for BLAS to be at its speed
_LONG_SUM = 1024  # terms, which lose no more when added one by one than a run in BLAS does
_PAIR = 4e-9  # the cost of one product of two entries, in a sparse Gram matrix


class RowBands:
    """The rows of a matrix T, which is A or its adjoint.

    A sparse T, centred or not, is S − uvᵀ. That is [S, u]·[I; −vᵀ], so its bands stay sparse.
    """

    def __init__(self, A: Operator, *, of_adjoint: bool = False) -> None:
        self.T = A.H if of_adjoint else A
        self._form = sparse_form(A) if Size.of(A).is_sparse else None
        self._adjoint: Sparse | None = None  # Sᴴ, if it is at hand
        if self._form is not None and of_adjoint:
            S, u, v = self._form
            self._form = SparseForm(adjoint_of(S), v.conj(), u.conj())
            self._adjoint = S

    def gram_matrix(self) -> Array:
        """Return TᴴT. Its entries are not checked."""
        with np.errstate(all="ignore"):
            if self._form is None:
                return self.T.gram_matrix(self.T.dtype)
            S, u, v = self._form
            adjoint = adjoint_of(S) if self._adjoint is None else self._adjoint
            G = _sparse_gram(S, adjoint)
            if not (u.any() and v.any()):
                return G

            # TᴴT = SᴴS − zvᵀ − v̄zᴴ, where z = Sᴴu − ‖u‖²v̄/2. NumPy adds these long sums in pairs.
            z = row_sums(adjoint, adjoint.data * u[adjoint.indices])
            z = z - np.sum(np.abs(u) ** 2) / 2 * v.conj()
            pair = np.stack([z, v.conj()])
            update = pair.T @ pair[::-1].conj()
            return np.subtract(G, update, out=update)

    def products(self, V: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the place of each band, and its rows of TV."""
        V = self._lifted(V)
        for rows, band in self._bands():
            yield rows, band @ V

    def gram_products(self, V: Array) -> tuple[Array, Array]:
        """Return TᴴZ and ZᴴZ, for Z = TV."""
        V = self._lifted(V)
        H = np.zeros_like(V)
        K = np.zeros((V.shape[1], V.shape[1]), V.dtype)
        for _, band in self._bands():
            Z = band @ V
            H += band.conj().T @ Z
            K += Z.conj().T @ Z
        if self._form is not None:
            H = H[:-1] - np.outer(self._form.v.conj(), H[-1])
        return H, K

    def _lifted(self, V: Array) -> Array:
        if self._form is not None:
            V = np.vstack([V, -self._form.v @ V])
        return np.ascontiguousarray(V)

    def _bands(self) -> Iterator[tuple[slice, Array | Sparse]]:
        for start, stop in _band_spans(*self.T.shape):
            if self._form is None:
                yield slice(start, stop), self.T.read_band(start, stop)
            else:
                yield slice(start, stop), self._bordered[start:stop]

    @cached_property
    def _bordered(self) -> Sparse:
        """[S, u]."""
        S, u, _ = self._form  # type: ignore[misc]
        return hstack([S, csr_array(u[:, None])], format="csr")


def gram_cost(A: Operator, *, of_adjoint: bool = False) -> float:
    """Return that of `RowBands.gram_matrix`, if any nonzeros are spread evenly."""
    m, n = A.shape[::-1] if of_adjoint else A.shape
    size = Size.of(A)
    if size.entries is None:
        return costs.fused_pass(size, n)
    dense = costs.gram(m, n, A.dtype) + costs.fetch_bands(size)
    return min(dense, _PAIR * size.entries**2 / m) if size.is_sparse else dense


def _sparse_gram(S: Sparse, adjoint: Sparse) -> Array:
    """Return SᴴS as an array, given S and Sᴴ in CSR form."""
    m, n = S.shape
    G = np.zeros((n, n), S.dtype)

    # If the rows are long, dense bands are the quicker.
    if _PAIR * squaring_work(S) >= costs.gram(m, n, S.dtype) + 4 * costs.stream(m * n, S.dtype):
        for start, stop in _band_spans(m, n):
            band = S[start:stop].toarray()
            G += band.conj().T @ band
        return G

    if np.diff(adjoint.indptr).max() > _LONG_SUM:
        return np.asarray(accurate_gram(S, adjoint).toarray())

    def fill(rows: tuple[int, int]) -> None:
        I = slice(*rows)
        (adjoint[I] @ S).toarray(out=G[I])

    parallel_map(fill, spans(n, max(1, _CACHED_ENTRIES // n)))
    return G


def _band_spans(m: int, n: int) -> list[tuple[int, int]]:
    return spans(m, max(_LEAST_HEIGHT, _CACHED_ENTRIES // n))
