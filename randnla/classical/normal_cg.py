"""Conjugate gradients on the normal equations."""

from collections.abc import Callable, Iterator

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.iterative import Step, StepwiseSolver
from randnla.core.events import observed, report
from randnla.core.remote import RemoteBlock
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale

_LARGE = 2**16  # entries, beyond which an array of the products would not stay in cache


@frozen(kw_only=True)
class NormalCG(StepwiseSolver):
    """Conjugate gradients on FᴴFx = Fᴴg: the fastest choice for a well-conditioned F.

    Each step is one fused pass over F, and it keeps no vector as long as g. It squares the
    condition number of F, so without a good preconditioner use `LSQR`.

    References
    ----------
    Hestenes and Stiefel (1952). Methods of conjugate gradients for solving linear systems.
    """

    @override
    @observed
    def from_gradient(
        self, F: Operator, s: Array, targets: Array, maxiter: int
    ) -> tuple[Array, int]:
        return conjugate_gradients(lambda P, _: F.gram_product(P), s, targets, maxiter)

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        x = np.zeros_like(s)
        p = s
        gamma = column_norms(s) ** 2
        residual = DowndatedResidual(F, r, s)
        while True:
            p = scale(p, active)
            q = F.gram_product(p)
            curvature = np.maximum(real_dots(p, q), 0)
            alpha = ratio(gamma, curvature)
            x = add(x, p, alpha)
            s = add(s, q, -alpha)
            stretch = ratio(np.sqrt(curvature), column_norms(p))
            decrease = alpha * gamma
            gamma, previous = column_norms(s) ** 2, gamma
            p = add(s, p, ratio(gamma, previous))
            yield residual.step(x, decrease, np.sqrt(gamma), stretch)


class DowndatedResidual:
    """‖r‖ for a solver that never forms r, known only from how much each step lowers ‖r‖²."""

    def __init__(self, F: Operator, r: Array, s: Array) -> None:
        self._eps = eps(s.dtype)
        self._start = blocks.column_norms(r)
        self._size = 0.0
        self._square = self._start**2
        self._attainable = self._eps * column_norms(s)
        self._may_be_singular = F.singular_bounds is None

    def step(self, x: Array, decrease: Array, gradient: Array, stretch: Array) -> Step:
        """Describe a step. Its ‖Fᴴr‖ is 0 once this recurrence has no more to give."""
        self._square = self._square - decrease
        residual = np.sqrt(np.maximum(self._square, self._eps * self._start**2))
        if self._may_be_singular:
            # Rounding errors in the null space never shrink, and chasing them would blow x up.
            self._size = size = max(self._size, float(stretch.max()))
            self._attainable = 4 * self._eps * size * (self._start + size * column_norms(x))
        return Step(x, residual, np.where(gradient > self._attainable, gradient, 0), stretch)


def real_dots(X: Array, Y: Array) -> Array:
    """Return Re(xᴴy) for each pair of columns, in float64."""
    if isinstance(X, RemoteBlock) or isinstance(Y, RemoteBlock):
        return blocks.column_dots(X, Y).real
    if X.size >= _LARGE and X.dtype.kind == Y.dtype.kind == "f":
        return np.asarray(np.einsum("i...,i...->...", X, Y, dtype=np.float64))
    return np.asarray((X.conj() * Y).real.sum(axis=0, dtype=np.float64))


def conjugate_gradients(
    product: Callable[[Array, Array], Array], h: Array, targets: Array, maxiter: int
) -> tuple[Array, int]:
    """Solve a well-conditioned definite system for each column, to a residual of its target.

    ``product(P, columns)`` applies the matrices of those columns, which need not be the same.
    Columns drop out as they finish. It returns the solutions and the number of steps.
    """
    x = np.zeros_like(h)
    steps = 0
    norms = column_norms(h)
    live = np.flatnonzero(norms > targets)
    r = p = scale(h[:, live], 1 / norms[live])
    gamma = np.ones(len(live))
    while len(live) and steps < maxiter:
        q = product(p, live)
        alpha = ratio(gamma, real_dots(p, q))
        x[:, live] += scale(p, alpha * norms[live])
        r = add(r, q, -alpha)
        gamma, previous = column_norms(r) ** 2, gamma
        p = add(r, p, gamma / previous)
        is_last = report(np.sqrt(gamma), iterate=x)
        going = (np.sqrt(gamma) * norms[live] > targets[live]) & (not is_last)
        live = live[going]
        r = r[:, going]
        p = p[:, going]
        gamma = gamma[going]
        steps = steps + 1
    return x, steps
