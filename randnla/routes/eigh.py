"""The plans of `eigh`: for either end of a spectrum, its interior, and Ax = λBx."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import chain
from typing import Any

from attrs import evolve
from numpy.random import Generator

from randnla.core.checks import check_target
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.eigen.base import by_reduction, solve_pencil
from randnla.eigen.direct import as_semidefinite, by_factors, by_lapack, with_small_values_resolved
from randnla.eigen.forecast import eliminated_cost
from randnla.eigen.lobpcg import LOBPCG
from randnla.eigen.pencil import Pencil
from randnla.eigen.root import SingularMassError
from randnla.eigen.shift_invert import ShiftInvert, shift_invert_cost
from randnla.lowrank.krylov.evd import KrylovEVD
from randnla.lowrank.results import EVDResult
from randnla.lowrank.spectral.evd import DirectEVD
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.base import PSDPreconditioner, as_preconditioner
from randnla.routes.krylov import MANY, USUAL_RANK, search_first, search_width
from randnla.routes.plan import Plan, Step, always, cheapest_first
from randnla.routes.small_end import small_end_steps


def eigh_plan(
    A: Operator,
    k: int | None,
    tol: float | None,
    which: str,
    rtol: float,
    psd: bool,
    V0: Array | None,
    rng: RNGLike,
) -> Plan[EVDResult]:
    """Plan for Lanczos and LAPACK. The small end of a sparse A has better ways to try first."""
    cap, tol = check_target(k, tol, A)
    size = Size.of(A, k=cap if tol is None else min(cap, USUAL_RANK))
    width = search_width(size, tol, rtol, is_squared=False)
    krylov = KrylovEVD(which=which, psd=psd, rtol=rtol, block_size=width)
    lapack = DirectEVD(which=which, psd=psd)
    may_factor = tol is None and size.is_sparse and size.n > MANY * cap

    @cache
    def problem() -> tuple[Pencil, Generator]:
        generator = as_generator(rng)
        return Pencil(A, None, generator, guess=V0), generator

    def step(evd: KrylovEVD | DirectEVD, reason: str, **start: Any) -> Step:
        return Step(evd, cost(evd, size), reason, partial(evd, A, k, tol=tol, rng=rng, **start))

    def factors() -> Step | None:
        if not may_factor or sparse_entries(A) is None:
            return None
        end = "largest" if psd and which == "magnitude" else which
        return _at_an_end(problem()[0], size, end, rtol, problem()[1])

    def finish(fit: EVDResult) -> EVDResult:
        if tol is None and which != "magnitude" and not size.medium.is_slow:
            fit = with_small_values_resolved(fit, A.frobenius_norm(), problem, which, rtol)
        if psd and fit.w.min(initial=0) < 0:  # Factors do not look for negative values.
            fit = as_semidefinite(fit, A, problem()[0])
        return fit

    direct = step(lapack, "it is the plain method")
    search = evolve(step(krylov, "few pairs are wanted", V0=V0), iterates=True, accepts=always)

    if size.is_dense:
        return Plan(A, cheapest_first(direct, [search]), finish)
    steps: Iterable[Step] = search_first(search, size, direct, factors, is_squared=False)
    if which == "smallest" and may_factor and sparse_entries(A) is not None:
        pencil, generator = problem()
        steps = chain(small_end_steps(pencil, cap, rtol, generator, search, direct), steps)
    return Plan(A, steps, finish)


def pencil_plan(
    A: Operator,
    B: Operator | None,
    M: MatrixLike | PSDPreconditioner | None,
    k: int,
    which: str,
    sigma: float | None,
    rtol: float,
    psd: bool,
    V0: Array | None,
    rng: Generator,
) -> Plan[EVDResult]:
    """Plan for a problem that has a B, a shift or a preconditioner of the user's."""
    size = Size.of(A, k=k)
    pencil = cache(partial(Pencil, A, B, rng, guess=V0))
    steps: Iterable[Step]
    if M is None:
        matrices = [A] if B is None else [A, B]
        steps = _pencil_steps(pencil, matrices, size, which, sigma, rtol, rng)
    else:
        solver = LOBPCG(preconditioner=as_preconditioner(M), rtol=rtol)
        work = eliminated_cost(size)
        steps = [Step(solver, work, "M is given", lambda: solve_pencil(solver, pencil(), k, rng))]

    def finish(fit: EVDResult) -> EVDResult:
        if isinstance(fit.algorithm, KrylovEVD):
            fit = with_small_values_resolved(fit, None, lambda: (pencil(), rng), which, rtol)
        return as_semidefinite(fit, A, pencil()) if psd else fit

    return Plan(A, steps, finish)


def _pencil_steps(
    pencil: Callable[[], Pencil],
    matrices: list[Operator],
    size: Size,
    which: str,
    sigma: float | None,
    rtol: float,
    rng: Generator,
) -> Iterator[Step]:
    k = size.k
    stored = [M for M in matrices if M.stored_entries is not None]
    is_dense = any(sparse_entries(M, may_be_full=True) is None for M in stored)
    is_sparse = not is_dense and len(stored) == len(matrices)

    lapack = DirectEVD(which=which)
    direct = Step(
        lapack,
        cost(lapack, size) * len(matrices),
        "it is the plain method",
        lambda: by_lapack(pencil(), k, which, sigma, rtol, rng),
    )

    width = search_width(size, None, rtol, is_squared=False) if is_sparse else None
    krylov = KrylovEVD(which=which, rtol=rtol, block_size=width)
    search = Step(
        krylov,
        cost(krylov, size) * len(matrices),
        "few pairs are wanted",
        lambda: by_reduction(krylov, pencil(), k, rng),
        accepts=always,
        survives=(SingularMassError,) if which == "smallest" else (),
    )

    # Any other way would factor a dense matrix too.
    must_copy = is_dense or (sigma is not None and not is_sparse)
    is_small = direct.cost <= search.cost or size.n <= MANY * k
    if direct.cost < math.inf and (must_copy or is_small):
        yield direct
    elif sigma is not None:
        solver = ShiftInvert(sigma=sigma, rtol=rtol)
        work = shift_invert_cost(size, pencil().fill) if is_sparse else direct.cost
        step = Step(solver, work, "sigma is given", lambda: solve_pencil(solver, pencil(), k, rng))
        yield direct if direct.cost < work else step
    elif is_sparse:
        if which == "smallest":
            yield from small_end_steps(pencil(), k, rtol, rng, search, direct)
        factors = partial(_at_an_end, pencil(), size, which, rtol, rng)
        yield from search_first(search, size, direct, factors, is_squared=False)
    else:
        yield from search_first(search, size, direct, is_squared=False)


def _at_an_end(pencil: Pencil, size: Size, which: str, rtol: float, rng: Generator) -> Step:
    run = partial(by_factors, pencil, size.k, which, None, rtol, rng)
    work = shift_invert_cost(size, pencil.fill)
    return Step(ShiftInvert(rtol=rtol), work, "the values may be crowded", run, accepts=always)
