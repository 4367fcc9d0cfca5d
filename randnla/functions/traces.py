"""`trace`, `diag`, `logdet` and `spectral_density`."""

import math

import numpy as np

from randnla.core.checks import check_count, check_tolerance
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.events import observed
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.functions import costs
from randnla.functions.log import chosen
from randnla.norms.estimate import Estimate
from randnla.operators.base import Operator
from randnla.operators.hermitian import Gram, as_hermitian, as_square, check_semidefinite
from randnla.operators.views import Budgeted, tamed
from randnla.traces.base import DirectDiag, DirectTrace
from randnla.traces.exchangeable import HutchinsonDiag, XDiag, XNysTrace, XTrace
from randnla.traces.hutchinson import AdaptiveHutchPP
from randnla.traces.matrix_function import Function, MatrixFunction, check_function
from randnla.traces.quadrature import SpectralDensity
from randnla.traces.slq import SLQ, DeflatedSLQ
from randnla.traces.spectral_sums import DirectLogdet, DirectSpectralSum, dense_function

_STORED = "its entries are stored"
_BUDGET = "that suits the budget of products, and the tolerance"
_SMALL, _LARGE = "LAPACK is as cheap as the products", "it is too large for LAPACK"
_USUAL_MATVECS = 1000  # about what quadrature takes by default


@observed
def trace(
    A: MatrixLike,
    f: Function | None = None,
    *,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = False,
    rng: RNGLike = None,
) -> Estimate:
    """Estimate tr A, or tr f(A) for a Hermitian A, with an interval that covers the whole error.

    The trace of a stored matrix is exact, and answers only for the entries that it reads. So is
    that of f(A), from a dense copy, if A is small.

    Parameters
    ----------
    A
        A square array, sparse matrix or `~scipy.sparse.linalg.LinearOperator`.
    f
        A real function that works on arrays, such as ``np.exp``.
    matvecs
        The most products with A. With neither this nor `tol`, it takes 100, or with `f` about 50
        Lanczos runs.
    tol
        The 95% interval is to lie within this relative distance of the value.
    psd
        Take A to be positive semidefinite. That allows a better estimator, and a plainly negative
        Rayleigh quotient raises.
    rng
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    Estimate
        It converts with ``float()``, and has ``interval(level)``.
    """
    A = as_square(A)
    if f is not None:
        is_roomy = matvecs is None or check_count(matvecs, "matvecs") >= 1500
        quadrature = _quadrature(A, matvecs, DeflatedSLQ() if is_roomy else SLQ())
        estimate = quadrature(A, f, matvecs=matvecs, tol=tol, rng=rng)
        if psd:
            check_semidefinite(estimate.spectrum.nodes, A)
        return estimate
    if A._has_cheap_diagonal:
        return _checked_signs(
            A, psd, chosen(DirectTrace(), A, _STORED)(A, matvecs=matvecs, tol=tol)
        )
    # The exchangeable estimators keep every product, and work as the cube of their number.
    most = (math.inf if tol else 100) if matvecs is None else check_count(matvecs, "matvecs")
    is_few = 4 <= most <= min(600, 2**25 / A.shape[0])
    estimator = (XNysTrace() if psd else XTrace()) if is_few else AdaptiveHutchPP()
    return chosen(estimator, A, _BUDGET)(A, matvecs=matvecs, tol=tol, rng=rng)


@observed
def diag(
    A: MatrixLike,
    f: Function | None = None,
    *,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = False,
    rng: RNGLike = None,
) -> Estimate:
    """Estimate the diagonal of A, or of f(A), with the arguments of `trace`.

    Each entry has its own interval, and `tol` is in the 2-norm. The diagonal of a stored matrix is
    exact, and answers only for the entries that it reads. So is that of f(A), from a dense copy, if
    A is small.
    """
    A, tol = as_square(A), check_tolerance(tol)
    is_few = matvecs is None or 4 <= check_count(matvecs, "matvecs") <= 600
    if f is None:
        if A._has_cheap_diagonal:
            return _checked_signs(
                A, psd, chosen(DirectDiag(), A, _STORED)(A, matvecs=matvecs, tol=tol)
            )
        estimator = XDiag(psd=True) if psd and is_few and not tol else HutchinsonDiag()
        return chosen(estimator, A, _BUDGET)(A, matvecs=matvecs, tol=tol, rng=rng)
    f = _guarded(check_function(f), A, psd)
    if _is_small(A, matvecs, 1000):
        whole, cost = dense_function(A, f, matvecs)
        return chosen(DirectDiag(), A, _SMALL)(whole, tol=tol)._with(matvecs=cost)
    rng, counted = as_generator(rng), Budgeted(A)
    # Four products go to the check of symmetry.
    room = None if matvecs is None else check_count(matvecs, "matvecs", 20) - 4
    steps = 1000 if room is None else min(int(1.5 * math.sqrt(room)), room // 4)
    accuracy = max(min(1e-6, (tol or 1) / 100), 100 * eps(A.dtype))
    fA = MatrixFunction(as_hermitian(counted, rng), f, accuracy, steps)
    with supervised():  # The intervals allow for products that were cut short.
        estimate = chosen(HutchinsonDiag() if tol else XDiag(), A, _BUDGET)(
            fA, matvecs=room and room // steps, tol=tol, rng=rng
        )
    if not estimate.converged:
        warn_unconverged(
            f"diag missed tol={tol:.1e}; its intervals still hold. Raise matvecs or tol."
        )
    return estimate._with(matvecs=counted.matvecs)


@observed
def logdet(
    A: MatrixLike,
    *,
    matvecs: int | None = None,
    tol: float | None = None,
    psd: bool = True,
    rng: RNGLike = None,
) -> Estimate:
    """Estimate log det A for a positive definite A, with the arguments of `trace`.

    It runs `SLQ`, or `DirectLogdet` on a dense copy if A is small. With ``psd=False`` it is
    log|det A|; `SLQ` then works on AᴴA, which squares the condition number.
    """
    A = as_square(A)
    if _is_small(A, matvecs, 3000):
        return chosen(DirectLogdet(psd=bool(psd)), A, _SMALL)(A, matvecs=matvecs, tol=tol)
    if psd:
        return chosen(SLQ(), A, _LARGE)(A, np.log, matvecs=matvecs, tol=tol, rng=rng)
    rng = as_generator(rng)
    pairs = None if matvecs is None else (check_count(matvecs, "matvecs", 5) - 1) // 2
    B, scale = tamed(A, rng)
    estimate = chosen(SLQ(), A, _LARGE)(
        Gram(B), lambda x: np.log(x) / 2 - math.log(scale), matvecs=pairs, tol=tol, rng=rng
    )
    return estimate._with(matvecs=2 * estimate.matvecs + 1)


@observed
def spectral_density(
    A: MatrixLike, *, matvecs: int | None = None, rng: RNGLike = None
) -> SpectralDensity:
    """Estimate the distribution of the eigenvalues of a Hermitian matrix.

    By default it takes 32 probes to a depth of 64. A small matrix gets its eigenvalues, from a
    dense copy. The result has ``density(x)``, ``count(low, high)`` and ``trace(f)``.
    """
    A = as_square(A)
    return _quadrature(A, matvecs, SLQ(), dense_order=2500).spectrum(A, matvecs=matvecs, rng=rng)


def _quadrature(
    A: Operator, matvecs: int | None, usual: SLQ | DeflatedSLQ, dense_order: int = 1000
) -> DirectSpectralSum | SLQ | DeflatedSLQ:
    if _is_small(A, matvecs, dense_order if costs.is_dense(A) else 1000):
        return chosen(DirectSpectralSum(), A, _SMALL)
    return chosen(usual, A, _LARGE)


def _is_small(A: Operator, matvecs: int | None, dense_order: int) -> bool:
    """Tell whether LAPACK is as cheap as the products would be."""
    n = A.shape[0]
    budget = (
        _USUAL_MATVECS if matvecs is None else min(check_count(matvecs, "matvecs"), dense_order)
    )
    return n <= (dense_order if costs.is_dense(A) else budget)


def _checked_signs(A: Operator, psd: bool, estimate: Estimate) -> Estimate:
    if psd:
        check_semidefinite(A.diagonal().real, A)
    return estimate


def _guarded(f: Function, A: Operator, psd: bool) -> Function:
    """Have `f` refuse plainly negative Ritz values, if A is to be semidefinite."""

    def guarded(x: Array) -> Array:
        check_semidefinite(x, A)
        return np.asarray(f(x))

    return guarded if psd else f
