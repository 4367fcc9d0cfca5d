"""Races for kernel principal components and Gaussian processes."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn import decomposition, gaussian_process
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from benchmarks.problems import distance_to
from benchmarks.race.jobs import COPY, FLOP, PASS, Job
from benchmarks.race.judge import Race
from randnla import estimators

_EVALUATIONS = 30  # of the likelihood, in a usual fit


@dataclass(frozen=True)
class KernelComponents(Job):
    """`KernelPCA`. Its γ is `roughness` over the number of features, so draws are as rough."""

    components: int
    roughness: float = 1.0

    def accepts(self, matrix):
        return 2 * self.components <= matrix.shape[0]

    def entries(self, matrix):
        return matrix.entries + matrix.shape[0] ** 2

    def seconds(self, matrix):
        m, n = matrix.shape
        return m**2 * (4 * COPY + 4 * FLOP * n + PASS * (2 * self.components + 40))

    def race(self, matrix, seed):
        X = matrix.make(seed)
        settings = {"kernel": "rbf", "gamma": self.roughness / X.shape[1], "random_state": 0}

        def scores(module, **options):
            Z = module.KernelPCA(self.components, **settings, **options).fit_transform(X)[:500]
            return Z @ Z.T  # It is the same whatever the signs.

        peers = {
            f"scikit-learn, {solver}": partial(scores, decomposition, eigen_solver=solver)
            for solver in ("arpack", "randomized")
        }
        accuracy = partial(distance_to, limit=1e-4)
        return Race(X, partial(scores, estimators), peers, accuracy_from=accuracy)


@dataclass(frozen=True)
class GaussianProcess(Job):
    """Fit the hyperparameters, and predict with standard deviations."""

    nu: float = math.inf
    is_isotropic: bool = False

    def accepts(self, matrix):
        m, n = matrix.shape
        return m >= 20 * n  # With fewer, the optimum is too flat to tell two answers apart.

    def entries(self, matrix):
        m, n = matrix.shape
        return m**2 * (3 if self.is_isotropic else n + 2)

    def seconds(self, matrix):
        return _EVALUATIONS * (COPY * self.entries(matrix) + 3 * FLOP * matrix.shape[0] ** 3)

    def race(self, matrix, seed):
        X, y = matrix.labelled(1, seed)
        lengths = 1.0 if self.is_isotropic else np.ones(X.shape[1])
        kernel = ConstantKernel() * Matern(lengths, nu=self.nu) + WhiteKernel()

        def predicted(module):
            model = module.GaussianProcessRegressor(kernel, random_state=0).fit(X, y)
            return np.array(model.predict(X[:500], return_std=True))

        peers = {"scikit-learn": partial(predicted, gaussian_process)}
        accuracy = partial(distance_to, limit=1e-2)
        return Race(X, partial(predicted, estimators), peers, accuracy_from=accuracy)
