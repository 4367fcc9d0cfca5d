"""The ends of a sparse matrix's spectrum, where they are too crowded for Lanczos.

The leading values of a mesh or a neighbour graph are so close that their vectors take thousands of
steps. An inverse about a shift just beyond them takes a dozen.
"""

import math
from contextlib import suppress
from functools import cached_property

from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.scaling import norm, ratio, unit_scale
from randnla.core.streams import as_generator
from randnla.core.types import RNGLike, Sparse, in_double
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert, end_by_factors
from randnla.leastsquares.sparse_gram import is_cheap_to_square
from randnla.lowrank.krylov.search import RESIDUAL_SHARE, OutrunError, racing
from randnla.lowrank.krylov.space import projected_svd
from randnla.lowrank.results import EVDResult, SVDResult, svd_result
from randnla.lowrank.spectral.svd import narrowed
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning import costs
from randnla.preconditioning.fill import Fill, estimate_fill
from randnla.routes.base import Route, chosen

CROWDED = "its factors cost less than the steps that Lanczos has taken"
_BLOCK = 8  # vectors in a step
_BASIS_TIME = 400e-9  # seconds for each row, in which a step orthogonalises them
_INVERTED_STEPS = 30  # that the search by factors takes, its certificate included
_FEWEST_STEPS = 60  # after which the fill is worth estimating


class Crowding:
    """Tells when Lanczos has spent as long as factors would take, so that it loses at most half."""

    def __init__(self, A: Operator, k: int) -> None:
        self._A, self._k = A, k

    def __call__(self, steps: int) -> bool:
        """Tell whether so many steps are too many."""
        filling = self._k / _BLOCK  # Each search takes a few times these steps, whatever the gaps.
        if steps < _FEWEST_STEPS + 4 * filling:
            return False
        if self.matrix is None:
            return False
        step = costs.step_time(self._A, _BLOCK) + _BASIS_TIME * min(self._A.shape)
        inverted_step = step + costs.SOLVE_TIME * self._fill.entries * _BLOCK
        return steps * step > self._fill.time + (_INVERTED_STEPS + 3 * filling) * inverted_step

    @cached_property
    def matrix(self) -> Sparse | None:
        """The one to factor, if there is one."""
        return sparse_entries(self._A)

    @cached_property
    def _fill(self) -> Fill:
        return estimate_fill(self.matrix, is_definite=True)


class GramCrowding(Crowding):
    """The same for an SVD, which factors the Gram matrix of the shorter side."""

    @cached_property
    def tall(self) -> Sparse:
        """A or its transpose, in double precision, and times `unit`."""
        entries = csr_array(sparse_entries(self._A), dtype=in_double(self._A.dtype))
        return self.unit * csr_array(entries if entries.shape[0] >= entries.shape[1] else entries.T)

    @cached_property
    def unit(self) -> float:
        """A power of two that keeps the squares in range."""
        return float(unit_scale(self._A.frobenius_norm(), in_double(self._A.dtype)))

    @cached_property
    def matrix(self) -> Sparse | None:
        """The Gram matrix, if it is sparse."""
        if sparse_entries(self._A) is None or not is_cheap_to_square(self.tall):
            return None
        return csr_array(self.tall.conj().T @ self.tall)


@frozen
class EVDOnCrowding(Algorithm):
    """A Krylov route for k pairs of a sparse A, and factors once they are the cheaper."""

    krylov: Route
    which: str
    rtol: float

    def __call__(self, A: Operator, k: int, *, tol: None, rng: RNGLike) -> EVDResult:
        with suppress(OutrunError), racing(Crowding(A, k)):
            return self.krylov(A, k, tol=tol, rng=rng)
        rng = as_generator(rng)
        solver = chosen(ShiftInvert(rtol=self.rtol), A, CROWDED)
        with suppress(MemoryError):
            return end_by_factors(Pencil(A, None, rng), int(k), self.which, solver, rng)
        return self.krylov(A, k, tol=tol, rng=rng)


@frozen
class SVDOnCrowding(Algorithm):
    """The same for k triplets."""

    krylov: Route
    rtol: float

    def __call__(self, A: Operator, k: int, *, tol: None, rng: RNGLike) -> SVDResult:
        crowding = GramCrowding(A, k)
        with suppress(OutrunError), racing(crowding):
            return self.krylov(A, k, tol=tol, rng=rng)
        chosen(ShiftInvert(rtol=self.rtol), A, CROWDED)
        with suppress(MemoryError):
            fit = _by_squaring(A, crowding, int(k), self.rtol, as_generator(rng))
            if fit is not None:
                return fit
        return self.krylov(A, k, tol=tol, rng=rng)


def _by_squaring(
    A: Operator, crowding: GramCrowding, k: int, rtol: float, rng: Generator
) -> SVDResult | None:
    """Return the leading triplets, unless they span so much that squaring may have spoilt them."""
    solver = ShiftInvert(rtol=RESIDUAL_SHARE * rtol)
    with supervised():
        fit = end_by_factors(Pencil(crowding.matrix, None, rng), k, "largest", solver, rng)
    U, s, Vh = projected_svd(crowding.tall @ fit.V, fit.V)
    # The residual of a triplet is that of its square over σ, and the spread is of squares too.
    if not is_stopped() and (not fit.converged or s[-1] < 2 * RESIDUAL_SHARE * s[0]):
        return None
    if A.shape[0] < A.shape[1]:
        U, Vh = Vh.T, U.T
    s = s / crowding.unit
    error = math.sqrt(max(1 - float(ratio(norm(s), A.frobenius_norm())) ** 2, 0))
    diagnostics = {
        "error": error,
        "converged": fit.converged,
        "iterations": fit.iterations,
        "algorithm": fit.algorithm,
    }
    return narrowed(svd_result(U, s, Vh, k, diagnostics), A.dtype)
