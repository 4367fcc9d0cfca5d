"""Solving with the covariance H of the observations by a `QuadraticSolver`, for predictions."""

import math

import numpy as np
from numpy.random import Generator

from randnla.backend.threads import spans
from randnla.core.scaling import column_norms, ratio
from randnla.core.types import Array
from randnla.estimators.processes.covariance import Covariance, Observations
from randnla.estimators.processes.whitening import in_noise_units, usual_rank
from randnla.lowrank.spectral.rpcholesky import RPCholesky
from randnla.quadratics.base import QuadraticSolver, prepared_by
from randnla.quadratics.nystrom_pcg import NystromPCG

_VARIANCE_ERROR = 1e-3  # relative
_LEAST_TOL = 1e-12
_MOST_STEPS = 1000
_BLOCK = 128  # right-hand sides at a time: enough for full speed, and a solver holds many copies
_LEVEL = 0.01  # of the noise. Pivots are so cheap that they pay until a step gains a digit.


class IterativePosterior:
    """The solver, prepared for H. By default it is `NystromPCG`."""

    def __init__(
        self,
        covariance: Covariance,
        data: Observations,
        solver: QuadraticSolver | None,
        rng: Generator,
    ) -> None:
        if solver is None:
            rank = usual_rank(len(data.X))
            solver = NystromPCG(evd=RPCholesky(), max_rank=rank, threshold=_LEVEL)
        self._G, self._s = in_noise_units(covariance, data)
        self._prepared = prepared_by(solver, "algorithm", self._G, 1.0, rng)
        # No variance is less than if every sample had been taken at the very point.
        prior = covariance.variance
        self._least_variance = covariance.noise + prior / (1 + prior * np.sum(self._s**2))

    def solve(self, Y: Array) -> Array:
        """Return H⁻¹Y, to working precision."""
        return self._s * self._solved(self._s * Y, None)

    def explained(self, C: Array) -> tuple[Array, Array]:
        """Return factors whose UᵀV has CᵀH⁻¹C as its symmetric part, or just falls short of it.

        For b = sc, any x and its residual r, xᵀ(b + r) is short by rᵀ(G + I)⁻¹r ≤ ‖r‖². So no
        variance is understated, and the tolerance bounds by how much it is overstated.
        """
        U = np.empty(C.shape)
        V = np.empty(C.shape)
        allowed = math.sqrt(_VARIANCE_ERROR * self._least_variance)
        for start, stop in spans(C.shape[1], _BLOCK):
            B = self._s * C[:, start:stop]
            tol = max(min(float(ratio(allowed, column_norms(B).max())), 0.5), _LEAST_TOL)
            X = self._solved(B, tol)
            U[:, start:stop] = X
            V[:, start:stop] = 2 * B - self._G @ X - X
        return U, V

    def _solved(self, B: Array, tol: float | None) -> Array:
        return self._prepared(B, tol=tol, maxiter=_MOST_STEPS).x
