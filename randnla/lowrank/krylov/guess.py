"""A guess `V0` at the wanted vectors: checking it, and how a Krylov search is to use it.

A search can take the r vectors *whole*, and then spend a product on each residual that is too
large, about once for each digit that it lacks. Or it can start its usual narrow block from random
mixtures of them, which gains less but never costs more than a random start. So it begins with the
mixtures, and how far their products leave the span of the guess tells which way to go on.

Certificates draw probes of their own, so no guess can weaken them.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from randnla.classical.span import Span
from randnla.core.checks import as_array, check_finite
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType
from randnla.lowrank.accuracy import residual_share
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.problem import Problem, Space, StartOver
from randnla.lowrank.krylov.schedule import Schedule
from randnla.lowrank.krylov.space import Ritz
from randnla.operators import blocks
from randnla.operators.base import Operator

_LEAST_SPARE = 8  # Vectors beyond the k-th make a certificate cheaper, but each costs a product.
_SAVED_PRODUCTS = 48  # about what mixtures of a guess take, beyond the products that span it
_POOR = 0.1  # of the largest value: residuals at which a guess is no better than a random start


def check_guess(V0: Any, A: Operator, k: int, *others: DType) -> Array | None:
    """Require finite vectors that A can multiply. Return those worth a product, at unit length.

    It is ``None`` if there are none. The problem may involve `others` dtypes too.
    """
    if V0 is None:
        return None
    V = as_array(V0, "V0")
    m, n = A.shape
    if V.ndim not in (1, 2) or len(V) != n:
        hint = "; the vectors are columns, as in Vh.conj().T" if V.shape[1:] == (n,) else ""
        raise ValueError(
            f"V0 must have shape ({n}, r) to go with a {m}×{n} matrix, not {V.shape}{hint}"
        )
    if V.dtype.kind == "c" and np.result_type(A.dtype, *others).kind != "c":
        raise TypeError("V0 is complex, but the problem is real")
    V = check_finite(V, "V0")
    if V.ndim == 1:
        V = V[:, None]

    most = min(k + max(k, _LEAST_SPARE), m, n)
    V = V[:, np.flatnonzero(V.any(axis=0))[:most]]
    if not V.size:
        return None
    V = ratio(V, np.abs(V).max(axis=0))
    return np.asarray(V / column_norms(V).astype(V.real.dtype))


def guessed_block(problem: Problem[Any], schedule: Schedule, guess: Array) -> Array:
    """Return the first block: mixtures of the guess; or all of it, if a block has room."""
    width = problem.width
    Q = _mixtures(guess, width, problem.size.dtype, problem.rng)
    r = Q.shape[1]
    is_enough = r >= max(schedule.core, 1)
    if r > width:
        if is_enough:
            schedule.untried = Q
        return Q[:, :width]

    if is_enough and not problem.is_by_vectors:
        schedule.is_focused = True
        width = work.narrow_width(problem.size, width)
    return blocks.join(Q, problem.gaussian(max(width - r, 0)))


def follow_guess(problem: Problem[Space], space: Space, schedule: Schedule, ritz: Ritz) -> Space:
    """Take the rest of a guess, if the first step has shown it good. Drop one that is poor."""
    if problem.guess is None:
        return space
    if schedule.is_focused and schedule.age > 1:
        # By now there has been a step on the residuals of the guess.
        count = min(problem.guess.shape[1], ritz.k)
        if ritz.residuals[:count].max() > _POOR * ritz.largest:
            raise StartOver(problem.without_guess())

    Q = schedule.untried
    schedule.untried = None
    if Q is None or schedule.was_refuted:
        return space
    digits = _lacking_digits(Q, blocks.times(space.F, ritz.rho), residual_share(problem.rtol))
    # Single vectors are so cheap that only a guess which lacks nothing can beat them.
    saving = 0 if space.is_by_vectors else _SAVED_PRODUCTS
    if Q.shape[1] * digits > saving:
        return space

    schedule.is_focused = True
    if space.is_by_vectors:  # A recurrence cannot be widened.
        return problem.new_space(Q, schedule.room(problem))
    space.widen(Q[:, space.V.width :])
    return space


def excess_residuals(problem: Problem[Space], space: Space, ritz: Ritz) -> Array | None:
    """Return each wanted ρⱼ over the length that it should have, if any is still too long."""
    k = ritz.k
    sizes = np.abs(ritz.s[:k], dtype=float)
    allowed = problem.aimed_residual(space, ritz) * sizes ** (space.power - 1)
    excess = ratio(ritz.rho[:, :k], allowed)
    if np.all(allowed > 0) and column_norms(excess).max() > 1:
        return np.asarray(excess)
    return None


def _mixtures(V: Array, width: int, dtype: DType, rng: Generator) -> Array:
    """Return an orthonormal basis of the span, whose first `width` columns draw on all of it."""
    V = blocks.scale(V, ratio(1, column_norms(V)))
    Q = Span(V.astype(dtype, copy=False)).Q
    r = Q.shape[1]
    if r <= width:
        return Q
    return blocks.times(Q, np.linalg.qr(standard_normal(rng, (r, r), dtype)).Q)


def _lacking_digits(Q: Array, R: Array, share: float) -> float:
    """Judge a guess Q by the residuals R of a block of its mixtures.

    Their part within its span is as large as the spread of its values. The rest is its error, which
    has to come down to a `share` of that.
    """
    within = blocks.inner(Q, R)
    error = norm(R - blocks.times(Q, within))
    allowed = share * norm(within)
    if error <= allowed:
        return 0.0
    return math.log10(error / allowed) if allowed else math.inf
