"""Interpolative decompositions, Hermitian eigendecompositions and PCA."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsymv
from scipy.linalg.interpolative import interp_decomp
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.decomposition import PCA

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, counted_floor, measure
from benchmarks.problems import hermitian, skewed_sparse, value_accuracy, with_spectrum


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

    def by_scipy(rand):
        J, T = interp_decomp(A, k, rand=rand, rng=0)
        return np.hstack([np.eye(k), T])[:, np.argsort(J)], J[:k]

    accuracy = Accuracy("error over that of QRCP", error, 1.1)
    ours = measure("rn.column_id", lambda: rn.column_id(A, k, rng=0), accuracy)
    counted_floor(ours, partial(rn.column_id, k=k, rng=0), A)
    for rand in (True, False):
        compare(ours, measure(f"interpolative, rand={rand}", partial(by_scipy, rand), accuracy), 10)


@case(runs=1)
def eigh():
    """100 eigenpairs of a dense 10,000×10,000, λᵢ = i^−½. ARPACK misses 1e-3 at tol=1e-2."""
    w = np.arange(1, 10_001) ** -0.5
    A, accuracy = hermitian(w), value_accuracy(w)
    ours = measure("rn.eigh", lambda: rn.eigh(A, 100, rng=0).w, accuracy)
    counted_floor(ours, partial(rn.eigh, k=100, rng=0), A)
    measure("rn.eigh, psd=True", lambda: rn.eigh(A, 100, psd=True, rng=0).w, accuracy)
    half = LinearOperator(A.shape, lambda x: dsymv(1.0, A.T, x), dtype=A.dtype)
    for name, operator in (("eigsh", A), ("eigsh on symv", half)):
        run = partial(
            eigsh, operator, 100, tol=3e-3, v0=np.random.default_rng(0).normal(size=len(A))
        )
        compare(ours, measure(name, lambda run=run: run()[0], accuracy), 3)


@case(runs=1)
def pca():
    """50 components of a sparse 200,000×30,000, where ARPACK is scikit-learn's only fast solver."""
    X = skewed_sparse(200_000, 30_000, 5_000_000)

    def scikit_learn(tol):
        model = PCA(50, svd_solver="arpack", tol=tol, random_state=0)
        model.fit_transform(X)
        return model.explained_variance_**0.5

    exact = measure("scikit-learn", partial(scikit_learn, 0), keep=True)
    accuracy = value_accuracy(exact.answer)
    ours = measure("rn.pca", lambda: rn.pca(X, 50, rng=0).explained_variance ** 0.5, accuracy)
    compare(ours, exact, 3)
    compare(ours, measure("scikit-learn, tol=0.1", partial(scikit_learn, 0.1), accuracy), 3)
