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
from randnla.core.results import amended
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
    share
        Of the next step's cost: the budget is at least that, which need not be known beforehand.
    horizon
        It goes on, without asking the next step's cost, while it should finish for less than this.
    accepts
        Tells whether a result ends the plan.
    survives
        The errors after which the plan goes on.
    when
        Tells, from the result or the error of the step before, whether this one could help.
    """

    algorithm: Any
    cost: float
    reason: str
    run: Callable[[], Any]
    iterates: bool = False
    budget: float = math.inf
    share: float = 0.0
    horizon: float = 0.0
    accepts: Callable[[Any], bool] = has_converged
    survives: tuple[type[Exception], ...] = (MemoryError,)
    when: Callable[[Any], bool] = always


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
        answer: tuple[Any, list[str]] | None = None  # the last result, and its warnings
        outcome: Any = None  # the last result or error
        fault = None
        for step in steps:
            if fault is not None and not step.when(outcome):
                continue
            self._announce(step, fault)
            trial = Trial(step.algorithm, step.budget, step.share, steps.next_cost, step.horizon)
            survivable: tuple[type[Exception], ...] = (GaveWayError, *step.survives)
            try:
                with supervised() as warnings, on_trial(trial):
                    outcome = step.run()
            except survivable as error:
                if answer is None and steps.next_cost() is None:
                    raise
                outcome = error.with_traceback(None)  # The step's workspace can then be freed.
                fault = _fault(step, error)
                continue
            if answer is not None:
                outcome = _with_products_of(answer[0], outcome)
            answer = outcome, warnings
            if is_stopped() or steps.is_known_to_end() or step.accepts(outcome):
                break
            fault = f"{_name(step)} fell short"
        if answer is None:
            raise outcome
        result, warnings = answer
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


def _with_products_of(earlier: Any, result: Any) -> Any:
    """Add the products of an estimate that was set aside to those of the next."""
    if not hasattr(result, "matvecs"):
        return result
    return amended(result, matvecs=earlier.matvecs + result.matvecs)


def _name(step: Step) -> str:
    return type(step.algorithm).__name__


def _fault(step: Step, error: Exception) -> str:
    if isinstance(error, GaveWayError):
        return str(error)
    return f"{_name(step)} raised {type(error).__name__}"
