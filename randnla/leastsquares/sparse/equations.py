"""The normal equations of a sparse matrix: their null space, and corrections by iteration.

In outline::

    G = AᴴA + μI; or in a table, its Schur complement without the factor that has the most levels
    N = the null vectors that the structure of A shows
    X = cg(G, [Aᴴb, GZ]) for a few random Z, choosing the preconditioner on the way
    add to N what it lacks of Z − X, and test N against A itself
    while the backward error of x is above tol
        x = x + cg(G, Aᴴ(b − Ax) − μx), less its part in the span of N
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.backend.products import multiply
from randnla.core.events import iterates_as, standing_at
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, is_single, with_precision
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.factoring.unfactored import Unfactored
from randnla.leastsquares.judging.backward_error import FEW_EPS
from randnla.leastsquares.judging.forward_error import Sizes, by_inverse_iteration
from randnla.leastsquares.judging.light_rows import entry_range, refine_light_rows
from randnla.leastsquares.judging.refinement import Refinement, Request
from randnla.leastsquares.judging.unjudged import fixed_steps
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.sparse.gram import SparseGram
from randnla.leastsquares.sparse.gram_iteration import MOST_STEPS, GramIteration
from randnla.leastsquares.sparse.null_space import NullSpace, Unresolved
from randnla.leastsquares.sparse.reductions import Absorbed, Reduction, Whole
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.preconditioning.base import PSDPreconditioner

_FULL_TOL = 1e-13  # the relative residual of a solve that is about as good as squaring allows
_SHORTFALL = 100  # Errors in the null space can stop it this far short.
_CORRECTION_TOL = 1e-3  # what a later correction leaves
_PROBING_TOL = 1e-10  # enough to show that no null vector is missing, though not to find one
_FINER = 100  # than a tolerance, so that the fitted values are about as good as that
_LOOSEST_TOL = 1e-6  # Steps on AᴴA are cheap, so even a loose tolerance gets so many digits.
_SLIGHT_RIDGE = 1e-8  # of a typical squared length: too little for CG to resolve in the null space
_MOST_ANGLE = 1e-7  # by which the null space, and so x, may be off
_ANGLE_MARGIN = 10  # on that estimate, for a bound
_MARGIN = 1e-2  # A random vector seldom has less than this in a given direction.
_HUGE = 1e60  # Between this and its reciprocal, even fourth powers stay in range.

_FEW_PROBES = 64  # which any matrix is allowed
_MOST_SHARE = 0.25  # of n: more probes than this cost more than a dense factor
_FEWEST_PROBES = 16  # which cost about as much as the solve that they go with
_PROBES_PER_SOLVE = 3  # A probe in a block costs about a third of a solve by itself.


@frozen
class _Inverse:
    """(AᴴA + μI)⁺, by iteration on a reduced system. It holds no reference to A."""

    reduction: Reduction
    iteration: GramIteration
    reduced_null_space: NullSpace
    null_space: NullSpace
    scale: float  # by which the system has been multiplied since it was squared

    def __call__(self, H: Array) -> Array:
        return self.solve(self.null_space.removed_from(H), _LOOSEST_TOL, MOST_STEPS)[0]

    def solve(self, H: Array, tol: float, maxiter: int) -> tuple[Array, int]:
        """Return the solution of least norm, and the steps."""
        sides = self.reduced(H)
        with iterates_as(partial(self.lifted, H=H), sides.shape):
            iterate = self.iteration(sides, tol, maxiter)
        return self.lifted(iterate.x, H), iterate.iterations

    def reduced(self, H: Array) -> Array:
        """Return right-hand sides for the iteration, which are in the range of its matrix."""
        return self.reduced_null_space.removed_from(self.reduction.reduced(H / self.scale))

    def lifted(self, Y: Array, H: Array) -> Array:
        """Return the solution of least norm, given any of the reduced system."""
        return self.null_space.removed_from(self.reduction.lifted(Y, H / self.scale) / self.scale)


class SparseEquations:
    """AᴴA + μI, ready for any right-hand side.

    Parameters
    ----------
    problem
        One that is waiting. It is solved in the same block as the probes of the null space.
    is_planned
        Whether it is a step of a plan. It then gives up where the probes would cost more than plain
        iteration, which needs none.
    """

    def __init__(
        self,
        system: System,
        preconditioner: PSDPreconditioner | None,
        rng: Generator,
        problem: Problem | None = None,
        *,
        is_planned: bool = False,
    ) -> None:
        system = system.widened_for(math.inf, 0) or system
        gram = SparseGram(_squarable_form(system))
        if not gram.lengths.any():
            raise Unresolved
        self.estimator = Unfactored(system, rng, gram.lengths)
        self.estimator.misses_short_columns = False

        # A ridge that is too slight for the iteration waits until the null space has been found.
        mu = system.delta**2
        typical = float(np.median(gram.lengths[gram.lengths > 0]))
        ridge = mu if mu > _SLIGHT_RIDGE * typical**2 else 0.0
        lengths = np.hypot(gram.lengths, math.sqrt(ridge))
        self._lengths = np.where(lengths > 0, lengths, typical)[:, None]

        # The system to iterate on.
        reduction: Reduction
        if preconditioner is None and gram.factors is not None and gram.is_about_means:
            reduction = Absorbed(gram, gram.factors, ridge)
            needs_probes = not ridge and len(reduction.s) > 0
            self._is_left_out = gram.core.diagonal() == 0  # Their unknowns stay zero.
        else:
            reduction = Whole(gram, 1 / self._lengths[:, 0], ridge)
            needs_probes = not ridge and not gram.is_plain_graph()
            self._is_left_out = np.zeros(len(lengths), bool)

        # The null vectors that the structure shows: N of A, and V of the reduced system.
        if ridge:
            N = csr_array((len(lengths), 0))
            V = csr_array((len(reduction.s), 0))
        else:
            N, V = reduction.null_vectors()
        reduced_null_space = NullSpace(V)
        self._inverse = _Inverse(
            reduction,
            GramIteration(reduction, reduced_null_space),
            reduced_null_space,
            NullSpace(N),
            self.estimator.system.scale,
        )

        # The first solve finds the rest of them, and the solution if a problem is waiting.
        self._first: tuple[Array, int] | None = None
        self._is_planned = is_planned
        waiting = problem if mu == ridge and _can_share_solve(problem, reduction) else None
        so_far = partial(self._so_far, problem)
        self._solve_first(waiting, needs_probes, preconditioner, rng, so_far)
        if not ridge:
            with standing_at(so_far):
                self._confirm_rank(system, rng)
        if mu != ridge:
            reduction.add_ridge(mu)

        if system.delta > system.cutoff * typical:
            self.estimator.rank = min(system.data.shape)
        else:
            unknowns = int(np.count_nonzero(~self._is_left_out))
            self.estimator.rank = unknowns - self._inverse.null_space.dimension

    def solve(self, problem: Problem, algorithm: object) -> LeastSquaresResult:
        """Correct a solution until it meets the tolerance, or stops gaining."""
        estimator = self.estimator
        most = 2 * MOST_STEPS if problem.maxiter is None else problem.maxiter
        guess = problem.guess(estimator.system, estimator.size[0])
        if guess is not None and not problem.starts_as_given:
            guess = self._inverse.null_space.removed_from(guess * ~self._is_left_out[:, None])

        x, steps = self._first or (None, 0)
        solution = Refinement(problem, estimator, x, guess=guess, maxiter=most)
        if problem.has_fixed_steps:
            return fixed_steps(solution, self._correction, algorithm, restarts=False)
        solution.iterations = steps
        solution.corrections = int(x is not None)

        goal = None
        if not problem.tol:  # It is lower where corrections are cheap.
            is_cheap = self._inverse.iteration.width == 1
            goal = estimator.unit * (0.5 if is_cheap else FEW_EPS)
        solution.refine(self._correction, patience=1, goal=goal)
        refine_light_rows(solution, self._correction)
        return self._result(solution, algorithm)

    def _result(self, solution: Refinement, algorithm: object) -> LeastSquaresResult:
        """Return it in the user's terms. The forward error takes two more solves, if read."""
        estimator = self.estimator
        state = solution.state
        sizes = Sizes.of(estimator, state, solution.b)
        projection = eps(state.x.dtype) * math.sqrt(len(state.x))
        angle = _ANGLE_MARGIN * self._inverse.null_space.error
        sizes = sizes._replace(unit=sizes.unit + projection + angle)
        lengths = estimator.lengths
        bound = partial(by_inverse_iteration, self._inverse, lengths, state.gradient, sizes)
        forward_error = Deferred(partial(per_side, bound, solution.problem.is_vector))
        return amended(solution.result(algorithm, is_bounded=False), forward_error=forward_error)

    def _correction(self, solution: Refinement, request: Request) -> tuple[Array, int]:
        """Solve for the error of an iterate, within the row space of A."""
        x = request.state.x
        gradient = request.state.gradient
        tol = _CORRECTION_TOL
        if request.is_fixed:
            tol = 0.0
        elif not solution.corrections:  # A guess has already come part of the way.
            lengths = self.estimator.lengths
            gained = ratio(column_norms(lengths * x), column_norms(ratio(gradient, lengths))).min()
            tol = min(_first_tol(solution.problem) * max(1, float(gained)), _CORRECTION_TOL)
        return self._inverse.solve(gradient, tol, request.maxiter)

    def _so_far(self, problem: Problem | None) -> Array | None:
        """Return the user's solution as it stands, if there is a problem."""
        if problem is None:
            return None
        if self._first is None:
            return problem.start()
        return problem.iterate(self._first[0], self.estimator.system)

    def _solve_first(
        self,
        problem: Problem | None,
        needs_probes: bool,
        preconditioner: PSDPreconditioner | None,
        rng: Generator,
        so_far: Callable[[], Array | None],
    ) -> None:
        """Choose the preconditioner, in one solve for the problem and for random probes."""
        inverse = self._inverse
        G = inverse.reduction.G
        H = self._gradient_at_zero(problem)
        sides = H.shape[1]

        # The probes fill the block. There is at least one, if it would otherwise be empty.
        count = max(inverse.iteration.width - sides, int(needs_probes or not sides))
        Z = standard_normal(rng, (G.shape[0], count), G.dtype)
        GZ = G.product(Z)
        block = np.hstack([inverse.reduced(H), GZ])

        if problem is None:
            tol = _FULL_TOL if needs_probes else _LOOSEST_TOL
        elif needs_probes:
            tol = min(_first_tol(problem), _PROBING_TOL)
        else:
            tol = _first_tol(problem)

        def solution(Y: Array) -> Array | None:
            if problem is None:
                return so_far()
            return problem.iterate(inverse.lifted(Y[:, :sides], H), self.estimator.system)

        with iterates_as(solution, block.shape):
            first = inverse.iteration.first_solve(block, tol, preconditioner, rng)
        Y, X = np.hsplit(first.x, [sides])

        if needs_probes:
            if not inverse.reduced_null_space.is_complete(Z - X):
                with standing_at(partial(solution, first.x)):
                    self._probe(Z, self._solved(GZ, X if tol == _FULL_TOL else None), rng)
            inverse.iteration.limit_steps(first.iterations)
        if problem is not None:
            self._first = inverse.lifted(Y, H), first.iterations

    def _gradient_at_zero(self, problem: Problem | None) -> Array:
        system = self.estimator.system
        if problem is None:
            return np.zeros((len(self._lengths), 0), system.dtype)
        b = problem.b.astype(with_precision(problem.b.dtype, system.dtype), copy=False)
        return system.at_zero(self.estimator.T, b)[1]

    def _most_probes(self) -> int:
        if not self._is_planned:
            return max(int(_MOST_SHARE * len(self._lengths)), _FEW_PROBES)
        if self._inverse.iteration.is_factored:  # Plain iteration would be slow indeed.
            return 2 * _FEW_PROBES
        # Scaling divides the steps by at most the spread of the lengths, a few outliers apart.
        shortest, longest = np.percentile(self._lengths, [1, 99])
        probes = _PROBES_PER_SOLVE * longest / shortest
        return int(np.clip(probes, _FEWEST_PROBES, 2 * _FEW_PROBES))

    def _solved(self, H: Array, Y: Array | None = None) -> Array:
        """Solve the reduced system as well as squaring allows, or check that Y does."""
        if Y is None:
            Y = self._inverse.iteration(H, _FULL_TOL).x
        if not norm(H - self._inverse.reduction.G @ Y) <= _SHORTFALL * _FULL_TOL * norm(H):
            raise Unresolved
        return Y

    def _probe(self, Z: Array, X: Array, rng: Generator) -> None:
        """Find the null vectors that the structure does not show, given solutions of GX = GZ."""
        reduction = self._inverse.reduction
        reduced = self._inverse.reduced_null_space
        reduced.complete(reduction.G, self._solved, Z, X, self._most_probes(), rng)
        if reduced.dense.size:
            null_space = self._inverse.null_space
            null_space.extend(reduction.lifted(reduced.dense), reduced.error / self._lengths.min())
            if null_space.error > _MOST_ANGLE:
                raise Unresolved

    def _confirm_rank(self, system: System, rng: Generator) -> None:
        """Test both sides of the cutoff, since squaring cannot tell 10⁻⁸ from zero."""
        A = system.data
        inverse = self._inverse
        lengths = self._lengths

        # A null vector of AᴴA must be one of A too, if need be after a step of refinement.
        if inverse.null_space.dimension:
            v = self._null_vector(rng)
            y = A @ v
            zero = max(system.cutoff, eps(A.dtype) * max(A.shape))  # as in NumPy, to save a solve
            if norm(y) > zero * norm(lengths * v):
                H = A.H @ y
                Y = inverse.iteration(inverse.reduced(inverse.scale * H), _CORRECTION_TOL).x
                v = v - inverse.reduction.lifted(inverse.reduced_null_space.removed_from(Y), H)
                if norm(A @ v) > system.cutoff * norm(lengths * v):
                    raise Unresolved

        # Single precision's cutoff is so high that squaring resolves values below it. One step of
        # inverse iteration shows whether there are any.
        n = len(inverse.reduction.s)
        if system.is_widened and n:
            w = inverse.reduced_null_space.removed_from(standard_normal(rng, (n, 1), A.dtype))
            iterate = inverse.iteration(w, _CORRECTION_TOL / math.sqrt(n))
            growth = norm(lengths * inverse.reduction.lifted(iterate.x))
            if not iterate.converged or growth * system.cutoff**2 > _MARGIN:
                raise Unresolved

    def _null_vector(self, rng: Generator) -> Array:
        """Draw one, in which each vector of the basis weighs alike when the columns do."""
        inverse = self._inverse
        dtype = inverse.reduction.G.dtype
        N = inverse.null_space.sparse
        sizes = np.sqrt(abs(N).power(2).T @ self._lengths**2)
        v = N @ (standard_normal(rng, sizes.shape, dtype) / sizes)
        dense = inverse.reduced_null_space.dense
        if dense.size:
            weights = standard_normal(rng, (dense.shape[1], 1), dtype)
            v = v + inverse.reduction.lifted(multiply(dense, weights))
        return np.asarray(v)


def per_side(bound: Callable[[], Array], is_vector: bool) -> Any:
    """Compute a number for each right-hand side, and return it bare if there is a single vector."""
    values = bound()
    return float(values[0]) if is_vector else values


def _squarable_form(system: System) -> SparseForm:
    """Return the entries of A, if it is sparse and double precision has room for their squares."""
    form = None if is_single(system.dtype) else sparse_form(system.data)
    if form is None:
        raise Unresolved
    least, largest = require_finite(system.data, np.array(entry_range(form.S)).clip(max=_HUGE))
    if not (least > 1 / _HUGE and max(largest, system.delta) < _HUGE):
        raise Unresolved
    return form


def _first_tol(problem: Problem) -> float:
    """Return the relative residual for a solve from zero."""
    return min(max((problem.tol or 0.0) / _FINER, _FULL_TOL), _LOOSEST_TOL)


def _can_share_solve(problem: Problem | None, reduction: Reduction) -> bool:
    """Tell whether a problem can share the first solve, which is from zero and has no limit."""
    if problem is None or problem.b.dtype.kind != reduction.G.dtype.kind:
        return False
    return problem.x0 is None and problem.maxiter is None
