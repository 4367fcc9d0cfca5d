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
from randnla.functions.log import chosen
from randnla.operators.convert import as_operator

_TALL = "it is large and very tall"
_NOTHING_TO_GAIN = "at this shape and size, nothing beats LAPACK"

# A sketch pays for itself on a matrix with this many rows for each column, and columns and entries.
_TALL_RATIO, _TALL_COLUMNS, _TALL_ENTRIES = 16, 16, 2**19
# From this shorter side and size, LAPACK's pivoting is bound by memory, and blocks of pivots win.
_LARGE_SIDE, _LARGE_BYTES = 400, 2**23
# `RandUTV` beats the SVD from this shorter side, unless QR would shrink the matrix first.
_UTV_SIDE, _UTV_RATIO = 1500, 1.5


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
    is_tall = m >= _TALL_RATIO * n and n >= _TALL_COLUMNS and m * n >= _TALL_ENTRIES
    if pivoting and is_tall and mode == "r":
        return modes.pivoted_r(chosen(RandomizedCholeskyQR(), A, _TALL), A, rng)
    is_tall = is_tall and mode == "economic"
    is_large = min(m, n) >= _LARGE_SIDE and m * n * min(A.dtype.itemsize, 8) >= _LARGE_BYTES
    if not pivoting and is_tall:
        return modes.unpivoted(chosen(RandomizedCholeskyQR(), A, _TALL), A, mode, rng)
    if not pivoting:
        return modes.unpivoted(chosen(DirectQR(), A, _NOTHING_TO_GAIN), A, mode, rng)
    if is_tall:
        return modes.pivoted(chosen(CQRRPT(rank_tol=0), A, _TALL), A, mode, rng)
    if is_large:
        return modes.pivoted(
            chosen(HQRRP(), A, "it is large, so pivoting is the cost"), A, mode, rng
        )
    return modes.pivoted(chosen(DirectPivotedQR(), A, _NOTHING_TO_GAIN), A, mode, rng)


@observed
def utv(A: MatrixLike, *, rng: RNGLike = None) -> UTVResult:
    """Compute A = U T Vᴴ with an upper triangular T whose diagonal is close to the singular values.

    A full factorisation, which unpacks to ``U, T, Vh``. It runs `RandUTV` on a large, nearly square
    matrix; on any other, LAPACK's SVD is as fast, and T is diagonal.
    """
    A = as_operator(A)
    n, m = sorted(A.shape)
    if n >= _UTV_SIDE and m <= _UTV_RATIO * n:
        return chosen(RandUTV(), A, "it is large and nearly square")(A, rng=rng)
    return chosen(DirectUTV(), A, _NOTHING_TO_GAIN)(A, rng=rng)
