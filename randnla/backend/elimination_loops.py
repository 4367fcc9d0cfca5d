"""Compiled loops of randomized elimination on a graph, and solves with a sparse triangular factor.

The graph stands for a diagonally dominant matrix. An edge from u to v of weight w is the entry −w
at (u, v), with |w| on the diagonal at both ends; the rest of a diagonal entry is its *excess*.
Edge e has the halves 2e and 2e + 1, each in the linked list of one end, and its weight is that seen
from the first. An edge is never made, only moved, or dropped by setting its weight to zero.
"""

from typing import Any

import numpy as np

from randnla.backend.dense_loops import Span
from randnla.backend.jit import DEGREE, HEAD, SLOT, SWEEP, Lanes
from randnla.backend.simd import broadcast, compiled, fma, load, prefetch, store
from randnla.backend.sparse_loops import CSR
from randnla.core.types import Array

Graph = tuple[Array, Array, Array, Array]  # vertices, excess, halves, weights
Star = tuple[Array, Array, Array]  # for each neighbour: a half, the weight, and its size

NEXT, FAR = range(2)  # the columns of `halves`
_NONE = -1

_CANCELLED = 16 * float(np.finfo(np.float64).eps)  # A smaller loss is the rounding of |w|.
_STREAM = 512  # entries of a factor between asking for one and using it
_FEW = 200  # So many neighbours are compared in pairs, as vectors, faster than they are sifted.


@compiled
def count_edges(A: CSR) -> int:
    """Count the entries to the left of the diagonal."""
    indptr, indices, _ = A
    count = 0
    for u in range(len(indptr) - 1):
        for t in range(indptr[u], indptr[u + 1]):
            count += indices[t] < u
    return count


@compiled
def link(A: CSR, graph: Graph) -> None:
    """Make an edge of each entry to the left of the diagonal."""
    indptr, indices, data = A
    vertices, _, halves, weights = graph
    half = 0
    for u in range(len(vertices)):
        for t in range(indptr[u], indptr[u + 1]):
            v = indices[t]
            if v < u and data[t] != 0:
                weights[half >> 1] = -data[t]
                _attach(vertices, halves, half, u, v)
                _attach(vertices, halves, half + 1, v, u)
                half += 2


@compiled
def sweep(
    graph: Graph, candidates: Array, mark: int, key: int, workspace: Any, factor: Any, done: int
) -> int:
    """Eliminate each candidate that has lost no neighbour in this sweep; return the count so far.

    A vertex of pivot W joins its neighbours by a clique of weights wᵢwⱼ/W. In its place goes a
    tree with that mean: each is joined to one heavier than itself, drawn in proportion to weight.
    """
    vertices, excess, halves, weights = graph
    order, pivots, indptr, indices, multipliers = factor
    found, star, cursors = workspace
    spokes, values, sizes = star
    heavier = found[2]
    fetched = 0
    for c, v in enumerate(candidates):
        if vertices[v, SWEEP] == mark:
            continue
        if c >= fetched:
            fetched = _fetch(graph, candidates, c, mark, cursors)
        count = _gather(graph, v, found)
        start = indptr[done]
        total = 0.0
        _sort(found, count, star)
        for i in range(count - 1, -1, -1):
            heavier[i] = total
            total += sizes[i]
        pivot = total + excess[v]
        for i in range(count):
            half = spokes[i]
            u = halves[half, FAR]
            indices[start + i], multipliers[start + i] = u, np.conj(values[i]) / pivot
            excess[u] += sizes[i] / pivot * excess[v]
            vertices[u, SWEEP] = mark
            if i == count - 1:
                weights[half >> 1] = 0
                vertices[u, DEGREE] -= 1
                break
            j = _first_below(heavier, i + 1, count - 1, _uniform(key, start + i) * heavier[i])
            w = np.conj(values[j]) / sizes[j] * values[i] * (heavier[i] / pivot)
            weights[half >> 1] = np.conj(w) if half & 1 else w
            halves[half ^ 1, FAR] = partner = halves[spokes[j], FAR]
            _attach(vertices, halves, half, partner, u)
        order[done], pivots[done], indptr[done + 1] = v, pivot, start + count
        vertices[v, DEGREE] = _NONE
        done = done + 1
    return done


@compiled
def renumber(L: CSR, steps: Array, place: Array, out: CSR) -> None:
    """Copy the columns in the order of `steps`, with each row given by its `place`."""
    indptr, indices, data = L
    starts, rows, entries = out
    starts[0] = filled = 0
    for k, step in enumerate(steps):
        for t in range(indptr[step], indptr[step + 1]):
            rows[filled], entries[filled] = place[indices[t]], data[t]
            filled += 1
        starts[k + 1] = filled


@compiled
def solve(factor: Any, B: Array, columns: Span, panel: Array, X: Array, lanes: Lanes) -> None:
    """Solve for some columns of B, which is flat and of the shape of X, by way of a blank panel."""
    order, pivots, (indptr, indices, data), conjugated = factor
    n, r = X.shape
    width = len(lanes)
    start, stop = columns
    count = 1 if width == 1 else stop - start
    for k in range(n):
        for j in range(count):
            panel[k, j] = B[np.uint64(order[k] * r + start + j)]
    for k in range(n):
        x = load(panel, k * width, lanes)
        prefetch(indices, indptr[k] + _STREAM)
        prefetch(data, indptr[k] + _STREAM)
        for t in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            at = indices[t] * width
            store(panel, at, fma(broadcast(data, t, lanes), x, load(panel, at, lanes)))
    for k in range(n):
        for j in range(width):
            panel[k, j] /= pivots[k]
    for k in range(n - 1, -1, -1):
        x = load(panel, k * width, lanes)
        prefetch(indices, indptr[k] - _STREAM)
        prefetch(conjugated, indptr[k] - _STREAM)
        for t in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            x = fma(broadcast(conjugated, t, lanes), load(panel, indices[t] * width, lanes), x)
        store(panel, k * width, x)
    for k in range(n):
        for j in range(count):
            X[np.uint64(order[k]), start + j] = panel[k, j]


@compiled
def _attach(vertices: Array, halves: Array, half: int, u: int, far: int) -> None:
    halves[half, NEXT], halves[half, FAR] = vertices[u, HEAD], far
    vertices[u, HEAD] = half
    vertices[u, DEGREE] += 1


@compiled
def _fetch(graph: Graph, candidates: Array, c: int, mark: int, cursors: Array) -> int:
    """Walk the lists of the next few candidates side by side, so that cache misses overlap."""
    vertices, excess, halves, weights = graph
    count = 0
    while count < len(cursors) and c < len(candidates):
        cursors[count] = vertices[candidates[c], HEAD]
        count += (vertices[candidates[c], SWEEP] != mark) & (cursors[count] != _NONE)
        c += 1
    while count:
        walking = count
        count = 0
        for i in range(walking):
            half = cursors[i]
            cursors[count] = halves[half, NEXT]
            prefetch(halves, 2 * cursors[count])
            prefetch(weights, half >> 1)
            prefetch(vertices, 4 * halves[half, FAR])
            prefetch(excess, halves[half, FAR])
            count += cursors[count] != _NONE
    return c


@compiled
def _gather(graph: Graph, v: int, star: Star) -> int:
    """List the neighbours of `v`. Parallel edges merge, and what cancels in that becomes excess."""
    vertices, excess, halves, weights = graph
    spokes, values, sizes = star
    count = 0
    half = vertices[v, HEAD]
    while half != _NONE:
        u = halves[half, FAR]
        w = weights[half >> 1]
        if w != 0:
            i = vertices[u, SLOT]
            w = np.conj(w) if half & 1 else w
            if i == _NONE:
                spokes[count], values[count], sizes[count] = half, w, abs(w)
                vertices[u, SLOT] = count
                count = count + 1
            else:
                values[i] += w
                sizes[i] += abs(w)
                weights[half >> 1] = 0
                vertices[u, DEGREE] -= 1
        half = halves[half, NEXT]
    kept = 0
    for i in range(count):
        u = halves[spokes[i], FAR]
        size = abs(values[i])
        vertices[u, SLOT] = _NONE
        lost = sizes[i] - size
        if lost > _CANCELLED * size:
            excess[u] += lost
            excess[v] += lost
        if size:
            spokes[kept], values[kept], sizes[kept], kept = spokes[i], values[i], size, kept + 1
        else:
            weights[spokes[i] >> 1] = 0
            vertices[u, DEGREE] -= 1
    return kept


@compiled
def _sort(found: Star, count: int, star: Star) -> None:
    """Put the neighbours in order of size. A few are ranked by counting, which never branches."""
    sizes = found[2]
    if count > _FEW:
        order = star[0]  # Each of its entries is read just before it is replaced.
        _heap_sort(sizes, count, order)
        for rank in range(count):
            i = order[rank]
            star[0][rank], star[1][rank], star[2][rank] = found[0][i], found[1][i], sizes[i]
        return
    for i in range(count):
        rank = 0
        size = sizes[i]
        for j in range(count):
            rank += (sizes[j] < size) | ((sizes[j] == size) & (j < i))
        star[0][rank], star[1][rank], star[2][rank] = found[0][i], found[1][i], size


@compiled
def _heap_sort(sizes: Array, count: int, order: Array) -> None:
    """Write the order of the first `count` sizes. Equal ones stay as they came."""
    for i in range(count):
        order[i] = i
    for root in range(count // 2 - 1, -1, -1):
        _sift_down(sizes, order, root, count)
    for last in range(count - 1, 0, -1):
        order[0], order[last] = order[last], order[0]
        _sift_down(sizes, order, 0, last)


@compiled
def _sift_down(sizes: Array, heap: Array, parent: int, count: int) -> None:
    child = 2 * parent + 1
    while child < count:
        if child + 1 < count and _precedes(sizes, heap[child], heap[child + 1]):
            child += 1
        if not _precedes(sizes, heap[parent], heap[child]):
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        parent = child
        child = 2 * parent + 1


@compiled
def _precedes(sizes: Array, i: int, j: int) -> bool:
    return sizes[i] < sizes[j] or (sizes[i] == sizes[j] and i < j)


@compiled
def _first_below(falling: Array, low: int, high: int, level: float) -> int:
    """Return the first index from `low` to `high` at which `falling` is at most `level`."""
    length = high - low + 1
    while length > 1:  # The number of rounds does not depend on the data.
        half = length >> 1
        low += half * (falling[low + half - 1] > level)
        length -= half
    return low


@compiled
def _uniform(key: int, counter: int) -> float:
    """Return a number in [0, 1) by the SplitMix64 generator of Steele, Lea and Flood (2014)."""
    z = np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53
