"""The backward error of a least-squares solution, in a way that scaling cannot fool.

References
----------
Karlson and Waldén (1997). Estimation of optimal backward perturbation bounds for the linear least
squares problem. Epperly, Meier and Nakatsukasa (2024). Fast randomized least-squares solvers can
be just as accurate and stable as classical direct solvers.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.backend.householder import stacked_triangle
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps
from randnla.leastsquares.problem import System
from randnla.operators import blocks
from randnla.operators.storage.dense import DenseOperator

FEW_EPS = 4  # the backward error that Householder QR usually leaves

_POWER_MARGIN = 1.5  # on an estimate of a norm from three products
_ROUNDING_ONSET = 10  # the √n from which rounding is taken to grow in proportion to it
_CLOSE_BOUNDS = 1.5  # the ratio of upper to lower, within which nothing is factored
_SHIFT_OCTAVES = 1.5  # the span of the shifts that share one factor


class Assessment(NamedTuple):
    """A candidate solution, and its recomputed residual.

    Attributes
    ----------
    gradient
        Tᴴr − c; for a wide system, r itself.
    w
        The whitened gradient. It is as long as the error in Tx, or for a wide system in x.
    split
        ‖u‖ and Tᴴ(r − u), for some short u. Rounding x adds such a u to r, which costs the
        backward error only ‖u‖, though it may add far more to the gradient.
    """

    x: Array
    r: Array
    gradient: Array
    w: Array
    split: tuple[Array, Array] | None = None


class BackwardErrorEstimator(ABC):
    """Judges solutions of a system, from T's column norms and whatever else is known of T.

    With λ = ‖T‖_F‖r‖/‖data‖ and ‖data‖² = ‖b‖² + ‖T‖_F²‖x‖², the backward error is about
    ‖(TᴴT + λ²I)^(−1/2) Tᴴr‖/‖data‖. A subclass supplies that damped norm, or a bound on it.

    Attributes
    ----------
    lengths
        The column norms, as a column; or one column for each right-hand side, if δ varies.
    condition
        Roughly that of T, with its columns scaled to unit length; 0 if nothing is known.
    unit
        The relative accuracy to aim for.
    """

    _GRADED: ClassVar[float] = 4  # the spread of `lengths` from which their units matter
    misses_short_columns = False  # whether corrections can stall for want of scaling
    contraction = 1.0  # at least 1/σ_min(TW), for the W that gives the w of an `Assessment`
    is_rank_in_doubt = False  # whether what `rank` leaves out may be more than rounding

    def __init__(self, system: System, lengths: Array, rank: int | None, condition: Any) -> None:
        self.system = system
        self.T = system.T
        self.delta = np.asarray(system.delta)
        self.lengths = lengths
        self.size = column_norms(lengths)
        self.rank = rank
        self.condition = condition
        # A widened system is solved until x is right to the precision that it is returned in.
        needed = eps(system.precision) / max(1.0, float(np.max(condition)))
        self.unit = max(eps(system.dtype), needed)

    def inverse_norm(self) -> Any:
        """Bound ‖T⁺‖, or return ``None``."""
        return None

    def scaled_condition(self) -> Any:
        """Bound the condition number of T with unit columns, wherever ‖T⁺‖ is known."""
        return self.contraction * self.condition

    def distance(self, state: Assessment) -> Array:
        """Bound the error in Tx, or for a wide system in x, that the residual shows."""
        return self.contraction * column_norms(state.w)

    @abstractmethod
    def whitened(self, gradient: Array, r: Array) -> Array:
        """Return the w of an `Assessment`."""

    @abstractmethod
    def damped_norms(self, state: Assessment, units: Array, shift: Array, goal: Array) -> Array:
        """Bound the damped norm for T·diag(units)⁻¹, sharply unless it is below `goal`."""

    def assess(self, x: Array, b: Array, c: Array | None = None) -> Assessment:
        """Recompute the residual of `x`. `c` is the linear term of a saddle point problem."""
        r, gradient = self.system.residual(self.T, x, b)
        if c is not None:
            gradient = gradient - c
        return Assessment(x, r, gradient, self.whitened(gradient, r))

    def at_zero(self, b: Array) -> Assessment:
        """Assess x = 0, by at most one product."""
        x, gradient = self.system.at_zero(self.T, b)
        return Assessment(x, b, gradient, self.whitened(gradient, b))

    def advance(self, state: Assessment, dx: Array, b: Array, c: Array | None) -> Assessment:
        """Assess a corrected solution."""
        return self.assess(blocks.add(state.x, dx), b, c)

    def terms(self, x: Array, b: Array) -> Array:
        """Return the size of what is summed in a residual, whose rounding errors go with it."""
        return self.system.terms(self.lengths, x, b)

    def rounding(self, x: Array, b: Array) -> Array:
        """Return the ‖w‖ that comes of rounding, which in QR grows with the columns."""
        if self.system.is_wide:
            return self.unit * blocks.column_norms(x)
        return self.unit * max(1, math.sqrt(len(x)) / _ROUNDING_ONSET) * self.terms(x, b)

    def errors(self, state: Assessment, b: Array) -> tuple[Array, Array]:
        """Return the backward error, and the worse of that and the one with the columns alike.

        The first alone would pass any x whose large entries go with short columns.
        """
        normwise = self._error(state, b, np.ones_like(self.lengths))
        # Scaling the equations of an inconsistent system would change its solution.
        may_scale = not self.system.is_wide or self.rank == len(self.lengths)
        if not (may_scale and self.is_graded):
            return normwise, normwise
        units = np.where(self.lengths > 0, self.lengths, self.lengths.max())
        return normwise, np.maximum(normwise, self._error(state, b, units))

    @cached_property
    def is_graded(self) -> bool:
        """Whether the lengths of the columns differ enough for their units to matter."""
        shortest = self.lengths.min(axis=0, where=self.lengths > 0, initial=np.inf)
        return bool((self.lengths.max(axis=0) / self._GRADED > shortest).any())

    def _error(self, state: Assessment, b: Array, units: Array) -> Array:
        """Estimate the backward error for T·diag(units)⁻¹."""
        if self.is_rank_in_doubt:
            return self._error_at_any_rank(state, b, units)
        if self.rank == 0 or not self.lengths.any():
            return np.zeros(b.shape[1])

        size = column_norms(self.lengths / units)
        if self.system.is_wide:
            # The equations can be met, so it is the relative residual (Rigal and Gaches, 1967).
            data = np.hypot(column_norms(b / units), size * blocks.column_norms(state.x))
            return ratio(column_norms(self._in_range(state.r) / units), data)

        data = np.hypot(blocks.column_norms(b), size * column_norms(state.x * units))
        shift = ratio(size * blocks.column_norms(state.r), data)
        negligible = FEW_EPS * self.unit * data
        return ratio(self.damped_norms(state, units, shift, negligible), data)

    def _error_at_any_rank(self, state: Assessment, b: Array, units: Array) -> Array:
        """Bound it from the residual and the gradient alone. A zero sketch does not know ‖T‖."""
        if self.system.is_wide:
            x = state.x
            gradient = blocks.column_norms(self.T @ state.r)
        else:
            x = state.x * units
            gradient = blocks.column_norms(state.gradient / units)
        size = column_norms(self.lengths / units)
        residual = blocks.column_norms(state.r)
        data = np.hypot(blocks.column_norms(b), size * blocks.column_norms(x))

        # One change to T makes the residual zero, and another makes it orthogonal to the range.
        with np.errstate(all="ignore"):
            to_consistent = ratio(residual, data)
            to_orthogonal = np.where(gradient, gradient / size / residual, 0)
            return np.fmin(to_consistent, to_orthogonal)

    def _in_range(self, r: Array) -> Array:
        return r


def simple_bound(state: Assessment, units: Array, shift: Array) -> Array:
    """Bound the damped norm by leaving out either λ or T."""
    plain = column_norms(state.w)
    damped = ratio(column_norms(state.gradient / units), shift)
    return np.where(shift > 0, np.minimum(plain, damped), plain)


class FactorEstimator(BackwardErrorEstimator):
    """Judges by a W that nearly orthonormalises T."""

    rank: int
    is_sketched = False  # whether W comes from a sketch, and not from all of T

    def __init__(self, system: System, W: Array, lengths: Array) -> None:
        condition = norm(lengths * column_norms(W.T))  # ‖diag(lengths)·W‖_F
        super().__init__(system, lengths[:, None], W.shape[1], condition)
        self.W = DenseOperator(W)
        self._W = W

    @property
    def full_condition(self) -> float:
        """The condition number of the nonzero columns, which is infinite if rank was cut."""
        if self.rank < np.count_nonzero(self.lengths):
            return math.inf
        return self.condition

    @override
    def whitened(self, gradient: Array, r: Array) -> Array:
        return self.W.H @ gradient

    @override
    def inverse_norm(self) -> float | None:
        return None if self.is_rank_in_doubt else self.contraction * self._norm_of_W

    def damped(self, w: Array, level: float) -> Array:
        """Filter out of `w` the directions whose scaled singular values are below `level`."""
        R = self._damping_factor(level * self.lengths)
        half = solve_triangular(R, w, trans="C", check_finite=False)
        return solve_triangular(R, half, check_finite=False)

    @override
    def damped_norms(self, state: Assessment, units: Array, shift: Array, goal: Array) -> Array:
        """Return ‖(I + λ²WᴴW)^(−1/2) w‖, or a bound that is as good.

        Only where the cheap bounds are far apart and above `goal` is anything factored, and then
        once for all the shifts λ that are within a factor of 2 or so.
        """
        w = state.w
        upper = simple_bound(state, units, shift)
        plain = column_norms(w)
        stretched = shift * column_norms(units * (self.W @ w))
        lower = plain * ratio(plain, np.hypot(plain, stretched))  # by Jensen's inequality

        pending = np.flatnonzero((upper > goal) & (upper > _CLOSE_BOUNDS * lower))
        groups = np.floor(np.log2(shift[pending]) / _SHIFT_OCTAVES)
        for group in np.unique(groups):
            members = pending[groups == group]
            R = self._damping_factor(math.exp(np.log(shift[members]).mean()) * units)
            solved = solve_triangular(R, w[:, members], trans="C", check_finite=False)
            upper[members] = np.minimum(upper[members], column_norms(solved))
        return upper

    def _damping_factor(self, weights: Array) -> Array:
        """Return the R factor of [I; diag(weights)·W]."""
        B = np.multiply(self._W, weights, order="F", dtype=self._W.dtype, casting="same_kind")
        identity = np.eye(self.rank, dtype=B.dtype, order="F")
        return stacked_triangle(identity, B, triangular=self._is_triangular)

    @override
    def _in_range(self, r: Array) -> Array:
        if self.rank == len(r):
            return r
        return blocks.times(self._range, blocks.inner(self._range, r))

    @cached_property
    def _norm_of_W(self) -> float:
        """Power iteration from the longest row, which is itself within √n of ‖W‖."""
        lengths = column_norms(self._W.T)
        if not lengths.any():
            return 0.0
        y = self._W[lengths.argmax(), :, None].conj() / float(lengths.max())
        x = self.W @ y
        y = self.W.H @ (x / norm(x))
        return _POWER_MARGIN * norm(self.W @ (y / norm(y)))

    @cached_property
    def _range(self) -> Array:
        return blocks.qr(self._W)[0]

    @cached_property
    def _is_triangular(self) -> bool:
        return self.rank == len(self._W) and not np.tril(self._W, -1).any()
