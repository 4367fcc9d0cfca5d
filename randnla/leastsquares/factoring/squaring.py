"""The factor of AᴴA, made in the cheapest precision that can be shown to resolve it.

`gram_precision` chooses a precision from a sample of rows, and `by_squaring` tries it and then the
higher ones. What they make is the inverse factor W. Its *defect* is ‖I − WᴴTᴴTW‖: the share of the
error that a correction by WWᴴ leaves, which is about eps·κ².
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaincinv

from randnla.backend.blas import quiet_blas
from randnla.core.scaling import column_norms, norm
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, eps, in_double, is_single, with_precision
from randnla.leastsquares.factoring.centred import SINGLE_WIDTH, Features
from randnla.leastsquares.factoring.gram_factor import pivoted_cholesky, pivoted_factor
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.problem import System
from randnla.leastsquares.whitening import factor_of_gram, most_for_cholesky, whiten_by_cholesky
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.scatter import Scatter
from randnla.operators.views.composite import Preconditioned

GLANCE_ASPECT = 24  # rows for each column, from which a sample costs little beside the whole
SQUARES = 5  # n×n arrays that are held at once
SHARED_ASPECT = 12  # rows for each column, from which four squares are a third of A
QUIET_ORDER = 2000  # up to which a factor is made on one thread

_SINGLE = np.dtype(np.float32)
_PASS = 22  # flops of double precision that take as long as a pass over an entry
_VECTOR = 6  # and as each vector in that pass
_MOST_DEFECT = 0.05  # beyond which the corrections would be too many
_USUAL_DEFECT = 0.01  # over eps·κ², for the κ of a sample
_PROBES = 4
_PROBING_STEPS = 4
_FAILURE_PROBABILITY = 1e-7
_USUAL_LOSS = 256  # eps: more in a `Scatter` shows that centring has cancelled digits
_SURE_LOSS = 0.25  # rounding errors over the least eigenvalue, below which no defect is measured
_LEAST_SAMPLE = 200  # rows, however few the columns
_LEAST_SHARE = 0.75  # of the columns, which Cholesky must take for it to beat QR of them all
_POWER_STEPS = 8  # They find a norm to within a few percent.


class Squared(NamedTuple):
    """An inverse factor, and its defect if that is known to be much."""

    estimator: FactorEstimator
    defect: float = 0.0


def gram_precision(system: System, sides: int | None) -> DType | None:
    """Choose the dtype in which to square the data; or ``None``, if none has a chance.

    Single precision halves the cost of AᴴA, but calls for more passes with the right-hand `sides`.
    If those are not known, it is used only where it needs no more.
    """
    data = system.data
    own = system.dtype
    double = in_double(system.dtype)
    if isinstance(data, Features) and data.squared_in is not None:
        return data.squared_in
    m, n = data.shape
    may_round = _has_wide_bands(data) and not data.medium.is_slow

    # A strong ridge bounds the condition number by ‖T‖_F/δ, which a few rows show.
    if sides is not None and may_round and system.delta and not is_single(own):
        lengths = column_norms(sampled_rows(data, _LEAST_SAMPLE)) * math.sqrt(m / _LEAST_SAMPLE)
        condition = norm(np.hypot(lengths, system.delta)) / system.delta
        if _is_worth_more_passes(system, condition, sides):
            return with_precision(own, _SINGLE)

    # Otherwise it is estimated by the factor of a sample, if that costs little.
    if m < GLANCE_ASPECT * n or data.stored_entries is None:
        return own
    G = _gram_of_sample(system)
    with quiet_blas(m * n if n <= QUIET_ORDER else None):
        W = whiten_by_cholesky(G, system.delta) if G.size else G
        if W is None:
            return double if is_single(own) or _has_few_dependences(G, system) else None
        W = _lengths(G, system)[:, None] * W
        if is_single(own) and spectral_norm(W) < most_for_cholesky(own):
            return own

    if sides is not None and may_round and _is_worth_more_passes(system, norm(W), sides):
        return with_precision(own, _SINGLE)
    return double


def _has_wide_bands(A: Operator) -> bool:
    """Tell whether A can be squared in single precision by bands, whose sum is kept in double."""
    m, n = A.shape
    return bool(A.stored_entries == m * n and n >= SINGLE_WIDTH)


def _is_worth_more_passes(system: System, condition: float, sides: int) -> bool:
    """Tell whether a Gram matrix in single precision saves more than its corrections cost."""
    own = system.dtype
    double = in_double(system.dtype)
    defect = max(eps(_SINGLE), _USUAL_DEFECT * eps(_SINGLE) * condition * condition)
    if defect > _MOST_DEFECT:
        return False
    unit = max(eps(double), eps(own) / max(1, condition))
    more_passes = corrections_for(defect, unit) - 1
    one_pass = _PASS * own.itemsize / double.itemsize + _VECTOR * sides
    return more_passes * one_pass < system.data.shape[1] / 3


def corrections_for(defect: float, unit: float) -> int:
    """Count the corrections that reach `unit`, if each multiplies the error by `defect`."""
    return math.ceil(math.log(unit) / math.log(max(defect, unit)))


def by_squaring(system: System, dtype: DType, sides: int | None, rng: Generator) -> Squared | None:
    """Factor TᴴT in `dtype`, or failing that in a higher precision."""
    # Bands in single precision are added up in double, which resolves more than their own would.
    is_banded = is_single(dtype) and _has_wide_bands(system.data)
    if is_banded:
        squared = _by_single_precision(system, sides, rng)
        if squared is not None:
            return squared

    # The system's own precision is next, unless that is single and has failed or was passed over.
    if not is_single(system.dtype) or (is_single(dtype) and not is_banded):
        squared = _by_own_precision(system)
        if squared is not None:
            return squared

    wider = system.widened_for(math.inf, SQUARES * system.data.shape[1] ** 2)
    return None if wider is None else _by_own_precision(wider)


def _by_own_precision(system: System) -> Squared | None:
    """Square in the dtype of the system, and factor unless that lost too many digits."""
    m, n = system.data.shape
    # On our threads, NumPy's are not left spinning while SciPy's factor. But each holds squares.
    with np.errstate(all="ignore"), quiet_blas(m * n if m >= SHARED_ASPECT * n else None):
        G = system.data.gram_matrix(system.dtype)

    W = whitener_of_gram(G, system.data, system.delta, system.cutoff)
    if W is None and system.is_widened and np.isfinite(G).all():
        # The square of what single precision can resolve is still resolved in double.
        W = system.whitener(factor_of_gram(G, system.delta))
    elif W is None and _may_project(system):
        W = _by_pivoting(G, system)
    if W is None:
        return None

    lengths = _lengths(G, system)
    squared = Squared(FactorEstimator(system, W, lengths))
    if system.data.stored_entries == m * n or not W.size:
        return squared

    # Other storage adds its terms one by one, and what that loses could pass for a singular value.
    most_loss = system.longest_sum * eps(system.dtype)
    if most_loss * spectral_norm(lengths[:, None] * W) ** 2 < _SURE_LOSS:
        return squared
    if _measured_defect(squared.estimator, as_generator(0)) <= _MOST_DEFECT:
        return squared
    return None


def whitener_of_gram(G: Array, A: Operator, delta: float, cutoff: float = 0.0) -> Array | None:
    """Do as `whiten_by_cholesky` does, but leave out the columns of A that are zero."""
    # Only large factors outlast the threads that NumPy leaves spinning, which would fight SciPy's.
    entries = max(A.stored_entries or 0, SQUARES * G.size)
    with quiet_blas(entries if len(G) <= QUIET_ORDER else 0):
        is_zero = zero_columns(G, A, delta)
        W = whiten_by_cholesky(filled_in(G, is_zero), delta, cutoff)
    if W is None or not is_zero.any():
        return W
    return W[:, ~is_zero]


def zero_columns(G: Array, A: Operator, delta: float) -> Array:
    """Tell which columns of [A; δI] are zero. If any squares have only underflowed, say none."""
    is_zero = (G.diagonal() == 0) & (delta == 0)
    if not is_zero.any():
        return is_zero
    z = standard_normal(as_generator(0), (len(G), 1), A.dtype) * is_zero[:, None]
    return is_zero & (blocks.norm(A @ z) == 0)


def filled_in(G: Array, is_zero: Array) -> Array:
    """Give each zero column a direction of its own, which a factor then keeps apart."""
    return G + np.diag(is_zero) if is_zero.any() else G


def _may_project(system: System) -> bool:
    """Tell whether dependent columns are cheap to project out of the data, and to hold."""
    data = system.data
    medium = system.medium
    is_here = not (medium.is_slow or medium.has_own_moments)
    return is_here and data.stored_entries == math.prod(data.shape) and not is_single(system.dtype)


def _by_pivoting(G: Array, system: System) -> Array | None:
    """Whiten by Cholesky on most columns, and QR on the few that all but depend on those."""
    is_zero = zero_columns(G, system.data, system.delta)
    with quiet_blas(system.data.stored_entries if len(G) <= QUIET_ORDER else None):
        factor = pivoted_factor(system.data, filled_in(G, is_zero), system.delta, _LEAST_SHARE)
        if factor is None:
            return None
        R, J = factor
        R[:, is_zero[J]] = 0
        return system.whitener(R)[np.argsort(J)]


def _has_few_dependences(G: Array, system: System) -> bool:
    """Tell whether Cholesky with pivots takes enough of the columns for `_by_pivoting` to pay."""
    if not _may_project(system):
        return False
    pivoted = pivoted_cholesky(G, system.delta)
    return pivoted is not None and pivoted.rank >= _LEAST_SHARE * len(G)


def _by_single_precision(system: System, sides: int | None, rng: Generator) -> Squared | None:
    """Square dense data in single precision.

    Rounding errors could pass for a singular value. Unless the least is well above them, products
    in double precision have to show that TW is nearly orthonormal.
    """
    data = system.data
    single = with_precision(system.dtype, _SINGLE)
    if isinstance(data, Features):
        scatter = data.scatter(single)
    elif isinstance(system.matrix, Features):
        scatter = system.matrix.scatter_of_samples(single)
    else:
        scatter = Scatter.of(data, single, centre=False)
    if scatter is None:
        return None
    W = whitener_of_gram(scatter.G, data, system.delta)
    if W is None or not W.size:
        return None

    with quiet_blas(data.stored_entries):
        lengths = _lengths(scatter.G, system)
        condition = spectral_norm(lengths[:, None] * W)
        # Bands may have been squared more precisely than was asked.
        defect = eps(single) * condition**2 if scatter.loss >= eps(single) else 0.0

        # Data in single precision stays in it, if that leaves three digits.
        cancellation = max(1, scatter.loss / (_USUAL_LOSS * eps(single)))
        is_resolved = condition * math.sqrt(cancellation) < most_for_cholesky(single)
        if is_single(system.dtype) and is_resolved:
            return Squared(FactorEstimator(system, W.astype(system.dtype), lengths), defect)

        # Otherwise the residuals are in double. A bound on the rounding errors may vouch for W.
        system = system.widened_for(math.inf, SQUARES * W.size) or system
        if is_single(system.dtype):
            return None
        estimator = FactorEstimator(system, W, lengths)
        units = np.where(lengths > 0, lengths, 1)
        unit_diagonal = scatter.G / units
        unit_diagonal /= units[:, None]
        if scatter.loss * norm(unit_diagonal) * condition**2 < _SURE_LOSS:
            return Squared(estimator, defect)

        # If not, probes must. But with so many sides, a pass costs more than squaring in double.
        if _VECTOR * (sides or 0) > len(W):
            return None
        defect = _measured_defect(estimator, rng)
    return Squared(estimator, defect) if defect <= _MOST_DEFECT else None


def _gram_of_sample(system: System) -> Array:
    """Estimate the Gram matrix from a few rows, in double precision."""
    m, n = system.data.shape
    sample = sampled_rows(system.data, max(2 * n, _LEAST_SAMPLE))
    sample = sample.astype(in_double(system.dtype), copy=False)
    is_seen = sample.any(axis=0)
    if not is_seen.all():  # A rare feature is no sign of dependence.
        sample = sample[:, is_seen]
    # A thread of BLAS that woke for so little would spin all through the pass that follows.
    with np.errstate(all="ignore"), quiet_blas(m * n):
        G = blocks.inner(sample, sample)
        G *= m / len(sample)
    return G


def _measured_defect(estimator: FactorEstimator, rng: Generator) -> float:
    """Estimate ‖D‖ for D = I − WᴴTᴴTW by power iteration, once that shows it to be below 1/2."""
    F = Preconditioned(estimator.T, estimator.W, None)
    Z = standard_normal(rng, (estimator.rank, _PROBES), np.dtype(np.float64)).astype(F.dtype)
    # Real probes all but surely have this weight on the real or imaginary part of a unit vector.
    weight = math.sqrt(gammaincinv(_PROBES / 2, _FAILURE_PROBABILITY))

    # So if ‖D‖ were 1/2 or more, ‖DᵏZ‖ would stay above weight/2ᵏ.
    for step in range(1, _PROBING_STEPS + 1):
        before = norm(Z)
        Z = Z - F.gram_product(Z)
        defect = norm(Z) / before
        if defect > _MOST_DEFECT:
            break
        if norm(Z) < weight / 2**step:
            return defect
    return math.inf


def spectral_norm(W: Array) -> float:
    """Estimate it from below, to within a few percent, by power iteration."""
    Z = standard_normal(as_generator(0), (W.shape[1], _PROBES), W.dtype)
    for _ in range(_POWER_STEPS):
        Z = np.linalg.qr(W.conj().T @ (W @ Z)).Q
    return float(np.linalg.svdvals(W @ Z).max(initial=0))


def _lengths(G: Array, system: System) -> Array:
    return np.hypot(np.sqrt(G.diagonal().real.clip(0), dtype=float), system.delta)


def sampled_rows(A: Operator, count: int) -> Array:
    """Read a sample of the rows: evenly spread, unless that would take a pass."""
    count = min(count, A.shape[0])
    last = count - 1 if A.medium.is_slow else A.shape[0] - 1
    return A.rows(np.linspace(0, last, count).round().astype(np.intp))
