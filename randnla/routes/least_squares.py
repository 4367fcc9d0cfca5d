"""The routes of `lstsq`, `saddle` and `ridge_path`."""

import math
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised
from randnla.core.memory import fits_in_memory
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, RNGLike, is_single
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.direct import DirectLstsq, direct_workspace
from randnla.leastsquares.embedding import workspace
from randnla.leastsquares.normal import NormalLstsq
from randnla.leastsquares.preconditioners import CholeskyPreconditioner, QRPreconditioner
from randnla.leastsquares.problem import System
from randnla.leastsquares.ridge_path import RidgePath, RidgePathResult
from randnla.leastsquares.saddle import SaddlePCG
from randnla.leastsquares.sketch_and_precondition import SPIR
from randnla.leastsquares.sparse import SparseLstsq
from randnla.leastsquares.sparse_gram import is_cheap_to_square, squaring_work
from randnla.leastsquares.unpreconditioned import IterativeLstsq
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.routes import costs
from randnla.routes.base import Because, Fault, FirstConverged, Route, attempt
from randnla.sketching.saso import SASO

_BEST_SIZE = "a sketch of this size should cost the least"
_LAST_RESORT = Because(Fault("refinement stalled, as it can at the edge of rank"), DirectLstsq())
_SAMPLING_FACTORS = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
_NORMAL_ASPECT = 3  # rows for each column, below which AᴴA saves too little to risk a failure
_SKETCHED_ASPECT = 24  # rows for each column, from which a sample foretells that failure
_TRIAL_SHARE = 0.1  # of the cost of a factor, which plain iteration may spend first
_TRIAL_STEPS = 50  # the fewest with which it has a chance
_SLIGHT_COST = 2.5e9  # up to which a sparse matrix is sketched at once
_GLANCE_STEPS, _SHORT_ROW = 24, 6  # So many steps cost as much as squaring rows of that length.
_EVEN = 1 / 6  # times the steps: column norms that spread further leave them no chance
# It cannot tell the rank. From this cost there is none; below it, only a sparse matrix is tried,
# since a copy can be kept to find the rank from.
_TRIAL_COST, _TRIAL_COST_WITH_RIDGE = 2e11, 1e10
_TRIAL_SPREAD = 1e3  # of the column norms, beyond which it would only waste its steps
_RECOVERED = 1e-8  # also the chance that z has so little in a null space
_MOST_PRODUCTS = 2**14  # to read a matrix-free operator for QR, at one for each row
_SKETCH_SHARE = 6  # A sketch has up to one in so many of A's rows.
_LEAST_ROOM = 2**27  # bytes that a sketch and its copy may take, however small A's budget
_TALL_ASPECT = 16  # rows for each column, from which a sketch of 4n rows is always allowed


def lstsq_route(A: Operator, b: Array, mu: float, maxiter: int | None) -> Route:
    """Choose a solver, a short trial before it, and a fallback after it."""
    vectors, dtype = _sides(A, b)
    solver, reason = _choose_solver(A, vectors, dtype)
    cost = _best_sketch(A, vectors, dtype)[1]
    form = sparse_form(A) if cost > _SLIGHT_COST and not costs.has_all_entries(A) else None
    squares = form is not None and _suits_squaring(form, mu, cost)
    if squares:
        solver, reason = SparseLstsq(fallback=solver), "its Gram matrix is cheap"
    is_blind = isinstance(getattr(solver, "fallback", solver), IterativeLstsq)
    sure = solver if maxiter is not None else _safeguarded(solver, A, dtype)
    route = Because(reason, solver, via=LeastNorm(sure) if is_blind else sure)
    if maxiter is not None:
        return route
    if steps := _trial_steps(A, mu, cost, form, squares, vectors, dtype):
        is_rank_dear = cost > (_TRIAL_COST_WITH_RIDGE if mu else _TRIAL_COST)
        return TrialFirst(steps, otherwise=route, for_rank=None if is_rank_dear else sure)
    return route


def saddle_route(A: Operator, b: Array, maxiter: int | None) -> Route:
    """Choose the size of the sketch, and all of A in its place if that stalls."""
    (m, n), (vectors, dtype) = sorted(A.shape, reverse=True), _sides(A, b)
    factor, _ = _best_sketch(A, vectors, dtype)
    route = Because(_BEST_SIZE, SaddlePCG(sampling_factor=factor))
    if maxiter is None and factor * n < m and _can_fall_back(A, dtype, workspace(m, n)):
        whole = Because(Fault("it stalled on a sketch of A"), SaddlePCG(sampling_factor=m))
        return FirstConverged(route, whole)
    return route


def ridge_path_route(A: Operator, b: Array, penalties: int) -> Route:
    """Choose the size of the sketch, and what mends the penalties that it fails on."""
    (m, n), (vectors, dtype) = sorted(A.shape, reverse=True), _sides(A, b)
    factor, cost = _best_sketch(A, vectors * penalties, dtype)
    if costs.has_all_entries(A) and costs.gram(m, n, dtype) + costs.band_read(A) < cost / 2:
        factor = math.ceil(m / n)  # No sketch at all.
    path = RidgePath(sampling_factor=factor, fallback=_choose_solver(A, vectors, dtype)[0])
    route = Because(_BEST_SIZE, path)
    return EachConverged(route, _LAST_RESORT) if _can_fall_back(A, dtype) else route


@frozen
class LeastNorm(Algorithm):
    """A route that cannot see a null space, and so starts from zero unless there is a ridge."""

    route: Route

    def __call__(self, A: Operator, b: Array, *, mu: float, x0: Any, **options: Any) -> Any:
        return self.route(A, b, mu=mu, x0=x0 if mu else None, **options)


@frozen
class TrialFirst(Algorithm):
    """A few steps of plain iteration, which often make a factor needless.

    They cannot tell the rank. It is found when it is read, by `for_rank` on a copy of A; and so is
    the forward error, if there is no ridge to bound it by.
    """

    steps: int
    otherwise: Route
    for_rank: Route | None

    def __call__(self, A: Operator, b: Array, *, mu: float, **options: Any) -> LeastSquaresResult:
        reason = f"{self.steps} steps cost little beside a factor"
        trial = LeastNorm(Because(reason, IterativeLstsq()))
        if (fit := attempt(trial, A, b, mu=mu, **options | {"maxiter": self.steps})) is None:
            return self.otherwise(A, b, mu=mu, **options)
        if self.for_rank is None:
            return fit
        A = deepcopy(A)
        fit = amended(fit, rank=Deferred(partial(_rank, self.for_rank, A, mu, _sides(A, b)[1])))
        if mu:
            return fit
        bound = partial(_forward_error, self.for_rank, A, b.copy(), fit.x.copy())
        return amended(fit, forward_error=Deferred(bound))


@frozen
class EachConverged(Algorithm):
    """A ridge path, and another solver for each penalty that it fails on."""

    path: Route
    otherwise: Route

    def __call__(self, A: Operator, b: Array, mus: Array, *, rng: RNGLike) -> RidgePathResult:
        with supervised():
            fits = self.path(A, b, mus, rng=rng)
        return RidgePathResult(
            fit if fit.converged or is_stopped() else self.otherwise(A, b, mu=mu)
            for fit, mu in zip(fits, mus.tolist(), strict=True)
        )


def begins_by_squaring(A: Operator, vectors: int) -> bool:
    """Tell whether `lstsq` would make AᴴA, so that the same pass can serve another end."""
    return isinstance(_choose_solver(A, vectors, A.dtype)[0], NormalLstsq)


def _choose_solver(A: Operator, vectors: int, dtype: DType) -> tuple[LeastSquaresSolver, str]:
    """Return the solver that the cost model expects to finish first, and why."""
    m, n = max(A.shape), min(A.shape)
    is_squared = costs.squares_sketch(n, dtype)
    factor, cost = _best_sketch(A, vectors, dtype, is_squared=is_squared)
    if cost == math.inf and not _can_factor(A, dtype):
        return IterativeLstsq(), "not even a square factor fits in memory"
    factoring = CholeskyPreconditioner() if is_squared else QRPreconditioner()
    robust: LeastSquaresSolver = SPIR(
        sampling_factor=factor, preconditioner=factoring, mixed_precision=True
    )
    if not costs.has_all_entries(A) or not fits_in_memory(direct_workspace(m, n), dtype):
        return robust, "it is sparse, implicit or too large to factor"
    direct = costs.direct_least_squares(A, vectors, dtype)
    direct = direct if _can_factor(A, dtype) else math.inf
    robust = DirectLstsq() if direct <= cost else robust
    normal, otherwise = costs.normal_equations(A, vectors, dtype), min(direct, cost)
    reason = f"in flops, QR would cost {direct:.1e}, SPIR {cost:.1e} and Cholesky {normal:.1e}"
    if m < _NORMAL_ASPECT * n or normal >= otherwise:
        return robust, reason
    is_worth_sketching = (
        m >= _SKETCHED_ASPECT * n and costs.sketched_normal_equations(A, vectors, dtype) < otherwise
    )
    return NormalLstsq(sketch=SASO() if is_worth_sketching else None, fallback=robust), reason


def _rank(solver: Route, A: Operator, mu: float, dtype: DType) -> int | None:
    """Find the rank. It is full if a few steps recover a random z from Tz, for T = [A; √μI]."""
    T = System.of(A, mu, dtype).T
    z = standard_normal(as_generator(0), (T.shape[1], 1), dtype)
    with supervised():
        found = IterativeLstsq()(T, T @ z, maxiter=2 * _TRIAL_STEPS, rng=0).x
    if not is_single(dtype) and norm(found - z) <= _RECOVERED:
        return T.shape[1]
    return solver(A, np.zeros(A.shape[0], dtype), mu=mu, rng=0).rank


def _forward_error(solver: Route, A: Operator, b: Array, x: Array) -> Any:
    """Bound the error of x by its distance from a solution whose own error is known."""
    with supervised():
        fit = solver(A, b, mu=0.0, x0=x, rng=0)
    if (own := fit.forward_error) is None:
        return None
    apart, length = (column_norms(v.reshape(len(x), -1)) for v in (x - fit.x, fit.x))
    bound = own + (1 + own) * ratio(apart, length)
    return float(bound[0]) if x.ndim == 1 else bound


def _suits_squaring(form: SparseForm, mu: float, cost: float) -> bool:
    """Tell whether `SparseLstsq` is worth a try. A wide matrix has too large a null space."""
    m, n = form.S.shape
    return (m >= n or mu > 0) and is_cheap_to_square(form.S, cost if cost < math.inf else 0)


def _trial_steps(
    A: Operator,
    mu: float,
    cost: float,
    form: SparseForm | None,
    squares: bool,
    vectors: int,
    dtype: DType,
) -> int:
    """Return how many plain iterations to try, before squaring or a sketch that has this cost."""
    if form is not None and squares:
        lengths = np.bincount(form.S.indices, np.abs(form.S.data) ** 2, A.shape[1]) + mu
        is_small = A.shape[1] ** 2 <= form.S.nnz
        steps = _GLANCE_STEPS * max(1, int(squaring_work(form.S) / (form.S.nnz or 1) / _SHORT_ROW))
        return 0 if is_small or _spread(lengths) ** 0.5 > _EVEN * steps else steps
    least = _SLIGHT_COST if form else _TRIAL_COST_WITH_RIDGE if mu else _TRIAL_COST
    if costs.has_all_entries(A) or not least < cost < math.inf:
        return 0
    steps = int(_TRIAL_SHARE * cost / costs.fused_pass(A, vectors, dtype))
    if steps < _TRIAL_STEPS:
        return 0
    tall = A if A.shape[0] >= A.shape[1] else A.H
    probes = standard_normal(as_generator(0), (tall.shape[0], 4), A.dtype)
    lengths = np.hypot(column_norms((tall.H @ probes).T) / 2, math.sqrt(mu))
    return steps if _spread(lengths) <= _TRIAL_SPREAD else 0


def _spread(lengths: Array) -> float:
    return float(lengths.max() / lengths.min(initial=math.inf, where=lengths > 0))


def _best_sketch(
    A: Operator, vectors: int, dtype: DType, *, is_squared: bool = False
) -> tuple[float, float]:
    """Return the best sampling factor and its cost, which is infinite if no sketch fits."""
    m, n = max(A.shape), min(A.shape)
    # A sketch and its factored copy stay within a third of the dense size, where there is room.
    rows = min(m / _SKETCH_SHARE, max(A.medium.room, _LEAST_ROOM) / (2 * n * dtype.itemsize))
    times = {
        factor: costs.sketch_and_precondition(A, vectors, factor, dtype, is_squared=is_squared)
        for factor in _SAMPLING_FACTORS
        if factor <= max(rows / n, 4 if m >= _TALL_ASPECT * n else 2)
        and fits_in_memory((2 if factor > 2 else 1) * workspace(min(factor * n, m), n), dtype)
    }
    return min(times.items(), key=lambda item: item[1], default=(2, math.inf))


def _can_factor(A: Operator, dtype: DType) -> bool:
    """QR takes a tall matrix a band at a time, but a wide one whole."""
    can_read = costs.has_all_entries(A) if A.shape[0] >= A.shape[1] else costs.is_dense(A)
    return can_read and fits_in_memory(direct_workspace(*A.shape), dtype)


def _can_fall_back(A: Operator, dtype: DType, entries: int | None = None) -> bool:
    """Tell whether A can be factored, by `DirectLstsq` unless another workspace is given."""
    if costs.has_all_entries(A) and entries is None:
        return _can_factor(A, dtype)
    entries = entries or direct_workspace(*A.shape)
    can_read = A.stored_entries is not None or max(A.shape) <= _MOST_PRODUCTS
    return can_read and not A.medium.is_slow and fits_in_memory(2 * entries, dtype)


def _sides(A: Operator, b: Array) -> tuple[int, DType]:
    """Return how many right-hand sides there are, and the dtype of the solution."""
    return b.size // len(b), np.result_type(A.dtype, b.dtype)


def _safeguarded(solver: LeastSquaresSolver, A: Operator, dtype: DType) -> Route:
    is_last = isinstance(solver, DirectLstsq) or not _can_fall_back(A, dtype)
    return solver if is_last else FirstConverged(solver, _LAST_RESORT)
