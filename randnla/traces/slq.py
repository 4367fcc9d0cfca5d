"""tr f(A) for a Hermitian A, by stochastic Lanczos quadrature."""

import math
from abc import ABC, abstractmethod

import scipy.linalg
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.lanczos import Lanczos
from randnla.core.checks import check_count, check_tolerance
from randnla.core.fields import choice, component, count
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.kernels.blas import quiet_blas
from randnla.lowrank.range_finders import KrylovRF, RangeFinder
from randnla.norms.estimate import Estimate
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.basis import Basis
from randnla.operators.hermitian import Hermitian, as_square, check_dense_symmetry, check_symmetry
from randnla.operators.views import Counted
from randnla.traces.base import judged
from randnla.traces.matrix_function import Function, check_function
from randnla.traces.quadrature import QuadratureEstimate, Rules, SpectralDensity
from randnla.traces.samples import Mean, draw_probes, on_sphere

_BATCH = 32
_MOST_STEPS = 1024
_MOST_PROBES = 2**14
_MOST_EXACT = 4000  # the largest order at which LAPACK may be the way to a tolerance


class SpectralSumEstimator(ABC):
    """A way to estimate tr f(A) = Σ f(λᵢ), for a Hermitian A."""

    @abstractmethod
    def __call__(
        self,
        A: Operator,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Do as a `TraceEstimator` does. `f` takes arrays; `matvecs` counts products with A."""


@frozen(kw_only=True)
class DirectSpectralSum(SpectralSumEstimator):
    """Sum over LAPACK's eigenvalues. A full factorisation: a matrix-free A takes n products."""

    @override
    def __call__(
        self,
        A: MatrixLike,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> QuadratureEstimate:
        spectrum = self.spectrum(A, matvecs=matvecs)
        mean, more = (
            spectrum._mean(check_function(f))[0],
            {"kind": QuadratureEstimate, "spectrum": spectrum},
        )
        return judged(self, mean, spectrum.matvecs, check_tolerance(tol), is_exact=True, **more)

    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the eigenvalues, as a measure."""
        A = as_square(A)
        H, cost = dense_hermitian(A, matvecs)
        w = scipy.linalg.eigvalsh(H, overwrite_a=True, check_finite=False)
        return SpectralDensity.of(Rules.exact(w, 2), None, A.dtype, cost, self)


def dense_hermitian(A: Operator, matvecs: int | None) -> tuple[Array, int]:
    """Return a checked copy, and the products that it took."""
    n = A.shape[0]
    cost = n if A.stored_entries is None else 0
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(cost, 1))
    require_memory(3 * n * n, A.dtype, f"Factoring a {n}×{n} matrix", "Use SLQ.")
    check_dense_symmetry(H := A.toarray(), A)
    return H, cost


@frozen(kw_only=True)
class _Quadrature(SpectralSumEstimator):
    probes: int | None = count(None, minimum=2)
    steps: int | None = count(None)

    @abstractmethod
    def _sampler(self, A: Operator, rng: Generator) -> "_Sampler":
        """Return the state of one call."""

    @override
    def __call__(
        self,
        A: MatrixLike,
        f: Function,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> QuadratureEstimate:
        A, f, tol = as_square(A), check_function(f), check_tolerance(tol)
        sampler = self._sampler(A, as_generator(rng))
        most, n = math.inf if matvecs is None else check_count(matvecs, "matvecs", 2), A.shape[0]
        limit = self.probes or (_MOST_PROBES if tol or matvecs else _BATCH)
        sampler.start(f, limit, self.steps, most, tol)
        while sampler.count < limit and (room := (most - sampler.matvecs) / sampler.steps) >= 1:
            if tol is not None:
                mean = sampler.spectrum(self)._mean(f)[0]
                if mean.meets(tol):
                    break
                wanted = _probes_for(mean, tol) * sampler.count
                if wanted * sampler.steps > n and n <= min(_MOST_EXACT, most - sampler.matvecs):
                    exact = DirectSpectralSum()(A, f)
                    return exact._with(matvecs=exact.matvecs + sampler.matvecs, algorithm=self)
                if wanted == math.inf:
                    break
                room = min(room, sampler.count, max(8, wanted - sampler.count))
            sampler.add(int(min(room, limit - sampler.count)))
        spectrum = sampler.spectrum(self)
        return judged(
            self,
            spectrum._mean(f)[0],
            spectrum.matvecs,
            tol,
            kind=QuadratureEstimate,
            spectrum=spectrum,
        )

    def spectrum(
        self, A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
    ) -> SpectralDensity:
        """Return the nodes and weights, for no function in particular: by default, 64 deep."""
        sampler = self._sampler(as_square(A), as_generator(rng))
        most = math.inf if matvecs is None else check_count(matvecs, "matvecs", 2)
        steps = self.steps or int(min(64, 2 * math.sqrt(most), most // 2 if matvecs else most))
        probes = self.probes or (_BATCH if matvecs is None else max(2, matvecs // steps))
        sampler.start(None, probes, steps, most, None)
        sampler.add(int(min(probes - sampler.count, (most - sampler.matvecs) / sampler.steps)))
        return sampler.spectrum(self)


@frozen(kw_only=True)
class SLQ(_Quadrature):
    """Average Gauss quadratures of zᴴf(A)z, with all probes z advancing together: the usual choice.

    The interval covers the quadrature's error, which is extrapolated from how the rules converge. A
    Ritz value at which f is not finite raises. If meeting `tol` would take more than n products,
    and n is at most 4,000, it copies A for `DirectSpectralSum` instead.

    Parameters
    ----------
    probes
        By default 32, or as many as `matvecs` or `tol` call for; with those, this is the most.
    steps
        The depth. By default it grows until the quadrature's error is small beside the sampling
        error.
    distribution
        As for `GirardHutchinson`.

    References
    ----------
    Ubaru, Chen and Saad (2017). Fast estimation of tr(f(A)) via stochastic Lanczos quadrature.
    Murray et al. (2023), §5.3.3.
    """

    distribution: str = choice("rademacher", "gaussian", "sphere")

    @override
    def _sampler(self, A: Operator, rng: Generator) -> "_Sampler":
        return _Sampler(A, self.distribution, None, 0, rng)


@frozen(kw_only=True)
class DeflatedSLQ(_Quadrature):
    """`SLQ` with the leading directions summed one by one: for a few eigenvalues that dominate f.

    It is unbiased however rough those directions are.

    Parameters
    ----------
    probes, steps
        As for `SLQ`.
    rank, rf
        How many directions to take out, and how to find those of the largest magnitude.

    References
    ----------
    Chen and Hallman (2023). Krylov-aware stochastic trace estimation. Murray et al. (2023), §5.3.3.
    """

    rank: int = count(16)
    rf: RangeFinder = component(RangeFinder, KrylovRF(depth=3))

    @override
    def _sampler(self, A: Operator, rng: Generator) -> "_Sampler":
        counted, k = Counted(Hermitian(A, None)), min(self.rank, A.shape[0] - 1)
        Q = blocks.adopt(self.rf(counted, k, rng=rng), A, "rf") if k else None
        return _Sampler(A, "gaussian", Q, counted.matvecs, rng)


class _Sampler:
    """The rules so far. The first batch, with any deflated directions, settles the depth."""

    def __init__(
        self, A: Operator, distribution: str, Q: Array | None, matvecs: int, rng: Generator
    ) -> None:
        self._A, self._distribution, self._Q, self._rng = A, distribution, Q, rng
        self.matvecs, self.count, self.steps = matvecs, 0, 0
        self._batches: list[Rules] = []
        self._summed: Rules | None = None

    def start(
        self, f: Function | None, limit: int, steps: int | None, most: float, tol: float | None
    ) -> None:
        """Run the first batch, for so many steps or until that is deep enough for `f`."""
        rank, room = 0 if self._Q is None else self._Q.shape[1], most - self.matvecs
        affordable = room / steps - rank if steps else max(2, math.sqrt(max(room, 0)) / 3)
        self.count = int(min(limit, _BATCH, affordable))
        if self.count < 2 or room < self.count + rank:
            least = self.matvecs + (2 + rank) * (steps or 1)
            raise ValueError(f"matvecs must be at least {least} for these settings, not {most}")
        deepest, spent = steps or int(min(_MOST_STEPS, room / (self.count + rank))), self.matvecs
        runs = [
            self._lanczos(self._probes(self.count)),
            *([] if self._Q is None else [self._lanczos(self._Q)]),
        ]
        self._check_symmetry(runs)
        depth = deepest if steps else min(8, deepest)
        while True:
            with quiet_blas(self._A.stored_entries):
                for lanczos in runs:
                    lanczos.advance(depth - lanczos.steps)
            self._batches, self._summed = [Rules.of(runs[0])], Rules.of(runs[1]) if rank else None
            self.steps, self.matvecs = (
                runs[0].steps,
                spent + sum(run.steps * len(run.lengths) for run in runs),
            )
            if (
                f is None
                or depth == deepest
                or self._is_deep_enough(f, min(limit, room / depth), tol)
            ):
                return
            depth = min(deepest, depth + depth // 2)

    def add(self, count: int) -> None:
        """Run more probes to the same depth."""
        for done in range(0, count, _BATCH):
            lanczos = self._lanczos(self._probes(width := min(_BATCH, count - done)))
            with quiet_blas(self._A.stored_entries):
                lanczos.advance(self.steps)
            self._batches.append(Rules.of(lanczos))
            self.count, self.matvecs = self.count + width, self.matvecs + width * lanczos.steps

    def spectrum(self, algorithm: object) -> SpectralDensity:
        rules = Rules.joined(self._batches)
        return SpectralDensity.of(rules, self._summed, self._A.dtype, self.matvecs, algorithm)

    def _is_deep_enough(self, f: Function, probes: float, tol: float | None) -> bool:
        mean, truncation = self.spectrum(None)._mean(f)
        sampling = mean.spread * math.sqrt(self.count / probes)
        goal = max(
            sampling / 3, (tol / 4 if tol else 1e-6) * abs(mean.value), mean.bias - truncation
        )
        return bool(truncation <= goal)

    def _probes(self, count: int) -> Array:
        n = self._A.shape[0]
        require_memory(5 * n * count, self._A.dtype, f"A batch of {count} probes")
        Z = draw_probes(self._distribution, (n, count), self._A.dtype, self._rng)
        if self._Q is None:
            return Z
        Q = Basis.of(self._Q)
        return on_sphere(Q.project_out(Q.project_out(Z)), n - Q.width)

    def _lanczos(self, Z: Array) -> Lanczos:
        return Lanczos(self._A.dot, Z, self._A._recurrence)

    def _check_symmetry(self, runs: list[Lanczos]) -> None:
        """Take the first step, and recover from it the products of a few of the vectors."""
        starts, images = [], []
        for lanczos in runs:
            starts.append(Z := lanczos.vectors(c := min(8, len(lanczos.lengths))))
            lanczos.advance(1)
            alpha, beta = (self._A._finite(x[:c, 0]) for x in lanczos.coefficients())
            images.append(blocks.add(blocks.scale(Z, alpha), lanczos.vectors(c), beta))
        check_symmetry(blocks.join(*starts) * len(Z) ** 0.5, blocks.join(*images), self._A._name)


def _probes_for(mean: Mean, tol: float) -> float:
    """Return by what factor the probes must grow to meet `tol`."""
    room = tol * abs(mean.value) - mean.bias
    return float(min(2.1 * mean.spread / room, 1e9) ** 2) if room > 0 else math.inf
