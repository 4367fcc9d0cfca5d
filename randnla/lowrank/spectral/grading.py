"""Singular values that a few huge columns or rows have hidden, even in double precision.

A timestamp in nanoseconds is 1e15 times as wide as its neighbours, and rounding at its scale blots
them out. But if j columns dwarf the rest by a factor g, the values after the j-th are those of the
rest projected away from them, to a relative 1/g². So they stay as they are when those columns are
shrunk, as long as a good part of the gap is left.
"""

import math
from collections.abc import Callable

import numpy as np

from randnla.classical.dense_svd import direct_rounding
from randnla.classical.orthogonalization import fast_qr
from randnla.core.calls import is_stopped
from randnla.core.scaling import ratio, unit_scale
from randnla.core.types import Array, in_double
from randnla.lowrank.results import SVDResult, svd_result
from randnla.lowrank.spectral.svd import DIRECT_RTOL, narrowed
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.blocks.basis import Basis
from randnla.operators.views.scaled import scaled
from randnla.operators.views.widened import widened

_GAP = 1e5  # what is left of it: the values move by 1e-10, and rounding costs them about as much
_LEAST_GAIN = 16  # in the allowance for rounding, to be worth another SVD
_CLIFF = 0.1 / DIRECT_RTOL  # Such columns leave a drop of ten times this, even down to rounding.

Decompose = Callable[[Operator], SVDResult]


def resolved(svd: Decompose, A: Operator) -> SVDResult:
    """Return ``svd(A)``, at a fixed rank, with any hidden values from a second call."""
    result = svd(A)
    s = result.s.astype(np.float64)
    floor = direct_rounding(max(A.shape), in_double(A.dtype)) / DIRECT_RTOL * s[0]
    if s[-1] >= floor or not result.converged or is_stopped():
        return result

    # Grading shows as a steep drop after some value that is itself clear of rounding.
    if not ((s[:-1] >= floor) & (s[:-1] > _CLIFF * s[1:])).any():
        return result

    # Shrink the columns, or else the rows, that cause it, and decompose again.
    for by_rows in (False, True):
        norms = column_norms(A.T if by_rows else A)
        if norms is None:
            continue
        weights = _shrinking(norms, s[s >= floor])
        if weights is not None:
            sides = {"rows" if by_rows else "columns": weights}
            rest = resolved(svd, scaled(widened(A), **sides))
            return narrowed(_spliced(result, rest, weights, by_rows=by_rows), A.dtype)
    return result


def column_norms(A: Operator) -> Array | None:
    """Return the norms of the columns of a matrix, if they take only one pass and can be held."""
    if not A.medium.holds(A.shape[1]):
        return None
    with np.errstate(all="ignore"):
        deviations = A.deviations(np.zeros(A.shape[1], A.dtype))
    return None if deviations is None else deviations[1]


def _shrinking(norms: Array, s: Array) -> Array | None:
    """Return weights that narrow the widest gap between the values `s` and the columns beyond."""
    order = np.argsort(-norms)
    # The norm of all the columns after the first j, for each j.
    beyond = np.hypot.accumulate(norms[order][::-1])[::-1][1 : len(s) + 1]
    gaps = ratio(s[: len(beyond)], beyond)
    gap = gaps.max(initial=0)
    if not _GAP * _LEAST_GAIN < gap < math.inf:
        return None
    weights = np.ones(len(norms))
    weights[order[: gaps.argmax() + 1]] = unit_scale(gap / _GAP, weights.dtype)
    return weights


def _spliced(first: SVDResult, rest: SVDResult, weights: Array, *, by_rows: bool) -> SVDResult:
    """Take a triplet from `first` for each row or column that was shrunk, others from `rest`."""
    j = int(np.sum(weights < 1))

    def joined(leading: Array, trailing: Array, *, was_shrunk: bool) -> Array:
        leading = leading[:, :j].astype(trailing.dtype)
        trailing = trailing[:, j:]
        if was_shrunk:  # Projecting would add errors that the huge entries then magnify.
            return blocks.join(leading, fast_qr(weights[:, None] * np.asarray(trailing))[0])
        return blocks.join(leading, Basis.of(leading).project_out(trailing))

    U = joined(first.U, rest.U, was_shrunk=by_rows)
    Vh = joined(first.Vh.T, rest.Vh.T, was_shrunk=not by_rows).T
    s = np.concatenate([first.s[:j], rest.s[j:]])
    diagnostics = {"error": first.error, "norm": first.norm, "converged": rest.converged}
    diagnostics |= {"iterations": first.iterations + rest.iterations, "algorithm": first.algorithm}
    return svd_result(U, s, Vh, len(s), diagnostics)
