"""The Lanczos recurrence for many vectors at once, and the quadrature rules that it defines.

Nothing is reorthogonalised: quadrature and extreme Ritz values survive the loss of orthogonality.

References
----------
Golub and Meurant (2010). Matrices, Moments and Quadrature with Applications.
"""

from collections.abc import Callable

import numpy as np

from randnla.classical.normal_cg import real_dots
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators.blocks import add, scale


class Lanczos:
    """An independent recurrence for each column of `start`, under a Hermitian `product`.

    A column that finds an invariant subspace is finished: its later coefficients are zero.
    """

    def __init__(self, product: Callable[[Array], Array], start: Array) -> None:
        self._product, self.lengths = product, column_norms(start)
        self._V = scale(start, ratio(1.0, self.lengths))
        self._before: Array | None = None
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
            Z = self._product(self._V)
            if self._before is not None:
                Z = add(Z, self._before, -self._beta[-1])
            alpha = real_dots(self._V, Z)
            beta = column_norms(Z := add(Z, self._V, -alpha))
            self._size = np.maximum(self._size, np.hypot(alpha, beta))
            beta[beta <= 4 * eps(Z.dtype) * self._size] = 0
            self._V, self._before = scale(Z, ratio(1.0, beta)), self._V
            self._alpha.append(alpha)
            self._beta.append(beta)

    def coefficients(self) -> tuple[Array, Array]:
        """Return α and β, a row for each column. The last β leads out of the tridiagonal matrix."""
        return np.transpose(self._alpha), np.transpose(self._beta)


def gauss_rule(alpha: Array, beta: Array) -> tuple[Array, Array]:
    """Return nodes and weights for each row of coefficients. Unused nodes have weight zero."""
    count, steps = alpha.shape
    T, diagonal = np.zeros((count, steps, steps)), np.arange(steps)
    T[:, diagonal, diagonal], T[:, diagonal[1:], diagonal[:-1]] = alpha, beta[:, : steps - 1]
    nodes, Y = np.linalg.eigh(T)
    return nodes, Y[:, 0] ** 2


def radau_rule(alpha: Array, beta: Array, node: float) -> tuple[Array, Array]:
    """Return the Gauss–Radau rules with one more node, which must lie outside the spectrum."""
    pivot = alpha[:, 0] - node
    for j in range(1, alpha.shape[1]):
        pivot = alpha[:, j] - node - ratio(beta[:, j - 1] ** 2, pivot)
    last = node + ratio(beta[:, -1] ** 2, pivot)
    return gauss_rule(np.column_stack([alpha, last]), beta)
