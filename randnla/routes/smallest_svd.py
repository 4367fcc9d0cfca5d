"""The plan by which `svd` reaches the smallest singular triplets."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

from attrs import evolve
from numpy.random import Generator

from randnla.core.memory import fits_in_memory
from randnla.core.types import Array
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert
from randnla.eigen.smallest_svd import bordering_cost, by_bordering
from randnla.eigen.squared import TallSparse, smallest_by_lapack, smallest_of_squared
from randnla.leastsquares.sparse.gram import squaring_work
from randnla.lowrank.accuracy import RESIDUAL_SHARE
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.results import EVDResult, SVDResult
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.routes.krylov import MANY, search_width
from randnla.routes.plan import TRIAL_SHARE, Plan, Step
from randnla.routes.small_end import small_end_steps

_GRAM_COPIES = 10  # numbers that are held for each entry of a sparse Gram matrix
_SLIGHT = 0.2  # seconds. Of less, no sparse method could save much.
_TERM = 5e-9  # seconds, for a product of two entries in a sparse Gram matrix
_GRAM_ENTRY = 300e-9  # and for an entry, to check it and to estimate its fill


def smallest_svd_plan(
    A: Operator, k: int, rtol: float, V0: Array | None, rng: Generator
) -> Plan[SVDResult]:
    """Plan for a dense SVD. Before that, square a sparse A, and then border it, if those pay."""
    return Plan(A, _steps(A, k, rtol, V0, rng))


def _steps(A: Operator, k: int, rtol: float, V0: Array | None, rng: Generator) -> Iterator[Step]:
    size = Size.of(A, k=k)
    work = cost(DirectSVD(), size.in_double())
    direct = Step(DirectSVD(), work, "it is the plain method", partial(smallest_by_lapack, A, k))
    entries = sparse_entries(A)
    if entries is None or _suits_lapack(direct, size):
        yield direct
        return

    tall = TallSparse(A, entries, V0)
    # Squaring may lose the wanted values. Bordering cannot be stopped, and its fill is uncertain.
    limit = TRIAL_SHARE * direct.cost

    @cache
    def unsquared() -> list[Step]:
        steps = _bordering(tall, size, rtol, limit, rng), direct
        return [step for step in steps if step.cost < math.inf]

    def alternative() -> float:
        return min((step.cost for step in unsquared()), default=math.inf)

    can_square = _squaring_cost(tall) < limit
    if can_square:
        yield from _squaring(tall, k, rtol, evolve(direct, cost=limit), alternative, rng)
    yield from unsquared()
    if not (can_square or unsquared()):
        yield direct  # which says how much memory it lacks


def _suits_lapack(direct: Step, size: Size) -> bool:
    if direct.cost == math.inf:
        return False
    return direct.cost <= _SLIGHT or size.n <= MANY * size.k


def _bordering(tall: TallSparse, size: Size, rtol: float, limit: float, rng: Generator) -> Step:
    solver = ShiftInvert(rtol=rtol)

    def run() -> SVDResult:
        return tall.smallest(by_bordering(tall.S, size.k, rtol, rng, tall.guess), solver)

    reason = "bordered by its adjoint, A loses no small value"
    return Step(solver, bordering_cost(tall.S, size, limit), reason, run)


def _squaring_cost(tall: TallSparse) -> float:
    terms = squaring_work(tall.S)
    entries = min(terms, tall.S.shape[1] ** 2)
    if not fits_in_memory(_GRAM_COPIES * entries, tall.S.dtype):
        return math.inf
    return _TERM * terms + _GRAM_ENTRY * entries


def _squaring(
    tall: TallSparse,
    k: int,
    rtol: float,
    limit: Step,
    unsquared_cost: Callable[[], float],
    rng: Generator,
) -> Iterator[Step]:
    """Yield the steps of `eigh` on SᴴS, until one converges: no other could then do better.

    Each should cost less than the step that is the `limit`.
    """
    pencil = Pencil(tall.gram, None, rng, is_semidefinite=True, guess=tall.guess)
    # A triplet's residual is that of its square over σ. One more value shows the spread.
    finer = RESIDUAL_SHARE * rtol
    count = min(k + 1, pencil.n)
    size = Size.of(pencil.A, k=count)
    width = search_width(size, None, finer**2, is_squared=False)
    krylov = KrylovEVD(which="smallest", rtol=finer**2, block_size=width)
    lanczos = partial(krylov, pencil.A, count, V0=pencil.guess, rng=rng)
    search = Step(krylov, cost(krylov, size), "", lanczos)
    is_solved = False

    def run(solve: Callable[[], EVDResult]) -> SVDResult:
        nonlocal is_solved
        fit = solve()
        is_solved = fit.converged
        triplets = smallest_of_squared(tall.S, pencil, fit, k, rtol, unsquared_cost, rng)
        return tall.smallest(triplets, fit.algorithm)

    def is_unsolved(outcome: object) -> bool:
        return not is_solved

    for step in small_end_steps(pencil, count, finer, rng, search, limit):
        if step is not limit:
            reason = f"of AᴴA: {step.reason}"
            yield evolve(step, run=partial(run, step.run), reason=reason, when=is_unsolved)
