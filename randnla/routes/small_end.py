"""How `eigh` reaches the small end of a spectrum, its interior, and Ax = λBx."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import attrs
import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.fields import choice, flag, real
from randnla.core.results import amended
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.eigen.base import PencilSolver, solve_pencil
from randnla.eigen.direct import HIDDEN, all_at_once, by_factors, is_dwarfed, is_hidden
from randnla.eigen.lobpcg import LOBPCG, block_width
from randnla.eigen.pencil import Pencil, Reduced
from randnla.eigen.root import SingularMassError
from randnla.eigen.shift_invert import ShiftInvert, check_shift
from randnla.eigen.shifted import IndefiniteError
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.search import ROUNDING, OutrunError, racing
from randnla.lowrank.results import EVDResult
from randnla.lowrank.spectral.evd import DirectEVD
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import check_semidefinite
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning import costs
from randnla.preconditioning.base import as_preconditioner
from randnla.preconditioning.cholesky import ApproximateCholesky
from randnla.preconditioning.fill import Fill, estimate_fill
from randnla.routes.base import STALLED, Fault, OnStall, Route, chosen
from randnla.routes.clusters import CROWDED, Crowding
from randnla.routes.costs import has_room
from randnla.routes.sparse_psd import suits_elimination

_SMALL = 300  # the order up to which LAPACK takes milliseconds
MANY = 10  # LAPACK also wins for over one in so many of the pairs.
_LOBPCG_STEPS = 60  # with randomized elimination
_LOBPCG_TIME = 1.5e-9  # seconds in a step's dense work, for each row and pair of vectors
LANCZOS_STEPS = 1000  # of blocks, that the small end may well take without a preconditioner
_GRADED = 10  # From this spread of the diagonal, it is worth scaling by.
_NEARLY = 1 - 1e-10  # of a bound, so that rounding leaves the diagonal dominant
_FELT_MARGIN = 1e3  # by which ‖A‖ may exceed the entries that a vector meets, and still count
_PENCIL_SQUARES = 6  # n×n arrays that `all_pairs` asks room for


@frozen
class PreconditionedFirst(Algorithm):
    """The smallest pairs of a sparse A by factors or a preconditioner, if either gets there."""

    rtol: float
    otherwise: Route

    def __call__(self, A: Operator, k: int, *, tol: None, rng: RNGLike) -> EVDResult:
        rng = as_generator(rng)
        fit = preconditioned(Pencil(A, None, rng), int(k), self.rtol, rng)
        return fit or self.otherwise(A, k, tol=tol, rng=rng)


@frozen
class Unhidden(Algorithm):
    """A route for k pairs at one end, and factors if its rounding errors may have hidden them."""

    route: Route
    which: str
    rtol: float

    def __call__(self, A: Operator, k: int, *, tol: None, rng: RNGLike) -> EVDResult:
        fit = self.route(A, k, tol=tol, rng=rng)
        if is_dwarfed(fit.w, A.frobenius_norm() or math.inf):
            rng = as_generator(rng)
            return _unhidden(fit, Pencil(A, None, rng), self.which, self.rtol, rng)
        return fit


@frozen
class Semidefinite(Algorithm):
    """A route that may not look for negative values, and the check that it then needs."""

    route: Route

    def __call__(self, A: Operator, k: int, *, tol: None, rng: RNGLike) -> EVDResult:
        fit = self.route(A, k, tol=tol, rng=rng)
        if fit.w.min() >= 0:
            return fit
        return _semidefinite(fit, A, Pencil(A, None, as_generator(rng)))


@frozen(kw_only=True)
class PencilRoute(Algorithm):
    """Eigenpairs of a problem that has a B, a shift or a preconditioner of the user's."""

    which: str = choice("magnitude", "largest", "smallest")
    psd: bool = flag(False)
    rtol: float = real(1e-3, strict=True)
    sigma: float | None = attrs.field(default=None, converter=check_shift)
    M: Any = None

    def __call__(self, A: Operator, k: int, *, B: MatrixLike | None, rng: Generator) -> EVDResult:
        if self.sigma is not None and (self.which != "magnitude" or self.M is not None):
            raise ValueError(
                "sigma asks for the nearest eigenvalues, so it takes neither which nor M"
            )
        if self.M is not None and self.which != "smallest":
            raise ValueError('M is a preconditioner for which="smallest" only')
        pencil = Pencil(A, B, rng)
        if self.M is None:
            fit = self._unaided(pencil, k, rng)
        else:
            solver = LOBPCG(preconditioner=as_preconditioner(self.M), rtol=self.rtol)
            fit = solve_pencil(chosen(solver, A, "M is given"), pencil, k, rng)
        return _semidefinite(fit, A, pencil) if self.psd else fit

    def _unaided(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        A, n, which, sigma, rtol = pencil.given, pencil.n, self.which, self.sigma, self.rtol
        matrices = [A] if pencil.B is None else [A, pencil.B]
        is_sparse = all(isinstance(M, SparseHermitian) for M in matrices)
        is_dense = any(
            M.stored_entries is not None and not isinstance(M, SparseHermitian) for M in matrices
        )
        fits = has_room(A, _PENCIL_SQUARES * n * n)
        is_small = n <= max(_SMALL, MANY * k)
        if fits and (is_small or is_dense or (sigma is not None and not is_sparse)):
            return self._direct(pencil, k, rng, "it is dense, or small")
        if sigma is not None:
            solver = ShiftInvert(sigma=sigma, rtol=rtol)
            return solve_pencil(chosen(solver, A, "sigma is given"), pencil, k, rng)
        if which == "smallest" and is_sparse:
            fit = preconditioned(pencil, k, rtol, rng)
            if fit is not None:
                return fit
        search: Route = partial(self._by_reduction, pencil, k, rng)
        if fits:
            search = OnStall(search, partial(self._direct, pencil, k, rng, STALLED))
        try:
            with racing(Crowding(A, k) if is_sparse else None):
                fit = search()
        except OutrunError:
            reason = CROWDED
        except SingularMassError:
            if which != "smallest":
                raise
            reason = "B is singular"
        else:
            return _unhidden(fit, pencil, which, rtol, rng)
        chosen(ShiftInvert(rtol=rtol), A, reason)
        return by_factors(pencil, k, which, None, rtol, rng)

    def _direct(self, pencil: Pencil, k: int, rng: Generator, reason: str) -> EVDResult:
        chosen(DirectEVD(which=self.which), pencil.given, reason)
        return all_at_once(pencil, k, self.which, self.sigma, self.rtol, rng)

    def _by_reduction(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        """Search F⁻¹AF⁻ᴴ, for B = FFᴴ."""
        reduced = Reduced(pencil)
        krylov = KrylovEVD(which=self.which, rtol=self.rtol)
        fit = chosen(krylov, pencil.given, "B can be factored")(reduced, k, rng=rng)
        V = reduced.vectors(fit.V)
        return pencil.result(fit.w, V, krylov, fit.iterations, converged=fit.converged)


def _unhidden(fit: EVDResult, pencil: Pencil, which: str, rtol: float, rng: Generator) -> EVDResult:
    """Return the pairs from Lanczos or LAPACK, or better ones from factors if ‖A‖ hid them."""
    is_final = isinstance(fit.algorithm, ShiftInvert) or is_stopped()
    if is_final or not is_hidden(pencil, fit.w, fit.V, rtol, pencil.size):
        return fit
    if isinstance(pencil.A, SparseHermitian):
        can_factor = _fill(pencil).time < math.inf
    else:
        can_factor = has_room(pencil.given, _PENCIL_SQUARES * pencil.n**2)
    if can_factor:
        chosen(ShiftInvert(rtol=rtol), pencil.given, Fault(HIDDEN))
        return by_factors(pencil, len(fit.w), which, None, rtol, rng)
    rounding = ROUNDING * pencil.unit * pencil.size
    if rounding <= rtol * np.abs(fit.w).max():
        return fit
    warn_unconverged(
        f"eigh's values may be off by {rounding:.1e}, as a few rows dwarf the rest and no factors "
        "fit in memory. Give a preconditioner as M."
    )
    return amended(fit, converged=False)


def _semidefinite(fit: EVDResult, A: Operator, pencil: Pencil) -> EVDResult:
    # A penalty on other rows is no excuse for a negative value.
    size = min(pencil.size, _FELT_MARGIN * pencil.sizes_along(fit.V).max())
    check_semidefinite(fit.w, A, size)
    return amended(fit, w=np.maximum(fit.w, 0))


def preconditioned(pencil: Pencil, k: int, rtol: float, rng: Generator) -> EVDResult | None:
    """Find the smallest pairs of a sparse A by factors or a preconditioner, if either applies."""
    for solver, reason in _candidates(pencil, k, rtol):
        with supervised(), suppress(IndefiniteError, MemoryError):
            chosen(solver, pencil.given, reason)
            fit = _from_the_floor(solver, pencil, k, rng)
            if fit.converged or is_stopped():
                return fit
    return None


def _from_the_floor(solver: PencilSolver, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
    """Solve for A − cI, where Gershgorin's c is most of the values, as in L + cI.

    A preconditioner of A itself would spend its strength on that c, and not on their differences.
    """
    A = pencil.A
    floor = 0.0
    if isinstance(A, SparseHermitian) and pencil.B is None:
        floor = _NEARLY * float(A.excess.min())
    if not isinstance(A, SparseHermitian) or floor <= 0:
        return solve_pencil(solver, pencil, k, rng)
    fit = solve_pencil(solver, Pencil(A.shifted(-floor, A.dtype), None, rng), k, rng)
    return pencil.result(fit.w + floor, fit.V, solver, fit.iterations, converged=fit.converged)


def _fill(pencil: Pencil) -> Fill:
    pattern = pencil.entries
    if isinstance(pencil.B, SparseHermitian):
        pattern = abs(pattern) + abs(pencil.B.entries)
    return estimate_fill(pattern, is_definite=True)


def _candidates(pencil: Pencil, k: int, rtol: float) -> Iterator[tuple[LOBPCG | ShiftInvert, str]]:
    A, n, width = pencil.given, pencil.n, block_width(k)
    if not isinstance(A, SparseHermitian) or (diagonal := A.diagonal().real).min() < 0:
        return
    fill = _fill(pencil)
    factoring = fill.time + costs.SOLVE_TIME * fill.entries * 2 * width
    step = costs.step_time(A, width) + _LOBPCG_TIME * n * width**2
    if suits_elimination(A, 0.0) and _LOBPCG_STEPS * step < factoring:
        yield LOBPCG(preconditioner=ApproximateCholesky(), rtol=rtol), "it is diagonally dominant"
    elif factoring > LANCZOS_STEPS * costs.step_time(A, width):
        if (
            pencil.B is None
            and diagonal.max() <= _GRADED * diagonal.min()
            and factoring == math.inf
        ):
            return  # Lanczos is then as quick.
        trial = LOBPCG(rtol=rtol, maxiter=math.ceil(min(factoring / step, LOBPCG().maxiter)))
        yield trial, "its factors may cost more than the steps"
    if fill.time < math.inf:
        yield ShiftInvert(rtol=rtol), "its factors fit, and cost less than the steps would"
