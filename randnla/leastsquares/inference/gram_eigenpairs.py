"""The eigenpairs of a Gram matrix TᵀT, with the small ones as accurate as an SVD of T has them.

Squaring leaves an error of eps·λ₁ in every eigenvalue. The vectors of those that this blurs still
span the right subspace. So T is squared again on that subspace alone, where the error is eps times
the largest eigenvalue that is left; and so on down.

References
----------
Stathopoulos and Wu (2002). A block orthogonalization procedure with constant synchronization
requirements. Ogita and Aishima (2018). Iterative refinement for symmetric eigenvalue decomposition.
"""

from typing import NamedTuple

import numpy as np

from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms
from randnla.core.types import Array
from randnla.leastsquares.inference.row_bands import RowBands
from randnla.leastsquares.whitening import rank_cutoff
from randnla.operators.operands import require_finite

SQUARES = 5  # n×n arrays that are held at once


class Eigenpairs(NamedTuple):
    """Eigenvalues, from about the largest down, and their vectors.

    `is_null` marks those that are only the rounding errors of T. Their values are zero.
    """

    w: Array
    V: Array
    is_null: Array


def gram_eigenpairs(
    bands: RowBands, mu: float, resolution: float, excluded: Array | None = None
) -> Eigenpairs:
    """Find each λ + μ of a real T to a relative error of about eps/resolution.

    `excluded` is a unit null vector of T, whose pair is left out.
    """
    n = bands.T.shape[1]
    require_memory(SQUARES * n * n, bands.T.dtype, f"The eigenvectors of a {n}×{n} Gram matrix")
    G = require_finite(bands.T, bands.gram_matrix())
    lengths = np.sqrt(G.diagonal().clip(0))
    w, V = _descending_pairs(G) if excluded is None else _pairs_beside(G, excluded)

    start = 0  # of the pairs that were last computed
    while w[start:].min() + mu < resolution * w[start]:
        start += int(np.argmax(w[start:] + mu < resolution * w[start]))
        _square_again(bands, w, V, start, mu)

    is_null = np.zeros(len(w), bool)
    if start:
        is_null[start:] = _are_null(bands, w[start:], V[:, start:], lengths)
        w[is_null] = 0
    return Eigenpairs(w, V, is_null)


def _square_again(bands: RowBands, w: Array, V: Array, start: int, mu: float) -> None:
    """Correct the pairs from `start` on, in place."""
    sharp = V[:, :start]
    blurred = V[:, start:]
    H, K = bands.gram_products(blurred)

    # A rotation by tiny angles decouples the two groups, and leaves a Schur complement.
    coupling = sharp.T @ H
    angles = coupling / (w[:start, None] + mu)
    rotated = blurred - sharp @ angles
    sharp += blurred @ angles.T

    w[start:], Q = _descending_pairs(K - coupling.T @ angles)
    V[:, start:] = rotated @ Q


def _are_null(bands: RowBands, w: Array, V: Array, lengths: Array) -> Array:
    """Tell which pairs of one squaring are within rounding of the columns that they draw on."""
    lengths = np.where(lengths > 0, lengths, lengths.max())
    noise = (rank_cutoff(bands.T.shape[0], w.dtype) * column_norms(lengths[:, None] * V)) ** 2
    blur = rank_cutoff(len(w), w.dtype) * w[0]
    is_null = w + blur <= noise
    doubtful = np.flatnonzero(~is_null & (w - blur <= noise))
    if len(doubtful):
        squares = sum(column_norms(Z) ** 2 for _, Z in bands.products(V[:, doubtful]))
        is_null[doubtful] = squares <= noise[doubtful]
    return is_null


def _descending_pairs(G: Array) -> tuple[Array, Array]:
    w, V = np.linalg.eigh(G)
    return w[::-1].clip(0), np.ascontiguousarray(V[:, ::-1])


def _pairs_beside(G: Array, u: Array) -> tuple[Array, Array]:
    """Give the null vector u the only negative eigenvalue, and drop that pair. G is destroyed."""
    G -= np.outer((G.diagonal().max() or 1.0) * u, u)
    w, V = _descending_pairs(G)
    return w[:-1], V[:, :-1]
