"""The kinds of problem that estimators of traces, diagonals and spectra solve."""

import numpy as np

from tests.contract.kinds import Hermitian, Kind
from tests.matrices import double, gaussian


class Estimated(Kind):
    """The answer is the point of the estimate's interval that is nearest to the truth.

    The interval must be of some use too: not much wider than all the entries together.
    """

    degree = 1

    def __init__(self, matvecs=16):
        self.matvecs = matvecs

    def estimate(self, algorithm, A, dense, rng):
        return algorithm(A, matvecs=self.matvecs, rng=rng)

    def call(self, algorithm, A, dense):
        return lambda: self.estimate(algorithm, A, dense, 0)

    def run(self, algorithm, A, dense, rng):
        estimate, truth = self.estimate(algorithm, A, dense, rng), self.truth(dense)
        low, high = estimate.interval(1 - 1e-5)
        assert np.max(estimate.stderr) <= 10 * np.abs(dense).sum(dtype=float)
        answer = truth.real.clip(np.real(low), np.real(high))
        if np.iscomplexobj(low):
            answer = answer + 1j * truth.imag.clip(np.imag(low), np.imag(high))
        return answer, [np.atleast_1d(estimate.value).astype(dense.dtype)]


class Trace(Estimated):
    shapes = Hermitian.shapes

    def matrix(self, m, n, dtype=np.float64):
        size = m if m == n else int((m * n) ** 0.5)
        return (np.eye(size) + gaussian((size, size), dtype) / size).astype(dtype)

    def adapt(self, A):
        return np.pad(A, [(0, max(A.shape) - length) for length in A.shape])

    def zeros_and_ones(self):
        return gaussian((30, 30)) > 0

    def truth(self, dense):
        return np.array([np.trace(double(dense))])


class Diagonal(Trace):
    def truth(self, dense):
        return double(dense).diagonal()


class PSDTrace(Hermitian, Estimated):
    def truth(self, dense):
        return np.array([np.trace(double(dense)).real])


class SpectralSum(PSDTrace):
    def estimate(self, algorithm, A, dense, rng):
        return algorithm(A, np.abs, rng=rng)


class Density(PSDTrace):
    def estimate(self, algorithm, A, dense, rng):
        return algorithm(A, matvecs=200, rng=rng).trace(np.abs)


class Logdet(PSDTrace):
    waived = frozenset({"scale"})  # It shifts by n·log c. Other tests go as far.

    def spectrum(self, n):
        return np.linspace(3, 2, n)

    def adapt(self, A):
        G = super().adapt(A)
        return G + (np.abs(G).max() or 1) * np.eye(len(G), dtype=G.dtype)

    def zeros_and_ones(self):
        return np.eye(5) > 0

    def estimate(self, algorithm, A, dense, rng):
        return algorithm(A, rng=rng)

    def truth(self, dense):
        return np.array([np.linalg.slogdet(double(dense)).logabsdet])
