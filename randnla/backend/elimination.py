"""Sparse factors LDLᴴ: made by randomized elimination, and solved with for many columns at once."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import spsolve_triangular

from randnla.backend import jit
from randnla.backend.loops import elimination_loops as loops
from randnla.backend.sparse import csr_arrays
from randnla.backend.threads import parallel_map, spans
from randnla.core.types import Array, Sparse, in_double, with_precision

_USUAL_FILL = 4  # entries of the factor for each edge. Room that is not used is never touched.
_DEGREE_MARGIN = 0.01  # At least this share, over the mean degree plus one, is light enough.
_PANEL_BYTES = 64  # A row of a panel is one cache line.
_NEARBY = 2**11  # So many columns in a row touch entries that stay in cache.
_CURSORS = 16  # lists walked at once: about the cache misses that a core can have under way
_LONG = 32  # The end of a longer column is rare enough not to matter.


class Factors(NamedTuple):
    """(I − L)D(I − L)ᴴ, of a matrix with its rows and columns taken in `order`.

    L is strictly lower triangular, and given by the three arrays of its compressed columns. They
    may be in single precision: an error in L is squared in the quadratic form, where that is small.
    """

    order: Array
    pivots: Array
    columns: tuple[Array, Array, Array]

    def solve(self, B: Array) -> Array:
        """Apply the inverse, in double precision."""
        data = self.columns[2]
        n, r = B.shape
        if B.dtype.kind == "c" and data.dtype.kind != "c":
            return self.solve(B.real) + 1j * self.solve(B.imag)
        if not jit.available():  # The factors were pickled elsewhere.
            return self._solve_by_scipy(B)

        dtype = in_double(data.dtype)
        arrays = tuple(map(jit.flat, self.columns))
        B = np.ascontiguousarray(B, dtype)
        conjugated = jit.flat(data.conj())
        X = np.empty_like(B)
        lanes = jit.lanes(_PANEL_BYTES if r > 1 else 0, dtype)
        factor = jit.flat(self.order), jit.flat(self.pivots), arrays, conjugated

        def on_panel(span: tuple[int, int]) -> None:
            panel = jit.aligned_zeros((n, len(lanes)), dtype)
            loops.solve(factor, jit.flat(B), span, panel, X, lanes)

        parallel_map(on_panel, spans(r, len(lanes)))
        return X

    def _solve_by_scipy(self, B: Array) -> Array:
        indptr, indices, data = self.columns
        n = len(B)
        arrays = data.astype(in_double(data.dtype)), indices.astype("i4"), indptr.astype("i4")
        T = eye_array(n, format="csc") - csc_array(arrays, (n, n))
        Y = spsolve_triangular(T, B[self.order], unit_diagonal=True) / self.pivots[:, None]
        Y = spsolve_triangular(T.conj().T, Y, lower=False, unit_diagonal=True)
        return np.asarray(Y[np.argsort(self.order)])


def eliminate(A: Sparse, excess: Array, key: int) -> Factors:
    """Factor the Hermitian matrix with the off-diagonal entries of A, and that `excess`.

    Each sweep takes vertices of up to about the mean degree, no two of them neighbours. That
    leaves about as little fill as the order of least degree, and reads memory far more in order.
    """
    n = A.shape[0]
    dtype = in_double(A.dtype)
    arrays = csr_arrays(A)
    m = loops.count_edges(arrays) + 1
    vertices = np.full((n, 4), -1, np.int32)
    degrees = vertices[:, jit.DEGREE]
    degrees[:] = 0
    graph = vertices, excess.astype(np.float64), np.empty((2 * m, 2), np.int32), np.empty(m, dtype)
    loops.link(arrays, graph)
    stars = tuple((np.empty(n, np.int32), np.empty(n, dtype), np.empty(n)) for _ in range(2))
    workspace = *stars, np.empty(_CURSORS, np.int32)
    order = np.empty(n, np.int32)
    pivots = np.empty(n)
    indptr = np.zeros(n + 1, np.int64)
    single = with_precision(dtype, np.dtype(np.float32))
    indices = np.empty(_USUAL_FILL * m, np.int32)
    data = np.empty(_USUAL_FILL * m, single)
    left = np.arange(n)
    done = 0
    regrouped = []
    while done < n:
        if indptr[done] + m > len(data):  # A sweep meets each edge at most once.
            indices, data = (np.concatenate([x, np.empty_like(x)]) for x in (indices, data))
        factor = (order, pivots, indptr, indices, data)
        d = degrees[left]
        start = done
        # On a band, the two ends pull the mean just under the degree of all the other vertices.
        is_light = d <= d.mean() + _DEGREE_MARGIN
        done = loops.sweep(graph, left[is_light], start, key, workspace, factor, done)
        regrouped.append(start + _by_length(np.diff(indptr[start : done + 1])))
        left = left[degrees[left] >= 0]
    del graph, stars, workspace
    steps = np.concatenate(regrouped)
    place = np.empty(n, np.uint32)
    place[order[steps]] = np.arange(n)
    columns = np.empty_like(indptr), np.empty(indptr[-1], place.dtype), np.empty(indptr[-1], single)
    loops.renumber((indptr, indices, data), steps, place, columns)
    # A pivot can be zero only by underflow.
    return Factors(order[steps], np.where(pivots > 0, pivots, pivots.max())[steps], columns)


def _by_length(lengths: Array) -> Array:
    """Order the columns of a sweep so that the processor can foresee where each one ends."""
    groups = np.arange(len(lengths)) // _NEARBY * (_LONG + 1) + np.minimum(lengths, _LONG)
    return np.argsort(groups.astype(np.uint16), kind="stable")
