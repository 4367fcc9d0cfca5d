"""Extreme eigenpairs by block Lanczos, with certified eigenvalues."""

import math
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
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
from randnla.lowrank.krylov.search import OUTRUN, KrylovSearch
from randnla.lowrank.krylov.space import HermitianSpace
from randnla.lowrank.results import EVDResult, evd_result
from randnla.lowrank.spectral.evd import EVDecomposer, delegate, wanted_first
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.views.hermitian import as_hermitian, check_semidefinite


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
        search = HermitianSearch(self, A, cap, tol, rng, check_guess(V0, A, cap))
        search.run()
        if not search.gives_way:
            with search.quiet():
                return search.result()
        del search
        return delegate(fall_back(OUTRUN, self.fallback or self), A, k, tol, rng)


@cost.register(KrylovEVD)
def _cost(evd: KrylovEVD, size: Size) -> float:
    return work.search_cost(size, evd.block_size, evd.rtol, is_squared=False)


class HermitianSearch(KrylovSearch[HermitianSpace]):
    """The state of one call of `KrylovEVD`."""

    def __init__(
        self,
        settings: KrylovEVD,
        A: Operator,
        cap: int,
        tol: float | None,
        rng: Generator,
        guess: Array | None = None,
    ) -> None:
        self._psd = settings.psd
        self._which = "largest" if self._psd and settings.which == "magnitude" else settings.which
        super().__init__(settings, A, cap, tol, rng, guess)

    @override
    def _new_space(self, start: Array) -> HermitianSpace:
        self._size = 0.0
        order = partial(wanted_first, which=self._which)
        return HermitianSpace(self._A, start, self._rng, order, self._room())

    @override
    def _widened(self) -> Operator:
        if is_single(self._given.dtype):
            # Only its Hermitian part is widened, and it is a first product that checks the rest.
            self._given.dot(np.zeros(self._n, self._given.dtype))
        return super()._widened()

    @override
    def _largest(self) -> float:
        return self._size

    @override
    def _look(self) -> None:
        theta, _, _ = self._ritz = self._space.ritz()
        self._size = max(self._size, float(np.abs(theta).max()))
        if self._psd:
            check_semidefinite(theta, self._given, self._size)
        self._choose_rank(np.abs(theta), partial(self._projection, len(theta)))

    @override
    def _is_losing(self) -> bool:
        return super()._is_losing() or self._steps * self._width > self._n

    @override
    def _has_settled(self) -> bool:
        k = self._rank or 1
        theta, _, rho = self._ritz
        rtol = self._settings.rtol
        theta = theta.astype(np.float64)
        previous = self._previous
        reach = self._ranked_values()
        self._previous = reach
        self._claims = []
        if not self._size:
            return True
        rounding = self._rounding()
        allowance = self._allowed_errors(np.abs(theta[:k]) / (1 + rtol))
        is_steady = len(previous) >= k and bool((reach[:k] - previous[:k] <= allowance).all())
        if np.any(self._residuals()[:k] > self._allowed_residual()):
            return False
        # Good values are not enough when the tail is tiny: the approximation must be good too.
        if norm(rho[:, :k]) > max(math.sqrt(2 * rtol) * norm(theta[k:]), rounding):
            return False
        tau = np.minimum.accumulate(np.append(reach[:k] + allowance, self._next_ceiling()))
        for sign in {"magnitude": (1, -1), "largest": (1,), "smallest": (-1,)}[self._which]:
            claim, room = self._claim(sign, tau)
            slack = (claim.level - np.min(sign * theta)) / 2 if is_steady else room
            if claim.coupling > max(slack, room) or not claim.suffices():
                return False
            self._claims.append((claim, partial(self._signed_product, sign)))
        return True

    @override
    def _residuals(self) -> Array:
        return self._ritz.residuals()

    @override
    def _ranked_values(self) -> Array:
        theta = self._ritz.s.astype(np.float64)
        return {"magnitude": np.abs(theta), "largest": theta, "smallest": -theta}[self._which]

    def _claim(self, sign: int, tau: Array) -> tuple[Claim, float]:
        """Return the claim on one end, and the gap from its level to the last value that it covers.

        When both ends are wanted, the first unwanted value at each must not outdo the wanted ones.
        """
        theta, _, rho = self._ritz
        theta = sign * theta.astype(np.float64)
        if self._which == "magnitude":
            tau = np.append(tau[theta[: len(tau)] >= 0], tau[-1])[: len(theta)]
        order = np.argsort(-theta, kind="stable")
        claim = Claim(theta[order], rho[:, order], tau)
        return claim, claim.level - theta[order[len(tau) - 1]]

    def _signed_product(self, sign: int, X: Array) -> Array:
        return self._A @ X if sign > 0 else blocks.scale(self._A @ X, -1.0)

    def _projection(self, k: int, X: Array) -> Array:
        """Apply the approximation by the k leading Ritz pairs."""
        V = self._space.V
        theta = self._ritz.s[:k, None]
        Y = self._ritz.Y[:, :k]
        return V.times(Y @ (theta * (Y.conj().T @ V.inner(X))))

    def result(self) -> EVDResult:
        """Return the pairs, as far as they have come."""
        k = self._rank or 0
        theta = self._ritz.s
        if self._tol is None:
            theta = theta[:k]
            self._error = self._estimator.projection(norm(theta), partial(self._projection, k))
        truncation = Truncation.of_projection(
            np.abs(theta), self._error, k, self._tol, self._given.dtype
        )
        w = (np.maximum(theta, 0) if self._psd else theta) / self._scale
        diagnostics = truncation.diagnostics(
            self._settings, self._given, self._steps, converged=self._is_certain
        )
        w = self._narrowed(w)
        V = self._narrowed(self._space.vectors(k))
        return evd_result(w, V, truncation.rank, diagnostics)
