"""The library's warnings, and who gets to raise them."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from randnla.core.calls import is_stopped
from randnla.core.homes import public

_supervised = ContextVar("supervised", default=False)


@public
class ConvergenceWarning(UserWarning):
    """A tolerance was missed. The result is the best found, and has ``converged=False``."""


@contextmanager
def supervised() -> Iterator[None]:
    """Silence the components called inside: their driver judges the outcome, and warns once."""
    token = _supervised.set(True)
    try:
        yield
    finally:
        _supervised.reset(token)


def warn_unconverged(message: str) -> None:
    """Issue a `ConvergenceWarning`, unless a driver is to judge."""
    if _supervised.get() or is_stopped():  # A run that was stopped warns of that, at its end.
        return
    warn(message, ConvergenceWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("randnla."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
