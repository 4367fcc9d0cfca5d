"""`column_id`, `row_id` and `cur`: approximations by a matrix's own rows and columns."""

from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.lowrank.adaptive_id import AdaptiveID
from randnla.lowrank.column_id import ROCS1, ColumnIDResult, PivotedID, ProjectedID
from randnla.lowrank.cur import CURD1, CURResult
from randnla.lowrank.power import TSOG1
from randnla.lowrank.two_sided_id import RowID, RowIDResult
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator


@observed
def column_id(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> ColumnIDResult:
    """Choose columns, and the best coefficients for them: ``A ≈ A[:, J] @ X``.

    It runs `ProjectedID` for a rank and `AdaptiveID` for a tolerance, or `PivotedID` (which copies
    A) if A is dense and either small or to be kept nearly whole.

    Parameters
    ----------
    A
        An m×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k
        The number of columns; with `tol`, the most allowed.
    tol
        The relative Frobenius error to reach, down to 1e-13 in double precision.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    ColumnIDResult
        It unpacks to ``X, J``.
    """
    A = as_operator(A)
    return _choose_id(A, k, tol)(A, k, tol=tol, rng=rng)


@observed
def row_id(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> RowIDResult:
    """Choose rows, as `column_id` does columns. It unpacks to ``Z, I``, with ``A ≈ Z @ A[I]``."""
    A = as_operator(A)
    return RowID(column_id=_choose_id(A, k, tol))(A, k, tol=tol, rng=rng)


@observed
def cur(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> CURResult:
    """Choose both: it unpacks to ``J, U, I``, with ``A ≈ A[:, J] @ U @ A[I]`` and the best such U.

    It runs `CURD1` on the ID that `column_id` would choose, and has the same arguments. U is often
    ill conditioned, so apply the result by its ``as_operator()`` or ``toarray()``.
    """
    A = as_operator(A)
    return CURD1(column_id=_choose_id(A, k, tol))(A, k, tol=tol, rng=rng)


def _choose_id(
    A: Operator, k: int | None, tol: float | None
) -> PivotedID | ProjectedID | AdaptiveID:
    n, (cap, _) = min(A.shape), check_target(k, tol, A)
    if costs.is_dense(A) and n <= 3 * (cap if tol is None else min(cap, 30)) + 30:
        return chosen(PivotedID(), A, "it is dense, and small or to be kept nearly whole")
    if tol is not None:
        adaptive = AdaptiveID(block_size=128) if A._medium.is_slow else AdaptiveID()
        return chosen(adaptive, A, "the rank is not known")
    selector = ROCS1(tsog=TSOG1(p=1), s=10 + cap // 10)
    return chosen(ProjectedID(selector=selector), A, "the rank is known")
