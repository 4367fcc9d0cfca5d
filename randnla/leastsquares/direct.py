"""Least squares by Householder QR."""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.classical.orthogonalization import fast_qr
from randnla.core.checks import check_vectors
from randnla.core.events import observed
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms
from randnla.core.types import Array, DType, MatrixLike, RNGLike
from randnla.kernels.blas import quiet_blas
from randnla.kernels.householder import HouseholderQR, fortran_copy
from randnla.kernels.threads import spans
from randnla.leastsquares.backward_error import Yardstick
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.embedding import centring_scale
from randnla.leastsquares.phases import TwoPhaseSolver
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import rank_cutoff, whiten_by_qr
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.sweeps import Sweep

_ADVICE = "Use SPIR or IterativeLstsq."

Reduced = tuple[Array, Array]


@frozen(kw_only=True)
class DirectLstsq(TwoPhaseSolver["_Factors"]):
    """Householder QR: for matrices that are small, nearly square or very narrow.

    A full factorisation, which makes dense copies whatever the storage: of a band of rows at a time
    if A is tall, and of all of it if wide or prepared. It takes no iterations, so `tol` only sets
    `converged`.
    """

    @override
    @observed
    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        mu: float = 0.0,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> LeastSquaresResult:
        A = as_operator(A)
        b = check_vectors(b, "b", A.shape[0], A)
        problem = Problem.on(System.of(A, mu, b.dtype), b, tol, maxiter)
        system, (m, n) = problem.system, A.shape
        if system.is_wide:
            return self._solve(_factor(system), problem)
        require_memory(direct_workspace(m, n), system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
        with _suitable_threads(system):
            R, c = reduced(system, problem.b)
            triangle = _Triangle(system, R)
            return self._result(problem, triangle.stick, triangle.solve(c))

    @override
    def _prepare(self, system: System, rng: Generator) -> "_Factors":
        return _factor(system)

    @override
    def _solve(self, factors: "_Factors", problem: Problem, /) -> LeastSquaresResult:
        (Q, triangle), b = factors, problem.b
        with _suitable_threads(problem.system):
            if problem.system.is_wide:
                x = Q.times(triangle.solve_adjoint(b))
            else:
                x = triangle.solve(Q.adjoint_times(np.asarray(b)))
            return self._result(problem, triangle.stick, x)

    def _result(self, problem: Problem, stick: Yardstick, x: Array) -> LeastSquaresResult:
        state = stick.assess(x, problem.b)
        error = stick.backward_error(state, problem.b)
        return problem.result(
            self,
            stick.system,
            x,
            state.r,
            rank=stick.rank,
            error=error,
            converged=bool((error <= (problem.tol or 10 * problem.stable_error)).all()),
            size=stick.size,
            advice="Raise tol, or use a wider dtype.",
        )


def direct_workspace(m: int, n: int) -> int:
    """Count the numbers that `DirectLstsq` holds at once for an m×n matrix."""
    return (m * n if m < n else min(m, _band_height(m, n)) * n) + 5 * min(m, n) ** 2


class _Triangle:
    """The factor R of T, and the solutions of least norm of its systems."""

    def __init__(self, system: System, R: Array) -> None:
        c = centring_scale(lengths := column_norms(R), system)
        self._R = R = c * R
        self._Q = self._W = W = whiten_by_qr(R, rank_cutoff(system.data.shape[0], R.dtype))
        self.stick = Yardstick(system.times(c), W, c * lengths)
        if 0 < W.shape[1] < len(R):
            self._Q, T = fast_qr(blocks.times(R, W))  # RW is orthonormal only to eps·κ.
            self._W = blocks.times(W, np.linalg.inv(T))

    def solve(self, c: Array) -> Array:
        if self.stick.rank == len(c):
            return solve_triangular(self._R, c, check_finite=False)
        x = self._W @ blocks.inner(self._Q, c)
        return x + self._W @ blocks.inner(self._Q, c - self._R @ x)

    def solve_adjoint(self, b: Array) -> Array:
        if self.stick.rank == len(b):
            return solve_triangular(self._R, b, trans="C", check_finite=False)
        y = self._Q @ blocks.inner(self._W, b)
        return y + self._Q @ blocks.inner(self._W, b - blocks.inner(self._R, y))


_Factors = tuple[HouseholderQR, _Triangle]


def _factor(system: System) -> _Factors:
    """Factor all of T, and keep Q."""
    m, n = system.data.shape
    require_memory(m * n + 6 * n * n, system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
    T = np.zeros(system.T.shape, system.dtype, order="F")
    with _suitable_threads(system):
        for start, stop in spans(n, max(32, n // 16)):
            fortran_copy(np.asarray(system.data.columns(np.arange(start, stop))), T[:m, start:stop])
        np.fill_diagonal(T[m:], system.delta)
        Q = HouseholderQR(T, overwrite=True)
        return Q, _Triangle(system, Q.R)


def _suitable_threads(system: System) -> AbstractContextManager[None]:
    """BLAS's threads cost more than they earn on a narrow matrix."""
    return quiet_blas(system.data.stored_entries if system.data.shape[1] < 128 else None)


def reduced(system: System, b: Array | None = None, height: int | None = None) -> Reduced:
    """Return R and Qᴴb for T = QR, from the factors of one band of rows after another."""
    (m, n), dtype = system.data.shape, system.dtype
    head = None if b is None else b[:m]
    job = Sweep(
        partial(_reduced_band, dtype), (head,), _merged, height=height or _band_height(m, n)
    )
    R, c = system.data._sweep(job)[1]
    if system.delta:
        ridge = (
            system.delta * np.eye(n, dtype=dtype),
            np.zeros((n, 0), dtype) if b is None else b[m:],
        )
        R, c = _merged((R, c), ridge)
    return system.data._finite(R), c


def _reduced_band(dtype: DType, band: Operator, _: slice, b: Array | None) -> tuple[None, Reduced]:
    with np.errstate(all="ignore"):
        X = fortran_copy(band._entries(), np.empty(band.shape, dtype, order="F"))
    Q = HouseholderQR(X, overwrite=True)
    return None, (Q.R, Q.adjoint_times(X[:, :0] if b is None else b))


def _merged(top: Reduced, bottom: Reduced) -> Reduced:
    Q = HouseholderQR(np.vstack([top[0], bottom[0]]))
    return Q.R, Q.adjoint_times(np.vstack([top[1], bottom[1]]))


def _band_height(m: int, n: int) -> int:
    """Narrow bands stay in cache; wide ones must dwarf the triangle that is carried along."""
    return max(2**16 // n, 10 * n, min(m // 4, max(2**12, 24 * n)))
