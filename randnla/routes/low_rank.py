"""The routes of `svd`, `eigh`, `pca` and `numerical_rank`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.classical.dense_svd import direct_rounding, singular_values
from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.checks import check_target
from randnla.core.types import Array, RNGLike, eps, in_double
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.search import ROUNDING, values_only
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.gram_svd import GramSVD
from randnla.lowrank.results import SVDResult
from randnla.lowrank.spectral.evd import DirectEVD
from randnla.lowrank.spectral.grading import resolved
from randnla.lowrank.spectral.rank import count_above, least_rank
from randnla.lowrank.spectral.svd import DIRECT_RTOL, DirectSVD
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.widened import can_widen, widened
from randnla.routes import costs
from randnla.routes.base import STALLED, Because, InDouble, OnStall, Route, chosen
from randnla.routes.clusters import EVDOnCrowding, SVDOnCrowding
from randnla.routes.costs import has_room
from randnla.routes.small_end import MANY, PreconditionedFirst, Semidefinite, Unhidden

_DIRECT = "it is dense, and small or wanted to a good part of its rank"

# Given only `tol`, the rank is unknown. LAPACK runs at once if it would win even at the first of
# these ranks, and slow passes take blocks that suit the second.
_LOW_RANK, _USUAL_RANK = 30, 50

# Below so many entries LAPACK takes milliseconds. Below this shape the Gram matrix is no smaller.
_MIN_GRAM_ENTRIES, _MIN_GRAM_ASPECT = 2**19, 2
_MIN_GRAM_TOL = 1e-5  # of `tol`, and squared of `rtol`: squaring is sure to spoil a finer one
_GRAM_MEMORY = 0.4  # of A
_EVD_SQUARES, _SVD_SQUARES = 5, 6  # n×n arrays that `DirectEVD` and `DirectSVD` ask room for
_SPARE_RANK = 16  # beyond 2k: values alone are cheap, so LAPACK is judged as if more were wanted

Choice = DirectSVD | GramSVD | KrylovSVD


def svd_route(
    driver: Callable[[Choice], Route],
    A: Operator,
    k: int | None,
    tol: float | None,
    rtol: float,
    gram_rtol: float | None = None,
    *,
    centre: bool = False,
) -> Route:
    """Put the SVD that suits A in a `driver`, and LAPACK's in another for when that one stalls.

    Each gets A in double precision if LAPACK may have to meet an `rtol` that it does not see to.
    """
    gram_rtol = gram_rtol or rtol
    algorithm = choose_svd(A, k, tol, rtol, gram_rtol, centre=centre)
    general: Any = algorithm.fallback if isinstance(algorithm, GramSVD) else algorithm
    is_direct = isinstance(general, DirectSVD)
    is_rough = general is not algorithm and gram_rtol >= DIRECT_RTOL
    first, last = driver(algorithm), driver(DirectSVD())
    if rtol < DIRECT_RTOL and (tol is None or tol > ROUNDING * eps(A.dtype)) and can_widen(A):
        may_factor = (is_direct or general.fallback) and not is_rough
        first, last = InDouble(first) if may_factor else first, InDouble(last)
    if is_direct or not _can_copy_for_svd(A):
        return first
    return OnStall(first, Because(STALLED, DirectSVD(), via=last))


def leading_svd_route(A: Operator, k: int | None, tol: float | None, rtol: float) -> Route:
    """Choose as `svd_route` does. A sparse A may be factored, if its leading values are crowded."""
    route = svd_route(Ungraded, A, k, tol, rtol)
    return SVDOnCrowding(route, rtol) if tol is None else route


def eigh_route(
    A: Operator, k: int | None, tol: float | None, which: str, rtol: float, *, psd: bool
) -> Route:
    """Choose between Lanczos and LAPACK. The small end of a sparse A has better ways to try."""
    n, (cap, _) = A.shape[0], check_target(k, tol, A)
    fits, direct = costs.has_room(A, _EVD_SQUARES * n * n), DirectEVD(which=which, psd=psd)
    can_factor = fits and costs.is_dense(A)
    krylov = KrylovEVD(
        which=which,
        psd=psd,
        rtol=rtol,
        block_size=costs.block_size(A, cap if tol is None else _USUAL_RANK),
        fallback=direct if can_factor else None,
    )
    route: Route = Because(_why_krylov(A, can_factor=can_factor), krylov)
    if can_factor and costs.direct_evd_wins(n, cap if tol is None else _LOW_RANK):
        route = Because(_DIRECT, direct)
    elif fits:
        route = OnStall(route, Because(STALLED, direct))
    if tol is not None:
        return route
    if n > MANY * cap:
        end = "largest" if psd and which == "magnitude" else which
        route = EVDOnCrowding(route, end, krylov.rtol)
    if which != "magnitude" and not A.medium.is_slow:
        route = Unhidden(route, which, krylov.rtol)
    if which == "smallest" and sparse_entries(A) is not None and n > MANY * cap:
        route = PreconditionedFirst(krylov.rtol, otherwise=route)
    return Semidefinite(route) if psd else route


@frozen
class Ungraded(Algorithm):
    """An SVD, called again at a fixed rank if a few vast rows or columns have hidden the rest."""

    svd: Route

    def __call__(self, A: Operator, k: int | None, *, tol: float | None, rng: RNGLike) -> SVDResult:
        decompose = partial(self.svd, k=k, tol=tol, rng=rng)
        return resolved(decompose, A) if tol is None else decompose(A)


@frozen
class RankCount(Algorithm):
    """Krylov searches of growing rank, or all the singular values once those are the cheaper."""

    def __call__(self, A: Operator, *, tol: float, rng: Generator) -> int:
        n, floor = min(A.shape), ROUNDING * eps(in_double(A.dtype) if can_widen(A) else A.dtype)

        def all_values() -> Array:
            s = singular_values(A)
            is_in_doubt = (
                np.abs(s - tol * s[0]).min() < 2 * direct_rounding(max(A.shape), A.dtype) * s[0]
            )
            return singular_values(widened(A)) if is_in_doubt and can_widen(A) else s

        def values(k: int, rtol: float) -> tuple[Array, float, bool]:
            algorithm = choose_svd(A, min(2 * k + _SPARE_RANK, n), None, rtol)
            if isinstance(algorithm, KrylovSVD):
                with values_only():
                    result = algorithm(A, k, rng=rng)
                if not result.converged and _can_copy_for_svd(A) and not is_stopped():
                    return all_values(), 0.0, True
                likely = least_rank(result.s, result.error, n, tol)
                if likely <= 2 * k or isinstance(choose_svd(A, likely, None, rtol), KrylovSVD):
                    return result.s, rtol, result.converged
            return all_values(), 0.0, True

        return count_above(values, n, tol, floor)


def choose_svd(
    A: Operator,
    k: int | None,
    tol: float | None,
    rtol: float,
    gram_rtol: float | None = None,
    *,
    centre: bool = False,
) -> Choice:
    """Return the algorithm that `svd` runs. `GramSVD` is a candidate only with a `gram_rtol`."""
    (m, n), (cap, _) = sorted(A.shape, reverse=True), check_target(k, tol, A)
    can_factor = costs.is_dense(A) and _can_copy_for_svd(A)
    block_size = costs.block_size(A, cap if tol is None else _USUAL_RANK)
    fallback = DirectSVD() if can_factor and tol is not None else None
    krylov = KrylovSVD(rtol=rtol, block_size=block_size, fallback=fallback)
    is_direct = can_factor and costs.direct_svd_wins(m, n, cap if tol is None else _LOW_RANK)
    rank = cap if tol is None else min(cap, 2 * _USUAL_RANK)
    # Where LAPACK would copy A, squaring is faster and holds less.
    pays = is_direct or (_is_square_small(A) and costs.gram_svd_wins(A, rank, rtol, centre=centre))
    if gram_rtol and pays and _can_square(A, tol, gram_rtol):
        gram = GramSVD(rtol=gram_rtol, fallback=DirectSVD() if is_direct else krylov)
        return chosen(gram, A, "it is dense, with a short side")
    if is_direct:
        return chosen(DirectSVD(), A, _DIRECT)
    return chosen(krylov, A, _why_krylov(A, can_factor=can_factor))


def _can_square(A: Operator, tol: float | None, rtol: float) -> bool:
    m, n = sorted(A.shape, reverse=True)
    is_oblong = m * n >= _MIN_GRAM_ENTRIES and m >= _MIN_GRAM_ASPECT * n
    is_coarse = rtol >= _MIN_GRAM_TOL**2 and (tol is None or tol >= _MIN_GRAM_TOL)
    return costs.has_all_entries(A) and is_oblong and is_coarse


def _is_square_small(A: Operator) -> bool:
    """Count the sum, a band's own square, and a band that is no taller than wide."""
    m, n = sorted(A.shape, reverse=True)
    room = _GRAM_MEMORY * min(m * n * A.dtype.itemsize, A.medium.room or np.inf)
    return bool(n * n * (in_double(A.dtype).itemsize + 2 * A.dtype.itemsize) <= room)


def _can_copy_for_svd(A: Operator) -> bool:
    return has_room(A, 2 * A.shape[0] * A.shape[1] + _SVD_SQUARES * min(A.shape) ** 2)


def _why_krylov(A: Operator, *, can_factor: bool) -> str:
    if A.medium.is_slow:
        return "passes are slow, and wide blocks take few"
    return "the rank is a small part of the full one" if can_factor else "it may not be made dense"
