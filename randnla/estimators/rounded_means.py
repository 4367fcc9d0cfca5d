"""Directions in which centred features are only the rounding errors of their means.

Centring leaves those errors, and a solver would take them for data. A direction that explains the
targets stays.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.factoring.unfactored import column_lengths
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size
from randnla.operators.storage.sparse import sparse_form
from randnla.operators.views.composite import Preconditioned
from randnla.operators.views.scaled import scaled
from randnla.sketching.base import draw
from randnla.sketching.saso import SASO

Solve = Callable[[Operator, Array], tuple[LeastSquaresResult, Any]]

_VISIBLE = 1e-5  # the share of y from which the rounding of the means is worth a look
_SAMPLING_FACTOR = 16  # The sketch then has A's singular values to within a quarter.
_NOISE_ULPS = 1.0  # One rounding has a standard deviation of 0.29 units in the last place.
_SOLVER_ULPS = 4  # of a column's own length: what any solver takes for zero
_TWIN_ROWS = 2**13  # Among so many rows of a table, some are likely to share all their levels.
_SIGNIFICANT = 5.0  # standard errors, which a direction of pure noise reaches once in a million


def without_noise(
    fit: LeastSquaresResult, solve: Solve, A: Operator, Y: Array, noise: Array, rng: Generator
) -> LeastSquaresResult:
    """Solve again without any such directions.

    `noise` is the norm of an error of one unit in the last place of each column's mean.
    """
    if (column_norms(noise[:, None] * fit.x) <= _VISIBLE * column_norms(Y)).all():
        return fit
    if Size.of(A).is_sparse:
        return _by_partialling_out(fit, solve, A, Y, noise, rng)
    return _by_a_sketch(fit, solve, A, Y, noise, rng)


def _by_a_sketch(
    fit: LeastSquaresResult, solve: Solve, A: Operator, Y: Array, noise: Array, rng: Generator
) -> LeastSquaresResult:
    m, n = A.shape
    SA = draw(SASO(), min(_SAMPLING_FACTOR * (n + 2), m), m, rng, A.dtype) @ A
    units = np.hypot(noise, _SOLVER_ULPS * eps(A.dtype) * column_norms(SA))
    _, s, Vh = np.linalg.svd(ratio(SA, units), full_matrices=False)
    kept = _are_data(s, Vh @ (units[:, None] * fit.x), fit, A)
    if kept.all():
        return fit
    V = np.linalg.qr(units[:, None] * Vh[kept].T).Q if kept.any() else np.zeros((n, 1))
    V = V.astype(A.dtype)
    fit, _ = solve(Preconditioned(A, as_operator(V), None), Y)
    return amended(fit, x=V @ fit.x)


def _by_partialling_out(
    fit: LeastSquaresResult, solve: Solve, A: Operator, Y: Array, noise: Array, rng: Generator
) -> LeastSquaresResult:
    """Study only the columns whose means dwarf their spreads. Those have hardly any zeros.

    Each is regressed on the other columns, which leaves a few directions that may be noise.
    """
    rounding = _SOLVER_ULPS * eps(A.dtype) * column_lengths(A, rng)
    is_noisy = (noise > rounding) & (rounding > 0)
    J = np.flatnonzero(is_noisy)
    if not len(J) or _vary_between_twins(A, J, noise[J], rng):
        return fit
    others = scaled(A, columns=(~is_noisy).astype(A.dtype))
    V = -solve(others, A.columns(J))[0].x.astype(float)
    V[J] = np.eye(len(J))
    T = np.linalg.qr(np.hypot(noise, rounding)[:, None] * V, mode="r")
    V = V @ np.linalg.inv(T)
    U, s, Vh = np.linalg.svd(A @ V, full_matrices=False)
    kept = _are_data(s, Vh @ T @ fit.x[J], fit, A)
    if kept.all():
        return fit

    base = solve(others, Y)[0]
    x = base.x + V @ Vh[kept].T @ (U[:, kept].T @ Y / s[kept, None])
    dropped = np.linalg.qr(V @ Vh[~kept].T).Q
    x = (x - dropped @ (dropped.T @ x)).astype(fit.x.dtype)
    rank = Deferred(partial(_rank_with, base, int(kept.sum())))
    return amended(base, x=x, residual_norm=column_norms(Y - A @ x), rank=rank)


def _vary_between_twins(A: Operator, J: Array, noise: Array, rng: Generator) -> bool:
    """Tell whether the columns J differ by more than noise in rows that are otherwise the same.

    No other column can explain those differences, so they bound what a regression would leave.
    """
    form = sparse_form(A)
    if form is None:
        return False
    S = form.S[:_TWIN_ROWS]
    z = rng.standard_normal(S.shape[1])
    z[J] = 0
    hashes = S @ z + rng.standard_normal() * form.u[:_TWIN_ROWS]
    order = np.argsort(hashes)
    first = order[:-1:2]
    second = order[1::2]
    are_twins = hashes[first] == hashes[second]
    if np.count_nonzero(are_twins) < len(J):
        return False
    B = S[:, J].toarray()
    differences = (B[first[are_twins]] - B[second[are_twins]]) / math.sqrt(2)
    return bool(np.linalg.svd(differences / noise, compute_uv=False)[-1] > _NOISE_ULPS)


def _are_data(s: Array, coordinates: Array, fit: LeastSquaresResult, A: Operator) -> Array:
    """Tell which directions, of these singular values in units of noise, are more than noise."""
    m, n = A.shape
    explained = s[:, None] * np.abs(coordinates)
    chance = fit.residual_norm / math.sqrt(m - n - 1) if m > n + 1 else math.inf
    return np.asarray((s > _NOISE_ULPS) | (explained > _SIGNIFICANT * chance).any(axis=1))


def _rank_with(fit: LeastSquaresResult, more: int) -> int | None:
    return None if fit.rank is None else fit.rank + more
