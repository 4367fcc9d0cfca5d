"""What SuperLU would take to factor a matrix, from its pattern alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from randnla.core.memory import fits_in_memory
from randnla.core.types import Sparse, in_double
from randnla.preconditioning.superlu import is_within_reach

# Fitted to SuperLU's factors of meshes in two and three dimensions, whose separators have s nodes.
_CUBES = 24  # times s³: the multiplications
_SQUARES = 16  # times s²: the entries of the last fronts
_LEVELS = 3  # times log₂ s: the entries that a row has elsewhere

_HELD = 6  # numbers for each entry of a triangle: two factors, their indices, and a copy
# Seconds on one core, for a multiplication, an entry of a triangle, and a row.
_MULTIPLICATION, _ENTRY, _ROW = 0.3e-9, 100e-9, 500e-9
_PIVOTING = 2  # Pivots off the diagonal cost this much more.


class Fill(NamedTuple):
    """About the size of a triangular factor, and the seconds that it takes to make.

    The time is infinite if the factors might not fit in memory, or SuperLU cannot count them.
    """

    entries: float
    time: float


def estimate_fill(S: Sparse, *, is_definite: bool) -> Fill:
    """Estimate it from the fronts of a banded order, at the cost of some tens of products.

    Elimination in that order fills its envelope. A front is also a separator, and where those are
    small the order of least degree does about as well as nested dissection (George, 1973). So it
    does on a graph with few cycles, whatever its fronts.
    """
    n = S.shape[0]
    links = csr_array((np.ones(S.nnz, bool), S.indices, S.indptr), S.shape)
    links = csr_array(links + links.T + eye_array(n, dtype=bool))
    place = np.empty(n, np.intp)
    place[reverse_cuthill_mckee(links, symmetric_mode=True)] = np.arange(n)
    first = np.minimum.reduceat(place[links.indices], links.indptr[:-1])
    fronts = np.cumsum(np.bincount(first, minlength=n) - 1.0) + 1
    cycles = max((links.nnz - n) / 2 - n + np.count_nonzero(fronts == 1), 0)
    s = min(fronts.max(), 1 + cycles / 3)
    entries = min(fronts.sum(), n * (2 + _LEVELS * math.log2(s)) + _SQUARES * s**2)
    work = min(fronts @ fronts, _CUBES * max(s**3, min(fronts.sum(), n * s)))
    factor = 1 if is_definite else _PIVOTING
    time = factor * (_MULTIPLICATION * work + _ENTRY * entries) + _ROW * n
    fits = fits_in_memory(factor * _HELD * entries, in_double(S.dtype)) and is_within_reach(S)
    return Fill(float(entries), float(time) if fits else math.inf)
