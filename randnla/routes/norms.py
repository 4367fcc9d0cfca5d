"""The routes of `norm` and `cond`."""

import math
from functools import partial

from attrs import frozen

from randnla.core.algorithm import Algorithm
from randnla.core.calls import is_stopped
from randnla.core.errors import supervised, warn_unconverged
from randnla.core.memory import fits_in_memory
from randnla.core.streams import as_generator
from randnla.core.types import RNGLike, Sparse, eps, in_double
from randnla.leastsquares.sparse_gram import is_cheap_to_square, squaring_work
from randnla.norms.direct import DirectNorm
from randnla.norms.estimate import Estimate, NormEstimator
from randnla.norms.frobenius import FrobeniusNorm
from randnla.norms.schatten import SchattenNorm
from randnla.norms.spectral import SURE, SpectralNorm
from randnla.operators.base import Operator
from randnla.operators.storage.sparse import sparse_entries
from randnla.preconditioning.costs import SLIGHT_TIME, SOLVE_TIME, step_time
from randnla.preconditioning.fill import estimate_fill
from randnla.routes import costs
from randnla.routes.base import STALLED, UNALLOCATED, Because, FirstConverged, OnMemoryError, Route
from randnla.routes.costs import has_room
from randnla.systems.condition import NOISE, SINGULAR, ConditionNumber

_PROBES = 128  # for a Frobenius norm within 6% of itself, as one standard error, on any spectrum
# The shorter sides up to which a Gram matrix beats Lanczos: of a very tall matrix, and a square.
_GRAM_TALL, _GRAM_SQUARE = 900, 600
# The shorter side up to which LAPACK's singular values beat quadrature.
_SVD_SIDE = 1500
# Up to this side and size, quadrature would take more products than a dense copy of any storage.
_TINY_SIDE, _TINY_ENTRIES = 512, 2**19
_SVD_WORK = 12  # times n³: the singular values of a triangle, at the speed of a product
_FIRST_PROBES, _MOST_PROBES = 48, 256  # The leading directions are among the first.
_LEAST_STEPS = 16

_SVD_COND_WORK = 4e8  # mn², up to which LAPACK's singular values beat factors and Lanczos
_DENSE_TIME = 2e-11  # seconds for a flop of a dense factorisation
_SQUARING_TIME = 10e-9  # seconds for a product of two entries in a sparse AᴴA
_SOLVES = 100  # vectors that Lanczos on an inverse usually takes
# A step of bidiagonalisation takes as long as three of CG, and a trial gets a quarter of the time.
_TRIAL_STEP = 12
_FEWEST_STEPS = 100  # Hardly any matrix is certified sooner.
_QR_SQUARES = 12  # n×n arrays that an R factor takes
_QUICK_QR = 3000  # columns, up to which it takes seconds
_DEAR_SQUARING = 8  # Where AᴴA is dear, each nonzero is taken to cost n/8 products.
_UNRESOLVED = "it left the least singular value in doubt"


def norm_route(A: Operator, p: float) -> Route:
    """Choose an estimator of the Schatten p-norm, and LAPACK after it if a dense copy fits."""
    m, n = sorted(A.shape, reverse=True)
    fits = has_room(A, m * n + 2 * n * n)
    can_factor = fits and costs.is_dense(A)
    algorithm: NormEstimator
    if p == 2:
        algorithm = FrobeniusNorm(probes=_PROBES) if A.stored_entries is None else DirectNorm(p=2)
    elif p == math.inf:
        is_narrow = n <= _GRAM_TALL - (_GRAM_TALL - _GRAM_SQUARE) * n / m
        algorithm = DirectNorm() if can_factor and is_narrow else SpectralNorm()
    else:
        is_tiny = n <= _TINY_SIDE and m * n <= _TINY_ENTRIES
        is_cheap = is_tiny or (can_factor and n <= _SVD_SIDE)
        algorithm = DirectNorm(p=p) if is_cheap else _quadrature(A, p, has_fallback=fits)
    reason = "that is cheap" if isinstance(algorithm, DirectNorm) else "it is large, or implicit"
    route, direct = Because(reason, algorithm), DirectNorm(p=None if p == math.inf else p)
    return FirstConverged(route, Because(STALLED, direct)) if fits else route


def _quadrature(A: Operator, p: float, *, has_fallback: bool) -> SchattenNorm:
    """If LAPACK can take over, allow the first probes only the depth that costs as much as it."""
    (m, n), full = sorted(A.shape, reverse=True), SchattenNorm(p=p)
    work = costs.qr(m, n, A.dtype) + _SVD_WORK * n**3
    steps = max(_LEAST_STEPS, int(work / costs.fused_pass(A, _FIRST_PROBES, A.dtype)))
    if not has_fallback or steps >= full.steps:
        return full
    return SchattenNorm(p=p, steps=steps, probes=_MOST_PROBES)


def cond_route(A: Operator, rtol: float) -> Route:
    """Choose LAPACK's SVD if that is quick; and else factors, Lanczos, or both in turn."""
    m, n = sorted(A.shape, reverse=True)
    by = partial(ConditionNumber, rtol=rtol)
    is_held = costs.has_all_entries(A) and not A.medium.is_slow
    if m * n * n <= _SVD_COND_WORK and (is_held or m * n <= _TINY_ENTRIES):
        # Factors resolve what is only badly scaled.
        finer = Because(_UNRESOLVED, by(method="lu" if m == n else "qr"))
        return FirstConverged(Because("it is small", by(method="svd")), finer)
    factors, steps = _factors(A, by)
    if factors is None:
        return Because("its factors would not fit in memory", by(method="lanczos"))
    if steps < _FEWEST_STEPS:
        return factors
    trial = by(method="lanczos", maxiter=min(int(steps), by().maxiter))
    return UnlessSingular(Because("that may cost less than factors", trial), factors)


def _factors(A: Operator, by: partial[ConditionNumber]) -> tuple[Route | None, float]:
    """Return a route by factors, if any fit, and how many steps of Lanczos to try before it."""
    (m, n), S = sorted(A.shape, reverse=True), None if A.medium.is_slow else sparse_entries(A)
    has_qr = fits_in_memory(_QR_SQUARES * n * n, in_double(A.dtype))
    fallback = "qr" if has_qr and (S is None or n <= _QUICK_QR or m == n) else "lanczos"
    if m == n:
        method, fits, time = "lu", has_room(A, 3 * n * n), _DENSE_TIME * n**3
    else:
        method = "qr" if A.stored_entries is None else "cholesky"
        fits, time = has_qr, 2 * _DENSE_TIME * n**3
    if S is not None:
        time = _sparse_time(
            S.T.tocsr() if S.shape[0] < S.shape[1] else S, time if fits else math.inf
        )
        fits, steps = (
            time < math.inf,
            0 if time <= SLIGHT_TIME else time / (_TRIAL_STEP * step_time(A)),
        )
    elif costs.has_all_entries(A):
        steps = 0
    else:  # It has first to be read by products, or as dearly.
        steps = n / 2
    route: Route = Because("its factors fit in memory", by(method=method, fallback=fallback))
    by_qr = Because(STALLED, by(method="qr"))
    if has_qr and fallback == "lanczos":
        route = UnlessSingular(route, by_qr)
    if S is not None:  # The size of sparse factors is only an estimate.
        lanczos = Because(UNALLOCATED, by(method="lanczos"))
        route = OnMemoryError(route, UnlessSingular(lanczos, by_qr) if has_qr else lanczos)
    return route if fits else None, steps


def _sparse_time(S: Sparse, dense_time: float) -> float:
    """Estimate the seconds to factor S, or SᴴS if it is tall, and to solve with the factors."""
    (m, n), squaring = S.shape, 0.0
    if m > n:
        squaring = _SQUARING_TIME * squaring_work(S)
        if not is_cheap_to_square(S, rival=m * n * n):
            return dense_time + _SQUARING_TIME * S.nnz * n / _DEAR_SQUARING
        if n <= _QUICK_QR:  # The pattern is not worth finding.
            return dense_time + squaring
        S = (abs(S).T @ abs(S)).tocsr()
    fill = estimate_fill(S, is_definite=m > n)
    time = fill.time + _SOLVES * SOLVE_TIME * fill.entries
    return squaring + (min(time, dense_time) if m > n else time)


@frozen
class UnlessSingular(Algorithm):
    """One route, and another if that leaves κ in doubt although it may be far from 1/eps."""

    first: Route
    otherwise: Route

    def __call__(self, A: Operator, *, rng: RNGLike) -> Estimate:
        with supervised():
            fit: Estimate = self.first(A, rng=(rng := as_generator(rng)))
        if fit.converged or is_stopped():
            return fit
        if fit.value * NOISE * eps(in_double(A.dtype)) < 1:
            return self.otherwise(A, rng=rng)
        warn_unconverged(
            f"cond can certify only that κ is at least {fit.interval(SURE)[0]:.3g}. {SINGULAR}"
        )
        return fit
