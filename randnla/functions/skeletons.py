"""`column_id`, `row_id` and `cur`: approximations by a matrix's own rows and columns."""

from randnla.core.types import MatrixLike, RNGLike
from randnla.functions.planning import planned
from randnla.lowrank.skeleton.column_id import ColumnIDResult
from randnla.lowrank.skeleton.cur import CURD1, CURResult
from randnla.lowrank.skeleton.two_sided_id import RowID, RowIDResult
from randnla.operators.convert import as_operator
from randnla.routes.plan import Plan
from randnla.routes.skeletons import skeleton_plan


@planned
def column_id(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> Plan[ColumnIDResult]:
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
        The relative Frobenius error to reach, down to 1e-13 (1e-5 in single precision).
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    ColumnIDResult
        It unpacks to ``X, J``.

    See Also
    --------
    row_id, cur

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> X, J = rn.column_id(A, 30, rng=0)
    >>> np.allclose(A[:, J] @ X, A)
    True
    """
    A = as_operator(A)
    return skeleton_plan(lambda inner: inner(A, k, tol=tol, rng=rng), A, k, tol)


@planned
def row_id(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> Plan[RowIDResult]:
    """Choose rows, and the best coefficients for them: ``A ≈ Z @ A[I]``.

    Parameters
    ----------
    A, k, tol, rng
        As for `column_id`.

    Returns
    -------
    RowIDResult
        It unpacks to ``Z, I``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> Z, I = rn.row_id(A, 30, rng=0)
    >>> np.allclose(Z @ A[I], A)
    True
    """
    A = as_operator(A)
    return skeleton_plan(lambda inner: RowID(column_id=inner)(A, k, tol=tol, rng=rng), A, k, tol)


@planned
def cur(
    A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
) -> Plan[CURResult]:
    """Choose columns and rows, and the best U for them: ``A ≈ A[:, J] @ U @ A[I]``.

    It runs `CURD1` on the ID that `column_id` would choose. U is often ill conditioned, so apply
    the result by its ``as_operator()`` or ``toarray()``.

    Parameters
    ----------
    A, k, tol, rng
        As for `column_id`.

    Returns
    -------
    CURResult
        It unpacks to ``J, U, I``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> np.allclose(rn.cur(A, 30, rng=0).toarray(), A)
    True
    """
    A = as_operator(A)
    return skeleton_plan(lambda inner: CURD1(column_id=inner)(A, k, tol=tol, rng=rng), A, k, tol)
