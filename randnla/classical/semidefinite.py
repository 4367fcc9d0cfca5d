"""The interface of iterations for semidefinite systems, and the loop that the built-in ones share.

A *cycle* runs a recurrence until its own residual says that it is done. The true residual is then
computed, and another cycle starts from that if it is still too large.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import evolve
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.iterative import NEAR_ROUNDING, Iterate, checked_columns
from randnla.core.algorithm import Algorithm
from randnla.core.budget import spend
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_real, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.starts import has_fixed_steps
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, eps
from randnla.operators.base import Operand, Operator
from randnla.operators.blocks import scale
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cg_step
from randnla.operators.views.hermitian import (
    SelfAdjoint,
    as_hermitian,
    check_semidefinite,
    known_row_sizes,
)

IDLE_STEPS = 16  # So many with no gain, near rounding level, are stagnation.
LEAST_REDUCTION = 8  # Even near rounding level, a cycle aims to divide the residual by this.
_GRADED = 1e4  # A diagonal that spans less cannot hide much of the residual.
_MAX_GROWTH = 100  # of the residual, in a cycle that was cut short; more is divergence
_FAR = 100  # A residual of so many times rounding level, or the tolerance, is well clear of it.
_LEAST_TOL = 8  # eps: a smaller tolerance is taken to be out of reach


class PSDSolver(Algorithm):
    """A solver of Gx = h, for a Hermitian positive semidefinite G.

    Built in: `BlockPCG`, `Chebyshev`, `PCG`.
    """

    @abstractmethod
    def __call__(
        self,
        G: Operand,
        h: Array,
        *,
        M: Operator | None = None,
        x0: Array | None = None,
        tol: float,
        maxiter: int,
    ) -> Iterate:
        """Iterate from `x0`, or from zero, until ‖h − Gx‖ ≤ tol·‖h‖, for at most `maxiter` steps.

        `M` is positive definite, and near a multiple of G⁻¹. `h` is a vector, or a matrix whose
        columns are right-hand sides. A driver always passes `M`, if only as ``None``. Inside
        `literal`, ``tol=0`` means what it does to an `IterativeSolver`.
        """


def run_solver(
    solver: PSDSolver,
    G: Operator,
    M: Operator | None,
    is_flat: bool,
    h: Array,
    tol: float,
    maxiter: int,
) -> tuple[Array, int]:
    """Run any solver on columns, flat if the user's were. Return checked columns, and the steps."""
    iterate = solver(G, h[:, 0] if is_flat else h, M=M, tol=tol, maxiter=maxiter)
    return checked_columns(solver, iterate, G, h)


class RestartedSolver(PSDSolver):
    """A solver given by its recurrence; checks, scaling, restarts and stopping are done here."""

    @abstractmethod
    def _updates(
        self, system: "PSDSystem", r: Array, active: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield a change of x and the new residual, until there is no direction left.

        The caller switches columns off in `active` as they finish.
        """

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        M: MatrixLike | None = None,
        x0: ArrayLike | None = None,
        tol: float,
        maxiter: int,
    ) -> Iterate:
        system = PSDSystem(G, M)
        G = system.G
        tol = check_real(tol, "tol")
        maxiter = check_count(maxiter, "maxiter", 0)
        h = check_vectors(h, "h", G.shape[0], G)
        x0 = np.zeros_like(h) if x0 is None else check_vectors(x0, "x0", len(h), G)
        if x0.shape != h.shape:
            raise ValueError(f"x0 of shape {x0.shape} does not go with h of shape {h.shape}")
        is_fixed = has_fixed_steps(tol)

        # Work on columns b of about unit length. Where b is zero, so is the solution.
        dtype = np.result_type(G.dtype, h, x0)
        b = np.array(h, dtype).reshape(len(h), -1)
        x = np.array(x0, dtype).reshape(len(h), -1)
        units = unit_scale(column_norms(b), dtype)
        b = scale(b, units)
        x = scale(x, units * (b.any(axis=0) | is_fixed))
        r = b - G @ x if x.any() else b.copy()

        step_cost = cg_step(evolve(Size.of(G), sides=b.shape[1]))  # M is taken to cost far less.
        run = Run(h.shape, units, column_norms(b), tol, maxiter, step_cost)
        spend(0.0, run.worst_error(r) / max(tol, eps(dtype)))
        with quiet_blas(G.stored_entries), np.errstate(under="ignore"):
            if is_fixed:
                is_exact = not r.any()
                return run.result(self._fixed_steps(system, x, r, run), converged=is_exact)
            x, r = self._cycles(system, b, x, r, run)
        return run.result(x, converged=self._has_converged(system, b, r, run))

    def _cycles(
        self, system: "PSDSystem", b: Array, x: Array, r: Array, run: "Run"
    ) -> tuple[Array, Array]:
        """Restart for as long as that halves the true residual. Return x and that residual."""
        goals = run.tol * run.b_norms
        unfinished = column_norms(r) > goals
        while unfinished.any() and not run.is_over:
            before = column_norms(r)
            y, best = self._cycle(system, x, r, unfinished, run)
            s = b - system.G @ y
            after = column_norms(s)

            # Cut short, CG has lowered the energy even if not the residual. But if h is outside
            # the range of G, it diverges.
            allowed_growth = _MAX_GROWTH if run.is_over else 1
            has_diverged = after > allowed_growth * before
            if has_diverged.any():
                y = np.where(has_diverged, best, y)
                s = b - system.G @ y
                after = column_norms(s)

            rounding = system.rounding(y)
            is_better = (after < before) | ((after > _FAR * rounding) & ~has_diverged)
            x = np.where(is_better, y, x)
            r = np.where(is_better, s, r)

            # Chasing rounding errors would send x along the null space, if there is one.
            is_far = (after > _FAR * goals) | (run.tol < _LEAST_TOL * eps(x.dtype))
            is_unattainable = is_far & (after <= 4 * rounding) & system.may_be_singular(y)
            unfinished &= (after > goals) & (after < before / 2) & ~is_unattainable
        return x, r

    def _cycle(
        self, system: "PSDSystem", x: Array, r: Array, unfinished: Array, run: "Run"
    ) -> tuple[Array, Array]:
        """Run the recurrence once. Return its last iterate, and that of the least residual."""
        active = unfinished.copy()
        first = column_norms(r)
        norms = first
        least = first
        best = x
        idle_steps = np.zeros(len(first))
        has_stagnated = np.zeros_like(active)
        for change, residual in self._updates(system, r, active):
            x = x + change
            norms = column_norms(residual)

            is_best = norms < least
            best = x if is_best.all() else np.where(is_best, x, best)
            least = np.minimum(norms, least)
            idle_steps = np.where(is_best, 0, idle_steps + 1)

            rounding = system.rounding(x)
            has_stagnated = (idle_steps > IDLE_STEPS) & is_near_rounding(least, first, rounding)
            goals = np.maximum(run.tol * run.b_norms, np.minimum(rounding, first / LEAST_REDUCTION))
            active &= (norms > goals) & ~has_stagnated
            excess = float(ratio(norms, goals).max(initial=0, where=active))
            run.record(ratio(norms, run.b_norms), x, excess)
            if run.is_over or not active.any():
                break
        is_spoilt = has_stagnated | has_rebounded(norms, least, first, eps(x.dtype))
        return np.where(is_spoilt, best, x), best

    def _fixed_steps(self, system: "PSDSystem", x: Array, r: Array, run: "Run") -> Array:
        """Run the recurrence until the steps are spent, and return its last iterate."""
        least = column_norms(r)
        best = x
        active = least > 0
        updates = self._updates(system, r, active)
        while not run.is_over:
            change: Array | int = 0
            if active.any():
                change, r = next(updates, (0, r))
            x = np.where(active, x + change, x)
            norms = column_norms(r)
            best = np.where(active & (norms < least), x, best)
            least = np.minimum(norms, least)

            # A rebound from rounding level is a breakdown: it leads into the null space.
            was_near = least < NEAR_ROUNDING * system.rounding(best)
            has_broken_down = was_near & (norms > NEAR_ROUNDING * least)
            x = np.where(has_broken_down, best, x)
            active &= ~has_broken_down
            run.record(ratio(np.where(active, norms, least), run.b_norms), x, math.inf)
        return x

    def _has_converged(self, system: "PSDSystem", b: Array, r: Array, run: "Run") -> bool:
        """Judge the true residual, as it is and with the rows equilibrated. Warn if it fails."""
        name = type(self).__name__
        error = run.worst_error(r)
        if error > run.tol:
            limit = "maxiter" if run.steps == run.maxiter else "tol"
            warn_unconverged(
                f"{name} reached a relative residual of {error:.2e}, not tol={run.tol:.2e}, in "
                f"{run.steps} steps. Raise {limit}."
            )
            return False

        equilibrated = system.equilibrated_error(r, b)
        if equilibrated > max(run.tol, eps(b.dtype)) ** 0.5:
            warn_unconverged(
                f"{name} met tol={run.tol:.2e} only in the largest rows of G: with the rows "
                f"equilibrated, the relative residual is {equilibrated:.2e}. Use rn.solve_psd."
            )
            error = equilibrated
        return error <= run.tol


def is_near_rounding(least: Any, first: Any, rounding: Any) -> Any:
    """Tell whether a residual has fallen from `first` to about the least that can be expected.

    Errors in the null space of a singular G keep it above rounding level, and then make it grow.
    """
    return NEAR_ROUNDING * least < np.minimum(NEAR_ROUNDING**2 * rounding, first)


def has_rebounded(last: Any, least: Any, first: Any, unit: float) -> Any:
    """Tell whether a residual fell far and then grew again: x has moved into the null space."""
    return (least < unit**0.5 * first) & (last > NEAR_ROUNDING * least)


class Run:
    """The limits of one solve, and the history of its steps.

    It works on columns that are those of h times `units`, and have the norms `b_norms`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        units: Array,
        b_norms: Array,
        tol: float,
        maxiter: int,
        step_cost: float,
    ) -> None:
        self._shape = shape
        self._units = units
        self.b_norms = b_norms
        self.tol = tol
        self.maxiter = maxiter
        self._step_cost = step_cost
        self._history: list[Any] = []
        self.is_over = not maxiter or is_stopped()

    @property
    def steps(self) -> int:
        """How many have been recorded."""
        return len(self._history)

    def worst_error(self, r: Array) -> float:
        """Return the largest relative residual."""
        return float(ratio(column_norms(r), self.b_norms).max())

    def record(self, errors: Any, x: Array, excess: float) -> None:
        """Note a step's relative residuals. The worst has yet to fall by the factor `excess`."""
        self._history.append(errors)
        is_told_to_stop = report(errors, iterate=lambda: self._unscaled(x))
        self.is_over = is_told_to_stop or len(self._history) == self.maxiter
        if not self.is_over:
            spend(self._step_cost, excess)

    def result(self, x: Array, *, converged: bool) -> Iterate:
        """Return x as the answer for the caller's h."""
        history = np.hstack([[], *self._history]).reshape(-1, *self._shape[1:])
        x = self._unscaled(x)
        return Iterate(x=x, iterations=self.steps, converged=converged, history=history)

    def _unscaled(self, x: Array) -> Array:
        return scale(x.reshape(self._shape[0], -1), 1 / self._units).reshape(self._shape)


class PSDSystem:
    """G and M, and `G_norm`: a lower bound on ‖G‖, which each product may raise."""

    def __init__(self, G: MatrixLike, M: MatrixLike | None) -> None:
        self.G = G if isinstance(G, SelfAdjoint) else as_hermitian(G, as_generator(0), "G")
        self.M = None if M is None else as_operator(M, name="M")
        if self.M is not None and self.M.shape != self.G.shape:
            raise ValueError(f"M must have the shape of G, {self.G.shape}, not {self.M.shape}")
        self.G_norm = self.G.singular_bounds[1] / 2 if self.G.singular_bounds else 0.0

    def preconditioned(self, r: Array) -> Array:
        """Return Mr, in columns of about unit length."""
        z = normalised(r)
        if self.M is None:
            return z
        return normalised((self.M @ z).astype(r.dtype, copy=False))

    def product(self, P: Array) -> Array:
        """Return GP, for columns of at most unit length."""
        Q = self.G @ P
        self.G_norm = max(self.G_norm, float(column_norms(Q).max(initial=0)))
        return Q

    def are_positive(self, curvatures: Array, like: Array) -> Array:
        """Tell which Rayleigh quotients exceed rounding; refuse plainly negative ones."""
        check_semidefinite(curvatures, self.G, self.G_norm)
        return curvatures > eps(like.dtype) * self.G_norm

    def may_be_singular(self, like: Array) -> bool:
        """Tell whether nothing is known that keeps the eigenvalues above rounding."""
        low, _ = self.G.singular_bounds or (0.0, 0.0)
        return low <= 2 * eps(like.dtype) * self.G_norm

    def equilibrated_error(self, r: Array, b: Array) -> float:
        """Return the relative residual with the rows alike, if G's are far from it; else 0."""
        sizes = known_row_sizes(self.G)
        if sizes is None:
            return 0.0
        least = sizes.min(initial=np.inf, where=sizes > 0)
        if least >= sizes.max() / _GRADED:
            return 0.0
        with np.errstate(under="ignore"):
            weights = ratio(least, sizes[:, None])
            return float(ratio(column_norms(weights * r), column_norms(weights * b)).max())

    def rounding(self, x: Array) -> Array:
        """Return about the least residual that can be computed for `x`, if h has length 1."""
        return 2 * eps(x.dtype) * (3 + self.G_norm * column_norms(x))


def normalised(X: Array) -> Array:
    """Bring each column near unit length, exactly: by a power of two."""
    return scale(X, unit_scale(column_norms(X), X.dtype))
