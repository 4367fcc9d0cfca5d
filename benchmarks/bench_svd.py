"""Truncated singular value decompositions."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, counted_floor, measure, report
from benchmarks.problems import skewed_sparse, value_accuracy, with_spectrum


@case(runs=1)
def svd_dense():
    """Rank 100 of 20,000×3,000, σᵢ = i^−½."""
    s = np.arange(1, 3_001) ** -0.5
    A, accuracy = with_spectrum(20_000, 3_000, s), value_accuracy(s)
    ours = measure("rn.svd", lambda: rn.svd(A, 100, rng=0).s, accuracy)
    peer = measure(
        "scikit-learn", lambda: randomized_svd(A, 100, random_state=0)[1], accuracy.within(0.1)
    )
    compare(ours, peer, 4)
    counted_floor(ours, partial(rn.svd, k=100, rng=0), A)
    A = A.astype(np.float32)
    ours = measure("rn.svd, float32", lambda: rn.svd(A, 100, rng=0).s, accuracy)
    peer = measure(
        "scikit-learn", lambda: randomized_svd(A, 100, random_state=0)[1], accuracy.within(0.1)
    )
    compare(ours, peer, 2.5)


@case(runs=1)
def svd_sparse():
    """Rank 100 of a sparse 200,000×30,000 with 5e6 nonzeros; PROPACK's values are the truth."""
    A = skewed_sparse(200_000, 30_000, 5_000_000)
    propack = measure("PROPACK", lambda: svds(A, 100, solver="propack", rng=0)[1], keep=True)
    accuracy = value_accuracy(np.sort(propack.answer)[::-1])
    ours = measure("rn.svd", lambda: rn.svd(A, 100, rng=0).s, accuracy)
    peer = measure(
        "scikit-learn", lambda: randomized_svd(A, 100, random_state=0)[1], accuracy.within(0.1)
    )
    compare(ours, peer, 3)
    compare(ours, propack, 1.5)
    counted_floor(ours, partial(rn.svd, k=100, rng=0), A)


@case(runs=1)
def svd_tolerance():
    """A tolerance against the rank that it turns out to need, on slow and on fast decay."""
    i = np.arange(1, 3_001)
    for s, tol in [(i**-0.5, 0.65), (0.8**i, 1e-12)]:
        A = with_spectrum(20_000, 3_000, s)
        _race_with_the_rank(A, tol)


def _race_with_the_rank(A, tol):
    def error(result):
        return np.linalg.norm(A - result.toarray()) / np.linalg.norm(A)

    accuracy = Accuracy("error", error, tol)
    ours = measure(f"rn.svd, tol={tol}", partial(rn.svd, A, tol=tol, rng=0), accuracy, keep=True)
    k = len(ours.answer.s)
    told = measure(f"rn.svd, rank {k}", partial(rn.svd, A, k, rng=0), accuracy.within(1.01 * tol))
    report("time over that", ours.seconds / told.seconds, at_most=2)
