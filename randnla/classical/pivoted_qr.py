"""The interface of pivoted QR factorisations, which also serve to choose columns."""

from abc import abstractmethod
from typing import Any

from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.results import TupleResult
from randnla.core.types import Array, RNGLike
from randnla.operators.base import Operand


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class PivotedQRResult(TupleResult, tuple[Array, Array, Array], unpacks="Q, R, J"):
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

    Q: Array
    R: Array
    J: Array
    rank: int
    error: float
    converged: bool = True
    algorithm: Any


class PivotedQRDecomposer(Algorithm):
    """A way to compute A[:, J] = QR, with the large part of R first.

    In an ID or a CUR it can stand for a `ColumnSelector` or a `Pivoting`: its first k pivots are
    the columns. If its call has a parameter `k`, as that of `HQRRP` does, it is told to stop there.

    Built in: `CQRRPT`, `DirectPivotedQR`, `HQRRP`.
    """

    @abstractmethod
    def __call__(self, A: Operand, *, rng: RNGLike = None) -> PivotedQRResult | Any:
        """Return Q, R and the permutation J. Rows of R that are rounding errors may be left out."""
