"""What an iteration should take at the small end of a sparse pencil, if it is not factored.

A product carries a vector across one edge of the graph, and a smooth mode spans all of it. So the
steps grow with the graph's diameter: on a mesh of the Laplacian, in proportion. Equations of higher
order, which have positive entries off the diagonal, take more. Only a trial can tell how many.
"""

import math

import numpy as np

from randnla.eigen.lobpcg import block_width, lobpcg_step_cost
from randnla.eigen.pencil import Pencil
from randnla.lowrank.krylov import work
from randnla.operators.costs import Size
from randnla.preconditioning.costs import SOLVE_TIME, elimination

# Fitted to meshes in two and three dimensions, and to graphs of neighbours.
_STEPS = 130  # of Lanczos on single vectors
_STEPS_PER_EDGE = 3  # more, for each edge across the graph
_STEPS_PER_K = 7  # and for each wanted pair
_HIGHER_ORDER = 3  # times as many
_REPEATED = 3  # times as many, if a value repeats, as zero does for each component of a Laplacian
_CERTIFYING = 2.5  # times the cost of those steps: the whole search, with its certificate
_BLOCK_SHARE = 0.6  # of those steps at k = 0, that LOBPCG takes
_ELIMINATED_STEPS = 22  # of LOBPCG with randomized elimination, whatever the graph


def lanczos_cost(pencil: Pencil, k: int, limit: float) -> float:
    """Return the cost of `KrylovEVD`, or infinity if that is plainly over the limit.

    It needs B to be diagonal and definite.
    """
    if not (pencil.is_lumped and pencil.masses.all()):
        return math.inf
    # The stiffest row sets the width of the spectrum, and the steps go as its root.
    grading = max(pencil.stiffest / pencil.typical_size, 1)
    size = Size.of(pencil.A, k=k)
    step = _CERTIFYING * math.sqrt(grading) * work.usual_step_cost(size, 1, is_squared=False)
    filling = _STEPS_PER_K * k * step
    total = filling + _spreading(pencil, step, limit - filling)
    if total < limit and not pencil.reach.is_connected:
        return _REPEATED * total
    return total


def jacobi_cost(pencil: Pencil, k: int, limit: float) -> float:
    """Return the same of `LOBPCG` with the diagonal, which undoes any grading."""
    return _spreading(pencil, _BLOCK_SHARE * lobpcg_step_cost(Size.of(pencil.A, k=k)), limit)


def eliminated_cost(size: Size) -> float:
    """Return the cost of `LOBPCG` with a preconditioner as good as randomized elimination."""
    nonzeros = size.entries or 0
    step = lobpcg_step_cost(size) + SOLVE_TIME * nonzeros * block_width(size.k) / 2
    return elimination(size) + _ELIMINATED_STEPS * step


def _spreading(pencil: Pencil, step: float, limit: float) -> float:
    """Return the cost of the steps that do not depend on k."""
    if _STEPS * step > limit:
        return math.inf
    total = step * (_STEPS + _STEPS_PER_EDGE * pencil.reach.depth)
    is_laplacian = np.count_nonzero(pencil.entries.data.real > 0) <= pencil.n
    return total if is_laplacian else _HIGHER_ORDER * total
