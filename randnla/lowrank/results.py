"""What the low-rank algorithms return."""

from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from randnla.core.errors import warn_unconverged
from randnla.core.memory import require_memory
from randnla.core.results import TupleResult
from randnla.core.types import Array, DType, eps
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.factored import FactoredOperator


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class LowRankResult(TupleResult):
    """A low-rank approximation in factored form.

    Attributes
    ----------
    error
        ‖A − Â‖_F/‖A‖_F, computed or estimated.
    converged
        Whether every tolerance that applied was met.
    iterations
        How many blocks an adaptive algorithm processed; 0 for the others.
    algorithm
        The object that computed it.
    """

    error: float
    converged: bool
    iterations: int = 0
    algorithm: Any

    def _factors(self) -> tuple[Array, Array]:
        """Return L and R with Â = L R. By default they are what the result unpacks to."""
        left, right = (getattr(self, name) for name in self._unpacks)
        return left, right

    def as_operator(self) -> Operator:
        """Return the approximation as an operator that applies the factors in turn."""
        return FactoredOperator(*self._factors())

    def toarray(self) -> Array:
        """Multiply the factors out."""
        left, right = self._factors()
        m, n = len(left), right.shape[1]
        require_memory(m * n, left.dtype, f"A dense {m}×{n} matrix", "Use as_operator().")
        return blocks.times(left, right)


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QBResult(LowRankResult, tuple[Array, Array]):
    """Unpacks to ``Q, B``, with A ≈ QB and orthonormal Q.

    Attributes
    ----------
    norm
        The norm of `error` and of the tolerance.
    projected
        Whether B = QᴴA.
    error_bound
        A bound on `error` that holds with high probability, and on which `converged` rests.
    """

    _unpacks: ClassVar = ("Q", "B")

    Q: Array
    B: Array
    error_bound: float
    norm: str = "fro"
    projected: bool = True


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SVDResult(LowRankResult, tuple[Array, Array, Array]):
    """Unpacks to ``U, s, Vh``, with A ≈ U diag(s) Vh and `s` descending.

    The largest entry of each row of `Vh` is real and positive.
    """

    _unpacks: ClassVar = ("U", "s", "Vh")

    U: Array
    s: Array
    Vh: Array

    def _factors(self) -> tuple[Array, Array]:
        return self.U, self.s[:, None] * self.Vh


def meets(
    tol: float | None, bound: float, algorithm: object, rank: int, cap: int, dtype: DType
) -> bool:
    """Tell whether an error bound is within `tol`, and warn if not. `cap` is the full rank."""
    if tol is None or bound <= tol:
        return True
    is_rounding = bound < 32 * eps(dtype)
    advice = (
        "Raise k or leave it out"
        if rank < cap and not is_rounding
        else "Raise tol, or use a wider dtype"
    )
    warn_unconverged(
        f"{type(algorithm).__name__} can vouch for a relative error of {bound:.2e} at rank {rank}, "
        f"not for tol={tol:.2e}. {advice}."
    )
    return False


def phases(Vh: Array) -> Array:
    """Return the phase of the largest entry of each row.

    Near-ties, which symmetry makes common, go to the first, so that rounding cannot flip a sign.
    """
    magnitudes = np.abs(Vh)
    first = np.argmax(magnitudes >= 0.9999 * magnitudes.max(axis=1, keepdims=True), axis=1)
    leading = Vh[np.arange(len(Vh)), first]
    return np.asarray(leading / np.abs(leading))
