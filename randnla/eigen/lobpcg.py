"""The smallest eigenpairs by a preconditioned block method, with no factorisation."""

from typing import NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator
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
from randnla.eigen.direct import by_factors, by_lapack
from randnla.eigen.inertia import Complement, Verdict
from randnla.eigen.pencil import Pencil, orthonormalised
from randnla.lowrank.accuracy import RESIDUAL_SHARE, ROUNDING, Spread
from randnla.lowrank.results import EVDResult
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size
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
    It starts from random vectors, and a guess `V0` if the call is given one. With the
    preconditioner M::

        Θ, X = the Ritz pairs on the start;  P = [ ]
        repeat
            R = AX − BXΘ
            if R is small, probe for a missed value; stop if there is none, or else add it to X
            W = MR, for the columns of R that are still large
            Θ, X = the smallest Ritz pairs on [X, P, W];  P = the step that X took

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
            solve = by_lapack if pencil.masses.all() else by_factors
            return amended(solve(pencil, k, "smallest", None, self.rtol, rng), algorithm=self)
        require_memory(_HELD * pencil.n * width, pencil.dtype, f"A block of {width} eigenvectors")

        with quiet_blas(max(pencil.A.stored_entries or 0, pencil.n * width)):
            start = _start(pencil, width, rng)
            steps = 0
            while True:
                # Iterate until the residuals are small.
                basis = _Basis(pencil, start, width)
                basis, residuals, steps = self._iterate(pencil, M, basis, k, steps)
                if residuals.worst > 1:
                    verdict = Verdict(is_complete=False)
                    break

                # Probe for a missed value, and go on with it if there is one.
                verdict = self._verdict(pencil, M, basis, residuals, k, rng)
                if verdict.witness is None or steps >= self.maxiter:
                    break
                start = np.hstack([basis.X, verdict.witness])
                steps += 1

            # The basis has drifted a little from orthonormal.
            V = pencil.polished(basis.X[:, :k])
            w = pencil.quotients(V)
            order = np.argsort(w)

        if not (verdict.is_complete or is_stopped()):
            self._warn(residuals.worst, steps)
        return pencil.result(w[order], V[:, order], self, steps, converged=verdict.is_complete)

    def _iterate(
        self, pencil: Pencil, M: Operator, basis: "_Basis", k: int, steps: int
    ) -> tuple["_Basis", "_Residuals", int]:
        """Step until the residuals are small, or stop falling. `steps` counts those so far."""
        step_cost = lobpcg_step_cost(Size.of(pencil.A, k=k))
        # The least so far, after each step. The excess also grows as the spread is seen to shrink.
        norms = [np.inf]
        excesses = [np.inf]
        while True:
            # R = AX − BXΘ.
            residuals = _residuals(pencil, basis, k, self.rtol, has_paused=_stalls(norms, _PAUSE))
            largest = float(residuals.norms[:k].max())
            norms.append(min(largest, norms[-1]))
            excesses.append(min(residuals.worst, excesses[-1]))
            is_spent = steps >= self.maxiter or _stalls(excesses, _PATIENCE)
            if residuals.worst <= 1 or is_spent or is_stopped():
                break

            # W = MR, for the columns that are still large, made B-orthonormal to [X, P].
            active = residuals.excess > 1
            R = residuals.R if active.all() else residuals.R[:, active]
            W = basis.orthonormalised(_at_unit_scale(M @ _at_unit_scale(R)))
            if not W.size:
                break

            # Rayleigh–Ritz on [X, P, W].
            basis.rayleigh_ritz(W, residuals.AX, active)
            steps += 1
            spend(step_cost, residuals.worst)
            report(residuals.worst * self.rtol)
            if steps % _REFRESH == 0 and largest < _NEAR_ROUNDING * residuals.rounding:
                basis = _Basis(pencil, basis.X, basis.width)
        return basis, residuals, steps

    def _verdict(
        self,
        pencil: Pencil,
        M: Operator,
        basis: "_Basis",
        residuals: "_Residuals",
        k: int,
        rng: Generator,
    ) -> Verdict:
        """Check that no eigenvalue outside the block spoils the k-th value, or the spread."""
        if not pencil.is_orthonormal(basis.X):  # It has outgrown the range of B.
            return Verdict(is_complete=False)

        # Further copies of the last value leave A − γB nearly singular. CG needs some digits of it.
        last = abs(basis.theta[k - 1])
        size = residuals.stiffnesses[k - 1] if last <= residuals.rounding else last
        for_copies = pencil.eps**0.5 * size
        margin = max(self.rtol * min(last, residuals.spread), residuals.rounding, for_copies)
        level = basis.theta[0] + residuals.spread - margin
        if level < 0 and (pencil.is_semidefinite or pencil.is_dominant()):
            return Verdict(is_complete=True)
        complement = Complement(pencil, basis.theta, basis.X, k, level)
        return complement.verdict(M, _PATIENCE + self.maxiter, rng)

    def _warn(self, excess: float, steps: int) -> None:
        failure = "could not show that it had missed no smaller value"
        if excess > 1:
            failure = f"left a residual {excess:.1e} times too large for rtol={self.rtol:.1e}"
        warn_unconverged(
            f"LOBPCG {failure}, after {steps} steps. Raise maxiter or rtol, or use a stronger "
            "preconditioner."
        )


def block_width(k: int) -> int:
    """Return how many vectors are iterated on, for k that are wanted."""
    guards = max(_GUARDS, k // 4)
    guards += -(k + guards) % _PANEL  # up to a whole panel
    return k + padding(guards)


def lobpcg_step_cost(size: Size) -> float:
    """Return what a step takes, beside its preconditioner."""
    width = block_width(size.k)
    dense = costs.flops(_DENSE_WORK * size.n * width**2, size.dtype)
    dense += costs.stream(_SWEEPS * size.n * width, size.dtype)
    return _CALLS * costs.CALL + 2 * costs.product(size, width) + dense


class _Basis:
    """A B-orthonormal basis S = [X, P] of Ritz vectors and last steps, with room for W.

    Attributes
    ----------
    theta, width
        The Ritz values of X, ascending, and how many there are.
    """

    def __init__(self, pencil: Pencil, start: Array, width: int) -> None:
        theta, X = pencil.ritz_pairs(start)
        self.theta = theta[:width]
        self.width = len(self.theta)
        self._pencil = pencil
        self._H = np.diag(self.theta)  # SᴴAS
        self._S = np.empty((pencil.n, 3 * self.width), pencil.dtype, order="F")
        self._spare = np.empty_like(self._S)
        self._S[:, : self.width] = X[:, :width]

    @property
    def X(self) -> Array:
        return self._S[:, : self.width]

    def orthonormalised(self, W: Array) -> Array:
        """Return a B-orthonormal basis of what W adds to S. It may overwrite W."""
        pencil = self._pencil
        S = self._S[:, : len(self._H)]
        W = W.astype(pencil.dtype, copy=False)
        for _ in range(2):
            W -= blocks.times(S, blocks.inner(S, pencil.times_B(W)))
            W = orthonormalised(W, pencil.times_B(W))
        return W

    def rayleigh_ritz(self, W: Array, AX: Array, active: Array) -> None:
        """Take X from the span of [X, P, W], and P from the steps of its `active` columns."""
        b = self.width
        old = len(self._H)
        S = self._S[:, : old + W.shape[1]]
        S[:, old:] = W

        # H = SᴴAS. The columns of X and W are computed, and those of P follow from what is known.
        H = np.pad(self._H.astype(S.dtype), (0, W.shape[1]))
        H[:, :b] = blocks.inner(S, AX)
        H[:, old:] = blocks.inner(S, self._pencil.A @ W)
        H[:b, b:old] = H[b:old, :b].conj().T
        H[old:, b:old] = H[b:old, old:].conj().T
        theta, Y = np.linalg.eigh(H / 2 + H.conj().T / 2)

        # The steps, made orthogonal to the new X among the small Ritz vectors, where that is exact.
        Z = np.linalg.qr(Y[:b, b:][active].conj().T).Q
        C = np.hstack([Y[:, :b], Y[:, b:] @ Z])
        self.theta = theta[:b]
        self._H = C.conj().T @ H @ C
        blocks.times_into(S, C, self._spare[:, : C.shape[1]])
        self._S, self._spare = self._spare, self._S


class _Residuals(NamedTuple):
    """R = AX − BXΘ, and how it stands against the tolerance.

    Attributes
    ----------
    norms, excess, worst
        The weighted norm of each column; how many times too large it is; the most, of those wanted.
    stiffnesses, rounding
        Σ aᵢᵢ|xᵢ|² for each column, and the residual that rounding explains.
    spread
        The distance from the first value to the first unwanted one, which is to be certified.
    """

    AX: Array
    R: Array
    norms: Array
    excess: Array
    worst: float
    stiffnesses: Array
    rounding: float
    spread: float


def _residuals(
    pencil: Pencil, basis: _Basis, k: int, rtol: float, *, has_paused: bool
) -> _Residuals:
    theta = basis.theta
    AX = pencil.A @ basis.X
    R = AX - pencil.times_B(basis.X) * theta

    # A row that is far stiffer than the vectors are, as at a penalty, counts by its stiffness: the
    # residual there is the effect of a small relative change in its entries.
    stiffnesses = pencil.stiffnesses_of(basis.X)
    masses = np.maximum(pencil.masses, pencil.stiffnesses / stiffnesses.max())
    norms = column_norms(R / np.sqrt(masses)[:, None])

    rounding = ROUNDING * pencil.eps * stiffnesses.max()
    floor = rounding
    if has_paused and np.ptp(theta) <= rounding:
        # One value fills the block. Rayleigh–Ritz picks among its vectors by their values, which
        # cannot tell apart residuals below the root of rounding.
        floor = np.sqrt(rounding) * np.sqrt(stiffnesses.max())

    # The probes will show that the next value is at least halfway to where it seems to be.
    spread = max(Spread.of(-theta, norms, k).low / 2, theta[k - 1] - theta[0])
    gaps = (theta[-1] - theta) / basis.width
    if pencil.guess is not None:  # The guards may lag far behind it, and overstate the gaps.
        gaps = np.clip(theta[0] + spread - theta, 0, gaps)

    def allowed(floor: float) -> Array:
        # The error of a value is also at most its residual squared, over the gap beyond the block.
        by_gap = np.sqrt(floor) * np.sqrt(gaps) * min(1, _GAP_CREDIT * rtol)
        for_values = np.maximum(rtol * np.abs(theta), by_gap)
        for_vectors = RESIDUAL_SHARE * rtol * spread
        return np.asarray(np.maximum(np.minimum(for_values, for_vectors), floor))

    excess = ratio(norms, allowed(floor))
    if pencil.B is None:  # The promise on vectors is of the plain residual.
        floor = max(floor, ROUNDING * pencil.eps * pencil.size)
        excess = np.maximum(excess, ratio(column_norms(R), allowed(floor)))
    worst = float(excess[:k].max())
    return _Residuals(AX, R, norms, excess, worst, stiffnesses, rounding, spread)


def _stalls(history: list[float], steps: int) -> bool:
    """Tell whether a quantity has failed to halve in so many steps."""
    return len(history) > steps and history[-1] > history[-steps] / 2


def _at_unit_scale(X: Array) -> Array:
    return blocks.scale(X, unit_scale(column_norms(X), X.dtype))


def _start(pencil: Pencil, width: int, rng: Generator) -> Array:
    """Draw a block, with the null vectors of a Laplacian, which its preconditioners leave out.

    A guess goes beside it, and Rayleigh–Ritz takes the best of both.
    """
    X = standard_normal(rng, (pencil.n, width), pencil.dtype)
    X /= np.sqrt(pencil.stiffnesses)[:, None]  # No row's energy may swamp the others'.
    null = pencil.null_vectors(width)
    X[:, : null.shape[1]] = null
    if pencil.guess is None:
        return X
    # A guess that is stiffer than random vectors could only swamp them.
    guess = pencil.guess.astype(pencil.dtype, copy=False)
    return np.hstack([X, guess[:, pencil.quotients(guess) < pencil.quotients(X).max()]])
