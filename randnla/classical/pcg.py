"""Preconditioned conjugate gradients: for each column by itself, and for a block."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.normal_cg import real_dots
from randnla.classical.semidefinite import (
    IDLE_STEPS,
    LEAST_REDUCTION,
    PSDSolver,
    PSDSystem,
    RestartedSolver,
    Run,
    has_rebounded,
    is_near_rounding,
    normalised,
)
from randnla.classical.span import Span
from randnla.classical.vectors import Vectors
from randnla.core.calls import is_stopped
from randnla.core.components import stands_for_call
from randnla.core.events import report
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale
from randnla.operators.views.hermitian import check_semidefinite

_MAX_GAIN_POWER = 0.9  # of 1/eps: the most that a residual's fall is taken to magnify its errors


@frozen(kw_only=True)
class PCG(RestartedSolver):
    """Preconditioned conjugate gradients: the usual choice.

    Several right-hand sides share each product, but nothing else. It holds only a few vectors, and
    `converged` rests on the recomputed residual. It is withheld if equilibrating the rows of G
    leaves a residual above √tol: then a few huge rows hid the others. From p = Mr, a step is::

        q = Gp;  α = pᴴr/pᴴq
        x = x + αp;  r = r − αq
        z = Mr;  p = z − (qᴴz/pᴴq)·p

    References
    ----------
    Hestenes and Stiefel (1952). Methods of conjugate gradients for solving linear systems.
    """

    _is_plain_pcg: ClassVar[bool] = True

    @override
    def _updates(self, system: PSDSystem, r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        cg = _Recurrence(r, system.preconditioned(r))
        while True:
            cg.p = scale(cg.p, active)
            q = system.product(cg.p)
            curvature = real_dots(cg.p, q)
            active &= system.are_positive(curvature, q)
            change = cg.descend(q, curvature * active)
            yield change, cg.r
            cg.conjugate(system.preconditioned(cg.r))

    @override
    def _cycle(
        self, system: PSDSystem, x: Array, r: Array, unfinished: Array, run: Run
    ) -> tuple[Array, Array]:
        if r.shape[1] == 1:
            with np.errstate(all="ignore"):
                iterates = _cycle_in_place(system, x, r, run)
            if iterates is not None:
                return iterates
        return super()._cycle(system, x, r, unfinished, run)


def is_plain_pcg(solver: PSDSolver) -> bool:
    """Tell whether it is PCG on each column alone, so that a driver may group them as it likes."""
    return stands_for_call(solver, "_is_plain_pcg")


class _Recurrence:
    """The residuals `r` and the directions `p` of PCG, with a column for each system.

    In this form, α and β do not rest on the length of p or of Mr. So p is kept near unit length,
    and no scale of G or of M can make a square overflow.
    """

    def __init__(self, r: Array, z: Array) -> None:
        self.r = r
        self.p = normalised(z)

    def descend(self, q: Array, curvature: Array) -> Array:
        """Minimise along p, given q = Gp and pᴴq. Return the change of x: none, if pᴴq is 0."""
        alpha = ratio(real_dots(self.p, self.r), curvature)
        self.r = add(self.r, q, -alpha)
        self._q = q
        self._curvature = curvature
        return scale(self.p, alpha)

    def keep(self, columns: Array) -> None:
        """Drop the other columns, after a descent."""
        self.r = self.r[:, columns]
        self.p = self.p[:, columns]
        self._q = self._q[:, columns]
        self._curvature = self._curvature[columns]

    def conjugate(self, z: Array) -> None:
        """Take the next direction: z = Mr, made conjugate to the last one."""
        beta = -ratio(real_dots(self._q, z), self._curvature)
        self.p = normalised(add(z, self.p, beta))


def _cycle_in_place(system: PSDSystem, x: Array, r: Array, run: Run) -> tuple[Array, Array] | None:
    """Run the same cycle for one column, on plain numbers and BLAS, which is several times faster.

    Nothing is normalised, so it returns ``None`` if G or M is near the ends of the range.
    """
    vectors = Vectors(r.dtype)
    dot = vectors.dot
    unit = eps(r.dtype)
    b_norm = float(run.b_norms[0])

    def applied(A: Operator | None, v: Array) -> Array:
        return v if A is None else vectors.flat(A.product(v[:, None]))

    # r is divided by its first norm, so x takes steps that are so many times as long.
    first = float(column_norms(r)[0])
    x = x[:, 0].copy()
    r = r[:, 0] / first
    p = applied(system.M, r).copy()
    q = applied(system.G, p)
    if not (vectors.is_safe(dot(p, p)) and vectors.is_safe(dot(q, q))):
        return None

    norm = first
    least = first
    best = x  # It shares the memory of x for as long as each step is the best so far.
    idle_steps = 0
    while True:
        # Stop if there is no direction, or if G does not curve along it.
        square = dot(p, p)
        if not square:
            break
        curvature = dot(p, q)
        stretch = math.sqrt(dot(q, q) / square)
        if not math.isfinite(stretch):
            system.product(system.preconditioned(r[:, None]))  # Its checks say what is wrong.
            break
        system.G_norm = max(system.G_norm, stretch)
        if curvature <= unit * system.G_norm * square:
            system.are_positive(np.array([curvature / square]), r)  # It refuses a negative one.
            break

        # Descend along p.
        alpha = dot(p, r) / curvature
        vectors.add(r, q, -alpha)
        norm = first * math.sqrt(dot(r, r))
        if norm < least:
            least = norm
            best = x
            idle_steps = 0
        else:
            if best is x:
                best = x.copy()
            idle_steps += 1
        vectors.add(x, p, alpha * first)

        # Stop at the goal, or on stagnation.
        rounding = 2 * unit * (3 + system.G_norm * math.sqrt(dot(x, x)))
        goal = max(run.tol * b_norm, min(rounding, first / LEAST_REDUCTION))
        run.record(norm / b_norm, x, norm / goal)
        if run.is_over or norm <= goal:
            break
        if idle_steps > IDLE_STEPS and is_near_rounding(least, first, rounding):
            x = best
            break

        # Take the next direction.
        z = applied(system.M, r)
        vectors.scale(p, -dot(q, z) / curvature)
        vectors.add(p, z, 1.0)
        q = applied(system.G, p)
    if has_rebounded(norm, least, first, unit):
        x = best
    return x[:, None], best[:, None]


def shifted_pcg(
    G: Operator,
    B: Array,
    mus: Array,
    precondition: Callable[[Array, Array], Array],
    G_norm: float,
    tol: float,
    maxiter: int,
) -> tuple[Array, Array]:
    """Solve (G + μⱼI)xⱼ = bⱼ for each column, in shared passes. Return the xⱼ, and their steps.

    A column leaves the block when its recurrence says that it is done, which the caller has to
    confirm. `precondition` takes columns and their μ.
    """
    units = unit_scale(column_norms(B), B.dtype)
    B = scale(B, units)
    b_norms = column_norms(B)
    X = np.zeros_like(B)
    steps = np.zeros(len(mus), int)

    J = np.flatnonzero(b_norms)  # the columns that are still in the block
    cg = _Recurrence(B[:, J], precondition(B[:, J], mus[J]))
    del B
    with quiet_blas(G.stored_entries), np.errstate(under="ignore"):
        while len(J) and steps.max() < maxiter and not is_stopped():
            Q = add(G @ cg.p, cg.p, mus[J])
            curvatures = real_dots(cg.p, Q)
            check_semidefinite(curvatures, G, G_norm)
            X[:, J] += cg.descend(Q, np.maximum(curvatures, 0))
            steps[J] += 1

            norms = column_norms(cg.r)
            report(norms / b_norms[J])
            rounding = eps(X.dtype) * (b_norms[J] + G_norm * column_norms(X[:, J]))
            is_unfinished = (norms > np.maximum(rounding, tol * b_norms[J])) & (curvatures > 0)
            J = J[is_unfinished]
            if len(J):
                cg.keep(is_unfinished)
                cg.conjugate(precondition(cg.r, mus[J]))
    with np.errstate(over="ignore"):
        return scale(X, 1 / units), steps


@frozen(kw_only=True)
class BlockPCG(RestartedSolver):
    """Block PCG, in which right-hand sides share one Krylov space: fewer steps when there are many.

    Dependent directions are dropped, so it cannot break down. It holds only a few vectors for each.
    From Z = MR, a step is::

        P = a basis for Z;  Q = GP;  α = (PᴴQ)†PᴴR
        X = X + Pα;  R = R − Qα
        Z = MR;  Z = Z − P(PᴴQ)†QᴴZ

    References
    ----------
    O'Leary (1980). The block conjugate gradient algorithm and related methods. Ji and Li (2017).
    A breakdown-free block conjugate gradient method.
    """

    @override
    def _updates(self, system: PSDSystem, r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        # Columns that finish from now on stay in the block: dropping them would spoil conjugacy.
        columns = active.copy()
        start = r.copy() if columns.all() else r[:, columns]
        first = column_norms(start)

        def basis(Z: Array, R: Array) -> Array:
            # A combination that has converged is only the first residual's rounding errors. If G
            # is singular, they lead into its null space.
            gains = ratio(first, column_norms(R))
            return Span(Z, noise=np.clip(gains, 1, eps(R.dtype) ** -_MAX_GAIN_POWER)).Q

        are_positive = partial(system.are_positive, like=r)
        updates = block_updates(start, system.product, system.preconditioned, basis, are_positive)
        if columns.all():
            yield from updates
            return
        for change, R in updates:
            yield _replaced(np.zeros_like(r), columns, change), _replaced(r, columns, R)


def block_updates(
    R: Array,
    G: Callable[[Array], Array],
    M: Callable[[Array], Array],
    basis: Callable[[Array, Array], Array],
    are_positive: Callable[[Array], Array],
    inner: Callable[[Array, Array], Array] = blocks.inner,
    times: Callable[[Array, Array], Array] = blocks.times,
) -> Iterator[tuple[Array, Array]]:
    """Yield the change of X and the new R at each step of `BlockPCG`, while there are directions.

    ``basis(Z, R)`` returns nearly orthonormal columns that span Z, less any that are only noise.
    `are_positive` tells which eigenvalues of PᴴGP are more than rounding. R is overwritten.
    """
    Z = M(R)
    while True:
        P = basis(Z, R)
        if not P.size:
            return
        Q = G(P)

        # The pseudoinverse of PᴴGP leaves out any direction in the null space of G.
        curvatures, W = np.linalg.eigh(inner(P, Q))
        kept = are_positive(curvatures)
        if not kept.any():
            return
        inverse = (W[:, kept] / curvatures[kept]) @ W[:, kept].conj().T

        alpha = inverse @ inner(P, R)
        R -= times(Q, alpha)
        yield times(P, alpha), R

        Z = M(R)
        Z -= times(P, inverse @ inner(Q, Z))


def _replaced(X: Array, columns: Array, Y: Array) -> Array:
    """Return a copy of X, with Y in these columns."""
    X = X.copy()
    X[:, columns] = Y
    return X
