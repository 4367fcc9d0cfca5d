"""The user's BLAS thread limit, and keeping BLAS's threads quiet while ours run.

An idle BLAS thread spins for about a tenth of a second after each call, on a core that our loops
need. One small threaded product between two of ours costs a third of their speed.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from randnla.backend.blas_limits import Limit, find_limits

_MIN_ENTRIES = 2**19

_is_alone = ContextVar("is_alone", default=False)
_lock = threading.RLock()
# The threads inside `quiet_blas`, each with the limits that it had for itself.
_holders: dict[int, list[int]] = {}
# While there are any, the user's values of the limits that the whole process shares.
_suspended: dict[Limit, int] = {}


_found = cache(find_limits)


def _libraries() -> list[Limit] | None:
    with _lock:  # Only once, and no fork may leave a child waiting for the end of the import.
        return _found()


def thread_count() -> int:
    """Return this thread's BLAS limit as the user set it, or 1 without threadpoolctl to read it."""
    libraries = _libraries()
    if libraries is None or _is_alone.get():
        return 1
    if libraries:
        with _lock:
            own = _holders.get(threading.get_ident()) or [x.get() for x in _limits(per_thread=True)]
            return min(own + [_suspended.get(x) or x.get() for x in _limits(per_thread=False)])
    # A BLAS that threadpoolctl cannot see, such as Accelerate, is limited by the environment.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for variable in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        with suppress(KeyError, ValueError):
            return max(1, min(int(os.environ[variable].partition(",")[0]), cores or 1))
    return cores or 1


def is_quiet() -> bool:
    """Tell whether BLAS is held to one thread, so that large products are ours to share out."""
    return threading.get_ident() in _holders


@contextmanager
def quiet_blas(entries: int | None) -> Iterator[None]:
    """Hold BLAS to one thread, around products with a large stored matrix, which we share out.

    Where the limit is the whole process's, overlapping calls share it, and the last restores it.
    No library tells of a change, so another thread that reads the limit meanwhile sees our 1.
    """
    if entries is None or entries < _MIN_ENTRIES or is_quiet() or not _libraries():
        yield
        return
    with ExitStack() as undo:
        undo.callback(_leave)
        with _lock:
            _holders[threading.get_ident()] = [limit.get() for limit in _limits(per_thread=True)]
            if not _suspended:
                _suspend()
        for limit in _limits(per_thread=True):
            undo.callback(limit.swap, limit.swap(1))
        yield


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one core, as the task of a scheduler that has shared them out already."""
    token = _is_alone.set(True)
    try:
        with quiet_blas(_MIN_ENTRIES):
            yield
    finally:
        _is_alone.reset(token)


def limit_this_thread() -> None:
    """Hold a thread of our pool to one core for good, where each thread has a limit of its own."""
    for limit in _limits(per_thread=True):
        limit.swap(1)


def _limits(*, per_thread: bool) -> list[Limit]:
    return [limit for limit in _libraries() or () if limit.is_per_thread == per_thread]


def _current_limits() -> list[int]:
    return [limit.get() for limit in _libraries() or ()]


def _leave() -> None:
    with _lock:
        _holders.pop(threading.get_ident(), None)
        if not _holders:
            _resume()


def _suspend() -> None:
    for limit in _limits(per_thread=False):
        _suspended[limit] = limit.get()
        limit.swap(1)


def _resume() -> None:
    for limit, users in _suspended.items():
        if limit.get() == 1:  # Otherwise the user has set it since.
            limit.swap(users)
    _suspended.clear()


def _forget_other_threads() -> None:
    _lock.release()
    for holder in set(_holders) - {threading.get_ident()}:
        del _holders[holder]
    if not _holders:
        _resume()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )
