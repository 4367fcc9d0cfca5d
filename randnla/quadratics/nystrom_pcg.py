"""Conjugate gradients, preconditioned by a low-rank approximation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pcg import PCG, is_plain_pcg, shifted_pcg
from randnla.classical.semidefinite import PSDSolver, run_solver
from randnla.core.budget import is_on_budget
from randnla.core.calls import is_stopped
from randnla.core.checks import as_numeric, check_real, count_axes
from randnla.core.events import as_one_call, iterates_as, observed, standing_at
from randnla.core.fields import component, count, real
from randnla.core.prepared import Setup
from randnla.core.repairs import fall_back, may_repair
from randnla.core.results import ResultSeries
from randnla.core.starts import check_limits, has_fixed_steps, is_taken_as_given
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.lowrank.spectral.evd import EVDecomposer
from randnla.lowrank.spectral.growing import Approximation
from randnla.lowrank.spectral.nystrom import NystromEVD
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.hermitian import Hermitian, Regularised, as_hermitian, as_square
from randnla.operators.views.scaled import Scaled
from randnla.preconditioning.nystrom import (
    Flattening,
    flattened,
    is_enough,
    ranks_to_try,
)
from randnla.quadratics.base import (
    Change,
    PreparedQuadratic,
    Problem,
    QuadraticResult,
    QuadraticSolver,
    check_side,
    prepare_with,
    prepared_by,
)
from randnla.quadratics.equilibration import ResidualMetric, balance_definite, spread
from randnla.quadratics.lagged import FreshSolve, Reusable
from randnla.quadratics.nystrom_costs import CostForecast, approximation_cost, iteration_cost
from randnla.quadratics.preconditioned import Iteration
from randnla.quadratics.progress import WITHIN_TOL, Progress, is_definite, most_steps

HARD = 1e4  # a condition number at which CG takes some hundreds of steps
_USUAL_STEPS = 10  # when the rank is enough
_BLOCK_GAIN = 16  # A stored matrix multiplies so many vectors for about the price of one.


@frozen(kw_only=True)
class NystromPCG(QuadraticSolver):
    """PCG with the leading eigenvalues flattened by a Nyström approximation: exact, and fast.

    For a G with few eigenvalues above μ, as in kernel ridge regression. With a rank of about twice
    the effective dimension tr G(G + μI)⁻¹, the number of steps does not depend on n. With fewer it
    is still right, only slower. Without `tol` it goes on to working precision.

    If the diagonal spans more than four decades and the approximation leaves G + μI ill
    conditioned, it starts again on that matrix scaled to a unit diagonal.

    It is::

        Ĝ = evd(G, r)
        while the last eigenvalue λᵣ of Ĝ = VΛVᴴ is above threshold·μ
            Ĝ = Ĝ + evd(G − Ĝ, r);  r = 2r
        M = (λᵣ + μ)·V(Λ + μI)⁻¹Vᴴ + I − VVᴴ
        x = solver(G + μI, h, M, x0)

    So rank r costs r products, or r columns. If `evd` leaves a G − Ĝ that is not semidefinite, as
    `QBEVD` does, each rank is made from G instead.

    It starts from `x0` where that is better than zero. If G + μI is singular, x keeps the part of
    x0 in the null space, unless Ĝ is all of G. A solver that is `updated` to another μ keeps Ĝ, and
    extends it if need be. For another G it keeps M, until the extra steps would pay for another.

    Parameters
    ----------
    evd
        Makes the approximation: `NystromEVD` from products, or `RPCholesky` from entries.
    solver
        The iteration.
    rank, max_rank, threshold
        The rank, where G has room. By default it doubles until the last eigenvalue is at most
        `threshold` times μ, or it reaches `max_rank`.
    fallback
        Takes over if `max_rank` is reached with the last eigenvalue still above that.

    References
    ----------
    Frangella, Tropp and Udell (2023). Randomized Nyström preconditioning.
    Murray et al. (2023), §3.2.3.
    """

    evd: EVDecomposer = component(EVDecomposer, NystromEVD(s=0))
    solver: PSDSolver = component(PSDSolver, PCG())
    rank: int | None = count(None)
    max_rank: int = count(1024)
    threshold: float = real(1.0, strict=True)
    fallback: QuadraticSolver | None = component(QuadraticSolver, None)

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
        if type(self).prepare is not NystromPCG.prepare:  # A subclass has its own set-up.
            return problem.solved_by(self.prepare(problem.G, mu=problem.mu, rng=rng))
        rng = as_generator(rng)
        G = as_hermitian(problem.G, rng, "G")

        # Ĝ = VΛVᴴ, whose rank doubles until λᵣ is at most threshold·μ.
        with standing_at(problem.start):
            system = self._approximate(G, problem.mu, rng, forecast=self._forecast(problem))
        if system is None:
            return self._solve_by_fallback(evolve(problem, G=G), rng)

        # M = (λᵣ + μ)·V(Λ + μI)⁻¹Vᴴ + I − VVᴴ
        M = Flattening(system.F, system.shift)

        # x = solver(G + μI, h, M, x0)
        return self._solve(system, M, problem.h, x0=problem.x0, tol=tol, maxiter=maxiter)

    @override
    @as_one_call
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        return prepare_with(self, self._set_up, G, mu, rng)

    @observed
    def path(
        self,
        G: MatrixLike,
        h: ArrayLike,
        mus: Sequence[float] | Array,
        *,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> tuple[QuadraticResult, ...]:
        """Solve for many μ, in about the passes over G that the least of them takes alone.

        One approximation serves them all. PCG runs on them in one block, which each leaves when it
        is done, and `solver` finishes any that the recomputed residual shows to be short. A μ that
        needs `fallback`, or G scaled, or is lost in the rounding of G, is solved by itself.
        So is each μ if `solver` is any other than `PCG`, though with the one approximation.

        Parameters
        ----------
        G, h, tol, maxiter, rng
            As for a call. `tol` and `maxiter` hold for each μ.
        mus
            The values of μ, in any order.

        Returns
        -------
        tuple of QuadraticResult
            One for each μ. Their `passes` are those of the whole call.

        Examples
        --------
        >>> G, h = rn.testing.hermitian(200, 0.8 ** np.arange(200), rng=0), np.ones(200)
        >>> fits = rn.NystromPCG().path(G, h, [1, 0.1, 0.01], rng=0)
        >>> np.allclose(G @ fits[1].x + 0.1 * fits[1].x, h)
        True
        """
        G = as_square(G, "G")
        h = check_side(h, G)
        rng = as_generator(rng)
        tol, maxiter = check_limits(tol, maxiter)
        if count_axes(mus, "mus") != 1 or not np.shape(mus)[0]:
            raise ValueError(f"mus must be a non-empty sequence of numbers, not {mus!r}")
        values = [check_real(mu, "mus") for mu in as_numeric(mus, "mus").tolist()]
        G = as_hermitian(G, rng, "G")

        # From the least μ up, solve each alone until one's approximation can serve all the rest.
        fits: dict[float, QuadraticResult] = {}
        unsolved = sorted(set(values))
        F = None
        while unsolved:
            system = self._approximate(G, unsolved[0], rng, F)
            if system is not None and system.serves_larger_shifts:
                together = self._solve_together(system, h, unsolved, tol, maxiter)
                fits |= zip(unsolved, together, strict=True)
                break
            mu = unsolved.pop(0)
            if system is None:
                solve = self._prepared_fallback(G, mu, rng)
                fits[mu] = solve(h, tol=tol, maxiter=maxiter)
                F = None
            else:
                M = Flattening(system.F, system.shift)
                fits[mu] = self._solve(system, M, h, tol=tol, maxiter=maxiter)
                F = None if system.is_scaled else system.F
        return ResultSeries(fits[mu] for mu in values)

    # The approximation.

    def _grow(
        self,
        G: Operator,
        mu: float,
        rng: Generator,
        F: Approximation | None,
        forecast: CostForecast | None,
    ) -> Approximation | None:
        """Double the rank, from that of F if it is given. ``None`` calls for `fallback`."""
        ranks = ranks_to_try(self.rank, self.max_rank, G.shape[0])
        if F is None:
            if forecast:
                forecast.before_growing(None, ranks)
            F = Approximation.of(self.evd, G, ranks[0], rng)

        ranks = [rank for rank in ranks[1:] if rank > F.width]
        while ranks and not is_enough(F, self.threshold * mu) and not is_stopped():
            if forecast:
                forecast.before_growing(F, ranks)
            F = F.extended(self.evd, G, ranks.pop(0), rng)
        if forecast:
            forecast.before_solving(F)

        has_fallen_short = self.rank is None and not is_enough(F, self.threshold * mu)
        if has_fallen_short and self.fallback is not None and may_repair() and not is_stopped():
            return None
        return F

    def _approximate(
        self,
        G: Operator,
        mu: float,
        rng: Generator,
        F: Approximation | None = None,
        forecast: CostForecast | None = None,
    ) -> "_System | None":
        """Approximate G, or G + μI scaled to a unit diagonal. ``None`` calls for `fallback`."""
        H = Regularised(G, mu, 0.0)
        measured = None if H.has_cheap_diagonal else ResidualMetric.of(H)
        s = _weights_if_graded(H, measured)

        # Scaling would hide μ, which bounds the steps. So even a graded G is first tried as it is.
        if s is None or mu:
            F = self._grow(G, mu, rng, F, forecast)
            if F is not None and (s is None or F.left <= HARD * mu):
                return _System(G, mu, F, _metric(H, measured, F.size + mu), None)
            del F
        if s is None:
            return None

        if forecast:
            forecast = forecast.without_ridge()
        F = self._grow(Hermitian(Scaled(H, s, s), None), 0.0, rng, None, forecast)
        if F is None:
            return None
        return _System(G, mu, F, measured or ResidualMetric.of(H), s)

    def _forecast(self, problem: Problem) -> CostForecast | None:
        """Return the means to tell a plan what the solve will cost, if a plan wants to know."""
        if not is_on_budget(self):
            return None
        size = Size.of(problem.G, problem.h)
        return CostForecast(self.evd, self.threshold, size, problem.mu, problem.tol)

    def _prepared_fallback(self, G: Operator, mu: float, rng: Generator) -> PreparedQuadratic:
        fallback = fall_back("max_rank was not enough", self.fallback or self, of=self)
        return prepared_by(fallback, "fallback", G, mu, rng)

    def _solve_by_fallback(self, problem: Problem, rng: Generator) -> QuadraticResult:
        with standing_at(problem.start):
            solve = self._prepared_fallback(problem.G, problem.mu, rng)
        return problem.solved_by(solve)

    # The iteration.

    @observed
    def _solve(
        self,
        system: "_System",
        M: Flattening,
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        h = check_side(h, system.G)
        progress = Progress(system.H, h, tol, maxiter, system.metric)
        if x0 is not None and not is_taken_as_given(x0):
            x0 = system.in_range(x0)
        progress.warm_start(x0, system.mu)
        return self._iterate(system, M, progress, is_flat=h.ndim == 1)

    def _iterate(
        self, system: "_System", M: Flattening, progress: Progress, *, is_flat: bool
    ) -> QuadraticResult:
        """Run `solver` from the iterate in `progress`, until the recomputed residual will do."""
        H = system.H
        s: Array | int = 1
        if system.weights is not None:
            s = system.weights
            H = Hermitian(Scaled(H, s, s), None)

        def correction(r: Array, tol: float, maxiter: int) -> tuple[Array, int]:
            with iterates_as(lambda z: s * z, r.shape):
                z, steps = run_solver(self.solver, H, M, is_flat, s * r, tol, maxiter)
            return s * z, steps

        progress.converge(correction)
        advice = "Raise maxiter, the rank or mu; if G + μI is singular, h must be in its range."
        return QuadraticResult(rank=M.rank, **progress.diagnostics(self, advice))

    def _solve_together(
        self, least: "_System", h: Array, mus: list[float], tol: float | None, maxiter: int | None
    ) -> list[QuadraticResult]:
        """Solve for several μ, given the system of the least."""
        G = least.G
        F = least.F
        if has_fixed_steps(tol) or not is_plain_pcg(self.solver):
            return [
                self._solve(least.raised(mu), Flattening(F, mu), h, tol=tol, maxiter=maxiter)
                for mu in mus
            ]

        # One block holds a copy of the right-hand sides for each μ.
        B = np.asarray(h).reshape(len(h), -1)
        shifts = np.repeat(mus, B.shape[1])
        B = np.tile(B, len(mus))
        goal = WITHIN_TOL * (tol or 0)
        most = most_steps(len(h), maxiter)
        X, steps = shifted_pcg(G, B, shifts, partial(flattened, F), F.size, goal, most)
        X[:, ~np.isfinite(X).all(axis=0)] = 0  # Left to itself, it will say that it overflows.

        # One more pass gives all the residuals. Any μ that they show to be short goes on alone.
        images = blocks.add(G @ X, X, shifts)
        fits = []
        for mu, J in zip(mus, np.split(np.arange(len(shifts)), len(mus)), strict=True):
            system = least.raised(mu)
            progress = Progress(system.H, h, tol, maxiter, system.metric)
            progress.warm_start(X[:, J], mu, images[:, J])
            progress.iterations = int(steps[J].max())
            fits.append(self._iterate(system, Flattening(F, mu), progress, is_flat=h.ndim == 1))
        return fits

    # What `prepare` keeps, and what `updated` makes of it.

    def _set_up(
        self, G: Operator, mu: float, rng: Generator, F: Approximation | None = None
    ) -> Setup:
        G = as_hermitian(G, rng, "G")
        system = self._approximate(G, mu, rng, F)
        if system is None:
            return Setup(self._prepared_fallback(G, mu, rng))
        return self._setup_from(system)

    def _setup_from(self, system: "_System") -> Setup:
        M = Flattening(system.F, system.shift)
        s = system.weights
        iteration = Iteration(self, self.solver, M if s is None else Scaled(M, s, s), M.rank)
        setup_steps = M.rank if system.G.stored_entries is None else M.rank // _BLOCK_GAIN
        reusable = Reusable(
            algorithm=self,
            set_up=self._set_up,
            solve_for=iteration.solve_for,
            setup_steps=setup_steps,
        )
        solve = FreshSolve(reusable, system.G, partial(self._solve, system, M))
        return Setup(solve, partial(self._carry, system, solve))

    def _carry(
        self, system: "_System", solve: FreshSolve, change: Change, rng: Generator
    ) -> Setup | None:
        if change.G is None and not system.is_scaled:
            # Ĝ is as good for a larger μ, and can be extended for a smaller one.
            if change.mu >= system.mu:
                return self._setup_from(system.raised(change.mu))
            return self._set_up(system.G, change.mu, rng, system.F)
        if change.G is not None and not change.mu and system.F.is_exhausted:
            return None  # The old M would mix the new G's null space into the solution.
        return solve.carry(change, rng)


@cost.register(NystromPCG)
def _cost(solver: NystromPCG, size: Size) -> float:
    """That of a G which suits it, and needs half of the rank that is allowed."""
    rank = min(solver.rank or solver.max_rank // 2, size.n)
    return approximation_cost(solver.evd, size, rank) + iteration_cost(size, _USUAL_STEPS)


@frozen(eq=False)
class _System:
    """G + μI, with an approximation F of G; or with `weights`, one of G + μI scaled by them."""

    G: Operator
    mu: float
    F: Approximation
    metric: ResidualMetric
    weights: Array | None

    @property
    def is_scaled(self) -> bool:
        """Whether F is of the scaled G + μI, and so serves no other μ."""
        return self.weights is not None

    @property
    def H(self) -> Operator:
        """G + μI, with bounds on its spectrum if F gives those."""
        return Regularised(self.G, self.mu, 0.0 if self.is_scaled else self.F.size)

    @property
    def shift(self) -> float:
        """What has yet to be added to the diagonal of the matrix that F approximates."""
        return 0.0 if self.is_scaled else self.mu

    @property
    def serves_larger_shifts(self) -> bool:
        """Whether this μ and any larger one can be solved for in one block."""
        return not self.is_scaled and is_definite(self.mu, self.F.size, self.G.dtype)

    def raised(self, mu: float) -> "_System":
        """Return the system for a μ that is no smaller, if this one is not scaled."""
        if self.metric.is_even:  # A larger ridge only makes the rows more alike.
            return evolve(self, mu=mu, metric=ResidualMetric(columns=(self.F.size + mu,)))
        return evolve(self, mu=mu, metric=ResidualMetric.of(Regularised(self.G, mu, 0.0)))

    def in_range(self, x0: Array) -> Array:
        """Take the null space out of a guess, if the approximation shows what that is."""
        if self.mu or self.is_scaled or not self.F.is_exhausted:
            return x0
        X = x0.reshape(len(x0), -1)
        if not self.F.rank:
            return np.zeros_like(X)
        ones = np.ones((self.F.rank, 1))
        with np.errstate(all="ignore"):  # Twice, as a large part leaves its rounding errors.
            return self.F.filtered(self.F.filtered(X, ones), ones)


def _weights_if_graded(H: Operator, measured: ResidualMetric | None) -> Array | None:
    """Return the weights that give H a unit diagonal, if its diagonal spans more than `HARD`."""
    if measured is not None and measured.is_even:
        return None
    s = balance_definite(H)
    return s if spread(s) > HARD**0.5 else None


def _metric(H: Operator, measured: ResidualMetric | None, size: float) -> ResidualMetric:
    """Return the norms for the residual, now that ‖H‖ is known to be about `size`."""
    if measured is None:
        return ResidualMetric.of_definite(H, size)
    if measured.is_even:
        return ResidualMetric(columns=(size,))
    return measured
