"""The adjoint and the complex conjugate of an operator, as views."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from typing_extensions import override

from randnla.core.types import Array, Sparse
from randnla.operators.base import Operator
from randnla.operators.derived import RowwiseView, View

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp


class _SameEntries(View):
    """A view that only moves or conjugates the entries of another operator."""

    def __init__(self, A: Operator, shape: tuple[int, int]) -> None:
        super().__init__(A, shape=shape)
        self.singular_bounds = A.singular_bounds

    @override
    def _diagonal(self) -> Array:
        return self._A._diagonal().conj()

    @override
    def _frobenius_norm(self) -> float | None:
        return self._A._frobenius_norm()


class Adjoint(_SameEntries):
    """Aᴴ, for a storage that has no transpose of its own."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, (A.shape[1], A.shape[0]))

    @override
    def _product(self, X: Array) -> Array:
        return self._A._adjoint_product(X)

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._A._product(Y)

    @override
    def _rows(self, I: Array) -> Array:
        return self._A._columns(I).conj().T

    @override
    def _columns(self, J: Array) -> Array:
        return self._A._rows(J).conj().T

    @override
    def _submatrix(self, I: Array, J: Array) -> Array:
        return self._A._submatrix(J, I).conj().T

    @override
    def _adjoint(self) -> Operator:
        return self._A


class Conjugate(_SameEntries, RowwiseView):
    """The complex conjugate of A, with all of its fast paths."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A, A.shape)

    @override
    def _product(self, X: Array) -> Array:
        return self._A._product(X.conj()).conj()

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._A._adjoint_product(Y.conj()).conj()

    @override
    def _weighted(self, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
        Y, Z = self._A._weighted(X.conj(), None if B is None else B.conj(), w)
        return (None if Y is None else Y.conj()), Z.conj()

    @override
    def _of_band(self) -> Callable[[Operator, slice], Operator]:
        return lambda band, _: Conjugate(band)

    @override
    def _sparse_product(self, X: Sparse) -> Array:
        return self._A._sparse_product(X.conj()).conj()

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        return self._A._sketched(S.H.T).conj()

    @override
    def _rows(self, I: Array) -> Array:
        return self._A._rows(I).conj()

    @override
    def _columns(self, J: Array) -> Array:
        return self._A._columns(J).conj()

    @override
    def _stored_rows(self, I: Array) -> Array | Sparse:
        return self._A._stored_rows(I).conj()

    @override
    def _stored_columns(self, J: Array) -> Array | Sparse:
        return self._A._stored_columns(J).conj()

    @override
    def _adjoint(self) -> Operator:
        return self._A.T

    @override
    def _transpose(self) -> Operator:
        return self._A.H


def conjugate(A: Operator) -> Operator:
    """Return the complex conjugate of `A` as a view."""
    return Conjugate(A) if A.dtype.kind == "c" else A


class Transposable(Operator):
    """A storage whose transpose is the same data read the other way, and so just as fast."""

    @override
    def _adjoint(self) -> Operator:
        return conjugate(self._transpose())

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._transpose()._product(Y.conj()).conj()

    @override
    def _columns(self, J: Array) -> Array:
        return self._transpose()._rows(J).T
