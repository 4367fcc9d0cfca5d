"""The interfaces of trace and diagonal estimators, and the exact ones."""

from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_count, check_tolerance
from randnla.core.errors import warn_unconverged
from randnla.core.events import observed
from randnla.core.types import MatrixLike, RNGLike
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operand, Operator
from randnla.operators.views.hermitian import as_square
from randnla.traces.reading import read_exactly
from randnla.traces.samples import Mean

UNBOUNDED = (
    "The interval is unbounded, as an eigenvalue may lie beside a pole of f. It takes more steps "
    "to tell, or DirectSpectralSum."
)


class TraceEstimator(Algorithm):
    """A way to estimate the trace of a square matrix from products with it.

    Built in: `AdaptiveHutchPP`, `CompressAndTrace`, `DirectTrace`, `GirardHutchinson`, `HutchPP`,
    `XNysTrace`, `XTrace`.
    """

    @abstractmethod
    def __call__(
        self,
        A: Operand,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Take at most `matvecs` products, or enough for a 95% interval within a relative `tol`.

        With both, it stops at whichever comes first.
        """


class DiagonalEstimator(Algorithm):
    """A way to estimate the diagonal of a square matrix from products with it.

    Built in: `DirectDiag`, `HutchinsonDiag`, `XDiag`.
    """

    @abstractmethod
    def __call__(
        self,
        A: Operand,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        """Do as a `TraceEstimator` does. Each entry has an interval, and `tol` is in the 2-norm."""


@frozen(kw_only=True)
class DirectTrace(TraceEstimator):
    """Sum the diagonal, which is free for a stored matrix.

    It answers only for the entries that it reads. A matrix-free operator takes n products, so
    `matvecs` must allow that.
    """

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        return _read(self, as_square(A), matvecs, tol, is_trace=True)


@frozen(kw_only=True)
class DirectDiag(DiagonalEstimator):
    """Read the diagonal, as `DirectTrace` does. It answers only for the entries that it reads."""

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        *,
        matvecs: int | None = None,
        tol: float | None = None,
        rng: RNGLike = None,
    ) -> Estimate:
        return _read(self, as_square(A), matvecs, tol, is_trace=False)


def _read(
    algorithm: object, A: Operator, matvecs: int | None, tol: float | None, *, is_trace: bool
) -> Estimate:
    products = 0 if A.has_cheap_diagonal else A.shape[0]
    if matvecs is not None:
        check_count(matvecs, "matvecs", max(products, 1))
    check_tolerance(tol)  # An exact answer meets any.
    return as_estimate(algorithm, read_exactly(A, is_trace=is_trace), products)


def as_estimate(algorithm: object, mean: Mean, matvecs: int, tol: float | None = None) -> Estimate:
    """Assemble the result, and warn if it misses `tol`."""
    converged = tol is None or mean.meets(tol)
    if not converged:
        advice = "Raise matvecs or tol." if mean.is_bounded else f"{UNBOUNDED} Raise matvecs."
        warn_unconverged(
            f"{type(algorithm).__name__} missed tol={tol:.1e}: after {matvecs} products, the 95% "
            f"interval is ±{mean.radius():.2e} about a size of {mean.size:.2e}. {advice}"
        )
    return Estimate(
        value=_as_python(mean.value),
        stderr=_as_python(abs(mean.spread)),
        matvecs=matvecs,
        converged=converged,
        algorithm=algorithm,
        uncertainty=mean,
    )


def _as_python(x: Any) -> Any:
    """Turn a NumPy scalar into a Python number, and leave a vector alone."""
    return x if np.ndim(x) else np.asarray(x).item()
