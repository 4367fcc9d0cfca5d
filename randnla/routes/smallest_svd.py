"""How `svd` reaches the smallest singular triplets."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.types import Sparse, eps, in_double, real_dtype
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert
from randnla.eigen.smallest_svd import (
    Triplets,
    bordered,
    by_bordering,
    residuals,
    with_null_vectors,
)
from randnla.leastsquares.sparse_gram import squaring_work
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.search import RESIDUAL_SHARE, ROUNDING
from randnla.lowrank.krylov.space import projected_svd
from randnla.lowrank.results import SVDResult, svd_result
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.widened import widened
from randnla.preconditioning import costs
from randnla.preconditioning.fill import estimate_fill
from randnla.routes.base import chosen
from randnla.routes.costs import has_room
from randnla.routes.small_end import LANCZOS_STEPS, MANY, preconditioned

_SMALL_SVD = 4e9  # mn², for which LAPACK takes a fraction of a second
_SQUARED = 64  # eps times ‖A‖²: what squaring does to the square of a singular value
_SVD_SQUARES = 6  # n×n arrays that `DirectSVD` asks room for


class _Found(NamedTuple):
    triplets: Triplets
    algorithm: object


@frozen
class SmallestSVD(Algorithm):
    """The smallest triplets, ascending: by a sparse route if one is sure, and else by LAPACK."""

    rtol: float

    def __call__(self, A: Operator, k: int, *, rng: Generator) -> SVDResult:
        m, n = sorted(A.shape, reverse=True)
        fits = has_room(A, 2 * m * n + _SVD_SQUARES * n * n)
        entries = sparse_entries(A)
        found = None
        if entries is not None and not (fits and (m * n * n <= _SMALL_SVD or n <= MANY * k)):
            found = self._sparsely(A, entries, k, rng)
        if found and (found.triplets.converged or is_stopped() or not fits):
            total = A.frobenius_norm() or 0.0
        else:
            fit = chosen(DirectSVD(), A, "it is dense, or small")(widened(A), n)
            triplets = Triplets(fit.U[:, -k:], fit.s[-k:], fit.Vh[-k:], 0, converged=True)
            found, total = _Found(triplets, fit.algorithm), norm(fit.s)
        U, s, Vh, steps, converged = found.triplets
        if not converged:
            warn_unconverged(
                f"svd could not certify rtol={self.rtol:.1e} at the small end. The values are "
                "upper bounds, and those below 1e-8 of the largest may be zeros."
            )
        error = math.sqrt(max(1 - (norm(s) / total) ** 2, 0)) if total else 0.0
        diagnostics = {
            "error": error,
            "converged": converged,
            "iterations": steps,
            "algorithm": found.algorithm,
        }
        U, Vh = U[:, ::-1].astype(A.dtype), Vh[::-1].astype(A.dtype)
        return svd_result(U, s[::-1].astype(real_dtype(A.dtype)), Vh, k, diagnostics)

    def _sparsely(self, A: Operator, entries: Sparse, k: int, rng: Generator) -> _Found | None:
        """Square A if that keeps the triplets, which is far the cheaper, and else border it."""
        is_wide = A.shape[0] < A.shape[1]
        S = csr_array(entries.T if is_wide else entries).astype(in_double(A.dtype))
        unit = float(unit_scale(np.abs(S.data).max(initial=0), S.dtype))
        S.data *= unit
        found = None
        if fits_in_memory(MANY * min(squaring_work(S), S.shape[1] ** 2), S.dtype):
            with supervised():
                found = _by_squaring(S, k, self.rtol, rng)
        is_done = found is not None and (found.triplets.converged or is_stopped())
        if not is_done and _bordering_time(S) < math.inf:
            reason = "squaring would lose its smallest values"
            algorithm = chosen(ShiftInvert(rtol=self.rtol), A, reason)
            with suppress(MemoryError):
                found = _Found(by_bordering(S, k, self.rtol, rng), algorithm)
        if found is None:
            return None
        U, s, Vh, steps, converged = found.triplets
        if is_wide:
            U, Vh = Vh.T, U.T
        return _Found(Triplets(U, s / unit, Vh, steps, converged), found.algorithm)


def _by_squaring(S: Sparse, k: int, rtol: float, rng: Generator) -> _Found | None:
    """Solve for the small end of SᴴS, and then judge the triplets on S itself."""
    pencil = Pencil(csr_array(S.conj().T @ S), None, rng, is_semidefinite=True)
    # A triplet's residual is that of its square over σ. One more value shows the spread.
    finer, count = RESIDUAL_SHARE * rtol, min(k + 1, pencil.n)
    iterating = LANCZOS_STEPS * costs.step_time(pencil.A, count)
    is_bordering_cheap = _bordering_time(S) < iterating
    fit = preconditioned(pencil, count, finer, rng)
    if fit is None and is_bordering_cheap:
        return None
    fit = fit or KrylovEVD(which="smallest", rtol=finer**2)(pencil.A, count, rng=rng)
    U, s, Vh = projected_svd(S @ fit.V, fit.V)
    beyond = s[0]
    U, s, Vh = U[:, -k:], s[-k:], Vh[-k:]

    # Squaring errs in proportion to the columns that a vector meets, and Lanczos to the largest.
    sizes = column_norms(abs(S) @ np.abs(Vh.T)) ** 2
    blur = (
        _SQUARED * eps(S.dtype) * (pencil.size if isinstance(fit.algorithm, KrylovEVD) else sizes)
    )
    is_lost = rtol * s**2 <= blur
    # Least squares mends a lost value if it is zero. Cheap factors mend it whatever it is.
    if fit.converged and is_lost.any() and not is_bordering_cheap:
        U, s, Vh = with_null_vectors(S, U, Vh.conj().T, is_lost, rng) or (U, s, Vh)

    rounding = ROUNDING * eps(S.dtype) * math.sqrt(pencil.size)
    floors = np.maximum(rounding, ratio(blur, s) * ~is_lost)
    is_kept = residuals(S, U, s, Vh) <= np.maximum(finer * (beyond - s[-1]), floors)
    is_kept &= ~is_lost | (column_norms(S @ Vh.conj().T) <= rounding)
    converged = fit.converged and bool(is_kept.all())
    return _Found(Triplets(U, s, Vh, fit.iterations, converged), fit.algorithm)


def _bordering_time(S: Sparse) -> float:
    return estimate_fill(bordered(S), is_definite=False).time
