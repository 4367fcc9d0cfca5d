"""Conjugate gradients, preconditioned by a low-rank approximation."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pcg import PCG, PSDSolver, is_plain_pcg
from randnla.core.budget import is_on_budget
from randnla.core.calls import is_stopped
from randnla.core.checks import as_numeric, check_real, count_axes
from randnla.core.events import as_one_call, iterates_as, observed, standing_at
from randnla.core.fields import component, count, real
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
    NystromPreconditioner,
    approximate,
    flattened,
    is_enough,
)
from randnla.quadratics.base import (
    Prepared,
    PreparedQuadratic,
    Problem,
    QuadraticResult,
    QuadraticSolver,
    check_side,
    listing_repairs,
    prepared_by,
    solve_once,
)
from randnla.quadratics.carried import Loan, Preconditioning
from randnla.quadratics.equilibration import ResidualMetric, balance_definite, spread
from randnla.quadratics.lockstep import shifted_pcg
from randnla.quadratics.outlook import Outlook, growth, iterating
from randnla.quadratics.preconditioned import Iteration, converge, most_steps, run_solver
from randnla.quadratics.progress import Progress, is_definite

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
        if not is_on_budget(self):
            return solve_once(self, G, h, mu, x0, tol, maxiter, rng)
        problem = Problem.checked(G, h, mu, x0, tol, maxiter)
        rng = as_generator(rng)
        outlook = Outlook(self.evd, self.threshold, Size.of(problem.G, problem.h), mu, tol)
        G = as_hermitian(problem.G, rng, "G")
        with standing_at(problem.start):
            solve = self._prepare(G, mu, rng, outlook=outlook)
        return problem.solved_by(solve)

    @override
    @as_one_call
    @listing_repairs
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        return self._prepare(as_hermitian(G, rng, "G"), mu, rng)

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
        left = sorted(set(values))
        fits: dict[float, QuadraticResult] = {}
        solve = self._prepare(G, left[0], rng)
        while not (isinstance(solve, _Flattened) and solve.is_shareable):
            fits[left.pop(0)] = solve(h, tol=tol, maxiter=maxiter)
            if not left:
                break
            F = solve.system.own if isinstance(solve, _Flattened) else None
            solve = self._prepare(G, left[0], rng, F)
        else:
            fits |= zip(left, self._together(solve.system, h, left, tol, maxiter), strict=True)
        return ResultSeries(fits[mu] for mu in values)

    def _prepare(
        self,
        G: Operator,
        mu: float,
        rng: Generator,
        F: Approximation | None = None,
        outlook: Outlook | None = None,
    ) -> Prepared:
        """Do as `prepare` does, from an approximation of G if there is one."""
        H = Regularised(G, mu, 0.0)
        metric = None if H.has_cheap_diagonal else ResidualMetric.of(H)
        s = None if metric and metric.is_even else balance_definite(H)
        is_graded = s is not None and spread(s) > HARD**0.5
        F = None if is_graded and not mu else self._approximate(G, mu, rng, F, outlook)
        if s is not None and is_graded and (F is None or F.left > HARD * mu):
            del F
            # Scaling hides μ, and with it the number of steps.
            unknown = outlook and outlook.without_ridge()
            F = self._approximate(Hermitian(Scaled(H, s, s), None), 0.0, rng, None, unknown)
        else:
            s = None
        if F is None:
            fallback = fall_back("max_rank was not enough", self.fallback or self, of=self)
            return Prepared(self, G, mu, prepared_by(fallback, "fallback", G, mu, rng), rng)
        if s is None and (metric is None or metric.is_even):
            metric = (
                ResidualMetric(columns=(F.size + mu,))
                if metric
                else ResidualMetric.of_definite(H, F.size + mu)
            )
        return _Flattened(self, _System(G, mu, F, metric or ResidualMetric.of(H), s), rng)

    def _approximate(
        self,
        G: Operator,
        mu: float,
        rng: Generator,
        F: Approximation | None,
        outlook: Outlook | None,
    ) -> Approximation | None:
        """Return the approximation, or ``None`` if the problem is left to `fallback`."""
        settings = NystromPreconditioner(
            evd=self.evd, rank=self.rank, max_rank=self.max_rank, threshold=self.threshold
        )
        F = approximate(settings, G, mu, rng, F, outlook.before_growing if outlook else None)
        if outlook is not None:
            outlook.before_solving(F)
        may_give_way = self.fallback is not None and may_repair()
        is_kept = is_enough(F, self.threshold * mu) or is_stopped() or self.rank or not may_give_way
        return F if is_kept else None

    @observed
    def _solve(
        self,
        system: "_System",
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
        return self._finished(system, progress, h.ndim == 1)

    def _together(
        self, least: "_System", h: Array, mus: list[float], tol: float | None, maxiter: int | None
    ) -> list[QuadraticResult]:
        """Solve for several μ, given the system of the least."""
        if has_fixed_steps(tol) or not is_plain_pcg(self.solver):
            return [self._solve(least.raised(mu), h, tol=tol, maxiter=maxiter) for mu in mus]
        G = least.G
        F = least.F
        B = np.asarray(h).reshape(len(h), -1)
        shifts = np.repeat(mus, B.shape[1])
        most = most_steps(len(h), maxiter)
        X, steps = shifted_pcg(
            G, np.tile(B, len(mus)), shifts, partial(flattened, F), F.size, tol, most
        )
        X[:, ~np.isfinite(X).all(axis=0)] = 0  # Left to itself, it will say that it overflows.
        images = blocks.add(G @ X, X, shifts)
        fits = []
        for mu, J in zip(mus, np.split(np.arange(len(shifts)), len(mus)), strict=True):
            system = least.raised(mu)
            progress = Progress(system.H, h, tol, maxiter, system.metric)
            progress.warm_start(X[:, J], mu, images[:, J])
            progress.iterations = int(steps[J].max())
            fits.append(self._finished(system, progress, h.ndim == 1))
        return fits

    def _finished(self, system: "_System", progress: Progress, is_flat: bool) -> QuadraticResult:
        H = system.H
        M = system.flattening()
        weights = system.weights
        F = H if weights is None else Hermitian(Scaled(H, weights, weights), None)
        s = 1 if weights is None else weights

        def correction(r: Array, aim: float, steps: int) -> tuple[Array, int]:
            with iterates_as(lambda z: s * z, r.shape):
                z, taken = run_solver(self.solver, F, M, is_flat, s * r, aim, steps)
            return s * z, taken

        converge(progress, correction)
        advice = "Raise maxiter, the rank or mu; if G + μI is singular, h must be in its range."
        return QuadraticResult(rank=M.rank, **progress.diagnostics(self, advice))


@cost.register(NystromPCG)
def _cost(solver: NystromPCG, size: Size) -> float:
    """That of a G which suits it, and needs half of the rank that is allowed."""
    rank = min(solver.rank or solver.max_rank // 2, size.n)
    return growth(solver.evd, size, rank) + iterating(size, _USUAL_STEPS)


@frozen(eq=False)
class _System:
    """G + μI, with an approximation of G; or with `weights`, one of G + μI scaled by them."""

    G: Operator
    mu: float
    F: Approximation
    metric: ResidualMetric
    weights: Array | None

    @property
    def H(self) -> Operator:
        return Regularised(self.G, self.mu, self.F.size if self.weights is None else 0.0)

    @property
    def own(self) -> Approximation | None:
        """The approximation, if it is of G itself, and so serves any μ."""
        return self.F if self.weights is None else None

    def flattening(self) -> Flattening:
        return Flattening(self.F, self.mu if self.weights is None else 0.0)

    def raised(self, mu: float) -> "_System":
        """Return that of a μ that is no smaller, for which `own` is as good or better."""
        if self.metric.is_even:  # A larger ridge only makes the rows more alike.
            return evolve(self, mu=mu, metric=ResidualMetric(columns=(self.F.size + mu,)))
        return evolve(self, mu=mu, metric=ResidualMetric.of(Regularised(self.G, mu, 0.0)))

    def in_range(self, x0: Array) -> Array:
        """Take the null space out of a guess, if the approximation shows what that is."""
        if self.mu or self.own is None or not self.F.is_exhausted:
            return x0
        X = x0.reshape(len(x0), -1)
        ones = np.ones((self.F.rank, 1))
        with np.errstate(all="ignore"):  # Twice, as a large part leaves its rounding errors.
            return self.F.filtered(self.F.filtered(X, ones), ones) if self.F.rank else 0 * X


class _Flattened(Preconditioning):
    """What `NystromPCG` prepares, unless its fallback has taken over."""

    algorithm: NystromPCG

    def __init__(self, algorithm: NystromPCG, system: _System, rng: Generator) -> None:
        G = system.G
        M = system.flattening()
        s = system.weights
        rank = system.F.rank
        iteration = Iteration(
            algorithm, algorithm.solver, M if s is None else Scaled(M, s, s), rank
        )
        price = rank if G.stored_entries is None else rank // _BLOCK_GAIN
        solve = partial(algorithm._solve, system)
        super().__init__(algorithm, G, system.mu, solve, rng, Loan(iteration.lent, price))
        self.system = system

    @property
    def is_shareable(self) -> bool:
        """Whether it and any larger μ can go in one block."""
        F = self.system.own
        return F is not None and is_definite(self.mu, F.size, self.G.dtype)

    @override
    def _carried(self, G: Operator | None, mu: float) -> PreparedQuadratic:
        if G is not None and not mu and self.system.F.is_exhausted:
            # The old M would mix the new G's null space into the solution.
            return Prepared._carried(self, G, mu)
        if G is not None or self.system.own is None:
            return super()._carried(G, mu)
        if mu >= self.mu:
            solve: Prepared = _Flattened(self.algorithm, self.system.raised(mu), self._generator())
        else:
            solve = self.algorithm._prepare(self.G, mu, self._generator(), self.system.F)
        solve.repairs = self.repairs
        return solve
