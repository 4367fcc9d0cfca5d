"""The interface of estimators of tr f(A), and the exact ones, by LAPACK."""

from abc import abstractmethod

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_tolerance
from randnla.core.events import observed
from randnla.core.memory import require_memory
from randnla.core.scaling import norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.hermitian import as_square, check_dense_symmetry
from randnla.traces.base import judged
from randnla.traces.matrix_function import Function, check_function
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
    n = A.shape[0]
    cost = n if A.stored_entries is None else 0
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(cost, 1))
    require_memory(3 * n * n, A.dtype, f"Factoring a {n}×{n} matrix", "Use SLQ.")
    check_dense_symmetry(H := A.toarray(), A)
    return H, cost


@frozen(kw_only=True)
class DirectLogdet(Algorithm):
    """log det A by Cholesky. A full factorisation: a matrix-free A takes n products."""

    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Return it, for a positive definite A."""
        A = as_square(A)
        H, cost = dense_hermitian(A, matvecs)
        diagonal = H.diagonal().real.copy()
        try:  # A Hermitian matrix and its transpose have one determinant, so nothing is copied.
            R = scipy.linalg.cholesky(
                H.T if H.flags.c_contiguous else H, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            raise ValueError(
                "A is not positive definite; for log|det A|, use rn.logdet with psd=False"
            ) from None
        logs = 2 * np.log(R.diagonal().real, dtype=np.float64)
        # A change of eps in each entry of the equilibrated matrix moves it by about eps·tr(A⁻¹),
        # which probes estimate; they are taken four times over.
        probes = standard_normal(as_generator(0), (len(R), 16), R.dtype)
        probes *= (diagonal**0.5)[:, None]
        solved = scipy.linalg.solve_triangular(R, probes, trans="C", check_finite=False)
        rounding = 8 * eps(A.dtype) * (norm(solved) ** 2 / 4 + np.abs(logs).sum())
        return judged(
            self,
            Mean.of(np.full(2, logs.sum()), rounding),
            cost,
            check_tolerance(tol),
            is_exact=True,
        )
