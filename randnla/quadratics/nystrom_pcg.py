"""Conjugate gradients, preconditioned by a low-rank approximation."""

from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from numpy.typing import ArrayLike
from typing_extensions import override

from randnla.classical.pcg import PCG, PSDSolver
from randnla.core.calls import is_stopped
from randnla.core.checks import check_maxiter, check_real, check_tolerance, check_vectors
from randnla.core.errors import supervised
from randnla.core.events import observed
from randnla.core.fields import component, count, real
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.kernels.products import multiply
from randnla.lowrank.evd import EVDecomposer, small_evd
from randnla.lowrank.nystrom import NystromEVD
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.hermitian import (
    Hermitian,
    Regularised,
    SelfAdjoint,
    as_hermitian,
    as_square,
    check_semidefinite,
)
from randnla.operators.scaled import Scaled
from randnla.quadratics.base import (
    PreparedQuadratic,
    QuadraticResult,
    QuadraticSolver,
    check_side,
)
from randnla.quadratics.equilibration import Gauge, balance_definite, spread
from randnla.quadratics.progress import Progress

_FIRST_RANK = 32
HARD = 1e4  # a condition number at which CG takes some hundreds of steps


@frozen(kw_only=True)
class NystromPCG(QuadraticSolver):
    """PCG with the leading eigenvalues flattened by a Nyström approximation: exact, and fast.

    For a G with few eigenvalues above μ, as in kernel ridge regression. With a rank of about twice
    the effective dimension tr G(G + μI)⁻¹, the number of steps does not depend on n. With fewer it
    is still right, only slower. Without `tol` it goes on to working precision.

    If the diagonal spans more than four decades and the approximation leaves G + μI ill
    conditioned, it starts again on that matrix scaled to a unit diagonal.

    Parameters
    ----------
    evd
        Makes the approximation: `NystromEVD` from products, or `RPCholesky` from entries.
    solver
        The iteration.
    rank
        The rank, where G has room. By default it doubles until the last eigenvalue is at most
        `threshold` times μ, or it reaches `max_rank`.
    fallback
        Takes over if `max_rank` is reached with the last eigenvalue still above that.

    References
    ----------
    Frangella, Tropp and Udell (2023). Randomized Nyström preconditioning.
    Murray et al. (2023), §3.2.3.
    """

    evd: EVDecomposer = component(EVDecomposer, NystromEVD(s=0))
    solver: PSDSolver = component(PSDSolver, PCG())
    rank: int | None = count(None)
    max_rank: int = count(1024)
    threshold: float = real(1.0, strict=True)
    fallback: QuadraticSolver | None = component(QuadraticSolver, None)

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        h = check_side(h, G := as_square(G, "G"))
        tol, maxiter = check_tolerance(tol), check_maxiter(maxiter)
        return self.prepare(G, mu=mu, rng=rng)(h, tol=tol, maxiter=maxiter)

    @override
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        mu, rng = check_real(mu, "mu"), as_generator(rng)
        G = as_hermitian(G, rng, "G")
        H = Regularised(G, mu, 0.0)
        gauge = None if H._has_cheap_diagonal else Gauge.of(H)
        s = None if gauge and gauge.is_even else balance_definite(H)
        is_graded = s is not None and spread(s) > HARD**0.5
        M = None if is_graded and not mu else self._approximate(G, mu, rng)
        if s is not None and is_graded and (M is None or M.left > HARD * mu):
            del M
            M = self._approximate(Hermitian(Scaled(H, s, s), None), 0.0, rng)
        else:
            s = None
        if M is None:
            return (self.fallback or self).prepare(G, mu=mu, rng=rng)
        if s is None and (gauge is None or gauge.is_even):
            gauge = Gauge(columns=(M.size + mu,)) if gauge else Gauge.of_definite(H, M.size + mu)
        return partial(self._solve, G, mu, M, gauge=gauge, weights=s)

    def _approximate(self, G: Operator, mu: float, rng: Generator) -> "_Preconditioner | None":
        """Double the rank until it is enough. Return ``None`` if that is left to `fallback`."""
        most = min(self.rank or self.max_rank, G.shape[0])
        halvings = 0 if self.rank else (most // _FIRST_RANK).bit_length() - 1
        for shift in range(max(halvings, 0), -1, -1):
            M = self._preconditioner(G, most >> shift, mu, rng)
            is_exhausted = M.rank < most >> shift
            M.left = 100 * eps(G.dtype) * M.size if is_exhausted else M.level
            is_enough = M.level <= self.threshold * mu or is_exhausted
            if is_enough or is_stopped() or (not shift and (self.rank or self.fallback is None)):
                return M
            del M
        return None

    def _preconditioner(self, G: Operator, k: int, mu: float, rng: Generator) -> "_Preconditioner":
        result = self.evd(G, k, rng=rng)
        if (F := getattr(result, "factor", None)) is None:
            w, V = np.asarray(result[0]), blocks.adopt(result[1], G, "evd")
            check_semidefinite(w, G)
            F = blocks.scale(V, np.sqrt(np.maximum(w, 0)))
        return _Preconditioner(F, mu)

    @observed
    def _solve(
        self,
        G: Operator,
        mu: float,
        M: "_Preconditioner",
        h: ArrayLike,
        *,
        tol: float | None = None,
        maxiter: int | None = None,
        gauge: Gauge | None = None,
        weights: Array | None = None,
    ) -> QuadraticResult:
        """Solve, and again for the residual if one norm of the gauge has hidden it from another."""
        h, H = check_side(h, G), Regularised(G, mu, M.size if weights is None else 0.0)
        progress, s = Progress(H, h, tol, maxiter, gauge), 1 if weights is None else weights
        F = H if weights is None else Hermitian(Scaled(H, weights, weights), None)
        most = min(10 * len(h) + 100, 50_000) if maxiter is None else maxiter
        columns, is_first = progress.unfinished(), True
        while len(columns) and progress.iterations < most and not is_stopped():
            aim = (tol or 0) if is_first else 0.1 / progress.excess()[columns].max()
            g = s * progress.r[:, columns]
            with supervised():
                iterate = self.solver(
                    F,
                    g[:, 0] if h.ndim == 1 else g,
                    M=M,
                    tol=max(aim, eps(h.dtype)),
                    maxiter=most - progress.iterations,
                )
            z = check_vectors(iterate.x, "the result of solver", len(h), G).reshape(g.shape)
            change = progress.correct(s * z, columns, always=is_first)
            progress.iterations += int(iterate.iterations)
            if progress.gauge.is_even:  # The solver has done what can be done in its own norm.
                break
            going = ((change < 0.5) | is_first) & (progress.best_error()[columns] > 0)
            columns, is_first = np.intersect1d(columns[going], progress.unfinished()), False
        advice = "Raise maxiter, the rank or mu; if G + μI is singular, h must be in its range."
        return QuadraticResult(rank=M.rank, **progress.verdict(self, advice))


class _Preconditioner(SelfAdjoint):
    """(λ_r + μ)·V(Λ + μI)⁻¹Vᴴ + I − VVᴴ, for FFᴴ = VΛVᴴ, applied through F without forming V.

    The `level` λ_r is the last eigenvalue above rounding. One below would magnify the null space.
    The eigenvalues that it has missed are at most about `left`.
    """

    left: float

    def __init__(self, F: Array, mu: float) -> None:
        super().__init__(F.dtype, (len(F), len(F)), "the preconditioner")
        w, W = small_evd(blocks.inner(F, F), "largest") if F.size else (np.zeros(1), F[:1])
        self.size, self.rank = float(w[0]), int(np.sum(w > 100 * eps(F.dtype) * w[0]))
        self.level = float(w[max(self.rank - 1, 0)])
        kept = np.flatnonzero(w > self.level)
        self._F, self._W = (
            F,
            W[: F.shape[1], kept] * np.sqrt((1 - self.level / w[kept]) / (w[kept] + mu)),
        )

    @override
    def _product(self, X: Array) -> Array:
        if not self._W.size:
            return X.copy()
        C = self._W @ (self._W.conj().T @ blocks.inner(self._F, X))
        return X - multiply(self._F, C)
