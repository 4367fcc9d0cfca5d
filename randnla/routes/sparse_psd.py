"""The order in which methods are tried on a sparse semidefinite system."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.classical.pcg import ImpatientPCG
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.memory import fits_in_memory
from randnla.core.results import amended
from randnla.core.scaling import norm
from randnla.core.types import Array, eps, in_double
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning import costs
from randnla.preconditioning.base import Jacobi, PSDPreconditioner
from randnla.preconditioning.cholesky import ApproximateCholesky, SparseCholesky, can_eliminate
from randnla.preconditioning.fill import Fill, estimate_fill
from randnla.quadratics.base import QuadraticResult
from randnla.quadratics.direct import DirectPSD, prepare_dense, prepare_sparse
from randnla.quadratics.preconditioned import (
    DefiniteSystem,
    PreconditionedPSD,
    most_steps,
    prepare_on,
)
from randnla.routes.base import Fault, chosen

_FEW_SIDES = 4  # For so few, randomized elimination beats SuperLU on any large graph.
_FILL_STEPS = 200  # that take about twice as long as `estimate_fill`
_MOST_ELIMINATED_STEPS = 500  # The theory has failed if PCG needs more.
_DENSE_FLOP, _DENSE_ENTRY = 2e-11, 30e-9  # seconds
_DENSE_COPIES = 4


def suits_elimination(G: SparseHermitian, mu: float) -> bool:
    """Tell whether `ApproximateCholesky` applies, and is worth its start."""
    return G.entries.nnz >= costs.LARGE and G.is_dominant(mu) and can_eliminate(G)


class SparseTrials:
    """Cheap preconditioners on trial, each for as long as it promises to beat the next."""

    def __init__(
        self,
        G: SparseHermitian,
        mu: float,
        tol: float | None,
        maxiter: int | None,
        rng: Generator,
        x0: Array | None = None,
    ) -> None:
        self._G, self._mu, self._tol, self._maxiter, self._rng = G, mu, tol, maxiter, rng
        self._x0, self._steps = x0, 0
        self.is_irregular = False  # whether factors have shown G + μI singular or indefinite

    def solve(self, h: Array, otherwise: Callable[[Array], QuadraticResult]) -> QuadraticResult:
        """Solve by the first route that gets there, or `otherwise` if there is none."""
        if self._mu or self._G.null_space is None:
            return self._first(h, otherwise)
        return self._system.solve_in_range(h, self._tol, lambda h: self._first(h, otherwise))

    def _first(self, h: Array, otherwise: Callable[[Array], QuadraticResult]) -> QuadraticResult:
        sides = h.size // len(h)
        for preconditioner, budget, reason in self._trials(sides):
            solver = chosen(PreconditionedPSD(preconditioner=preconditioner), self._G, reason)
            on_trial = evolve(solver, solver=ImpatientPCG(budget=budget)) if budget else solver
            left = None if self._maxiter is None else self._maxiter - self._steps
            with supervised():
                solve = prepare_on(on_trial, self._system, self._rng)
                fit = solve(h, x0=self._x0, tol=self._tol, maxiter=left)
            self._steps += fit.iterations
            fit = amended(fit, algorithm=solver, iterations=self._steps)
            if fit.converged or is_stopped() or self._is_final(h, fit, is_last=not budget):
                return fit
        try:
            if self._may_factor(sides):
                return self._factored(h)
        except (np.linalg.LinAlgError, MemoryError) as error:
            self.is_irregular = not isinstance(error, MemoryError)
        return otherwise(h)

    def _trials(self, sides: int) -> Iterator[tuple[PSDPreconditioner, int, str]]:
        """Yield preconditioners, with the steps that each is worth, or 0 for all that there are."""
        G, step = self._G, costs.step_time(self._G, sides)
        if suits_elimination(G, self._mu):
            time = costs.elimination_time(G, sides)
            if sides <= _FEW_SIDES or time < self._direct_time(sides):
                yield Jacobi(), int(time / step), "its graph may be well connected"
                yield ApproximateCholesky(), _MOST_ELIMINATED_STEPS, "it is diagonally dominant"
                return
        elif G.entries.nnz >= costs.LARGE:
            yield Jacobi(), _FILL_STEPS, "it may be done before the fill could be estimated"
        if not self._may_factor(sides):
            budget = 0 if self._maxiter else most_steps(G.shape[0], None)
            yield Jacobi(), budget, "its factors would cost too much"
        elif (time := self._direct_time(sides)) > max(costs.SLIGHT_TIME, costs.FEWEST_STEPS * step):
            budget = min(int(time / step), most_steps(G.shape[0], None))
            yield Jacobi(), budget, "its factors may cost more than the steps"

    def _is_final(self, h: Array, fit: QuadraticResult, *, is_last: bool) -> bool:
        """Tell whether no other route is to be tried, and if so warn that this one fell short."""
        is_out = is_last or self._steps == self._maxiter
        if not is_out and np.max(fit.residual_norm) > eps(h.dtype) ** 0.5 * norm(h):
            return False
        progress = self._system.progress(h, self._tol, None)
        progress.start_from(fit.x)
        if is_final := is_out or (self._tol is not None and progress.is_spent()):
            progress.judge(fit.x, fit.algorithm, "Raise maxiter or tol.")
        return is_final

    def _may_factor(self, sides: int) -> bool:
        """Tell whether the factors fit, and cost no more than the steps that the user allows."""
        steps = self._direct_time(sides) / costs.step_time(self._G, sides)
        if self._maxiter is None:
            return steps < math.inf
        return self._maxiter >= max(steps, costs.FEWEST_STEPS)

    def _factored(self, h: Array) -> QuadraticResult:
        G, mu = self._G, self._mu
        limits: dict[str, Any] = {"x0": self._x0, "tol": self._tol, "maxiter": self._maxiter}
        reason = Fault("the iteration fell short") if self._steps else "its factors are cheap"
        if not mu and G.null_space is not None:
            solver = chosen(PreconditionedPSD(preconditioner=SparseCholesky()), G, reason)
            return prepare_on(solver, self._system, self._rng)(h, **limits)
        direct = chosen(DirectPSD(), G, reason)
        if self._dense_time < self._fill.time:
            return prepare_dense(direct, G, mu)(h, **limits)
        return prepare_sparse(direct, G, mu)(h, **limits)

    def _direct_time(self, sides: int) -> float:
        solves = costs.SOLVE_TIME * self._fill.entries * sides
        return min(self._fill.time + solves, self._dense_time)

    @cached_property
    def _dense_time(self) -> float:
        n = self._G.shape[0]
        fits = fits_in_memory(_DENSE_COPIES * n * n, in_double(self._G.dtype))
        is_regular = self._mu or self._G.null_space is None
        return (_DENSE_FLOP * n / 3 + _DENSE_ENTRY) * n * n if fits and is_regular else math.inf

    @cached_property
    def _fill(self) -> Fill:
        return estimate_fill(self._G.entries, is_definite=True)

    @cached_property
    def _system(self) -> DefiniteSystem:
        return DefiniteSystem(self._G, self._mu)
