"""Compiled tiles of a kernel that depends on the distance between points."""

from randnla.backend.jit import Lanes
from randnla.backend.simd import (
    broadcast,
    compiled,
    decay,
    fma,
    least,
    load,
    magnitude,
    root,
    store,
    subtract,
    total,
    zeros,
)
from randnla.core.types import Array

_FIRST_WEIGHT = 5  # its place in `constants`


@compiled
def distances(
    X: Array, Yt: Array, out: Array, constants: Array, is_manhattan: bool, lanes: Lanes
) -> None:
    """Write the squared Euclidean, or Manhattan, distances of X's rows to Yt's columns.

    All are C-ordered; `X` has a multiple of four rows, and the rows of `Yt` are whole vectors.
    `constants` is as for `profile`, and may go on with a weight for each coordinate's difference.
    """
    d, n = Yt.shape
    width = len(lanes)
    is_weighted = len(constants) > _FIRST_WEIGHT
    zero = zeros(X, lanes)
    for i in range(0, len(X), 4):
        for j in range(0, n, width):
            s0 = s1 = s2 = s3 = zero
            for t in range(d):
                y = load(Yt, t * n + j, lanes)
                x = i * d + t
                e0 = subtract(broadcast(X, x, lanes), y)
                e1 = subtract(broadcast(X, x + d, lanes), y)
                e2 = subtract(broadcast(X, x + 2 * d, lanes), y)
                e3 = subtract(broadcast(X, x + 3 * d, lanes), y)
                if is_weighted:
                    w = broadcast(constants, _FIRST_WEIGHT + t, lanes)
                    e0 = fma(e0, w, zero)
                    e1 = fma(e1, w, zero)
                    e2 = fma(e2, w, zero)
                    e3 = fma(e3, w, zero)
                if is_manhattan:
                    s0 = subtract(s0, magnitude(e0))
                    s1 = subtract(s1, magnitude(e1))
                    s2 = subtract(s2, magnitude(e2))
                    s3 = subtract(s3, magnitude(e3))
                else:
                    s0 = fma(e0, e0, s0)
                    s1 = fma(e1, e1, s1)
                    s2 = fma(e2, e2, s2)
                    s3 = fma(e3, e3, s3)
            store(out, i * n + j, magnitude(s0))
            store(out, (i + 1) * n + j, magnitude(s1))
            store(out, (i + 2) * n + j, magnitude(s2))
            store(out, (i + 3) * n + j, magnitude(s3))


@compiled
def profile(out: Array, constants: Array, takes_root: bool, lanes: Lanes) -> None:
    """Replace each D by (1 + ar + br²)·exp(−r), where r is cD or its root.

    `constants` holds 1, a, b, c and the r at which exp(−r) is 0.
    """
    one = broadcast(constants, 0, lanes)
    a = broadcast(constants, 1, lanes)
    b = broadcast(constants, 2, lanes)
    c = broadcast(constants, 3, lanes)
    limit = broadcast(constants, 4, lanes)
    zero = zeros(out, lanes)
    for i in range(0, out.size, len(lanes)):
        r = fma(c, load(out, i, lanes), zero)
        if takes_root:
            r = least(root(r), limit)
            store(out, i, fma(fma(fma(b, r, a), r, one), decay(r), zero))
        else:
            store(out, i, decay(least(r, limit)))


@compiled
def tile(
    X: Array,
    Yt: Array,
    out: Array,
    constants: Array,
    is_manhattan: bool,
    takes_root: bool,
    lanes: Lanes,
    wide_lanes: Lanes,
) -> None:
    """Do both, a few rows at a time, while those are in the level-one cache."""
    for i in range(0, len(X), 4):
        distances(X[i : i + 4], Yt, out[i : i + 4], constants, is_manhattan, lanes)
        profile(out[i : i + 4], constants, takes_root, wide_lanes)


@compiled
def apply_band(
    X: Array,
    panels: Array,
    band: int,
    is_symmetric: bool,
    Vt: Array,
    Zt: Array,
    K: Array,
    constants: Array,
    is_manhattan: bool,
    takes_root: bool,
    lanes: Lanes,
    wide_lanes: Lanes,
) -> None:
    """Add to `Zt` the product of one band of the kernel with the rows of `Vt`, four rows at a time.

    `panels` holds the transposed points of the columns, a band's height at a time, and `K` is room
    for four rows of one. If the matrix is symmetric, only the band's upper part is evaluated.
    """
    side = panels.shape[2]
    width = len(lanes)
    ldv = Vt.shape[1]
    ldz = Zt.shape[1]
    for p in range(band if is_symmetric else 0, len(panels)):
        is_twice = is_symmetric and p > band
        panel = panels[p]
        for i in range(band * side, (band + 1) * side, 4):
            distances(X[i : i + 4], panel, K, constants, is_manhattan, lanes)
            profile(K, constants, takes_root, wide_lanes)
            for r in range(len(Vt)):
                s0 = s1 = s2 = s3 = zeros(K, lanes)
                for j in range(0, side, width):
                    v = load(Vt, r * ldv + p * side + j, lanes)
                    s0 = fma(load(K, j, lanes), v, s0)
                    s1 = fma(load(K, side + j, lanes), v, s1)
                    s2 = fma(load(K, 2 * side + j, lanes), v, s2)
                    s3 = fma(load(K, 3 * side + j, lanes), v, s3)
                Zt[r, i] += total(s0)
                Zt[r, i + 1] += total(s1)
                Zt[r, i + 2] += total(s2)
                Zt[r, i + 3] += total(s3)
                for j in range(0, side if is_twice else 0, width):
                    z = load(Zt, r * ldz + p * side + j, lanes)
                    for t in range(4):
                        z = fma(
                            load(K, t * side + j, lanes), broadcast(Vt, r * ldv + i + t, lanes), z
                        )
                    store(Zt, r * ldz + p * side + j, z)


@compiled
def fuse_band(
    X: Array,
    panels: Array,
    Vt: Array,
    Yt: Array,
    w: Array,
    Zt: Array,
    K: Array,
    constants: Array,
    is_manhattan: bool,
    takes_root: bool,
    lanes: Lanes,
    wide_lanes: Lanes,
) -> None:
    """Replace Y by diag(w)(Y + KV) and add KᵀY to Z, for the kernel K of the points `X`.

    Each of `Vt`, `Yt` and `Zt` has a row for each vector. `panels` is as for `apply_band`, and `K`
    is room for four rows of every one, which are evaluated once and used twice.
    """
    side = panels.shape[2]
    width = len(lanes)
    ldv = Vt.shape[1]
    ldy = Yt.shape[1]
    for i in range(0, len(X), 4):
        for p in range(len(panels)):
            distances(X[i : i + 4], panels[p], K[4 * p : 4 * p + 4], constants, is_manhattan, lanes)
            profile(K[4 * p : 4 * p + 4], constants, takes_root, wide_lanes)
        for r in range(len(Vt)):
            s0 = s1 = s2 = s3 = zeros(K, lanes)
            for p in range(len(panels)):
                for j in range(0, side, width):
                    v = load(Vt, r * ldv + p * side + j, lanes)
                    k = 4 * p * side + j
                    s0 = fma(load(K, k, lanes), v, s0)
                    s1 = fma(load(K, k + side, lanes), v, s1)
                    s2 = fma(load(K, k + 2 * side, lanes), v, s2)
                    s3 = fma(load(K, k + 3 * side, lanes), v, s3)
            Yt[r, i] = w[i] * (Yt[r, i] + total(s0))
            Yt[r, i + 1] = w[i + 1] * (Yt[r, i + 1] + total(s1))
            Yt[r, i + 2] = w[i + 2] * (Yt[r, i + 2] + total(s2))
            Yt[r, i + 3] = w[i + 3] * (Yt[r, i + 3] + total(s3))
            y0 = broadcast(Yt, r * ldy + i, lanes)
            y1 = broadcast(Yt, r * ldy + i + 1, lanes)
            y2 = broadcast(Yt, r * ldy + i + 2, lanes)
            y3 = broadcast(Yt, r * ldy + i + 3, lanes)
            for p in range(len(panels)):
                for j in range(0, side, width):
                    at = r * ldv + p * side + j
                    k = 4 * p * side + j
                    z = fma(load(K, k, lanes), y0, load(Zt, at, lanes))
                    z = fma(load(K, k + side, lanes), y1, z)
                    z = fma(load(K, k + 2 * side, lanes), y2, z)
                    store(Zt, at, fma(load(K, k + 3 * side, lanes), y3, z))
