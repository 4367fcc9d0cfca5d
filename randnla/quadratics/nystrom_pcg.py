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
    Regularised,
    SelfAdjoint,
    as_hermitian,
    as_square,
    check_semidefinite,
)
from randnla.quadratics.base import (
    PreparedQuadratic,
    QuadraticResult,
    QuadraticSolver,
    check_side,
    judge,
)

_FIRST_RANK = 32


@frozen(kw_only=True)
class NystromPCG(QuadraticSolver):
    """PCG with the leading eigenvalues flattened by a Nyström approximation: exact, and fast.

    For a G with few eigenvalues above μ, as in kernel ridge regression. With a rank of about twice
    the effective dimension tr G(G + μI)⁻¹, the number of steps does not depend on n. With fewer it
    is still right, only slower. Without `tol` it goes on to working precision.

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
        most = min(self.rank or self.max_rank, G.shape[0])
        halvings = 0 if self.rank else (most // _FIRST_RANK).bit_length() - 1
        for shift in range(max(halvings, 0), -1, -1):
            M = self._preconditioner(G, most >> shift, mu, rng)
            is_enough = M.level <= self.threshold * mu or M.rank < most >> shift
            if is_enough or is_stopped() or (not shift and (self.rank or self.fallback is None)):
                return partial(self._solve, G, mu, M)
            del M
        return (self.fallback or self).prepare(G, mu=mu, rng=rng)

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
    ) -> QuadraticResult:
        h, tol, maxiter = check_side(h, G), check_tolerance(tol), check_maxiter(maxiter)
        maxiter = min(10 * len(h) + 100, 50_000) if maxiter is None else maxiter
        with supervised():
            iterate = self.solver(
                Regularised(G, mu, M.size), h, M=M, tol=tol or eps(h.dtype), maxiter=maxiter
            )
        x = check_vectors(iterate.x, "the result of solver", len(h), G).astype(h.dtype, copy=False)
        advice = "Raise maxiter, the rank or mu; if G + μI is singular, h must be in its range."
        verdict = judge(self, G, mu, h, x.reshape(h.shape), tol, M.size, advice)
        return QuadraticResult(rank=M.rank, iterations=int(iterate.iterations), **verdict)


class _Preconditioner(SelfAdjoint):
    """(λ_r + μ)·V(Λ + μI)⁻¹Vᴴ + I − VVᴴ, for FFᴴ = VΛVᴴ, applied through F without forming V.

    The `level` λ_r is the last eigenvalue above rounding. One below would magnify the null space.
    """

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
