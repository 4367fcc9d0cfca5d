"""Least squares by Householder QR."""

import math
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.backend.householder import HouseholderQR, fortran_copy
from randnla.backend.threads import spans
from randnla.classical.orthogonalization import fast_qr
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.scaling import column_norms
from randnla.core.types import Array, DType
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.drivers.phases import TwoPhaseSolver
from randnla.leastsquares.factoring.corrections import by_seminormal_equations
from randnla.leastsquares.factoring.embedding import centring_scale, full_condition
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.refinement import Refinement
from randnla.leastsquares.problem import Problem, System
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.operands import require_finite
from randnla.operators.passes import RowPass, all_rows

_ADVICE = "Use SPIR or IterativeLstsq."
_LENIENCE = 10  # on the default tolerance, since nothing is more stable to fall back on
_SQUARES, _SQUARES_WITH_Q = 5, 6  # n×n arrays that are held at once: in one solve; if Q is kept
_LEAST_PANEL, _PANELS = 32, 16  # A is copied so many columns at a time, or in so many parts.
_NARROW = 128  # columns, below which BLAS's threads do not pay
_CACHED_ENTRIES = 2**16  # in a band that stays in cache
_LEAST_ASPECT = 10  # rows of a band for each column, so that it dwarfs the triangle
_USUAL_ROWS, _USUAL_ASPECT = 2**12, 24  # A band grows to the larger, within a quarter of A.
_INVERSE = 2  # R⁻¹ by substitution, over a Cholesky factor
_REFLECTING = 6  # flops for each entry of A and each right-hand side, as reflectors are slow

Reduced = tuple[Array, Array]


@frozen(kw_only=True)
class DirectLstsq(TwoPhaseSolver["_Factors"]):
    """Householder QR: for matrices that are small, nearly square or very narrow.

    A full factorisation, which makes dense copies whatever the storage: of a band of rows at a time
    if A is tall, and of all of it if wide or prepared. It takes no iterations, but corrects the
    solution with its factor if that misses `tol`. So a guess `x0` has nothing to save, and is only
    checked.
    """

    _iterates = False

    @override
    def _solve_once(self, problem: Problem, rng: Generator) -> LeastSquaresResult:
        system = problem.system
        if system.is_wide:
            return self._solve(_factor(system), problem)
        with suitable_threads(system):
            triangle, c = _factor_by_bands(system, problem.b)
            return self._result(problem, triangle.estimator, triangle.solve(c))

    @override
    def _prepare(self, system: System, rng: Generator) -> "_Factors":
        return _factor(system)

    @override
    def _solve(self, factors: "_Factors", problem: Problem, /) -> LeastSquaresResult:
        Q, triangle = factors
        b = problem.b
        with suitable_threads(problem.system):
            if problem.system.is_wide:
                x = Q.times(triangle.solve_adjoint(b))
            else:
                x = triangle.solve(Q.adjoint_times(np.asarray(b)))
            return self._result(problem, triangle.estimator, x)

    def _result(self, problem: Problem, estimator: FactorEstimator, x: Array) -> LeastSquaresResult:
        with quiet_blas(problem.system.data.stored_entries):  # Else NumPy's threads fight SciPy's.
            solution = Refinement(problem, estimator, x)
            goal = None if estimator.system.is_widened else solution.tolerance
            solution.finish(by_seminormal_equations(estimator), patience=0, goal=goal)
        solution.tolerance *= 1 if problem.tol else _LENIENCE
        return solution.result(self, "Raise tol, or use a wider dtype.")


@cost.register(DirectLstsq)
def _cost(solver: DirectLstsq, size: Size) -> float:
    m = size.m
    n = size.n
    dtype = size.dtype
    shape = (n, m) if size.is_wide else (m, n)
    # A tall matrix is taken a band at a time, but a wide one whole.
    is_too_large = size.is_wide and size.has_all_entries and not size.is_dense
    if is_too_large or not fits_in_memory(direct_workspace(*shape), dtype):
        return math.inf
    reading = 4 * costs.stream(m * n, dtype) + costs.fetch_bands(size)
    if size.entries is None:
        reading += costs.product(size, m)
    factoring = costs.qr(m, n, dtype) + _INVERSE * costs.cholesky(n, dtype)
    reflecting = costs.flops(_REFLECTING * m * n * size.sides, dtype)
    return reading + factoring + reflecting + costs.fused_pass(size, size.sides)


def direct_workspace(m: int, n: int) -> int:
    """Count the numbers that `DirectLstsq` holds at once for an m×n matrix."""
    return (m * n if m < n else min(m, _band_height(m, n)) * n) + _SQUARES * min(m, n) ** 2


class _Triangle:
    """The factor R of T, and the solutions of least norm of its systems."""

    def __init__(self, system: System, R: Array) -> None:
        lengths = column_norms(R)
        c = centring_scale(lengths, system)
        self._R = R = c * R
        self._Q = self._W = W = system.whitener(R)
        self.estimator = FactorEstimator(system.times(c), W, c * lengths)
        if 0 < W.shape[1] < len(R):
            self._Q, T = fast_qr(blocks.times(R, W))  # RW is orthonormal only to eps·κ.
            self._W = blocks.times(W, np.linalg.inv(T))

    def solve(self, c: Array) -> Array:
        if self.estimator.rank == len(c):
            return solve_triangular(self._R, c, check_finite=False)
        x = self._W @ blocks.inner(self._Q, c)
        return x + self._W @ blocks.inner(self._Q, c - self._R @ x)

    def solve_adjoint(self, b: Array) -> Array:
        if self.estimator.rank == len(b):
            return solve_triangular(self._R, b, trans="C", check_finite=False)
        y = self._Q @ blocks.inner(self._W, b)
        return y + self._Q @ blocks.inner(self._W, b - blocks.inner(self._R, y))


_Factors = tuple[HouseholderQR, _Triangle]


def _factor(system: System) -> _Factors:
    """Factor all of T, and keep Q."""
    m, n = system.data.shape
    entries = m * n + _SQUARES_WITH_Q * n * n
    require_memory(entries, system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
    T = np.zeros(system.T.shape, system.dtype, order="F")
    with suitable_threads(system):
        for start, stop in spans(n, max(_LEAST_PANEL, n // _PANELS)):
            fortran_copy(np.asarray(system.data.columns(np.arange(start, stop))), T[:m, start:stop])
        np.fill_diagonal(T[m:], system.delta)
        Q = HouseholderQR(T, overwrite=True)
        triangle = _Triangle(system, Q.R)
    wider = system.widened_for(full_condition(triangle.estimator), entries)
    if wider is None:
        return Q, triangle
    del Q, T, triangle
    return _factor(wider)


def _factor_by_bands(system: System, b: Array) -> tuple[_Triangle, Array]:
    """Factor T, and keep Qᴴb in place of Q."""
    m, n = system.data.shape
    require_memory(direct_workspace(m, n), system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
    R, c = reduced(system, b)
    triangle = _Triangle(system, R)
    wider = system.widened_for(full_condition(triangle.estimator), direct_workspace(m, n))
    return (triangle, c) if wider is None else _factor_by_bands(wider, b)


def suitable_threads(system: System) -> AbstractContextManager[None]:
    """BLAS's threads cost more than they earn on a narrow matrix."""
    return quiet_blas(system.data.stored_entries if system.data.shape[1] < _NARROW else None)


def reduced(system: System, b: Array | None = None, height: int | None = None) -> Reduced:
    """Return R and Qᴴb for T = QR, from the factors of one band of rows after another."""
    m, n = system.data.shape
    dtype = system.dtype
    head = None if b is None else b[:m]
    job = RowPass(
        partial(_reduced_band, dtype), (head,), _merged, height=height or _band_height(m, n)
    )
    R, c = system.data.run_pass(job)[1]
    if system.delta:
        ridge = (
            system.delta * np.eye(n, dtype=dtype),
            np.zeros((n, 0), dtype) if b is None else b[m:],
        )
        R, c = _merged((R, c), ridge)
    return require_finite(system.data, R), c


def _reduced_band(dtype: DType, band: Operator, _: slice, b: Array | None) -> tuple[None, Reduced]:
    with np.errstate(all="ignore"):
        X = fortran_copy(all_rows(band), np.empty(band.shape, dtype, order="F"))
    Q = HouseholderQR(X, overwrite=True)
    return None, (Q.R, Q.adjoint_times(X[:, :0] if b is None else b))


def _merged(top: Reduced, bottom: Reduced) -> Reduced:
    Q = HouseholderQR(np.vstack([top[0], bottom[0]]))
    return Q.R, Q.adjoint_times(np.vstack([top[1], bottom[1]]))


def _band_height(m: int, n: int) -> int:
    """Narrow bands stay in cache; wide ones must dwarf the triangle that is carried along."""
    return max(
        _CACHED_ENTRIES // n, _LEAST_ASPECT * n, min(m // 4, max(_USUAL_ROWS, _USUAL_ASPECT * n))
    )
