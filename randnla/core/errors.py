"""The library's warnings, and who gets to raise them."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from randnla.core.calls import is_stopped
from randnla.core.homes import public

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@public
class ConvergenceWarning(UserWarning):
    """A tolerance was missed. The result is the best found, and has ``converged=False``."""


@contextmanager
def supervised() -> Iterator[list[str]]:
    """Collect the warnings of what is called inside, in place of issuing them.

    Every built-in's call does so, and passes on the last unless its own result has converged. So
    a driver needs this only where its result does not tell.
    """
    warnings: list[str] = []
    token = _held.set(warnings)
    try:
        yield warnings
    finally:
        _held.reset(token)


@contextmanager
def unsupervised() -> Iterator[None]:
    """Let the user's own code be heard, if it calls the library in the middle of a run."""
    token = _held.set(None)
    try:
        yield
    finally:
        _held.reset(token)


def warn_unconverged(message: str) -> None:
    """Issue a `ConvergenceWarning`, or leave it with the driver that is to judge."""
    if is_stopped():  # A run that was stopped warns of that, at its end.
        return
    held = _held.get()
    if held is None:
        warn(message, ConvergenceWarning)
    else:
        held.append(message)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("randnla."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
