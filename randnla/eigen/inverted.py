"""The eigenvalues nearest to a shift, as the dominant ones of an inverse."""

import math
from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.orthogonalization import unmultiplied_qr
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps
from randnla.lowrank.accuracy import ROUNDING
from randnla.lowrank.krylov.dominant import Allowances, DominantPairs, dominant_pairs
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.operators import blocks
from randnla.operators.views.hermitian import SelfAdjoint

_POLISH = 2  # further solves for a vector at the shift, which leave it nothing of the others
_MARGIN = 2  # between the residuals that a search aims at, and those that are accepted


class Nearest(NamedTuple):
    """Eigenvectors of the original problem."""

    X: Array
    converged: bool


class Inverted(SelfAdjoint):
    """The Hermitian matrix y ↦ lower(lift(y)), less the pairs that have been found.

    Its eigenvalues are μ = 1/d, for the distances d from the shift. If y has the residual ρ here,
    lift(y) has the residual ρd² in the original problem. So tolerances carry over, and the norm of
    the original matrix never enters.

    Attributes
    ----------
    steps
        The solves that have been made, each for a vector or a block.
    """

    def __init__(self, n: int, dtype: DType, which: str, entries: int) -> None:
        super().__init__(dtype, (n, n), "the inverse")
        self.stored_entries = min(entries, n * n - 1)  # of the factors, as the cost of a product
        self.steps = 0
        self._which = which
        self._found = 0
        self._X = np.empty((n, 0), dtype)  # Its first columns are the vectors that have been found.
        self._Y = np.empty((n, 0), dtype)  # lower(X), which is orthonormal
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

    def watch(self, mu: Array) -> None:
        """See the Ritz values of the first search. A subclass may end it by raising."""

    @override
    def read_nonzeros(self) -> None:
        return None

    @override
    def product(self, X: Array) -> Array:
        self.steps += 1
        Z = self.lower(self.lift(self._deflated(X)))
        return self._deflated(self._deflated(Z))

    def nearest(
        self, k: int, width: int | None, maxiter: int, rng: Generator, guess: Array | None = None
    ) -> Nearest:
        """Find k pairs, by blocks of this width. Those that would hide the rest go first.

        A `guess` holds vectors of the original problem.
        """
        settings = KrylovEVD(which=self._which, block_size=width, maxiter=maxiter)
        self._X = np.empty((self.shape[0], k), self.dtype, order="F")
        self._Y = np.empty_like(self._X)
        converged = True
        finest = math.inf  # the rounding of a pair that the last search left too rough
        while self._found < k and converged:
            # A vector that is at the shift would swamp all others, so it is set aside first.
            y, rounding, is_at_shift = self._probe(rng)
            if is_at_shift:
                self._set_aside(y)
                continue

            # Search for the rest. Keep the leading ones that are accurate, and deflate them.
            rounding = min(rounding, finest)
            tolerance = partial(self._aims, rounding=rounding)
            watch = None if self._found else self.watch
            start = None if guess is None else self._still_sought(guess)
            pairs = dominant_pairs(settings, self, k - self._found, tolerance, watch, rng, start)
            converged = pairs.is_certified
            finest = self._keep(pairs, rounding)

        if self._found < k:  # It was cut short, and still owes k vectors.
            start = standard_normal(rng, (self.shape[0], k - self._found), self.dtype)
            self._add(*self._orthonormalised(self.lift(self._deflated(start))))
        return Nearest(self._X, converged)

    def _still_sought(self, guess: Array) -> Array | None:
        """Return the vectors of a guess, but for those that are mostly among the pairs found."""
        Y = self.lower(guess.astype(self.dtype, copy=False))
        rest = self._deflated(Y)
        is_new = column_norms(rest) > column_norms(Y) / 2
        return rest[:, is_new] if is_new.any() else None

    def _deflated(self, Z: Array) -> Array:
        """Project out the vectors that have been found."""
        if not self._found:
            return Z
        Y = self._Y[:, : self._found]
        overlaps = np.dot(Z.conj().T, Y).conj()
        return np.asarray(Z - np.dot(overlaps, Y.T).T)

    def _add(self, X: Array, Y: Array, mu: Array) -> None:
        """Count these as found. The first is the nearest of them."""
        places = slice(self._found, self._found + X.shape[1])
        self._X[:, places] = X
        self._Y[:, places] = Y
        self._found = places.stop
        self._dominant = max(self._dominant, float(abs(mu[0])))

    def _probe(self, rng: Generator) -> tuple[Array, float, bool]:
        """Return about the nearest vector, its rounding, and whether that is all its distance."""
        y = self.product(standard_normal(rng, (self.shape[0], 1), self.dtype))
        x, y, mu = self._orthonormalised(self.lift(ratio(y, norm(y))))
        rounding = float(self.rounding(x)[0])
        return y, rounding, bool(ROUNDING * rounding * abs(mu[0]) > 1)

    def _set_aside(self, y: Array) -> None:
        """Keep a vector that is at the shift. No other could be nearer, so it needs no search."""
        for _ in range(_POLISH):
            x, y, mu = self._orthonormalised(self.lift(y))
        self._add(x, y, mu)

    def _aims(self, mu: Array, following: float, rounding: float) -> Allowances:
        errors, residuals = self._relative(mu, following, np.full(len(mu), rounding))
        return Allowances(errors, residuals / _MARGIN)

    def _relative(self, mu: Array, following: float, rounding: Array) -> Allowances:
        """Turn the tolerances of the original problem into shares of each |μ|."""
        dominant = max(self._dominant, float(np.abs(mu).max()))
        tiny = eps(self.dtype) ** 2 * float(np.abs(mu).max()) or 1.0
        distances = 1 / np.where(np.abs(mu) > tiny, mu, tiny)
        least = 1 / max(dominant, tiny)
        beyond = 1 / max(following, tiny)
        errors, residuals = self.allowances(distances, least, beyond, rounding)
        return Allowances(errors / np.abs(distances), residuals / np.abs(distances))

    def _keep(self, pairs: DominantPairs, assumed: float) -> float:
        """Keep the leading pairs that one more solve bears out, given the `assumed` rounding.

        Return the rounding of the first that is left.
        """
        theta = pairs.values
        Y = self._deflated(pairs.vectors)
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
        self._add(X[:, :count], Q[:, :count], mu)
        return float(rounding[count])

    def _orthonormalised(self, X: Array) -> tuple[Array, Array, Array]:
        """Do Gram–Schmidt on lower(X), after the pairs found. Return X, that, and the pivots."""
        pivots = np.ones(X.shape[1], X.dtype)
        for _ in range(2):
            if self._found:
                overlaps = blocks.inner(self._Y[:, : self._found], self.lower(X))
                X = X - blocks.times(self._X[:, : self._found], overlaps)
            R = _triangle(self.lower(X))
            pivots = pivots * R.diagonal()
            X = blocks.times(X, np.linalg.inv(R + np.diag(R.diagonal() == 0)))
        return X, self.lower(X), pivots


def _triangle(X: Array) -> Array:
    """Return the R of X = QR."""
    return column_norms(X)[None] if X.shape[1] == 1 else unmultiplied_qr(X)[2]
