"""The plan of `solve`."""

import math
from collections import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator

from randnla.core.results import fields_of
from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.row_balance import most_rounding
from randnla.operators.views.sparse_hermitian import checked_hermitian, likely_sign
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.costs import (
    BRIEF_TRIAL_SHARE,
    BRIEF_TRIAL_STEPS,
    LARGE,
    SLIGHT_TIME,
    SOLVE_TIME,
)
from randnla.preconditioning.fill import quick_fill, sharpened, time_before_counting
from randnla.quadratics.base import Problem, QuadraticResult
from randnla.quadratics.direct import DirectPSD
from randnla.quadratics.progress import most_steps
from randnla.routes.fallback import before_copying, could_not_be_bettered, may_copy, may_factor
from randnla.routes.plan import TRIAL_SHARE, Plan, Step, always, before, has_converged
from randnla.routes.sparse_psd import SparseSteps
from randnla.systems.base import SolveResult
from randnla.systems.gmres import RandomizedGMRES, SketchedGMRES, step_cost
from randnla.systems.pivoted import DirectLU
from randnla.systems.singular import nearby_solution, off_zero
from randnla.systems.static import has_strong_diagonal

_NEVER_RESTART = 2000  # the order up to which a whole Krylov basis is cheap: 32 MB
_BASIS_BYTES = 2**30
_LEAST_RESTART = 20  # Shorter cycles stall.
_MOST_RESTART = 200  # In longer ones, the small problem is the cost.
_GMRES_START = 0.015  # to measure and balance A, and to draw a sketch
_SINGULAR_STEPS = 2000  # Where nearby factors have failed, there is seldom a solution to find.


def solve_plan(
    A: Operator, b: Array, M: Any, tol: float | None, maxiter: int | None, rng: Generator
) -> Plan[SolveResult]:
    """Choose by the storage of A, unless the user has a preconditioner."""
    size = Size.of(A, b)

    def solve_by(solver: Any, maxiter: int | None = maxiter, **options: Any) -> Any:
        return solver(A, b, tol=tol, maxiter=maxiter, rng=rng, **options)

    def step(solver: Any, reason: str) -> Step:
        return Step(solver, cost(solver, size), reason, partial(solve_by, solver))

    iteration = evolve(step(*_gmres(A)), iterates=True, accepts=could_not_be_bettered(A, b, tol))
    if M is not None:
        preconditioner = as_preconditioner(M)

        def run() -> Any:
            return solve_by(iteration.algorithm, M=preconditioner(A, rng=rng))

        return Plan(A, [evolve(iteration, reason="M is given", run=run)])

    direct = step(DirectLU(), "its factors fit")
    if size.has_all_entries and direct.cost < math.inf:
        return Plan(A, [evolve(direct, reason="it is dense")])
    direct = evolve(direct, accepts=always, survives=(np.linalg.LinAlgError, MemoryError))
    entries = sparse_entries(A)
    if entries is None:
        return Plan(A, _copying_steps(size, iteration, direct, maxiter))

    sparse = _LUSteps(entries, b, size, iteration, direct, maxiter, solve_by)
    definite = _as_definite(A, b, tol, maxiter, rng)
    if definite is None:
        return Plan(A, sparse.steps())
    return Plan(A, sparse.after(definite), partial(_as_general, definite))


def _copying_steps(size: Size, iteration: Step, direct: Step, maxiter: int | None) -> list[Step]:
    """Return GMRES, the factors, and GMRES again: it can solve a consistent singular system."""
    one_step = size.sides * step_cost(size)
    if not may_copy(size, direct.cost, one_step, maxiter):
        return [iteration]
    if size.entries is None:
        return [before_copying(iteration, direct, one_step), direct, iteration]
    return [before(iteration, direct), direct, iteration]


@frozen
class _LUSteps:
    """The steps for a sparse S: `direct`, and GMRES wherever it could win or is all that fits."""

    S: Sparse
    b: Array
    size: Size
    iteration: Step
    direct: Step
    maxiter: int | None
    solve_by: Callable[..., SolveResult]  # runs any solver on the user's problem

    def steps(self) -> Iterator[Step]:
        """Yield the factors, and then those of a nearby matrix for when S is singular."""
        is_factored = yield from self._trial_then_factors(self.S, self.direct)
        yield from self._afterwards(is_factored)

    def after(self, definite: SparseSteps) -> Iterator[Step]:
        """Yield the iterations of `solve_psd` first. Factors serve whether or not S is definite."""
        for step in definite.steps(last_resorts=iter(())):
            is_sparse_factor = isinstance(step.algorithm, DirectPSD) and not definite.is_densified
            if is_sparse_factor and has_strong_diagonal(self.S):
                yield evolve(self.direct, cost=step.cost)
                yield from self._afterwards(is_factored=True)
                return
            accepts = step.accepts if definite.is_dominant else has_converged
            yield evolve(step, accepts=accepts, survives=(ValueError, MemoryError))
            if definite.is_refused:
                break
        yield from self.steps()

    def _afterwards(self, is_factored: bool) -> Iterator[Step]:
        if is_factored:
            for step in self._singular_steps():
                yield evolve(step, when=lambda outcome: not isinstance(outcome, MemoryError))
        most = most_steps(self.size.n, self.maxiter) * self.size.sides * step_cost(self.size)
        yield evolve(self.iteration, cost=most)

    def _trial_then_factors(self, S: Sparse, factoring: Step) -> abc.Generator[Step, None, bool]:
        """Yield a trial of GMRES, and a step that factors S. Tell whether that is allowed."""
        one_step = step_cost(self.size)
        trial = evolve(self.iteration, budget=BRIEF_TRIAL_STEPS * one_step, share=BRIEF_TRIAL_SHARE)
        least_for_trial = _worth_a_trial(S, self.iteration)
        is_static = has_strong_diagonal(S)
        quick = quick_fill(S, is_definite=is_static)
        is_tried = S.nnz >= LARGE and quick.time > least_for_trial
        if is_tried:  # GMRES may be done before the fill could even be counted.
            yield evolve(trial, horizon=time_before_counting(quick, S))

        fill = sharpened(quick, S, is_definite=is_static, enough=least_for_trial)
        price = fill.time + 2 * SOLVE_TIME * fill.entries * self.size.sides
        worth = TRIAL_SHARE * price if price > SLIGHT_TIME else 0.0
        if not may_factor(worth, self.size.sides * one_step, self.maxiter):
            return False
        if price > least_for_trial and not is_tried:
            yield trial
        yield evolve(factoring, cost=price)
        return True

    def _singular_steps(self) -> Iterator[Step]:
        """Yield GMRES from what the factors of a nearby matrix give, and then briefly from zero."""
        shifted = off_zero(self.S)
        limit = _SINGULAR_STEPS if self.maxiter is None else self.maxiter
        from_zero = partial(self.solve_by, self.iteration.algorithm, maxiter=limit)

        def run() -> SolveResult:
            return from_zero(x0=nearby_solution(self.S, shifted, self.b))

        reason = "it is singular, so the factors of a nearby matrix give a start"
        nearby = evolve(self.iteration, reason=reason, run=run, survives=self.direct.survives)
        is_factored = yield from self._trial_then_factors(shifted, nearby)
        if is_factored:
            most = limit * self.size.sides * step_cost(self.size)
            yield Step(self.iteration.algorithm, most, "it is singular", from_zero, accepts=always)


def _worth_a_trial(S: Sparse, iteration: Step) -> float:
    """Return the cost of factors from which GMRES is tried first. Zeros on the diagonal raise it.

    A block of them makes a saddle point, with eigenvalues on both sides of the origin. If they are
    most of it, the rows are in no order that goes with the columns, and eigenvalues lie all around.
    """
    zeros = np.mean(S.diagonal() == 0)
    if zeros > 1 / 2:
        return math.inf
    return (_GMRES_START + iteration.cost) / (BRIEF_TRIAL_SHARE if zeros else TRIAL_SHARE)


def _as_definite(
    A: Operator, b: Array, tol: float | None, maxiter: int | None, rng: Generator
) -> SparseSteps | None:
    """Return the steps of `solve_psd`, if A is sparse and it or −A may be positive definite."""
    entries = sparse_entries(A)
    sign = 0 if entries is None else likely_sign(entries)
    if entries is None or not sign:
        return None
    if sign < 0:
        entries = -entries
        b = -b
    try:
        G = checked_hermitian(A, entries)
    except ValueError:
        return None
    G = G.presuming(lambda *_: False)  # The caller of `solve` expects A to be regular.
    if G.null_space is not None and G.null_space.error >= most_rounding(G.dtype):
        return None  # So coarse a Laplacian is regular as it stands, though indefinite.
    sparse = SparseSteps(G, Problem.checked(G, b, 0.0, None, tol, maxiter), rng)
    return sparse if sparse.is_consistent or sparse.is_dominant else None


def _as_general(definite: SparseSteps, fit: QuadraticResult | SolveResult) -> SolveResult:
    if isinstance(fit, SolveResult):
        return fit
    fields = fields_of(definite.finish(fit))
    return SolveResult(**{name: value for name, value in fields.items() if name != "rank"})


def _gmres(A: Operator) -> tuple[RandomizedGMRES | SketchedGMRES, str]:
    n = A.shape[0]
    if n <= _NEVER_RESTART:
        return RandomizedGMRES(restart=n), "it is small enough never to restart"
    room = _BASIS_BYTES // (n * A.dtype.itemsize)
    restart = min(max(room, _LEAST_RESTART), _MOST_RESTART)
    return SketchedGMRES(restart=restart), "it is large, and not dense"
