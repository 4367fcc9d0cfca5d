"""The order in which methods are tried on a sparse semidefinite system."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.core.budget import GaveWayError
from randnla.core.scaling import norm
from randnla.core.types import eps
from randnla.operators.costs import Size, cg_step, cost
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning import costs
from randnla.preconditioning.base import Jacobi, PSDPreconditioner
from randnla.preconditioning.cholesky import ApproximateCholesky, SparseCholesky, can_eliminate
from randnla.preconditioning.fill import Fill, quick_fill, sharpened, time_before_counting
from randnla.quadratics.base import Problem, QuadraticResult, Solve
from randnla.quadratics.definite_system import DefiniteSystem, part_in_range
from randnla.quadratics.direct import DirectPSD, prepare_dense, prepare_sparse
from randnla.quadratics.preconditioned import PreconditionedPSD, iteration_for
from randnla.quadratics.progress import most_steps
from randnla.routes.fallback import may_factor
from randnla.routes.plan import Step, always

_FEW_SIDES = 4  # For so few, randomized elimination beats SuperLU on any large graph.
_NOT_WORTH_A_TRIAL = 0.01  # the cost of factors that are made at once
_FILL_STEPS = 200  # that take about as long as elimination, or as counting the fill


def suits_elimination(G: SparseHermitian, mu: float) -> bool:
    """Tell whether `ApproximateCholesky` applies, and is worth its start."""
    return G.entries.nnz >= costs.LARGE and G.is_dominant(mu) and can_eliminate(G)


class SparseSteps:
    """The steps for a sparse G, which share one study of it. Each is planned as late as can be.

    Attributes
    ----------
    problem
        What they solve: the given one, without any part of h that is known to be out of range.
    is_refused
        Whether one of them has found G + μI singular or indefinite. The others then do not run.
    """

    def __init__(self, G: SparseHermitian, given: Problem, rng: Generator) -> None:
        self._G = G
        self._given = given
        self._rng = rng
        self._null = None if given.mu else G.null_space
        self.problem = evolve(given, G=G, h=part_in_range(self._null, given.h, given.tol))
        self._size = Size.of(G, given.h)
        self._step = cg_step(self._size)
        self.is_refused = False

    @property
    def is_consistent(self) -> bool:
        """Whether nothing had to be taken from h."""
        return self.problem.h is self._given.h

    @property
    def is_dominant(self) -> bool:
        """Whether the diagonal dominates, which proves G + μI semidefinite."""
        return self._G.is_dominant(self.problem.mu)

    @property
    def is_densified(self) -> bool:
        """Whether the factors of a dense copy are the cheaper."""
        return self._dense_cost <= self._factoring

    def finish(self, fit: QuadraticResult) -> QuadraticResult:
        """Judge the result of a step by the problem that was given."""
        if self.is_consistent:
            return fit
        return self._system.judged(fit, self._given.h, self._given.tol)

    def steps(self, last_resorts: Iterator[Step]) -> Iterator[Step]:
        """Yield cheap preconditioners, then the factors, and then what may follow those."""
        G = self._G
        maxiter = self.problem.maxiter

        # Jacobi, on trial; and then randomized elimination, if the diagonal dominates.
        first = None  # the last step that does not wait for an estimate of the fill
        is_large = G.entries.nnz >= costs.LARGE
        has_few_sides = self._size.sides <= _FEW_SIDES
        if is_large and has_few_sides:
            first = self._trial("it may be done before anything dearer could start")
            yield evolve(first, horizon=costs.LOADING + _FILL_STEPS * self._step)
        elif self._quick.time > max(_NOT_WORTH_A_TRIAL, costs.FEWEST_STEPS * self._step):
            first = self._trial("its factors may cost more than the steps")
            yield evolve(first, horizon=time_before_counting(self._quick, G.entries))
        elimination = self._iteration(ApproximateCholesky(), "it is diagonally dominant")
        may_win = is_large and (has_few_sides or elimination.cost < self._factoring)
        if may_win and suits_elimination(G, self.problem.mu):
            first = elimination
            yield evolve(first, budget=first.cost + _FILL_STEPS * self._step)

        # The exact factors.
        if may_factor(self._factoring, self._step, maxiter):
            yield self._factors()
            if not self.is_densified:  # A dense copy takes a singular G too.
                yield from last_resorts
            return

        # Those are out of reach, so it is Jacobi after all.
        most = most_steps(G.shape[0], maxiter) * self._step
        jacobi = evolve(self._iteration(Jacobi(), "its factors would cost too much"), cost=most)
        if first is not None and first.algorithm == jacobi.algorithm:
            # That trial is measured against this step, and so is seldom cut short.
            jacobi = evolve(jacobi, when=lambda outcome: isinstance(outcome, GaveWayError))
        if maxiter is None:
            yield evolve(jacobi, budget=costs.BRIEF_TRIAL_SHARE * most, horizon=most)
            yield from last_resorts
        else:
            yield jacobi

    def _trial(self, reason: str) -> Step:
        """Return `Jacobi`, for as long as it promises to beat the next step."""
        jacobi = self._iteration(Jacobi(), reason)
        return evolve(
            jacobi, budget=costs.BRIEF_TRIAL_STEPS * self._step, share=costs.BRIEF_TRIAL_SHARE
        )

    def _iteration(self, preconditioner: PSDPreconditioner, reason: str) -> Step:
        solver = PreconditionedPSD(preconditioner=preconditioner)
        run = self._run(lambda: iteration_for(solver, self._system, self._rng).on(self._system))
        price = cost(solver, self._size)
        return Step(
            solver, price, reason, run, iterates=True, accepts=self._is_final, when=self._may_help
        )

    def _factors(self) -> Step:
        reason = "its factors fit"
        if self._null is not None:
            exact = self._iteration(SparseCholesky(), reason)
            return evolve(exact, cost=self._factoring, iterates=False, accepts=always)
        direct = DirectPSD()
        prepare = prepare_dense if self.is_densified else prepare_sparse
        run = self._run(lambda: prepare(direct, self._G, self.problem.mu))
        survives = np.linalg.LinAlgError, MemoryError
        return Step(
            direct,
            self._factoring,
            reason,
            run,
            accepts=always,
            survives=survives,
            when=self._may_help,
        )

    def _run(self, prepare: Callable[[], Solve]) -> Callable[[], QuadraticResult]:
        def run() -> QuadraticResult:
            try:
                return self.problem.solved_by(prepare())
            except ValueError:
                self.is_refused = True
                raise

        return run

    def _may_help(self, outcome: Any) -> bool:
        return not self.is_refused

    def _is_final(self, fit: QuadraticResult) -> bool:
        """Accept a result that converged, took all of `maxiter`, or is at rounding level."""
        h = self.problem.h
        tol = self.problem.tol
        if fit.converged or fit.iterations == self.problem.maxiter:
            return True
        if tol is None or np.max(fit.residual_norm) > eps(h.dtype) ** 0.5 * norm(h):
            return False
        return self._system.is_at_rounding(h, fit.x)

    @cached_property
    def _quick(self) -> Fill:
        return quick_fill(self._G.entries, is_definite=True)

    @cached_property
    def _factoring(self) -> float:
        """The cost of the cheaper factors, sparse or dense, with the solves."""
        fill = sharpened(self._quick, self._G.entries, is_definite=True, enough=0.0)
        solves = costs.SOLVE_TIME * fill.entries * self._size.sides
        return min(fill.time + solves, self._dense_cost)

    @cached_property
    def _dense_cost(self) -> float:
        if self._null is not None:
            return math.inf
        return cost(DirectPSD(), self._size.in_double()) + costs.DENSIFYING * self._size.n**2

    @cached_property
    def _system(self) -> DefiniteSystem:
        return DefiniteSystem(self._G, self.problem.mu)
