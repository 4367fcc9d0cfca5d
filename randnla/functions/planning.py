"""`explain`, and the decorator that makes a one-line function of a planner."""

import inspect
import math
from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

from attrs import frozen

from randnla.core.events import observed
from randnla.core.homes import public
from randnla.routes.plan import Plan, Step

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_PLANNERS: dict[Callable[..., Any], Callable[..., Plan[Any]]] = {}


@public
@frozen(kw_only=True)
class PlanStep:
    """One algorithm in an `Explanation`.

    Attributes
    ----------
    algorithm
        The object that would run.
    cost
        What it should take, in seconds on a nominal machine of two cores. Nothing is timed, so
        compare costs with each other, and not with a clock.
    budget
        What it may spend before it gives way to the next step. An iteration may go on for as long
        as its measured rate of convergence says that it will finish sooner than the next step
        would. It is infinite for a step that always runs to its own end.
    reason
        Why it has this place.
    """

    algorithm: Any
    cost: float
    budget: float
    reason: str


@public
@frozen(kw_only=True, repr=False)
class Explanation:
    """The plan of a call, which prints as a table.

    Attributes
    ----------
    steps
        Each `PlanStep` runs only if those before it fail or give way.
    """

    steps: tuple[PlanStep, ...]

    def __repr__(self) -> str:
        rows = [("algorithm", "cost", "budget", "reason")]
        for step in self.steps:
            name = type(step.algorithm).__name__
            rows.append((name, _seconds(step.cost), _seconds(step.budget), step.reason))
        width = max(len(row[0]) for row in rows)
        return "\n".join(
            f"{name:{width}}  {cost:>8}  {budget:>8}  {reason}"
            for name, cost, budget, reason in rows
        )


def explain(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Explanation:
    """Return the plan that a one-line function would follow, without running it.

    The arguments are checked as in the call itself. The matrix is not multiplied by anything,
    though the pattern of a sparse one may be studied, to see what its factors would cost.

    Parameters
    ----------
    function
        Such as `lstsq` or `svd`.
    *arguments, **options
        What it would be called with.

    Returns
    -------
    Explanation
        Its ``steps`` each have an ``algorithm``, a ``cost``, a ``budget`` and a ``reason``.

    Examples
    --------
    >>> A, b, x = rn.testing.least_squares_problem(20_000, 50, rng=0)
    >>> plan = rn.explain(rn.lstsq, A, b)
    >>> [type(step.algorithm).__name__ for step in plan.steps]
    ['NormalLstsq', 'DirectLstsq']
    """
    planner = _PLANNERS.get(function) if inspect.isfunction(function) else None
    if planner is None:
        raise TypeError(f"function must be a one-line function such as rn.lstsq, not {function!r}")
    if "rng" in options:
        options["rng"] = deepcopy(options["rng"])  # The caller's generator does not advance.
    steps = list(planner(*arguments, **options).steps)
    return Explanation(steps=tuple(map(_explained, steps, [*steps[1:], None])))


def _explained(step: Step, following: Step | None) -> PlanStep:
    budget = math.inf
    if following is not None:
        budget = max(step.budget, step.share and step.share * following.cost)
    return PlanStep(
        algorithm=step.algorithm, cost=float(step.cost), budget=float(budget), reason=step.reason
    )


def planned(planner: Callable[Arguments, Plan[Answer]]) -> Callable[Arguments, Answer]:
    """Make a function that runs the plan which `planner` returns, and that `explain` knows."""

    @wraps(planner)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        return planner(*arguments, **options).run()

    # What the user sees returned is the answer.
    signature = inspect.signature(planner)
    (answer,) = get_args(signature.return_annotation)
    run.__annotations__ = planner.__annotations__ | {"return": answer}
    run.__signature__ = signature.replace(return_annotation=answer)  # type: ignore[attr-defined]
    function = observed(run)
    _PLANNERS[function] = planner
    return function


def _seconds(cost: float) -> str:
    if cost == math.inf:
        return "-"
    if cost < 1:
        return f"{1e3 * cost:.3g} ms"
    return f"{cost:.3g} s"
