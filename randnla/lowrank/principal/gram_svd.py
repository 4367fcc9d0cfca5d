"""The truncated SVD from the Gram matrix, wherever squaring can be shown to have done no harm."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.dense_evd import leading_pairs_cost
from randnla.classical.dense_svd import small_svd
from randnla.classical.orthogonalization import unmultiplied_qr
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import fits_in_memory
from randnla.core.repairs import fall_back
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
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
from randnla.lowrank.krylov.search import ROUNDING
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.sample_gram import SampleGram
from randnla.lowrank.principal.trust import (
    SINGLE_EPS,
    Pairs,
    can_refine,
    can_solve_in_single,
    is_rough,
    trusted_pairs,
)
from randnla.lowrank.results import SVDResult, phases, svd_result
from randnla.lowrank.spectral.svd import SVDecomposer, delegate, narrowed
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.scatter import Scatter
from randnla.operators.squares import THREADED_ORDER
from randnla.operators.storage.dense import uncompiled
from randnla.operators.views.centered import Centered, Centre
from randnla.operators.views.widened import widened

SQUARES = 4  # n×n arrays in double precision that are held at once

_MIN_SINGLE_WIDTH = 128  # Narrower bands cost little more in double precision.
_MIN_MIXED_SHARE = 1e-5  # of the largest eigenvalue. Rows with heavy tails make a sample's too low.
_COARSE = 1e3  # times single precision's eps, which a tolerance must exceed for that to be tried
_MIN_MIXED_ASPECT = 8  # Squaring a shorter matrix is too small a part of the work to save on.
_PRODUCT_MARGIN = 10  # by which the rounding of AV must be within `rtol` of the least value
_DIAGONAL = 8  # eps times the largest value: the most that Av may differ from σu
_SAMPLE_FACTOR, _SAMPLE_EXTRA = 3, 64  # rows for each wanted value, and beyond them
_CHANGE_MARGIN = 4  # by which two passes may differ beyond their bounds on rounding

_MEMORY_SHARE = 0.4  # of A, or of a file's budget: the most that the squares may take
_START = 130 * costs.CALL  # the interpreter's share
_SQUARE_ENTRY = 25e-9  # the cost of the fresh memory and the copies, for each entry of AᴴA

_SINGLE = np.dtype(np.float32)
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
    """The eigenvectors of AᴴA, checked: the fastest for a dense A with a short side or a high rank.

    One pass over bands of A forms the Gram matrix of the shorter side, and a second gives U. In
    `PrincipalComponents` the first finds the means too. Small integers, such as pixels, counts and
    genotypes, are squared exactly at the speed of single precision. A is not copied, and may be on
    disk or on Dask. If the second pass shows that it has changed, that raises `OSError`.

    Rounding errors of norm δ in the Gram matrix move each eigenvalue by at most δ, so it is known
    which values are within `rtol`. If a wanted one is not, single precision gives way to double,
    and double to `fallback`. Double-precision data is squared in single too, if it is in memory
    and k is a small part of its width; the second pass then ends the work in double. For
    single-precision data with a flat spectrum, the eigenproblem stays in single as well::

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
        is_tall = A.shape[0] >= A.shape[1]
        tall = uncompiled(A if is_tall else A.T)
        pairs = self._uncentred_pairs(tall, cap, tol, rng)
        if pairs is None:
            return delegate(fall_back(_SPOILT, self.fallback, of=self), A, k, tol, rng)
        diagnostics = pairs.truncation.diagnostics(self, A)
        U, s, Vh = _triplets(tall, pairs, self.rtol)
        del pairs
        if not is_tall:
            U, Vh = Vh.T, U.T
        return narrowed(svd_result(U, s, Vh, len(s), diagnostics), A.dtype)

    def _uncentred_pairs(
        self, A: Operator, cap: int, tol: float | None, rng: Generator
    ) -> Pairs | None:
        for dtype in self._precisions(A, cap, tol, _sampled_rows):
            scatter = Scatter.of(A, dtype, centre=False)
            if scatter is None:
                continue
            # Projecting can double the error of an eigenvalue, and the root halves it.
            pairs = trusted_pairs(scatter.G, scatter.loss, A, cap, tol, self.rtol, rng)
            if pairs is not None or not is_rough(scatter.loss):
                return pairs
        return None

    def _for_pca(
        self, X: Operator, k: int | None, tol: float | None, rng: Generator, *, scale: bool
    ) -> Axes | SVDecomposer:
        """Return the axes, if X can be centred on the way; or else what to call once it is."""
        cap, tol = check_target(k, tol, X)
        is_tall = X.shape[0] > X.shape[1]
        if not is_tall and X.medium.has_own_moments:
            return self
        find = self._tall_axes if is_tall else self._wide_axes
        axes = find(uncompiled(X), cap, tol, rng, scale)
        return fall_back(_SPOILT, self.fallback, of=self) if axes is None else axes

    def _tall_axes(
        self, X: Operator, cap: int, tol: float | None, rng: Generator, scale: bool
    ) -> Axes | None:
        """The eigenvectors of the covariance are the axes."""
        sample = partial(_sampled_rows, centred_along=0, scale=scale)
        rtol = 2 * self.rtol / (1 + self.rtol)  # of a variance
        for dtype in self._precisions(X, cap, tol, sample, always_refines=True):
            scatter = Scatter.of(X, dtype, centre=True)
            if scatter is None:
                continue
            G, origin, offset, loss = scatter
            lengths = np.sqrt(np.maximum(G.diagonal().real, 0))
            centre, norms = Centre.of_moments(X, origin, offset, lengths, scale=scale)
            if scale:
                G /= centre.divisor
                G /= centre.divisor[:, None]
            A = Centered(X, centre, norms)
            is_mixed = is_rough(loss) and not is_single(X.dtype)
            pairs = trusted_pairs(G, loss, A, cap, tol, rtol, rng, refine=is_mixed)
            if pairs is not None:
                signs = phases(pairs.V.T).conj()
                Vh = (pairs.V * signs).conj().T.astype(X.dtype, order="C")
                s = np.sqrt(pairs.w).astype(centre.divisor.dtype)
                if pairs.AV is not None:
                    pairs = pairs._replace(AV=(pairs.AV[0], pairs.AV[1] * signs))
                diagnostics = pairs.truncation.diagnostics(self, A)
                scores = partial(_scores, A, Vh, pairs)
                return Axes(centre, norms, s, Vh, norm(norms), diagnostics, scores)
            if not is_rough(loss):
                break
        return None

    def _wide_axes(
        self, X: Operator, cap: int, tol: float | None, rng: Generator, scale: bool
    ) -> Axes | None:
        """The eigenvectors of the samples' inner products give the axes, by a second pass."""
        sample = partial(_sampled_rows, centred_along=1, scale=scale)
        for dtype in self._precisions(X.T, cap, tol, sample, scales_rows=scale):
            samples = SampleGram.of(X, dtype, scale=scale)
            if samples is None:
                continue
            G, loss, centre, norms = samples
            A = Centered(X, centre, norms)
            pairs = trusted_pairs(G, loss, A.T, cap, tol, self.rtol, rng)
            if pairs is not None:
                del samples, G
                axes, s, Wh = _triplets(A.T, pairs, self.rtol)  # So A ≈ WhᵀS·axesᵀ.
                axes = np.asarray(axes)
                signs = phases(axes.T)
                axes *= signs.conj()
                Vh = axes.T.astype(X.dtype, order="C", copy=False)
                s = s.astype(centre.divisor.dtype)
                # The scores are WhᵀS but for the residuals, which may be mere rounding.
                if 2 * pairs.residual > ROUNDING * eps(X.dtype) * s[0]:
                    scores = partial(_times, A, Vh)
                else:
                    scores = partial(blocks.scale, Wh.T.astype(X.dtype), s * signs)
                diagnostics = pairs.truncation.diagnostics(self, A)
                is_mixed = is_rough(loss) and not is_single(X.dtype)
                total = norm(norms) if is_mixed else math.sqrt(pairs.total)
                return Axes(centre, norms, s, Vh, total, diagnostics, scores)
            if not is_rough(loss):
                break
        return None

    def _precisions(
        self,
        A: Operator,
        k: int,
        tol: float | None,
        sample: Callable[[Operator, int], Array],
        *,
        always_refines: bool = False,
        scales_rows: bool = False,
    ) -> list[DType]:
        """List the precisions in which squaring a tall A has a chance, the cheaper first."""
        size = Size.of(A, k=k)
        double = in_double(A.dtype)
        if not (size.has_all_entries and fits_in_memory(SQUARES * size.n**2, double)):
            return []
        is_coarse = min(self.rtol, 1 if tol is None else tol**2) > _COARSE * SINGLE_EPS
        if size.has_integers and not scales_rows:  # Small ones are then squared exactly, in single.
            return [double]
        if is_single(A.dtype):
            has_a_chance = is_coarse and size.n >= _MIN_SINGLE_WIDTH
        else:
            is_coarse = is_coarse or (always_refines and self.rtol > SINGLE_EPS)
            has_a_chance = is_coarse and tol is None and _can_mix(size)
        if has_a_chance and tol is None and (not is_single(A.dtype) or _is_worth_a_sample(size)):
            has_a_chance = _sampled_share(A, k, sample) > _MIN_MIXED_SHARE
        single = with_precision(A.dtype, _SINGLE)
        return [single, double] if has_a_chance else [double]


def _can_mix(size: Size) -> bool:
    """Tell whether to square double-precision data in single, and finish in double."""
    return size.m >= _MIN_MIXED_ASPECT * size.n and can_refine(size)


def _is_worth_a_sample(size: Size) -> bool:
    """Tell whether a failure in single precision would waste an eigenproblem that is dear."""
    rows = _SAMPLE_FACTOR * size.k + _SAMPLE_EXTRA
    is_dear = size.n >= THREADED_ORDER and size.m < _MIN_MIXED_ASPECT * size.n
    return is_dear and 2 * rows <= size.n and not size.medium.is_slow


def _triplets(A: Operator, pairs: Pairs, rtol: float) -> tuple[Array, Array, Array]:
    """Return the SVD of a tall A's projection onto the eigenvectors."""
    w = pairs.w
    rounding = _PRODUCT_MARGIN * ROUNDING * eps(A.dtype)
    if pairs.AV is None and rtol * math.sqrt(w[-1] / w[0]) < rounding:
        A = widened(A)
    V = pairs.V.astype(A.dtype, copy=False)
    with quiet_blas(A.stored_entries):
        AV = A @ V if pairs.AV is None else blocks.times(*pairs.AV)
        P, C, R = unmultiplied_qr(AV)  # AV = PCR
        del AV
        _require_unchanged(A, pairs, R)
        W, s, Zh = _svd_of_triangle(R)
        U = blocks.times(P, W if C is None else blocks.times(C, W))
        return U, s, blocks.times(V, Zh.conj().T).conj().T


def _svd_of_triangle(R: Array) -> tuple[Array, Array, Array]:
    """Only sort, if R is diagonal to rounding, as it is unless the values are graded."""
    s = R.diagonal().real
    if column_norms(np.triu(R, 1)).max() > _DIAGONAL * eps(R.dtype) * s.max():
        return small_svd(R.astype(in_double(R.dtype)))
    order = np.argsort(-s, kind="stable")
    permutation = np.eye(len(R), dtype=R.dtype)[:, order]
    return permutation, s[order], permutation.T


def _times(A: Operator, Vh: Array) -> Array:
    with quiet_blas(A.stored_entries):
        return A @ Vh.conj().T


def _scores(A: Operator, Vh: Array, pairs: Pairs) -> Array:
    with quiet_blas(A.stored_entries):
        scores = A @ Vh.conj().T if pairs.AV is None else blocks.times(*pairs.AV)
    if isinstance(scores, np.ndarray):  # Those on a cluster are not computed until they are used.
        _require_unchanged(A, pairs, scores)
    return scores


def _require_unchanged(A: Operator, pairs: Pairs, Y: Array) -> None:
    """Refuse a matrix that was not the same in both passes. Y is AV, or its triangular factor.

    The first pass foretells that YᴴY is the diagonal matrix of the eigenvalues.
    """
    if A.medium.is_held:
        return
    w = pairs.w
    mismatch = float(np.abs(blocks.inner(Y, Y) - np.diag(w)).max())
    rounding = pairs.blur + ROUNDING * eps(A.dtype) * math.sqrt(w[0]) * math.sqrt(pairs.total)
    rounding += max(A.shape) * eps(w.dtype) * w[0]  # the worst that a sum down a column can do
    if mismatch > _CHANGE_MARGIN * rounding:
        raise OSError(
            f"{A.name} changed between two passes over it: its Gram matrix moved by at least "
            f"{mismatch / w[0]:.0e} of its norm. A file must not be written to during a call, and "
            "a Dask array must come out the same each time, or be persisted."
        )


def _sampled_rows(
    A: Operator, count: int, *, centred_along: int | None = None, scale: bool = False
) -> Array:
    """Return evenly spaced rows, at unit scale: as a whole, or with `scale` for each feature."""
    X = A.rows(np.linspace(0, A.shape[0] - 1, count).astype(int))
    X = X.astype(in_double(X.dtype), copy=False)
    with np.errstate(all="ignore"):
        if centred_along is not None:
            X = X - X.mean(axis=centred_along, keepdims=True)
        return ratio(X, np.abs(X).max(axis=centred_along if scale else None, keepdims=True))


def _sampled_share(A: Operator, k: int, sample: Callable[[Operator, int], Array]) -> float:
    """Guess the k-th eigenvalue of AᴴA over the first, from a few rows."""
    X = sample(A, _SAMPLE_FACTOR * k + _SAMPLE_EXTRA)
    if not np.isfinite(X).all():
        return 0.0
    with quiet_blas(A.stored_entries):  # BLAS's threads would spin on into the pass that follows.
        w = np.linalg.eigvalsh(X @ X.conj().T)
    return float(ratio(w[-k], w[-1]))


@cost.register(GramSVD)
def _cost(svd: GramSVD, size: Size) -> float:
    # The second pass is one large product, and its result is orthonormalised and rotated.
    m, n, k = size.m, size.n, size.k
    reading = costs.fetch(size) + costs.stream(m * n, size.dtype)
    arithmetic = costs.flops(2 * m * k * (n + 2 * k), size.dtype)
    return (
        eigenvectors_cost(svd, size) + reading + arithmetic + costs.eigh(k, in_double(size.dtype))
    )


def eigenvectors_cost(svd: GramSVD, size: Size) -> float:
    """The first pass and the eigenproblem, which are all that the axes of a tall table take."""
    if not (size.has_all_entries and _has_room(size)):
        return math.inf
    m, n, k = size.m, size.n, size.k
    double = in_double(size.dtype)
    if is_single(size.dtype):
        is_rounded = svd.rtol > _COARSE * SINGLE_EPS and n >= _MIN_SINGLE_WIDTH
    else:
        is_rounded = size.has_integers or (svd.rtol > SINGLE_EPS and _can_mix(size))
    squared_in = with_precision(size.dtype, _SINGLE) if is_rounded else double
    solved_in = size.dtype if is_rounded and can_solve_in_single(size, svd.rtol) else double
    reading = costs.fetch(size) if size.medium.has_own_moments else costs.fetch_bands(size)
    squaring = reading + costs.gram(m, n, squared_in) + _SQUARE_ENTRY * n * n
    return _START + squaring + leading_pairs_cost(n, k, solved_in)


def _has_room(size: Size) -> bool:
    """Where A itself may not be held, its squares must be a small part of it, or of the budget.

    They are the sum, a band's own square, and a band that is no taller than wide.
    """
    double = in_double(size.dtype)
    if not fits_in_memory(SQUARES * size.n**2, double):
        return False
    room = min(size.m * size.n * size.dtype.itemsize, size.medium.room or math.inf)
    held = size.n**2 * (double.itemsize + 2 * size.dtype.itemsize)
    return size.is_dense or held <= _MEMORY_SHARE * room
