"""The plan of `solve`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.classical.pcg import LEAST_PATIENCE, PATIENCE
from randnla.core.results import fields_of
from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.row_balance import most_rounding
from randnla.operators.views.sparse_hermitian import checked_hermitian, likely_sign
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.costs import LARGE, SLIGHT_TIME, SOLVE_TIME
from randnla.preconditioning.fill import counting_time, quick_fill, sharpened
from randnla.quadratics.base import Problem, QuadraticResult
from randnla.routes.fallback import before_copying, could_not_be_bettered, may_copy, may_factor
from randnla.routes.plan import TRIAL_SHARE, Plan, Step, always, before, has_converged
from randnla.routes.sparse_psd import SparseSteps
from randnla.systems.base import SolveResult
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES, step_cost
from randnla.systems.inverses import off_zero, sparse_inverse
from randnla.systems.pivoted import DirectLU

_NEVER_RESTART = 2000  # the order up to which a whole Krylov basis is cheap: 32 MB
_BASIS_BYTES = 2**30
_RESTARTS = (20, 200)  # Shorter cycles stall; in longer ones the small problem is the cost.
_GMRES_START = 0.015  # to measure and balance A, and to draw a sketch
_SHIFTED_STEPS = 100  # A singular system that takes more, with nearby factors, has no solution.


def solve_plan(
    A: Operator, b: Array, M: Any, tol: float | None, maxiter: int | None, rng: Generator
) -> Plan[SolveResult]:
    """Choose by the storage of A, unless the user has a preconditioner."""
    size = Size.of(A, b)

    def step(solver: Any, reason: str) -> Step:
        run = partial(solver, A, b, tol=tol, maxiter=maxiter, rng=rng)
        return Step(solver, cost(solver, size), reason, run)

    iteration = evolve(step(*_gmres(A)), iterates=True, accepts=could_not_be_bettered(A, b, tol))
    if M is not None:
        inverse, gmres = partial(as_preconditioner(M), A, rng=rng), iteration.run
        run = partial(_with_inverse, gmres, inverse)
        return Plan(A, [evolve(iteration, reason="M is given", run=run)])
    direct = step(DirectLU(), "its factors fit")
    if size.has_all_entries and direct.cost < math.inf:
        return Plan(A, [evolve(direct, reason="it is dense")])
    direct = evolve(direct, accepts=always, survives=(np.linalg.LinAlgError, MemoryError))
    entries = sparse_entries(A)
    if entries is None:
        return Plan(A, _copying_steps(size, iteration, direct, maxiter))
    general = _sparse_steps(entries, size, iteration, direct, maxiter)
    definite = _as_definite(A, b, tol, maxiter, rng)
    if definite is None:
        return Plan(A, general)
    return Plan(A, _definite_first(definite, general), partial(_as_general, definite))


def _with_inverse(gmres: Any, inverse: Any) -> Any:
    return gmres(M=inverse())


def _copying_steps(size: Size, iteration: Step, direct: Step, maxiter: int | None) -> list[Step]:
    """Return GMRES, the factors, and GMRES again: it can solve a consistent singular system."""
    one_step = size.sides * step_cost(size)
    if not may_copy(size, direct.cost, one_step, maxiter):
        return [iteration]
    if size.entries is None:
        return [before_copying(iteration, direct, one_step), direct, iteration]
    return [before(iteration, direct), direct, iteration]


def _sparse_steps(
    S: Sparse, size: Size, iteration: Step, direct: Step, maxiter: int | None
) -> Iterator[Step]:
    """Yield the factors, those of a nearby matrix if S is singular, and GMRES if none fit."""
    yield from _factors_unless_outrun(S, size, iteration, direct, maxiter)

    shifted = off_zero(S)
    limit = _SHIFTED_STEPS if maxiter is None else min(maxiter, _SHIFTED_STEPS)
    gmres = partial(iteration.run, maxiter=limit)
    run = partial(_with_inverse, gmres, partial(sparse_inverse, shifted, size.dtype))
    reason = "it is singular, so the factors of a nearby matrix precondition it"
    nearby = evolve(direct, algorithm=iteration.algorithm, reason=reason, run=run)
    for step in _factors_unless_outrun(shifted, size, iteration, nearby, maxiter):
        yield evolve(step, when=lambda outcome: not isinstance(outcome, MemoryError))

    yield iteration


def _factors_unless_outrun(
    S: Sparse, size: Size, iteration: Step, factoring: Step, maxiter: int | None
) -> Iterator[Step]:
    """Yield a step that factors S, if that is allowed, after GMRES wherever that could win."""
    one_step = size.sides * step_cost(size)
    least_trial = LEAST_PATIENCE * step_cost(size)
    trial = evolve(iteration, budget=least_trial, share=PATIENCE)
    dear = _worth_a_trial(S, iteration)
    quick = quick_fill(S, is_definite=False)
    is_tried = S.nnz >= LARGE and quick.time > dear
    if is_tried:  # It may be done before the fill could be counted.
        yield evolve(trial, horizon=counting_time(S))
    fill = sharpened(quick, S, is_definite=False, enough=dear)
    price = fill.time + 2 * SOLVE_TIME * fill.entries * size.sides
    if may_factor(TRIAL_SHARE * price if price > SLIGHT_TIME else 0.0, one_step, maxiter):
        if price > dear and not is_tried:
            yield trial
        yield evolve(factoring, cost=price)


def _worth_a_trial(S: Sparse, iteration: Step) -> float:
    """Return the cost of factors from which GMRES is tried first. Zeros on the diagonal raise it.

    A block of them makes a saddle point, with eigenvalues on both sides of the origin. If they are
    most of it, the rows are in no order that goes with the columns, and eigenvalues lie all around.
    """
    zeros = np.mean(S.diagonal() == 0)
    if zeros > 1 / 2:
        return math.inf
    return (_GMRES_START + iteration.cost) / (PATIENCE if zeros else TRIAL_SHARE)


def _as_definite(
    A: Operator, b: Array, tol: float | None, maxiter: int | None, rng: Generator
) -> SparseSteps | None:
    """Return the steps of `solve_psd`, if A is sparse and it or −A may be positive definite."""
    entries = sparse_entries(A)
    sign = 0 if entries is None else likely_sign(entries)
    if entries is None or not sign:
        return None
    if sign < 0:
        entries, b = -entries, -b
    try:
        G = checked_hermitian(entries, A.name)
    except ValueError:
        return None
    G = G.presuming(lambda *_: False)  # The caller of `solve` expects A to be regular.
    if G.null_space is not None and G.null_space.error >= most_rounding(G.dtype):
        return None  # So coarse a Laplacian is regular as it stands, though indefinite.
    sparse = SparseSteps(G, Problem.checked(G, b, 0.0, None, tol, maxiter), rng)
    return sparse if sparse.is_consistent or sparse.is_dominant else None


def _definite_first(definite: SparseSteps, general: Iterator[Step]) -> Iterator[Step]:
    """Go on to the general steps once A proves not to be semidefinite, or all the others fail."""
    for step in definite.steps(last_resorts=iter(())):
        accepts = step.accepts if definite.is_dominant else has_converged
        yield evolve(step, accepts=accepts, survives=(ValueError, MemoryError))
        if definite.is_refused:
            break
    yield from general


def _as_general(definite: SparseSteps, fit: QuadraticResult | SolveResult) -> SolveResult:
    if isinstance(fit, SolveResult):
        return fit
    fields = fields_of(definite.finish(fit))
    return SolveResult(**{name: value for name, value in fields.items() if name != "rank"})


def _gmres(A: Operator) -> tuple[RandomizedGMRES | SketchedGMRES, str]:
    n = A.shape[0]
    if n <= _NEVER_RESTART:
        return RandomizedGMRES(restart=n), "it is small enough never to restart"
    restart = min(max(_BASIS_BYTES // (n * A.dtype.itemsize), _RESTARTS[0]), _RESTARTS[1])
    return SketchedGMRES(restart=restart), "it is large, and not dense"
