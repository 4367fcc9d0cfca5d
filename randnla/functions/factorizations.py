"""`qr` and `utv`."""

from typing import Any

from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.factorizations import modes
from randnla.factorizations.utv import UTVResult
from randnla.functions.planning import planned
from randnla.operators.convert import as_operator
from randnla.routes.factorizations import qr_plan, utv_plan
from randnla.routes.plan import Plan


@planned
def qr(
    A: MatrixLike, *, pivoting: bool = False, mode: str = "economic", rng: RNGLike = None
) -> Plan[tuple[Any, ...]]:
    """Compute a QR factorisation, with the outputs and shapes of `scipy.linalg.qr`, at any rank.

    A full factorisation. It runs `RandomizedCholeskyQR` or `CQRRPT` on a tall matrix,
    `HQRRP` to pivot on any other large one, and otherwise LAPACK. With randomized pivots the
    diagonal of R need not quite descend; if it must, use `DirectPivotedQR`.

    With ``mode="r"``, a large matrix with 16 rows or more for each column is never copied or made
    dense. R has SciPy's m rows, but the zeros below ``R[:n]`` take no memory until they are written
    to or copied. Its rows may differ from SciPy's in sign.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    pivoting
        Whether to permute the columns, and return the permutation last.
    mode
        ``"economic"`` or ``"full"`` for ``Q, R``; ``"r"`` for ``(R,)``; ``"raw"`` for LAPACK's
        reflectors and R. The first two give a `QRResult` or a `PivotedQRResult`.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    tuple
        What `mode` says.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> Q, R, J = rn.qr(A, pivoting=True, rng=0)
    >>> np.allclose(Q @ R, A[:, J])
    True
    """
    if mode not in modes.MODES:
        raise ValueError(f"mode must be one of {modes.MODES}, not {mode!r}")
    A = as_operator(A)
    rng = as_generator(rng)
    return qr_plan(A, mode, pivoting, rng)


@planned
def utv(A: MatrixLike, *, rng: RNGLike = None) -> Plan[UTVResult]:
    """Compute A = U T Vᴴ with an upper triangular T whose diagonal is close to the singular values.

    A full factorisation. It runs `RandUTV` on a large, nearly square matrix; on any other,
    LAPACK's SVD is as fast, and T is diagonal.

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    UTVResult
        It unpacks to ``U, T, Vh``.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> U, T, Vh = rn.utv(A, rng=0)
    >>> np.allclose(U @ T @ Vh, A)
    True
    """
    A = as_operator(A)
    return utv_plan(A, rng)
