"""Norms computed exactly."""

import math

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.sums import LONG
from randnla.classical.dense_evd import leading_pairs_cost
from randnla.classical.dense_svd import direct_rounding, singular_values, singular_values_cost
from randnla.core.events import observed
from randnla.core.fields import real
from randnla.core.memory import require_memory
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike, eps, in_double, is_single
from randnla.norms.estimate import PRODUCT_ROUNDING, Estimate, NormEstimator, exact
from randnla.operators import blocks, costs
from randnla.operators.base import Operator, panels
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.widened import widened

_RTOL = 1e-4  # Where rounding in single precision could cost a norm more, it is made in double.


@frozen(kw_only=True)
class DirectNorm(NormEstimator):
    """The exact Schatten p-norm, or the spectral norm if `p` is ``None``.

    For p = 2, the Frobenius norm, it takes one pass, and the spectral norm of a stored matrix takes
    its Gram matrix. Otherwise it is a full factorisation, and makes a dense copy.

    Exact means to rounding, which its interval states, and which is never more than 1e-4.

    Parameters
    ----------
    p
        The power, of at least 1.
    """

    p: float | None = real(None, minimum=1.0)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        return exact_norm(self, as_operator(A), self.p)


@cost.register(DirectNorm)
def _cost(algorithm: DirectNorm, size: Size) -> float:
    m = size.m
    n = size.n
    if algorithm.p == 2:
        return costs.product(size)
    if algorithm.p is not None or size.entries is None:
        return singular_values_cost(size)
    if not size.has_room(3 * n * n):
        return math.inf
    return (
        costs.fetch(size)
        + costs.gram(m, n, size.dtype)
        + leading_pairs_cost(n, 1, in_double(size.dtype))
    )


def exact_norm(algorithm: object, A: Operator, p: float | None) -> Estimate:
    """Compute a norm. Estimators do too, when the matrix is no wider than their probes."""
    terms = min(max(A.shape), LONG) if is_single(A.dtype) else max(A.shape)  # in one run
    rounding = eps(A.dtype) * (PRODUCT_ROUNDING + math.sqrt(terms)) + A.accuracy
    if p == 2:
        value = A.frobenius_norm()
        if value is None:
            value = _from_columns(as_tall(A))
    elif p is None and A.stored_entries is not None:
        value = _from_gram(as_tall(A))
    else:
        value, error = _from_values(A, p)
        if error > _RTOL and is_single(A.dtype):
            value, error = _from_values(widened(A), p)
        rounding += error
    matvecs = min(A.shape) if A.stored_entries is None else 0
    return exact(algorithm, value, rounding * value, matvecs)


def as_tall(A: Operator) -> Operator:
    """Transpose a wide matrix, which changes none of its singular values."""
    return A if A.shape[0] >= A.shape[1] else A.T


def _from_columns(A: Operator) -> float:
    """Return the Frobenius norm, from a few columns at a time."""
    parts = [blocks.norm(A.columns(np.arange(*span))) for span in panels(A.shape)]
    return norm(np.array(parts))


def _from_values(A: Operator, p: float | None) -> tuple[float, float]:
    """Return the norm, and its relative error."""
    s = singular_values(A).astype(np.float64)
    rounding = direct_rounding(max(A.shape), A.dtype)
    if p is None:
        return float(s[0]), rounding + eps(A.dtype)

    # The norm in units of s[0], by eps times which even the least values may be off.
    relative = float(np.sum((s / s[0]) ** p) ** (1 / p)) if s[0] else 1.0
    magnification = len(s) ** (1 / p) / relative
    return float(s[0]) * relative, rounding + eps(A.dtype) * magnification


def _from_gram(A: Operator) -> float:
    """Squaring costs the largest singular value no digits, and saves most of the work."""
    n = A.shape[1]
    scaled, c = safely_scaled(A, as_generator(0), A.frobenius_norm())
    require_memory(3 * n * n, A.dtype, f"A {n}×{n} Gram matrix", "Use SpectralNorm.")
    G = scaled.gram_matrix(A.dtype)
    largest = float(np.linalg.eigvalsh(G)[-1])
    return math.sqrt(max(largest, 0)) / c
