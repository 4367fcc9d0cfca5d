"""The kind of problem that `lstsq_covariance` solves."""

import numpy as np

from tests.contract.kinds import Kind
from tests.matrices import double, eps


class Covariance(Kind):
    """The block of the first three coefficients, with −1 in place of an infinite variance."""

    waived = frozenset({"scale"})  # The answer would be 1e±400. Other tests go as far as it can.

    def call(self, algorithm, A, dense):
        return lambda: algorithm(A, slice(3), rng=0)

    def run(self, algorithm, A, dense, rng):
        C = algorithm(A, slice(3), rng=rng)
        C = np.where(np.isposinf(C.real), -1, C)
        return C, [C]

    def truth(self, dense):
        A, rtol = double(dense), 100 * eps(dense.dtype)
        inverse = np.linalg.pinv(A, rtol=rtol)[:3]
        C = inverse @ inverse.conj().T
        lengths = np.linalg.norm(A, axis=0)
        A = A / np.where(lengths > 0, lengths, 1)  # Rank is judged with the columns alike.
        projector = np.linalg.pinv(A, rtol=rtol)[:3] @ A[:, :3]
        free = np.flatnonzero(projector.diagonal().real < 1 - 1e-4)
        C[np.ix_(free, free)] = -np.eye(len(free))
        return C
