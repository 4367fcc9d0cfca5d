"""The parts that routes are made of.

A route is an algorithm object that is called as its function is, and computes nothing itself. So a
result's ``algorithm`` is the one that ran, and never the route.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.calls import current, is_stopped
from randnla.core.errors import supervised
from randnla.core.repairs import repair
from randnla.operators.base import Operator
from randnla.operators.views.widened import widened

Choice = TypeVar("Choice")
Route: TypeAlias = Callable[..., Any]

_logger = logging.getLogger("randnla")


class Fault(str):
    """A reason that is the failure of an earlier choice."""

    __slots__ = ()


STALLED = Fault("the iteration stalled, and a dense copy fits in memory")
UNALLOCATED = Fault("its factors could not be allocated")


def chosen(algorithm: Choice, A: Operator, reason: str) -> Choice:
    """Log a choice, at level INFO, and return it. A `Fault` also goes in the result's repairs."""
    if isinstance(reason, Fault):
        repair(reason, f"{type(algorithm).__name__} took over")
    if _logger.isEnabledFor(logging.INFO):
        function = getattr((call := current.get()) and call.algorithm, "__name__", "randnla")
        message = "%s of a %d×%d %s matrix runs %r: %s"
        _logger.info(message, function, *A.shape, A.dtype, algorithm, reason)
    return algorithm


def attempt(route: Route, *arguments: Any, **options: Any) -> Any:
    """Return the result if it converged, or was told to stop. Else return ``None``, in silence."""
    with supervised():
        fit = route(*arguments, **options)
    return fit if fit.converged or is_stopped() else None


@frozen
class Because(Algorithm):
    """An algorithm, with the reason to log if it comes to run. `via` is a driver that holds it."""

    reason: str
    algorithm: Route
    via: Route | None = None

    def __call__(self, A: Operator, *arguments: Any, **options: Any) -> Any:
        chosen(self.algorithm, A, self.reason)
        return (self.via or self.algorithm)(A, *arguments, **options)


@frozen
class FirstConverged(Algorithm):
    """One route, and another if that misses its tolerance."""

    first: Route
    otherwise: Route

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return attempt(self.first, *arguments, **options) or self.otherwise(*arguments, **options)


@frozen
class OnMemoryError(Algorithm):
    """One route, and another if factors that were expected to fit cannot be allocated."""

    first: Route
    otherwise: Route

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        with suppress(MemoryError):
            return self.first(*arguments, **options)
        return self.otherwise(*arguments, **options)


@frozen
class InDouble(Algorithm):
    """A route that gets a view of the matrix in double precision."""

    route: Route

    def __call__(self, A: Operator, *arguments: Any, **options: Any) -> Any:
        return self.route(widened(A), *arguments, **options)
