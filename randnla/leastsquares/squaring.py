"""The factor of AᴴA, made in the cheapest precision that can be shown to resolve it."""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

from randnla.core.scaling import norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, eps, in_double, is_single, with_precision
from randnla.kernels.blas import quiet_blas
from randnla.leastsquares.backward_error import FactorEstimator
from randnla.leastsquares.centred import SINGLE_WIDTH, Features
from randnla.leastsquares.problem import System
from randnla.leastsquares.whitening import factor_of_gram, most_for_cholesky, whiten_by_cholesky
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.scatter import Scatter
from randnla.operators.views.composite import Preconditioned

GLANCE_ASPECT = 24  # rows for each column, from which a sample costs little beside the whole
SQUARES = 5  # n×n arrays that are held at once

_SHARED_ASPECT = 12  # rows for each column, from which four squares are a third of A
_SINGLE = np.dtype(np.float32)
_PASS, _VECTOR = 22, 6  # A pass over an entry, and each vector in it, in flops of double precision.
_MOST_DEFECT = 0.05  # in WᴴTᴴTW = I, beyond which the corrections would be too many
_USUAL_DEFECT = 0.01  # over eps·κ², for the κ of a sample
_PROBES, _PROBING_STEPS, _FAILURE_PROBABILITY = 4, 4, 1e-7
_SURE_LOSS = 0.25  # rounding errors over the least eigenvalue, below which no defect is measured
_LEAST_SAMPLE = 200  # rows, however few the columns
_POWER_STEPS = 8  # They find a norm to within a few percent.


def gram_precision(system: System, sides: int | None) -> DType | None:
    """Choose the dtype in which to square the data; or ``None``, if none has a chance.

    Single precision halves the cost of AᴴA, but calls for more passes with the right-hand `sides`.
    If those are not known, it is used only where it needs no more.
    """
    data, own, double = system.data, system.dtype, in_double(system.dtype)
    if isinstance(data, Features) and data.squared_in is not None:
        return data.squared_in
    m, n = data.shape
    if m < GLANCE_ASPECT * n or data.stored_entries is None:
        return own
    if (W := _whitener_of_sample(system)) is None:
        return double if is_single(own) else None
    if is_single(own) and _spectral_norm(W) < most_for_cholesky(own):
        return own
    defect = max(eps(_SINGLE), _USUAL_DEFECT * eps(_SINGLE) * norm(W) ** 2)
    if sides is None or defect > _MOST_DEFECT or data.stored_entries != m * n or n < SINGLE_WIDTH:
        return double
    unit = max(eps(double), eps(own) / max(1, norm(W)))
    more_passes = corrections_for(defect, unit) - 1
    cost = more_passes * (_PASS * own.itemsize / double.itemsize + _VECTOR * sides)
    return with_precision(own, _SINGLE) if cost < n / 3 and not data.medium.is_slow else double


def corrections_for(defect: float, unit: float) -> int:
    """Count the corrections that reach `unit`, if each multiplies the error by `defect`."""
    return math.ceil(math.log(unit) / math.log(max(defect, unit)))


def by_own_precision(system: System) -> FactorEstimator | None:
    """Square in the dtype of the system, and factor unless that lost too many digits."""
    m, n = system.data.shape
    # On our threads, NumPy's are not left spinning while SciPy's factor. But each holds squares.
    with np.errstate(all="ignore"), quiet_blas(m * n if m >= _SHARED_ASPECT * n else None):
        G = system.data.gram_matrix(system.dtype)
    with quiet_blas(max(m * n, SQUARES * G.size)):
        W = whiten_by_cholesky(G, system.delta, system.cutoff)
    if W is None and system.is_widened and np.isfinite(G).all():
        # The square of what single precision can resolve is still resolved in double.
        W = system.whitener(factor_of_gram(G, system.delta))
    if W is None:
        return None
    lengths = _lengths(G, system)
    estimator = FactorEstimator(system, W, lengths)
    if system.data.stored_entries == m * n or not W.size:
        return estimator
    # Other storage adds its terms one by one, and what that loses could pass for a singular value.
    most_loss = system.longest_sum * eps(system.dtype)
    if most_loss * _spectral_norm(lengths[:, None] * W) ** 2 < _SURE_LOSS:
        return estimator
    return estimator if _measured_defect(estimator, as_generator(0)) <= _MOST_DEFECT else None


def by_single_precision(system: System, rng: Generator) -> tuple[FactorEstimator, float] | None:
    """Square dense data in single precision. Return the estimator, and ‖I − WᴴTᴴTW‖ roughly.

    Rounding errors could pass for a singular value. Unless the least is well above them, products
    in double precision have to show that TW is nearly orthonormal.
    """
    data, single = system.data, with_precision(system.dtype, _SINGLE)
    if isinstance(data, Features):
        scatter = data.scatter(single)
    else:
        scatter = Scatter.of(data, single, centre=False)
    with quiet_blas(data.stored_entries):
        if scatter is None or (W := whiten_by_cholesky(scatter.G, system.delta)) is None:
            return None
        lengths = _lengths(scatter.G, system)
        size = _spectral_norm(lengths[:, None] * W)
        if is_single(system.dtype):
            is_sure = size < most_for_cholesky(single)
        else:
            is_sure = (
                scatter.loss * norm(scatter.G / lengths / lengths[:, None]) * size**2 < _SURE_LOSS
            )
        if is_sure:
            return FactorEstimator(system, W.astype(system.dtype), lengths), eps(single) * size**2
        system = system.widened_for(math.inf, SQUARES * W.size) or system
        estimator = FactorEstimator(system, W, lengths)
        defect = math.inf if is_single(system.dtype) else _measured_defect(estimator, rng)
    return (estimator, defect) if defect <= _MOST_DEFECT else None


def _whitener_of_sample(system: System) -> Array | None:
    """Whiten a few rows in double precision, with their columns scaled to unit length."""
    m, n = system.data.shape
    rows = _glanced_rows(system.data, min(max(2 * n, _LEAST_SAMPLE), m))
    sample = system.data.rows(rows).astype(in_double(system.dtype), copy=False)
    if not (is_seen := sample.any(axis=0)).all():  # A rare feature is no sign of dependence.
        sample = sample[:, is_seen]
    with np.errstate(all="ignore"), quiet_blas(sample.size):
        G = blocks.inner(sample, sample) * (m / len(rows))
        W = whiten_by_cholesky(G, system.delta) if G.size else G
    return None if W is None else _lengths(G, system)[:, None] * W


def _measured_defect(estimator: FactorEstimator, rng: Generator) -> float:
    """Estimate ‖D‖ for D = I − WᴴTᴴTW by power iteration, once that shows it to be below 1/2."""
    F = Preconditioned(estimator.T, estimator.W, None)
    Z = standard_normal(rng, (estimator.rank, _PROBES), np.dtype(np.float64)).astype(F.dtype)
    # Real probes all but surely have this weight on the real or imaginary part of a unit vector.
    weight = math.sqrt(gammaincinv(_PROBES / 2, _FAILURE_PROBABILITY))
    for step in range(1, _PROBING_STEPS + 1):
        before, Z = norm(Z), Z - F.gram_product(Z)
        if (defect := norm(Z) / before) > _MOST_DEFECT:
            break
        if norm(Z) < weight / 2**step:
            return defect
    return math.inf


def _spectral_norm(W: Array) -> float:
    """Estimate it from below, to within a few percent, by power iteration."""
    Z = standard_normal(as_generator(0), (W.shape[1], _PROBES), W.dtype)
    for _ in range(_POWER_STEPS):
        Z = np.linalg.qr(W.conj().T @ (W @ Z)).Q
    return float(np.linalg.svdvals(W @ Z).max(initial=0))


def _lengths(G: Array, system: System) -> Array:
    return np.hypot(np.sqrt(G.diagonal().real.clip(0), dtype=float), system.delta)


def _glanced_rows(A: Operator, count: int) -> Array:
    """Choose rows for a glance at the matrix: spread out, unless that would take a pass."""
    last = count - 1 if A.medium.is_slow else A.shape[0] - 1
    return np.linspace(0, last, count).round().astype(np.intp)
