"""The truncated SVD by block Krylov iteration, with certified singular values."""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.orthogonalization import unmultiplied_qr
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.repairs import fall_back
from randnla.core.scaling import norm, ratio, safe_scale
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, RNGLike, eps, is_single
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.krylov.search import OUTRUN, KrylovSearch, residual_share
from randnla.lowrank.krylov.space import GramSpace, SingularSpace, TwoSidedSpace, projected_svd
from randnla.lowrank.results import SVDResult, svd_result
from randnla.lowrank.spectral.svd import SVDecomposer, delegate
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost

_SINGLE = np.dtype(np.float32)
_MIN_ROUNDED_RTOL = 1e-4  # Below this, single precision would serve only the flattest spectra.
_BLUR = 4  # eps times the largest value: the rounding of a product, before any growth
_SQUARED_MARGIN = 1e4  # eps, which tol² must exceed for ‖A‖² − ‖Â‖² to tell the rank
_VALUE_MARGIN = 100  # eps·‖A‖²: what squaring may do to the square of a value
_LEAST_WITHOUT_TAIL = 1e-3  # of ‖A‖. With no tail to hide behind, the vectors need digits too.
_GUESSED_STEPS = 3  # After so few, one more product for U would be a good part of the work.


@frozen(kw_only=True)
class KrylovSVD(SVDecomposer):
    """Block Krylov iteration until every singular value is certified: the usual best choice.

    Each returned value is within `rtol` of the true one, or within 32 eps of the largest, on any
    spectrum, but for a chance of about one in a million. Small residuals are not taken as proof:
    fresh random probes must fail to find anything that was missed, and what they do find widens
    the block. Values are also held to `rtol` of their spread, σ₁ − σₖ₊₁, and each residual
    ‖Aᴴu − σv‖ to 1e-4 of it, or a tenth of `rtol` if that is more. Neither is held below the
    rounding of A's own precision. Given `tol`, the same holds at the least rank that meets it::

        V = [ ];  F = a Gaussian block, orthonormalised
        repeat
            V = [V, F];  F = orth(AᴴAF − VVᴴAᴴAF)
            take the Ritz pairs of AᴴA on V
            if the wanted ones have settled, probe the complement of V for a larger value
            stop if there is none; else add what was found to F
            if V is large, shrink it to the leading Ritz vectors
        U, s, Vh = the SVD of A on the leading k of them

    That eps is double precision's: a single-precision matrix is worked on in double if a wanted
    value needs it, and the result is then rounded. Only a small sparse one is copied for that. A
    matrix-free one is tried on double-precision vectors, and keeps the eps of its dtype if its
    products are no better for it. So does any matrix inside `literal` or `compare`, as this is a
    repair.

    Conversely, a large float64 matrix is rounded to single precision (an array as it is read, a
    sparse one in a copy), if `rtol` is at least 1e-4 and the rounding, which the certificate
    counts, leaves half of it. One last product in double precision gives the triplets, and checks
    what the rounding did.

    The call takes a guess `V0`, as `svd` does. A good one joins V whole, and F then takes only the
    residuals that are still too large. A rougher one is mixed into the first block. `fallback` is
    not given it.

    Parameters
    ----------
    rtol
        The relative accuracy of each singular value. Above 1e-3 it loosens the vectors too.
    block_size
        Vectors per pass over A. The default suits dear products, and wider takes fewer passes. For
        cheap ones, as of a small or very sparse matrix, 1 is the fastest: given `k` alone, it is
        Lanczos with partial reorthogonalisation, in double precision. That begins again with blocks
        if the probes find a repeated value, or if the vectors are wanted to rounding level.
    maxiter
        The most blocks to process once there are enough for the rank. Eight steps of that Lanczos
        count as one.
    fallback
        Takes over if meeting `tol` turns out to need more than about a tenth of the full rank, as
        `DirectSVD` then is faster for a dense matrix.

    References
    ----------
    Musco and Musco (2015). Randomized block Krylov methods for stronger and faster approximate
    singular value decomposition. Tropp and Webber (2023). Randomized algorithms for low-rank matrix
    approximation: design, analysis, and applications. Wu and Simon (2000). Thick-restart Lanczos
    method for large symmetric eigenvalue problems. Simon (1984). The Lanczos algorithm with partial
    reorthogonalization.
    """

    rtol: float = real(1e-3, strict=True)
    block_size: int | None = count(None)
    maxiter: int = count(2000)
    fallback: SVDecomposer | None = component(SVDecomposer, None)

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        k: int | None = None,
        *,
        tol: float | None = None,
        V0: ArrayLike | None = None,
        rng: RNGLike = None,
    ) -> SVDResult:
        A = as_operator(A)
        rng = as_generator(rng)
        cap, tol = check_target(k, tol, A)
        search = _Search(self, A, cap, tol, rng, check_guess(V0, A, cap))
        search.run()
        if not search.gives_way:
            with search.quiet():
                return search.result()
        del search
        return delegate(fall_back(OUTRUN, self.fallback or self), A, k, tol, rng)


@cost.register(KrylovSVD)
def _cost(svd: KrylovSVD, size: Size) -> float:
    # A wide table that has been centred has no rounded view, which is dear only for integers.
    if svd.rtol < _MIN_ROUNDED_RTOL or (size.has_integers and size.is_wide):
        size = size.in_double()
    elif size.is_dense and size.dtype == np.float64 and work.is_large(size):
        size = evolve(size, dtype=_SINGLE)
    return work.search_cost(size, svd.block_size, svd.rtol, is_squared=True)


def leading_values(
    settings: KrylovSVD, A: Operator, k: int, rtol: float, rng: Generator
) -> SVDResult:
    """Search as `settings` would, and on its budget, for values alone and to another `rtol`."""
    search = _Search(evolve(settings, rtol=rtol), A, k, None, rng)
    search.wants_vectors = False
    search.owner = settings
    search.run()
    return search.result()


class _Search(KrylovSearch[SingularSpace]):
    """It works on the tall orientation of A, at a moderate scale."""

    _exact: "_Exact | None"  # while the space is built on A rounded to single precision
    _polished: tuple[Array, Array, Array] | None  # the triplets of the last step on that

    @override
    def _iterated(self, A: Operator, total: float | None) -> Operator:
        self._exact = None
        self._polished = None
        is_coarse = self._settings.rtol >= _MIN_ROUNDED_RTOL and self._can_square(_SINGLE)
        if self._is_by_vectors:
            return A
        if self._steps or not (is_coarse and total and safe_scale(total, A.dtype) == 1):
            return A
        rounded = A.rounded()
        if rounded is None:
            return A
        self._exact = _Exact(
            A, FrobeniusErrorEstimator(A, self._rng, precise=bool(self._tol), total=total)
        )
        return rounded

    @override
    def _new_space(self, start: Array) -> SingularSpace:
        if self._can_square(self._dtype):
            return self._gram_space(start)
        return TwoSidedSpace(self._A, start, self._rng)

    def _gram_space(self, start: Array) -> GramSpace:
        return GramSpace(
            self._A,
            start,
            self._rng,
            self._room(),
            keeps_image=self._exact is None,
            image_width=_GUESSED_STEPS * self._guessed_width(),
        )

    @override
    def _largest(self) -> float:
        return float(self._ritz.s[0])

    @override
    def _look(self) -> None:
        self._ritz = self._space.ritz()
        if not isinstance(self._space, GramSpace) or self._is_resolved():
            self._choose_rank(self._ritz.s, self._space.projection)
            return
        width = max(self._space.F.shape[1], 1) if self._is_focused else self._width
        leading = self._space.V.times(self._ritz.Y[:, :width])
        if is_single(self._dtype) and self._steps == self._first + 2:
            # A random start has a share of the dominant vectors in every column, and these do not.
            self._space = self._gram_space(leading)
        elif self._exact:
            self._start(self._given)
        else:
            if self._is_by_vectors:
                self._take_blocks()
                leading = blocks.join(leading, self._gaussian(self._width - 1))
            self._space = TwoSidedSpace(self._A, leading, self._rng)
        self._expand()

    @override
    def _has_settled(self) -> bool:
        k = self._rank or 1
        s, _, rho = self._ritz
        s = s.astype(np.float64)
        previous = self._previous
        self._previous = s
        self._claims = []
        if not s[0]:
            return True
        if not self._can_bear_blur(k):
            return False
        rounding = self._rounding()
        blur = self._blur(k)
        allowance = self._allowed_errors(s[:k]) - 2 * blur
        tau = np.append(s[:k] + allowance, self._next_ceiling())
        claim = Claim(s**2, rho, tau**2)
        self._claims = [(claim, self._A.gram_product)]
        is_steady = len(previous) >= k and bool((s[:k] - previous[:k] <= allowance).all())
        room = claim.level - s[len(tau) - 1] ** 2
        is_slack = claim.coupling <= (claim.level / 2 if is_steady else room)
        # Good values are not enough when the tail is tiny: the approximation must be good too.
        residuals = self._residuals()[:k]
        is_near_best = norm(residuals) <= max(self._harmless_residual(k) - blur, rounding)
        are_vectors_good = bool(np.all(residuals <= self._allowed_residual() - blur))
        return is_slack and is_near_best and are_vectors_good and claim.suffices()

    @override
    def _ranked_values(self) -> Array:
        return self._ritz.s.astype(np.float64)

    @override
    def _allowed_residual(self) -> float | Array:
        if self._exact is None:
            return super()._allowed_residual()
        # Rounding in single precision is no excuse for a matrix that was given in double.
        return residual_share(self._settings.rtol) * self._spread().low

    @override
    def _aimed_residual(self, k: int) -> float | Array:
        blur = self._blur(k)
        for_approximation = max(self._harmless_residual(k) - blur, self._rounding()) / math.sqrt(k)
        return np.minimum(self._allowed_residual() - blur, for_approximation)

    @override
    def _residuals(self) -> Array:
        """Return ‖Aᴴu − σv‖ for each Ritz triplet. Av = σu holds as it is."""
        return np.asarray(ratio(self._ritz.residuals(), self._ritz.s))

    @override
    def _is_certified(self) -> bool:
        is_certified = super()._is_certified()
        if not is_certified or self._exact is None:
            return is_certified
        # The last step shows what rounding did to the values, which must be what was allowed for.
        self._polished = _, s, _ = self._triplets()
        if np.abs(s * self._scale - self._ritz.s[: len(s)]).max() <= self._blur(len(s)):
            return True
        self._start(self._given)
        return False

    def result(self) -> SVDResult:
        U, s, Vh = self._polished or self._triplets()
        estimator, scale = (
            (self._exact.estimator, 1) if self._exact else (self._estimator, self._scale)
        )
        if self._tol is None or self._exact:
            error = estimator.projection(norm(s), lambda G: blocks.times(U, s[:, None] * (Vh @ G)))
        else:
            error = self._error
            s = np.concatenate([s, self._ritz.s[len(s) :]])
        truncation = Truncation.of_projection(s, error, len(Vh), self._tol, self._given.dtype)
        if self._given.shape[0] < self._given.shape[1]:
            U, Vh = Vh.T, U.T
        U, s, Vh = map(self._narrowed, (U, s / scale, Vh))
        diagnostics = truncation.diagnostics(
            self._settings, self._given, self._steps, converged=self._is_certain
        )
        return svd_result(U, s, Vh, truncation.rank, diagnostics, overwrite=True)

    def _triplets(self) -> tuple[Array, Array, Array]:
        """Return the SVD of A's projection onto the leading Ritz vectors, never of a rounded A."""
        if self._exact is None:
            return self._space.triplets(self._rank or 0)
        A = self._exact.A
        basis = self._space.V
        basis.rotate(self._ritz.Y[:, : self._rank])  # in place, as the space has no further use
        V, C, _ = unmultiplied_qr(basis.toarray().astype(A.dtype))
        return projected_svd(A @ V, V, C, overwrite=True)

    def _can_square(self, dtype: DType) -> bool:
        return self._tol is None or self._tol**2 > _SQUARED_MARGIN * eps(dtype)

    def _is_resolved(self) -> bool:
        """Tell whether squaring has left the smallest wanted value enough digits, so far."""
        s = self._ritz.s
        k = min(self._rank or self._cap, len(s))
        if is_single(self._dtype):  # Until they slow, the lower half of the values say little.
            is_final = self._rank is not None and self._is_slowing(self._previous, k)
            if is_final or self._space.V.width == self._n:
                return bool(s[0]) and self._can_bear_blur(k)
            j = min(k, (len(s) + 1) // 2)
            return self._steps == self._first + 1 or bool(
                self._settings.rtol * s[j - 1] >= 4 * self._blur(j) > 0
            )
        least = math.sqrt(_VALUE_MARGIN * eps(s.dtype) / self._settings.rtol)
        if k == self._n or (k < len(s) and s[k] <= self._space.noise(s)):
            least = max(least, _LEAST_WITHOUT_TAIL)
        return bool(s[k - 1] >= least * s[0] > 0)

    def _blur(self, k: int) -> float:
        """Bound what squaring in single precision has done to each of the k leading values."""
        if not (is_single(self._dtype) and isinstance(self._space, GramSpace)):
            return 0.0
        return _BLUR * eps(self._dtype) * self._largest() * self._space.growth(self._ritz.s[k - 1])

    def _can_bear_blur(self, k: int) -> bool:
        """Tell whether it leaves half of each tolerance: on values, vectors and approximation."""
        blur = self._blur(k)
        rtol = self._settings.rtol
        floor = 0.0 if self._exact else 2 * self._rounding()
        for_vectors = residual_share(rtol) * self._spread().high
        is_near_best = 2 * blur <= max(self._harmless_residual(k), floor)
        spares_vectors = 2 * blur <= max(for_vectors, floor)
        return is_near_best and spares_vectors and bool(4 * blur <= rtol * self._ritz.s[k - 1])

    def _harmless_residual(self, k: int) -> float:
        """Return the residual that raises the error at rank k by a share `rtol`."""
        tail = self._ritz.s[k:]
        tail = tail[tail > self._space.noise(self._ritz.s)]
        return math.sqrt(2 * self._settings.rtol) * norm(tail)


class _Exact(NamedTuple):
    A: Operator
    estimator: FrobeniusErrorEstimator
