"""The matrix of a kernel on sets of points, evaluated a tile at a time."""

import copy
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import override

from randnla.backend import jit, radial
from randnla.backend.blas import quiet_blas, thread_count
from randnla.backend.products import multiply
from randnla.backend.threads import parallel_map, spans, summed_over
from randnla.core.checks import as_array, check_real
from randnla.core.memory import require_memory
from randnla.core.scaling import norm
from randnla.core.types import Array, ArrayLike, in_double, real_dtype
from randnla.operators.base import Operator, Sketch, dense_bands
from randnla.operators.medium import Evaluated
from randnla.operators.passes import RowPass
from randnla.operators.storage.dense import DenseOperator
from randnla.operators.storage.kernel_functions import RBF, BuiltInKernel, check_points
from randnla.operators.triangle import TriangleReader, Visit, triangle_reader

KEPT_BYTES = 2**30
_SIDE = 256  # A tile then stays in the level-two cache.
_MAX_FUSED_VECTORS = 16
_BAND_ENTRIES = 2**22  # 32 MB
_MIN_BAND_HEIGHT = 32  # Fewer rows would share too little of a product.
_MAX_FUSED_WIDTH = 2**15  # Four rows of the matrix then stay in the level-two cache.
_SLAB = 2**16, 32  # a block to be sketched: taller than most sketches, whose part stays in cache
_MAX_FUSED_COORDINATES = 32  # With more, a tile is too dear to evaluate afresh in every product.
_DIAGONAL_SIDE = 32  # of the tiles that a diagonal is read from: small, as the rest is wasted
_TILE_COORDINATES = 2**17  # of the points along a wide tile, beyond the first `_SIDE` of them
_USER_ENTRY = 10e-9  # a guess at what an entry costs, if the kernel is a function

Span = tuple[int, int]


class KernelMatrix(Operator):
    """The operator with entries kernel(xᵢ, yⱼ), which need never be in memory as a whole.

    Products evaluate it in tiles, on several threads. Rows, columns and the diagonal cost only
    their own entries.

    Parameters
    ----------
    X, Y
        A point in each row; they are copied. Without `Y` it is the square matrix of `X` with
        itself. To predict, use ``KernelMatrix(X_new, X, kernel=kernel) @ coefficients``.
    kernel
        `RBF`, `Laplace`, `Matern`, `Polynomial`, or any function that maps p×d and q×d arrays to
        the p×q matrix of their pairs. It is called from several threads at once.
    memory
        The most bytes of tiles to keep between products. None are kept where evaluating them is as
        fast as reading them.
    """

    _diagonal: Array | None = None  # of a kernel that has to be called for it

    def __init__(
        self,
        X: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        kernel: Callable[[Array, Array], ArrayLike] | None = None,
        memory: float = KEPT_BYTES,
    ) -> None:
        self.kernel = RBF() if kernel is None else kernel
        if isinstance(self.kernel, type) or not callable(self.kernel):
            raise TypeError(
                f"kernel must be a function or an instance such as RBF(), not {kernel!r}"
            )
        self._built_in = self.kernel if isinstance(self.kernel, BuiltInKernel) else None
        P, Q = check_points(X, X if Y is None else Y)
        self._X = self._prepared(P)
        self._Y = self._X if Y is None else self._prepared(Q)
        self._is_hermitian = Y is None and self._built_in is not None
        first = self._tile(self._X[:1], self._Y[:1], 1)
        super().__init__(first.dtype, (len(P), len(Q)), "the kernel matrix")
        # The points count too, which tells the cost models that this is no array to be factored.
        self.stored_entries = len(P) * len(Q) + P.size
        form = None if self._built_in is None else self._built_in._form(self._X)
        self._form = form if self._X.shape[1] <= _MAX_FUSED_COORDINATES else None
        self._cache = _TileCache(check_real(memory, "memory"))
        self.medium = self._evaluated()

    @override
    def product(self, X: Array) -> Array:
        return self._apply_tiles(X, adjoint=False)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._apply_tiles(Y, adjoint=not self._is_hermitian)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        m, n = self.shape
        dtype = np.result_type(self.dtype, X, *([] if B is None else [B]))
        self._expect(*self.shape)
        if self._is_hermitian or n > _MAX_FUSED_WIDTH or self._keeps_tiles():
            return super().fused_product(X, B, w)  # Half of the tiles, or kept ones, cost no more.
        if self._form and self._suits_loops(X) and dtype == self.dtype:
            return radial.fused(self._X, self._Y, self._form, X.astype(dtype, copy=False), B, w)
        Y = np.zeros((m, X.shape[1]), dtype) if B is None else B.astype(dtype)
        bands = spans(m, max(_MIN_BAND_HEIGHT, 4 * _SIDE**2 // n))

        def apply(band: int, out: Array) -> None:
            i = slice(*bands[band])
            K = self._tile(self._X[i], self._Y, m * n)
            Y[i] = (Y[i] + K @ X) * (1 if w is None else w[i, None])
            out += K.conj().T @ Y[i]

        with quiet_blas(self.stored_entries):
            Z = summed_over(len(bands), apply, lambda: np.zeros(X.shape, in_double(dtype)))
        return Y, Z.astype(dtype, copy=False)

    @override
    def sketched(self, S: Sketch) -> Array:
        dtype = np.result_type(self.dtype, S.dtype)
        sampled = S.sample_rows(self.read_rows)
        if sampled is not None:
            return sampled.astype(dtype)
        if self.shape[0] > self.shape[1] and S.has_cheap_pieces and S.long_axis:
            return self._sketched_by_slabs(S).astype(dtype, copy=False)
        return super().sketched(S)

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        height = job.height or max(_MIN_BAND_HEIGHT, _BAND_ENTRIES // self.shape[1])
        return job.over(dense_bands(self, height, DenseOperator), self.shape[0])

    @override
    def read_rows(self, I: Array) -> Array:
        return self._block(self._X[I], self._Y)

    @override
    def read_columns(self, J: Array) -> Array:
        if self._is_hermitian:
            return self.read_rows(J).conj().T
        return self._block(self._X, self._Y[J])

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._block(self._X[I], self._Y[J])

    @override
    def read_diagonal(self) -> Array:
        if self._built_in is not None and self._is_hermitian:
            return self._built_in._diagonal(self._X)
        if self._diagonal is None:
            bands = spans(min(self.shape), _SIDE)
            self._diagonal = np.concatenate([self._band_diagonal(*band) for band in bands])
        return self._diagonal.copy()

    @override
    def read_norm(self) -> float:
        def of_band(rows: Span) -> float:
            sizes = (norm(K) * (2**0.5 if is_twice else 1) for _, K, is_twice in self._tiles(rows))
            return norm(np.fromiter(sizes, float))

        with np.errstate(all="ignore"), quiet_blas(self.stored_entries):
            return norm(np.array(parallel_map(of_band, spans(self.shape[0], _SIDE))))

    def _band_diagonal(self, start: int, stop: int) -> Array:
        kept = self._cache.get((start, start))
        if kept is not None:
            return kept.diagonal()
        pieces = [slice(start + a, start + b) for a, b in spans(stop - start, _DIAGONAL_SIDE)]
        return np.concatenate([self._tile(self._X[i], self._Y[i], 1).diagonal() for i in pieces])

    def _evaluated(self) -> Evaluated:
        """Describe the entries to the cost models, which take the compiled loops for granted."""
        coordinates = self._X.shape[1]
        entry = _USER_ENTRY if self._built_in is None else self._built_in._cost(coordinates)
        distinct = self.shape[0] * self.shape[1] / (2 if self._is_hermitian else 1)
        kept = 0.0 if self._form else min(self._cache.budget / distinct / self.dtype.itemsize, 1.0)
        entry *= real_dtype(self.dtype).itemsize / 8
        return Evaluated(entry_cost=entry, is_symmetric=self._is_hermitian, kept=kept)

    def _is_cheap(self) -> bool:
        """Tell whether compiled loops evaluate tiles about as fast as kept ones could be read."""
        return self._form is not None and jit.worthwhile(self.stored_entries or 0, work=0)

    def _keeps_tiles(self) -> bool:
        return self._cache.budget > 0 and not self._is_cheap()

    def _expect(self, rows: int, columns: int) -> None:
        if self._form is not None:
            jit.expect(radial.work(rows, columns, self._X.shape[1]))

    def _suits_loops(self, V: Array) -> bool:
        is_alike = np.result_type(self.dtype, V) == self.dtype
        return is_alike and V.shape[1] <= _MAX_FUSED_VECTORS and self._is_cheap()

    def _sketched_by_slabs(self, S: Sketch) -> Array:
        """Generate each piece of S once, and evaluate each entry once."""
        m, n = self.shape
        height, width = _SLAB
        out = np.zeros((S.shape[0], n), in_double(np.result_type(self.dtype, S.dtype)))

        def add(piece: Any, X: Array, columns: Span) -> None:
            j = slice(*columns)
            Y = self._Y[j]
            slab = np.empty((len(X), columns[1] - columns[0]), self.dtype)
            for a, b in spans(len(X), _SIDE**2 // width):
                slab[a:b] = self._tile(X[a:b], Y, m * n)
            out[:, j] += multiply(piece, slab)

        with quiet_blas(self.stored_entries):
            for a, b in spans(m, min(height, S.piece_length())):
                parallel_map(partial(add, S.piece(a, b), self._X[a:b]), spans(n, width))
        return out

    def _apply_tiles(self, V: Array, *, adjoint: bool) -> Array:
        dtype = np.result_type(self.dtype, V)
        bands = spans(self.shape[0], _SIDE)
        self._expect(*self.shape)
        if self._form and self._suits_loops(V):
            X, Y = (self._Y, self._X) if adjoint else (self._X, self._Y)
            return radial.product(X, Y, self._form, V)
        V = np.ascontiguousarray(V, dtype)
        shape = (self.shape[adjoint], V.shape[1])
        require_memory(shape[0] * shape[1] * (1 + thread_count()), dtype, "A kernel product")

        def apply(band: int, out: Array) -> None:
            i = slice(*bands[band])
            for j, K, is_twice in self._tiles(bands[band]):
                if not adjoint:
                    out[i] += K @ V[j]
                if adjoint or is_twice:
                    out[j] += K.conj().T @ V[i]

        with quiet_blas(self.stored_entries):
            return summed_over(len(bands), apply, lambda: np.zeros(shape, dtype))

    def _tiles(self, rows: Span, *, is_upper: bool = False) -> Iterator[tuple[slice, Array, bool]]:
        """Yield the columns and entries of a band's tiles, and whether each has a mirror image."""
        first = rows[0] // _SIDE if is_upper or self._is_hermitian else 0
        m, n = self.shape
        X = self._X[slice(*rows)]
        for start, stop in spans(n, _SIDE)[first:]:
            K = self._cache.get((rows[0], start))
            if K is None:
                K = self._tile(X, self._Y[start:stop], m * n)
                if self._keeps_tiles():
                    self._cache.offer((rows[0], start), K)
            yield slice(start, stop), K, self._is_hermitian and start > rows[0]

    def _block(self, X: Array, Y: Array) -> Array:
        require_memory(len(X) * len(Y), self.dtype, f"A {len(X)}×{len(Y)} block of a kernel matrix")
        out = np.empty((len(X), len(Y)), self.dtype)
        self._expect(len(X), len(Y))

        def fill(tile: tuple[Span, Span]) -> None:
            i, j = (slice(*span) for span in tile)
            out[i, j] = self._tile(X[i], Y[j], self.shape[0] * self.shape[1])

        width = min(_SIDE**2 // max(1, min(len(X), _SIDE)), _TILE_COORDINATES // X.shape[1] + _SIDE)
        with quiet_blas(out.size):
            parallel_map(fill, [(i, j) for i in spans(len(X), _SIDE) for j in spans(len(Y), width)])
        return out

    def _prepared(self, X: Array) -> Array:
        with np.errstate(over="ignore"):
            X = np.array(X if self._built_in is None else self._built_in._prepare(X), order="C")
        X.flags.writeable = False
        return X

    def _tile(self, X: Array, Y: Array, entries: int) -> Array:
        if self._built_in is not None:
            with np.errstate(all="ignore"):
                return self._built_in._tile(X, Y, entries)
        K = as_array(self.kernel(X, Y), "the result of kernel")
        if K.shape != (len(X), len(Y)):
            raise ValueError(
                f"kernel must map points of shapes {X.shape} and {Y.shape} to the "
                f"{len(X)}×{len(Y)} matrix of their pairs, but returned shape {K.shape}"
            )
        return K


@triangle_reader.register
def _(K: KernelMatrix) -> TriangleReader:
    def read(visit: Visit) -> None:
        def of_band(rows: Span) -> None:
            for columns, tile, _ in K._tiles(rows, is_upper=True):
                visit(slice(*rows), columns, tile)

        K._expect(*K.shape)
        with quiet_blas(K.stored_entries):
            parallel_map(of_band, spans(K.shape[0], _SIDE))

    return read


def symmetric_kernel_matrix(
    X: Array, kernel: Callable[[Array, Array], Array], memory: float = KEPT_BYTES
) -> KernelMatrix:
    """Return that of a function which is known to be Hermitian: half of it is never evaluated."""
    K = KernelMatrix(X, kernel=kernel, memory=memory)
    K._is_hermitian = True
    K.medium = K._evaluated()
    return K


def kernel_columns(K: KernelMatrix, J: Array) -> KernelMatrix:
    """Return ``K[:, J]``, which keeps no tiles. A built-in kernel is put in double precision."""
    C = copy.copy(K)
    C._X = K._X if K._built_in is None else K._X.astype(in_double(K._X.dtype), copy=False)
    C._Y = K._Y[J].astype(C._X.dtype)
    C._is_hermitian = False
    C._cache = _TileCache(0)
    dtype = K.dtype if K._built_in is None else in_double(K.dtype)
    Operator.__init__(C, dtype, (K.shape[0], len(J)), K.name)
    C.stored_entries = K.shape[0] * len(J) + K._X.size
    C.medium = C._evaluated()
    C._diagonal = None
    return C


class _TileCache(dict[Span, Array]):
    """Keeps the first tiles that fit: every product reads all of them, so eviction is useless."""

    def __init__(self, budget: float) -> None:
        super().__init__()
        self.budget = budget
        self._room = budget
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _TileCache, (self.budget,)

    def offer(self, place: Span, K: Array) -> None:
        if K.nbytes > self._room:
            return
        K = K.copy()  # before the lock, which another thread would else often find taken
        # Not waiting keeps a forked child safe, at the price of a tile offered again next time.
        if self._lock.acquire(blocking=False):
            if K.nbytes <= self._room and place not in self:
                self[place] = K
                self._room -= K.nbytes
            self._lock.release()
