"""Products in full single precision, from libraries that would round their operands.

JAX rounds them to TF32 on a GPU, and to bfloat16 on a TPU, unless told otherwise. PyTorch does so
under ``autocast`` or ``allow_tf32``, and CuPy under ``CUPY_TF32``. What can be turned off for one
thread is turned off. The rest is the whole process's, so it is measured and made up for.
"""

import functools
import math
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np

from randnla.core.foreign import is_from

FULL_BITS = 22  # of the 24 in single precision. A sum of partial products may lose the others.
_PROBE_ORDER = 128  # Libraries keep their fast arithmetic for products that are not tiny.


def full_precision(X: Any) -> AbstractContextManager[Any]:
    """Ask the library of this array not to round operands, in this thread and a ``with`` block."""
    if is_from("jax", X, "Array"):
        return sys.modules["jax"].default_matmul_precision("highest")
    if is_from("torch", X, "Tensor"):
        with suppress(RuntimeError):  # Some kinds of device have no autocast.
            return sys.modules["torch"].autocast(X.device.type, enabled=False)
    return nullcontext()


def operand_bits(xp: Any, device: Any) -> int:
    """Measure how many significant bits of its operands a single-precision product reads."""
    entries = np.linspace(1, 1.9, _PROBE_ORDER**2, dtype=np.float32)
    X = xp.asarray(entries.reshape(_PROBE_ORDER, -1), device=device)
    identity = xp.asarray(np.eye(_PROBE_ORDER, dtype=np.float32), device=device)
    with full_precision(X):
        error = float(xp.max(xp.abs(X @ identity - X)))
    return math.floor(-math.log2(error)) if error else FULL_BITS


def split_product(X: Any, Y: Any, bits: int) -> Any:
    """Return XY in full single precision, from products that read only so many bits.

    Each operand is a sum of short pieces, which lose nothing. TF32 takes three products of those,
    and bfloat16 six.
    """
    count = math.ceil(FULL_BITS / bits)
    left = _pieces(X, bits, count)
    right = _pieces(Y, bits, count)
    # Piece i is 2^(−i·bits) of the whole. The smallest terms that matter are added first.
    terms = (left[i] @ right[order - i] for order in range(count)[::-1] for i in range(order + 1))
    return functools.reduce(lambda total, term: total + term, terms)


def _pieces(X: Any, bits: int, count: int) -> list[Any]:
    """Write X exactly as a sum, of which all terms but the last have so many significant bits."""
    unit = 2.0 ** (24 - bits)
    pieces = []
    for _ in range(count - 1):
        # Veltkamp's splitting, of X/unit so that nothing overflows.
        small = X / unit
        rounded = X + small
        head = (rounded - (rounded - small)) * unit
        pieces.append(head)
        X = X - head
    return [*pieces, X]
