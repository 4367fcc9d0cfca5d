"""Extreme eigenpairs by block Lanczos, with certified eigenvalues."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import frozen
from typing_extensions import override

from randnla.core.checks import check_target
from randnla.core.events import observed
from randnla.core.fields import choice, component, count, flag, real
from randnla.core.repairs import fall_back
from randnla.core.scaling import norm
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, is_single
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.guess import check_guess
from randnla.lowrank.krylov.problem import Problem
from randnla.lowrank.krylov.schedule import OUTRUN, OutrunError, Schedule, may_fall_back
from randnla.lowrank.krylov.search import (
    find_witness,
    first_space,
    is_exhausted,
    is_steady,
    restart,
    search,
    start_over_if_needed,
)
from randnla.lowrank.krylov.space import HermitianSpace, Ritz
from randnla.lowrank.results import EVDResult, evd_result
from randnla.lowrank.spectral.evd import EVDecomposer, delegate
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.hermitian import as_hermitian, check_semidefinite
from randnla.operators.views.widened import widened

# It is shown all the Ritz values at each look, and may end the search by raising.
Watch = Callable[[Array], None]


@frozen(kw_only=True)
class KrylovEVD(EVDecomposer):
    """Block Lanczos until every eigenvalue is certified: the usual best choice.

    It makes the promise of `KrylovSVD`, in the same way: each value is within `rtol` of the true
    one, or within 32 eps of ‖A‖, on any spectrum, but for a chance of about one in a million. As
    there, eps is double precision's unless A is a matrix-free operator that works only in single.
    Each residual ‖Av − λv‖ is likewise within 1e-4 of the spread λ₁ − λₖ₊₁, so a shift of A does
    not weaken the vectors. Its loop is that one's too, on A in place of AᴴA, and so is its
    use of a guess `V0`.

    Parameters
    ----------
    which
        The end that is wanted: ``"magnitude"``, or the algebraically ``"largest"`` or
        ``"smallest"``. Eigenvalues that are tiny beside ‖A‖ take many iterations.
    psd
        Take A to be positive semidefinite. That spares the search of the negative end, and a
        plainly negative Ritz value raises.
    rtol, block_size, maxiter
        As for `KrylovSVD`.
    fallback
        Takes over once a full factorisation of a dense matrix would be the faster. It should want
        the same end.

    References
    ----------
    Golub and Underwood (1977). The block Lanczos method for computing eigenvalues. Tropp and Webber
    (2023). Randomized algorithms for low-rank matrix approximation: design, analysis, and
    applications.
    """

    which: str = choice("magnitude", "largest", "smallest")
    psd: bool = flag(False)
    rtol: float = real(1e-3, strict=True)
    block_size: int | None = count(None)
    maxiter: int = count(2000)
    fallback: EVDecomposer | None = component(EVDecomposer, None)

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
    ) -> EVDResult:
        rng = as_generator(rng)
        A = as_hermitian(A, rng)
        cap, tol = check_target(k, tol, A)
        guess = check_guess(V0, A, cap)
        with suppress(OutrunError):
            problem = HermitianProblem.of(self, A, cap, tol, self.rtol, rng, guess)
            return _result(search(iterate, problem))
        return delegate(fall_back(OUTRUN, self.fallback or self), A, k, tol, rng)


class Found(NamedTuple):
    """Where the loop ended."""

    problem: "HermitianProblem"
    space: HermitianSpace
    ritz: Ritz
    steps: int
    is_certified: bool


def iterate(problem: "HermitianProblem", schedule: Schedule, watch: Watch | None = None) -> Found:
    """Run the loop of `KrylovEVD`."""
    space = first_space(problem, schedule)
    previous = np.zeros(0)  # the values at the last test
    while True:
        # Expand: V = [V, F], and F = orth(AF − VVᴴAF). After n products, LAPACK is the quicker.
        if may_fall_back(problem) and schedule.steps * problem.width > problem.size.n:
            raise OutrunError
        schedule.expand(problem, space)

        # Rayleigh–Ritz.
        ritz = space.ritz()
        if problem.algorithm.psd:
            check_semidefinite(ritz.s, problem.given, ritz.largest)
        if watch is not None:
            watch(ritz.s / problem.working.scale)
        ritz = problem.with_rank(ritz, space.projection)
        if schedule.report(problem, space, ritz):
            break

        # Test whether the wanted pairs have settled, and if so claim that they are within rtol.
        claims = None
        if ritz.rank is not None:
            claims = _claims(problem, space, ritz, previous)
            start_over_if_needed(problem, space, schedule, ritz, previous, claims)
            previous = ritz.values

        # Certify: fresh probes look outside V for a value that is more wanted.
        witness = None
        if claims is not None:
            witness = find_witness(problem, space, schedule, claims)
            if witness is None:
                return Found(problem, space, ritz, schedule.steps, is_certified=True)

        # Restart if V is large, and add the witness to F.
        space = restart(problem, space, schedule, ritz, witness)
        if schedule.gives_up(problem, ritz):
            break
    return Found(problem, space, ritz, schedule.steps, is_certified=False)


def _claims(
    problem: "HermitianProblem", space: HermitianSpace, ritz: Ritz, previous: Array
) -> list[Claim] | None:
    """Return what would certify the wanted values, or ``None`` if they have not settled."""
    if is_exhausted(space, ritz):
        return []
    k = ritz.k
    theta = ritz.s.astype(np.float64)

    # The vectors must be good. So must the approximation, which is harder when the tail is tiny.
    if np.any(ritz.residuals[:k] > problem.allowed_residual(ritz)):
        return None
    harmless = math.sqrt(2 * problem.rtol) * norm(theta[k:])
    if norm(ritz.rho[:, :k]) > max(harmless, problem.rounding(ritz)):
        return None

    # Claim that the i-th value is at most τᵢ: for A, for −A, or for both.
    allowance = problem.allowed_errors(ritz, np.abs(theta[:k]) / (1 + problem.rtol))
    tau = np.minimum.accumulate(np.append(ritz.values[:k] + allowance, problem.ceiling(ritz)))
    claims = []
    for sign in {"magnitude": (1, -1), "largest": (1,), "smallest": (-1,)}[problem.which]:
        claim = _claim_on_one_end(problem, ritz, sign, tau)

        # Probes are dear, so wait until the coupling leaves the claim a good chance.
        most = claim.gap
        if is_steady(ritz, previous, allowance):
            most = max((claim.level - np.min(sign * theta)) / 2, most)
        if claim.coupling > most or not claim.suffices():
            return None
        claims.append(claim)
    return claims


def _claim_on_one_end(problem: "HermitianProblem", ritz: Ritz, sign: int, tau: Array) -> Claim:
    """Return the claim on the largest eigenvalues of sign·A."""
    A = problem.working.A
    theta = sign * ritz.s.astype(np.float64)
    if problem.which == "magnitude":
        # This end has only some of the wanted values, and its next must not outdo the last of all.
        tau = np.append(tau[theta[: len(tau)] >= 0], tau[-1])[: len(theta)]

    def product(X: Array) -> Array:
        return A @ X if sign > 0 else blocks.scale(A @ X, -1.0)

    order = np.argsort(-theta, kind="stable")
    return Claim(product, theta[order], ritz.rho[:, order], tau)


def _result(found: Found) -> EVDResult:
    """Return the wanted Ritz pairs, at the scale and in the precision of the given matrix."""
    problem, space, ritz, steps, is_certified = found
    A = problem.given
    k = ritz.k
    with problem.quiet_blas():
        theta = ritz.s
        error = ritz.error
        if error is None:
            theta = theta[:k]
            error = problem.working.estimator.projection(
                norm(theta), partial(space.projection, k=k)
            )
        truncation = Truncation.of_projection(np.abs(theta), error, k, problem.tol, A.dtype)
        diagnostics = truncation.diagnostics(problem.algorithm, A, steps, converged=is_certified)

        if problem.algorithm.psd:
            theta = np.maximum(theta, 0)
        w = problem.narrowed(theta / problem.working.scale)
        V = problem.narrowed(space.vectors(k))
        return evd_result(w, V, truncation.rank, diagnostics)


@frozen(kw_only=True, eq=False, slots=False)
class HermitianProblem(Problem[HermitianSpace]):
    """The eigenproblem of A itself."""

    algorithm: KrylovEVD

    @property
    def which(self) -> str:
        """The end that has to be searched."""
        if self.algorithm.psd and self.algorithm.which == "magnitude":
            return "largest"
        return self.algorithm.which

    @staticmethod
    @override
    def _widened(A: Operator) -> Operator:
        if is_single(A.dtype):
            # Only its Hermitian part is widened, and it is a first product that checks the rest.
            A.dot(np.zeros(A.shape[0], A.dtype))
        return widened(A)

    @override
    def new_space(self, start: Array, room: int) -> HermitianSpace:
        return HermitianSpace(self.working.A, start, self.rng, self.which, room)


@cost.register(KrylovEVD)
def _cost(evd: KrylovEVD, size: Size) -> float:
    return work.search_cost(size, evd.block_size, evd.rtol, is_squared=False)
