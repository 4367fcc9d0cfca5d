"""The sketching operator, and its views: transposed, sliced and conjugated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import eye_array, issparse
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.threads import spans
from randnla.core.memory import require_memory
from randnla.core.types import Array, DTypeLike, Sparse, in_double
from randnla.operators.base import Operator, densified
from randnla.operators.convert import as_operator, is_matrix
from randnla.operators.operands import check_length, require_finite

_PIECE_ENTRIES = 2**22  # 32 MB, beside which the cost of a call is nothing


class SketchOp(Operator):
    """A random matrix that is generated from a key when it is needed, and need never be whole.

    ``S @ A`` and ``A @ S`` are dense arrays, for any matrix or operator ``A``. A wide operator
    has E[SᴴS] = I and a tall one E[SSᴴ] = I. A slice along the long axis, ``S[:, a:b]`` if wide and
    ``S[a:b]`` if tall, is a `SketchOp` that generates only its own part.

    A subclass defines either `piece`, or `product` and `adjoint_product`. It should be wide: a tall
    one is the ``.T`` of that. The other hooks are for speed.

    Parameters
    ----------
    dtype, shape
        Those of the matrix.

    Attributes
    ----------
    long_axis
        The axis along which it is sliced: 1, but for a transpose.
    may_lose_rank
        Whether a driver has to check for that. A continuous distribution all but rules it out.
    has_cheap_pieces
        Whether multiplying by the entries is as fast as any other way.
    """

    long_axis = 1
    may_lose_rank = True
    has_cheap_pieces = True

    def __init__(self, dtype: DTypeLike, shape: tuple[int, int]) -> None:
        super().__init__(dtype, shape, "the sketching operator")
        if self._is_known_by_products:
            self.has_cheap_pieces = False
            cls = type(self)
            if cls.product is SketchOp.product or cls.adjoint_product is SketchOp.adjoint_product:
                raise TypeError(f"{cls.__name__} must define piece, or product and adjoint_product")

    @property
    def _is_known_by_products(self) -> bool:
        return type(self).piece is SketchOp.piece

    def piece(self, start: int, stop: int) -> Array | Sparse:
        """Return a stretch of the long axis, as an array or a CSR or CSC matrix: a hook."""
        return self.window_product(start, stop, eye_array(stop - start, dtype=self.dtype))

    def piece_length(self) -> int:
        """Return how much of the long axis to hold at a time: a hook."""
        return max(1, _PIECE_ENTRIES // max(1, self.shape[1 - self.long_axis]))

    def sample_rows(self, rows: Callable[[Array], Array]) -> Array | None:
        """Return ``S @ A`` from a reader of A's rows, if S samples only a few of them: a hook."""
        return None

    def sample_function(self, entries: Callable[..., Array]) -> Array | None:
        """Do as `sample_rows` does; but a structured S gives an array of indices for each mode."""
        return self.sample_rows(entries)

    @override
    def product(self, X: Array) -> Array:
        return self.window_product(0, self.shape[1], X)

    @override
    def sparse_product(self, X: Sparse) -> Array:
        if self._is_known_by_products:
            return self.window_product(0, self.shape[1], X)
        return self.product(X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self.transposed_window_product(0, self.shape[1], Y.conj()).conj()

    def window_product(self, start: int, stop: int, X: Array | Sparse) -> Array:
        """Return ``S[:, start:stop] @ X``, where X may be sparse: a hook."""
        if self._is_known_by_products:
            margins = (start, self.shape[1] - stop), (0, 0)
            return self._by_panels(lambda X: self.product(np.pad(X, margins)), X, self.shape[0])
        pieces = spans(stop - start, self.piece_length())
        if len(pieces) <= 1:
            return multiply(self.piece(start, stop), X)
        X = X if isinstance(X, np.ndarray) else X.tocsr()
        terms = (multiply(self.piece(start + a, start + b), X[a:b]) for a, b in pieces)
        total = next(terms)
        dtype = total.dtype
        total = total.astype(in_double(total.dtype), copy=False)
        for term in terms:
            total += term
        return total.astype(dtype, copy=False)

    def transposed_window_product(self, start: int, stop: int, Y: Array | Sparse) -> Array:
        """Return ``S[:, start:stop].T @ Y``, where Y may be sparse: a hook."""
        if self._is_known_by_products:
            return self._by_panels(
                lambda Y: self.adjoint_product(Y.conj())[start:stop].conj(), Y, stop - start
            )
        out = np.empty((stop - start, Y.shape[1]), np.result_type(self.dtype, Y.dtype), order="F")
        for a, b in spans(stop - start, self.piece_length()):
            out[a:b] = multiply(self.piece(start + a, start + b).T, Y)
        return out

    def _by_panels(self, product: Callable[[Array], Array], X: Any, length: int) -> Array:
        """Apply it to a few dense columns at a time, so that a sparse X stays sparse."""
        X = X.tocsc() if issparse(X) else X
        out = np.empty((length, X.shape[1]), np.result_type(self.dtype, X.dtype), order="F")
        for a, b in spans(X.shape[1], _PIECE_ENTRIES // self.shape[1]):
            out[:, a:b] = product(densified(X[:, a:b]).astype(out.dtype, copy=False))
        return out

    def _view(self, start: int, stop: int, *, transpose: bool, conjugate: bool) -> "SketchOp":
        return _SketchView(self, start, stop, transpose, conjugate)

    @override
    def _left_multiplied(self, A: Operator) -> Array:
        check_length(A, self.shape, 1)
        return self.T.dot(A.T).T

    @override
    def _adjoint(self) -> "SketchOp":
        return self._view(0, self.shape[self.long_axis], transpose=True, conjugate=True)

    @override
    def _transpose(self) -> "SketchOp":
        return self._view(0, self.shape[self.long_axis], transpose=True, conjugate=False)

    @property
    @override
    def H(self) -> "SketchOp":
        """The adjoint, as a view."""
        return self._adjoint()

    @property
    @override
    def T(self) -> "SketchOp":
        """The transpose, as a view."""
        return self._transpose()

    @override
    def dot(self, x: Any) -> Any:
        """Return ``S @ x``."""
        if not is_matrix(x) or not self.shape[1]:
            return super().dot(x)
        A = as_operator(x, name="the sketched matrix")
        check_length(self, A.shape, 1)
        d = self.shape[0]
        n = A.shape[1]
        require_memory(d * n, np.result_type(self.dtype, A.dtype), f"A {d}×{n} sketch")
        with np.errstate(all="ignore"):
            return require_finite(A, A.sketched(self))

    @override
    def __rmatmul__(self, other: Any) -> Any:
        if is_matrix(other):
            return self._left_multiplied(as_operator(other, name="the sketched matrix"))
        return super().__rmatmul__(other)

    @override
    def toarray(self) -> Array:
        """Return all entries in a new array."""
        m, n = self.shape
        require_memory(m * n, self.dtype, f"A dense {m}×{n} sketching operator")
        whole = self.piece(0, self.shape[self.long_axis])
        return np.array(whole if isinstance(whole, np.ndarray) else whole.toarray(), self.dtype)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "SketchOp":
        """Take a stretch of the long axis."""
        axes = index if isinstance(index, tuple) else (index, slice(None))
        if len(axes) == 2 and all(isinstance(axis, slice) for axis in axes):
            short = 1 - self.long_axis
            length = self.shape[self.long_axis]
            start, stop, step = axes[self.long_axis].indices(length)
            if step == 1 and axes[short].indices(self.shape[short]) == (0, self.shape[short], 1):
                return self._view(start, max(start, stop), transpose=False, conjugate=False)
        form = "S[:, a:b]" if self.long_axis else "S[a:b, :]"
        raise IndexError(f"this operator is sliced as {form}; for anything else use toarray()")


class _SketchView(SketchOp):
    """Columns ``start:stop`` of a wide operator, perhaps transposed or conjugated."""

    def __init__(self, S: SketchOp, start: int, stop: int, transpose: bool, conjugate: bool):
        shape = (S.shape[0], stop - start)
        super().__init__(S.dtype, (shape[1], shape[0]) if transpose else shape)
        self._S = S
        self._start = start
        self._stop = stop
        self.has_cheap_pieces = S.has_cheap_pieces
        self.may_lose_rank = S.may_lose_rank
        self.long_axis = int(not transpose)
        self._conjugated = conjugate and S.dtype.kind == "c"

    @override
    def piece(self, start: int, stop: int) -> Array | Sparse:
        piece = self._S.piece(self._start + start, self._start + stop)
        piece = piece.conj() if self._conjugated else piece
        return piece if self.long_axis else piece.T

    @override
    def product(self, X: Array) -> Array:
        S = self._S
        product = S.window_product if self.long_axis else S.transposed_window_product
        if self._conjugated:
            return product(self._start, self._stop, X.conj()).conj()
        return product(self._start, self._stop, X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self.H.product(Y)

    @override
    def _view(self, start: int, stop: int, *, transpose: bool, conjugate: bool) -> SketchOp:
        return _SketchView(
            self._S,
            self._start + start,
            self._start + stop,
            transpose == bool(self.long_axis),
            conjugate != self._conjugated,
        )
