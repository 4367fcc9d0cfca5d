"""The error of a range finder, from its own samples."""

import math

import numpy as np

from randnla.classical.dense_svd import small_svd
from randnla.classical.orthogonalization import fast_qr
from randnla.core.checks import check_block
from randnla.core.events import observed
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import Array, ArrayLike, eps
from randnla.norms.estimate import Estimate, Root, Student, estimate
from randnla.operators import blocks

_DEPENDENCE = math.sqrt(2)  # Each column enters twice: as the probe, and in the others' bases.


@observed
def leave_one_out_error(AS: ArrayLike, Y: ArrayLike | None = None) -> Estimate:
    """Estimate ‖A − QQᴴA‖_F, where Q spans a sketch of A, with no further product with A.

    Each column is measured against the span of the others. The square of the result is unbiased
    for the mean squared error with one column fewer, so it errs on the high side. The columns'
    errors are not independent, and the interval is only approximate.

    Parameters
    ----------
    AS
        The sketch, for an S with independent columns and E[SSᴴ] = I, as `Gaussian` draws it.
    Y
        (AAᴴ)^q AS, if Q spans that instead. Its columns must not have been mixed.

    Returns
    -------
    Estimate
        The error, which is absolute.

    References
    ----------
    Epperly and Tropp (2024). Efficient error and variance estimation for randomized matrix
    computations.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> estimate = rn.leave_one_out_error(A @ rn.Gaussian()(100, 20, rng=0))
    >>> 1e-7 < float(estimate) < 1e-4
    True
    """
    AS = check_block(AS, "AS")
    Y = AS if Y is None else check_block(Y, "Y")
    if Y.shape != AS.shape:
        raise ValueError(f"Y must have the shape of AS, {AS.shape}, not {Y.shape}")
    k = AS.shape[1]
    scale = float(unit_scale(blocks.norm(AS), AS.dtype))
    AS = blocks.scale(AS, scale)

    # What the other columns miss of column i: its part outside Q, and its part along the one
    # direction that Q loses without it.
    Q, R = fast_qr(Y)
    C = blocks.inner(Q, AS)
    outside = blocks.column_norms(blocks.add(AS, blocks.times(Q, C), -1.0))
    inside = np.abs(np.sum(lost_directions(R).conj() * C, axis=0)) if len(R) == k else 0
    squares = k * (outside**2 + inside**2)

    freedom = max(k - 1, 1)
    stderr = _DEPENDENCE * squares.std() / math.sqrt(freedom)
    square = Student(squares.mean(), stderr, freedom)
    return estimate(leave_one_out_error, square.mean**0.5 / scale, Root(square, 2, 1 / scale), 0)


def lost_directions(R: Array) -> Array:
    """Return, for each column of a square R, the unit vector that is orthogonal to all the others.

    These are the columns of R⁻ᴴ, normalised. A singular R is taken as one a rounding error away.
    """
    W, s, Vh = small_svd(R * unit_scale(column_norms(R), R.dtype))
    T = W @ (Vh / np.maximum(s, eps(R.dtype))[:, None])
    return blocks.scale(T, 1 / column_norms(T))
