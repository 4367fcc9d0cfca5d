"""When `solve` and `solve_psd` give up an iteration for a factorisation."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from randnla.core.calls import is_stopped
from randnla.core.checks import check_maxiter
from randnla.core.errors import supervised
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator
from randnla.quadratics.base import QuadraticResult
from randnla.quadratics.equilibration import sparse_entries
from randnla.quadratics.progress import Progress
from randnla.systems.base import SolveResult

Fit = TypeVar("Fit", SolveResult, QuadraticResult)

_FEWEST_STEPS = 30  # Hardly any iteration is done sooner, so cheaper factors are made at once.
_LEAST_TRIAL = 100  # steps before a dense copy is made of what was not given densely
_MOST_SWEEPS = 10  # times n steps, after which an iteration is not going to converge
_DENSE_COPIES = 8  # of the matrix: its eigenvectors too, with room left for the caller
_DENSE_STEPS = 1 / 25  # times n: the products that cost as much as a dense factorisation
_STEP = 1e6  # the interpreter's share of a step, in multiplications of a banded factorisation
_NONZERO = 40  # one nonzero's share of a step, likewise


def iterate_or_factor(
    A: Operator,
    b: Array,
    tol: float | None,
    maxiter: int | None,
    iterate: Callable[[int | None], Fit],
    factor: Callable[[str], Fit],
) -> Fit:
    """Iterate for as long as factoring would take, and then factor: at worst twice the better.

    A singular matrix goes back to the iteration, which can solve a consistent system.
    """
    steps, maxiter = _break_even(A), check_maxiter(maxiter)
    if steps is None or (maxiter is not None and maxiter < max(steps, _FEWEST_STEPS)):
        return iterate(maxiter)
    reason = "its sparse factors are cheap"
    if steps >= _FEWEST_STEPS:
        with supervised():
            fit = iterate(steps)
        if fit.converged or is_stopped():
            return fit
        progress, reason = Progress(A, b, tol, None), "the iteration fell short"
        progress.start_from(fit.x)
        if tol is not None and progress.is_spent():  # Nothing could meet this tolerance.
            progress.verdict(fit.algorithm, "Raise tol.")
            return fit
    with suppress(np.linalg.LinAlgError, MemoryError):
        return factor(reason)
    return iterate(maxiter)


def attempt(solve: Callable[[], Fit]) -> Fit | None:
    """Return the result if it converged. Otherwise return ``None``, without a warning."""
    with supervised():
        fit = solve()
    return fit if fit.converged or is_stopped() else None


def _break_even(A: Operator) -> int | None:
    """Return how many steps cost as much as a factorisation, or ``None`` if it may not fit."""
    n, double = A.shape[0], np.result_type(A.dtype, np.float64)
    if (entries := sparse_entries(A)) is not None:
        widths = _envelope(entries)
        steps = widths @ widths / (_STEP + _NONZERO * entries.nnz)
        return int(min(steps, _MOST_SWEEPS * n)) if fits_in_memory(widths.sum(), double) else None
    if A._medium.is_slow or not fits_in_memory(_DENSE_COPIES * n * n, double):
        return None
    # A matrix-free operator has first to be read, by n products.
    return _LEAST_TRIAL + int(_DENSE_STEPS * n) + (n if A.stored_entries is None else 0)


def _envelope(entries: Sparse) -> Array:
    """Return how far each row reaches left of the diagonal, in an order that keeps that short.

    Elimination in that order fills no more than this, and SuperLU's own order usually far less.
    """
    pattern, n = entries.astype(bool), entries.shape[0]
    pattern = (pattern + pattern.T + eye_array(n, dtype=bool)).tocsr()
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return np.asarray(place - first + 1, np.float64)
