"""Showing that no eigenvalue below a level was missed, without a factorisation.

Let X hold B-orthonormal Ritz vectors. By Sylvester's law, the pencil has further eigenvalues below
γ just if G = A − γB is indefinite on the complement of X. Conjugate gradients tell, with any
preconditioner M. While every curvature pᴴGp is positive, so are the roots of the residual's
polynomial, which is therefore at least 1 at a negative eigenvalue of MG. The residual then keeps
all its weight along that eigenvector, and a Gaussian right-hand side has some. So a residual that
falls below that weight proves G to be definite.

References
----------
Royer, O'Neill and Wright (2020). A Newton-CG algorithm with complexity guarantees for smooth
unconstrained optimization, Appendix B.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from randnla.core.calls import is_stopped
from randnla.core.scaling import norm
from randnla.core.streams import standard_normal
from randnla.core.types import Array
from randnla.eigen.pencil import Pencil
from randnla.lowrank.accuracy import least_weight
from randnla.operators import blocks
from randnla.operators.base import Operator

_PROBES = 4  # They are iterated on as one long vector.
_LEAST_WEIGHT = math.sqrt(least_weight(_PROBES))


class Verdict(NamedTuple):
    """Whether none was missed; and if one is known to have been, directions that lead to it."""

    is_complete: bool
    witness: Array | None = None


class Complement:
    """A − γB, on the vectors that are B-orthogonal to Ritz vectors X with the values `theta`.

    All but the first k are above γ, and need not have converged. They are eliminated exactly, so
    this is a Schur complement.
    """

    def __init__(self, pencil: Pencil, theta: Array, X: Array, k: int, level: float) -> None:
        self._pencil = pencil
        self._X = X
        self._level = level
        self._BX = pencil.times_B(X)
        residuals = pencil.A @ X[:, k:] - self._BX[:, k:] * theta[k:]
        self._coupling = residuals / np.sqrt(theta[k:] - level)

    def verdict(self, M: Operator, steps: int, rng: Generator) -> Verdict:
        """Run at most so many steps of conjugate gradients, from fresh probes."""
        pencil = self._pencil
        scales = np.sqrt(pencil.stiffnesses)[:, None]
        r = self._dual_part(scales * standard_normal(rng, (pencil.n, _PROBES), pencil.dtype))
        p = self._part(M @ r)
        for _ in range(steps):
            if norm(r / scales) < _LEAST_WEIGHT:
                return Verdict(is_complete=True)
            if is_stopped() or not p.any():
                break

            # A direction of negative curvature leads to an eigenvalue below γ.
            p = p / norm(scales * p)
            q = self._product(p)
            curvature = _inner(p, q)
            if curvature <= 0:
                return Verdict(is_complete=False, witness=p)

            r = self._dual_part(r - _inner(p, r) / curvature * q)
            z = self._part(M @ r)
            # This form of the step also serves an M that is not quite Hermitian.
            p = z - _inner(q, z) / curvature * p
        return Verdict(is_complete=False)

    def _product(self, P: Array) -> Array:
        shifted = self._pencil.A @ P - self._level * self._pencil.times_B(P)
        return shifted - blocks.times(self._coupling, blocks.inner(self._coupling, P))

    def _part(self, Z: Array) -> Array:
        """Make vectors B-orthogonal to X."""
        return Z - blocks.times(self._X, blocks.inner(self._BX, Z))

    def _dual_part(self, R: Array) -> Array:
        """Make residuals orthogonal to X."""
        return R - blocks.times(self._BX, blocks.inner(self._X, R))


def _inner(P: Array, Q: Array) -> float:
    return float(np.trace(blocks.inner(P, Q)).real)
