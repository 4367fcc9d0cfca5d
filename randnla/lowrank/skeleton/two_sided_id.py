"""Row and two-sided interpolative decompositions, from any column ID."""

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.pivoting import QRCP
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component
from randnla.core.results import with_numpy
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, Sparse
from randnla.lowrank.accuracy import Truncation, error_estimator, reported
from randnla.lowrank.results import LowRankResult
from randnla.lowrank.skeleton.column_id import (
    AnyPivoting,
    ColumnID,
    ColumnIDResult,
    ProjectedID,
    adopt_id,
    checked_id,
    interpolate,
)
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.frame import has_sparse_skeletons


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class RowIDResult(LowRankResult, tuple[Array, Array], unpacks="Z, I"):
    """Unpacks to ``Z, I``, with A ≈ Z R and ``Z[I]`` the identity.

    Attributes
    ----------
    Z
        The coefficients, m×k.
    I
        The chosen rows.
    R
        ``A[I]``, which is sparse if A is.
    """

    Z: Array
    I: Array
    R: Array | Sparse

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.Z, self.R


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class TwoSidedIDResult(LowRankResult, tuple[Array, Array, Array, Array], unpacks="Z, I, X, J"):
    """Unpacks to ``Z, I, X, J``, with A ≈ Z core X, where `core` is ``A[I][:, J]``.

    Attributes
    ----------
    Z, X
        The coefficients, m×k and k×n.
    I, J
        The chosen rows and columns.
    core
        The entries that they share.
    """

    Z: Array
    I: Array
    X: Array
    J: Array
    core: Array

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.Z, self.core @ self.X


@frozen(kw_only=True)
class RowID(Algorithm):
    """A ≈ Z A[I], as a column ID of the adjoint. It takes `tol` alone if `column_id` does.

    Parameters
    ----------
    column_id
        Is called on Aᴴ.
    """

    column_id: ColumnID = component(ColumnID, ProjectedID())

    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> RowIDResult:
        """Return Z and I, of rank `k` or of relative error `tol`; with both, `k` is a cap."""
        A = as_operator(A)
        rng = as_generator(rng)
        check_target(k, tol, A)
        X, I, truncation, steps = _column_id(self.column_id, A.H, k, tol, rng)
        R = A.rows(I, keep_sparse=has_sparse_skeletons(A))
        return RowIDResult(Z=X.conj().T, I=I, R=R, **truncation.diagnostics(self, A, steps))


@frozen(kw_only=True)
class TwoSidedID(Algorithm):
    """A ≈ Z A[I][:, J] X: a column ID, and then an exact row ID of the chosen columns.

    The second step adds only rounding errors. It takes `tol` alone if `column_id` does.

    It is::

        X, J = column_id(A, k);  C = A[:, J]
        I = pivoting(Cᴴ, k)
        Z = C C[I]⁻¹

    Parameters
    ----------
    column_id
        Chooses J, and X.
    pivoting
        Chooses I, from those columns.

    References
    ----------
    Voronin and Martinsson (2017). Efficient algorithms for CUR and interpolative matrix
    decompositions. Murray et al. (2023), §4.2.3.
    """

    column_id: ColumnID = component(ColumnID, ProjectedID())
    pivoting: AnyPivoting = component(AnyPivoting, QRCP())

    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> TwoSidedIDResult:
        """Return Z, I, X and J, of rank `k` or of relative error `tol`; with both, `k` is a cap."""
        A = as_operator(A)
        rng = as_generator(rng)
        X, J, truncation, steps = _column_id(self.column_id, A, k, tol, rng)
        C = A.columns(J)
        Zh, I = interpolate(self.pivoting, C.conj().T, len(J), rng)
        diagnostics = truncation.diagnostics(self, A, steps)
        return TwoSidedIDResult(Z=Zh.conj().T, I=I, X=X, J=J, core=C[I], **diagnostics)


def _column_id(
    column_id: ColumnID, A: Operator, k: int | None, tol: float | None, rng: Generator
) -> tuple[Array, Array, Truncation, int]:
    """Call any implementation; return X, J, their error and the number of iterations."""
    tol = check_target(k, tol, A)[1]
    result = checked_id(column_id, A, k, tol=tol, rng=rng)
    X, J = adopt_id(result, A)
    if isinstance(result, ColumnIDResult):
        truncation = Truncation(len(J), reported(result.error), result._bound, tol, result.norm)
        return X, J, truncation, result.iterations
    estimator = error_estimator(result, A, tol, rng)
    return X, J, Truncation.whole(estimator, A.columns(J), X, tol), 0
