"""Least squares by Householder QR."""

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from typing_extensions import override

from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms
from randnla.core.types import Array, MatrixLike, RNGLike
from randnla.kernels.householder import HouseholderQR, fortran_copy
from randnla.kernels.threads import spans
from randnla.leastsquares.backward_error import Yardstick
from randnla.leastsquares.base import LeastSquaresResult, LeastSquaresSolver
from randnla.leastsquares.embedding import centring_scale
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.whitening import rank_cutoff, whiten_by_qr
from randnla.operators import blocks

_ADVICE = "Use SPIR or IterativeLstsq."


@frozen(kw_only=True)
class DirectLstsq(LeastSquaresSolver):
    """Householder QR: for matrices that are small, nearly square or very narrow.

    A full factorisation, which makes dense copies whatever the storage: of a band of rows at a time
    if A is tall, and of all of it if wide. It takes no iterations, so `tol` only sets `converged`.
    """

    @override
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
        problem = Problem.pose(A, b, mu, tol, maxiter)
        stick, x = (_solve_wide if problem.system.is_wide else _solve_tall)(problem)
        state = stick.assess(x, problem.b)
        error = stick.backward_error(state, problem.b)
        return problem.result(
            self,
            stick.system,
            x,
            state.r,
            rank=stick.rank,
            error=error,
            converged=problem.tol is None or bool((error <= problem.tol).all()),
            iterations=0,
            advice="Raise tol, or use a wider dtype.",
        )


def direct_workspace(m: int, n: int) -> int:
    """Count the numbers that `DirectLstsq` holds at once for an m×n matrix."""
    return (m * n if m < n else 2 * min(m, _band_height(n)) * n) + 5 * min(m, n) ** 2


def _solve_tall(problem: Problem) -> tuple[Yardstick, Array]:
    system, b = problem.system, problem.b
    m, n = system.data.shape
    require_memory(direct_workspace(m, n), system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
    R, c = _reduced(system, b)
    stick, R = _yardstick(system, R)
    if stick.rank == n:
        return stick, solve_triangular(R, c, check_finite=False)
    Q, T = blocks.qr(R @ stick.W.toarray()) if stick.rank else (R[:, :0], R[:0, :0])
    x = stick.W @ solve_triangular(T, blocks.inner(Q, c), check_finite=False)
    for _ in range(2):  # A product with W, unlike substitution, is not backward stable.
        x += stick.W @ blocks.inner(Q, c - R @ x)
    return stick, x


def _solve_wide(problem: Problem) -> tuple[Yardstick, Array]:
    system, b = problem.system, problem.b
    n, m = system.data.shape
    require_memory(direct_workspace(m, n), system.dtype, f"QR of a {m}×{n} matrix", _ADVICE)
    T = np.zeros(system.T.shape, system.dtype, order="F")
    for start, stop in spans(m, max(32, m // 16)):
        fortran_copy(system.data.columns(np.arange(start, stop)), T[:n, start:stop])
    np.fill_diagonal(T[n:], system.delta)
    Q = HouseholderQR(T, overwrite=True)
    stick, R = _yardstick(system, Q.R)
    if stick.rank == m:
        return stick, Q.times(solve_triangular(R, b, trans="C", check_finite=False))
    y = np.zeros_like(b)
    for _ in range(3):
        y += R @ (stick.W @ (stick.W.H @ (b - blocks.inner(R, y))))
    return stick, Q.times(y)


def _reduced(system: System, b: Array) -> tuple[Array, Array]:
    """Return R and Qᴴb for T = QR, folding in one band of rows after another."""
    m, n = system.data.shape
    R, c = np.zeros((0, n), system.dtype), b[:0]
    for start, stop in spans(m, _band_height(n)):
        stack = np.empty((len(R) + stop - start, n), system.dtype, order="F")
        stack[: len(R)] = R
        fortran_copy(system.data.rows(np.arange(start, stop)), stack[len(R) :])
        Q = HouseholderQR(stack, overwrite=True)
        R, c = Q.R, Q.adjoint_times(np.vstack([c, b[start:stop]]))
    if system.delta:
        Q = HouseholderQR(np.vstack([R, system.delta * np.eye(n, dtype=R.dtype)]))
        R, c = Q.R, Q.adjoint_times(np.vstack([c, b[m:]]))
    return R, c


def _yardstick(system: System, R: Array) -> tuple[Yardstick, Array]:
    c = centring_scale(lengths := column_norms(R), system)
    W = whiten_by_qr(R := c * R, rank_cutoff(system.data.shape[0], R.dtype))
    return Yardstick(system.times(c), W, c * lengths), R


def _band_height(n: int) -> int:
    """Narrow bands stay in cache; wide ones must dwarf the triangle that is carried along."""
    return max(2**12, 2**19 // n, 24 * n)
