"""Eigenvalues near a shift, or at an end of the spectrum, from factors of A − σB."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from attrs import evolve, field, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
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
from randnla.lowrank.accuracy import RESIDUAL_SHARE
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.dominant import Allowances
from randnla.lowrank.results import EVDResult
from randnla.operators.costs import Size
from randnla.preconditioning.costs import SOLVE_TIME
from randnla.preconditioning.fill import Fill

_PLAINLY_NEGATIVE = 1e-4  # of ‖A‖: more than writing the entries to five digits explains
_FAR = 100  # times the size of a typical row
# With so many Ritz values within this share of the first, new factors at a nearer shift will pay.
_CROWD = 12
_CROWDED = 0.1
_OVERSHOOT = 16  # The first of them has yet to move by far less than their spread over this.
_ENTRIES_PER_SOLVE = 8  # For so many in a row of the factors, making them costs one more solve.
_MOST_MOVES = 8  # Each gains two digits of the distance or more.

# The steps of a search for each wanted vector, or block of them, and beyond those.
_VECTOR_STEPS = (3, 32)
_BLOCK_STEPS = (2.8, 13)
_BLOCK_SOLVE = 1.5  # solves for one vector, that take as long as one for a block in our loops
# Seconds: for the checks, for a row in a solve, for a step with a block, and to ready our loops.
_SETUP = 5e-3
_ROW = 30e-9
_BLOCK = 5e-3
_READYING = 0.2


def check_shift(sigma: object) -> float | None:
    """Take a real shift of either sign, or ``None``."""
    return None if sigma is None else check_real(sigma, "sigma", -np.inf)


@frozen(kw_only=True)
class ShiftInvert(PencilSolver):
    """Lanczos on (A − σB)⁻¹B, by SuperLU's factors: the fastest wherever those are cheap.

    It makes the promises of `KrylovEVD`, on values and vectors, and misses no value however often
    it is repeated. But its allowance for rounding is some eps of the entries that each vector
    meets, ``|x|ᴴ|A||x|``, and not of ‖A‖. So penalties, token masses and mixed units cost no
    accuracy. B may be singular. The nearest value comes first. A matrix that is not sparse gets a
    sparse copy. A guess `V0` saves solves, but not the factorisation. With B = FFᴴ::

        factor A − σB
        μ, Y = the dominant eigenpairs of Fᴴ(A − σB)⁻¹F, by Lanczos
        if σ is below the spectrum and the μ are crowded, move σ up and begin again
        X = (A − σB)⁻¹FY, made B-orthonormal;  w = its Rayleigh quotients, about σ + 1/μ

    Parameters
    ----------
    sigma
        The shift. By default it finds the smallest eigenvalues of an A that is semidefinite but
        for the rounding of its entries, and refuses one that is plainly indefinite. A shift below
        the spectrum is moved closer, if the wanted values are crowded.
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
        # Factor A − σB.
        if self.sigma is None:
            shifted = shifted_below_spectrum(pencil, -_PLAINLY_NEGATIVE * pencil.size, rng)
        elif _is_far_outside(pencil, self.sigma):  # A − σB would have lost the digits of A.
            which = "smallest" if self.sigma < 0 else "largest"
            return amended(end_by_factors(pencil, k, which, self, rng), algorithm=self)
        else:
            shifted = shifted_to(pencil, self.sigma)

        with _quiet_blas(pencil, shifted, k):
            pairs = _nearest_pairs(self, pencil, shifted, k, rng)
            return pencil.result(pairs.w, pairs.V, self, pairs.steps, converged=pairs.converged)


class _Pairs(NamedTuple):
    w: Array
    V: Array
    shift: float
    steps: int
    converged: bool


def _nearest_pairs(
    settings: ShiftInvert, pencil: Pencil, shifted: Shifted, k: int, rng: Generator
) -> _Pairs:
    """Search from this shift. Below the spectrum, crowded values show where a better one lies."""
    pencil.root.require_rows(k)
    steps = 0
    for moves in range(_MOST_MOVES + 1):
        # Lanczos on the inverse. It breaks off if the values are crowded and the shift may move.
        may_move = shifted.is_definite and moves < _MOST_MOVES
        inverse = _ShiftedInverse(pencil, shifted, k, settings.rtol, may_move=may_move)
        try:
            found = inverse.nearest(k, inverse.width, settings.maxiter, rng, pencil.guess)
            break
        except _CrowdedError as crowd:
            value, margin = crowd.args  # The error itself holds on to the basis of the search.
        finally:
            steps += inverse.iterations
        shifted = shifted_below(pencil, value, margin)

    # Take the values from A and B themselves, and check the residuals without the factors.
    X = pencil.polished(found.X)
    w = pencil.quotients(X)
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


def end_by_factors(
    pencil: Pencil, k: int, which: str, settings: ShiftInvert, rng: Generator
) -> EVDResult:
    """Find the smallest, the largest or the dominant pairs of any A, by shifts beyond its ends."""
    # The largest values of A are the smallest of −A.
    ends: list[_Pairs] = []
    for sign in {"smallest": [1], "largest": [-1], "magnitude": [-1, 1]}[which]:
        side = pencil if sign > 0 else pencil.negated()
        if ends and _is_above(side, -float(ends[0].w.min())):
            break  # This end has nothing to rival the other.
        shifted = shifted_below_spectrum(side, -math.inf, rng)
        with _quiet_blas(side, shifted, k):
            pairs = _nearest_pairs(evolve(settings, sigma=None), side, shifted, k, rng)
        ends.append(pairs._replace(w=sign * pairs.w, shift=sign * pairs.shift))

    w = np.concatenate([end.w for end in ends])
    V = np.hstack([end.V for end in ends])
    order = wanted(w, k, which)

    # The result names the shift that was used, unless that is the default.
    is_default = which == "smallest" and not ends[0].shift
    algorithm = evolve(settings, sigma=None if is_default else ends[0].shift)
    steps = sum(end.steps for end in ends)
    converged = all(end.converged for end in ends)
    with _quiet_blas(pencil, shifted, k):
        return pencil.result(w[order], V[:, order], algorithm, steps, converged=converged)


def _quiet_blas(pencil: Pencil, shifted: Shifted, k: int) -> AbstractContextManager[None]:
    """SuperLU has SciPy's BLAS, and the search has NumPy's. Their idle threads would fight."""
    return quiet_blas(shifted.entries + pencil.n * work.basis_limit(k, 1))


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


class _CrowdedError(Exception):
    """Its arguments are a value, and a margin below it where a shift would spread the values."""


class _ShiftedInverse(Inverted):
    """Fᴴ(A − σB)⁻¹F for B = FFᴴ, with distances counted in a `unit` that keeps it in range.

    Attributes
    ----------
    width
        That of the blocks, or 1, whichever should find k pairs the sooner.
    """

    def __init__(
        self, pencil: Pencil, shifted: Shifted, k: int, rtol: float, *, may_move: bool
    ) -> None:
        which = "largest" if shifted.is_definite else "magnitude"
        super().__init__(pencil.n, pencil.dtype, which, 2 * shifted.entries)
        self._root = pencil.root
        self._shifted = shifted
        self._rtol = rtol
        self.unit = 1 / float(unit_scale(pencil.typical_size + abs(shifted.shift), pencil.dtype))

        self.width = 1
        if shifted.is_definite:  # Our loops for blocks take no other factors.
            size = evolve(Size.of(pencil.A, k=k), entries=pencil.entries.nnz)
            costs = _search_costs(size, shifted.entries / 2)
            self.width = min(costs, key=costs.__getitem__)
        self._solve: Callable[[Array], Array] = shifted.solve

        # The shift stays for as many steps as new factors would cost.
        self._patience = shifted.entries / (_ENTRIES_PER_SOLVE * pencil.n) if may_move else math.inf
        if self.width > 1:
            self._solve = shifted.for_blocks()
            self._patience /= _BLOCK_SOLVE

    @property
    def iterations(self) -> int:
        """The steps, as `maxiter` counts them: several single vectors make one."""
        return math.ceil(self.steps / (work.VECTORS_PER_BLOCK if self.width == 1 else 1))

    @override
    def watch(self, mu: Array) -> None:
        if self.steps < self._patience or len(mu) < _CROWD:
            return
        if mu[_CROWD - 1] <= (1 - _CROWDED) * mu[0]:
            return

        # No shift would part the copies of one value.
        first, last = self.unit / mu[[0, _CROWD - 1]]
        are_copies = last - first < self._rtol * _CROWDED * first
        if not are_copies:
            raise _CrowdedError(self._shifted.shift + first, (last - first) / _OVERSHOOT)

    @override
    def lift(self, Y: Array) -> Array:
        return self._solve(self._root.times(Y) * self.unit)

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


def shift_invert_cost(size: Size, fill: Fill) -> float:
    """Return what `ShiftInvert` should take, if the factors have this fill."""
    return _SETUP + fill.time + min(_search_costs(size, fill.entries).values())


def _search_costs(size: Size, entries: float) -> dict[int, float]:
    """Return what a search takes at each width, with so many entries in a factor.

    Single vectors need the fewest solves, but a block reads the factors and the basis only once.
    """
    solve = SOLVE_TIME * entries + _ROW * size.n
    width = work.block_width(size)
    vector_step = solve + work.usual_step_cost(size, 1, is_squared=False)
    vector_steps = _VECTOR_STEPS[0] * size.k + _VECTOR_STEPS[1]
    # The basis stays about half as wide as that of a search that has to restart.
    block_step = _BLOCK + _BLOCK_SOLVE * solve + work.usual_step_cost(size, is_squared=False) / 2
    block_steps = _BLOCK_STEPS[0] * size.k / width + _BLOCK_STEPS[1]
    return {1: vector_steps * vector_step, width: _READYING + block_steps * block_step}
