"""SᴴS for a sparse S, right to a few eps however many terms are summed into an entry.

A sparse product adds its terms one by one. In a weighted table they take few values, and round
alike: a million of them lose 1e5 eps, which would pass for an eigenvalue where there is none.

References
----------
Ozaki, Ogita, Oishi and Rump (2012). Error-free transformations of matrix multiplication by using
fast routines of matrix multiplication and its applications.
"""

import numpy as np
from scipy.sparse import csr_array

from randnla.backend.gram import has_dense_gram, sorted_product
from randnla.backend.products import multiply
from randnla.backend.threads import spans
from randnla.core.scaling import ratio
from randnla.core.types import Array, Sparse, eps
from randnla.operators.views.row_balance import row_sums

_TOLERATED = 8  # eps of a row's size, that its sum may be off by
_PIECE = 2**15  # entries that are tested at a time, in cache
_DIGITS = 26  # Integer vectors shorter than 2²⁶ have exact inner products in double precision.


def accurate_gram(S: Sparse, adjoint: Sparse) -> Sparse:
    """Return SᴴS in canonical form, given S and Sᴴ in CSR form and in double precision."""
    G = _product(adjoint, S)
    if not _has_exact_sums(S, G):
        squares = row_sums(adjoint, np.abs(adjoint.data) ** 2)
        rows = np.repeat(np.arange(len(squares)), np.diff(G.indptr))
        is_diagonal = G.indices == rows
        G.data[is_diagonal] = squares[rows[is_diagonal]]  # These are the longest sums.
        lengths = np.sqrt(squares)
        if not _is_accurate(G, S, adjoint, ratio(1, lengths)):
            G = _by_splitting(S, adjoint, lengths)
    return G


def _product(adjoint: Sparse, S: Sparse) -> Sparse:
    if has_dense_gram(S):
        return csr_array(multiply(adjoint, S))
    return sorted_product(adjoint, S)


def _has_exact_sums(S: Sparse, G: Sparse) -> bool:
    """Tell whether the entries are integers, and the columns too short for any sum to round."""
    pieces = (S.data[start:stop] for start, stop in spans(S.nnz, _PIECE))
    are_integers = all((np.rint(piece) == piece).all() for piece in pieces)
    return are_integers and bool(G.data.real.max(initial=0) < 4.0**_DIGITS)


def _is_accurate(G: Sparse, S: Sparse, adjoint: Sparse, v: Array) -> bool:
    """Measure Gv against Sᴴ(Sv). In a v of one sign, errors that are alike add up."""
    expected = row_sums(adjoint, adjoint.data * (S @ v)[adjoint.indices])
    terms = G.data * v[G.indices]
    errors = np.abs(row_sums(G, terms) - expected)
    return bool((errors <= _TOLERATED * eps(G.dtype) * row_sums(G, np.abs(terms))).all())


def _by_splitting(S: Sparse, adjoint: Sparse, lengths: Array) -> Sparse:
    """Write S = H + L, where H has so few digits that HᴴH is exact, and L is too small to matter.

    Then SᴴS = HᴴH + C + Cᴴ, for C = (H + L/2)ᴴL.
    """
    steps = np.ldexp(1.0, np.frexp(lengths)[1] - _DIGITS)
    high = _rounded(S.data, steps[S.indices])
    adjoint_high = _rounded(adjoint.data, np.repeat(steps, np.diff(adjoint.indptr)))
    exact = _product(_with_data(adjoint, adjoint_high), _with_data(S, high))
    middle = _with_data(adjoint, (adjoint_high + adjoint.data) / 2)
    C = _product(middle, _with_data(S, S.data - high))
    G = csr_array(exact + (C + C.conj().T))
    G.sum_duplicates()
    return G


def _rounded(values: Array, steps: Array) -> Array:
    return np.asarray(np.rint(values / steps) * steps)


def _with_data(S: Sparse, data: Array) -> Sparse:
    return csr_array((data, S.indices, S.indptr), S.shape)
