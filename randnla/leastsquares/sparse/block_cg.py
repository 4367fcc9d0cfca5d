"""Block conjugate gradients for a Gram matrix whose entries are of order 1.

It is the recurrence of `BlockPCG`, in double precision and without restarts, for a caller that
judges the answer itself. No guard against overflow or long sums is needed, so a basis comes from a
Gram matrix, the products are NumPy's own, and a step takes a third of the time.
"""

from functools import partial

import numpy as np

from randnla.classical.iterative import Iterate
from randnla.classical.pcg import block_updates
from randnla.classical.semidefinite import IDLE_STEPS
from randnla.core.budget import spend
from randnla.core.events import observed, report
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators.base import Operator

_DEPENDENT = 1e-14  # an eigenvalue of the Gram matrix of unit columns that is only rounding
_NOISY = 1e-8  # of the first residual: below this, its rounding errors would pass that test
_NEAR = 1e-10  # From here on, errors in the null space can make the residual grow again.


@observed
def block_pcg(
    G: Operator, H: Array, M: Operator, *, tol: float, maxiter: int, step_cost: float
) -> Iterate:
    """Iterate on GX = H until the recurrence gives each column a relative residual of `tol`."""
    lengths = column_norms(H)
    R = np.ascontiguousarray(H * ratio(1, lengths))
    errors = (lengths > 0).astype(float)
    least = float(errors.max())
    X = np.zeros_like(R)
    best = X
    if least <= tol or not maxiter:
        return Iterate(x=X, iterations=0, converged=least <= tol)

    def basis(Z: Array, _: Array) -> Array:
        return _directions(Z, errors)

    def are_positive(curvatures: Array) -> Array:
        return curvatures > eps(H.dtype)

    steps = 0
    idle_steps = 0
    updates = block_updates(R, G.product, M.product, basis, are_positive, _inner, np.matmul)
    for change, R in updates:
        X = X + change
        steps += 1
        errors = np.sqrt(_inner(R, R).diagonal().real)
        worst = float(errors.max())

        if worst < least or least > _NEAR:  # Until then, the last iterate has the least energy.
            best = X
            idle_steps = 0
        else:
            idle_steps += 1
        least = min(least, worst)

        if report(worst, iterate=partial(np.multiply, X, lengths)) or least <= tol:
            break
        spend(step_cost, worst / tol)
        if steps == maxiter or idle_steps == IDLE_STEPS:
            break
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
