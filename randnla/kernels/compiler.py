"""Loading Numba and the loops, in one step that a fork cannot cut in two."""

import logging  # noqa: F401  Its fork handler must run after ours, as the compiler logs.
import os
import pkgutil
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from randnla import kernels

# Longer than any of our loops takes to compile.
_FORK_PATIENCE_SECONDS = 10

_lock = threading.RLock()
_forking = threading.local()
_is_torn = False


def load() -> bool:
    """Import Numba and the loops, and tell whether they can be used."""
    if _is_torn:
        return False
    with _lock:
        return bool(_loops())


def has_cached_loops() -> bool:
    """Load, and tell whether an earlier process has left any loop compiled."""
    if not load():
        return False
    from randnla.kernels.loop_cache import is_filled

    return any(is_filled(loop._cache) for loop in _loops())


@cache
def _loops() -> set[Any]:
    try:
        numba = import_module("numba")
    except (ImportError, OSError):  # llvmlite raises the second if its library will not load.
        return set()
    if numba.config.DISABLE_JIT:
        return set()
    names = [module.name for module in pkgutil.iter_modules(kernels.__path__)]
    modules = [import_module(f"{__package__}.{name}") for name in names if name.endswith("_loops")]
    return {x for module in modules for x in vars(module).values() if numba.extending.is_jitted(x)}


def _wait_for_the_compiler() -> None:
    """Let other threads finish importing and compiling, or a child would wait for them for ever."""
    held = _forking.held = []
    _forking.is_whole = False

    def hold(lock: threading.RLock) -> bool:
        if is_ours := lock.acquire(timeout=_FORK_PATIENCE_SECONDS):
            held.append(lock)
        return is_ours

    if not hold(_lock):
        return
    locks = []
    if sys.modules.get("numba"):  # The user's own code may be importing it, or compiling.
        with suppress(ImportError, OSError, AttributeError):
            import_module("numba")
            locks.append(import_module("numba.core.compiler_lock").global_compiler_lock._lock)
            locks.append(import_module("llvmlite.binding.ffi").lib._lock._lock)
    _forking.is_whole = all(map(hold, locks))


def _release_the_compiler() -> None:
    while held := getattr(_forking, "held", None):
        held.pop().release()


def _start_child() -> None:
    """If the wait was in vain, leave the child to NumPy."""
    global _is_torn, _lock
    _release_the_compiler()
    _is_torn, _lock = _is_torn or not getattr(_forking, "is_whole", False), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_wait_for_the_compiler,
        after_in_parent=_release_the_compiler,
        after_in_child=_start_child,
    )
