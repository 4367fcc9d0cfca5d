"""Any iteration for a semidefinite system, with any preconditioner."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.iterative import checked_columns
from randnla.classical.pcg import PCG, PSDSolver, is_plain_pcg
from randnla.core.budget import expect_runs
from randnla.core.calls import is_stopped
from randnla.core.events import as_one_call, iterates_as, observed, standing_at
from randnla.core.fields import component
from randnla.core.prepared import Setup
from randnla.core.results import amended
from randnla.core.scaling import column_norms, ratio
from randnla.core.starts import check_limits, is_taken_as_given
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps, in_double
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cg_step, cost
from randnla.operators.views.hermitian import Hermitian, Regularised
from randnla.operators.views.scaled import Scaled
from randnla.operators.views.sparse_hermitian import (
    NullSpace,
    SparseHermitian,
    as_structured,
)
from randnla.preconditioning.base import Jacobi, PSDPreconditioner, inverse_by
from randnla.preconditioning.cholesky import ApproximateCholesky
from randnla.preconditioning.costs import FEWEST_STEPS, elimination
from randnla.quadratics.base import (
    PreparedQuadratic,
    Problem,
    QuadraticResult,
    QuadraticSolver,
    Solve,
    check_guess,
    check_side,
    prepare_with,
)
from randnla.quadratics.equilibration import ResidualMetric, balance_definite, spread
from randnla.quadratics.lagged import FreshSolve, Reusable
from randnla.quadratics.progress import Progress

_STALLED = 0.25  # A first solve that gains under this share of the digits has given up.
_FEW_SIDES = 8  # On a sparse matrix, so few columns are quicker one by one, in place.
_MOST_STEPS = 50_000
_STEPS_PER_UNKNOWN, _EXTRA_STEPS = 10, 100  # Rounding delays what would end in n steps.
_FIRST_AIM, _LATER_AIM = 0.9, 0.1  # of the goal: just within it, and well within after a miss
_ROUNDING = 16  # eps of h that may seem to lie outside the range, besides √n for the sums
_ADVICE = "Raise maxiter, or precondition better; if G + μI is singular, h must be in its range."

Correction = Callable[[Array, float, int], tuple[Array, int]]


@frozen(kw_only=True)
class PreconditionedPSD(QuadraticSolver):
    """An iteration and a preconditioner, joined. Without `tol` it goes on to working precision.

    The answer rests on the recomputed residual, so a poor preconditioner costs only time. If G is
    a sparse Laplacian and μ is 0, the solution is that of least norm, whatever the preconditioner;
    an h outside the range then gets G⁺h, with a warning. `solve_psd` says what counts as one. A
    sparse G is iterated on in double precision.

    It starts from `x0` where that is better than zero. In any other singular system, x keeps the
    part of x0 in the null space. A solver that is `updated` keeps the preconditioner, until a solve
    takes twice the steps that a fresh one did.

    Parameters
    ----------
    preconditioner
        Makes the approximate inverse, which `prepare` keeps.
    solver
        The iteration.
    """

    preconditioner: PSDPreconditioner = component(PSDPreconditioner, Jacobi())
    solver: PSDSolver = component(PSDSolver, PCG())

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        problem = Problem.checked(G, h, mu, x0, tol, maxiter)
        rng = as_generator(rng)
        G = as_structured(problem.G, rng)
        if not problem.mu and isinstance(G, SparseHermitian):
            G = settled_by(G, problem.h, problem.tol)
        system = DefiniteSystem(G, problem.mu)
        with standing_at(problem.start):
            iteration = iteration_for(self, system, rng)
        return problem.solved_by(iteration.on(system))

    @override
    @as_one_call
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        return prepare_with(self, self._set_up, G, mu, rng)

    def _set_up(self, G: Operator, mu: float, rng: Generator) -> Setup:
        system = DefiniteSystem(as_structured(G, rng), mu)
        iteration = iteration_for(self, system, rng)
        reusable = Reusable(algorithm=self, set_up=self._set_up, solve_for=iteration.solve_for)
        solve = FreshSolve(reusable, system.G, iteration.on(system))
        return Setup(solve, solve.carry)


@cost.register(PreconditionedPSD)
def _cost(solver: PreconditionedPSD, size: Size) -> float:
    """Only elimination bounds the steps. With any other preconditioner, this is the least."""
    if isinstance(solver.preconditioner, ApproximateCholesky):
        return elimination(size)
    return FEWEST_STEPS * cg_step(size)


def iteration_for(
    driver: PreconditionedPSD, system: "DefiniteSystem", rng: Generator
) -> "Iteration":
    """Make a driver's preconditioner, for a system that several drivers may share."""
    M = inverse_by(driver.preconditioner, system.G, system.mu, rng)
    return Iteration(driver, driver.solver, M, getattr(M, "rank", None))


@frozen(eq=False)
class Iteration:
    """A solver with its preconditioner, which runs on any system in the name of `algorithm`."""

    algorithm: QuadraticSolver
    solver: PSDSolver
    M: Operator
    rank: int | None

    def on(self, system: "DefiniteSystem") -> Solve:
        """Return the solve for right-hand sides."""
        return partial(self._solve, self.algorithm, self, system)

    def solve_for(self, G: Operator, mu: float, rng: Generator) -> Solve:
        """Do so for a matrix that has yet to be checked and measured."""
        return self.on(DefiniteSystem(as_structured(G, rng), mu))

    @staticmethod
    @observed
    def _solve(
        algorithm: QuadraticSolver,
        this: "Iteration",
        system: "DefiniteSystem",
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        h = check_side(h, system.G)
        x0 = check_guess(x0, h)

        def solve(h: Array) -> QuadraticResult:
            progress = system.progress(h, tol, maxiter, x0)
            converge(progress, partial(this._correction, system, h.ndim == 1))
            return QuadraticResult(rank=this.rank, **progress.diagnostics(algorithm, _ADVICE))

        return system.solve_in_range(h, check_limits(tol, maxiter)[0], solve)

    def _correction(
        self, system: "DefiniteSystem", is_flat: bool, r: Array, aim: float, steps: int
    ) -> tuple[Array, int]:
        F = system.precise
        M = self.M
        s = system.weights
        null = system.null
        r = r.astype(np.result_type(r, F.dtype), copy=False)
        if null is not None:  # What rounding has put outside the range is left with the large rows.
            r = null.removed_from(r, system.null_weights)
        if s is not None:
            F = Hermitian(Scaled(F, s, s), None)
            M = Scaled(M, 1 / s, 1 / s)
            r = s * r

        def change(z: Array) -> Array:
            z = z if s is None else s * z
            return z if null is None else null.removed_from(z)

        sides = r.shape[1]
        is_apart = is_plain_pcg(self.solver) and isinstance(F, SparseHermitian) and aim > 0
        parts = np.hsplit(r, sides if is_apart and sides <= _FEW_SIDES else 1)
        expect_runs(len(parts))
        solved: list[Array] = []
        taken = 0

        def so_far(z: Array) -> Array:
            z = np.hstack([*solved, z])
            return change(np.pad(z, ((0, 0), (0, sides - z.shape[1]))))

        for part in parts:
            with iterates_as(so_far, part.shape):
                z, count = run_solver(self.solver, F, M, is_flat, part, aim, steps)
            solved.append(z)
            taken = max(taken, count)
        return change(np.hstack(solved)), taken


class DefiniteSystem:
    """G + μI, with all that an iteration needs to know of it, whatever the preconditioner.

    Attributes
    ----------
    H, precise
        G + μI, and the same as it is iterated on: if sparse, in double precision and `levelled`.
    weights
        For both sides, if the diagonal spans so much that small rows would pass for rounding.
    """

    def __init__(self, G: Operator, mu: float) -> None:
        self.G = G
        self.mu = mu
        self.null = None
        self.weights = None
        self.H: Operator = Regularised(G, mu, 0.0)
        self.precise = self.H
        if isinstance(G, SparseHermitian):
            self.precise = G.shifted(mu, in_double(G.dtype)) if mu else G.levelled
            if self.precise.dtype == G.dtype:
                self.H = self.precise if mu else G
            self.null = None if mu else G.null_space
        self.metric = ResidualMetric.of(self.H)
        if self.null is not None:
            sizes = np.abs(G.diagonal())[:, None]
            self.null_weights = np.where(sizes > 0, sizes / (sizes.max() or 1), 1)
        if self.metric.spread > eps(self.precise.dtype) ** -0.5:
            s = balance_definite(self.precise)
            self.weights = s if spread(s) > 1 else None

    def progress(
        self, h: Array, tol: float | None, maxiter: int | None, x0: Array | None = None
    ) -> Progress:
        """Start on a right-hand side, from the part of a guess that is outside the null space."""
        progress = Progress(self.H, h, tol, maxiter, self.metric)
        progress.in_double = isinstance(self.G, SparseHermitian)
        if self.null is not None:
            progress.entry_error = self.null.error
        if x0 is not None and self.null is not None and not is_taken_as_given(x0):
            with np.errstate(all="ignore"):  # Twice, as a large part leaves its rounding errors.
                x0 = self.null.removed_from(self.null.removed_from(x0.astype(in_double(h.dtype))))
        progress.warm_start(x0, self.mu)
        return progress

    def is_at_rounding(self, h: Array, x: Array) -> bool:
        """Tell whether x is a solution to working precision."""
        progress = self.progress(h, None, None)
        progress.start_from(x)
        return progress.is_spent()

    def solve_in_range(
        self, h: Array, tol: float | None, solve: Callable[[Array], QuadraticResult]
    ) -> QuadraticResult:
        """Give `solve` the part of h that is in the range, and warn if the rest matters."""
        part = part_in_range(self.null, h, tol)
        return self.judged(solve(part), h, tol) if part is not h else solve(h)

    def judged(self, fit: QuadraticResult, h: Array, tol: float | None) -> QuadraticResult:
        """Judge by all of h the solution for its part in the range."""
        outside = 0.0 if self.null is None else _share(self.null, h)
        advice = (
            f"G is singular, and {outside:.1e} of h is outside its range, so x only minimises "
            "the residual. For a Laplacian, h must sum to zero on each component."
        )
        progress = self.progress(h, tol, fit.iterations)
        progress.iterations = fit.iterations
        return amended(fit, **progress.judge(fit.x, fit.algorithm, advice))


def part_in_range(null: NullSpace | None, h: Array, tol: float | None) -> Array:
    """Take the null space out of h. Return h itself if that would not matter to the tolerance."""
    if null is None or _share(null, h) <= _slack(null, h, tol):
        return h
    return null.removed_from(h)


def settled_by(G: SparseHermitian, h: Array, tol: float | None) -> SparseHermitian:
    """Let h decide where a component may be either a rounded Laplacian or faintly grounded.

    One that h sums to zero on is taken for a Laplacian. Any other has a solution only as it stands.
    But h = Gx sums to nearly zero under a faint tie too. So where G looks tied, the sum must be
    nearer to the rounding of h than to the strength of the tie, whatever `tol` allows.
    """

    def is_balanced(null: NullSpace, ties: Array) -> Array:
        sides = h.reshape(len(h), -1).astype(in_double(h.dtype))
        sides = ratio(sides, column_norms(sides))
        lengths = np.sqrt((null.basis != 0).T @ np.abs(sides) ** 2)  # on each component
        ties = ties[:, None]
        midway = np.sqrt(eps(h.dtype) * ties) * (abs(null.basis).T @ np.abs(sides))
        allowed = np.where(ties > 0, midway, _slack(null, h, tol) * lengths)
        return np.all(np.abs(null.coordinates(sides)) <= allowed, axis=1)

    return G.presuming(is_balanced)


def most_steps(n: int, maxiter: int | None) -> int:
    """Return `maxiter`, or else the steps after which an iteration is not going to converge."""
    return min(_STEPS_PER_UNKNOWN * n + _EXTRA_STEPS, _MOST_STEPS) if maxiter is None else maxiter


def converge(progress: Progress, correction: Correction) -> None:
    """Solve, and again for the residual if one norm of the metric has hidden it from another.

    `correction` takes residuals, the factor to lower them by, and the most steps. It returns the
    change of x, and the steps that it took. A guess that meets the tolerance is left as it is.
    """
    most = most_steps(len(progress.x), progress.maxiter)
    if progress.is_fixed:
        _advance(progress, correction, progress.unfinished(), 0.0, most, always=True)
        return
    is_warm = bool(progress.x.any())
    columns = progress.unconverged() if is_warm else progress.unfinished()
    is_first = True
    while len(columns) and progress.iterations < most and not is_stopped():
        if is_first and not is_warm:
            aim = progress.tol or 0
        else:
            aim = (_FIRST_AIM if is_first else _LATER_AIM) / progress.excess()[columns].max()
        aim = max(aim, eps(progress.dtype))
        change = _advance(progress, correction, columns, aim, most, always=is_first)
        # The solver has done what can be done in its own norm, but for the rounding of a guess,
        # and that of the entries, which it did not see.
        if progress.metric.is_even and not is_warm and not progress.entry_error:
            break
        going = change < (aim**_STALLED if is_first else 0.5)
        columns = np.intersect1d(columns[going], progress.unconverged())
        is_first = False


def _advance(
    progress: Progress, correction: Correction, columns: Array, aim: float, most: int, always: bool
) -> Array:
    """Make one correction to some columns, and return what `Progress.correct` does."""
    r = progress.r[:, columns]
    with iterates_as(partial(progress.iterate, columns=columns), r.shape):
        dx, steps = correction(r, aim, most - progress.iterations)
    progress.iterations += steps
    return progress.correct(dx, columns, always=always)


def run_solver(
    solver: PSDSolver,
    F: Operator,
    M: Operator | None,
    is_flat: bool,
    g: Array,
    tol: float,
    maxiter: int,
) -> tuple[Array, int]:
    """Run any solver on columns, flat if the user's were. Return checked columns, and the steps."""
    iterate = solver(F, g[:, 0] if is_flat else g, M=M, tol=tol, maxiter=maxiter)
    return checked_columns(solver, iterate, F, g)


def _share(null: NullSpace, h: Array) -> float:
    """Return the largest share of a column that lies in the null space."""
    h = h.reshape(len(h), -1)
    return float(ratio(column_norms(null.coordinates(h)), column_norms(h)).max())


def _slack(null: NullSpace, h: Array, tol: float | None) -> float:
    """Return the share of h that may lie outside the range, and leave the tolerance in reach."""
    return max((tol or 0) / 2, (_ROUNDING + math.sqrt(len(h))) * eps(h.dtype) + null.error)
