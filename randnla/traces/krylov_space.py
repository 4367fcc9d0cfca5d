"""The spectral measure of a block Krylov space, from the run that builds it.

Let Q hold the first q blocks of a block Lanczos run, and T be its block tridiagonal matrix after
q + s − 1 steps. Then Qᴴp(A)Q is a corner of p(T) for every polynomial p of degree below 2s. So T
alone gives Gauss rules of s nodes for tr Qᴴf(A)Q, by Lanczos on T from the Ritz vectors of that
corner. The rules are judged as a probe's are, and T itself, which can be large, is never factored.

Neighbouring Ritz vectors share a rule, by running as one long vector. Those at the ends of the
spectrum, where f is apt to be largest, have nearly converged and have rules to themselves.

References
----------
Chen and Hallman (2023). Krylov-aware stochastic trace estimation.
"""

import numpy as np
from numpy.random import Generator

from randnla.classical.gram_schmidt import orthogonalize
from randnla.classical.lanczos import Lanczos, Negligible
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, in_double
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis


class KrylovSpace:
    """The span Q of V, AV, …, in `depth` blocks, for an orthonormal V and a Hermitian A.

    Each step of `lanczos` takes a product with one block, which `matvecs` counts; the first has the
    last block of Q. Only Q is reorthogonalised: quadrature needs the later blocks to be orthogonal
    just to their neighbours.
    """

    def __init__(self, A: Operator, V: Array, depth: int, rng: Generator) -> None:
        n, b = V.shape
        dtype = in_double(A.dtype)
        require_memory(n * b * (depth + 4), A.dtype, "The Krylov basis")
        self._A = A
        self._rng = rng
        self.block_size = b

        # Block Lanczos, with full reorthogonalisation, builds Q and the first blocks of T.
        self.Q = Basis(n, A.dtype)
        self._V = V
        self._diagonal = np.zeros((0, b, b), dtype)
        self._below = np.zeros((0, b, b), dtype)
        for j in range(depth):
            self.Q.append(self._V)
            AV = A @ self._V
            if not j:
                self.first = V, AV
            self._append(*orthogonalize(self.Q, AV, rng, coupled=2 * b))
        self.matvecs = b

        # The Ritz vectors of QᴴAQ, in groups, each of which makes one long unit vector.
        k = self.Q.width
        identity = np.eye(k, dtype=dtype).reshape(depth, b, k)
        corner = self._times_T(identity)[:-1].reshape(k, k)
        groups = _groups(k)
        self._sizes = np.array([len(group) for group in groups])
        self._starts = np.cumsum(self._sizes) - self._sizes
        X = np.linalg.eigh(corner).eigenvectors[:, np.concatenate(groups)]
        X = X / self._each(np.sqrt(self._sizes))

        # Lanczos on T from those, with this object as its recurrence. Of `start` it uses only the
        # squared norms, which are the sizes of the groups.
        self._X = X.reshape(depth, b, k)
        self._X_before = self._X
        start = (np.arange(k)[:, None] < self._sizes).astype(A.dtype)
        self.lanczos = Lanczos(A.dot, start, lambda *_: self)

    def vectors(self, count: int) -> Array:
        """Return the current vectors of the first groups, in the coordinates of the blocks."""
        return self._X.reshape(-1, self.Q.width)[:, : self._sizes[:count].sum()]

    def step(self, beta: Array, negligible: Negligible) -> tuple[Array, Array]:
        """Advance as a `Recurrence` does. The vectors grow by a block."""
        X = self._X
        if len(X) > len(self._diagonal):
            self._extend()

        # Z = TX − βX_before − αX, with the inner products summed over each group.
        Z = self._times_T(X)
        Z[: len(self._X_before)] -= self._each(beta) * self._X_before
        alpha = np.add.reduceat(np.einsum("ijk,ijk->k", X.conj(), Z[:-1]).real, self._starts)
        Z[:-1] -= self._each(alpha) * X
        beta = np.hypot.reduceat(column_norms(Z.reshape(-1, self.Q.width)), self._starts)
        beta[negligible(alpha, beta)] = 0

        # Divide by β in two steps, as 1/β itself could overflow.
        units = unit_scale(beta, Z.dtype)
        Z *= self._each(units)
        Z *= self._each(ratio(1.0, beta * units))
        self._X = Z
        self._X_before = X
        return alpha, beta

    def _each(self, values: Array) -> Array:
        """Give each column the value of its group."""
        return np.repeat(values, self._sizes)

    def _times_T(self, X: Array) -> Array:
        """Multiply a stack of blocks by the block tridiagonal T. The result has one block more."""
        Z = np.zeros((len(X) + 1, *X.shape[1:]), X.dtype)
        Z[1:] = self._below @ X
        Z[:-1] += self._diagonal @ X
        Z[:-2] += self._below[:-1].conj().mT @ X[1:]
        return Z

    def _extend(self) -> None:
        """Add a block to T by the three-term recurrence."""
        V = self._V
        before = self._V_before
        B = self._below[-1, : V.shape[1], : before.shape[1]]
        Z = blocks.add(self._A @ V, blocks.times(before, -B.conj().T))
        self.matvecs += V.shape[1]
        self._append(*orthogonalize(Basis.of(V), Z, self._rng))

    def _append(self, V: Array, H: Array, B: Array) -> None:
        """Take in the next block, and the coefficients of a product with the last."""
        b = self._V.shape[1]  # Blocks narrow if n leaves no room, and are padded in T.
        shape = (1, self.block_size, self.block_size)
        diagonal = np.zeros(shape, self._below.dtype)
        below = np.zeros(shape, self._below.dtype)
        diagonal[0, :b, :b] = H[-b:] / 2 + H[-b:].conj().T / 2
        below[0, : len(B), :b] = B
        self._diagonal = np.concatenate([self._diagonal, diagonal])
        self._below = np.concatenate([self._below, below])
        self._V_before = self._V
        self._V = V


def _groups(k: int) -> list[Array]:
    """Cut 0, …, k − 1 into runs that double in length from both ends. The longest come first."""
    cuts = 2 ** np.arange((k // 2).bit_length())
    return sorted(np.split(np.arange(k), np.union1d(cuts, k - cuts)), key=len, reverse=True)
