"""Both extreme singular values from products, with bounds that hold but for a stated chance."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigvalsh_tridiagonal

from randnla.backend.blas import quiet_blas
from randnla.core.events import report
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps
from randnla.norms.spectral import CHECK_GAP, polynomial_bound
from randnla.operators import blocks
from randnla.operators.base import Operator

_TINY = 1e-150  # relative to the largest: a singular value below this is as good as zero
_STILL = 0.99  # of itself: a value that keeps this much from one check to the next is not falling
_RESOLUTION = 0.02  # in the logarithm of a margin, which is then known to 2%


class Extremes(NamedTuple):
    """What a bidiagonal matrix B of Golub and Kahan says of the singular values of a tall A.

    The last right vector is p(AᴴA) times the first, where the roots of p are B's values squared.
    It has length 1, so a value σ on which the start has weight w obeys w·p(σ²)² ≤ 1. Outside its
    roots |p| only grows, and w is rarely small.
    """

    least: float
    greatest: float
    couplings: Array  # α₁, β₁, α₂, β₂, …
    length: float  # of the Gaussian start

    @classmethod
    def of(cls, couplings: Array, length: float) -> "Extremes":
        """Find B's extreme values, to full relative accuracy, as eigenvalues of [0, B; Bᴴ, 0]."""
        order = len(couplings)

        def eigenvalue(i: int) -> float:
            tol = _TINY * couplings.max()
            found = eigvalsh_tridiagonal(np.zeros(order), couplings[:-1], "i", (i, i), tol=tol)
            return float(found[0])

        # The eigenvalues are ±σ, so the least σ is in the middle.
        return cls(abs(eigenvalue(order // 2)), eigenvalue(order - 1), couplings, length)

    def excludes(self, limit: float, level: float) -> bool:
        """Tell whether, with confidence `level`, A has no value beyond a `limit` outside B's."""
        bound = polynomial_bound(self.length, 1, level)

        # Run the bidiagonalisation with `limit` in place of A: q stands for u, and p for v.
        p = 1.0
        q = 0.0
        beta_before = 0.0
        for alpha, beta in self.couplings.reshape(-1, 2).tolist():
            q = (limit * p - beta_before * q) / alpha if alpha else 0.0  # Then β is 0 too.
            beta_p = limit * q - alpha * p
            if abs(beta_p) >= bound * beta:
                return True
            p = beta_p / beta
            beta_before = beta
        return False

    def stretch(self, level: float) -> float:
        """Return the factor by which κ(A) may exceed κ(B), with confidence `level` at each end."""
        return self._margin(self.greatest, 1, level) * self._margin(self.least, -1, level)

    def _margin(self, value: float, direction: int, level: float) -> float:
        """Find, by bisecting its logarithm, how far beyond `value` those of A could lie."""
        low = math.log(eps(self.couplings.dtype))
        high = -math.log(eps(self.couplings.dtype))

        def is_enough(log_margin: float) -> bool:
            return self.excludes(value * (1 + math.exp(log_margin)) ** direction, level)

        if not (value and is_enough(high)):
            return math.inf
        while high - low > _RESOLUTION:
            middle = (low + high) / 2
            if is_enough(middle):
                high = middle
            else:
                low = middle
        return 1 + math.exp(high)


def bracket_extremes(
    A: Operator, rng: Generator, rtol: float, maxiter: int, level: float, noise: float
) -> Extremes:
    """Bidiagonalise a tall A until its extreme values are within `rtol`, each with that `level`.

    Unlike Lanczos on AᴴA, this can follow a singular value all the way down to eps·‖A‖. So it also
    stops once the least is below `noise` times the greatest, and has ceased to fall.

    References
    ----------
    Golub and Kahan (1965). Calculating the singular values and pseudo-inverse of a matrix.
    """
    v = standard_normal(rng, (A.shape[1], 1), A.dtype)
    length = blocks.norm(v)
    v = v / length
    u = None
    beta = 0.0
    couplings = []

    next_check = 1
    before = math.inf  # the least value at the last check
    with quiet_blas(A.stored_entries):
        while True:
            # αu = Av − βu, and then βv = Aᴴu − αv.
            u = A @ v if u is None else blocks.add(A @ v, u, -beta)
            u, alpha = _normalised(u)
            v, beta = _normalised(blocks.add(A.H @ u, v, -alpha))
            couplings += [alpha, beta]

            steps = len(couplings) // 2
            is_last = report() or not beta or steps == maxiter
            if steps < next_check and not is_last:
                continue
            next_check = steps + 1 + steps // CHECK_GAP

            B = Extremes.of(np.array(couplings), length)
            has_settled = max(before, B.least) <= noise * B.greatest and B.least >= _STILL * before
            limits = (B.least / (1 + rtol), B.greatest * (1 + rtol))
            if is_last or has_settled or all(B.excludes(limit, level) for limit in limits):
                return B
            before = B.least


def _normalised(x: Array) -> tuple[Array, float]:
    """Return a unit vector and its length, or zeros if that is negligible."""
    length = blocks.norm(x)
    if length > _TINY:
        return blocks.scale(x, 1 / length), length
    return blocks.scale(x, 0.0), 0.0
