"""The truncated SVD by block Krylov iteration, with certified singular values."""

import math

import numpy as np
from attrs import frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.core.checks import check_target
from randnla.core.errors import warn_unconverged
from randnla.core.fields import component, count, real
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm, ratio, taming_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.kernels.blas import quiet_blas
from randnla.lowrank.certificate import Claim
from randnla.lowrank.krylov_space import GramSpace, KrylovSpace, Ritz, TwoSidedSpace
from randnla.lowrank.results import SVDResult
from randnla.lowrank.svd import SVDecomposer, Truncation, delegate
from randnla.norms.residual import ErrorGauge
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views import rescaled

_ROUNDING = 32  # the allowance for every singular value, in eps times the largest


@frozen(kw_only=True)
class KrylovSVD(SVDecomposer):
    """Block Krylov iteration until every singular value is certified: the usual best choice.

    Each returned value is within `rtol` of the true one, or within 32 eps of the largest, on any
    spectrum, but for a chance of about one in a million. Small residuals are not taken as proof:
    fresh random probes must fail to find anything that was missed, and what they do find widens
    the block. Given `tol`, the same holds at the least rank that meets it.

    Parameters
    ----------
    rtol
        The relative accuracy of each singular value.
    block_size
        Vectors per pass over A. The default needs the least arithmetic; wider takes fewer passes.
    maxiter
        The most blocks to process once there are enough for the rank.
    fallback
        Takes over if meeting `tol` turns out to need more than an eighth of the full rank, as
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
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> SVDResult:
        A, rng = as_operator(A), as_generator(rng)
        search = _Search(self, A, *check_target(k, tol, A), rng)
        with quiet_blas(A.stored_entries):
            while self.fallback is None or not search.needs_more_than(min(A.shape) / 8):
                search.expand()
                if not search.has_enough_vectors():
                    continue
                if search.has_settled() and search.is_certified():
                    return search.result(converged=True)
                if search.refinements >= self.maxiter:
                    warn_unconverged(
                        f"KrylovSVD could not certify rtol={self.rtol:.1e} in {self.maxiter} "
                        "iterations. Raise maxiter, block_size or rtol."
                    )
                    return search.result(converged=False)
                search.regroup()
        del search
        return delegate(self.fallback, A, k, tol, rng)


class _Search:
    """The state of one call. It works on the tall orientation of A, at a moderate scale."""

    def __init__(
        self, settings: KrylovSVD, A: Operator, cap: int, tol: float | None, rng: Generator
    ) -> None:
        self._settings, self._given, self._cap, self._tol, self._rng = settings, A, cap, tol, rng
        tall = A if A.shape[0] >= A.shape[1] else A.T
        self._m, self._n = tall.shape
        usual = 16 if tol is not None else 8 if cap <= 128 else 16 if cap <= 384 else 32
        width = self._width = min(settings.block_size or usual, self._n)
        self._require_memory(cap if tol is None else width)

        probe = standard_normal(rng, (self._n, 1), A.dtype)
        self._scale = taming_scale(blocks.norm(tall @ probe), A.dtype)
        self._A = rescaled(tall, self._scale)
        self._gauge = ErrorGauge(self._A, rng, precise=tol is not None)
        kind = GramSpace if tol is None or tol**2 > 1e4 * eps(A.dtype) else TwoSidedSpace
        self._space: KrylovSpace = kind(self._A, self._gaussian(width), rng)

        self.steps = self.refinements = self._refutations = 0
        self._rank: int | None = None  # once the space is large enough to tell
        self._core = cap if tol is None else 0  # the vectors that a restart must keep
        self._previous = np.zeros(0)
        self._witness: Array | None = None

    def expand(self) -> None:
        """Grow the space by enough to be worth a new set of Ritz pairs, and compute them."""
        space, start, work = self._space, self._space.V.width, 0.0
        entries = min(self._m * self._n, 1000 * (self._m + self._n))
        while space.F.shape[1]:
            self._require_memory(space.V.width + space.F.shape[1])
            work += space.F.shape[1] * (4 * entries + 8 * self._n * space.V.width)
            space.expand()
            self.steps += 1
            self.refinements += self._rank is not None
            if self._is_time_to_look(start, work):
                break
        self._ritz = space.ritz()
        if isinstance(space, GramSpace) and not self._is_resolved(self._ritz):
            leading = space.V.times(self._ritz.Y[:, : self._width])
            self._space = TwoSidedSpace(self._A, leading, self._rng)
            self.expand()
        else:
            self._rank = self._wanted_rank(self._ritz.s)

    def needs_more_than(self, rank: float) -> bool:
        """Tell whether `tol` is out of reach at `rank`, even with every value as large as σ₁."""
        if self._tol is None or self._rank is not None or self.steps < 3 or self._cap <= rank:
            return False
        s, error = self._ritz.s, self._error.error
        share = 2 * (1 - error**2) * float(s[0] / norm(s)) ** 2
        return (rank - len(s)) * share < error**2 - self._tol**2 or len(s) > rank

    def has_enough_vectors(self) -> bool:
        return self._rank is not None

    def has_settled(self) -> bool:
        """Tell whether the evidence at hand makes a certificate worth trying for."""
        k, (s, _, rho) = self._rank or 1, self._ritz
        s, previous = s.astype(np.float64), self._previous
        self._previous, self._claim = s, None
        if not s[0]:
            return True
        rounding = _ROUNDING * eps(self._A.dtype) * s[0]
        allowance = np.maximum(self._settings.rtol * s[:k], rounding)
        claim = self._claim = Claim(s**2, rho, (s[:k] + allowance) ** 2)
        is_steady = len(previous) >= k and bool((s[:k] - previous[:k] <= allowance).all())
        is_slack = claim.strain <= (claim.level / 2 if is_steady else claim.level - s[k - 1] ** 2)
        # Good values are not enough when the tail is tiny: the approximation must be good too.
        tail = norm(s[k:][s[k:] > self._space.noise(self._ritz.s)])
        residual = norm(ratio(column_norms(rho[:, :k]), s[:k]))
        is_near_best = residual <= max(math.sqrt(2 * self._settings.rtol) * tail, rounding)
        return is_slack and is_near_best and claim.suffices()

    def is_certified(self) -> bool:
        if self._claim is not None:
            space, steps = self._space, 20 + 2 * self.steps
            product = self._A.gram_product
            self._witness = self._claim.refutation(product, space.V, space.F, steps, self._rng)
        return self._witness is None

    def regroup(self) -> None:
        """Restart if the basis has grown too large, and take in what a failed certificate found."""
        space, k = self._space, self._rank or 1
        if space.V.width >= (limit := self._limit()):
            space.restart(self._core + (limit - self._core) // 3)
        if self._witness is not None:
            # A second failure suggests a value that is repeated more often than the block is wide.
            extra = min(space.F.shape[1], max(0, k - space.F.shape[1])) if self._refutations else 0
            space.widen(blocks.join(self._witness, self._gaussian(extra)))
            self._witness, self._refutations = None, self._refutations + 1

    def result(self, *, converged: bool) -> SVDResult:
        U, s, Vh = self._space.triplets(self._rank or 0)
        if self._tol is None:
            error = self._gauge(norm(s), lambda G: blocks.times(U, s[:, None] * (Vh @ G)))
        else:
            error, s = self._error, np.concatenate([s, self._ritz.s[len(s) :]])
        cut = Truncation(s / self._scale, error, len(Vh), self._tol)
        if self._given.shape[0] < self._given.shape[1]:
            U, Vh = Vh.T, U.T
        return cut.result(self._settings, U, Vh, self.steps, converged=converged)

    def _wanted_rank(self, s: Array) -> int | None:
        if self._tol is None:
            return self._cap if len(s) >= self._cap else None
        self._error = self._gauge(norm(s), self._space.projection)
        cut = Truncation(s, self._error, self._cap, self._tol)
        is_spent = len(s) >= self._cap or self._error.is_rounding(s.dtype)
        if not (cut.suffices or is_spent):
            self._core = 0
            return None
        self._core = max(self._core or len(s), cut.rank)
        return cut.rank

    def _is_resolved(self, ritz: Ritz) -> bool:
        """Tell whether squaring has left the smallest wanted value enough digits."""
        k = min(self._rank or self._cap, len(ritz.s))
        least = math.sqrt(100 * eps(ritz.s.dtype) / self._settings.rtol)
        if k == self._n or (k < len(ritz.s) and ritz.s[k] <= self._space.noise(ritz.s)):
            least = max(least, 1e-3)  # With no tail to hide behind, the vectors need digits too.
        return bool(ritz.s[k - 1] >= least * ritz.s[0] > 0)

    def _is_time_to_look(self, start: int, work: float) -> bool:
        width = self._space.V.width
        if self._tol is None and width < self._cap:
            return width >= 2 * start
        return work >= 40 * width**3 or width >= min(1.25 * start, self._limit())

    def _limit(self) -> int:
        core = self._core or self._n
        return max(3 * core, core + 24 * self._space.F.shape[1])

    def _require_memory(self, width: int) -> None:
        purpose = f"An SVD of rank {width}"
        require_memory((2 * self._m + 3 * self._n) * width, self._given.dtype, purpose)

    def _gaussian(self, width: int) -> Array:
        return standard_normal(self._rng, (self._n, width), self._given.dtype)
