"""The truncated SVD by block Krylov iteration, with certified singular values."""

import math

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Cut
from randnla.lowrank.certificate import Claim
from randnla.lowrank.krylov_search import KrylovSearch
from randnla.lowrank.krylov_space import GramSpace, Ritz, SingularSpace, TwoSidedSpace
from randnla.lowrank.results import SVDResult, svd_result
from randnla.lowrank.svd import SVDecomposer, delegate
from randnla.operators import blocks
from randnla.operators.convert import as_operator


@frozen(kw_only=True)
class KrylovSVD(SVDecomposer):
    """Block Krylov iteration until every singular value is certified: the usual best choice.

    Each returned value is within `rtol` of the true one, or within 32 eps of the largest, on any
    spectrum, but for a chance of about one in a million. Small residuals are not taken as proof:
    fresh random probes must fail to find anything that was missed, and what they do find widens
    the block. Given `tol`, the same holds at the least rank that meets it.

    That eps is double precision's: a single-precision matrix is worked on in double, without a
    copy, if a wanted value needs it, and the result is then rounded. A matrix-free one is tried on
    double-precision vectors, and keeps the eps of its dtype if its products are no better for it.

    Parameters
    ----------
    rtol
        The relative accuracy of each singular value.
    block_size
        Vectors per pass over A. The default needs the least arithmetic; wider takes fewer passes.
    maxiter
        The most blocks to process once there are enough for the rank.
    fallback
        Takes over if meeting `tol` turns out to need more than about a tenth of the full rank, as
        `DirectSVD` then is faster for a dense matrix.

    References
    ----------
    Musco and Musco (2015). Randomized block Krylov methods for stronger and faster approximate
    singular value decomposition. Tropp and Webber (2023). Randomized algorithms for low-rank
    matrix approximation. Wu and Simon (2000). Thick-restart Lanczos method.
    """

    rtol: float = real(1e-3, strict=True)
    block_size: int | None = count(None)
    maxiter: int = count(2000)
    fallback: SVDecomposer | None = component(SVDecomposer, None)

    @override
    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A, rng = as_operator(A), as_generator(rng)
        search = _Search(self, A, *check_target(k, tol, A), rng)
        if (converged := search.run()) is not None:
            return search.result(converged=converged)
        del search
        return delegate(self.fallback or self, A, k, tol, rng)


class _Search(KrylovSearch[SingularSpace]):
    """It works on the tall orientation of A, at a moderate scale."""

    @override
    def _new_space(self) -> SingularSpace:
        can_square = self._tol is None or self._tol**2 > 1e4 * eps(self._dtype)
        kind = GramSpace if can_square else TwoSidedSpace
        return kind(self._A, self._gaussian(self._width), self._rng)

    @override
    def _largest(self) -> float:
        return float(self._ritz.s[0])

    @override
    def _look(self) -> None:
        self._ritz = self._space.ritz()
        if isinstance(self._space, GramSpace) and not self._is_resolved(self._ritz):
            leading = self._space.V.times(self._ritz.Y[:, : self._width])
            self._space = TwoSidedSpace(self._A, leading, self._rng)
            self._expand()
        else:
            self._choose_rank(self._ritz.s, self._space.projection)

    @override
    def _has_settled(self) -> bool:
        k, (s, _, rho) = self._rank or 1, self._ritz
        s, previous = s.astype(np.float64), self._previous
        self._previous, self._claims = s, []
        if not s[0]:
            return True
        rounding = self._rounding()
        allowance = np.maximum(self._settings.rtol * s[:k], rounding)
        claim = Claim(s**2, rho, (s[:k] + allowance) ** 2)
        self._claims = [(claim, self._A.gram_product)]
        is_steady = len(previous) >= k and bool((s[:k] - previous[:k] <= allowance).all())
        is_slack = claim.strain <= (claim.level / 2 if is_steady else claim.level - s[k - 1] ** 2)
        # Good values are not enough when the tail is tiny: the approximation must be good too.
        tail = norm(s[k:][s[k:] > self._space.noise(self._ritz.s)])
        residual = norm(ratio(column_norms(rho[:, :k]), s[:k]))
        is_near_best = residual <= max(math.sqrt(2 * self._settings.rtol) * tail, rounding)
        return is_slack and is_near_best and claim.suffices()

    def result(self, *, converged: bool) -> SVDResult:
        U, s, Vh = self._space.triplets(self._rank or 0)
        if self._tol is None:
            error = self._gauge.projection(
                norm(s), lambda G: blocks.times(U, s[:, None] * (Vh @ G))
            )
        else:
            error, s = self._error, np.concatenate([s, self._ritz.s[len(s) :]])
        cut = Cut.of_projection(s, error, len(Vh), self._tol, self._given.dtype)
        if self._given.shape[0] < self._given.shape[1]:
            U, Vh = Vh.T, U.T
        U, s, Vh = map(self._narrowed, (U, s / self._scale, Vh))
        verdict = cut.verdict(self._settings, self._given, self._steps, converged=converged)
        return svd_result(U, s, Vh, cut.rank, verdict)

    def _is_resolved(self, ritz: Ritz) -> bool:
        """Tell whether squaring has left the smallest wanted value enough digits."""
        k = min(self._rank or self._cap, len(ritz.s))
        least = math.sqrt(100 * eps(ritz.s.dtype) / self._settings.rtol)
        if k == self._n or (k < len(ritz.s) and ritz.s[k] <= self._space.noise(ritz.s)):
            least = max(least, 1e-3)  # With no tail to hide behind, the vectors need digits too.
        return bool(ritz.s[k - 1] >= least * ritz.s[0] > 0)
