"""LSQR, and the Golub–Kahan bidiagonalisation behind it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.iterative import Step, StepwiseSolver, is_vector
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale
from randnla.operators.operands import require_finite


@frozen(kw_only=True)
class LSQR(StepwiseSolver):
    """Conjugate gradients by bidiagonalisation: the safe choice, however F is conditioned.

    Each step is one fused pass over F. From zero, it converges to the solution of least norm.

    References
    ----------
    Paige and Saunders (1982). LSQR: an algorithm for sparse linear equations and sparse least
    squares.
    """

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        process = golub_kahan(F, r, s, active)
        phi_bar, rho_bar, w = next(process)
        x = np.zeros_like(w)
        for beta, alpha, v in process:
            # A rotation takes β out of the bidiagonal matrix.
            rho = np.hypot(rho_bar, beta)
            cosine = ratio(rho_bar, rho)
            sine = ratio(beta, rho)

            x = add(x, w, ratio(cosine * phi_bar, rho))
            w = add(v, w, -ratio(sine * alpha, rho))
            phi_bar = sine * phi_bar
            rho_bar = -cosine * alpha

            # φ̄ is ‖r‖, and the size of φ̄ρ̄ is ‖Fᴴr‖.
            yield Step(x, phi_bar, np.abs(phi_bar * rho_bar), np.maximum(rho, alpha))


def golub_kahan(
    F: Operator, r: Array, s: Array, active: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield β, α and v for each column, where βu = Fv − αu and αv = Fᴴu − βv, from βu = r.

    The long vector u is kept as a multiple of itself, to be scaled only once per step. For one
    column, β and α are plain numbers, whose arithmetic is ten times quicker than that of arrays.
    """
    is_one = is_vector(r)
    pick = 0 if is_one else slice(None)
    residual = partial(_unchecked_residual, F) if is_one else F.residual
    beta = blocks.column_norms(r)[pick]
    u_factor = ratio(1.0, beta)
    v = scale(s, ratio(1.0, beta))
    while True:
        alpha = column_norms(v)[pick]
        going = 1.0 if is_one else active
        v = scale(v, ratio(going, alpha))
        yield beta, alpha, v

        # One fused pass gives r = αu − Fv, which is −βu for the next u, and s = Fᴴr.
        u = scale(r, alpha * u_factor * going)
        r, s = residual(v, u)
        beta = blocks.column_norms(r)[pick]
        u_factor = -ratio(1.0, beta)
        v = add(scale(s, u_factor), v, -beta)


def _unchecked_residual(F: Operator, x: Array, b: Array) -> tuple[Any, Array]:
    """Do as `Operator.residual` does, but check only Fᴴr, to which any bad value spreads."""
    r, s = F.fused_product(-x, b)
    return r, require_finite(F, s, x, b)
