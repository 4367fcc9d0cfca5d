"""Norms that neither overflow nor underflow, and exact scaling by powers of two."""

import math
from typing import Any

import numpy as np

from randnla.core.types import Array, DType, real_dtype


def column_norms(X: Array) -> Array:
    """Return the 2-norm of each column, in float64."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(_sums_of_squares(X))
        doubtful = np.flatnonzero(~((norms > 1e-140) & (norms < 1e140)))
        if len(X):
            for j in doubtful:
                magnitudes = np.abs(X[:, j : j + 1], dtype=np.float64)
                if 0 < (peak := magnitudes.max()) < np.inf:
                    norms[j] = peak * np.sqrt(_sums_of_squares(magnitudes / peak)[0])
    return np.asarray(norms)


def norm(X: Array) -> float:
    """Return the 2-norm of a vector or the Frobenius norm of a matrix."""
    if X.ndim == 2:
        X = column_norms(X if len(X) >= X.shape[1] else X.T)
    return float(column_norms(X[:, None])[0])


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide entry by entry, giving 0 wherever the denominator is 0."""
    with np.errstate(all="ignore"):
        return np.where(denominator == 0, 0, np.divide(numerator, denominator))


def unit_scale(magnitude: Any, dtype: DType) -> Array:
    """Return the powers of two, in the real type of `dtype`, that bring magnitudes nearest to 1."""
    limit = -np.finfo(dtype).minexp
    exponent = np.clip(np.frexp(magnitude)[1], -limit, limit)
    return np.asarray(np.ldexp(1.0, -exponent), real_dtype(dtype))


def taming_scale(magnitude: float, dtype: DType) -> float:
    """Return `unit_scale` if the fourth power of `magnitude` is at risk in `dtype`, and else 1."""
    is_tame = abs(math.frexp(magnitude)[1]) <= np.finfo(dtype).maxexp // 16
    return 1.0 if is_tame else float(unit_scale(magnitude, dtype))


def _sums_of_squares(X: Array) -> Array:
    parts = (X.real, X.imag) if X.dtype.kind == "c" else (X,)
    return np.asarray(sum(np.einsum("ij,ij->j", part, part, dtype=np.float64) for part in parts))
