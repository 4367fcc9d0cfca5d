"""Calling compiled loops, their cache on disk, and forks beside the compiler."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from randnla import backend
from randnla.backend import loader, loop_cache
from randnla.backend.loops import elimination_loops
from tests.backend.processes import run_python
from tests.effort import every

pytest.importorskip("numba")

ENTRY = "self_test_loops.entry"
CODE = bytes(range(256))


@given(shape=st.tuples(*[st.integers(1, 5)] * 3), data=st.data())
def test_arguments_arrive_as_they_were_sent(shape, data):
    X = np.arange(np.prod(shape)).reshape(shape) - 7
    place = data.draw(st.tuples(*(st.integers(0, length - 1) for length in shape)))
    assert loader.run(ENTRY, X, place) == X[place]


@pytest.mark.parametrize("X", [np.eye(3, 2, dtype=int).T, np.eye(2, dtype=">i8")])
def test_an_array_that_a_loop_would_misread_is_refused(X):
    with pytest.raises(ValueError, match="C-ordered"):
        loader.run(ENTRY, X, (1, 1))


@given(sizes=st.lists(st.integers(0, 20), max_size=300))
def test_the_sort_that_needs_no_memory_is_stable(sizes):
    sizes, order = np.array(sizes, float), np.empty(len(sizes), np.int32)
    loader.run("elimination_loops._heap_sort", sizes, len(sizes), order)
    np.testing.assert_array_equal(order, np.argsort(sizes, kind="stable"))
    assert not hasattr(elimination_loops, "_heap_sort")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: flip(data, len(data) // 3),
}


def test_a_damaged_file_is_a_miss_and_is_replaced(folder):
    for damage in DAMAGE.values():
        loop_cache.write("key", CODE)
        assert loop_cache.read("key") == CODE
        [path] = folder.rglob("*.loop")
        path.write_bytes(damage(path.read_bytes()))
        assert loop_cache.read("key") is None


def test_an_entry_in_the_place_of_another_is_not_run(folder):
    loop_cache.write("one", CODE)
    loop_cache.write("two", CODE[::-1])
    shutil.copy(*loop_cache._paths("one"), *loop_cache._paths("two"))
    assert [loop_cache.read("one"), loop_cache.read("two")] == [CODE, None]


def test_a_full_disk_neither_raises_nor_revives_old_code(folder, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    loop_cache.write("key", CODE)
    monkeypatch.setattr(loop_cache, "_sources", lambda: b"the next release")
    monkeypatch.setattr(Path, "write_bytes", fail)
    loop_cache.write("key", CODE[::-1])
    assert loop_cache.read("key") is None


def test_the_next_folder_serves_if_one_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "cache"]
    monkeypatch.setattr(loop_cache, "_folders", lambda: folders)
    assert not loop_cache.is_lasting.__wrapped__()
    folders.append(tmp_path / "home")
    assert loop_cache.is_lasting.__wrapped__()
    loop_cache.write("key", CODE)
    assert loop_cache.read("key") == CODE


def test_a_change_to_a_helper_reaches_the_loop_and_only_that_loads_numba(tmp_path):
    home = tmp_path / "randnla" / "backend"
    ignored = shutil.ignore_patterns("*.loop")
    shutil.copytree(Path(backend.__file__).parents[1], home.parent, ignore=ignored)
    (home / "trial_loops.py").write_text(
        "from randnla.backend.simd import STEP, compiled\n"
        "@compiled\ndef advance(x):\n    return x + STEP\n"
    )
    code = """
import sys
from randnla.backend import loader
print(loader.run("trial_loops.advance", 0), "numba" in sys.modules)
"""
    simd, outputs = (home / "simd.py").read_text("utf-8"), []
    for step in (1, 20, 20):
        (home / "simd.py").write_text(f"{simd}\nSTEP = {step}\n", "utf-8")
        outputs.append(run_python(code, home=tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache"))
    assert outputs == ["1 True\n", "20 True\n", "20 False\n"]


def test_code_that_calls_into_numba_is_run_but_not_cached(folder, monkeypatch):
    text = """
declare double @numba_ldexp(double, i32)
define i32 @f(ptr %result, ptr %exception, i64 %address) {
  %x = call double @numba_ldexp(double 3.0, i32 2)
  %n = fptosi double %x to i64
  store i64 %n, ptr %result
  ret i32 0
}
"""
    from numba.core import externals, registry

    from randnla.backend import compiler

    externals.c_math_functions.install(registry.cpu_target.target_context)
    monkeypatch.setattr(compiler, "to_llvm", lambda *_: (text, "f"))
    monkeypatch.setattr(loader, "_entries", {})
    assert loader.run("any") == 12
    assert not list(folder.rglob("*.loop"))


@pytest.mark.parametrize(
    "fault",
    [
        "os.environ['NUMBA_DISABLE_JIT'] = '1'",
        "sys.modules['numba.extending'] = None",
        "sys.modules['llvmlite'] = None",
    ],
)
def test_numpy_does_the_work_if_the_compiler_cannot(fault, tmp_path):
    code = f"""
import os, sys
{fault}
import numpy as np
from randnla.backend import jit, products
print(products.multiply(np.ones((2**15, 64)), np.ones((64, 1))).max(), jit.available())
"""
    assert run_python(code, NUMBA_CACHE_DIR=tmp_path) == "64.0 False\n"


FORK = """
import os, signal, sys, threading, time
import numpy as np, scipy.sparse as sp
from randnla.backend import jit, loader, products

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
    loader._FORK_PATIENCE_SECONDS = 0.01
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
                "importing('llvmlite.binding.targets'), multiply()",
                "importing('randnla.backend.tiles'), multiply()",
                "compiling(), __import__('numba').njit(lambda: 1)()",
            ],
        ),
    ],
)
def test_a_fork_beside_the_compiler(work, tmp_path):
    output = run_python(FORK.format(work=work), NUMBA_CACHE_DIR=tmp_path)
    assert output == f"18.0 {work != 'stuck()'}\n0 18.0\n"
