"""Lanczos steps for many vectors with a real sparse matrix, in two sweeps and no new memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randnla.backend import jit
from randnla.backend.blas import thread_count
from randnla.backend.loops import lanczos_loops
from randnla.backend.sparse import csr_arrays
from randnla.backend.threads import parallel_map, spans
from randnla.core.scaling import ratio, unit_scale
from randnla.core.types import Array, Sparse

_VECTOR_BYTES = 64  # Rows are padded to whole vectors, each a cache line.


class SparseRecurrence:
    """The last two Lanczos vectors of each column. They are normalised only as they are used."""

    def __init__(self, A: Sparse, start: Array, lengths: Array) -> None:
        n, self._count = start.shape
        self._lanes = jit.lanes(_VECTOR_BYTES, A.dtype)
        width = self._count + -self._count % len(self._lanes)
        self._arrays = csr_arrays(A)
        self._unit = float(unit_scale(max(A.data.max(), -A.data.min()), A.dtype))
        self._V = jit.aligned_zeros((n, width), A.dtype)
        self._W = jit.aligned_zeros((n, width), A.dtype)
        self._V[:, : self._count] = start
        self._v, self._w = np.zeros(width), np.zeros(width)  # what would normalise V and W
        self._v[: self._count] = ratio(1.0, lengths)
        self._tasks = spans(n, -(-n // (2 * thread_count())))

    def vectors(self, count: int) -> Array:
        """Return the current vectors of the first columns."""
        return self._V[:, :count] * self._v[:count].astype(self._V.dtype)

    def step(self, beta: Array, negligible: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Advance, given the last β, and return the new α and β, or 0 if that is `negligible`."""
        V = self._V
        W = self._W
        count = self._count
        a = (self._unit * self._v).astype(V.dtype)
        b = -self._unit * self._w
        b[:count] *= beta
        b = b.astype(V.dtype)
        alpha = self._sweep(lanczos_loops.advance, self._arrays, V, W, a, b) * self._v
        c = (-alpha * self._v).astype(V.dtype)
        lengths = np.sqrt(self._sweep(lanczos_loops.purge, V, W, c))
        lengths[:count][negligible(alpha[:count] / self._unit, lengths[:count] / self._unit)] = 0
        self._V, self._W, self._v, self._w = W, V, ratio(1.0, lengths), self._v
        return alpha[:count] / self._unit, lengths[:count] / self._unit

    def _sweep(self, loop: Callable[..., None], *operands: Any) -> Array:
        """Run a loop on all the rows, and return the sum that it makes for each column."""
        width = self._V.shape[1]

        def on_rows(rows: tuple[int, int]) -> Array:
            totals = np.zeros(width)
            # Whole cache lines, so that no two threads write to the same one.
            part = jit.aligned_zeros((1, width), self._V.dtype)[0]
            loop(*operands, rows, part, totals, self._lanes)
            return totals

        return np.sum(parallel_map(on_rows, self._tasks), axis=0)
