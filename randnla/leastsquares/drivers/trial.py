"""A few steps of plain iteration, which often make a factor needless.

They cannot tell the rank. It is found when it is read, by a solver that factors a copy of A; and so
is the forward error, if there is no ridge to bound it by.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from randnla.core.errors import supervised
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, Sparse, is_single
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.unpreconditioned import LEAST_STEPS, IterativeLstsq
from randnla.leastsquares.problem import System
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_form

Solver = Callable[..., LeastSquaresResult]

_GOLDEN = (math.sqrt(5) - 1) / 2
_BY_CHANCE = 8  # A column that is drawn no more often may owe its sampled length to chance.
_SAMPLE = 2**13  # entries, which show the longest column and the mean length
_STEPS_PER_DIGIT = 1.15  # for each unit of the condition number: ln(10)/2, by Chebyshev's bound
_SETUP_STEPS = 8  # The checks before and after cost as much as so many steps.
_RECOVERED = 1e-8  # also the chance that z has so little in a null space


def likely_steps(S: Sparse | None, mu: float, tol: float) -> float:
    """Return the steps if A is as well conditioned as the lengths of its columns allow.

    The condition number is at least the longest over the mean. Of a wide A, the rows count.
    """
    spread = 1.0 if S is None or not S.nnz else _spread(S, mu)
    return _SETUP_STEPS + _STEPS_PER_DIGIT * max(-math.log10(tol), 1) * spread


def _spread(S: Sparse, mu: float) -> float:
    """Estimate the longest column of [S; √μI] over the mean, from a sample of the entries."""
    count = min(S.nnz, _SAMPLE)
    is_sampled = count < S.nnz
    places = np.arange(count)
    if is_sampled:  # Even places could all fall in one factor of a table.
        places = (places * _GOLDEN % 1 * S.nnz).astype(S.indptr.dtype)
    if S.shape[0] < S.shape[1]:  # The rows of a wide matrix are the columns of its tall form.
        columns = np.searchsorted(S.indptr, places, side="right")
    else:
        columns = S.indices[places]

    sizes = np.abs(S.data[places])
    with np.errstate(all="ignore"):
        squares = np.bincount(columns, (sizes / sizes.max()) ** 2)
        ridge = mu / sizes.max() ** 2 * count / S.nnz
        mean = squares.sum() / min(S.shape)
        if is_sampled:
            squares = squares[np.bincount(columns) > _BY_CHANCE]
        spread = np.sqrt((squares.max(initial=0) + ridge) / (mean + ridge))
    return float(np.fmax(spread, 1))


def with_rank_on_demand(
    fit: LeastSquaresResult, solver: Solver, A: Operator, b: Array, mu: float
) -> LeastSquaresResult:
    """Give a fit by plain iteration the means to ask `solver` for what it does not know."""
    if mu and _is_plainly_full(A, mu, fit.x.dtype):
        return amended(fit, rank=min(A.shape))

    A = deepcopy(A)  # The user may change it before the rank is read.
    rank = partial(_rank, solver, A, mu, fit.x.dtype)
    fit = amended(fit, rank=Deferred(rank))
    if mu:
        return fit
    bound = partial(_forward_error, solver, A, b.copy(), fit.x.copy())
    return amended(fit, forward_error=Deferred(bound))


def _is_plainly_full(A: Operator, mu: float, dtype: DType) -> bool:
    """Tell whether the ridge alone keeps every singular value of [A; √μI] above the cutoff."""
    form = sparse_form(A)
    if form is None:
        return False
    size = norm(form.S.data) + norm(form.u) * norm(form.v)
    return math.sqrt(mu) > System.as_given(A, mu, dtype).cutoff * size


def _rank(solver: Solver, A: Operator, mu: float, dtype: DType) -> int | None:
    """Find the rank. It is full if a few steps recover a random z from Tz, for T = [A; √μI]."""
    T = System.of(A, mu, dtype).T
    z = standard_normal(as_generator(0), (T.shape[1], 1), dtype)
    with supervised():
        found = IterativeLstsq()(T, T @ z, maxiter=2 * LEAST_STEPS, rng=0).x
    if not is_single(dtype) and norm(found - z) <= _RECOVERED:
        return T.shape[1]
    return solver(A, np.zeros(A.shape[0], dtype), mu=mu, x0=None).rank


def _forward_error(solver: Solver, A: Operator, b: Array, x: Array) -> Any:
    """Bound the error of x by its distance from a solution whose own error is known."""
    with supervised():
        fit = solver(A, b, mu=0.0, x0=x)
    if fit.forward_error is None:
        return None

    apart = column_norms((x - fit.x).reshape(len(x), -1))
    length = column_norms(fit.x.reshape(len(x), -1))
    bound = fit.forward_error + (1 + fit.forward_error) * ratio(apart, length)
    return float(bound[0]) if x.ndim == 1 else bound
