"""The plans of `svd`, `pca` and `numerical_rank`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from attrs import evolve
from numpy.random import Generator

from randnla.core.checks import check_target
from randnla.core.streams import as_generator
from randnla.core.types import RNGLike, eps
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert, end_by_factors, shift_invert_cost
from randnla.eigen.squared import TallSparse
from randnla.leastsquares.sparse_gram import is_cheap_to_square
from randnla.lowrank.krylov.rank import count_by_search
from randnla.lowrank.krylov.search import RESIDUAL_SHARE, ROUNDING
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.gram_svd import GramSVD
from randnla.lowrank.results import SVDResult
from randnla.lowrank.spectral.grading import resolved
from randnla.lowrank.spectral.rank import FIRST_RANK, count_by_lapack
from randnla.lowrank.spectral.svd import DIRECT_RTOL, DirectSVD, SVDecomposer, narrowed
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.widened import can_widen, widened
from randnla.preconditioning.fill import estimate_fill
from randnla.routes.krylov import USUAL_RANK, block_size, search_first
from randnla.routes.plan import Plan, Step, always, cheapest_first

_MIN_GRAM_TOL = 1e-5  # of `tol`, and squared of `rtol`: squaring is sure to spoil a finer one

# Calls an SVD on A, or on a view of it in double precision, and makes an answer of the result.
Driver = Callable[[SVDecomposer, Operator], Any]


def svd_plan(
    A: Operator, k: int | None, tol: float | None, rtol: float, rng: RNGLike
) -> Plan[SVDResult]:
    """Plan for the leading triplets. A sparse A may be factored, if its values are crowded."""

    def decompose(svd: SVDecomposer, A: Operator) -> SVDResult:
        call = partial(svd, k=k, tol=tol, rng=rng)
        return resolved(call, A) if tol is None else call(A)

    def by_factors() -> Step | None:
        return _by_factors(A, int(k), rtol, rng) if k and tol is None else None

    steps = svd_steps(decompose, A, k, tol, rtol, by_factors=by_factors)
    return Plan(A, steps, partial(narrowed, dtype=A.dtype))


def svd_steps(
    driver: Driver,
    A: Operator,
    k: int | None,
    tol: float | None,
    rtol: float,
    gram_rtol: float | None = None,
    *,
    by_factors: Callable[[], Step | None] = lambda: None,
) -> Iterable[Step]:
    """Order the SVDs for any `driver`. `GramSVD` may have a tolerance of its own."""
    cap, tol = check_target(k, tol, A)
    size = Size.of(A, k=cap if tol is None else min(cap, USUAL_RANK))

    def step(svd: SVDecomposer, reason: str, A: Operator = A) -> Step:
        return Step(svd, cost(svd, size), reason, partial(driver, svd, A), accepts=always)

    # In single precision, LAPACK sees only to the default `rtol`.
    needs_double = rtol < DIRECT_RTOL and (tol is None or tol > ROUNDING * eps(A.dtype))
    view = widened(A) if needs_double and can_widen(A) else A
    direct = step(DirectSVD(), "it is the plain method", view)
    krylov = KrylovSVD(rtol=rtol, block_size=block_size(size))
    search = evolve(step(krylov, "the rank is a small part of the full one"), iterates=True)
    gram = GramSVD(rtol=gram_rtol or rtol)
    can_square = gram.rtol >= _MIN_GRAM_TOL**2 and (tol is None or tol >= _MIN_GRAM_TOL)
    squaring = [step(gram, "the short side is cheap to square")] if can_square else []

    if size.is_dense:
        return cheapest_first(direct, [search, *squaring])
    search = evolve(search, reason="it needs only products")
    if size.has_all_entries:
        return cheapest_first(search, squaring)
    return search_first(search, size, direct, by_factors, is_squared=True)


def rank_plan(A: Operator, tol: float, rng: Generator) -> Plan[int]:
    """Plan to count singular values. Only a dense matrix gives way before the search stalls."""
    size = Size.of(A, k=min(2 * FIRST_RANK, *A.shape))
    krylov = KrylovSVD(block_size=block_size(size))
    search = Step(
        krylov,
        cost(krylov, size),
        "few values may be above the threshold",
        partial(count_by_search, krylov, A, tol, rng),
        iterates=True,
        accepts=always,
    )
    direct = Step(
        DirectSVD(),
        cost(DirectSVD(), size),
        "it is the plain method",
        partial(count_by_lapack, A, tol),
    )
    if size.is_dense:
        return Plan(A, cheapest_first(direct, [search]))
    return Plan(A, [search, direct] if direct.cost < math.inf else [search])


def _by_factors(A: Operator, k: int, rtol: float, rng: RNGLike) -> Step | None:
    """Shift and invert the Gram matrix of the shorter side, if that is sparse."""
    entries = sparse_entries(A)
    if entries is None:
        return None
    tall = TallSparse(A, entries)
    if not is_cheap_to_square(tall.S):
        return None
    solver = ShiftInvert(rtol=RESIDUAL_SHARE * rtol)

    def run() -> SVDResult:
        generator = as_generator(rng)
        pencil = Pencil(tall.gram, None, generator)
        return tall.leading(end_by_factors(pencil, k, "largest", solver, generator))

    size = Size.of(as_operator(tall.gram), k=k)
    fill = estimate_fill(tall.gram, is_definite=True)
    return Step(solver, shift_invert_cost(size, fill), "the values may be crowded", run)
