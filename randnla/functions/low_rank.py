"""`svd`."""

from randnla.core.checks import check_target
from randnla.core.memory import fits_in_memory
from randnla.core.types import MatrixLike, RNGLike
from randnla.functions import costs
from randnla.lowrank.krylov_svd import KrylovSVD
from randnla.lowrank.results import SVDResult
from randnla.lowrank.svd import DirectSVD
from randnla.operators.convert import as_operator


def svd(
    A: MatrixLike,
    k: int | None = None,
    *,
    tol: float | None = None,
    rtol: float = 1e-3,
    rng: RNGLike = None,
) -> SVDResult:
    """Compute the leading singular triplets, with singular values that can be relied on.

    It runs `KrylovSVD`, or `DirectSVD` (which copies A) if A is dense and the rank is a good part
    of the full one, or that is no more than a few hundred.

    Parameters
    ----------
    A
        An m×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k
        The rank; with `tol`, the highest rank allowed.
    tol
        The relative Frobenius error to reach, down to 1e-13 in double precision. The rank is close
        to the least that reaches it.
    rtol
        With high probability, on any spectrum, each singular value is within this relative
        distance of the true one, or at the rounding level of the largest.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    SVDResult
        It unpacks to ``U, s, Vh``.

    Warns
    -----
    ConvergenceWarning
        If a tolerance is missed.
    """
    A = as_operator(A)
    (m, n), (cap, _) = sorted(A.shape, reverse=True), check_target(k, tol, A)
    can_factor = costs.is_dense(A) and fits_in_memory(2 * m * n + 6 * n * n, A.dtype)
    krylov = KrylovSVD(rtol=rtol, fallback=DirectSVD() if can_factor and tol is not None else None)
    is_direct = can_factor and costs.direct_svd_wins(m, n, cap if tol is None else 30)
    return (DirectSVD() if is_direct else krylov)(A, k, tol=tol, rng=rng)
