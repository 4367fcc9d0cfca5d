"""What a function does between and beyond the Ritz values, where Gauss rules cannot see it.

Successive rules can agree and be wrong: Lanczos stalls on one cluster while it resolves another,
and f may vary only where there is no node yet. But the coefficients limit the mass that can lie at
any x, to the Christoffel function 1/Σpⱼ(x)², and the error there is that of interpolating f.

References
----------
Golub and Meurant (2010). Matrices, Moments and Quadrature with Applications.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from randnla.classical.lanczos import tridiagonal_eigenpairs
from randnla.core.scaling import ratio
from randnla.core.types import Array

_POINTS = 4096


class Unseen(NamedTuple):
    """About the most that one place can add to the error, for a unit vector z."""

    in_product: float  # f(A)z
    in_form: float  # zᴴf(A)z


def unseen(
    f: Callable[[Array], Any], alpha: Array, beta: Array, marks: Sequence[float] = ()
) -> Unseen:
    """Search for that place, given an unfinished recurrence. `marks` are places worth a look."""
    nodes, Y = (part[0] for part in tridiagonal_eigenpairs(alpha[None], beta[None]))
    below, above = beta[-1] * np.abs(Y[-1, [0, -1]])  # the residuals of the extreme Ritz pairs
    knots = np.r_[nodes[0] - below, nodes, nodes[-1] + above]
    x = np.interp(np.linspace(0, len(knots) - 1, _POINTS), np.arange(len(knots)), knots)
    x = np.append(x, [mark for mark in marks if knots[0] <= mark <= knots[-1]])
    x = x[np.abs(x) > np.abs(nodes).min() / 10]  # Closer to a pole at 0, the worst case is useless.
    with np.errstate(all="ignore"):
        at_nodes, values = np.nan_to_num(_values(f, nodes)), np.empty_like(x)
        for part in (x < nodes[0], x > nodes[-1], (nodes[0] <= x) & (x <= nodes[-1])):
            values[part] = _values(f, x[part])
        interpolant, mass = _expansion(Y @ (Y[0] * at_nodes), alpha, beta, x)
        missed = np.abs(values - interpolant)
        after = np.searchsorted(nodes, x)
        change = np.abs(values - at_nodes[np.clip([after - 1, after], 0, len(nodes) - 1)])
        # Quadrature has twice the order of interpolation, so the share that is missed counts twice.
        share = np.where(missed < change.max(axis=0), ratio(missed, change.max(axis=0)), 1)
        share *= change.any(axis=0)
        errors = np.array([mass**0.5 * missed, mass * missed * share])
    return Unseen(*np.where(np.isfinite(errors), errors, 0).max(axis=1, initial=0).tolist())


def _values(f: Callable[[Array], Any], x: Array) -> Array:
    """Evaluate, with NaN for no answer: f need not be defined beyond the spectrum."""
    with suppress(ValueError, ArithmeticError):
        return np.broadcast_to(np.real(f(x.copy())), x.shape).astype(float) if len(x) else x
    return np.full_like(x, np.nan)


def _expansion(c: Array, alpha: Array, beta: Array, x: Array) -> tuple[Array, Array]:
    """Return Σcⱼpⱼ(x) and 1/Σpⱼ(x)², for the orthonormal polynomials of the recurrence."""
    p, before, total, squares = np.ones_like(x), *np.zeros((3, len(x)))
    for j in range(len(alpha)):
        total, squares = total + c[j] * p, squares + p * p
        p, before = ((x - alpha[j]) * p - beta[j - 1] * before) / beta[j], p
    return total, 1 / (squares + p * p)
