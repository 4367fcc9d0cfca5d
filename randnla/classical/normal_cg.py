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
    From p = s = Fᴴg, a step is::

        q = FᴴFp;  α = ‖s‖²/pᴴq
        x = x + αp;  s = s − αq
        p = s + (‖s‖²/‖s_before‖²)·p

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
        cg = _Recurrence(s, column_norms(s) ** 2)
        residual = DowndatedResidual(F, r, s)
        while True:
            cg.p = scale(cg.p, active)
            q = F.gram_product(cg.p)
            curvature = np.maximum(real_dots(cg.p, q), 0)
            stretch = ratio(np.sqrt(curvature), column_norms(cg.p))
            alpha = ratio(cg.gamma, curvature)
            decrease = alpha * cg.gamma  # of ‖g − Fx‖²
            x = add(x, cg.p, alpha)
            cg.advance(q, alpha)
            yield residual.step(x, decrease, np.sqrt(cg.gamma), stretch)


class _Recurrence:
    """The residuals `r`, the directions `p` and γ = ‖r‖² of CG, with a column for each system.

    It is the textbook form, which has the fewest inner products, for systems that are already
    preconditioned and scaled.
    """

    def __init__(self, r: Array, gamma: Array) -> None:
        self.r = r
        self.p = r
        self.gamma = gamma

    def advance(self, q: Array, alpha: Array) -> None:
        """Follow a step of αp, where q is the matrix times p."""
        self.r = add(self.r, q, -alpha)
        gamma = column_norms(self.r) ** 2
        self.p = add(self.r, self.p, ratio(gamma, self.gamma))
        self.gamma = gamma

    def keep(self, columns: Array) -> None:
        """Drop the other columns."""
        self.r = self.r[:, columns]
        self.p = self.p[:, columns]
        self.gamma = self.gamma[columns]


class DowndatedResidual:
    """‖r‖ for a solver that never forms r, known only from how much each step lowers ‖r‖²."""

    def __init__(self, F: Operator, r: Array, s: Array) -> None:
        self._eps = eps(s.dtype)
        self._start = blocks.column_norms(r)
        self._F_norm = 0.0
        self._square = self._start**2
        self._attainable = self._eps * column_norms(s)
        self._may_be_singular = F.singular_bounds is None

    def step(self, x: Array, decrease: Array, gradient: Array, stretch: Array) -> Step:
        """Describe a step. Its ‖Fᴴr‖ is 0 once this recurrence has no more to give."""
        self._square = self._square - decrease
        residual = np.sqrt(np.maximum(self._square, self._eps * self._start**2))
        if self._may_be_singular:
            # Rounding errors in the null space never shrink, and chasing them would blow x up.
            self._F_norm = max(self._F_norm, float(stretch.max()))
            terms = self._start + self._F_norm * column_norms(x)
            self._attainable = 4 * self._eps * self._F_norm * terms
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
    norms = column_norms(h)
    J = np.flatnonzero(norms > targets)  # the columns that are unfinished
    cg = _Recurrence(scale(h[:, J], 1 / norms[J]), np.ones(len(J)))

    steps = 0
    while len(J) and steps < maxiter:
        q = product(cg.p, J)
        alpha = ratio(cg.gamma, real_dots(cg.p, q))
        x[:, J] += scale(cg.p, alpha * norms[J])
        cg.advance(q, alpha)
        steps += 1

        errors = np.sqrt(cg.gamma)
        if report(errors, iterate=x):
            break
        is_unfinished = errors * norms[J] > targets[J]
        J = J[is_unfinished]
        cg.keep(is_unfinished)
    return x, steps
