"""The operator and its adjoint: checked verbs for algorithms, over hooks that a storage fills."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator
from typing_extensions import override

from randnla.backend.threads import spans
from randnla.core.checks import as_array, check_real
from randnla.core.homes import public
from randnla.core.memory import require_memory
from randnla.core.scaling import unit_scale
from randnla.core.structure import check_structure
from randnla.core.types import Array, ArrayLike, DType, DTypeLike, Sparse
from randnla.operators import blocks
from randnla.operators.medium import MEMORY, Medium
from randnla.operators.mistakes import NotAnArray
from randnla.operators.moments import banded_deviations, banded_gram
from randnla.operators.operands import (
    as_columns,
    as_indices,
    as_operand,
    check_length,
    precise_enough,
    require_finite,
)
from randnla.operators.passes import RowPass

Sketch: TypeAlias = Any  # a `SketchOp`, which is itself built on `Operator`

_MIN_PANEL_ENTRIES = 2**14  # Fewer are not worth a call.
_MAX_PANEL_ENTRIES = 2**24  # 128 MB
_PANEL_SHARE = 8  # A dense panel is to be a small part of the matrix.
_FEW_ROWS = 256  # of a sketch, which are cheaper to form than A is to read by columns
_BUILT_ON = {"read_band": "read_rows", "read_submatrix": "read_columns"}  # by default
# What earlier releases called them, in subclasses and in pickles.
_FORMER_HOOKS = {"_product": "product", "_adjoint_product": "adjoint_product"}
_FORMER_ATTRIBUTES = ("_name", "_medium", "_long_axis", "_has_cheap_pieces", "_may_lose_rank")


@public
class Operator(NotAnArray, LinearOperator, ABC):
    """A matrix as the algorithms see it. Get one from `as_operator`, or subclass it for a storage.

    Its product with an array, a sparse matrix or a `SketchOp`, on either side, is evaluated at
    once, is dense, and raises `ValueError` rather than return NaN or Inf. Its product with any
    other `~scipy.sparse.linalg.LinearOperator` is lazy, as in SciPy. Its multiples, and its sums
    with any matrix of its shape, are operators too: ``K + mu * scipy.sparse.eye_array(n)``.

    A subclass defines `product` and `adjoint_product`. The other *hooks* have defaults in terms of
    those, to be overridden where the storage can do better. A hook checks nothing: its blocks are
    two-dimensional and at least as precise as the operator, and its indices are in range. It
    writes to no argument, and returns memory of its own in the wider dtype of the two.

    Parameters
    ----------
    dtype, shape
        Those of the matrix. The dtype is one of LAPACK's four.
    name
        What error messages call it.

    Attributes
    ----------
    singular_bounds
        ``(low, high)`` around the nonzero singular values, with a margin, or ``None``.
    stored_entries
        How many numbers a product reads, or ``None`` if entries can be had only by products. With
        m·n, the functions may read the matrix by rows and factor it.
    accuracy
        The relative error of a product, beyond rounding.
    medium
        Where the entries are, as a `Medium`.
    """

    shape: tuple[int, int]
    dtype: DType
    singular_bounds: tuple[float, float] | None = None
    stored_entries: int | None = None
    accuracy: float = 0.0
    medium: Medium = MEMORY

    def __init__(self, dtype: DTypeLike, shape: tuple[int, int], name: str = "A") -> None:
        super().__init__(dtype, (int(shape[0]), int(shape[1])))
        self.name = name

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        public(cls)
        for former, hook in _FORMER_HOOKS.items():
            if former in vars(cls):
                setattr(cls, hook, vars(cls)[former])

    # What SciPy keeps in a LinearOperator varies by version, and so stays out of pickles.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_xp"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name[1:] if name in _FORMER_ATTRIBUTES else name, value)
        LinearOperator.__init__(self, self.dtype, self.shape)

    # The hooks for products.

    @abstractmethod
    def product(self, X: Array) -> Array:
        """Return ``A @ X``: a hook."""

    @abstractmethod
    def adjoint_product(self, Y: Array) -> Array:
        """Return ``Aᴴ @ Y``: a hook."""

    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        """Return ``Y = diag(w)(AX + B)`` and ``AᴴY``, in one pass if possible: a hook.

        `w` is real. Without `B`, Y may be ``None``.
        """
        Y = self.product(X) if B is None else blocks.add(B, self.product(X))
        Y = Y if w is None else w[:, None] * Y
        return Y, self.adjoint_product(Y)

    def sparse_product(self, X: Sparse) -> Array:
        """Return ``A @ X`` as an array, for a CSR or CSC matrix: a hook."""
        X = X.tocsc()
        return np.hstack([self.product(X[:, a:b].toarray()) for a, b in panels(X.shape)])

    def sketched(self, S: Sketch) -> Array:
        """Return ``S @ A`` for a `SketchOp`, by default from whichever side is shorter: a hook."""
        if 2 * S.shape[0] <= self.shape[1] or S.shape[0] <= min(self.shape[1], _FEW_ROWS):
            rows = partial(_explicit_rows, S.H)
            Sh = self.medium.block(S.shape[1], rows) if S.long_axis else S.H.toarray()
            return self.adjoint_product(Sh).conj().T
        out = np.empty((S.shape[0], self.shape[1]), np.result_type(S.dtype, self.dtype))
        for a, b in panels(self.shape):
            columns = densified(self.read_columns(np.arange(a, b)))
            out[:, a:b] = S.product(np.asarray(columns, out.dtype))
        return out

    # The hooks for entries.

    def read_rows(self, I: Array) -> Array | Sparse:
        """Return ``A[I]``, as a sparse matrix if the storage is sparse: a hook."""
        return self.adjoint_product(_unit_vectors(self.shape[0], I, self.dtype)).conj().T

    def read_columns(self, J: Array) -> Array | Sparse:
        """Return ``A[:, J]``, as a sparse matrix if the storage is sparse: a hook."""
        return self.product(_unit_vectors(self.shape[1], J, self.dtype))

    def read_band(self, start: int, stop: int) -> Array:
        """Return ``A[start:stop]`` as an array, which may be a view of the storage: a hook."""
        return densified(self.read_rows(np.arange(start, stop)))

    def read_submatrix(self, I: Array, J: Array) -> Array:
        """Return ``A[I][:, J]`` as an array: a hook."""
        pieces = spans(len(J), panels(self.shape)[0][1]) or [(0, 0)]
        return np.hstack([densified(self.read_columns(J[a:b]))[I] for a, b in pieces])

    def read_diagonal(self) -> Array:
        """Return the main diagonal: a hook."""
        pieces = panels((self.shape[0], min(self.shape)))
        parts = (self.read_columns(np.arange(a, b))[a:b].diagonal().copy() for a, b in pieces)
        return np.concatenate(list(parts))

    @property
    def has_cheap_diagonal(self) -> bool:
        """Whether it needs no products: entries are stored, or `read_diagonal` is overridden."""
        return self.stored_entries is not None or overrides(self, "read_diagonal")

    def read_norm(self) -> float | None:
        """Return ‖A‖_F if that takes at most one pass, and else ``None``: a hook."""
        return None

    def read_nonzeros(self) -> Sparse | None:
        """Return a sparse storage as a CSR matrix, which may be shared; else ``None``: a hook."""
        if self.stored_entries is None or not issparse(self.read_rows(np.arange(1))):
            return None
        return self.read_rows(np.arange(self.shape[0])).tocsr()  # type: ignore[union-attr]

    # The hooks for whole passes.

    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        """Work on each band of rows, in one read, and return what ``job.over`` does: a hook.

        By default the matrix is a single band, unless the job asks for dense ones.
        """
        m = self.shape[0]
        return job.over(dense_bands(self, job.height) if job.height else [(slice(0, m), self)], m)

    def gram_matrix(self, dtype: DType) -> Array:
        """Return AᴴA, computed in `dtype`: a hook."""
        m, n = self.shape
        if self.stored_entries == m * n:
            return banded_gram(self, dtype)
        units = (_unit_vectors(n, np.arange(*span), dtype) for span in panels(self.shape))
        return np.hstack([_gram_columns(self, E) for E in units])

    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        """Return the mean and the norm of each column of A − centre, in double precision: a hook.

        It is ``None`` if that would take more than one pass.
        """
        is_dense = self.stored_entries == self.shape[0] * self.shape[1]
        return banded_deviations(self, centre) if is_dense else None

    # The hooks for views that a storage may have.

    def minus(self, row: Array) -> "Operator | None":
        """Return A with `row` taken from each of its rows as they are read, or ``None``: a hook."""
        return None

    def rounded(self) -> "Operator | None":
        """Return A in single precision, if its products are then faster, or ``None``: a hook."""
        return None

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
        if scale == 1:
            return _applied(self, lambda X: self.fused_product(X)[1], X)
        return _applied(self, lambda X: self.fused_product(scale * X)[1] * scale, X)

    def residual(self, X: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
        """Return ``R = B − A X`` and ``Aᴴ R``, in one pass over A where the storage allows."""
        X = as_operand(self, X, 1)
        B = as_operand(self, B, 0)
        if X.shape[1:] != B.shape[1:]:
            raise ValueError(f"X of shape {X.shape} does not go with B of shape {B.shape}")
        dtype = np.result_type(self.dtype, X.dtype, B.dtype)
        X2, B2 = (as_columns(block.astype(dtype, copy=False)) for block in (X, B))
        with np.errstate(all="ignore"):
            R: Any
            R, Z = self.fused_product(-X2, B2)
        R = require_finite(self, R, X, B)
        Z = require_finite(self, Z, X, B)
        return R.reshape(B.shape), Z.reshape(X.shape)

    def rows(self, I: ArrayLike, *, keep_sparse: bool = False) -> Array:
        """Return ``A[I]``: an array, unless A is sparse and `keep_sparse` is set."""
        return _read(self, self.read_rows, as_indices(self, I, 0), "csr" if keep_sparse else None)

    def columns(self, J: ArrayLike, *, keep_sparse: bool = False) -> Array:
        """Return ``A[:, J]``: an array, unless A is sparse and `keep_sparse` is set."""
        J = as_indices(self, J, 1)
        return _read(self, self.read_columns, J, "csc" if keep_sparse else None)

    def submatrix(self, I: ArrayLike, J: ArrayLike) -> Array:
        """Return ``A[I][:, J]`` as a dense array."""
        I = as_indices(self, I, 0)
        J = as_indices(self, J, 1)
        return _read(self, partial(self.read_submatrix, I), J, None)

    def diagonal(self) -> Array:
        """Return the main diagonal. A matrix-free operator pays a product for each entry."""
        with np.errstate(all="ignore"):
            return require_finite(self, self.read_diagonal())

    def frobenius_norm(self) -> float | None:
        """Return ‖A‖_F if that takes at most one pass, and else ``None``."""
        value = self.read_norm()
        return None if value is None else float(require_finite(self, np.array(value)))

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
        if _is_number(x):
            return _combination([(x, self)])
        if isinstance(x, LinearOperator):
            return super().dot(x)
        if issparse(x) and x.ndim == 2:
            return _times_sparse(self, check_structure(x, "the operand"))
        return _applied(self, self.product, x)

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
        return (_times_sparse(self.T, other.T) if is_sparse else self.T.dot(other.T)).T

    @override
    def __rmul__(self, other: Any) -> Any:
        return _combination([(other, self)]) if _is_number(other) else self.__rmatmul__(other)

    @override
    def __truediv__(self, other: Any) -> Any:
        if not _is_number(other):
            raise ValueError(f"{self.name} can be divided only by a number")
        return _combination([(1 / other, self)])

    @override
    def __neg__(self) -> "Operator":
        return _combination([(-1, self)])

    @override
    def __add__(self, other: Any) -> "Operator":
        return _combination([(1, self), (1, other)])

    def __radd__(self, other: Any) -> "Operator":
        return _combination([(1, other), (1, self)])

    @override
    def __sub__(self, other: Any) -> "Operator":
        return _combination([(1, self), (-1, other)])

    def __rsub__(self, other: Any) -> "Operator":
        return _combination([(1, other), (-1, self)])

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

    def _left_multiplied(self, A: "Operator") -> Any:
        """Return ``A @ self``."""
        return LinearOperator.dot(A, self)

    @override
    def _adjoint(self) -> "Operator":
        return _Adjoint(self)

    @override
    def _transpose(self) -> "Operator":
        return conjugate(self._adjoint())


class _SameEntries(Operator):
    """A view that only moves or conjugates the entries of another operator."""

    def __init__(self, A: Operator, shape: tuple[int, int]) -> None:
        super().__init__(A.dtype, shape, A.name)
        self._A = A
        self.medium = A.medium
        self.stored_entries = A.stored_entries
        self.singular_bounds = A.singular_bounds
        self.accuracy = A.accuracy

    @property
    @override
    def has_cheap_diagonal(self) -> bool:
        return self._A.has_cheap_diagonal

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal().conj()

    @override
    def read_norm(self) -> float | None:
        return self._A.read_norm()


class _Adjoint(_SameEntries):
    """Aᴴ, for a storage that has no transpose of its own."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, (A.shape[1], A.shape[0]))

    @override
    def product(self, X: Array) -> Array:
        return self._A.adjoint_product(X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._A.product(Y)

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._A.read_columns(I).conj().T

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._A.read_rows(J).conj().T

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        return self._A.read_submatrix(J, I).conj().T

    @override
    def _adjoint(self) -> Operator:
        return self._A


class _Conjugate(_SameEntries):
    """The complex conjugate of A, with all of its fast paths."""

    @override
    def product(self, X: Array) -> Array:
        return self._A.product(X.conj()).conj()

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._A.adjoint_product(Y.conj()).conj()

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        Y, Z = self._A.fused_product(X.conj(), None if B is None else B.conj(), w)
        return (None if Y is None else Y.conj()), Z.conj()

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self._A.sparse_product(X.conj()).conj()

    @override
    def sketched(self, S: Sketch) -> Array:
        return self._A.sketched(S.H.T).conj()

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._A.read_rows(I).conj()

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._A.read_columns(J).conj()

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        return self._A.run_pass(job.through(lambda band, _: conjugate(band)))

    @override
    def _adjoint(self) -> Operator:
        return self._A.T

    @override
    def _transpose(self) -> Operator:
        return self._A.H


class _Band(Operator):
    """Some rows that have been read."""

    def __init__(self, rows: Array, name: str) -> None:
        super().__init__(rows.dtype, (len(rows), rows.shape[1]), name)
        self._array = rows
        self.stored_entries = rows.size

    @override
    def product(self, X: Array) -> Array:
        return np.asarray(self._array @ X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._array.conj().T @ Y)

    @override
    def read_rows(self, I: Array) -> Array:
        return np.asarray(self._array[I])

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._array[start:stop]


# A driver passes an interface an `Operator`, but a user may pass a built-in any matrix.
Operand: TypeAlias = Operator | Any


def overrides(A: Operator, hook: str) -> bool:
    """Tell whether A has a hook of its own, in place of the default."""
    return getattr(type(A), hook) is not getattr(Operator, hook)


@singledispatch
def reads_directly(A: Operator, hook: str) -> bool:
    """Tell whether that hook for entries needs no products. A view registers what it asks."""
    is_own = overrides(A, hook) or overrides(A, _BUILT_ON.get(hook, hook))
    return A.stored_entries is not None or is_own


@reads_directly.register
def _(A: _SameEntries, hook: str) -> bool:
    swapped = {"read_rows": "read_columns", "read_columns": "read_rows"}
    return reads_directly(A._A, swapped.get(hook, hook) if isinstance(A, _Adjoint) else hook)


def conjugate(A: Operator) -> Operator:
    """Return the complex conjugate of `A` as a view."""
    return _Conjugate(A, A.shape) if A.dtype.kind == "c" else A


def dense_bands(
    A: Operator, height: int, view: Callable[[Array, str], Operator] = _Band
) -> Iterator[tuple[slice, Operator]]:
    """Read bands of rows, unchecked, and yield the place and a `view` of each."""
    for start, stop in spans(A.shape[0], height):
        with np.errstate(all="ignore"):
            band = np.asarray(A.read_band(start, stop))
        yield slice(start, stop), view(band, A.name)


def densified(entries: Array | Sparse) -> Array:
    """Return what a hook has read as an array."""
    return entries.toarray() if issparse(entries) else entries  # type: ignore[union-attr]


def panels(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Cut the columns of a matrix into spans that are cheap to hold densely: an eighth of them."""
    m, n = shape
    return spans(n, max(_MIN_PANEL_ENTRIES // m, min(n // _PANEL_SHARE, _MAX_PANEL_ENTRIES // m)))


def _combination(terms: list[tuple[Any, Any]]) -> Operator:
    from randnla.operators.views.sums import combination  # It is built on this module.

    return combination(terms)


def _applied(A: Operator, product: Callable[[Array], Array], X: ArrayLike) -> Array:
    X = as_operand(A, X, 1)
    with np.errstate(all="ignore"):
        Y = require_finite(A, product(as_columns(X)), X)
    return Y[:, 0] if X.ndim == 1 else Y


def _times_sparse(A: Operator, X: Sparse) -> Array:
    check_length(A, X.shape, 1)
    X = X if X.format in ("csr", "csc") else X.tocsr()
    with np.errstate(all="ignore"):
        product = A.sparse_product(X.astype(precise_enough(A, X.dtype), copy=False))
    return require_finite(A, product, X.data)


def _read(A: Operator, reader: Callable[[Array], Any], indices: Array, form: str | None) -> Array:
    with np.errstate(all="ignore"):
        entries = reader(indices)
    if issparse(entries):
        require_finite(A, entries.data)
        return entries.asformat(form) if form else entries.toarray()
    return require_finite(A, entries)


def _gram_columns(A: Operator, E: Array) -> Array:
    """Return AᴴAE, scaled on the way so that a bad value is not mistaken for overflow."""
    Y = A @ E
    unit = unit_scale(blocks.norm(Y), Y.dtype)
    return A.H @ blocks.scale(Y, unit) / unit


def _is_number(value: object) -> bool:
    """NumPy takes a string for a scalar too, but here it is more likely a path."""
    return np.isscalar(value) and not isinstance(value, str | bytes)


def _explicit_rows(S: Sketch, start: int, stop: int) -> Array:
    return S[start:stop].toarray()


def _unit_vectors(length: int, indices: Array, dtype: DType) -> Array:
    E = np.zeros((length, len(indices)), dtype, order="F")
    E[indices, np.arange(len(indices))] = 1
    return E
