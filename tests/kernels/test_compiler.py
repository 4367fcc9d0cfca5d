"""Numba's disk cache, and forks beside its compiler."""

import errno
import os
import shutil
import sys
from pathlib import Path

import pytest

from randnla import kernels
from randnla.kernels import jit
from tests.effort import every
from tests.kernels.processes import run_python

numba = pytest.importorskip("numba")
loop_cache = pytest.importorskip("randnla.kernels.loop_cache")


def halve(x):
    return x / 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def is_loaded(x=3.0):
    """Call the loop as a new process would, and tell whether it came from the cache."""
    loop = numba.njit(halve)
    loop._cache = loop_cache.cache_for(halve)
    assert loop(x) == x / 2
    return bool(loop.stats.cache_hits)


def fill_the_disk(monkeypatch, suffix):
    replace = os.replace

    def fail(source, target):
        if str(target).endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail)


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: flip(data, len(data) // 3),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(folder, pattern, damage):
    assert not is_loaded()
    [path] = folder.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_entries_that_two_processes_have_crossed_are_not_run(folder):
    assert [is_loaded(3.0), is_loaded(3j), is_loaded(3.0)] == [False, False, True]
    shutil.copy(*sorted(folder.rglob("*.nbc")))
    assert [is_loaded(3.0), is_loaded(3j)] == [True, False]


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_full_disk_neither_raises_nor_revives_old_code(folder, monkeypatch, suffix):
    assert not is_loaded()
    assert loop_cache.is_filled(loop_cache.cache_for(halve))
    monkeypatch.setattr(loop_cache, "_sources", lambda: b"the next release")
    assert not loop_cache.is_filled(loop_cache.cache_for(halve))
    with monkeypatch.context() as full:
        fill_the_disk(full, suffix)
        assert [is_loaded(), is_loaded()] == [False, False]
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_folder_that_cannot_be_written(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    loop = numba.njit(halve)
    loop._cache = loop_cache.cache_for(halve)
    monkeypatch.setattr(os, "makedirs", refuse)
    assert loop(3) == 1.5
    assert [is_loaded(), is_loaded()] == [False, False]


def test_every_loop_has_the_sealed_cache():
    assert jit.available()
    loops = [
        value
        for name, module in list(sys.modules.items())
        if name.startswith("randnla.")
        for value in vars(module).values()
        if numba.extending.is_jitted(value)
    ]
    sources = Path(kernels.__file__).parent.glob("*.py")
    assert len(set(loops)) == sum(path.read_bytes().count(b"\n@compiled") for path in sources)
    assert {type(loop._cache) for loop in loops} == {loop_cache._Cache}


def test_a_change_to_a_helper_alone_reaches_the_loop(tmp_path):
    home = tmp_path / "randnla" / "kernels"
    shutil.copytree(
        Path(kernels.__file__).parents[1], home.parent, ignore=shutil.ignore_patterns("*.nb?")
    )
    (home / "trial_loops.py").write_text(
        "from randnla.kernels.simd import STEP, compiled\n"
        "@compiled\ndef advance(x):\n    return x + STEP\n"
    )
    code = """
from randnla.kernels import compiler
is_warm = compiler.has_cached_loops()
from randnla.kernels.trial_loops import advance
print(advance(0), is_warm, len(advance.stats.cache_hits))
"""
    simd, outputs = (home / "simd.py").read_text("utf-8"), []
    for step in (1, 20, 20):
        (home / "simd.py").write_text(f"{simd}\nSTEP = {step}\n", "utf-8")
        outputs.append(run_python(code, home=tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache"))
    assert outputs == ["1 False 0\n", "20 False 0\n", "20 True 1\n"]


FORK = """
import os, signal, sys, threading, time
import numpy as np, scipy.sparse as sp
from randnla.kernels import compiler, jit, products

jit.MIN_ENTRIES, reached, forked = 1, threading.Event(), threading.Event()
multiply = lambda: products.multiply(2 * sp.eye_array(9, format="csr"), np.ones((9, 1))).sum()

def dawdle(*_):
    if not reached.is_set():
        reached.set()
        forked.wait(0.2)

def importing(name):
    sys.addaudithook(lambda event, what: event == "import" and what[0] == name and dawdle())

def compiling():
    from numba.core import event
    event.register("numba:compile", type("", (event.Listener,), dict(on_start=dawdle, on_end=id))())

def stuck():
    from numba.core.compiler_lock import global_compiler_lock
    compiler._FORK_PATIENCE_SECONDS = 0.01
    with global_compiler_lock:
        reached.set()
        forked.wait()

threading.Thread(target=lambda: ({work})).start()
reached.wait()
if not (child := os.fork()):
    signal.alarm(100)
    print(multiply(), jit.available(), flush=True)
    os._exit(0)
forked.set()
print(os.waitpid(child, 0)[1], multiply())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    "work",
    [
        "compiling(), multiply()",
        "importing('numba.core.decorators'), multiply()",
        "stuck()",
        *every(
            3,
            [
                "importing('numba.core.decorators'), __import__('numba')",
                "importing('randnla.kernels.tiles'), multiply()",
                "compiling(), __import__('numba').njit(lambda: 1)()",
            ],
        ),
    ],
)
def test_a_fork_beside_the_compiler(work, tmp_path):
    cold = {"NUMBA_CACHE_DIR": tmp_path} if work == "compiling(), multiply()" else {}
    assert run_python(FORK.format(work=work), **cold) == f"18.0 {work != 'stuck()'}\n0 18.0\n"
