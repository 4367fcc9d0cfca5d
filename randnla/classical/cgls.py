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
            length = blocks.column_norms(q)
            alpha = ratio(gamma, length**2)
            stretch = ratio(length, column_norms(p))
            x = add(x, p, alpha)
            r = add(r, q, -alpha)
            s, before = F.H @ r, s
            gamma, previous = column_norms(s) ** 2, gamma
            p = add(s, p, ratio(gamma, previous))
            # Successive gradients are orthogonal until they are rounding errors, after which the
            # iteration would diverge.
            overlap = np.abs((s.conj() * before).sum(axis=0))
            is_noise = (overlap > _MAX_OVERLAP * previous) | (gamma < eps(s.dtype) ** 4)
            yield Step(x, blocks.column_norms(r), np.where(is_noise, 0, np.sqrt(gamma)), stretch)
