"""The marginal likelihood and its gradient, by Cholesky's method in one triangle.

With H the covariance of the observations and A = H⁻¹Y, for t targets, they are::

    −½(⟨Y, A⟩ + t·log det H + nt·log 2π)    and    ½⟨AAᵀ − tH⁻¹, ∂H/∂θ⟩

References
----------
Rasmussen and Williams (2006). Gaussian Processes for Machine Learning, §2.2 and §5.4.1.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from sklearn.base import clone

from randnla.core.memory import fits_in_memory, lazy_zeros, require_memory
from randnla.core.types import Array
from randnla.estimators.processes.covariance import (
    Covariance,
    Observations,
    foreign_part,
    sum_over_tiles,
)

_COPIES = 2  # of what a foreign kernel returns, that it holds on the way


class ExactLikelihood:
    """That of any of scikit-learn's kernels, as a function of θ.

    A foreign kernel makes its own n×n×p derivatives. Ours make them a tile at a time.
    """

    def __init__(self, kernel: Any, data: Observations) -> None:
        self._is_foreign = foreign_part(kernel) is not None
        self._kernel = clone(kernel) if self._is_foreign else kernel
        self._data = data

    def __call__(self, theta: Array, eval_gradient: bool = False) -> Any:
        """Return the value, or that and the gradient. Where H is not definite, it is −∞."""
        try:
            if eval_gradient:
                return self._with_gradient(theta)
            return solved(factored(self.triangle(theta)), self._data.Y)[1]
        except np.linalg.LinAlgError:
            return (-math.inf, np.zeros(len(theta))) if eval_gradient else -math.inf

    def triangle(self, theta: Array | None = None) -> Array:
        """Return the lower triangle of H in Fortran order, by default at the kernel's own θ."""
        X, _, alpha = self._data
        if not self._is_foreign:
            return _triangle(Covariance.of(self._kernel, theta), X, alpha)
        return _with_noise(self._evaluated(theta, eval_gradient=False), alpha)

    def _evaluated(self, theta: Array | None, *, eval_gradient: bool) -> Any:
        """Call a foreign kernel, unless what it would make cannot be held."""
        X, Y, _ = self._data
        matrices = 1
        if theta is not None:
            self._kernel.theta = theta
            matrices += len(theta) * eval_gradient
        if not fits_in_memory(_COPIES * matrices * len(X) ** 2, Y.dtype):
            raise MemoryError(
                f"The covariance of {len(X)} samples does not fit in memory, and "
                f"{refusal(self._kernel)}"
            )
        return self._kernel(X, eval_gradient=True) if eval_gradient else self._kernel(X)

    def _with_gradient(self, theta: Array) -> tuple[float, Array]:
        X, Y, alpha = self._data
        if self._is_foreign:
            K, derivatives = self._evaluated(theta, eval_gradient=True)
            value, W = _weights(_with_noise(K, alpha), Y)
            return value, W.ravel() @ derivatives.reshape(W.size, len(theta))
        covariance = Covariance.of(self._kernel, theta)
        value, W = _weights(_triangle(covariance, X, alpha), Y)

        def add(I: slice, J: slice, gradient: Array) -> None:
            weights = W[I, J].copy()
            for slot, derivative in covariance.derivatives(X[I], X[J], W.size):
                gradient[slot] += np.einsum("ij,ij", weights, derivative)

        gradient = sum_over_tiles(add, len(X), shape=(len(theta),))
        return value, gradient + np.trace(W) * covariance.noise_gradient()


def refusal(kernel: Any) -> str:
    """Say why a kernel cannot be iterated on."""
    part = foreign_part(kernel)
    return (
        "the iterative method takes only sums and products of ConstantKernel, WhiteKernel, RBF "
        f"and Matern, and not the {type(part).__name__} {part!r}."
    )


def factored(lower: Array) -> Array:
    """Overwrite a triangle with its Cholesky factor."""
    L, info = dpotrf(lower, lower=True, overwrite_a=True, clean=False)
    if info or not np.isfinite(L.diagonal()).all():
        raise np.linalg.LinAlgError(
            "The covariance of the samples is not positive definite to working precision. Raise "
            "alpha, or add a WhiteKernel."
        )
    return L


def solved(L: Array, Y: Array) -> tuple[Array, float]:
    """Return A, and the log likelihood."""
    A = dpotrs(L, Y, lower=True)[0]
    logdet = 2 * np.log(L.diagonal()).sum()
    return A, log_density(np.sum(Y * A), logdet, Y)


def log_density(misfit: Any, logdet: Any, Y: Array) -> Any:
    """Return the log likelihood, given ⟨Y, H⁻¹Y⟩ and log det H."""
    return -(misfit + Y.shape[1] * logdet + Y.size * math.log(2 * math.pi)) / 2


def _weights(lower: Array, Y: Array) -> tuple[float, Array]:
    """Return the log likelihood, and an upper triangular W whose ⟨W, ∂H/∂θ⟩ is its gradient.

    W takes the memory of H.
    """
    L = factored(lower)
    A, value = solved(L, Y)
    inverse = dpotri(L, lower=True, overwrite_c=True)[0]
    W = dsyrk(1.0, A, beta=-Y.shape[1], c=inverse, lower=True, overwrite_c=True)
    np.fill_diagonal(W, W.diagonal() / 2)  # Each other entry stands for its mirror image too.
    return value, W.T


def _triangle(covariance: Covariance, X: Array, alpha: Array) -> Array:
    require_memory(len(X) ** 2, X.dtype, f"The covariance of {len(X)} samples")
    # An upper triangle by rows is the lower one by columns.
    upper = lazy_zeros((len(X), len(X)), X.dtype)

    def fill(I: slice, J: slice, _: Array) -> None:
        K = covariance.tile(X[I], X[J], upper.size)
        upper[I, J] = np.triu(K) if I == J else K

    sum_over_tiles(fill, len(X))
    np.fill_diagonal(upper, covariance.variance + covariance.noise + alpha)
    return upper.T


def _with_noise(K: Array, alpha: Array) -> Array:
    upper = np.triu(K).astype(np.float64, order="C", copy=False)
    np.fill_diagonal(upper, upper.diagonal() + alpha)
    return upper.T
