"""Interpolative decompositions and Hermitian eigendecompositions."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsymv
from scipy.linalg.interpolative import interp_decomp
from scipy.sparse.linalg import LinearOperator, eigsh

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, counted_floor, measure
from benchmarks.problems import hermitian, value_accuracy, with_spectrum


@case(runs=1)
def column_id():
    """Rank 100 of 20,000×3,000, σᵢ = i^−½."""
    i = np.arange(1, 3_001)
    _column_id(with_spectrum(20_000, 3_000, i**-0.5), 100)


def _column_id(A, k):
    R = scipy.linalg.qr(np.linalg.qr(A, mode="r"), mode="r", pivoting=True)[0]
    qrcp = np.linalg.norm(R[k:])

    def error(answer):
        X, J = answer
        return np.linalg.norm(A - A[:, J] @ X) / qrcp

    def by_scipy():
        J, T = interp_decomp(A, k, rand=True, rng=0)
        return np.hstack([np.eye(k), T])[:, np.argsort(J)], J[:k]

    accuracy = Accuracy("error over that of QRCP", error, 1.1)
    ours = measure("rn.column_id", lambda: rn.column_id(A, k, rng=0), accuracy)
    counted_floor(ours, partial(rn.column_id, k=k, rng=0), A)
    compare(ours, measure("interpolative", by_scipy, accuracy), 10)


@case(runs=1)
def eigh():
    """100 eigenpairs of a dense 10,000×10,000, λᵢ = i^−½. ARPACK misses 1e-3 at tol=1e-2."""
    w = np.arange(1, 10_001) ** -0.5
    A, accuracy = hermitian(w), value_accuracy(w)
    ours = measure("rn.eigh", lambda: rn.eigh(A, 100, rng=0).w, accuracy)
    counted_floor(ours, partial(rn.eigh, k=100, rng=0), A)
    half = LinearOperator(A.shape, lambda x: dsymv(1.0, A.T, x), dtype=A.dtype)
    start = np.random.default_rng(0).normal(size=len(A))
    peer = measure("eigsh on symv", lambda: eigsh(half, 100, tol=3e-3, v0=start)[0], accuracy)
    compare(ours, peer, 3)
