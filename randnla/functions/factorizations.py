"""`qr` and `utv`."""

from typing import Any

from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike
from randnla.factorizations import modes
from randnla.factorizations.base import DirectPivotedQR, DirectQR
from randnla.factorizations.cholesky_qr import CQRRPT, RandomizedCholeskyQR
from randnla.factorizations.hqrrp import HQRRP
from randnla.factorizations.utv import DirectUTV, RandUTV, UTVResult
from randnla.operators.convert import as_operator


@observed
def qr(
    A: MatrixLike, *, pivoting: bool = False, mode: str = "economic", rng: RNGLike = None
) -> tuple[Any, ...]:
    """Compute a QR factorisation, with the outputs and shapes of `scipy.linalg.qr`, at any rank.

    A full factorisation. It runs `RandomizedCholeskyQR` or `CQRRPT` on a large, very tall matrix,
    `HQRRP` to pivot on any other large one, and otherwise LAPACK. With randomized pivots the
    diagonal of R need not quite descend; if it must, use `DirectPivotedQR`.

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
    """
    if mode not in modes.MODES:
        raise ValueError(f"mode must be one of {modes.MODES}, not {mode!r}")
    A, rng = as_operator(A), as_generator(rng)
    m, n = A.shape
    is_tall = mode == "economic" and m >= 16 * n and n >= 16 and m * n >= 2**19
    if not pivoting:
        return modes.unpivoted(RandomizedCholeskyQR() if is_tall else DirectQR(), A, mode, rng)
    is_large = min(m, n) >= 400 and m * n >= 2**20
    return modes.pivoted(
        CQRRPT(rank_tol=0) if is_tall else HQRRP() if is_large else DirectPivotedQR(), A, mode, rng
    )


@observed
def utv(A: MatrixLike, *, rng: RNGLike = None) -> UTVResult:
    """Compute A = U T Vᴴ with an upper triangular T whose diagonal is close to the singular values.

    A full factorisation, which unpacks to ``U, T, Vh``. It runs `RandUTV` on a large, nearly square
    matrix; on any other, LAPACK's SVD is as fast, and T is diagonal.
    """
    A = as_operator(A)
    n, m = sorted(A.shape)
    return (RandUTV() if n >= 1500 and m <= 1.5 * n else DirectUTV())(A, rng=rng)
