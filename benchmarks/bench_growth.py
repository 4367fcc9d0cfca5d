"""Ten times the rows should take at most ten times the time and the memory."""

from functools import partial

import numpy as np
from scipy.sparse import diags_array

import randnla as rn
from benchmarks.harness import Accuracy, case, measure, peak_bytes, report
from benchmarks.problems import ill_conditioned_sparse, orthonormal


def _dense(m):
    """Gaussian rows with σᵢ ∝ 1/i down to the 250th, and then falling to a condition of 1e8."""
    rng, s = np.random.default_rng(0), np.r_[1 / np.arange(1, 251), np.geomspace(4e-3, 1e-8, 250)]
    A = rng.standard_normal((m, 500)) @ (orthonormal(500, 500, rng) * s).T
    return {
        "lstsq": partial(rn.lstsq, A, A.sum(axis=1) + 0.01 * rng.standard_normal(m)),
        "svd": partial(rn.svd, A, 20),
        "pca": partial(rn.pca, A, 20),
        "column_id": partial(rn.column_id, A, 20),
        "leverage_scores": partial(rn.leverage_scores, A),
        "qr": partial(rn.qr, A),
    }


def _sparse(m):
    A, b, _ = ill_conditioned_sparse(m, 1_000, 1e6)
    T = diags_array([-1, 3.0, -1], offsets=[-1, 0, 1], shape=(m // 4, m // 4), format="csr")
    return {"sparse lstsq": partial(rn.lstsq, A, b), "sparse logdet": partial(rn.logdet, T)}


def _costs(runs):
    # These have no peer to agree with. Each must at least pass its own checks.
    accuracy = Accuracy("unconverged", lambda result: not getattr(result, "converged", True), 0)
    runs = {name: partial(run, rng=0) for name, run in runs.items()}
    return {
        name: (measure(name, run, accuracy).seconds, peak_bytes(run)) for name, run in runs.items()
    }


@case(runs=1)
def growth():
    """Dense with 500 columns, from 20,000 rows; sparse with 1,000, from 100,000."""
    for make, m in [(_dense, 20_000), (_sparse, 100_000)]:
        small, large = _costs(make(m)), _costs(make(10 * m))
        for name in small:
            report(f"{name}, growth of time", large[name][0] / small[name][0], at_most=10)
            report(f"{name}, growth of memory", large[name][1] / small[name][1], at_most=10)
