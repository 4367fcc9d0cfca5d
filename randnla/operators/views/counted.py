"""A view that counts what is done with a matrix, and changes nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from typing_extensions import override

from randnla.core.calls import apart, count_passes
from randnla.core.types import Array, DType, MatrixLike, Sparse
from randnla.operators.base import Operator, Sketch, overrides, reads_directly
from randnla.operators.convert import as_operator
from randnla.operators.passes import RowPass
from randnla.operators.storage.sparse import SparseForm, fused_recurrence, sparse_form
from randnla.operators.triangle import TriangleReader, triangle_reader
from randnla.operators.views.base import View, beneath
from randnla.operators.views.columns import chosen_columns
from randnla.operators.views.hermitian import SelfAdjoint
from randnla.operators.views.single_copy import single_copy
from randnla.operators.views.sparse_hermitian import SparseHermitian, sparse_hermitian
from randnla.operators.views.widened import widened

_PASS_DECIMALS = 6  # Fractions of a pass should add up to a whole one, despite rounding.


def counted(A: MatrixLike) -> "CountedOperator":
    """View a matrix so that its products and passes are counted, in the view and in results.

    It has every hook of A, so an algorithm takes the route that it would for A, and does the same
    work.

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
    return Counts().view(as_operator(A))


@dataclass
class Counts:
    """What has been done with a matrix, through any of its views or copies."""

    products: int = 0
    passes: float = 0.0

    def view(self, A: Operator) -> "CountedOperator":
        """View a form of the matrix so that its use adds to these counts."""
        kind = _CountedSelfAdjoint if isinstance(A, SelfAdjoint) else CountedOperator
        return kind(A, self)

    def add(self, read: Callable[[], Any], products: int = 0, share: float = 1.0) -> Any:
        """Return what `read` does, and count its products and its share of a pass."""
        value, reported = apart(read)
        passes = share if reported is None else reported  # A file knows what a read costs.
        count_passes(passes)
        self.products += products
        self.passes += passes
        return value


class CountedOperator(View):
    """What `counted` returns. Its adjoint and its transpose add to the same counts."""

    # A hook that A overrides is passed on, and counted as one read. For any other, the default
    # runs on this view, which so counts the products and reads that it is made of.

    def __init__(self, A: Operator, counts: Counts) -> None:
        super().__init__(A)
        self._counts = counts
        self.singular_bounds = A.singular_bounds

    @property
    def products(self) -> int:
        """The vectors that A or Aᴴ has multiplied. A sketch counts its own short side, at most n.

        Reading entries without products, as a direct method does, counts only in `passes`.
        """
        return self._counts.products

    @property
    def passes(self) -> float:
        """The times that A was gone through. A fused product is one; a few rows are a fraction."""
        return round(self._counts.passes, _PASS_DECIMALS)

    def reset(self) -> None:
        """Set both counts to zero."""
        self._counts.products = 0
        self._counts.passes = 0.0

    @override
    def product(self, X: Array) -> Array:
        return self._count(lambda: self._A.product(X), X.shape[1])

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return self._count(lambda: self._A.adjoint_product(Y), Y.shape[1])

    @override
    def fused_product(
        self, X: Array, B: Array | None = None, w: Array | None = None
    ) -> tuple[Array | None, Array]:
        if not overrides(self._A, "fused_product"):
            return super().fused_product(X, B, w)
        passes = 1.0 if overrides(beneath(self), "fused_product") else 2.0
        return self._count(lambda: self._A.fused_product(X, B, w), 2 * X.shape[1], passes)

    @override
    def sparse_product(self, X: Sparse) -> Array:
        if not overrides(self._A, "sparse_product"):
            return super().sparse_product(X)
        return self._count(lambda: self._A.sparse_product(X), X.shape[1])

    @override
    def sketched(self, S: Sketch) -> Array:
        if not overrides(self._A, "sketched"):
            return super().sketched(S)
        return self._count(lambda: self._A.sketched(S), min(S.shape[0], self.shape[1]))

    @override
    def gram_matrix(self, dtype: DType) -> Array:
        if not overrides(self._A, "gram_matrix"):
            return super().gram_matrix(dtype)
        return self._count(lambda: self._A.gram_matrix(dtype))

    @override
    def run_pass(self, job: RowPass) -> tuple[Any, Any]:
        """Every band has the same products, and a worker can report them only in its summary."""
        if not overrides(self._A, "run_pass") and self.stored_entries is None:
            return super().run_pass(job)
        work = job.work
        combine = job.combine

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
        height = stop - start
        return self._read("read_band", (start, stop), height, height / self.shape[0])

    @override
    def read_rows(self, I: Array) -> Array | Sparse:
        return self._read("read_rows", (I,), len(I), len(I) / self.shape[0])

    @override
    def read_columns(self, J: Array) -> Array | Sparse:
        return self._read("read_columns", (J,), len(J), len(J) / self.shape[1])

    @override
    def read_submatrix(self, I: Array, J: Array) -> Array:
        share = len(I) / self.shape[0] * len(J) / self.shape[1]
        return self._read("read_submatrix", (I, J), len(J), share)

    @override
    def read_diagonal(self) -> Array:
        if not overrides(self._A, "read_diagonal"):
            return super().read_diagonal()
        if not self.has_cheap_diagonal:
            return self._count(self._A.read_diagonal, min(self.shape))
        return self._count(self._A.read_diagonal, share=1 / max(self.shape))

    @override
    def read_nonzeros(self) -> Sparse | None:
        if not overrides(self._A, "read_nonzeros"):
            return super().read_nonzeros()
        return self._count_unless_none(self._A.read_nonzeros)

    @override
    def deviations(self, centre: Array) -> tuple[Array, Array] | None:
        return self._count_unless_none(lambda: self._A.deviations(centre))

    @override
    def read_norm(self) -> float | None:
        return self._count_unless_none(self._A.read_norm)

    @override
    def minus(self, row: Array) -> Operator | None:
        moved = self._A.minus(row)
        return moved and self._counts.view(moved)

    @override
    def rounded(self) -> Operator | None:
        single = self._A.rounded()
        return single and self._counts.view(single)

    @override
    def _adjoint(self) -> Operator:
        if not overrides(self._A, "_adjoint") and self.stored_entries is None:
            return super()._adjoint()
        return self._counts.view(self._A.H)

    @override
    def _transpose(self) -> Operator:
        if not overrides(self._A, "_transpose") and self.stored_entries is None:
            return super()._transpose()
        return self._counts.view(self._A.T)

    def _count(self, read: Callable[[], Any], products: int = 0, share: float = 1.0) -> Any:
        value = self._counts.add(read, products, share)
        self.accuracy = self._A.accuracy
        return value

    def _read(self, hook: str, place: tuple[Any, ...], lines: int, share: float) -> Any:
        """Read entries in so many rows or columns, which a view may have to get by products."""
        if not overrides(self._A, hook):
            return getattr(super(), hook)(*place)
        read = partial(getattr(self._A, hook), *place)
        if reads_directly(self._A, hook):
            return self._count(read, share=share)
        return self._count(read, products=lines)

    def _count_unless_none(self, read: Callable[[], Any]) -> Any:
        """Count a pass for a hook, unless it declines."""
        value, reported = apart(read)
        if value is None and reported is None:
            return None
        return self._count(lambda: value, share=1.0 if reported is None else reported)


class _CountedSelfAdjoint(SelfAdjoint, CountedOperator):
    """It needs no check of its symmetry, any more than A does."""


class _CountedSparseHermitian(SparseHermitian):
    """The form in which the sparse solvers multiply by A."""

    def __init__(self, entries: Sparse, name: str, counts: Counts) -> None:
        super().__init__(entries, name)
        self._counts = counts

    @override
    def like(self, entries: Sparse) -> SparseHermitian:
        return _CountedSparseHermitian(entries, self.name, self._counts)

    @override
    def product(self, X: Array) -> Array:
        return self._counts.add(partial(super().product, X), X.shape[1])


class _CountedRecurrence:
    """A compiled Lanczos recurrence, each step of which is a product with a block."""

    def __init__(self, recurrence: Any, width: int, counts: Counts) -> None:
        self._recurrence = recurrence
        self._width = width
        self._counts = counts
        self.vectors = recurrence.vectors

    def step(self, *arguments: Any) -> Any:
        return self._counts.add(partial(self._recurrence.step, *arguments), self._width)


# The fast paths that are not hooks.


@sparse_hermitian.register
def _(A: CountedOperator, entries: Sparse) -> SparseHermitian:
    return _CountedSparseHermitian(entries, A.name, A._counts)


@fused_recurrence.register
def _(A: CountedOperator, start: Array, lengths: Array) -> Any:
    recurrence = fused_recurrence(A._A, start, lengths)
    return recurrence and _CountedRecurrence(recurrence, start.shape[1], A._counts)


@sparse_form.register
def _(A: CountedOperator) -> SparseForm | None:
    return A._count_unless_none(lambda: sparse_form(A._A))


@triangle_reader.register
def _(A: CountedOperator) -> TriangleReader | None:
    read = triangle_reader(A._A)
    if read is None:
        return None
    return lambda visit: A._count(lambda: read(visit), share=0.5)


@widened.register
def _(A: CountedOperator) -> Operator:
    double = widened(A._A)
    return A if double is A._A else A._counts.view(double)


@chosen_columns.register
def _(A: CountedOperator, J: Array) -> Operator:
    return A._counts.view(chosen_columns(A._A, J))


@single_copy.register
def _(A: CountedOperator, X: Array) -> Operator | None:
    """Making the copy counts as a pass, and so does each product with it."""
    copy = A._count_unless_none(lambda: single_copy(A._A, X))
    return copy and A._counts.view(copy)
