"""Long sums whose rounding does not grow with their length.

Adding k like terms one by one loses up to k·eps/4, which in single precision is 10% at a few
million. So terms are added in short runs, and the runs in a tree or with compensation.
"""

from collections.abc import Callable, Iterable
from operator import add
from typing import Any, TypeVar

import numpy as np

from randnla.backend.threads import spans
from randnla.core.types import Array, DType, is_single

Term = TypeVar("Term")

# A dense sum of up to this many terms is left as it is: it loses 20 eps on random data.
LONG = 2**12

# BLAS blocks a large matrix product itself, but neither a small one nor one with a vector.
_BLOCKED_RUN = 2**14
_PLAIN_RUN = 2**8
_SMALL_OUTPUT = 2**10
_BATCH_ENTRIES = 2**16
_FAN_IN = 32


def is_long(terms: int, dtype: DType) -> bool:
    """Tell whether a dense sum of so many terms has to be taken in runs."""
    return terms > LONG and is_single(dtype)


def tree_sum(terms: Iterable[Term], combine: Callable[[Term, Term], Term] = add) -> Term:
    """Combine at least one term, in order, holding a partial sum for each level of a wide tree."""
    partial: list[Any] = []
    count = 0
    for term in terms:  # `enumerate` would hold on to each term while the next is made.
        partial.append(term)
        del term
        count += 1  # noqa: SIM113
        size = 1  # The newest partial sum has so many terms, and joins its elder siblings.
        while count % size == 0 and count > size:
            if (count // size - 1) % _FAN_IN:
                partial[-2:] = [combine(*partial[-2:])]
            size *= _FAN_IN
    while len(partial) > 1:
        partial[-2:] = [combine(*partial[-2:])]
    return partial[0]


def matmul(L: Array, R: Array, out: Array | None = None) -> Array:
    """Return ``L @ R`` by BLAS, which makes a batch of runs at each call."""
    m, length = L.shape
    n = R.shape[1]
    dtype = np.result_type(L, R)
    if not (is_long(length, dtype) and m * n):
        return np.asarray(np.matmul(L, R, out=out))
    run = _BLOCKED_RUN if min(m, n) > 1 and m * n > _SMALL_OUTPUT else _PLAIN_RUN

    def of_batch(start: int, stop: int) -> Array:
        left = L[:, start:stop]
        right = R[start:stop]
        count = (stop - start) // run
        if count <= 1:
            return left @ right
        runs = left.reshape(m, count, run).swapaxes(0, 1) @ right.reshape(count, run, n)
        return np.asarray(runs.sum(axis=0, dtype=np.result_type(dtype, np.float64)), dtype)

    whole = length - length % run
    batches = [*spans(whole, run * max(1, _BATCH_ENTRIES // (m * n))), (whole, length)]
    total = tree_sum(of_batch(start, stop) for start, stop in batches if start < stop)
    if out is not None:
        out[:] = total
    return total


def add_up(first: Any, second: Any) -> Any:
    """Add two summaries: arrays, ``None``, or tuples of those."""
    if isinstance(first, tuple):
        return tuple(map(add_up, first, second))
    return None if first is None or second is None else first + second
