"""Data as people have it, drawn afresh for each seed, and the forms in which they hold it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from tests.matrices import eps, one_hot

KINDS = ("large means", "graded rows", "one-hot blocks")


class Form(NamedTuple):
    """`first` is the kind of data at seed 0, so that even one seed meets every kind."""

    store: Callable
    dtype: type
    first: int

    @property
    def is_sparse(self):
        return self.store is sp.csr_array

    def kind(self, seed):
        return KINDS[(self.first + seed) % len(KINDS)]


def _c_order(S):
    return S.toarray(order="C")


def _fortran_order(S):
    return S.toarray(order="F")


FORMS = {
    "C, 64": Form(_c_order, np.float64, 0),
    "Fortran, 64": Form(_fortran_order, np.float64, 2),
    "sparse, 64": Form(sp.csr_array, np.float64, 1),
    "C, 32": Form(_c_order, np.float32, 1),
    "Fortran, 32": Form(_fortran_order, np.float32, 0),
    "sparse, 32": Form(sp.csr_array, np.float32, 2),
}


class Draw:
    """One seed's data. Each matrix comes as the user holds it, and with the same entries in double.

    `turn` counts the draws of this kind, for a case to vary its arguments by.
    """

    def __init__(self, form, seed):
        self.form, self.seed, self.turn = form, seed, seed // len(KINDS)
        self.kind, self.eps = form.kind(seed), eps(form.dtype)
        self.rng = np.random.default_rng([seed, list(FORMS.values()).index(form)])

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def vector(self, n):
        return self.rng.standard_normal(n).astype(self.form.dtype)

    def table(self, m, n):
        """Return a matrix with a sample in each row, of which about a quarter is not zero."""
        rng, few = self.rng, max(2, n // 10)
        if self.kind == "one-hot blocks":  # Each block sums to 1, so the rank is at most n − 2.
            levels = (3, few, n - 2 * few - 3)
            return self.held(sp.hstack([one_hot(m, levels, rng), self._scattered(m, few)]))
        if self.kind == "graded rows":
            sizes = rng.permutation(np.geomspace(1, 1e8, m))
            return self.held(sp.diags_array(sizes) @ self._scattered(m, n))
        readings = 1e3 + rng.standard_normal((m, few))
        readings[:, 0] = 1.7e9 + 1e6 * rng.standard_normal(m)  # a timestamp
        S = sp.hstack([sp.csr_array(readings), self._scattered(m, n - few)], format="csc")
        return self.held(S[:, rng.permutation(n)])

    def definite(self, n, reach=None):
        """Return a sparse definite matrix, whose links have a short `reach` if it is to factor."""
        rng, rows = self.rng, np.repeat(np.arange(n), 3)
        columns = (rows + rng.integers(1, reach or n, len(rows))) % n
        W = sp.csr_array((rng.random(len(rows)), (rows, columns)), (n, n))
        H = laplacian(W + W.T) + sp.eye_array(n)
        if self.kind == "graded rows":
            D = sp.diags_array(rng.permutation(np.geomspace(1, 1e3, n)))
            H = D @ H @ D
        elif self.kind == "one-hot blocks":  # the Gram matrix of two factors, with a ridge
            popular = columns if reach else (n * rng.random(len(rows)) ** 3).astype(int)
            pairs = np.column_stack([rows, popular]).ravel()
            X = sp.csr_array((np.ones(len(pairs)), pairs, np.arange(0, len(pairs) + 1, 2)))
            H = X.T @ X + sp.eye_array(n)
        else:  # the second moments of features, of which a few have a large mean
            mean = sp.csr_array(np.r_[100 + rng.standard_normal(12), np.zeros(n - 12)][None])
            H = H + mean.T @ mean
        return self.held((H + H.T) / 2)

    def square(self, n, reach=None):
        """Return a regular matrix that is not symmetric."""
        H = self.definite(n, reach)[1]
        skew = sp.triu(H, 1).multiply(0.5)
        return self.held(H + skew - skew.T)

    def held(self, S):
        """Return it in this form, and a sparse copy in double of what that holds."""
        S = sp.csr_array(S).astype(self.form.dtype)
        return self.form.store(S), S.astype(np.float64, copy=True)

    def _scattered(self, m, n):
        entries = self.rng.standard_normal((m, n)) / np.sqrt(np.arange(1, n + 1))
        return sp.csr_array(entries * (self.rng.random((m, n)) < 0.2))
