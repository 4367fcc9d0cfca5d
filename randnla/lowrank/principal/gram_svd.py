"""The truncated SVD from the Gram matrix, wherever squaring can be shown to have done no harm."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from attrs import frozen
from numpy.random import Generator
from scipy.special import gammaincinv
from typing_extensions import override

from randnla.classical.dense_svd import small_svd
from randnla.classical.orthogonalization import fast_qr
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import fits_in_memory
from randnla.core.repairs import fall_back
from randnla.core.scaling import norm, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import (
    Array,
    DType,
    MatrixLike,
    RNGLike,
    eps,
    in_double,
    is_single,
    with_precision,
)
from randnla.kernels.blas import quiet_blas
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.krylov.search import ROUNDING, residual_share
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.results import SVDResult, phases, svd_result
from randnla.lowrank.spectral.svd import SVDecomposer, delegate, narrowed
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.scatter import Scatter
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.widened import widened

SQUARES = 4  # n×n arrays in double precision that are held at once

_SINGLE_EPS = eps(np.dtype(np.float32))
_USUAL_LOSS = 2 * _SINGLE_EPS  # of its norm: what a Gram matrix loses along one vector
_MIN_SINGLE_WIDTH = 128  # Narrower bands cost little more in double precision.
_PROBES, _FAILURE_PROBABILITY = 16, 1e-7
_MIN_MIXED_WIDTH = 200  # beyond four times that of the last step, which single precision must earn
_MIN_MIXED_SHARE = 1e-5  # of the largest eigenvalue. Rows with heavy tails make a sample's too low.
_CLOSE = 1e-3  # the least relative gap between eigenvalues at which their vectors are vouched for
_MIN_TAIL = 30  # times its rounding error, for the error of the approximation to be known
_COARSE = 1e3  # times single precision's eps, which a tolerance must exceed for that to be tried
_MIN_MIXED_ASPECT = 8  # Squaring a shorter matrix is too small a part of the work to save on.
_PRODUCT_MARGIN = 10  # by which the rounding of AV must be within `rtol` of the least value
_LEAST_SPARE, _SPARE_SHARE = 8, 5  # spare vectors: so many, or one for each so many wanted
_SAMPLE_FACTOR, _SAMPLE_EXTRA = 3, 64  # rows for each wanted value, and beyond them
_CHANGE_MARGIN = 4  # by which two passes may differ beyond their bounds on rounding
_FEW = 6  # LAPACK is faster for a subset of the eigenvectors, up to one in so many.

_SPOILT = "squaring spoils a wanted value"


class Axes(NamedTuple):
    """What PCA needs of an SVD: no U, but the centre and the norms of the centred data.

    If the scores have been all but made on the way, `scores` finishes them.
    """

    centre: Centre
    norms: Array | None
    s: Array
    Vh: Array
    total: float
    diagnostics: dict[str, Any]
    scores: Callable[[], Array] | None = None


@frozen(kw_only=True)
class GramSVD(SVDecomposer):
    """The eigenvectors of AᴴA, checked: the fastest for a dense matrix with one short side.

    One pass over bands of A forms the Gram matrix, and a second gives U. In `PrincipalComponents`
    the first finds the means too. A is not copied, and may be on disk or on Dask. If the second
    pass shows that it has changed since the first, that raises `OSError`.

    Rounding errors of norm δ in the Gram matrix move each eigenvalue by at most δ, so it is known
    which values are within `rtol`. If a wanted one is not, single precision gives way to double,
    and double to `fallback`. Double-precision data is squared in single too, if it is in memory
    and k is a small part of its width; the second pass then ends the work in double::

        G = AᴴA;  V = its k leading eigenvectors
        QR = AV
        W, s, Zh = the SVD of R;  U = QW;  Vh = Zh·Vᴴ

    Parameters
    ----------
    rtol
        The relative accuracy of each singular value.
    fallback
        Takes over where squaring spoils a wanted value or hides the error, as it does at or beyond
        the rank of A; and for a sparse or matrix-free A. It works to its own tolerance.
    """

    rtol: float = real(1e-3, strict=True)
    fallback: SVDecomposer = component(SVDecomposer, KrylovSVD())

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A, rng = as_operator(A), as_generator(rng)
        cap, tol = check_target(k, tol, A)
        tall = A if A.shape[0] >= A.shape[1] else A.T
        for dtype in self._precisions(tall, cap, tol):
            scatter = Scatter.of(tall, dtype, centre=False)
            # Projecting can double the error of an eigenvalue, and the root halves it.
            if pairs := scatter and _trusted(scatter, tall, cap, tol, self.rtol, rng):
                break
        else:
            scatter = None
            return delegate(fall_back(_SPOILT, self.fallback, of=self), A, k, tol, rng)
        blur = scatter.loss * norm(scatter.G)
        total = float(scatter.G.diagonal().real.sum())
        del scatter
        w, V, truncation, image = pairs
        del pairs
        rounding = _PRODUCT_MARGIN * ROUNDING * eps(A.dtype)
        if not image and self.rtol * math.sqrt(w[-1] / w[0]) < rounding:
            tall = widened(tall)
        with quiet_blas(_shared(tall, len(w))):
            U = blocks.times(*image) if image else tall @ V.astype(tall.dtype)
            del image
            U, R = fast_qr(U)
            _require_unchanged(A, _Expected(w, total, blur), R)
            W, s, Zh = small_svd(R.astype(V.dtype))
            U, Vh = blocks.times(U, W), (Zh @ V.conj().T).astype(tall.dtype)
        U, Vh = (U, Vh) if A.shape[0] >= A.shape[1] else (Vh.T, U.T)
        return narrowed(
            svd_result(U, s, Vh, truncation.rank, truncation.diagnostics(self, A)), A.dtype
        )

    def _for_pca(
        self, X: Operator, k: int | None, tol: float | None, rng: Generator, *, scale: bool
    ) -> Axes | SVDecomposer:
        """Return the axes, if X can be centred on the way; or else what to call once it is."""
        (m, n), (cap, tol) = X.shape, check_target(k, tol, X)
        if m <= n:
            return self
        for dtype in self._precisions(X, cap, tol, centre=True, scale=scale):
            if (scatter := Scatter.of(X, dtype, centre=True)) is None:
                continue
            G, origin, offset, _ = scatter
            lengths = np.sqrt(np.maximum(G.diagonal().real, 0))
            centre, norms = Centre.of_moments(X, origin, offset, lengths, scale=scale)
            if scale:
                G /= centre.divisor
                G /= centre.divisor[:, None]
            A, rtol = Centered(X, centre, norms), 2 * self.rtol / (1 + self.rtol)
            is_mixed = eps(dtype) > eps(X.dtype)
            if pairs := _trusted(scatter, A, cap, tol, rtol, rng, refine=is_mixed):
                signs = phases(pairs.V.T).conj()
                Vh = (pairs.V * signs).conj().T.astype(X.dtype, order="C")
                s, diagnostics = (
                    np.sqrt(pairs.w).astype(centre.divisor.dtype),
                    pairs.truncation.diagnostics(self, A),
                )
                expected = _Expected(
                    pairs.w, float(G.diagonal().real.sum()), scatter.loss * norm(G)
                )
                image = pairs.AV and (pairs.AV[0], pairs.AV[1] * signs)
                scores = partial(_scores, A, Vh, image, expected)
                return Axes(centre, norms, s, Vh, norm(norms), diagnostics, scores)
        return fall_back(_SPOILT, self.fallback, of=self)

    def _precisions(
        self, A: Operator, k: int, tol: float | None, *, centre: bool = False, scale: bool = False
    ) -> Iterator[DType]:
        """Yield the precisions in which squaring a tall A has a chance, the cheaper first."""
        (m, n), double = A.shape, in_double(A.dtype)
        if not (A.stored_entries == m * n and fits_in_memory(SQUARES * n * n, double)):
            return
        single = with_precision(A.dtype, np.dtype(np.float32))
        is_coarse = min(self.rtol, 1 if tol is None else tol**2) > _COARSE * _SINGLE_EPS
        if is_single(A.dtype):
            has_a_chance = is_coarse and n >= _MIN_SINGLE_WIDTH
        else:
            has_a_chance = (
                (is_coarse or (centre and self.rtol > _SINGLE_EPS))
                and (m >= _MIN_MIXED_ASPECT * n and _can_refine(A, k, tol))
                and _sampled_share(A, k, centre=centre, scale=scale) > _MIN_MIXED_SHARE
            )
        yield from [single, double] if has_a_chance else [double]


class _Pairs(NamedTuple):
    """Eigenpairs of AᴴA, where they were cut, and two factors of AV if that has been made."""

    w: Array
    V: Array
    truncation: Truncation
    AV: tuple[Array, Array] | None = None


class _Expected(NamedTuple):
    """What one pass found of AᴴA: its leading eigenvalues, its trace, and a bound on its error."""

    w: Array
    total: float
    blur: float


def _trusted(
    scatter: Scatter,
    A: Operator,
    cap: int,
    tol: float | None,
    rtol: float,
    rng: Generator,
    *,
    refine: bool = False,
) -> _Pairs | None:
    """Return the wanted eigenpairs of AᴴA, if each value is within `rtol` and the tail is known.

    They take a last step on A if told to `refine`, or if single precision leaves a doubt.
    """
    G, loss, n = scatter.G, scatter.loss, A.shape[1]
    if not (total := float(G.diagonal().real.sum())) > 0:
        return None
    has_spares = refine or (loss > _SINGLE_EPS and _can_refine(A, cap, tol))
    w, V = leading_pairs(G, cap + _spare(cap) + 1 if has_spares else cap)
    tails = np.maximum(1 - np.cumsum(w[:cap]) / total, 0)
    bounds = tails + loss
    if cap == n:  # A full basis leaves only the rounding of the factors.
        tails[-1], bounds[-1] = 0, (ROUNDING * eps(A.dtype)) ** 2
    enough = np.flatnonzero(bounds <= (-1 if tol is None else tol**2))
    k = int(enough[0]) + 1 if len(enough) else cap
    is_rank_in_doubt = tol is not None and tol**2 < _MIN_TAIL * loss
    if is_rank_in_doubt or (k < n and tails[k - 1] < _MIN_TAIL * loss):
        return None
    if loss > _SINGLE_EPS and not is_single(A.dtype) and _would_turn_vectors(w, k, rtol):
        return None
    allowance, blur = rtol * w[k - 1], loss * norm(G)
    bearable = max(allowance, (w[k - 1] - w[-1]) / 2) if has_spares else allowance
    # In single precision the usual error is so far below the worst that it is worth a pass.
    if blur > bearable > _SINGLE_EPS * w[0] / 4 and loss > _SINGLE_EPS:
        blur = _measured_blur(G, A, rng)
    if blur > bearable:
        return None
    truncation = Truncation(k, math.sqrt(tails[k - 1]), math.sqrt(bounds[k - 1]), tol)
    if blur <= allowance and not refine:
        return _Pairs(w[:k], V[:, :k].copy(), truncation)
    pairs, error = _refined(A, V[:, :-1], w[-1] + blur, truncation, rng)
    return pairs if (error <= rtol or blur <= allowance) else None


def _would_turn_vectors(w: Array, k: int, rtol: float) -> bool:
    """Tell whether squaring in single precision leaves residuals that are large for the spread."""
    s = np.sqrt(np.maximum(w, 0))
    spread = s[0] - s[min(k, len(s) - 1)]
    # A residual is about the error of the Gram matrix, over its singular value.
    return bool(_USUAL_LOSS * w[0] > residual_share(rtol / 2) * spread * s[k - 1])


def _refined(
    A: Operator, V: Array, beyond: float, truncation: Truncation, rng: Generator
) -> tuple[_Pairs, float]:
    """Take a Rayleigh–Ritz step in one pass, and bound the relative error of what is kept.

    Outside the span of V, AᴴA is at most `beyond`. Let the Ritz values be Θ, the least that is kept
    be η above `beyond`, and the residuals be R. By the Schur complement, each value is then within
    ε = ‖RΘ^−½‖²/η of the truth. Its vector has turned by about ε/g towards another at a relative
    gap of g, and by √(εθ/η) out of the span. Probes that ride with V measure R.
    """
    k, width, probes = truncation.rank, V.shape[1], _probes(len(V), V.dtype, rng)
    with quiet_blas(A.stored_entries):
        Y = A @ np.hstack([V, probes - V @ (V.conj().T @ probes)]).astype(A.dtype)
        H = blocks.inner(Y, Y).astype(V.dtype)
        theta, W = (part[..., ::-1] for part in np.linalg.eigh(H[:width, :width]))
        pairs = _Pairs(theta[:k], V @ W[:, :k], truncation, (Y[:, :width], W[:, :k]))
    if not min(gap := theta[k - 1] - beyond, theta[-1]) > 0:
        return pairs, math.inf
    seen = np.linalg.norm(H[width:, :width] @ W / np.sqrt(theta), 2)
    error = seen**2 / _least_weight(V.dtype) / gap
    rounding = 2 * ROUNDING * eps(A.dtype) * math.sqrt(theta[0] / theta[k - 1])
    return pairs, max(error + rounding, _CLOSE * math.sqrt(error * theta[k - 1] / gap))


def _can_refine(A: Operator, k: int, tol: float | None) -> bool:
    """Tell whether a last step costs less than squaring in double precision would have."""
    is_narrow = A.shape[1] >= _MIN_MIXED_WIDTH + 4 * (k + _spare(k) + _PROBES)
    return is_narrow and tol is None and not A.medium.is_slow


def _scores(
    A: Operator, Vh: Array, image: tuple[Array, Array] | None, expected: _Expected
) -> Array:
    with quiet_blas(_shared(A, len(Vh))):
        scores = blocks.times(*image) if image else A @ Vh.conj().T
    if isinstance(scores, np.ndarray):  # Those on a cluster are not computed until they are used.
        _require_unchanged(A, expected, scores)
    return scores


def _require_unchanged(A: Operator, expected: _Expected, Y: Array) -> None:
    """Refuse a matrix that was not the same in both passes. Y is AV, or its triangular factor.

    The first pass foretells that YᴴY is the diagonal matrix of the eigenvalues.
    """
    if A.medium.is_held:
        return
    w, total, blur = expected
    mismatch = float(np.abs(blocks.inner(Y, Y) - np.diag(w)).max())
    rounding = blur + ROUNDING * eps(A.dtype) * math.sqrt(w[0]) * math.sqrt(total)
    rounding += max(A.shape) * eps(w.dtype) * w[0]  # the worst that a sum down a column can do
    if mismatch > _CHANGE_MARGIN * rounding:
        raise OSError(
            f"{A.name} changed between two passes over it: its Gram matrix moved by at least "
            f"{mismatch / w[0]:.0e} of its norm. A file must not be written to during a call, and "
            "a Dask array must come out the same each time, or be persisted."
        )


def _shared(A: Operator, k: int) -> int | None:
    """Return the entries whose products our threads share: not after BLAS's have just been busy."""
    return A.stored_entries if _FEW * k <= A.shape[1] else None


def _spare(k: int) -> int:
    """Return how many more vectors make a gap between the wanted values and those left out."""
    return max(_LEAST_SPARE, k // _SPARE_SHARE)


def _sampled_share(A: Operator, k: int, *, centre: bool, scale: bool) -> float:
    """Guess the k-th eigenvalue of AᴴA over the first, from a few rows."""
    X = A.rows(np.linspace(0, A.shape[0] - 1, _SAMPLE_FACTOR * k + _SAMPLE_EXTRA).astype(int))
    with np.errstate(all="ignore"):
        X = X - X.mean(axis=0) if centre else X
        X = ratio(X, np.abs(X).max(axis=0 if scale else None))
    if not np.isfinite(X).all():
        return 0.0
    with quiet_blas(A.stored_entries):  # BLAS's threads would spin on into the pass that follows.
        w = np.linalg.eigvalsh(X @ X.conj().T)
    return float(ratio(w[-k], w[-1]))


def leading_pairs(G: Array, k: int) -> tuple[Array, Array]:
    """Return the k largest eigenvalues, descending, and their vectors."""
    n = len(G)
    if _FEW * k <= n:
        # SciPy's BLAS would have to fight the idle threads of NumPy's.
        with suppress(np.linalg.LinAlgError), quiet_blas(SQUARES * G.size):
            w, V = scipy.linalg.eigh(G, subset_by_index=(n - k, n - 1), check_finite=False)
            if len(w) == k:  # In a tight cluster, it can lose count.
                return w[::-1], fast_qr(V[:, ::-1].copy())[0]
    w, V = np.linalg.eigh(G)
    return w[::-1][:k], V[:, ::-1][:, :k]


def _measured_blur(G: Array, A: Operator, rng: Generator) -> float:
    """Bound ‖G − AᴴA‖₂, with high probability, by products in double precision."""
    probes = _probes(len(G), G.dtype, rng)
    return norm(G @ probes - A.gram_product(probes)) / math.sqrt(_least_weight(G.dtype))


def _probes(n: int, dtype: DType, rng: Generator) -> Array:
    return standard_normal(rng, (n, _PROBES), np.dtype(np.float64)).astype(dtype)


def _least_weight(dtype: DType) -> float:
    """Real probes have this much squared weight on a unit vector, or on its larger part."""
    return float(gammaincinv(_PROBES / 2, _FAILURE_PROBABILITY)) * (1 if dtype.kind == "c" else 2)


@cost.register(GramSVD)
def _cost(svd: GramSVD, size: Size) -> float:
    if not size.has_all_entries or not fits_in_memory(3 * size.n**2, in_double(size.dtype)):
        return math.inf
    reading = costs.fetch(size) if size.medium.has_own_moments else costs.fetch_bands(size)
    squaring = reading + costs.gram(size.m, size.n, size.dtype)
    solving = costs.eigh(size.n, in_double(size.dtype))
    return 200 * costs.CALL + squaring + solving + costs.product(size, size.k)
