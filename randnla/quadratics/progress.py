"""The rule by which every solver of a square system stops, and iterative refinement."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.core.checks import check_tolerance, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.scaling import ratio, unit_scale
from randnla.core.starts import check_limits, has_fixed_steps, is_taken_as_given
from randnla.core.types import Array, ArrayLike, DType, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.quadratics.equilibration import ResidualMetric

_REFINEMENTS = 30
_ROUNDING = 16  # times the rounding level: allowed in a residual, besides √n for its sums
_MARGIN = 2  # on the size of the terms aᵢⱼxⱼ, which is known only from the sizes of the columns
_TINY = 1e-300  # in place of a divisor of zero


def is_definite(mu: float, size: float, dtype: DType) -> bool:
    """Tell whether μ alone keeps G + μI, of norm about `size`, from being singular to rounding."""
    return mu > 2 * eps(dtype) * size


class Progress:
    """An iterate `x` with its recomputed residual `r`, and the best so far, for a rescaled b.

    The residual must meet `tol` in each norm of the metric, though in the equilibrated one rounding
    level will do. Without `tol` it must be at rounding level in each. Unless A `is_regular`, it
    must then be below eps^¼ of b too, for a huge x would put any residual at that level.

    If the number of steps `is_fixed`, every correction is kept, and no column is ever finished.
    """

    def __init__(
        self,
        A: Operator,
        b: ArrayLike,
        tol: float | None,
        maxiter: int | None,
        metric: ResidualMetric | None = None,
    ) -> None:
        self._given = check_vectors(b, "b", A.shape[0], A)
        self.A = A
        self.tol, self.maxiter = check_limits(tol, maxiter)
        self.is_fixed = has_fixed_steps(self.tol)
        self.dtype = np.result_type(A.dtype, self._given)
        self.metric = metric or ResidualMetric.of(A)
        columns = self._given.astype(self.dtype, copy=False).reshape(A.shape[0], -1)
        # Where the rows are graded, b and x share the range between them.
        self._units = unit_scale(np.sqrt(self.metric.norms(columns))[[0, -1]].prod(0), self.dtype)
        self._b = blocks.scale(columns, self._units)
        self.x = np.zeros((A.shape[1], columns.shape[1]), self.dtype)
        self.r = self._b.copy()
        self.is_regular = False
        self.in_double = False
        self.iterations = 0
        self.entry_error = 0.0  # of A, relative to its rows, where that is known to exceed eps
        # Each has a row for each norm, and a column for each right-hand side.
        self._b_norms = self.metric.norms(self._b)
        self._r_norms = self._b_norms.copy()
        self._least = self._b_norms.copy()
        self._rounding = eps(self.dtype) * self._b_norms
        self._best = np.zeros(self.x.shape, self.dtype), self._r_norms.copy(), self._rounding.copy()

    def start_from(self, x0: ArrayLike | None) -> None:
        """Take a guess, where it is better than zero or must be taken as given."""
        if x0 is not None:
            x0 = check_vectors(x0, "x0", self.A.shape[1], self.A)
            if x0.shape[1:] != self._given.shape[1:] or not np.can_cast(
                x0.dtype, self.dtype, "same_kind"
            ):
                raise ValueError(f"x0, a {x0.dtype} of shape {x0.shape}, does not go with A and b")
            guess = blocks.scale(x0.astype(self.dtype).reshape(len(x0), -1), self._units)
            columns = np.arange(guess.shape[1])
            self.correct(guess, columns, always=is_taken_as_given(x0))
            if is_taken_as_given(x0):  # It is as if zero had never been there.
                self._least = self._r_norms.copy()
                self._remember(columns)

    def warm_start(self, x0: Array | None, mu: float, image: Array | None = None) -> None:
        """Do so for A = G + μI and a checked guess, unless its own rounding would do harm.

        A huge guess could overflow. If A may be singular, a large one may also lie in the null
        space, where no correction would shrink it. `image` is A·x0, if that is known.
        """
        if x0 is None:
            return
        if is_taken_as_given(x0) and image is None:
            self.start_from(x0.reshape(len(x0), *self._given.shape[1:]))
            return
        unit = eps(self.dtype)
        limit = 1 if is_definite(mu, self.metric.size, self.dtype) else self.tol or unit**0.5
        with np.errstate(all="ignore"):
            guess = (x0.reshape(len(x0), -1) * self._units).astype(self.dtype)
            rounding = unit * self.metric.terms(self.A, guess)[-1]
        J = np.flatnonzero((rounding < limit * self._b_norms[-1]) & guess.any(axis=0))
        if len(J):
            image = None if image is None else (image.reshape(guess.shape) * self._units)[:, J]
            self.correct(guess[:, J], J, image=image)

    def correct(
        self, dx: Array, columns: Array, *, always: bool = False, image: Array | None = None
    ) -> Array:
        """Add a correction where it helps, or `always`. `image` is A times the new x, if known.

        Return the new residuals over the least so far, in the norm that gained the most.
        """
        with np.errstate(all="ignore"):
            x = (self.x[:, self._taken(columns)] + dx).astype(self.dtype, copy=False)
        if not blocks.is_finite(x):
            return np.full(len(columns), np.inf)
        precise = np.result_type(x, np.float64) if self.in_double else self.dtype
        image = self.A @ x.astype(precise, copy=False) if image is None else image
        r = self._b[:, self._taken(columns)] - image
        del image
        norms = self.metric.norms(r)
        rounding = eps(self.dtype) * (self._b_norms[:, columns] + self.metric.terms(self.A, x))
        change = ratio(norms, self._least[:, columns]).min(axis=0)
        kept = (always or self.is_fixed) | (change < 1) | self._passes(norms, rounding, columns)
        J = columns[kept]
        if len(J) == self.x.shape[1]:
            self.x = x
            self.r = r.astype(self.dtype, copy=False)
        else:
            self.x[:, J], self.r[:, J] = x[:, kept], r[:, kept]
        self._r_norms[:, J], self._rounding[:, J] = norms[:, kept], rounding[:, kept]
        self._least = np.minimum(self._least, self._r_norms)
        is_best = self._badness(self._r_norms, self._rounding) < self._badness(*self._best[1:])
        self._remember(is_best | self.is_fixed)
        return np.asarray(change)

    def refine(self, inverse: Callable[[Array], Array]) -> None:
        """Solve by an approximate inverse, and correct for as long as that halves the residual."""
        check_tolerance(self.tol)  # A direct solver has no steps to fix.
        columns = self.unconverged() if self.x.any() else np.arange(self.x.shape[1])
        if not len(columns):
            return
        for step in range(1 + (_REFINEMENTS if self.maxiter is None else self.maxiter)):
            with np.errstate(all="ignore"):
                dx = inverse(self.r[:, self._taken(columns)])
            with quiet_blas(self.A.stored_entries):
                change = self.correct(dx, columns, always=not step)
                self.iterations = step
            if self.is_regular and not step:  # It is nearer than zero, whatever its residual.
                self._remember(columns)
            columns = np.intersect1d(columns[(change < 0.5) | (not step)], self.unfinished())
            if not len(columns) or report(self.error(), iterate=self.iterate):
                break

    def trust_if_settled(self, inverse: Callable[[Array], Array], drift: float) -> None:
        """Take A to be regular if refinement would move no solution by more than `drift` of it.

        In single precision, the rounding of x alone may have undone the solve, so b must show it.
        """
        with np.errstate(all="ignore"):
            dx = inverse(self.r)
        moved, whole = (self.metric.terms(self.A, x)[-1] for x in (dx, self.x))
        is_solved = self._r_norms[-1] <= drift * self._b_norms[-1]
        if (moved <= drift * whole).all() and (self.metric.rows is not None or is_solved.all()):
            self.is_regular = True
            self._remember(self._passes(self._r_norms, self._rounding))

    def iterate(self, dx: Any = 0, columns: Array | slice = slice(None)) -> Array:
        """Return x in the user's terms, for a monitor; with dx added to some of its columns."""
        x = np.array(self.x)
        x[:, columns] += dx
        return blocks.scale(x, 1 / self._units).reshape(-1, *self._given.shape[1:])

    def excess(self) -> Array:
        """Return the factor by which each residual has yet to fall."""
        goal = 2 * self._rounding
        if self.tol is not None:
            goal[0] = 0
            goal = np.maximum(goal, self.tol * self._b_norms)
        return np.asarray(ratio(self._r_norms, np.maximum(goal, _TINY)).max(axis=0))

    def unfinished(self) -> Array:
        """Return the columns that have not met `tol`, or else the least that can be computed."""
        return np.flatnonzero((self.excess() > 1) | self.is_fixed)

    def unconverged(self) -> Array:
        """Return those of them that are not safely converged, as the rounding is an estimate."""
        failing = np.flatnonzero(~self._passes(self._r_norms, self._rounding / _MARGIN))
        return np.intersect1d(failing, self.unfinished())

    def error(self) -> Array:
        """Return the relative residuals, each in its worse norm."""
        return np.asarray(ratio(self._r_norms, self._b_norms).max(axis=0))

    def best_error(self) -> Array:
        """Return those of the best iterates, or 0 where they have converged."""
        return np.maximum(self._badness(*self._best[1:]), 0)

    def is_spent(self) -> bool:
        """Tell whether every column has reached working precision, whatever `tol` is."""
        return bool((self._best[1] <= self._floor(self._best[2])).all())

    def diagnostics(self, algorithm: object, advice: str) -> dict[str, Any]:
        """Judge the best solution, and return the fields of a result.

        Unless the steps were fixed, it is reported as the last, with a warning if it falls short.
        """
        x, r, rounding = self._best
        converged = bool(self._passes(r, rounding).all())
        if not (converged or self.is_fixed):
            if (r <= self._allowance * rounding).all():
                advice = "That is rounding level for this matrix, which may be singular. Raise tol."
            plain, scaled = ratio(r, self._b_norms).max(axis=1)[[0, -1]]
            aside = f" ({scaled:.2e} with its rows equilibrated)" if scaled > plain else ""
            target = "working precision" if self.tol is None else f"tol={self.tol:.2e}"
            warn_unconverged(
                f"{type(algorithm).__name__} reached a relative residual of {plain:.2e}{aside}, "
                f"not {target}. {advice}"
            )
        with np.errstate(over="ignore"):
            x = blocks.scale(x, 1 / self._units)
            residual = r[0] / self._units
        if not blocks.is_finite(x):
            raise OverflowError(f"the solution is too large for {x.dtype}; rescale the system")
        x = x[:, 0] if self._given.ndim == 1 else x
        if not self.is_fixed:
            report(ratio(r[0], self._b_norms[0]), iterate=x)
        return {
            "x": x,
            "residual_norm": float(residual[0]) if self._given.ndim == 1 else residual,
            "iterations": self.iterations,
            "converged": converged,
            "algorithm": algorithm,
        }

    def judge(self, x: Array, algorithm: object, advice: str) -> dict[str, Any]:
        """Give the `diagnostics` on a solution that was found elsewhere, however poor it is."""
        columns = np.arange(self.x.shape[1])
        self.correct(blocks.scale(x.reshape(len(x), -1), self._units), columns, always=True)
        self._remember(columns)
        return self.diagnostics(algorithm, advice)

    def _taken(self, columns: Array) -> Array | slice:
        """Turn ascending columns, or a mask, into a slice if they are all: that copies nothing."""
        count = np.count_nonzero(columns) if columns.dtype == bool else len(columns)
        return slice(None) if count == self.x.shape[1] else columns

    def _remember(self, columns: Array) -> None:
        taken = self._taken(columns)
        for best, now in zip(self._best, (self.x, self._r_norms, self._rounding), strict=True):
            best[:, taken] = now[:, taken]

    @property
    def _allowance(self) -> float:
        """Allow for the rounding of sums of n terms, and for that which the entries came with."""
        return _ROUNDING + math.sqrt(len(self.x)) + self.entry_error / eps(self.dtype)

    def _floor(self, rounding: Array, columns: Array | slice = slice(None)) -> Array:
        floor = self._allowance * rounding
        if not self.is_regular:
            floor[-1] = np.minimum(floor[-1], eps(self.dtype) ** 0.25 * self._b_norms[-1, columns])
        return floor

    def _passes(self, r: Array, rounding: Array, columns: Array | slice = slice(None)) -> Array:
        limit = self._floor(rounding, columns)
        if self.tol is not None:
            limit[0] = 0
            limit = np.maximum(limit, self.tol * self._b_norms[:, columns])
        return np.asarray((r <= limit).all(axis=0))

    def _badness(self, r: Array, rounding: Array) -> Array:
        """Rank iterates by relative residual, with those that pass below zero."""
        beyond = r.copy()
        beyond[:-1] -= self._allowance * rounding[:-1]  # Huge rows may never do better.
        errors = ratio(beyond, self._b_norms).max(axis=0)
        return np.where(self._passes(r, rounding), -1 / np.maximum(errors, _TINY), errors)


def is_at_rounding(A: Operator, b: Array, x: Array) -> bool:
    """Tell whether x solves Ax = b to working precision, so that no method could do better."""
    progress = Progress(A, b, None, None)
    progress.start_from(x)
    return progress.is_spent()
