"""The eigenvalues nearest to a shift, as the dominant ones of an inverse."""

import math
from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps
from randnla.lowrank.krylov.dominant import Allowances, DominantPairs, dominant_pairs
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.search import ROUNDING
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.hermitian import SelfAdjoint

_GROWTH = 8  # times as many as have been found: pairs to seek next, while some are at the shift
_MARGIN = 2  # between the residuals that a search aims at, and those that are accepted


class Nearest(NamedTuple):
    """Eigenvectors of the original problem, and the largest of their residuals in its terms."""

    X: Array
    residual: float
    steps: int
    converged: bool


class Inverted(SelfAdjoint):
    """The Hermitian matrix y ↦ lower(lift(y)), less the pairs that have been found.

    Its eigenvalues are μ = 1/d, for the distances d from the shift. If y has the residual ρ here,
    lift(y) has the residual ρd² in the original problem. So tolerances carry over, and the norm of
    the original matrix never enters.
    """

    def __init__(self, n: int, dtype: DType, which: str) -> None:
        super().__init__(dtype, (n, n), "the inverse")
        self._which = which
        self._X = Basis(n, dtype)
        self._Y = Basis(n, dtype)  # lower(X), which is orthonormal
        self._dominant = 0.0  # the greatest |μ| among them

    @abstractmethod
    def lift(self, Y: Array) -> Array:
        """Solve with the shifted matrix, which gives vectors of the original problem."""

    def lower(self, X: Array) -> Array:
        """Map those back, so that their inner product becomes the plain one."""
        return X

    @abstractmethod
    def rounding(self, X: Array) -> Array:
        """Return how far rounding may move the distance of each normalised eigenvector."""

    @abstractmethod
    def allowances(
        self, distances: Array, least: float, beyond: float, rounding: Array
    ) -> Allowances:
        """Return their tolerances, given the `least` distance of all, and the first `beyond`."""

    @override
    def product(self, X: Array) -> Array:
        Z = self.lower(self.lift(self._Y.project_out(X)))
        return self._Y.project_out(self._Y.project_out(Z))

    def nearest(self, k: int, maxiter: int, rng: Generator) -> Nearest:
        """Find k pairs. Any whose rounding errors would hide the rest are set aside first."""
        settings = KrylovEVD(which=self._which, maxiter=maxiter)
        steps, worst, converged = 0, 0.0, True
        finest = math.inf  # the rounding of a pair that the last search left too rough
        while self._X.width < k and converged:
            wanted = k - self._X.width
            rounding, is_at_shift = self._probe(rng)
            rounding = min(rounding, finest)
            if is_at_shift:  # Whatever else the search found might have to be found again.
                wanted = min(wanted, max(1, _GROWTH * self._X.width))
            tolerance = partial(self._aims, rounding=rounding)
            pairs = dominant_pairs(settings, self, wanted, tolerance, rng)
            steps += pairs.steps
            converged = pairs.is_certified
            residual, finest = self._keep(pairs, rounding)
            worst = max(worst, residual)
        if (missing := k - self._X.width) > 0:  # It was cut short, and still owes k vectors.
            start = standard_normal(rng, (self.shape[0], missing), self.dtype)
            self._X.append(self._orthonormalised(self.lift(self._Y.project_out(start)))[0])
        return Nearest(self._X.toarray(), worst, steps, converged)

    def _probe(self, rng: Generator) -> tuple[float, bool]:
        """Return the rounding of about the nearest pair, and whether that is all its distance."""
        y = self.product(standard_normal(rng, (self.shape[0], 1), self.dtype))
        x, _, mu = self._orthonormalised(self.lift(ratio(y, norm(y))))
        rounding = float(self.rounding(x)[0])
        return rounding, bool(ROUNDING * rounding * abs(mu[0]) > 1)

    def _aims(self, mu: Array, following: float, rounding: float) -> Allowances:
        errors, residuals = self._relative(mu, following, np.full(len(mu), rounding))
        return Allowances(errors, residuals / _MARGIN)

    def _relative(self, mu: Array, following: float, rounding: Array) -> Allowances:
        """Turn the tolerances of the original problem into shares of each |μ|."""
        dominant = max(self._dominant, float(np.abs(mu).max()))
        faintest = eps(self.dtype) ** 2 * float(np.abs(mu).max()) or 1.0
        distances = 1 / np.where(np.abs(mu) > faintest, mu, faintest)
        least, beyond = 1 / max(dominant, faintest), 1 / max(following, faintest)
        errors, residuals = self.allowances(distances, least, beyond, rounding)
        return Allowances(errors / np.abs(distances), residuals / np.abs(distances))

    def _keep(self, pairs: DominantPairs, assumed: float) -> tuple[float, float]:
        """Keep the leading pairs that one more solve bears out, given the `assumed` rounding.

        Return their largest residual, and the rounding of the first that is left.
        """
        theta, Y = pairs.values, self._Y.project_out(pairs.vectors)
        # The solve also clears the vectors of the far end, which the original matrix would magnify.
        X, Q, mu = self._orthonormalised(self.lift(Y))
        residuals = ratio(column_norms(Q * mu - Y * theta), np.abs(mu))
        rounding = np.append(self.rounding(X), math.inf)
        allowed = self._relative(np.sign(theta) * np.abs(mu), pairs.following, rounding[:-1])
        floor = _MARGIN * ROUNDING * eps(self.dtype)
        is_accurate = residuals <= np.maximum(allowed.residuals, _MARGIN * floor)
        # The search's certificate is no finer than the rounding of its dominant value.
        is_resolved = np.maximum(allowed.errors, floor) * np.abs(theta) >= floor * abs(theta[0]) / 2
        count = len(theta)
        if pairs.is_certified:
            count = int(np.cumprod(is_accurate & is_resolved).sum())
        if not count and rounding[0] >= assumed / _MARGIN:
            count = 1  # Another search would do no better.
        self._X.append(X[:, :count])
        self._Y.append(Q[:, :count])
        self._dominant = max(self._dominant, float(abs(mu[0])))
        return float(ratio(residuals, np.abs(mu))[:count].max(initial=0)), float(rounding[count])

    def _orthonormalised(self, X: Array) -> tuple[Array, Array, Array]:
        """Do Gram–Schmidt on lower(X), after the pairs found. Return X, that, and the pivots."""
        pivots = np.ones(X.shape[1], X.dtype)
        for _ in range(2):
            X = self._X.subtract(self._Y.inner(self.lower(X)), X)
            Q, R = blocks.qr(self.lower(X))
            pivots = pivots * R.diagonal()
            R = R + np.diag(R.diagonal() == 0)
            X = blocks.times(X, solve_triangular(R, np.eye(len(R))))
        return X, Q, pivots
