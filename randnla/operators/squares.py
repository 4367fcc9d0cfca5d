"""Squaring one band of a matrix: in range, and exactly if it holds small integers.

Only the upper triangle of a square is sure to be filled.
"""

import math

import numpy as np

from randnla.backend.blas import is_quiet
from randnla.backend.lapack import upper_gram
from randnla.backend.threads import spans
from randnla.core.types import Array, DType

EXACT = 2**24  # Single precision holds every whole number up to this.
MAX_SQUARE = 1e120  # It will be squared again, for a norm.
THREADED_ORDER = 1024  # from which a factorisation gains from the threads of SciPy's BLAS

_FAINT = 0.6  # the power of the least normal number, below which squares may have underflowed
_SAMPLE = 64  # rows of a band, whose mean it is moved by
_HEADROOM = 1.25  # for a run of rows that has more than its share of a band's squares
_LEAST_RUN = 256  # rows. Adding up shorter runs costs what single precision saves.
_TILE = 128


def gram(D: Array) -> Array:
    """Return the upper triangle of DᴴD, with a NaN in it if a column may have underflowed."""
    G = _upper(D)
    is_faint = G.diagonal().real < faintest(D.dtype)
    if D[:, is_faint].any():
        G[0, 0] = np.nan
    return G


def faintest(dtype: DType) -> float:
    """Return the least sum of squares that is to be believed."""
    return float(max(np.finfo(dtype).tiny ** _FAINT, 1 / MAX_SQUARE))


def exact_gram(D: Array) -> Array | None:
    """Do as `gram` does, but exactly, for whole numbers in float32; ``None`` if they are large.

    By Cauchy and Schwarz, no partial sum in a Gram matrix is greater than its largest diagonal
    entry. So nothing is rounded in a run of rows for which that is below 2²⁴.
    """
    largest = float(np.einsum("ij,ij->j", D, D).max())
    if largest < EXACT:
        return _upper(D)
    if not _HEADROOM * largest / EXACT <= len(D) / _LEAST_RUN:
        return None
    runs = math.ceil(_HEADROOM * largest / EXACT)
    total = np.zeros((D.shape[1], D.shape[1]), order="F")
    for rows in np.array_split(D, runs):
        G = _upper(rows)
        total += G if G.diagonal().max() < EXACT else _upper(rows.astype(np.float64))
    return total


def is_whole(X: Array) -> bool:
    """Tell whether X is stored as whole numbers."""
    return X.dtype.kind in "biu"


def rough_mean(X: Array, dtype: DType) -> Array:
    """Return the mean of a few rows, in `dtype`: whole if X is, and exact if that is constant."""
    # An odd step resonates with fewer layouts.
    sample = X[:: max(1, len(X) // _SAMPLE) | 1].astype(dtype, copy=False)
    mean = sample[0] + (sample - sample[0]).mean(axis=0)
    return np.asarray(np.rint(mean) if is_whole(X) else mean)


def subtract(X: Array, shift: Array, *, out: Array) -> None:
    """Write X − shift, where `shift` is a rough mean, in a precision that holds X and `out`."""
    dtype = np.result_type(X.dtype, out.dtype)
    np.subtract(X, shift.astype(dtype), out=out, dtype=dtype, casting="unsafe")


def mirrored(G: Array) -> Array:
    """Fill a Hermitian matrix in place from its upper triangle."""
    for start, stop in spans(len(G), _TILE):
        tile = G[start:stop, start:stop]
        tile[:] = np.triu(tile) + np.triu(tile, 1).conj().T
        G[stop:, start:stop] = G[start:stop, stop:].conj().T
    return G


def _upper(D: Array) -> Array:
    """Return it in Fortran order. NumPy's idle threads must not be left to fight SciPy's."""
    if D.shape[1] >= THREADED_ORDER and not is_quiet():
        return upper_gram(D if D.flags.forc and D.flags.aligned else D.copy(order="K"))
    return np.asarray(D.T @ D.conj() if D.dtype.kind == "c" else D.T @ D).T
