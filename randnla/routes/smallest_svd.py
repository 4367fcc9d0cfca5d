"""The plan by which `svd` reaches the smallest singular triplets."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from attrs import evolve
from numpy.random import Generator

from randnla.core.memory import fits_in_memory
from randnla.eigen.pencil import Pencil
from randnla.eigen.shift_invert import ShiftInvert, shift_invert_cost
from randnla.eigen.smallest_svd import bordered, by_bordering
from randnla.eigen.squared import TallSparse, smallest_by_lapack, smallest_of_squared
from randnla.leastsquares.sparse_gram import squaring_work
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.krylov.search import RESIDUAL_SHARE
from randnla.lowrank.results import EVDResult, SVDResult
from randnla.lowrank.spectral.svd import DirectSVD
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.fill import estimate_fill
from randnla.routes.eigh import preconditioned_steps, unpreconditioned_cost
from randnla.routes.krylov import MANY
from randnla.routes.plan import Plan, Step

_GRAM_COPIES = 10  # numbers that are held for each entry of a sparse Gram matrix


def smallest_svd_plan(A: Operator, k: int, rtol: float, rng: Generator) -> Plan[SVDResult]:
    """Square a large sparse A, which is far the cheapest; then border it; and last copy it."""
    return Plan(A, _steps(A, k, rtol, rng))


def _steps(A: Operator, k: int, rtol: float, rng: Generator) -> Iterator[Step]:
    size = Size.of(A, k=k)
    work = cost(DirectSVD(), size.in_double())
    direct = Step(DirectSVD(), work, "it is the plain method", partial(smallest_by_lapack, A, k))
    entries = sparse_entries(A)
    if entries is None or _suits_lapack(direct, size):
        yield direct
        return

    tall = TallSparse(A, entries)
    bordering = _bordering(tall, size, rtol, rng)
    can_square = fits_in_memory(_GRAM_COPIES * min(squaring_work(tall.S), size.n**2), tall.S.dtype)
    if can_square:
        yield from _squaring(tall, k, rtol, bordering.cost, rng)
    if bordering.cost < math.inf:
        yield bordering
    if direct.cost < math.inf or not can_square:
        yield direct


def _suits_lapack(direct: Step, size: Size) -> bool:
    if direct.cost == math.inf:
        return False
    return direct.cost <= unpreconditioned_cost(size) or size.n <= MANY * size.k


def _bordering(tall: TallSparse, size: Size, rtol: float, rng: Generator) -> Step:
    solver = ShiftInvert(rtol=rtol)
    fill = estimate_fill(bordered(tall.S), is_definite=False)

    def run() -> SVDResult:
        return tall.smallest(by_bordering(tall.S, size.k, rtol, rng), solver)

    reason = "bordered by its adjoint, A loses no small value"
    return Step(solver, shift_invert_cost(size, fill), reason, run)


def _squaring(
    tall: TallSparse, k: int, rtol: float, bordering: float, rng: Generator
) -> Iterator[Step]:
    """Yield the steps of `eigh` on SᴴS, until one converges: no other could then do better."""
    pencil = Pencil(tall.gram, None, rng, is_semidefinite=True)
    # A triplet's residual is that of its square over σ. One more value shows the spread.
    finer = RESIDUAL_SHARE * rtol
    count = min(k + 1, pencil.n)
    iterating = unpreconditioned_cost(Size.of(pencil.A, k=count))
    is_solved = False

    def run(solve: Callable[[], EVDResult]) -> SVDResult:
        nonlocal is_solved
        fit = solve()
        is_solved = fit.converged
        # Least squares mends a lost value if it is zero. Cheap factors mend it whatever it is.
        mending = rng if iterating < bordering else None
        triplets = smallest_of_squared(tall.S, pencil, fit, k, rtol, mending)
        return tall.smallest(triplets, fit.algorithm)

    for step in preconditioned_steps(pencil, count, finer, rng):
        yield evolve(step, run=partial(run, step.run), reason=f"of AᴴA: {step.reason}")
        if is_solved:
            return
    if iterating < bordering:
        krylov = KrylovEVD(which="smallest", rtol=finer**2)
        solve = partial(krylov, pencil.A, count, rng=rng)
        yield Step(krylov, iterating, "of AᴴA: it needs only products", partial(run, solve))
