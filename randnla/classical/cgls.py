"""CGLS."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.iterative import Step, StepwiseSolver
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale

_MAX_OVERLAP = 0.3  # of successive gradients, over the earlier one's square; 0 but for rounding


@frozen(kw_only=True)
class CGLS(StepwiseSolver):
    """Conjugate gradients that updates r rather than Fᴴr, which `NormalCG` does.

    It is about as accurate as `LSQR`, and simpler, but takes two passes over F for each step.
    From p = s = Fᴴr, that is::

        q = Fp;  α = ‖s‖²/‖q‖²
        x = x + αp;  r = r − αq
        s = Fᴴr;  p = s + (‖s‖²/‖s_before‖²)·p

    References
    ----------
    Björck, Elfving and Strakoš (1998). Stability of conjugate gradient and Lanczos methods for
    linear least squares problems.
    """

    _drifts = True

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        x = np.zeros_like(s)
        p = s
        gamma = column_norms(s) ** 2
        while True:
            p = scale(p, active)
            q = F @ p
            q_norm = blocks.column_norms(q)
            stretch = ratio(q_norm, column_norms(p))
            alpha = ratio(gamma, q_norm**2)
            x = add(x, p, alpha)
            r = add(r, q, -alpha)

            s_before = s
            gamma_before = gamma
            s = F.H @ r
            gamma = column_norms(s) ** 2
            p = add(s, p, ratio(gamma, gamma_before))

            # Successive gradients are orthogonal until they are rounding errors, after which the
            # iteration would diverge.
            overlap = np.abs((s.conj() * s_before).sum(axis=0))
            is_noise = (overlap > _MAX_OVERLAP * gamma_before) | (gamma < eps(s.dtype) ** 4)
            gradient = np.where(is_noise, 0, np.sqrt(gamma))
            yield Step(x, blocks.column_norms(r), gradient, stretch)
