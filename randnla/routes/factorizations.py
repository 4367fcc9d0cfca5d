"""The plans of `qr` and `utv`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.random import Generator

from randnla.core.types import RNGLike
from randnla.factorizations import modes
from randnla.factorizations.base import DirectPivotedQR, DirectQR
from randnla.factorizations.cholesky_qr import CQRRPT, RandomizedCholeskyQR
from randnla.factorizations.hqrrp import HQRRP
from randnla.factorizations.utv import DirectUTV, RandUTV, UTVResult
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.routes.plan import Plan, Step, always, cheapest_first

# With so many rows for each column, and so many entries, `qr` promises R without a copy of A.
_TALL_RATIO = 16
_TALL_ENTRIES = 2**19
_NARROW = 16  # columns. With fewer, an array is no larger than the vectors that sketch it.


def qr_plan(A: Operator, mode: str, pivoting: bool, rng: Generator) -> Plan[tuple[Any, ...]]:
    """Plan for LAPACK, and for the randomized factorisations that give this mode."""
    size = Size.of(A)

    def step(outputs: Callable[..., Any], algorithm: object, reason: str) -> Step:
        run = partial(outputs, algorithm, A, mode, rng)
        return Step(algorithm, cost(algorithm, size), reason, run, accepts=always)

    if mode == "r" and _is_too_tall_to_copy(size):
        algorithm = RandomizedCholeskyQR()
        run = partial(modes.r_alone, algorithm, A, rng, pivoting=pivoting)
        return Plan(A, [Step(algorithm, cost(algorithm, size), "R needs no copy of A", run)])
    if pivoting:
        plain = step(modes.pivoted, DirectPivotedQR(), "it is the plain method")
        rivals = [step(modes.pivoted, HQRRP(), "a sketch finds pivots by the block")]
        tall = step(modes.pivoted, CQRRPT(rank_tol=0), "it is tall")
    else:
        plain = step(modes.unpivoted, DirectQR(), "it is the plain method")
        rivals = []
        tall = step(modes.unpivoted, RandomizedCholeskyQR(), "it is tall")
    if mode == "economic" and not size.is_wide:
        rivals.append(tall)
    return Plan(A, cheapest_first(plain, rivals))


def utv_plan(A: Operator, rng: RNGLike) -> Plan[UTVResult]:
    """Plan for the SVD, and for `RandUTV`."""
    size = Size.of(A)

    def step(utv: DirectUTV | RandUTV, reason: str) -> Step:
        return Step(utv, cost(utv, size), reason, partial(utv, A, rng=rng), accepts=always)

    plain = step(DirectUTV(), "it is the plain method")
    return Plan(A, cheapest_first(plain, [step(RandUTV(), "it is large and nearly square")]))


def _is_too_tall_to_copy(size: Size) -> bool:
    if size.is_wide or size.m < _TALL_RATIO * size.n or size.m * size.n < _TALL_ENTRIES:
        return False
    is_array = size.has_all_entries and not size.medium.is_slow
    return size.n >= _NARROW or not is_array
