"""The factors of a table, and the dependences among their levels, as a Gram matrix shows them.

A *factor* is a run of columns that are orthogonal to each other, as the indicators of a categorical
variable are. A covariate is a factor with one level.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components

from randnla.core.types import Array, Sparse, eps
from randnla.operators.views.row_balance import row_sums

ROUNDING = 64  # eps of a diagonal entry: what a sum along its row may be off by


def find_factors(G: Sparse, most: int) -> Array | None:
    """Return where each factor starts, and the order of G; or ``None`` if there are over `most`.

    G is in canonical CSR form.
    """
    n = G.shape[0]
    rows = np.repeat(np.arange(n, dtype=G.indices.dtype), np.diff(G.indptr))
    diagonal = np.flatnonzero(G.indices == rows)
    columns = G.indices[diagonal]
    has_left = diagonal > G.indptr[columns]
    nearest = np.full(n, -1)  # the last column before each that is not orthogonal to it
    nearest[columns[has_left]] = G.indices[diagonal[has_left] - 1]
    reach = np.maximum.accumulate(nearest)
    starts = [0]
    while starts[-1] < n:
        if len(starts) > most:
            return None
        starts.append(int(np.searchsorted(reach, starts[-1])))
    return np.array(starts)


class FactorPairs:
    """The graphs that join the levels of two factors wherever they share a row, for every pair.

    Column i has a vertex for each factor g, whose edges are the entries of G in row i and the
    columns of g. So the graphs together are G itself, with each row cut into pieces.

    Attributes
    ----------
    degrees
        Those of the vertices, with a row for each column and a column for each factor.
    """

    def __init__(self, G: Sparse, starts: Array) -> None:
        n = G.shape[0]
        count = len(starts) - 1
        index = np.int32 if max(n * count, G.nnz) < 2**31 else np.int64
        self._factor = np.repeat(np.arange(count, dtype=index), np.diff(starts))
        ends = np.repeat(self._factor, np.diff(G.indptr))
        ends += G.indices * index(count)
        cuts = np.append(_cuts(G, starts[:-1]).ravel(), G.nnz).astype(index)
        self._links = csr_array((G.data, ends, cuts), (n * count, n * count))
        self.degrees = np.diff(cuts).reshape(n, count)

    def null_vectors(self, diagonal: Array) -> Sparse:
        """Return a column for each component whose levels of the two factors cover the same rows.

        It is 1 on the levels of one factor and −1 on those of the other. They may be dependent.
        """
        links = self._links
        n, count = self.degrees.shape
        sums = row_sums(links, links.data).reshape(n, count)
        is_covered = np.abs(sums - diagonal[:, None]) < ROUNDING * eps(sums.dtype) * diagonal[:, None]
        is_covered[np.arange(n), self._factor] = False
        if not is_covered.any():
            return csc_array((n, 0))
        graph = csr_array((links.data.real, links.indices, links.indptr), links.shape)
        components, labels = connected_components(graph, connection="strong")
        is_null = np.ones(components, bool)
        is_null[labels[~is_covered.ravel()]] = False
        vertices = np.flatnonzero(is_null[labels])
        rows, partners = np.divmod(vertices, count)
        signs = np.where(partners > self._factor[rows], 1.0, -1.0)
        columns = (np.cumsum(is_null) - 1)[labels[vertices]]
        return csc_array((signs, (rows, columns)), (n, np.count_nonzero(is_null)))


def _cuts(G: Sparse, columns: Array) -> Array:
    """Return, for each row and each of `columns`, the place of its first entry from there on."""
    n = G.shape[0]
    offsets = np.arange(n, dtype=np.int32 if n * n < 2**31 else np.int64) * n
    keys = np.repeat(offsets, np.diff(G.indptr))
    keys += G.indices
    return np.searchsorted(keys, offsets[:, None] + columns.astype(offsets.dtype))
