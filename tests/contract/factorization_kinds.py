"""The kinds of problem that full factorisations and square solvers solve."""

import numpy as np

from tests.contract.kinds import Hermitian, Kind
from tests.matrices import double, eps, gaussian, orthogonality_loss


class Factorization(Kind):
    degree = 1

    def truth(self, dense):
        return double(dense)


class QR(Factorization):
    def run(self, algorithm, A, dense, rng):
        result = Q, R = algorithm(A, rng=rng)
        assert Q.shape == (len(dense), min(dense.shape))
        assert orthogonality_loss(Q if result.S is None else result.S @ Q) < 100 * eps(Q.dtype)
        assert not np.tril(R, -1).any()
        return Q @ R, [R, Q]


class PivotedQR(Factorization):
    def run(self, algorithm, A, dense, rng):
        result = Q, R, J = algorithm(A, rng=rng)
        assert result.rank == len(R) == np.linalg.matrix_rank(dense)
        assert sorted(J) == list(range(dense.shape[1]))
        assert orthogonality_loss(Q) < 100 * eps(Q.dtype)
        assert not np.tril(R, -1).any()
        return (Q @ R)[:, np.argsort(J)], [R, Q]


class UTV(Factorization):
    def __init__(self, is_lower=False):
        self.is_lower = is_lower

    def run(self, algorithm, A, dense, rng):
        U, T, Vh = algorithm(A, rng=rng)
        assert T.shape == 2 * (min(dense.shape),)
        assert max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) < 100 * eps(U.dtype)
        assert not np.tril(T.T if self.is_lower else T, -1).any()
        assert (T.diagonal() == np.abs(T.diagonal())).all()
        return U @ T @ Vh, [np.abs(T).astype(T.dtype), U, Vh]


class System(Kind):
    """A well-conditioned square matrix."""

    shapes = ((40, 40), (13, 13), (20, 20), (1, 1), (2, 2))
    degree = -1

    def matrix(self, m, n, dtype=np.float64):
        size = m if m == n else int((m * n) ** 0.5)
        return (2 * np.eye(size) + gaussian((size, size), dtype) / (3 * size**0.5)).astype(dtype)

    def adapt(self, A):
        """A singular matrix is refused, so it is shifted by a multiple of the identity."""
        square = A[: min(A.shape), : min(A.shape)]
        return square + (2 * np.linalg.norm(square, 2) or 1) * np.eye(len(square))

    def thinned(self, A):
        return np.triu(np.tril(A, 2), -2)

    def zeros_and_ones(self):
        return (np.eye(6) + np.eye(6, k=4)) > 0

    def b(self, dense):
        return gaussian(len(dense), np.result_type(dense, np.float32), seed=7)

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, self.b(dense), tol=0.1, rng=0)

    def run(self, algorithm, A, dense, rng):
        fit = algorithm(A, self.b(dense), rng=rng)
        assert fit.converged
        return fit.x, [fit.x]

    def truth(self, dense):
        return np.linalg.solve(double(dense), self.b(dense))


class HermitianSystem(System, Hermitian):
    def matrix(self, m, n, dtype=np.float64):
        A = super().matrix(m, n, dtype)
        signs = np.diag(4 * (np.arange(len(A)) % 2)).astype(dtype)
        return (A + A.conj().T) / 2 - signs

    def adapt(self, A):
        return super().adapt(Hermitian.adapt(self, A))

    def zeros_and_ones(self):
        return np.eye(6)[::-1] > 0
