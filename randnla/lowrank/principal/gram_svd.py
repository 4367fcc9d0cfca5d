"""The truncated SVD from the Gram matrix, wherever squaring can be shown to have done no harm."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_evd import leading_pairs_cost
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, real
from randnla.core.memory import fits_in_memory
from randnla.core.repairs import fall_back
from randnla.core.scaling import ratio
from randnla.core.streams import as_generator
from randnla.core.types import (
    Array,
    DType,
    MatrixLike,
    RNGLike,
    in_double,
    is_single,
    with_precision,
)
from randnla.lowrank.krylov.svd import KrylovSVD
from randnla.lowrank.principal.squaring import Squaring, squaring
from randnla.lowrank.principal.trust import (
    SINGLE_EPS,
    Pairs,
    can_refine,
    can_solve_in_single,
    is_single_loss,
    trusted_pairs,
)
from randnla.lowrank.results import SVDResult
from randnla.lowrank.spectral.svd import SVDecomposer, delegate
from randnla.operators import costs
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost
from randnla.operators.squares import THREADED_ORDER

_SQUARES = 4  # n×n arrays in double precision that are held at once

_MIN_SINGLE_WIDTH = 128  # Narrower bands cost little more in double precision.
_MIN_MIXED_SHARE = 1e-5  # of the largest eigenvalue. Rows with heavy tails make a sample's too low.
_COARSE = 1e3  # times single precision's eps, which a tolerance must exceed for that to be tried
_MIN_MIXED_ASPECT = 8  # Squaring a shorter matrix is too small a part of the work to save on.
_SAMPLE_FACTOR = 3  # rows for each wanted value,
_SAMPLE_EXTRA = 64  # and beyond them

_MEMORY_SHARE = 0.4  # of A, or of a file's budget: the most that the squares may take
_START = 130 * costs.CALL  # the interpreter's share
_SQUARE_ENTRY = 25e-9  # the cost of the fresh memory and the copies, for each entry of AᴴA

_SINGLE = np.dtype(np.float32)
_SPOILT = "squaring spoils a wanted value"


@frozen(kw_only=True)
class GramSVD(SVDecomposer):
    """The eigenvectors of AᴴA, checked: the fastest for a dense A with a short side or a high rank.

    One pass over bands of A forms the Gram matrix of the shorter side, and a second gives U. On
    the matrix that `PrincipalComponents` gives it, the first finds the means too, and the second
    waits until U is read. Small integers, such as pixels, counts and genotypes, are squared exactly
    at the speed of single precision. A is not copied, and may be on disk or on Dask. If the second
    pass shows that it has changed, that raises `OSError`.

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
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)
        side = squaring(A)

        # G = AᴴA, and its leading eigenpairs, in the first precision that can vouch for them.
        pairs = None
        for dtype in self._precisions(side, cap, tol):
            gram = side.gram(dtype)
            if gram is None:
                continue
            G, loss = gram
            pairs = self._eigenpairs(side, G, loss, cap, tol, rng)
            del gram, G
            if pairs is not None or not is_single_loss(loss):
                break
        if pairs is None:
            del side
            return delegate(fall_back(_SPOILT, self.fallback, of=self), A, k, tol, rng)

        # QR = AV, and the SVD of R.
        return side.svd(pairs, self.rtol, pairs.truncation.diagnostics(self, A))

    def _eigenpairs(
        self, side: Squaring, G: Array, loss: float, cap: int, tol: float | None, rng: Generator
    ) -> Pairs | None:
        """Return those of G, if they will give singular values that are within `rtol`."""
        if side.projects:
            return trusted_pairs(G, loss, side.tall, cap, tol, self.rtol, rng)

        # The root halves the error of an eigenvalue, and no projection will double it again. Nor
        # will one end the work in double precision, so data that is in double needs a last step.
        rtol = 2 * self.rtol / (1 + self.rtol)
        refine = is_single_loss(loss) and not is_single(side.stored.dtype)
        return trusted_pairs(G, loss, side.tall, cap, tol, rtol, rng, refine=refine)

    def _precisions(self, side: Squaring, k: int, tol: float | None) -> list[DType]:
        """List the precisions in which squaring has a chance, the cheaper first."""
        size = Size.of(side.stored, k=k)
        double = in_double(size.dtype)
        if not (size.has_all_entries and fits_in_memory(_SQUARES * size.n**2, double)):
            return []
        if size.has_integers and side.keeps_integers:
            return [double]  # Small ones are then squared exactly, in single.
        if self._may_square_in_single(side, size, tol):
            return [with_precision(size.dtype, _SINGLE), double]
        return [double]

    def _may_square_in_single(self, side: Squaring, size: Size, tol: float | None) -> bool:
        """Tell whether that would save time, and is not plainly too rough."""
        finest = self.rtol if tol is None else min(self.rtol, tol**2)
        is_coarse = finest > _COARSE * SINGLE_EPS
        if is_single(size.dtype):
            if not is_coarse or size.n < _MIN_SINGLE_WIDTH:
                return False
            if tol is not None or not _is_worth_a_sample(size):
                return True
        else:
            is_refined = not side.projects and self.rtol > SINGLE_EPS
            if tol is not None or not (is_coarse or is_refined) or not _can_mix(size):
                return False
        return _sampled_share(side, size.k) > _MIN_MIXED_SHARE


def _can_mix(size: Size) -> bool:
    """Tell whether to square double-precision data in single, and finish in double."""
    return size.m >= _MIN_MIXED_ASPECT * size.n and can_refine(size)


def _is_worth_a_sample(size: Size) -> bool:
    """Tell whether a failure in single precision would waste an eigenproblem that is dear."""
    rows = _SAMPLE_FACTOR * size.k + _SAMPLE_EXTRA
    is_dear = size.n >= THREADED_ORDER and size.m < _MIN_MIXED_ASPECT * size.n
    return is_dear and 2 * rows <= size.n and not size.medium.is_slow


def _sampled_share(side: Squaring, k: int) -> float:
    """Guess the k-th eigenvalue of AᴴA over the first, from a few rows."""
    X = side.sample(_SAMPLE_FACTOR * k + _SAMPLE_EXTRA)
    if not np.isfinite(X).all():
        return 0.0
    # BLAS's threads would spin on into the pass that follows.
    with quiet_blas(side.stored.stored_entries):
        w = np.linalg.eigvalsh(X @ X.conj().T)
    return float(ratio(w[-k], w[-1]))


@cost.register(GramSVD)
def _cost(svd: GramSVD, size: Size) -> float:
    # The second pass is one large product, and its result is orthonormalised and rotated.
    m = size.m
    n = size.n
    k = size.k
    reading = costs.fetch(size) + costs.stream(m * n, size.dtype)
    arithmetic = costs.flops(2 * m * k * (n + 2 * k), size.dtype)
    small_svd = costs.eigh(k, in_double(size.dtype))
    return eigenvectors_cost(svd, size) + reading + arithmetic + small_svd


def eigenvectors_cost(svd: GramSVD, size: Size) -> float:
    """The first pass and the eigenproblem, which are all that the axes of a tall table take."""
    if not (size.has_all_entries and _has_room(size)):
        return math.inf
    m = size.m
    n = size.n
    k = size.k
    double = in_double(size.dtype)
    if is_single(size.dtype):
        is_rounded = svd.rtol > _COARSE * SINGLE_EPS and n >= _MIN_SINGLE_WIDTH
    else:
        is_rounded = size.has_integers or (svd.rtol > SINGLE_EPS and _can_mix(size))
    squared_in = double
    solved_in = double
    if is_rounded:
        squared_in = with_precision(size.dtype, _SINGLE)
        if can_solve_in_single(size, svd.rtol):
            solved_in = size.dtype

    reading = costs.fetch(size) if size.medium.has_own_moments else costs.fetch_bands(size)
    squaring = reading + costs.gram(m, n, squared_in) + _SQUARE_ENTRY * n * n
    return _START + squaring + leading_pairs_cost(n, k, solved_in)


def _has_room(size: Size) -> bool:
    """Where A itself may not be held, its squares must be a small part of it, or of the budget.

    They are the sum, a band's own square, and a band that is no taller than wide.
    """
    double = in_double(size.dtype)
    if not fits_in_memory(_SQUARES * size.n**2, double):
        return False
    room = min(size.m * size.n * size.dtype.itemsize, size.medium.room or math.inf)
    held = size.n**2 * (double.itemsize + 2 * size.dtype.itemsize)
    return size.is_dense or held <= _MEMORY_SHARE * room
