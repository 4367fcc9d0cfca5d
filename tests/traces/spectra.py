"""Large sparse matrices whose eigenvalues are known."""

import numpy as np
import scipy.sparse as sp


def grid(k, shift):
    """The Laplacian of a k×k grid graph plus a shift, which is its least eigenvalue."""
    degrees = np.r_[1, np.full(k - 2, 2.0), 1]
    path = sp.diags_array([-np.ones(k - 1), degrees, -np.ones(k - 1)], offsets=[-1, 0, 1])
    w = 2 - 2 * np.cos(np.pi * np.arange(k) / k)
    A = sp.kronsum(path, path) + shift * sp.eye_array(k * k)
    return sp.csr_array(A), np.add.outer(w, w).ravel() + shift


def rotated(w):
    """A matrix with these eigenvalues, whose eigenvectors have eight entries each."""
    rng, count = np.random.default_rng(0), len(w) // 8
    blocks = np.linalg.qr(rng.standard_normal((count, 8, 8))).Q
    Q = sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    Q = sp.block_diag([Q, sp.eye_array(len(w) % 8)], format="csr")
    return sp.csr_array(Q @ sp.diags_array(rng.permutation(w)) @ Q.T)


def holds(estimate, truth, level=0.999):
    low, high = estimate.interval(level)
    return np.all((low <= truth) & (truth <= high))
