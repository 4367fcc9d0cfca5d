"""What the storages beyond memory share: every verb is one pass over a grid of tiles."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.backend.sums import add_up
from randnla.core.scaling import norm
from randnla.core.types import Array, Sparse, in_double
from randnla.operators.base import Operator, Sketch
from randnla.operators.moments import merged_deviations
from randnla.operators.passes import RowPass


class Tiled(Operator):
    """A matrix that is read a tile at a time. The work on a tile must not refer to the whole."""

    @abstractmethod
    def down_columns(
        self, work: Callable[..., Any], combine: Callable[[Any, Any], Any], *aligned: Any
    ) -> list[Any]:
        """Combine ``work(tile, rows, columns, *parts)`` down each column of tiles."""

    @override
    def adjoint_product(self, Y: Array) -> Array:
        sums = self.down_columns(_adjoint_of_tile, add_in_double, Y)
        return np.vstack(sums, dtype=np.result_type(self.dtype, Y.dtype))

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if self.medium.band_passes > 1:
            return super().fused_product(X, B, w)
        job = RowPass(partial(_fused_band, X), (B, w), add_in_double, has_long_output=B is not None)
        Y, Z = self.run_pass(job)
        return Y, Z.astype(np.result_type(self.dtype, X.dtype), copy=False)

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self.product(X.toarray())

    @override
    def sketched(self, S: Sketch) -> Array:
        if not S.long_axis:
            return self.adjoint_product(S.H.toarray()).conj().T
        sums = self.down_columns(partial(_sketch_of_tile, S), add_in_double)
        return np.hstack(sums, dtype=np.result_type(self.dtype, S.dtype))

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array]:
        work = partial(_deviations_of_tile, centre, self.shape[0])
        means, norms = zip(*self.down_columns(work, merged_deviations), strict=True)
        return np.concatenate(means), np.concatenate(norms)

    @override
    def read_diagonal(self) -> Array:
        return np.concatenate(self.down_columns(_diagonal_of_tile, add_up))[: min(self.shape)]

    @override
    def read_norm(self) -> float:
        return norm(np.array(self.down_columns(_norm_of_tile, math.hypot)))


def add_in_double(first: Array, second: Array) -> Array:
    """Add the terms from two tiles so that, however many follow, the sum loses no digits."""
    return np.add(first, second, dtype=in_double(np.result_type(first, second)))


def _adjoint_of_tile(tile: Operator, _rows: slice, _columns: slice, Y: Array) -> Array:
    return tile.adjoint_product(Y)


def _fused_band(X: Array, band: Operator, _: slice, B: Any, w: Any) -> tuple[Any, Array]:
    return band.fused_product(X, B, w)


def _sketch_of_tile(S: Sketch, tile: Operator, rows: slice, _: slice) -> Array:
    return tile.sketched(S[:, rows])


def _deviations_of_tile(centre: Array, m: int, tile: Any, _: slice, columns: slice) -> Any:
    mean, norms = tile.deviations(centre[columns])
    return mean * (tile.shape[0] / m), norms


def _diagonal_of_tile(tile: Operator, rows: slice, columns: slice) -> Array:
    diagonal = np.zeros(tile.shape[1], tile.dtype)
    shared = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
    if len(shared):
        I = shared - rows.start
        J = shared - columns.start
        diagonal[J] = tile.read_band(I[0], I[-1] + 1)[I - I[0], J]
    return diagonal


def _norm_of_tile(tile: Operator, *_: slice) -> float | None:
    return tile.read_norm()
