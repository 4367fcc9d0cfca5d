"""The numerical rank: which directions of a matrix are more than the rounding of its entries.

Rounding moves each entry by a share of itself. So a direction is judged against the columns or rows
that it draws on, and a huge one elsewhere does not make it noise.
"""

import math
from collections.abc import Callable

import numpy as np

from randnla.classical.dense_svd import direct_rounding
from randnla.core.scaling import column_norms
from randnla.core.types import Array, DType, eps, in_double, real_dtype
from randnla.leastsquares.whitening import significant
from randnla.lowrank.spectral import grading
from randnla.lowrank.spectral.evd import DirectEVD
from randnla.operators.base import Operator
from randnla.operators.views.widened import can_widen, widened

# What is left of a dependence among unit columns that were rounded, or computed, in eps.
_ENTRY_NOISE = 4

Triplets = tuple[Array, Array, Array]


def entry_noise(shape: tuple[int, int], dtype: DType) -> float:
    """Bound the singular values of the rounding errors in a matrix with unit columns."""
    return _ENTRY_NOISE * eps(dtype) * max(1.0, math.sqrt(shape[1] / shape[0]))


def significant_triplets(svd: Callable[[Operator], Triplets], A: Operator) -> Triplets:
    """Return ``svd(A)`` without the triplets of rounding errors, in double precision if need be."""
    U, s, Vh = svd(A)
    kept = _above_rounding(s, A)
    if not kept.all() and can_widen(A):
        wide = widened(A)
        U, s, Vh = svd(wide)
        kept = _above_rounding(s, wide) & (_exceeds(s, A, Vh.T) | _exceeds(s, A.T, U))
    return U[:, kept], np.asarray(s)[kept], Vh[kept]


def significant_eigenpairs(L: Operator, ridge: float = 0.0) -> tuple[Array, Array]:
    """Return the eigenpairs of a semidefinite matrix that are more than rounding errors."""
    n = L.shape[0]
    w, V = DirectEVD(psd=True)(L, n)

    # A small value still counts if the rows that its vector draws on are small too.
    weights = np.abs(V) ** 2
    # No entry exceeds √(LᵢᵢLⱼⱼ), and errors of random signs add up to about √n times one.
    noise = _ENTRY_NOISE * eps(L.dtype) * (4 + math.sqrt(n)) * (weights @ w @ weights)
    is_graded = (w > noise) & significant(w.astype(in_double(w.dtype)), n, ridge)
    kept = significant(w, n, ridge) | is_graded
    return w[kept], V[:, kept]


def _above_rounding(s: Array, A: Operator) -> Array:
    s = np.asarray(s, real_dtype(A.dtype))
    return np.asarray(s > direct_rounding(max(A.shape), A.dtype) * s.max(initial=0))


def _exceeds(s: Array, A: Operator, V: Array) -> Array:
    """Tell which values are more than the errors in the columns that their vectors V draw on."""
    noise = entry_noise(A.shape, A.dtype)
    norms = grading.column_norms(A)
    if norms is None:
        return np.asarray(s > noise * s[0])
    return np.asarray(s > noise * column_norms(norms[:, None] * np.asarray(V)))
