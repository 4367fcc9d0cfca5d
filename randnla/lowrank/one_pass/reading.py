"""One read of A that yields sketches of it, and the means to measure any approximation."""

import math
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from randnla.backend.sums import add_up
from randnla.core.types import Array
from randnla.lowrank.qb.power import explicit
from randnla.norms.residual import FrobeniusErrorEstimator, Probes, draw_probes
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.passes import RowPass
from randnla.operators.sketch import SketchOp


class OnePass:
    """Forms Y = AS while the caller takes what else it needs from each band of rows.

    A matrix-free operator is one band: it is applied once, and its adjoint once for each sketch on
    the left.
    """

    Y: Array
    probes: Probes
    estimator: FrobeniusErrorEstimator

    def __init__(self, A: Operator, S: Array | SketchOp, tol: float | None, rng: Generator) -> None:
        self._A = A
        self.S = explicit(S, A)
        self._rng = rng
        self._G = draw_probes(A, rng, precise=tol is not None)

    def sweep(
        self, work: Callable[[Operator, slice, Array], Any], combine: Callable[..., Any] = add_up
    ) -> Any:
        """Combine `work` on each band, its place and its rows of Y. Then set the attributes."""
        k = self.S.shape[1]
        X = blocks.join(self.S, self._G)

        def of_band(band: Operator, rows: slice) -> tuple[Array, Any]:
            AX = band @ X
            return AX, (band.frobenius_norm(), work(band, rows, AX[:, :k]))

        def merged(top: Any, bottom: Any) -> tuple[float | None, Any]:
            norms = top[0], bottom[0]
            return None if None in norms else math.hypot(*norms), combine(top[1], bottom[1])

        AX, (total, summary) = self._A.run_pass(RowPass(of_band, (), merged, has_long_output=True))
        self.Y = AX[:, :k]
        self.probes = Probes(self._G, AX[:, k:].copy(), total)
        self.estimator = FrobeniusErrorEstimator(
            self._A, self._rng, precise=True, probes=self.probes
        )
        return summary

    def read(self, *left: SketchOp) -> tuple[Array, ...]:
        """Make the pass, and return the product of each operator with A."""
        return self.sweep(lambda band, rows, _: tuple(S[:, rows] @ band for S in left))
