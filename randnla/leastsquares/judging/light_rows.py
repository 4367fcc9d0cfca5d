"""Refinement for stiff problems, in which a few rows are far heavier than the rest.

The backward error is relative to ‖A‖, which is then the size of the heavy rows alone. So it can
meet the tolerance while the light rows, and the unknowns that only they fix, are far off.

The *terms* of a row are its entry of ``|A||x| + |b|``. Its residual cannot be told from zero below
eps times those.
"""

import math
from typing import NamedTuple

import numpy as np

from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, Sparse, eps
from randnla.leastsquares.judging.backward_error import FEW_EPS, Assessment
from randnla.leastsquares.judging.refinement import Corrector, Refinement, Request
from randnla.operators import blocks
from randnla.operators.base import Operator

STIFF = 100  # Rows are light beside others whose terms are so many times larger.

_PROBES = 4  # enough that a size comes out thirty times too small about once in a million
_MARGIN = 30  # on a row's estimated terms, which covers that shortfall
_REFINABLE = 1e-3  # the most that eps·κ may be for corrections to be sure to converge
_STEP_MARGIN = 10  # times tol: the relative step in an unknown from which light rows are tested


class _LightRows(NamedTuple):
    """A solution as the light rows alone see it."""

    state: Assessment  # with zeros in r for the heavy rows
    gradient_norm: Array  # with the columns of T scaled alike
    is_unmet: Array
    target: Array  # the ‖w‖ to aim for


def refine_light_rows(solution: Refinement, corrector: Corrector) -> None:
    """Go on refining while heavy rows hide the errors of light ones.

    On most problems the gradient shows at once that none do, and A is not read. Otherwise::

        loop
            r = b − Tx, with zeros for the heavy rows that are met to rounding
            stop if Tᴴr is small beside the terms of the light rows, or has not halved
            x = x + corrector(r)
    """
    estimator = solution.estimator
    if estimator.system.is_wide or np.max(estimator.condition) * eps(solution.b.dtype) > _REFINABLE:
        return

    least = np.full(solution.b.shape[1], np.inf)
    light = _unmet_light_rows(solution)
    while light is not None and solution.may_go_on():
        is_halving = (light.gradient_norm < least / 2)[light.is_unmet].any()
        if is_halving:
            distance = column_norms(light.state.w)
            request = Request(
                light.state, distance, light.target, solution.noise, solution.steps_left
            )
            solution.correct(corrector, request)
        if not is_halving or solution.return_to_best():
            # The heavy rows' own rounding errors may be what holds the light ones back. That is no
            # failure, unless the corrector is known to stall for want of scaling.
            solution.misses_light_rows = light.is_unmet & estimator.misses_short_columns
            return
        least = np.where(light.is_unmet, light.gradient_norm, least)
        light = _unmet_light_rows(solution)

    if light is not None:
        solution.misses_light_rows = light.is_unmet


def _unmet_light_rows(solution: Refinement) -> _LightRows | None:
    """Set the heavy rows aside and test the rest alone. Return ``None`` if they pass."""
    estimator = solution.estimator
    A = estimator.system.data
    x = solution.state.x
    r = solution.state.r
    c = solution.c
    tol = solution.problem.tol or solution.problem.stable_error

    _, error = solution.errors()
    is_suspect = _may_hide_light_rows(solution, tol) & (error <= solution.tolerance)
    if not is_suspect.any():
        return None

    terms = row_terms(A, x)
    if len(solution.b) > A.shape[0]:  # the rows of the ridge
        terms = blocks.stack(terms, estimator.delta * np.abs(x))
    terms = terms + np.abs(solution.b)

    # A row is light if it weighs no more than the rows that are not met do together.
    is_light = terms <= blocks.column_norms(terms * unmet(r, terms, tol))
    size = blocks.column_norms(terms * is_light)
    if c is not None:
        size = np.hypot(size, column_norms(ratio(c, estimator.lengths)))
    is_suspect = is_suspect & (size > 0) & (STIFF * size < estimator.terms(x, solution.b))
    if not is_suspect.any():
        return None

    # The gradient, without the residuals of heavy rows that are only rounding errors.
    is_kept = is_light | (np.abs(r) > FEW_EPS * eps(r.dtype) * terms)
    r = blocks.scale(r * is_kept, is_suspect)
    gradient = estimator.T.H @ r
    if c is not None:
        gradient = gradient - c * is_suspect
    gradient_norm = column_norms(ratio(gradient, estimator.lengths))
    is_unmet = gradient_norm > tol * math.sqrt(len(x)) * size
    if not is_unmet.any():
        return None

    state = Assessment(x, r, gradient, estimator.whitened(gradient, r))
    target = (estimator.unit + (solution.problem.tol or 0) / 4) * size
    return _LightRows(state, gradient_norm, is_unmet, target)


def _may_hide_light_rows(solution: Refinement, tol: float) -> Array:
    """Tell, with no pass over A, in which columns heavy rows could be hiding light ones."""
    estimator = solution.estimator
    state = solution.state

    # Would a step of Jacobi's method on the normal equations move x by more than the tolerance?
    steps = ratio(ratio(np.abs(state.gradient), estimator.lengths), estimator.lengths)
    is_suspect = steps.max(axis=0) > _STEP_MARGIN * tol * np.abs(state.x).max(axis=0)

    if solution.c is None and is_suspect.any():  # A long residual is itself in the heavy rows.
        is_suspect &= STIFF * blocks.column_norms(state.r) < estimator.terms(state.x, solution.b)
    return np.asarray(is_suspect)


def row_terms(A: Operator, x: Array) -> Array:
    """Estimate ``|A||x|`` in one pass, from products in which random signs prevent cancellation."""
    n, count = x.shape
    signs = standard_normal(as_generator(0), (n, _PROBES * count), x.dtype)
    products = np.abs(A @ (np.tile(x, _PROBES) * signs))
    averaging = np.tile(np.eye(count), (_PROBES, 1)) / _PROBES
    return blocks.times(products, averaging)


def unmet(r: Array, terms: Array, tol: float) -> Array:
    """Tell which equations miss `tol` by their own terms, with a margin for errors in those."""
    return np.abs(r) > _MARGIN * tol * terms


def entry_range(S: Sparse) -> tuple[float, float]:
    """Return the least and the largest magnitude among the nonzeros of a sparse matrix."""
    sizes = S.data
    least = sizes.min(initial=math.inf) if sizes.dtype.kind == "f" else 0.0
    if least <= 0:  # Indicators and counts need no copy.
        sizes = np.abs(sizes)
        least = sizes.min(initial=math.inf)
    if least == 0:  # Zeros are stored.
        least = sizes.min(initial=math.inf, where=sizes > 0)
    return float(least), float(sizes.max(initial=0))
