"""Tiles of a kernel that depends on the distance between points.

Distances come from differences of coordinates, never from ‖x‖² + ‖y‖² − 2x·y, so that close points
and points far from the origin lose nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from randnla.backend import jit
from randnla.backend.loops import radial_loops
from randnla.backend.threads import spans, summed_over
from randnla.core.types import Array, DType

_SIDE = 256
_BAND = 1024  # rows whose sums are kept in their own precision
_FAR = 1000  # exp(−r) is 0 by this r, and the cap keeps the polynomial finite.
_EXP_WORK = 16  # An exponential costs as much as so many products.
_LANE_BYTES, _WIDE_LANE_BYTES = 64, 256  # of a vector: for the distances, and for the profile
_ROW_BYTES = 128  # A row of a tile is a multiple of this, so four rows are whole wide vectors.


class Profile(NamedTuple):
    """(1 + ar + br²)·exp(−r), where r is cD, for a squared Euclidean or a Manhattan distance D.

    With `takes_root`, r is √(cD); without, a and b must be 0. If there are `weights`, each
    multiplies the difference in one coordinate.
    """

    c: float
    is_manhattan: bool = False
    takes_root: bool = False
    a: float = 0.0
    b: float = 0.0
    weights: tuple[float, ...] = ()


def work(rows: int, columns: int, coordinates: int) -> int:
    """Return what NumPy takes over so large a kernel matrix, in the ledger's unit."""
    return rows * columns * (_EXP_WORK + coordinates)


def tile(X: Array, Y: Array, form: Profile, *, is_compiled: bool) -> Array:
    """Return the kernel between the rows of two real arrays of one dtype."""
    if not is_compiled:
        r = form.c * distances(X, Y, form.weights, is_manhattan=form.is_manhattan)
        r = np.minimum(np.sqrt(r) if form.takes_root else r, _FAR)
        K = np.exp(-r) * (1 + r * (form.a + form.b * r)) if form.a else np.exp(-r)
        return np.asarray(K, X.dtype)

    padded = _padded(X, 4)
    Yt = np.ascontiguousarray(_padded(Y, _ROW_BYTES // X.itemsize).T)
    K = np.empty((len(padded), Yt.shape[1]), X.dtype)
    radial_loops.tile(padded, Yt, K, *_settings(form, X.dtype))
    return K[: len(X), : len(Y)]


def product(X: Array, Y: Array, form: Profile, V: Array) -> Array:
    """Return the kernel times a few vectors, in compiled loops. `Y` may be `X`, which halves it."""
    rows = _padded(X, _SIDE)
    settings = _settings(form, X.dtype)
    panels = _panels(Y)
    Vt = np.ascontiguousarray(_padded(V, _SIDE).T)

    def apply(band: int, Zt: Array) -> None:
        K = jit.aligned_zeros((4, _SIDE), X.dtype)
        radial_loops.apply_band(rows, panels, band, Y is X, Vt, Zt, K, *settings)

    Zt = summed_over(len(rows) // _SIDE, apply, lambda: np.zeros((len(Vt), len(rows)), X.dtype))
    return Zt[:, : len(X)].T


def fused(
    X: Array, Y: Array, form: Profile, V: Array, B: Array | None, w: Array | None
) -> tuple[Array, Array]:
    """Return U = diag(w)(KV + B) and KᵀU, in compiled loops that evaluate the kernel K once."""
    panels = _panels(Y)
    settings = _settings(form, X.dtype)
    bands = spans(len(X), _BAND)
    Vt = np.ascontiguousarray(_padded(V, _SIDE).T)
    U = np.zeros((len(X), V.shape[1]), X.dtype)
    w = np.ones(len(X), X.dtype) if w is None else w.astype(X.dtype, copy=False)

    def apply(band: int, total: Array) -> None:
        i = slice(*bands[band])
        Ut = np.ascontiguousarray(_padded((U if B is None else B)[i], 4).T, X.dtype)
        weights = _padded(w[i, None], 4)[:, 0]  # Their zeros keep the padding out of the sums.
        K, Zt = (
            jit.aligned_zeros(shape, X.dtype) for shape in ((4 * len(panels), _SIDE), Vt.shape)
        )
        radial_loops.fuse_band(_padded(X[i], 4), panels, Vt, Ut, weights, Zt, K, *settings)
        U[i] = Ut.T[: i.stop - i.start]
        total += Zt

    Zt = summed_over(len(bands), apply, lambda: np.zeros(Vt.shape))
    return U, Zt[:, : len(Y)].T.astype(X.dtype)


def _panels(Y: Array) -> Array:
    return np.ascontiguousarray(_padded(Y, _SIDE).reshape(-1, _SIDE, Y.shape[1]).mT)


def _padded(X: Array, multiple: int) -> Array:
    padded = np.zeros((len(X) + -len(X) % multiple, X.shape[1]), X.dtype)
    padded[: len(X)] = X
    return padded


@lru_cache
def _settings(form: Profile, dtype: DType) -> tuple[Array, bool, bool, jit.Lanes, jit.Lanes]:
    limit = (np.finfo(dtype).maxexp - 1) * math.log(2)
    constants = np.array([1, form.a, form.b, form.c, limit, *form.weights], dtype)
    return (
        constants,
        form.is_manhattan,
        form.takes_root,
        jit.lanes(_LANE_BYTES, dtype),
        jit.lanes(_WIDE_LANE_BYTES, dtype),
    )


def distances(
    X: Array, Y: Array, weights: tuple[float, ...] = (), *, is_manhattan: bool = False
) -> Array:
    """Return squared Euclidean distances, or Manhattan ones, in double precision."""
    from scipy.spatial.distance import cdist  # It is slow to import.

    if is_manhattan:
        return np.asarray(cdist(X, Y, "cityblock", w=weights or None))
    return np.asarray(cdist(X, Y, "sqeuclidean", w=np.square(weights) if weights else None))
