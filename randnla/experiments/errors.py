"""The error of any algorithm's result, by one yardstick for each kind of problem."""

import math
from typing import Any

import numpy as np

from randnla.classical.pivoting import ColumnSelector
from randnla.classical.span import Span
from randnla.core.checks import as_array
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array
from randnla.factorizations.base import PivotedQRResult, QRResult
from randnla.factorizations.utv import UTVResult
from randnla.lowrank.column_id import ColumnID
from randnla.lowrank.cur import CURDecomposer
from randnla.lowrank.evd import EVDecomposer
from randnla.lowrank.oblique import ObliqueProjector
from randnla.lowrank.one_sided import OneSidedSVDResult
from randnla.lowrank.pca import PCAResult
from randnla.lowrank.qb import QBDecomposer
from randnla.lowrank.range_finders import RangeFinder
from randnla.lowrank.results import LowRankResult
from randnla.lowrank.svd import SVDecomposer
from randnla.norms.estimate import Estimate
from randnla.norms.residual import FrobeniusGauge
from randnla.operators.base import Operator
from randnla.operators.sweeps import Sweep


def default_error(algorithm: object, result: Any, A: Operator, arguments: tuple[Any, ...]) -> float:
    """Return the error that `compare` documents."""
    if (factors := _factors(algorithm, result, A)) is not None:
        return _distance(A, *factors)
    if isinstance(result, PCAResult):
        return math.sqrt(max(1 - float(result.explained_variance_ratio.sum()), 0))
    if isinstance(result, Estimate):
        return norm(np.ravel(result.stderr)) / (norm(np.ravel(result.value)) or 1)
    if getattr(result, "backward_error", None) is not None:
        return float(np.max(result.backward_error))
    if getattr(result, "residual_norm", None) is not None and arguments:
        b = np.reshape(arguments[0], (A.shape[0], -1))
        return float(ratio(result.residual_norm, column_norms(b)).max())
    return float(getattr(result, "error", math.nan))


def _factors(algorithm: object, result: Any, A: Operator) -> tuple[Array, Array] | None:
    """Return L and R of a low-rank approximation, even one that came as a plain tuple."""
    if isinstance(result, LowRankResult):
        return result._factors()
    if isinstance(result, OneSidedSVDResult):
        return A @ result.Vh.conj().T, result.Vh
    if isinstance(result, QRResult | PivotedQRResult):
        return result.Q, result.R[:, np.argsort(getattr(result, "J", range(A.shape[1])))]
    if isinstance(result, UTVResult):
        return result.U, result.T @ result.Vh
    if isinstance(algorithm, SVDecomposer) or _is_svd(result, A):
        return result[0], result[1][:, None] * result[2]
    match algorithm:
        case EVDecomposer():
            return result[1], result[0][:, None] * result[1].conj().T
        case QBDecomposer() | ObliqueProjector():
            return result[0], result[1]
        case ColumnID():
            return A.columns(result[1]), result[0]
        case CURDecomposer():
            return A.columns(result[0]), result[1] @ A.rows(result[2])
        case RangeFinder() | ColumnSelector():
            Q = result if isinstance(algorithm, RangeFinder) else Span(A.columns(result)).Q
            return Q, (A.H @ Q).conj().T
    return None


def _is_svd(result: Any, A: Operator) -> bool:
    if not isinstance(result, tuple) or len(result) != 3 or np.ndim(result[1]) != 1:
        return False
    (m, n), k = A.shape, len(result[1])
    return (np.shape(result[0]), np.shape(result[2])) == ((m, k), (k, n))


def _distance(A: Operator, L: Any, R: Any) -> float:
    """Exact for a dense matrix. Any other gets the same probes each time."""
    L = A._as_block(L, "the left factor")
    R = as_array(R, "the right factor")
    if A.stored_entries != A.shape[0] * A.shape[1]:
        return FrobeniusGauge(A, as_generator(0), precise=True).measure(L, R).error

    def of_band(band: Operator, _: slice, rows: Array) -> tuple[None, Array]:
        entries = band._entries()
        return None, np.array([norm(entries - rows @ R), norm(entries)])

    missed, total = A._sweep(Sweep(of_band, (L,), np.hypot, height=1 + 2**20 // A.shape[1]))[1]
    return float(missed / (total or 1))
