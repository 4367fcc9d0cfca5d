"""A matrix that is taken to be Hermitian, and the checks that it is, or is semidefinite."""

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, issparse
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.repairs import may_probe
from randnla.core.scaling import norm, unit_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, MatrixLike, Sparse, eps
from randnla.operators import blocks
from randnla.operators.base import Operator, Sketch, densified, panels
from randnla.operators.convert import as_operator
from randnla.operators.operands import require_finite
from randnla.operators.triangle import TriangleReader, triangle_reader
from randnla.operators.views.base import View

_PROBES = 4
_BAND_HEIGHT = 128  # rows compared with their columns at a time, so that the copies are small
_SLACK_POWER = 0.4  # of eps: only the first two fifths of the digits need be right
_ERROR_MARGIN = 4  # on the error of a product, of which a few vectors see a random share


class SelfAdjoint(Operator):
    """An operator that needs no check of its symmetry."""

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self.product(Y)

    @override
    def _adjoint(self) -> Operator:
        return self


class Hermitian(SelfAdjoint, View):
    """A, standing in for Aᴴ as well. A few random vectors ride with its first product to check."""

    _probed_sizes: Array | None = None  # of the rows, which those vectors show too

    def __init__(self, A: Operator, probes: Array | None) -> None:
        super().__init__(A)
        self.singular_bounds = A.singular_bounds
        self._probes: Array | None = probes

    @override
    def product(self, X: Array) -> Array:
        G = self._probes
        if G is None:
            return self._A.product(X)
        Y = require_finite(self, self._A.product(blocks.join(X, G)), X)
        check_symmetry(G, Y[:, X.shape[1] :], self.name, self.accuracy)
        self._probes = None
        if self.stored_entries is None and isinstance(Y, np.ndarray):
            self._probed_sizes = np.abs(Y[:, X.shape[1] :]).mean(axis=1, dtype=np.float64)
        return Y[:, : X.shape[1]]

    @override
    def sketched(self, S: Sketch) -> Array:
        if self.stored_entries is None:
            return self.product(S.H.toarray()).conj().T
        return self._A.sketched(S)

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._A.read_columns(I).conj().T

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._A.read_columns(J)

    @override
    def read_nonzeros(self) -> Sparse | None:
        return self._A.read_nonzeros()

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._A.read_submatrix(I, J)

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal()

    @override
    def read_norm(self) -> float | None:
        return self._A.read_norm()


@triangle_reader.register
def _(A: Hermitian) -> TriangleReader | None:
    return triangle_reader(A._A)


class Regularised(SelfAdjoint, View):
    """G + μI, for a semidefinite G of norm about `size`."""

    def __init__(self, G: Operator, mu: float, size: float) -> None:
        super().__init__(G)
        self._mu = mu
        self.singular_bounds = (mu, 2 * size + mu) if mu and size else None

    @override
    def product(self, X: Array) -> Array:
        Y = self._A.product(X)
        return blocks.add(Y, X, self._mu) if self._mu else Y

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal() + self._mu

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self.read_rows(J).conj().T

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._A.read_submatrix(I, J) + self.dtype.type(self._mu) * np.equal.outer(I, J)

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        rows = self._A.read_columns(I).conj().T
        if not issparse(rows):
            rows = np.array(rows)
            rows[np.arange(len(I)), I] += self._mu
            return rows
        ridge = np.full(len(I), self._mu, self.dtype), (np.arange(len(I)), I)
        return rows + csr_array(ridge, rows.shape)


class Gram(SelfAdjoint, View):
    """AᴴA."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, shape=(A.shape[1], A.shape[1]))

    @override
    def product(self, X: Array) -> Array:
        return self._A.fused_product(X)[1]

    @override
    def read_columns(self, J: Array) -> Array:
        return self._A.adjoint_product(densified(self._A.read_columns(J)))

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        C = densified(self._A.read_columns(J))
        return blocks.inner(C if np.array_equal(I, J) else densified(self._A.read_columns(I)), C)

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        return self.stored_entries is not None  # It takes every entry of A.

    @override
    def read_diagonal(self) -> Array:
        parts = (
            densified(self._A.read_columns(np.arange(*span))) for span in panels(self._A.shape)
        )
        return np.concatenate([blocks.column_norms(C) ** 2 for C in parts]).astype(self.dtype)


def known_row_sizes(G: Operator) -> Array | None:
    """Return the rough sizes of a semidefinite matrix's rows, if that takes no product."""
    if isinstance(G, Hermitian) and G._probed_sizes is not None:
        return G._probed_sizes
    return np.abs(G.diagonal()).astype(np.float64) if G.has_cheap_diagonal else None


def as_square(A: MatrixLike, name: str = "A") -> Operator:
    """View a matrix that has to be square."""
    A = as_operator(A, name=name)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {A.shape}")
    return A


def as_hermitian(A: MatrixLike, rng: Generator, name: str = "A") -> Operator:
    """View a matrix that has to be Hermitian. It then needs no ``rmatvec``."""
    A = as_square(A, name)
    probes = standard_normal(rng, (A.shape[0], _PROBES), A.dtype)
    return A if isinstance(A, SelfAdjoint) else Hermitian(A, probes if may_probe() else None)


def check_symmetry(G: Array, AG: Array, name: str, accuracy: float = 0.0) -> None:
    """Refuse a matrix that is plainly not Hermitian, given its product with Gaussian vectors."""
    AG = blocks.scale(AG, unit_scale(blocks.norm(AG), AG.dtype))
    C = blocks.inner(G, AG)
    skew = norm(C - C.conj().T) / len(C) ** 0.5
    _check_skew(skew, blocks.norm(AG), _slack(AG.dtype, accuracy), name)


def check_dense_symmetry(H: Array, A: Operator) -> None:
    """Refuse a matrix that is plainly not Hermitian, given all of it or a compression SᴴAS."""
    parts = [norm(H[a:b, a:] / 2 - H[a:, a:b].conj().T / 2) for a, b in spans(len(H), _BAND_HEIGHT)]
    _check_skew(2 * norm(np.array(parts)), norm(H), _slack(A.dtype, A.accuracy), A.name)


def check_sparse_symmetry(H: Sparse, A: Operator) -> None:
    """Refuse a matrix that is plainly not Hermitian, given its nonzero entries."""
    _check_skew(2 * norm((H / 2 - H.conj().T / 2).data), norm(H.data), _slack(A.dtype), A.name)


def _check_skew(skew: float, size: float, slack: float, name: str) -> None:
    """Refuse a matrix for which ‖A − Aᴴ‖ is `skew` and ‖A‖ is `size`, unless that is rounding."""
    if skew > slack * size:
        raise ValueError(
            f"{name} is not Hermitian: it differs from its adjoint by about {skew / size:.0e} of "
            "its norm. Use rn.svd or rn.solve, or average it with its adjoint."
        )


def is_semidefinite(w: Array, A: Operator, size: float = 0.0, unit: float = 0.0) -> bool:
    """Tell whether no Rayleigh quotient in `w` is plainly negative, for entries good to `unit`."""
    slack = _slack(A.dtype, A.accuracy, unit)
    return not w.min(initial=0) < -slack * max(size, np.abs(w).max(initial=0))


def check_semidefinite(w: Array, A: Operator, size: float = 0.0, unit: float = 0.0) -> None:
    """Refuse a matrix with a plainly negative Rayleigh quotient among `w`."""
    if not is_semidefinite(w, A, size, unit):
        raise ValueError(
            f"{A.name} is not positive semidefinite. For an indefinite matrix, use rn.eigh "
            "without psd, or rn.solve."
        )


def probe_semidefinite(A: Operator, rng: Generator) -> None:
    """Refuse a plainly indefinite matrix, by two products, where no algorithm would notice."""
    G = standard_normal(rng, (A.shape[0], _PROBES), A.dtype)
    Q = blocks.qr(blocks.join(G, A @ G))[0]
    check_semidefinite(np.linalg.eigvalsh(blocks.inner(Q, A @ Q)), A)


def _slack(dtype: DType, accuracy: float = 0.0, unit: float = 0.0) -> float:
    """Allow for a matrix that was itself computed with a loss of digits, and for its products."""
    return float(max(eps(dtype), unit) ** _SLACK_POWER) + _ERROR_MARGIN * accuracy
