"""Backward errors of least-squares solutions, from a factor that stands in for the matrix.

References
----------
Karlson and Waldén (1997). Estimation of optimal backward perturbation bounds for the linear least
squares problem. Epperly, Meier and Nakatsukasa (2024). Fast randomized least-squares solvers can
be just as accurate and stable as classical direct solvers.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.types import Array, eps
from randnla.kernels.householder import stacked_triangle
from randnla.leastsquares.problem import System
from randnla.operators import blocks
from randnla.operators.dense import DenseOperator


class Assessment(NamedTuple):
    """A candidate solution, and its recomputed residual."""

    x: Array
    r: Array
    gradient: Array  # Tᴴr − c; for a wide system, r itself
    w: Array  # Wᴴ·gradient: as long as the error in Tx, or for a wide system in x


class Yardstick:
    """What judging a solution takes: a W that nearly orthonormalises T, and T's column norms."""

    def __init__(self, system: System, W: Array, lengths: Array) -> None:
        self.system, self.W, self.lengths, self._W = system, DenseOperator(W), lengths, W
        self.rank, self.size = W.shape[1], norm(lengths)
        self.condition = norm(lengths * column_norms(W.T))  # after column scaling, roughly

    def assess(self, x: Array, b: Array, c: Array | None = None) -> Assessment:
        """Recompute the residual of `x`. `c` is the linear term of a saddle point problem."""
        if self.system.is_wide:
            r = gradient = b - self.system.T.H @ x
        else:
            r, gradient = self.system.T.residual(x, b)
        gradient = gradient if c is None else gradient - c
        return Assessment(x, r, gradient, self.W.H @ gradient)

    def rounding(self, x: Array, b: Array) -> Array:
        """Return the ‖w‖ that comes of rounding, which in QR grows with the columns."""
        if self.system.is_wide:
            return eps(x.dtype) * blocks.column_norms(x)
        data = np.hypot(blocks.column_norms(b), column_norms(self.lengths[:, None] * x))
        return np.asarray(eps(x.dtype) * max(1, math.sqrt(len(x)) / 10) * data)

    def backward_error(self, state: Assessment, b: Array) -> Array:
        """Estimate the backward error, relative to ‖T‖_F and ‖b‖."""
        return self._error(state, b, np.ones_like(self.lengths))

    def worst_error(self, state: Assessment, b: Array, normwise: Array) -> Array:
        """Add the backward error with T's columns scaled alike, which QR keeps small as well."""
        lengths = self.lengths[self.lengths > 0]
        if not self.rank or lengths.max() <= 4 * lengths.min():
            return normwise
        if self.system.is_wide and self.rank < len(self.lengths):
            return normwise  # Scaling the equations of an inconsistent system changes its solution.
        units = np.where(self.lengths > 0, self.lengths, lengths.max())
        return np.asarray(np.maximum(normwise, self._error(state, b, units)))

    def damped(self, w: Array, level: float) -> Array:
        """Filter out of `w` the directions whose scaled singular values are below `level`."""
        R = self._damping_factor(level * self.lengths[:, None])
        half = solve_triangular(R, w, trans="C", check_finite=False)
        return solve_triangular(R, half, check_finite=False)

    def _error(self, state: Assessment, b: Array, units: Array) -> Array:
        """Estimate the backward error for T·diag(units)⁻¹."""
        x, r, gradient, w = state
        size, units = norm(self.lengths / units), units[:, None]
        if not self.rank:
            return np.zeros(b.shape[1])
        if self.system.is_wide:
            data = np.hypot(column_norms(b / units), size * blocks.column_norms(x))
            return ratio(column_norms(self._in_range(r) / units), data)
        data = np.hypot(blocks.column_norms(b), size * column_norms(x * units))
        shift = ratio(size * blocks.column_norms(r), data)
        goal = 4 * eps(x.dtype) * data
        return ratio(self._damped_norms(w, gradient, units, shift, goal), data)

    def _damped_norms(
        self, w: Array, gradient: Array, units: Array, shift: Array, goal: Array
    ) -> Array:
        """Return ‖(TᴴT + λ²I)^(−1/2) Tᴴr‖ = ‖(I + λ²WᴴW)^(−1/2) w‖, or a bound that is as good.

        Only where the cheap bounds are far apart and above `goal` is anything factored, and then
        once for all the shifts λ that are within a factor of 2 or so.
        """
        plain = column_norms(w)
        damped = np.where(shift > 0, ratio(column_norms(gradient / units), shift), plain)
        upper = np.minimum(plain, damped)
        stretched = shift * column_norms(units * (self.W @ w))
        lower = plain * ratio(plain, np.hypot(plain, stretched))  # by Jensen's inequality
        pending = np.flatnonzero((upper > goal) & (upper > 1.5 * lower))
        groups = np.floor(np.log2(shift[pending]) / 1.5)
        for group in np.unique(groups):
            members = pending[groups == group]
            R = self._damping_factor(math.exp(np.log(shift[members]).mean()) * units)
            solved = solve_triangular(R, w[:, members], trans="C", check_finite=False)
            upper[members] = np.minimum(upper[members], column_norms(solved))
        return np.asarray(upper)

    def _damping_factor(self, weights: Array) -> Array:
        """Return the R factor of [I; diag(weights)·W]."""
        B = np.multiply(self._W, weights, order="F", dtype=self._W.dtype, casting="same_kind")
        identity = np.eye(self.rank, dtype=B.dtype, order="F")
        return stacked_triangle(identity, B, triangular=self._is_triangular)

    def _in_range(self, r: Array) -> Array:
        if self.rank == len(r):
            return r
        return blocks.times(self._range, blocks.inner(self._range, r))

    @cached_property
    def _range(self) -> Array:
        return blocks.qr(self._W)[0]

    @cached_property
    def _is_triangular(self) -> bool:
        return self.rank == len(self._W) and not np.tril(self._W, -1).any()
