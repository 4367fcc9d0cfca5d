"""The interfaces of QR factorisations, their results, and LAPACK's own."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.events import observed
from randnla.core.memory import require_memory
from randnla.core.results import TupleResult
from randnla.core.scaling import column_norms
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator


class QRDecomposer(Algorithm):
    """A way to compute the economic A = QR."""

    @abstractmethod
    def __call__(self, A: Operator, *, rng: RNGLike = None) -> tuple[Array, Array]:
        """Return Q, with min(m, n) columns, and the upper triangular R."""


class PivotedQRDecomposer(Algorithm):
    """A way to compute A[:, J] = QR, with the large part of R first."""

    @abstractmethod
    def __call__(self, A: Operator, *, rng: RNGLike = None) -> tuple[Array, Array, Array]:
        """Return Q, R and the permutation J. Rows of R that are rounding errors may be left out."""


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QRResult(TupleResult, tuple[Array, Array]):
    """Unpacks to ``Q, R``. If there is an `S`, it is SQ that is orthonormal, and Q nearly so."""

    _unpacks: ClassVar = ("Q", "R")

    Q: Array
    R: Array
    S: Operator | None = None
    algorithm: Any


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class PivotedQRResult(TupleResult, tuple[Array, Array, Array]):
    """Unpacks to ``Q, R, J``, with ``A[:, J] ≈ Q @ R``.

    Attributes
    ----------
    rank
        The numerical rank, or that of an early stop. An algorithm's Q has this many columns.
    error
        The relative Frobenius norm of the rows of R that were left out.
    converged, algorithm
        Whether a tolerance was met; the object that computed it.
    """

    _unpacks: ClassVar = ("Q", "R", "J")

    Q: Array
    R: Array
    J: Array
    rank: int
    error: float
    converged: bool = True
    algorithm: Any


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
    """

    @override
    @observed
    def __call__(self, A: MatrixLike, *, rng: RNGLike = None) -> PivotedQRResult:
        A = as_operator(A)
        options = {"mode": "economic", "overwrite_a": True, "check_finite": False}
        Q, R, J = scipy.linalg.qr(dense_copy(A), pivoting=True, **options)
        rank, error = revealed_rank(R, A, None)
        return PivotedQRResult(
            Q=Q[:, :rank], R=R[:rank], J=J.astype(np.intp), rank=rank, error=error, algorithm=self
        )


def dense_copy(A: Operator, copies: int = 2) -> Array:
    """Return the entries in Fortran order, if there is room for so many copies of them."""
    m, n = A.shape
    require_memory(copies * m * n, A.dtype, f"A full factorisation of a {m}×{n} matrix")
    return A._lapack_copy()


def rank_tolerance(A: Operator, rank_tol: float | None) -> float:
    """Return the setting or, by default, a little more than rounding leaves of a zero."""
    # The first part is from long sums. The second is from the pivot columns, whose errors the
    # others inherit.
    rounding = (8 + math.sqrt(max(A.shape)) / 2 + min(A.shape) / 4) * eps(A.dtype)
    return rounding if rank_tol is None else rank_tol


def revealed_rank(R: Array, A: Operator, rank_tol: float | None) -> tuple[int, float]:
    """Return the rank, and the relative error there, from the norms of the rows of a pivoted R.

    They follow the singular values much more closely than its diagonal does.
    """
    sizes = column_norms(R.T)
    sizes /= sizes.max() or 1
    rank = int(np.flatnonzero(sizes > rank_tolerance(A, rank_tol)).max(initial=-1)) + 1
    return rank, float(np.linalg.norm(sizes[rank:]) / (np.linalg.norm(sizes) or 1))
