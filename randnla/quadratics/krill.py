"""Kernel ridge regression on a few centres, for very many points.

With C = G[:, S] and RᴴR = G[S, S], the features Φ = CR⁻¹ turn it into the ridge problem
min ‖Φz − h‖² + μ‖z‖², for z = Rβ. Its normal equations are conditioned as G + μI is, whereas those
for β square the condition of C, which a smooth kernel puts far beyond 1/eps.

Products still go through β, and Cβ has an error of about eps·‖Dβ‖, where D holds the lengths of the
columns of C. If those are dependent to their last digits, that can be all of Cβ. No iteration then
converges, but QR of C is still backward stable.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.householder import HouseholderQR
from randnla.backend.triangular import divide
from randnla.classical.pcg import PCG
from randnla.classical.pivoting import ColumnSelector
from randnla.classical.semidefinite import PSDSolver, run_solver
from randnla.core.calls import is_stopped
from randnla.core.errors import warn_unconverged
from randnla.core.events import as_one_call, iterates_as, observed, report, standing_at
from randnla.core.fields import component, count, real
from randnla.core.memory import require_memory
from randnla.core.prepared import Setup
from randnla.core.repairs import padding, require_repair
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.starts import check_limits, has_fixed_steps, is_taken_as_given
from randnla.core.streams import as_generator, draw_distinct, standard_normal
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps, in_double, is_single
from randnla.leastsquares.drivers.direct import reduced
from randnla.leastsquares.factoring.preconditioners import (
    CholeskyPreconditioner,
    PreconditionerGen,
    preconditioner_by,
)
from randnla.leastsquares.problem import System
from randnla.lowrank.skeleton.column_id import select
from randnla.lowrank.spectral.partial_cholesky import PartialCholesky
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sketch import SketchOp
from randnla.operators.views.columns import chosen_columns
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.quadratics.base import (
    Change,
    PreparedQuadratic,
    Problem,
    QuadraticResult,
    QuadraticSolver,
    check_side,
    prepare_with,
)
from randnla.quadratics.factoring import PROBES
from randnla.quadratics.progress import WITHIN_TOL, rounding_allowance
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO

_MOST_STEPS = 300  # An embedding needs at most a few for each digit.
_LEAST_ROWS = 256  # of the sketch. A shorter one saves nothing, and is often a poor embedding.
_MOST_PRODUCT_ERROR = 0.01  # in a product with ΦM: beyond it, an iteration is not sure
# The most that rounding may excuse, as a share of h. Large coefficients cancel, so its level alone
# could pass a fit that is percents off.
_MOST_ERROR = {32: 1e-3, 64: 1e-4}  # by the bits of a real number


@frozen(kw_only=True)
class KRILL(QuadraticSolver):
    """Minimise ‖Gx − h‖² + μ·xᴴGx over the x that are zero outside a few *centres*: for a huge G.

    It is kernel ridge regression for millions of points. With k centres, a step evaluates n·k
    entries and keeps none, the steps depend on neither n nor μ, and the memory is about
    2·`sampling_factor`·k² numbers. As for `SubspaceSketchAndSolve`, it is Gx that is close to the
    true one, not x, and it answers only for the entries that it reads.

    It is::

        S = selector(G, k);  C = G[:, S];  RᴴR = G[S, S]
        B = sketch(sampling_factor·k, n)·C
        β = solver(CᴴC + μRᴴR, Cᴴh), preconditioned by (BᴴB + μRᴴR)⁻¹
        x[S] = β

    Unlike the paper, it adds no shift: it leaves out centres that the others reproduce to rounding,
    such as duplicates, and iterates on Rβ, in double precision. The result's `rank` counts those
    that are kept, which in single precision are fewer.
    The start is the solution of the sketched problem, or ``x0[S]`` if that is better. If the
    columns of C are dependent to their last digits, as for a polynomial kernel beside a large
    feature, QR of C takes the place of the iteration, in one pass of 2nk² flops.

    `tol` bounds the distance to the best x on those centres, as (‖Ge‖² + μ·eᴴGe)^½/‖h‖, to within
    the distortion of the sketch. By default it goes on to working precision, and warns if that
    leaves more than 1e-3, or 1e-4 in double precision. ``residual_norm`` is ``None``, as it would
    take all of G. A solver that is `updated` keeps the centres; and for another μ the sketch too.

    Parameters
    ----------
    rank
        The number of centres k, where G has room.
    selector
        Chooses them. By default they are uniform, among the columns that are not zero.
    sketch, sampling_factor
        The distribution of the embedding, and its rows for each centre.
    preconditioner, solver
        The factorisation of the sketch, and the iteration.

    References
    ----------
    Díaz, Epperly, Frangella, Tropp and Webber (2023). Robust, randomized preconditioning for kernel
    ridge regression. Rudi, Carratino and Rosasco (2017). FALKON: an optimal large scale kernel
    method.
    """

    rank: int = count(1000)
    selector: ColumnSelector | None = component(ColumnSelector, None)
    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)
    preconditioner: PreconditionerGen = component(PreconditionerGen, CholeskyPreconditioner())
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
        if type(self).prepare is not KRILL.prepare:  # A subclass has its own set-up.
            return problem.solved_by(self.prepare(problem.G, mu=problem.mu, rng=rng))
        with standing_at(problem.start):
            setup = self._set_up(problem.G, problem.mu, as_generator(rng))
        return problem.solved_by(setup.solve)

    @override
    @as_one_call
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        return prepare_with(self, self._set_up, G, mu, rng)

    def _set_up(self, G: Operator, mu: float, rng: Generator) -> Setup:
        """Choose the centres, sketch their features, and factor the sketch."""
        k = min(self.rank, G.shape[0])
        S = _uniform(G, k, rng) if self.selector is None else select(self.selector, G, k, rng)
        features = self._features(G, np.sort(S), rng)
        return self._setup_from(features, G, mu, rng)

    def _setup_from(self, features: "_Features", G: Operator, mu: float, rng: Generator) -> Setup:
        system = None
        if len(features.S):
            system = _NormalEquations(features, self._whitening(features, mu), mu, rng)
        return Setup(partial(self._solve, system, G), partial(self._carry, features, G))

    def _carry(self, features: "_Features", G: Operator, change: Change, rng: Generator) -> Setup:
        """Keep the centres. The error is judged by the sketch, so a new G needs a new one."""
        if change.G is not None:
            G = change.G
            features = self._features(G, features.chosen, rng)
        return self._setup_from(features, G, change.mu, rng)

    def _features(self, G: Operator, chosen: Array, rng: Generator) -> "_Features":
        """Factor the centres' own matrix, and sketch their features."""
        n = G.shape[0]
        k = len(chosen)
        dtype = in_double(G.dtype)
        d = min(n, max(math.ceil(self.sampling_factor * k), padding(_LEAST_ROWS)))
        require_memory((2 * d + 4 * k) * k, dtype, f"A sketch for {k} centres", "Lower rank.")

        # RᴴR = G[S, S], where pivoting has left out the centres that others reproduce.
        cholesky = PartialCholesky(as_operator(G.submatrix(chosen, chosen), name=G.name), k, rng)
        cholesky.grow(k)
        S = chosen[cholesky.pivots]
        R = np.triu(cholesky.F[cholesky.pivots].conj().T).astype(dtype)
        del cholesky

        # The sketch of the features, (embedding·C)R⁻¹.
        C = chosen_columns(G, S)
        embedding = draw(self.sketch, d, n, rng, dtype)
        if not len(S):
            return _Features(chosen, S, C, R, embedding, np.zeros((d, 0), dtype), np.zeros(0))
        B = np.asarray(embedding @ C)
        lengths = column_norms(B)
        with quiet_blas(B.size):
            return _Features(chosen, S, C, R, embedding, divide(B, R), lengths)

    def _whitening(self, features: "_Features", mu: float) -> Operator:
        """Return M with [B; √μI]M near orthonormal. The centres' own rows of Φ have full rank."""
        M = preconditioner_by(self.preconditioner, features.B, mu)
        if M.shape[1] < len(features.S):
            require_repair("the sketch lost rank", "the centres' own rows were added to it")
            taller = np.vstack([features.B, features.R.conj().T])
            M = preconditioner_by(self.preconditioner, taller, mu)
        return as_operator(M, name="the preconditioner")

    @observed
    def _solve(
        self,
        system: "_NormalEquations | None",
        G: Operator,
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        h = np.asarray(check_side(h, G))
        tol, maxiter = check_limits(tol, maxiter)
        x = np.zeros_like(h)
        if system is None:  # G is zero on the centres.
            return QuadraticResult(
                x=x, residual_norm=None, rank=0, iterations=0, converged=True, algorithm=self
            )

        S = system.features.S
        most = _MOST_STEPS if maxiter is None else maxiter
        if system.product_error > _MOST_PRODUCT_ERROR:
            require_repair("the centres' columns cancel to rounding", "QR of them took over")
            outcome = _by_qr(system.features, system.mu, h, tol)
        else:
            fit = _Fit(system, h, None if x0 is None else x0[S], tol)
            if has_fixed_steps(tol):
                outcome = self._take_steps(system, fit, h.shape, most)
            else:
                outcome = self._iterate(system, fit, h, tol, most)

        x[S] = outcome.beta.reshape(len(S), *h.shape[1:])
        if outcome.error is not None:
            report(outcome.error, iterate=x)
        return QuadraticResult(
            x=x,
            residual_norm=None,
            rank=len(S),
            iterations=outcome.steps,
            converged=outcome.converged,
            algorithm=self,
        )

    def _iterate(
        self, system: "_NormalEquations", fit: "_Fit", h: Array, tol: float | None, most: int
    ) -> "_Outcome":
        """Run `solver`, and again on the recomputed gradient for as long as that halves it."""
        J = np.flatnonzero(~fit.passes())
        steps = 0
        while len(J) and steps < most and not is_stopped():
            reduction = float(ratio(fit.goal(), fit.errors)[J].min())
            change, taken = self._correction(system, fit, J, h.shape, reduction, most - steps)
            steps += taken
            is_gaining = fit.correct(change, J)
            J = J[is_gaining & ~fit.passes()[J]]

        converged = bool(fit.passes().all())
        if not converged:
            target = "working precision" if tol is None else f"tol={tol:.2e}"
            advice = "maxiter or sampling_factor" if steps >= most else "tol or mu"
            if is_single(h.dtype):
                advice += ", or use double precision"
            warn_unconverged(
                f"KRILL reached a relative error of {fit.worst():.2e} in the fitted values, not "
                f"{target}. Raise {advice}."
            )
        return _Outcome(fit.solution(), fit.worst(), steps, converged)

    def _take_steps(
        self, system: "_NormalEquations", fit: "_Fit", shape: tuple[int, ...], steps: int
    ) -> "_Outcome":
        """Run `solver` for exactly so many, and pass no verdict."""
        J = np.arange(len(fit.errors))
        change, steps = self._correction(system, fit, J, shape, 0.0, steps)
        return _Outcome(fit.solution(change), None, steps, converged=False)

    def _correction(
        self,
        system: "_NormalEquations",
        fit: "_Fit",
        J: Array,
        shape: tuple[int, ...],
        tol: float,
        maxiter: int,
    ) -> tuple[Array, int]:
        """Return the change to some columns of β, and its steps, for an x of this shape."""

        def iterate(y: Array) -> Array:
            beta = fit.unscaled(system.coefficients(y), J)
            x = np.zeros((shape[0], beta.shape[1]), beta.dtype)
            x[system.features.S] = beta
            return x.reshape(shape)

        g = fit.gradient[:, J]
        with iterates_as(iterate, g.shape):
            y, steps = run_solver(self.solver, system, None, len(shape) == 1, g, tol, maxiter)
        return system.coefficients(y), steps


class _Outcome(NamedTuple):
    """The coefficients on the centres, and the relative error in the fitted values if known."""

    beta: Array
    error: float | None
    steps: int
    converged: bool


def _uniform(G: Operator, k: int, rng: Generator) -> Array:
    """Draw centres, and waste none on a column that its diagonal entry shows to be zero."""
    is_useful = G.diagonal() != 0 if G.has_cheap_diagonal else np.ones(G.shape[0])
    return draw_distinct(is_useful.astype(float), k, rng)


def _by_qr(features: "_Features", mu: float, h: Array, tol: float | None) -> _Outcome:
    """Find the best β for products that are rounded.

    Rounding adds about ‖eps·Dβ‖² to the squared residual, so that is made least along with it.
    """
    C = features.C
    H = h.reshape(len(h), -1).astype(in_double(h.dtype))
    if C.stored_entries is None or C.medium.is_slow:  # Each row would take a product with G.
        C = as_operator(C.toarray(), name=C.name)

    # With C = QT and c = Qᴴh, it is least squares on [T; √μR; eps·D] and [c; 0; 0].
    T, c = reduced(System.as_given(C, 0.0, H.dtype), H)
    rounding = eps(h.dtype) * features.lengths
    stacked = HouseholderQR(np.vstack([T, math.sqrt(mu) * features.R, np.diag(rounding)]))
    c = stacked.adjoint_times(np.pad(c, ((0, 2 * len(rounding)), (0, 0))))
    beta = solve_triangular(stacked.R, c, check_finite=False)

    # An entry's error is uniform within half of its last place.
    errors = column_norms(rounding[:, None] * beta) / math.sqrt(12)
    error = float(ratio(errors, column_norms(H)).max())
    converged = error <= (tol or _MOST_ERROR[np.finfo(h.dtype).bits])
    if not converged:
        warn_unconverged(
            f"KRILL's coefficients cancel, and leave a relative error of {error:.2e} in the fitted "
            "values. Raise tol or mu, or scale the features."
        )
    return _Outcome(beta, error, 0, converged)


@frozen(eq=False)
class _Features:
    """Φ = CR⁻¹ on the centres S that are kept of those `chosen`, and B = embedding·Φ.

    The `lengths` are about those of the columns of C.
    """

    chosen: Array
    S: Array
    C: Operator
    R: Array
    embedding: SketchOp
    B: Array
    lengths: Array

    def divided(self, X: Array, *, adjoint: bool = False) -> Array:
        """Return R⁻¹X, or R⁻ᴴX."""
        trans = "C" if adjoint else "N"
        return np.asarray(solve_triangular(self.R, X, trans, check_finite=False))


class _NormalEquations(SelfAdjoint):
    """Mᴴ(ΦᴴΦ + μI)M, which is near the identity. Its unknown is y = M⁻¹Rβ.

    Attributes
    ----------
    amplification
        How far errors in Cᴴr that are relative to r move y.
    product_error
        The relative error of a product with ΦM.
    """

    def __init__(self, features: _Features, M: Operator, mu: float, rng: Generator) -> None:
        super().__init__(features.R.dtype, (M.shape[1],) * 2, features.C.name)
        self.features = features
        self.M = M
        self.mu = mu
        self.stored_entries = features.C.shape[0] * features.C.shape[1]

        # Rounding errors in Cᴴr are like random multiples of the lengths of the columns.
        noise = standard_normal(rng, (len(features.S), PROBES), self.dtype)
        moved = M.H @ features.divided(features.lengths[:, None] * noise, adjoint=True)
        self.amplification = norm(moved) / math.sqrt(PROBES * features.C.shape[0])
        self.product_error = eps(self.dtype) * norm(moved) / math.sqrt(PROBES)

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        return False

    @override
    def product(self, X: Array) -> Array:
        z = self.M @ X
        return self.gradient(self.features.C.gram_product(self.features.divided(z)), -z)

    def coefficients(self, y: Array) -> Array:
        """Return β."""
        return self.features.divided(self.M @ y)

    def gradient(self, s: Array, z: Array) -> Array:
        """Return the residual of these equations, given s = Cᴴ(h − Cβ) and z = Rβ."""
        return self.M.H @ (self.features.divided(s, adjoint=True) - self.mu * z)


class _Iterate(NamedTuple):
    """Coefficients β, with the gradient there, its norms, and the rounding level of those."""

    beta: Array
    gradient: Array
    errors: Array
    rounding: Array


class _Fit:
    """Coefficients β for right-hand sides of unit length, with their recomputed `errors`."""

    def __init__(
        self, system: _NormalEquations, h: Array, guess: Array | None, tol: float | None
    ) -> None:
        self._system = system
        self._tol = tol
        self._dtype = h.dtype
        features = system.features
        H = h.reshape(len(h), -1).astype(in_double(h.dtype))
        self._units = unit_scale(column_norms(H), H.dtype)
        self._H = H * self._units
        self._lengths = column_norms(self._H)
        sides = H.shape[1]
        columns = np.arange(sides)

        # Start from the solution of the sketched problem, or from the guess.
        y = system.M.H @ (features.B.conj().T @ (features.embedding @ self._H))
        beta = system.coefficients(y)
        if guess is not None and is_taken_as_given(guess):
            beta = (guess.reshape(beta.shape) * self._units).astype(H.dtype)
        elif guess is not None:  # Both starts are judged in one pass.
            with np.errstate(all="ignore"):
                guess = (guess.reshape(beta.shape) * self._units).astype(H.dtype)
                is_usable = eps(self._dtype) * self._terms(guess) < self._lengths
            guess[:, ~is_usable] = 0
            beta = np.hstack([beta, guess])
            columns = np.tile(columns, 2)
        starts = self._measured(beta, columns)

        # For each right-hand side, keep the better one.
        best = starts.errors.reshape(-1, sides).argmin(axis=0) * sides + np.arange(sides)
        self._beta = starts.beta[:, best]
        self.gradient = starts.gradient[:, best]
        self.errors = starts.errors[best]
        self._rounding = starts.rounding[best]

    def correct(self, change: Array, J: Array) -> Array:
        """Add a change to some columns, where it helps. Tell where it has halved the error."""
        new = self._measured(self._beta[:, J] + change, J)
        is_halved = new.errors < self.errors[J] / 2
        is_better = new.errors < self.errors[J]
        J = J[is_better]
        self._beta[:, J] = new.beta[:, is_better]
        self.gradient[:, J] = new.gradient[:, is_better]
        self.errors[J] = new.errors[is_better]
        self._rounding[J] = new.rounding[is_better]
        return np.asarray(is_halved)

    def goal(self) -> Array:
        """Return the errors to aim for."""
        return np.asarray(np.maximum(WITHIN_TOL * (self._tol or 0) * self._lengths, self._rounding))

    def passes(self) -> Array:
        """Tell which columns meet `tol`, or else are as good as sums of n terms can show."""
        if self._tol is not None:
            return np.asarray(self.errors <= self._tol * self._lengths)
        floor = rounding_allowance(len(self._H)) * self._rounding
        most = _MOST_ERROR[np.finfo(self._dtype).bits] * self._lengths
        return np.asarray(self.errors <= np.minimum(floor, most))

    def worst(self) -> float:
        """Return the largest relative error."""
        return float(ratio(self.errors, self._lengths).max())

    def unscaled(self, change: Array | float, J: Array | slice = slice(None)) -> Array:
        """Return β in the caller's units, after a change to some of its columns."""
        beta = self._beta.copy()
        beta[:, J] += change
        with np.errstate(over="ignore", under="ignore"):
            return np.asarray((beta / self._units).astype(self._dtype))

    def solution(self, change: Array | float = 0.0) -> Array:
        """Do so for the result, which must be in range."""
        beta = self.unscaled(change)
        if not np.isfinite(beta).all():
            raise OverflowError(f"the solution is too large for {beta.dtype}; rescale the system")
        return beta

    def _measured(self, beta: Array, J: Array) -> _Iterate:
        """Round β as it will be returned, and judge it, in one pass over C."""
        system = self._system
        units = unit_scale(column_norms(beta), beta.dtype)
        beta = (beta * units).astype(self._dtype).astype(beta.dtype) / units
        r, s = system.features.C.residual(beta, self._H[:, J])
        gradient = system.gradient(s, system.features.R @ beta)
        rounding = eps(self._dtype) * (self._lengths[J] + self._terms(beta))
        rounding += eps(beta.dtype) * system.amplification * column_norms(r)
        return _Iterate(beta, gradient, column_norms(gradient), rounding)

    def _terms(self, beta: Array) -> Array:
        """Return about the norm that Cβ would have if its terms did not cancel."""
        return column_norms(self._system.features.lengths[:, None] * beta)
