"""The user's BLAS thread limit, and keeping BLAS's threads quiet while ours run.

An idle BLAS thread spins for about a tenth of a second after each call, on a core that our loops
need. One small threaded product between two of ours costs a third of their speed.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

_MIN_ENTRIES = 2**19

_is_alone = ContextVar("is_alone", default=False)
_lock = threading.Lock()
_holders: list[int] = []  # the threads inside `quiet_blas`
_limits: list[int] = []  # what the libraries were set to when the first of them entered


@cache
def _libraries() -> list[Any] | None:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def thread_count() -> int:
    """Return the user's BLAS thread limit, or 1 without threadpoolctl to read it."""
    libraries = _libraries()
    if libraries is None or _is_alone.get():
        return 1
    if libraries:
        with _lock:
            return max(1, min(_limits or _current_limits()))
    # A BLAS that threadpoolctl cannot see, such as Accelerate, is limited by the environment.
    for variable in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        with suppress(KeyError, ValueError):
            return max(1, int(os.environ[variable]))
    return os.cpu_count() or 1


def is_quiet() -> bool:
    """Tell whether BLAS is held to one thread, so that large products are ours to share out."""
    return threading.get_ident() in _holders


@contextmanager
def quiet_blas(entries: int | None) -> Iterator[None]:
    """Hold BLAS to one thread, around products with a large stored matrix, which we share out.

    The limit is the whole process's. Overlapping calls share it, and the last one restores it.
    """
    if entries is None or entries < _MIN_ENTRIES or not _libraries():
        yield
        return
    try:
        with _lock:
            _holders.append(threading.get_ident())
            if not _limits:
                _limits.extend(_current_limits())
                _set_limits([1] * len(_limits))
        yield
    finally:
        with _lock:
            _holders.remove(threading.get_ident())
            _restore_if_free()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one core, as the task of a scheduler that has shared them out already."""
    token = _is_alone.set(True)
    try:
        with quiet_blas(_MIN_ENTRIES):
            yield
    finally:
        _is_alone.reset(token)


def _current_limits() -> list[int]:
    return [int(library.num_threads or 1) for library in _libraries() or ()]


def _set_limits(limits: list[int]) -> None:
    for library, limit in zip(_libraries() or (), limits, strict=True):
        # From 3.8, threadpoolctl ignores all but the first thread to set OpenBLAS's limit, until
        # told to forget it. We have our own lock, and any thread may be the last to leave.
        forget = getattr(library, "clear_controlling_thread", lambda force: None)
        forget(force=True)
        library.set_num_threads(limit)
        forget(force=True)


def _restore_if_free() -> None:
    if _limits and not _holders:
        _set_limits(_limits)
        _limits.clear()


def _forget_other_threads() -> None:
    _lock.release()
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]
    _restore_if_free()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )
