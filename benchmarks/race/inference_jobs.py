"""Races for cross-validated ridge, and for the covariance of coefficients."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
from sklearn import linear_model

import randnla as rn
from benchmarks.harness import Accuracy
from benchmarks.problems import distance_to
from benchmarks.race.draws import Case
from benchmarks.race.inputs import Genotypes, Patches
from benchmarks.race.jobs import COPY, FLOP, Job, squaring_seconds
from benchmarks.race.judge import Race
from benchmarks.race.solving_jobs import _noisy_targets
from benchmarks.race.sparse_inputs import Indicators, Ratings
from randnla import estimators


@dataclass(frozen=True)
class CrossValidatedRidge(Job):
    """`RidgeCV`, whose leave-one-out errors must be scikit-learn's for every penalty."""

    penalties: int = 10

    def entries(self, matrix):
        m, n = matrix.shape
        products = m * n if m > n else m * m  # scikit-learn holds these densely.
        return matrix.entries + products + m * self.penalties

    def seconds(self, matrix):
        m, n = matrix.shape
        decomposing = squaring_seconds(matrix) + 10 * FLOP * min(m, n) ** 3
        if m <= n:
            return decomposing + self.penalties * COPY * (m * m + matrix.entries) / 10
        return decomposing + self.penalties * m * n * (COPY / 2 + 4 * FLOP * n)

    def race(self, matrix, seed):
        X = matrix.make(seed)
        y = _noisy_targets(X, 1, seed)
        alphas = np.geomspace(1, 1e4, self.penalties)

        def errors(kind):
            return kind(alphas, store_cv_results=True).fit(X, y).cv_results_

        peers = {"scikit-learn": partial(errors, linear_model.RidgeCV)}
        ours = partial(errors, estimators.RidgeCV)
        return Race(X, ours, peers, accuracy_from=partial(distance_to, limit=1e-6))


@dataclass(frozen=True)
class CoefficientCovariance(Job):
    """The block of the first k coefficients. The Gram matrix's inverse counts where right."""

    k: int
    mu: float = 0.0

    def accepts(self, matrix):
        m, n = matrix.shape
        return self.k < min(m, n) and (bool(self.mu) or m >= 2 * n)

    def entries(self, matrix):
        m, n = matrix.shape
        return (m + 2 * n) * n

    def seconds(self, matrix):
        return self.entries(matrix) * (COPY + 6 * FLOP * matrix.shape[1])

    def race(self, matrix, seed):
        A = matrix.make(seed)
        n = A.shape[1]

        def by_qr():
            T = A.toarray() if matrix.is_sparse else A
            if self.mu:
                T = np.vstack([T, self.mu**0.5 * np.eye(n)])
            W = la.solve_triangular(np.linalg.qr(T, mode="r"), np.eye(n, self.k), trans="T")
            return W.T @ W

        def by_inverse():
            return np.linalg.inv(A.T @ A + self.mu * np.eye(n))[: self.k, : self.k]

        def accuracy_from(truth):
            errors = np.sqrt(np.diag(truth))
            units = np.outer(errors, errors)
            return Accuracy("off by", lambda C: np.abs((C - truth) / units).max(), 1e-9)

        ours = partial(rn.lstsq_covariance, A, range(self.k), mu=self.mu, rng=0)
        return Race(A, ours, {"QR": by_qr, "inverse": by_inverse}, accuracy_from=accuracy_from)


CASES = [
    Case("ridge cv patches", CrossValidatedRidge(), Patches(20_000, 300)),
    Case("ridge cv genotypes", CrossValidatedRidge(), Genotypes(800, 20_000, float)),
    Case("ridge cv indicators", CrossValidatedRidge(), Indicators(50_000, levels=80)),
    Case("covariance patches", CoefficientCovariance(20), Patches(40_000, 300)),
    Case("covariance genotypes", CoefficientCovariance(5, mu=100.0), Genotypes(300, 2_500, float)),
    Case("covariance ratings", CoefficientCovariance(10, mu=1.0), Ratings(30_000, 800, 300_000)),
]
