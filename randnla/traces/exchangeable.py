"""Estimators that use every probe both to deflate and to sample, by leaving one out at a time.

`HutchinsonDiag` is here too, as `XDiag` falls back on its samples.

References
----------
Epperly, Tropp and Webber (2024). XTrace: making the most of every sample in stochastic trace
estimation.
"""

import math
from typing import ClassVar

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.fields import component, flag
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps, in_double
from randnla.lowrank.spectral.evd import small_evd
from randnla.norms.estimate import PRODUCT_ROUNDING
from randnla.norms.leave_one_out import lost_directions
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import check_dense_symmetry, check_semidefinite
from randnla.sketching.base import SketchOpGen, draw
from randnla.traces.base import DiagonalEstimator, TraceEstimator
from randnla.traces.probing import Probing, doubling_budgets, should_stop
from randnla.traces.reading import Recorded
from randnla.traces.samples import (
    BATCH,
    Mean,
    draw_probes,
    form_error,
    forms,
    product_error,
)

# The samples share their probes, and their covariances add about as much again to the variance.
_DEPENDENCE = 1.4
# Nyström residuals are heavier tailed than a projection's. Both factors are calibrated.
_OBLIQUITY = 3.0
_MOST_MEANS = 64  # At so many, they are merged in pairs, which bounds the memory.


@frozen(kw_only=True)
class XTrace(Probing, TraceEstimator):
    """Hutch++ averaged over which probe is left out: the usual best choice for any square matrix.

    It is exact for a multiple of the identity and for a rank below half of the products. Its
    interval is wider than the textbook one, which ignores that the samples are dependent.

    With s = matvecs/2, and each Qᵢ downdated from one QR::

        Y = AΩ, for s probes ωᵢ
        Qᵢ = orth(Y without its column i)
        uᵢ = (I − QᵢQᵢᴴ)ωᵢ, scaled to a length of √(n − rank Qᵢ)
        the mean over i of tr QᵢᴴAQᵢ + uᵢᴴAuᵢ

    Parameters
    ----------
    sketch
        The distribution of Ω, if its columns are not to be uniform on the sphere. The estimate is
        then slightly biased. With independent columns, as in `Rademacher`, that is far below its
        standard error. With orthogonal ones, as in `SRFT`, it can be as large, and the 95% interval
        then holds only about four times in five.
    """

    _least_matvecs: ClassVar = 4

    sketch: SketchOpGen | None = component(SketchOpGen, None)

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        sketch = _Sketch(A, "sphere" if self.sketch is None else self.sketch, rng)
        for total in doubling_budgets(A):
            Omega, Y, Q, AQ = sketch.grow(total)
            samples, shared = xtrace_samples(Omega, Y, Q, AQ)

            rounding = form_error(A, Q, AQ) + form_error(A, Omega, Y) / Y.shape[1]
            mean = Mean.of(samples, rounding, _DEPENDENCE).widened(shared)
            if should_stop(A, mean, total):
                break
        return mean


def xtrace_samples(Omega: Array, Y: Array, Q: Array, AQ: Array) -> tuple[Array, float]:
    """Return tr QᵢᴴAQᵢ + uᵢᴴAuᵢ for each i, and the standard error that these share."""
    n, k = Q.shape

    # Leaving out probe i takes one direction from the basis: QᵢQᵢᴴ = Q(I − sᵢsᵢᴴ)Qᴴ.
    S = lost_directions(blocks.inner(Q, Y))

    # So tr QᵢᴴAQᵢ = tr QᴴAQ − sᵢᴴ(QᴴAQ)sᵢ.
    lost = forms(S, blocks.inner(Q, AQ) @ S)
    inside = forms(Q, AQ).sum() - lost

    # uᵢ = ωᵢ − Qxᵢ, for xᵢ = (I − sᵢsᵢᴴ)Qᴴωᵢ. Then Auᵢ = yᵢ − AQxᵢ takes no product.
    W = blocks.inner(Q, Omega)
    X = W - S * np.sum(S.conj() * W, axis=0)
    U = Omega - blocks.times(Q, X)
    AU = Y - blocks.times(AQ, X)

    # Only the direction of uᵢ tells of A. Its length is noise.
    dimension = n - k + 1
    outside = dimension * forms(U, AU) / column_norms(U) ** 2

    return inside + outside, _shared_error(S, lost - outside.mean() / dimension)


@frozen(kw_only=True)
class XNysTrace(Probing, TraceEstimator):
    """`XTrace` with a Nyström approximation, for a positive semidefinite matrix: twice the probes.

    The best choice for such a matrix if its spectrum decays fast.

    With s = matvecs, and each Âᵢ downdated from one approximation::

        Q = orth(Ω), for s Gaussian probes ωᵢ;  Y = AQ
        Âᵢ = the Nyström approximation of A from Ω without its column i
        uᵢ = the part of ωᵢ outside the other probes, scaled to a length of √(n − s + 1)
        the mean over i of tr Âᵢ + uᵢᴴ(A − Âᵢ)uᵢ
    """

    _least_matvecs: ClassVar = 2

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        n = A.shape[0]
        Omega = Basis(n, A.dtype)
        Q = Basis(n, A.dtype)
        Y = Basis(n, A.dtype)
        for total in doubling_budgets(A):
            _require_room(A, total)
            probes = draw_probes("gaussian", (n, total - Q.width), A.dtype, rng)
            V = orthogonalize(Q, probes, rng)[0]
            Omega.append(probes)
            Q.append(V)
            Y.append(A @ V)

            mean = _xnystrace_mean(A, Omega, Q, Y.toarray())
            if should_stop(A, mean, total):
                break
        return mean


def _xnystrace_mean(A: Budgeted, Omega: Basis, Q: Basis, Y: Array) -> Mean:
    """Average tr Âᵢ + uᵢᴴ(A − Âᵢ)uᵢ over i, given Y = AQ."""
    n, s = Y.shape

    # QᴴAQ = W·diag(d)·Wᴴ.
    core = Q.inner(Y)
    check_dense_symmetry(core, A)
    d, W = small_evd(core.astype(in_double(core.dtype)), "largest")
    check_semidefinite(d, A)

    # From here on A is A/size + νI, whose core is safely definite.
    size = column_norms(Y).max()
    if not size:
        return Mean.exact(0.0, 0.0)
    nu = max(2 * (eps(A.dtype) + A.accuracy), -2 * d[-1] / size)

    # The approximation from all the probes is FFᴴ.
    inverse_root = W / np.sqrt(d / size + nu)
    F = (Y / size + nu * Q.toarray()) @ inverse_root

    # Leaving out probe i takes the direction Qsᵢ from the range of Ω. Then
    # Âᵢ = F(I − cᵢcᵢᴴ/‖cᵢ‖²)Fᴴ, and the form of A − Âᵢ in that direction is 1/‖cᵢ‖².
    S = lost_directions(Q.inner(Omega.toarray()))
    C = inverse_root.conj().T @ S
    FC = F @ C
    outside = column_norms(C) ** -2.0
    lost = column_norms(FC) ** 2 * outside
    samples = norm(F) ** 2 - lost + (n - s + 1) * outside - n * nu

    rounding = n * nu + product_error(A) * samples.max()
    shared = _shared_error(FC, lost - outside.mean())
    mean = Mean.of(size * samples, size * rounding, _DEPENDENCE)
    return mean.widened(_OBLIQUITY * size * shared)


def _shared_error(directions: Array, excess: Array) -> float:
    """Return the standard error that the spread of the samples does not show.

    Leaving a probe out gives back one direction, whose excess over the rest of the diagonal that
    probe alone must estimate. Where those directions coincide, as when the number of probes is at a
    step in the spectrum, all samples err together. This is the deviation of a Gaussian form in the
    mean of those rank-one parts.
    """
    directions = blocks.scale(directions, ratio(1.0, column_norms(directions)))
    overlaps = np.abs(blocks.inner(directions, directions)) ** 2
    size = norm(excess) or 1.0
    weights = np.abs(excess) / size
    return size * math.sqrt(2 * float(weights @ overlaps @ weights)) / len(excess)


@frozen(kw_only=True)
class HutchinsonDiag(Probing, DiagonalEstimator):
    """The mean of z ⊙ Az over random signs z: for a heavy diagonal, or when there is no adjoint.

    References
    ----------
    Bekas, Kokiopoulou and Saad (2007). An estimator for the diagonal of a matrix.
    """

    _least_matvecs: ClassVar = 2

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        # Each sample is n long. So only the means of equal groups are kept, and serve as samples.
        means: list[Array] = []
        group = 1
        for total in doubling_budgets(A):
            while A.matvecs + group <= total:
                affordable = (total - A.matvecs) // group
                count = min(affordable, _MOST_MEANS - len(means), max(1, BATCH // group))
                means.extend(_group_means(A, count, group, rng))
                if len(means) == _MOST_MEANS:
                    means = [(a + b) / 2 for a, b in zip(means[::2], means[1::2], strict=True)]
                    group *= 2

            mean = _diagonal_mean(A, np.transpose(means))
            if should_stop(A, mean, total, deflates=False):
                break
        return mean


def _group_means(A: Budgeted, count: int, group: int, rng: Generator) -> Array:
    """Return `count` rows, each the mean of z ⊙ Az over `group` probes."""
    n = A.shape[0]
    sums = np.zeros((count, n), in_double(A.dtype))
    for start, stop in spans(group, BATCH):
        Z = draw_probes("rademacher", (n, count * (stop - start)), A.dtype, rng)
        samples = Z * (A @ Z)
        sums += samples.T.reshape(count, -1, n).sum(axis=1)
    return sums / group


@frozen(kw_only=True)
class XDiag(Probing, DiagonalEstimator):
    """The diagonal's counterpart of `XTrace`: for a spectrum that decays.

    If Hutchinson's estimate from the same probes has the smaller standard error, it returns that.

    With s = matvecs/2, and each Qᵢ downdated from one QR::

        Y = AΩ, for s vectors of signs ωᵢ
        Qᵢ = orth(Y without its column i)
        the mean over i of diag(QᵢQᵢᴴA) + ωᵢ ⊙ (I − QᵢQᵢᴴ)Aωᵢ

    Parameters
    ----------
    psd
        Take A to be positive semidefinite, so that no product with its adjoint is needed.
    """

    _least_matvecs: ClassVar = 4

    psd: bool = flag(False)

    @override
    def _sample(self, A: Recorded, rng: Generator) -> Mean:
        sketch = _Sketch(A, "rademacher", rng, adjoint=not self.psd)
        for total in doubling_budgets(A):
            Omega, Y, Q, AhQ = sketch.grow(total)
            if self.psd:
                core = blocks.inner(Q, AhQ)
                check_dense_symmetry(core, A)
                check_semidefinite(small_evd(core)[0], A)

            deflated = _diagonal_mean(A, xdiag_samples(Omega, Y, Q, AhQ), _DEPENDENCE)
            hutchinson = _diagonal_mean(A, Omega * Y)
            mean = min(deflated, hutchinson, key=Mean.radius)
            if should_stop(A, mean, total):
                break
        return mean


def xdiag_samples(Omega: Array, Y: Array, Q: Array, AhQ: Array) -> Array:
    """Return diag(QᵢQᵢᴴA) + ωᵢ ⊙ (I − QᵢQᵢᴴ)Aωᵢ, in a column for each i."""
    # As for the trace, QᵢQᵢᴴ = Q(I − sᵢsᵢᴴ)Qᴴ, where Y = QR.
    R = blocks.inner(Q, Y)
    S = lost_directions(R)
    QS = blocks.times(Q, S)

    # diag(QᵢQᵢᴴA) = diag(QQᴴA) − Qsᵢ ⊙ conj(AᴴQsᵢ), and (I − QᵢQᵢᴴ)yᵢ = Qsᵢ·(sᵢᴴrᵢ).
    inside = np.sum(Q * AhQ.conj(), axis=1, keepdims=True)
    heights = np.sum(S.conj() * R, axis=0)
    return np.asarray(inside + QS * (Omega * heights - blocks.times(AhQ, S).conj()))


def _diagonal_mean(A: Budgeted, samples: Array, inflation: float = 1.0) -> Mean:
    """Average the columns of `samples`, and allow for the errors of the products."""
    sizes = np.abs(samples).max(axis=1).astype(np.float64)
    rounding = PRODUCT_ROUNDING * eps(A.dtype) * (sizes + sizes.max())
    bias = rounding + A.accuracy * norm(sizes)
    return Mean.of(samples, bias, inflation).in_precision(A.dtype)


class _Sketch:
    """Probes Ω, Y = AΩ, Q = orth(Y), and Z = AQ or AᴴQ, all of which grow by columns."""

    def __init__(
        self, A: Budgeted, distribution: str | SketchOpGen, rng: Generator, *, adjoint: bool = False
    ) -> None:
        self._A = A
        self._distribution = distribution
        self._rng = rng
        self._adjoint = adjoint
        self._bases = [Basis(A.shape[0], A.dtype) for _ in range(4)]

    def grow(self, total: int) -> list[Array]:
        """Spend what is left of `total` products, two for each probe. Return Ω, Y, Q and Z."""
        A = self._A
        Omega, Y, Q, Z = self._bases
        _require_room(A, total)
        count = (total - A.matvecs) // 2
        if count:
            probes = self._draw(count)
            images = A @ probes
            V = orthogonalize(Q, images, self._rng)[0]
            Omega.append(probes)
            Y.append(images)
            Q.append(V)
            Z.append(A.H @ V if self._adjoint else A @ V)
        return [basis.toarray() for basis in self._bases]

    def _draw(self, count: int) -> Array:
        """Draw columns ω with E[ωωᴴ] = I."""
        n = self._A.shape[0]
        dtype = self._A.dtype
        if isinstance(self._distribution, str):
            return draw_probes(self._distribution, (n, count), dtype, self._rng)
        S = draw(self._distribution, n, count, self._rng, dtype).toarray()
        return math.sqrt(count) * S.astype(dtype, copy=False)


def _require_room(A: Budgeted, total: int) -> None:
    """Allow six vectors of memory for each product that is kept."""
    purpose = f"Keeping {total} products"
    require_memory(6 * A.shape[0] * total, A.dtype, purpose, "Use GirardHutchinson.")
