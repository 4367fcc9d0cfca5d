"""Preconditioned conjugate gradients for positive semidefinite systems."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, frozen
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.iterative import Iterate
from randnla.classical.normal_cg import real_dots
from randnla.classical.span import Span
from randnla.classical.vectors import Vectors
from randnla.core.algorithm import Algorithm
from randnla.core.budget import spend
from randnla.core.calls import is_stopped
from randnla.core.checks import check_count, check_real, check_vectors
from randnla.core.components import stands_for_call
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed, report
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.starts import has_fixed_steps
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, eps
from randnla.operators.base import Operand, Operator
from randnla.operators.blocks import add, inner, scale, times
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cg_step
from randnla.operators.views.hermitian import (
    SelfAdjoint,
    as_hermitian,
    check_semidefinite,
    known_row_sizes,
)

_GRADED = 1e4  # A diagonal that spans less cannot hide much of the residual.
# The errors in the null space of a singular G keep the residual above rounding level, and then
# make it grow. So a sweep also ends so near that level, once so many steps have brought nothing.
_NEAR = 64
_IDLE = 16
LEAST_PATIENCE = 10  # steps. The first say little about the rate.
PATIENCE = 1 / 16  # of what an iteration is worth: all that a trial takes, if it fails plainly
_LEAST_FALL = 8  # Even near rounding level, a sweep aims to divide the residual by this.
_MAX_GROWTH = 100  # of the residual, in a sweep that was cut short; more is divergence
_FAR = 100  # A residual of so many times rounding level, or the tolerance, is well clear of it.
_LEAST_TOL = 8  # eps: a smaller tolerance is taken to be out of reach
_MAX_GAIN_POWER = 0.9  # of 1/eps: the most that a residual's fall is taken to magnify its errors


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


def is_plain_pcg(solver: PSDSolver) -> bool:
    """Tell whether it is PCG on each column alone, so that a driver may group them as it likes."""
    return stands_for_call(solver, "_is_plain_pcg")


class _Restarting(PSDSolver):
    """Runs a recurrence, and again from the recomputed residual for as long as that helps."""

    @abstractmethod
    def _changes(self, system: "_System", r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a change of x and the new residual, until there is no direction left.

        The caller switches columns off in `active` as they finish.
        """

    def _run(self, system: "_System", x: Array, r: Array, aim: "_Aim") -> tuple[Array, Array]:
        """Run the recurrence once. Return its last iterate, and that of the least residual."""
        before = column_norms(r)
        active = aim.going.copy()
        best = x
        least = before
        sizes = before
        idle = np.zeros(len(before))
        is_stuck = np.zeros_like(active)
        for change, recurred in self._changes(system, r, active):
            x = x + change
            sizes = column_norms(recurred)
            is_best = sizes < least
            best = x if is_best.all() else np.where(is_best, x, best)
            least = np.minimum(sizes, least)
            idle = np.where(is_best, 0, idle + 1)
            rounding = system.rounding(x)
            is_stuck = (idle > _IDLE) & (_NEAR * least < np.minimum(_NEAR**2 * rounding, before))
            goals = np.maximum(aim.tol * aim.lengths, np.minimum(rounding, before / _LEAST_FALL))
            active &= (sizes > goals) & ~is_stuck
            excess = float(ratio(sizes, goals).max(initial=0, where=active))
            if aim.ends_with(ratio(sizes, aim.lengths), x, excess) or not active.any():
                break
        # So far down, an iterate that is much worse than the best has drifted into the null space.
        has_drifted = (least < eps(x.dtype) ** 0.5 * before) & (sizes > _NEAR * least)
        return np.where(is_stuck | has_drifted, best, x), best

    def _fixed_steps(self, system: "_System", x: Array, r: Array, aim: "_Aim") -> Array:
        """Run the recurrence until the steps are spent, and return its last iterate."""
        moving = column_norms(r) > 0
        changes = self._changes(system, r, moving)
        best = x
        least = column_norms(r)
        while not aim.is_over:
            change, r = next(changes, (0, r)) if moving.any() else (0, r)
            x = np.where(moving, x + change, x)
            sizes = column_norms(r)
            best = np.where(moving & (sizes < least), x, best)
            least = np.minimum(sizes, least)
            # A rebound from rounding level is a breakdown: it leads into the null space.
            has_broken_down = (least < _NEAR * system.rounding(best)) & (sizes > _NEAR * least)
            x = np.where(has_broken_down, best, x)
            moving &= ~has_broken_down
            aim.ends_with(ratio(np.where(moving, sizes, least), aim.lengths), x, math.inf)
        return x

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
        system = _System(G, M)
        G = system.G
        tol = check_real(tol, "tol")
        maxiter = check_count(maxiter, "maxiter", 0)
        h = check_vectors(h, "h", G.shape[0], G)
        start = np.zeros_like(h) if x0 is None else check_vectors(x0, "x0", len(h), G)
        if start.shape != h.shape:
            raise ValueError(f"x0 of shape {start.shape} does not go with h of shape {h.shape}")
        dtype = np.result_type(G.dtype, h, start)
        b, x = (np.array(v, dtype).reshape(len(h), -1) for v in (h, start))
        units = unit_scale(column_norms(b), dtype)
        is_fixed = has_fixed_steps(tol)
        b = scale(b, units)
        x = scale(x, units * (b.any(axis=0) | is_fixed))
        r = b - G @ x if x.any() else b.copy()
        lengths = column_norms(b)
        going = column_norms(r) > tol * lengths
        step_cost = cg_step(evolve(Size.of(G), sides=b.shape[1]))  # M is taken to cost far less.
        aim = _Aim(going, lengths, tol, maxiter, step_cost)
        spend(0.0, float(ratio(column_norms(r), lengths).max()) / max(tol, eps(dtype)))
        aim.unscaled = lambda x: scale(x.reshape(len(h), -1), 1 / units).reshape(h.shape)
        history = aim.history
        with quiet_blas(G.stored_entries), np.errstate(under="ignore"):
            if is_fixed:
                x = self._fixed_steps(system, x, r, aim)
                return aim.result(x, h, converged=not going.any())
            while going.any() and not aim.is_over:
                before = column_norms(r)
                y, best = self._run(system, x, r, aim)
                s = b - G @ y
                after = column_norms(s)
                # Cut short, CG has lowered the energy even if not the residual. But if h is outside
                # the range of G, it diverges.
                allowed = before * (_MAX_GROWTH if aim.is_over else 1)
                has_diverged = after > allowed
                if has_diverged.any():
                    y = np.where(has_diverged, best, y)
                    s = b - G @ y
                    after = column_norms(s)
                is_better = (after < before) | ((after > _FAR * system.rounding(y)) & ~has_diverged)
                x, r = np.where(is_better, y, x), np.where(is_better, s, r)
                # Chasing rounding errors would send x along the null space, if there is one.
                is_far = (after > _FAR * tol * lengths) | (tol < _LEAST_TOL * eps(dtype))
                is_hopeless = is_far & (after <= 4 * system.rounding(y)) & system.may_be_singular(y)
                going &= (after > tol * lengths) & (after < before / 2) & ~is_hopeless
        worst = float(ratio(column_norms(r), lengths).max())
        if worst > tol:
            limit = "maxiter" if len(history) == maxiter else "tol"
            warn_unconverged(
                f"{type(self).__name__} reached a relative residual of {worst:.2e}, not "
                f"tol={tol:.2e}, in {len(history)} steps. Raise {limit}."
            )
        elif (hidden := system.equilibrated_error(r, b)) > max(tol, eps(dtype)) ** 0.5:
            worst = hidden
            warn_unconverged(
                f"{type(self).__name__} met tol={tol:.2e} only in the largest rows of G: with the "
                f"rows equilibrated, the relative residual is {hidden:.2e}. Use rn.solve_psd."
            )
        return aim.result(x, h, converged=worst <= tol)


class _Aim:
    """When a solve is to end: columns that are `going` need residuals of `tol` times `lengths`."""

    unscaled: Callable[[Array], Array]  # puts an iterate in the caller's units and shape

    def __init__(
        self,
        going: Array,
        lengths: Array,
        tol: float,
        maxiter: int,
        step_cost: float,
    ) -> None:
        self.going = going
        self.lengths = lengths
        self.tol = tol
        self._maxiter = maxiter
        self._step_cost = step_cost
        self.history: list[Any] = []
        self.is_over = not maxiter or is_stopped()

    def ends_with(self, errors: Any, x: Array, excess: float) -> bool:
        """Record the relative residuals of a step, and tell whether it has to be the last.

        The worst has yet to fall by the factor `excess`.
        """
        self.history.append(errors)
        self.is_over = (
            report(errors, iterate=lambda: self.unscaled(x)) or len(self.history) == self._maxiter
        )
        if not self.is_over:
            spend(self._step_cost, excess)
        return self.is_over

    def result(self, x: Array, h: Array, *, converged: bool) -> Iterate:
        """Return x as the answer for the caller's h."""
        history = np.hstack([[], *self.history]).reshape(-1, *h.shape[1:])
        steps = len(self.history)
        return Iterate(x=self.unscaled(x), iterations=steps, converged=converged, history=history)


class _System:
    """G and M, and the most that G has been seen to stretch a vector."""

    def __init__(self, G: MatrixLike, M: MatrixLike | None) -> None:
        self.G = G if isinstance(G, SelfAdjoint) else as_hermitian(G, as_generator(0), "G")
        self.M = None if M is None else as_operator(M, name="M")
        if self.M is not None and self.M.shape != self.G.shape:
            raise ValueError(f"M must have the shape of G, {self.G.shape}, not {self.M.shape}")
        self.size = self.G.singular_bounds[1] / 2 if self.G.singular_bounds else 0.0

    def direction(self, r: Array) -> Array:
        """Return Mr, in columns of about unit length."""
        z = r if self.M is None else (self.M @ _normalised(r)).astype(r.dtype, copy=False)
        return _normalised(z)

    def product(self, P: Array) -> Array:
        """Return GP, for columns of at most unit length."""
        Q = self.G @ P
        self.size = max(self.size, float(column_norms(Q).max(initial=0)))
        return Q

    def usable(self, curvatures: Array, like: Array) -> Array:
        """Tell which Rayleigh quotients exceed rounding; refuse plainly negative ones."""
        check_semidefinite(curvatures, self.G, self.size)
        return curvatures > eps(like.dtype) * self.size

    def may_be_singular(self, like: Array) -> bool:
        """Tell whether nothing is known that keeps the eigenvalues above rounding."""
        return (self.G.singular_bounds or (0.0,))[0] <= 2 * eps(like.dtype) * self.size

    def equilibrated_error(self, r: Array, b: Array) -> float:
        """Return the relative residual with the rows alike, if G's are far from it; else 0."""
        d = known_row_sizes(self.G)
        if d is None:
            return 0.0
        least = d.min(initial=np.inf, where=d > 0)
        if least >= d.max() / _GRADED:
            return 0.0
        with np.errstate(under="ignore"):
            weights = ratio(least, d[:, None])
            return float(ratio(column_norms(weights * r), column_norms(weights * b)).max())

    def rounding(self, x: Array) -> Array:
        """Return about the least residual that can be computed for `x`, if h has length 1."""
        return 2 * eps(x.dtype) * (3 + self.size * column_norms(x))


@frozen(kw_only=True)
class PCG(_Restarting):
    """Preconditioned conjugate gradients: the usual choice.

    Several right-hand sides share each product, but nothing else. It holds only a few vectors, and
    `converged` rests on the recomputed residual. It is withheld if equilibrating the rows of G
    leaves a residual above √tol: then a few huge rows hid the others.

    References
    ----------
    Hestenes and Stiefel (1952). Methods of conjugate gradients for solving linear systems.
    """

    _is_plain_pcg: ClassVar[bool] = True

    @override
    def _changes(self, system: _System, r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        p = system.direction(r)
        while True:
            p = scale(p, active)
            q = system.product(p)
            curvature = real_dots(p, q)
            active &= system.usable(curvature, p)
            alpha = ratio(real_dots(p, r), curvature * active)
            yield scale(p, alpha), (r := add(r, q, -alpha))
            z = system.direction(r)
            p = _normalised(add(z, p, -ratio(real_dots(q, z), curvature * active)))

    @override
    def _run(self, system: _System, x: Array, r: Array, aim: _Aim) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            ends = _vector_sweep(system, x, r, aim) if r.shape[1] == 1 else None
        return ends or super()._run(system, x, r, aim)


@frozen(kw_only=True)
class BlockPCG(_Restarting):
    """Block PCG, in which right-hand sides share one Krylov space: fewer steps when there are many.

    Dependent directions are dropped, so it cannot break down. It holds only a few vectors for each.

    References
    ----------
    O'Leary (1980). The block conjugate gradient algorithm and related methods. Ji and Li (2017).
    A breakdown-free block conjugate gradient method.
    """

    @override
    def _changes(self, system: _System, r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        # Finished columns stay on: dropping them would spoil the conjugacy.
        columns = slice(None) if active.all() else active.copy()
        share = active.astype(r.real.dtype)
        first = column_norms(r[:, columns])
        Z = system.direction(r[:, columns])
        gains = np.ones_like(first)
        # A combination that has converged is only the first residual's rounding errors. If G is
        # singular, they lead into its null space.
        while (P := Span(Z, np.clip(gains, 1, eps(r.dtype) ** -_MAX_GAIN_POWER)).Q).size:
            Q = system.product(P)
            d, W = np.linalg.eigh(inner(P, Q))
            kept = system.usable(d, P)
            if not kept.any():
                return
            inverse = (W[:, kept] / d[kept]) @ W[:, kept].conj().T
            alpha = inverse @ inner(P, r) * share
            yield times(P, alpha), (r := r - times(Q, alpha))
            Z = system.direction(r[:, columns])
            gains = ratio(first, column_norms(r[:, columns]))
            Z -= times(P, inverse @ inner(Q, Z))


def _vector_sweep(system: _System, x: Array, r: Array, aim: _Aim) -> tuple[Array, Array] | None:
    """Do as `PCG` does for one column, in place. Decline if G or M is near the range's ends."""
    G = system.G
    M = system.M
    v = Vectors(r.dtype)
    unit = eps(r.dtype)
    dot = v.dot
    length = float(aim.lengths[0])
    before = float(column_norms(r)[0])
    x, r = x[:, 0].copy(), r[:, 0] / before  # x takes its steps `before` times as long.
    p = r.copy() if M is None else v.flat(M.product(r[:, None]))
    q = v.flat(G.product(p[:, None]))
    if not (v.is_safe(dot(p, p)) and v.is_safe(dot(q, q))):
        return None
    best = x
    least = before
    size = before
    idle = 0
    while square := dot(p, p):
        curvature = dot(p, q)
        stretch = math.sqrt(dot(q, q) / square)
        if not math.isfinite(stretch):
            system.product(system.direction(r[:, None]))  # The checks say what is wrong.
            break
        system.size = max(system.size, stretch)
        if curvature <= unit * system.size * square:
            system.usable(np.array([curvature / square]), r)
            break
        alpha = dot(p, r) / curvature
        v.add(r, q, -alpha)
        size = before * math.sqrt(dot(r, r))
        if size < least:
            best = x
            least = size
            idle = 0
        else:
            best = x.copy() if best is x else best
            idle = idle + 1
        v.add(x, p, alpha * before)
        rounding = 2 * unit * (3 + system.size * math.sqrt(dot(x, x)))
        goal = max(aim.tol * length, min(rounding, before / _LEAST_FALL))
        if aim.ends_with(size / length, x, size / goal) or size <= goal:
            break
        if idle > _IDLE and _NEAR * least < min(_NEAR**2 * rounding, before):
            return best[:, None], best[:, None]
        z = r if M is None else v.flat(M.product(r[:, None]))
        v.scale(p, -dot(q, z) / curvature)
        v.add(p, z, 1.0)
        q = v.flat(G.product(p[:, None]))
    has_drifted = least < unit**0.5 * before and size > _NEAR * least
    return (best if has_drifted else x)[:, None], best[:, None]


def _normalised(X: Array) -> Array:
    return scale(X, unit_scale(column_norms(X), X.dtype))
