"""Refusing a workspace that cannot fit, before it is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from randnla.core.types import DType

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_memory() -> float:
    """Return the bytes that this process could ever hold, or infinity if the system won't say."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(entries: float, dtype: DType) -> bool:
    """Tell whether so many numbers can be held at once."""
    return entries * dtype.itemsize <= machine_memory()


def require_memory(entries: float, dtype: DType, purpose: str, advice: str = "") -> None:
    """Raise `MemoryError`, with both sizes, unless so many numbers can be held at once."""
    if not fits_in_memory(entries, dtype):
        raise MemoryError(
            f"{purpose} needs {_readable(entries * dtype.itemsize)}, but this machine has "
            f"{_readable(machine_memory())}. {advice}".rstrip()
        )


def _readable(nbytes: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6)):
        if nbytes >= size:
            return f"{nbytes / size:,.1f} {unit}"
    return f"{nbytes / 1e3:.1f} kB"
