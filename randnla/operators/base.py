"""The operator: products with a matrix, and a few verbs that a storage can make faster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator
from typing_extensions import override

from randnla.core.checks import as_array, check_real
from randnla.core.memory import require_memory
from randnla.core.scaling import unit_scale
from randnla.core.structure import check_structure
from randnla.core.types import Array, DType, Sparse, with_precision, working_dtype
from randnla.kernels.householder import fortran_copy
from randnla.kernels.lanczos import SparseRecurrence
from randnla.kernels.threads import spans
from randnla.operators import blocks
from randnla.operators.medium import MEMORY, Medium
from randnla.operators.moments import banded_deviations, banded_gram
from randnla.operators.sweeps import Sweep

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp

_MAX_PANEL_ENTRIES = 2**24


class SparseForm(NamedTuple):
    """S − uvᵀ, in double precision, with S in CSR form. Unless it is centred, u and v are zero."""

    S: Sparse
    u: Array
    v: Array

    def scaled(self, rows: Any, columns: Any) -> "SparseForm":
        """Multiply the rows and the columns, each by a vector or a number."""
        S = self.S
        by_row = np.repeat(rows, np.diff(S.indptr)) if np.ndim(rows) else rows
        data = S.data * by_row * (columns[S.indices] if np.ndim(columns) else columns)
        S = type(S)((data, S.indices, S.indptr), S.shape)
        return SparseForm(S, rows * self.u, columns * self.v)


class Operator(LinearOperator, ABC):
    """A matrix as the algorithms see it. Get one from `as_operator`.

    Its product with an array, a sparse matrix or a `SketchOp`, on either side, is evaluated at
    once, is dense, and raises `ValueError` rather than return NaN or Inf. Its product with any
    other `~scipy.sparse.linalg.LinearOperator` is lazy, as in SciPy.

    Attributes
    ----------
    singular_bounds
        ``(low, high)`` around the nonzero singular values, with a margin, or ``None``.
    stored_entries
        How many numbers a product reads, for cost models, or ``None`` if that is unknown.
    accuracy
        The relative error of a product, beyond rounding.
    """

    shape: tuple[int, int]
    dtype: DType
    singular_bounds: tuple[float, float] | None = None
    stored_entries: int | None = None
    accuracy: float = 0.0
    _medium: Medium = MEMORY
    _has_sparse_skeletons = True  # whether an ID or CUR keeps sparse rows and columns sparse

    def __init__(self, dtype: DType, shape: tuple[int, int], name: str = "A") -> None:
        super().__init__(dtype, (int(shape[0]), int(shape[1])))
        self._name = name

    # What SciPy keeps in a LinearOperator varies by version, and so stays out of pickles.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_xp"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
        LinearOperator.__init__(self, self.dtype, self.shape)

    # The hooks. Blocks are two-dimensional, and at least as precise as the operator.

    @abstractmethod
    def _product(self, X: Array) -> Array:
        """Return ``A @ X``, in memory of its own."""

    @abstractmethod
    def _adjoint_product(self, Y: Array) -> Array:
        """Return ``Aᴴ @ Y``, in memory of its own."""

    def _fused(self, X: Array, B: Array | None) -> tuple[Array | None, Array]:
        """Return ``Y = A @ X + B`` and ``Aᴴ @ Y``. Without `B`, Y may be ``None``."""
        return self._weighted(X, B, None)

    def _weighted(self, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
        """Do as `_fused` does, but with ``Y = w(A @ X + B)`` for real weights on the rows."""
        Y = self._product(X) if B is None else blocks.add(B, self._product(X))
        Y = Y if w is None else w[:, None] * Y
        return Y, self._adjoint_product(Y)

    def _gram(self, dtype: DType) -> Array:
        """Return AᴴA, computed in `dtype`."""
        m, n = self.shape
        if self.stored_entries != m * n:
            units = (_unit_vectors(n, np.arange(*span), dtype) for span in panels(self.shape))
            return np.hstack([self._gram_columns(E) for E in units])
        return banded_gram(self, dtype)

    def _gram_columns(self, E: Array) -> Array:
        """Return AᴴAE, scaled on the way so that a bad value is not mistaken for overflow."""
        unit = unit_scale(blocks.norm(Y := self @ E), Y.dtype)
        return self.H @ blocks.scale(Y, unit) / unit

    def _sweep(self, job: Sweep) -> tuple[Any, Any]:
        """Do some work on each band of rows, in one read. Return the long output and the total."""
        bands = self._bands() if job.height is None else self._dense_bands(job.height)
        return job.over(bands, self.shape[0])

    def _bands(self) -> Iterator[tuple[slice, "Operator"]]:
        """Yield bands of rows, each small enough to serve several products in one read."""
        yield slice(0, self.shape[0]), self

    def _dense_bands(self, height: int) -> Iterator[tuple[slice, "Operator"]]:
        from randnla.operators.dense import DenseOperator

        for start, stop in spans(self.shape[0], height):
            with np.errstate(all="ignore"):
                band = np.asarray(self._band(start, stop))
            yield slice(start, stop), DenseOperator(band, self._name)

    def _sparse_product(self, X: Sparse) -> Array:
        """Return ``A @ X`` for a CSR or CSC matrix."""
        X = X.tocsc()
        return np.hstack([self._product(X[:, a:b].toarray()) for a, b in panels(X.shape)])

    def _sketched(self, S: "SketchOp") -> Array:
        """Return ``S @ A``, by whichever side takes fewer products."""
        if 2 * S.shape[0] <= self.shape[1] or S.shape[0] <= min(self.shape[1], 256):
            rows = partial(_explicit_rows, S.H)
            Sh = self._medium.block(S.shape[1], rows) if S._long_axis else S.H.toarray()
            return self._adjoint_product(Sh).conj().T
        out = np.empty((S.shape[0], self.shape[1]), np.result_type(S.dtype, self.dtype))
        for a, b in panels(self.shape):
            out[:, a:b] = S._product(np.asarray(self._columns(np.arange(a, b)), out.dtype))
        return out

    def _rows(self, I: Array) -> Array:
        return self._adjoint_product(_unit_vectors(self.shape[0], I, self.dtype)).conj().T

    def _band(self, start: int, stop: int) -> Array:
        """Return consecutive rows, unchecked. It may be a view, and is not to be written to."""
        return self._rows(np.arange(start, stop))

    def _entries(self) -> Array:
        """Return all rows, as `_band` does."""
        return self._band(0, self.shape[0])

    def _columns(self, J: Array) -> Array:
        return self._product(_unit_vectors(self.shape[1], J, self.dtype))

    def _submatrix(self, I: Array, J: Array) -> Array:
        pieces = spans(len(J), panels(self.shape)[0][1]) or [(0, 0)]
        return np.hstack([self._columns(J[a:b])[I] for a, b in pieces])

    def _stored_rows(self, I: Array) -> Array | Sparse:
        """Return rows as a CSR matrix if the storage is sparse, and else as an array."""
        return self._rows(I)

    def _stored_columns(self, J: Array) -> Array | Sparse:
        return self._columns(J)

    def _nonzeros(self) -> Sparse | None:
        """Return a CSR matrix, which may be shared, if the storage is sparse."""
        if self.stored_entries is None or isinstance(self._stored_rows(np.arange(1)), np.ndarray):
            return None
        return self._stored_rows(np.arange(self.shape[0])).tocsr()  # type: ignore[union-attr]

    def _sparse_form(self) -> "SparseForm | None":
        """Return A as a sparse matrix less one of rank one, if it is held so in memory."""
        return None

    def _deviations(self, centre: Array) -> tuple[Array, Array] | None:
        """Return the mean and the norm of each column of A − centre, if that takes one pass."""
        if self.stored_entries != self.shape[0] * self.shape[1]:
            return None
        return banded_deviations(self, centre)

    def _minus(self, row: Array) -> "Operator | None":
        """Return A with `row` taken from each of its rows as they are read, if that is cheap."""
        return None

    def _rounded(self) -> "Operator | None":
        """Return A with its entries rounded to single precision as they are read, if that pays."""
        return None

    def _diagonal(self) -> Array:
        pieces = panels((self.shape[0], min(self.shape)))
        parts = (self._columns(np.arange(a, b))[a:b].diagonal().copy() for a, b in pieces)
        return np.concatenate(list(parts))

    @property
    def _has_cheap_diagonal(self) -> bool:
        return self.stored_entries is not None

    def _known_row_sizes(self) -> Array | None:
        """Return the rough sizes of a semidefinite matrix's rows, if that takes no product."""
        return np.abs(self.diagonal()).astype(np.float64) if self._has_cheap_diagonal else None

    def _frobenius_norm(self) -> float | None:
        return None

    def _recurrence(self, start: Array, lengths: Array) -> SparseRecurrence | None:
        """Return a fused Lanczos recurrence from columns of these lengths, if there is one."""
        return None

    def _left_multiplied(self, A: "Operator") -> Any:
        """Return ``A @ self``."""
        return LinearOperator.dot(A, self)

    @override
    def _adjoint(self) -> "Operator":
        from randnla.operators.adjoint import Adjoint

        return Adjoint(self)

    @override
    def _transpose(self) -> "Operator":
        from randnla.operators.adjoint import conjugate

        return conjugate(self._adjoint())

    # The verbs.

    @property
    def H(self) -> "Operator":
        """The adjoint, as a view."""
        return self._adjoint()

    @property
    def T(self) -> "Operator":
        """The transpose, as a view."""
        return self._transpose()

    def gram_product(self, X: ArrayLike, *, scale: float = 1.0) -> Array:
        """Return ``scale² · Aᴴ(A X)``, in one pass over A where the storage allows.

        With `scale` near 1/‖A‖, nothing overflows or underflows on the way.
        """
        scale = check_real(scale, "scale")
        return self._apply(lambda X: self._fused(scale * X, None)[1] * scale, X, self.shape[1])

    def residual(self, X: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
        """Return ``R = B − A X`` and ``Aᴴ R``, in one pass over A where the storage allows."""
        X, B = self._operand(X, self.shape[1]), self._operand(B, self.shape[0])
        if X.shape[1:] != B.shape[1:]:
            raise ValueError(f"X of shape {X.shape} does not go with B of shape {B.shape}")
        dtype = np.result_type(self.dtype, X.dtype, B.dtype)
        X2, B2 = (_as_columns(block.astype(dtype, copy=False)) for block in (X, B))
        with np.errstate(all="ignore"):
            R: Any
            R, Z = self._fused(-X2, B2)
        return self._finite(R, X, B).reshape(B.shape), self._finite(Z, X, B).reshape(X.shape)

    def rows(self, I: ArrayLike, *, keep_sparse: bool = False) -> Array:
        """Return ``A[I]``: an array, unless A is sparse and `keep_sparse` is set."""
        return self._read(self._stored_rows if keep_sparse else self._rows, I, 0)

    def columns(self, J: ArrayLike, *, keep_sparse: bool = False) -> Array:
        """Return ``A[:, J]``: an array, unless A is sparse and `keep_sparse` is set."""
        return self._read(self._stored_columns if keep_sparse else self._columns, J, 1)

    def submatrix(self, I: ArrayLike, J: ArrayLike) -> Array:
        """Return ``A[I][:, J]`` as a dense array."""
        return self._read(lambda I: self._submatrix(I, self._indices(J, 1)), I, 0)

    def diagonal(self) -> Array:
        """Return the main diagonal. A matrix-free operator pays a product for each entry."""
        with np.errstate(all="ignore"):
            return self._finite(self._diagonal())

    def frobenius_norm(self) -> float | None:
        """Return ‖A‖_F if that takes at most one pass, and else ``None``."""
        value = self._frobenius_norm()
        return None if value is None else float(self._finite(np.array(value)))

    def toarray(self) -> Array:
        """Return all entries in a new array."""
        m, n = self.shape
        require_memory(m * n, self.dtype, f"A dense {m}×{n} matrix")
        return np.asarray(self.columns(np.arange(n)) if m >= n else self.rows(np.arange(m)))

    # SciPy's products, made eager.

    @override
    def dot(self, x: Any) -> Any:
        """Return ``A @ x``."""
        if isinstance(x, Operator):
            return x._left_multiplied(self)
        if isinstance(x, LinearOperator) or _is_number(x):
            return super().dot(x)
        if issparse(x) and x.ndim == 2:
            return self._times_sparse(check_structure(x, "the operand"))
        return self._apply(self._product, x, self.shape[1])

    @override
    def __matmul__(self, other: Any) -> Any:
        if _is_number(other):
            raise ValueError("Scalar operands are not allowed, use '*' instead")
        return self.dot(other)

    @override
    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, LinearOperator) or _is_number(other):
            return super().__rmatmul__(other)
        is_sparse = issparse(other) and other.ndim == 2
        other = (check_structure if is_sparse else as_array)(other, "the left operand")
        if other.shape[-1:] != self.shape[:1]:
            raise ValueError(f"cannot multiply shapes {other.shape} and {self.shape}")
        return (self.T._times_sparse if is_sparse else self.T.dot)(other.T).T

    @override
    def __rmul__(self, other: Any) -> Any:
        return super().__rmul__(other) if _is_number(other) else self.__rmatmul__(other)

    @override
    def matmat(self, X: Any) -> Any:
        """Return ``A @ X``."""
        return self.dot(X)

    @override
    def rmatmat(self, X: Any) -> Any:
        """Return ``Aᴴ @ X``."""
        return self.H.dot(X)

    matvec = _matvec = _matmat = matmat
    rmatvec = _rmatvec = _rmatmat = rmatmat

    def _apply(self, product: Callable[[Array], Array], X: ArrayLike, length: int) -> Array:
        X = self._operand(X, length)
        with np.errstate(all="ignore"):
            Y = self._finite(product(_as_columns(X)), X)
        return Y[:, 0] if X.ndim == 1 else Y

    def _times_sparse(self, X: Sparse) -> Array:
        self._check_length(X.shape, self.shape[1])
        X = X if X.format in ("csr", "csc") else X.tocsr()
        with np.errstate(all="ignore"):
            product = self._sparse_product(X.astype(self._precise(X.dtype), copy=False))
        return self._finite(product, X.data)

    def _operand(self, X: ArrayLike, length: int) -> Array:
        X = self._as_block(X, "the operand")
        self._check_length(X.shape, length)
        return X.astype(self._precise(X.dtype), copy=False)

    def _as_block(self, value: Any, name: str) -> Array:
        return self._medium.adopt(value, name)

    def _lapack_copy(self) -> Array:
        """Do as `toarray` does, in Fortran order. An array is then copied only once."""
        if self.stored_entries != self.shape[0] * self.shape[1] or self._medium.is_slow:
            X = self.toarray()
            return X if X.flags.f_contiguous else fortran_copy(X)
        with np.errstate(all="ignore"):
            return self._finite(fortran_copy(self._entries()))

    def _cheap_rows(self, count: int) -> Array:
        """Choose rows for a glance at the matrix: spread out, unless that would take a pass."""
        last = count - 1 if self._medium.is_slow else self.shape[0] - 1
        return np.linspace(0, last, count).round().astype(np.intp)

    def _held_length(self) -> int:
        """Count the rows of a left and a right factor, but for any that stay with the storage."""
        return sum(length for length in self.shape if self._medium.holds(length))

    def _precise(self, dtype: DType) -> DType:
        dtype = working_dtype(dtype)
        return with_precision(dtype, np.result_type(self.dtype, dtype))

    def _check_length(self, shape: tuple[int, ...], length: int) -> None:
        if len(shape) not in (1, 2) or shape[0] != length:
            raise ValueError(f"cannot multiply shapes {self.shape} and {shape}")

    def _indices(self, indices: ArrayLike, axis: int) -> Array:
        chosen, length = np.asarray(indices), self.shape[axis]
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
            raise TypeError("indices must be a one-dimensional sequence of integers")
        if chosen.size and not -length <= int(chosen.min()) <= int(chosen.max()) < length:
            raise IndexError(f"an index is out of range for an axis of length {length}")
        if length > np.iinfo(np.intp).max:
            raise IndexError(f"an axis of length {length} has no flat indices; use rows_at")
        return chosen.astype(np.intp) % length

    def _read(self, reader: Callable[[Array], Array], indices: ArrayLike, axis: int) -> Array:
        with np.errstate(all="ignore"):
            entries: Any = reader(self._indices(indices, axis))
        self._finite(entries.data if issparse(entries) else entries)
        return entries

    def _finite(self, product: Array, *operands: Array) -> Array:
        if blocks.is_finite(product):
            return product
        if not all(blocks.is_finite(operand) for operand in operands):
            raise ValueError(f"the operand of a product with {self._name} contains NaN or Inf")
        raise ValueError(f"{self._name} contains NaN or Inf, or a product with it overflowed")


def panels(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Cut the columns of a matrix into spans that are cheap to hold densely."""
    m, n = shape
    return spans(n, max(2**14 // m, min(n // 8, _MAX_PANEL_ENTRIES // m)))


def _is_number(value: object) -> bool:
    """NumPy takes a string for a scalar too, but here it is more likely a path."""
    return np.isscalar(value) and not isinstance(value, str | bytes)


def _explicit_rows(S: "SketchOp", start: int, stop: int) -> Array:
    return S[start:stop].toarray()


def _as_columns(X: Array) -> Array:
    return X[:, None] if X.ndim == 1 else X


def _unit_vectors(length: int, indices: Array, dtype: DType) -> Array:
    E = np.zeros((length, len(indices)), dtype, order="F")
    E[indices, np.arange(len(indices))] = 1
    return E
