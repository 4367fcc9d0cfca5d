"""The span of some columns, which may be ill conditioned or dependent."""

import math

import numpy as np
import scipy.linalg

from randnla.classical.orthogonalization import fast_qr
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import Array, eps
from randnla.operators import blocks


class Span:
    """An orthonormal basis `Q` for the columns of C, and the way back from it to them.

    A column that is within rounding of the others, relative to its own length, is left out. So C†
    is applied as ``coefficients(Qᴴ ·)``, which is backward stable, and is never formed. `noise`
    says how many times the usual rounding errors each column carries.
    """

    def __init__(self, C: Array, noise: Array | float = 1.0) -> None:
        self._count = C.shape[1]
        if not self._count:
            self.Q = C
            self._kept = np.arange(0)
            return

        # Pivoting on the small R, with its columns scaled, finds the independent ones.
        Q, R = fast_qr(C)
        self._units = unit_scale(noise * column_norms(R), R.dtype)
        W, T, order = scipy.linalg.qr(R * self._units, mode="economic", pivoting=True)
        rank = int(np.sum(np.abs(T.diagonal()) > (4 + math.sqrt(self._count)) * eps(C.dtype)))
        self.Q = blocks.times(Q, W[:, :rank])
        self._T = T[:rank, :rank]
        self._kept = order[:rank]

    def coefficients(self, B: Array) -> Array:
        """Return X with ``C X = Q B``."""
        X = np.zeros((self._count, B.shape[1]), B.dtype)
        if len(self._kept) and B.size:
            Y = scipy.linalg.solve_triangular(self._T, B)
            X[self._kept] = Y * self._units[self._kept, None]
        return X

    def solve(self, Y: Array) -> Array:
        """Return an X that minimises ``‖C X − Y‖``."""
        return self.coefficients(blocks.inner(self.Q, Y))
