"""Extending an orthonormal basis by a block, whatever the block's rank."""

import numpy as np
from numpy.random import Generator

from randnla.classical.orthogonalization import fast_qr
from randnla.core.types import Array
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis


def orthogonalize(
    V: Basis, Z: Array, rng: Generator, *, coupled: int | None = None
) -> tuple[Array, Array, Array]:
    """Return Q, H and R with ``Z = V H + Q R``, where Q is orthonormal and orthogonal to V.

    Q is as wide as Z while there is room. Directions that Z does not supply, as when a Krylov
    space breaks down, are drawn at random and have zero rows in R. If Z is orthogonal, but
    for rounding, to all except the last `coupled` columns of V, saying so saves half the work.

    References
    ----------
    Barlow and Smoktunowicz (2013). Reorthogonalized block classical Gram–Schmidt.
    """
    Q, H, R = _new_directions(V, Z, V if coupled is None else V.tail(coupled))
    width = min(Z.shape[1], V.length - V.width)
    while Q.shape[1] < width:
        G = blocks.normal_like(Z, width - Q.shape[1], rng)
        Q = _new_directions(V, blocks.join(Q, G), V)[0]
        R = blocks.inner(Q, Z)
    return Q, H, R


def _new_directions(V: Basis, Z: Array, tail: Basis) -> tuple[Array, Array, Array]:
    """Project Z off the `tail` of V, orthonormalise it, and project it off all of V."""
    H = tail.inner(Z)
    Q, R = fast_qr(tail.subtract(H, Z))
    H = np.pad(H, ((V.width - tail.width, 0), (0, 0)))
    if not V.width:
        return Q, H, R

    overlap = V.inner(Q)
    # Q − V·overlap has Gram matrix I − overlapᴴ·overlap. A direction that is still mostly inside
    # V after one projection holds only rounding errors of Z, and is dropped.
    inside, W = np.linalg.eigh(overlap.conj().T @ overlap)
    W = W[:, inside < 0.5]
    lengths = np.sqrt(1 - inside[inside < 0.5])
    Q = blocks.times(V.subtract(overlap, Q), W / lengths)
    return Q, H + overlap @ R, (W * lengths).conj().T @ R


def completed(Q: Array, width: int, rng: Generator) -> Array:
    """Add random orthonormal columns to `Q`, if it has fewer than `width`."""
    if Q.shape[1] >= width:
        return Q
    G = blocks.normal_like(Q, width - Q.shape[1], rng)
    return blocks.join(Q, orthogonalize(Basis.of(Q), G, rng)[0])
