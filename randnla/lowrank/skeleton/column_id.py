"""Column interpolative decompositions, A ≈ A[:, J] X, from a choice of columns made at once."""

import inspect
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.householder import HouseholderQR
from randnla.classical.pivoted_qr import PivotedQRDecomposer
from randnla.classical.pivoting import QRCP, ColumnSelector, Pivoting, pivoted_triangle
from randnla.classical.span import Span
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_indices, check_rank, check_target
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.fields import component, count
from randnla.core.memory import require_memory
from randnla.core.results import with_numpy
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, Sparse, eps
from randnla.lowrank.accuracy import (
    Truncation,
    check_fixed_rank,
    error_estimator,
    oversampled,
    require_rank,
    shortened,
    tighten,
)
from randnla.lowrank.qb.decomposers import QB2, QBDecomposer, adopt_qb, checked_qb, measure
from randnla.lowrank.qb.power import TSOG1, TallSketchOpGen, checked_tsog, sample_range
from randnla.lowrank.results import LowRankResult
from randnla.norms.residual import FrobeniusErrorEstimator, RelativeError
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.frame import has_sparse_skeletons

# What a slot takes: the pivots of a pivoted QR are a choice of columns too.
AnySelector = ColumnSelector | PivotedQRDecomposer
AnyPivoting = Pivoting | PivotedQRDecomposer

_ROUNDING = 8  # eps: a relative error that more columns would not lower
_GROWTH_SHARE = 16  # A rank that falls short grows by one column, and by one in so many.


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class ColumnIDResult(LowRankResult, tuple[Array, Array], unpacks="X, J"):
    """Unpacks to ``X, J``, with A ≈ C X and ``X[:, J]`` the identity.

    Attributes
    ----------
    X
        The coefficients, k×n.
    J
        The chosen columns.
    C
        ``A[:, J]``, which is sparse if A is.
    """

    X: Array
    J: Array
    C: Array | Sparse
    _bound: float

    @override
    @with_numpy
    def factors(self) -> tuple[Array, Array]:
        return self.C, self.X


class ColumnID(Algorithm):
    """A way to compute A ≈ A[:, J] X.

    Built in: `AdaptiveID`, `OSID1`, `PivotedID`, `ProjectedID`, `QBID`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult | Any:
        """Return X and J, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


@frozen(kw_only=True)
class ROCS1(ColumnSelector):
    """Choose the columns of A by pivoting on a sketch SᴴA. To choose rows, pass Aᴴ.

    It is::

        S = tsog(Aᴴ, k + s)
        J = pivoting(SᴴA, k)

    Parameters
    ----------
    tsog
        Makes S, from Aᴴ.
    pivoting
        Chooses among the columns of the sketch.
    s
        Oversampling: the sketch has this many rows beyond k, where A has room.

    References
    ----------
    Murray et al. (2023), §C.2.3.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1())
    pivoting: AnyPivoting = component(AnyPivoting, QRCP())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(self, A: MatrixLike, k: int, *, rng: RNGLike = None) -> Array:
        A = as_operator(A)
        rng = as_generator(rng)
        k = check_rank(k, A)
        return select(self.pivoting, _row_sketch(self.tsog, A, k + self.s, rng), k, rng)


@frozen(kw_only=True)
class OSID1(ColumnID):
    """Take both the columns and the coefficients from an ID of a sketch SᴴA: the fewest passes.

    The coefficients fit the sketch, not A; for one more pass, `ProjectedID` has the least error for
    the same columns::

        S = tsog(Aᴴ, k + s);  Y = SᴴA
        J = pivoting(Y, k)
        X = Y[:, J]†Y

    Parameters
    ----------
    tsog, pivoting, s
        As for `ROCS1`.

    References
    ----------
    Voronin and Martinsson (2017). Efficient algorithms for CUR and interpolative matrix
    decompositions. Murray et al. (2023), §C.2.3.
    """

    tsog: TallSketchOpGen = component(TallSketchOpGen, TSOG1())
    pivoting: AnyPivoting = component(AnyPivoting, QRCP())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="AdaptiveID")
        X, J = interpolate(self.pivoting, _row_sketch(self.tsog, A, k + self.s, rng), k, rng)
        estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None)
        return id_result(self, A, X, J, Truncation.whole(estimator, A.columns(J), X, tol))


@frozen(kw_only=True)
class ProjectedID(ColumnID):
    """Fit the coefficients to A itself, X = A[:, J]†A, for the columns that any selector chooses.

    The usual choice when the rank is known: no other X has less error.

    Parameters
    ----------
    selector
        Chooses J. With a `PivotedQRDecomposer`, such as `HQRRP`, they are its first pivots.

    References
    ----------
    Xiao, Gu and Langou (2017). Fast parallel randomized QR with column pivoting algorithms for
    reliable low-rank matrix approximations. Murray et al. (2023), §4.3.4.
    """

    selector: AnySelector = component(AnySelector, ROCS1())

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="AdaptiveID")

        # With Q a basis of the chosen columns C, X = C†A = C†Q·QᴴA.
        J = select(self.selector, A, k, rng)
        span = Span(A.columns(J))
        B = (A.H @ span.Q).conj().T
        X = with_identity(span.coefficients(B), J)

        error = measure(A, span.Q, B, tol, rng)
        truncation = with_rounding(Truncation(len(J), *error, tol), B, X, J)
        return id_result(self, A, X, J, truncation)


@frozen(kw_only=True)
class PivotedID(ColumnID):
    """The deterministic ID, by pivoting on all of A: for small matrices, and as a reference.

    A full factorisation: it makes a dense copy of A, whatever the storage.

    Parameters
    ----------
    pivoting
        Chooses the columns. It may be a `PivotedQRDecomposer`, here and in every ID and CUR.

    References
    ----------
    Cheng, Gimbutas, Martinsson and Rokhlin (2005). On the compression of low rank matrices.
    """

    pivoting: AnyPivoting = component(AnyPivoting, QRCP())

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        m, n = A.shape
        cap, tol = check_target(k, tol, A)
        require_memory(3 * m * n, A.dtype, f"Pivoting on a {m}×{n} matrix", "Use ProjectedID.")

        # A tall matrix has the same ID as its triangular factor.
        G = A.toarray()
        if m > n:
            G = HouseholderQR(G, overwrite=True).R

        r = cap if tol is None else _rank_by_qrcp(G, cap, tol)
        while True:  # The rank that suits QRCP can be a little low for another rule.
            X, J = interpolate(self.pivoting, G, r, rng)
            error = norm(G - G[:, J] @ X) / (norm(G) or 1)
            truncation = with_rounding(Truncation(len(J), error, error, tol), G, X, J)
            if truncation.suffices or r == cap or error <= _ROUNDING * eps(A.dtype):
                return id_result(self, A, X, J, truncation)
            r = min(cap, r + 1 + r // _GROWTH_SHARE)


@frozen(kw_only=True)
class QBID(ColumnID):
    """Take the ID of B, in A ≈ QB, for one of A: to reuse any QB method, or its norm.

    The ID magnifies the error of QB by up to 1 + ‖X‖₂. Given `tol`, QB is redone more tightly until
    the ID's own error meets it, so `AdaptiveID` is faster.

    Parameters
    ----------
    qb, pivoting
        The decomposition to start from, and how to choose among the columns of B.
    s
        Oversampling: B gets this many rows beyond k, where A has room.

    References
    ----------
    Murray et al. (2023), §4.3.4.
    """

    qb: QBDecomposer = component(QBDecomposer, QB2())
    pivoting: AnyPivoting = component(AnyPivoting, QRCP())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> ColumnIDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)

        def attempt(inner: float | None) -> tuple[tuple[Array, Array], Truncation]:
            qb = checked_qb(self.qb, A, oversampled(k, self.s, A), tol=inner, rng=rng)
            B = adopt_qb(qb, A, cap if tol is None else 0, rng)[1]
            r = min(cap, len(B)) if inner is None else _rank_by_qrcp(B, cap, inner)
            estimator = error_estimator(qb, A, tol, rng)

            def of_rank(r: int) -> tuple[tuple[Array, Array], Truncation]:
                X, J = interpolate(self.pivoting, B, r, rng)
                return (X, J), Truncation.whole(estimator, A.columns(J), X, tol)

            return shortened(of_rank(r), of_rank)

        (X, J), truncation = tighten(attempt, A, cap, tol)
        return id_result(self, A, X, J, truncation)


def select(selector: AnySelector, A: Any, k: int, rng: Generator, slot: str = "selector") -> Array:
    """Call a selector, and check its indices. A `Pivoting` is given an array."""
    if not k:
        return np.arange(0)
    given: Any = as_operator(A)
    if isinstance(selector, Pivoting):
        given = A if isinstance(A, np.ndarray) else given.toarray()
    if isinstance(selector, PivotedQRDecomposer):
        J = _first_pivots(selector, given, k, rng, slot)
    else:
        J = selector(given, k, rng=rng)
        check_shapes(selector, slot, J, J=("k",))
    return check_indices(J, A.shape[1], k, type(selector).__name__)


def _first_pivots(qr: PivotedQRDecomposer, A: Operator, k: int, rng: Generator, slot: str) -> Array:
    m, n = A.shape
    stop: dict[str, Any] = {}
    if "k" in inspect.signature(qr).parameters:  # The interface does not require it.
        stop["k"] = k
    factors = qr(A, **stop, rng=rng)
    check_shapes(qr, slot, factors, Q=(m, "r"), R=("r", n), J=(n,))
    return np.asarray(factors[2][:k])


def interpolate(pivoting: AnyPivoting, Y: Array, k: int, rng: Generator) -> tuple[Array, Array]:
    """Return the ID of a small array."""
    J = select(pivoting, Y, k, rng)
    return with_identity(Span(Y[:, J]).solve(Y), J), J


def with_identity(X: Array, J: Array) -> Array:
    """Make the chosen columns reproduce themselves exactly."""
    X[:, J] = np.eye(len(J))
    return X


def with_rounding(truncation: Truncation, B: Array, X: Array, J: Array) -> Truncation:
    """Add to the error of a projection QB what is lost in writing it as ``A[:, J] @ X``."""
    sizes = column_norms(B[:, J]) / (norm(B) or 1)
    rounding = 2 * eps(X.dtype) * norm(sizes * column_norms(X.T))
    return truncation._replace(
        error=float(np.hypot(truncation.error, rounding / 2)), bound=truncation.bound + rounding
    )


def id_result(
    algorithm: object, A: Operator, X: Array, J: Array, truncation: Truncation, steps: int = 0
) -> ColumnIDResult:
    """Assemble the result, with the chosen columns as they are stored."""
    C = A.columns(J, keep_sparse=has_sparse_skeletons(A))
    return ColumnIDResult(
        X=X, J=J, C=C, bound=truncation.bound, **truncation.diagnostics(algorithm, A, steps)
    )


def checked_id(column_id: ColumnID, A: Operator, k: int | None, **options: Any) -> Any:
    """Call any implementation, and require an X and a J of the right shapes."""
    result = column_id(A, k, **options)
    check_shapes(column_id, "column_id", result, X=("k", A.shape[1]), J=("k",))
    return result


def adopt_id(result: tuple[Array, Array], A: Operator) -> tuple[Array, Array]:
    """Take the X and J of a component: finite, in the precision of A, and with no index twice."""
    X = blocks.adopt(result[0], A, "column_id")
    J = check_indices(result[1], A.shape[1], min(A.shape), "column_id")
    return X, J


def _row_sketch(tsog: TallSketchOpGen, A: Operator, rows: int, rng: Generator) -> Array:
    rows = min(rows, *A.shape)
    require_rank(A, rows)
    return sample_range(A.H, checked_tsog(tsog, A.H, rows, rng), rng).conj().T


def _rank_by_qrcp(G: Array, cap: int, tol: float) -> int:
    """Return the rank at which the ID of `G` by `QRCP` meets `tol`."""
    sizes = column_norms(pivoted_triangle(G)[0].T) if len(G) else np.zeros(0)
    return Truncation.of_projection(
        sizes, RelativeError(0.0, 0.0), cap, max(tol, _ROUNDING * eps(G.dtype))
    ).rank


def sketched_id_cost(size: Size) -> float:
    """Return what an ID takes by a few passes with blocks a little wider than k, and their QR."""
    width = min(size.k + size.k // 10 + 10, size.n)
    passes = 5 * costs.product(size, width)
    return 100 * costs.CALL + passes + 4 * costs.qr(size.m, width, size.dtype)


@cost.register(ProjectedID)
def _projected_cost(algorithm: ProjectedID, size: Size) -> float:
    return sketched_id_cost(size)


@cost.register(PivotedID)
def _pivoted_cost(algorithm: PivotedID, size: Size) -> float:
    if not size.has_room(2 * size.m * size.n):
        return math.inf
    return (
        costs.dense_copy(size) + 1.5 * costs.qr(size.m, size.n, size.dtype) + costs.pivoting(size)
    )
