"""Cholesky factorisation, dense or sparse, behind the interface of quadratic solvers."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.threads import spans
from randnla.core.budget import give_way
from randnla.core.calls import is_stopped
from randnla.core.events import as_one_call, observed, standing_at
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.prepared import Setup
from randnla.core.repairs import may_repair
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import (
    Array,
    ArrayLike,
    DType,
    MatrixLike,
    RNGLike,
    eps,
    in_double,
    is_single,
    with_precision,
)
from randnla.lowrank.spectral.evd import small_evd
from randnla.operators import costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.medium import MEMORY
from randnla.operators.storage.sparse import sparse_entries
from randnla.operators.views.hermitian import (
    Regularised,
    check_semidefinite,
    check_sparse_symmetry,
)
from randnla.operators.views.row_balance import PRINTED
from randnla.operators.views.scaled import Scaled
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning.base import reciprocals
from randnla.preconditioning.superlu import NOISE, SparseLU, are_sound
from randnla.quadratics.base import (
    PreparedQuadratic,
    Problem,
    QuadraticResult,
    QuadraticSolver,
    Solve,
    check_side,
    prepare_with,
)
from randnla.quadratics.dense_cholesky import (
    SINGLE,
    Cholesky,
    DenseSystem,
    eigenvalue_noise,
    hides_null_vector,
    refined_in_double,
    single_inverse,
)
from randnla.quadratics.equilibration import ResidualMetric, is_graded
from randnla.quadratics.factoring import PROBES, REGULAR, RESOLVED, Inverse, try_factors
from randnla.quadratics.probed import ProbedSolve
from randnla.quadratics.progress import Progress

_CLEARLY = 4  # Eigenvalues that are noise lower the residual by less than this factor.
_COPIES = 4  # of G, that it may come to hold
_CALLS = 20  # the interpreter's share of preparing
_SOLVE_CALLS = 10  # and of each solve
_CORRECTABLE = 5e-3  # the error of single factors that two corrections bring down to about eps
_MANY_SIDES = 128  # beyond which random probes are a far cheaper check than residuals
_MOST_SIDES = 256  # in one solve: enough for full speed, and each takes several copies
_LEAST_GAIN = 10  # of a step. Much less, and single factors break down.
_MIXED_SOLVES = 6  # that single factors usually take, with their trial
_ADVICE = "G + μI is singular and h is not in its range. Raise mu, or use rn.lstsq."


@frozen(kw_only=True)
class DirectPSD(QuadraticSolver):
    """Cholesky factorisation of G + μI: for small matrices, and those far from low rank.

    A full factorisation: it copies a triangle of G, or gives a sparse G to SuperLU. It turns to
    double precision where single would lose more than three digits. If G + μI is singular to within
    (8 + √n)·eps of its norm, it takes the solution of least norm from the eigenvectors of a dense
    copy. Rounding in G beyond that may pass for an eigenvalue, and x is then another solution.

    A call with a large G, few right-hand sides and no `maxiter` first tries factors in single
    precision, which take half the time, and refines in double. If they cannot reach the same
    accuracy, or do not show G + μI to be regular, it factors again. `prepare` does not try so.

    Over 128 right-hand sides are checked by 32 random probes. If those show every residual to be at
    rounding level, ``residual_norm`` is their estimate, which is usually within a quarter.

    `maxiter` caps the steps of iterative refinement, which starts from `x0` if G + μI is clearly
    definite. That saves none of the factorisation, and a solver that is `updated` factors afresh.
    """

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        problem = Problem.checked(G, h, mu, x0, tol, maxiter)
        if type(self).prepare is not DirectPSD.prepare:  # A subclass has its own set-up.
            return problem.solved_by(self.prepare(problem.G, mu=problem.mu, rng=rng))
        G = problem.G
        mu = problem.mu
        size = evolve(Size.of(G, problem.h), dtype=G.dtype)
        if maxiter is not None or not may_repair() or not _pays_to_mix(size.in_double()):
            return problem.solved_by(self._factor(G, mu))

        # G is dense and large, so factors in single precision are worth a try.
        system = _dense_system(G, mu)
        if not is_single(G.dtype):
            fit = self._in_mixed_precision(problem, system, size)
            if fit is not None:
                return fit
        return problem.solved_by(_factor_dense(self, G, mu, system, may_mix=True))

    @override
    @as_one_call
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        return prepare_with(self, self._set_up, G, mu, rng=0)  # Nothing in it is random.

    def _set_up(self, G: Operator, mu: float, rng: Generator) -> Setup:
        return Setup(self._factor(G, mu))

    def _factor(self, G: Operator, mu: float) -> Solve:
        with suppress(np.linalg.LinAlgError):
            return prepare_sparse(self, G, mu)
        return prepare_dense(self, G, mu)

    def _in_mixed_precision(
        self, problem: Problem, system: DenseSystem, size: Size
    ) -> QuadraticResult | None:
        """Refine on factors in single precision, or return ``None`` if they will not do."""
        G = problem.G
        mu = problem.mu
        factored = single_inverse(system, mu, _needed_gain(size, problem.tol))
        if factored is None:
            return None
        inverse, frobenius = factored

        # Refinement stops at the rounding that the metric allows: that of the terms, as in LAPACK.
        column_size = frobenius / math.sqrt(G.shape[0])
        metric = _graded_metric(G, mu, system.diagonal) or ResidualMetric(columns=(column_size,))
        progress = Progress(Regularised(G, mu, 0.0), problem.h, problem.tol, None, metric)
        progress.warm_start(problem.x0, mu)
        progress.refine(inverse)
        if not (progress.has_converged() or progress.is_at_rounding() or is_stopped()):
            return None
        return QuadraticResult(rank=None, **progress.diagnostics(self, "Raise tol."))

    @observed
    def _solve(
        self,
        G: Operator,
        mu: float,
        size: float,
        inverse: "Inverse | _NearlySingular",
        h: ArrayLike,
        *,
        x0: Array | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        metric: ResidualMetric | None = None,
        in_double: bool = False,
    ) -> QuadraticResult:
        h = check_side(h, G)
        H = Regularised(G, mu, 0.0)
        metric = metric or ResidualMetric(columns=(size,))

        def refined(h: Array, x0: Array | None, inverse: Inverse) -> Progress:
            progress = Progress(H, h, tol, maxiter, metric)
            progress.in_double = in_double
            progress.warm_start(x0, mu)
            progress.refine(inverse)
            if not progress.has_converged():
                progress.trust_if_settled(inverse, REGULAR)
            return progress

        if isinstance(inverse, _NearlySingular):
            progress = inverse.best(partial(refined, h, None))
            return QuadraticResult(rank=None, **progress.diagnostics(self, _ADVICE))
        if h.ndim == 1 or h.shape[1] <= _MANY_SIDES:
            return QuadraticResult(rank=None, **refined(h, x0, inverse).diagnostics(self, _ADVICE))

        # Many right-hand sides go in groups. Probes check those, for as long as all pass.
        probed = None
        if metric.is_even and x0 is None and not in_double and eps(h.dtype) == eps(G.dtype):
            with quiet_blas(G.stored_entries):
                probed = ProbedSolve(H, inverse, metric, tol)
        x = np.empty(h.shape, h.dtype)
        residuals = np.empty(h.shape[1])
        iterations = 0
        converged = True
        for start, stop in spans(h.shape[1], _MOST_SIDES):
            J = slice(start, stop)
            with quiet_blas(h.size), standing_at(lambda: None):  # A few columns are no solution.
                part = probed(h[:, J]) if probed else None
                if part is None:
                    probed = None  # The other columns are likely to be as hard.
                    guess = None if x0 is None else x0[:, J]
                    part = refined(h[:, J], guess, inverse).diagnostics(self, _ADVICE)
            x[:, J] = part["x"]
            residuals[J] = part["residual_norm"]
            iterations = max(iterations, part["iterations"])
            converged &= part["converged"]
        return QuadraticResult(
            x=x,
            residual_norm=residuals,
            rank=None,
            iterations=iterations,
            converged=converged,
            algorithm=self,
        )


@cost.register(DirectPSD)
def _cost(solver: DirectPSD, size: Size) -> float:
    """That of a dense copy. What SuperLU takes depends on the pattern: see `estimate_fill`."""
    # A singular G takes its eigenvectors, and their workspace.
    copies = _COPIES if size.is_dense else _COPIES + 1
    if not fits_in_memory(copies * size.n**2, size.dtype):
        return math.inf
    if size.entries is None:
        reading = size.n * costs.product(size) + costs.dense_copy(evolve(size, entries=0))
    elif size.is_sparse or size.medium.is_slow:
        reading = costs.dense_copy(size)
    else:
        reading = costs.evaluation(size)
    checking = _CALLS * costs.CALL + costs.product(size, PROBES)
    return reading + checking + min(_factoring(size), _mixed_factoring(size))


def _factoring(size: Size, dtype: DType | None = None, solves: int = 1) -> float:
    """Return the cost of a factor in this dtype, and of so many solves with their residuals."""
    in_factor = evolve(size, entries=size.n**2, dtype=dtype or size.dtype, medium=MEMORY)
    checked = size.sides
    if solves == 1 and dtype is None:  # Probes stand in for the residuals of the rest.
        checked = min(checked, _MANY_SIDES)
    checking = costs.cg_step(evolve(size, sides=checked))
    solve = costs.product(in_factor, size.sides) + checking + _SOLVE_CALLS * costs.CALL
    return costs.dense_copy(in_factor) + costs.cholesky(size.n, in_factor.dtype) + solves * solve


def _mixed_factoring(size: Size) -> float:
    if is_single(size.dtype) or size.entries is None or size.is_sparse:
        return math.inf
    return _factoring(size, with_precision(size.dtype, SINGLE), _MIXED_SOLVES)


def _needed_gain(size: Size, tol: float | None) -> float:
    """Return what each step must gain, for refinement to take half of what single factors save."""
    single = with_precision(size.dtype, SINGLE)
    factoring = _factoring(size, single, 0)
    solve = _factoring(size, single, 1) - factoring
    steps = max((_factoring(size) - factoring) / solve / 2, _MIXED_SOLVES)
    reduction = max(tol or 0, eps(size.dtype))
    return float(max(reduction ** (-1 / steps), _LEAST_GAIN))


def _pays_to_mix(size: Size) -> bool:
    return _mixed_factoring(size) < _factoring(size)


def prepare_dense(solver: DirectPSD, G: Operator, mu: float) -> Solve:
    """Use LAPACK, on a dense copy."""
    return _factor_dense(solver, G, mu, _dense_system(G, mu))


def _dense_system(G: Operator, mu: float) -> DenseSystem:
    n = G.shape[0]
    require_memory(3 * n * n, G.dtype, f"Factoring a {n}×{n} matrix", "Use NystromPCG.")
    return DenseSystem(G, mu)


def _factor_dense(
    solver: DirectPSD, G: Operator, mu: float, system: DenseSystem, *, may_mix: bool = False
) -> Solve:
    """Factor in the least precision that resolves G + μI, and find whether that is singular."""
    diagonal = system.diagonal
    dtype = G.dtype
    lower, size = system.triangle(dtype)
    factor = Cholesky(lower)
    del lower
    solve = partial(solver._solve, G, mu, size, metric=_graded_metric(G, mu, diagonal))
    is_regular = _is_regular(factor, diagonal, mu)

    # Single factors may need residuals in double precision, or to be made again in double.
    if is_single(dtype):
        error = _forward_error(factor, system) if is_regular else math.inf
        if may_mix and RESOLVED < error <= _CORRECTABLE:
            return partial(solve, partial(refined_in_double, factor, system.H), in_double=True)
        has_room = fits_in_memory(_COPIES * len(diagonal) ** 2, in_double(dtype))
        if not error <= RESOLVED and has_room:
            dtype = in_double(dtype)
            factor = Cholesky(system.triangle(dtype)[0])
            solve = partial(solve, in_double=True)

    inverse = factor if factor.pivots.all() else None
    del factor
    if inverse is None:
        give_way(solver, "Cholesky's method broke down")
    elif is_regular:
        return partial(solve, inverse)

    # Small pivots are real if the graph shows a tie to ground. Otherwise the eigenvalues decide.
    H = system.toarray(dtype)
    if inverse is not None and not mu and _is_grounded(H, G.dtype):
        return partial(solve, inverse)
    return partial(solve, _NearlySingular(H, mu, G, inverse))


def _is_regular(factor: Cholesky, diagonal: Array, mu: float) -> bool:
    """Tell whether μ, or else the factor, shows G + μI to be clear of singular."""
    pivots = factor.pivots
    if pivots.all() and mu > NOISE * eps(pivots.dtype) * diagonal.max():
        return True
    if not are_sound(pivots, diagonal):
        return False
    # In single precision, the trial solves that follow will show a null vector.
    return is_single(pivots.dtype) or not hides_null_vector(factor, diagonal)


def _forward_error(inverse: Inverse, system: DenseSystem) -> float:
    """Estimate that of a solve, with G + μI scaled to a unit diagonal."""
    s = np.sqrt(reciprocals(system.diagonal[:, None], system.H.dtype))
    scaled = Scaled(system.H, s, s)
    with quiet_blas(scaled.stored_entries):
        trial = try_factors(lambda B: inverse(B / s) / s, scaled, len(s) ** 0.5, as_generator(0))
    return trial.forward_error


def _graded_metric(G: Operator, mu: float, diagonal: Array) -> ResidualMetric | None:
    return ResidualMetric.of(Regularised(G, mu, 0.0)) if is_graded(np.abs(diagonal)) else None


def prepare_sparse(solver: DirectPSD, G: Operator, mu: float) -> Solve:
    """Use SuperLU, or raise `LinAlgError` unless G is sparse and G + μI clearly definite."""
    entries = sparse_entries(G)
    if entries is None:
        raise np.linalg.LinAlgError("G is not sparse")
    check_sparse_symmetry(entries, G)
    diagonal = entries.diagonal().real.astype(np.float64)
    check_semidefinite(diagonal, G)

    H = entries + diags_array(np.full(G.shape[0], mu)) if mu else entries
    lu = SparseLU(H, is_definite=True)
    pivots = lu.pivots()
    is_regular = are_sound(pivots, diagonal + mu)
    if not is_regular and not mu and (pivots > 0).all():
        is_regular = SparseHermitian(entries).is_grounded()
    if not is_regular:
        raise np.linalg.LinAlgError("G + μI is singular or indefinite")

    metric = ResidualMetric.of(Regularised(G, mu, 0.0) if mu else G)
    return partial(solver._solve, G, mu, metric.size, lu.solve, metric=metric, in_double=True)


class _NearlySingular:
    """H = G + μI, whose least eigenvalues may or may not be rounding errors."""

    def __init__(self, H: Array, mu: float, G: Operator, cholesky: Inverse | None) -> None:
        self._H = H
        self._mu = mu
        self._G = G
        self._cholesky = cholesky
        diagonal = np.abs(H.diagonal())[:, None]
        self._s = np.sqrt(reciprocals(diagonal, H.dtype)) if is_graded(diagonal) else None
        if cholesky is None:
            self._eigenpairs  # noqa: B018 (They show whether G is indefinite.)

    def best(self, refined: Callable[[Inverse], Progress]) -> Progress:
        """Take the solution of least norm, unless the eigenvalues that it drops prove to be real.

        A ridge says that they are meant to be.
        """
        if self._mu and self._cholesky:
            by_cholesky = refined(self._cholesky)
            if by_cholesky.has_converged():
                return by_cholesky

        best = refined(self._pseudoinverse)
        if self._s is not None and not self._mu:
            best = _better(refined(self._least_norm), best, 1)
        if best.has_converged():
            return best
        with_all = refined(self._cholesky or self._inverse)
        return _better(best, with_all, _CLEARLY)

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array, Array]:
        """Return w and V with H⁻¹ = V diag(1/w) Vᴴ, and which of w are above the noise."""
        s = self._s
        n = len(self._H)
        w, V = small_evd(self._H if s is None else s * self._H * s.T, "largest")
        if s is None:
            check_semidefinite(w - self._mu, self._G, float(w[0]))
        else:
            V = s * V
            check_semidefinite(w / column_norms(V) ** 2, self._G, norm(self._H))

        # A negative eigenvalue can only be noise, and so shows how large that is.
        noise = max(eigenvalue_noise(n, self._G.dtype) * w[0], -2 * w[-1])
        return w, V, w > noise

    @cached_property
    def _null_space(self) -> Array:
        _, V, kept = self._eigenpairs
        return np.linalg.qr(V[:, ~kept]).Q

    def _inverse(self, h: Array) -> Array:
        w, V, _ = self._eigenpairs
        return V @ ratio(V.conj().T @ h, w[:, None])

    def _pseudoinverse(self, h: Array) -> Array:
        w, V, kept = self._eigenpairs
        return V @ ratio(V.conj().T @ h, (w * kept)[:, None])

    def _least_norm(self, h: Array) -> Array:
        """Scaling changes which solution is the shortest, so take the null space out again."""
        N = self._null_space
        x = self._pseudoinverse(h - N @ (N.conj().T @ h))
        return x - N @ (N.conj().T @ x)


def _better(first: Progress, second: Progress, margin: float) -> Progress:
    """Prefer the first, unless the second is better by this factor."""
    return second if margin * second.best_error().max() < first.best_error().max() else first


def _is_grounded(H: Array, dtype: DType) -> bool:
    """Ask the graph of H, whose entries were given in `dtype`, if its diagonal may dominate."""
    sizes = np.abs(H).sum(axis=1)
    if (2 * H.diagonal().real < (1 - PRINTED) * sizes).any():
        return False
    return SparseHermitian(csr_array(H, dtype=dtype)).is_grounded()
