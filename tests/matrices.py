"""Seeded problems, and independent measures of their solutions."""

import collections
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.stats

import randnla as rn

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def eps(dtype):
    return float(np.finfo(dtype).eps)


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    return (X + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else X).astype(dtype)


def orthonormal(m, n, dtype=np.float64, seed=0):
    return np.linalg.qr(gaussian((m, n), np.result_type(dtype, np.float64), seed)).Q


def with_spectrum(m, n, s, dtype=np.float64, seed=0):
    U, V = (orthonormal(length, len(s), dtype, [seed, i]) for i, length in enumerate((m, n)))
    return ((U * s) @ V.conj().T).astype(dtype)


def least_squares_problem(m, n, cond, residual, dtype=np.float64, seed=0):
    """Return A, b and the exact x, with ‖A‖ = ‖x‖ = 1 and the given residual norm."""
    U, V = orthonormal(m, n + 1, dtype, [seed, 0]), orthonormal(n, n, dtype, [seed, 1])
    A = (U[:, :n] * np.geomspace(1, 1 / cond, n)) @ V.conj().T
    x = orthonormal(n, 1, dtype, [seed, 2])[:, 0]
    return A.astype(dtype), (A @ x + residual * U[:, n]).astype(dtype), x


def coherent(m, n, dtype=np.float64, seed=0):
    """Nearly all of the weight is in the first n rows."""
    A = 1e-12 * gaussian((m, n), dtype, seed)
    A[:n] += np.diag(np.linspace(1, 2, n))
    return A


def double(X):
    return np.asarray(X, np.result_type(X, np.float64))


def distance(X, reference):
    """The relative error, at any scale."""
    size = np.abs(reference).max() or 1
    return np.linalg.norm((double(X) - reference) / size) / (np.linalg.norm(reference / size) or 1)


def orthogonality_loss(Q):
    return np.abs(double(Q).conj().T @ double(Q) - np.eye(Q.shape[1])).max(initial=0)


def backward_error(A, b, x):
    """The Karlson–Waldén estimate, from the SVD of A and a residual in extended precision."""
    A, b, x = double(A), double(b), double(x)
    wide = np.result_type(A, b, np.longdouble)
    r = b.astype(wide) - A.astype(wide) @ x.astype(wide)
    _, s, Vh = np.linalg.svd(A, full_matrices=False)
    data = np.hypot(np.linalg.norm(b), np.linalg.norm(A) * np.linalg.norm(x))
    shift = np.linalg.norm(A) * np.linalg.norm(r) / data
    return float(np.linalg.norm(Vh @ (A.conj().T @ r) / np.hypot(s, shift)) / data)


def householder_solution(A, b):
    Q, R = scipy.linalg.qr(A, mode="economic")
    return scipy.linalg.solve_triangular(R, Q.conj().T @ b)


def ridge_solution(A, b, mu):
    U, s, Vh = np.linalg.svd(double(A), full_matrices=False)
    return (Vh.conj().T * (s / (s**2 + mu))) @ (U.conj().T @ b)


def data_file(name):
    if not os.environ.get("RANDNLA_DATA"):
        pytest.skip("RANDNLA_DATA does not name the folder of public test matrices")
    return Path(os.environ["RANDNLA_DATA"]) / name


def public_matrix(name):
    return scipy.io.mmread(data_file(f"{name}.mtx"), spmatrix=False)


def hermitian(n, w, dtype=np.float64, seed=0):
    V = orthonormal(n, len(w), dtype, seed)
    A = (V * w) @ V.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def kahan(n, theta=1.2):
    """QRCP makes no swaps on it, and misses its one tiny singular value."""
    R = np.eye(n) - np.cos(theta) * np.triu(np.ones((n, n)), 1)
    return np.sin(theta) ** np.arange(n)[:, None] * R * (1 - 1e-10) ** np.arange(n)


class Counted(rn.Operator):
    """Logs each product with its width, and each band that is read."""

    def __init__(self, A, banded=False, log=None):
        super().__init__(A.dtype, A.shape)
        self.A, self.banded, self.log = A, banded, [] if log is None else log

    def _product(self, X):
        self.log.append(("A", X.shape[1]))
        return self.A @ X

    def _adjoint_product(self, Y):
        self.log.append(("Aᴴ", Y.shape[1]))
        return self.A.conj().T @ Y

    def _bands(self):
        if not self.banded:
            yield from super()._bands()
            return
        for start in range(0, len(self.A), 50):
            self.log.append(("band", start))
            yield slice(start, start + 50), rn.as_operator(self.A[start : start + 50])


def assert_follows(samples, weights):
    """Pearson's test that samples, as tuples, have probabilities in proportion to `weights`."""
    counts = collections.Counter(tuple(sample.tolist()) for sample in samples)
    assert set(counts) <= {outcome for outcome, weight in weights.items() if weight > 1e-12}
    observed, expected = np.array([(counts[outcome], w) for outcome, w in weights.items()]).T
    expected *= len(samples) / expected.sum()
    rare = expected < 5
    cells = [np.append(v[~rare], v[rare].sum() if rare.any() else []) for v in (observed, expected)]
    assert scipy.stats.chisquare(*cells).pvalue > 1e-3
