"""Any iteration for a semidefinite system, with any preconditioner."""

from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pcg import PCG, is_plain_pcg
from randnla.classical.semidefinite import PSDSolver, run_solver
from randnla.core.budget import expect_runs
from randnla.core.events import as_one_call, iterates_as, observed, standing_at
from randnla.core.fields import component
from randnla.core.prepared import Setup
from randnla.core.starts import check_limits
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.hermitian import Hermitian
from randnla.operators.views.scaled import Scaled
from randnla.operators.views.shifted import presuming
from randnla.operators.views.sparse_hermitian import as_structured
from randnla.preconditioning.base import Jacobi, PSDPreconditioner, inverse_by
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
from randnla.quadratics.definite_system import DefiniteSystem, is_orthogonal_to, part_in_range
from randnla.quadratics.lagged import FreshSolve, Reusable

_ADVICE = "Raise maxiter, or precondition better; if G + μI is singular, h must be in its range."


@frozen(kw_only=True)
class PreconditionedPSD(QuadraticSolver):
    """An iteration and a preconditioner, joined. Without `tol` it goes on to working precision.

    The answer rests on the recomputed residual, so a poor preconditioner costs only time. If G is
    a sparse Laplacian and μ is 0, the solution is that of least norm, whatever the preconditioner;
    an h outside the range then gets G⁺h, with a warning. `solve_psd` says what counts as one. A
    sparse G is iterated on in double precision. It is::

        M = preconditioner(G, μ)
        x = solver(G + μI, h, M, x0)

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
        if type(self).prepare is not PreconditionedPSD.prepare:  # A subclass has its own set-up.
            return problem.solved_by(self.prepare(problem.G, mu=problem.mu, rng=rng))
        rng = as_generator(rng)
        G = as_structured(problem.G, rng)
        if not problem.mu:
            G = presuming(G, is_orthogonal_to(problem.h, problem.tol))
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
    return cost(solver.preconditioner, size)


def iteration_for(driver: PreconditionedPSD, system: DefiniteSystem, rng: Generator) -> "Iteration":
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

    def on(self, system: DefiniteSystem) -> Solve:
        """Return the solve for right-hand sides."""
        return partial(self._solve, self.algorithm, self, system)

    def solve_for(self, G: Operator, mu: float, rng: Generator) -> Solve:
        """Do so for a matrix that has yet to be checked and measured."""
        return self.on(DefiniteSystem(as_structured(G, rng), mu))

    @staticmethod
    @observed  # It takes the first argument for the algorithm that is running.
    def _solve(
        algorithm: QuadraticSolver,
        this: "Iteration",
        system: DefiniteSystem,
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        h = check_side(h, system.G)
        x0 = check_guess(x0, h)
        tol, maxiter = check_limits(tol, maxiter)
        in_range = part_in_range(system.null, h, tol)

        progress = system.progress(in_range, tol, maxiter, x0)
        progress.converge(partial(this._correction, system, h.ndim == 1))
        fit = QuadraticResult(rank=this.rank, **progress.diagnostics(algorithm, _ADVICE))
        return fit if in_range is h else system.judged(fit, h, tol)

    def _correction(
        self, system: DefiniteSystem, is_flat: bool, r: Array, tol: float, maxiter: int
    ) -> tuple[Array, int]:
        """Run `solver` on residuals. Return the change of x, and the most steps of any column."""
        H = system.forms.iterated
        M = self.M
        r = system.scaled_residual(r)
        s = system.weights
        if s is not None:
            H = Hermitian(Scaled(H, s, s), None)
            M = Scaled(M, 1 / s, 1 / s)

        # PCG treats columns alike whether they come together or apart, and one alone is in place.
        sides = r.shape[1]
        gains_apart = s is None and sides <= system.forms.separate_columns
        goes_apart = gains_apart and is_plain_pcg(self.solver) and tol > 0
        parts = np.hsplit(r, sides if goes_apart else 1)
        expect_runs(len(parts))

        solved: list[Array] = []

        def change_so_far(z: Array) -> Array:
            z = np.hstack([*solved, z])
            return system.unscaled_change(np.pad(z, ((0, 0), (0, sides - z.shape[1]))))

        most = 0
        for part in parts:
            with iterates_as(change_so_far, part.shape):
                z, steps = run_solver(self.solver, H, M, is_flat, part, tol, maxiter)
            solved.append(z)
            most = max(most, steps)
        return system.unscaled_change(np.hstack(solved)), most
