"""QB decompositions: A ≈ QB with orthonormal Q."""

from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.gram_schmidt import completed
from randnla.classical.span import Span
from randnla.core.algorithm import Algorithm
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.fields import choice, component, count
from randnla.core.repairs import may_probe, repair
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, check_fixed_rank, error_estimator, known
from randnla.lowrank.qb.partial import PartialQB
from randnla.lowrank.qb.range_finders import RF1, RangeFinder, checked_rf
from randnla.lowrank.results import QBResult, probes_of
from randnla.norms.residual import FrobeniusErrorEstimator, RelativeError
from randnla.operators import blocks
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator

_ORTHONORMAL_DIGITS = 0.75  # the share of them that QᴴQ must have right
_SKEWED = "the Q from {} was not orthonormal"
_MENDED = "it was orthonormalised"


class QBDecomposer(Algorithm):
    """A way to compute A ≈ QB, with orthonormal Q.

    Built in: `QB1`, `QB2`, `QB3`, `SinglePassQB`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult | Any:
        """Return Q and B, of rank `k` or of relative error `tol`; with both, `k` caps the rank.

        A plain tuple is taken to have B = QᴴA.
        """


@frozen(kw_only=True)
class QB1(QBDecomposer):
    """Project A onto one range finder's basis: the fewest passes when the rank is known.

    It cannot adapt the rank. Given `tol` as well as `k`, it only reports whether it was met.

    It is::

        Q = rf(A, k)
        B = QᴴA

    Parameters
    ----------
    rf
        Finds Q.

    References
    ----------
    Murray et al. (2023), §C.2.2.
    """

    rf: RangeFinder = component(RangeFinder, RF1())

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QB2")

        Q = checked_rf(self.rf, A, k, rng)
        is_sound = is_orthonormal(Q)
        if not is_sound and repair(_SKEWED.format("rf"), _MENDED):
            Q = Span(Q).Q
            is_sound = True
        B = (A.H @ Q).conj().T

        # The error follows from ‖A‖² − ‖B‖² only if Q is orthonormal.
        if is_sound:
            truncation = Truncation(len(B), *measure(A, Q, B, tol, rng), tol)
        else:
            truncation = Truncation.whole(error_estimator(None, A, tol, rng), Q, B, tol)
        diagnostics = truncation.diagnostics(self, A)
        return QBResult(
            Q=Q, B=B, error_bound=known(truncation.bound), projected=is_sound, **diagnostics
        )


@frozen(kw_only=True)
class QB2(QBDecomposer):
    """Grow Q a block at a time, from what is left of A, until the error is within `tol`.

    The choice when the rank is not known. It reaches errors down to about 30 eps: where
    ‖A‖² − ‖B‖² would be noise, it probes the residual instead. `tol` is relative, where the
    monograph's test is absolute. Until A − QB is small enough, or Q has k columns::

        Qᵢ = rf(A − QB, block_size)
        Qᵢ = orth(Qᵢ − QQᴴQᵢ)
        Q, B = [Q, Qᵢ], [B; QᵢᴴA]

    Parameters
    ----------
    rf
        Finds each block, in an operator for A − QB.
    block_size
        Columns added at a time. The rank can overshoot by this much.
    norm
        The norm of `tol` and of the error. ``"spectral"`` costs a Lanczos run for each block, but
        stops far sooner where a long tail of small singular values is only noise.

    References
    ----------
    Yu, Gu and Li (2018). Efficient randomized algorithms for the fixed-precision low-rank matrix
    approximation. Murray et al. (2023), §C.2.2.
    """

    rf: RangeFinder = component(RangeFinder, RF1())
    block_size: int = count(32)
    norm: str = choice("fro", "spectral")

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A = as_operator(A)
        rng = as_generator(rng)
        qb = PartialQB(A, k, tol, self.norm, rng)
        while not qb.is_finished(self.block_size):
            Q_i = checked_rf(self.rf, qb.residual, min(self.block_size, qb.room), rng)
            Q_i = qb.orthogonalized(Q_i)
            qb.append(Q_i, Bh_i=A.H @ Q_i)
        return qb.result(self)


def checked_qb(qb: QBDecomposer, A: Operator, k: int | None, **options: Any) -> Any:
    """Call any implementation, and require factors of the right shapes."""
    result = qb(A, k, **options)
    check_shapes(qb, "qb", result, Q=(A.shape[0], "k"), B=("k", A.shape[1]))
    return result


def adopt_qb(
    qb: tuple[Array, Array], A: Operator, width: int, rng: Generator
) -> tuple[Array, Array]:
    """Take a component's factors. If it stopped short of `width`, pad Q, and B with zeros."""
    Q = blocks.adopt(qb[0], A, "qb")
    B = blocks.adopt(qb[1], A, "qb")
    is_sound = isinstance(qb, QBResult) or is_orthonormal(Q)
    if not is_sound and repair(_SKEWED.format("qb"), _MENDED):
        Q, R = blocks.qr(Q)
        B = R @ B
    return completed(Q, width, rng), np.pad(B, ((0, max(0, width - len(B))), (0, 0)))


def is_plain_projection(qb: tuple[Array, Array]) -> bool:
    """Tell whether B = QᴴA to rounding, with errors in the Frobenius norm, as in a plain tuple."""
    if isinstance(qb, QBResult):
        return qb.projected and qb.norm == "fro" and probes_of(qb) is None
    return is_orthonormal(blocks.as_block(qb[0], "Q"))


def is_orthonormal(Q: Array) -> bool:
    """Check what ‖A‖² − ‖B‖² relies on. Inside `literal` there is no check."""
    if not (may_probe() and Q.size):
        return True
    loss = np.abs(blocks.inner(Q, Q) - np.eye(Q.shape[1])).max()
    return bool(loss <= eps(Q.dtype) ** _ORTHONORMAL_DIGITS)


def measure(A: Operator, Q: Array, B: Array, tol: float | None, rng: Generator) -> RelativeError:
    """Measure A − QB, where B = QᴴA."""
    estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None)
    return estimator.projection(blocks.norm(B.T), lambda G: blocks.times(Q, B @ G))
