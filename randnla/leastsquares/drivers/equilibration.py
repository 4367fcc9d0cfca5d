"""Second attempts, for problems whose rows are on very different scales.

Where a few rows dwarf the rest, a solution can meet every test in norm and still be far off, or
huge: the light rows are lost in the rounding errors of the heavy ones, and so is their rank.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from attrs import evolve

from randnla.core.calls import is_stopped
from randnla.core.events import report
from randnla.core.repairs import may_repair, repair
from randnla.core.results import amended, fields_of
from randnla.core.scaling import ratio, unit_scale
from randnla.core.types import Array, eps
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.problem import Problem
from randnla.leastsquares.rows import STIFF, entry_range, row_terms, unmet
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.storage.sparse import sparse_form
from randnla.operators.views.scaled import scaled

_UNEVEN = 1e3  # which Gaussian entries reach once in a thousand times

Solve = Callable[[Problem], LeastSquaresResult]


def solve_at_any_scale(problem: Problem, solve: Solve, afresh: Solve) -> LeastSquaresResult:
    """Run `solve`, and then `afresh` on another form of the problem if the rows call for it.

    A solution that has been judged is reported as the last step.
    """
    fit = _best_fit(problem, solve, afresh)
    if fit.backward_error is not None:
        report(fit.backward_error, iterate=fit.x)
    return fit


def _best_fit(problem: Problem, solve: Solve, afresh: Solve) -> LeastSquaresResult:
    if not may_repair():
        return solve(problem)
    if not problem.system.is_wide or problem.maxiter is not None:
        return _with_rows_alike(solve(problem), problem, afresh)
    fit = solve(problem)
    if fit.converged or is_stopped():
        return fit
    # What the short rows need of x may be so large that its rounding errors ruin the long ones.
    repair("the equations were not met", "the rank was judged again without scaling")
    other = afresh(evolve(problem, system=evolve(problem.system, is_ranked_as_given=True)))
    return other if other.converged or np.all(other.residual_norm <= fit.residual_norm) else fit


def _with_rows_alike(fit: LeastSquaresResult, problem: Problem, solve: Solve) -> LeastSquaresResult:
    """Return `fit`, or where it may have lost light rows, the solution with other row weights.

    That is a solution here too if it meets every row whose weight was changed.
    """
    A = problem.system.matrix
    tol = problem.tol or problem.stable_error
    m, n = A.shape
    b = problem.given.reshape(A.shape[0], -1)
    if problem.system.delta or m < n or not fit.converged or is_stopped():
        return fit
    most = STIFF * tol * blocks.column_norms(b)
    x = fit.x.reshape(n, -1)
    is_cut = fit.rank not in (None, n)
    is_consistent = (fit.residual_norm <= most) | (is_cut and m == n)
    if not (is_cut or (is_consistent.any() and _has_small_entries(problem.b).any())):
        return fit
    is_open = np.ones_like(is_consistent)
    if is_consistent.any():
        is_open = _misses(A, x, b, tol)[1]
    elif _has_no_heavy_rows(A):
        return fit
    if not is_open.any():
        return fit
    most = np.maximum(most, fit.residual_norm)

    # The rows' sizes depend on the units of x: try the user's, and those that x itself suggests.
    units = np.column_stack([np.ones(n), np.abs(x[:, is_open.argmax()])]).astype(x.real.dtype)
    sizes = np.asarray(row_terms(A, units if is_consistent.any() else units[:, :1]))
    for w, changed in _weightings(sizes, is_consistent.any()):
        left = None if problem.maxiter is None else problem.maxiter - fit.iterations
        alike = evolve(problem.system, data=scaled(A, rows=w))
        wb = w[:, None] * b
        other = solve(Problem.on(alike, problem.shaped(wb), problem.tol, left))
        y = other.x.reshape(n, -1)
        residuals, misses = _misses(A, y, b, tol, changed)
        wins = is_open & ~misses & (residuals <= most) & other.converged
        if wins.any():
            repair("heavy rows hid light ones", "it was solved again with the rows alike")
        x = np.where(wins, y, x)
        is_open = is_open & ~wins
        fit = amended(
            fit,
            x=problem.shaped(x),
            residual_norm=problem.per_side(np.where(wins, residuals, fit.residual_norm)),
            backward_error=problem.per_side(
                np.where(wins, other.backward_error, fit.backward_error)
            ),
            forward_error=_either(problem, wins, other, fit),
            rank=other.rank if wins.any() else fit.rank,
            iterations=fit.iterations + other.iterations,
        )
        if not is_open.any():
            break
    return fit


def _either(problem: Problem, wins: Array, new: LeastSquaresResult, old: LeastSquaresResult) -> Any:
    """Return the forward error of whichever solution each column has taken."""
    if not wins.any():
        return fields_of(old)["forward_error"]
    if new.forward_error is None or old.forward_error is None:
        return None
    return problem.per_side(np.where(wins, new.forward_error, old.forward_error))


def _weightings(sizes: Array, is_consistent: bool) -> Iterator[tuple[Array, Any]]:
    """Yield weights for the rows, from each column of their sizes; and which rows must be met."""
    for size in sizes.T if is_consistent else ():
        if size.max() / STIFF > size.min(where=size > 0, initial=np.inf):
            yield unit_scale(np.where(size > 0, size, size.max()), size.dtype), True
    # A row that weighs 1/√eps times the others is met to rounding, so no row needs to weigh more.
    size = sizes[:, 0]
    if size.any():
        cap = np.median(size[size > 0]) / math.sqrt(eps(size.dtype))
        if size.max() / STIFF > cap:
            yield unit_scale(np.maximum(size, cap), size.dtype), (size > cap)[:, None]


def _has_no_heavy_rows(A: Operator) -> bool:
    """Tell whether A is sparse, with entries too alike for any row to be too heavy."""
    form = sparse_form(A) if Size.of(A).is_sparse else None
    if form is None:
        return False
    least, largest = entry_range(form.S)
    return bool(largest * np.diff(form.S.indptr).max() < least / math.sqrt(eps(A.dtype)))


def _has_small_entries(b: Array) -> Array:
    """Tell, with no pass over A, where a row may be light: if b's harmonic mean is far too low."""
    typical = blocks.column_norms(b) / math.sqrt(len(b))
    shares = blocks.scale(np.abs(b), ratio(1, typical)) + eps(b.dtype)
    return blocks.column_norms(shares**-0.5) ** 2 > _UNEVEN * len(b)


def _misses(A: Operator, x: Array, b: Array, tol: float, rows: Any = True) -> tuple[Array, Array]:
    """Return the norms of the residuals, and whether each misses the equation of any of `rows`."""
    r = b - A @ x
    missed = r * unmet(r, row_terms(A, x) + np.abs(b), tol) * rows
    return blocks.column_norms(r), blocks.column_norms(missed) > 0
