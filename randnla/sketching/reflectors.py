"""A Haar-distributed operator, as Householder reflectors that are generated when needed.

Let xⱼ be a Gaussian vector with its first j entries set to zero, and let Hⱼ reflect it to a
multiple of eⱼ, whose phase is Dⱼ. The first d columns of H₀H₁⋯ D are distributed as the Q of a
Gaussian matrix, since what Householder QR leaves of each later column is again Gaussian. No
reflector has to be applied to find the next, so they cost only their entries.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.threads import parallel_map, spans
from randnla.core.memory import require_memory
from randnla.core.streams import Key, standard_normal, tile_generator
from randnla.core.types import Array, DType, Sparse, in_double
from randnla.operators import blocks
from randnla.operators.sketch import SketchOp

# A panel is an eighth of the reflectors, within these limits: enough for BLAS, and little to hold.
_PANEL_SHARE = 8
_PANEL = 16, 64
_TILE = 1024  # entries of each reflector in a panel that come from one stream
_PIECE_SHARE = 16  # A piece is at most one part in so many of the columns.
_WORK_SQUARES = 12  # d×d arrays that are allowed for while the compact form is made


class _Run(NamedTuple):
    """Successive reflectors, whose product is I − VTVᴴ. Below its square `head`, V is Gaussian."""

    head: Array
    T: Array
    D: Array

    @classmethod
    def of(cls, top: Array, gram: Array) -> "_Run":
        """Make them from the top square of a Gaussian matrix, and the Gram matrix of the rest."""
        # Each reflector is along xⱼ − Dⱼ‖xⱼ‖eⱼ, with the phase that avoids cancellation.
        head = np.tril(top)
        lengths = np.sqrt(gram.diagonal().real + np.sum(np.abs(head) ** 2, axis=0))
        D = -np.sign(np.where(top.diagonal(), top.diagonal(), 1))
        head -= np.diag(D * lengths)

        # T⁻¹ is the upper triangle of VᴴV, with half of its diagonal.
        inverse = np.triu(gram + blocks.inner(head, head))
        np.fill_diagonal(inverse, inverse.diagonal().real / 2)
        return cls(head, scipy.linalg.solve_triangular(inverse, np.eye(len(top))), D)


class Reflectors(SketchOp):
    """√(m/d) Qᵀ, for the first d columns Q of the product.

    A few dense vectors meet the reflectors a panel at a time, in O(dm) each. Any other product, or
    a slice, needs their Gram matrix, which is found once. After that a column costs only its own
    entries, and a product half as much.
    """

    has_cheap_pieces = False
    may_lose_rank = False

    def __init__(self, key: Key, dtype: DType, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape)
        d, m = shape
        self._key = key
        self._scale = math.sqrt(m / d)
        self._panel = int(np.clip(d // _PANEL_SHARE, *_PANEL))

    @override
    def piece(self, start: int, stop: int) -> Array:
        top, C = self._compact
        G = self._normals(max(start, len(top)), stop, self.dtype)
        return np.concatenate([top[start:stop], multiply(G, C)]).T

    @override
    def piece_length(self) -> int:
        """Hold whole tiles, and only a small part of a large whole."""
        most = min(super().piece_length(), self.shape[1] // _PIECE_SHARE)
        return _TILE * max(1, most // _TILE)

    @override
    def window_product(self, start: int, stop: int, X: Array | Sparse) -> Array:
        d = self.shape[0]
        dtype = np.result_type(self.dtype, X.dtype)
        if self._is_few(start, stop, X):
            Z = np.array(X, in_double(dtype))
            D = np.concatenate([self._reflect(Z, j) for j in range(0, d, self._panel)])
            return (self._scale * D[:, None] * Z[:d]).astype(dtype)

        top, C = self._compact
        if not isinstance(X, np.ndarray):
            X = X.tocsr()
        total = np.zeros((d, X.shape[1]), in_double(dtype))
        for rows, G in self._tail(start, stop, self.dtype):
            total += multiply(G.T, X[rows])
        total = multiply(C.T, total)
        top = top[start:stop]
        if len(top):
            total += multiply(top.T, X[: len(top)])
        return total.astype(dtype, copy=False)

    @override
    def transposed_window_product(self, start: int, stop: int, Y: Array | Sparse) -> Array:
        d = self.shape[0]
        dtype = np.result_type(self.dtype, Y.dtype)
        if self._is_few(start, stop, Y):
            Z = np.zeros((stop, Y.shape[1]), in_double(dtype))
            Z[:d] = self._scale * Y.astype(Z.dtype)
            for j in reversed(range(0, d, self._panel)):
                self._reflect_back(Z, j)
            return Z.astype(dtype, copy=False)

        top, C = self._compact
        out = np.empty((stop - start, Y.shape[1]), dtype, order="F")
        top = top[start:stop]
        if len(top):
            out[: len(top)] = multiply(top, Y)
        CY = multiply(C, Y)
        for rows, G in self._tail(start, stop, self.dtype):
            out[rows] = multiply(G, CY)
        return out

    def _is_few(self, start: int, stop: int, X: Array | Sparse) -> bool:
        """Tell whether to go by panels, which needs a copy of X: no larger than one of them."""
        is_whole = stop - start == self.shape[1]
        return is_whole and isinstance(X, np.ndarray) and X.shape[1] <= self._panel

    def _reflect(self, Z: Array, j: int) -> Array:
        """Apply the transpose of the panel that starts with Hⱼ, in place, and return its phases."""
        V, run = self._panel_at(j)
        Z[j:] -= multiply(V, run.T.conj().T @ blocks.inner(V, Z[j:].conj())).conj()
        return run.D

    def _reflect_back(self, Z: Array, j: int) -> None:
        """Apply the phases of that panel, and then the panel."""
        V, run = self._panel_at(j)
        Z[j : j + len(run.D)] *= run.D[:, None]
        Z[j:] -= multiply(V, run.T @ blocks.inner(V, Z[j:]))

    def _panel_at(self, j: int) -> tuple[Array, _Run]:
        d, m = self.shape
        precise = in_double(self.dtype)
        b = min(self._panel, d - j)
        require_memory(3 * m * b, precise, f"A product with a {d}×{m} Haar operator")
        V = self._normals(j, m, precise, slice(j, j + b))
        tail = V[b:]
        run = _Run.of(V[:b], blocks.inner(tail, tail) if len(tail) else np.zeros((b, b)))
        V[:b] = run.head
        return V, run

    @cached_property
    def _compact(self) -> tuple[Array, Array]:
        """The first d rows of √(m/d) Q, and the C for which the rest are Gaussian rows times C."""
        d, m = self.shape
        precise = in_double(self.dtype)
        require_memory(_WORK_SQUARES * d * d, precise, f"A Haar operator of {d} rows")
        gram = np.zeros((d, d), precise)
        for _, G in self._tail(0, m, precise):
            gram += blocks.inner(G, G)
        head, T, D = _Run.of(self._normals(0, d, precise), gram)
        C = -self._scale * (T @ head.conj().T) * D
        return (np.diag(self._scale * D) + head @ C).astype(self.dtype), C.astype(self.dtype)

    def _tail(self, start: int, stop: int, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """Yield the Gaussian rows of a window that lie below the first d, and their place in it."""
        first = max(start, self.shape[0])
        length = self.piece_length()
        for edge in range(first - first % length, stop, length):
            a = max(edge, first)
            b = min(edge + length, stop)
            if a < b:
                yield slice(a - start, b - start), self._normals(a, b, dtype)

    def _normals(self, start: int, stop: int, dtype: DType, columns: slice = slice(None)) -> Array:
        """Return some rows of the m×d Gaussian matrix, in whole panels of its columns."""
        m = self.shape[1]
        left, right, _ = columns.indices(self.shape[0])
        G = np.empty((max(0, stop - start), right - left), dtype)

        def fill(place: tuple[int, int, int]) -> None:
            edge, a, b = place
            rng = tile_generator(self._key, (left + a) // self._panel * m + edge)
            first = max(edge, start)
            last = min(edge + _TILE, stop)
            drawn = standard_normal(rng, (last - edge, b - a), dtype)
            G[first - start : last - start, a:b] = drawn[first - edge :]

        edges = range(start - start % _TILE, stop, _TILE) if len(G) else ()
        parallel_map(fill, [(e, *span) for e in edges for span in spans(right - left, self._panel)])
        return G
