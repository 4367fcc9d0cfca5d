import ctypes
import math
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import randnla as rn
from randnla.core import memory

MB = 10**6
UNLIMITED_V1 = 9223372036854771712
V1 = "40 36 0:36 {root} {mount} rw,relatime shared:9 - cgroup cgroup rw,cpu,memory\n"
V2 = "30 23 0:26 {root} {mount} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
OTHERS = "37 36 0:33 / /x rw - cgroup cgroup rw,cpuset\n22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand in for /proc and for the clock."""
    clock = SimpleNamespace(now=-10.0)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "time", SimpleNamespace(monotonic=lambda: clock.now))
    memory._resident_limit.cache_clear()

    def describe(membership="", mount=V2, root="/", files=()):
        folder = tmp_path / "control groups"
        (tmp_path / "cgroup").write_text(f"3:cpuset:/other\n{membership}\n")
        escaped = str(folder).replace(" ", r"\040")
        (tmp_path / "mountinfo").write_text(OTHERS + mount.format(root=root, mount=escaped))
        for name, text in dict(files).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(f"{text}\n")
        return clock

    return describe


LAYOUTS = {
    "Slurm on version 2": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        "/",
        {
            "slurm/memory.max": 90 * MB,
            "slurm/job_7/memory.max": 50 * MB,
            "slurm/job_8/memory.max": MB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
        },
    ),
    "Slurm on version 1": (
        "4:cpu,memory:/slurm/job_7/step_0\n0::/",
        V1,
        "/",
        {
            "memory.limit_in_bytes": UNLIMITED_V1,
            "other/memory.limit_in_bytes": MB,
            "slurm/job_7/memory.limit_in_bytes": 50 * MB,
            "slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
        },
    ),
    "a container's own namespace": ("0::/", V2, "/", {"memory.max": 50 * MB}),
    "a group inside a container's mount": (
        "4:memory:/docker/ab/inner",
        V1,
        "/docker/ab",
        {"memory.limit_in_bytes": 90 * MB, "inner/memory.limit_in_bytes": 50 * MB},
    ),
    "a hidden ancestor": (
        "4:memory:/pod/ab",
        V1,
        "/pod/ab",
        {"memory.stat": f"rss 1\nhierarchical_memory_limit {50 * MB}\nhierarchical_memsw_limit 9"},
    ),
    "a group outside the mount": ("0::/../elsewhere", V2, "/", {"memory.max": 50 * MB}),
}


@linux
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_control_group_counts(system, layout):
    system(*LAYOUTS[layout])
    assert memory.machine_memory() == 50 * MB
    assert memory.fits_in_memory(50 * MB / 8, np.dtype(float))
    assert not memory.fits_in_memory(50 * MB / 8 + 1, np.dtype(float))


@linux
def test_a_new_limit_is_seen_within_a_second_but_not_looked_for_at_every_call(system):
    clock = system("0::/job", files={"job/memory.max": "max"})
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert memory.machine_memory() == whole
    system("0::/job", files={"job/memory.max": 50 * MB})
    assert memory.machine_memory() == whole
    clock.now += 1
    assert memory.machine_memory() == 50 * MB


@pytest.mark.parametrize(("answer", "expected"), [(1, 80 * MB), (0, math.inf)])
def test_windows_is_asked_for_its_memory(system, monkeypatch, answer, expected):
    class Status(ctypes.Structure):
        _fields_ = [("length", ctypes.c_uint32), ("load", ctypes.c_uint32)] + [
            (f"{part}_{kind}", ctypes.c_uint64)
            for kind in ("physical", "commit", "virtual", "extended")
            for part in ("total", "free")[kind == "extended" :]
        ]

    def query(buffer):
        status = Status.from_buffer(buffer)
        assert status.length == ctypes.sizeof(Status)
        status.total_physical, status.total_commit, status.total_virtual = 80 * MB, 99 * MB, 2**47
        return answer

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=query))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory.machine_memory() == expected


@linux
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize:"), ("RLIMIT_DATA", "VmData:")])
def test_a_ulimit_counts_at_once_less_what_is_taken(name, field):
    import resource

    factor, A = rn.qr, np.broadcast_to(1.0, (100_000, 1_000))
    assert memory.fits_in_memory(A.size, A.dtype)
    taken = 1024 * int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])
    before = resource.getrlimit(kind := getattr(resource, name))
    resource.setrlimit(kind, (taken + 500 * MB, before[1]))
    try:
        assert memory.machine_memory() == pytest.approx(500 * MB, rel=0.05)
        with pytest.raises(MemoryError, match=r"needs .* but this machine has .* MB"):
            factor(A)
    finally:
        resource.setrlimit(kind, before)
    assert memory.fits_in_memory(A.size, A.dtype)
