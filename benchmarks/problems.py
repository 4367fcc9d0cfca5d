"""Large problems whose answers are known without solving them."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.harness import Accuracy

EPS = np.finfo(float).eps


def orthonormal(m, n, rng):
    """Cholesky QR is exact to rounding for a tall Gaussian matrix, and far quicker."""
    G = rng.standard_normal((m, n))
    if m < 4 * n:
        return np.linalg.qr(G).Q
    R = np.linalg.cholesky(G.T @ G, upper=True)
    return scipy.linalg.solve_triangular(R, G.T, trans="T", overwrite_b=True).T


def _mixed(M, frequencies, signs):
    """Return QM, where Q has cosines of these frequencies as its orthonormal columns.

    Its rows have the given signs. It is dense and incoherent, and far cheaper than a Haar matrix.
    """
    padded = np.zeros((len(signs), M.shape[1]))
    padded[frequencies] = M
    product = scipy.fft.idct(padded, axis=0, norm="ortho", overwrite_x=True, workers=-1)
    product *= signs
    return product


class LeastSquares:
    """A = U diag(s) Vᵀ, unit solutions, and residuals a tenth as long as Ax and orthogonal to it.

    Noise inside the range would make x huge, and a small backward error easy to reach.
    """

    def __init__(self, m, n, cond, vectors=1, seed=0):
        rng = np.random.default_rng(seed)
        self._V = orthonormal(n, n, rng)
        self._s = np.geomspace(1, 1 / cond, n)
        order = rng.permutation(m)
        signs = rng.choice([-1.0, 1.0], (m, 1))
        # A and r come from different columns of one orthogonal matrix.
        self.A = _mixed((self._V * self._s).T, order[:n], signs)
        r = _mixed(rng.standard_normal((m - n, vectors)), order[n:], signs)
        fitted = self.A @ rng.standard_normal((n, vectors)) / np.sqrt(n)
        b = fitted + r * 0.1 * np.linalg.norm(fitted, axis=0) / np.linalg.norm(r, axis=0)
        self.b = b[:, 0] if vectors == 1 else b

    def stable(self, mu=0.0):
        """The claim that a solution is as backward stable as Householder QR's."""
        return Accuracy("backward error", lambda x: self.backward_error(x, mu), 2 * EPS)

    def backward_error(self, x, mu):
        """The worst Karlson–Waldén backward error, from the known SVD. `mu` may vary by column."""
        x, b = x.reshape(len(x), -1), self.b.reshape(len(self.b), -1)
        r, s = b - self.A @ x, np.sqrt(self._s[:, None] ** 2 + mu)
        size, x_norm = np.linalg.norm(s, axis=0), np.linalg.norm(x, axis=0)
        data = np.hypot(np.linalg.norm(b, axis=0), size * x_norm)
        shift = size * np.hypot(np.linalg.norm(r, axis=0), np.sqrt(mu) * x_norm) / data
        weighted = self._V.T @ (self.A.T @ r - mu * x) / np.hypot(s, shift)
        return (np.linalg.norm(weighted, axis=0) / data).max()


def ill_conditioned_sparse(m, n, cond, seed=0):
    """Return A, b and x. Pairs of unit columns meet at small angles, so scaling cannot help.

    Each row has ten nonzeros. Rows come in equal pairs with opposite noise, which makes x exact.
    """
    rng = np.random.default_rng(seed)
    G = scipy.sparse.random_array(
        (m // 2, n), density=5 / n, format="csr", rng=rng, data_sampler=rng.standard_normal
    )
    mixing = [np.array([[1, 1], [t, -t]]) for t in np.geomspace(1, 1 / cond, n // 2)]
    half = G @ scipy.sparse.block_diag(mixing, "csr")
    A = scipy.sparse.csr_array(scipy.sparse.vstack([half, half]))
    A = A @ scipy.sparse.diags_array(1 / scipy.sparse.linalg.norm(A, axis=0))
    x, noise = rng.standard_normal(n), 0.1 * np.sqrt(n / m) * rng.standard_normal(m // 2)
    A.sum_duplicates()
    return A, A @ x + np.r_[noise, -noise], x


def with_spectrum(m, n, s, seed=0):
    rng = np.random.default_rng(seed)
    frequencies = rng.choice(m, len(s), replace=False)
    signs = rng.choice([-1.0, 1.0], (m, 1))
    return _mixed((orthonormal(n, len(s), rng) * s).T, frequencies, signs)


def skewed_sparse(m, n, nnz, seed=0):
    """Uniform entries, in columns whose counts fall off as i^−0.8, like the words of a corpus."""
    rng = np.random.default_rng(seed)
    weights = rng.permutation(np.arange(1.0, n + 1) ** -0.8)
    counts = rng.multinomial(nnz, weights / weights.sum())
    rows = np.concatenate([rng.choice(m, count, replace=False) for count in counts])
    arrays = rng.random(nnz), rows.astype(np.int32), np.append(0, counts.cumsum()).astype(np.int32)
    return scipy.sparse.csc_array(arrays, shape=(m, n)).tocsr()


def value_accuracy(truth, limit=1e-3):
    """The claim that each of the leading values is within `limit`: by default, what we promise."""

    def error(s):
        return np.abs(np.sort(s)[::-1] / truth[: len(s)] - 1).max()

    return Accuracy("worst value off by", error, limit)


def distance_to(truth, limit):
    def error(x):
        return np.linalg.norm(x - truth) / np.linalg.norm(truth)

    return Accuracy("off by", error, limit)


def hermitian(w, seed=0):
    """The eigenvectors are a cosine transform between random signs and orders: dense, and cheap."""
    rng, A = np.random.default_rng(seed), np.diag(w)
    for _ in range(2):
        order, signs = rng.permutation(len(w)), rng.choice([-1.0, 1.0], len(w))
        A = scipy.fft.dctn(
            A[np.ix_(order, order)] * signs * signs[:, None], norm="ortho", workers=-1
        )
    return (A + A.T) / 2


def convection_diffusion(side, speed=20):
    """−Δu + speed·(u_x + u_y) on the unit square, by central differences."""
    h = 1 / (side + 1)
    stencil = [-1 / h**2 - speed / (2 * h), 2 / h**2, -1 / h**2 + speed / (2 * h)]
    line = scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
