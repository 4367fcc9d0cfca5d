"""Norms that neither overflow nor underflow, and exact scaling by powers of two."""

import math
from typing import Any

import numpy as np

from randnla.core.remote import RemoteBlock
from randnla.core.types import Array, DType, real_dtype

# Between these, no square that matters to a norm is out of range.
_TINY = 1e-140
_HUGE = 1e140

# BLAS adds up a run on one thread, and NumPy lets go of the GIL only for over 500 runs. A piece
# that is put in double precision stays in cache.
_RUN = 2**8
_PIECE = 2**17
_SHORT = 10_000  # OpenBLAS takes a shorter inner product on one thread, in a microsecond.
_SAFE_SHARE = 16  # of the range of exponents, so that a fourth power takes only a quarter of it


def column_norms(X: Array) -> Array:
    """Return the 2-norm of each column, in float64."""
    if isinstance(X, RemoteBlock):
        return X.column_norms()
    is_short = X.shape[1] == 1 and len(X) < _SHORT and X.dtype.char in "dD"
    if is_short:
        length = math.sqrt(np.vdot(X, X).real)
        if _TINY < length < _HUGE:
            return np.array([length])
    with np.errstate(all="ignore"):
        norms = np.sqrt(_sums_of_squares(X))
        doubtful = np.flatnonzero(~((norms > _TINY) & (norms < _HUGE)))
        if len(doubtful) and X.any():
            for j in doubtful[X[:, doubtful].any(axis=0)]:
                magnitudes = np.abs(X[:, j : j + 1], dtype=np.float64)
                peak = magnitudes.max()
                if 0 < peak < np.inf:
                    norms[j] = peak * np.sqrt(_sums_of_squares(magnitudes / peak)[0])
    return np.asarray(norms)


def norm(X: Array) -> float:
    """Return the 2-norm of a vector or the Frobenius norm of a matrix."""
    if isinstance(X, RemoteBlock):
        return norm((X.T if X.is_transposed else X.reshape(len(X), -1)).column_norms())
    if X.size >= _PIECE and X.flags.forc:
        plain = _plain_norm(X)
        if _TINY < plain < _HUGE:
            return plain
    if X.ndim == 2:
        X = column_norms(X if len(X) >= X.shape[1] else X.T)
    return float(column_norms(X[:, None])[0])


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide entry by entry, giving 0 wherever the denominator is 0."""
    if isinstance(denominator, float) and isinstance(numerator, float):
        return np.float64(float(numerator) / float(denominator) if denominator else 0)  # type: ignore[return-value]
    with np.errstate(all="ignore"):
        return np.where(denominator == 0, 0, np.divide(numerator, denominator))


def unit_scale(magnitude: Any, dtype: DType) -> Array:
    """Return the powers of two, in the real type of `dtype`, that bring magnitudes nearest to 1."""
    limit = -np.finfo(dtype).minexp
    exponent = np.clip(np.frexp(magnitude)[1], -limit, limit)
    return np.asarray(np.ldexp(1.0, -exponent), real_dtype(dtype))


def safe_scale(magnitude: float, dtype: DType) -> float:
    """Return `unit_scale` if the fourth power of `magnitude` is at risk in `dtype`, and else 1."""
    is_safe = abs(math.frexp(magnitude)[1]) <= np.finfo(dtype).maxexp // _SAFE_SHARE
    return 1.0 if is_safe else float(unit_scale(magnitude, dtype))


def _plain_norm(X: Array) -> float:
    """Add up the squares of a contiguous array in double precision, as fast as it can be read."""
    x = X.ravel("K")
    x = x.view(x.real.dtype)
    whole = len(x) - len(x) % _RUN
    total = 0.0
    step = whole if x.dtype == np.float64 else _PIECE
    with np.errstate(all="ignore"):
        for start in range(0, whole, step):
            piece = x[start : min(start + step, whole)]
            runs = piece.astype(np.float64, copy=False).reshape(-1, _RUN)
            total += np.vecdot(runs, runs).sum()
        return math.sqrt(total + np.square(x[whole:], dtype=np.float64).sum())


def _sums_of_squares(X: Array) -> Array:
    parts = (X.real, X.imag) if X.dtype.kind == "c" else (X,)
    return np.asarray(sum(np.einsum("ij,ij->j", part, part, dtype=np.float64) for part in parts))
