"""How faithfully a sketching operator embeds the range of a matrix (Murray et al., §2.2.2)."""

import math

import numpy as np

from randnla.classical.dense_svd import small_svd
from randnla.core.events import observed
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import MatrixLike, eps, in_double
from randnla.operators import blocks
from randnla.operators.convert import as_operator


@observed
def distortion(S: MatrixLike, A: MatrixLike) -> float:
    """Return the least δ with (1 − δ)‖y‖ ≤ ‖Sy‖ ≤ (1 + δ)‖y‖ for all y in the range of A.

    It is 1 or more if S is no embedding at all. A full factorisation: it makes a dense copy of A.

    Parameters
    ----------
    S
        A wide `SketchOp`, or any matrix.
    A
        The matrix whose range is to be embedded.

    Returns
    -------
    float
        δ.

    Examples
    --------
    >>> round(rn.distortion(1.25 * np.eye(3), np.ones((3, 1))), 6)
    0.25
    """
    low, high = _extreme_stretches(S, A)
    return max(1 - low, high - 1)


@observed
def effective_distortion(S: MatrixLike, A: MatrixLike) -> float:
    """Return the least `distortion` of any multiple of S, from 0 to 1.

    A preconditioner built from SA leaves the condition number (1 + δ)/(1 − δ). A full
    factorisation: it makes a dense copy of A.

    Parameters
    ----------
    S
        A wide `SketchOp`, or any matrix.
    A
        The matrix whose range is to be embedded.

    Returns
    -------
    float
        δ.

    Examples
    --------
    >>> round(rn.effective_distortion(np.diag([1, 3]), np.eye(2)), 6)
    0.5
    """
    low, high = _extreme_stretches(S, A)
    return (high - low) / (high + low) if high else 1.0


def _extreme_stretches(S: MatrixLike, A: MatrixLike) -> tuple[float, float]:
    S = as_operator(S, name="S")
    A = as_operator(A)
    m, n = A.shape
    if S.shape[1] != m:
        raise ValueError(f"S must have {m} columns, but has shape {S.shape}")
    require_memory(4 * m * n, in_double(A.dtype), f"A basis for the range of a {m}×{n} matrix")

    # An orthonormal basis U for the range of A.
    X = A.toarray().astype(in_double(A.dtype), copy=False)
    U, s, _ = small_svd(blocks.scale(X, unit_scale(column_norms(X), X.dtype)))
    # The level below which `lstsq` counts a singular value as zero.
    rounding = max(eps(X.dtype) * (16 + math.sqrt(m)) * s[0], eps(A.dtype) * (2 + math.sqrt(n) / 2))
    U = U[:, s > rounding]
    if not U.size:
        return 1.0, 1.0

    stretches = np.linalg.svdvals(S @ U)
    if len(stretches) < U.shape[1]:  # S has too few rows, and sends some direction to zero.
        return 0.0, float(stretches[0])
    return float(stretches[-1]), float(stretches[0])
