"""A view that counts what is done with a matrix, and changes nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from typing_extensions import override

from randnla.core.calls import apart, count_passes
from randnla.core.types import Array, DType, MatrixLike, Sparse
from randnla.operators.base import Operator, Sketch
from randnla.operators.convert import as_operator
from randnla.operators.passes import RowPass
from randnla.operators.views.base import View

_PASS_DECIMALS = 6  # Fractions of a pass should add up to a whole one, despite rounding.


def counted(A: MatrixLike) -> "CountedOperator":
    """View a matrix so that its products and passes are counted, in the view and in results.

    The functions choose for it what they would for A.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.

    Returns
    -------
    CountedOperator
        The view, with ``products`` and ``passes``.

    Examples
    --------
    >>> A = rn.counted(np.ones((9, 4)))
    >>> Y = A @ np.ones((4, 3))
    >>> A.products, A.passes
    (3, 1.0)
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
        self._counts, self.singular_bounds = counts, A.singular_bounds

    @property
    def products(self) -> int:
        """The vectors that A or Aᴴ has multiplied. A sketch counts its own short side, at most n.

        Reading the entries of a stored matrix, as a direct method does, counts only in `passes`.
        """
        return self._counts.products

    @property
    def passes(self) -> float:
        """The times that A was gone through. A fused product is one; a few rows are a fraction."""
        return round(self._counts.passes, _PASS_DECIMALS)

    def reset(self) -> None:
        """Set both counts to zero."""
        self._counts.products, self._counts.passes = 0, 0.0

    @override
    def product(self, X: Array) -> Array:
        return self._count(lambda: self._A.product(X), X.shape[1])

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._count(lambda: self._A.adjoint_product(Y), Y.shape[1])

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
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        return self._count(lambda: self._A.fused_product(X, B, w), 2 * X.shape[1])

    @override
    def sparse_product(self, X: Sparse) -> Array:
        return self._count(lambda: self._A.sparse_product(X), X.shape[1])

    @override
    def sketched(self, S: Sketch) -> Array:
        return self._count(lambda: self._A.sketched(S), min(S.shape[0], self.shape[1]))

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        return self._count(lambda: self._A.gram_matrix(dtype))

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        """Every band has the same products, and a worker can report them only in its summary."""
        work, combine = job.work, job.combine

        def counting(band: Operator, *rest: Any) -> tuple[Any, tuple[int, Any]]:
            view = counted(band)
            long, summary = apart(lambda: work(view, *rest))[0]
            return long, (view.products, summary)

        def merged(top: Any, bottom: Any) -> tuple[int, Any]:
            return max(top[0], bottom[0]), combine(top[1], bottom[1])

        job = job._replace(work=counting, combine=merged)
        Y, (products, total) = self._count(lambda: self._A.run_pass(job))
        self._counts.products += products
        return Y, total

    @override
    def read_band(self, start: int, stop: int) -> Array:
        return self._count(
            lambda: self._A.read_band(start, stop), share=(stop - start) / self.shape[0]
        )

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._count(lambda: self._A.read_rows(I), share=len(I) / self.shape[0])

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._count(lambda: self._A.read_columns(J), share=len(J) / self.shape[1])

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        share = len(I) / self.shape[0] * len(J) / self.shape[1]
        return self._count(lambda: self._A.read_submatrix(I, J), share=share)

    @override
    def read_diagonal(self) -> Array:
        return self._count(self._A.read_diagonal, share=1 / max(self.shape))

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        return self._count(lambda: self._A.deviations(centre))

    @override
    def read_norm(self) -> float | None:
        return self._count(self._A.read_norm)

    @override
    def minus(self, row: Array) -> Operator | None:
        moved = self._A.minus(row)
        return moved and _CountedStorage(moved, self._counts)

    @override
    def rounded(self) -> Operator | None:
        single = self._A.rounded()
        return single and _CountedStorage(single, self._counts)

    @override
    def _adjoint(self) -> Operator:
        return _CountedStorage(self._A.H, self._counts)

    @override
    def _transpose(self) -> Operator:
        return _CountedStorage(self._A.T, self._counts)
