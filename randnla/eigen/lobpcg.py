"""The smallest eigenpairs by a preconditioned block method, with no factorisation."""

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.sparse import issparse
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.core.budget import spend
from randnla.core.calls import is_stopped
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.fields import component, count, real
from randnla.core.memory import require_memory
from randnla.core.repairs import padding
from randnla.core.results import amended
from randnla.core.scaling import column_norms, ratio, unit_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array
from randnla.eigen.base import PencilSolver
from randnla.eigen.direct import all_at_once, by_factors
from randnla.eigen.inertia import Complement, Verdict
from randnla.eigen.pencil import Pencil, orthonormalised
from randnla.lowrank.krylov.search import RESIDUAL_SHARE, ROUNDING, Spread
from randnla.lowrank.results import EVDResult
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.views.sparse_hermitian import SparseHermitian
from randnla.preconditioning.base import Jacobi, PSDPreconditioner, inverse_by

_GUARDS = 4  # the fewest vectors beyond k, which keep the last wanted one from converging slowly
_PANEL = 8  # Sparse products and solves take so many columns at a time.
_DENSE_WORK = 50  # flops in a step, for each row and pair of vectors
_SWEEPS = 150  # over a block, that take as long as the rest of a step
_CALLS = 40  # times the interpreter's share of a plain step
_HELD = 12  # blocks
_PAUSE = 15  # steps without halving the residuals, after which rounding may be the reason
_PATIENCE = 200  # steps in which the residuals must halve
# The basis drifts from orthonormal by about eps a step, and the residuals cannot fall below that.
# So once they are within so many times the allowance for rounding, it is remade now and then.
_NEAR_ROUNDING = 30
_REFRESH = 16
_GAP_CREDIT = 1e3  # Below rtol = 1/this, the residual that a gap excuses shrinks with rtol.


@frozen(kw_only=True)
class LOBPCG(PencilSolver):
    """The smallest eigenpairs, by Rayleigh–Ritz on vectors, their residuals and their last steps.

    It suits meshes in space and neighbour graphs, whose factors would fill in. It stops when the
    recomputed residuals put an eigenvalue within `rtol` of each value, and are within a tenth of
    `rtol` of their spread; or are rounding errors, which for a vector x are 32 eps of Σ aᵢᵢ|xᵢ|².
    If one value fills the whole block, they may be only the root of that. With a B, residuals are
    weighed by its diagonal alone.

    Small residuals do not show that the values are the smallest. So conjugate gradients, from
    fresh random vectors, must then find A − γB definite on the rest of the space, for a γ just
    below the last value. What they find instead joins the block. A value is missed with a chance
    of about one in a million.

    The block has at least four vectors beyond k, which speed up the last; inside `literal`, none.
    It starts from random vectors, and a guess `V0` if the call is given one.

    Parameters
    ----------
    preconditioner
        For A, which then has to be semidefinite. `ApproximateCholesky` suits a Laplacian.
    rtol
        The most that ‖Ax − λx‖ may be, relative to λ. The values are usually good to its square.
    maxiter
        The most steps.

    References
    ----------
    Knyazev (2001). Toward the optimal preconditioned eigensolver: locally optimal block
    preconditioned conjugate gradient method. Duersch, Shao, Yang and Gu (2018). A robust and
    efficient implementation of LOBPCG.
    """

    preconditioner: PSDPreconditioner = component(PSDPreconditioner, Jacobi())
    rtol: float = real(1e-3, strict=True)
    maxiter: int = count(2000)

    @override
    def _solve(self, pencil: Pencil, k: int, rng: Generator) -> EVDResult:
        M = inverse_by(self.preconditioner, pencil.given, 0.0, rng)
        width = block_width(k)
        if 4 * width > np.count_nonzero(pencil.masses):  # Three blocks would nearly fill the space.
            solve = all_at_once if pencil.masses.all() else by_factors
            return amended(solve(pencil, k, "smallest", None, self.rtol, rng), algorithm=self)
        require_memory(_HELD * pencil.n * width, pencil.dtype, f"A block of {width} eigenvectors")
        with quiet_blas(max(pencil.A.stored_entries or 0, pencil.n * width)):
            step_cost = lobpcg_step_cost(Size.of(pencil.A, k=k))
            start = _start(pencil, width, rng)
            steps = 0
            while True:
                search, steps, worst = self._converge(
                    _Search(pencil, M, start, width), k, steps, step_cost
                )
                if worst > 1:
                    verdict = Verdict(is_complete=False)
                    break
                verdict = search.verdict(k, self.rtol, _PATIENCE + self.maxiter, rng)
                if verdict.witness is None or steps >= self.maxiter:
                    break
                start = np.hstack([search.X, verdict.witness])
                steps += 1
            w, V = search.pairs(k)
        if not (verdict.is_complete or is_stopped()):
            failure = "could not show that it had missed no smaller value"
            if worst > 1:
                failure = f"left a residual {worst:.1e} times too large for rtol={self.rtol:.1e}"
            warn_unconverged(
                f"LOBPCG {failure}, after {steps} steps. Raise maxiter or rtol, or use a stronger "
                "preconditioner."
            )
        return pencil.result(w, V, self, steps, converged=verdict.is_complete)

    def _converge(
        self, search: "_Search", k: int, steps: int, step_cost: float
    ) -> tuple["_Search", int, float]:
        """Iterate. Return the search, the steps so far, and the worst `excess`."""
        # The least so far, after each step. The excess also grows as the spread is seen to shrink.
        least = [np.inf]
        residuals = [np.inf]
        while True:
            has_paused = len(residuals) > _PAUSE and residuals[-1] > residuals[-_PAUSE] / 2
            excess = search.excess(k, self.rtol, has_paused=has_paused)
            residuals.append(min(search.residual(k), residuals[-1]))
            worst = float(excess[:k].max())
            least.append(min(worst, least[-1]))
            is_stalled = len(least) > _PATIENCE and least[-1] > least[-_PATIENCE] / 2
            is_over = worst <= 1 or is_stalled or steps >= self.maxiter or is_stopped()
            if is_over or not search.step(excess > 1):
                return search, steps, worst
            steps += 1
            spend(step_cost, worst)
            report(worst * self.rtol)
            if steps % _REFRESH == 0 and search.is_near_rounding(k):
                search = search.refreshed()


def block_width(k: int) -> int:
    """Return how many vectors are iterated on, for k that are wanted."""
    guards = max(_GUARDS, k // 4)
    return k + padding(guards + -(k + guards) % _PANEL)


def lobpcg_step_cost(size: Size) -> float:
    """Return what a step takes, beside its preconditioner."""
    width = block_width(size.k)
    dense = costs.flops(_DENSE_WORK * size.n * width**2, size.dtype)
    dense += costs.stream(_SWEEPS * size.n * width, size.dtype)
    return _CALLS * costs.CALL + 2 * costs.product(size, width) + dense


class _Search:
    """A B-orthonormal basis [X P] of Ritz vectors and last steps, with room for residuals."""

    def __init__(self, pencil: Pencil, M: Operator, start: Array, width: int) -> None:
        self._pencil = pencil
        self._M = M
        theta, X = pencil.ritz_pairs(start)
        self._theta = theta[:width]
        X = X[:, :width]
        self._width, self._H = X.shape[1], np.diag(self._theta)  # the projection of A on [X P]
        self._S = np.empty((pencil.n, 3 * self._width), pencil.dtype, order="F")
        self._spare = np.empty_like(self._S)
        self._S[:, : self._width] = X

    @property
    def X(self) -> Array:
        return self._S[:, : self._width]

    def pairs(self, k: int) -> tuple[Array, Array]:
        """Return the first k, without the basis's drift."""
        X = self._pencil.polished(self.X[:, :k])
        w = self._pencil.quotients(X)
        order = np.argsort(w)
        return w[order], X[:, order]

    def refreshed(self) -> "_Search":
        """Start again from the Ritz vectors."""
        return _Search(self._pencil, self._M, self.X, self._width)

    def excess(self, k: int, rtol: float, *, has_paused: bool) -> Array:
        """Compute the residuals, and return how many times too large each is."""
        pencil = self._pencil
        self._AX = pencil.A @ self.X
        self._R = self._AX - pencil.weighed(self.X) * self._theta
        # A row that is far stiffer than the vectors feel, as at a penalty, counts by its stiffness:
        # the residual there is the effect of a small relative change in its entries.
        self._felt = pencil.sizes_along(self.X)
        masses = np.maximum(pencil.masses, pencil.stiffnesses / self._felt.max())
        self._sizes = column_norms(self._R / np.sqrt(masses)[:, None])
        self._rounding = ROUNDING * pencil.unit * self._felt.max()
        floor = self._rounding
        if has_paused and np.ptp(self._theta) <= self._rounding:
            # One value fills the block. Rayleigh–Ritz picks among its vectors by their values,
            # which cannot tell apart residuals below the root of rounding.
            floor = np.sqrt(self._rounding) * np.sqrt(self._felt.max())
        # `verdict` will show that the next value is at least halfway to where it seems to be.
        seeming = Spread.of(-self._theta, self._sizes, k).low
        self._spread = max(seeming / 2, self._theta[k - 1] - self._theta[0])
        excess = ratio(self._sizes, self._allowed(rtol, floor))
        if pencil.B is None:  # The promise on vectors is of the plain residual.
            plain = self._allowed(rtol, max(floor, ROUNDING * pencil.unit * pencil.size))
            excess = np.maximum(excess, ratio(column_norms(self._R), plain))
        return np.asarray(excess)

    def _allowed(self, rtol: float, rounding: float) -> Array:
        # The error of a value is also at most its residual squared, over the gap beyond the block.
        gaps = (self._theta[-1] - self._theta) / self._width
        if self._pencil.guess is not None:  # The guards may lag far behind it, and overstate those.
            gaps = np.clip(self._theta[0] + self._spread - self._theta, 0, gaps)
        by_gap = np.sqrt(rounding) * np.sqrt(gaps) * min(1, _GAP_CREDIT * rtol)
        for_values = np.maximum(rtol * np.abs(self._theta), by_gap)
        for_vectors = RESIDUAL_SHARE * rtol * self._spread
        return np.asarray(np.maximum(np.minimum(for_values, for_vectors), rounding))

    def residual(self, k: int) -> float:
        """Return the largest of the last residuals of the wanted pairs."""
        return float(self._sizes[:k].max())

    def is_near_rounding(self, k: int) -> bool:
        """Tell whether the last residuals of the wanted pairs were."""
        return bool(self.residual(k) < _NEAR_ROUNDING * self._rounding)

    def verdict(self, k: int, rtol: float, steps: int, rng: Generator) -> Verdict:
        """Check that no eigenvalue outside the block spoils the k-th value, or the spread."""
        pencil = self._pencil
        last = self._theta[k - 1]
        rounding = self._rounding
        if not pencil.is_orthonormal(self.X):  # It has outgrown the range of B.
            return Verdict(is_complete=False)
        is_null = abs(last) <= rounding
        # Further copies of the last value leave A − γB nearly singular. CG needs some digits of it.
        for_copies = pencil.unit**0.5 * (self._felt[k - 1] if is_null else abs(last))
        margin = max(rtol * min(abs(last), self._spread), rounding, for_copies)
        level = self._theta[0] + self._spread - margin
        if level < 0 and (pencil.is_semidefinite or _is_dominant(pencil)):
            return Verdict(is_complete=True)
        return Complement(pencil, self._theta, self.X, k, level).verdict(self._M, steps, rng)

    def step(self, active: Array) -> bool:
        """Take in these columns' preconditioned residuals. Tell whether they added anything."""
        pencil = self._pencil
        b = self._width
        old = len(self._H)
        R = self._R if active.all() else self._R[:, active]
        W = self._M @ blocks.scale(R, unit_scale(column_norms(R), R.dtype))
        W = blocks.scale(W, unit_scale(column_norms(W), W.dtype)).astype(pencil.dtype, copy=False)
        for _ in range(2):
            known = self._S[:, :old]
            W -= blocks.times(known, blocks.inner(known, pencil.weighed(W)))
            W = orthonormalised(W, pencil.weighed(W))
        if not W.size:
            return False
        S = self._S[:, : old + W.shape[1]]
        S[:, old:] = W
        H = np.pad(self._H.astype(S.dtype), (0, W.shape[1]))
        H[:, :b], H[:, old:] = blocks.inner(S, self._AX), blocks.inner(S, pencil.A @ W)
        H[:b, b:old], H[old:, b:old] = H[b:old, :b].conj().T, H[b:old, old:].conj().T
        theta, Y = np.linalg.eigh(H / 2 + H.conj().T / 2)
        # The steps, made orthogonal to the new X among the small Ritz vectors, where that is exact.
        Z = np.linalg.qr(Y[:b, b:][active].conj().T).Q
        C = np.hstack([Y[:, :b], Y[:, b:] @ Z])
        self._theta = theta[:b]
        self._H = C.conj().T @ H @ C
        blocks.times_into(S, C, self._spare[:, : C.shape[1]])
        self._S, self._spare = self._spare, self._S
        return True


def _start(pencil: Pencil, width: int, rng: Generator) -> Array:
    """Draw a block, with the null vectors of a Laplacian, which its preconditioners leave out.

    A guess goes beside it, and Rayleigh–Ritz takes the best of both.
    """
    X = standard_normal(rng, (pencil.n, width), pencil.dtype)
    X /= np.sqrt(pencil.stiffnesses)[:, None]  # No row's energy may swamp the others'.
    A = pencil.given
    if isinstance(A, SparseHermitian) and A.is_dominant() and A.null_space is not None:
        null = A.null_space.basis[:, :width]
        X[:, : null.shape[1]] = null.toarray() if issparse(null) else null
    if pencil.guess is None:
        return X
    # A guess that is stiffer than random vectors could only swamp them.
    guess = pencil.guess.astype(pencil.dtype, copy=False)
    return np.hstack([X, guess[:, pencil.quotients(guess) < pencil.quotients(X).max()]])


def _is_dominant(pencil: Pencil) -> bool:
    return isinstance(pencil.given, SparseHermitian) and pencil.given.is_dominant()
