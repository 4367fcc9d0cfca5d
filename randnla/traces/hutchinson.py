"""Trace estimators that average quadratic forms, after taking some directions out or not."""

import math
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.special import gammaincinv
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.events import report
from randnla.core.fields import choice, count
from randnla.core.memory import require_memory
from randnla.core.moved import forwarder
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.composite import Budgeted
from randnla.traces.base import (
    Probing,
    Run,
    Staged,
    TraceEstimator,
)
from randnla.traces.reading import Recorded
from randnla.traces.samples import Mean, draw_probes, form_error, forms, on_sphere

__getattr__ = forwarder(__name__)  # Older pickles look here for `CompressAndTrace`.

_BLOCK = 32
_FAILURE = 0.05  # the δ of adaptive Hutch++, as for a 95% interval
_LEAST_PROBES = 8  # Fewer give no interval worth having.
_RESERVE = 6  # One product in so many is kept from the basis, to sample what it leaves.
_HUGE = 1e100  # a cap on what is squared, against overflow


class Split:
    """tr A = tr QᴴAQ + E[zᴴAz], for probes z orthogonal to Q."""

    def __init__(self, A: Budgeted, rng: Generator, distribution: str = "sphere") -> None:
        self.A = A
        self._rng = rng
        self._distribution = distribution
        self.Q = Basis(A.shape[0], A.dtype)
        self.head = 0.0
        self._head_error = 0.0
        self._samples = np.zeros(0)
        self._error = 0.0

    def probes(self, count: int) -> Array:
        """Draw vectors for the part outside Q."""
        n = self.Q.length
        if not self.Q.width:
            return draw_probes(self._distribution, (n, count), self.A.dtype, self._rng)
        Z = self.Q.project_out(
            self.Q.project_out(standard_normal(self._rng, (n, count), self.A.dtype))
        )
        return on_sphere(Z, n - self.Q.width)

    def deflate(self, Y: Array) -> tuple[Array, Array]:
        """Add the directions of `Y` to Q, which voids the samples. Return them, and A on them."""
        require_memory(3 * len(Y) * (self.Q.width + Y.shape[1]), Y.dtype, "The deflated directions")
        Q = orthogonalize(self.Q, Y, self._rng)[0]
        self.Q.append(Q)
        AQ = self.A @ Q
        self.head += forms(Q, AQ).sum()
        self._head_error += form_error(self.A, Q, AQ)
        self._samples = np.zeros(0)
        self._error = 0.0
        return Q, AQ

    def probe(self, count: int) -> tuple[Array, Array]:
        """Add so many samples. Return their probes, and A on them."""
        Z = self.probes(count)
        AZ = self.A @ Z
        self._samples = np.append(self._samples, forms(Z, AZ))
        self._error += form_error(self.A, Z, AZ)
        return Z, AZ

    def sample(self, total: int) -> Mean:
        """Spend what is left of `total` products on probes."""
        for start, stop in spans(max(0, total - self.A.matvecs), _BLOCK):
            self.probe(stop - start)
        return Mean.of_forms(
            self.head + self._samples, self._head_error + self._error / len(self._samples)
        )

    def rest(self) -> Mean:
        """Estimate the trace outside Q alone."""
        return Mean.of_forms(self._samples, self._error / len(self._samples))


@frozen(kw_only=True)
class GirardHutchinson(Staged, TraceEstimator):
    """The mean of zᴴAz over random z: for a flat spectrum, or a heavy diagonal.

    With m products, the error goes as 1/√m.

    Parameters
    ----------
    distribution
        ``"rademacher"`` signs, which are exact for a diagonal matrix; the ``"sphere"``, which is as
        good in any basis; or ``"gaussian"``, which is never better than that.

    References
    ----------
    Girard (1989). A fast 'Monte-Carlo cross-validation' procedure for large least squares problems
    with noisy data. Hutchinson (1990). A stochastic estimator of the trace of the influence matrix
    for Laplacian smoothing splines. Murray et al. (2023), §5.3.1.
    """

    _least_matvecs: ClassVar = 2
    _deflates: ClassVar = False

    distribution: str = choice("rademacher", "gaussian", "sphere")

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        return Split(A, rng, self.distribution).sample


@frozen(kw_only=True)
class HutchPP(Staged, TraceEstimator):
    """Hutch++: two thirds of the products take out the range of a sketch, and the rest probe.

    For a semidefinite matrix the error goes as 1/m. `XTrace` gets more from the same products.

    References
    ----------
    Meyer, Musco, Musco and Woodruff (2021). Hutch++: optimal stochastic trace estimation.
    Murray et al. (2023), §5.3.2.
    """

    _least_matvecs: ClassVar = 4

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        split = Split(A, rng)

        def run(total: int) -> Mean:
            split.deflate(
                A @ split.probes(min((total - A.matvecs) // 3, A.shape[0] - split.Q.width - 1))
            )
            return split.sample(total)

        return run


@frozen(kw_only=True)
class AdaptiveHutchPP(Probing, TraceEstimator):
    """Hutch++ that takes directions out only for as long as that saves more probes than it costs.

    So it is nearly as good as the better of `HutchPP` and `GirardHutchinson` on any spectrum. With
    R the part of A outside Q, δ = 0.05 and ε = tol·abs(tr A) as far as that is known, it is::

        C = 4 log(2/δ) / ε²
        until 2·rank(Q) + C‖R‖_F² has risen for two directions running:
            extend Q by the range of RZ, for a random Z
        until k ≥ C·mean‖Rz‖² / αₖ, where αₖ is the δ-quantile of χ²ₖ/k:
            draw the k-th probe z
        return tr QᴴAQ + mean zᴴRz

    The probes lie on a sphere, so the multiple of I in R adds no variance and is left out of its
    norms. If the budget allows fewer than C‖R‖_F² probes, that number takes their place.

    Parameters
    ----------
    block_size
        The fewest directions that are taken out at a time, and probes that are drawn.

    References
    ----------
    Persson, Cortinovis and Kressner (2022). Improved variants of the Hutch++ algorithm for trace
    estimation. Murray et al. (2023), §5.3.2.
    """

    _least_matvecs: ClassVar = 2

    block_size: int = count(4)

    @override
    def _sample(self, A: Recorded, tol: float | None, rng: Generator) -> Mean:
        split = Split(A, rng)
        total = min(A.most, A.shape[0] - 1)
        self._deflate(split, A, total, tol)
        if tol is None:
            mean = split.sample(total)
            report(mean.relative_radius())
            return mean
        lengths = np.zeros(0)
        more = float(_LEAST_PROBES)
        while True:
            for start, stop in spans(int(min(more, total - A.matvecs)), _BLOCK):
                Z, AZ = split.probe(stop - start)
                c = forms(Z, AZ) / (A.shape[0] - split.Q.width)
                lengths = np.append(
                    lengths, column_norms(blocks.add(split.Q.project_out(AZ), Z, -c))
                )
            mean = split.sample(0)
            k = len(lengths)
            rest = norm(lengths) / math.sqrt(k)
            alpha = gammaincinv(k / 2, _FAILURE) * 2 / k
            wanted = _probes_for(rest, tol * abs(mean.value)) / alpha
            is_met = k >= wanted and mean.meets(tol)
            if report(mean.relative_radius()) or is_met or A.matvecs == total:
                return mean
            fewest = _probes_for(rest, tol * (abs(mean.value) + mean.radius()))
            if A.is_better_read(A.matvecs - k + fewest, math.inf) and not mean.meets(tol):
                return mean
            # αₖ grows with k, so half of the way is enough; and rounding may be what is wanting.
            more = max(self.block_size, min(k, (wanted - k) / 2) if wanted > k else k // 2)

    def _deflate(self, split: Split, A: Recorded, total: int, tol: float | None) -> None:
        """Extend Q until the products that are expected in all have passed their minimum."""
        n = A.shape[0]
        rises = 0
        reserve = max(_LEAST_PROBES, total // _RESERVE)
        while rises < 2:
            b = max(self.block_size, split.Q.width // 4)
            if total - A.matvecs - 2 * b < reserve:
                return
            Z = split.probes(b)
            Y = split.Q.project_out(A @ Z)
            outside = forms(Z, Y).mean()
            c = outside / (n - split.Q.width)
            trace = split.head + outside
            rest = norm(Y - c * Z) / math.sqrt(b)
            Q, AQ = split.deflate(Y)
            inside = blocks.inner(Q, AQ) - c * np.eye(b)
            taken = math.hypot(norm(inside), math.sqrt(2) * norm(split.Q.project_out(AQ)))
            share = min(1.0, taken / rest if rest else 0.0) ** 2 / b  # of ‖R‖_F², by one direction
            # So few probes leave the trace in doubt, and ε has the benefit of two deviations.
            wanted = _probes_for(rest, (tol or 0) * (abs(trace) + rest * math.sqrt(8 / b)))
            rises = 0 if share * min(wanted, total - A.matvecs) > 2 else rises + b
            if report() or (tol and A.is_better_read(wanted, float(ratio(1.0, share)))):
                return


def _probes_for(size: float, error: float) -> float:
    """Return how many probes give that `error` in the trace, if the Frobenius norm is `size`."""
    if not error:
        return math.inf if size else 0.0
    return 4 * math.log(2 / _FAILURE) * min(size / error, _HUGE) ** 2
