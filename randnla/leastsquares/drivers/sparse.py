"""Least squares by a sparse Gram matrix or by sparse LU factors, refined and verified."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.budget import is_on_budget
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.fields import component
from randnla.core.prepared import Setup
from randnla.core.repairs import fall_back, may_repair
from randnla.core.types import Sparse
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver, fit_by, setup_by
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.drivers.sketch_and_precondition import SPIR
from randnla.leastsquares.factoring.sketch_costs import steps_to_rounding
from randnla.leastsquares.factoring.unfactored import cost_of_steps
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.sparse.equations import SparseEquations
from randnla.leastsquares.sparse.gram import is_cheap_to_square, squaring_cost
from randnla.leastsquares.sparse.gram_iteration import cost_of_product
from randnla.leastsquares.sparse.lu import SparseFactors, factoring_time
from randnla.leastsquares.sparse.null_space import Unresolved
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost, fused_pass
from randnla.operators.storage.sparse import sparse_form
from randnla.preconditioning.base import PSDPreconditioner

_UNFIT = "no sparse method could resolve A"
_SETUP = 0.015  # the interpreter's share of a solve
_STEPS = 1000  # of an iteration, which LU factors may cost if it has not been tried
_PASSES = 3  # over A itself


class _State(NamedTuple):
    method: SparseEquations | SparseFactors | None
    fallback: Callable[..., LeastSquaresResult]


@frozen(kw_only=True)
class SparseLstsq(TwoPhaseSolver[_State]):
    """Least squares with nothing n×n dense: for matrices with few entries in a row.

    A tall A, or any with a ridge, goes by conjugate gradients on a sparse AᴴA. In a table of
    factors, the one with the most levels is first eliminated exactly. A preconditioner changes
    which minimiser is found, so the null space is taken out: x has least norm, and the rank is
    known. Its vectors are sparse where nested or disconnected factors explain them, and else come
    from solves for random ones.

    A square A goes by its LU factors, and a wide one by those of [αI, Aᴴ; A, 0], if they are cheap
    and at most a few rows are dependent.

    Residuals are recomputed from A itself. If they fall short, or a singular value is too small for
    the method and too large to be zero, or A is not sparse, `fallback` solves the problem.

    Parameters
    ----------
    preconditioner
        For AᴴA itself, which is then always formed. By default the diagonal is tried, against
        `SparseCholesky` if the fill is small, or `ApproximateCholesky` on two blocks of indicators,
        which make a Laplacian up to sign.
    fallback
        The solver of last resort.

    References
    ----------
    Björck (1996). Numerical methods for least squares problems, §6.6 and §7.4.
    """

    preconditioner: PSDPreconditioner | None = component(PSDPreconditioner, None)
    fallback: LeastSquaresSolver = component(LeastSquaresSolver, SPIR())

    _pose = staticmethod(System.as_given)

    @override
    def _prepare(self, system: System, rng: Generator, problem: Problem | None = None) -> _State:
        mu = system.delta**2
        fallback = partial(fit_by, self.fallback, "fallback", system.matrix, mu=mu, rng=rng)
        is_planned = is_on_budget(self)
        with quiet_blas(system.data.stored_entries):
            if self.preconditioner is None and _suits_factors(system, is_planned):
                with suppress(Unresolved):
                    return _State(SparseFactors(system, rng), fallback)
                if is_planned and not _suits_squaring(system):
                    return _State(None, fallback)

            with suppress(Unresolved):
                equations = SparseEquations(
                    system, self.preconditioner, rng, problem, is_planned=is_planned
                )
                return _State(equations, fallback)
        return _State(None, fallback)

    @override
    def _solve_once(self, problem: Problem, rng: Generator) -> LeastSquaresResult:
        return self._solve(self._prepare(problem.system, rng, problem), problem)

    @override
    def _set_up(self, A: Operator, mu: float, rng: Generator) -> Setup:
        system = self._pose(A, mu, A.dtype)
        state = self._prepare(system, rng)
        if state.method is None:
            return setup_by(fall_back(_UNFIT, self.fallback), A, mu, rng)
        return self._holding(system, state)

    @override
    def _solve(self, state: _State, problem: Problem, /) -> LeastSquaresResult:
        if state.method is not None:
            with quiet_blas(problem.system.data.stored_entries), supervised() as warnings:
                fit = state.method.solve(problem, self)
            is_spent = fit.iterations == problem.maxiter
            if fit.converged or is_spent or is_stopped() or not may_repair():
                if warnings and not fit.converged:
                    warn_unconverged(warnings[-1])
                return fit

        fall_back(_UNFIT, self.fallback, of=self)
        return problem.passed_to(state.fallback)


@cost.register(SparseLstsq)
def _cost(solver: SparseLstsq, size: Size) -> float:
    if size.pairs is None:
        return math.inf
    columns = size.m if size.is_wide else size.n
    squaring = squaring_cost(size.pairs, size.entries or 0, columns, size.dtype)

    # The steps are those of a random matrix of this shape, whose AᴴA has an entry for each pair.
    # They are many if it is nearly square, and then they outweigh the squaring.
    entries = int(min(size.pairs, columns**2))
    steps = steps_to_rounding(size.in_double(), size.m / size.n)
    iterating = steps * cost_of_product(size, columns, entries)
    return _SETUP + squaring + iterating + _PASSES * fused_pass(size, size.sides)


def entries_to_factor(A: Operator, mu: float) -> Sparse | None:
    """Return the entries of A, if the problem is one for LU factors: square or wide, and plain."""
    if mu or A.shape[0] > A.shape[1]:
        return None
    form = sparse_form(A)
    return None if form is None or form.v.any() else form.S


def _suits_factors(system: System, is_planned: bool) -> bool:
    """Tell whether to factor A itself. A plan has already weighed that against its other steps."""
    A = system.data
    S = entries_to_factor(A, system.delta)
    if S is None:
        return False
    most = math.inf if is_planned else cost_of_steps(Size.of(A), _STEPS)
    return factoring_time(A, S) < most


def _suits_squaring(system: System) -> bool:
    """Tell whether AᴴA is worth a try too. If A is wide, its null space is too large to find."""
    S = entries_to_factor(system.data, system.delta)
    return S is not None and S.shape[0] == S.shape[1] and is_cheap_to_square(S)
