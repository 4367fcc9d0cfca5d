"""Eigenvalues near a shift, or at an end of the spectrum, from factors of A − σB."""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve, field, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.calls import is_stopped
from randnla.core.checks import check_real
from randnla.core.errors import warn_unconverged
from randnla.core.fields import count, real
from randnla.core.results import amended
from randnla.core.scaling import unit_scale
from randnla.core.types import Array
from randnla.eigen.base import PencilSolver
from randnla.eigen.inverted import Inverted
from randnla.eigen.pencil import Pencil, wanted
from randnla.eigen.shifted import Shifted, shifted_below, shifted_below_spectrum, shifted_to
from randnla.kernels.blas import quiet_blas
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.dominant import Allowances
from randnla.lowrank.krylov.search import RESIDUAL_SHARE
from randnla.lowrank.results import EVDResult
from randnla.operators.costs import Size
from randnla.preconditioning.costs import SOLVE_TIME
from randnla.preconditioning.fill import Fill

_PLAINLY_NEGATIVE = 1e-4  # of ‖A‖: more than writing the entries to five digits explains
_FAR = 100  # times the size of a typical row
_PATIENCE = 30  # steps at one shift, which is about twice what a good one takes
_WORTH_MOVING = 10  # How much nearer to the spectrum a new shift must be.


def check_shift(sigma: object) -> float | None:
    """Take a real shift of either sign, or ``None``."""
    return None if sigma is None else check_real(sigma, "sigma", -np.inf)


@frozen(kw_only=True)
class ShiftInvert(PencilSolver):
    """Block Lanczos on (A − σB)⁻¹B, by SuperLU's factors: the fastest wherever those are cheap.

    It makes the promises of `KrylovEVD`, on values and vectors, and misses no value however often
    it is repeated. But its allowance for rounding is some eps of the entries that each vector
    meets, ``|x|ᴴ|A||x|``, and not of ‖A‖. So penalties, token masses and mixed units cost no
    accuracy. B may be singular. The nearest value comes first. A matrix that is not sparse gets a
    sparse copy.

    Parameters
    ----------
    sigma
        The shift. By default it finds the smallest eigenvalues of an A that is semidefinite but
        for the rounding of its entries, and refuses one that is plainly indefinite. A shift below
        the spectrum is moved closer, if the iteration is slow.
    rtol, maxiter
        As for `KrylovEVD`.

    References
    ----------
    Ericsson and Ruhe (1980). The spectral transformation Lanczos method for the numerical solution
    of large sparse generalized symmetric eigenvalue problems. Nour-Omid, Parlett, Ericsson and
    Jensen (1987). How to implement the spectral transformation.
    """

    sigma: float | None = field(default=None, converter=check_shift)
    rtol: float = real(1e-3, strict=True)
    maxiter: int = count(2000)

    @override
    def _solve(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        if self.sigma is None:
            shifted = shifted_below_spectrum(pencil, -_PLAINLY_NEGATIVE * pencil.size, rng)
        elif _is_far_outside(pencil, self.sigma):  # A − σB would have lost the digits of A.
            which = "smallest" if self.sigma < 0 else "largest"
            return amended(end_by_factors(pencil, k, which, self, rng), algorithm=self)
        else:
            shifted = shifted_to(pencil, self.sigma)
        pairs = _nearest_pairs(self, pencil, shifted, k, rng)
        return pencil.result(pairs.w, pairs.V, self, pairs.steps, converged=pairs.converged)


def shift_invert_cost(size: Size, fill: Fill, steps: float | None = None) -> float:
    """Return what `ShiftInvert` should take, if the factors have this fill."""
    width = work.block_width(size)
    if steps is None:
        steps = _PATIENCE + 3 * size.k / width  # with the certificate
    step = work.usual_step_cost(size, is_squared=False) + SOLVE_TIME * fill.entries * width
    return fill.time + steps * step


def end_by_factors(
    pencil: Pencil, k: int, which: str, settings: ShiftInvert, rng: Generator
) -> EVDResult:
    """Find the smallest, the largest or the dominant pairs of any A, by shifts beyond its ends."""
    ends: list[_Pairs] = []
    for sign in {"smallest": [1], "largest": [-1], "magnitude": [-1, 1]}[which]:
        side = pencil if sign > 0 else pencil.negated()
        if ends and _is_above(side, -float(ends[0].w.min())):
            break  # This end has nothing to rival the other.
        shifted = shifted_below_spectrum(side, -math.inf, rng)
        pairs = _nearest_pairs(evolve(settings, sigma=None), side, shifted, k, rng)
        ends.append(pairs._replace(w=sign * pairs.w, shift=sign * pairs.shift))
    w = np.concatenate([end.w for end in ends])
    V = np.hstack([end.V for end in ends])
    order = wanted(w, k, which)
    algorithm = evolve(settings, sigma=ends[0].shift)
    steps = sum(end.steps for end in ends)
    converged = all(end.converged for end in ends)
    return pencil.result(w[order], V[:, order], algorithm, steps, converged=converged)


class _Pairs(NamedTuple):
    w: Array
    V: Array
    shift: float
    steps: int
    converged: bool


def _nearest_pairs(
    settings: ShiftInvert, pencil: Pencil, shifted: Shifted, k: int, rng: Generator
) -> _Pairs:
    """Search from this shift. Below the spectrum, a slow search shows where a better one lies."""
    pencil.root.require_rows(k)
    steps, may_move = 0, shifted.is_definite
    while True:
        may_move = may_move and steps + _PATIENCE < settings.maxiter
        inverse = _ShiftedInverse(pencil, shifted, settings.rtol)
        with quiet_blas(shifted.entries):
            found = inverse.nearest(k, _PATIENCE if may_move else settings.maxiter, rng)
        X = pencil.polished(found.X)
        w = pencil.quotients(X)
        steps += found.steps
        if found.converged or is_stopped() or not may_move:
            break
        margin = float(np.ptp(w)) + found.residual * inverse.unit
        may_move = _WORTH_MOVING * margin < w.min() - shifted.shift
        if may_move:
            shifted = shifted_below(pencil, float(w.min()), margin)
    if found.converged:
        pencil.root.require_mass(found.X)
    converged = found.converged and shifted.has_pairs(w, X, settings.rtol)
    if not (converged or is_stopped()):
        warn_unconverged(
            f"ShiftInvert could not certify rtol={settings.rtol:.1e} in {steps} "
            "iterations. Raise maxiter or rtol, or move sigma nearer."
        )
    order = wanted(w, k, "smallest", settings.sigma)
    return _Pairs(w[order], X[:, order], shifted.shift, steps, converged)


def _is_far_outside(pencil: Pencil, sigma: float) -> bool:
    if abs(sigma) <= _FAR * pencil.typical_size:
        return False
    return _is_above(pencil if sigma < 0 else pencil.negated(), -abs(sigma))


def _is_above(pencil: Pencil, value: float) -> bool:
    """Tell whether the whole spectrum is."""
    try:
        Shifted(pencil, value, is_definite=True)
    except np.linalg.LinAlgError:
        return False
    return True


class _ShiftedInverse(Inverted):
    """Fᴴ(A − σB)⁻¹F for B = FFᴴ, with distances counted in a `unit` that keeps it in range."""

    def __init__(self, pencil: Pencil, shifted: Shifted, rtol: float) -> None:
        super().__init__(pencil.n, pencil.dtype, "largest" if shifted.is_definite else "magnitude")
        self._root, self._shifted, self._rtol = pencil.root, shifted, rtol
        self.unit = 1 / float(unit_scale(pencil.typical_size + abs(shifted.shift), pencil.dtype))

    @override
    def lift(self, Y: Array) -> Array:
        return self._shifted.solve(self._root.times(Y) * self.unit)

    @override
    def lower(self, X: Array) -> Array:
        return self._root.adjoint_times(X)

    @override
    def rounding(self, X: Array) -> Array:
        return self._shifted.rounding(X) / self.unit

    @override
    def allowances(
        self, distances: Array, least: float, beyond: float, rounding: Array
    ) -> Allowances:
        spread = beyond - least
        values = self._shifted.shift / self.unit + distances
        errors = self._rtol * np.minimum(np.abs(values), spread)
        residuals = self._rtol * np.minimum(np.abs(distances), RESIDUAL_SHARE * spread)
        return Allowances(np.maximum(errors, rounding), np.maximum(residuals, rounding))
