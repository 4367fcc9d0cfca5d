"""The plans of `lstsq`, `saddle` and `ridge_path`."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from attrs import evolve

from randnla.core.events import iterates_as, observed
from randnla.core.memory import fits_in_memory
from randnla.core.types import Array, RNGLike, Sparse, eps, is_single
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.drivers.direct import DirectLstsq, direct_workspace
from randnla.leastsquares.drivers.empty_lines import lines_to_keep, with_empty_lines, with_zeros
from randnla.leastsquares.drivers.normal import NormalLstsq
from randnla.leastsquares.drivers.ridge_path import RidgePathResult, fastest_path
from randnla.leastsquares.drivers.saddle import SaddlePCG, SaddleResult, fastest_saddle
from randnla.leastsquares.drivers.sketch_and_precondition import fastest_spir
from randnla.leastsquares.drivers.sparse import SparseLstsq, entries_to_factor
from randnla.leastsquares.drivers.trial import likely_steps, with_rank_on_demand
from randnla.leastsquares.drivers.unpreconditioned import LEAST_STEPS, IterativeLstsq
from randnla.leastsquares.factoring.unfactored import cost_of_steps
from randnla.leastsquares.sparse.gram import squaring_work
from randnla.leastsquares.sparse.lu import factoring_time
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.storage.sparse import sparse_form
from randnla.preconditioning.costs import SLIGHT_TIME
from randnla.routes.plan import CLEAR_WIN, Plan, Step, always, before, cheapest_first, has_converged
from randnla.sketching.saso import SASO

_TRIAL_SHARE = 1 / 8  # of the cost of a factor, which plain iteration may spend whatever its rate
# Plain iteration cannot tell the rank. That is given up only to save a factor that costs so much.
_DEAR_RANK = 4.0
_DEAR_RANK_WITH_RIDGE = 0.2
_DEAR_STEPS = 500  # A factor that costs no more than so many steps is not dear, however large A is.
_TRIAL_SETUP = 0.003  # the interpreter's share of plain iteration, beside that of its steps
_RESOLUTION = 0.005  # Costs that differ by less cannot be told apart: first calls vary as much.
_LEAST_LU = 1e-6  # for each nonzero: to estimate the fill, and to make the cheapest of factors
_LU_SETUP = 0.005  # the scaling, the test of the rank and the corrections
_MOST_PRODUCTS = 2**14  # to read a matrix-free operator for QR, at one for each row
_STALLED = "if refinement stalls, as it can at the edge of rank"


class LstsqCall(NamedTuple):
    """The checked arguments of one call."""

    A: Operator
    b: Array
    mu: float
    x0: Array | None = None
    tol: float | None = None
    maxiter: int | None = None
    rng: RNGLike = None


def lstsq_plan(
    call: LstsqCall, normal: type[NormalLstsq] = NormalLstsq
) -> Plan[LeastSquaresResult]:
    """Plan `lstsq`. The regressors bring their own kind of `normal` equations."""
    S = entries_to_factor(call.A, call.mu) if Size.of(call.A).is_sparse else None
    if S is None:
        return Plan(call.A, _steps(call, normal))
    rows, columns = lines_to_keep(S)
    if len(rows) and (len(rows), len(columns)) != S.shape:
        return _without_empty_lines(call, S, rows, columns, normal)
    return Plan(call.A, _steps_with_lu(call, S, normal))


def _steps(
    call: LstsqCall, normal: type[NormalLstsq], lu_time: float = math.inf, is_tried: bool = False
) -> list[Step]:
    """List the steps, given what sparse LU factors take, and whether plain iteration has failed."""
    size, nonzeros = _measured(call)
    step = partial(_step, call, size)

    direct = step(DirectLstsq(), "Householder QR, as in LAPACK")
    sketching = step(fastest_spir(size), "a sketch preconditions A, whatever its condition")
    squaring = [
        step(normal(), "Cholesky on AᴴA, if A is not too ill conditioned"),
        step(normal(sketch=SASO()), "Cholesky, once a sketch has preconditioned A"),
    ]
    if size.is_sparse:
        squaring.append(_sparse_step(call, size, lu_time))
    # Squaring is less sure than a sketch, so it is no rival unless it is also cheaper.
    rivals = [rival for rival in squaring if rival.cost < sketching.cost]

    if size.has_all_entries and direct.cost < math.inf:
        return cheapest_first(plain=direct, rivals=[sketching, *rivals])

    # QR would make A dense, so here it is only the last resort.
    plain = sketching
    if sketching.cost == math.inf:
        plain = step(IterativeLstsq(), "not even a square factor fits in memory")
    steps = _with_last_resort(call, size, cheapest_first(plain, rivals), direct)

    # Where A is known only by its products, there is no copy to find the rank from later.
    is_rank_dear = sketching.cost > (_DEAR_RANK_WITH_RIDGE if call.mu else _DEAR_RANK)
    if call.maxiter is not None or size.has_all_entries or (nonzeros is None and not is_rank_dear):
        return steps
    # Factors turn to double precision where single cannot resolve A. That is worth a short wait.
    if is_single(size.dtype) and not call.mu and steps[0].cost < SLIGHT_TIME:
        return steps
    return _with_trials(_trial(call, size, nonzeros), steps, size, is_tried)


def _sparse_step(call: LstsqCall, size: Size, lu_time: float) -> Step:
    step = _step(call, size, SparseLstsq(), "short rows leave AᴴA sparse")
    if lu_time == math.inf:
        return step
    return evolve(step, cost=_LU_SETUP + lu_time, reason="its LU factors are sparse")


def _steps_with_lu(call: LstsqCall, S: Sparse, normal: type[NormalLstsq]) -> Iterator[Step]:
    """Plan for a square or wide S. Iterate first while that is cheaper than any factors are."""
    trial = _trial(call, Size.of(call.A, call.b), S)
    entries = S.nnz
    if S.shape[0] < S.shape[1]:  # It is the augmented matrix that is factored.
        entries = 2 * S.nnz + sum(S.shape)
    least = _LEAST_LU * entries
    is_tried = call.maxiter is None and trial.cost < least
    if is_tried:
        yield evolve(trial, budget=_TRIAL_SHARE * least, share=_TRIAL_SHARE, horizon=least)
    yield from _steps(call, normal, factoring_time(call.A, S), is_tried)


def _without_empty_lines(
    call: LstsqCall, S: Sparse, rows: Array, columns: Array, normal: type[NormalLstsq]
) -> Plan[LeastSquaresResult]:
    """Plan for those rows and columns. The others are empty, and would only make A singular."""
    A = as_operator(S[rows][:, columns].astype(call.A.dtype), name=call.A.name)
    x0 = None if call.x0 is None else call.x0[columns]
    plan = lstsq_plan(call._replace(A=A, b=call.b[rows], x0=x0), normal)

    def run(step: Step) -> Any:
        shape = (len(columns), *call.b.shape[1:])
        with iterates_as(partial(with_zeros, columns, S.shape[1]), shape):
            return step.run()

    plan = evolve(plan, steps=(evolve(step, run=partial(run, step)) for step in plan.steps))
    return plan.then(partial(with_empty_lines, call.b, rows, columns, S.shape[1]))


def saddle_plan(call: LstsqCall, c: Array) -> Plan[SaddleResult]:
    """Plan `saddle`: a sketch of the best size, and all of A in its place if that stalls."""
    size = Size.of(call.A, call.b)

    def step(solver: SaddlePCG, reason: str) -> Step:
        run = partial(solver, call.A, call.b, c, **_options(call))
        return Step(solver, cost(solver, size), reason, run)

    sketching = step(fastest_saddle(size), "a sketch of this size should cost the least")
    whole = step(SaddlePCG(sampling_factor=size.m), f"a factor of all of A, {_STALLED}")
    is_whole = sketching.algorithm.sampling_factor * size.n >= size.m
    if call.maxiter is not None or is_whole or not _may_read(size) or whole.cost == math.inf:
        return Plan(call.A, [sketching])
    return Plan(call.A, [before(sketching, whole), whole])


def ridge_path_plan(A: Operator, b: Array, mus: Array, rng: RNGLike) -> Plan[RidgePathResult]:
    """Plan `ridge_path`: one factor for all penalties, and QR for any that it then misses."""
    size = Size.of(A, b)
    every_pair = evolve(size, sides=size.sides * len(mus))
    direct = DirectLstsq()
    is_factored = size.has_all_entries and cost(direct, size) < math.inf

    # A penalty that is too small to share the factor leaves A too ill conditioned to square.
    sketching = fastest_spir(size)
    is_direct_cheaper = is_factored and cost(direct, size) < cost(sketching, size)
    path = fastest_path(every_pair, direct if is_direct_cheaper else sketching)
    fits: dict[int, LeastSquaresResult] = {}

    def share() -> RidgePathResult:
        result = path(A, b, mus, rng=rng)
        fits.update((i, fit) for i, fit in enumerate(result) if fit.converged)
        return result

    def factor_the_rest() -> RidgePathResult:
        penalties = enumerate(mus.tolist())
        return RidgePathResult(fits.get(i) or direct(A, b, mu=mu) for i, mu in penalties)

    sharing = Step(path, cost(path, every_pair), "the penalties share every pass", share)
    factoring = Step(direct, len(mus) * cost(direct, size), _STALLED, factor_the_rest)
    if is_factored or _may_densify(size):
        return Plan(A, [before(sharing, factoring), factoring])
    return Plan(A, [sharing])


def _measured(call: LstsqCall) -> tuple[Size, Sparse | None]:
    """Return the size of the problem, and the nonzeros of A if it is sparse and in memory."""
    size = Size.of(call.A, call.b)
    form = sparse_form(call.A) if size.is_sparse else None
    if form is None:
        return size, None
    if size.is_wide and not call.mu:  # The null space of AᴴA is too large for it to be of use.
        return size, form.S
    return evolve(size, pairs=squaring_work(form.S)), form.S


def _step(call: LstsqCall, size: Size, solver: LeastSquaresSolver, reason: str) -> Step:
    if isinstance(solver, IterativeLstsq) and not call.mu:
        call = call._replace(x0=None)  # It cannot take the null space out of a guess.
    run = partial(solver, call.A, call.b, **_options(call))
    # The user's limit on iterations is for all the steps together.
    accepts = has_converged if call.maxiter is None else always
    return Step(solver, cost(solver, size), reason, run, accepts=accepts)


def _options(call: LstsqCall) -> dict[str, Any]:
    return {"mu": call.mu, "x0": call.x0, "tol": call.tol, "maxiter": call.maxiter, "rng": call.rng}


def _trial(call: LstsqCall, size: Size, S: Sparse | None) -> Step:
    """Plain iteration, at what it costs if A is as well conditioned as it looks."""
    step = _step(call, size, IterativeLstsq(), "it needs no factor if A is well conditioned")

    def run() -> LeastSquaresResult:
        fit: LeastSquaresResult = step.run()
        if S is None or not fit.converged:
            return fit
        return with_rank_on_demand(fit, _by_a_factor, call.A, call.b, call.mu)

    steps = likely_steps(S, call.mu, call.tol or eps(size.dtype))
    return evolve(step, cost=_TRIAL_SETUP + cost_of_steps(size, steps), run=run, iterates=True)


def _with_trials(trial: Step, steps: list[Step], size: Size, is_tried: bool) -> list[Step]:
    """Give plain iteration, whose steps cannot be foreseen, a share of what a factor would cost.

    It goes before a sparse factor unless the lengths of the columns speak against it. Those that
    are far too long may be few, and do little harm, so a dear dense factor waits for it anyway.
    """
    planned = []
    if isinstance(steps[0].algorithm, SparseLstsq):
        sparse, *steps = steps
        if not is_tried and CLEAR_WIN * trial.cost < sparse.cost + _RESOLUTION:
            planned.append(evolve(trial, budget=_TRIAL_SHARE * sparse.cost))
        # Its first steps only try preconditioners, so their rate foretells nothing.
        planned.append(evolve(sparse, budget=steps[0].cost if steps else sparse.cost))
        is_tried = False

    if is_tried or not steps or isinstance(steps[0].algorithm, IterativeLstsq):
        return planned + steps
    if min(trial.cost, cost_of_steps(size, LEAST_STEPS) / _TRIAL_SHARE) < steps[0].cost:
        planned.append(evolve(trial, budget=_TRIAL_SHARE * steps[0].cost))
    return planned + steps


@observed
def _by_a_factor(A: Operator, b: Array, *, mu: float, x0: Array | None) -> LeastSquaresResult:
    """Solve by the steps that tell the rank, or by plain iteration if those would take long."""
    call = LstsqCall(A, b, mu, x0, rng=0)
    size = Size.of(A, b)
    steps = [
        evolve(step, budget=math.inf)
        for step in lstsq_plan(call).steps
        if not isinstance(step.algorithm, IterativeLstsq)
        and step.cost < max(_DEAR_RANK, cost_of_steps(size, _DEAR_STEPS))
    ]
    if all(isinstance(step.algorithm, SparseLstsq) for step in steps):
        steps.append(_step(call, size, IterativeLstsq(), "any factor would take long"))
    return Plan(A, steps).run()


def _with_last_resort(call: LstsqCall, size: Size, steps: list[Step], direct: Step) -> list[Step]:
    if call.maxiter is not None or not _may_densify(size):
        return steps
    return [*steps[:-1], before(steps[-1], direct), evolve(direct, reason=_STALLED)]


def _may_densify(size: Size) -> bool:
    """Tell whether QR may read a matrix that is not dense, with as much memory to spare."""
    shape = (size.n, size.m) if size.is_wide else (size.m, size.n)
    return _may_read(size) and fits_in_memory(2 * direct_workspace(*shape), size.dtype)


def _may_read(size: Size) -> bool:
    return not size.medium.is_slow and (size.entries is not None or size.m <= _MOST_PRODUCTS)
