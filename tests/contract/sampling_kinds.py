"""The kinds of problem that quadratic solvers, leverage scores and point processes solve."""

import numpy as np

from tests.contract.kinds import Hermitian, Kind
from tests.contract.low_rank_kinds import LowRank
from tests.matrices import double, eps, gaussian


def size(dense):
    """The largest entry, by which μ scales with the matrix."""
    return float(np.abs(dense).max()) or 1.0


class Quadratic(Hermitian):
    argument = "G"
    degree = -1

    def h(self, dense):
        return gaussian(len(dense), np.result_type(dense, np.float32), seed=7)

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, self.h(dense), mu=1.0, rng=0)

    def run(self, algorithm, A, dense, rng):
        fit = algorithm(A, self.h(dense), mu=size(dense), rng=rng)
        assert fit.converged
        return fit.x, [fit.x]

    def truth(self, dense):
        return np.linalg.solve(double(dense) + size(dense) * np.eye(len(dense)), self.h(dense))


class RoughQuadratic(Quadratic):
    """Only Gx is promised."""

    degree = 0
    is_stable = False  # The part of x in the null space rests on rounding errors.

    def run(self, algorithm, A, dense, rng):
        x = super().run(algorithm, A, dense, rng)[0]
        return dense @ x, [x]

    def truth(self, dense):
        return dense @ super().truth(dense)


class PSDIteration(Quadratic):
    """A singular system, whose right-hand side is in the range."""

    degree = 0

    def call(self, algorithm, A, dense):
        h = dense[:, :1].sum(axis=1)
        return lambda: algorithm(A, h, tol=1e-6, maxiter=50)

    def run(self, algorithm, A, dense, rng):
        h = dense @ self.h(dense)
        iterate = algorithm(A, h, tol=30 * eps(dense.dtype), maxiter=200)
        assert iterate.converged
        return iterate.x, [iterate.x]

    def truth(self, dense):
        return np.linalg.pinv(double(dense), rtol=100 * eps(dense.dtype)) @ dense @ self.h(dense)


class Scores(Kind):
    """The answer is the scores, each moved towards the truth by as much as `rtol` allows."""

    def __init__(self, rtol=0):
        self.rtol = rtol

    def run(self, algorithm, A, dense, rng):
        scores, truth = self.scores(algorithm, A, dense, rng), self.truth(dense)
        assert scores.dtype.kind == "f"
        assert ((scores >= 0) & (scores <= 1 + 100 * eps(dense.dtype))).all()
        answer = scores + np.clip(truth - scores, -self.rtol * truth, self.rtol * truth)
        return answer, [scores.astype(np.result_type(scores, dense.dtype.type(0).item()))]

    def truth(self, dense):
        U, s, _ = np.linalg.svd(double(dense), full_matrices=False)
        return np.sum(np.abs(U[:, s > 100 * eps(dense.dtype) * s[0]]) ** 2, axis=1)


class Leverage(Scores):
    def scores(self, algorithm, A, dense, rng):
        return algorithm(A, rng=rng)


class Lewis(Leverage):
    """For p = 2 they are leverage scores."""


class Coherence(Scores):
    def scores(self, algorithm, A, dense, rng):
        return np.array([algorithm(A) / len(dense)], np.finfo(dense.dtype).dtype)

    def truth(self, dense):
        return super().truth(dense).max(keepdims=True)


class SubspaceLeverage(Scores):
    matrix = LowRank.matrix
    call = LowRank.call

    def scores(self, algorithm, A, dense, rng):
        return algorithm(A, LowRank().rank(dense), rng=rng)


class RidgeLeverage(Hermitian, Scores):
    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, mu=1.0, rng=0)

    def scores(self, algorithm, A, dense, rng):
        return algorithm(A, mu=size(dense), rng=rng)

    def truth(self, dense):
        G = double(dense) / size(dense)
        return np.linalg.solve(G + np.eye(len(G)), G).diagonal().real


class PointProcess(Hermitian):
    """Whatever is drawn has a positive determinant."""

    argument = "L"
    waived = frozenset({"scale"})  # The distribution depends on it. Other tests go as far.

    def run(self, algorithm, A, dense, rng):
        J = algorithm(A, rng=rng)
        assert J.dtype == np.intp
        assert (np.diff(J) > 0).all()
        lost = len(J) and len(J) - np.linalg.matrix_rank(dense[np.ix_(J, J)])
        return np.array([lost]), [np.isin(np.arange(len(dense)), J).astype(dense.dtype)]

    def truth(self, dense):
        return np.zeros(1)
