"""A copy of a band in a lower precision, with or without the moments that rounding would spoil."""

import numpy as np

from randnla.backend import jit
from randnla.backend.loops import rounding_loops
from randnla.backend.threads import spans
from randnla.core.types import Array, DType

WORK = 3  # for each entry that NumPy shifts, rounds and sums, in the ledger's unit

_CACHED_ENTRIES = 2**16
_SHARE = 8  # A band is a part of a pass, and at most so much of the matrix.


def shifted_and_rounded(X: Array, shift: Array, dtype: DType) -> tuple[Array, Array, Array]:
    """Return X − shift in `dtype`, and the sums and squared norms of its columns before that."""
    m, n = X.shape
    D = np.empty_like(X, dtype)
    sums = np.zeros(n, X.dtype)
    squares = np.zeros(n)
    by_rows = D.flags.c_contiguous
    lines = X if by_rows else X.T
    is_plain = X.dtype == np.float64 and jit.is_addressable(X) and lines.strides[1] == X.itemsize
    if is_plain and jit.worthwhile(_SHARE * X.size, work=WORK * X.size):
        loop, out = (rounding_loops.by_rows, D) if by_rows else (rounding_loops.by_columns, D.T)
        shift = np.ascontiguousarray(shift)
        loop(jit.flat(lines), lines.strides[0] // X.itemsize, shift, out, sums, squares)
        return D, sums, squares
    for span in spans(len(lines), _CACHED_ENTRIES // lines.shape[1]):
        I, J = (slice(*span), slice(n)) if by_rows else (slice(m), slice(*span))
        D[I, J] = E = X[I, J] - shift[J]
        sums[J] += np.ones(len(E)) @ E
        squares[J] += np.einsum("ij,ij->j", E.conj() if dtype.kind == "c" else E, E).real
    return D, sums, squares


def round_into(out: Array, X: Array) -> None:
    """Copy a band into a C-ordered array of lower precision, once the loops are running.

    NumPy takes several times as long over that if it has to transpose.
    """
    if X.dtype == np.float64 and X.strides[0] == X.itemsize and jit.is_addressable(X):
        rounding_loops.transpose(jit.flat(X), X.strides[1] // X.itemsize, out)
    else:
        with np.errstate(under="ignore"):
            np.copyto(out, X, casting="same_kind")
