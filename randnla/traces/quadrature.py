"""The quadrature rules of some probes, which serve for any function of the matrix."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.lanczos import Lanczos, gauss_rule
from randnla.core.checks import as_array, check_real
from randnla.core.results import Result, allow_deferred, fields_of, with_numpy
from randnla.core.types import Array, ArrayLike, DType, eps
from randnla.norms.estimate import Estimate
from randnla.traces.base import UNBOUNDED, as_estimate
from randnla.traces.matrix_function import Function, check_function, evaluate, perturbed
from randnla.traces.samples import Mean
from randnla.traces.unseen import Christoffel, UnseenMass

_SAFETY = 1.5  # times the extrapolated error of truncation
_LEAST_WEIGHT = 0.01  # in one probe; a lighter node may be only passing through a gap
_ROUNDING = 32  # eps: the error of a term of a rule, besides that from its node
_SLOWEST_RATE = 0.95  # a cap on the ratio of successive changes, which keeps their sum finite
_LEAST_EXTENT = 1e-3  # of the largest node, so that a single cluster is still given a width
# By default a density is smoothed over so many mean gaps between nodes, at a depth in this range.
_SMOOTHING = 1.2
_SHALLOW = 10
_DEEP = 100


class Rules(NamedTuple):
    """For each vector z, Gauss rules for zᴴf(A)z at a quarter, half and all of the steps."""

    nodes: Array  # 3 × vectors × steps, padded by nodes of weight zero
    weights: Array
    recurrence: tuple[Array, Array] | None = None  # α and β of the first batch, if not finished

    @property
    def width(self) -> int:
        """The number of vectors."""
        return int(self.nodes.shape[1])

    @property
    def steps(self) -> int:
        """The number of nodes in the deepest rules."""
        return int(self.nodes.shape[2])

    @classmethod
    def of(cls, lanczos: Lanczos) -> "Rules":
        """Take the rules so far."""
        alpha, beta = lanczos.coefficients()
        s = lanczos.steps
        nodes = np.zeros((3, len(alpha), s))
        weights = np.zeros((3, len(alpha), s))
        depths = [min(s - 1, math.ceil(s / 4)), min(s - 1, math.ceil(s / 2)), s]
        for level, depth in enumerate(depths):
            if depth:
                rule = gauss_rule(alpha[:, :depth], beta[:, :depth])
                nodes[level, :, :depth], weights[level, :, :depth] = rule

        # A vector that has found an invariant subspace has its exact rule at every depth.
        is_finished = beta[:, -1] == 0
        nodes[:2, is_finished] = nodes[2, is_finished]
        weights[:2, is_finished] = weights[2, is_finished]

        recurrence = None if lanczos.is_finished else (alpha, beta)
        return cls(nodes, weights * lanczos.lengths[:, None] ** 2, recurrence)

    @classmethod
    def exact(cls, w: Array, copies: int) -> "Rules":
        """Give each eigenvalue weight 1."""
        nodes = np.broadcast_to(w.astype(np.float64), (3, copies, len(w)))
        return cls(nodes, np.ones(nodes.shape))

    @classmethod
    def joined(cls, parts: Sequence["Rules"]) -> "Rules":
        """Put the rules of several batches together."""
        steps = max(part.steps for part in parts)

        def padded(X: Array) -> Array:
            return np.pad(X, ((0, 0), (0, 0), (0, steps - X.shape[2])))

        nodes = np.concatenate([padded(part.nodes) for part in parts], axis=1)
        weights = np.concatenate([padded(part.weights) for part in parts], axis=1)
        return cls(nodes, weights, parts[0].recurrence)

    def unfinished(self) -> Christoffel | None:
        """Return the recurrences of the first batch that go on, with ‖z‖² as their shares."""
        if self.recurrence is None:
            return None
        alpha, beta = np.atleast_2d(*self.recurrence)
        going = np.flatnonzero(beta[:, -1])
        nodes = self.nodes[2, going, : alpha.shape[1]]
        weights = self.weights[2, going, : alpha.shape[1]]
        return Christoffel(alpha[going], beta[going], nodes, weights.sum(axis=1), 1)

    def integrate(
        self, f: Function, dtype: DType, unseen: UnseenMass | None, marks: Sequence[float]
    ) -> tuple[Array, float, float]:
        """Return each vector's form, and the truncation and rounding errors of their sum."""
        used = self.weights > 0
        values = evaluate(f, self.nodes, used, dtype)
        quarter, half, whole = np.sum(self.weights * values, axis=2)

        # Rounding moves each node, and then each term.
        weights = self.weights[2]
        moved = evaluate(f, perturbed(self.nodes[2], dtype), used[2], dtype)
        errors = np.abs(moved - values[2]) + _ROUNDING * eps(dtype) * np.abs(values[2])
        rounding = np.sum(weights * errors)

        # Rules can agree and all be wrong. One recurrence shows by how much.
        hidden = 0.0
        going = self.unfinished()
        if unseen and going:
            _, in_form = unseen.at_regular_places(going.alpha[0], going.beta[0], marks)
            hidden = float(weights.sum()) * in_form

        first_change = np.abs(half - quarter).sum()
        last_change = np.abs(whole - half).sum()
        if max(last_change, hidden) <= rounding:
            return whole, 0.0, float(rounding + last_change)

        # Sum the changes still to come as the depth doubles, if they go on falling as they have.
        # That overstates a geometric convergence.
        truncation = last_change
        if last_change > rounding:
            rate = _SLOWEST_RATE
            if first_change and used[0].any():
                rate = min(last_change / first_change, rate)
            truncation = _SAFETY * last_change * rate / (1 - rate)
        return whole, float(max(truncation, hidden)), float(rounding)


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SpectralDensity(Result):
    """A discrete measure that stands for the eigenvalues of A. Using it takes no more products.

    Attributes
    ----------
    nodes, weights
        tr f(A) ≈ Σ weights·f(nodes). The nodes ascend, and the weights sum to n.
    matvecs, algorithm
        The products that it took; the object that computed it.
    """

    nodes: Array
    weights: Array
    matvecs: int
    algorithm: Any
    _sampled: Rules  # of probes, whose forms are averaged
    _summed: Rules | None  # of deflated directions, whose forms are added
    _dtype: DType

    @classmethod
    def _of(
        cls, sampled: Rules, summed: Rules | None, dtype: DType, matvecs: int, algorithm: object
    ) -> "SpectralDensity":
        """Merge the deepest rules into one measure."""
        nodes = sampled.nodes[2].ravel()
        weights = sampled.weights[2].ravel() / sampled.width
        if summed is not None:
            nodes = np.append(nodes, summed.nodes[2])
            weights = np.append(weights, summed.weights[2])
        used = np.flatnonzero(weights > 0)
        order = used[np.argsort(nodes[used])]
        return cls(
            nodes=nodes[order],
            weights=weights[order],
            matvecs=matvecs,
            algorithm=algorithm,
            sampled=sampled,
            summed=summed,
            dtype=dtype,
        )

    @with_numpy
    def trace(self, f: Function) -> Estimate:
        """Estimate tr f(A). The interval allows for the depth, which may have suited another f."""
        mean = self._mean(check_function(f))[0]
        return as_estimate(self.algorithm, mean, self.matvecs)

    @with_numpy
    def count(self, low: float = -math.inf, high: float = math.inf) -> Estimate:
        """Estimate how many eigenvalues lie from `low` to `high`."""
        mean = self._mean(lambda x: (low <= x) & (x <= high), (low, high))[0]
        return as_estimate(self.algorithm, mean, self.matvecs)

    @with_numpy
    def density(self, x: ArrayLike, width: float | None = None) -> Array:
        """Return the density at `x`, with integral 1, smoothed by a Gaussian of deviation `width`.

        The default is about the finest that the depth resolves.
        """
        if width is None:
            extent = max(np.ptp(self.nodes), _LEAST_EXTENT * np.abs(self.nodes).max()) or 1.0
            width = _SMOOTHING * extent / np.clip(self._sampled.steps, _SHALLOW, _DEEP)
        x = as_array(x, "x")
        width = check_real(width, "width", strict=True)
        with np.errstate(all="ignore"):
            values = [
                np.exp(-(((point - self.nodes) / width) ** 2) / 2) @ self.weights
                for point in x.flat
            ]
        return np.reshape(values, x.shape) / (self.weights.sum() * width * math.sqrt(2 * math.pi))

    def _mean(self, f: Function, marks: Sequence[float] = ()) -> tuple[Mean, float]:
        """Return the estimate, and the part of its bias that more steps would take away.

        `marks` are places at which f is known to change.
        """
        christoffel = self._christoffel()
        unseen = UnseenMass(f, christoffel) if christoffel else None

        # The probes' forms are averaged, and those of a deflated space are added to each.
        samples, truncation, rounding = self._sampled.integrate(f, self._dtype, unseen, marks)
        truncation /= len(samples)
        rounding /= len(samples)
        if self._summed is not None:
            forms, its_truncation, its_rounding = self._summed.integrate(
                f, self._dtype, unseen, marks
            )
            samples = samples + forms.sum()
            truncation += its_truncation
            rounding += its_rounding
        mean = Mean.of_forms(samples, truncation + rounding)
        mean = mean._replace(spread=max(mean.spread, self._shortfall(f) / 2))

        # Eigenvalues beside a singularity of f may add more, on one side.
        if unseen:
            below, above = np.maximum(unseen.in_trace() - truncation, 0).tolist()
            mean = mean._replace(below=below, above=above)
        return mean, truncation

    def _shortfall(self, f: Function) -> float:
        """Return by how much the estimate falls short of counting f's extremes once in full.

        When one eigenvalue dominates and the probes all weigh it lightly, their spread is as much
        too small as their mean.
        """
        values = evaluate(f, self.nodes, self.weights > 0, self._dtype)
        deviations = values - values @ (self.weights / self.weights.sum())
        is_eigenvalue = self.weights * self._sampled.width > _LEAST_WEIGHT
        # One row for the deviations upwards, and one for those downwards.
        parts = np.maximum([deviations, -deviations], 0)
        extremes = parts[:, is_eigenvalue].max(axis=1, initial=0)
        return float(np.max(extremes - parts @ self.weights))

    def _christoffel(self) -> Christoffel | None:
        """Return where eigenvalues may yet lie, unless every rule is exact."""
        sampled = self._sampled.unfinished()
        summed = self._summed.unfinished() if self._summed else None
        if sampled is None:
            return summed
        probes = len(sampled.shares)
        sampled = sampled._replace(shares=sampled.shares / probes, probes=probes)
        return sampled if summed is None else sampled.joined(summed)


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QuadratureEstimate(Estimate):
    """An `Estimate` of tr f(A), whose `spectrum` gives those of other functions for free.

    Attributes
    ----------
    spectrum
        The `SpectralDensity` that it was read from.
    """

    spectrum: SpectralDensity

    @override
    def __repr__(self) -> str:
        is_bounded = np.isfinite(self.interval()).all()
        return super().__repr__() + ("" if is_bounded else f"\n{UNBOUNDED}")


allow_deferred(QuadratureEstimate, "spectrum")


def with_spectrum(estimate: Estimate, spectrum: Any) -> QuadratureEstimate:
    """Give an estimate a `SpectralDensity`, or one that is `Deferred`."""
    return QuadratureEstimate(**fields_of(estimate) | {"spectrum": spectrum})
