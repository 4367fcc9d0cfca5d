"""QR of a tall matrix by Cholesky, made safe by preconditioning with a sketch."""

import numpy as np
import scipy.linalg
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.householder import HouseholderQR
from randnla.backend.triangular import divide, upper_gram
from randnla.classical.orthogonalization import Orth
from randnla.classical.pivoting import pivoted_triangle
from randnla.core.checks import check_block
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import require_memory
from randnla.core.repairs import fall_back, may_repair, require_repair
from randnla.core.results import amended
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps, in_double
from randnla.factorizations.base import (
    ROUNDING,
    DirectQR,
    PivotedQRDecomposer,
    PivotedQRResult,
    QRDecomposer,
    QRResult,
    dense_copy,
    rank_tolerance,
    revealed_rank,
    sketch_rows,
)
from randnla.factorizations.hqrrp import HQRRP
from randnla.factorizations.triangle import sketched_triangle
from randnla.operators import costs
from randnla.operators.base import Operator, densified
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.widened import can_widen, widened
from randnla.sketching.base import SketchOpGen, draw
from randnla.sketching.saso import SASO

_UNSKETCHED = "the sketch lost rank, or A has too few rows for one"
_SQUARES = 8  # n×n arrays to allow for, beside Q
_MOST_SQUARED_NORM = 1e3  # of a preconditioned column, which a good sketch leaves near 1


@frozen(kw_only=True)
class _Preconditioned:
    sketch: SketchOpGen = component(SketchOpGen, SASO())
    sampling_factor: float = real(4.0, minimum=1.0)

    def _sketched(self, A: Operator, rng: Generator) -> Array | None:
        """Return SA, or ``None`` if A has too few rows to sketch."""
        m, n = A.shape
        require_memory(
            m * n + _SQUARES * min(m, n) ** 2, A.dtype, f"The QR factors of a {m}×{n} matrix"
        )
        d = sketch_rows(self.sampling_factor, n)
        if d >= m and (may_repair() or m < n):
            return None
        return draw(self.sketch, min(d, m), m, rng, A.dtype) @ A


@frozen(kw_only=True)
class RandomizedCholeskyQR(_Preconditioned, QRDecomposer):
    """Cholesky QR of A R⁻¹, where R is that of a sketch: the fastest QR of a very tall matrix.

    It is as accurate as Householder QR at any condition number. Where its own factor shows that it
    would not be, as for exactly dependent columns or a sketch that lost rank, and for a matrix too
    short to sketch, it is `DirectQR`. A full factorisation; but `r_factor` gives R alone, and
    holds nothing of A's dense size.

    It is::

        R₁ = the R factor of SA;  X = AR₁⁻¹
        R₂ = chol(XᴴX)
        Q, R = XR₂⁻¹, R₂R₁

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.

    References
    ----------
    Fan, Guo and Lin (2021). A novel randomized XR-based preconditioned CholeskyQR algorithm.
    Balabanov (2022). Randomized Cholesky QR factorizations. Murray et al. (2023), §5.1.1.
    """

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> QRResult:
        A = as_operator(A)
        SA = self._sketched(A, as_generator(rng))
        if SA is not None:
            R_1 = HouseholderQR(SA).R
            factors = _preconditioned_cholesky_qr(A, np.arange(A.shape[1]), R_1)
            if factors:
                Q, R = factors
                return QRResult(Q=Q, R=R, algorithm=self)

        fallback = fall_back(_UNSKETCHED, DirectQR())
        return amended(fallback(A), algorithm=self)

    @observed
    def r_factor(self, A: MatrixLike, *, rng: RNGLike = None) -> Array:
        """Compute R without Q, holding about ten n×n arrays and a band or a block of X.

        It reads A twice, or takes 3n products, and is as accurate as Householder QR at any rank. A
        sketch that lost rank gives way to a larger `SASO`. A matrix too short to sketch is copied.

        It is::

            R₁, J = the pivoted QR of SA, with its least pivots raised
            G = XᴴX for X = A[:, J] R₁⁻¹, by bands of rows or as R₁⁻ᴴ A[:, J]ᴴ X by columns
            R = the R factor of chol(G) R₁, with its columns back in order

        Parameters
        ----------
        A
            An array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
        rng
            Anything that `numpy.random.default_rng` accepts.

        Returns
        -------
        ndarray
            R, with min(m, n) rows and a diagonal that is not negative.

        Examples
        --------
        >>> A = rn.testing.gaussian((500, 10), rng=0)
        >>> R = rn.RandomizedCholeskyQR().r_factor(A, rng=0)
        >>> np.allclose(R.T @ R, A.T @ A)
        True
        """
        A = as_operator(A)
        R = HouseholderQR(self._gram_root(A, as_generator(rng)), overwrite=True).R
        R *= np.where(R.diagonal().real < 0, -1, 1)[:, None]
        return R.astype(A.dtype, copy=False)

    def _gram_root(self, A: Operator, rng: Generator) -> Array:
        """Return an F with FᴴF = AᴴA, which is square unless A had to be copied."""
        m, n = A.shape
        d = sketch_rows(self.sampling_factor, n)
        # Rounding in single precision adds up over the long sums of a product.
        is_by_products = (A.stored_entries or 0) < m * n
        if is_by_products and can_widen(A):
            A = widened(A)

        attempts = [(self.sketch, d), (SASO(values="interval"), 2 * d)]
        for sketch, rows in attempts:
            if rows >= m:
                break
            purpose = f"The R factor of a {m}×{n} matrix"
            require_memory(2 * rows * n + 2 * n * n, in_double(A.dtype), purpose)
            F = sketched_triangle(A, draw(sketch, rows, m, rng, A.dtype) @ A, rng)
            if F is not None:
                return F
            fault = f"the {type(sketch).__name__} sketch lost rank"
            require_repair(fault, "a larger SASO replaced it" if rows == d else "A was copied")
        return dense_copy(A)


@frozen(kw_only=True)
class RandomizedCholeskyOrth(_Preconditioned, Orth):
    """The Q of `RandomizedCholeskyQR`: for blocks too ill conditioned for `CholeskyOrth`.

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.
    """

    @override
    @observed
    def __call__(self, X: ArrayLike, *, rng: RNGLike = None) -> Array:
        qr = RandomizedCholeskyQR(sketch=self.sketch, sampling_factor=self.sampling_factor)
        return qr(check_block(X, "X"), rng=rng).Q


@frozen(kw_only=True)
class CQRRPT(_Preconditioned, PivotedQRDecomposer):
    """Pivot on a sketch, then precondition and take Cholesky QR: pivoted QR of a very tall matrix.

    The diagonal of R descends only to within the sketch's distortion. If the sketch lost rank, or
    the matrix is too short to sketch, it is `HQRRP`. A full factorisation.

    It is::

        R₁, J = the pivoted QR of SA, and k = its rank
        X = A[:, J[:k]] R₁[:k, :k]⁻¹;  R₂ = chol(XᴴX)
        Q, R = XR₂⁻¹, R₂R₁[:k]

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each column.
    rank_tol
        As for `HQRRP`, but judged in the sketch.

    References
    ----------
    Melnichenko, Balabanov, Murray, Demmel, Mahoney and Luszczek (2023). CholeskyQR with
    randomization and pivoting for tall matrices (CQRRPT). Murray et al. (2023), §5.1.2.
    """

    rank_tol: float | None = real(None)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> PivotedQRResult:
        A = as_operator(A)
        rng = as_generator(rng)
        SA = self._sketched(A, rng)
        if SA is not None:
            R_1, J = pivoted_triangle(SA)
            k, error = revealed_rank(R_1, A, self.rank_tol)
            factors = _preconditioned_cholesky_qr(A, J[:k], R_1[:k]) if k else None
            if factors:
                Q, R = factors
                if k == len(J) or self._spans(A, Q, R, J, rng):
                    return PivotedQRResult(Q=Q, R=R, J=J, rank=k, error=error, algorithm=self)

        fallback = fall_back(_UNSKETCHED, HQRRP(rank_tol=self.rank_tol))
        return amended(fallback(A, rng=rng), algorithm=self)

    def _spans(self, A: Operator, Q: Array, R: Array, J: Array, rng: Generator) -> bool:
        """Tell, by four probes, whether the columns left out are as small as they seemed."""
        G = standard_normal(rng, (len(J), 4), A.dtype)
        missed = norm(A @ G - Q @ (R @ G[J])) / 2  # about ‖A[:, J] − QR‖_F
        tol = max(rank_tolerance(A, self.rank_tol), ROUNDING * eps(A.dtype))
        return missed <= 4 * tol * norm(R)


def _preconditioned_cholesky_qr(A: Operator, J: Array, R_1: Array) -> tuple[Array, Array] | None:
    """Return the Q of ``A[:, J]`` and an R as wide as `R_1`, or ``None`` if they would be poor."""
    leading = R_1[:, : len(J)]
    if not leading.diagonal().all():
        return None
    with np.errstate(all="ignore"), quiet_blas(A.shape[0] * len(J)):
        # Precondition. A stored bad value shows in G, and then in the fallback, which saves a pass.
        Q = A.columns(J) if A.stored_entries is None else densified(A.read_columns(J))
        Q = divide(np.asarray(Q), leading)
        R = R_1

        # Cholesky QR: once, or twice if the sketch has left Q poorly conditioned.
        for _ in range(2):
            G = upper_gram(Q)
            if not G.diagonal().real.max() < _MOST_SQUARED_NORM:
                return None  # The sketch shrank a direction, or NaN arose.
            try:
                R_2 = scipy.linalg.cholesky(G, check_finite=False)
            except np.linalg.LinAlgError:
                return None
            inverse = scipy.linalg.solve_triangular(R_2, np.eye(len(G), dtype=R_2.dtype))
            condition = column_norms(inverse.T).max() * column_norms(R_2).max()  # roughly
            Q = divide(Q, R_2)
            R = R_2 @ R
            if condition <= 4:  # Q loses about its square in orthogonality.
                return Q, R
    return None


@cost.register(RandomizedCholeskyQR)
@cost.register(CQRRPT)
def _cost(algorithm: object, size: Size) -> float:
    m = size.m
    n = size.n
    sketching = 130 * costs.CALL + costs.stream(500 * m, size.dtype)  # Each row has a price.
    preconditioning = 1.5 * costs.qr(4 * n, n, size.dtype)
    # Two triangular solves and a Gram matrix.
    return sketching + preconditioning + costs.dense_copy(size) + 3 * costs.gram(m, n, size.dtype)
