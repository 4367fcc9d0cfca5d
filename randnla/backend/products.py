"""The two products that the layers above ask for, for any pair of explicit matrices.

Operands are two-dimensional arrays or CSR or CSC matrices, in dtypes that LAPACK has.
"""

import numpy as np
from scipy.sparse import issparse

from randnla.backend import dense, sparse
from randnla.core.remote import RemoteBlock
from randnla.core.types import Array, Sparse, real_dtype


def multiply(A: Array | Sparse, X: Array | Sparse) -> Array:
    """Return ``A @ X`` as a dense array. The larger operand is never made complex.

    Nor is it put in double precision, if it is sparse or our loops can read it.
    """
    if isinstance(A, RemoteBlock) or isinstance(X, RemoteBlock):
        return A @ X if isinstance(X, np.ndarray) else multiply(_here(A), _here(X))
    if isinstance(X, np.ndarray) and sparse.is_slight(A, X):
        return np.asarray(A @ X)
    if A.dtype != X.dtype:
        if A.size < X.size:
            return multiply(X.T, A.T).T
        if A.dtype.kind != "c" and X.dtype.kind == "c":
            if issparse(X):
                return multiply(A, X.real.copy()) + 1j * multiply(A, X.imag.copy())
            return _as_complex(multiply(A, _as_real(X)))
        dtype = np.result_type(A.dtype, X.dtype)
        if not (issparse(X) and X.dtype.kind == dtype.kind):
            X = X.astype(dtype, copy=False)
        if not (issparse(A) or (not issparse(X) and dense.suits_loops(A, X))):
            A = A.astype(dtype, copy=False)
    if issparse(A):
        return sparse.multiply_sparse(A, X) if issparse(X) else sparse.multiply(A, X)
    return sparse.multiply(X.T, A.T).T if issparse(X) else dense.multiply(A, X)


def fused(
    A: Array | Sparse, X: Array, B: Array | None, w: Array | None = None
) -> tuple[Array | None, Array]:
    """Return ``Y = w(A @ X + B)`` and ``Aᴴ @ Y``. Without `B`, Y may come back as ``None``.

    `X` and `B` share a dtype: that of `A`, or its complex counterpart. It may be the more precise
    if `A` is sparse or suits our loops. `w` holds real weights for the rows.
    """
    if A.dtype.kind != X.dtype.kind:
        Y, Z = fused(A, _as_real(X), None if B is None else _as_real(B), w)
        return (None if Y is None else _as_complex(Y)), _as_complex(Z)
    return sparse.fused(A, X, B, w) if issparse(A) else dense.fused(A, X, B, w)


def _as_real(X: Array) -> Array:
    return np.ascontiguousarray(X).view(real_dtype(X.dtype))


def _as_complex(X: Array) -> Array:
    return np.ascontiguousarray(X).view(np.result_type(X.dtype, np.complex64))


def _here(X: Array | Sparse) -> Array | Sparse:
    return np.asarray(X) if isinstance(X, RemoteBlock) else X
