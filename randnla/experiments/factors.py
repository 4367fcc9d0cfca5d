"""Reading any result that approximates a matrix as a product of two factors."""

from typing import Any

import numpy as np

from randnla.applications.dmd import DMDResult
from randnla.classical.pivoting import ColumnSelector
from randnla.classical.span import Span
from randnla.core.checks import as_array
from randnla.core.types import Array
from randnla.lowrank.one_pass.one_sided import OneSidedSVDResult
from randnla.lowrank.qb.range_finders import RangeFinder
from randnla.lowrank.results import LowRankResult
from randnla.operators.base import Operator, densified


def factors_of(algorithm: object, result: Any, A: Operator) -> tuple[Array, Array] | None:
    """Return L and R with A ≈ LR, or ``None`` if the result is no approximation of A."""
    if isinstance(result, LowRankResult):
        return result.factors()
    if isinstance(result, OneSidedSVDResult):
        Vh = as_array(result.Vh, "Vh")
        return A @ Vh.conj().T, Vh
    if isinstance(result, DMDResult):
        return _projection(A, Span(as_array(result.modes, "modes")).Q)
    if isinstance(algorithm, RangeFinder):
        return _projection(A, result)
    if isinstance(algorithm, ColumnSelector):
        return _projection(A, Span(A.columns(result)).Q)
    factors = _of_tuple(result, A)
    if factors is None or (factors[0].shape[0], factors[1].shape[1]) != A.shape:
        return None
    return factors


def form_of(result: Any) -> str:
    """Spell a tuple of arrays with M for a matrix, v for a vector, and J for indices."""
    if not isinstance(result, tuple) or not all(getattr(x, "ndim", 0) in (1, 2) for x in result):
        return ""
    return "".join("M" if x.ndim == 2 else "J" if "int" in str(x.dtype) else "v" for x in result)


def _projection(A: Operator, Q: Array) -> tuple[Array, Array]:
    Q = A.medium.adopt(Q, "Q")
    return Q, (A.H @ Q).conj().T


def _of_tuple(result: Any, A: Operator) -> tuple[Array, Array] | None:
    """Know a plain tuple by its form, whoever returned it."""
    form = form_of(result)
    if not form:
        return None
    first, *rest = map(densified, result)
    match form, [as_array(part, "a factor") for part in rest]:
        case "MM", [R]:
            return first, R
        case "MvM", [s, Vh]:
            return first, s[:, None] * Vh
        case "MMM", [T, Vh]:
            return first, T @ Vh
        case "MMJ", [R, J]:
            return first, R[:, np.argsort(J)]
        case "vM", [V]:
            return V, as_array(first, "w")[:, None] * V.conj().T
        case "MJ", _:
            return A.columns(rest[0]), first
        case "JMJ", [U, _]:
            return A.columns(first), U @ A.rows(rest[1])
    return None
