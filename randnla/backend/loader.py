"""Running a compiled loop: its machine code comes from the cache, or else from the compiler.

Numba takes about half a second to start, and llvmlite, its back end, a twentieth of that. So a loop
is kept as an object file that llvmlite alone can link, and Numba is imported only to make one.
In return a loop allocates nothing, and returns an integer or nothing. Its arguments are C-ordered
arrays, integers from 0 up, booleans, tokens (tuples of ``True``), and tuples of these.
"""

import ctypes
import logging  # noqa: F401  Its fork handler must run after ours, as the compiler logs.
import os
import sys
import threading
from array import array
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from randnla.backend import loop_cache

_ENTRY = "randnla_entry"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_IN_ANY_PROCESS = ("llvm.", "hypot", "_hypot")  # how the names begin that a loop may call

# Longer than any of our loops takes to compile.
_FORK_PATIENCE_SECONDS = 10

_entries: dict[tuple[str, Any], Callable[..., int]] = {}
_lock = threading.RLock()
_forking = threading.local()
_is_torn = False


def can_run() -> bool:
    """Tell whether the ``fast`` extra is installed, is allowed to compile, and works here."""
    if _is_torn:
        return False
    with _lock:
        return _passes_self_test()


def run(name: str, *arguments: Any) -> int:
    """Run a loop, such as ``"dense_loops.dots"``, free of the GIL."""
    words = array("Q")
    signature = _pack(arguments, words)
    entry = _entries.get((name, signature)) or _load(name, signature)
    result = ctypes.c_int64()
    exception = ctypes.c_void_p()
    if entry(ctypes.byref(result), ctypes.byref(exception), words.buffer_info()[0]):
        raise RuntimeError(f"the compiled loop {name} failed")
    return result.value


@cache
def processor() -> tuple[str, str]:
    """Return the name and the features of the processor to compile for, as Numba chooses them."""
    llvm = import_module("llvmlite.binding")
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = ""
    if name != "generic":
        with suppress(RuntimeError):  # LLVM cannot read them on every system.
            features = llvm.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


@cache
def _passes_self_test() -> bool:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return False
    try:
        if find_spec("numba") is None:
            return False
        import_module("llvmlite.binding").check_jit_execution()
        return run("self_test_loops.entry", np.arange(6).reshape(2, 3), (1, 2)) == 5
    except Exception:  # A Numba that does not suit this NumPy, or memory that may not be executed.
        return False


def _pack(value: Any, words: "array[int]") -> Any:
    """Append an argument to `words`, and return its signature."""
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.dtype.isnative):
            raise ValueError("a compiled loop takes only C-ordered arrays, in native byte order")
        words.append(value.ctypes.data)
        words.extend(value.shape)
        return "array", value.dtype.char, value.ndim
    if not isinstance(value, tuple):
        words.append(int(value))
        return "bool" if isinstance(value, bool | np.bool_) else "int"
    if not value or isinstance(value[0], bool):
        return "token", len(value)
    return tuple([_pack(member, words) for member in value])


def _load(name: str, signature: Any) -> Callable[..., int]:
    with _lock:
        if (name, signature) not in _entries:
            key = repr((name, signature, processor(), _versions()))
            code = loop_cache.read(key) or _compile(name, signature, key)
            _entries[name, signature] = _link(code)
        return _entries[name, signature]


def _compile(name: str, signature: Any, key: str) -> bytes:
    """Return a loop's object file, and cache it unless it would need Numba beside it."""
    from randnla.backend import compiler

    text, entry = compiler.to_llvm(name, signature)
    module = import_module("llvmlite.binding").parse_assembly(text)
    module.get_function(entry).name = _ENTRY
    code = _target_machine().emit_object(module)
    symbols = [*module.functions, *module.global_variables]
    if all(x.name.startswith(_IN_ANY_PROCESS) for x in symbols if x.is_declaration):
        loop_cache.write(key, code)
    return code


def _link(code: bytes) -> Callable[..., int]:
    llvm = import_module("llvmlite.binding")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(_ENTRY)
    engine.detach()  # It owns the code, which has to last as long as the process.
    if not address:
        raise RuntimeError("a compiled loop could not be linked")
    return _PROTOTYPE(address)


def _target_machine() -> Any:
    """Make one with the settings of Numba's own just-in-time compiler."""
    llvm = import_module("llvmlite.binding")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    name, features = processor()
    return target.create_target_machine(name, features, opt=3, reloc=relocation, jit=True)


@cache
def _versions() -> list[str]:
    """List what the compiler depends on, without importing it."""
    metadata = import_module("importlib.metadata")
    versions = [sys.version, np.__version__, import_module("llvmlite").__version__]
    with suppress(metadata.PackageNotFoundError):
        versions.append(metadata.version("numba"))
    return versions


def _wait_for_the_compiler() -> None:
    """Let other threads finish importing and compiling, or a child would wait for them for ever."""
    held = _forking.held = []
    _forking.is_whole = False

    def hold(lock: threading.RLock) -> bool:
        is_ours = lock.acquire(timeout=_FORK_PATIENCE_SECONDS)
        if is_ours:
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
    _is_torn = _is_torn or not getattr(_forking, "is_whole", False)
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_wait_for_the_compiler,
        after_in_parent=_release_the_compiler,
        after_in_child=_start_child,
    )
