"""One read of A that yields sketches of it, and the means to measure any approximation."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from randnla.core.scaling import norm
from randnla.core.types import Array
from randnla.lowrank.power import explicit
from randnla.norms.residual import FrobeniusGauge, Probes, draw_probes
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.sketch import SketchOp


class OnePass:
    """Forms Y = AS while the caller takes what else it needs from each band of rows.

    A matrix-free operator is one band: it is applied once, and its adjoint once for each sketch on
    the left.
    """

    Y: Array
    probes: Probes
    gauge: FrobeniusGauge

    def __init__(self, A: Operator, S: Array | SketchOp, tol: float | None, rng: Generator) -> None:
        self._A, self.S, self._rng = A, explicit(S, A), rng
        self._G = draw_probes(A, rng, precise=tol is not None)

    def __iter__(self) -> Iterator[tuple[slice, Operator, Array]]:
        """Yield each band's place, the band, and its rows of Y. Then set the attributes."""
        A, k, X = self._A, self.S.shape[1], blocks.join(self.S, self._G)
        AX, norms = np.empty((A.shape[0], X.shape[1]), A.dtype, order="F"), []
        for rows, band in A._bands():
            AX[rows] = band @ X
            norms.append(band.frobenius_norm())
            yield rows, band, AX[rows, :k]
        total = None if None in norms else norm(np.array(norms))
        self.Y, self.probes = AX[:, :k], Probes(self._G, AX[:, k:].copy(), total)
        self.gauge = FrobeniusGauge(A, self._rng, precise=True, probes=self.probes)

    def read(self, *left: SketchOp) -> list[Array]:
        """Make the pass, and return the product of each operator with A."""
        sketches = [np.zeros((S.shape[0], self._A.shape[1]), self._A.dtype) for S in left]
        for rows, band, _ in self:
            for S, sketch in zip(left, sketches, strict=True):
                sketch += S[:, rows] @ band
        return sketches
