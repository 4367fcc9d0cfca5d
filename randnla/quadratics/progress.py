"""The rule by which every solver of a square system stops, and the loops that correct x."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.core.calls import is_stopped
from randnla.core.checks import check_tolerance, check_vectors
from randnla.core.errors import warn_unconverged
from randnla.core.events import iterates_as, report
from randnla.core.scaling import ratio, unit_scale
from randnla.core.starts import check_limits, has_fixed_steps, is_taken_as_given
from randnla.core.types import Array, ArrayLike, DType, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.quadratics.equilibration import ResidualMetric

WITHIN_TOL = 0.9  # of the tolerance: what an iteration aims at, as its own residual is not exact
_WELL_WITHIN = 0.1  # the same, after a miss
_STALLED_POWER = 0.25  # A first solve that gains under this share of the digits has given up.
_REFINEMENTS = 30
_MOST_STEPS = 50_000
_STEPS_PER_UNKNOWN = 10  # Rounding delays what would end in n steps,
_EXTRA_STEPS = 100  # and most of all when n is small.
_ROUNDING = 16  # times the rounding level: allowed in a residual, besides √n for its sums
_MARGIN = 2  # on the size of the terms aᵢⱼxⱼ, which is known only from the sizes of the columns
_TINY = 1e-300  # in place of a divisor of zero

# It takes residuals, the factor to lower them by, and the most steps. It returns the change of x,
# and the steps that it took.
Correction = Callable[[Array, float, int], tuple[Array, int]]


def rounding_allowance(n: int) -> float:
    """Return by what factor a sum of n terms may exceed the rounding of one."""
    return _ROUNDING + math.sqrt(n)


def most_steps(n: int, maxiter: int | None) -> int:
    """Return `maxiter`, or else the steps after which an iteration is not going to converge."""
    if maxiter is not None:
        return maxiter
    return min(_STEPS_PER_UNKNOWN * n + _EXTRA_STEPS, _MOST_STEPS)


def is_definite(mu: float, size: float, dtype: DType) -> bool:
    """Tell whether μ alone keeps G + μI, of norm about `size`, from being singular to rounding."""
    return mu > 2 * eps(dtype) * size


class Progress:
    """An iterate `x` with its recomputed residual `r`, and the best so far, for a rescaled b.

    The residual must meet `tol` in each norm of the metric, though in the equilibrated one rounding
    level will do. Without `tol` it must be at rounding level in each. Unless A `is_regular`, it
    must then be below eps^¼ of b too, for a huge x would put any residual at that level.

    If the number of steps `is_fixed`, every correction is kept, and no column is ever finished.

    Attributes
    ----------
    is_regular
        Whether A is known to be nonsingular to working precision.
    in_double
        Whether residuals are computed in double precision, whatever the dtype.
    entry_error
        That of A, relative to its rows, where it is known to exceed eps.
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
        self.is_regular = False
        self.in_double = False
        self.entry_error = 0.0
        self.iterations = 0

        # Scale each column of b to about 1. Where the rows are graded, that is the geometric mean
        # of its two norms, so that b and x share the range between them.
        columns = self._given.astype(self.dtype, copy=False).reshape(A.shape[0], -1)
        roots = np.sqrt(self.metric.norms(columns))
        self._units = unit_scale(roots[0] * roots[-1], self.dtype)
        self._b = blocks.scale(columns, self._units)
        self.x = np.zeros((A.shape[1], columns.shape[1]), self.dtype)
        self.r = self._b.copy()

        # Each has a row for each norm, and a column for each right-hand side.
        self._b_norms = self.metric.norms(self._b)
        self._r_norms = self._b_norms.copy()
        self._least = self._b_norms.copy()
        self._rounding = eps(self.dtype) * self._b_norms

        self._best_x = np.zeros(self.x.shape, self.dtype)
        self._best_norms = self._r_norms.copy()
        self._best_rounding = self._rounding.copy()

    # Where to start.

    def start_from(self, x0: ArrayLike | None) -> None:
        """Take a guess, where it is better than zero or must be taken as given."""
        if x0 is None:
            return
        x0 = check_vectors(x0, "x0", self.A.shape[1], self.A)
        has_dtype = np.can_cast(x0.dtype, self.dtype, "same_kind")
        if x0.shape[1:] != self._given.shape[1:] or not has_dtype:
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

        # The rounding of A·x0 must be below b; or if no step could take it away, below the goal.
        unit = eps(self.dtype)
        limit = self.tol or unit**0.5
        if is_definite(mu, self.metric.size, self.dtype):
            limit = 1
        with np.errstate(all="ignore"):
            guess = (x0.reshape(len(x0), -1) * self._units).astype(self.dtype)
            rounding = unit * self.metric.terms(self.A, guess)[-1]
        J = np.flatnonzero((rounding < limit * self._b_norms[-1]) & guess.any(axis=0))
        if not len(J):
            return
        if image is not None:
            image = (image.reshape(guess.shape) * self._units)[:, J]
        self.correct(guess[:, J], J, image=image)

    # How to correct.

    def correct(
        self, dx: Array, columns: Array, *, always: bool = False, image: Array | None = None
    ) -> Array:
        """Add a correction where it helps, or `always`. `image` is A times the new x, if known.

        Return the new residuals over the least so far, in the norm that gained the most.
        """
        with np.errstate(all="ignore"):
            x = (self.x[:, self._selector(columns)] + dx).astype(self.dtype, copy=False)
        if not blocks.is_finite(x):
            return np.full(len(columns), np.inf)

        # The true residual, and the level that rounding leaves it at: eps·(‖b‖ + ‖|A||x|‖).
        if image is None:
            dtype = np.result_type(x, np.float64) if self.in_double else self.dtype
            image = self.A @ x.astype(dtype, copy=False)
        r = self._b[:, self._selector(columns)] - image
        del image
        norms = self.metric.norms(r)
        rounding = eps(self.dtype) * (self._b_norms[:, columns] + self.metric.terms(self.A, x))

        # Keep the columns that have gained, or that pass.
        change = ratio(norms, self._least[:, columns]).min(axis=0)
        kept = (always or self.is_fixed) | (change < 1) | self._passes(norms, rounding, columns)
        J = columns[kept]
        if len(J) == self.x.shape[1]:
            self.x = x
            self.r = r.astype(self.dtype, copy=False)
        else:
            self.x[:, J] = x[:, kept]
            self.r[:, J] = r[:, kept]
        self._r_norms[:, J] = norms[:, kept]
        self._rounding[:, J] = rounding[:, kept]
        self._least = np.minimum(self._least, self._r_norms)

        score = self._score(self._r_norms, self._rounding)
        is_best = score < self._score(self._best_norms, self._best_rounding)
        self._remember(is_best | self.is_fixed)
        return np.asarray(change)

    def refine(self, inverse: Callable[[Array], Array]) -> None:
        """Solve by an approximate inverse, and correct for as long as that halves the residual."""
        check_tolerance(self.tol)  # A direct solver has no steps to fix.
        columns = self.unconverged() if self.x.any() else np.arange(self.x.shape[1])
        if not len(columns):
            return
        refinements = _REFINEMENTS if self.maxiter is None else self.maxiter
        for step in range(1 + refinements):
            is_first = step == 0  # the solve itself, which is kept whatever its residual
            with np.errstate(all="ignore"):
                dx = inverse(self.r[:, self._selector(columns)])
            with quiet_blas(self.A.stored_entries):
                change = self.correct(dx, columns, always=is_first)
            self.iterations = step
            if is_first and self.is_regular:  # It is nearer than zero, whatever its residual.
                self._remember(columns)

            is_gaining = (change < 0.5) | is_first
            columns = np.intersect1d(columns[is_gaining], self.unfinished())
            if not len(columns) or report(self.error(), iterate=self.iterate):
                break

    def converge(self, correction: Correction) -> None:
        """Solve by an iteration, and again if one norm of the metric hid a residual from another.

        A guess that meets the tolerance is left as it is.
        """
        most = most_steps(len(self.x), self.maxiter)
        if self.is_fixed:
            self._correct_by(correction, self.unfinished(), 0.0, most, always=True)
            return

        is_warm = bool(self.x.any())
        columns = self.unconverged() if is_warm else self.unfinished()
        is_first = True
        while len(columns) and self.iterations < most and not is_stopped():
            if not is_first:
                reduction = _WELL_WITHIN / self.excess()[columns].max()
            elif is_warm:
                reduction = WITHIN_TOL / self.excess()[columns].max()
            else:
                reduction = self.tol or 0
            reduction = max(reduction, eps(self.dtype))
            change = self._correct_by(correction, columns, reduction, most, always=is_first)

            # The solver has done what can be done in its own norm, but for the rounding of a guess,
            # and that of the entries, which it did not see.
            if self.metric.is_even and not is_warm and not self.entry_error:
                break
            least_gain = reduction**_STALLED_POWER if is_first else 0.5
            columns = np.intersect1d(columns[change < least_gain], self.unconverged())
            is_first = False

    def _correct_by(
        self, correction: Correction, columns: Array, reduction: float, most: int, *, always: bool
    ) -> Array:
        """Run an iteration once on some columns, and return what `correct` does."""
        r = self.r[:, columns]
        with iterates_as(partial(self.iterate, columns=columns), r.shape):
            dx, steps = correction(r, reduction, most - self.iterations)
        self.iterations += steps
        return self.correct(dx, columns, always=always)

    def trust_if_settled(self, inverse: Callable[[Array], Array], share: float) -> None:
        """Take A to be regular if refinement would move no solution by more than this share of it.

        In single precision, the rounding of x alone may have undone the solve, so b must show it.
        """
        with np.errstate(all="ignore"):
            dx = inverse(self.r)
        moved = self.metric.terms(self.A, dx)[-1]
        whole = self.metric.terms(self.A, self.x)[-1]
        is_solved = self._r_norms[-1] <= share * self._b_norms[-1]
        if (moved <= share * whole).all() and (self.metric.rows is not None or is_solved.all()):
            self.is_regular = True
            self._remember(self._passes(self._r_norms, self._rounding))

    # Where it stands.

    def iterate(self, dx: Any = 0, columns: Array | slice = slice(None)) -> Array:
        """Return x in the user's terms, for a monitor; with dx added to some of its columns."""
        x = np.array(self.x)
        x[:, columns] += dx
        return blocks.scale(x, 1 / self._units).reshape(-1, *self._given.shape[1:])

    def excess(self) -> Array:
        """Return the factor by which each residual has yet to fall."""
        goal = 2 * self._rounding
        if self.tol is not None:
            goal[0] = 0  # In the plain norm, rounding is no excuse for missing `tol`.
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
        return np.maximum(self._score(self._best_norms, self._best_rounding), 0)

    def has_converged(self) -> bool:
        """Tell whether the best iterates all meet the rule."""
        return bool(self._passes(self._best_norms, self._best_rounding).all())

    def is_at_rounding(self) -> bool:
        """Tell whether every column has reached working precision, whatever `tol` is."""
        return bool((self._best_norms <= self._floor(self._best_rounding)).all())

    def diagnostics(self, algorithm: object, advice: str) -> dict[str, Any]:
        """Judge the best solution, and return the fields of a result.

        Unless the steps were fixed, it is reported as the last, with a warning if it falls short.
        """
        converged = self.has_converged()
        if not (converged or self.is_fixed):
            self._warn(algorithm, advice)

        with np.errstate(over="ignore"):
            x = blocks.scale(self._best_x, 1 / self._units)
            residual_norm = self._best_norms[0] / self._units
        if not blocks.is_finite(x):
            raise OverflowError(f"the solution is too large for {x.dtype}; rescale the system")
        if self._given.ndim == 1:
            x = x[:, 0]
            residual_norm = float(residual_norm[0])

        if not self.is_fixed:
            report(ratio(self._best_norms[0], self._b_norms[0]), iterate=x)
        return {
            "x": x,
            "residual_norm": residual_norm,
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

    def _warn(self, algorithm: object, advice: str) -> None:
        if (self._best_norms <= self._allowance * self._best_rounding).all():
            advice = "That is rounding level for this matrix, which may be singular. Raise tol."
        errors = ratio(self._best_norms, self._b_norms).max(axis=1)
        reached = f"{errors[0]:.2e}"
        if errors[-1] > errors[0]:
            reached += f" ({errors[-1]:.2e} with its rows equilibrated)"
        target = "working precision" if self.tol is None else f"tol={self.tol:.2e}"
        warn_unconverged(
            f"{type(algorithm).__name__} reached a relative residual of {reached}, not {target}. "
            f"{advice}"
        )

    def _selector(self, columns: Array) -> Array | slice:
        """Turn ascending columns, or a mask, into a slice if they are all: that copies nothing."""
        count = np.count_nonzero(columns) if columns.dtype == bool else len(columns)
        return slice(None) if count == self.x.shape[1] else columns

    def _remember(self, columns: Array) -> None:
        """Make the iterate the best so far, in these columns."""
        J = self._selector(columns)
        self._best_x[:, J] = self.x[:, J]
        self._best_norms[:, J] = self._r_norms[:, J]
        self._best_rounding[:, J] = self._rounding[:, J]

    @property
    def _allowance(self) -> float:
        """Allow for the rounding of sums of n terms, and for that which the entries came with."""
        return rounding_allowance(len(self.x)) + self.entry_error / eps(self.dtype)

    def _floor(self, rounding: Array, columns: Array | slice = slice(None)) -> Array:
        """Return the residuals that count as working precision."""
        floor = self._allowance * rounding
        if not self.is_regular:
            floor[-1] = np.minimum(floor[-1], eps(self.dtype) ** 0.25 * self._b_norms[-1, columns])
        return floor

    def _passes(self, r: Array, rounding: Array, columns: Array | slice = slice(None)) -> Array:
        """Tell which columns meet the rule, given the norms `r` of their residuals."""
        limit = self._floor(rounding, columns)
        if self.tol is not None:
            limit[0] = 0
            limit = np.maximum(limit, self.tol * self._b_norms[:, columns])
        return np.asarray((r <= limit).all(axis=0))

    def _score(self, r: Array, rounding: Array) -> Array:
        """Rank iterates by relative residual, with those that pass below zero."""
        beyond = r.copy()
        beyond[:-1] -= self._allowance * rounding[:-1]  # Huge rows may never do better.
        errors = ratio(beyond, self._b_norms).max(axis=0)
        return np.where(self._passes(r, rounding), -1 / np.maximum(errors, _TINY), errors)


def is_at_rounding(A: Operator, b: Array, x: Array) -> bool:
    """Tell whether x solves Ax = b to working precision, so that no method could do better."""
    progress = Progress(A, b, None, None)
    progress.start_from(x)
    return progress.is_at_rounding()
