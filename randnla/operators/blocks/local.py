"""The verbs of tall blocks, for a NumPy array: a whole block, or one band of a remote one."""

import numpy as np

from randnla.backend.blas import is_quiet
from randnla.backend.dense import gram
from randnla.backend.householder import HouseholderQR
from randnla.backend.products import multiply
from randnla.backend.sums import matmul
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, in_double, is_single

_MAX_SINGLE_ROWS = 2**17  # Beyond this, LAPACK's sums can lose more than 32 eps.
_BAND_ENTRIES = 2**15  # A few such bands stay in the level-two cache.
_BANDS_PER_TASK = 32

# In a band: enough for BLAS's full speed.
_ROTATED_ROWS = 2**10
_ROTATED_ENTRIES = 2**18

_LARGE_RESULT = 2**19
_MOST_COLUMNS = 2**8  # Along longer rows than this, NumPy broadcasts at full speed.


def inner(X: Array, Y: Array | None = None) -> Array:
    """Return ``Xᴴ Y``, or the Gram matrix."""
    return gram(X) if Y is None else multiply(X.T, Y.conj()).conj()


def column_sums(X: Array) -> Array:
    """Return the sum of each column."""
    return matmul(np.ones((1, len(X)), X.dtype), X)[0]


def is_worth_bands(Y: Array, factors: Array) -> bool:
    """Tell whether `scaled_sum` beats NumPy's broadcasting: on a long block of short rows."""
    if not (isinstance(Y, np.ndarray) and Y.size >= _BANDS_PER_TASK * _BAND_ENTRIES):
        return False
    is_by_rows = Y.ndim == 2 and Y.flags.c_contiguous
    return is_by_rows and factors.shape == Y.shape[1:] and Y.shape[1] <= _MOST_COLUMNS


def scaled_sum(X: Array | None, Y: Array, factors: Array, spare: Array | None) -> Array:
    """Return ``X + Y * factors``, or the product alone, by bands that stay in cache."""
    height = _BAND_ENTRIES // Y.shape[1]
    tiled = np.tile(factors, (height, 1))  # With equal shapes, NumPy sees one long row.
    dtype = np.result_type(Y, factors, Y if X is None else X)
    is_usable = isinstance(spare, np.ndarray) and spare.dtype == dtype and spare.flags.c_contiguous
    out = spare if spare is not None and is_usable else np.empty(Y.shape, dtype)

    def fill(rows: tuple[int, int]) -> None:
        for start in range(*rows, height):
            band = slice(start, min(start + height, len(Y)))
            weights = tiled[: band.stop - start]
            if X is None:
                np.multiply(Y[band], weights, out=out[band])
            else:
                np.add(X[band], Y[band] * weights, out=out[band])

    parallel_map(fill, spans(len(Y), _BANDS_PER_TASK * height))
    return out


def suits_overwriting(X: Array, C: Array) -> bool:
    """Tell whether ``X @ C`` fits in X, and is so large that fresh memory would cost as much."""
    if not isinstance(X, np.ndarray) or X.dtype != np.result_type(X, C):
        return False
    return C.shape[1] <= X.shape[1] and len(X) * C.shape[1] >= _LARGE_RESULT


def times_in_place(X: Array, C: Array) -> Array:
    """Overwrite the first columns of `X` with ``X @ C``, a band at a time, and return them."""
    out = X[:, : C.shape[1]]
    is_by_rows = X.strides[1] == X.itemsize

    def rotate(rows: tuple[int, int]) -> None:
        band = slice(*rows)
        out[band] = X[band] @ C if is_by_rows else (C.T @ X[band].T).T

    bands = spans(len(X), max(_ROTATED_ROWS, _ROTATED_ENTRIES // X.shape[1]))
    if is_quiet():
        parallel_map(rotate, bands)
    else:
        for rows in bands:
            rotate(rows)
    return out


def qr(X: Array, *, overwrite: bool = False) -> tuple[Array, Array]:
    """Return the economic Householder QR factors. The diagonal of R is not negative."""
    if len(X) > _MAX_SINGLE_ROWS and is_single(X.dtype):
        Q, R = qr(X.astype(in_double(X.dtype), order="F"), overwrite=True)
        return Q.astype(X.dtype), R.astype(X.dtype)
    factors = HouseholderQR(X, overwrite=overwrite)
    R = factors.R
    signs = np.where(R.diagonal().real < 0, -1, 1).astype(X.dtype)
    return factors.times(np.diag(signs)), signs[:, None] * R


def join(*parts: Array) -> Array:
    """Put blocks side by side, in Fortran order."""
    shape = (len(parts[0]), sum(part.shape[1] for part in parts))
    return np.concatenate(parts, axis=1, out=np.empty(shape, np.result_type(*parts), order="F"))
