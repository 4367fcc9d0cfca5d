"""Refusing a workspace that cannot fit, before it is allocated."""

import ctypes
import math
import mmap
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from randnla.core.types import Array, DType

if sys.platform != "win32":
    import resource

_PROCESS = Path("/proc/self")


def machine_memory() -> float:
    """Return the most bytes that a new workspace could take, or infinity if nothing says."""
    return min(_resident_limit(int(time.monotonic())), _address_space_left())


def fits_in_memory(entries: float, dtype: DType) -> bool:
    """Tell whether so many numbers can be held at once."""
    return entries * dtype.itemsize <= machine_memory()


def require_memory(entries: float, dtype: DType, purpose: str, advice: str = "") -> None:
    """Raise `MemoryError`, with both sizes, unless so many numbers can be held at once."""
    if not fits_in_memory(entries, dtype):
        raise MemoryError(
            f"{purpose} needs {_readable(entries * dtype.itemsize)}, but this machine has "
            f"{_readable(machine_memory())} for this process. {advice}".rstrip()
        )


def lazy_zeros(shape: tuple[int, int], dtype: DType) -> Array:
    """Return zeros that take memory only where they are written, as for a triangle.

    NumPy would ask for huge pages, each of which spans many whole rows.
    """
    nbytes = math.prod(shape) * dtype.itemsize
    try:
        pages = mmap.mmap(-1, nbytes, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError(f"{_readable(nbytes)} could not be allocated") from error
    return np.frombuffer(pages, dtype).reshape(shape)


@lru_cache(maxsize=1)
def _resident_limit(second: int) -> float:
    """The least of the machine's memory and its control groups' limits, read once a `second`."""
    return min(limit for limit in (math.inf, _physical_memory(), *_cgroup_limits()) if limit > 0)


def _physical_memory() -> float:
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    windows = getattr(ctypes, "windll", None)
    if windows:
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which opens with its own size
        if windows.kernel32.GlobalMemoryStatusEx(status):
            return min(status[1], status[3], status[5])  # physical, committable and addressable
    return math.inf


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of our control groups and their ancestors: Slurm's is several levels up."""
    for mount, group in _cgroups():
        for folder in (mount / level for level in (group, *group.parents)):
            for name in ("memory.max", "memory.limit_in_bytes"):
                limit = _read(folder / name).strip()
                if limit.isdecimal():
                    yield int(limit)
        # Version 1 also tells of ancestors that a container cannot see.
        for line in _read(mount / group / "memory.stat").splitlines():
            if line.startswith("hierarchical_memory_limit "):
                yield int(line.split()[1])


def _cgroups() -> Iterator[tuple[Path, PurePosixPath]]:
    """Yield where each hierarchy that governs memory is mounted, and our path below that."""
    paths = {}  # by the type of the file system
    for line in _read(_PROCESS / "cgroup").splitlines():
        number, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if number == "0":
            paths["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        place, _, source = line.partition(" - ")
        filesystem = source.partition(" ")[0]
        options = source.rpartition(" ")[2].split(",")
        if filesystem in paths and (filesystem == "cgroup2" or "memory" in options):
            root, mount = map(_unescaped, place.split()[3:5])
            group = paths[filesystem]
            is_below = group.is_relative_to(root) and ".." not in group.parts
            yield Path(mount), group.relative_to(root) if is_below else PurePosixPath()


def _address_space_left() -> float:
    """What ``ulimit -v`` and ``-d`` leave. Libraries and threads take much of it, untouched."""
    left = math.inf
    if sys.platform != "win32":
        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit = resource.getrlimit(kind)[0]
            if limit == resource.RLIM_INFINITY:
                continue
            pages = _read(_PROCESS / "statm").split()
            if pages:
                left = min(left, max(0, limit - int(pages[column]) * mmap.PAGESIZE))
            elif kind == resource.RLIMIT_AS:  # Only Linux counts large arrays as data.
                left = limit
    return left


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    if "\\" not in field:  # Compiling a pattern takes as long as a small solve.
        return field
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _readable(nbytes: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6)):
        if nbytes >= size:
            return f"{nbytes / size:,.1f} {unit}"
    return f"{nbytes / 1e3:.1f} kB"
