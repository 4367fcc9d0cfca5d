"""The Lanczos recurrence for many vectors at once, and the quadrature rules that it defines.

Nothing is reorthogonalised: quadrature and extreme Ritz values survive the loss of orthogonality.

References
----------
Golub and Meurant (2010). Matrices, Moments and Quadrature with Applications.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import eigh_tridiagonal

from randnla.classical.normal_cg import real_dots
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, eps
from randnla.operators.blocks import add, scale

Product = Callable[[Array], Array]
Negligible = Callable[[Array, Array], Array]

_ROUNDING = 8  # eps: a relative β that is only noise, besides that of long sums in double precision


class Recurrence(Protocol):
    """The last two Lanczos vectors of each column."""

    def vectors(self, count: int) -> Array:
        """Return the current vectors of the first columns."""

    def step(self, beta: Array, negligible: Negligible) -> tuple[Array, Array]:
        """Advance, given the last β, and return the new α and β, or 0 if that is `negligible`."""


class _ByProducts:
    def __init__(self, product: Product, start: Array, lengths: Array) -> None:
        self._multiply = product
        self._V = scale(start, ratio(1.0, lengths))
        self._before: Array | None = None

    def vectors(self, count: int) -> Array:
        return self._V[:, :count].copy()  # Its memory is used again.

    def step(self, beta: Array, negligible: Negligible) -> tuple[Array, Array]:
        Z = self._multiply(self._V)
        if self._before is not None:
            Z = add(Z, self._before, -beta, spare=self._before)
        alpha = real_dots(self._V, Z)
        Z = add(Z, self._V, -alpha, spare=self._before)
        beta = column_norms(Z)
        beta[negligible(alpha, beta)] = 0
        self._before = self._V
        self._V = _normalised(Z, beta)
        return alpha, beta


def _normalised(Z: Array, lengths: Array) -> Array:
    if lengths.min(initial=1, where=lengths > 0) < np.finfo(Z.dtype).tiny:  # 1/β would overflow.
        units = unit_scale(lengths, Z.dtype)
        Z = scale(Z, units)
        lengths = lengths * units
    return scale(Z, ratio(1.0, lengths), spare=Z)


class Lanczos:
    """An independent recurrence for each column of `start`, under a Hermitian `product`.

    A column that finds an invariant subspace is finished: its later coefficients are zero. `fused`
    may offer a faster recurrence.
    """

    def __init__(
        self,
        product: Product,
        start: Array,
        fused: Callable[[Array, Array], Recurrence | None] = lambda *_: None,
    ) -> None:
        self.lengths = column_norms(start)
        self._noise = _ROUNDING * eps(start.dtype) + len(start) ** 0.5 * eps(np.dtype(float))
        self._recurrence = fused(start, self.lengths) or _ByProducts(product, start, self.lengths)
        self.vectors = self._recurrence.vectors
        self._alpha: list[Array] = []
        self._beta: list[Array] = []
        self._size = np.zeros_like(self.lengths)

    @property
    def steps(self) -> int:
        """The number of products so far."""
        return len(self._alpha)

    @property
    def is_finished(self) -> bool:
        """Whether every column has found an invariant subspace."""
        return self.steps > 0 and not self._beta[-1].any()

    def advance(self, steps: int) -> None:
        """Take up to so many more steps."""
        for _ in range(steps):
            if self.is_finished:
                return
            last = self._beta[-1] if self._beta else np.zeros_like(self.lengths)
            alpha, beta = self._recurrence.step(last, self._is_negligible)
            self._alpha.append(alpha)
            self._beta.append(beta)

    def coefficients(self) -> tuple[Array, Array]:
        """Return α and β, a row for each column. The last β leads out of the tridiagonal matrix."""
        return np.transpose(self._alpha), np.transpose(self._beta)

    def _is_negligible(self, alpha: Array, beta: Array) -> Array:
        self._size = np.maximum(self._size, np.hypot(alpha, beta))
        return beta <= self._noise * self._size


def tridiagonal_eigenpairs(alpha: Array, beta: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors for each row of coefficients."""
    count, steps = alpha.shape
    nodes = np.zeros((count, steps))
    Y = np.zeros((count, steps, steps))
    for i in range(count):
        nodes[i], Y[i] = _eigenpairs(alpha[i], beta[i])
    return nodes, Y


def gauss_rule(alpha: Array, beta: Array) -> tuple[Array, Array]:
    """Return nodes and weights for each row of coefficients. Unused nodes have weight zero."""
    nodes = np.zeros_like(alpha)
    weights = np.zeros_like(alpha)
    for i in range(len(alpha)):
        nodes[i], Y = _eigenpairs(alpha[i], beta[i])
        weights[i] = Y[0] ** 2
    return nodes, weights


def _eigenpairs(alpha: Array, beta: Array) -> tuple[Array, Array]:
    beta = beta[: len(alpha) - 1]
    try:
        return eigh_tridiagonal(alpha, beta, check_finite=False)
    except np.linalg.LinAlgError:
        # MRRR can fail on the close copies of values that Lanczos leaves.
        return eigh_tridiagonal(alpha, beta, check_finite=False, lapack_driver="stev")


def radau_rule(alpha: Array, beta: Array, node: float) -> tuple[Array, Array]:
    """Return the Gauss–Radau rules with one more node, which must lie outside the spectrum."""
    # Extend T by the diagonal entry that makes the last pivot of T − node·I zero.
    pivot = alpha[:, 0] - node
    for j in range(1, alpha.shape[1]):
        pivot = alpha[:, j] - node - ratio(beta[:, j - 1] ** 2, pivot)
    last = node + ratio(beta[:, -1] ** 2, pivot)
    return gauss_rule(np.column_stack([alpha, last]), beta)
