"""The plan of `solve_psd`."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.core.types import Array, is_single
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import Regularised
from randnla.operators.views.row_balance import PRINTED
from randnla.operators.views.sparse_hermitian import SparseHermitian, checked_hermitian
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.cholesky import SparseCholesky
from randnla.preconditioning.costs import BRIEF_TRIAL_SHARE
from randnla.preconditioning.nystrom import doublings
from randnla.quadratics.base import Problem, QuadraticResult
from randnla.quadratics.definite_system import is_orthogonal_to
from randnla.quadratics.direct import DirectPSD
from randnla.quadratics.equilibration import spread
from randnla.quadratics.nystrom_costs import approximation_cost
from randnla.quadratics.nystrom_pcg import HARD, NystromPCG
from randnla.quadratics.preconditioned import PreconditionedPSD
from randnla.routes.fallback import before_copying, could_not_be_bettered, may_copy
from randnla.routes.plan import CLEAR_WIN, Plan, Step, always, has_converged
from randnla.routes.sparse_psd import SparseSteps

_FACTOR_BYTES = 2**31
_SKETCH_COPIES = 4  # of its factor, that `NystromEVD` holds
_MATRIX_FREE_RANK = 256  # Each unit of rank costs as much there as a step does.
_SPARSE_SHARE = 4  # With under a quarter of its entries, products are cheaper than columns.
_RANK_SHARE = 4  # Beyond a rank of n/4, an approximation costs as much as factoring would.
_BUILDING_STEPS = 20  # A preconditioner may cost as much as these,
_BUILDING_SHARE = 1 / 3  # and this share of the factorisation that it is to beat.
_TO_BUILD = 12  # times the root of a row's entries: the rank of a sketch that those steps pay for
_TO_APPLY = 2  # times a row's entries: the rank that takes a few products to apply
_PIVOTED_LEVEL = 0.01  # of μ. Columns are so cheap that they pay until a step gains a digit.
_EIGENVECTOR_ORDER = 4000  # up to which a singular sparse G is made dense, for least norm


def psd_plan(problem: Problem, M: Any, rng: Generator) -> Plan[QuadraticResult]:
    """Choose by the storage of G, unless the user has a preconditioner."""
    G = problem.G
    if M is not None:
        solver = PreconditionedPSD(preconditioner=as_preconditioner(M))
        return Plan(G, [_step(solver, "M is given", problem, rng)])
    H = _with_graph(G, problem.h, problem.mu, problem.tol)
    if H is None:
        return Plan(G, _dense_steps(problem, rng))
    sparse = SparseSteps(H, problem, rng)
    return Plan(G, sparse.steps(_last_resorts(sparse.problem, rng)), sparse.finish)


def _dense_steps(problem: Problem, rng: Generator) -> Iterator[Step]:
    """Yield the steps for an array, a kernel matrix or an operator."""
    size = Size.of(problem.G, problem.h)
    direct = _step(DirectPSD(), "a dense copy fits in memory", problem, rng, accepts=always)
    step_cost = costs.cg_step(size)
    is_allowed = size.is_dense or may_copy(size, direct.cost, step_cost, problem.maxiter)
    if direct.cost == math.inf or not is_allowed:
        yield _iteration(problem, rng)
    elif size.entries is None:
        yield before_copying(_iteration(problem, rng), direct, step_cost)
        yield direct
    elif problem.mu:
        rival = _iteration(problem, rng, _BUILDING_SHARE * direct.cost)
        budget = BRIEF_TRIAL_SHARE * direct.cost
        first_rank = doublings(rival.algorithm.max_rank)[0]
        first_cost = approximation_cost(rival.algorithm.evd, size, first_rank)
        if rival.cost < CLEAR_WIN * direct.cost and first_cost <= budget:
            yield evolve(rival, budget=budget)
        yield direct
    else:  # Without a ridge, low rank would make G singular, which Cholesky's method soon shows.
        yield direct
        yield from _singular_steps(problem, rng)


def _singular_steps(problem: Problem, rng: Generator) -> Iterator[Step]:
    """Yield a search for low rank, if that beats the eigenvectors that `DirectPSD` would take."""
    size = Size.of(problem.G, problem.h)
    if is_single(problem.G.dtype):  # Only the eigenvectors are found in double precision.
        return
    exact = _step(DirectPSD(), "it is singular or indefinite", problem, rng)
    exact = evolve(exact, cost=exact.cost + costs.eigh(size.n, size.dtype))
    rank = _affordable_rank(size, BRIEF_TRIAL_SHARE * exact.cost)
    solver = NystromPCG(evd=RPCholesky(), max_rank=rank, fallback=DirectPSD())
    # A guess could have a part in the null space.
    low_rank = _step(solver, "it may be of low rank", evolve(problem, x0=None), rng)
    if len(doublings(rank)) > 1 and low_rank.cost < CLEAR_WIN * exact.cost and _is_even(problem.G):
        yield evolve(low_rank, iterates=True, budget=BRIEF_TRIAL_SHARE * exact.cost)
        yield exact


def _last_resorts(problem: Problem, rng: Generator) -> Iterator[Step]:
    """Yield the steps for a sparse G whose factors do not fit, and then if they are singular."""
    iteration = evolve(_iteration(problem, rng), reason="there is no room for its factors")
    yield evolve(iteration, accepts=always, when=lambda outcome: not _was_singular(outcome))
    n = problem.G.shape[0]
    reason = "it is singular or indefinite"
    unguessed = evolve(problem, x0=None)  # A guess could have a part in an unknown null space.
    if n > _EIGENVECTOR_ORDER:
        shifted = PreconditionedPSD(preconditioner=SparseCholesky())
        yield _step(shifted, reason, unguessed, rng, when=_was_singular)
        return
    if _is_even(problem.G):
        capped = _iteration(evolve(unguessed, maxiter=n), rng)
        yield evolve(capped, reason=reason, accepts=has_converged, when=_was_singular)
    yield _step(DirectPSD(), reason, unguessed, rng)


def _was_singular(outcome: Any) -> bool:
    return isinstance(outcome, np.linalg.LinAlgError)


def _is_even(G: Operator) -> bool:
    """An iteration that had to scale G would not find the solution of least norm."""
    return spread(np.abs(G.diagonal())) <= HARD


def _step(solver: Any, reason: str, problem: Problem, rng: Generator, **options: Any) -> Step:
    price = cost(solver, Size.of(problem.G, problem.h))
    return Step(solver, price, reason, partial(problem.given_to, solver, rng), **options)


def _iteration(problem: Problem, rng: Generator, most_cost: float = math.inf) -> Step:
    solver, reason = _nystrom(Size.of(problem.G, problem.h), most_cost)
    H = Regularised(problem.G, problem.mu, 0.0)
    accepts = could_not_be_bettered(H, problem.h, problem.tol)
    return _step(solver, reason, problem, rng, iterates=True, accepts=accepts)


def _nystrom(size: Size, most_cost: float) -> tuple[NystromPCG, str]:
    """Let a preconditioner cost some steps to build, and at most a few products to apply."""
    n = size.n
    room = _FACTOR_BYTES // (n * size.dtype.itemsize)
    if size.entries is None:
        rank = min(_MATRIX_FREE_RANK, n // _RANK_SHARE, room // _SKETCH_COPIES)
        return NystromPCG(max_rank=max(1, rank)), "it has only products"
    per_row = size.entries / n
    if per_row < n / _SPARSE_SHARE or size.medium.is_slow:
        affordable = int(min(_TO_BUILD * per_row**0.5, _TO_APPLY * per_row))
        rank = min(affordable, room // _SKETCH_COPIES)
        return NystromPCG(max_rank=max(1, rank)), "its products are cheap beside its columns"
    rank = _affordable_rank(size, min(most_cost, _BUILDING_STEPS * costs.cg_step(size)))
    solver = NystromPCG(evd=RPCholesky(), max_rank=rank, threshold=_PIVOTED_LEVEL)
    return solver, "it may be nearly of low rank"


def _affordable_rank(size: Size, most_cost: float) -> int:
    """Return the largest rank of pivoted Cholesky that costs so much, and has room; or 1."""
    most = min(_FACTOR_BYTES // (size.n * size.dtype.itemsize), size.n // _RANK_SHARE)
    price = partial(approximation_cost, RPCholesky(), size)
    return max(1, bisect_right(range(1, most + 1), most_cost, key=price))


def _with_graph(G: Operator, h: Array, mu: float, tol: float | None) -> SparseHermitian | None:
    """View G by its graph if it is sparse, or if that shows a null space: pivots may not."""
    entries = sparse_entries(G)
    if entries is not None:
        H = checked_hermitian(G, entries)
        return H if mu else H.presuming(is_orthogonal_to(h, tol))
    if mu or not _may_be_laplacian(G):
        return None
    H = checked_hermitian(G, csr_array(G.toarray()))
    H = H.presuming(is_orthogonal_to(h, tol))
    return None if H.null_space is None else H


def _may_be_laplacian(G: Operator) -> bool:
    """Glance at the heaviest row of a full matrix, if it is held in memory."""
    size = Size.of(G)
    may_copy_it = size.is_dense and cost(DirectPSD(), size) < math.inf
    if not may_copy_it and sparse_entries(G, may_be_full=True) is None:
        return False
    heaviest = np.argmax(np.abs(G.diagonal()))
    sizes = np.abs(G.rows(np.array([heaviest]))[0]).astype(np.float64)
    return bool(abs(2 * sizes[heaviest] - sizes.sum()) < PRINTED * sizes.sum())
