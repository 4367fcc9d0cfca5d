"""Problems that are solved on the n×n factor: with x ≥ 0, or without the small singular values."""

import numpy as np
from scipy.optimize import nnls

from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, unit_scale
from randnla.core.types import Array
from randnla.leastsquares.drivers.direct import band_height, reduced
from randnla.leastsquares.problem import System
from randnla.operators.base import Operator
from randnla.operators.views.widened import widened

_NNLS_STEPS = 30  # for each unknown. It takes about one, but SciPy's limit of 3 can be reached.


def nonnegative(A: Operator, B: Array, mu: float) -> Array:
    """Minimise ‖Ax − b‖² + μ‖x‖² over x ≥ 0, for each column b."""
    R, C = _reduced(A, B, mu)

    # Scaling the columns of R and of C keeps the signs of x.
    units = unit_scale(column_norms(R), R.dtype)
    sizes = unit_scale(column_norms(C), C.dtype)
    R = R * units
    C = C * sizes
    X = np.column_stack([nnls(R, c, maxiter=_NNLS_STEPS * R.shape[1])[0] for c in C.T])
    return units[:, None] * X / sizes


def truncated(A: Operator, B: Array, cutoff: float) -> tuple[Array, int, Array]:
    """Solve with the singular values above `cutoff` times the largest.

    Return the solutions, how many those are, and all the values.
    """
    R, C = _reduced(A, B, 0.0)
    X, _, rank, s = np.linalg.lstsq(R, C, rcond=cutoff)
    return X, int(rank), s


def _reduced(A: Operator, B: Array, mu: float) -> tuple[Array, Array]:
    """Return R and QᴴB for [A; √μI] = QR, in double precision."""
    m, n = A.shape
    A = widened(A)
    height = n if mu else min(m, n)
    band = min(m, band_height(m, n))
    require_memory((band + 3 * height) * n, A.dtype, f"QR of a {m}×{n} matrix")
    system = System.as_given(A, mu, A.dtype)
    return reduced(system, system.padded(B.astype(A.dtype)))
