"""Ridge regression for many penalties, from the products that the least of them takes.

The Krylov spaces of AᵀA + μI are the same for every μ, and the residuals of conjugate gradients are
parallel. So each further penalty costs only two updates of a vector in each step.

References
----------
Frommer and Maass (1999). Fast CG-based methods for Tikhonov–Phillips regularization.
Jegerlehner (1996). Krylov space solvers for shifted linear systems.
"""

import numpy as np

from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.operators.base import Operator

_MOST_STEPS = 1000
_COPIES = 4  # of all the solutions, that are held at once


def shifted_solutions(A: Operator, B: Array, mus: Array, tol: float) -> list[Array | None]:
    """Minimise ‖AX − B‖² + μ‖X‖² for each μ > 0. A is real.

    In the norm of that objective, a column's error is at most its gradient over √μ. A solution is
    returned only if that bound, measured afresh, is within `tol` of the root of the objective.
    """
    if not fits_in_memory(_COPIES * len(mus) * A.shape[1] * B.shape[1], B.dtype):
        return [None] * len(mus)
    with np.errstate(all="ignore"):  # Whatever overflows will fail the test.
        solutions = _iterated(A, B, mus, tol / 2)

    verified: list[Array | None] = []
    for X, mu in zip(solutions, mus, strict=True):
        verified.append(X if _is_within(A, B, X, mu, tol) else None)
    return verified


def _iterated(A: Operator, B: Array, mus: Array, tol: float) -> Array:
    """Run CG for the least penalty. The residual for any other is ζ times its own, r."""
    least = mus.min()
    shifts = (mus - least)[:, None, None]

    # The least penalty's run.
    r = A.H @ B
    p = r.copy()
    square = np.sum(r * r, axis=0)
    objective = np.sum(B * B, axis=0)
    momentum = np.zeros_like(square)  # β/α, of the step before

    # Those of all the penalties, along the first axis.
    X = np.zeros((len(mus), *r.shape))
    P = np.broadcast_to(r, X.shape).copy()
    zeta = np.ones((len(mus), 1, r.shape[1]))
    decay = np.ones_like(zeta)  # of ζ, in the last step

    for _ in range(_MOST_STEPS):
        if not np.any(square > tol**2 * least * np.abs(objective)):
            break
        q = A.fused_product(p)[1] + least * p
        alpha = ratio(square, np.sum(p * q, axis=0))
        objective -= alpha * square
        r -= alpha * q
        new_square = np.sum(r * r, axis=0)
        beta = ratio(new_square, square)
        p = r + beta * p

        decay = 1 / (1 + alpha * (shifts + momentum * (1 - decay)))
        zeta *= decay
        X += alpha * decay * P
        P *= beta * decay**2
        P += zeta * r

        momentum = ratio(beta, alpha)
        square = new_square
    return X


def _is_within(A: Operator, B: Array, X: Array, mu: float, tol: float) -> bool:
    if not np.isfinite(X).all():
        return False
    R, Z = A.residual(X, B)
    root = np.hypot(column_norms(R), np.sqrt(mu) * column_norms(X))
    return bool(np.all(column_norms(Z - mu * X) <= tol * np.sqrt(mu) * root))
