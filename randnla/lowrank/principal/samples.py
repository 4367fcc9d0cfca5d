"""The matrix that PCA gives its SVD: centred data, whose centre need not be known yet."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from randnla.core.types import Array
from randnla.operators.base import Operator
from randnla.operators.views.centered import Centered, Centre

_HELD_BY_THE_VIEW = "_A", "_mu", "_D", "_norms", "_has_small_mean"


class Samples(Centered):
    """`centered` data, whose means are found by the first use that needs them.

    A pass that finds them on its way, as squaring does, spares their passes by `set_moments`.
    """

    def __init__(self, X: Operator, *, scale: bool) -> None:
        Operator.__init__(self, X.dtype, X.shape, X.name)
        self.original = X
        self.scale = scale
        self.stored_entries = X.stored_entries
        self.medium = X.medium
        self.accuracy = X.accuracy
        self._known_scores: tuple[Array, Callable[[], Array]] | None = None

    @cached_property
    def moments(self) -> tuple[Centre, Array | None]:
        """The centre, and the norms of the centred columns if they are known."""
        return Centre.of(self.original, scale=self.scale)

    def set_moments(self, centre: Centre, norms: Array) -> None:
        """Take these for the `moments`."""
        self.moments = centre, norms
        self.__dict__.pop("_view", None)

    def set_scores(self, Vh: Array, scores: Callable[[], Array]) -> None:
        """Note a quicker or a better way to the `scores` along these very axes."""
        self._known_scores = _signature(Vh), scores

    def scores(self, Vh: Array) -> Array:
        """Return the coordinates of the samples along some axes."""
        if self._known_scores is not None:
            signature, scores = self._known_scores
            if np.array_equal(signature, _signature(Vh)):
                return scores()
        return self @ Vh.conj().T

    @cached_property
    def _view(self) -> Centered:
        return Centered(self.original, *self.moments)

    def __getattr__(self, name: str) -> Any:
        """Make what the inherited hooks work on, when the first of them is called."""
        if name not in _HELD_BY_THE_VIEW:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._view, name)


def _signature(Vh: Array) -> Array:
    """Return a number for each axis, which shows a change in it without the cost of a copy."""
    weights = np.sqrt(np.arange(1, Vh.shape[1] + 1)).astype(Vh.dtype)
    return np.asarray(np.einsum("ij,j->i", Vh, weights))
