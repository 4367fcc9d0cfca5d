"""Numba's disk cache, made safe to trust and harmless to lose.

Numba stamps a loop with its own file alone, though it inlines others. It writes the index before
the data, so that a full disk or a second process can leave an entry pointing at other code. And
it runs what it reads unchecked. So each entry here is sealed with all that it was made from.
"""

import pickle
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.serialize import dumps


def cache_for(function: Any) -> Any:
    """Return the cache for a loop's Python function, or one that keeps nothing."""
    try:
        return _Cache(function) if _sources() else NullCache()
    except Exception:  # Nowhere to write, or a Numba whose cache is built otherwise.
        return NullCache()


def is_filled(loop_cache: Any) -> bool:
    """Tell whether a cache lists machine code made from today's sources."""
    with suppress(Exception):
        return bool(loop_cache._cache_file._load_index())
    return False


@cache
def _sources() -> bytes:
    """Digest this folder, which holds all that a loop can inline. A frozen program has none."""
    entries = sorted(files(__package__).iterdir(), key=lambda entry: entry.name)
    texts = [entry.read_bytes() for entry in entries if entry.name.endswith(".py")]
    return sha256(b"\0".join(texts)).digest() if texts else b""


class _Cache(FunctionCache):
    """Whatever goes wrong in reading is a miss, and in writing costs only the next process."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, _sources())

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _SealedFiles(IndexDataCacheFile):
    def load(self, key: Any) -> Any:
        seal, payload = super().load(repr(key)) or (None, b"")
        return pickle.loads(payload) if seal == self._seal(key, payload) else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps(data)
        entry = repr(key), (self._seal(key, payload), payload)
        try:
            super().save(*entry)
        except Exception:  # A damaged index would otherwise stay for good.
            self.flush()
            super().save(*entry)

    def _seal(self, key: Any, payload: bytes) -> bytes:
        return sha256(_sources() + repr((self._version, key)).encode() + payload).digest()
