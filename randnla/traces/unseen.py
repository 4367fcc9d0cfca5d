"""What a function does between and beyond the Ritz values, where Gauss rules cannot see it.

Successive rules can agree and be wrong: Lanczos stalls on one cluster while it resolves another,
and f may vary only where there is no node yet. But the coefficients limit the mass that can lie at
any x, to the Christoffel function 1/Σpⱼ(x)², and the error there is that of interpolating f.

At a pole of f, any mass at all is too much. But eigenvalues are whole: each has a weight of about 1
in a random probe, so none lies where the probes leave room for much less. Until Lanczos has cleared
the pole in that way, no product so far tells A from a matrix with an eigenvalue right beside it.

References
----------
Golub and Meurant (2010). Matrices, Moments and Quadrature with Applications.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from randnla.classical.lanczos import tridiagonal_eigenpairs
from randnla.core.scaling import ratio
from randnla.core.types import Array
from randnla.traces.samples import chi_square_quantile
from randnla.traces.singularities import Sampled, singularities, tolerant

_POINTS = 4096  # at which f is sampled between the ends of the spectrum
_OVERLOOKED = 1e-4  # the chance that the probes weigh an eigenvalue too lightly to be allowed for
_ONE_EIGENVALUE = 1.25  # its weight, with a margin for a peak of f that falls between two samples
_NEAREST = 2.0**-50  # Nearer to a singularity than this share of ‖A‖, an eigenvalue is on it.
# An end of the spectrum is sought at powers of 4 from eps·‖A‖ up, then within the last factor of 4.
_COARSE = 4.0 ** np.arange(-26, 12)
_FINE = np.linspace(0.25, 1, 13)
_CLEARANCE = 10  # Within a tenth of the way from a singularity to a node, no place is regular.
_DOUBLINGS = 54  # They lead from `_NEAREST` to 8‖A‖, which is past every node.
_POLE = 1.5  # Steps of f that grow by more than this, towards a singularity, are those of a power.


class Christoffel(NamedTuple):
    """The Christoffel functions of unfinished recurrences, one in each row."""

    alpha: Array
    beta: Array
    nodes: Array
    shares: Array  # what turns each row's mass into its part of a count of eigenvalues
    probes: int  # how many independent random vectors that count averages

    def joined(self, other: "Christoffel") -> "Christoffel":
        """Add the rows of vectors that are not random."""
        return Christoffel(
            np.concatenate([self.alpha, other.alpha]),
            np.concatenate([self.beta, other.beta]),
            np.concatenate([self.nodes, other.nodes]),
            np.concatenate([self.shares, other.shares]),
            self.probes,
        )

    def masses(self, x: Array) -> Array:
        """Return the most mass that each row can have at each x; 0 if no eigenvalue fits there."""
        squares = sum(p * p for p in _polynomials(self.alpha, self.beta, x))
        masses = np.nan_to_num(1 / squares)
        # An eigenvalue's weight, averaged over the probes, is a mean of squared normal numbers.
        least_weight = chi_square_quantile(self.probes, _OVERLOOKED)
        return np.asarray(masses * (self.shares @ masses >= least_weight))

    def ends(self) -> Array:
        """Return bounds on the spectrum. Beyond the nodes, the masses only fall."""
        ends = np.array([self.nodes.min(), self.nodes.max()])
        outwards = np.array([-1, 1])
        distances = np.full(2, max(np.abs(ends).max(), self.beta.max()))
        for factors in (_COARSE, _FINE):
            # Go out to the first point at which no eigenvalue fits.
            x = ends[:, None] + np.outer(outwards * distances, factors)
            fits = self.masses(x.ravel()).any(axis=0).reshape(x.shape)
            distances = distances * factors[np.minimum(fits.sum(axis=1), len(factors) - 1)]
        return np.nan_to_num(ends + outwards * distances)


class UnseenMass:
    """The most that eigenvalues away from the nodes can add to the error, for one f."""

    def __init__(self, f: Callable[[Array], Any], christoffel: Christoffel) -> None:
        self._christoffel = christoffel
        self._f = tolerant(f, float(christoffel.nodes.max()))
        self._nearest = _NEAREST * float(np.abs(christoffel.nodes).max())
        with np.errstate(all="ignore"):
            self._low, self._high = christoffel.ends()
            self._singularities = singularities(self._f, self._low, self._high, self._nearest / 2)

    def at_regular_places(
        self, alpha: Array, beta: Array, marks: Sequence[float] = ()
    ) -> tuple[float, float]:
        """Return about the most that one regular place adds to f(A)z and to zᴴf(A)z.

        z is the unit vector of this recurrence, and `marks` are places worth a look.
        """
        (nodes,), (Y,) = tridiagonal_eigenpairs(alpha[None], beta[None])
        with np.errstate(all="ignore"):
            x = self._regular_places(nodes, marks)
            at_nodes = np.nan_to_num(self._f(nodes))
            values = self._f(x)

            # The polynomial that matches f at the nodes has the coefficients f(T)e₁.
            coefficients = np.append(Y @ (Y[0] * at_nodes), 0)
            interpolant = np.zeros(len(x))
            squares = np.zeros(len(x))  # The mass at x is at most their reciprocal.
            for c, (p,) in zip(coefficients, _polynomials(alpha[None], beta[None], x), strict=True):
                interpolant += c * p
                squares += p * p
            missed = np.abs(values - interpolant)

            # Quadrature has twice the order of interpolation. So the share that is missed, of the
            # change in f from the nodes on either side, counts twice.
            after = np.searchsorted(nodes, x)
            neighbours = np.clip([after - 1, after], 0, len(nodes) - 1)
            changes = np.abs(values - at_nodes[neighbours])
            change = changes.max(axis=0)
            share = np.where(missed < change, ratio(missed, change), 1)
            share *= changes.any(axis=0)
            errors = np.array([missed / squares**0.5, missed * share / squares])
        in_product, in_form = np.where(np.isfinite(errors), errors, 0).max(axis=1, initial=0)
        return float(in_product), float(in_form)

    def _regular_places(self, nodes: Array, marks: Sequence[float]) -> Array:
        """Put equally many points between each two nodes, but none close to a singularity."""
        knots = np.r_[self._low, nodes, self._high]
        x = np.interp(np.linspace(0, len(knots) - 1, _POINTS), np.arange(len(knots)), knots)
        for place in self._singularities:
            x = x[np.abs(x - place) > np.abs(nodes - place).min() / _CLEARANCE]
        return np.append(x, [mark for mark in marks if knots[0] <= mark <= knots[-1]])

    def in_trace(self) -> Array:
        """Return how far eigenvalues beside the singularities can lower and raise tr f(A)."""
        shares = self._christoffel.shares
        total = np.zeros(2)
        with np.errstate(all="ignore"):
            for place in self._singularities:
                masses, changes = self._approach(place)
                # An eigenvalue counts in full, however lightly the probes weigh it.
                lift = np.maximum(1, ratio(_ONE_EIGENVALUE, shares @ masses))
                errors = lift * (shares @ (masses * changes))
                total += np.fmax.reduce([-errors, errors], axis=1, initial=0)
        return total

    def in_products(self) -> Array:
        """Return how far they can move f(A)z, for the unit vector z of each row."""
        total = np.zeros(len(self._christoffel.nodes))
        with np.errstate(all="ignore"):
            for place in self._singularities:
                masses, changes = self._approach(place)
                total += (masses**0.5 * np.abs(changes)).max(axis=1)
        return total

    def _approach(self, place: float) -> tuple[Array, Array]:
        """Walk up to a singularity from both sides, from each row's last node before it.

        Return the masses on the way, and by how much f differs from its value at that node.
        """
        nodes = self._christoffel.nodes
        distances = self._nearest * 2.0 ** np.arange(_DOUBLINGS)
        sides = []
        for side in (-1, 1):
            # Each row's nearest node on this side or, if it has none here, on the other.
            offsets = side * (nodes - place)
            gaps = np.where(offsets > -self._nearest, offsets, np.inf)
            gap = gaps.min(axis=1)
            last = np.where(gap < np.inf, gaps.argmin(axis=1), offsets.argmax(axis=1))
            at_last = self._f(nodes[np.arange(len(nodes)), last])

            changes = _with_pole(self._f, place + side * distances) - at_last[:, None]
            sides.append(np.where(distances < gap[:, None], changes, 0))

        masses = self._christoffel.masses(place + np.r_[-distances, distances])
        changes = np.hstack(sides)
        return masses, np.where((masses > 0) & ~np.isnan(changes), changes, 0)


def _with_pole(f: Sampled, x: Array) -> Array:
    """Evaluate f at distances that double, with infinity first if it grows there as a power.

    A logarithm grows by equal steps, and is taken at its word.
    """
    y = f(x)
    near_step = abs(y[0] - y[4])
    far_step = abs(y[4] - y[8])
    if near_step > max(_POLE * far_step, abs(y[0]) / 4):
        y[0] = np.copysign(np.inf, y[0] - y[4])
    return y


def _polynomials(alpha: Array, beta: Array, x: Array) -> Iterator[Array]:
    """Yield the values at x of the orthonormal polynomials of each row, degree by degree."""
    p = np.ones((len(alpha), len(x)))
    before = 0.0
    for a, b in zip(alpha.T[:, :, None], beta.T[:, :, None], strict=True):
        yield p
        # βⱼ pⱼ₊₁ = (x − αⱼ) pⱼ − βⱼ₋₁ pⱼ₋₁
        following = ((x - a) * p - before) / b
        before = b * p
        p = following
    yield p
