"""Large problems whose answers are known without solving them."""

import numpy as np
import scipy.linalg
import scipy.sparse


def orthonormal(m, n, rng):
    """Cholesky QR is exact to rounding for a tall Gaussian matrix, and far quicker."""
    G = rng.standard_normal((m, n))
    if m < 4 * n:
        return np.linalg.qr(G).Q
    R = np.linalg.cholesky(G.T @ G, upper=True)
    return scipy.linalg.solve_triangular(R, G.T, trans="T", overwrite_b=True).T


class LeastSquares:
    """A = U diag(s) Vᵀ, unit solutions, and residuals a tenth as long as Ax and orthogonal to it.

    Noise inside the range would make x huge, and a small backward error easy to reach.
    """

    def __init__(self, m, n, cond, vectors=1, seed=0):
        rng = np.random.default_rng(seed)
        U, self._V = orthonormal(m, n, rng), orthonormal(n, n, rng)
        self._s = np.geomspace(1, 1 / cond, n)
        self.A = U @ (self._V * self._s).T
        x, r = rng.standard_normal((n, vectors)) / np.sqrt(n), rng.standard_normal((m, vectors))
        r -= U @ (U.T @ r)
        fitted = self.A @ x
        b = fitted + r * 0.1 * np.linalg.norm(fitted, axis=0) / np.linalg.norm(r, axis=0)
        self.b = b[:, 0] if vectors == 1 else b

    def accuracy(self, x):
        """The Karlson–Waldén backward error, from the known SVD."""
        x, b = x.reshape(len(x), -1), self.b.reshape(len(self.b), -1)
        r, size = b - self.A @ x, np.linalg.norm(self._s)
        data = np.hypot(np.linalg.norm(b, axis=0), size * np.linalg.norm(x, axis=0))
        shift = size * np.linalg.norm(r, axis=0) / data
        weighted = self._V.T @ (self.A.T @ r) / np.hypot(self._s[:, None], shift)
        return f"backward error {(np.linalg.norm(weighted, axis=0) / data).max():.1e}"


def with_spectrum(m, n, s, seed=0):
    rng = np.random.default_rng(seed)
    return orthonormal(m, len(s), rng) @ (orthonormal(n, len(s), rng) * s).T


def skewed_sparse(m, n, nnz, seed=0):
    """Uniform entries, in columns whose counts fall off as i^−0.8, like the words of a corpus."""
    rng = np.random.default_rng(seed)
    weights = rng.permutation(np.arange(1.0, n + 1) ** -0.8)
    counts = rng.multinomial(nnz, weights / weights.sum())
    rows = np.concatenate([rng.choice(m, count, replace=False) for count in counts])
    arrays = rng.random(nnz), rows.astype(np.int32), np.append(0, counts.cumsum()).astype(np.int32)
    return scipy.sparse.csc_array(arrays, shape=(m, n)).tocsr()


def value_accuracy(truth):
    def describe(s):
        return f"worst σ off by {np.abs(np.sort(s)[::-1] / truth[: len(s)] - 1).max():.1e}"

    return describe
