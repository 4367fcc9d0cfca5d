"""Machine code on disk: safe to trust, and harmless to lose.

Each entry is one file, sealed with a digest of its contents and of all the sources that a loop can
inline. Whatever goes wrong in reading is a miss, and in writing costs only the next process.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

_SEAL_BYTES = sha256().digest_size


def read(key: str) -> bytes | None:
    """Return the code that is stored under `key`, if it is whole and is from today's sources."""
    for path in _paths(key):
        with suppress(OSError):
            entry = path.read_bytes()
            code = entry[_SEAL_BYTES:]
            if entry[:_SEAL_BYTES] == _seal(key, code):
                return code
    return None


def write(key: str, code: bytes) -> None:
    """Store code in the first folder that takes it. A reader who meets half of it has a miss."""
    for path in _paths(key):
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_seal(key, code) + code)
            return


@cache
def is_lasting() -> bool:
    """Tell whether compiling is paid for once: some folder takes entries, or has them already."""
    for folder in _folders():
        with suppress(OSError):
            if any(folder.glob("*.loop")):
                return True
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return True
    return False


def _paths(key: str) -> list[Path]:
    name = sha256(repr((__file__, key)).encode()).hexdigest()[:32]
    return [folder / f"{name}.loop" for folder in _folders()]


def _folders() -> Iterator[Path]:
    """Yield the places for entries. Like Numba, we use the user's cache if ours is read-only."""
    if not _sources():
        return
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen, "randnla")
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # There is no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "randnla")


def _seal(key: str, code: bytes) -> bytes:
    return sha256(_sources() + key.encode() + code).digest()


@cache
def _sources() -> bytes:
    """Digest this folder. A frozen program has no sources, and so no cache."""
    entries = sorted(files(__package__).iterdir(), key=lambda entry: entry.name)
    texts = [entry.read_bytes() for entry in entries if entry.name.endswith(".py")]
    return sha256(b"\0".join(texts)).digest() if texts else b""
