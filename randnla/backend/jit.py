"""When the compiled loops are used, and how arrays are handed to them."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from randnla.backend import loader
from randnla.backend.ledger import Ledger
from randnla.core.types import Array, DType

# Below this many entries, NumPy is done before a second thread has woken.
# At 1, everything runs compiled, earned or not.
MIN_ENTRIES = 2**21

CACHE_LINE = 64

# What the loops and their callers both have to know.
BLOCK_LINES, BLOCK_LENGTH = 24, 96  # the shape of a block in `packed_loops`
HEAD, DEGREE, SWEEP, SLOT = range(4)  # the columns of `vertices` in `elimination_loops`

Lanes = tuple[bool, ...]

_ledger = Ledger()


def available() -> bool:
    """Tell whether the ``fast`` extra is installed and allowed to compile."""
    return loader.can_run()


def has_wide_registers() -> bool:
    """Tell whether the loops are compiled for AVX-512."""
    return "+avx512f" in loader.processor()[1]


def expect(work: int) -> None:
    """Announce the least work, in the ledger's unit, that the running call is about to do."""
    _ledger.expect(work)


def worthwhile(entries: int, *, work: int | None = None) -> bool:
    """Tell whether a loop over so many entries should run compiled.

    What NumPy would do in its place counts towards that: `work`, in the ledger's unit, where that
    is not `entries`.
    """
    if entries < MIN_ENTRIES:
        return False
    return (MIN_ENTRIES <= 1 or _ledger.earns(entries if work is None else work)) and available()


def lanes(nbytes: int, dtype: DType) -> Lanes:
    """Return a token whose *type* tells a compiled loop how many numbers make one vector."""
    return (True,) * max(1, nbytes // dtype.itemsize)


def is_addressable(X: Array) -> bool:
    """Tell whether `flat` can describe `X`: aligned, with forward strides of whole entries."""
    return X.flags.aligned and all(step >= 0 and step % X.itemsize == 0 for step in X.strides)


def flat(X: Array) -> Array:
    """View the memory that `X` spans as one read-only vector.

    Every layout then has the same Numba type, so each loop is compiled once per dtype.
    """
    last = sum((length - 1) * step for length, step in zip(X.shape, X.strides, strict=True))
    extent = last // X.itemsize + 1 if X.size else 0
    return as_strided(X, (extent,), (X.itemsize,), writeable=False)


def optional(vector: Array | None, dtype: DType) -> Array:
    """Pass a vector that may be absent as one Numba type: absent is empty."""
    return flat(np.ascontiguousarray(() if vector is None else vector, dtype))


def aligned_zeros(shape: tuple[int, int], dtype: DType) -> Array:
    """Return C-ordered zeros that start on a cache line, so that no vector straddles two."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, int], dtype: DType) -> Array:
    """Do the same for an array that will be filled."""
    return _aligned(np.empty, shape, dtype)


def is_aligned(X: Array) -> bool:
    """Tell whether an array starts on a cache line."""
    return X.ctypes.data % CACHE_LINE == 0


def _aligned(allocate: Callable[..., Array], shape: tuple[int, int], dtype: DType) -> Array:
    nbytes = shape[0] * shape[1] * dtype.itemsize
    raw = allocate(nbytes + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + nbytes].view(dtype).reshape(shape)
