"""Sums of products of RBF and Matérn kernels, and derivatives with respect to length scales.

The points are real, checked and in double precision. `entries` is the size of the whole job of
which a tile is part, as that decides whether the compiled loops are worth loading.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from attrs import frozen
from scipy.special import gammaln, kv
from typing_extensions import override

from randnla.backend import jit, radial
from randnla.core.types import Array
from randnla.operators.storage.kernel_functions import RBF, BuiltInKernel, Matern


@frozen
class SumOfProducts(BuiltInKernel):
    """Σᵢ scales[i]·Π factors[i]. A term without factors is a constant."""

    scales: tuple[float, ...]
    factors: tuple[tuple[RBF | Matern, ...], ...]

    @override
    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        K = np.zeros((len(X), len(Y)))
        for scale, factors in zip(self.scales, self.factors, strict=True):
            K += math.prod((tile(factor, X, Y, entries) for factor in factors), start=scale)
        return K

    @override
    def _diagonal(self, X: Array) -> Array:
        return np.full(len(X), float(sum(self.scales)))

    @override
    def _cost(self, coordinates: int) -> float:
        return sum(factor._cost(coordinates) for factors in self.factors for factor in factors)


def tile(kernel: BuiltInKernel, X: Array, Y: Array, entries: int) -> Array:
    """Return the kernel between the rows of `X` and those of `Y`."""
    jit.expect(radial.work(entries, 1, X.shape[1]))
    with np.errstate(all="ignore"):
        return kernel._tile(kernel._prepare(X), kernel._prepare(Y), entries)


def length_derivatives(
    kernel: RBF | Matern, X: Array, Y: Array, entries: int, K: Array, weights: Array | float
) -> Iterator[Array]:
    """Yield weights∘∂K/∂log ℓ for each length scale ℓ, given the tile K. Each overwrites the last.

    With D = Σₜ(xₜ − yₜ)²/ℓₜ², the derivative is the slope −2∂K/∂D times feature t's part of D.
    """
    # With the origin among the points, dividing them rounds only the last digits of their range.
    P = (X - X[0]) / kernel.length_scale
    Q = (Y - X[0]) / kernel.length_scale
    if isinstance(kernel, RBF):
        slope = weights * K
    elif kernel.nu > 1:
        slope = weights * (kernel.nu / (kernel.nu - 1)) * tile(_rougher(kernel), X, Y, entries)
    else:
        slope = weights * _singular_slope(kernel.nu, radial.distances(P, Q), K)

    if not isinstance(kernel.length_scale, tuple):
        yield slope * radial.distances(P, Q)
        return
    derivative = np.empty(K.shape)
    for p, q in zip(P.T, Q.T.copy(), strict=True):
        np.subtract.outer(p, q, out=derivative)
        derivative *= derivative
        derivative *= slope
        yield derivative


@lru_cache
def _rougher(kernel: Matern) -> Matern:
    """Return that of order ν − 1 in the same r, since (r^ν K_ν)′ = −r·r^(ν−1) K_(ν−1)."""
    lengths = np.multiply(kernel.length_scale, math.sqrt(1 - 1 / kernel.nu))
    return Matern(length_scale=lengths, nu=kernel.nu - 1)


def _singular_slope(nu: float, D: Array, K: Array) -> Array:
    """Return the slope for ν ≤ 1. It is infinite at D = 0, where the derivatives are 0."""
    r = np.sqrt(2 * nu * D)
    r[r == 0] = 1
    if nu == 0.5:
        return K / r
    return 2 * nu * math.exp(-gammaln(nu)) * (r / 2) ** (nu - 1) * kv(1 - nu, r)
