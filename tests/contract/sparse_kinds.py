"""How to run and judge preconditioners, and solvers for the small end of a spectrum."""

import numpy as np

import randnla as rn
from tests.contract.kinds import Hermitian
from tests.contract.sampling_kinds import Quadratic, size
from tests.matrices import double, eps


class Preconditioner(Quadratic):
    """It is judged by the solution that it leads conjugate gradients to, in double precision."""

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, mu=1.0, rng=0)

    def run(self, algorithm, A, dense, rng):
        M = algorithm(A, mu=size(dense), rng=rng)
        H = double(dense) / size(dense) + np.eye(len(dense))
        matrix = double(M.toarray()) * size(dense)
        x = rn.PCG()(H, double(self.h(dense)), M=matrix, tol=1e-14, maxiter=200).x / size(dense)
        return x, [x.astype(M.dtype)]


class DominantPreconditioner(Preconditioner):
    def adapt(self, A):
        G = super().adapt(A)
        return G + np.diag(np.abs(G).sum(axis=1))

    def zeros_and_ones(self):
        return np.equal.outer(*2 * [np.arange(30) // 2])


class SmallEnd(Hermitian):
    """The answer is the two least eigenvalues, beside the largest, by which they are judged."""

    shapes = ((40, 40), (13, 13), (50, 50), (1, 1), (2, 2))
    degree = 1
    is_stable = False  # The vectors of a repeated value are any basis of its space.

    def spectrum(self, n):
        return np.linspace(2, 1, n)

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, min(2, len(dense)), rng=0)

    def run(self, algorithm, A, dense, rng):
        w, V = fit = algorithm(A, min(2, len(dense)), rng=rng)
        assert fit.converged
        assert np.abs(V.conj().T @ V - np.eye(len(w))).max() < 100 * eps(V.dtype)
        return np.append(w, self.truth(dense)[-1]), [V, w]

    def truth(self, dense):
        w = np.linalg.eigvalsh(double(dense))
        return np.append(w[:2], w[-1])
