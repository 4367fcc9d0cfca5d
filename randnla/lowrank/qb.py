"""QB decompositions: A ≈ QB with orthonormal Q."""

import math
from abc import abstractmethod

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.gram_schmidt import completed, orthogonalize
from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import check_target
from randnla.core.events import observed, report
from randnla.core.fields import choice, component, count
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.accuracy import Cut, check_fixed_rank, require_rank
from randnla.lowrank.range_finders import RF1, RangeFinder
from randnla.lowrank.results import QBResult
from randnla.norms.residual import FrobeniusGauge, RelativeError, SpectralGauge
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.views import Deflated


class QBDecomposer(Algorithm):
    """A way to compute A ≈ QB, with orthonormal Q."""

    @abstractmethod
    def __call__(
        self, A: Operator, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> tuple[Array, Array]:
        """Return Q and B, of rank `k` or of relative error `tol`; with both, `k` caps the rank.

        A plain tuple is taken to have B = QᴴA.
        """


@frozen(kw_only=True)
class QB1(QBDecomposer):
    """Project A onto one range finder's basis: the fewest passes when the rank is known.

    It cannot adapt the rank. Given `tol` as well as `k`, it only reports whether it was met.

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
        A, rng = as_operator(A), as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QB2")
        Q = _find_range(self.rf, A, k, rng)
        B = (A.H @ Q).conj().T
        cut = Cut(len(B), *measure(A, Q, B, tol, rng), tol)
        return QBResult(Q=Q, B=B, error_bound=cut.bound, **cut.verdict(self, A))


@frozen(kw_only=True)
class QB2(QBDecomposer):
    """Grow Q a block at a time, from what is left of A, until the error is within `tol`.

    The choice when the rank is not known. It reaches errors down to about 30 eps: where
    ‖A‖² − ‖B‖² would be noise, it probes the residual instead. `tol` is relative, where the
    monograph's is absolute.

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
        A, rng = as_operator(A), as_generator(rng)
        (m, n), (k, tol) = A.shape, check_target(k, tol, A)
        Q, Bh, captured, steps = Basis(m, A.dtype), Basis(n, A.dtype), 0.0, 0
        is_spectral = self.norm == "spectral"
        gauge = SpectralGauge(A, rng) if is_spectral else FrobeniusGauge(A, rng, precise=bool(tol))
        while True:
            width = min(self.block_size, k - Q.width)
            require_rank(A, Q.width + width if tol else k)
            Q_i = _find_range(self.rf, Deflated(A, Q, Bh) if Q.width else A, width, rng)
            if Q_i.shape[1]:
                Q.append(Q_i := orthogonalize(Q, Q_i, rng)[0])
                Bh.append(Bh_i := A.H @ Q_i)
                captured, steps = math.hypot(captured, blocks.norm(Bh_i)), steps + 1
            exhausted = Q.width == k or not Q_i.shape[1] or is_stopped()
            if tol is None:
                exhausted |= report(total=-(-k // self.block_size))
            if exhausted or tol is not None:
                if isinstance(gauge, SpectralGauge):
                    error = gauge.residual(Deflated(A, Q, Bh), None if exhausted else tol)
                else:
                    error = gauge.projection(captured, lambda G: Q.times(Bh.inner(G)))
                cut = Cut(Q.width, *error, tol, self.norm)
                if (
                    (tol and report(cut.error))
                    or exhausted
                    or cut.suffices
                    or error.is_rounding(A.dtype)
                ):
                    B, verdict = Bh.toarray().conj().T, cut.verdict(self, A, steps)
                    return QBResult(Q=Q.toarray(), B=B, error_bound=cut.bound, **verdict)


def adopt_qb(
    qb: tuple[Array, Array], A: Operator, width: int, rng: Generator
) -> tuple[Array, Array]:
    """Check a component's factors. If it stopped short of `width`, pad Q, and B with zeros."""
    Q, B = (blocks.adopt(factor, A, "qb") for factor in qb)
    if (len(Q), Q.shape[1], B.shape[1]) != (A.shape[0], len(B), A.shape[1]):
        raise ValueError(f"qb returned shapes {Q.shape} and {B.shape} for a matrix of {A.shape}")
    return completed(Q, width, rng), np.pad(B, ((0, max(0, width - len(B))), (0, 0)))


def is_plain_projection(qb: tuple[Array, Array]) -> bool:
    """Tell whether B = QᴴA to rounding, with errors in the Frobenius norm, as in a plain tuple."""
    return not isinstance(qb, QBResult) or (
        qb.projected and qb.norm == "fro" and qb._probes is None
    )


def measure(A: Operator, Q: Array, B: Array, tol: float | None, rng: Generator) -> RelativeError:
    """Measure A − QB, where B = QᴴA."""
    gauge = FrobeniusGauge(A, rng, precise=tol is not None)
    return gauge.projection(blocks.norm(B.T), lambda G: blocks.times(Q, B @ G))


def _find_range(rf: RangeFinder, A: Operator, k: int, rng: Generator) -> Array:
    Q = blocks.adopt(rf(A, k, rng=rng), A, "rf")
    if len(Q) != A.shape[0] or Q.shape[1] > k:
        raise ValueError(f"rf must return {A.shape[0]} rows and at most {k} columns, not {Q.shape}")
    return Q
