"""A trial of any factors, which the direct solvers of both kinds share."""

from collections.abc import Callable
from typing import NamedTuple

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
PROBES = 4  # random vectors that test a matrix, or its factors
_SETTLED = 1e-7  # A singular matrix moves one probe so little with about that chance.

Inverse = Callable[[Array], Array]


class TrialSolves(NamedTuple):
    """How factors did on random right-hand sides.

    If the forward error is large although the solves were backward stable, A is singular.
    """

    forward_error: float  # how far a step of refinement moves a solution, relative to it
    is_stable: bool


def try_factors(inverse: Inverse, A: Operator, size: float, rng: Generator) -> TrialSolves:
    """Solve for random vectors, and refine once. The columns of A have norms of about `size`."""
    B = blocks.scale(standard_normal(rng, (A.shape[0], PROBES), A.dtype), size**0.5)
    if A.stored_entries is not None and A.stored_entries < A.shape[0] ** 2:
        # Sparse factors take as long for each probe, and one is nearly always enough.
        first = _trial(inverse, A, size, B[:, :1])
        if first.forward_error < _SETTLED:
            return first
    return _trial(inverse, A, size, B)


def _trial(inverse: Inverse, A: Operator, size: float, B: Array) -> TrialSolves:
    failure = TrialSolves(np.inf, is_stable=False)
    try:
        with np.errstate(all="ignore"):
            X = inverse(B)
            if not (size and blocks.is_finite(X)):
                return failure
            R = B - A @ X
            corrections = column_norms(inverse(R))
    except np.linalg.LinAlgError:
        return failure

    lengths = column_norms(X)
    residuals = column_norms(R)
    is_stable = bool((residuals <= A.shape[0] * eps(X.dtype) * size * lengths).all())
    # Growth can make refinement look settled although the residual is as large as ever.
    if not is_stable and not (residuals <= REGULAR * column_norms(B)).all():
        return failure
    return TrialSolves(float(ratio(corrections, lengths).max()), is_stable)
