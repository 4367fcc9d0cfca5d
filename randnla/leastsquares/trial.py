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
from randnla.leastsquares.problem import System
from randnla.leastsquares.sparse_gram import squaring_work
from randnla.leastsquares.unpreconditioned import LEAST_STEPS, IterativeLstsq
from randnla.operators.base import Operator

Solver = Callable[..., LeastSquaresResult]

_GLANCE_STEPS, _SHORT_ROW = 24, 6  # So many steps cost as much as squaring rows of that length.
_EVEN = 1 / 6  # times the steps: column norms that spread further leave them no chance
_RECOVERED = 1e-8  # also the chance that z has so little in a null space


def steps_before_squaring(S: Sparse, mu: float) -> int:
    """Return the steps that take as long as SᴴS would, or 0 if they have nothing to gain."""
    if S.shape[1] ** 2 <= S.nnz:  # Steps on so small a Gram matrix are all but free.
        return 0
    row_length = squaring_work(S) / (S.nnz or 1)
    steps = _GLANCE_STEPS * max(1, int(row_length / _SHORT_ROW))
    squares = np.bincount(S.indices, np.abs(S.data) ** 2, S.shape[1]) + mu
    spread = math.sqrt(squares.max() / squares.min(initial=math.inf, where=squares > 0))
    return 0 if spread > _EVEN * steps else steps


def with_rank_on_demand(
    fit: LeastSquaresResult, solver: Solver, A: Operator, b: Array, mu: float
) -> LeastSquaresResult:
    """Give a fit by plain iteration the means to ask `solver` for what it does not know."""
    A = deepcopy(A)
    rank = partial(_rank, solver, A, mu, fit.x.dtype)
    fit = amended(fit, rank=Deferred(rank))
    if mu:
        return fit
    bound = partial(_forward_error, solver, A, b.copy(), fit.x.copy())
    return amended(fit, forward_error=Deferred(bound))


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
