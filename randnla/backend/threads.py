"""A thread pool for work that releases the GIL, as wide as the user lets BLAS be.

An ordinary pool avoids the fork and re-entrancy hazards of Numba's ``parallel=True``. It is not
a ``ThreadPoolExecutor``, which can be neither imported nor used once the main thread has ended.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache, partial
from itertools import pairwise
from queue import SimpleQueue
from threading import Thread
from typing import TypeVar

from randnla.backend.blas import limit_this_thread, thread_count
from randnla.core.types import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_ROUND_TASKS = 16  # for each thread, between chances for Ctrl-C to land


class _Pool:
    """Daemon threads, as many as the widest call has wanted. They are idle between calls."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Future[None], Callable[[], None]]] = SimpleQueue()
        self._size = 0

    def grow(self, size: int) -> int:
        """Start threads until there are `size`, and return how many of them there are."""
        with suppress(RuntimeError):  # The system has no more, or the interpreter is exiting.
            while self._size < size:
                Thread(target=self._serve, name=f"randnla_{self._size}", daemon=True).start()
                self._size += 1
        return min(size, self._size)

    def submit(self, future: Future[None], job: Callable[[], None]) -> None:
        """Have `job` run in the caller's context, unless `future` is cancelled first."""
        self._jobs.put((future, partial(copy_context().run, job)))

    def _serve(self) -> None:
        limit_this_thread()
        while True:
            self._run(*self._jobs.get())

    @staticmethod
    def _run(future: Future[None], job: Callable[[], None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                job()
            except BaseException as error:
                future.set_exception(error)
            else:
                future.set_result(None)


_pool = cache(_Pool)

if hasattr(os, "register_at_fork"):  # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spans(length: int, step: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into ``(start, stop)`` pairs, `step` long but for the last."""
    return list(pairwise([*range(0, length, max(1, step)), length]))


def parallel_map(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Return ``[work(task) for task in tasks]``, computed on several threads.

    The caller takes tasks too, so a busy pool cannot block it and Ctrl-C lands between tasks.
    """
    # A cancelled helper stays in a busy pool's queue, so `drain` must be left holding nothing.
    queue = deque((index, partial(work, task)) for index, task in enumerate(tasks))
    outcomes: dict[int, Outcome] = {}

    def drain() -> None:
        while True:
            try:
                index, run = queue.popleft()
            except IndexError:
                return
            outcomes[index] = run()

    count = _pool().grow(min(thread_count(), len(tasks)) - 1) if len(tasks) > 1 else 0
    helpers: list[Future[None]] = [Future() for _ in range(count)]
    try:
        for helper in helpers:
            _pool().submit(helper, drain)
        drain()
    finally:
        queue.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [outcomes.pop(index) for index in range(len(tasks))]


def summed_over(count: int, add: Callable[[int, Array], None], blank: Callable[[], Array]) -> Array:
    """Return the sum of what ``add(i, out)`` adds for each i below `count`, on several threads.

    Each thread has an array of its own, and the tasks are dealt out by turns, so the order of the
    sums does not depend on timing. They run in short rounds, between which Ctrl-C can land.
    """
    sums = [blank() for _ in range(min(thread_count(), count))]

    def work(share: tuple[range, Array]) -> None:
        for i in share[0]:
            add(i, share[1])

    for start, stop in spans(count, _ROUND_TASKS * len(sums)):
        parallel_map(work, [(range(start + t, stop, len(sums)), out) for t, out in enumerate(sums)])
    return sum(sums[1:], sums[0])
