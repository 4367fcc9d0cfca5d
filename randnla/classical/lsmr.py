"""LSMR."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.iterative import Step, StepwiseSolver
from randnla.classical.lsqr import golub_kahan
from randnla.core.scaling import ratio
from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.blocks import add


@frozen(kw_only=True)
class LSMR(StepwiseSolver):
    """MINRES by bidiagonalisation: ‖Fᴴr‖ falls at every step, so it is the safest to stop early.

    It costs what `LSQR` does.

    References
    ----------
    Fong and Saunders (2011). LSMR: an iterative algorithm for sparse least-squares problems.
    """

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        process = golub_kahan(F, r, s, active)
        phi, alpha_bar, h = next(process)
        x = np.zeros_like(h)
        h_bar = np.zeros_like(h)
        zeta_bar = alpha_bar * phi
        rho = rho_bar = c_bar = 1 + 0 * phi  # These are numbers or arrays, as φ is.
        s_bar = 0 * phi
        excess = _Excess()
        for beta, alpha, v in process:
            before = rho * rho_bar

            # The first rotation is LSQR's: it makes the bidiagonal upper triangular, R.
            rho = np.hypot(alpha_bar, beta)
            sine = ratio(beta, rho)
            cosine = ratio(alpha_bar, rho)
            theta = sine * alpha
            alpha_bar = cosine * alpha
            fitted = cosine * phi
            phi = -sine * phi

            # The second does the same to Rᴴ.
            theta_bar = s_bar * rho
            rho_bar = np.hypot(c_bar * rho, theta)
            c_bar = ratio(c_bar * rho, rho_bar)
            s_bar = ratio(theta, rho_bar)
            zeta = c_bar * zeta_bar
            zeta_bar = -s_bar * zeta_bar

            h_bar = add(h, h_bar, -ratio(theta_bar * rho, before))
            x = add(x, h_bar, ratio(zeta, rho * rho_bar))
            h = add(v, h, -ratio(theta, rho))
            residual = np.hypot(phi, excess.after(fitted, theta_bar, rho_bar, zeta))
            yield Step(x, residual, np.abs(zeta_bar), np.maximum(rho, alpha))


class _Excess:
    """The part of LSMR's residual that LSQR's lacks, by a third rotation (the paper's §3)."""

    def __init__(self) -> None:
        self._rho: Any = 1.0
        self._beta: Any = 0.0
        self._tau: Any = 0.0
        self._theta: Any = 0.0
        self._zeta: Any = 0.0

    def after(self, fitted: Array, theta_bar: Array, rho_bar: Array, zeta: Array) -> Array:
        length = np.hypot(self._rho, theta_bar)
        cosine = ratio(self._rho, length)
        sine = ratio(theta_bar, length)
        self._beta = cosine * fitted - sine * self._beta
        self._tau = ratio(self._zeta - self._theta * self._tau, length)
        self._theta = sine * rho_bar
        self._rho = cosine * rho_bar
        self._zeta = zeta
        return self._beta - ratio(zeta - self._theta * self._tau, self._rho)
