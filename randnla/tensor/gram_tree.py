"""Drawing a row a of a matrix in proportion to |a·x|², in time logarithmic in the rows.

References
----------
Bharadwaj, Malik, Murray, Grigori, Buluç and Demmel (2023). Fast exact leverage score sampling from
Khatri–Rao products with applications to tensor decomposition.
"""

import numpy as np
from numpy.random import Generator

from randnla.backend.threads import spans
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array

_FAN = 8
_LEAF = 256
_GROUP = 2048  # samples at a time


class GramTree:
    """The Gram matrices of ever longer runs of the rows of `F`, with columns of unit length."""

    def __init__(self, F: Array) -> None:
        self.F = F.astype(np.result_type(F, np.float64))
        lengths = column_norms(F)
        unit = unit_scale(lengths, self.F.dtype)
        self.F *= unit
        # The power of two alone would jump at a length of 1, which is the commonest.
        self.F *= ratio(1.0, lengths * unit)
        self._leaf = max(_LEAF, F.shape[1])
        runs = (self.F[a:b] for a, b in spans(len(F), self._leaf))
        self._levels = [np.array([run.conj().T @ run for run in runs])]
        while len(level := self._levels[0]) > 1:
            self._levels.insert(0, np.add.reduceat(level, np.arange(0, len(level), _FAN)))
        self.gram = self._levels[0][0]

    def draw(self, X: Array, rng: Generator) -> Array:
        """Return an index for each row x of `X`."""
        nodes = np.zeros(len(X), np.intp)
        for level in [*self._levels[1:], None]:
            order = np.argsort(nodes, kind="stable")
            darts = rng.random(len(X))
            fan = self._leaf if level is None else _FAN
            for group in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
                first = nodes[group[0]] * fan
                children = slice(first, first + fan)
                for a, b in spans(len(group), _GROUP):
                    x = X[group[a:b]]
                    weights = (
                        np.abs(x @ self.F[children].T) ** 2
                        if level is None
                        else forms(x, level[children])
                    )
                    nodes[group[a:b]] = first + pick(weights, darts[group[a:b]])
        return nodes


def forms(X: Array, G: Array) -> Array:
    """Return xᴴGx for each row x of `X` and each matrix of the stack `G`."""
    images = (X @ G.reshape(-1, G.shape[2]).T).reshape(len(X), len(G), -1)
    return np.maximum(np.einsum("sgr,sr->sg", images, X.conj()).real, 0)


def pick(weights: Array, darts: Array) -> Array:
    """Turn a uniform number for each row of weights into a column, drawn in proportion to them."""
    totals = np.cumsum(weights, axis=1)
    return np.argmax(totals > darts[:, None] * totals[:, -1:], axis=1)
