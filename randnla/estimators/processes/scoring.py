"""Maximising a sampled likelihood, in few evaluations on all of the data.

Its gradient is not quite that of its value, so a line search could never end. Scoring needs none,
and stops when a quadratic model promises less than a small fraction of a nat.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import lsq_linear

from randnla.core.types import Array
from randnla.estimators.processes.covariance import Observations
from randnla.estimators.processes.sampled import Evaluation, SampledLikelihood

_LEAST_GAIN = 0.02  # nats
_DISTINCT = 0.5  # nats between two optima, for both to be followed further
_MOST_STEPS = 100
_MOST_RADIUS = 2.0  # of a step, in each logarithm
_POOR, _GOOD = 0.25, 0.75  # shares of the promised gain, which shrink and widen the next step
_LEAST_CURVATURE = 1e-3  # It gives a step to a hyperparameter that nothing depends on.
_MOST_FLATTENING = 0.25  # the least share of its curvature that a direction keeps
_MATTERS = 0.1  # the information about a hyperparameter that the data can tell something of
_THINNING = 4
_FEWEST_SAMPLES = 1500


class Optimum(NamedTuple):
    """Where a search has ended, and the fields of the `Evaluation` there."""

    theta: Array
    value: float
    error: float
    converged: bool

    @classmethod
    def of(cls, estimate: Evaluation, theta: Array) -> "Optimum":
        """Keep the numbers, and let go of the workspace."""
        return cls(theta, estimate.value, estimate.error, estimate.converged)


def maximise(
    kernel: Any, data: Observations, starts: list[Array], rng: Generator
) -> tuple[Optimum, SampledLikelihood]:
    """Climb from each start on a random part of the data, then on four times as much, and so on."""
    n = len(data.X)
    order = rng.permutation(n)
    sizes = [n]
    while sizes[-1] >= _THINNING * _FEWEST_SAMPLES:
        sizes.append(sizes[-1] // _THINNING)

    bounds = kernel.bounds
    starts = [np.clip(theta, *bounds.T) for theta in starts]
    for size in reversed(sizes):
        part = data.subset(np.sort(order[:size]))
        likelihood = SampledLikelihood.near(starts[0], kernel, part, rng)
        climbs = [climb(likelihood, theta, bounds) for theta in starts]
        climbs.sort(key=lambda end: -end.best.value)
        falls = -np.diff([end.best.value for end in climbs], prepend=np.inf)
        starts = [climbs[i].foothold for i in np.flatnonzero(falls > _DISTINCT)]
    return climbs[0].best, likelihood


class Climb(NamedTuple):
    """The end of a search, and where another on more data should begin.

    A feature that few samples find useless has its length scale sent off to where the likelihood is
    flat, and no search would bring it back. So `foothold` has each hyperparameter at the last value
    at which it mattered.
    """

    best: Optimum
    foothold: Array


def climb(likelihood: SampledLikelihood, theta: Array, bounds: Array) -> Climb:
    """Take scoring steps in a trust region. It gives up where the iteration does not converge."""
    best, model = _examined(likelihood, theta, -np.inf)
    foothold = theta
    radius = _MOST_RADIUS
    for _ in range(_MOST_STEPS):
        if model is None:
            break
        foothold = np.where(model.information.diagonal() > _MATTERS, best.theta, foothold)
        low, high = np.clip(bounds.T - best.theta, -radius, radius)
        step = model.best_step(low, high)
        gain = model.gain(step)
        if gain < _LEAST_GAIN:
            return Climb(best, foothold)

        trial, trial_model = _examined(likelihood, best.theta + step, best.value)
        share = (trial.value - best.value) / gain
        if share < _POOR:
            radius = np.abs(step).max() / 4
        elif share > _GOOD:
            radius = min(2 * radius, _MOST_RADIUS)
        if share > 0:
            best = trial
            model = trial_model and trial_model.corrected(step, model)
        elif not trial.converged:
            break
    return Climb(best._replace(converged=False), foothold)


class _Model(NamedTuple):
    """The likelihood near a point, as a concave quadratic."""

    gradient: Array
    information: Array

    def gain(self, step: Array) -> float:
        return float(self.gradient @ step - step @ self.information @ step / 2)

    def corrected(self, step: Array, before: "_Model") -> "_Model":
        """Flatten it along the last step, if the gradient fell by less than either end foretold.

        The information overstates the curvature of a model that does not fit the data.
        """
        slope = self.information @ step
        foretold = min(step @ slope, step @ before.information @ step)
        seen = step @ (before.gradient - self.gradient)
        if not (foretold > 0 and seen < foretold):
            return self
        excess = 1 - max(seen / foretold, _MOST_FLATTENING)
        change = excess * np.outer(slope, slope) / (step @ slope)
        return _Model(self.gradient, self.information - change)

    def best_step(self, low: Array, high: Array) -> Array:
        """Maximise the gain within a box, as a problem of bounded least squares."""
        w, V = np.linalg.eigh(self.information)
        roots = np.sqrt(np.maximum(w, _LEAST_CURVATURE))
        box = low, np.maximum(high, np.nextafter(low, np.inf))
        return lsq_linear((V * roots).T, self.gradient @ V / roots, box, method="bvls").x


def _examined(
    likelihood: SampledLikelihood, theta: Array, to_beat: float
) -> tuple[Optimum, _Model | None]:
    """Evaluate, and differentiate only if the search can go on from here."""
    estimate = likelihood.at(theta)
    point = Optimum.of(estimate, theta)
    if not (estimate.converged and estimate.value > to_beat):
        return point, None
    gradient, V = estimate.derivatives()
    return point, _Model(gradient, estimate.information(V))
