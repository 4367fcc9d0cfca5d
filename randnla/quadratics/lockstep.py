"""Conjugate gradients for several μ at once, which share each pass over G."""

from collections.abc import Callable

import numpy as np

from randnla.backend.blas import quiet_blas
from randnla.classical.normal_cg import real_dots
from randnla.core.calls import is_stopped
from randnla.core.events import report
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, eps
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale
from randnla.operators.views.hermitian import check_semidefinite

_MARGIN = 0.9  # of `tol`, as the recurrence's residual is not quite the true one


def shifted_pcg(
    G: Operator,
    B: Array,
    mus: Array,
    precondition: Callable[[Array, Array], Array],
    size: float,
    tol: float | None,
    maxiter: int,
) -> tuple[Array, Array]:
    """Solve (G + μⱼI)xⱼ = bⱼ for each column, by PCG. Return the solutions, and their steps.

    A column leaves the block when its recurrence says that it is done, which the caller has to
    confirm. `precondition` takes columns and their μ, and ‖G‖ is about `size`.
    """
    units = unit_scale(column_norms(B), B.dtype)
    R = scale(B, units)
    X = np.zeros_like(R)
    steps = np.zeros(len(mus), int)
    lengths = column_norms(R)
    J = np.flatnonzero(lengths)
    R, P = R[:, J], precondition(R[:, J], mus[J])
    with quiet_blas(G.stored_entries), np.errstate(under="ignore"):
        while len(J) and steps.max() < maxiter and not is_stopped():
            P = scale(P, unit_scale(column_norms(P), P.dtype))
            Q = add(G @ P, P, mus[J])
            curvatures = real_dots(P, Q)
            check_semidefinite(curvatures, G, size)
            alpha = ratio(real_dots(P, R), np.maximum(curvatures, 0))
            X[:, J] = add(X[:, J], P, alpha)
            R = add(R, Q, -alpha)
            steps[J] += 1
            residuals = column_norms(R)
            report(residuals / lengths[J])
            rounding = eps(X.dtype) * (lengths[J] + size * column_norms(X[:, J]))
            goal = np.maximum(rounding, _MARGIN * (tol or 0) * lengths[J])
            going = (residuals > goal) & (curvatures > 0)
            J = J[going]
            R = R[:, going]
            P = P[:, going]
            Q = Q[:, going]
            if len(J):
                Z = precondition(R, mus[J])
                P = add(Z, P, -real_dots(Q, Z) / curvatures[going])
    with np.errstate(over="ignore"):
        return scale(X, 1 / units), steps
