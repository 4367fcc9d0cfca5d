"""The plan that `column_id`, `row_id` and `cur` share."""

from collections.abc import Callable
from functools import partial
from typing import Any

from randnla.core.checks import check_target
from randnla.lowrank.qb.power import TSOG1
from randnla.lowrank.skeleton.adaptive_id import AdaptiveID
from randnla.lowrank.skeleton.column_id import ROCS1, ColumnID, PivotedID, ProjectedID
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.routes.plan import Plan, Step, always, cheapest_first

_LOW_RANK = 30  # what is assumed, given only `tol`
_SLOW_BLOCK = 128  # columns that share a slow pass
_OVERSAMPLING = 10  # rows of the sketch beyond k,
_OVERSAMPLING_SHARE = 10  # and one more for each so many of k


def skeleton_plan(
    driver: Callable[[ColumnID], Any], A: Operator, k: int | None, tol: float | None
) -> Plan[Any]:
    """Plan the column ID that a `driver` is called with. Only a dense matrix is pivoted whole."""
    cap, tol = check_target(k, tol, A)
    size = Size.of(A, k=cap if tol is None else min(cap, _LOW_RANK))

    def step(column_id: ColumnID, reason: str) -> Step:
        run = partial(driver, column_id)
        return Step(column_id, cost(column_id, size), reason, run, accepts=always)

    if tol is None:
        selector = ROCS1(tsog=TSOG1(p=1), s=_OVERSAMPLING + cap // _OVERSAMPLING_SHARE)
        sketched = step(ProjectedID(selector=selector), "the rank is known")
    else:
        adaptive = AdaptiveID(block_size=_SLOW_BLOCK) if size.medium.is_slow else AdaptiveID()
        sketched = step(adaptive, "the rank is not known")
    if not size.is_dense:
        return Plan(A, [sketched])
    return Plan(A, cheapest_first(step(PivotedID(), "it is the plain method"), [sketched]))
