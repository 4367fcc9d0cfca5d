"""The plans of `svd`, `pca` and `numerical_rank`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from attrs import evolve
from numpy.random import Generator

from randnla.classical.dense_svd import singular_values_cost
from randnla.core.checks import check_target
from randnla.core.streams import as_generator
from randnla.core.types import Array, RNGLike, eps
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert, end_by_factors, shift_invert_cost
from randnla.eigen.squared import TallSparse
from randnla.leastsquares.sparse.gram import is_cheap_to_square
from randnla.lowrank.accuracy import RESIDUAL_SHARE, ROUNDING
from randnla.lowrank.krylov.rank import FIRST_RANK, FIRST_RTOL, count_by_lapack, count_by_search
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.gram_svd import GramSVD, eigenvectors_cost
from randnla.lowrank.results import SVDResult
from randnla.lowrank.spectral.grading import Decompose, resolved
from randnla.lowrank.spectral.svd import DIRECT_RTOL, DirectSVD, SVDecomposer, narrowed
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.widened import can_widen, widened
from randnla.preconditioning.fill import estimate_fill
from randnla.routes.krylov import USUAL_RANK, block_size, search_first, search_width
from randnla.routes.plan import CLEAR_WIN, Plan, Step, always, before, cheapest_first

_MIN_GRAM_TOL = 1e-5  # of `tol`, and squared of `rtol`: squaring is sure to spoil a finer one
_CENTRING_PASSES = 8  # products with one vector, which cost as much as the means and the spreads
_COUNT_SHARE = 0.5  # of LAPACK's cost: the budget of all the searches for a rank

# Calls an SVD on A, or on a view of it in double precision, and makes an answer of the result.
# If there is a guess, a search's driver gets it as the keyword V0.
Driver = Callable[..., Any]


def svd_plan(
    A: Operator, k: int | None, tol: float | None, rtol: float, V0: Array | None, rng: RNGLike
) -> Plan[SVDResult]:
    """Plan for the leading triplets. A sparse A may be factored, if its values are crowded."""

    def decompose(svd: SVDecomposer, A: Operator, **start: Any) -> SVDResult:
        call: Decompose = partial(svd, k=k, tol=tol, rng=rng, **start)
        if tol is None:
            return resolved(call, A)
        return call(A)

    def by_factors() -> Step | None:
        return _by_factors(A, int(k), rtol, V0, rng) if k and tol is None else None

    steps = svd_steps(decompose, A, k, tol, rtol, V0=V0, by_factors=by_factors)
    return Plan(A, steps, partial(narrowed, dtype=A.dtype))


def svd_steps(
    driver: Driver,
    A: Operator,
    k: int | None,
    tol: float | None,
    rtol: float,
    gram_rtol: float | None = None,
    *,
    centre: bool = False,
    V0: Array | None = None,
    by_factors: Callable[[], Step | None] = lambda: None,
) -> Iterable[Step]:
    """Order the SVDs for any `driver`. `GramSVD` may have a tolerance of its own."""
    cap, tol = check_target(k, tol, A)
    size = Size.of(A, k=cap if tol is None else min(cap, USUAL_RANK))
    centring = _CENTRING_PASSES * costs.product(size) if centre else 0.0

    def step(svd: SVDecomposer, reason: str, A: Operator = A) -> Step:
        work = cost(svd, evolve(size, dtype=A.dtype))
        return Step(svd, centring + work, reason, partial(driver, svd, A), accepts=always)

    # In single precision, LAPACK sees only to the default `rtol`.
    needs_double = rtol < DIRECT_RTOL and (tol is None or tol > ROUNDING * eps(A.dtype))
    view = widened(A) if needs_double and can_widen(A) else A
    direct = step(DirectSVD(), "it is the plain method", view)

    krylov = KrylovSVD(rtol=rtol)  # It checks the tolerance.
    krylov = evolve(krylov, block_size=search_width(size, tol, krylov.rtol, is_squared=True))
    search = evolve(step(krylov, "it needs only products"), iterates=True)
    if V0 is not None:
        search = evolve(search, run=partial(driver, krylov, A, V0=V0))
    if not size.has_all_entries:
        return search_first(search, size, direct, by_factors, is_squared=True)

    # Centring leaves m samples a rank of m − 1, and squaring cannot resolve the value beyond.
    gram = GramSVD(rtol=gram_rtol or rtol)
    is_coarse = gram.rtol >= _MIN_GRAM_TOL**2 and (tol is None or tol >= _MIN_GRAM_TOL)
    is_beyond_rank = centre and tol is None and cap == A.shape[0]
    squaring = []
    if is_coarse and not is_beyond_rank:
        # It centres as it goes, and the axes of a tall table are the eigenvectors themselves.
        takes_one_pass = centre and A.shape[0] > A.shape[1]
        work = eigenvectors_cost(gram, size) if takes_one_pass else cost(gram, size)
        squaring.append(evolve(step(gram, "the short side is cheap to square"), cost=work))

    if not size.is_dense:
        return cheapest_first(search, squaring)
    search = evolve(search, reason="the rank is a small part of the full one")
    return _dense_steps(direct, squaring, search)


def _dense_steps(direct: Step, squaring: list[Step], search: Step) -> list[Step]:
    """A search has to beat squaring clearly, since its cost is only a guess at the spectrum's.

    If it does not, it may still beat LAPACK on the steep spectra that squaring spoils.
    """
    sure = cheapest_first(direct, squaring)
    if search.cost < CLEAR_WIN * sure[0].cost and sure[0].cost < math.inf:
        return [before(search, sure[0]), *sure]
    later = cheapest_first(direct, [search])
    if sure[0].algorithm is direct.algorithm:
        return later
    return [before(sure[0], later[0]), *later]


def rank_plan(A: Operator, tol: float, rng: Generator) -> Plan[int]:
    """Plan to count singular values. Only a dense matrix gives way before the search stalls."""
    size = Size.of(A, k=min(2 * FIRST_RANK, *A.shape))
    krylov = KrylovSVD(rtol=FIRST_RTOL, block_size=block_size(size))
    reason = "few values may be above the threshold"
    count = partial(count_by_search, krylov, A, tol, rng)
    search = Step(krylov, cost(krylov, size), reason, count, accepts=always)
    count = partial(count_by_lapack, A, tol)
    direct = Step(DirectSVD(), singular_values_cost(size), "it is the plain method", count)
    if direct.cost == math.inf:
        return Plan(A, [search])
    if not size.is_dense:
        return Plan(A, [search, direct])
    # No rate of convergence tells how many searches are to come, so the budget is all there is.
    budget = _COUNT_SHARE * direct.cost
    return Plan(A, [evolve(search, budget=budget), direct] if search.cost < budget else [direct])


def _by_factors(A: Operator, k: int, rtol: float, V0: Array | None, rng: RNGLike) -> Step | None:
    """Shift and invert the Gram matrix of the shorter side, if that is sparse."""
    entries = sparse_entries(A)
    if entries is None:
        return None
    tall = TallSparse(A, entries, V0)
    if not is_cheap_to_square(tall.S):
        return None
    solver = ShiftInvert(rtol=RESIDUAL_SHARE * rtol)

    def run() -> SVDResult:
        generator = as_generator(rng)
        pencil = Pencil(tall.gram, None, generator, guess=tall.guess)
        return tall.leading(end_by_factors(pencil, k, "largest", solver, generator))

    size = Size.of(as_operator(tall.gram), k=k)
    fill = estimate_fill(tall.gram, is_definite=True)
    return Step(solver, shift_invert_cost(size, fill), "the values may be crowded", run)
