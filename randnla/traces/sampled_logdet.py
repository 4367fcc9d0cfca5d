"""A log-determinant as tr log of a definite matrix, with bad scaling taken out first."""

import math
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.random import Generator
from typing_extensions import override

from randnla.core.checks import check_count
from randnla.core.results import Deferred, amended
from randnla.core.scaling import unit_scale
from randnla.core.streams import as_generator, draw_key
from randnla.core.types import Array, RNGLike
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.storage.kernel_matrix import KernelMatrix
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.hermitian import Gram
from randnla.operators.views.sums import Sum, combination
from randnla.traces.determinants import balance
from randnla.traces.quadrature import QuadratureEstimate, SpectralDensity, with_spectrum
from randnla.traces.samples import BATCH
from randnla.traces.slq import SLQ

_GRADED = 2**10  # Scales that spread less than this cost few steps, and are left alone.
_ROUGH_MATVECS = 512  # about what quadrature takes on a well-conditioned matrix
_LEAST_MATVECS = 5  # one for the scale of A, and a step of two probes on AᴴA

# A loop holds its last result while it makes the next. A list of results must not hold a copy of
# every matrix, so beyond these the spectrum does not wait.
_MOST_DENSE_COPIES = 2
_dense_copies: WeakSet[Operator] = WeakSet()


def sampled_logdet(
    estimator: SLQ,
    A: Operator,
    view: Operator,
    psd: bool,
    matvecs: int | None,
    tol: float | None,
    rng: Generator,
) -> QuadratureEstimate:
    """Estimate log det A or, without `psd`, log|det A| from AᴴA, by products with a `view` of A."""
    # Scaling changes the spectrum, so that of A itself takes a short run with part of the budget.
    aside = None if matvecs is None else min(matvecs // 4, _ROUGH_MATVECS)
    can_spare = aside is None or aside >= _LEAST_MATVECS
    scales = _scales(A, psd) if can_spare else None
    if scales is None:
        return _trace_of_log(estimator, view, psd, 0.0, matvecs, tol, rng)

    if matvecs and aside:
        matvecs -= aside
    shift = float(np.log(scales, dtype=np.float64).mean(axis=1).sum())
    B = _Equilibrated(view, *scales)
    estimate = _trace_of_log(estimator, B, psd, shift, matvecs, tol, rng)
    return with_rough_spectrum(estimate, view, psd, aside, rng)


def _trace_of_log(
    estimator: SLQ,
    B: Operator,
    psd: bool,
    shift: float,
    matvecs: int | None,
    tol: float | None,
    rng: Generator,
) -> QuadratureEstimate:
    """Estimate log|det B| − n·shift. The shift goes inside f, so that `tol` is relative to that."""
    if psd:
        return estimator(B, lambda x: np.log(x) - shift, matvecs=matvecs, tol=tol, rng=rng)

    # log|det B| = ½ tr log BᴴB
    B, scale = safely_scaled(B, rng)
    shift += math.log(scale)

    def f(x: Array) -> Array:
        # A benign matrix can have a singular value of 10⁻¹⁰⁰⁰, so no floor may be assumed here.
        return np.where(x > 0, np.log(x) / 2 - shift, -np.inf)

    estimate = estimator(Gram(B), f, matvecs=_gram_budget(matvecs), tol=tol, rng=rng)
    return amended(estimate, matvecs=2 * estimate.matvecs + 1)


def with_rough_spectrum(
    estimate: Estimate,
    A: Operator,
    psd: bool,
    matvecs: int | None,
    rng: Generator,
    *,
    may_copy: bool = False,
) -> QuadratureEstimate:
    """Add the spectrum of A, or without `psd` of AᴴA, to an estimate that was made without it.

    It can cost more than the factors did. So it waits until it is read, beside a copy of A, if A
    is sparse or a kernel matrix, or we `may_copy` it densely.
    """
    products = min(matvecs or _ROUGH_MATVECS, _ROUGH_MATVECS)
    key = draw_key(rng)[0]
    spectrum: Any
    copy = _own_copy(A, may_be_dense=may_copy)
    if copy is not None:
        spectrum = Deferred(partial(_rough_spectrum, copy, psd, products, key))
    else:
        spectrum = _rough_spectrum(A, psd, products, key)
        products = spectrum.matvecs if psd else 2 * spectrum.matvecs + 1
    return with_spectrum(amended(estimate, matvecs=estimate.matvecs + products), spectrum)


def _own_copy(A: Operator, *, may_be_dense: bool) -> Operator | None:
    """Return a copy that the user cannot change, or ``None`` if that would hold too much."""
    if isinstance(A, KernelMatrix):  # It has its own copy of the points.
        return A
    entries = sparse_entries(A)
    if entries is not None:
        return as_operator(entries.copy(), name=A.name)
    if isinstance(A, Sum) and not may_be_dense:
        terms = [(weight, _own_copy(term, may_be_dense=False)) for weight, term in A.terms]
        if any(term is None for _, term in terms):
            return None
        return combination(terms)
    if not may_be_dense or len(_dense_copies) >= _MOST_DENSE_COPIES:
        return None
    copy = as_operator(A.toarray(), name=A.name)
    _dense_copies.add(copy)
    return copy


def _rough_spectrum(A: Operator, psd: bool, matvecs: int, rng: RNGLike) -> SpectralDensity:
    slq = SLQ(steps=matvecs // BATCH if matvecs == _ROUGH_MATVECS else None)
    rng = as_generator(rng)
    if psd:
        return slq.spectrum(A, matvecs=matvecs, rng=rng)
    return slq.spectrum(Gram(safely_scaled(A, rng)[0]), matvecs=_gram_budget(matvecs), rng=rng)


def _gram_budget(matvecs: int | None) -> int | None:
    """Return the products with AᴴA that are left when one with A has found its scale."""
    if matvecs is None:
        return None
    return (check_count(matvecs, "matvecs", _LEAST_MATVECS) - 1) // 2


def _scales(A: Operator, psd: bool) -> tuple[Array, Array] | None:
    """Return factors for the rows and the columns, if they are cheap to find and would matter."""
    if psd:
        if not A.has_cheap_diagonal:
            return None
        d = A.diagonal().real
        if not d.min() > 0:
            return None
        rows = columns = unit_scale(np.sqrt(d), A.dtype)
    else:
        S = sparse_entries(A, may_be_full=True)
        if S is None:
            return None
        with np.errstate(all="ignore"):
            rows, columns = balance(S)

    spread = np.ptp(np.log([rows, columns]), axis=1).sum()
    return (rows, columns) if spread >= math.log(_GRADED) else None


class _Equilibrated(Operator):
    """diag(rows)·A·diag(columns), known only by its products."""

    def __init__(self, A: Operator, rows: Array, columns: Array) -> None:
        super().__init__(A.dtype, A.shape, A.name)
        self._A = A
        self._left = rows[:, None]
        self._right = columns[:, None]

    @override
    def product(self, X: Array) -> Array:
        return np.asarray(self._left * self._A.product(self._right * X))

    @override
    def adjoint_product(self, Y: Array) -> Array:
        return np.asarray(self._right * self._A.adjoint_product(self._left * Y))
