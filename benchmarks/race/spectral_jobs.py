"""Races for singular values, eigenpairs, norms and factorisations."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, svds
from sklearn import decomposition
from sklearn.utils.extmath import randomized_svd

import randnla as rn
from benchmarks.harness import Accuracy
from benchmarks.problems import value_accuracy
from benchmarks.race.jobs import COPY, FLOP, PASS, Job, squaring_seconds
from benchmarks.race.judge import Race
from benchmarks.real_problems import true_values
from benchmarks.sparse_problems import graph_laplacian
from randnla import estimators


def _lanczos_seconds(matrix, k):
    """ARPACK takes some 5k + 100 products, and orthogonalises each against 2k vectors."""
    return (5 * k + 100) * PASS * (2 * matrix.entries + 2 * k * min(matrix.shape))


@dataclass(frozen=True)
class _LeadingValues(Job):
    """All of the first k singular values must be within 0.1%."""

    k: int

    def accepts(self, matrix):
        return 2 * self.k <= min(matrix.shape)

    def entries(self, matrix):
        return matrix.entries + self.k * sum(matrix.shape)

    def seconds(self, matrix):
        if matrix.is_sparse:
            return COPY * matrix.entries + _lanczos_seconds(matrix, self.k) / 2
        eigenproblems = 14 * FLOP * min(matrix.shape) ** 3
        randomized = 32 * FLOP * self.k * matrix.entries
        return 2 * squaring_seconds(matrix) + eigenproblems + randomized

    def _accuracy(self, X, *, centre):
        if sp.issparse(X) and (min(X.shape) > 4_000 or X.shape[0] * X.shape[1] > 10**8):
            truth = self._by_arpack(X, centre)
        else:
            truth = true_values(X, self.k, centre=centre)
        claim = value_accuracy(truth)
        return claim._replace(error=lambda s: claim.error(s) if len(s) == self.k else np.inf)

    def _by_arpack(self, X, centre):
        if centre:
            return decomposition.PCA(self.k, tol=1e-7).fit(X.astype(float)).singular_values_
        values = svds(X.astype(float), self.k, tol=1e-7, return_singular_vectors=False)
        return np.sort(values)[::-1]

    def _by_hand(self, X, *, centre):
        Z = X.astype(np.result_type(X.dtype, np.float32), copy=False)
        if centre:
            Z = Z - Z.mean(axis=0)
        is_tall = Z.shape[0] >= Z.shape[1]
        w, V = np.linalg.eigh(Z.T @ Z if is_tall else Z @ Z.T)
        V = V[:, -self.k :]
        _other_vectors = Z @ V if is_tall else V.T @ Z
        return np.sqrt(w[-self.k :])


@dataclass(frozen=True)
class PCA(_LeadingValues):
    is_frame: bool = False

    def race(self, matrix, seed):
        X = matrix.make(seed)
        data = pd.DataFrame(np.asfortranarray(X)) if self.is_frame else X

        def fitted(model):
            model.fit_transform(data)
            return model.singular_values_

        peers = {"scikit-learn": lambda: fitted(decomposition.PCA(self.k))}
        if not matrix.is_sparse:
            peers["Gram by hand"] = lambda: self._by_hand(np.asarray(data), centre=True)
        accuracy = self._accuracy(X, centre=True)
        return Race(X, lambda: fitted(estimators.PCA(self.k, random_state=0)), peers, accuracy)


@dataclass(frozen=True)
class SVD(_LeadingValues):
    def race(self, matrix, seed):
        X = matrix.make(seed)
        if matrix.is_sparse:
            peers = {
                "propack": lambda: svds(X, self.k, solver="propack")[1],
                "arpack": lambda: svds(X, self.k, solver="arpack")[1],
            }
        else:
            peers = {
                "Gram by hand": lambda: self._by_hand(X, centre=False),
                "randomized_svd": lambda: randomized_svd(X, self.k)[1],
            }
        return Race(X, lambda: rn.svd(X, self.k, rng=0).s, peers, self._accuracy(X, centre=False))


def _pairs_accuracy(pairs, *, largest, B=None):
    """Claim the values to 0.1% of the largest wanted, and the vectors' span to 0.01.

    The span leaves out the last two vectors, which may be in a cluster with those not wanted.
    """
    w, V = pairs
    order = np.argsort(-w if largest else w)
    inner = V[:, order[:-2]] if B is None else B @ V[:, order[:-2]]

    def error(answer):
        values, U = answer
        shift = np.abs(np.sort(values) - np.sort(w)).max() / np.abs(w).max()
        cosine = la.svdvals(U.T @ inner).min()
        sine = np.sqrt(max(0, 1 - cosine**2))
        return max(shift, sine / 10)

    return Accuracy("pairs off by", error, 1e-3)


@dataclass(frozen=True)
class _Pairs(Job):
    k: int

    def accepts(self, matrix):
        return 3 <= self.k <= matrix.shape[0] / 4

    def entries(self, matrix):
        return matrix.entries + 3 * self.k * matrix.shape[0]


@dataclass(frozen=True)
class LargestPairs(_Pairs):
    def _is_for_lapack(self, matrix):
        return not matrix.is_sparse and 50 * self.k > matrix.shape[0]

    def seconds(self, matrix):
        if matrix.is_sparse:  # The top of a graph's spectrum is clustered.
            return 40 * _lanczos_seconds(matrix, self.k)
        if self._is_for_lapack(matrix):
            return COPY * matrix.entries + 10 * FLOP * matrix.shape[0] ** 3
        return COPY * matrix.entries + _lanczos_seconds(matrix, self.k) / 2

    def race(self, matrix, seed):
        A = matrix.make(seed)
        n = A.shape[0]

        def ours():
            return tuple(rn.eigh(A, self.k, which="largest", rng=0))

        arpack = partial(eigsh, A, self.k, which="LA", tol=1e-6)
        lapack = partial(la.eigh, A, subset_by_index=(n - self.k, n - 1))
        accuracy_from = partial(_pairs_accuracy, largest=True)
        if self._is_for_lapack(matrix):
            return Race(A, ours, {"LAPACK": lapack, "eigsh": arpack}, accuracy_from=accuracy_from)
        peers = {"eigsh": arpack} if matrix.is_sparse else {"eigsh": arpack, "LAPACK": lapack}
        return Race(A, ours, peers, accuracy_from(arpack(tol=1e-10)))


@dataclass(frozen=True)
class SmallestPairs(_Pairs):
    """With `is_embedding`, the matrix is a graph's weights, and the pencil its L and degrees."""

    is_embedding: bool = False

    def seconds(self, matrix):
        return matrix.factoring_seconds * (1 + self.k / 30) + _lanczos_seconds(matrix, self.k)

    def race(self, matrix, seed):
        A = matrix.make(seed)
        B = None
        if self.is_embedding:
            B = sp.csc_array(sp.diags_array(A.sum(axis=1)))
            A = graph_laplacian(A)

        def ours():
            return tuple(rn.eigh(A, self.k, which="smallest", B=B, rng=0))

        def shift_and_invert():
            scale = np.median(A.diagonal() / (1 if B is None else B.diagonal()))
            return eigsh(A.tocsc(), self.k, B, sigma=-1e-9 * scale)

        accuracy_from = partial(_pairs_accuracy, largest=False, B=B)
        return Race(A, ours, {"eigsh": shift_and_invert}, accuracy_from=accuracy_from)


@dataclass(frozen=True)
class SpectralNorm(Job):
    def seconds(self, matrix):
        return matrix.entries * (COPY + 50 * PASS)

    def race(self, matrix, seed):
        A = matrix.make(seed)

        def by_svds(tol):
            return svds(A, 1, tol=tol, return_singular_vectors=False)[0]

        truth = by_svds(0)
        accuracy = Accuracy("off by", lambda value: abs(value / truth - 1), 1e-2)
        peers = {"svds": partial(by_svds, 1e-2)}
        return Race(A, lambda: float(rn.norm(A, 2, rng=0)), peers, accuracy)


class _OnTallMatrix(Job):
    def accepts(self, matrix):
        return matrix.shape[0] >= 2 * matrix.shape[1]

    def seconds(self, matrix):
        return matrix.entries * (2 * COPY + 20 * FLOP * matrix.shape[1])


@dataclass(frozen=True)
class PivotedQR(_OnTallMatrix):
    def race(self, matrix, seed):
        A = matrix.make(seed)

        def residual(Q, R, J):
            """Q is too large to bring back, so each side measures a part of its own residual."""
            return la.norm(Q[:200] @ R - A[:200, J]) / la.norm(A[:200])

        peers = {"SciPy": lambda: residual(*la.qr(A, mode="economic", pivoting=True))}
        accuracy = Accuracy("residual", float, 200 * np.finfo(A.dtype).eps)
        return Race(A, lambda: residual(*rn.qr(A, pivoting=True, rng=0)), peers, accuracy)


@dataclass(frozen=True)
class Leverage(_OnTallMatrix):
    def race(self, matrix, seed):
        A = matrix.make(seed)

        def ours():
            return np.asarray(rn.leverage_scores(A, rng=0))

        def accuracy_from(truth):
            return Accuracy("worst score off by", lambda x: np.abs(x / truth - 1).max(), 0.5)

        peers = {"SciPy's QR": lambda: np.sum(la.qr(A, mode="economic")[0] ** 2, axis=1)}
        return Race(A, ours, peers, accuracy_from=accuracy_from)
