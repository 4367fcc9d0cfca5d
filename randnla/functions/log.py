"""Saying which algorithm a function chose, and why."""

import logging
from typing import TypeVar

from randnla.core.calls import current
from randnla.operators.base import Operator

Choice = TypeVar("Choice")

_logger = logging.getLogger("randnla")


def chosen(algorithm: Choice, A: Operator, reason: str) -> Choice:
    """Log a choice, at level INFO, and return it."""
    if _logger.isEnabledFor(logging.INFO):
        function = getattr((call := current.get()) and call.algorithm, "__name__", "randnla")
        message = "%s of a %d×%d %s matrix runs %r: %s"
        _logger.info(message, function, *A.shape, A.dtype, algorithm, reason)
    return algorithm
