"""GMRES with its inner products, or its least-squares problem, in a sketch."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from attrs import define, frozen
from numpy.random import Generator
from scipy.linalg import get_lapack_funcs, solve_triangular
from scipy.sparse import csc_array, diags_array
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.householder import HouseholderQR
from randnla.backend.threads import spans
from randnla.core.budget import expect_runs, spend
from randnla.core.calls import is_stopped
from randnla.core.events import iterates_as, observed, report
from randnla.core.fields import component, count, real
from randnla.core.memory import require_memory
from randnla.core.repairs import padding, repair
from randnla.core.scaling import norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike, eps
from randnla.factorizations.sketched_qr import SketchBasis
from randnla.leastsquares.base import LeastSquaresSolver, fit_by
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import CALL, Size, cost, keeping, product
from randnla.operators.sketch import SketchOp
from randnla.operators.views.composite import Preconditioned, rescaled, safely_scaled
from randnla.operators.views.hermitian import as_square
from randnla.operators.views.scaled import Scaled
from randnla.preconditioning.costs import FEWEST_STEPS
from randnla.quadratics.equilibration import balance
from randnla.quadratics.progress import Progress
from randnla.sketching.base import SketchOpGen, draw, stored
from randnla.sketching.saso import SASO
from randnla.systems.base import LinearSolver, SolveResult

_BATCH = 16  # steps between looks at the residual
_MOST_STALLS = 3  # cycles in a row without progress, for each formulation
_SLOW = 0.9  # A cycle that leaves more of the residual gains less than a sketch can resolve.
_STALLED = 0.9999  # One that leaves more has made no progress.
_UNTRIED_RATE = 0.01  # The second formulation is tried once a cycle leaves more than this.
_SHORTFALL = 0.7  # of the true residual, that a sketched one can be
_CYCLE_DIGITS = 0.75  # the share of them that one cycle can gain
_SWEEPS = 10  # By default, there are so many products for each unknown,
_EXTRA_STEPS = 1000  # and so many more.
_EXTRA_ROWS = 8  # without which the sketch of a very short basis often loses rank
_BAND_ROWS = 4096
_BAND_ASPECT = 16  # A band must be tall for the R above it to cost little.
_TRUNCATED_MARGIN = 0.01  # below the condition number 1/eps, at which a truncated basis is cut
_CUT_SHARE = 32  # An ill-conditioned basis is cut back by one vector in so many at a time.
_STEP_CALLS = 4
_BASIS_TIME = 30e-9  # in a step, for each entry of x: orthogonalising, sketching and combining


def step_cost(size: Size) -> float:
    """Return that of one step, for one right-hand side."""
    return product(size) + _STEP_CALLS * CALL + _BASIS_TIME * size.n


class _Goal:
    """The residual at which a cycle ends. Each look at it declares the steps since the last.

    The cycle starts from a residual of norm `start`, which has yet to fall by the factor `excess`.
    Rounding leaves `noise` times the length of the correction.
    """

    def __init__(self, start: float, excess: float, noise: float, unit: float, step: float) -> None:
        # Aim a little low, as a sketched residual can be short. Rounding limits one cycle.
        self._least = max(_SHORTFALL / excess, unit**_CYCLE_DIGITS) * start
        self._start = start
        self._excess = excess
        self._noise = noise
        self._step = step
        self._declared = 0

    def is_met(self, residual: float, length: float, steps: int) -> bool:
        """Tell whether the residual is small enough, for a correction of this length."""
        excess = self._excess * float(ratio(residual, self._start))
        spend((steps - self._declared) * self._step, excess)
        self._declared = steps
        return residual <= max(self._least, self._noise * length)


class _Cycle(NamedTuple):
    """A basis B with [F·B[:, :-1], r] = BH, and the coefficients that its sketch gave."""

    B: Array
    H: Array
    y: Array

    def correction(self, *, is_exact: bool) -> Array:
        """Return z. A sketch cannot resolve a gain that is smaller than its distortion."""
        y = self.y
        if is_exact and len(y):
            # With B = QR, the true residual has the norm of R times its coordinates.
            B = self.B[:, : len(y) + 1]
            R = self.B[:0, : len(y) + 1]
            for start, stop in spans(len(B), max(_BAND_ROWS, _BAND_ASPECT * len(y))):
                R = HouseholderQR(np.vstack([R, B[start:stop]])).R
            problem = R @ self.H[: B.shape[1], [*range(len(y)), -1]]
            y = _least_squares(problem, None, 1 / eps(R.dtype))[0]
        return self.combination(y[:, None])

    def combination(self, y: Array) -> Array:
        """Return the z that has these coefficients."""
        return self.B[:, : len(y)] @ y

    def image(self) -> Array:
        """Return F times the columns that y goes with. H may be banded, which saves work."""
        k = len(self.y)
        B = self.B[:, : k + 1]
        return np.asarray(B @ csc_array(self.H[: B.shape[1], :k]))


# It reports a step, given a function that would end the cycle there; and tells whether to do so.
_Watcher = Callable[[Callable[[], _Cycle]], bool]


class _Formulation:
    """One way to pose the system: F = diag(rows)·A·P. `rate` is what its last cycle left."""

    def __init__(
        self, A: Operator, rows: Array | None, P: Operator | None, rate: float, rng: Generator
    ) -> None:
        F = A if P is None else Preconditioned(A, P, None)
        F = F if rows is None else Scaled(F, rows, np.ones_like(rows))
        G = standard_normal(rng, (F.shape[1], 1), F.dtype)
        size = norm(F @ G) / norm(G)
        self.F, self._c = safely_scaled(F, rng, size)
        self._rows = rows
        self._P = P
        self._size = self._c * size
        self.rate = rate

    def side(self, r: Array) -> tuple[Array, float]:
        """Return a residual as F sees it, at about unit length, and the factor that took."""
        r = r if self._rows is None else self._rows * r
        unit = unit_scale(norm(r), r.dtype)
        return unit * r, float(unit)

    def goal(self, r: Array, excess: float, step: float) -> _Goal:
        """Return that of a cycle from the residual r, each of whose steps costs `step`."""
        unit = eps(r.dtype)
        return _Goal(norm(r), excess, unit * self._size, unit, step)

    def change(self, z: Array) -> Array:
        """Return the change of x for a solution z."""
        return self._c * z if self._P is None else rescaled(self._P, self._c) @ z


def _formulations(progress: Progress, M: MatrixLike | None, rng: Generator) -> list[_Formulation]:
    """Pose a badly scaled system in two ways, to use whichever has been converging faster.

    Equilibration usually gathers the eigenvalues, but scatters any that were in clusters already.
    """
    A = progress.A
    rows = None if progress.is_fixed else progress.metric.rows
    if M is not None:
        P = _checked_preconditioner(M, progress)
        if rows is not None:  # A similarity, which keeps the eigenvalues of AM.
            return [_Formulation(A, rows, Scaled(P, np.ones_like(rows), 1 / rows), 0.0, rng)]
        return [_Formulation(A, None, P, 0.0, rng)]
    if progress.metric.is_even or progress.is_fixed:
        return [_Formulation(A, None, None, 0.0, rng)]
    r, c = balance(A, progress.metric)
    C = as_operator(diags_array(c[:, 0]))
    return [_Formulation(A, r, C, 0.0, rng), _Formulation(A, None, None, _UNTRIED_RATE, rng)]


@define(eq=False)
class _Workspace:
    """What the cycles of one call share: the sketch, and the memory for a basis, by rows."""

    S: SketchOp
    buffer: Array  # It is used again because fresh pages are slow.
    step_cost: float


@frozen(kw_only=True)
class _Restarted(LinearSolver):
    sketch: SketchOpGen = component(SketchOpGen, SASO(nnz=4))
    sampling_factor: float = real(4.0, minimum=1.0)
    restart: int = count(200)

    @abstractmethod
    def _cycle(
        self,
        F: Operator,
        r: Array,
        S: SketchOp,
        goal: _Goal | None,
        buffer: Array,
        watch: _Watcher,
        rng: Generator,
    ) -> _Cycle:
        """Nearly minimise ‖Fz − r‖ in a Krylov space, with its basis in the rows of `buffer`.

        It calls `watch` after each step but the last.
        """

    def _correction(self, cycle: _Cycle, r: Array, is_exact: bool, rng: Generator) -> Array:
        """Return the z that a cycle ends with."""
        return cycle.correction(is_exact=is_exact)

    def _may_orthogonalize(self) -> bool:
        """Ask to go on with cycles in a sketch-orthogonal basis."""
        return True

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        M: MatrixLike | None = None,
        x0: ArrayLike | None = None,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> SolveResult:
        """Solve from `x0`, in at most `maxiter` products for each right-hand side.

        `M` stands for A⁻¹. It is applied on the right, so the residual is the true one.
        """
        A = as_square(A)
        rng = as_generator(rng)
        progress = Progress(A, b, tol, maxiter)
        progress.start_from(x0)
        forms = _formulations(progress, M, rng)

        n = A.shape[0]
        most = _SWEEPS * n + _EXTRA_STEPS if maxiter is None else maxiter
        length = min(self.restart, n)
        d = min(math.ceil(self.sampling_factor * (length + 1)) + padding(_EXTRA_ROWS), n)
        entries = (n + 3 * d) * (length + 1)
        require_memory(entries, progress.dtype, "The Krylov basis", "Lower restart.")
        expect_runs(len(progress.unfinished()))
        spend(0.0, float(progress.excess().max()))

        advice = "Raise maxiter or restart"
        with quiet_blas(n * length):
            S = stored(draw(self.sketch, d, n, rng, progress.dtype))
            work = _Workspace(S, np.empty((length + 1, n), progress.dtype), step_cost(Size.of(A)))
            for j in progress.unfinished():
                has_stalled = self._solve_column(progress, j, forms, work, most, rng)
                if has_stalled:
                    advice = "It stalled. Raise restart"
        advice = f"{advice}, or give a preconditioner M; A may be singular."
        return SolveResult(**progress.diagnostics(self, advice))

    def _solve_column(
        self,
        progress: Progress,
        j: int,
        forms: list[_Formulation],
        work: _Workspace,
        most: int,
        rng: Generator,
    ) -> bool:
        """Run cycles on column j, for at most so many steps. Tell whether they stalled."""
        steps = 0
        stalls = 0
        most_stalls = _MOST_STALLS * len(forms)
        is_slow = False  # From then on, the small problem is solved without the sketch.
        must_orthogonalize = False  # because a truncated basis has cut a slow cycle short
        while j in progress.unfinished() and steps < most and stalls < most_stalls:
            if is_stopped():
                break
            if stalls and repair("a cycle stalled", "a fresh SASO replaced the sketch"):
                work.S = stored(draw(SASO(), *work.S.shape, rng, progress.dtype))

            # Pose the residual in the formulation that has been converging the fastest.
            form = min(forms, key=lambda form: form.rate)
            r, unit = form.side(progress.r[:, [j]])
            if not r.any():  # x is exact, so the steps that are left change nothing.
                steps += 1
                report(progress.error(), iterate=progress.iterate)
                continue

            # One cycle: z nearly minimises ‖Fz − r‖ in a Krylov space.
            goal = None
            if not progress.is_fixed:
                goal = form.goal(r, float(progress.excess()[j]), work.step_cost)
            run = _orthogonal_cycle if must_orthogonalize else self._cycle
            buffer = work.buffer[: most - steps + 1]
            with iterates_as(partial(_iterate, progress, j, form, unit), r.shape):
                cycle = run(form.F, r, work.S, goal, buffer, partial(_report_step, is_slow), rng)
                z = self._correction(cycle, r, is_slow, rng)
            steps += cycle.H.shape[1] - 1

            # A gain in one formulation's norm is kept, even if it is none in the other's.
            has_gained = len(forms) > 1 and norm(r - form.F @ z) / norm(r) < _SLOW
            dx = form.change(z) / unit
            change = progress.correct(dx, np.array([j]), always=has_gained)[0]
            report(progress.error(), iterate=progress.iterate)
            if progress.is_fixed:
                continue

            # Let the cycle's progress choose how the next is run.
            stalls = 0 if change < _STALLED else stalls + 1
            form.rate = min(change, 1) + stalls
            is_slow = is_slow or change > _SLOW
            share_used = len(cycle.y) / (len(work.buffer) - 1)
            is_cut = not must_orthogonalize and _was_cut_short(share_used, change)
            if is_cut and not is_stopped() and self._may_orthogonalize():
                must_orthogonalize = True
                form.rate = 0.0  # The basis was at fault, not the formulation.
        progress.iterations += steps
        return stalls == most_stalls


def _report_step(is_exact: bool, so_far: Callable[[], _Cycle]) -> bool:
    return report(iterate=lambda: so_far().correction(is_exact=is_exact))


def _iterate(progress: Progress, j: int, form: _Formulation, unit: float, z: Array) -> Array:
    """Return the user's x, if a cycle on its column j were to end with z."""
    return progress.iterate(form.change(z) / unit, np.array([j]))


@cost.register(_Restarted)
def _cost(solver: _Restarted, size: Size) -> float:
    """The least: the steps cannot be foreseen."""
    return keeping(size) + FEWEST_STEPS * size.sides * step_cost(size)


def _was_cut_short(share: float, change: float) -> bool:
    """Tell whether a cycle that used this share of its basis gained too little to go on so."""
    return (share < 1 and change > _SLOW) or (share < 0.5 and change > 0.5)


def _checked_preconditioner(M: MatrixLike, progress: Progress) -> Operator:
    P = as_operator(M, name="M")
    shape = progress.A.shape
    if P.shape != shape:
        raise ValueError(f"M must have the shape of A, {shape}, not {P.shape}")
    if P.dtype.kind == "c" and progress.dtype.kind != "c":
        raise TypeError("M is complex, but A and b are real")
    return P


@frozen(kw_only=True)
class RandomizedGMRES(_Restarted):
    """GMRES in a sketch-orthogonal basis, from randomized Gram–Schmidt: the robust choice.

    Each step reads the basis once, where classical GMRES does two to four times, and the basis
    stays well conditioned for any matrix. The residual is within the sketch's distortion of the
    least; once a cycle gains under a tenth, later ones are solved without the sketch. A cycle is::

        r = b − Ax;  B = [r/‖Sr‖]
        for j = 1, …, restart
            w = A·B[:, j];  w = w − B·argmin ‖S(Bh − w)‖;  B = [B, w/‖Sw‖]
        x = x + B·argmin ‖S(ABy − r)‖

    Parameters
    ----------
    sketch, sampling_factor
        The distribution of the sketch, and its rows for each vector of the basis.
    restart
        The most vectors in the basis.

    References
    ----------
    Balabanov and Grigori (2022). Randomized Gram–Schmidt process with application to GMRES.
    Murray et al. (2023), §5.2.2.
    """

    @override
    def _cycle(
        self,
        F: Operator,
        r: Array,
        S: SketchOp,
        goal: _Goal | None,
        buffer: Array,
        watch: _Watcher,
        rng: Generator,
    ) -> _Cycle:
        return _orthogonal_cycle(F, r, S, goal, buffer, watch, rng)


def _orthogonal_cycle(
    F: Operator,
    r: Array,
    S: SketchOp,
    goal: _Goal | None,
    buffer: Array,
    watch: _Watcher,
    rng: Generator,
) -> _Cycle:
    steps = len(buffer) - 1
    basis = SketchBasis(S, buffer.T, rng)
    H = np.zeros((steps + 1, steps + 1), r.dtype)
    y = H[:0, 0]
    j = 0

    def fitted(goal: _Goal | None) -> tuple[Array, bool]:
        return _least_squares(H[: j + 1, [*range(j), -1]], goal, 1 / eps(r.dtype))

    def cycle(y: Array) -> _Cycle:
        return _Cycle(basis.Q, H[:, [*range(max(j, 1)), -1]], y)

    def so_far() -> _Cycle:
        return cycle(fitted(None)[0])

    try:
        H[0, -1] = basis.append(r)[0, 0]  # The right-hand side stands in the last column.
        for j in range(1, steps + 1):
            w = F @ basis.Q[:, -1:]
            if j < len(r):
                H[: j + 1, j - 1 : j] = basis.append(w)
            else:  # The basis spans everything.
                H[:j, j - 1 : j] = basis.Q.conj().T @ w

            # Look at the residual now and then, and at once if the space is invariant.
            is_due = j == steps or j % _BATCH in (0, 4)
            if is_due or abs(H[j, j - 1]) <= eps(r.dtype) ** 0.5 * norm(w):
                y, is_done = fitted(goal)
                if is_done or j == steps:
                    break
            if watch(so_far):
                return so_far()
    except np.linalg.LinAlgError:  # The sketch lost rank. The next cycle may get another.
        pass
    return cycle(y)


@frozen(kw_only=True)
class SketchedGMRES(_Restarted):
    """GMRES on a basis that is orthogonalised only against its last few vectors: the fast choice.

    The least-squares problem is solved in the sketch, so a step costs a product and O(n). Such a
    basis grows ill conditioned, soon if A is far from Hermitian; it restarts when the sketch shows
    that. If such short cycles gain little, it goes on as `RandomizedGMRES` does, which is a repair.
    A cycle is::

        r = b − Ax;  B = [r/‖r‖]
        for j = 1, …, restart
            w = A·B[:, j], orthogonalised against the last columns of B;  B = [B, w/‖w‖]
        x = x + B·argmin ‖S(ABy − r)‖

    Parameters
    ----------
    sketch, sampling_factor, restart
        As for `RandomizedGMRES`.
    truncation
        How many earlier vectors each is orthogonalised against.
    lstsq
        If given, it ends each cycle by solving min ‖ABy − r‖ itself, on a dense AB that doubles the
        memory. An accurate one, such as `SPIR`, gives the iterate of classical GMRES. The sketch
        still tells when the cycle should end, and gives a monitor the iterates until then.

    References
    ----------
    Nakatsukasa and Tropp (2024). Fast and accurate randomized algorithms for linear systems and
    eigenvalue problems. Murray et al. (2023), §5.2.2.
    """

    truncation: int = count(2)
    lstsq: LeastSquaresSolver | None = component(LeastSquaresSolver, None)

    @override
    def _correction(self, cycle: _Cycle, r: Array, is_exact: bool, rng: Generator) -> Array:
        k = len(cycle.y)
        if self.lstsq is None or not k or is_stopped():
            return cycle.correction(is_exact=is_exact)
        require_memory(
            2 * len(r) * k, r.dtype, "The Krylov basis, with its image", "Lower restart."
        )
        with iterates_as(cycle.combination, (k, 1)):
            fit = fit_by(self.lstsq, "lstsq", as_operator(cycle.image()), r[:, 0], rng=rng)
        return cycle.combination(np.asarray(fit.x, r.dtype)[:, None])

    @override
    def _may_orthogonalize(self) -> bool:
        return repair("short cycles gained little", "it went on as RandomizedGMRES")

    @override
    def _cycle(
        self,
        F: Operator,
        r: Array,
        S: SketchOp,
        goal: _Goal | None,
        buffer: Array,
        watch: _Watcher,
        rng: Generator,
    ) -> _Cycle:
        B = buffer
        steps = len(buffer) - 1
        H = np.zeros((steps + 1, steps), r.dtype)
        SB = np.empty((S.shape[0], steps + 1), r.dtype)
        beta = norm(r)
        sketched = 0
        B[0] = r[:, 0] / beta

        def fitted(sketch: Array, goal: _Goal | None) -> tuple[Array, bool]:
            # FB = BH, so the sketch of the basis gives that of its image.
            problem = np.column_stack([sketch @ H[: j + 1, :j], beta * sketch[:, 0]])
            return _least_squares(problem, goal, _TRUNCATED_MARGIN / eps(r.dtype))

        def cycle(y: Array) -> _Cycle:
            side = beta * np.eye(len(H), 1, dtype=H.dtype)
            return _Cycle(B[: j + 1].T, np.hstack([H[:, :j], side]), y)

        def so_far() -> _Cycle:
            return cycle(fitted(S @ B[: j + 1].T, None)[0])

        for j in range(1, steps + 1):
            # A step of Arnoldi, against only the last few vectors.
            recent = slice(max(0, j - self.truncation), j)
            w = F @ B[j - 1]
            h = (B[recent] @ w.conj()).conj()
            w -= h @ B[recent]
            length = math.sqrt(np.vdot(w, w).real)
            np.multiply(w, 1 / (length or 1), out=B[j])
            H[recent, j - 1] = h
            H[j, j - 1] = length

            # Sketch the new vectors in batches, and at once if the space is invariant.
            is_due = j == steps or (j + 1) % _BATCH == 0
            if is_due or length <= eps(r.dtype) ** 0.5 * np.abs(h).max():
                SB[:, sketched : j + 1] = S @ B[sketched : j + 1].T
                sketched = j + 1
                y, is_done = fitted(SB[:, : j + 1], goal)
                if is_done or j == steps:
                    break
            if watch(so_far):
                return so_far()
        return cycle(y)


def _least_squares(
    problem: Array, goal: _Goal | None, worst_condition: float
) -> tuple[Array, bool]:
    """Fit the last column by the others, or by as many as are well enough conditioned.

    Also tell whether the cycle should end: because some were not, or because the goal is met.
    """
    R = HouseholderQR(problem).R
    j = problem.shape[1] - 1
    trcon = get_lapack_funcs("trcon", (R,))
    k = min(j, len(R))
    while k and trcon(R[:k, :k])[0] * worst_condition < 1:
        k -= 1 + k // _CUT_SHARE
    y = solve_triangular(R[:k, :k], R[:k, -1], check_finite=False)
    is_met = goal is not None and goal.is_met(norm(R[k:, -1]), norm(y), j)
    return y, is_met or k < j
