"""Trace estimators that average quadratic forms, after taking some directions out or not."""

import math
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.events import report
from randnla.core.fields import choice, count
from randnla.core.memory import require_memory
from randnla.core.moved import forwarder
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array
from randnla.norms.estimate import LEVEL
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.composite import Budgeted
from randnla.traces.base import TraceEstimator
from randnla.traces.probing import Probing, doubling_budgets, should_stop
from randnla.traces.reading import Recorded
from randnla.traces.samples import (
    BATCH,
    LEAST_PROBES,
    Mean,
    chi_square_quantile,
    draw_probes,
    draw_probes_outside,
    form_error,
    forms,
)

__getattr__ = forwarder(__name__)  # Older pickles look here for `CompressAndTrace`.

RESERVE = 6  # One product in so many is kept from the basis, to sample what it leaves.
_DELTA = 1 - LEVEL  # the probability of failure, δ, in adaptive Hutch++


class Deflation:
    """The two terms of tr A = tr QᴴAQ + E[zᴴAz], for an orthonormal Q and probes z outside it.

    Q starts empty. The first term is computed as Q grows, and the second is sampled.
    """

    def __init__(self, A: Budgeted, rng: Generator, distribution: str = "sphere") -> None:
        self.Q = Basis(A.shape[0], A.dtype)
        self.inside = 0.0  # tr QᴴAQ
        self._inside_error = 0.0
        self._samples = np.zeros(0)  # of zᴴAz
        self._samples_error = 0.0
        self._A = A
        self._rng = rng
        self._distribution = distribution

    @property
    def dimension(self) -> int:
        """That of the space outside Q."""
        return self.Q.length - self.Q.width

    def draw(self, count: int) -> Array:
        """Draw vectors z with E[zzᴴ] = I − QQᴴ."""
        if self.Q.width:
            return draw_probes_outside(self.Q, count, self._A.dtype, self._rng)
        return draw_probes(self._distribution, (self.Q.length, count), self._A.dtype, self._rng)

    def deflate(self, Y: Array) -> tuple[Array, Array]:
        """Add the range of Y to Q, which voids the samples. Return the new columns V, and AV."""
        require_memory(3 * len(Y) * (self.Q.width + Y.shape[1]), Y.dtype, "The deflated directions")
        V = orthogonalize(self.Q, Y, self._rng)[0]
        self.Q.append(V)
        AV = self._A @ V
        self.inside += forms(V, AV).sum()
        self._inside_error += form_error(self._A, V, AV)
        self._samples = np.zeros(0)
        self._samples_error = 0.0
        return V, AV

    def sample_batch(self, count: int) -> tuple[Array, Array]:
        """Add so many samples of zᴴAz, in one product. Return their probes Z, and AZ."""
        Z = self.draw(count)
        AZ = self._A @ Z
        self._samples = np.append(self._samples, forms(Z, AZ))
        self._samples_error += form_error(self._A, Z, AZ)
        return Z, AZ

    def sample(self, count: int) -> None:
        """Add so many samples of zᴴAz, a batch at a time."""
        for start, stop in spans(max(0, count), BATCH):
            self.sample_batch(stop - start)

    def trace(self) -> Mean:
        """Return tr QᴴAQ + mean zᴴAz."""
        rounding = self._inside_error + self._samples_error / len(self._samples)
        return Mean.of_forms(self.inside + self._samples, rounding)

    def outside(self) -> Mean:
        """Return mean zᴴAz alone."""
        return Mean.of_forms(self._samples, self._samples_error / len(self._samples))


@frozen(kw_only=True)
class GirardHutchinson(Probing, TraceEstimator):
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

    distribution: str = choice("rademacher", "gaussian", "sphere")

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        terms = Deflation(A, rng, self.distribution)  # Its Q stays empty.
        for total in doubling_budgets(A):
            terms.sample(total - A.matvecs)
            mean = terms.trace()
            if should_stop(A, mean, total, deflates=False):
                break
        return mean


@frozen(kw_only=True)
class HutchPP(Probing, TraceEstimator):
    """Hutch++: two thirds of the products take out the range of a sketch, and the rest probe.

    For a semidefinite matrix the error goes as 1/m. `XTrace` gets more from the same products.

    With m products, it is::

        S = m/3 random vectors
        Q = orth(AS)
        Z = m/3 random vectors, orthogonal to Q
        return tr QᴴAQ + mean zᴴAz

    To meet `tol` it doubles m. Each round extends Q, and draws Z afresh.

    References
    ----------
    Meyer, Musco, Musco and Woodruff (2021). Hutch++: optimal stochastic trace estimation.
    Murray et al. (2023), §5.3.2.
    """

    _least_matvecs: ClassVar = 4

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        terms = Deflation(A, rng)
        for total in doubling_budgets(A):
            # Q = orth(AS) takes a third of the products, and tr QᴴAQ another.
            third = min((total - A.matvecs) // 3, terms.dimension - 1)
            terms.deflate(A @ terms.draw(third))

            # The rest sample zᴴAz outside Q.
            terms.sample(total - A.matvecs)
            mean = terms.trace()
            if should_stop(A, mean, total):
                break
        return mean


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
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        terms = Deflation(A, rng)
        total = min(A.budget, A.shape[0] - 1)
        self._deflate(A, terms, total)
        if A.tol is not None:
            return self._probe(A, terms, total, A.tol)

        terms.sample(total - A.matvecs)
        mean = terms.trace()
        report(mean.relative_radius())
        return mean

    def _deflate(self, A: Recorded, terms: Deflation, total: int) -> None:
        """Extend Q until 2·rank(Q) + C‖R‖_F², the products in all, has passed its minimum."""
        Q = terms.Q
        reserve = max(LEAST_PROBES, total // RESERVE)
        rises = 0
        while rises < 2:
            b = max(self.block_size, Q.width // 4)
            if total - A.matvecs - 2 * b < reserve:
                return

            # RZ gives rough values of tr A, of the multiple cI in R, and of ‖R − cI‖_F.
            Z = terms.draw(b)
            RZ = Q.project_out(A @ Z)
            outside = forms(Z, RZ).mean()
            trace = terms.inside + outside
            c = outside / terms.dimension
            R_norm = norm(RZ - c * Z) / math.sqrt(b)

            # The new columns V take a diagonal block out of R, and the two blocks beside it.
            V, AV = terms.deflate(RZ)
            on_diagonal = norm(blocks.inner(V, AV) - c * np.eye(b))
            beside = norm(Q.project_out(AV))
            removed = math.hypot(on_diagonal, math.sqrt(2) * beside)
            share = min(1.0, float(ratio(removed, R_norm))) ** 2 / b  # of ‖R‖_F², by one direction

            # So few probes leave the trace in doubt, and ε has the benefit of two deviations.
            epsilon = (A.tol or 0) * (abs(trace) + R_norm * math.sqrt(8 / b))
            needed = _probes_needed(R_norm, epsilon)

            # A direction costs two products, and saves its share of the probes.
            saved = share * min(needed, total - A.matvecs)
            rises = 0 if saved > 2 else rises + b
            rank = float(ratio(1.0, share))  # the directions that would take out all of R
            if report() or (A.tol and A.is_cheaper_to_read(needed, rank)):
                return

    def _probe(self, A: Recorded, terms: Deflation, total: int, tol: float) -> Mean:
        """Draw probes until their number k is at least C·mean‖Rz‖²/αₖ."""
        lengths = np.zeros(0)  # ‖Rz‖ for each probe
        more = LEAST_PROBES
        while True:
            for start, stop in spans(min(more, total - A.matvecs), BATCH):
                Z, AZ = terms.sample_batch(stop - start)
                c = forms(Z, AZ) / terms.dimension
                RZ = blocks.add(terms.Q.project_out(AZ), Z, -c)
                lengths = np.append(lengths, column_norms(RZ))
            mean = terms.trace()

            # mean‖Rz‖²/αₖ is an upper bound on ‖R‖_F², but for a chance of δ.
            k = len(lengths)
            R_norm = norm(lengths) / math.sqrt(k)
            alpha = chi_square_quantile(k, _DELTA)
            needed = _probes_needed(R_norm, tol * abs(mean.value)) / alpha
            is_met = k >= needed and mean.meets(tol)
            if report(mean.relative_radius()) or is_met or A.matvecs == total:
                return mean

            # Give up if even a trace at the far end of the interval would take too many.
            fewest = _probes_needed(R_norm, tol * (abs(mean.value) + mean.radius()))
            if A.is_cheaper_to_read(A.matvecs - k + fewest, math.inf) and not mean.meets(tol):
                return mean

            # αₖ grows with k, so half of the way is enough. If the bound is met already, it is
            # the interval that is too wide.
            missing = needed - k if needed > k else k
            more = max(self.block_size, int(min(k, missing / 2)))


def _probes_needed(R_norm: float, epsilon: float) -> float:
    """Return C‖R‖_F², for C = 4 log(2/δ)/ε²: the probes that find tr R to within ε."""
    if not epsilon:
        return math.inf if R_norm else 0.0
    excess = R_norm / float(epsilon)
    return 4 * math.log(2 / _DELTA) * excess * excess
