"""Non-negative least squares, for many right-hand sides and a few unknowns.

References
----------
Kim and Park (2011). Fast nonnegative matrix factorization: an active-set-like method and
comparisons. Lawson and Hanson (1974). Solving Least Squares Problems, chapter 23.
"""

import numpy as np
from scipy.optimize import nnls

from randnla.backend.threads import spans
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps

_MOST_CONDITION = 1e3  # Its square is what the normal equations lose.
_SWEEPS = 6  # They are cheap, and find most of the unknowns that are zero.
_EXCHANGES = 8  # Nearly every side takes a few. The rest may be going round in a cycle.
_ROUNDING = 16  # eps, of a gradient at unit scale
_BATCH_ENTRIES = 2**21
_STEPS = 30  # for each unknown: ten times SciPy's limit, at which it raises


def sweep(H: Array, G: Array, C: Array) -> None:
    """Minimise ‖A − WH‖ over each row of H ≥ 0 in turn, given G = WᵀW and C = WᵀA."""
    for j in np.flatnonzero(G.diagonal() > np.finfo(G.dtype).tiny ** 0.5):
        np.maximum(H[j] + (C[j] - G[j] @ H) / G[j, j], 0, out=H[j])


def nonnegative_solutions(R: Array, B: Array) -> Array:
    """Minimise ‖Rx − b‖ over x ≥ 0 for each column b. R is square, with columns of unit length."""
    k, sides = B.shape
    sizes = column_norms(B)
    B = ratio(B, sizes)
    X = np.zeros((k, sides))
    is_solved = np.zeros(sides, bool)
    s = np.linalg.svdvals(R)
    if s[0] <= _MOST_CONDITION * s[-1]:
        for start, stop in spans(sides, 1 + _BATCH_ENTRIES // k**2):
            X[:, start:stop], is_solved[start:stop] = _by_exchanges(R, B[:, start:stop])
    for j in np.flatnonzero(~is_solved):
        X[:, j] = nnls(R, B[:, j], maxiter=_STEPS * k)[0]
    return np.asarray(X * sizes)


def _by_exchanges(R: Array, B: Array) -> tuple[Array, Array]:
    """Block principal pivoting. Return X, and which columns meet the conditions for a minimum."""
    G = R.T @ R
    C = R.T @ B
    X = np.maximum(np.linalg.inv(R) @ B, 0)
    for _ in range(_SWEEPS):
        sweep(X, G, C)

    is_free = X > 0
    is_solved = np.zeros(B.shape[1], bool)
    for _ in range(_EXCHANGES):
        J = np.flatnonzero(~is_solved)
        X[:, J] = _on_free_unknowns(G, C[:, J], is_free[:, J])
        # No free unknown may be negative, nor the gradient along one that is held at zero.
        gradient = G @ X[:, J] - C[:, J]
        is_wrong = np.where(is_free[:, J], X[:, J] < 0, gradient < -_ROUNDING * eps(G.dtype))
        is_free[:, J] ^= is_wrong
        is_solved[J] = ~is_wrong.any(axis=0)
        if is_solved.all():
            break
    return X, is_solved


def _on_free_unknowns(G: Array, C: Array, is_free: Array) -> Array:
    """Solve Gx = c with the other unknowns at zero. Systems of one order are solved together."""
    X = np.zeros_like(C)
    orders = is_free.sum(axis=0)
    for order in np.unique(orders[orders > 0]):
        J = np.flatnonzero(orders == order)[:, None]
        I = np.nonzero(is_free.T[J[:, 0]])[1].reshape(len(J), order)
        systems = G[I[:, :, None], I[:, None, :]]
        X[I, J] = np.linalg.solve(systems, C[I, J][..., None])[..., 0]
    return X
