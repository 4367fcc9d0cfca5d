"""What the direct solvers share: checking a factorisation, and iterative refinement."""

from abc import abstractmethod
from typing import Protocol

import numpy as np
import scipy.linalg
from attrs import frozen
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.core.checks import check_vectors
from randnla.core.events import observed, report
from randnla.core.scaling import column_norms, ratio
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.factorizations.base import dense_copy
from randnla.kernels.blas import quiet_blas
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.hermitian import as_square
from randnla.systems.base import LinearSolver, PreparedSolve, Progress, SolveResult

_PROBES = 4


class Factors(Protocol):
    """A matrix in factored form."""

    def solve(self, B: Array) -> Array:
        """Apply the inverse, as it stands. A zero pivot gives Inf, NaN or `LinAlgError`."""


@frozen(kw_only=True, eq=False)
class LUFactors:
    """``A[I][:, J] = L U``, with L unit lower triangular."""

    L: Array
    U: Array
    I: Array
    J: Array

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        Y = solve_triangular(self.L, B[self.I], lower=True, unit_diagonal=True, check_finite=False)
        return solve_triangular(self.U, Y, check_finite=False)[np.argsort(self.J)]


@frozen(kw_only=True, eq=False)
class LDLFactors:
    """``A[I][:, I] = L D Lᴴ``, with L unit lower triangular and blocks of order 1 or 2 in D."""

    L: Array
    D: Array
    I: Array

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        options = {"lower": True, "unit_diagonal": True, "check_finite": False}
        bands = [np.pad(self.D.diagonal(k), (max(k, 0), max(-k, 0))) for k in (1, 0, -1)]
        Y = solve_triangular(self.L, B[self.I], **options)
        Y = scipy.linalg.solve_banded((1, 1), np.array(bands), Y, check_finite=False)
        return solve_triangular(self.L, Y, trans="C", **options)[np.argsort(self.I)]


@frozen(kw_only=True, eq=False, repr=False)
class Factorization:
    """A checked factorisation. Call it with b to solve, with iterative refinement.

    Attributes
    ----------
    factors
        `LUFactors` or `LDLFactors`, or for butterflies `ButterflyFactors`.
    algorithm
        The object that computed it.
    """

    factors: Factors
    algorithm: object
    _A: Operator
    _size: float

    @observed
    def __call__(
        self, b: ArrayLike, *, tol: float | None = None, maxiter: int | None = None
    ) -> SolveResult:
        """Solve for one right-hand side, or several, in at most `maxiter` steps of refinement."""
        progress = Progress(self._A, b, tol, maxiter)
        progress.size, progress.is_regular = self._size, True
        most, columns = (
            30 if progress.maxiter is None else progress.maxiter,
            np.arange(progress.x.shape[1]),
        )
        for step in range(most + 1):
            with np.errstate(all="ignore"):
                dx = self.factors.solve(progress.r[:, columns])
            with quiet_blas(self._A.stored_entries):
                change, progress.iterations = progress.correct(dx, columns, always=not step), step
            columns = np.intersect1d(columns[(change < 0.5) | (not step)], progress.unfinished())
            if report(progress.error()) or not len(columns):
                break
        return progress.result(self.algorithm, "Raise maxiter or tol.")


class DirectSolver(LinearSolver):
    """A solver given by its factorisation, and by another to turn to if that proves unstable."""

    @abstractmethod
    def _factor(self, X: Array, A: Operator, rng: Generator) -> Factors:
        """Factor `X`, a copy of A that may be destroyed."""

    def _fallback(self, *, is_stable: bool) -> LinearSolver | None:
        """Return the solver that is to decide, once the trial has failed, or ``None`` to raise."""
        return None

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SolveResult:
        A = as_square(A)
        b = check_vectors(b, "b", A.shape[0], A)
        return self.prepare(A, rng=rng)(b, tol=tol, maxiter=maxiter)

    @override
    def prepare(self, A: MatrixLike, *, rng: RNGLike = None) -> PreparedSolve:
        """Return a `Factorization`, or raise `numpy.linalg.LinAlgError` if A is singular."""
        A, rng = as_square(A), as_generator(rng)
        X = dense_copy(A, copies=5)
        size = float(column_norms(X).max())
        with np.errstate(all="ignore"):
            factors = self._factor(X, A, rng)
            with quiet_blas(A.stored_entries):
                drift, is_stable = _trial(factors, A, size, rng)
        if drift <= 0.05:
            return Factorization(factors=factors, algorithm=self, A=A, size=size)
        if (fallback := self._fallback(is_stable=is_stable)) is not None:
            return fallback.prepare(A, rng=rng)
        raise np.linalg.LinAlgError("A is singular to working precision. Use rn.lstsq.")


def _trial(factors: Factors, A: Operator, size: float, rng: Generator) -> tuple[float, bool]:
    """Solve for random vectors. Return how far refinement moves them, and whether that was stable.

    They barely move if the factors can be trusted, however badly A is scaled. If they move although
    the solve was backward stable, A is singular.
    """
    G = blocks.scale(standard_normal(rng, (A.shape[0], _PROBES), A.dtype), size**0.5)
    try:
        Z = factors.solve(G)
        if not (size and blocks.is_finite(Z)):
            return np.inf, False
        R = G - A @ Z
        moved = column_norms(factors.solve(R))
    except np.linalg.LinAlgError:
        return np.inf, False
    lengths = column_norms(Z)
    is_stable = bool((column_norms(R) <= A.shape[0] * eps(A.dtype) * size * lengths).all())
    # Growth can make refinement look settled although the residual is as large as ever.
    is_useful = is_stable or bool((column_norms(R) <= 0.05 * column_norms(G)).all())
    return float(ratio(moved, lengths).max()) if is_useful else np.inf, is_stable
