"""Pivots that are fixed before a sparse elimination starts, and so leave the least fill.

References
----------
Li and Demmel (1998). Making sparse Gaussian elimination scalable by static pivoting.
Gill, Saunders and Shinnerl (1996). On the stability of Cholesky factorization for symmetric
quasidefinite systems.
"""

import numpy as np
from scipy.sparse import diags_array

from randnla.core.scaling import ratio
from randnla.core.types import Array, Sparse, in_double

_OUTWEIGHED = 10  # times the diagonal: the largest entry that it is still tried beside
_PENALTY = 1e-9  # It errs by this much, and makes entries grow by the reciprocal.


def has_strong_diagonal(S: Sparse) -> bool:
    """Tell whether pivots on the diagonal are likely to be good enough for refinement.

    No entry may be far larger than both of the pivots that it joins. That holds for definite
    matrices, and for most that come from meshes and circuits.
    """
    S = S.tocsr()
    pivots = np.abs(S.diagonal() + _schur_diagonal(S))
    if not (pivots.all() and np.isfinite(pivots).all()):
        return False
    larger = np.maximum(np.repeat(pivots, np.diff(S.indptr)), pivots[S.indices])
    return bool((np.abs(S.data) / _OUTWEIGHED <= larger).all())


def with_full_diagonal(S: Sparse) -> Sparse:
    """Put a tiny share of its Schur complement in place of each zero on the diagonal.

    That makes a saddle point quasidefinite, so that it can be eliminated in any order.
    """
    S = S.tocsr()
    added = _PENALTY * _schur_diagonal(S)
    return S + diags_array(added) if added.any() else S


def _schur_diagonal(S: Sparse) -> Array:
    """Return −Σⱼ sᵢⱼsⱼᵢ/sⱼⱼ where sᵢᵢ is zero, and zero elsewhere."""
    diagonal = S.diagonal().astype(in_double(S.dtype))
    gaps = np.flatnonzero(diagonal == 0)
    schur = np.zeros_like(diagonal)
    if len(gaps):
        with np.errstate(all="ignore"):
            multipliers = S[gaps] @ diags_array(ratio(np.ones_like(diagonal), diagonal))
            schur[gaps] = -multipliers.multiply(S[:, gaps].T).sum(axis=1)
    return schur
