"""Stochastic Lanczos quadrature."""

import numpy as np
import scipy.sparse

import randnla as rn
from benchmarks.harness import case, compare, measure


@case
def slq():
    """The log-determinant of a 2-D Laplacian plus 0.1·I, n = 250,000, by 30 probes of 30 steps."""
    import imate  # Only this case needs it.

    line = scipy.sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    A = scipy.sparse.csr_matrix(scipy.sparse.kronsum(line, line))
    w = 2.05 - 2 * np.cos(np.pi * np.arange(1, 501) / 501)
    truth = np.log(np.add.outer(w, w)).sum()

    def accuracy(value):
        return f"off by {abs(float(value) / truth - 1):.1e}"

    options = {
        "min_num_samples": 30,
        "max_num_samples": 30,
        "lanczos_degree": 30,
        "orthogonalize": 0,
    }
    ours = measure("SLQ", lambda: rn.SLQ(probes=30, steps=30)(A, np.log, rng=0), accuracy)
    peer = measure("imate", lambda: imate.logdet(A, method="slq", seed=0, **options), accuracy)
    compare(ours, peer, 1.5)
