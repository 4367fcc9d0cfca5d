"""Races for least squares, regression, linear systems and determinants."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sl
from sklearn import kernel_ridge, linear_model

import randnla as rn
from benchmarks.harness import Accuracy
from benchmarks.problems import distance_to
from benchmarks.race.jobs import COPY, FLOP, PASS, Job, gaussian, squaring_seconds
from benchmarks.race.judge import Race
from randnla import estimators

_FEW_SIDES = 10  # Nobody would iterate on more than these, one at a time, where factors will do.


def _noisy_targets(X, sides, seed):
    y = X @ gaussian((X.shape[1], sides), seed + 1)
    y += 0.3 * y.std() * gaussian(y.shape, seed + 2)
    return y.squeeze().astype(np.float32 if X.dtype == np.float32 else float)


def _consistent_sides(A, sides, seed):
    return (A @ gaussian((A.shape[1], sides), seed)).squeeze()


def _by_column(solve, b):
    if b.ndim == 1:
        return solve(b)
    return np.column_stack([solve(column) for column in b.T])


def _residual(A, b, limit):
    return Accuracy("residual", lambda x: la.norm(A @ x - b) / la.norm(b), limit)


def _factoring_seconds(matrix):
    if matrix.is_sparse:
        return matrix.factoring_seconds
    return matrix.entries * (2 * COPY + FLOP * matrix.shape[0] / 2)


@dataclass(frozen=True)
class _WithSides(Job):
    """A job with so many right-hand sides, or targets."""

    sides: int = 1

    def entries(self, matrix):
        return matrix.entries + 2 * self.sides * sum(matrix.shape)


@dataclass(frozen=True)
class LeastSquares(_WithSides):
    def seconds(self, matrix):
        if matrix.is_sparse:  # A one-hot table takes a thousand steps or so.
            return 3_000 * PASS * matrix.entries * self.sides
        short = min(matrix.shape)
        by_svd = matrix.entries * (2 * COPY + 8 * FLOP * short) + 15 * FLOP * short**3
        return by_svd + self.sides * (20 * FLOP * matrix.entries + 5 * COPY * sum(matrix.shape))

    def race(self, matrix, seed):
        A = matrix.make(seed)
        b = _noisy_targets(A, self.sides, seed)
        if matrix.is_sparse:
            lsmr = partial(sl.lsmr, A, atol=1e-14, btol=1e-14, maxiter=10**5)
            peers = {"lsmr": lambda: _by_column(lambda column: lsmr(column)[0], b)}
            size = sl.norm(A)
        else:
            peers = {"NumPy": lambda: np.linalg.lstsq(A, b)[0]}
            size = la.norm(A)

        def gradient(x):
            return la.norm(A.T @ (b - A @ x)) / size / la.norm(b)

        accuracy = Accuracy("gradient", gradient, 1e4 * np.finfo(b.dtype).eps)
        return Race(A, lambda: rn.lstsq(A, b, rng=0).x, peers, accuracy)


@dataclass(frozen=True)
class Regression(LeastSquares):
    """`Ridge`, or with no `alpha`, `LinearRegression`.

    The objective must be within 0.1% of the least, so scikit-learn may have to work harder than it
    does by default.
    """

    alpha: float = 0.0
    is_frame: bool = False

    def accepts(self, matrix):
        # Without a penalty, a wide table is fitted exactly, and an objective of 0 judges nothing.
        return bool(self.alpha) or matrix.shape[0] >= 2 * matrix.shape[1]

    def seconds(self, matrix):
        if matrix.is_sparse:
            return 1_000 * PASS * matrix.entries * self.sides
        if not self.alpha:
            return 2 * super().seconds(matrix)
        cholesky = squaring_seconds(matrix) + FLOP * min(matrix.shape) ** 3
        targets = self.sides * (10 * FLOP * matrix.entries + 5 * COPY * sum(matrix.shape))
        return 2 * cholesky + targets

    def race(self, matrix, seed):
        X = matrix.make(seed)
        y = _noisy_targets(X, self.sides, seed)
        data = pd.DataFrame(X) if self.is_frame else X
        name = "Ridge" if self.alpha else "LinearRegression"
        settings = {"alpha": self.alpha} if self.alpha else {}
        theirs = partial(getattr(linear_model, name), **settings)
        # Their iteration stops early, so ours may too.
        tol = theirs().tol if matrix.is_sparse else None

        def fitted(model, data):
            model.fit(data, y)
            return np.asarray(model.coef_, float), model.intercept_

        def ours():
            return fitted(getattr(estimators, name)(tol=tol, random_state=0, **settings), data)

        def tight(tol):
            return fitted(theirs(tol=tol), X.astype(float))

        def objective(answer):
            coef, intercept = answer
            return la.norm(X @ coef.T + intercept - y) ** 2 + self.alpha * la.norm(coef) ** 2

        def accuracy_from(truth):
            least = objective(truth)
            return Accuracy("objective over by", lambda x: objective(x) / least - 1, 1e-3)

        peers = {"scikit-learn": lambda: fitted(theirs(), data)}
        if matrix.is_sparse or y.dtype == np.float32:
            peers["the same, tight"] = partial(tight, 1e-10)
        elif self.alpha:  # That is Cholesky in double precision, which takes no tolerance.
            return Race(X, ours, peers, accuracy_from=accuracy_from)
        return Race(X, ours, peers, accuracy_from(tight(1e-12)))


@dataclass(frozen=True)
class KernelRegression(_WithSides):
    """`KernelRidge`. Its γ is `roughness` over the number of features, so draws are as rough."""

    kernel: str = "rbf"
    roughness: float = 1.0
    alpha: float = 1.0

    def entries(self, matrix):
        return matrix.entries + matrix.shape[0] ** 2

    def seconds(self, matrix):
        m, n = matrix.shape
        per_feature = PASS if self.kernel == "laplacian" else 2 * FLOP
        return m**2 * (3 * COPY + per_feature * n + FLOP * (m / 2 + 4 * self.sides))

    def race(self, matrix, seed):
        X, y = matrix.labelled(self.sides, seed)
        gamma = self.roughness / X.shape[1]
        settings = {"kernel": self.kernel, "gamma": gamma, "alpha": self.alpha}

        def predicted(model):
            return model.fit(X, y).predict(X[:500])

        def ours():
            return predicted(estimators.KernelRidge(random_state=0, **settings))

        peers = {"scikit-learn": lambda: predicted(kernel_ridge.KernelRidge(**settings))}
        return Race(X, ours, peers, accuracy_from=partial(distance_to, limit=1e-4))


class _System(_WithSides):
    def seconds(self, matrix):
        per_entry = 100 * PASS if matrix.is_sparse else 10 * FLOP
        return _factoring_seconds(matrix) + self.sides * per_entry * matrix.entries


@dataclass(frozen=True)
class Solve(_System):
    def race(self, matrix, seed):
        A = matrix.make(seed)
        b = _consistent_sides(A, self.sides, seed)
        peers = {"splu": lambda: sl.splu(A.tocsc()).solve(b)}
        return Race(A, lambda: rn.solve(A, b, rng=0).x, peers, _residual(A, b, 1e-9))


@dataclass(frozen=True)
class SolvePSD(_System):
    def race(self, matrix, seed):
        G = matrix.make(seed)
        h = _consistent_sides(G, self.sides, seed)

        def jacobi_cg(column):
            M = sp.diags_array(1 / G.diagonal())
            return sl.cg(G, column, rtol=1e-8, maxiter=3_000, M=M)[0]

        peers = {}
        if not matrix.is_sparse:
            peers["Cholesky"] = lambda: la.cho_solve(la.cho_factor(G), h)
        else:
            if self.sides <= _FEW_SIDES:
                peers["Jacobi cg"] = lambda: _by_column(jacobi_cg, h)
            peers["splu"] = lambda: sl.splu(G.tocsc()).solve(h)
        return Race(G, lambda: rn.solve_psd(G, h, tol=1e-8, rng=0).x, peers, _residual(G, h, 2e-8))


@dataclass(frozen=True)
class LeastNorm(_System):
    """A wide system must be solved to 1e-9, by an x that is within 1e-6 of the shortest."""

    def race(self, matrix, seed):
        A = matrix.make(seed)
        b = _consistent_sides(A, self.sides, seed)
        n = A.shape[1]
        residual = _residual(A, b, 1e-9)

        def bordered():
            K = sp.block_array([[1e-6 * sp.eye_array(n), A.T], [A, None]], format="csc")
            padded = np.concatenate([np.zeros((n, *b.shape[1:])), b])
            return sl.splu(K).solve(padded)[:n]

        def accuracy_from(shortest):
            def error(x):
                excess = la.norm(x) / la.norm(shortest) - 1
                return max(residual.error(x), 1e-3 * excess)

            return Accuracy("residual or excess", error, residual.limit)

        peers = {"bordered splu": bordered}
        return Race(A, lambda: rn.lstsq(A, b, rng=0).x, peers, accuracy_from=accuracy_from)


@dataclass(frozen=True)
class LogDet(Job):
    """A likelihood needs its determinant to a fraction of a nat, wherever that is affordable."""

    psd: bool = True

    def seconds(self, matrix):
        return _factoring_seconds(matrix)

    def race(self, matrix, seed):
        A = matrix.make(seed)
        if matrix.is_sparse:
            peers = {"splu": lambda: np.log(np.abs(sl.splu(A.tocsc()).U.diagonal())).sum()}
        else:
            peers = {"Cholesky": lambda: 2 * np.log(la.cholesky(A).diagonal()).sum()}

        def ours():
            return rn.logdet(A, psd=self.psd, rng=0).value

        def accuracy_from(truth):
            return Accuracy("off by", lambda value: abs(value - truth), 0.05)

        return Race(A, ours, peers, accuracy_from=accuracy_from)
