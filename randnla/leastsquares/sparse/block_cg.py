"""Block conjugate gradients for a Gram matrix whose entries are of order 1.

It is the recurrence of `BlockPCG`, in double precision and without restarts, for a caller that
judges the answer itself. No guard against overflow is needed, so each step touches the blocks only
in a few matrix products, and takes a third of the time.
"""

from functools import partial

import numpy as np

from randnla.classical.iterative import Iterate
from randnla.core.budget import spend
from randnla.core.events import observed, report
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators.base import Operator

_DEPENDENT = 1e-14  # an eigenvalue of the Gram matrix of unit columns that is only rounding
_NOISY = 1e-8  # of the first residual: below this, its rounding errors would pass that test
_NEAR = 1e-10  # From here on, errors in the null space can make the residual grow again.
_IDLE = 16  # steps with no gain, after which that is taken to have begun


@observed
def block_pcg(
    G: Operator, H: Array, M: Operator, *, tol: float, maxiter: int, step_cost: float
) -> Iterate:
    """Iterate on GX = H until the recurrence gives each column a relative residual of `tol`."""
    lengths = column_norms(H)
    R = np.ascontiguousarray(H * ratio(1, lengths))
    X = best = np.zeros_like(R)
    errors = (lengths > 0).astype(float)
    least = float(errors.max())
    steps = idle = 0
    Z = M.product(R)
    while least > tol and steps < maxiter and idle < _IDLE:
        P = _directions(Z, errors)
        Q = G.product(P)
        curvatures, W = np.linalg.eigh(_inner(P, Q))
        is_usable = curvatures > eps(R.dtype)
        if not is_usable.any():
            break
        inverse = (W[:, is_usable] / curvatures[is_usable]) @ W[:, is_usable].conj().T
        alpha = inverse @ _inner(P, R)
        X = X + P @ alpha
        R -= Q @ alpha
        steps += 1

        errors = np.sqrt(_inner(R, R).diagonal().real)
        worst = float(errors.max())
        if worst < least or least > _NEAR:  # Until then, the last iterate has the least energy.
            best = X
        idle = idle + 1 if least <= min(worst, _NEAR) else 0
        least = min(least, worst)
        if report(worst, iterate=partial(np.multiply, X, lengths)) or least <= tol:
            break
        spend(step_cost, worst / tol)
        Z = M.product(R)
        Z -= P @ (inverse @ _inner(Q, Z))
    return Iterate(x=best * lengths, iterations=steps, converged=least <= tol)


def _directions(Z: Array, errors: Array) -> Array:
    """Return a basis for Z that is nearly orthonormal, without the combinations that are noise.

    Those have converged, and would lead into the null space.
    """
    gram = _inner(Z, Z)
    lengths = np.sqrt(gram.diagonal().real)
    weights = np.minimum(errors / _NOISY, 1) / np.where(lengths > 0, lengths, 1)
    squares, V = np.linalg.eigh(weights[:, None] * gram * weights)
    is_kept = squares > _DEPENDENT
    return np.asarray(Z @ (weights[:, None] * V[:, is_kept] / np.sqrt(squares[is_kept])))


def _inner(X: Array, Y: Array) -> Array:
    return np.asarray(X.T.conj() @ Y)
