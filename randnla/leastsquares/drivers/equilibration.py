"""Second attempts, for problems whose rows are on very different scales.

Where a few rows dwarf the rest, a solution can meet every test in norm and still be far off, or
huge: the light rows are lost in the rounding errors of the heavy ones, and so is their rank.
Refinement cannot bring back a rank that the factor has lost, so the problem is solved again.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from attrs import evolve

from randnla.core.calls import is_stopped
from randnla.core.events import report
from randnla.core.repairs import may_repair, repair
from randnla.core.results import amended
from randnla.core.scaling import ratio, unit_scale
from randnla.core.types import Array, eps
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.light_rows import STIFF, entry_range, row_terms, unmet
from randnla.leastsquares.problem import Problem
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.storage.sparse import sparse_form
from randnla.operators.views.scaled import scaled

_UNEVEN = 1e3  # which Gaussian entries reach once in a thousand times

Solve = Callable[[Problem], LeastSquaresResult]


def mended_for_scale(fit: LeastSquaresResult, problem: Problem, solve: Solve) -> LeastSquaresResult:
    """Return `fit`; or if the rows call for it, what `solve` makes of another form of the problem.

    A solution that has been judged is reported as the last step.
    """
    if may_repair() and not is_stopped():
        m, n = problem.system.matrix.shape
        if problem.system.is_wide and not fit.converged and problem.maxiter is None:
            fit = _with_rank_as_given(fit, problem, solve)
        elif m >= n and fit.converged and not problem.system.delta:
            fit = _with_rows_alike(fit, problem, solve)

    if fit.backward_error is not None:
        report(fit.backward_error, iterate=fit.x)
    return fit


def _with_rank_as_given(
    fit: LeastSquaresResult, problem: Problem, solve: Solve
) -> LeastSquaresResult:
    """Solve a wide system again, with its rank judged as LAPACK would, and keep the better fit.

    What the short rows need of x may be so large that its rounding errors ruin the long ones.
    """
    repair("the equations were not met", "the rank was judged again without scaling")
    system = evolve(problem.system, is_ranked_as_given=True)
    other = solve(evolve(problem, system=system))
    if other.converged or np.all(other.residual_norm <= fit.residual_norm):
        return other
    return fit


def _with_rows_alike(fit: LeastSquaresResult, problem: Problem, solve: Solve) -> LeastSquaresResult:
    """Return `fit`, or where it may have lost light rows, the solution with other row weights.

    That is a solution here too if it meets every row whose weight was changed.
    """
    A = problem.system.matrix
    m, n = A.shape
    b = problem.given.reshape(m, -1)
    x = fit.x.reshape(n, -1)
    tol = problem.tol or problem.stable_error

    # The signs of lost rows, which cost no pass: a rank that was cut, or an exact fit to uneven b.
    negligible = STIFF * tol * blocks.column_norms(b)
    is_cut = fit.rank not in (None, n)
    is_consistent = ((fit.residual_norm <= negligible) | (is_cut and m == n)).any()
    if not (is_cut or (is_consistent and _has_small_entries(problem.b).any())):
        return fit

    # The columns of b to solve for again.
    if is_consistent:
        _, is_pending = _misses(A, x, b, tol)
    else:
        is_pending = np.full(b.shape[1], not _has_no_heavy_rows(A))
    if not is_pending.any():
        return fit

    # The rows' sizes depend on the units of x: try the user's, and those that x itself suggests.
    units = np.ones((n, 1))
    if is_consistent:
        units = np.column_stack([units, np.abs(x[:, is_pending.argmax()])])
    sizes = np.asarray(row_terms(A, units.astype(x.real.dtype)))

    longest_residual = np.maximum(negligible, fit.residual_norm)
    for weights, is_changed in _weightings(sizes, is_consistent):
        other = solve(_weighted(problem, weights, fit.iterations))
        residuals, misses = _misses(A, other.x.reshape(n, -1), b, tol, is_changed)
        wins = is_pending & ~misses & (residuals <= longest_residual) & other.converged
        fit = amended(fit, iterations=fit.iterations + other.iterations)
        if wins.any():
            repair("heavy rows hid light ones", "it was solved again with the rows alike")
            fit = _merged(problem, wins, amended(other, residual_norm=residuals), fit)
        is_pending = is_pending & ~wins
        if not is_pending.any():
            break
    return fit


def _weightings(sizes: Array, is_consistent: bool) -> Iterator[tuple[Array, Any]]:
    """Yield weights for the rows, from each column of their sizes; and which rows they change."""
    # The solution of a consistent system does not depend on the weights, so all can be made alike.
    if is_consistent:
        for size in sizes.T:
            if size.max() / STIFF > size.min(where=size > 0, initial=np.inf):
                yield unit_scale(np.where(size > 0, size, size.max()), size.dtype), True

    # A row that weighs 1/√eps times the others is met to rounding, so no row needs to weigh more.
    size = sizes[:, 0]
    if size.any():
        cap = np.median(size[size > 0]) / math.sqrt(eps(size.dtype))
        if size.max() / STIFF > cap:
            yield unit_scale(np.maximum(size, cap), size.dtype), (size > cap)[:, None]


def _weighted(problem: Problem, weights: Array, spent: int) -> Problem:
    """Pose the problem with its rows times `weights`, once so many iterations have been spent."""
    system = evolve(problem.system, data=scaled(problem.system.matrix, rows=weights))
    b = weights[:, None] * problem.given.reshape(len(weights), -1)
    maxiter = None if problem.maxiter is None else problem.maxiter - spent
    return Problem.on(system, problem.shaped(b), problem.tol, maxiter)


def _merged(
    problem: Problem, wins: Array, new: LeastSquaresResult, old: LeastSquaresResult
) -> LeastSquaresResult:
    """Take the new fit in the columns where it wins, and the old one elsewhere."""

    def chosen(new_values: Any, old_values: Any) -> Any:
        if new_values is None or old_values is None:
            return None
        return problem.per_side(np.where(wins, new_values, old_values))

    return amended(
        old,
        x=np.where(wins, new.x, old.x),
        residual_norm=chosen(new.residual_norm, old.residual_norm),
        backward_error=chosen(new.backward_error, old.backward_error),
        forward_error=chosen(new.forward_error, old.forward_error),
        rank=new.rank,
    )


def _has_no_heavy_rows(A: Operator) -> bool:
    """Tell whether A is sparse, with entries too alike for any row to be too heavy."""
    form = sparse_form(A) if Size.of(A).is_sparse else None
    if form is None:
        return False
    least, largest = entry_range(form.S)
    heaviest_row = largest * np.diff(form.S.indptr).max()
    return bool(heaviest_row < least / math.sqrt(eps(A.dtype)))


def _has_small_entries(b: Array) -> Array:
    """Tell, with no pass over A, where a row may be light: if b's harmonic mean is far too low."""
    typical = blocks.column_norms(b) / math.sqrt(len(b))
    shares = blocks.scale(np.abs(b), ratio(1, typical)) + eps(b.dtype)
    sum_of_reciprocals = blocks.column_norms(shares**-0.5) ** 2
    return sum_of_reciprocals > _UNEVEN * len(b)


def _misses(A: Operator, x: Array, b: Array, tol: float, rows: Any = True) -> tuple[Array, Array]:
    """Return the norms of the residuals, and whether each misses the equation of any of `rows`."""
    r = b - A @ x
    terms = row_terms(A, x) + np.abs(b)
    missed = r * unmet(r, terms, tol) * rows
    return blocks.column_norms(r), blocks.column_norms(missed) > 0
