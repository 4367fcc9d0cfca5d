"""The call that is running in this thread, and what it shares with its components."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any


class Account:
    """The work that a call has done, and foresees. Either may earn it the compiled loops."""

    done = 0
    expected = 0


class Run:
    """The state of one call by the user."""

    def __init__(self) -> None:
        self.passes: float | None = None
        self.is_stopped = False
        self.account = Account()
        self.medium: Any = None  # that of the first matrix, which has a say in the result
        self.trial: Any = None  # the `Trial` of the step that a plan is running
        self.memo: dict[Any, Any] | None = {}
        # They lead from an iterate of the innermost solver to the user's solution, last one first.
        self.translations: list[Callable[[Any], Any]] = []


class Call:
    """One algorithm's part in a run."""

    __slots__ = ("algorithm", "depth", "run", "steps")

    def __init__(self, algorithm: object, outer: "Call | None") -> None:
        self.algorithm = algorithm
        self.steps = 0
        self.depth: int = outer.depth + 1 if outer else 0
        self.run: Run = outer.run if outer else Run()


current: ContextVar[Call | None] = ContextVar("current", default=None)


def is_stopped() -> bool:
    """Tell whether a monitor has asked for the run to stop."""
    call = current.get()
    return call is not None and call.run.is_stopped


def count_passes(share: float) -> None:
    """Note that so much of the matrix has been read."""
    call = current.get()
    if call is not None:
        call.run.passes = (call.run.passes or 0.0) + share


def note_medium(medium: object) -> None:
    """Note where a matrix is, unless the running call has met one already."""
    call = current.get()
    if call is not None and call.run.medium is None:
        call.run.medium = medium


def memo() -> dict[Any, Any] | None:
    """Return where to keep something until the user's call ends; ``None`` outside of any call."""
    call = current.get()
    return None if call is None else call.run.memo


def apart(read: Callable[[], Any]) -> tuple[Any, float | None]:
    """Run `read` outside the current call. Return its value, and the passes that it reported."""
    call = Call(read, None)
    call.run.memo = memo()
    outer = current.get()
    if outer is not None:
        call.run.account = outer.run.account
    token = current.set(call)
    try:
        return read(), call.run.passes
    finally:
        current.reset(token)
