"""A view that counts what is done with a matrix, and changes nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from randnla.core.calls import apart, count_passes
from randnla.core.types import Array, DType, MatrixLike, Sparse
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.derived import View
from randnla.operators.sweeps import Sweep

if TYPE_CHECKING:
    from randnla.operators.sketch import SketchOp


def counted(A: MatrixLike) -> "CountedOperator":
    """View a matrix so that its products and passes are counted, in the view and in results.

    The functions choose for it what they would for A.
    """
    A = as_operator(A)
    return (CountedOperator if A.stored_entries is None else _CountedStorage)(A, _Counts())


@dataclass
class _Counts:
    products: int = 0
    passes: float = 0.0


class CountedOperator(View):
    """What `counted` returns. Its adjoint and its transpose add to the same counts."""

    def __init__(self, A: Operator, counts: _Counts) -> None:
        super().__init__(A)
        self._counts, self.singular_bounds, self.accuracy = counts, A.singular_bounds, A.accuracy

    @property
    def products(self) -> int:
        """The vectors that A or Aᴴ has multiplied. A sketch counts its own short side, at most n.

        Reading the entries of a stored matrix, as a direct method does, counts only in `passes`.
        """
        return self._counts.products

    @property
    def passes(self) -> float:
        """The times that A was gone through. A fused product is one; a few rows are a fraction."""
        return round(self._counts.passes, 6)

    def reset(self) -> None:
        """Set both counts to zero."""
        self._counts.products, self._counts.passes = 0, 0.0

    @override
    def _product(self, X: Array) -> Array:
        return self._count(lambda: self._A._product(X), X.shape[1])

    @override
    def _adjoint_product(self, Y: Array) -> Array:
        return self._count(lambda: self._A._adjoint_product(Y), Y.shape[1])

    def _count(self, read: Callable[[], Any], products: int = 0, share: float = 1.0) -> Any:
        value, reported = apart(read)  # A file knows better than we do what a read costs.
        count_passes(passes := share if reported is None else reported)
        self._counts.products += products
        self._counts.passes += passes
        self.accuracy = self._A.accuracy
        return value


class _CountedStorage(CountedOperator):
    """A matrix-free operator does everything by products. A stored one keeps its fast paths."""

    @override
    def _weighted(self, X: Array, B: Array | None, w: Array | None) -> tuple[Array | None, Array]:
        A = self._A
        return self._count(
            lambda: A._fused(X, B) if w is None else A._weighted(X, B, w), 2 * X.shape[1]
        )

    @override
    def _sparse_product(self, X: Sparse) -> Array:
        return self._count(lambda: self._A._sparse_product(X), X.shape[1])

    @override
    def _sketched(self, S: "SketchOp") -> Array:
        return self._count(lambda: self._A._sketched(S), min(S.shape[0], self.shape[1]))

    @override
    def _gram(self, dtype: DType) -> Array:
        return self._count(lambda: self._A._gram(dtype))

    @override
    def _sweep(self, job: Sweep) -> tuple[Any, Any]:
        """Every band has the same products, and a worker can report them only in its summary."""
        work, combine = job.work, job.combine

        def counting(band: Operator, *rest: Any) -> tuple[Any, tuple[int, Any]]:
            view = counted(band)
            long, summary = apart(lambda: work(view, *rest))[0]
            return long, (view.products, summary)

        def merged(top: Any, bottom: Any) -> tuple[int, Any]:
            return max(top[0], bottom[0]), combine(top[1], bottom[1])

        job = job._replace(work=counting, combine=merged)
        Y, (products, total) = self._count(lambda: self._A._sweep(job))
        self._counts.products += products
        return Y, total

    @override
    def _rows(self, I: Array) -> Array:
        return self._count(lambda: self._A._rows(I), share=len(I) / self.shape[0])

    @override
    def _band(self, start: int, stop: int) -> Array:
        return self._count(lambda: self._A._band(start, stop), share=(stop - start) / self.shape[0])

    @override
    def _columns(self, J: Array) -> Array:
        return self._count(lambda: self._A._columns(J), share=len(J) / self.shape[1])

    @override
    def _stored_rows(self, I: Array) -> Array | Sparse:
        return self._count(lambda: self._A._stored_rows(I), share=len(I) / self.shape[0])

    @override
    def _stored_columns(self, J: Array) -> Array | Sparse:
        return self._count(lambda: self._A._stored_columns(J), share=len(J) / self.shape[1])

    @override
    def _submatrix(self, I: Array, J: Array) -> Array:
        share = len(I) / self.shape[0] * len(J) / self.shape[1]
        return self._count(lambda: self._A._submatrix(I, J), share=share)

    @override
    def _diagonal(self) -> Array:
        return self._count(self._A._diagonal, share=1 / max(self.shape))

    @override
    def _deviations(self, centre: Array) -> tuple[Array, Array] | None:
        return self._count(lambda: self._A._deviations(centre))

    @override
    def _frobenius_norm(self) -> float | None:
        return self._count(self._A._frobenius_norm)

    @override
    def _minus(self, row: Array) -> Operator | None:
        moved = self._A._minus(row)
        return moved and _CountedStorage(moved, self._counts)

    @override
    def _rounded(self) -> Operator | None:
        single = self._A._rounded()
        return single and _CountedStorage(single, self._counts)

    @override
    def _adjoint(self) -> Operator:
        return _CountedStorage(self._A.H, self._counts)

    @override
    def _transpose(self) -> Operator:
        return _CountedStorage(self._A.T, self._counts)
