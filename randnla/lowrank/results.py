"""What the low-rank algorithms return."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.backend.products import multiply
from randnla.backend.threads import spans
from randnla.core.memory import require_memory
from randnla.core.remote import peaks
from randnla.core.results import TupleResult, allow_deferred, with_numpy
from randnla.core.types import Array
from randnla.norms.residual import Probes
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks import is_on_dask
from randnla.operators.storage.factored import FactoredOperator

_CACHED_ENTRIES = 2**17
_NEAR_TIE = 0.9999  # far beyond what rounding does, even in single precision


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class LowRankResult(TupleResult):
    """A low-rank approximation in factored form.

    Attributes
    ----------
    error
        ‖A − Â‖/‖A‖, computed or estimated; ``None`` at a fixed rank inside `literal`.
    norm
        The norm of `error` and of the tolerance: ``"fro"``, unless a component was set otherwise.
    converged
        Whether every tolerance that applied was met.
    iterations
        How many blocks an adaptive algorithm processed; 0 for the others.
    algorithm
        The object that computed it.
    """

    error: float
    norm: str = "fro"
    converged: bool
    iterations: int = 0
    algorithm: Any

    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        """Return L and R with Â = L R."""
        left, right = cast(tuple[Array, Array], self)
        return left, right

    def as_operator(self) -> Operator:
        """Return the approximation as an operator that applies the factors in turn."""
        left, right = self.factors()
        return FactoredOperator(blocks.as_block(left, "U") if is_on_dask(left) else left, right)

    def toarray(self) -> Array:
        """Multiply the factors out."""
        left, right = self.factors()
        m = left.shape[0]
        n = right.shape[1]
        require_memory(m * n, left.dtype, f"A dense {m}×{n} matrix", "Use as_operator().")
        return multiply(np.asarray(left) if is_on_dask(left) else left, right)


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class QBResult(LowRankResult, tuple[Array, Array], unpacks="Q, B"):
    """Unpacks to ``Q, B``, with A ≈ QB and orthonormal Q.

    Attributes
    ----------
    projected
        Whether B = QᴴA.
    error_bound
        A bound on `error` that holds with high probability, and on which `converged` rests.
    """

    Q: Array
    B: Array
    error_bound: float
    projected: bool = True
    _probes: Probes | None = None  # from a single pass, so that a driver need not make another


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class SVDResult(LowRankResult, tuple[Array, Array, Array], unpacks="U, s, Vh"):
    """Unpacks to ``U, s, Vh``, with A ≈ U diag(s) Vh and `s` descending.

    The largest entry of each row of `Vh` is real and positive.

    Attributes
    ----------
    U, Vh
        The left singular vectors as columns, and the right ones as conjugated rows.
    s
        The singular values.
    """

    U: Array
    s: Array
    Vh: Array

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.U, self.s[:, None] * self.Vh


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class DeferredSVD(SVDResult):
    """One whose U would take another pass, and so is made only if it is read or unpacked."""

    def __iter__(self) -> Iterator[Array]:
        return iter((self.U, self.s, self.Vh))

    def __getitem__(self, index: Any) -> Any:
        return (self.U, self.s, self.Vh)[index]


allow_deferred(DeferredSVD, "U")


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class EVDResult(LowRankResult, tuple[Array, Array], unpacks="w, V"):
    """Unpacks to ``w, V``, with A ≈ V diag(w) Vᴴ and the wanted end of the spectrum first.

    The largest entry of each column of `V` is real and positive.

    Attributes
    ----------
    w
        The eigenvalues.
    V
        Their vectors, as columns.
    """

    w: Array
    V: Array

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.V, self.w[:, None] * self.V.conj().T


def svd_result(
    U: Array,
    s: Array,
    Vh: Array,
    rank: int,
    diagnostics: dict[str, Any],
    *,
    overwrite: bool = False,
) -> SVDResult:
    """Keep the leading triplets, and fix their phases: with `overwrite`, in place if all stay."""
    phase = phases(Vh[:rank])
    if overwrite and rank == len(Vh) and isinstance(U, np.ndarray) and isinstance(Vh, np.ndarray):
        U *= phase
        Vh *= phase.conj()[:, None]
    else:
        U = blocks.scale(U[:, :rank], phase)
        Vh = Vh[:rank] * phase.conj()[:, None]
    return SVDResult(U=U, s=s[:rank].copy(), Vh=Vh, **diagnostics)


def evd_result(w: Array, V: Array, rank: int, diagnostics: dict[str, Any]) -> EVDResult:
    """Keep the leading pairs, and fix their phases."""
    V = blocks.scale(V[:, :rank], phases(V[:, :rank].T).conj())
    return EVDResult(w=w[:rank].copy(), V=V, **diagnostics)


def phases(Vh: Array) -> Array:
    """Return the phase of the largest entry of each row, or 1 for a row of zeros.

    Near-ties, which symmetry makes common, go to the first, so that rounding cannot flip a sign.
    """
    is_large = isinstance(Vh, np.ndarray) and Vh.size > 2 * _CACHED_ENTRIES
    leading = _peaks_by_bands(Vh) if is_large else peaks(Vh.T, _NEAR_TIE)
    leading[leading == 0] = 1
    return np.asarray(leading / np.abs(leading))


def _peaks_by_bands(Vh: Array) -> Array:
    """Do as `peaks` does for each row, without an array of all the magnitudes."""
    bands = spans(Vh.shape[1], _CACHED_ENTRIES // len(Vh))
    greatest = np.array([np.abs(Vh[:, a:b], order="C").max(axis=1) for a, b in bands])
    least = _NEAR_TIE * greatest.max(axis=0)
    leading = np.empty(len(Vh), Vh.dtype)
    for i, first in enumerate(np.argmax(greatest >= least, axis=0)):
        entries = Vh[i, slice(*bands[first])]
        leading[i] = entries[np.argmax(np.abs(entries) >= least[i])]
    return leading


def probes_of(result: object) -> Probes | None:
    """Return the probes that came with a component's result, if any did."""
    return result._probes if isinstance(result, QBResult) else None
