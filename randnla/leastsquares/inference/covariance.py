"""Blocks of (AᴴA + μI)⁺: from Cholesky, from QR, or from regressions on the other columns.

Each way ends with a small factor R of the Gram matrix. `identification.py` takes it from there.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator

from randnla.backend.blas import quiet_blas
from randnla.backend.triangular import gram_of_product
from randnla.core.budget import give_way
from randnla.core.events import observed
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.types import Array, eps, in_double, is_single
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.direct import direct_workspace, reduced, suitable_threads
from randnla.leastsquares.factoring.gram_factor import pivoted_factor
from randnla.leastsquares.factoring.squaring import (
    QUIET_ORDER,
    SHARED_ASPECT,
    SQUARES,
    filled_in,
    zero_columns,
)
from randnla.leastsquares.factoring.unfactored import column_lengths
from randnla.leastsquares.inference.identification import Whitening
from randnla.leastsquares.inference.row_bands import RowBands, gram_cost
from randnla.leastsquares.problem import System
from randnla.leastsquares.whitening import triangular_factor, whiten_by_cholesky
from randnla.operators import costs
from randnla.operators.base import Operator, panels
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size
from randnla.operators.passes import RowPass, all_rows
from randnla.operators.storage.sparse import sparse_form
from randnla.operators.views.scaled import scaled

_NEGLIGIBLE = 1e-12  # a relative error in a variance that is not worth a pass
_CORRECTABLE = math.sqrt(_NEGLIGIBLE)  # A step of Newton's method squares the error.
_LEAST_SHARE = 0.5  # of the columns, which Cholesky must take for it to beat QR of them all
_BAND_ENTRIES, _BANDS, _BAND_ROWS = 2**17, 16, 4096  # at least; else one in so many rows, up to
_GRADED = 1e3  # the spread of the columns' lengths, from which a solver gets them scaled alike
_ADVICE = "Ask for a few columns."

Solve = Callable[[Operator, Array], LeastSquaresResult]


@frozen
class DirectCovariance:
    """Householder QR of a band of rows at a time. A matrix-free A is first gathered."""

    @observed
    def __call__(self, A: Operator, J: Array, *, mu: float) -> Array:
        m, n = A.shape
        require_memory(_qr_workspace(A), in_double(A.dtype), f"QR of a {m}×{n} matrix", _ADVICE)
        if A.stored_entries is None:
            A = as_operator(A.toarray(), name=A.name)
        system = _in_double(A, mu)
        with suitable_threads(system):
            R = reduced(system)[0]
        return Whitening.of(R, column_norms(R), system.cutoff).covariance(J, mu)

    def cost(self, A: Operator, mu: float) -> float:
        """Return what it should take."""
        m, n = A.shape
        dtype = in_double(A.dtype)
        if not fits_in_memory(_qr_workspace(A), dtype):
            return math.inf
        rows = m + n if mu else m
        factoring = costs.qr(max(rows, n), min(rows, n), dtype)
        inverting = costs.flops(2 * n * n * min(rows, n), dtype)
        return costs.dense_copy(Size.of(A)) + factoring + inverting


@frozen
class NormalCovariance:
    """Cholesky on AᴴA, corrected by one more pass if squaring has lost digits that matter.

    Dependent columns are projected out of A itself. If the rest is too ill conditioned to square,
    `DirectCovariance` takes over.
    """

    @observed
    def __call__(self, A: Operator, J: Array, *, mu: float) -> Array:
        n = A.shape[1]
        require_memory(SQUARES * n * n, in_double(A.dtype), f"A {n}×{n} Gram matrix", _ADVICE)
        system = _in_double(A, mu)
        whitening = _whitening_by_squaring(system)
        error = math.inf if whitening is None else eps(system.dtype) * whitening.sensitivity()
        if whitening is None or error > _CORRECTABLE:
            give_way(self, "A is too ill conditioned to square")
            return DirectCovariance()(A, J, mu=mu)
        if error > _NEGLIGIBLE:
            whitening = _corrected(whitening, system, J)
        return whitening.covariance(J, mu)

    def cost(self, A: Operator, mu: float) -> float:
        """Return what it should take. Without a ridge, a wide A is too far from full rank."""
        m, n = A.shape
        dtype = in_double(A.dtype)
        if (m < n and not mu) or not fits_in_memory(SQUARES * n * n, dtype):
            return math.inf
        return costs.CALL + gram_cost(A) + 2 * costs.cholesky(n, dtype)


@frozen
class PartialCovariance:
    """Regress the chosen columns on the others, and factor the residuals: nothing n×n is formed.

    Their Gram matrix is the Schur complement whose inverse is the block. The errors of the
    regressions are orthogonal to the true residuals, so they enter only to second order.

    References
    ----------
    Frisch and Waugh (1933). Partial time regressions as compared with individual trends.
    Lovell (1963). Seasonal adjustment of economic time series and multiple regression analysis.
    """

    @observed
    def __call__(self, A: Operator, J: Array, *, mu: float, solve: Solve, rng: Generator) -> Array:
        """`solve` minimises with the penalty μ."""
        system = _in_double(A, mu)
        others, units = _other_columns(A, J, column_lengths(A, rng), may_scale=not mu)

        def regressed(B: Array) -> tuple[Array, Array]:
            # The solver sees the precision of the entries, by which it judges their rank.
            X = np.asarray(solve(others, B.astype(A.dtype, copy=False)).x, system.dtype)
            return X, np.asarray(others.residual(X, B)[0])

        B = np.asarray(A.columns(J), system.dtype)
        X, Z = regressed(B)
        lengths = column_lengths(others, rng)[:, None]
        if is_single(A.dtype) and not mu:
            # A sparse solver in single precision drops directions far above our cutoff. So correct
            # in double, unless the step is so long that it fits only the rounding of the entries.
            step = np.asarray(solve(others, Z).x, system.dtype)
            gain = column_norms(np.asarray(others @ step))
            X = X + step * (gain > system.cutoff * column_norms(lengths * step))
            Z = np.asarray(others.residual(X, B)[0])
        R = triangular_factor(np.vstack([Z, system.delta * X]) if mu else Z, system.delta)

        # Rounding errors in the residuals go with the terms that were summed, and not with Z.
        fitted_terms = column_norms(lengths * X)
        terms = np.hypot(np.hypot(column_norms(B), fitted_terms), system.delta)
        s = np.linalg.svdvals(ratio(R, terms))
        could_be_solvers_error = (system.cutoff < s) & (s < eps(A.dtype) ** (1 / 3))
        if not mu and could_be_solvers_error.any():
            R = triangular_factor(regressed(Z)[1], 0.0)
        whitening = Whitening.of(R, terms, system.cutoff)
        return whitening.covariance(np.arange(len(J)), mu, units[:, None] * X)

    def cost(self, A: Operator, count: int, solving: float) -> float:
        """Return what so many columns should take, given the cost of their regressions."""
        m, n = A.shape
        dtype = in_double(A.dtype)
        if not fits_in_memory(SQUARES * (m + n) * count, dtype):
            return math.inf
        return solving + 2 * costs.fused_pass(Size.of(A), count) + costs.qr(m + count, count, dtype)


def _in_double(A: Operator, mu: float) -> System:
    system = System.as_given(A, mu, A.dtype)
    return system.widened_for(math.inf, 0) or system


def _qr_workspace(A: Operator) -> int:
    m, n = A.shape
    gathered = m * n if A.stored_entries is None else 0
    return gathered + direct_workspace(max(m, n), n)


def _whitening_by_squaring(system: System) -> Whitening | None:
    A = system.data
    m, n = A.shape
    # On our threads, NumPy's are not left spinning while SciPy's factor. But each holds squares.
    with quiet_blas(A.stored_entries if m >= SHARED_ASPECT * n else None):
        G = RowBands(A).gram_matrix()
    with quiet_blas(max(A.stored_entries or 0, SQUARES * G.size) if n <= QUIET_ORDER else None):
        W = whiten_by_cholesky(G, system.delta, system.cutoff)
        if W is not None:
            lengths = np.hypot(np.sqrt(G.diagonal().real), system.delta)
            W *= lengths[:, None]
            return Whitening(W, W[:, :0], lengths)
        if A.medium.is_slow or A.medium.has_own_moments:
            return None
        is_zero = zero_columns(G, A, system.delta)
        factor = pivoted_factor(A, filled_in(G, is_zero), system.delta, _LEAST_SHARE)
        if factor is None:
            return None
        R = factor[0][:, np.argsort(factor[1])]
        R[:, is_zero] = 0
        return Whitening.of(R, column_norms(R), system.cutoff)


def _corrected(whitening: Whitening, system: System, J: Array) -> Whitening:
    """Make TW orthonormal by products with T itself, in the directions that rows J of W draw on."""
    W = whitening.W
    if 2 * len(J) < W.shape[1] and not whitening.N[J].any():
        W = W @ np.linalg.qr(W[J].conj().T).Q
    K = _gram_of_product(system, W / whitening.lengths[:, None])
    # K is within 1e-6 of I, so this is its inverse square root to twelve digits.
    return whitening._replace(W=1.5 * W - W @ K / 2)


def _gram_of_product(system: System, X: Array) -> Array:
    """Return (TX)ᴴ(TX)."""
    A = system.data
    m, n = A.shape
    if A.stored_entries == m * n:
        gram = gram_of_product(X) if X.shape[1] == n else partial(_gram_of_few, X)
        height = max(_BAND_ENTRIES // n, min(m // _BANDS, _BAND_ROWS))
        K = A.run_pass(RowPass(lambda band, _: (None, gram(all_rows(band))), height=height))[1]
        K = np.triu(K) + np.triu(K, 1).conj().T
    else:
        products = [A.gram_product(X[:, start:stop]) for start, stop in panels((m, X.shape[1]))]
        K = X.conj().T @ np.hstack(products)
    if system.delta:
        ridge = system.delta * X
        K += ridge.conj().T @ ridge
    return np.asarray(K)


def _gram_of_few(X: Array, band: Array) -> Array:
    """Keep to NumPy's BLAS, as its threads and SciPy's would fight if they took turns."""
    Z = band @ X
    return np.asarray(Z.conj().T @ Z)


def _other_columns(
    A: Operator, J: Array, lengths: Array, *, may_scale: bool
) -> tuple[Operator, Array]:
    """Return A without the columns J, or with zeros for them; and what each was multiplied by."""
    is_other = np.ones(A.shape[1], bool)
    is_other[J] = False
    units = is_other.astype(float)
    seen = lengths[is_other & (lengths > 0)]
    is_scaled = may_scale and seen.max(initial=0) > _GRADED * seen.min(initial=np.inf)
    if is_scaled:
        units *= unit_scale(lengths, A.dtype)
    form = sparse_form(A) if Size.of(A).is_sparse else None
    if form is None or form.v.any():
        return scaled(A, columns=units), units
    S = form.scaled(1.0, units).S if is_scaled else form.S
    return as_operator(S[:, is_other].astype(A.dtype, copy=False), name=A.name), units[is_other]
