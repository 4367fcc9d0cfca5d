"""Lanczos on one vector, which reads the whole basis only when it has lost orthogonality.

A step then costs little more than its product, which is what counts when that is cheap. The loss is
measured, and not modelled: a random combination of the basis is kept, whose inner product with a
new vector is about the size of all that vector's overlaps.

References
----------
Simon (1984). The Lanczos algorithm with partial reorthogonalization. Wu and Simon (2000).
Thick-restart Lanczos method for large symmetric eigenvalue problems.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.scaling import column_norms
from randnla.core.types import Array, is_single
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis

_LOSS = 1e-11  # the overlap of a new vector with the basis that is let pass
_PROBE_LOSS = 1e-6  # and of a probe, whose overlap moves its coefficients only by its square
_CANCELLED = 0.5  # A vector that one projection cuts to this share may be only rounding errors.


def suits_recurrence(A: Operator) -> bool:
    """Tell whether A works in double precision, on vectors that are held here."""
    is_here = A.medium.holds(max(A.shape)) and not A.medium.is_slow
    return is_here and min(A.shape) > 1 and not is_single(A.dtype)


class Recurrence:
    """G V = V T + f ρ, but for `drift`, in double precision. T is real, and ρ is its next row.

    The vectors are rows: `width` of the basis, and then f, unless the basis is complete.
    """

    def __init__(self, start: Array, limit: int, rng: Generator) -> None:
        n = len(start)
        room = min(limit, n) + 1
        self.width = 0
        self._rng = rng
        self._rows = np.empty((room, n), start.dtype)
        self._rows[0] = start[:, 0]
        self._T = np.zeros((room, room))
        self._drift = np.zeros(room)  # the norm of what each column of T leaves out
        self._weights = rng.standard_normal(room)
        self._combination = np.zeros(n, start.dtype)  # of the basis, with those weights
        self._coupled = 0  # the first vector of the basis that reaches f
        self._is_tainted = False  # The last vector of the basis would pass its overlap on.

    def state(self) -> tuple[Basis, Array, Array, Array]:
        """Return views of V, f as a block, T and ρ."""
        j = self.width
        n = self._rows.shape[1]
        end = min(j + 1, n)
        V = Basis.of(self._rows[:j].T)
        return V, self._rows[j:end].T, self._T[:j, :j], self._T[j:end, :j]

    def advance(self, product: Callable[[Array], Array]) -> None:
        """Move f into the basis, and take the next from its product."""
        j = self.width
        z = product(self._rows[j : j + 1].T)[:, 0]
        self.width += 1
        self._combination += self._weights[j] * self._rows[j]

        # But for rounding, z overlaps only the vectors that are coupled to this one.
        near = self._rows[self._coupled : j + 1]
        h = _overlaps(near, z)
        z -= h @ near
        self._T[j, j] = h[-1].real
        self._drift[j] = _length(h[:-1] - self._T[j, self._coupled : j])
        self._coupled = j
        beta = _length(z)
        if self.width == len(z):  # The basis is complete, so all that is left is overlap.
            self._drift[j] += beta
            return

        is_lossy = abs(np.vdot(self._combination, z)) >= _LOSS * beta
        if is_lossy or self._is_tainted:
            self._is_tainted = not self._is_tainted
            beta = self._reorthogonalise(z, beta)
        else:
            np.multiply(z, 1 / beta, out=self._rows[j + 1])
        self._T[j, j + 1] = self._T[j + 1, j] = beta

    def restart(self, Y: Array, theta: Array) -> None:
        """Shrink the basis to the Ritz vectors V Y, whose values are `theta`."""
        j = self.width
        keep = len(theta)
        rho = self._T[j, :j] @ Y
        self._drift[:keep] = self.drift(Y)
        self._rows[:keep] = blocks.times(self._rows[:j].T, Y, overwrite=True).T
        self._rows[keep] = self._rows[j]
        self._T[:] = 0
        self._T[:keep, :keep] = np.diag(theta)
        self._T[keep, :keep] = self._T[:keep, keep] = rho
        self._combination = self._weights[:keep] @ self._rows[:keep]
        self.width = keep
        self._coupled = 0

    def drift(self, Y: Array) -> Array:
        """Return about how much the residual of each vector V y may exceed |ρy|."""
        return column_norms(self._drift[: self.width, None] * Y)

    def probing(
        self, product: Callable[[Array], Array], psi: float, X: Array
    ) -> Iterator[tuple[float, float, Array]]:
        """Yield α, β and the next vector of Lanczos on C + ψffᴴ, where C is G outside the basis.

        It starts from the unit column X, which is orthogonal to the basis.
        """
        j = self.width
        basis = self._rows[:j]
        f = self._rows[j]
        # G takes f to the coupled vectors, and nothing else that is outside V into it.
        edge = self._rows[self._coupled : j + 1]
        x = before = X[:, 0]
        beta = 0.0
        is_tainted = False
        while True:
            z = product(x[:, None])[:, 0]
            z -= (np.vdot(f, x) * np.append(self._T[j, self._coupled : j], -psi)) @ edge
            z -= beta * before
            alpha = float(np.vdot(x, z).real)
            z -= alpha * x
            beta = _length(z)
            if is_tainted or abs(np.vdot(self._combination, z)) > _PROBE_LOSS * beta:
                is_tainted = not is_tainted
                z -= _overlaps(basis, z) @ basis
                beta = _length(z)
            z *= 1 / beta if beta else 0
            yield alpha, beta, z[:, None]
            before = x
            x = z

    def _reorthogonalise(self, z: Array, length: float) -> float:
        """Make f from what the whole basis leaves of z, and return the length of that."""
        j = self.width
        basis = self._rows[:j]
        h = _overlaps(basis, z)
        z -= h @ basis
        self._drift[j - 1] = math.hypot(self._drift[j - 1], _length(h))
        beta = _length(z)
        if beta > _CANCELLED * length:
            np.multiply(z, 1 / beta, out=self._rows[j])
            return beta
        F, _, R = orthogonalize(Basis.of(basis.T), z[:, None], self._rng)
        beta = float(abs(R[0, 0]))
        self._rows[j] = F[:, 0] * (R[0, 0] / beta if beta else 1)
        return beta


def _overlaps(rows: Array, z: Array) -> Array:
    return np.asarray(rows @ z.conj()).conj()


def _length(z: Array) -> float:
    """The matrix is at a scale where no square overflows, and one that underflows is rounding."""
    return math.sqrt(np.vdot(z, z).real)
