"""A linear model in single precision, for data whose terms cancel far below their own size.

After a shift in level, say, the terms xⱼwⱼ of a prediction may be 10⁵ times the residual. A solve
that is stable in single precision is then visibly above the least objective. So is the exact
solution, if each coefficient is rounded by itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.sparse import issparse

from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.factoring.centred import Features, mean_beyond
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.scaled import scaled
from randnla.operators.views.widened import widened

_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(np.float64)
_VISIBLE = 3e-3  # rounding over the residual. The objective moves by its square.
_SMALL_GRAM = 2**20  # entries, which may be held however small X is
_GRAM_ROUNDING = 16  # eps for each column: a bound on the error of a Gram matrix of unit columns
_SQUARES = 8  # n×n arrays that are held at once
_QR_COST = 4  # times n³, in the flops of a Gram matrix
_STEPS = 2  # of Newton's method, whose Hessian has that error
_DRIFT = 32  # eps: how far the coefficients may move, to make up for each other's rounding


class Data(NamedTuple):
    """The samples as the user gave them, and their weights."""

    X: Any
    weights: Array | None
    has_intercept: bool


def can_polish(A: Operator) -> bool:
    """Tell whether A is in single precision, and a dense Gram matrix of it is small enough."""
    return A.dtype == _SINGLE and A.shape[1] ** 2 <= max(A.stored_entries or 0, _SMALL_GRAM)


def shows_rounding(data: Data, A: Operator, Y: Array, coef: Array, misfits: Array) -> bool:
    """Tell whether one rounding of each term shows beside `misfits`, the roots of the objectives.

    A is the view of X that was solved with, and `coef` has a column for each target.
    """
    if coef.dtype != _SINGLE:
        return False
    terms = np.hypot(column_norms(_lengths(data.X, A)[:, None] * coef), column_norms(Y))
    heaviest = 1.0 if data.weights is None else math.sqrt(data.weights.max())
    return bool((eps(_SINGLE) * heaviest * terms > _VISIBLE * misfits).any())


def polished(data: Data, Y: Array, mu: float, coef: Array) -> tuple[Array, Array] | None:
    """Correct `coef` in double precision, and return it and the intercepts, rounded together.

    It is ``None`` if that would take a Gram matrix that is too large, or not definite.
    """
    X = as_operator(data.X, name="X")
    m, n = X.shape
    if not (can_polish(X) and fits_in_memory(_SQUARES * n * n, _DOUBLE)):
        return None
    X = widened(X)
    w = np.ones(m) if data.weights is None else data.weights.astype(_DOUBLE)
    x_mean = np.zeros(n)
    y_mean = np.zeros(Y.shape[1])
    if data.has_intercept:
        x_mean = mean_beyond(X, np.zeros(n), w)
        y_mean = np.average(Y, axis=0, weights=w)
    A = scaled(Centered(X, Centre(np.zeros(n), x_mean, np.ones(n))), rows=np.sqrt(w))
    B = np.sqrt(w)[:, None] * (Y - y_mean)

    G = A.gram_matrix(_DOUBLE) + mu * np.eye(n)
    G[np.diag_indices(n)] *= 1 + _GRAM_ROUNDING * n * eps(_DOUBLE)
    try:
        R = cholesky(G, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    best = coef.astype(_DOUBLE)
    for _ in range(_STEPS):
        best += cho_solve((R, False), A.residual(best, B)[1] - mu * best, check_finite=False)

    # Moving the coefficients and the intercept by δ raises the objective by ‖Fδ‖².
    F = np.pad(R, (0, 1))
    F[n] = math.sqrt(w.sum()) * np.append(x_mean, 1)
    lengths = column_norms(R)
    models = np.vstack([best, y_mean - x_mean @ best])
    # Each group takes a QR of F, and together they cost about as much as G did.
    groups = np.array_split(models, min(len(y_mean), math.ceil(m / n / _QR_COST)), axis=1)
    rounded = np.hstack([_rounded_together(group, F, lengths) for group in groups])
    return rounded[:n], rounded[n]


def _rounded_together(exact: Array, F: Array, lengths: Array) -> Array:
    """Round each column to single precision, so that ‖F·errors‖ is small. Intercepts come last.

    Rows are rounded from the coarsest to the finest, and each makes up for the errors so far.

    References
    ----------
    Babai (1986). On Lovász' lattice reduction and the nearest lattice point problem.
    """
    nearest = exact.astype(_SINGLE)
    excess = column_norms(F @ (nearest - exact))
    # A penalty keeps the coefficients from giving up their own digits for the intercept's.
    drift = _DRIFT * eps(_SINGLE) * column_norms(lengths[:, None] * exact[:-1])
    penalty = np.diag(np.append(ratio(excess, drift).max() * lengths, 0))
    spacing = np.spacing(np.abs(nearest)).max(axis=1)
    order = np.argsort(column_norms(F) * spacing)
    T: Any = np.linalg.qr(np.vstack([F, penalty])[:, order], mode="r")

    rounded = np.empty_like(nearest)
    errors = np.zeros_like(exact)
    for i in reversed(range(len(exact))):
        j = order[i]
        rounded[j] = exact[j] - T[i, i + 1 :] @ errors[i + 1 :] / T[i, i]
        errors[i] = rounded[j] - exact[j]
    return np.where(column_norms(F @ (rounded - exact)) < excess, rounded, nearest)


def _lengths(X: Any, A: Operator) -> Array:
    """Return the norms of the columns of X, with no pass if A has its Gram matrix."""
    if isinstance(A, Features) and A.squared_in is not None:
        scatter: Any = A.scatter(A.squared_in)
        squares = scatter.G.diagonal() + X.shape[0] * (scatter.origin + scatter.offset) ** 2
        return np.sqrt(squares.clip(0))
    if not issparse(X):
        return column_norms(X).astype(_DOUBLE)
    moments: Any = as_operator(X, name="X").deviations(np.zeros(X.shape[1]))
    return moments[1]
