"""Least squares by preconditioned iteration on a sparse Gram matrix, refined and verified."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import diags_array
from typing_extensions import override

from randnla.classical.iterative import Iterate
from randnla.core.calls import is_stopped
from randnla.core.fields import component
from randnla.core.repairs import fall_back, may_repair
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, is_single
from randnla.kernels.blas import quiet_blas
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.forward_error import Sizes, by_inverse_iteration
from randnla.leastsquares.gram_iteration import MOST_STEPS, GramIteration
from randnla.leastsquares.null_space import Kernel, Unresolved
from randnla.leastsquares.phases import TwoPhaseSolver
from randnla.leastsquares.prepared import Setup, setup_of
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.refinement import Refinement, Request
from randnla.leastsquares.sketch_and_precondition import SPIR
from randnla.leastsquares.sparse_gram import SparseGram, squaring_cost
from randnla.leastsquares.unpreconditioned import Unfactored
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost, fused_pass
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import sparse_form
from randnla.preconditioning.base import PSDPreconditioner

_FULL = 1e-13  # the relative residual of a solve that is about as good as squaring allows
_UNFIT = "a sparse Gram matrix could not resolve A"
_NEARLY = 100  # Errors in the null space can stop it this far short.
_FURTHER = 1e-3  # what a later correction leaves
_LOOSEST = 1e-6  # Steps on AᴴA are cheap, so even a loose tolerance gets so many digits.
_SLIGHT_RIDGE = 1e-8  # of a typical squared length: too little for CG to feel in the null space
_MOST_TILT = 1e-7  # of the null space, and so the most that x may be off the least norm
_TILT_MARGIN = 10  # on that estimate, for a bound
_MARGIN = 1e-2  # A random vector seldom has less than this in a given direction.
_SETUP = 0.04  # the interpreter's share of a solve, with its trials of preconditioners
_PASSES = 3  # over A itself
_HUGE = 1e60  # Between this and its reciprocal, even fourth powers stay in range.


class _State(NamedTuple):
    equations: "_Equations | None"
    fallback: Callable[..., LeastSquaresResult]


@frozen(kw_only=True)
class SparseLstsq(TwoPhaseSolver[_State]):
    """Conjugate gradients on a sparse AᴴA, with refinement: for tables with few entries in a row.

    Nothing n×n is dense. A preconditioner changes which minimiser is found, so the null space is
    found too, by solves for random vectors, and taken out: x has least norm, and the rank is known.
    Residuals are recomputed from A itself. If they fall short, or a singular value is too small for
    squaring and too large to be zero, or A is not sparse, `fallback` solves the problem. If AᴴA has
    over three times the nonzeros of A, the steps multiply by A instead.

    Parameters
    ----------
    preconditioner
        For AᴴA. By default the diagonal is tried, against `SparseCholesky` if the fill is small,
        or `ApproximateCholesky` on two blocks of indicators, which make a Laplacian up to sign.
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
    def _prepare(self, system: System, rng: Generator) -> _State:
        fallback = partial(self.fallback, system.matrix, mu=system.delta**2, rng=rng)
        with suppress(Unresolved), quiet_blas(system.data.stored_entries):
            return _State(_Equations(system, self.preconditioner, rng), fallback)
        return _State(None, fallback)

    @override
    def _set_up(self, A: Operator, mu: float, rng: Generator) -> Setup:
        state = self._prepare(system := self._pose(A, mu, A.dtype), rng)
        if state.equations is None:
            return setup_of(fall_back(_UNFIT, self.fallback).prepare(A, mu=mu, rng=rng))
        return self._setup(system, state)

    @override
    def _solve(self, state: _State, problem: Problem, /) -> LeastSquaresResult:
        if (equations := state.equations) is not None:
            most = 2 * MOST_STEPS if problem.maxiter is None else problem.maxiter
            goal = None if problem.tol else equations.goal
            with quiet_blas(problem.system.data.stored_entries):
                guess = equations.guess(problem)
                solution = Refinement(problem, equations.estimator, guess=guess, maxiter=most)
                solution.finish(equations.correction, patience=1, goal=goal)
            is_spent = solution.iterations == problem.maxiter
            if solution.is_converged().all() or is_spent or is_stopped() or not may_repair():
                bound = equations.forward_error(solution)
                return amended(solution.result(self), forward_error=bound)
        fall_back(_UNFIT, self.fallback, of=self)
        return problem.passed_to(state.fallback)


@cost.register(SparseLstsq)
def _cost(solver: SparseLstsq, size: Size) -> float:
    if size.pairs is None:
        return math.inf
    columns = size.m if size.is_wide else size.n
    passes = _PASSES * fused_pass(size, size.sides)
    return _SETUP + squaring_cost(size.pairs, size.entries or 0, columns, size.dtype) + passes


@frozen
class _Inverse:
    """(AᴴA + μI)⁺, by iteration in scaled variables. It holds no reference to A."""

    _iteration: GramIteration
    _s: Array
    _kernel: Kernel
    _users_kernel: Kernel

    def __call__(self, H: Array) -> Array:
        return self.solve(self._users_kernel.removed_from(H), _LOOSEST, MOST_STEPS)[0]

    def solve(self, H: Array, tol: float, maxiter: int) -> tuple[Array, int]:
        """Return the solution of least norm, and the steps."""
        iterate = self._iteration(self._kernel.removed_from(self._s * H), tol, maxiter)
        return self._users_kernel.removed_from(self._s * iterate.x), iterate.iterations


class _Equations:
    """The normal equations with the columns scaled alike by s, and their null space."""

    def __init__(
        self, system: System, preconditioner: PSDPreconditioner | None, rng: Generator
    ) -> None:
        system = system.widened_for(math.inf, 0) or system
        gram = _squared(system)
        self.estimator = Unfactored(system, rng, gram.lengths)
        self.estimator.misses_short_columns = False
        mu, typical = system.delta**2, float(np.median(gram.lengths[gram.lengths > 0]))
        felt = mu if mu > _SLIGHT_RIDGE * typical**2 else 0.0
        lengths = np.hypot(gram.lengths, math.sqrt(felt))
        s = 1 / np.where(lengths > 0, lengths, typical)
        is_plain = bool(felt) or gram.is_plain_graph()
        self._s, self._iteration = s[:, None], GramIteration(gram, s, felt)
        first = self._iteration.tune(preconditioner, _LOOSEST if is_plain else _FULL, rng)
        evident = None if felt else gram.evident_null_space()
        self._kernel = Kernel(None if evident is None else diags_array(1 / s) @ evident, len(s))
        if not is_plain:
            self._complete_kernel(first, rng)
        if not felt:
            self._confirm_rank(system, rng)
        self._users_kernel = self._kernel.scaled(s)
        if self._users_kernel.error > _MOST_TILT:
            raise Unresolved
        if mu != felt:
            self._iteration.G = gram.scaled(s, mu)
        units = self._s / self.estimator.system.scale
        self._inverse = _Inverse(self._iteration, units, self._kernel, self._users_kernel)
        is_full = system.delta > system.cutoff * typical
        self.estimator.rank = min(system.data.shape) if is_full else len(s) - self._kernel.dimension

    @property
    def goal(self) -> float:
        """The backward error to aim for, which is lower where corrections are cheap."""
        return self.estimator.unit * (0.5 if self._iteration.width == 1 else 4)

    def guess(self, problem: Problem) -> Array | None:
        """Return x0, without its part in the null space."""
        x = problem.guess(self.estimator.system, self.estimator.size[0])
        return None if x is None else self._users_kernel.removed_from(x)

    def forward_error(self, solution: Refinement) -> Deferred:
        """Bound the error of a solution, when asked: that takes two more solves."""
        estimator, state = self.estimator, solution.state
        sizes = Sizes.of(estimator, state, solution.b)
        projection = eps(state.x.dtype) * math.sqrt(len(state.x))
        tilt = _TILT_MARGIN * self._users_kernel.error
        sizes = sizes._replace(unit=sizes.unit + projection + tilt)
        bound = partial(
            by_inverse_iteration, self._inverse, estimator.lengths, state.gradient, sizes
        )
        return Deferred(partial(_per_side, bound, solution.problem.is_vector))

    def correction(self, solution: Refinement, request: Request) -> tuple[Array, int]:
        """Solve for the error of an iterate, within the row space of A."""
        tol = solution.problem.tol or 0.0
        aim = _FURTHER if solution.corrections else min(max(tol**2, _FULL), _LOOSEST)
        if not solution.corrections:  # A guess has already come part of the way.
            (x, _, gradient), lengths = request.state[:3], self.estimator.lengths
            gained = ratio(column_norms(lengths * x), column_norms(ratio(gradient, lengths))).min()
            aim = min(aim * max(1, float(gained)), _FURTHER)
        return self._inverse.solve(request.state.gradient, aim, request.maxiter)

    def _complete_kernel(self, trial: tuple[Array, Iterate] | None, rng: Generator) -> None:
        iteration, G = self._iteration, self._iteration.G

        def solved(H: Array, iterate: Iterate | None = None) -> Array:
            iterate = iterate or iteration(H, _FULL)
            if not iterate.converged and norm(H - G @ iterate.x) > _NEARLY * _FULL * norm(H):
                raise Unresolved
            if H.shape[1] <= iteration.width:
                iteration.expect(iterate.iterations)
            return iterate.x

        first = (trial[0], solved(*trial)) if trial else iteration.width
        self._kernel.complete(G, solved, rng, first)

    def _confirm_rank(self, system: System, rng: Generator) -> None:
        """Test both sides of the cutoff, since squaring cannot tell 10⁻⁸ from zero."""
        A, s, kernel = system.data, self._s, self._kernel
        z = standard_normal(rng, s.shape, A.dtype)
        v = z - (w := kernel.removed_from(z))
        zero = max(system.cutoff, eps(A.dtype) * max(A.shape))  # as in NumPy, if it saves a solve
        if kernel.dimension and norm(y := A @ (s * v)) > zero * norm(v):
            v = v - self._iteration(kernel.removed_from(s * (A.H @ y)), _FURTHER).x
            if norm(A @ (s * v)) > system.cutoff * norm(v):
                raise Unresolved
        if system.is_widened:  # Its cutoff is so high that squaring resolves what is below it.
            inverse = self._iteration(w, _FURTHER / math.sqrt(len(w)))
            if not inverse.converged or norm(inverse.x) * system.cutoff**2 > _MARGIN:
                raise Unresolved


def _per_side(bound: Callable[[], Array], is_vector: bool) -> Any:
    return float(bound()[0]) if is_vector else bound()


def _squared(system: System) -> SparseGram:
    """Form the Gram matrix, if A is sparse and double precision has room for its squares."""
    if is_single(system.dtype) or (form := sparse_form(system.data)) is None:
        raise Unresolved
    sizes = require_finite(system.data, np.abs(form.S.data))
    least = sizes.min(initial=math.inf, where=sizes > 0)
    if not 1 / _HUGE < least <= sizes.max(initial=system.delta) < _HUGE:
        raise Unresolved
    if not (gram := SparseGram(form)).lengths.any():
        raise Unresolved
    return gram
