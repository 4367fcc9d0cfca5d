"""The Gram matrix of a sparse one in double precision, and the components of its graph."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from randnla.backend import jit
from randnla.backend.blas import thread_count
from randnla.backend.loops import gram_loops
from randnla.backend.sparse import csr_arrays
from randnla.backend.sparse_scipy import row_tasks
from randnla.backend.threads import parallel_map
from randnla.core.types import Array, Sparse

# What SciPy takes, in the ledger's unit: for a term of a sparse product, and an edge of a graph.
_TERM_WORK = 32
_EDGE_WORK = 40
_EDGE_ENTRIES = 8  # of a dense matrix, that count as one edge towards compiling
_TASKS_PER_THREAD = 4


def has_dense_gram(S: Sparse) -> bool:
    """Tell whether SᴴS as a dense array is no larger than S."""
    return bool(int(S.shape[1]) ** 2 <= S.nnz)


def adjoint_of(S: Sparse) -> Sparse:
    """Return Sᴴ in CSR form. If SᴴS earns the compiled loops, they are loaded in the meantime."""
    transpose = S.T.conj(copy=False).tocsr
    if _terms(S) < jit.MIN_ENTRIES or has_dense_gram(S):
        return transpose()
    jit.expect(_TERM_WORK * _terms(S))
    tasks = [partial(jit.worthwhile, _terms(S), work=0), transpose]
    return parallel_map(lambda task: task(), tasks)[1]


def sorted_product(L: Sparse, S: Sparse) -> Sparse:
    """Return ``L @ S`` in canonical form, for CSR matrices of one dtype, with L shaped as Sᴴ."""
    if not jit.worthwhile(_terms(S), work=_TERM_WORK * _terms(S)):
        return csr_array((L @ S).tocsc())  # Two transpositions are quicker than a sort.

    n = S.shape[1]
    left = csr_arrays(L)
    right = csr_arrays(S)
    lengths = np.zeros(n, np.int64)

    def pieces_of(rows: tuple[int, int]) -> list[tuple[Array, Array]]:
        start, stop = rows
        workspace = np.zeros(n, S.dtype), np.zeros(n // 64 + 1, np.uint64)
        room = 2 * (n + int(L.indptr[stop] - L.indptr[start]))  # What is not used is not touched.
        pieces = []
        while start < stop:
            columns = np.empty(room, S.indices.dtype)
            values = np.empty(room, S.dtype)
            out = lengths, columns, values
            reached = gram_loops.product_rows(left, right, (start, stop), workspace, out)
            filled = lengths[start:reached].sum()
            pieces.append((columns[:filled], values[:filled]))
            start = reached
        return pieces

    bands = parallel_map(pieces_of, row_tasks(L, _TASKS_PER_THREAD * thread_count()))
    indptr = np.append(0, np.cumsum(lengths))
    index = np.int32 if max(indptr[-1], n) < 2**31 else np.int64
    indices = np.concatenate([piece[0] for band in bands for piece in band], dtype=index)
    data = np.concatenate([piece[1] for band in bands for piece in band])
    G = csr_array((data, indices, indptr.astype(index)), (n, n))
    G.has_canonical_format = True
    return G


def pair_components(G: Sparse, starts: Array) -> tuple[Array, Array]:
    """Cut the rows of a Hermitian G at `starts`, and find the components of the graph of pieces.

    The rows and the columns are in the same groups, and G is diagonal in each. The piece of row i
    in group g is a vertex, and its entry in column j joins it to the piece of row j in i's group.
    Return the degree of each vertex, and a label for its component, with a row for each of G's.
    """
    n = G.shape[0]
    count = len(starts) - 1
    index: Any = np.int32 if max(n * count, G.nnz) < 2**31 else np.int64
    if jit.worthwhile(_EDGE_ENTRIES * G.nnz, work=_EDGE_WORK * G.nnz):
        degrees = np.empty(n * count, index)
        labels = np.empty(n * count, index)
        gram_loops.join_pairs(csr_arrays(G), jit.flat(starts), degrees, labels)
        return degrees.reshape(n, count), labels.reshape(n, count)

    groups = np.repeat(np.arange(count, dtype=index), np.diff(starts))
    pieces = np.repeat(np.arange(0, n * count, count, dtype=index), np.diff(G.indptr))
    pieces += groups[G.indices]
    degrees = np.bincount(pieces, minlength=n * count)
    ends = np.repeat(groups, np.diff(G.indptr))
    ends += G.indices * index(count)
    arrays = np.ones(G.nnz), ends, np.append(0, np.cumsum(degrees)).astype(index)
    labels = connected_components(csr_array(arrays, (n * count,) * 2), connection="strong")[1]
    return degrees.reshape(n, count), labels.reshape(n, count)


def _terms(S: Sparse) -> int:
    """Count the products in SᴴS, if the nonzeros are spread evenly."""
    return int(S.nnz) ** 2 // int(S.shape[0])
