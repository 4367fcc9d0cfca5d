"""A QB decomposition that grows by blocks, and knows when to stop."""

import math

from numpy.random import Generator

from randnla.classical.gram_schmidt import orthogonalize
from randnla.core.calls import is_stopped
from randnla.core.checks import check_target
from randnla.core.events import report
from randnla.core.types import Array
from randnla.lowrank.accuracy import Truncation, known, require_rank
from randnla.lowrank.results import QBResult
from randnla.norms.residual import FrobeniusErrorEstimator, RelativeError, SpectralErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.composite import Deflated


class PartialQB:
    """A ≈ QB with B = QᴴA, on its way to the rank `k` or the error `tol` in that `norm`."""

    def __init__(
        self, A: Operator, k: int | None, tol: float | None, norm: str, rng: Generator
    ) -> None:
        self._A = A
        self._norm = norm
        self._rng = rng
        self._most, self._tol = check_target(k, tol, A)
        self._Q = Basis(A.shape[0], A.dtype)
        self._Bh = Basis(A.shape[1], A.dtype)
        self._captured = 0.0  # ‖B‖_F
        self._blocks = 0
        self._is_exhausted = False
        self._error: RelativeError | None = None  # of the present Q and B, once it is measured
        self._estimator: SpectralErrorEstimator | FrobeniusErrorEstimator
        if norm == "spectral":
            self._estimator = SpectralErrorEstimator(A, rng)
        else:
            self._estimator = FrobeniusErrorEstimator(A, rng, precise=bool(self._tol))

    @property
    def residual(self) -> Operator:
        """A − QB."""
        return Deflated(self._A, self._Q, self._Bh) if self._Q.width else self._A

    @property
    def room(self) -> int:
        """How many more columns Q may have."""
        return self._most - self._Q.width

    def orthogonalized(self, X: Array) -> Array:
        """Return orthonormal columns that are orthogonal to Q, and with it span X."""
        return orthogonalize(self._Q, X, self._rng)[0] if X.shape[1] else X

    def append(self, Q_i: Array, Bh_i: Array) -> None:
        """Add a block. An empty one says that nothing is left to find."""
        self._Q.append(Q_i)
        self._Bh.append(Bh_i)
        self._captured = math.hypot(self._captured, blocks.norm(Bh_i))
        self._error = None
        self._blocks += bool(Q_i.shape[1])
        self._is_exhausted = not (Q_i.shape[1] and self.room) or is_stopped()

    def is_finished(self, block_size: int) -> bool:
        """Report a step, and tell whether it is the last. If not, see that the next one fits."""
        if (self._blocks or self._is_exhausted) and self._is_enough(block_size):
            return True
        next_rank = self._Q.width + min(block_size, self.room)
        require_rank(self._A, next_rank if self._tol else self._most)
        return False

    def result(self, algorithm: object) -> QBResult:
        """Return the factors and their error, with a warning if the tolerance is missed."""
        truncation = Truncation(self._Q.width, *self._measured(), self._tol, self._norm)
        Q = self._Q.toarray()
        B = self._Bh.toarray().conj().T
        diagnostics = truncation.diagnostics(algorithm, self._A, self._blocks)
        return QBResult(Q=Q, B=B, error_bound=known(truncation.bound), **diagnostics)

    def _is_enough(self, block_size: int) -> bool:
        if self._tol is None:
            steps = math.ceil(self._most / block_size)
            return report(total=steps, iterate=self._Q.toarray) or self._is_exhausted
        error = self._measured()
        is_met = error.bound <= self._tol or error.is_rounding(self._A.dtype)
        return report(error.error, iterate=self._Q.toarray) or is_met or self._is_exhausted

    def _measured(self) -> RelativeError:
        self._error = self._error or self._measure()
        return self._error

    def _measure(self) -> RelativeError:
        if isinstance(self._estimator, SpectralErrorEstimator):
            return self._estimator.residual(
                self.residual, None if self._is_exhausted else self._tol
            )
        return self._estimator.projection(
            self._captured, lambda G: self._Q.times(self._Bh.inner(G))
        )
