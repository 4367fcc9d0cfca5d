"""The Frobenius norm, from products with Gaussian vectors."""

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy.special import gammaincinv
from typing_extensions import override

from randnla.core.events import observed
from randnla.core.fields import count
from randnla.core.scaling import norm, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.norms.direct import exact_norm
from randnla.norms.estimate import Estimate, NormEstimator, estimate
from randnla.operators import blocks, costs
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost

_BLOCK = 32  # the most probes in one product, which bounds the memory


@frozen(kw_only=True)
class FrobeniusNorm(NormEstimator):
    """The root mean square of ‖Az‖ over Gaussian z: for a matrix known only by its products.

    The relative standard error is at most 1/√(2·probes), and less the flatter the spectrum.

    Parameters
    ----------
    probes
        How many vectors z there are.

    References
    ----------
    Girard (1989). A fast 'Monte-Carlo cross-validation' procedure for large least squares problems
    with noisy data. Murray et al. (2023), §4.3.5.
    """

    probes: int = count(32, minimum=2)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> Estimate:
        A = as_operator(A)
        rng = as_generator(rng)
        if A.shape[1] <= self.probes:
            return exact_norm(self, A, 2)

        # Equal batches of probes each give an estimate.
        batches = np.array_split(range(self.probes), math.ceil(self.probes / _BLOCK))
        widths = [len(batch) for batch in batches]
        parts = [ChiSquare.of(A @ standard_normal(rng, (A.shape[1], c), A.dtype)) for c in widths]

        # Average their squares, with the degrees of freedom by Welch and Satterthwaite's formula.
        values, freedoms = np.transpose(parts)
        shares = np.divide(widths, self.probes)
        freedom = 1 / float(np.sum(shares**2 / freedoms))
        sample = ChiSquare(norm(values * np.sqrt(shares)), freedom)
        return estimate(self, sample.value, sample, self.probes)


class ChiSquare(NamedTuple):
    """An estimate of ‖A‖_F whose square is ‖A‖_F² times a χ² variable over its `freedom`."""

    value: float
    freedom: float

    @classmethod
    def of(cls, Y: Array, *, caution: float = 1.0) -> "ChiSquare":
        """Estimate from Y = AG, for a standard Gaussian G.

        ‖Y‖² is close to a χ² variable with ‖A‖_F⁴/‖AᴴA‖_F² degrees of freedom per real probe
        (Satterthwaite, 1946). The probes' Gram matrix estimates that, and `caution` divides it.
        """
        size = blocks.norm(Y)
        c = Y.shape[1]
        if not size:
            return cls(0.0, c)

        # Off the diagonal, the squares of YᴴY have the mean ‖AᴴA‖_F². On it, the mean is ‖A‖_F².
        Y = blocks.scale(Y, unit_scale(size, Y.dtype))
        G = blocks.inner(Y, Y)
        off_diagonal = norm(G - np.diag(G.diagonal())) ** 2 / (c * (c - 1))
        overlap = off_diagonal / float(G.diagonal().real.mean()) ** 2

        # A probe has from 1 to len(Y) degrees of freedom, and a complex one twice as many.
        freedom = c / min(1.0, max(caution * overlap, 1 / len(Y)))
        if Y.dtype.kind == "c":
            freedom *= 2
        return cls(size / math.sqrt(c), freedom)

    def quantile(self, p: float) -> float:
        """Return what ‖A‖_F exceeds with probability `p`."""
        return self.value * math.sqrt(self.freedom / 2 / gammaincinv(self.freedom / 2, p))

    def interval(self, level: float) -> tuple[float, float]:
        return self.quantile((1 + level) / 2), self.quantile((1 - level) / 2)


@cost.register(FrobeniusNorm)
def _cost(algorithm: FrobeniusNorm, size: Size) -> float:
    return costs.product(size, algorithm.probes)
