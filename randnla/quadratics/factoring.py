"""A trial of any factors, which the direct solvers of both kinds share."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.preconditioning.superlu import SparseLU as SparseLU  # as older pickles name it

REGULAR = 0.05  # If refinement moves a solution by more, the matrix is singular to rounding.
RESOLVED = 1e-4  # If it moves one by more in single precision, it is time for double.
_PROBES = 4
_SETTLED = 1e-7  # A singular matrix moves one probe so little with about that chance.


def trial(
    inverse: Callable[[Array], Array], A: Operator, size: float, rng: Generator
) -> tuple[float, bool]:
    """Solve for random vectors. Return how far refinement moves them, and whether that was stable.

    They barely move if the factors can be trusted. If they move although the solve was backward
    stable, A is singular. Its columns have norms of about `size`.
    """
    G = blocks.scale(standard_normal(rng, (A.shape[0], _PROBES), A.dtype), size**0.5)
    if A.stored_entries is not None and A.stored_entries < A.shape[0] ** 2:
        # Sparse factors take as long for each probe, and one is nearly always enough.
        drift, is_stable = _drift(inverse, A, size, G[:, :1])
        if drift < _SETTLED:
            return drift, is_stable
    return _drift(inverse, A, size, G)


def _drift(
    inverse: Callable[[Array], Array], A: Operator, size: float, G: Array
) -> tuple[float, bool]:
    try:
        with np.errstate(all="ignore"):
            Z = inverse(G)
            if not (size and blocks.is_finite(Z)):
                return np.inf, False
            R = G - A @ Z
            moved = column_norms(inverse(R))
    except np.linalg.LinAlgError:
        return np.inf, False
    lengths = column_norms(Z)
    is_stable = bool((column_norms(R) <= A.shape[0] * eps(Z.dtype) * size * lengths).all())
    # Growth can make refinement look settled although the residual is as large as ever.
    is_useful = is_stable or bool((column_norms(R) <= REGULAR * column_norms(G)).all())
    return float(ratio(moved, lengths).max()) if is_useful else np.inf, is_stable
