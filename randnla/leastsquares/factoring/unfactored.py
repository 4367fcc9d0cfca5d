"""Preconditioning and judging with no factor of A, from the norms of its columns alone."""

import math
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array, diags_array
from typing_extensions import override

from randnla.classical.iterative import IterativeSolver, solve_columns
from randnla.core.errors import supervised
from randnla.core.events import iterates_as
from randnla.core.scaling import column_norms, norm, ratio, safe_scale
from randnla.core.streams import draw_key, normal_rows, standard_normal
from randnla.core.types import Array, eps, real_dtype
from randnla.leastsquares.factoring.sketch_costs import ITERATION
from randnla.leastsquares.judging.backward_error import (
    Assessment,
    BackwardErrorEstimator,
    simple_bound,
)
from randnla.leastsquares.judging.refinement import Request
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, fused_pass, stream
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.operators.views.composite import Preconditioned

_VECTOR_PASSES = 24  # in each step, over vectors of either length; fresh memory counts for several
_PROBES = 8  # Each column's norm then comes out within a factor of about 3.
_DIAGONAL_SHARE = 0.1  # of the diagonal of AᴴA, in a preconditioner with a ridge
_WORTH_DAMPING = 30  # ‖a‖²/μ of a column, at which that halves its weight
_MOST_WIDTH = 2  # nonzero columns for each row
_EXTRA_ACCURACY = 1e3  # in double precision; each further digit costs as many steps as the first
_TINY = 1e-100  # of ‖A‖_F: no square that matters is out of range
_LEAST_MAXITER = 2000  # by default, however small A is


class Unfactored(BackwardErrorEstimator):
    """A system at a moderate scale, with its column norms and perhaps a preconditioner M."""

    _GRADED = 1e3  # well clear of the errors in estimated norms

    def __init__(self, system: System, rng: Generator, lengths: Array | None = None) -> None:
        delta = system.delta
        if lengths is None:
            lengths = column_lengths(system.data, rng)
        lengths = np.hypot(lengths, delta)
        c = safe_scale(norm(lengths), system.dtype)

        # Without a ridge, double precision would take the rounding of the entries for rank.
        if delta:
            system = system.widened_for(norm(lengths) / delta, 0) or system
        condition = _EXTRA_ACCURACY if system.is_widened else 0.0
        super().__init__(system.times(c), c * lengths[:, None], None, condition)
        self.M: Operator | None = None
        self.misses_short_columns = self.is_graded

    def equilibrate(self, solver: IterativeSolver, rng: Generator) -> None:
        """Precondition by the column norms, unless that would choose among many solutions."""
        A = self.system.data
        dtype = self.system.dtype
        delta = float(self.delta)
        is_unique = self._has_strong_ridge()
        if not is_unique and A.shape[0] < A.shape[1]:
            return

        exact = A.deviations(np.zeros(A.shape[1]))
        lengths = self.lengths[:, 0] if exact is None else np.hypot(exact[1], delta)
        M = as_operator(diags_array(ratio(1, lengths).astype(real_dtype(dtype))))

        if not is_unique:  # A random z is recovered from Fz only if F has no null space.
            F = Preconditioned(A, M, None)
            z = standard_normal(rng, (A.shape[1], 1), dtype) * (lengths > delta)[:, None]
            maxiter = usual_maxiter(len(z))
            with supervised():  # `prepare` has no result to tell that all is well.
                found, _ = solve_columns(solver, F, F @ z, True, eps(dtype), maxiter)
            if norm(found - z) > eps(dtype) ** (1 / 3):
                return
        self.M = M
        self.misses_short_columns = False

    def damp_long_columns(self) -> None:
        """With a ridge, precondition by part of the diagonal, which halves the steps on text.

        Scaling breaks up the eigenvalue μ that a null space gives, so it needs that to be small, or
        μ large. See Hsia, Chiang and Lin (2018), on preconditioners for linear classification.
        """
        squares = self.lengths[:, 0] ** 2 / self.system.delta**2 - 1  # ‖a‖²/μ for each column a
        is_tall = np.count_nonzero(squares > 0) <= _MOST_WIDTH * self.system.data.shape[0]
        if squares.max() > _WORTH_DAMPING and is_tall and self._has_strong_ridge():
            weights = (1 + _DIAGONAL_SHARE * squares.clip(0)) ** -0.5
            self.M = as_operator(diags_array(weights.astype(real_dtype(self.system.dtype))))

    def _has_strong_ridge(self) -> bool:
        """Tell whether a ridge would pull x back from the null space, where scaling leads it."""
        delta = float(self.delta)
        typical = np.median(self.lengths[self.lengths > delta])
        return bool(typical * self.unit**0.25 < delta)

    @property
    def F(self) -> Operator:
        """TM, on which a solver iterates."""
        return self.T if self.M is None else Preconditioned(self.T, self.M, None)

    def preconditioned(self, Z: Array) -> Array:
        """Return MZ."""
        return Z if self.M is None else self.M @ Z

    def goal(self, problem: Problem) -> float:
        """Return the backward error to aim for."""
        return problem.tol or problem.stable_error * self.unit / eps(self.system.precision)

    def most_steps(self, problem: Problem) -> int:
        """Return `maxiter`, or its default."""
        usual = usual_maxiter(min(self.system.data.shape))
        return usual if problem.maxiter is None else problem.maxiter

    def change(
        self,
        solver: IterativeSolver,
        F: Operator,
        g: Array,
        as_vector: bool,
        tol: float,
        request: Request,
    ) -> tuple[Array, int]:
        """Return Mz for the z that minimises ‖Fz − g‖, and the steps that it took."""
        tol = 0.0 if request.is_fixed else tol
        with iterates_as(self.preconditioned, request.state.x.shape):
            z, steps = solve_columns(solver, F, g, as_vector, tol, request.maxiter)
        return self.preconditioned(z), steps

    @override
    def inverse_norm(self) -> float | None:
        return 1 / self.system.delta if self.system.delta else None

    @override
    def scaled_condition(self) -> float:
        return float(self.size[0]) / self.system.delta

    @override
    def distance(self, state: Assessment) -> Array:
        # No singular value of T is below δ, so damping by δ loses at most a factor of √2.
        shift = np.full(state.x.shape[1], self.system.delta)
        return math.sqrt(2) * self.damped_norms(state, np.ones_like(self.lengths), shift, shift)

    @override
    def whitened(self, gradient: Array, r: Array) -> Array:
        return blocks.column_norms(r)[None]  # The error in Tx is no longer than the residual.

    @override
    def advance(self, state: Assessment, dx: Array, b: Array, c: Array | None) -> Assessment:
        """Also update r, as the solver did. Its gradient is then free of the rounding of x."""
        moved = super().advance(state, dx, b, c)
        if not state.x.any() and c is None:
            return moved
        r, gradient = self.T.residual(dx, state.r)
        if c is not None:
            gradient = gradient - c
        return moved._replace(split=(blocks.column_norms(moved.r - r), gradient))

    @override
    def damped_norms(self, state: Assessment, units: Array, shift: Array, goal: Array) -> Array:
        bound = simple_bound(state, units, shift)
        if state.split is None:
            return bound
        short, gradient = state.split
        return np.minimum(bound, short + ratio(column_norms(gradient / units), shift))


def cost_of_steps(size: Size, steps: float) -> float:
    """Return the cost of so many iterations."""
    vectors = stream(_VECTOR_PASSES * (size.m + size.n) * size.sides, size.dtype)
    return steps * (ITERATION + fused_pass(size, size.sides) + vectors)


def usual_maxiter(n: int) -> int:
    """Return the default limit on the steps, for a shorter side of n."""
    return max(_LEAST_MAXITER, 4 * n)


def column_lengths(A: Operator, rng: Generator) -> Array:
    """Return the norms of the columns if A is sparse, and else estimates of them."""
    form = sparse_form(A) if Size.of(A).is_sparse else None
    if form is not None and _TINY < norm(form.S.data) < 1 / _TINY:
        return _lengths_of_entries(form)

    probes = A.medium.block(A.shape[0], partial(normal_rows, draw_key(rng), _PROBES, A.dtype))
    lengths = column_norms(np.asarray(A.H @ probes).T) / math.sqrt(_PROBES)
    size = A.frobenius_norm()
    if size:
        lengths = lengths * (size / norm(lengths))
    return lengths


def _lengths_of_entries(form: SparseForm) -> Array:
    """Return the norms of the columns of S − uvᵀ."""
    S, u, v = form
    with np.errstate(under="ignore"):
        sizes = csr_array(((S.data.conj() * S.data).real, S.indices, S.indptr), S.shape)
        squares = sizes.T @ np.ones(S.shape[0])
        if v.any():
            squares += np.vdot(u, u).real * np.abs(v) ** 2 - 2 * (v.conj() * (S.T @ u.conj())).real
    return np.sqrt(squares.clip(0))
