"""Solvers whose steps come from bounds on the spectrum, and not from inner products."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from itertools import repeat
from types import EllipsisType
from typing import ClassVar

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.iterative import Iterate, Step, StepwiseSolver
from randnla.classical.normal_cg import DowndatedResidual, real_dots
from randnla.classical.semidefinite import PSDSystem, RestartedSolver
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, ArrayLike, MatrixLike, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import add, scale

# A stretch, ‖Fp‖/‖p‖, lies among the singular values of F. So it can refute a bound on them.
_SLACK = 1e-3  # by which it must be past the bound
_LOWER = 0.7  # times the stretch: a new lower bound
_RAISE = 1.2  # and a new upper one
_FAR_OFF = 10  # An upper bound that is so many times too small discredits the lower one too.
_MAX_FALL = 10  # A refuted lower bound is divided by at most this at a time.
_RITZ_LOWER = 0.8  # times the least Ritz value, which is the less sure: a first lower bound
_RITZ_RAISE = 1.05  # and times the greatest
_LANCZOS_STEPS = 12


class _Momentum(StepwiseSolver):
    """The step is p ← αFᴴr + βp.

    Whatever lies outside the bounds shrinks slowest, or grows, and so comes to dominate p. Its
    Rayleigh quotient then shows the bounds to be wrong, and by how much.
    """

    @abstractmethod
    def _coefficients(self, low: float, high: float) -> Iterator[tuple[float, float]]:
        """Yield α and β for each step, given bounds on the singular values."""

    @override
    def _steps(self, F: Operator, r: Array, s: Array, active: Array) -> Iterator[Step]:
        low, high = F.singular_bounds or (0.0, 0.0)
        if not 0 < low <= high:
            low, high = _estimated_bounds(F.gram_product, lambda u: u, s[:, active])
        x = np.zeros_like(s)
        residual = DowndatedResidual(F, r, s)

        # Each change of the bounds starts the coefficients again, with no momentum.
        while True:
            p = np.zeros_like(s)
            for alpha, beta in self._coefficients(low, high):
                p = scale(add(alpha * s, p, beta), active)
                q = F.gram_product(p)
                curvature = np.maximum(real_dots(p, q), 0)
                stretch = ratio(np.sqrt(curvature), column_norms(p))
                seen = stretch[active]
                if _is_above(seen, high):
                    low, high = _raised(low, high, seen)
                    break  # This step would diverge, so it is not taken.

                decrease = 2 * real_dots(p, s) - curvature  # of ‖r‖²
                x = x + p
                s = s - q
                yield residual.step(x, decrease, column_norms(s), stretch)
                if _is_below(seen, low) and low > eps(s.dtype) * high:
                    low = _lowered(low, seen)
                    break


@frozen(kw_only=True)
class Chebyshev(_Momentum, RestartedSolver):
    """The Chebyshev semi-iteration, as in LSRN: the best that can be done from bounds alone.

    It reads ``F.singular_bounds``, estimates them if they are missing, and widens them if they
    prove wrong. Its steps need no inner products, which suits a cluster; on one machine
    `NormalCG` takes fewer.

    It is a `PSDSolver` too. Given the keyword `M`, even as ``None``, it takes F to be semidefinite
    and iterates on Fx = g itself, which does not square the condition number. The bounds are then
    those of the eigenvalues of MF, and a few steps of Lanczos estimate them.

    References
    ----------
    Golub and Varga (1961). Chebyshev semi-iterative methods, successive overrelaxation iterative
    methods, and second order Richardson iterative methods.
    """

    _stops_at_rounding: ClassVar[bool] = True

    @override
    def __call__(
        self,
        F: MatrixLike,
        g: ArrayLike,
        *,
        M: MatrixLike | EllipsisType | None = ...,
        x0: ArrayLike | None = None,
        tol: float,
        maxiter: int,
    ) -> Iterate:
        """Minimise ‖Fx − g‖; or if `M` is passed, solve the semidefinite system Fx = g."""
        if M is ...:
            return StepwiseSolver.__call__(self, F, g, x0=x0, tol=tol, maxiter=maxiter)
        return RestartedSolver.__call__(self, F, g, M=M, x0=x0, tol=tol, maxiter=maxiter)

    @override
    def _updates(self, system: PSDSystem, r: Array, active: Array) -> Iterator[tuple[Array, Array]]:
        """The step is p = Mu, for u ← αr + βu. So pᴴGp/pᴴu is a Rayleigh quotient of MG."""
        units = unit_scale(column_norms(r), r.dtype)
        r = scale(r, units)
        scaled = _ScaledSystem(system, r)
        low, high = scaled.bounds(r[:, active])
        while low:
            u = np.zeros_like(r)
            for alpha, beta in self._coefficients(low, high):
                u = scale(add(alpha * r, u, beta), active)
                p = scaled.preconditioned(u)
                q = scaled.product(p)
                active &= scaled.are_positive(p, q)
                seen = np.sqrt(ratio(real_dots(p, q), real_dots(p, u)).clip(0))[active]
                if _is_above(seen, high):
                    low, high = _raised(low, high, seen)
                    break

                r = add(r, q, -1.0 * active)
                yield scale(scaled.G_scale * p, active / units), scale(r, 1 / units)
                if _is_below(seen, low) and low > eps(r.dtype) * high:
                    low = _lowered(low, seen)
                    break

    @override
    def _coefficients(self, low: float, high: float) -> Iterator[tuple[float, float]]:
        centre = (high**2 + low**2) / 2
        radius = (high**2 - low**2) / 2
        yield 1 / centre, 0.0
        rho = radius / centre
        while True:
            denominator = 2 * centre - radius * rho
            yield 2 / denominator, rho * radius / denominator
            rho = radius / denominator


@frozen(kw_only=True)
class HeavyBall(_Momentum):
    """Gradient descent with constant momentum, as in FOSSILS: the limit of `Chebyshev`'s steps.

    It treats ``F.singular_bounds`` as `Chebyshev` does.

    References
    ----------
    Polyak (1964). Some methods of speeding up the convergence of iteration methods.
    """

    @override
    def _coefficients(self, low: float, high: float) -> Iterator[tuple[float, float]]:
        return repeat((4 / (high + low) ** 2, ((high - low) / (high + low)) ** 2))


class _ScaledSystem:
    """The G and M of a system, each scaled to leave the length of a vector like r about alike."""

    def __init__(self, system: PSDSystem, r: Array) -> None:
        self._system = system
        self._M_scale = 1.0  # until they have been measured
        self.G_scale = 1.0
        self._M_scale = float(unit_scale(column_norms(self.preconditioned(r)).max(), r.dtype))
        p = self.preconditioned(r)
        image = self.product(p)
        self.are_positive(p, image)  # It refuses a G that is plainly not semidefinite.
        self.G_scale = float(unit_scale(column_norms(image).max(), r.dtype))

    def preconditioned(self, U: Array) -> Array:
        M = self._system.M
        return U if M is None else (self._M_scale * (M @ U)).astype(U.dtype, copy=False)

    def product(self, P: Array) -> Array:
        units = unit_scale(column_norms(P), P.dtype)
        return scale(self.G_scale * self._system.product(scale(P, units)), 1 / units)

    def are_positive(self, P: Array, GP: Array) -> Array:
        """Tell which directions are clear of the null space, as `PSDSystem.are_positive` does."""
        curvatures = ratio(real_dots(P, GP), column_norms(P) ** 2)
        return self._system.are_positive(curvatures / self.G_scale, P)

    def bounds(self, r: Array) -> tuple[float, float]:
        """Bound the roots of the eigenvalues of MG; or return zeros if it annihilates r."""
        low, high = self._system.G.singular_bounds or (0.0, 0.0)
        if self._system.M is None and 0 < low <= high:
            return math.sqrt(self.G_scale * low), math.sqrt(self.G_scale * high)
        return _estimated_bounds(self.product, self.preconditioned, r)


def _is_above(stretches: Array, high: float) -> bool:
    return bool(stretches.max(initial=0) > (1 + _SLACK) * high)


def _is_below(stretches: Array, low: float) -> bool:
    return bool(stretches.min(initial=low) < (1 - _SLACK) * low)


def _raised(low: float, high: float, stretches: Array) -> tuple[float, float]:
    """Return new bounds, after stretches that have refuted the upper one."""
    least = float(stretches.min())
    most = float(stretches.max())
    if most >= _FAR_OFF * high:
        low = _LOWER * least
    return low, _RAISE * most


def _lowered(low: float, stretches: Array) -> float:
    """Return a new lower bound, after stretches that have refuted it."""
    return max(_LOWER * float(stretches.min()), low / _MAX_FALL)


def _estimated_bounds(
    G: Callable[[Array], Array], M: Callable[[Array], Array], r: Array
) -> tuple[float, float]:
    """Return the roots of the extreme Ritz values of MG, with a margin, by Lanczos from r."""
    root_eps = math.sqrt(eps(r.dtype))
    u = r[:, np.argmax(column_norms(r))][:, None]
    U = P = GP = u[:, :0]  # P = MU, and PᴴU = I
    for _ in range(_LANCZOS_STEPS):
        # Orthogonalise twice, in the inner product of M.
        for _ in range(2):
            u = u - U @ blocks.inner(P, u)
        if blocks.norm(u) <= root_eps * blocks.norm(GP):
            break
        u = scale(u, 1 / column_norms(u))
        p = M(u)
        square = float(real_dots(u, p)[0])
        if square <= 0:
            break
        U = np.hstack([U, u / math.sqrt(square)])
        P = np.hstack([P, p / math.sqrt(square)])
        u = G(P[:, -1:])
        GP = np.hstack([GP, u])

    theta = np.linalg.eigvalsh(blocks.inner(P, GP))
    theta = theta[theta > root_eps * theta.max(initial=0)]  # The rest may be a null space.
    if not len(theta):
        return 0.0, 0.0
    return _RITZ_LOWER * math.sqrt(theta[0]), _RITZ_RAISE * math.sqrt(theta[-1])
