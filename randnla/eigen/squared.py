"""Singular triplets at either end of a sparse matrix, from eigenpairs of its Gram matrix."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from randnla.core.errors import warn_unconverged
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.types import Array, Sparse, eps, in_double, real_dtype
from randnla.eigen.pencil import Pencil
from randnla.eigen.smallest_svd import Triplets, residuals, with_null_vectors
from randnla.lowrank.accuracy import RESIDUAL_SHARE, ROUNDING
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.krylov.space import projected_svd
from randnla.lowrank.results import EVDResult, SVDResult, svd_result
from randnla.lowrank.spectral.svd import DirectSVD, full_svd
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.widened import widened

_MENDING_SHARE = 1 / 4
_SQUARED = 64  # eps times ‖A‖²: what squaring does to the square of a singular value


class TallSparse:
    """A sparse A as a tall matrix S in double precision, times a `unit` that keeps SᴴS in range."""

    def __init__(self, A: Operator, entries: Sparse, V0: Array | None) -> None:
        self.A = A
        self._V0 = V0
        self._is_wide = A.shape[0] < A.shape[1]
        self.S = csr_array(entries.T if self._is_wide else entries).astype(in_double(A.dtype))
        self.unit = float(unit_scale(np.abs(self.S.data).max(initial=0), self.S.dtype))
        self.S.data *= self.unit

    @cached_property
    def gram(self) -> Sparse:
        """SᴴS."""
        return csr_array(self.S.conj().T @ self.S)

    @cached_property
    def guess(self) -> Array | None:
        """One at the right vectors of S, from that at those of A."""
        if self._V0 is None or not self._is_wide:
            return self._V0
        AV = self.S.T @ self._V0
        return check_guess(AV.conj(), as_operator(self.S), AV.shape[1])

    def leading(self, fit: EVDResult) -> SVDResult:
        """Return the triplets of A, given the largest pairs of SᴴS."""
        U, s, Vh = projected_svd(self.S @ fit.V, fit.V)
        # The residual of a triplet is that of its square over σ, and the spread is of squares too.
        converged = fit.converged and bool(s[-1] >= 2 * RESIDUAL_SHARE * s[0])
        triplets = self._of_given(Triplets(U, s, Vh, fit.iterations, converged))
        return _result(self.A, triplets, self.A.frobenius_norm() or 0.0, fit.algorithm)

    def smallest(self, triplets: Triplets, algorithm: object) -> SVDResult:
        """Return the smallest triplets of A, ascending, given those of S."""
        if not triplets.converged:
            warn_unconverged(
                "svd could not certify rtol at the small end. The values are upper bounds, and "
                "those below 1e-8 of the largest may be zeros."
            )
        ascending = _reversed(self._of_given(triplets))
        return _result(self.A, ascending, self.A.frobenius_norm() or 0.0, algorithm)

    def _of_given(self, triplets: Triplets) -> Triplets:
        U, s, Vh = triplets[:3]
        if self._is_wide:
            U, Vh = Vh.T, U.T
        return triplets._replace(U=U, s=s / self.unit, Vh=Vh)


def smallest_by_lapack(A: Operator, k: int) -> SVDResult:
    """Return the k smallest triplets, ascending, from all of them."""
    Q, W, s, Zh = full_svd(widened(A))
    U = W[:, -k:] if Q is None else Q.times(W[:, -k:])
    Vh = Zh[-k:]
    if A.shape[0] < A.shape[1]:
        U, Vh = Vh.T, U.T
    triplets = Triplets(U, s[-k:], Vh, 0, converged=True)
    return _result(A, _reversed(triplets), norm(s), DirectSVD())


def smallest_of_squared(
    S: Sparse,
    pencil: Pencil,
    fit: EVDResult,
    k: int,
    rtol: float,
    alternative: Callable[[], float],
    rng: Generator,
) -> Triplets:
    """Make triplets of the k + 1 smallest pairs of the `pencil` of SᴴS, and judge them on S itself.

    Least squares mends the values that squaring has lost, if they are zeros. It may take a share of
    what the `alternative` costs, which would mend them whatever they are.
    """
    U, s, Vh = projected_svd(S @ fit.V, fit.V)
    beyond = s[0]
    U = U[:, -k:]
    s = s[-k:]
    Vh = Vh[-k:]

    # Squaring errs in proportion to the columns that a vector meets, and Lanczos to the largest.
    sizes = column_norms(abs(S) @ np.abs(Vh.T)) ** 2
    is_lanczos = isinstance(fit.algorithm, KrylovEVD)
    squaring_error = _SQUARED * eps(S.dtype) * (pencil.size if is_lanczos else sizes)
    is_lost = rtol * s**2 <= squaring_error
    if fit.converged and is_lost.any():
        budget = _MENDING_SHARE * alternative()
        U, s, Vh = with_null_vectors(S, U, Vh.conj().T, is_lost, budget, rng) or (U, s, Vh)

    # Each residual must be small beside the spread, and a value that was lost must now be zero.
    rounding = ROUNDING * eps(S.dtype) * math.sqrt(pencil.size)
    floors = np.maximum(rounding, ratio(squaring_error, s) * ~is_lost)
    allowed = np.maximum(RESIDUAL_SHARE * rtol * (beyond - s[-1]), floors)
    is_kept = residuals(S, U, s, Vh) <= allowed
    is_kept &= ~is_lost | (column_norms(S @ Vh.conj().T) <= rounding)
    return Triplets(U, s, Vh, fit.iterations, fit.converged and bool(is_kept.all()))


def _reversed(triplets: Triplets) -> Triplets:
    return triplets._replace(U=triplets.U[:, ::-1], s=triplets.s[::-1], Vh=triplets.Vh[::-1])


def _result(A: Operator, triplets: Triplets, total: float, algorithm: object) -> SVDResult:
    """Round the triplets to the precision of A, whose Frobenius norm is `total`."""
    U, s, Vh, steps, converged = triplets
    error = math.sqrt(max(1 - (norm(s) / total) ** 2, 0)) if total else 0.0
    diagnostics = {
        "error": error,
        "converged": converged,
        "iterations": steps,
        "algorithm": algorithm,
    }
    s = s.astype(real_dtype(A.dtype))
    return svd_result(U.astype(A.dtype), s, Vh.astype(A.dtype), len(s), diagnostics)
