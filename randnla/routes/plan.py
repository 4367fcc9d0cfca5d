"""A plan is a flat list of algorithms to try in turn, and one loop runs every plan."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from attrs import evolve, frozen

from randnla.core.budget import GaveWayError, Trial, on_trial
from randnla.core.calls import current, is_stopped
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.repairs import repair
from randnla.operators.base import Operator

Answer = TypeVar("Answer")
Finished = TypeVar("Finished")

CLEAR_WIN = 0.8  # A rival goes first only if it should cost less than this share of what follows.
TRIAL_SHARE = 1 / 4  # of the next step's cost: the budget of an iteration

_logger = logging.getLogger("randnla")


def has_converged(result: Any) -> bool:
    """Accept a result that met its tolerance."""
    return bool(result.converged)


def always(result: Any) -> bool:
    """Accept any result: the next step is only for when this one gives way."""
    return True


@frozen
class Step:
    """One algorithm in a plan.

    Attributes
    ----------
    algorithm, cost, reason
        What runs, what it should take, and why it has this place.
    run
        Calls it on the user's problem.
    iterates
        Whether it declares its progress by `spend`, and so can be cut short.
    budget
        What it may `spend` before its progress has to justify more.
    accepts
        Tells whether a result ends the plan.
    survives
        The errors after which the plan goes on.
    """

    algorithm: Any
    cost: float
    reason: str
    run: Callable[[], Any]
    iterates: bool = False
    budget: float = math.inf
    accepts: Callable[[Any], bool] = has_converged
    survives: tuple[type[Exception], ...] = (MemoryError,)


def cheapest_first(plain: Step, rivals: Iterable[Step]) -> list[Step]:
    """Put before the plain method each rival that should clearly beat all that comes after it.

    A plain method that cannot fit in memory has an infinite cost, and is left out if a rival fits.
    """
    steps = [plain]
    for rival in sorted(rivals, key=lambda step: step.cost, reverse=True):
        if rival.cost < CLEAR_WIN * steps[0].cost:
            steps.insert(0, before(rival, steps[0]))
    return [step for step in steps if step.cost < math.inf] or [plain]


def before(rival: Step, following: Step) -> Step:
    """Give a rival its budget: its whole cost, unless it can be cut short."""
    return evolve(rival, budget=TRIAL_SHARE * following.cost if rival.iterates else rival.cost)


@frozen
class Plan(Generic[Answer]):
    """The steps for one call on A. They may be generated, so that late ones cost nothing to plan.

    `finish` turns the accepted result into the answer.
    """

    A: Operator
    steps: Iterable[Step]
    finish: Callable[[Any], Answer] = lambda result: result

    def then(self, finish: Callable[[Answer], Finished]) -> "Plan[Finished]":
        """Return the same plan, with something more to do to its answer."""
        return Plan(self.A, self.steps, lambda result: finish(self.finish(result)))

    def run(self) -> Answer:
        """Run the steps until one is accepted. If none is, the last result stands, and warns."""
        steps = _Queue(self.steps)
        outcome: tuple[Any, list[str]] | None = None
        fault = None
        for step in steps:
            self._announce(step, fault)
            trial = Trial(step.algorithm, step.budget, steps.next_cost)
            survivable = (GaveWayError, *step.survives)
            try:
                with supervised() as warnings, on_trial(trial):
                    result = step.run()
            except survivable as error:
                if outcome is None and steps.next_cost() is None:
                    raise
                fault = _fault(step, error)
                continue
            outcome = result, warnings
            if is_stopped() or steps.is_known_to_end() or step.accepts(result):
                break
            fault = f"{_name(step)} fell short"
        if outcome is None:
            raise RuntimeError("a plan needs a step")
        result, warnings = outcome
        if warnings:
            warn_unconverged(warnings[-1])
        return self.finish(result)

    def _announce(self, step: Step, fault: str | None) -> None:
        """Log a step, at level INFO. One that takes over also goes in the result's repairs."""
        if fault is not None:
            repair(fault, f"{_name(step)} took over")
        if _logger.isEnabledFor(logging.INFO):
            call = current.get()
            function = getattr(call and call.algorithm, "__name__", "randnla")
            message = "%s of a %d×%d %s matrix runs %r: %s"
            reason = fault or step.reason
            _logger.info(message, function, *self.A.shape, self.A.dtype, step.algorithm, reason)


class _Queue:
    """The steps still to come. The next is planned only when it is run, or its cost is asked."""

    def __init__(self, steps: Iterable[Step]) -> None:
        is_planned = isinstance(steps, list)
        self._planned = list(steps) if is_planned else []
        self._unplanned = None if is_planned else iter(steps)

    def __iter__(self) -> Iterator[Step]:
        while self.next_cost() is not None:
            yield self._planned.pop(0)

    def next_cost(self) -> float | None:
        if not self._planned and self._unplanned is not None:
            step = next(self._unplanned, None)
            if step is None:
                self._unplanned = None
            else:
                self._planned.append(step)
        return self._planned[0].cost if self._planned else None

    def is_known_to_end(self) -> bool:
        return not self._planned and self._unplanned is None


def _name(step: Step) -> str:
    return type(step.algorithm).__name__


def _fault(step: Step, error: Exception) -> str:
    if isinstance(error, GaveWayError):
        return str(error)
    return f"{_name(step)} raised {type(error).__name__}"
