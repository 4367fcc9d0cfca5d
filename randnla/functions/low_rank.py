"""`svd`, `eigh`, `pca` and `numerical_rank`."""

from functools import partial

from randnla.core.checks import check_real, check_target
from randnla.core.streams import as_generator
from randnla.core.types import ArrayLike, MatrixLike, RNGLike
from randnla.eigen.shift_invert import check_shift
from randnla.functions.planning import planned
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.principal.pca import (
    PCAResult,
    PrincipalComponents,
    estimated_components,
    narrowed_fit,
    variance_tolerance,
)
from randnla.lowrank.results import EVDResult, SVDResult
from randnla.lowrank.spectral.svd import SVDecomposer
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.hermitian import as_square
from randnla.preconditioning.base import PSDPreconditioner
from randnla.routes.eigh import eigh_plan, pencil_plan
from randnla.routes.plan import Plan
from randnla.routes.smallest_svd import smallest_svd_plan
from randnla.routes.svd import rank_plan, svd_plan, svd_steps


@planned
def svd(
    A: MatrixLike,
    k: int | None = None,
    *,
    tol: float | None = None,
    rtol: float = 1e-3,
    which: str = "largest",
    V0: ArrayLike | None = None,
    rng: RNGLike = None,
) -> Plan[SVDResult]:
    """Compute the leading singular triplets, with values and vectors that can be relied on.

    For a dense A it runs the cheapest of `DirectSVD` (which copies A), `GramSVD` and `KrylovSVD`,
    as `explain` shows. A search that converges too slowly gives way to the next of them, and so
    does squaring if it spoils a wanted value. Any other A gets `KrylovSVD`, on one vector at a
    time if it is sparse and that costs less. If the leading values of a sparse one are crowded, it
    is squared and factored, as in `eigh`; and `DirectSVD` takes over from a search that fails, on
    any matrix whose dense copy fits in memory.

    Parameters
    ----------
    A
        An m×n array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k
        The rank; with `tol`, the highest rank allowed.
    tol
        The relative Frobenius error to reach, down to 1e-13 (1e-5 in single precision). The rank
        is close to the least that reaches it.
    rtol
        With high probability, on any spectrum, each singular value is within this relative
        distance of the true one, or within 32 eps of the largest (from `DirectSVD`, one more for
        each 2,048 rows). That is double precision's eps, 2.2e-16: single precision gives way to
        double where it has to, and the result is rounded. Only an operator whose own products
        are always in single keeps that eps, 1.2e-7. Given `k` alone, a few stored rows or columns
        that dwarf all others do not count as the largest.

        It governs the vectors too. Each residual ‖Aᴴu − σv‖ is at most 1e-4 of the spread of the
        wanted values, σ₁ − σₖ₊₁, or a tenth of `rtol` if that is more; or else is at the level
        of rounding in A's own precision.
    which
        ``"smallest"`` gives the k smallest of the min(m, n) triplets instead, ascending, and takes
        no `tol`. A large sparse A is squared and solved as in `eigh`, or if that would lose a
        value, bordered by Aᴴ and factored; each only if it should cost far less than LAPACK on a
        dense copy, which serves otherwise.
    V0
        A guess at the right singular vectors, as the columns of an n×r array: ``Vh.conj().T`` from
        a matrix that has since changed a little, say. They need not be orthogonal or independent,
        and only the first 2k, or k + 8, are used. Every promise holds however wrong they are. An
        iteration starts from them; `DirectSVD` and `GramSVD` have no use for a start.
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

    See Also
    --------
    pca, eigh, KrylovSVD, QBSVD

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> U, s, Vh = rn.svd(A, 3, rng=0)
    >>> s.round(3).tolist()
    [1.0, 0.5, 0.25]
    >>> len(rn.svd(A, tol=1e-3, rng=0).s)
    10
    """
    A = as_operator(A)
    if which == "smallest":
        rtol = check_real(rtol, "rtol", strict=True)
        k = _count(k, tol, A)
        return smallest_svd_plan(A, k, rtol, check_guess(V0, A, k), as_generator(rng))
    if which != "largest":
        raise ValueError(f"which must be one of ('largest', 'smallest'), not {which!r}")
    guess = check_guess(V0, A, check_target(k, tol, A)[0])
    return svd_plan(A, k, tol, rtol, guess, rng)


@planned
def eigh(
    A: MatrixLike,
    k: int | None = None,
    *,
    tol: float | None = None,
    rtol: float = 1e-3,
    which: str = "magnitude",
    psd: bool = False,
    sigma: float | None = None,
    B: MatrixLike | None = None,
    M: MatrixLike | PSDPreconditioner | None = None,
    V0: ArrayLike | None = None,
    rng: RNGLike = None,
) -> Plan[EVDResult]:
    """Compute extreme eigenpairs of a Hermitian matrix, with values and vectors to rely on.

    It runs `KrylovEVD`, or `DirectEVD` (which copies A) if A is dense and that is faster, or if the
    iteration stalls and a dense copy fits in memory. If a sparse A has its wanted values crowded
    together, as a mesh or a neighbour graph does, `ShiftInvert` takes over.

    The smallest pairs of a sparse A that may be semidefinite come from `ShiftInvert`, unless its
    factors are dear. Then they come from `KrylovEVD` on a well-connected graph, or from `LOBPCG`,
    with `ApproximateCholesky` if A is diagonally dominant. All check that no value was missed.
    `ShiftInvert` and `LOBPCG` lose nothing to penalties or token masses, and the former takes over
    from any other method if such rows have hidden a wanted value.

    Parameters
    ----------
    A
        A Hermitian array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k, tol, rtol, rng
        As for `svd`. So each value is within `rtol`, and each residual ‖Av − λv‖ is within 1e-4 of
        the spread λ₁ − λₖ₊₁, which no shift of A alters; or they are within 32 eps of ‖A‖.
    which
        ``"magnitude"``, or the algebraically ``"largest"`` or ``"smallest"``.
    psd
        Take A to be positive semidefinite, which saves some work.
    sigma
        Find the k eigenvalues nearest to this instead, by `ShiftInvert` if A is sparse, and else
        from a dense copy.
    B
        A positive definite matrix, for Ax = λBx. Then VᴴBV = I, and ``error`` is that of
        BV diag(w) VᴴB. It is factored, unless `LOBPCG` runs. With `sigma` or
        ``which="smallest"`` it may be semidefinite, as a lumped mass matrix often is.
    M
        With ``which="smallest"``, a preconditioner for `LOBPCG`, which is then the only method: a
        matrix or operator near A⁺, such as PyAMG's, or a `PSDPreconditioner`.
    V0
        A guess at the eigenvectors, as for `svd`. `KrylovEVD`, `LOBPCG` and `ShiftInvert` start
        from it. LAPACK has no use for one.

    Returns
    -------
    EVDResult
        It unpacks to ``w, V``, with the wanted end first.

    Raises
    ------
    ValueError
        If A is plainly not Hermitian, or with `psd` plainly indefinite.

    See Also
    --------
    svd, KrylovEVD, LOBPCG, ShiftInvert

    Examples
    --------
    >>> A = rn.testing.hermitian(100, np.arange(1.0, 101), rng=0)
    >>> w, V = rn.eigh(A, 3, rng=0)
    >>> w.round().tolist()
    [100.0, 99.0, 98.0]
    """
    A = as_square(A)
    settings = KrylovEVD(which=which, psd=psd, rtol=rtol)  # It checks them.
    psd = settings.psd
    rtol = settings.rtol
    sigma = check_shift(sigma)
    if sigma is None and B is None and M is None:
        guess = check_guess(V0, A, check_target(k, tol, A)[0])
        return eigh_plan(A, k, tol, which, rtol, psd, guess, rng)
    if sigma is not None and (which != "magnitude" or M is not None):
        raise ValueError("sigma asks for the nearest eigenvalues, so it takes neither which nor M")
    if M is not None and which != "smallest":
        raise ValueError('M is a preconditioner for which="smallest" only')
    k = _count(k, tol, A)
    metric = None if B is None else as_operator(B, name="B")
    guess = check_guess(V0, A, k, (metric or A).dtype)
    return pencil_plan(A, metric, M, k, which, sigma, rtol, psd, guess, as_generator(rng))


@planned
def pca(
    X: MatrixLike,
    k: int | None = None,
    *,
    variance: float | None = None,
    scale: bool = False,
    rtol: float = 1e-3,
    rng: RNGLike = None,
) -> Plan[PCAResult]:
    """Find the principal components of the rows of X, by default each variance to within 0.2%.

    It runs `PrincipalComponents`, with the SVD that `svd` would choose. Sparse data stays sparse,
    and a mean that dwarfs the spread does no harm, nor do a few columns that dwarf the others.

    Rounding has the allowance that `svd` states, on the standard deviations. It outweighs the 0.2%
    for variances below about 1e-22 of the largest, or 1e-5 if X multiplies only in single.

    Parameters
    ----------
    X
        A sample in each row: an array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    k
        The number of components; with `variance`, the most allowed.
    variance
        The share of the total variance to explain, up to 1, of which (100 eps)² may be left.
    scale
        Give each column unit variance first.
    rtol
        The relative accuracy of each standard deviation. Lower it for more accurate axes: at
        1e-10, one whose variance is 0.1% from its neighbours' is within 1e-3.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    PCAResult
        With ``components``, ``scores``, ``explained_variance`` and ``transform``.

    See Also
    --------
    svd, centered, PrincipalComponents

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> fit = rn.pca(A + 7, variance=0.99, rng=0)
    >>> fit.components.shape, fit.scores.shape
    ((4, 100), (300, 4))
    """
    return _pca_plan(as_operator(X, name="X"), k, variance, rng, scale=scale, rtol=rtol)


def _pca_plan(
    X: Operator,
    k: int | None,
    variance: float | None,
    rng: RNGLike,
    *,
    rtol: float,
    gram_rtol: float | None = None,
    scale: bool = False,
    with_scores: bool = True,
) -> Plan[PCAResult]:
    """Plan as `pca` does. `GramSVD` may have a tolerance of its own, for better axes."""

    def analyse(svd: SVDecomposer, X: Operator) -> PCAResult:
        analysis = PrincipalComponents(svd=svd, scale=scale)
        if with_scores:
            return analysis(X, k, variance=variance, rng=rng)
        return estimated_components(analysis, X, k, variance=variance, rng=rng, with_scores=False)

    tol = variance_tolerance(k, variance, X)
    steps = svd_steps(analyse, X, k, tol, rtol, gram_rtol, centre=True)
    return Plan(X, steps, partial(narrowed_fit, dtype=X.dtype))


fit_pca = planned(_pca_plan)


@planned
def numerical_rank(A: MatrixLike, *, tol: float, rng: RNGLike = None) -> Plan[int]:
    """Count the singular values above `tol` times the largest.

    The count is exact, but for a chance of about one in a million, and costs about as much as `svd`
    at twice that rank. A dense matrix of high rank is copied for LAPACK. A value may fall on
    either side if it is within `svd`'s allowance for rounding of the threshold, or agrees with it
    to 12 digits (6 in single precision).

    Parameters
    ----------
    A
        An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    tol
        The threshold, relative to the largest singular value.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    int
        The count.

    Warns
    -----
    ConvergenceWarning
        If `tol` is below 32 eps, where singular values are rounding errors. That is double
        precision's eps, unless A is matrix-free.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> rn.numerical_rank(A, tol=1e-3, rng=0)
    10
    """
    A = as_operator(A)
    rng = as_generator(rng)
    tol = check_real(tol, "tol", strict=True)
    return rank_plan(A, tol, rng)


def _count(k: int | None, tol: float | None, A: Operator) -> int:
    if tol is not None:
        raise ValueError("tol is the error of a low-rank approximation; here give k, and rtol")
    return check_target(k, None, A)[0]
