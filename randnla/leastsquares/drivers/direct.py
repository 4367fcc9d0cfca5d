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
from randnla.leastsquares.judging.backward_error import FactorEstimator
from randnla.leastsquares.judging.light_rows import refine_light_rows
from randnla.leastsquares.judging.refinement import Refinement
from randnla.leastsquares.problem import CACHED_ENTRIES, Problem, System
from randnla.operators import blocks, costs
from randnla.operators.base import Operator
from randnla.operators.costs import Size, cost
from randnla.operators.operands import require_finite
from randnla.operators.passes import RowPass, all_rows

_ADVICE = "Use SPIR or IterativeLstsq."
_LENIENCE = 10  # on the default tolerance, since nothing is more stable to fall back on
_SQUARES = 5  # n×n arrays that are held at once, and one more if Q is kept
_PANELS = 16  # A is copied in so many parts,
_LEAST_PANEL = 32  # each of at least so many columns.
_NARROW = 128  # columns, below which BLAS's threads do not pay
_LEAST_ASPECT = 10  # rows of a band for each column, so that it dwarfs the triangle
_USUAL_ROWS = 2**12  # Within a quarter of A, a band grows to so many rows,
_USUAL_ASPECT = 24  # or to so many for each column.
_INVERSE = 2  # R⁻¹ by substitution, over a Cholesky factor
_REFLECTING = 6  # flops for each entry of A and each right-hand side, as reflectors are slow

Reduced = tuple[Array, Array]


@frozen(kw_only=True)
class DirectLstsq(TwoPhaseSolver["_Factors"]):
    """Householder QR: for matrices that are small, nearly square or very narrow.

    A full factorisation, which makes dense copies whatever the storage: of a band of rows at a time
    if A is tall, and of all of it if wide or prepared. It takes no iterations, but corrects the
    solution with its factor if that misses `tol`. So a guess `x0` has nothing to save, and is only
    checked. For a tall A::

        Q, R = qr([A; √μI])
        x = R⁺Qᴴ[b; 0]
        while the backward error of x is above tol
            x = x + (RᴴR)⁺(Aᴴ(b − Ax) − μx)
        while heavy rows hide the errors of light ones
            correct x likewise, from the residual of the light rows alone

    If A is wide, it factors [Aᴴ; √μI], and x is the head of Q(Rᴴ)⁺b. It factors again in double
    precision if single cannot resolve A; and as `SPIR` does, with the rows scaled otherwise, if
    their sizes spoil the rank.
    """

    _iterates = False

    @override
    def _solve_once(self, problem: Problem, rng: Generator) -> LeastSquaresResult:
        system = problem.system
        if system.is_wide:
            return self._solve(_factor(system), problem)
        with suitable_threads(system):
            triangle, c = _factor_by_bands(system, problem.b)
            return self._refined(problem, triangle.estimator, triangle.solve(c))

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
            return self._refined(problem, triangle.estimator, x)

    def _refined(
        self, problem: Problem, estimator: FactorEstimator, x: Array
    ) -> LeastSquaresResult:
        corrector = by_seminormal_equations(estimator)
        with quiet_blas(problem.system.data.stored_entries):  # Else NumPy's threads fight SciPy's.
            solution = Refinement(problem, estimator, x)
            # What meets the tolerance stands. A widened system goes on until x has all its digits.
            goal = None if estimator.system.is_widened else solution.tolerance
            solution.refine(corrector, patience=0, goal=goal)
            refine_light_rows(solution, corrector)

        if not problem.tol:
            solution.tolerance *= _LENIENCE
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
    rows = m if m < n else min(m, band_height(m, n))
    return rows * n + _SQUARES * min(m, n) ** 2


class _Triangle:
    """The factor R of T, and the solutions of least norm of its systems.

    If R is singular, its pseudoinverse is held as WQᴴ, where Q = RW is orthonormal. A solve with
    that is refined once.
    """

    def __init__(self, system: System, R: Array) -> None:
        lengths = column_norms(R)
        c = system.centring_scale(lengths)
        R = c * R
        W = system.whitener(R)
        self.estimator = FactorEstimator(system.times(c), W, c * lengths)

        self._R = R
        self._W = W
        self._Q = W  # It is of no use at full rank, and at rank 0 it has no columns either.
        if 0 < W.shape[1] < len(R):
            self._Q, T = fast_qr(blocks.times(R, W))  # RW is orthonormal only to eps·κ.
            self._W = blocks.times(W, np.linalg.inv(T))

    def solve(self, c: Array) -> Array:
        """Return R⁺c."""
        if self.estimator.rank == len(c):
            return solve_triangular(self._R, c, check_finite=False)
        x = self._W @ blocks.inner(self._Q, c)
        return x + self._W @ blocks.inner(self._Q, c - self._R @ x)

    def solve_adjoint(self, b: Array) -> Array:
        """Return (Rᴴ)⁺b."""
        if self.estimator.rank == len(b):
            return solve_triangular(self._R, b, trans="C", check_finite=False)
        y = self._Q @ blocks.inner(self._W, b)
        return y + self._Q @ blocks.inner(self._W, b - blocks.inner(self._R, y))


_Factors = tuple[HouseholderQR, _Triangle]


def _factor(system: System) -> _Factors:
    """Factor all of T, and keep Q."""
    m, n = system.data.shape
    entries = m * n + (_SQUARES + 1) * n * n
    require_memory(entries, system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)

    T = np.zeros(system.T.shape, system.dtype, order="F")
    with suitable_threads(system):
        for start, stop in spans(n, max(_LEAST_PANEL, n // _PANELS)):
            J = np.arange(start, stop)
            fortran_copy(np.asarray(system.data.columns(J)), T[:m, start:stop])
        np.fill_diagonal(T[m:], system.delta)
        Q = HouseholderQR(T, overwrite=True)
        triangle = _Triangle(system, Q.R)

    wider = system.widened_for(triangle.estimator.full_condition, entries)
    if wider is None:
        return Q, triangle
    del Q, T, triangle
    return _factor(wider)


def _factor_by_bands(system: System, b: Array) -> tuple[_Triangle, Array]:
    """Factor T, and keep Qᴴb in place of Q."""
    m, n = system.data.shape
    entries = direct_workspace(m, n)
    require_memory(entries, system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)

    R, c = reduced(system, b)
    triangle = _Triangle(system, R)

    wider = system.widened_for(triangle.estimator.full_condition, entries)
    if wider is None:
        return triangle, c
    return _factor_by_bands(wider, b)


def suitable_threads(system: System) -> AbstractContextManager[None]:
    """BLAS's threads cost more than they earn on a narrow matrix."""
    is_narrow = system.data.shape[1] < _NARROW
    return quiet_blas(system.data.stored_entries if is_narrow else None)


def reduced(system: System, b: Array | None = None, height: int | None = None) -> Reduced:
    """Return R and Qᴴb for T = QR, from the factors of one band of rows after another (TSQR)."""
    m, n = system.data.shape
    dtype = system.dtype
    head = None if b is None else b[:m]
    height = height or band_height(m, n)
    job = RowPass(partial(_reduced_band, dtype), (head,), _merged, height=height)
    _, (R, c) = system.data.run_pass(job)

    if system.delta:  # The ridge is one more band, which is triangular already.
        ridge = system.delta * np.eye(n, dtype=dtype)
        tail = np.zeros((n, 0), dtype) if b is None else b[m:]
        R, c = _merged((R, c), (ridge, tail))
    return require_finite(system.data, R), c


def _reduced_band(dtype: DType, band: Operator, _: slice, b: Array | None) -> tuple[None, Reduced]:
    with np.errstate(all="ignore"):
        X = fortran_copy(all_rows(band), np.empty(band.shape, dtype, order="F"))
    Q = HouseholderQR(X, overwrite=True)
    return None, (Q.R, Q.adjoint_times(X[:, :0] if b is None else b))


def _merged(top: Reduced, bottom: Reduced) -> Reduced:
    Q = HouseholderQR(np.vstack([top[0], bottom[0]]))
    return Q.R, Q.adjoint_times(np.vstack([top[1], bottom[1]]))


def band_height(m: int, n: int) -> int:
    """Narrow bands stay in cache; wide ones must dwarf the triangle that is carried along."""
    usual = min(m // 4, max(_USUAL_ROWS, _USUAL_ASPECT * n))
    return max(CACHED_ENTRIES // n, _LEAST_ASPECT * n, usual)
