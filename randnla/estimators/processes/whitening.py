"""A Nyström preconditioner on fixed pivots, whose determinant and derivatives are known."""

import math

import numpy as np
from numpy.random import Generator
from scipy.linalg import cholesky, solve_triangular

from randnla.backend.threads import spans
from randnla.core.streams import draw_distinct
from randnla.core.types import Array, eps
from randnla.estimators.processes.covariance import Covariance, Observations, sum_over_tiles
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.operators.base import Operator
from randnla.operators.views.scaled import scaled

_RANK_PER_ROOT = 8  # times √n: the rank at which all the work on F costs about four products
_FACTOR_ENTRIES = 2**27  # one GB
_BAND_HEIGHT = 4096
_JITTER = 16  # eps of the variance, for each pivot and for `_LEAST_ORDER` more
_LEAST_ORDER = 64


def usual_rank(n: int) -> int:
    """Return the number of pivots for so many samples."""
    return max(1, min(n, int(_RANK_PER_ROOT * math.sqrt(n)), _FACTOR_ENTRIES // n))


def in_noise_units(covariance: Covariance, data: Observations) -> tuple[Operator, Array]:
    """Return G = sKs, and the column s = D^(−1/2) for the variances D of the noise.

    The covariance of the observations is then H = K + D = s⁻¹(G + I)s⁻¹.
    """
    s = (covariance.noise + data.alpha) ** -0.5
    return scaled(covariance.operator(data.X), rows=s, columns=s), s[:, None]


def choose_pivots(covariance: Covariance, data: Observations, rng: Generator) -> Array:
    """Choose for this θ. If it needs few, the rest are uniform, for others that need more."""
    n = len(data.X)
    rank = usual_rank(n)
    pivots = RPCholesky()(in_noise_units(covariance, data)[0], rank, rng=rng).pivots
    return np.append(pivots, draw_distinct(np.ones(n), rank - len(pivots), rng, pivots))


class Whitening:
    """P = CW⁻¹Cᵀ + D, for C = K[:, S] and W = K[S, S]; and a T with TᵀT = P⁻¹.

    With sPs = FFᵀ + I, it is T = (FFᵀ + I)^(−1/2)·s: the symmetric root, which varies smoothly with
    θ. As P ≼ H, no eigenvalue of THTᵀ is below 1.

    Attributes
    ----------
    logdet, size
        log det P, and about ‖G‖.
    """

    def __init__(self, covariance: Covariance, data: Observations, pivots: Array) -> None:
        self._covariance = covariance
        self._X = data.X
        self._centres = data.X[pivots]
        self._G, self._s = in_noise_units(covariance, data)

        W = covariance.array(self._centres, self._centres)
        jitter = _JITTER * (len(W) + _LEAST_ORDER) * eps(W.dtype) * (covariance.variance or 1)
        L = cholesky(W + jitter * np.eye(len(W)), lower=True)

        # F = sCL⁻ᵀQ, with the Q that makes its columns orthogonal, all in the memory of C.
        C = covariance.array(data.X, self._centres)
        C *= self._s
        F = solve_triangular(L, C.T, lower=True, overwrite_b=True, check_finite=False).T
        squares, Q = np.linalg.eigh(F.T @ F)
        for start, stop in spans(len(F), _BAND_HEIGHT):
            F[start:stop] = F[start:stop] @ Q
        self._F = F
        self._squares = np.maximum(squares, 0)
        self._back = solve_triangular(L, Q, lower=True, trans="T").T  # sCW⁻¹ = F·back

        self.logdet = float(np.log1p(self._squares).sum() - 2 * np.log(self._s).sum())
        self.size = float(self._squares[-1])

    def forward(self, Y: Array) -> Array:
        """Return TY."""
        return self._root(self._s * Y)

    def backward(self, Z: Array) -> Array:
        """Return TᵀZ."""
        return self._s * self._root(Z)

    def whitened(self, Z: Array) -> Array:
        """Return THTᵀZ."""
        V = self._root(Z)
        return self._root(self._G @ V + V)

    def trace_errors(self, Z: Array) -> Array:
        """Return by how much the mean of zᵀT(∂P/∂θ)Tᵀz, over probes z, falls short of its trace.

        That is ⟨M, ∂P/∂θ⟩ for M = P⁻¹ − mean(TᵀzzᵀT). With U = CW⁻¹, it is::

            2⟨MU, ∂C/∂θ⟩ − ⟨UᵀMU, ∂W/∂θ⟩ + tr(M)·∂D/∂θ
        """
        F = self._F
        damping = 1 / (1 + self._squares)  # (FFᵀ + I)⁻¹F = F·diag(damping)
        V = self._root(Z) / math.sqrt(Z.shape[1])
        VtF = V.T @ F

        core = self._back.T @ (np.diag(self._squares * damping) - VtF.T @ VtF) @ self._back
        errors = -self._contracted(self._centres, core)
        for start, stop in spans(len(F), _BAND_HEIGHT):
            I = slice(start, stop)
            damped = F[I] * damping
            MU = self._s[I] * (damped - V[I] @ VtF) @ self._back
            diagonal = self._s[I, 0] ** 2 * (1 - np.vecdot(damped, F[I]) - np.vecdot(V[I], V[I]))
            errors += 2 * self._contracted(self._X[I], MU)
            errors += diagonal.sum() * self._covariance.noise_gradient()
        return errors

    def _root(self, Z: Array) -> Array:
        roots = np.sqrt(1 + self._squares)[:, None]
        return Z - self._F @ (self._F.T @ Z / (roots * (1 + roots)))

    def _contracted(self, X: Array, weights: Array) -> Array:
        """Return ⟨weights, ∂K/∂θ⟩, for the kernel between these points and the centres."""

        def add(I: slice, J: slice, total: Array) -> None:
            parts = self._covariance.derivatives(X[I], self._centres[J], self._F.size)
            for slot, derivative in parts:
                total[slot] += np.einsum("ij,ij", weights[I, J], derivative)

        return sum_over_tiles(add, *weights.shape, shape=(self._covariance.n_dims,))
