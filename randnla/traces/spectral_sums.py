"""The interface of estimators of tr f(A), and the exact ones, by LAPACK."""

from abc import abstractmethod

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_tolerance
from randnla.core.events import observed
from randnla.core.fields import flag
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.dense import DenseOperator
from randnla.operators.hermitian import as_square, check_dense_symmetry
from randnla.traces.base import judged
from randnla.traces.matrix_function import Function, blur, check_function, evaluate
from randnla.traces.quadrature import QuadratureEstimate, Rules, SpectralDensity
from randnla.traces.samples import Mean


class SpectralSumEstimator(Algorithm):
    """A way to estimate tr f(A) = Σ f(λᵢ), for a Hermitian A."""

    @abstractmethod
    def __call__(
        self,
        A: Operator,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Do as a `TraceEstimator` does. `f` takes arrays; `matvecs` counts products with A."""


@frozen(kw_only=True)
class DirectSpectralSum(SpectralSumEstimator):
    """Sum over LAPACK's eigenvalues. A full factorisation: a matrix-free A takes n products."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> QuadratureEstimate:
        spectrum = self.spectrum(A, matvecs=matvecs)
        mean, more = (
            spectrum._mean(check_function(f))[0],
            {"kind": QuadratureEstimate, "spectrum": spectrum},
        )
        return judged(self, mean, spectrum.matvecs, check_tolerance(tol), is_exact=True, **more)

    @observed
    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the eigenvalues, as a measure."""
        A = as_square(A)
        H, cost = dense_hermitian(A, matvecs)
        w = scipy.linalg.eigvalsh(H, overwrite_a=True, check_finite=False)
        return SpectralDensity._of(Rules.exact(w, 2), None, A.dtype, cost, self)


def dense_hermitian(A: Operator, matvecs: int | None) -> tuple[Array, int]:
    """Return a checked copy, and the products that it took."""
    H, cost = _dense(A, matvecs)
    check_dense_symmetry(H, A)
    return H, cost


def _dense(A: Operator, matvecs: int | None) -> tuple[Array, int]:
    n = A.shape[0]
    cost = n if A.stored_entries is None else 0
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(cost, 1))
    require_memory(3 * n * n, A.dtype, f"Factoring a {n}×{n} matrix", "Use SLQ.")
    return A.toarray(), cost


def dense_function(A: Operator, f: Function, matvecs: int | None) -> tuple[Operator, int]:
    """Return f(A), from LAPACK's eigenpairs, and the products that it took."""
    H, cost = dense_hermitian(A, matvecs)
    w, V = scipy.linalg.eigh(H, overwrite_a=True, check_finite=False)
    shift, used = 4 * blur(w, A.dtype), np.ones(len(w), bool)
    nearby = w + shift * np.where(w < w[-1] - shift, 1, -1)
    values, moved = (evaluate(f, x.astype(np.float64), used, A.dtype) for x in (w, nearby))
    fA = DenseOperator((V * values.astype(w.dtype)) @ V.conj().T, "f(A)")
    change = ratio(np.abs(moved - values).max(), norm(fA.diagonal()))
    fA.accuracy = float(change) + eps(A.dtype) * len(w) ** 0.5
    return fA, cost


@frozen(kw_only=True)
class DirectLogdet(Algorithm):
    """log det A by Cholesky or, without `psd`, log|det A| by LU.

    A full factorisation: a matrix-free A takes n products.
    """

    psd: bool = flag(True)

    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Return it, with an interval for its rounding errors."""
        A = as_square(A)
        X, cost = (dense_hermitian if self.psd else _dense)(A, matvecs)
        probes = standard_normal(as_generator(0), (len(X), 16), X.dtype)
        logs, sensitivity = (_by_cholesky if self.psd else _by_lu)(X, probes)
        rounding = 8 * eps(A.dtype) * (sensitivity + np.abs(logs).sum())
        mean = Mean.of(np.full(2, logs.sum()), rounding)
        return judged(self, mean, cost, check_tolerance(tol), is_exact=True)


def _by_cholesky(H: Array, probes: Array) -> tuple[Array, float]:
    """Return the terms of the sum, and how far relative changes of the entries can move it."""
    probes = probes * np.sqrt(np.abs(H.diagonal()))[:, None]
    try:  # A Hermitian matrix and its transpose have one determinant, so nothing is copied.
        R = scipy.linalg.cholesky(
            H.T if H.flags.c_contiguous else H, overwrite_a=True, check_finite=False
        )
    except np.linalg.LinAlgError:
        raise ValueError(
            "A is not positive definite; for log|det A|, use rn.logdet with psd=False"
        ) from None
    # That is about tr(A⁻¹) after equilibration, which is taken four times over.
    solved = scipy.linalg.solve_triangular(R, probes, trans="C", check_finite=False)
    return 2 * np.log(R.diagonal().real, dtype=np.float64), norm(solved) ** 2 / 4


def _by_lu(X: Array, probes: Array) -> tuple[Array, float]:
    """Do as `_by_cholesky` does."""
    X *= (rows := unit_scale(column_norms(X.T), X.dtype))[:, None]
    X *= (columns := unit_scale(column_norms(X), X.dtype))
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (X,))
    LU, pivots, is_singular = getrf(X.T, overwrite_a=True)
    growths = column_norms(getrs(LU, pivots, probes)[0].T) / 4  # the norms of the inverse's rows
    if is_singular or not eps(X.dtype) * growths.max() < 0.5:
        raise ValueError("A is singular to working precision, so it has no log-determinant")
    factors = np.array([np.abs(LU.diagonal()), rows, columns], np.float64)
    return np.array([1, -1, -1]) @ np.log(factors), float(growths.sum())
