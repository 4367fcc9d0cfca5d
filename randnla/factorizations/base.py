"""The interface of QR factorisations, LAPACK's own, and the rank that pivoting reveals."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.classical.pivoted_qr import PivotedQRDecomposer as PivotedQRDecomposer
from randnla.classical.pivoted_qr import PivotedQRResult as PivotedQRResult
from randnla.core.algorithm import Algorithm
from randnla.core.events import observed
from randnla.core.fields import real
from randnla.core.memory import require_memory
from randnla.core.repairs import padding
from randnla.core.results import TupleResult
from randnla.core.scaling import column_norms, norm
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.dense import lapack_copy

ROUNDING = 8  # eps: what rounding leaves of a zero, even in a small matrix
_EXTRA_ROWS = 8  # of a sketch: with few columns, a multiple of n alone is a poor embedding
# Errors that round alike add up: by eps/2 for each of so many terms, and by eps for each such run.
_ALIKE_TERMS = 2048
_ALIKE_RUN = 256
_CLIFF = 100  # times that noise: the error at one rank less, if the fall is to count as a cliff


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QRResult(TupleResult, tuple[Array, Array], unpacks="Q, R"):
    """Unpacks to ``Q, R``. If there is an `S`, it is SQ that is orthonormal, and Q nearly so.

    Attributes
    ----------
    Q, R
        The factors.
    S
        The sketch, or ``None``.
    algorithm
        The object that computed it.
    """

    Q: Array
    R: Array
    S: Operator | None = None
    algorithm: Any


class QRDecomposer(Algorithm):
    """A way to compute the economic A = QR.

    Built in: `DirectQR`, `RandomizedCholeskyQR`, `RandomizedGramSchmidt`, `SketchedQR`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, rng: RNGLike = None) -> QRResult | Any:
        """Return Q, with min(m, n) columns, and the upper triangular R."""


@frozen(kw_only=True)
class DirectQR(QRDecomposer):
    """LAPACK's Householder QR: for matrices that are not very tall. A full factorisation."""

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> QRResult:
        Q, R = blocks.qr(dense_copy(as_operator(A)), overwrite=True)
        return QRResult(Q=Q, R=R, algorithm=self)


@frozen(kw_only=True)
class DirectPivotedQR(PivotedQRDecomposer):
    """LAPACK's ``geqp3``: for small matrices, or if R's diagonal must descend.

    A full factorisation.

    Parameters
    ----------
    rank_tol
        As for `HQRRP`.
    """

    rank_tol: float | None = real(None)

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> PivotedQRResult:
        A = as_operator(A)
        options = {"mode": "economic", "overwrite_a": True, "check_finite": False}
        Q, R, J = scipy.linalg.qr(dense_copy(A), pivoting=True, **options)
        rank, error = revealed_rank(R, A, self.rank_tol)
        return PivotedQRResult(
            Q=Q[:, :rank], R=R[:rank], J=J.astype(np.intp), rank=rank, error=error, algorithm=self
        )


def dense_copy(A: Operator, copies: int = 2) -> Array:
    """Return the entries in Fortran order, if there is room for so many copies of them."""
    m, n = A.shape
    require_memory(copies * m * n, A.dtype, f"A full factorisation of a {m}×{n} matrix")
    return lapack_copy(A)


def sketch_rows(sampling_factor: float, n: int) -> int:
    """Return the rows of a sketch that is to embed n columns."""
    return math.ceil(sampling_factor * n) + padding(_EXTRA_ROWS)


def rank_tolerance(A: Operator, rank_tol: float | None) -> float:
    """Return the setting or, by default, a little more than rounding leaves of a zero."""
    # The first part is from long sums. The second is from the pivot columns, whose errors the
    # others inherit.
    rounding = (ROUNDING + math.sqrt(max(A.shape)) / 2 + min(A.shape) / 4) * eps(A.dtype)
    return rounding if rank_tol is None else rank_tol


def revealed_rank(R: Array, A: Operator, rank_tol: float | None) -> tuple[int, float]:
    """Return the least rank at which a pivoted R is within tolerance, and the error there.

    It goes by the norms of the rows, which follow the singular values far better than the diagonal.
    """
    sizes = column_norms(R.T)
    sizes /= norm(sizes) or 1
    errors = np.append(np.hypot.accumulate(sizes[::-1])[::-1], 0)
    rank = int(np.argmax(errors <= rank_tolerance(A, rank_tol)))

    if rank_tol is None:
        # Repeated rows round alike, so their errors add up. What follows a cliff may be only that.
        noise = (min(max(A.shape), _ALIKE_TERMS) / 2 + max(A.shape) / _ALIKE_RUN) * eps(A.dtype)
        cliff = int(np.argmax(errors <= noise))
        if 0 < cliff < rank and errors[cliff - 1] > _CLIFF * noise:
            rank = cliff
    return rank, float(errors[rank])


@cost.register(DirectQR)
def _qr_cost(algorithm: DirectQR, size: Size) -> float:
    return 2 * costs.qr(size.m, size.n, size.dtype)  # for R, and for Q


@cost.register(DirectPivotedQR)
def _pivoted_cost(algorithm: DirectPivotedQR, size: Size) -> float:
    return 2 * costs.qr(size.m, size.n, size.dtype) + costs.pivoting(size)
