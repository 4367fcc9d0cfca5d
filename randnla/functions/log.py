"""Saying which algorithm a function chose, and why."""

import logging
from typing import TypeVar

from randnla.core.calls import current
from randnla.core.repairs import repair
from randnla.operators.base import Operator

Choice = TypeVar("Choice")

_logger = logging.getLogger("randnla")


class Fault(str):
    """A reason that is the failure of an earlier choice."""

    __slots__ = ()


def chosen(algorithm: Choice, A: Operator, reason: str) -> Choice:
    """Log a choice, at level INFO, and return it. A `Fault` also goes in the result's repairs."""
    if isinstance(reason, Fault):
        repair(reason, f"{type(algorithm).__name__} took over")
    if _logger.isEnabledFor(logging.INFO):
        function = getattr((call := current.get()) and call.algorithm, "__name__", "randnla")
        message = "%s of a %d×%d %s matrix runs %r: %s"
        _logger.info(message, function, *A.shape, A.dtype, algorithm, reason)
    return algorithm
