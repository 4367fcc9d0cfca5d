"""The same matrix in every form that a user might hand over."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


def strided(A):
    return np.repeat(np.repeat(A, 2, axis=0), 3, axis=1)[::2, ::3]


def unaligned(A):
    copy = np.zeros(A.nbytes + 1, np.uint8)[1:].view(A.dtype).reshape(A.shape)
    copy[...] = A
    return copy


def messy_csr(A):
    """Each entry is stored as two halves, and the columns are in no order."""
    m, n = A.shape
    indices = np.tile(np.r_[np.arange(n)[::-1], np.arange(n)], m)
    data = np.hstack([A[:, ::-1], A]).ravel() / 2
    return sp.csr_array((data, indices, 2 * n * np.arange(m + 1)), shape=(m, n))


def flat_vectors_only(A):
    def product(M):
        def matvec(x):
            assert x.ndim == 1
            y = M @ x
            x[:] = np.nan  # A user's code may scribble on its argument.
            return y

        return matvec

    return LinearOperator(A.shape, product(A), product(A.conj().T), dtype=A.dtype)


ARRAYS = {
    "fortran": np.asfortranarray,
    "strided": strided,
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "submatrix": lambda A: np.pad(A, 2)[2:-2, 2:-2],
    "read-only": read_only,
    "unaligned": unaligned,
    "byte-swapped": lambda A: A.astype(A.dtype.newbyteorder()),
    "list": np.ndarray.tolist,
    "matrix": lambda A: A.view(np.matrix),
    "unmasked": np.ma.masked_array,
    "frame": pd.DataFrame,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "coo": sp.coo_array,
    "bsr": sp.bsr_array,
    "lil": sp.lil_array,
    "dok": sp.dok_array,
    "dia": lambda A: sp.dia_array((_diagonals(A), np.arange(1 - len(A), A.shape[1])), A.shape),
    "csr_matrix": sp.csr_matrix,
    "messy csr": messy_csr,
    "messy coo": lambda A: messy_csr(A).tocoo(),
}

OPERATORS = {
    "operator": aslinearoperator,
    "flat vectors": flat_vectors_only,
    "composite": lambda A: (2 * flat_vectors_only(A.conj().T / 2)).H,
}


def _diagonals(A):
    m, n = A.shape
    rows = np.arange(n) - np.arange(1 - m, n)[:, None]
    return np.where((rows >= 0) & (rows < m), A[rows.clip(0, m - 1), np.arange(n)], 0)
