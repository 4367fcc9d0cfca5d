"""The truncated SVD by block Krylov iteration, with certified singular values."""

import math
from contextlib import suppress

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from typing_extensions import override

from randnla.classical.orthogonalization import unmultiplied_qr
from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.repairs import fall_back
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, DType, MatrixLike, RNGLike, eps, is_single
from randnla.lowrank.accuracy import Truncation, residual_share
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.krylov.problem import Problem, StartOver
from randnla.lowrank.krylov.schedule import OUTRUN, OutrunError, Schedule
from randnla.lowrank.krylov.search import (
    find_witness,
    first_space,
    is_exhausted,
    is_slowing,
    is_steady,
    restart,
    search,
    start_over_if_needed,
)
from randnla.lowrank.krylov.space import (
    GramSpace,
    Ritz,
    SingularSpace,
    TwoSidedSpace,
    projected_svd,
)
from randnla.lowrank.results import SVDResult, svd_result
from randnla.lowrank.spectral.svd import SVDecomposer, delegate
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, cost

_SINGLE = np.dtype(np.float32)
_MIN_ROUNDED_RTOL = 1e-4  # Below this, single precision would serve only the flattest spectra.
_PRODUCT_ROUNDING = 4  # eps times the largest value, before squaring magnifies it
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
            expand: V = [V, F];  F = orth(AᴴAF − VVᴴAᴴAF)
            Rayleigh–Ritz: take the eigenpairs of VᴴAᴴAV
            test whether the wanted ones have settled
            certify: if so, probe the complement of V for a larger value, and stop if there is none
            restart: if V is large, shrink it to the leading Ritz vectors; add what was found to F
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
        guess = check_guess(V0, A, cap)
        with suppress(OutrunError):
            return search(_iterate, _Problem.of(self, A, cap, tol, self.rtol, rng, guess))
        return delegate(fall_back(OUTRUN, self.fallback or self), A, k, tol, rng)


def _iterate(problem: "_Problem", schedule: Schedule) -> SVDResult:
    """Run the loop of `KrylovSVD`, on the tall orientation of A."""
    space = first_space(problem, schedule)
    previous = np.zeros(0)  # the values at the last test
    while True:
        # Expand: V = [V, F], and F = orth(AᴴAF − VVᴴAᴴAF).
        schedule.expand(problem, space)

        # Rayleigh–Ritz. Where squaring has lost a wanted value, go on in a space that keeps it.
        ritz = space.ritz()
        if not _is_resolved(problem, space, schedule, ritz, previous):
            problem, space = _finer_space(problem, space, schedule, ritz)
            continue
        ritz = problem.with_rank(ritz, space.projection)
        if schedule.report(problem, space, ritz):
            break

        # Test whether the wanted triplets have settled, and if so claim that they are within rtol.
        claims = None
        if ritz.rank is not None:
            claims = _claims(problem, space, ritz, previous)
            start_over_if_needed(problem, space, schedule, ritz, previous, claims)
            previous = ritz.values

        # Certify: fresh probes look outside V for a larger value.
        witness = None
        if claims is not None:
            witness = find_witness(problem, space, schedule, claims)
            if witness is None:
                return _result(problem, space, ritz, schedule.steps, is_certified=True)

        # Restart if V is large, and add the witness to F.
        space = restart(problem, space, schedule, ritz, witness)
        if schedule.gives_up(problem, ritz):
            break
    return _result(problem, space, ritz, schedule.steps, is_certified=False)


def _claims(
    problem: "_Problem", space: SingularSpace, ritz: Ritz, previous: Array
) -> list[Claim] | None:
    """Return what would certify the wanted values, or ``None`` if they have not settled."""
    if is_exhausted(space, ritz):
        return []
    if not _can_afford_squaring(problem, space, ritz):
        return None
    k = ritz.k
    squaring = _squaring_error(space, ritz, k)

    # The vectors must be good. So must the approximation, which is harder when the tail is tiny.
    residuals = ritz.residuals[:k]
    if not np.all(residuals <= problem.allowed_residual(ritz) - squaring):
        return None
    harmless = _harmless_residual(problem, space, ritz) - squaring
    if not norm(residuals) <= max(harmless, problem.rounding(ritz)):
        return None

    # Claim that σᵢ ≤ τᵢ. The certificate is for G = AᴴA, so it takes squares.
    s = ritz.values
    allowance = problem.allowed_errors(ritz, s[:k]) - 2 * squaring
    tau = np.append(s[:k] + allowance, problem.ceiling(ritz))
    claim = Claim(space.A.gram_product, s**2, ritz.rho, tau**2)

    # Probes are dear, so wait until the coupling leaves the claim a good chance.
    most = claim.level / 2 if is_steady(ritz, previous, allowance) else claim.gap
    if claim.coupling <= most and claim.suffices():
        return [claim]
    return None


def _result(
    problem: "_Problem", space: SingularSpace, ritz: Ritz, steps: int, *, is_certified: bool
) -> SVDResult:
    """Return the SVD of A on the leading Ritz vectors: never that of a rounded A."""
    working = problem.working
    unrounded = working.unrounded
    if unrounded is None:
        U, s, Vh = space.triplets(ritz.k)
    else:
        space.V.rotate(ritz.Y[:, : ritz.k])  # in place, as the space has no further use
        V, C, _ = unmultiplied_qr(space.V.toarray().astype(unrounded.A.dtype))
        U, s, Vh = projected_svd(unrounded.A @ V, V, C, overwrite=True)

        # This step shows what rounding did to the values, which must be what was allowed for.
        moved = np.abs(s * working.scale - ritz.s[: len(s)]).max()
        if is_certified and not moved <= _squaring_error(space, ritz, len(s)):
            raise StartOver(problem.on(problem.given))
        working = unrounded

    # The error of the whole space is known if the rank was chosen by it, and on this very matrix.
    if ritz.error is not None and unrounded is None:
        error = ritz.error
        s = np.concatenate([s, ritz.s[len(s) :]])
    else:
        error = working.estimator.projection(
            norm(s), lambda G: blocks.times(U, s[:, None] * (Vh @ G))
        )

    A = problem.given
    truncation = Truncation.of_projection(s, error, len(Vh), problem.tol, A.dtype)
    if A.shape[0] < A.shape[1]:
        U, Vh = Vh.T, U.T
    U, s, Vh = map(problem.narrowed, (U, s / working.scale, Vh))
    diagnostics = truncation.diagnostics(problem.algorithm, A, steps, converged=is_certified)
    return svd_result(U, s, Vh, truncation.rank, diagnostics, overwrite=True)


class _Problem(Problem[SingularSpace]):
    """The eigenproblem of AᴴA."""

    @staticmethod
    @override
    def _may_round(rtol: float, tol: float | None) -> bool:
        return rtol >= _MIN_ROUNDED_RTOL and _can_square(tol, _SINGLE)

    @override
    def new_space(self, start: Array, room: int) -> SingularSpace:
        A = self.working.A
        if not _can_square(self.tol, A.dtype):
            return TwoSidedSpace(A, start, self.rng)
        guessed = 0 if self.guess is None else self.guess.shape[1]
        return GramSpace(
            A,
            start,
            self.rng,
            room,
            keeps_image=self.working.unrounded is None,
            image_width=_GUESSED_STEPS * guessed,
        )

    @override
    def allowed_residual(self, ritz: Ritz) -> float | Array:
        if self.working.unrounded is None:
            return super().allowed_residual(ritz)
        # Rounding in single precision is no excuse for a matrix that was given in double.
        return residual_share(self.rtol) * self.spread(ritz).low

    @override
    def aimed_residual(self, space: SingularSpace, ritz: Ritz) -> float | Array:
        squaring = _squaring_error(space, ritz, ritz.k)
        in_all = max(_harmless_residual(self, space, ritz) - squaring, self.rounding(ritz))
        return np.minimum(self.allowed_residual(ritz) - squaring, in_all / math.sqrt(ritz.k))


def _harmless_residual(problem: _Problem, space: SingularSpace, ritz: Ritz) -> float:
    """Return the norm of the residuals that raises the error at rank k by a share `rtol`."""
    tail = ritz.s[ritz.k :]
    tail = tail[tail > space.noise(ritz.s)]
    return math.sqrt(2 * problem.rtol) * norm(tail)


# Lanczos on AᴴA is the fastest way, but it loses small values. What follows tells when it has.


def _can_square(tol: float | None, dtype: DType) -> bool:
    return tol is None or tol**2 > _SQUARED_MARGIN * eps(dtype)


def _is_resolved(
    problem: _Problem, space: SingularSpace, schedule: Schedule, ritz: Ritz, previous: Array
) -> bool:
    """Tell whether squaring has left the smallest wanted value enough digits, so far."""
    if not isinstance(space, GramSpace):
        return True
    ritz = ritz._replace(rank=schedule.rank or problem.cap)
    s = ritz.s
    k = ritz.k
    n = problem.size.n

    if not is_single(space.A.dtype):
        least = math.sqrt(_VALUE_MARGIN * eps(s.dtype) / problem.rtol)
        has_no_tail = k == n or (k < len(s) and s[k] <= space.noise(s))
        if has_no_tail:
            least = max(least, _LEAST_WITHOUT_TAIL)
        return bool(s[k - 1] >= least * s[0] > 0)

    if space.V.width == n or (schedule.rank is not None and is_slowing(ritz, previous)):
        return bool(s[0]) and _can_afford_squaring(problem, space, ritz)

    # Until they slow, the lower half of the values say little; after one step, none says much.
    j = min(k, (len(s) + 1) // 2)
    error = _squaring_error(space, ritz, j)
    return schedule.age == 1 or bool(problem.rtol * s[j - 1] >= 4 * error > 0)


def _finer_space(
    problem: _Problem, space: SingularSpace, schedule: Schedule, ritz: Ritz
) -> tuple[_Problem, SingularSpace]:
    """Return a space that resolves smaller values, begun from the leading Ritz vectors of this."""
    width = max(space.F.shape[1], 1) if schedule.is_focused else problem.width
    start = space.V.times(ritz.Y[:, :width])
    if is_single(space.A.dtype) and schedule.age == 2:
        # A random start has a share of the dominant vectors in every column, and these do not.
        return problem, problem.new_space(start, schedule.room(problem))
    if problem.working.unrounded is not None:
        raise StartOver(problem.on(problem.given))

    # Golub–Kahan does not square. It has no form for single vectors here.
    if space.is_by_vectors:
        problem = schedule.in_blocks(problem, space)
        start = blocks.join(start, problem.gaussian(problem.width - 1))
    return problem, TwoSidedSpace(space.A, start, problem.rng)


def _squaring_error(space: SingularSpace, ritz: Ritz, k: int) -> float:
    """Bound what squaring in single precision has done to each of the k leading values."""
    dtype = space.A.dtype
    if not (is_single(dtype) and isinstance(space, GramSpace)):
        return 0.0
    return _PRODUCT_ROUNDING * eps(dtype) * ritz.largest * space.growth(ritz.s[k - 1])


def _can_afford_squaring(problem: _Problem, space: SingularSpace, ritz: Ritz) -> bool:
    """Tell whether that error leaves half of each tolerance: values, vectors and approximation."""
    error = _squaring_error(space, ritz, ritz.k)
    floor = 2 * problem.rounding(ritz) if problem.working.unrounded is None else 0.0
    for_values = problem.rtol * ritz.s[ritz.k - 1]
    for_vectors = max(residual_share(problem.rtol) * problem.spread(ritz).high, floor)
    for_approximation = max(_harmless_residual(problem, space, ritz), floor)
    return bool(4 * error <= for_values) and 2 * error <= min(for_vectors, for_approximation)


def leading_values(
    algorithm: KrylovSVD, A: Operator, k: int, rtol: float, rng: Generator
) -> SVDResult:
    """Search as `algorithm` would, and on its budget, for values alone and to another `rtol`."""
    return search(_iterate, _Problem.of(algorithm, A, k, None, rtol, rng, wants_vectors=False))


@cost.register(KrylovSVD)
def _cost(svd: KrylovSVD, size: Size) -> float:
    # A wide table that has been centred has no rounded view, which is dear only for integers.
    if svd.rtol < _MIN_ROUNDED_RTOL or (size.has_integers and size.is_wide):
        size = size.in_double()
    elif size.is_dense and size.dtype == np.float64 and work.is_large(size):
        size = evolve(size, dtype=_SINGLE)
    return work.search_cost(size, svd.block_size, svd.rtol, is_squared=True)
