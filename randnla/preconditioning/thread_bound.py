"""Objects whose memory is freed only if they are dropped on the thread that made them.

SciPy lists SuperLU's allocations by thread, and ignores a request to free one that is not on the
list of the calling thread. So the main thread is handed back what it made. Any other thread may end
before its factors do, and has them made by a *keeper*, a thread that stays.
"""

import os
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from threading import Thread, get_ident, main_thread
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

_dropped_elsewhere: deque[list[Any]] = deque()  # until the main thread next makes something
_idle_keepers: deque["_Keeper"] = deque()

if hasattr(os, "register_at_fork"):  # A child inherits none of the threads.
    os.register_at_fork(after_in_child=_idle_keepers.clear)


class ThreadBound(Generic[Value]):
    """Holds the only lasting reference to ``make()``. Any thread may use it, or drop it."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._box: list[Value] = []
        keeper = None if _is_main_thread() else _idle_keeper()
        if keeper is None:
            _free_dropped()
            self._box.append(make())
            weakref.finalize(self, _hand_back, self._box, get_ident()).atexit = False
        else:
            weakref.finalize(self, keeper.submit, self._box.clear).atexit = False
            keeper.run(lambda: self._box.append(make()))

    @property
    def value(self) -> Value:
        """The object, which the caller must not keep."""
        return self._box[0]


class _Keeper:
    """A thread that runs jobs in turn. There are as many as have ever been busy at once."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        Thread(target=self._serve, name="randnla_keeper", daemon=True).start()

    def submit(self, job: Callable[[], None]) -> None:
        """Queue a job. This takes no lock, so a finalizer may call it."""
        self._jobs.put(job)

    def run(self, job: Callable[[], None]) -> None:
        """Wait for a job, raise what it raises, and be idle again."""
        outcome: Future[None] = Future()
        self.submit(partial(_settle, outcome, job))
        try:
            outcome.result()
        finally:
            _idle_keepers.append(self)

    def _serve(self) -> None:
        while True:
            self._jobs.get()()


def _settle(outcome: Future[None], job: Callable[[], None]) -> None:
    try:
        job()
    except BaseException as error:
        outcome.set_exception(error)
    else:
        outcome.set_result(None)


def _is_main_thread() -> bool:
    return get_ident() == main_thread().ident


def _idle_keeper() -> _Keeper | None:
    with suppress(IndexError):
        return _idle_keepers.pop()
    with suppress(RuntimeError):  # The system has no more threads, or the interpreter is exiting.
        return _Keeper()
    return None


def _hand_back(box: list[Any], maker: int) -> None:
    if get_ident() == maker:
        box.clear()
    else:
        _dropped_elsewhere.append(box)


def _free_dropped() -> None:
    while _dropped_elsewhere and _is_main_thread():
        _dropped_elsewhere.pop().clear()
