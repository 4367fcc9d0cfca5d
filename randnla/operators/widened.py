"""A matrix that is stored in single precision, and worked on in double."""

from collections.abc import Callable
from functools import singledispatch
from typing import TYPE_CHECKING

from numpy.random import Generator
from typing_extensions import override

from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse, in_double, is_single
from randnla.operators import blocks
from randnla.operators.base import Operator, SparseForm
from randnla.operators.derived import RowwiseView, View
from randnla.operators.hermitian import Hermitian, SelfAdjoint

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp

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
    """View A in double precision, without a copy. A view that has rounded something redoes it."""
    return _Widened(A) if is_single(A.dtype) else A


class _Widened(RowwiseView):
    """Every storage multiplies in the precision of its operand, so only entries are converted."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, dtype=in_double(A.dtype))

    @override
    def _product(self, X: Array) -> Array:
        return self._A._product(X)

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._A._adjoint_product(Y)

    @override
    def _fused(self, X: Array, B: Array | None) -> tuple[Array | None, Array]:
        return self._A._fused(X, B)

    @override
    def _sparse_product(self, X: Sparse) -> Array:
        return self._A._sparse_product(X)

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        return super()._sketched(S) if is_single(S.dtype) else self._A._sketched(S)

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        return lambda band, _: widened(band)

    @override
    def _rows(self, I: Array) -> Array:
        return self._A._rows(I).astype(self.dtype)

    @override
    def _band(self, start: int, stop: int) -> Array:
        return self._A._band(start, stop).astype(self.dtype)

    @override
    def _columns(self, J: Array) -> Array:
        return self._A._columns(J).astype(self.dtype)

    @override
    def _deviations(self, centre: Array) -> tuple[Array, Array] | None:
        return self._A._deviations(centre)

    @override
    def _sparse_form(self) -> SparseForm | None:
        return self._A._sparse_form()

    @override
    def _minus(self, row: Array) -> Operator | None:
        return self._A._minus(row)

    @override
    def _frobenius_norm(self) -> float | None:
        return self._A._frobenius_norm()

    @override
    def _adjoint(self) -> Operator:
        return widened(self._A.H)

    @override
    def _transpose(self) -> Operator:
        return widened(self._A.T)


class _HermitianPart(SelfAdjoint, View):
    """(A + Aᴴ)/2. What passes for symmetry in single precision does not in double."""

    @override
    def _product(self, X: Array) -> Array:
        return blocks.add(self._A._product(X), self._A._adjoint_product(X)) / 2

    @override
    def _frobenius_norm(self) -> float | None:
        return self._A._frobenius_norm()


@widened.register
def _(A: Hermitian) -> Operator:
    if A.stored_entries is None:  # It may have no product with its adjoint.
        return _Widened(A)
    return _HermitianPart(widened(A._A))
