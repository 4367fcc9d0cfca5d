"""The interface of truncated SVDs, and the two that reduce A to a small dense SVD at once."""

import math
from abc import abstractmethod
from typing import Any

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.householder import HouseholderQR
from randnla.classical.dense_svd import direct_rounding, small_svd, wide_svd
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_target
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.results import amended
from randnla.core.streams import as_generator
from randnla.core.types import (
    Array,
    DType,
    MatrixLike,
    RNGLike,
    in_double,
    is_single,
    real_dtype,
    with_precision,
)
from randnla.lowrank.accuracy import Truncation, error_estimator, oversampled, reported
from randnla.lowrank.qb.decomposers import (
    QB2,
    QBDecomposer,
    adopt_qb,
    checked_qb,
    is_orthonormal,
    is_plain_projection,
    measure,
)
from randnla.lowrank.results import DeferredSVD, QBResult, SVDResult, svd_result
from randnla.norms.residual import RelativeError
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.dense import lapack_copy
from randnla.operators.views.widened import widened

DIRECT_RTOL = 1e-3  # what `DirectSVD` sees to, having no tolerance of its own
_OBLONG = 1.2  # the aspect from which QR first saves time
_EIGENPROBLEMS = 2.8  # Hermitian ones, which cost as much as the SVD of a square
_SQUARES = 6  # square arrays of the shorter side that a full SVD holds, beside two as large as A


class SVDecomposer(Algorithm):
    """A way to compute a truncated singular value decomposition.

    Built in: `DirectSVD`, `GramSVD`, `IDSVD`, `KrylovSVD`, `QBSVD`, `SinglePassSVD`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult | Any:
        """Return U, s and Vh, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


@frozen(kw_only=True)
class QBSVD(SVDecomposer):
    """Take the SVD of B in A ≈ QB: the classic randomized SVD, and the monograph's SVD1.

    Its cost is known in advance, but its singular values can be several percent low when the
    spectrum decays slowly; `KrylovSVD` controls them. Given `tol`, it drops the triplets that it
    does not need to meet it.

    It is::

        Q, B = qb(A, k + s, tol)
        W, s, Vh = svd(B)
        U = QW, and keep the leading k triplets

    Parameters
    ----------
    qb
        The decomposition to start from.
    s
        Oversampling: Q gets this many columns beyond k, where A has room.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions. Murray et al. (2023), §4.2.1.
    """

    qb: QBDecomposer = component(QBDecomposer, QB2())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)

        qb = checked_qb(self.qb, A, oversampled(k, self.s, A), tol=tol, rng=rng)
        Q, B = adopt_qb(qb, A, cap if tol is None else 0, rng)
        W, s, Vh = wide_svd(B)
        U = blocks.times(Q, W[:, :cap])

        # If B = QᴴA, the error at each rank follows from that of QB. Otherwise it is measured.
        if is_plain_projection(qb):
            if isinstance(qb, QBResult):
                error = RelativeError(reported(qb.error), reported(qb.error_bound))
            else:
                error = measure(A, Q, B, tol, rng)
            truncation = Truncation.of_projection(s, error, cap, tol)
        else:
            estimator = error_estimator(qb, A, tol, rng)
            truncation = Truncation.of_factors(estimator, U, s[:, None] * Vh, cap, tol)
        steps = getattr(qb, "iterations", 0)
        return svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(self, A, steps))


@frozen(kw_only=True)
class DirectSVD(SVDecomposer):
    """LAPACK's SVD, truncated: for small matrices, and ranks that are a good part of the full one.

    A full factorisation: it makes a dense copy of A, whatever the storage. An oblong matrix is
    first reduced by QR, and only the singular vectors that are kept are formed.

    Each value is within 0.1% of the true one, or within (32 + m/2048) eps of the largest, for a
    longer side m. That eps is double precision's: where single would leave a kept value less
    accurate, the factorisation is made again in double, and rounded.
    """

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A = as_operator(A)
        m, n = A.shape
        cap, tol = check_target(k, tol, A)

        # NumPy's SVD is in double precision whatever it is given, so only QR gains from single.
        Q, W, s, Zh = full_svd(A if _is_oblong(A) else widened(A))
        truncation = Truncation.of_projection(s, RelativeError(0.0, 0.0), cap, tol, A.dtype)

        # Begin again in double precision, if single has left a kept value too rough.
        rounding = direct_rounding(max(m, n), A.dtype) * s[0]
        if is_single(s.dtype) and DIRECT_RTOL * s[max(truncation.rank, 1) - 1] < rounding:
            del Q, W, Zh
            Q, W, s, Zh = full_svd(widened(A))
            truncation = Truncation.of_projection(s, RelativeError(0.0, 0.0), cap, tol, A.dtype)

        # Form only the vectors that are kept. Those of a wide A are those of Aᵀ, exchanged.
        r = truncation.rank
        U = W[:, :r] if Q is None else Q.times(W[:, :r])
        Vh = Zh[:r]
        if m < n:
            U, Vh = Vh.T, U.T
        return narrowed(svd_result(U, s, Vh, r, truncation.diagnostics(self, A)), A.dtype)


@cost.register(DirectSVD)
def _cost(svd: DirectSVD, size: Size) -> float:
    m = size.m
    n = size.n
    if not size.has_room(2 * m * n + _SQUARES * n * n):
        return math.inf
    if m <= _OBLONG * n:
        return costs.dense_copy(size) + _EIGENPROBLEMS * costs.eigh(n, in_double(size.dtype))
    reducing = costs.qr(m, n, size.dtype) + costs.flops(4 * m * n * size.k, size.dtype)
    return costs.dense_copy(size) + reducing + _EIGENPROBLEMS * costs.eigh(n, size.dtype)


def _is_oblong(A: Operator) -> bool:
    return max(A.shape) > _OBLONG * min(A.shape)


def full_svd(A: Operator) -> tuple[HouseholderQR | None, Array, Array, Array]:
    """Return Q, W, s and Zᴴ, whose product is the tall orientation of A. Q may be left out."""
    m, n = A.shape
    workspace = 2 * m * n + _SQUARES * min(m, n) ** 2
    require_memory(workspace, A.dtype, f"The full SVD of a {m}×{n} matrix", "Use KrylovSVD.")
    tall = lapack_copy(A if m >= n else A.T)
    if not _is_oblong(A):
        return None, *small_svd(tall)
    Q = HouseholderQR(tall, overwrite=True)
    return Q, *small_svd(Q.R, by_scipy=True)


def narrowed(result: SVDResult, dtype: DType) -> SVDResult:
    """Round the factors to the precision of `dtype`."""
    if real_dtype(dtype) == result.s.dtype == real_dtype(result.Vh.dtype):
        return result
    U, s, Vh = (X.astype(with_precision(X.dtype, dtype), copy=False) for X in result)
    return amended(result, U=U, s=s, Vh=Vh)


def checked_svd(
    svd: SVDecomposer, A: Operator, k: int | None, *, slot: str = "svd", **options: Any
) -> Any:
    """Call any implementation, and require factors of the right shapes."""
    result = svd(A, k, **options)
    m, n = A.shape
    if isinstance(result, DeferredSVD):
        check_shapes(svd, slot, (result.s, result.Vh), s=("k",), Vh=("k", n))
    else:
        check_shapes(svd, slot, result, U=(m, "k"), s=("k",), Vh=("k", n))
    return result


def delegate(
    svd: SVDecomposer,
    A: Operator,
    k: int | None,
    tol: float | None,
    rng: Generator,
    slot: str = "svd",
) -> SVDResult:
    """Do as `checked_svd` does, and measure the error of one that returns a plain tuple."""
    result = checked_svd(svd, A, k, slot=slot, tol=tol, rng=rng)
    if isinstance(result, SVDResult):
        return result
    U, s, Vh = result
    B = s[:, None] * Vh
    if is_orthonormal(U):
        truncation = Truncation.of_projection(s, measure(A, U, B, tol, rng), len(s), tol)
    else:
        truncation = Truncation.whole(error_estimator(result, A, tol, rng), U, B, tol)
    return svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(svd, A))
