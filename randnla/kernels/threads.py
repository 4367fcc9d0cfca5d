"""A thread pool for work that releases the GIL, as wide as the user lets BLAS be.

An ordinary pool avoids the fork and re-entrancy hazards of Numba's ``parallel=True``.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

from randnla.core.types import Array
from randnla.kernels.blas import thread_count

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="randnla")


if hasattr(os, "register_at_fork"):  # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spans(length: int, step: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into ``(start, stop)`` pairs, `step` long but for the last."""
    return list(pairwise([*range(0, length, max(1, step)), length]))


def parallel_map(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Return ``[work(task) for task in tasks]``, computed on several threads.

    The caller takes tasks too, so a busy pool cannot block it and Ctrl-C lands between tasks.
    """
    queue = deque(enumerate(tasks))
    outcomes: dict[int, Outcome] = {}

    def drain() -> None:
        while True:
            try:
                index, task = queue.popleft()
            except IndexError:
                return
            outcomes[index] = work(task)

    helpers: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # The pool takes no work while the interpreter exits.
            for _ in range(min(thread_count(), len(tasks)) - 1 if len(tasks) > 1 else 0):
                helpers.append(_pool().submit(copy_context().run, drain))  # noqa: PERF401
        drain()
    finally:
        queue.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [outcomes[index] for index in range(len(tasks))]


def summed_over(count: int, add: Callable[[int, Array], None], blank: Callable[[], Array]) -> Array:
    """Return the sum of what ``add(i, out)`` adds for each i below `count`, on several threads.

    Each thread has an array of its own, and the tasks are dealt out by turns, so the order of the
    sums does not depend on timing. They run in short rounds, between which Ctrl-C can land.
    """
    sums = [blank() for _ in range(min(thread_count(), count))]

    def work(share: tuple[range, Array]) -> None:
        for i in share[0]:
            add(i, share[1])

    for start, stop in spans(count, 16 * len(sums)):
        parallel_map(work, [(range(start + t, stop, len(sums)), out) for t, out in enumerate(sums)])
    return sum(sums[1:], sums[0])
