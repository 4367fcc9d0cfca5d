"""The interface of Hermitian EVDs, and the two that reduce A to a dense one at once."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_evd import Tridiagonal, leading_pairs_cost
from randnla.core.algorithm import Algorithm
from randnla.core.checks import check_target
from randnla.core.components import check_shapes
from randnla.core.events import observed
from randnla.core.fields import choice, component, count, flag
from randnla.core.memory import require_memory
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps, in_double, real_dtype
from randnla.lowrank.accuracy import Truncation, error_estimator, oversampled
from randnla.lowrank.qb.decomposers import (
    QB2,
    QBDecomposer,
    adopt_qb,
    checked_qb,
    is_plain_projection,
)
from randnla.lowrank.results import EVDResult, evd_result
from randnla.norms.residual import FrobeniusErrorEstimator, RelativeError
from randnla.operators import blocks, costs
from randnla.operators.base import Operand, Operator
from randnla.operators.costs import Size, cost
from randnla.operators.squares import THREADED_ORDER
from randnla.operators.views.hermitian import (
    as_hermitian,
    as_square,
    check_dense_symmetry,
    check_semidefinite,
)

_HELD = 5  # n×n arrays that `DirectEVD` holds at once, with LAPACK's workspace


class EVDecomposer(Algorithm):
    """A way to compute some eigenpairs of a Hermitian matrix.

    Built in: `DirectEVD`, `IDEVD`, `KrylovEVD`, `NystromEVD`, `QBEVD`, `RPCholesky`,
    `SinglePassEVD`.
    """

    @abstractmethod
    def __call__(
        self, A: Operand, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult | Any:
        """Return w and V, of rank `k` or of relative error `tol`; with both, `k` is a cap."""


@frozen(kw_only=True)
class QBEVD(EVDecomposer):
    """Take the eigenpairs of QᴴAQ that are largest in magnitude: the monograph's EVD1.

    Its cost is known in advance and A may be indefinite. For a semidefinite A, `NystromEVD` gets
    more from each product; to control the eigenvalues, use `KrylovEVD`.

    It is::

        Q, B = qb(A, k + s, tol/2)
        w, W = eigh(BQ)
        V = QW, and keep the k pairs of largest magnitude

    Parameters
    ----------
    qb
        The decomposition to start from. It is asked for half of `tol`.
    s
        Oversampling: Q gets this many columns beyond k, where A has room.

    References
    ----------
    Halko, Martinsson and Tropp (2011). Finding structure with randomness: probabilistic algorithms
    for constructing approximate matrix decompositions, Algorithm 5.3. Murray et al. (2023), §4.2.2.
    """

    qb: QBDecomposer = component(QBDecomposer, QB2())
    s: int = count(10, minimum=0)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        cap, tol = check_target(k, tol, A)

        qb = checked_qb(self.qb, A, oversampled(k, self.s, A), tol=tol and tol / 2, rng=rng)
        Q, B = adopt_qb(qb, A, cap if tol is None else 0, rng)
        w, W = small_evd(B @ Q)
        V = blocks.times(Q, W)

        if is_plain_projection(qb):
            truncation = truncate_ritz_pairs(A, w, V, cap, tol, rng)
        else:
            estimator = error_estimator(qb, A, tol, rng)
            truncation = Truncation.of_factors(estimator, V, (V * w).conj().T, cap, tol)
        steps = getattr(qb, "iterations", 0)
        return evd_result(w, V, truncation.rank, truncation.diagnostics(self, A, steps))


@frozen(kw_only=True)
class DirectEVD(EVDecomposer):
    """LAPACK's eigendecomposition, truncated: for small matrices, and a good part of the spectrum.

    A full factorisation: it makes a dense copy of A, whatever the storage. It works in double
    precision, so each value is good to a few eps of that times ‖A‖, before it is rounded to the
    dtype of A. Of a large matrix whose largest values are wanted, only their vectors are formed,
    as by `scipy.linalg.eigh` with a subset.

    Parameters
    ----------
    which, psd
        As for `KrylovEVD`.
    """

    which: str = choice("magnitude", "largest", "smallest")
    psd: bool = flag(False)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> EVDResult:
        A = as_square(A)
        n = A.shape[0]
        cap, tol = check_target(k, tol, A)
        require_memory(
            _HELD * n * n, in_double(A.dtype), f"The full EVD of a {n}×{n} matrix", "Use KrylovEVD."
        )

        H = A.toarray()
        check_dense_symmetry(H, A)
        H = H.astype(in_double(H.dtype), copy=False)
        pairs = _from_the_top(H, cap, self.which) if tol is None else None
        w, V = pairs or small_evd(H, self.which)
        w = w.astype(real_dtype(A.dtype), copy=False)
        V = V.astype(A.dtype, copy=False)

        if self.psd:
            check_semidefinite(w, A)
            w = np.maximum(w, 0)
        truncation = Truncation.of_projection(np.abs(w), RelativeError(0.0, 0.0), cap, tol)
        return evd_result(w, V, truncation.rank, truncation.diagnostics(self, A))


@cost.register(DirectEVD)
def _cost(evd: DirectEVD, size: Size) -> float:
    if not size.has_room(_HELD * size.n**2):
        return math.inf
    n = size.n
    double = in_double(size.dtype)
    is_top = evd.which == "largest" or (evd.psd and evd.which == "magnitude")
    if is_top and _suits_subset(n, size.k):
        return 3 * costs.dense_copy(size) + leading_pairs_cost(n, size.k, double)
    return 3 * costs.dense_copy(size) + costs.eigh(n, double)


def _suits_subset(n: int, k: int) -> bool:
    return n >= THREADED_ORDER and 3 * k <= n


def _from_the_top(H: Array, k: int, which: str) -> tuple[Array, Array] | None:
    """Return all the values, descending, and k vectors, if the largest are the ones wanted.

    H is overwritten by its Hermitian part.
    """
    # `Tridiagonal` scales by the diagonal, which bounds every entry of a semidefinite matrix.
    is_scalable = norm(H) / len(H) <= np.abs(H.diagonal()).max()
    if which == "smallest" or not (_suits_subset(len(H), k) and is_scalable):
        return None

    H /= 2
    H += H.conj().T
    tridiagonal = Tridiagonal(H, H.dtype)
    w = tridiagonal.leading_values(len(H))
    if which == "magnitude" and -w[-1] > w[k - 1]:
        return None
    # These vectors have residuals of up to n·eps·‖H‖, which must be nothing beside the spread.
    if w[0] - w[k] < math.sqrt(eps(H.dtype)) * np.abs(w).max() * len(H):
        return None
    return w, tridiagonal.leading_vectors(k)


def merits(w: Array, which: str) -> Array:
    """Put eigenvalues on a scale where the most wanted is the greatest."""
    return {"magnitude": np.abs(w), "largest": w, "smallest": -w}[which]


def wanted_first(w: Array, which: str) -> Array:
    """Return the order that puts the wanted end of some eigenvalues first."""
    return np.argsort(-merits(w, which), kind="stable")


def small_evd(C: Array, which: str = "magnitude") -> tuple[Array, Array]:
    """Return the eigenpairs of the Hermitian part of `C`, the wanted end first."""
    w, W = np.linalg.eigh(C / 2 + C.conj().T / 2)
    order = wanted_first(w, which)
    return w[order], W[:, order]


def truncate_ritz_pairs(
    A: Operator, w: Array, V: Array, cap: int, tol: float | None, rng: Generator
) -> Truncation:
    """Truncate V diag(w) Vᴴ, where VᴴAV = diag(w), so that it is a projection of A."""
    estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None)
    error = estimator.projection(
        norm(w), lambda G: blocks.times(V, w[:, None] * blocks.inner(V, G))
    )
    return Truncation.of_projection(np.abs(w), error, cap, tol)


def checked_evd(evd: EVDecomposer, A: Operator, k: int | None, **options: Any) -> Any:
    """Call any implementation, and require values and vectors of the right shapes."""
    result: Any = evd(A, k, **options)
    if hasattr(result, "factor"):  # Its pairs are dear, and are made only if they are read.
        check_shapes(evd, "evd", result.factor, factor=(A.shape[0], "k"))
    else:
        check_shapes(evd, "evd", result, w=("k",), V=(A.shape[0], "k"))
    return result


def delegate(
    evd: EVDecomposer, A: Operator, k: int | None, tol: float | None, rng: Generator
) -> EVDResult:
    """Do as `checked_evd` does, and measure the error of one that returns a plain tuple."""
    result = checked_evd(evd, A, k, tol=tol, rng=rng)
    if isinstance(result, EVDResult):
        return result
    w = np.asarray(result[0])
    V = blocks.adopt(result[1], A, "evd")
    truncation = Truncation.whole(error_estimator(result, A, tol, rng), V, (V * w).conj().T, tol)
    return evd_result(w, V, truncation.rank, truncation.diagnostics(evd, A))
