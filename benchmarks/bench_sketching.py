"""Applying sketching operators."""

import numpy as np
import scipy.linalg
import scipy.sparse

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, measure
from benchmarks.problems import distance_to


@case(runs=2)
def saso():
    """4,000 rows on 100,000×1,000. Only our time includes generating the operator."""
    A = np.random.default_rng(0).standard_normal((100_000, 1_000))
    S = rn.SASO()(4_000, len(A), rng=0)
    explicit = S.piece(0, len(A))
    _race(S, explicit, A, "C", 4)
    _race(S, explicit, np.asfortranarray(A), "F", 6)


def _race(S, explicit, A, order, target):
    expected = explicit @ A

    accuracy = distance_to(expected, 1e-14)
    ours = measure(f"rn.SASO, {order} order", lambda: S @ A, accuracy)
    peers = [
        measure(f"SciPy {M.format}", lambda M=M: M @ A, accuracy)
        for M in (explicit, explicit.tocsr())
    ]
    compare(ours, min(peers, key=lambda peer: peer.seconds), target)


@case
def haar():
    """Drawing a 1,000×20,000 Haar operator, and applying it to 8 vectors."""
    d, X = 1_000, np.random.default_rng(0).standard_normal((20_000, 8))

    def change(sketch):
        return abs(np.linalg.norm(sketch) / np.linalg.norm(X) - 1)

    accuracy = Accuracy("norm off by", change, 0.04)  # five standard deviations

    def by_cholesky():
        G = np.random.default_rng(0).standard_normal((d, len(X)))
        L = np.linalg.cholesky(G @ G.T * (d / len(X)))
        return scipy.linalg.solve_triangular(L, G @ X, lower=True)

    ours = measure("rn.Haar", lambda: rn.Haar()(d, len(X), rng=0) @ X, accuracy)
    compare(ours, measure("Cholesky QR of a Gaussian", by_cholesky, accuracy), 1)
