"""QB decompositions: A ≈ QB with orthonormal Q."""

import math
from abc import ABC, abstractmethod

from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.checks import check_target
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.lowrank.range_finders import RF1, RangeFinder
from randnla.lowrank.results import QBResult, meets
from randnla.norms.residual import ErrorGauge, ProjectionError
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.basis import Basis
from randnla.operators.convert import as_operator
from randnla.operators.views import Deflated


class QBDecomposer(ABC):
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
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A, rng = as_operator(A), as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="QB2")
        Q = _find_range(self.rf, A, k, rng)
        B = (A.H @ Q).conj().T
        return _result(self, Q, B, measure(A, Q, B, tol, rng), tol)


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

    References
    ----------
    Yu, Gu and Li (2018). Efficient randomized algorithms for the fixed-precision low-rank matrix
    approximation. Murray et al. (2023), §C.2.2.
    """

    rf: RangeFinder = component(RangeFinder, RF1())
    block_size: int = count(32)

    @override
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> QBResult:
        A, rng = as_operator(A), as_generator(rng)
        (m, n), (k, tol) = A.shape, check_target(k, tol, A)
        Q, Bh, captured, steps = Basis(m, A.dtype), Basis(n, A.dtype), 0.0, 0
        gauge = ErrorGauge(A, rng, precise=tol is not None)
        while True:
            width = min(self.block_size, k - Q.width)
            require_memory(2 * (m + n) * (Q.width + width if tol else k), A.dtype, "Q and B")
            Q_i = _find_range(self.rf, Deflated(A, Q, Bh) if Q.width else A, width, rng)
            if Q_i.shape[1]:
                Q.append(Q_i := orthogonalize(Q, Q_i, rng)[0])
                Bh.append(Bh_i := A.H @ Q_i)
                captured, steps = math.hypot(captured, blocks.norm(Bh_i)), steps + 1
            if (exhausted := Q.width == k or not Q_i.shape[1]) or tol is not None:
                error = gauge(captured, lambda G: Q.times(Bh.inner(G)))
                if exhausted or error.bound <= (tol or 0) or error.is_rounding(A.dtype):
                    return _result(self, Q.toarray(), Bh.toarray().conj().T, error, tol, steps)


def check_fixed_rank(
    k: int | None, tol: float | None, A: Operator, algorithm: object, adaptive: str
) -> tuple[int, float | None]:
    """Check the target of an algorithm that cannot choose its own rank."""
    if k is None and tol is not None:
        name = type(algorithm).__name__
        raise ValueError(f"{name} needs a rank k; to work to a tolerance alone, use {adaptive}")
    k, tol = check_target(k, tol, A)
    require_memory(2 * sum(A.shape) * k, A.dtype, f"A factorisation of rank {k}")
    return k, tol


def measure(A: Operator, Q: Array, B: Array, tol: float | None, rng: Generator) -> ProjectionError:
    """Measure A − QB, where B = QᴴA."""
    gauge = ErrorGauge(A, rng, precise=tol is not None)
    return gauge(blocks.norm(B.T), lambda G: blocks.times(Q, B @ G))


def _find_range(rf: RangeFinder, A: Operator, k: int, rng: Generator) -> Array:
    Q = blocks.adopt(rf(A, k, rng=rng), A, "rf")
    if len(Q) != A.shape[0] or Q.shape[1] > k:
        raise ValueError(f"rf must return {A.shape[0]} rows and at most {k} columns, not {Q.shape}")
    return Q


def _result(
    algorithm: object, Q: Array, B: Array, error: ProjectionError, tol: float | None, steps: int = 0
) -> QBResult:
    return QBResult(
        Q=Q,
        B=B,
        error=error.error,
        error_bound=error.bound,
        converged=meets(tol, error.bound, algorithm, len(B), min(len(Q), B.shape[1]), B.dtype),
        iterations=steps,
        algorithm=algorithm,
    )
