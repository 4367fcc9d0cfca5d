"""What is true of a matrix, in double precision, computed once and only when it is asked for."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from randnla.core.scaling import norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, eps, in_double
from randnla.leastsquares.drivers.direct import reduced
from randnla.leastsquares.problem import System
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.residual import FrobeniusErrorEstimator, SpectralErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.passes import RowPass, all_rows
from randnla.operators.views.composite import deflated
from randnla.operators.views.sums import combination
from randnla.operators.views.widened import can_widen, widened

_MOST_FLOPS = 2e11  # for a truth from LAPACK
_SVD_FLOPS = 20  # times n³
_DENSE_ENTRIES = 2**20  # of a residual, that are formed at once
_RTOL = 1e-12  # of a singular value that is found by iterating
_ROUNDING = 100  # eps, relative to ‖A‖: the error of a product with a residual


class Truths:
    """Norms, spectra and distances. What is beyond LAPACK's reach is ``None`` or NaN."""

    def __init__(self, A: Operator) -> None:
        self.A = widened(A) if can_widen(A) else A
        self._iterated: dict[int, float] = {}

    @cached_property
    def svd(self) -> tuple[Array, Array] | None:
        """The singular values, and the short singular vectors as rows."""
        n, m = sorted(self.A.shape)
        if m * n * n + _SVD_FLOPS * n**3 > _MOST_FLOPS:
            return None
        R = reduced(System.of(self.A, 0.0, self.A.dtype))[0]
        return np.linalg.svd(R, full_matrices=False)[1:]

    @cached_property
    def frobenius_norm(self) -> float:
        """‖A‖_F, which is an estimate if A is matrix-free."""
        return self.A.frobenius_norm() or FrobeniusNorm()(self.A, rng=0).value

    def diagonal(self, f: Callable[[Array], Array] | None) -> Array | None:
        """Return the diagonal of A, or of f(A)."""
        if f is None and self.A.has_cheap_diagonal:
            return self._diagonal
        if self.svd is None:
            return None
        if f is None:
            return self._diagonal
        w, V = self._eigenpairs
        return np.abs(V) ** 2 @ f(w)

    def leverage_scores(self, k: int | None, mu: float, *, psd: bool) -> Array | None:
        """Return the diagonal of A(AᴴA + μI)⁺Aᴴ, or if `psd` of A(A + μI)⁺, at rank `k`."""
        if self.svd is None:
            return None
        s, Vh = self.svd
        rank = int(np.sum(s > max(self.A.shape) * eps(s.dtype) * s[0]))
        s = s[: min(rank, k or rank)]
        V = Vh[: min(rank, k or rank)].conj().T
        is_wide = self.A.shape[0] < self.A.shape[1]
        U = V if is_wide else np.asarray(self.A @ (V / s))
        ridge = mu / s if psd else (math.sqrt(mu) / s) ** 2
        return np.abs(U) ** 2 @ (1 / (1 + ridge))

    def least_error(self, rank: int, *, is_spectral: bool) -> float:
        """Return the relative error of the truncated SVD (Eckart and Young, 1936)."""
        if rank >= min(self.A.shape):
            return 0.0
        if is_spectral:
            is_direct = self.svd is not None
            return float(ratio(*(self._singular_value(i, is_direct) for i in (rank, 0))))
        if self.svd is None:
            return math.nan
        s = self.svd[0]
        return norm(s[rank:]) / (norm(s) or 1)

    def distance(self, L: Array, R: Array, *, is_spectral: bool) -> float:
        """Return ‖A − LR‖/‖A‖."""
        if self.A.dtype == in_double(self.A.dtype):
            L, R = (X.astype(in_double(X.dtype), copy=False) for X in (L, R))
        return self._spectral_distance(L, R) if is_spectral else self._frobenius_distance(L, R)

    def _spectral_distance(self, L: Array, R: Array) -> float:
        A = self.A
        if math.prod(A.shape) <= _DENSE_ENTRIES:
            D = A.toarray()
            size = np.linalg.norm(D, 2)
            return float(np.linalg.norm(D - np.asarray(L) @ R, 2) / (size or 1))
        # The smaller the residual, the fewer of its digits survive the subtraction.
        rough = SpectralErrorEstimator(A, as_generator(0)).measure(L, R).error
        rtol = max(_RTOL, _ROUNDING * eps(A.dtype) / (rough or math.inf))
        if not rough or rtol > KrylovSVD().rtol:
            return rough
        residual = KrylovSVD(rtol=rtol)(_residual(A, L, R), 1, rng=0).s[0]
        return float(residual / self._singular_value(0, is_direct=False))

    def _frobenius_distance(self, L: Array, R: Array) -> float:
        """Exact, but for a matrix whose norm is unknown, or a sparse one that LR all but equals."""
        A = self.A
        if A.stored_entries == math.prod(A.shape):
            return _distance_by_bands(A, L, R)
        size = A.frobenius_norm()
        if size:
            # With LR = QB, the error has two orthogonal parts: A − QQᴴA, and Q(QᴴA − B).
            Q, T = blocks.qr(L)
            projection = np.asarray(A.H @ Q).conj().T
            outside = 1 - (norm(projection) / size) ** 2
            inside = (norm(projection - T @ R) / size) ** 2
            if outside + inside > math.sqrt(eps(A.dtype)):  # Half of its digits are left.
                return math.sqrt(outside + inside)
        return FrobeniusErrorEstimator(A, as_generator(0), precise=True).measure(L, R).error

    def _singular_value(self, index: int, is_direct: bool) -> float:
        if is_direct and self.svd is not None:
            return float(self.svd[0][index])
        if index not in self._iterated:
            rtol = max(_RTOL, _ROUNDING * eps(self.A.dtype))
            self._iterated[index] = float(KrylovSVD(rtol=rtol)(self.A, index + 1, rng=0).s[index])
        return self._iterated[index]

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.A.toarray())

    @cached_property
    def _diagonal(self) -> Array:
        return self.A.diagonal()


def _residual(A: Operator, L: Array, R: Array) -> Operator:
    """View A − LR, which is complex if either factor is."""
    if np.result_type(A.dtype, L.dtype, R.dtype) != A.dtype:
        A = combination([(complex(1), A)])
    return deflated(A, L.astype(A.dtype, copy=False), R.astype(A.dtype, copy=False))


def _distance_by_bands(A: Operator, L: Array, R: Array) -> float:
    def of_band(band: Operator, _: slice, rows: Array) -> tuple[None, Array]:
        entries = all_rows(band)
        return None, np.array([norm(entries - rows @ R), norm(entries)])

    job = RowPass(of_band, (L,), np.hypot, height=1 + _DENSE_ENTRIES // A.shape[1])
    missed, total = A.run_pass(job)[1]
    return float(missed / (total or 1))
