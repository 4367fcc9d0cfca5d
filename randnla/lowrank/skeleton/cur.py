"""CUR decompositions: A ≈ A[:, J] U A[I]."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.classical.pivoting import QRCP
from randnla.classical.span import Span
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import choice, component
from randnla.core.results import with_numpy
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, Sparse
from randnla.lowrank.accuracy import (
    Truncation,
    check_fixed_rank,
    error_estimator,
    shortened,
    tighten,
)
from randnla.lowrank.results import LowRankResult
from randnla.lowrank.skeleton.column_id import (
    ROCS1,
    AnyPivoting,
    AnySelector,
    ColumnID,
    ProjectedID,
    adopt_id,
    checked_id,
    select,
)
from randnla.norms.residual import ErrorEstimator, FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.frame import has_sparse_skeletons


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class CURResult(LowRankResult, tuple[Array, Array, Array], unpacks="J, U, I"):
    """Unpacks to ``J, U, I``, with A ≈ C U R.

    The better the approximation, the worse U is conditioned, and ``C @ U @ R`` loses half the
    digits at worst. `toarray` and `as_operator` do not use U and lose none; `error` is theirs.

    Attributes
    ----------
    J, I
        The chosen columns and rows.
    U
        The link between them.
    C, R
        ``A[:, J]`` and ``A[I]``, which are sparse if A is.
    """

    J: Array
    U: Array
    I: Array
    C: Array | Sparse
    R: Array | Sparse
    _left: Array
    _right: Array

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self._left, self._right


class CURDecomposer(Algorithm):
    """A way to compute A ≈ A[:, J] U A[I].

    Built in: `CURD1`, `SubsetCUR`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> CURResult | Any:
        """Return J, U and I, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


class _Link(NamedTuple):
    """J, U and I, and dense factors of C U R that avoid U."""

    J: Array
    U: Array
    I: Array
    left: Array
    right: Array

    @classmethod
    def of_id(cls, C: Array, X: Array, J: Array, R: Array, I: Array) -> "_Link":
        """Take U = X R†, so that C U R is C X with its rows projected on those of R."""
        rows = Span(R.conj().T)
        W = X @ rows.Q
        U = rows.coefficients(W.conj().T).conj().T
        return cls(J, U, I, blocks.times(C, W), rows.Q.conj().T)

    def adjoint(self) -> "_Link":
        return _Link(self.I, self.U.conj().T, self.J, self.right.conj().T, self.left.conj().T)

    def result(self, A: Operator, diagnostics: dict[str, Any]) -> CURResult:
        C = A.columns(self.J, keep_sparse=has_sparse_skeletons(A))
        R = A.rows(self.I, keep_sparse=has_sparse_skeletons(A))
        return CURResult(**self._asdict() | diagnostics, C=C, R=R)


@frozen(kw_only=True)
class CURD1(CURDecomposer):
    """A column ID, rows by pivoting on its columns, and U = X R†: the usual choice.

    On a wide matrix it starts from the rows. It takes `tol` alone if `column_id` does, and then
    redoes the ID more tightly until the whole meets it, down to about 1e-13.

    For a tall A::

        X, J = column_id(A, k)
        I = pivoting(A[:, J]ᴴ, k)
        U = X A[I]†

    Parameters
    ----------
    column_id
        Chooses the columns, and X.
    pivoting
        Chooses the rows, from those columns.

    References
    ----------
    Voronin and Martinsson (2017). Efficient algorithms for CUR and interpolative matrix
    decompositions. Murray et al. (2023), §4.2.3.
    """

    column_id: ColumnID = component(ColumnID, ProjectedID())
    pivoting: AnyPivoting = component(AnyPivoting, QRCP())

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> CURResult:
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)
        tall = A if A.shape[0] >= A.shape[1] else A.H

        def linked(
            C: Array, X: Array, J: Array, estimator: ErrorEstimator
        ) -> tuple[_Link, Truncation]:
            I = select(self.pivoting, C.conj().T, len(J), rng)
            link = _Link.of_id(C, X, J, tall.rows(I), I)
            truncation = Truncation.whole(estimator, link.left, link.right, tol)
            return link, truncation._replace(rank=len(J))

        def attempt(inner: float | None) -> tuple[_Link, Truncation]:
            result = checked_id(self.column_id, tall, k, tol=inner, rng=rng)
            X, J = adopt_id(result, tall)
            C = tall.columns(J)
            estimator = error_estimator(result, tall, tol, rng)

            def on_first(r: int) -> tuple[_Link, Truncation]:
                X_r = Span(C[:, :r]).solve(C) @ X  # the same ID, projected on r of its columns
                return linked(C[:, :r], X_r, J[:r], estimator)

            return shortened(linked(C, X, J, estimator), on_first)

        link, truncation = tighten(attempt, A, cap, tol)
        if tall is not A:
            link = link.adjoint()
        return link.result(A, truncation.diagnostics(self, A))


@frozen(kw_only=True)
class SubsetCUR(CURDecomposer):
    """A CUR from any two selectors: one takes columns of A, the other rows of those columns.

    Parameters
    ----------
    column_selector, row_selector
        The second is given the adjoint of the chosen columns.
    link
        ``"projection"`` is U = C†AR†, the best there is. ``"submatrix"`` is U = A[I][:, J]†, which
        saves a pass and reproduces the chosen rows and columns.

    References
    ----------
    Drineas, Mahoney and Muthukrishnan (2008). Relative-error CUR matrix decompositions.
    Murray et al. (2023), §4.2.3.
    """

    column_selector: AnySelector = component(AnySelector, ROCS1())
    row_selector: AnySelector = component(AnySelector, QRCP())
    link: str = choice("projection", "submatrix")

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> CURResult:
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="CURD1(column_id=AdaptiveID())")

        J = select(self.column_selector, A, k, rng)
        C = A.columns(J)
        I = select(self.row_selector, C.conj().T, len(J), rng)
        R = A.rows(I)

        # U = C†AR†, through orthonormal bases of C and Rᴴ; or else U = A[I][:, J]†.
        if self.link == "projection":
            columns = Span(C)
            rows = Span(R.conj().T)
            core = blocks.inner(columns.Q, A @ rows.Q)
            U = rows.coefficients(columns.coefficients(core).conj().T).conj().T
            link = _Link(J, U, I, columns.Q, core @ rows.Q.conj().T)
        else:
            shared = Span(C[I])
            link = _Link(J, shared.solve(np.eye(len(I), dtype=A.dtype)), I, C, shared.solve(R))

        estimator = FrobeniusErrorEstimator(A, rng, precise=bool(tol))
        truncation = Truncation.whole(estimator, link.left, link.right, tol)
        return link.result(A, truncation._replace(rank=len(J)).diagnostics(self, A))
