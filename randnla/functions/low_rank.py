"""`svd`, `eigh`, `pca` and `numerical_rank`."""

from randnla.classical.dense_svd import singular_values
from randnla.core.checks import check_real, check_target
from randnla.core.events import observed
from randnla.core.memory import fits_in_memory
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.lowrank.evd import DirectEVD
from randnla.lowrank.krylov_evd import KrylovEVD
from randnla.lowrank.krylov_svd import KrylovSVD
from randnla.lowrank.pca import PCAResult, PrincipalComponents, variance_tolerance
from randnla.lowrank.rank import count_above, least_rank
from randnla.lowrank.results import EVDResult, SVDResult
from randnla.lowrank.svd import DirectSVD
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.hermitian import as_square

_DIRECT = "it is dense, and small or wanted to a good part of its rank"


@observed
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
    return choose_svd(A, k, tol, rtol)(A, k, tol=tol, rng=rng)


@observed
def eigh(
    A: MatrixLike,
    k: int | None = None,
    *,
    tol: float | None = None,
    rtol: float = 1e-3,
    which: str = "magnitude",
    psd: bool = False,
    rng: RNGLike = None,
) -> EVDResult:
    """Compute extreme eigenpairs of a Hermitian matrix, with eigenvalues that can be relied on.

    It runs `KrylovEVD`, or `DirectEVD` (which copies A) if A is dense and that is faster.

    Parameters
    ----------
    A
        A Hermitian array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k, tol, rtol, rng
        As for `svd`.
    which
        ``"magnitude"``, or the algebraically ``"largest"`` or ``"smallest"``.
    psd
        Take A to be positive semidefinite, which saves some work.

    Returns
    -------
    EVDResult
        It unpacks to ``w, V``, with the wanted end first.

    Raises
    ------
    ValueError
        If A is plainly not Hermitian, or with `psd` plainly indefinite.
    """
    A = as_square(A)
    n, (cap, _) = A.shape[0], check_target(k, tol, A)
    can_factor = costs.is_dense(A) and fits_in_memory(5 * n * n, A.dtype)
    direct = DirectEVD(which=which, psd=psd)
    block_size, fallback = (
        costs.block_size(A, cap if tol is None else 50),
        direct if can_factor else None,
    )
    krylov = KrylovEVD(which=which, psd=psd, rtol=rtol, block_size=block_size, fallback=fallback)
    is_direct = can_factor and costs.direct_evd_wins(n, cap if tol is None else 30)
    if is_direct:
        return chosen(direct, A, _DIRECT)(A, k, tol=tol, rng=rng)
    return chosen(krylov, A, _why_krylov(A, can_factor=can_factor))(A, k, tol=tol, rng=rng)


@observed
def pca(
    X: MatrixLike,
    k: int | None = None,
    *,
    variance: float | None = None,
    scale: bool = False,
    rng: RNGLike = None,
) -> PCAResult:
    """Find the principal components of the rows of X, each variance to within 0.2%.

    It runs `PrincipalComponents`, with the SVD that `svd` would choose. Sparse data stays sparse,
    and a mean that dwarfs the spread does no harm.

    Parameters
    ----------
    X
        A sample in each row: an array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k
        The number of components; with `variance`, the most allowed.
    variance
        The share of the total variance to explain, up to 1.
    scale
        Give each column unit variance first.
    rng
        Anything that `numpy.random.default_rng` accepts.
    """
    X = as_operator(X, name="X")
    algorithm = choose_svd(X, k, variance_tolerance(k, variance, X), 1e-3)
    return PrincipalComponents(svd=algorithm, scale=scale)(X, k, variance=variance, rng=rng)


@observed
def numerical_rank(A: MatrixLike, *, tol: float, rng: RNGLike = None) -> int:
    """Count the singular values above `tol` times the largest.

    The count is exact, but for a chance of about one in a million, and costs about as much as `svd`
    at twice that rank. A dense matrix of high rank is copied for LAPACK.

    Warns
    -----
    ConvergenceWarning
        If `tol` is below 32 eps, where singular values are rounding errors.
    """
    A, rng, tol = as_operator(A), as_generator(rng), check_real(tol, "tol", strict=True)
    n = min(A.shape)

    def values(k: int, rtol: float) -> tuple[Array, float, bool]:
        algorithm = choose_svd(A, min(2 * k + 16, n), None, rtol)  # Values alone are cheap.
        if isinstance(algorithm, KrylovSVD):
            result = algorithm(A, k, rng=rng)
            likely = least_rank(result.s, result.error, n, tol)
            if likely <= 2 * k or isinstance(choose_svd(A, likely, None, rtol), KrylovSVD):
                return result.s, rtol, result.converged
        return singular_values(A), 0.0, True

    return count_above(values, n, tol)


def choose_svd(A: Operator, k: int | None, tol: float | None, rtol: float) -> DirectSVD | KrylovSVD:
    """Return the algorithm that `svd` runs."""
    (m, n), (cap, _) = sorted(A.shape, reverse=True), check_target(k, tol, A)
    can_factor = costs.is_dense(A) and fits_in_memory(2 * m * n + 6 * n * n, A.dtype)
    block_size = costs.block_size(A, cap if tol is None else 50)
    fallback = DirectSVD() if can_factor and tol is not None else None
    krylov = KrylovSVD(rtol=rtol, block_size=block_size, fallback=fallback)
    is_direct = can_factor and costs.direct_svd_wins(m, n, cap if tol is None else 30)
    if is_direct:
        return chosen(DirectSVD(), A, _DIRECT)
    return chosen(krylov, A, _why_krylov(A, can_factor=can_factor))


def _why_krylov(A: Operator, *, can_factor: bool) -> str:
    if A._medium.is_slow:
        return "passes are slow, and wide blocks take few"
    return "the rank is a small part of the full one" if can_factor else "it may not be made dense"
