"""A guess `V0` at the wanted vectors: checking it, and how a Krylov search is to use it.

A search can take the r vectors *whole*, and then spend a product on each residual that is too
large, about once for each digit that it lacks. Or it can start its usual narrow block from random
mixtures of them, which gains less but never costs more than a random start. So it begins with the
mixtures, and how far their products leave the span of the guess tells which way to go on.

Certificates draw probes of their own, so no guess can weaken them.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from randnla.classical.span import Span
from randnla.core.checks import as_array, check_finite
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType
from randnla.operators import blocks
from randnla.operators.base import Operator

_LEAST_SPARE = 8  # Vectors beyond the k-th make a certificate cheaper, but each costs a product.


def check_guess(V0: Any, A: Operator, k: int, *others: DType) -> Array | None:
    """Require finite vectors that A can multiply. Return those worth a product, at unit length.

    It is ``None`` if there are none. The problem may involve `others` dtypes too.
    """
    if V0 is None:
        return None
    V = as_array(V0, "V0")
    m, n = A.shape
    if V.ndim not in (1, 2) or len(V) != n:
        hint = "; the vectors are columns, as in Vh.conj().T" if V.shape[1:] == (n,) else ""
        raise ValueError(
            f"V0 must have shape ({n}, r) to go with a {m}×{n} matrix, not {V.shape}{hint}"
        )
    if V.dtype.kind == "c" and np.result_type(A.dtype, *others).kind != "c":
        raise TypeError("V0 is complex, but the problem is real")
    V = check_finite(V, "V0")
    V = V[:, None] if V.ndim == 1 else V
    V = V[:, np.flatnonzero(V.any(axis=0))[: min(k + max(k, _LEAST_SPARE), m, n)]]
    if not V.size:
        return None
    V = ratio(V, np.abs(V).max(axis=0))
    return np.asarray(V / column_norms(V).astype(V.real.dtype))


def on_the_short_side(V: Array, A: Operator) -> Array:
    """Turn a guess at the right singular vectors of A into one for its tall orientation."""
    V = V.astype(A.dtype, copy=False)
    return V if A.shape[0] >= A.shape[1] else np.asarray(A @ V).conj()


def mixtures(V: Array, width: int, dtype: DType, rng: Generator) -> Array:
    """Return an orthonormal basis of the span, whose first `width` columns draw on all of it."""
    V = blocks.scale(V, ratio(1, column_norms(V)))
    Q = Span(V.astype(dtype, copy=False)).Q
    r = Q.shape[1]
    if r <= width:
        return Q
    return blocks.times(Q, np.linalg.qr(standard_normal(rng, (r, r), dtype)).Q)


def lacking_digits(Q: Array, R: Array, share: float) -> float:
    """Judge a guess Q by the residuals R of a block of its mixtures.

    Their part within its span is as large as the spread of its values. The rest is its error, which
    has to come down to a `share` of that.
    """
    within = blocks.inner(Q, R)
    error = norm(R - blocks.times(Q, within))
    allowed = share * norm(within)
    if error <= allowed:
        return 0.0
    return math.log10(error / allowed) if allowed else math.inf
