"""The pattern of a sparse matrix: the order in which to eliminate it, and the fill that leaves."""

import math

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, triu
from scipy.sparse.csgraph import connected_components, maximum_flow
from scipy.sparse.linalg import spilu

from randnla.core.types import Array, Sparse

_HUB = 10  # times √n: the degree beyond which AMD, too, sets a vertex aside
_LAST_COLUMNS = 32  # So few are taken to be dense.


def pattern_of(S: Sparse) -> Sparse:
    """Return where S is not zero, as a CSR matrix with the 32-bit indices that SciPy asks for."""
    S = S.tocsr()
    arrays = S.data != 0, S.indices.astype(np.intc), S.indptr.astype(np.intc)
    pattern = csr_array(arrays, S.shape)
    pattern.eliminate_zeros()
    return pattern


def graph_of(S: Sparse) -> Sparse:
    """Return the pattern of S + Sᵀ + I."""
    pattern = pattern_of(S)
    return csr_array(pattern + pattern.T + eye_array(S.shape[0], dtype=bool))


def are_hubs(pattern: Sparse) -> Array:
    """Tell which rows have so many entries that they are best eliminated last."""
    return np.asarray(np.diff(pattern.indptr) > _HUB * math.sqrt(pattern.shape[1]))


def matching_rows(S: Sparse) -> Array | None:
    """Return an order of the rows that leaves no zero on the diagonal, if there is one.

    It is a flow from the rows to the columns, by the method of Dinic (1970). SciPy's own matching
    can take minutes on a matrix that SuperLU factors at once.
    """
    n = S.shape[0]
    if S.diagonal().all():
        return np.arange(n)
    pattern = pattern_of(S)
    source = 2 * n
    sink = 2 * n + 1
    # The rows lead to their columns, the columns to the sink, and the source to the rows.
    heads = np.concatenate([n + pattern.indices, np.full(n, sink), np.arange(n)])
    degrees = np.concatenate([[0], np.diff(pattern.indptr), np.ones(n, int), [n, 0]])
    arrays = np.ones(len(heads), np.intc), heads.astype(np.intc), degrees.cumsum().astype(np.intc)
    result = maximum_flow(csr_array(arrays, (sink + 1, sink + 1)), source, sink, method="dinic")
    if result.flow_value < n:
        return None
    flow = result.flow
    end = flow.indptr[n]
    columns = flow.indices[:end][flow.data[:end] > 0] - n
    return np.argsort(columns)


def column_order(pattern: Sparse) -> Array:
    """Return COLAMD's order of the columns, which suits any pivoting among the rows.

    References
    ----------
    Davis, Gilbert, Larimore and Ng (2004). A column approximate minimum degree ordering algorithm.
    """
    n = pattern.shape[0]
    # SciPy gives an order only with factors. Those that keep just the diagonal cost little.
    dominant = csc_array(pattern + n * eye_array(n, format="csr"))
    factors = spilu(
        dominant,
        drop_tol=math.inf,
        fill_factor=1,
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},  # which keeps the order as it was found
    )
    return np.argsort(factors.perm_c)


def symmetric_order(graph: Sparse) -> Array:
    """Return an order of about least degree for pivots on the diagonal, in nearly linear time.

    COLAMD takes each row for a clique. So each edge is given to its end of lower degree, whose
    elimination would make that clique anyway.
    """
    by_degree = np.argsort(np.diff(graph.indptr), kind="stable")
    return np.asarray(by_degree[column_order(later_neighbours(graph, by_degree))])


def later_neighbours(graph: Sparse, order: Array) -> Sparse:
    """Return the upper triangle of a graph, with its vertices in this order."""
    return csr_array(triu(graph[order][:, order], format="csr"))


def column_counts(cliques: Sparse) -> Array:
    """Estimate the entries in each column of the Cholesky factor of a sum of cliques, one a row.

    Eliminating a connected set of vertices joins all its neighbours into a clique. Each round
    eliminates half of what is left, and takes the size of that clique for the count of each vertex
    in the set. In an order of least degree the counts rise slowly, so the sum is within a third.

    References
    ----------
    George and Liu (1989). The evolution of the minimum degree ordering algorithm.
    """
    counts = []
    while cliques.shape[1] > _LAST_COLUMNS:
        half = cliques.shape[1] // 2
        of_vertices, of_cliques = _connected_sets(cliques[:, :half])
        count = len(of_cliques)
        arrays = np.ones(count, bool), of_cliques, np.arange(count + 1, dtype=np.intc)
        merging = csc_array(arrays, (half + count, count)).tocsr()
        merged = merging @ cliques[:, half:]
        sizes = np.diff(merged.indptr)
        counts.append(1.0 + sizes[of_vertices])
        cliques = merged[sizes > 0]
    return np.concatenate([*counts, np.arange(cliques.shape[1], 0.0, -1)])


def _connected_sets(cliques: Sparse) -> tuple[Array, Array]:
    """Label the vertices, and the cliques, by the connected set that they belong to."""
    count, n = cliques.shape
    indptr = np.concatenate([np.zeros(n, np.intc), cliques.indptr.astype(np.intc)])
    arrays = np.ones(cliques.nnz), cliques.indices.astype(np.intc), indptr
    labels = connected_components(csr_array(arrays, (n + count, n + count)), directed=False)[1]
    return labels[:n], labels[n:]
