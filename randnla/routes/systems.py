"""The plan of `solve`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.core.results import fields_of
from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.row_balance import most_rounding
from randnla.operators.views.sparse_hermitian import checked_hermitian
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.costs import FEWEST_STEPS, LARGE, SLIGHT_TIME, SOLVE_TIME
from randnla.preconditioning.fill import estimate_fill
from randnla.quadratics.base import Problem, QuadraticResult
from randnla.routes.fallback import before_copying, could_not_be_bettered, may_copy, may_factor
from randnla.routes.plan import TRIAL_SHARE, Plan, Step, always, before, has_converged
from randnla.routes.sparse_psd import SparseSteps
from randnla.systems.base import SolveResult
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES, step_cost
from randnla.systems.pivoted import DirectLU

_NEVER_RESTART = 2000  # the order up to which a whole Krylov basis is cheap: 32 MB
_BASIS_BYTES = 2**30
_RESTARTS = (20, 200)  # Shorter cycles stall; in longer ones the small problem is the cost.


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
    general = _general_steps(A, size, iteration, direct, maxiter)
    definite = _as_definite(A, b, tol, maxiter, rng)
    if definite is None:
        return Plan(A, general)
    return Plan(A, _definite_first(definite, general), partial(_as_general, definite))


def _with_inverse(gmres: Any, inverse: Any) -> Any:
    return gmres(M=inverse())


def _general_steps(
    A: Operator, size: Size, iteration: Step, direct: Step, maxiter: int | None
) -> Iterator[Step]:
    """Yield GMRES, the factors, and GMRES again: it can solve a consistent singular system."""
    one_step = size.sides * step_cost(size)
    direct = evolve(direct, accepts=always, survives=(np.linalg.LinAlgError, MemoryError))
    entries = sparse_entries(A)
    if entries is not None:
        fill = estimate_fill(entries, is_definite=False)
        direct = evolve(direct, cost=fill.time + 2 * SOLVE_TIME * fill.entries * size.sides)
        # The estimate is seldom too low, and often several times too high.
        worth = TRIAL_SHARE * direct.cost if direct.cost > SLIGHT_TIME else 0.0
        if may_factor(worth, one_step, maxiter):
            if worth >= FEWEST_STEPS * one_step:
                yield before(iteration, direct)
            yield direct
    elif may_copy(size, direct.cost, one_step, maxiter):
        is_operator = size.entries is None
        yield (
            before_copying(iteration, direct, one_step)
            if is_operator
            else before(iteration, direct)
        )
        yield direct
    yield iteration


def _as_definite(
    A: Operator, b: Array, tol: float | None, maxiter: int | None, rng: Generator
) -> SparseSteps | None:
    """Return the steps of `solve_psd`, if A is large, sparse, and may be positive definite."""
    entries = sparse_entries(A) if (A.stored_entries or 0) >= LARGE else None
    if entries is None or entries.diagonal().real.min() < 0:
        return None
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
