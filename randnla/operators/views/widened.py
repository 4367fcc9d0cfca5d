"""A matrix that is stored in single precision, and worked on in double."""

from collections.abc import Callable
from functools import singledispatch

from numpy.random import Generator
from typing_extensions import override

from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, Sparse, in_double, is_single
from randnla.operators import blocks
from randnla.operators.base import Operator, Sketch
from randnla.operators.storage.sparse import SparseForm, SparseOperator, sparse_form
from randnla.operators.views.base import RowwiseView, View
from randnla.operators.views.hermitian import Hermitian, SelfAdjoint

_MOST_COPIED = 2**22  # nonzeros: their copy takes less memory than the compiled loops do
_LINEAR = 1e-9  # between the rounding errors of the two precisions


def can_widen(A: Operator) -> bool:
    """Tell whether A is stored in single precision, so that double is sure to add digits."""
    return is_single(A.dtype) and A.stored_entries is not None


def gains_from_double(A: Operator, rng: Generator) -> bool:
    """Do as `can_widen` does, but ask a matrix-free A whether it is linear to double precision."""
    if can_widen(A) or not is_single(A.dtype):
        return can_widen(A)
    X = standard_normal(rng, (A.shape[1], 2), in_double(A.dtype))
    try:
        Y = A @ (X @ [[1, 0, 1], [0, 1, 1]])
    except (TypeError, ValueError, RuntimeError):  # Its author need not allow for that dtype.
        return False
    return blocks.norm(Y @ [[1], [1], [-1]]) <= _LINEAR * blocks.norm(Y)


@singledispatch
def widened(A: Operator) -> Operator:
    """View A in double precision. A view that has rounded something redoes it."""
    return _Widened(A) if is_single(A.dtype) else A


class _Widened(RowwiseView):
    """Every storage multiplies in the precision of its operand, so only entries are converted."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, dtype=in_double(A.dtype))

    @override
    def product(self, X: Array) -> Array:
        return self._A.product(X)

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._A.adjoint_product(Y)

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        return self._A.fused_product(X, B, w)

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self._A.sparse_product(X)

    @override
    def sketched(self, S: Sketch) -> Array:
        return super().sketched(S) if is_single(S.dtype) else self._A.sketched(S)

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        return lambda band, _: widened(band)

    @override
    def read_rows(self, I: Array) -> Array:
        return self._A.read_rows(I).astype(self.dtype)

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._A.read_band(start, stop).astype(self.dtype)

    @override
    def read_columns(self, J: Array) -> Array:
        return self._A.read_columns(J).astype(self.dtype)

    @override
    def read_diagonal(self) -> Array:
        return self._A.read_diagonal().astype(self.dtype)

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        is_own = self.medium.has_own_moments
        return self._A.gram_matrix(dtype) if is_own else super().gram_matrix(dtype)

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        return self._A.deviations(centre)

    @override
    def minus(self, row: Array) -> Operator | None:
        return self._A.minus(row)

    @override
    def read_norm(self) -> float | None:
        return self._A.read_norm()

    @override
    def _adjoint(self) -> Operator:
        return widened(self._A.H)

    @override
    def _transpose(self) -> Operator:
        return widened(self._A.T)


@sparse_form.register
def _(A: _Widened) -> SparseForm | None:
    return sparse_form(A._A)


@widened.register
def _(A: SparseOperator) -> Operator:
    """Copy the values of a small one, which SciPy would convert at every product."""
    if not is_single(A.dtype):
        return A
    return A.in_double() if (A.stored_entries or 0) <= _MOST_COPIED else _Widened(A)


class _HermitianPart(SelfAdjoint, View):
    """(A + Aᴴ)/2. What passes for symmetry in single precision does not in double."""

    @override
    def product(self, X: Array) -> Array:
        return blocks.add(self._A.product(X), self._A.adjoint_product(X)) / 2

    @override
    def read_norm(self) -> float | None:
        return self._A.read_norm()


@widened.register
def _(A: Hermitian) -> Operator:
    if A.stored_entries is None:  # It may have no product with its adjoint.
        return _Widened(A)
    double = widened(A._A)
    if is_single(A.dtype) and isinstance(double, SparseOperator):
        H = double.read_nonzeros()
        return Hermitian(SparseOperator((H + H.conj().T) / 2, A.name), None)
    return _HermitianPart(double)
