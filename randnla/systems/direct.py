"""What the direct solvers share: checking a factorisation, and iterative refinement."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.linalg
from attrs import evolve, frozen
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.sparse import diags_array, issparse
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.checks import check_vectors
from randnla.core.events import as_one_call, observed
from randnla.core.homes import public
from randnla.core.memory import fits_in_memory
from randnla.core.prepared import Prepared, Setup
from randnla.core.repairs import fall_back, note, recording, repair
from randnla.core.streams import as_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, Sparse
from randnla.factorizations.base import dense_copy
from randnla.operators.base import Operator
from randnla.operators.views.hermitian import as_square
from randnla.operators.views.scaled import Scaled
from randnla.quadratics.equilibration import ResidualMetric, equilibrate
from randnla.quadratics.factoring import REGULAR, RESOLVED, TrialSolves, try_factors
from randnla.quadratics.progress import Progress
from randnla.systems.base import LinearSolver, PreparedSolve, SolveResult, prepared_by

COPIES = 5  # of A, that a factorisation may hold at once
_GRADED = 1e4  # Refinement alone makes up for rows and columns that spread by less.


class Factors(Protocol):
    """A matrix in factored form."""

    def solve(self, B: Array) -> Array:
        """Apply the inverse, as it stands. A zero pivot gives Inf, NaN or `LinAlgError`."""


@frozen(kw_only=True, eq=False)
class ScaledFactors:
    """The factors `core` of diag(rows)·A·diag(columns), standing for those of A."""

    core: Factors
    rows: Array
    columns: Array

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        return self.columns * self.core.solve(self.rows * B)


@public
@frozen(kw_only=True, eq=False)
class LUFactors:
    """``A[I][:, J] = L U``, with L unit lower triangular.

    Attributes
    ----------
    L, U
        The factors.
    I, J
        The permutations of the rows and of the columns.
    """

    L: Array
    U: Array
    I: Array
    J: Array

    def solve(self, B: Array) -> Array:
        """Apply the inverse, without refinement."""
        Y = solve_triangular(self.L, B[self.I], lower=True, unit_diagonal=True, check_finite=False)
        return solve_triangular(self.U, Y, check_finite=False)[np.argsort(self.J)]

    def _of_given(self, rows: Array, columns: Array) -> "LUFactors":
        """Return the factors of A, if these are of diag(rows)·A·diag(columns)."""
        r = rows[self.I]
        c = columns[self.J]
        return LUFactors(L=self.L * r.T / r, U=self.U / r / c.T, I=self.I, J=self.J)


@public
@frozen(kw_only=True, eq=False)
class LDLFactors:
    """``A[I][:, I] = L D Lᴴ``, with L unit lower triangular and blocks of order 1 or 2 in D.

    Attributes
    ----------
    L, D
        The factors.
    I
        The permutation.
    """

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

    def _of_given(self, weights: Array) -> "LDLFactors":
        """Return the factors of A, if these are of diag(weights)·A·diag(weights)."""
        s = weights[self.I]
        return LDLFactors(L=self.L * s.T / s, D=self.D / s / s.T, I=self.I)


@public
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
    _metric: ResidualMetric
    _in_double: bool
    _repairs: tuple[str, ...] = ()

    @observed
    def __call__(
        self, b: ArrayLike, *, tol: float | None = None, maxiter: int | None = None
    ) -> SolveResult:
        """Solve for one right-hand side, or several, in at most `maxiter` steps of refinement."""
        # An older pickle has no metric, no choice of precision and no repairs.
        note(*getattr(self, "_repairs", ()))
        progress = Progress(self._A, b, tol, maxiter, getattr(self, "_metric", None))
        progress.is_regular = True
        progress.in_double = getattr(self, "_in_double", False)
        progress.refine(self.factors.solve)
        return SolveResult(**progress.diagnostics(self.algorithm, "Raise maxiter or tol."))


class DirectSolver(LinearSolver):
    """A solver given by its factorisation, and by another to turn to if that proves unstable."""

    _is_hermitian: ClassVar[bool] = False
    _equilibrates: ClassVar[bool] = True

    def _stored(self, A: Operator) -> Array | Sparse:
        """Return a copy of A, in the form that `_factor` takes."""
        return dense_copy(A, copies=COPIES)

    @abstractmethod
    def _factor(self, X: Array, A: Operator, rng: Generator) -> Factors:
        """Factor `X`, a copy of A, perhaps equilibrated, that may be destroyed."""

    def _factorings(self, X: Array, A: Operator, rng: Generator) -> Iterator[Factors]:
        """Yield any factors that are quicker but less sure, and then those of `_factor`."""
        yield self._factor(X, A, rng)

    def _unscaled(self, factors: Any, rows: Array, columns: Array) -> Factors:
        """Return the factors of A, given those of diag(rows)·A·diag(columns)."""
        return ScaledFactors(core=factors, rows=rows, columns=columns)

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
    @as_one_call
    def prepare(self, A: MatrixLike, *, rng: RNGLike = None) -> PreparedSolve:
        """Return a `Factorization`, or raise `numpy.linalg.LinAlgError` if A is singular."""
        with recording() as repairs:
            solve = self._prepare(as_square(A), as_generator(rng))
        if isinstance(solve, Factorization):
            return evolve(solve, repairs=tuple(repairs))
        return Prepared(algorithm=self, setup=Setup(solve), repairs=tuple(repairs))

    def _prepare(self, A: Operator, rng: Generator) -> PreparedSolve:
        X = self._stored(A)
        metric = ResidualMetric.of(A) if issparse(X) else ResidualMetric.of_dense(A, X)
        factors, trial = self._tried_factors(X, A, metric, rng)

        # Sparse factors are in double precision anyway. Dense ones are, if single is not enough.
        double = np.result_type(A.dtype, np.float64)
        in_double = A.dtype != double and issparse(X)
        is_unresolved = A.dtype != double and not in_double and not trial.forward_error <= RESOLVED
        may_redo = is_unresolved and fits_in_memory(COPIES * X.size, double)
        if may_redo and repair("single precision could not resolve A", "it was factored in double"):
            X = self._stored(A).astype(double)
            in_double = True
            factors, trial = self._tried_factors(X, A, metric, rng)

        if trial.forward_error <= REGULAR:
            return Factorization(
                factors=factors, algorithm=self, A=A, metric=metric, in_double=in_double
            )
        fallback = self._fallback(is_stable=trial.is_stable)
        if fallback is None:
            raise np.linalg.LinAlgError("A is singular to working precision. Use rn.lstsq.")
        return prepared_by(fall_back("the factors failed their trial", fallback), A, rng)

    def _tried_factors(
        self, X: Any, A: Operator, metric: ResidualMetric, rng: Generator
    ) -> tuple[Factors, TrialSolves]:
        """Equilibrate `X` if it needs that, factor it, and try the factors on random vectors."""
        is_equilibrated = self._equilibrates and metric.spread > _GRADED
        B = A
        size = metric.size
        with np.errstate(all="ignore"):
            if is_equilibrated:
                r, c = equilibrate(abs(X), is_hermitian=self._is_hermitian)
                X = diags_array(r[:, 0]) @ X @ diags_array(c[:, 0]) if issparse(X) else r * X * c.T
                B = Scaled(A, r, c)
                size = 1.0

            for factors in self._factorings(X, A, rng):
                with quiet_blas(A.stored_entries):
                    trial = try_factors(factors.solve, B, size, rng)
                if trial.forward_error <= RESOLVED or trial.is_stable:
                    break

            if is_equilibrated:
                factors = self._unscaled(factors, r, c)
        return factors, trial
