"""Stochastic Lanczos quadrature, and log-determinants from a compression."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, measure


@case
def slq():
    """The log-determinant of a 2-D Laplacian plus 0.1·I, n = 250,000, by 30 probes of 30 steps."""
    import imate  # Only this case needs it.

    line = scipy.sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    A = scipy.sparse.csr_matrix(scipy.sparse.kronsum(line, line))
    w = 2.05 - 2 * np.cos(np.pi * np.arange(1, 501) / 501)
    truth = np.log(np.add.outer(w, w)).sum()

    accuracy = Accuracy("off by", lambda value: abs(float(value) / truth - 1), 1e-3)

    options = {
        "min_num_samples": 30,
        "max_num_samples": 30,
        "lanczos_degree": 30,
        "orthogonalize": 0,
    }
    ours = measure("SLQ", lambda: rn.SLQ(probes=30, steps=30)(A, np.log, rng=0), accuracy)
    peer = measure("imate", lambda: imate.logdet(A, method="slq", seed=0, **options), accuracy)
    compare(ours, peer, 1.5)


@case
def kernel_logdet():
    """Log det(K + 0.01·I) to 1e-3, for a Gaussian kernel of 8,000 points in the plane."""
    X, mu = np.random.default_rng(0).standard_normal((8000, 2)), 0.01
    K = np.exp(-scipy.spatial.distance.cdist(X, X, "sqeuclidean") / 8)

    def cholesky():
        shifted = K.copy()
        shifted[np.diag_indices(len(K))] += mu
        R = scipy.linalg.cholesky(shifted.T, overwrite_a=True, check_finite=False)
        return 2 * np.log(R.diagonal()).sum()

    truth = cholesky()

    accuracy = Accuracy("off by", lambda value: abs(float(value) / truth - 1), 1e-3)

    def compress():
        return rn.CompressAndTrace().logdet(K, mu=mu, tol=1e-3, rng=0)

    ours = measure("CompressAndTrace.logdet", compress, accuracy)
    compare(ours, measure("scipy.linalg.cholesky", cholesky, accuracy), 2)
