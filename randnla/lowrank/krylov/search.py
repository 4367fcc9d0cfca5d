"""The steps that the loops of `KrylovSVD` and `KrylovEVD` share.

Each loop passes on three values: a `Problem`, which never changes; the `KrylovSpace`; and a
`Schedule`, which counts. A step that finds the attempt hopeless raises `StartOver`, with the
problem in double precision, by blocks, or without its guess. None of those is ever undone.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from randnla.core.repairs import may_repair, repair
from randnla.core.types import Array, is_single
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.guess import excess_residuals, follow_guess, guessed_block
from randnla.lowrank.krylov.problem import Problem, Space, StartOver
from randnla.lowrank.krylov.schedule import AnyProblem, Schedule
from randnla.lowrank.krylov.space import WITNESSES, KrylovSpace, Ritz
from randnla.lowrank.krylov.work import narrow_width
from randnla.operators import blocks

_DRIFT_SHARE = 0.1  # of the residual that is allowed
_SLOWING = 1.25  # A value that grows by less between looks has about found its size.

Answer = TypeVar("Answer")


def search(iterate: Callable[[AnyProblem, Schedule], Answer], problem: AnyProblem) -> Answer:
    """Run a loop on the problem, and again on each that it asks to start over on."""
    schedule = Schedule.of(problem)
    with problem.quiet_blas():
        while True:
            try:
                return iterate(problem, schedule)
            except StartOver as remedy:
                problem = remedy.problem
            schedule = Schedule.of(problem, schedule.steps, schedule.unpaid)


def first_space(problem: Problem[Space], schedule: Schedule) -> Space:
    """Return an empty basis, with a first block from the guess or else from random vectors."""
    if problem.guess is None:
        start = problem.gaussian(problem.width)
    else:
        start = guessed_block(problem, schedule, problem.guess)
    return problem.new_space(start, schedule.room(problem))


def is_exhausted(space: KrylovSpace, ritz: Ritz) -> bool:
    """Tell whether nothing is left to claim: A is zero, or single vectors have filled the space."""
    return not ritz.largest or (space.is_by_vectors and not space.F.shape[1])


def is_steady(ritz: Ritz, previous: Array, allowance: Array) -> bool:
    """Tell whether each wanted value has risen by at most its allowance since the last look."""
    k = ritz.k
    return len(previous) >= k and bool(np.all(ritz.values[:k] - previous[:k] <= allowance))


def is_slowing(ritz: Ritz, previous: Array) -> bool:
    """Tell whether the least of the wanted values has about found its size."""
    k = ritz.k
    least = np.abs(ritz.s[:k]).min()
    return len(previous) >= k and bool(least <= _SLOWING * np.abs(previous[:k]).min())


def start_over_if_needed(
    problem: Problem[Space],
    space: Space,
    schedule: Schedule,
    ritz: Ritz,
    previous: Array,
    claims: list[Claim] | None,
) -> None:
    """Leave an attempt whose guess, precision or loss of orthogonality would spoil the answer."""
    # Ritz values that are all zero show that A is zero only if the start was random.
    if problem.guess is not None and not ritz.largest:
        raise StartOver(problem.without_guess())

    has_settled = claims is not None
    if _needs_double(problem, ritz, previous, has_settled=has_settled):
        repair("single precision could not resolve a value", "it began again in double")
        raise StartOver(problem.in_double())
    if has_settled and _has_drifted(problem, space, ritz):
        raise StartOver(schedule.in_blocks(problem, space).in_double())


def find_witness(
    problem: Problem[Space], space: Space, schedule: Schedule, claims: Iterable[Claim]
) -> Array | None:
    """Return directions that the space has missed; or ``None``, which certifies every claim."""
    probes = schedule.probes(problem, space)
    steps = schedule.probing_steps(problem, space)
    for claim in claims:
        witness = claim.refutation(space, probes, steps, problem.rng)
        if witness is not None:
            return witness
    return None


def restart(
    problem: Problem[Space], space: Space, schedule: Schedule, ritz: Ritz, witness: Array | None
) -> Space:
    """Shrink a large basis to its leading Ritz vectors, and choose what the next step takes in."""
    if ritz.rank is None or schedule.is_spent(problem):
        pass  # The basis has yet to grow, or is about to give the answer.
    elif witness is not None:
        _require_wide_enough(problem, space, schedule)
        _shrink(problem, space, schedule, ritz)
        _widen(problem, space, schedule, ritz, witness)
    elif schedule.is_focused:
        excess = excess_residuals(problem, space, ritz)
        _shrink(problem, space, schedule, ritz)
        if excess is not None:
            space.focus(excess, narrow_width(problem.size, problem.width), level=1)
    else:
        _shrink(problem, space, schedule, ritz)
    return follow_guess(problem, space, schedule, ritz)


def _shrink(problem: Problem[Space], space: Space, schedule: Schedule, ritz: Ritz) -> None:
    limit = schedule.limit(problem, space)
    if space.V.width >= limit:
        space.restart(schedule.kept(ritz, limit))


def _widen(
    problem: Problem[Space], space: Space, schedule: Schedule, ritz: Ritz, witness: Array
) -> None:
    """Add to the frontier what the probes found."""
    # A second failure suggests a value that is repeated more often than the block is wide.
    width = space.F.shape[1]
    extra = min(width, max(0, ritz.k - width)) if schedule.was_refuted else 0
    space.widen(blocks.join(witness, problem.gaussian(extra)))
    if schedule.is_focused:
        space.focus(blocks.inner(space.F, witness), witness.shape[1], level=0)
    schedule.was_refuted = True


def _require_wide_enough(problem: Problem[Space], space: Space, schedule: Schedule) -> None:
    """Start over after a failed claim, where taking in the witness would not mend the space."""
    has_failed_twice = schedule.is_focused and schedule.was_refuted
    if problem.guess is not None and (space.is_by_vectors or has_failed_twice):
        raise StartOver(problem.without_guess())
    if space.is_by_vectors:
        # The copies of a repeated value have to be found from the start, whatever is kept.
        raise StartOver(schedule.in_blocks(problem, space, WITNESSES).in_double())


def _needs_double(problem: Problem[Any], ritz: Ritz, previous: Array, *, has_settled: bool) -> bool:
    """Tell whether rounding outweighs `rtol` of a value or the spread, and double would help."""
    if not is_single(problem.size.dtype) or problem.working.unrounded is not None:
        return False
    least = min(float(np.abs(ritz.s[: ritz.k]).min()), problem.spread(ritz).high)
    allowed = problem.rtol * least
    rounding = problem.rounding(ritz)
    if allowed >= rounding:
        return False

    # Until it settles, the value may yet grow clear of the rounding.
    is_hopeless = is_slowing(ritz, previous) and 2 * allowed < rounding
    return (has_settled or is_hopeless) and may_repair() and problem.gains_from_double()


def _has_drifted(problem: Problem[Space], space: Space, ritz: Ritz) -> bool:
    """Tell whether a loss of orthogonality that was let pass could spoil the vectors."""
    if space.recurrence is None:
        return False
    drift = space.recurrence.drift(ritz.Y[:, : ritz.k])
    allowed = problem.allowed_residual(ritz) * ritz.s[: ritz.k] ** (space.power - 1)
    return bool(np.any(drift > _DRIFT_SHARE * allowed))
