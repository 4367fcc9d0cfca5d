"""The normal equations of a sparse matrix: their null space, and corrections by iteration."""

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
from randnla.leastsquares.judging.forward_error import Sizes, by_inverse_iteration
from randnla.leastsquares.judging.refinement import Refinement, Request
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.rows import entry_range
from randnla.leastsquares.sparse.gram import SparseGram
from randnla.leastsquares.sparse.gram_iteration import MOST_STEPS, GramIteration
from randnla.leastsquares.sparse.null_space import Kernel, Unresolved
from randnla.leastsquares.sparse.reductions import Absorbed, Reduction, Whole
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.preconditioning.base import PSDPreconditioner

_FULL = 1e-13  # the relative residual of a solve that is about as good as squaring allows
_NEARLY = 100  # Errors in the null space can stop it this far short.
_FURTHER = 1e-3  # what a later correction leaves
_PROBING = 1e-10  # enough to show that no null vector is missing, though not to find one
_FINER = 100  # than a tolerance, so that the fitted values are about as good as that
_LOOSEST = 1e-6  # Steps on AᴴA are cheap, so even a loose tolerance gets so many digits.
_SLIGHT_RIDGE = 1e-8  # of a typical squared length: too little for CG to feel in the null space
_MOST_TILT = 1e-7  # of the null space, and so the most that x may be off the least norm
_TILT_MARGIN = 10  # on that estimate, for a bound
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
    reduced_kernel: Kernel
    kernel: Kernel
    scale: float  # by which the system has been multiplied since it was squared

    def __call__(self, H: Array) -> Array:
        return self.solve(self.kernel.removed_from(H), _LOOSEST, MOST_STEPS)[0]

    def solve(self, H: Array, tol: float, maxiter: int) -> tuple[Array, int]:
        """Return the solution of least norm, and the steps."""
        sides = self.reduced(H)
        with iterates_as(partial(self.lifted, H=H), sides.shape):
            iterate = self.iteration(sides, tol, maxiter)
        return self.lifted(iterate.x, H), iterate.iterations

    def reduced(self, H: Array) -> Array:
        """Return right-hand sides for the iteration, which are in the range of its matrix."""
        return self.reduced_kernel.removed_from(self.reduction.reduced(H / self.scale))

    def lifted(self, Y: Array, H: Array) -> Array:
        """Return the solution of least norm, given any of the reduced system."""
        return self.kernel.removed_from(self.reduction.lifted(Y, H / self.scale) / self.scale)


class SparseEquations:
    """AᴴA + μI, ready for any right-hand side.

    Parameters
    ----------
    problem
        One that is waiting. It is solved in the same block as the probes of the null space.
    is_thrifty
        Give up where the probes would cost more than plain iteration, which needs none.
    """

    def __init__(
        self,
        system: System,
        preconditioner: PSDPreconditioner | None,
        rng: Generator,
        problem: Problem | None = None,
        *,
        is_thrifty: bool = False,
    ) -> None:
        system = system.widened_for(math.inf, 0) or system
        gram = SparseGram(_squarable_form(system))
        if not gram.lengths.any():
            raise Unresolved
        self.estimator = Unfactored(system, rng, gram.lengths)
        self.estimator.misses_short_columns = False

        mu = system.delta**2
        typical = float(np.median(gram.lengths[gram.lengths > 0]))
        felt = mu if mu > _SLIGHT_RIDGE * typical**2 else 0.0
        lengths = np.hypot(gram.lengths, math.sqrt(felt))
        self._lengths = np.where(lengths > 0, lengths, typical)[:, None]
        reduction: Reduction
        if preconditioner is None and gram.factors is not None and gram.is_about_means:
            reduction = Absorbed(gram, gram.factors, felt)
            needs_probes = not felt and len(reduction.s) > 0
            self._is_left_out = gram.core.diagonal() == 0  # Their unknowns stay zero.
        else:
            reduction = Whole(gram, 1 / self._lengths[:, 0], felt)
            needs_probes = not felt and not gram.is_plain_graph()
            self._is_left_out = np.zeros(len(lengths), bool)

        none = csr_array((len(lengths), 0)), csr_array((len(reduction.s), 0))
        N, V = none if felt else reduction.null_vectors()
        scale = self.estimator.system.scale
        reduced_kernel = Kernel(V)
        iteration = GramIteration(reduction, reduced_kernel)
        self._inverse = _Inverse(reduction, iteration, reduced_kernel, Kernel(N), scale)
        self._first: tuple[Array, int] | None = None
        self._is_thrifty = is_thrifty
        waiting = problem if mu == felt and _can_ride(problem, reduction) else None
        so_far = partial(self._so_far, problem)
        self._solve_first(waiting, needs_probes, preconditioner, rng, so_far)
        if not felt:
            with standing_at(so_far):
                self._confirm_rank(system, rng)
        if mu != felt:
            reduction.add_ridge(mu)

        is_full = system.delta > system.cutoff * typical
        rank = np.count_nonzero(~self._is_left_out) - self._inverse.kernel.dimension
        self.estimator.rank = min(system.data.shape) if is_full else int(rank)

    def solve(self, problem: Problem, algorithm: object) -> LeastSquaresResult:
        """Correct a solution until it meets the tolerance, or stops gaining."""
        estimator = self.estimator
        most = 2 * MOST_STEPS if problem.maxiter is None else problem.maxiter
        guess = problem.guess(estimator.system, estimator.size[0])
        if guess is not None and not problem.starts_as_given:
            guess = self._inverse.kernel.removed_from(guess * ~self._is_left_out[:, None])
        x, steps = self._first or (None, 0)
        solution = Refinement(problem, estimator, x, guess=guess, maxiter=most)
        if problem.has_fixed_steps:
            return solution.fixed_steps(self._correction, algorithm, restarts=False)
        solution.iterations = steps
        solution.corrections = int(x is not None)
        # The backward error to aim for is lower where corrections are cheap.
        goal = estimator.unit * (0.5 if self._inverse.iteration.width == 1 else 4)
        solution.finish(self._correction, patience=1, goal=None if problem.tol else goal)
        return self._result(solution, algorithm)

    def _result(self, solution: Refinement, algorithm: object) -> LeastSquaresResult:
        """Return it in the user's terms. The forward error takes two more solves, if read."""
        estimator = self.estimator
        state = solution.state
        sizes = Sizes.of(estimator, state, solution.b)
        projection = eps(state.x.dtype) * math.sqrt(len(state.x))
        tilt = _TILT_MARGIN * self._inverse.kernel.error
        sizes = sizes._replace(unit=sizes.unit + projection + tilt)
        lengths = estimator.lengths
        bound = partial(by_inverse_iteration, self._inverse, lengths, state.gradient, sizes)
        forward_error = Deferred(partial(per_side, bound, solution.problem.is_vector))
        return amended(solution.result(algorithm, is_bounded=False), forward_error=forward_error)

    def _correction(self, solution: Refinement, request: Request) -> tuple[Array, int]:
        """Solve for the error of an iterate, within the row space of A."""
        x, _, gradient = request.state[:3]
        aim = _FURTHER
        if request.is_fixed:
            aim = 0.0
        elif not solution.corrections:  # A guess has already come part of the way.
            lengths = self.estimator.lengths
            gained = ratio(column_norms(lengths * x), column_norms(ratio(gradient, lengths))).min()
            aim = min(_first_aim(solution.problem) * max(1, float(gained)), _FURTHER)
        return self._inverse.solve(gradient, aim, request.maxiter)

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
        count = max(inverse.iteration.width - sides, int(needs_probes or not sides))
        Z = standard_normal(rng, (G.shape[0], count), G.dtype)
        GZ = G.product(Z)
        tol = _first_aim(problem) if problem else _FULL if needs_probes else _LOOSEST
        if needs_probes:
            tol = min(tol, _PROBING)
        block = np.hstack([inverse.reduced(H), GZ])

        def solution(Y: Array) -> Array | None:
            if problem is None:
                return so_far()
            return problem.iterate(inverse.lifted(Y[:, :sides], H), self.estimator.system)

        with iterates_as(solution, block.shape):
            first = inverse.iteration.tune(block, tol, preconditioner, rng)
        Y, X = np.hsplit(first.x, [sides])
        if needs_probes:
            if not inverse.reduced_kernel.leaves_nothing(Z - X):
                with standing_at(partial(solution, first.x)):
                    self._probe(Z, self._solved(GZ, X if tol == _FULL else None), rng)
            inverse.iteration.expect(first.iterations)
        if problem is not None:
            self._first = inverse.lifted(Y, H), first.iterations

    def _gradient_at_zero(self, problem: Problem | None) -> Array:
        system = self.estimator.system
        if problem is None:
            return np.zeros((len(self._lengths), 0), system.dtype)
        b = problem.b.astype(with_precision(problem.b.dtype, system.dtype), copy=False)
        return system.at_zero(self.estimator.T, b)[1]

    def _most_probes(self) -> int:
        if not self._is_thrifty:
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
            Y = self._inverse.iteration(H, _FULL).x
        if not norm(H - self._inverse.reduction.G @ Y) <= _NEARLY * _FULL * norm(H):
            raise Unresolved
        return Y

    def _probe(self, Z: Array, X: Array, rng: Generator) -> None:
        """Find the null vectors that the structure does not show, given solutions of GX = GZ."""
        reduction = self._inverse.reduction
        reduced = self._inverse.reduced_kernel
        reduced.complete(reduction.G, self._solved, (Z, X), self._most_probes(), rng)
        if reduced.dense.size:
            kernel = self._inverse.kernel
            kernel.extend(reduction.lifted(reduced.dense), reduced.error / self._lengths.min())
            if kernel.error > _MOST_TILT:
                raise Unresolved

    def _confirm_rank(self, system: System, rng: Generator) -> None:
        """Test both sides of the cutoff, since squaring cannot tell 10⁻⁸ from zero."""
        A = system.data
        inverse = self._inverse
        lengths = self._lengths
        if inverse.kernel.dimension:
            v = self._null_vector(rng)
            y = A @ v
            zero = max(system.cutoff, eps(A.dtype) * max(A.shape))  # as in NumPy, to save a solve
            if norm(y) > zero * norm(lengths * v):
                H = A.H @ y
                Y = inverse.iteration(inverse.reduced(inverse.scale * H), _FURTHER).x
                v = v - inverse.reduction.lifted(inverse.reduced_kernel.removed_from(Y), H)
                if norm(A @ v) > system.cutoff * norm(lengths * v):
                    raise Unresolved
        n = len(inverse.reduction.s)
        if system.is_widened and n:  # Its cutoff is so high that squaring resolves what is below.
            w = inverse.reduced_kernel.removed_from(standard_normal(rng, (n, 1), A.dtype))
            iterate = inverse.iteration(w, _FURTHER / math.sqrt(n))
            growth = norm(lengths * inverse.reduction.lifted(iterate.x))
            if not iterate.converged or growth * system.cutoff**2 > _MARGIN:
                raise Unresolved

    def _null_vector(self, rng: Generator) -> Array:
        """Draw one, in which each vector of the basis weighs alike when the columns do."""
        inverse = self._inverse
        dtype = inverse.reduction.G.dtype
        N = inverse.kernel.evident
        sizes = np.sqrt(abs(N).power(2).T @ self._lengths**2)
        v = N @ (standard_normal(rng, sizes.shape, dtype) / sizes)
        dense = inverse.reduced_kernel.dense
        if dense.size:
            weights = standard_normal(rng, (dense.shape[1], 1), dtype)
            v = v + inverse.reduction.lifted(multiply(dense, weights))
        return np.asarray(v)


def per_side(bound: Callable[[], Array], is_vector: bool) -> Any:
    """Compute a number for each right-hand side, and return it bare if there is a single vector."""
    return float(bound()[0]) if is_vector else bound()


def _squarable_form(system: System) -> SparseForm:
    """Return the entries of A, if it is sparse and double precision has room for their squares."""
    form = None if is_single(system.dtype) else sparse_form(system.data)
    if form is None:
        raise Unresolved
    least, largest = require_finite(system.data, np.array(entry_range(form.S)).clip(max=_HUGE))
    if not (least > 1 / _HUGE and max(largest, system.delta) < _HUGE):
        raise Unresolved
    return form


def _first_aim(problem: Problem) -> float:
    """Return the relative residual for a solve from zero."""
    return min(max((problem.tol or 0.0) / _FINER, _FULL), _LOOSEST)


def _can_ride(problem: Problem | None, reduction: Reduction) -> bool:
    """Tell whether a problem can share the first solve, which is from zero and has no limit."""
    if problem is None or problem.b.dtype.kind != reduction.G.dtype.kind:
        return False
    return problem.x0 is None and problem.maxiter is None
