"""Estimators that use every probe both to deflate and to sample, by leaving one out at a time.

References
----------
Epperly, Tropp and Webber (2024). XTrace: making the most of every sample in stochastic trace
estimation.
"""

import math
from collections.abc import Callable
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
from randnla.norms.leave_one_out import lost_directions
from randnla.operators import blocks
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.composite import Budgeted
from randnla.operators.views.hermitian import check_dense_symmetry, check_semidefinite
from randnla.sketching.base import SketchOpGen, draw
from randnla.traces.base import DiagonalEstimator, Run, Staged, TraceEstimator
from randnla.traces.reading import in_precision_of
from randnla.traces.samples import Mean, draw_probes, form_error, forms, product_error

# The samples share their probes, and their covariances add about as much again to the variance.
_DEPENDENCE = 1.4
# Nyström residuals are heavier tailed than a projection's. Both factors are calibrated.
_OBLIQUITY = 3.0
_COPIES, _NYS_COPIES = 5, 6  # vectors of memory to allow for each product that is kept
_MOST_MEANS = 64  # At so many, they are merged in pairs, which bounds the memory.
_BLOCK = 32  # the most probes in one product
_ROUNDING = 16  # eps: the relative error of a product, as in `product_error`


class _Sketch:
    """Probes Ω, Y = AΩ = QR, and Z = AQ or AᴴQ, all of which grow by columns."""

    def __init__(
        self, A: Budgeted, probes: Callable[[int], Array], rng: Generator, *, adjoint: bool = False
    ) -> None:
        self._A = A
        self._probes = probes
        self._rng = rng
        self._adjoint = adjoint
        self._parts = [Basis(A.shape[0], A.dtype) for _ in range(4)]

    def grow(self, total: int) -> list[Array]:
        """Spend what is left of `total` products, and return Ω, Y, Q and Z."""
        A = self._A
        Omega, Y, Q, Z = self._parts
        n = self._A.shape[0]
        require_memory(
            _COPIES * n * total, A.dtype, f"Keeping {total} products", "Use GirardHutchinson."
        )
        count = min((total - A.matvecs) // 2, n - 1 - Q.width)
        if count:
            probes = self._probes(count)
            images = A @ probes
            directions = orthogonalize(Q, images, self._rng)[0]
            Omega.append(probes)
            Y.append(images)
            Q.append(directions)
            Z.append((A.H if self._adjoint else A) @ directions)
        return [part.toarray() for part in self._parts]


def _prober(source: str | SketchOpGen, A: Budgeted, rng: Generator) -> Callable[[int], Array]:
    """Return what draws so many columns z with E[zzᴴ] = I, from a sketch or a distribution."""
    n = A.shape[0]
    if isinstance(source, str):
        return lambda count: draw_probes(source, (n, count), A.dtype, rng)

    def probes(count: int) -> Array:
        S = draw(source, n, count, rng, A.dtype).toarray()
        return math.sqrt(count) * S.astype(A.dtype, copy=False)

    return probes


def xtrace_samples(
    Omega: Array, Y: Array, Q: Array, AQ: Array, *, is_spherical: bool = True
) -> tuple[Array, float]:
    """For each probe, add the trace on the others' images and its own form outside them.

    Also return the error that the samples share.
    """
    n, k = Q.shape
    # Leaving out probe i takes one direction from the basis: QᵢQᵢᴴ = Q(I − sᵢsᵢᴴ)Qᴴ.
    S = lost_directions(blocks.inner(Q, Y))
    lost = forms(S, blocks.inner(Q, AQ) @ S)

    # What is left of each probe outside its own Qᵢ is uᵢ = ωᵢ − Qxᵢ.
    W = blocks.inner(Q, Omega)
    X = W - S * np.sum(S.conj() * W, axis=0)
    U = Omega - blocks.times(Q, X)
    outside = forms(U, Y - blocks.times(AQ, X))
    dimension = n - k + 1
    if is_spherical:  # The direction of uᵢ is then uniform, and its length is only noise.
        outside = dimension * outside / column_norms(U) ** 2

    samples = forms(Q, AQ).sum() - lost + outside
    return samples, _shared_error(S, lost - outside.mean() / dimension)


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
class XTrace(Staged, TraceEstimator):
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
        The distribution of Ω, if its columns are not to be uniform on the sphere. The uᵢ are then
        not scaled, as that would add a bias, and so a multiple of the identity is no longer exact.
        The estimate is unbiased, and its interval holds, if the columns are independent and dense,
        as in `Gaussian`, `Rademacher` and `Uniform`.
    """

    _least_matvecs: ClassVar = 4

    sketch: SketchOpGen | None = component(SketchOpGen, None)

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        sketch = _Sketch(A, _prober("sphere" if self.sketch is None else self.sketch, A, rng), rng)

        def run(total: int) -> Mean:
            Omega, Y, Q, AQ = sketch.grow(total)
            bias = form_error(A, Q, AQ) + form_error(A, Omega, Y) / Y.shape[1]
            samples, shared = xtrace_samples(Omega, Y, Q, AQ, is_spherical=self.sketch is None)
            return Mean.of(samples, bias, _DEPENDENCE).widened(shared)

        return run


@frozen(kw_only=True)
class XNysTrace(Staged, TraceEstimator):
    """`XTrace` with a Nyström approximation, for a positive semidefinite matrix: twice the probes.

    The best choice for such a matrix if its spectrum decays fast.
    """

    _least_matvecs: ClassVar = 2

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        n = A.shape[0]
        Omega, Q, AQ = (Basis(n, A.dtype) for _ in range(3))

        def run(total: int) -> Mean:
            require_memory(
                _NYS_COPIES * n * total,
                A.dtype,
                f"Keeping {total} products",
                "Use GirardHutchinson.",
            )
            probes = draw_probes("gaussian", (n, min(total, n) - Q.width), A.dtype, rng)
            Omega.append(probes)
            new = orthogonalize(Q, probes, rng)[0]
            Q.append(new)
            AQ.append(A @ new)
            Y = AQ.toarray()
            core = Q.inner(Y)
            check_dense_symmetry(core, A)
            d, W = small_evd(core.astype(np.result_type(core, np.float64)), "largest")
            check_semidefinite(d, A)
            size = column_norms(Y).max()
            if not size:
                return Mean.of(np.zeros(2), 0.0)
            # The trace of A + νI, whose core is safely definite, in units of `size`.
            shift = max(2 * (eps(A.dtype) + A.accuracy), -2 * d[-1] / size)
            root = W / np.sqrt(d / size + shift)
            F = (Y / size + shift * Q.toarray()) @ root
            C = root.conj().T @ lost_directions(Q.inner(Omega.toarray()))
            outside = column_norms(C) ** -2.0
            D = F @ C
            lost = column_norms(D) ** 2 * outside
            samples = norm(F) ** 2 - lost + (n - len(d) + 1) * outside - n * shift
            bias = n * shift + product_error(A) * samples.max()
            shared = _shared_error(D, lost - outside.mean())
            return Mean.of(size * samples, size * bias, _DEPENDENCE).widened(
                _OBLIQUITY * size * shared
            )

        return run


@frozen(kw_only=True)
class HutchinsonDiag(Staged, DiagonalEstimator):
    """The mean of z ⊙ Az over random signs z: for a heavy diagonal, or when there is no adjoint.

    References
    ----------
    Bekas, Kokiopoulou and Saad (2007). An estimator for the diagonal of a matrix.
    """

    _least_matvecs: ClassVar = 2
    _deflates: ClassVar = False

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        n = A.shape[0]
        size = 1
        means: list[Array] = []  # of equal batches of probes; these serve as the samples

        def run(total: int) -> Mean:
            nonlocal means, size
            while (
                count := min(
                    (total - A.matvecs) // size, _MOST_MEANS - len(means), max(1, _BLOCK // size)
                )
            ) > 0:
                sums = np.zeros((count, n), in_double(A.dtype))
                for start, stop in spans(size, _BLOCK):
                    Z = draw_probes("rademacher", (n, count * (stop - start)), A.dtype, rng)
                    sums += (Z * (A @ Z)).T.reshape(count, -1, n).sum(axis=1)
                means += list(sums / size)
                if len(means) == _MOST_MEANS:
                    means = [(a + b) / 2 for a, b in zip(means[::2], means[1::2], strict=True)]
                    size = 2 * size
            return _diagonal_mean(A, np.transpose(means))

        return run


@frozen(kw_only=True)
class XDiag(Staged, DiagonalEstimator):
    """The diagonal's counterpart of `XTrace`: for a spectrum that decays.

    If Hutchinson's estimate from the same probes has the smaller standard error, it returns that.

    Parameters
    ----------
    psd
        Take A to be positive semidefinite, so that no product with its adjoint is needed.
    """

    _least_matvecs: ClassVar = 4

    psd: bool = flag(False)

    @override
    def _start(self, A: Budgeted, rng: Generator) -> Run:
        sketch = _Sketch(A, _prober("rademacher", A, rng), rng, adjoint=not self.psd)

        def run(total: int) -> Mean:
            Omega, Y, Q, AhQ = sketch.grow(total)
            if self.psd:
                core = blocks.inner(Q, AhQ)
                check_dense_symmetry(core, A)
                check_semidefinite(small_evd(core)[0], A)
            deflated = _diagonal_mean(A, xdiag_samples(Omega, Y, Q, AhQ), _DEPENDENCE)
            return min(deflated, _diagonal_mean(A, Omega * Y), key=Mean.radius)

        return run


def xdiag_samples(Omega: Array, Y: Array, Q: Array, AhQ: Array) -> Array:
    """For each probe: the diagonal of A on the others' images, plus its own sample of the rest."""
    R = blocks.inner(Q, Y)
    S = lost_directions(R)
    QS = blocks.times(Q, S)
    whole = np.sum(Q * AhQ.conj(), axis=1, keepdims=True)
    return np.asarray(
        whole + QS * (Omega * np.sum(S.conj() * R, axis=0) - blocks.times(AhQ, S).conj())
    )


def _diagonal_mean(A: Budgeted, samples: Array, inflation: float = 1.0) -> Mean:
    sizes = np.abs(samples).max(axis=1).astype(np.float64)
    bias = _ROUNDING * eps(A.dtype) * (sizes + sizes.max()) + A.accuracy * norm(sizes)
    return in_precision_of(Mean.of(samples, bias, inflation), A.dtype)
