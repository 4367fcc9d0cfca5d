"""The thread limits of the BLAS libraries that are loaded, by whom each limit binds.

MKL, and OpenBLAS on OpenMP, keep a limit for each thread. The others keep one for the process.
What threadpoolctl calls for each has changed between its versions, so it only finds them for us.
"""

from collections.abc import Callable
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any, NamedTuple

_MODULE_SUFFIXES = tuple(suffix for suffix in EXTENSION_SUFFIXES if suffix != ".so")


class Limit(NamedTuple):
    """One library's limit. ``swap(n)`` sets it, and returns the n that would set it back."""

    is_per_thread: bool
    get: Callable[[], int]
    swap: Callable[[int], int]


def find_limits() -> list[Limit] | None:
    """Return the limit of each library that threadpoolctl sees, or None if that is missing."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None

    class Finder(ThreadpoolController):
        """It passes over Python's own modules, which are most of the hundreds that are loaded."""

        def _make_controller_from_path(self, filepath: str) -> None:
            if not filepath.endswith(_MODULE_SUFFIXES):
                super()._make_controller_from_path(filepath)

    found = Finder().select(user_api="blas").lib_controllers
    # FlexiBLAS only passes a limit on to its backend, which may keep it either way.
    backends = [library for library in found if library.internal_api != "flexiblas"]
    return [limit_of(library) for library in backends or found]


def limit_of(controller: Any) -> Limit:
    """Describe the library behind one of threadpoolctl's controllers."""
    native = controller.dynlib
    api = controller.internal_api
    if api == "mkl":  # It hands back 0 for a thread that follows the process's limit.
        return Limit(True, native.MKL_Get_Max_Threads, native.MKL_Set_Num_Threads_Local)
    # On Windows, where OpenMP's limit is the process's, a library does not show what it links to.
    is_openmp = api == "openblas" and controller.threading_layer == "openmp"
    if is_openmp and hasattr(native, "omp_set_num_threads"):
        own = native.omp_get_max_threads
        write = native.omp_set_num_threads
        # An older threadpoolctl sets OpenBLAS's own limit, which need not reach OpenMP.
        reads = own, controller.get_num_threads
        return Limit(True, lambda: min(map(_get, reads)), partial(_swap, own, write))
    if api == "openblas":  # threadpoolctl 3.8 lets only one thread set it; any of ours may.
        name = next(name for name in controller.check_symbols if hasattr(native, name))
        read = getattr(native, name)
        write = getattr(native, name.replace("_get_", "_set_"))
    else:
        read = controller.get_num_threads
        write = controller.set_num_threads
    return Limit(False, partial(_get, read), partial(_swap, read, write))


def _get(read: Callable[[], int | None]) -> int:
    return max(1, read() or 1)


def _swap(read: Callable[[], int | None], write: Callable[[int], object], limit: int) -> int:
    previous = _get(read)
    write(limit)
    return previous
