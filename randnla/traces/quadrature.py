"""The quadrature rules of some probes, which serve for any function of the matrix."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.lanczos import Lanczos, gauss_rule
from randnla.core.checks import as_array, check_real
from randnla.core.results import Result, allow_deferred, with_numpy
from randnla.core.types import Array, ArrayLike, DType, eps
from randnla.norms.estimate import Estimate
from randnla.traces.base import UNBOUNDED, judged
from randnla.traces.matrix_function import Function, blur, check_function, evaluate
from randnla.traces.samples import Mean
from randnla.traces.unseen import Room, Unseen

_SAFETY = 1.5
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

    @classmethod
    def of(cls, lanczos: Lanczos) -> "Rules":
        """Take the rules so far. A column that has finished has its exact rule at every depth."""
        alpha, beta = lanczos.coefficients()
        s = lanczos.steps
        both = np.zeros((2, 3, len(alpha), s))
        for level, depth in enumerate((min(s - 1, -(-s // 4)), min(s - 1, -(-s // 2)), s)):
            if depth:
                both[:, level, :, :depth] = gauss_rule(alpha[:, :depth], beta[:, :depth])
        both[:, :2, beta[:, -1] == 0] = both[:, 2:, beta[:, -1] == 0]
        recurrence = None if lanczos.is_finished else (alpha, beta)
        return cls(both[0], both[1] * lanczos.lengths[:, None] ** 2, recurrence)

    @classmethod
    def exact(cls, w: Array, copies: int) -> "Rules":
        """Give each eigenvalue weight 1."""
        nodes = np.broadcast_to(w.astype(np.float64), (3, copies, len(w)))
        return cls(nodes, np.ones(nodes.shape))

    @classmethod
    def joined(cls, parts: Sequence["Rules"]) -> "Rules":
        """Put the rules of several batches together."""
        steps = max(part.nodes.shape[2] for part in parts)
        padded = (
            [np.pad(x, ((0, 0), (0, 0), (0, steps - x.shape[2]))) for x in part[:2]]
            for part in parts
        )
        nodes, weights = (np.concatenate(arrays, axis=1) for arrays in zip(*padded, strict=True))
        return cls(nodes, weights, parts[0].recurrence)

    def unfinished(self) -> tuple[Array, Array, Array, Array] | None:
        """Return α, β, the nodes and ‖z‖² of the vectors of the first batch that are going on."""
        if self.recurrence is None:
            return None
        alpha, beta = np.atleast_2d(*self.recurrence)
        going = np.flatnonzero(beta[:, -1])
        nodes, weights = (part[2, going, : alpha.shape[1]] for part in (self.nodes, self.weights))
        return alpha[going], beta[going], nodes, weights.sum(axis=1)

    def integrate(
        self, f: Function, dtype: DType, unseen: Unseen | None, marks: Sequence[float]
    ) -> tuple[Array, float, float]:
        """Return each vector's form, and the truncation and rounding errors of their sum.

        The truncation error is what is left of a series whose terms are the changes as the depth
        doubles, if they go on falling as they have. That overstates a geometric convergence. It is
        at least what the rules may not have seen.
        """
        used = self.weights > 0
        shift = 4 * blur(self.nodes, dtype)
        values = evaluate(f, self.nodes, used, dtype)
        quarter, half, whole = np.sum(self.weights * values, axis=2)
        weights = self.weights[2]
        nodes = self.nodes[2]
        moved = evaluate(
            f, nodes + shift * np.where(nodes < nodes.max() - shift, 1, -1), used[2], dtype
        )
        rounding = np.sum(
            weights * (np.abs(moved - values[2]) + _ROUNDING * eps(dtype) * np.abs(values[2]))
        )
        first = np.abs(half - quarter).sum()
        second = np.abs(whole - half).sum()
        hidden = 0.0
        if unseen and (rows := self.unfinished()):
            hidden = float(weights.sum()) * unseen.elsewhere(rows[0][0], rows[1][0], marks)[1]
        if max(second, hidden) <= rounding:
            return whole, 0.0, float(rounding + second)
        rate = min(second / first if first and used[0].any() else 1.0, _SLOWEST_RATE)
        left = _SAFETY * second * rate / (1 - rate) if second > rounding else second
        return whole, float(max(left, hidden)), float(rounding)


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
        """Merge the rules."""
        parts = [(sampled, sampled.nodes.shape[1]), *([] if summed is None else [(summed, 1)])]
        nodes = np.concatenate([rules.nodes[2].ravel() for rules, _ in parts])
        weights = np.concatenate([rules.weights[2].ravel() / count for rules, count in parts])
        order = np.flatnonzero(weights > 0)[np.argsort(nodes[weights > 0])]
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
        return judged(self.algorithm, self._mean(check_function(f))[0], self.matvecs, None)

    @with_numpy
    def count(self, low: float = -math.inf, high: float = math.inf) -> Estimate:
        """Estimate how many eigenvalues lie from `low` to `high`."""
        mean = self._mean(lambda x: (low <= x) & (x <= high), (low, high))[0]
        return judged(self.algorithm, mean, self.matvecs, None)

    @with_numpy
    def density(self, x: ArrayLike, width: float | None = None) -> Array:
        """Return the density at `x`, with integral 1, smoothed by a Gaussian of deviation `width`.

        The default is about the finest that the depth resolves.
        """
        if width is None:
            extent = max(np.ptp(self.nodes), _LEAST_EXTENT * np.abs(self.nodes).max()) or 1.0
            width = _SMOOTHING * extent / np.clip(self._sampled.nodes.shape[2], _SHALLOW, _DEEP)
        x = as_array(x, "x")
        width = check_real(width, "width", strict=True)
        with np.errstate(all="ignore"):
            values = [
                np.exp(-(((point - self.nodes) / width) ** 2) / 2) @ self.weights
                for point in x.flat
            ]
        return np.reshape(values, x.shape) / (self.weights.sum() * width * math.sqrt(2 * math.pi))

    def _mean(self, f: Function, marks: Sequence[float] = ()) -> tuple[Mean, float]:
        """Return the estimate, and the part of its bias that more steps would take away."""
        unseen = Unseen(f, room) if (room := self._room()) else None
        samples, truncation, rounding = self._sampled.integrate(f, self._dtype, unseen, marks)
        truncation = truncation / len(samples)
        rounding = rounding / len(samples)
        if self._summed is not None:
            head, *errors = self._summed.integrate(f, self._dtype, unseen, marks)
            samples = samples + head.sum()
            truncation = truncation + errors[0]
            rounding = rounding + errors[1]
        beyond = np.maximum(unseen.in_trace() - truncation, 0) if unseen else np.zeros(2)
        mean = Mean.of_forms(samples, truncation + rounding)
        spread = max(mean.spread, self._shortfall(f) / 2)
        below, above = beyond.tolist()
        return mean._replace(spread=spread, below=below, above=above), truncation

    def _shortfall(self, f: Function) -> float:
        """Return by how much the estimate falls short of counting f's extremes once in full.

        When one eigenvalue dominates and the probes all weigh it lightly, their spread is as much
        too small as their mean.
        """
        values = evaluate(f, self.nodes, self.weights > 0, self._dtype)
        deviations = values - values @ (self.weights / self.weights.sum())
        is_real = self.weights * self._sampled.nodes.shape[1] > _LEAST_WEIGHT
        parts = np.maximum([deviations, -deviations], 0)
        return float(np.max(parts[:, is_real].max(axis=1, initial=0) - parts @ self.weights))

    def _room(self) -> Room | None:
        """Return where eigenvalues may yet lie, unless every rule is exact."""
        parts = []
        probes = 1
        sampled = self._sampled.unfinished()
        if sampled:
            probes = len(sampled[3])
            parts.append((*sampled[:3], sampled[3] / probes))
        summed = self._summed and self._summed.unfinished()
        if summed:
            parts.append(summed)
        if not parts:
            return None
        alpha, beta, nodes, shares = map(np.concatenate, zip(*parts, strict=True))
        return Room(alpha, beta, nodes, shares, probes)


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
