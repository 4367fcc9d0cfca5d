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

_FAN = 8  # children of a node
_LEAF = 256  # the fewest rows in a leaf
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

        # Each node holds the sum of its children. The root is the first level.
        self._leaf = max(_LEAF, F.shape[1])
        runs = (self.F[a:b] for a, b in spans(len(F), self._leaf))
        level = np.array([run.conj().T @ run for run in runs])
        self._levels = [level]
        while len(level) > 1:
            level = np.add.reduceat(level, np.arange(0, len(level), _FAN))
            self._levels.insert(0, level)
        self.gram = level[0]

    def draw(self, X: Array, rng: Generator) -> Array:
        """Return an index for each row x of `X`.

        Each x goes down from the root, to a child in proportion to xᴴGx, and at last to a row.
        """
        nodes = np.zeros(len(X), np.intp)
        for level in [*self._levels[1:], None]:
            uniforms = rng.random(len(X))
            fan = self._leaf if level is None else _FAN

            # Those that are at one node go on together.
            order = np.argsort(nodes, kind="stable")
            for group in np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1):
                first = nodes[group[0]] * fan
                children = slice(first, first + fan)
                for start, stop in spans(len(group), _GROUP):
                    part = group[start:stop]
                    if level is None:
                        weights = np.abs(X[part] @ self.F[children].T) ** 2
                    else:
                        weights = forms(X[part], level[children])
                    nodes[part] = first + pick(weights, uniforms[part])
        return nodes


def forms(X: Array, G: Array) -> Array:
    """Return xᴴGx for each row x of `X` and each matrix of the stack `G`."""
    images = (X @ G.reshape(-1, G.shape[2]).T).reshape(len(X), len(G), -1)
    return np.maximum(np.einsum("sgr,sr->sg", images, X.conj()).real, 0)


def pick(weights: Array, uniforms: Array) -> Array:
    """Turn a uniform number for each row of weights into a column, drawn in proportion to them."""
    totals = np.cumsum(weights, axis=1)
    return np.argmax(totals > uniforms[:, None] * totals[:, -1:], axis=1)
