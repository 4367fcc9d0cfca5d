"""Sizes of rows, from products alone, for problems whose rows are on very different scales."""

import math

import numpy as np

from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, Sparse
from randnla.operators import blocks
from randnla.operators.base import Operator

STIFF = 100  # Rows are light beside others whose terms are so many times larger.
_PROBES = 4  # enough that a size comes out thirty times too small about once in a million
_MARGIN = 30  # on a row's estimated terms, which covers that shortfall


def row_terms(A: Operator, x: Array) -> Array:
    """Estimate |A||x| in one pass, from products in which random signs prevent cancellation."""
    n, count = x.shape
    X = np.tile(x, _PROBES) * standard_normal(as_generator(0), (n, _PROBES * count), x.dtype)
    return blocks.times(np.abs(A @ X), np.tile(np.eye(count), (_PROBES, 1)) / _PROBES)


def entry_range(S: Sparse) -> tuple[float, float]:
    """Return the least and the largest magnitude among the nonzeros of a sparse matrix."""
    sizes = S.data
    least = sizes.min(initial=math.inf) if sizes.dtype.kind == "f" else 0.0
    if least <= 0:  # Indicators and counts need no copy.
        sizes = np.abs(sizes)
        least = sizes.min(initial=math.inf) or sizes.min(initial=math.inf, where=sizes > 0)
    return float(least), float(sizes.max(initial=0))


def unmet(r: Array, terms: Array, tol: float) -> Array:
    """Tell which equations miss `tol` by their own terms, with a margin for errors in those."""
    return np.abs(r) > _MARGIN * tol * terms
