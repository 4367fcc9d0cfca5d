"""Finding where a function, known only by its values, has a pole, a jump or an edge."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from randnla.core.types import Array

Sampled = Callable[[Array], Array]

_CELLS = 1024
_MOST_PLACES = 8
_ZOOM = 16
_ORDER = 4  # of the differences: at each zoom they fall 16⁴-fold if f is smooth, about 16 at a kink
_FALL = 8  # so a lesser fall than this marks a singularity
_NOISE = 1e-6  # of values that were computed in single precision


def tolerant(f: Callable[[Array], Any], inside: float) -> Sampled:
    """Have `f` give NaN where it would raise: it need be defined only around `inside`."""

    def attempt(x: Array) -> Array | None:
        try:
            return np.broadcast_to(np.real(f(x.copy())), x.shape).astype(float)
        except (ValueError, ArithmeticError):
            return None

    def fill(values: Array, x: Array, outwards: Array) -> None:
        """Find by bisection how far f goes along the indices `outwards`, and evaluate it there."""
        lengths = range(1, len(outwards) + 1)
        longest = bisect_left(lengths, True, key=lambda k: attempt(x[outwards[:k]]) is None)
        good = outwards[:longest]
        if len(good):
            values[good] = attempt(x[good])

    def sampled(x: Array) -> Array:
        values = attempt(x)
        if values is None:
            values = np.full(len(x), np.nan)
            order = np.argsort(x)
            fill(values, x, order[x[order] < inside][::-1])
            fill(values, x, order[x[order] >= inside])
        return values

    return sampled


def singularities(f: Sampled, low: float, high: float, resolution: float) -> list[float]:
    """Return the places at which f is still rough on a grid much finer than 1,024 cells."""
    x = np.linspace(low, high, _CELLS + 1)
    roughness = _roughness(f(x))

    # Keep the highest of its local maxima.
    padded = np.pad(roughness, _ORDER)
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * _ORDER + 1)
    peaks = np.flatnonzero((nearby.argmax(axis=1) == _ORDER) & (roughness > 0))
    roughest = peaks[np.argsort(-roughness[peaks])][:_MOST_PLACES]

    places = (_zoom(f, x[i], x[i + _ORDER], roughness[i], resolution) for i in roughest)
    return [place for place in places if place is not None]


def _zoom(f: Sampled, low: float, high: float, before: float, resolution: float) -> float | None:
    """Close in on the roughest place for as long as it stays rough, if it does so at all."""
    place = None
    while True:
        x = np.linspace(low, high, _ORDER * _ZOOM + 1)
        roughness = _roughness(f(x))
        i = int(roughness.argmax())
        if not roughness[i] or roughness[i] < before / _FALL < np.inf:
            return place
        low = x[i]
        high = x[i + _ORDER]
        before = roughness[i]
        place = float(low / 2 + high / 2)
        if high - low <= resolution:
            return place


def _roughness(y: Array) -> Array:
    """Return the differences over runs of points: infinite where f ceases to be finite."""
    runs = np.lib.stride_tricks.sliding_window_view(y, _ORDER + 1)
    differences = np.abs(np.diff(y, _ORDER))
    finite = np.isfinite(runs)
    differences = np.where(differences > _NOISE * np.abs(runs).max(axis=1), differences, 0)
    return np.where(finite.any(axis=1) & ~finite.all(axis=1), np.inf, differences)
