"""Dense least squares."""

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import lsmr

import randnla as rn
from benchmarks.harness import case, compare, floor, measure, peak_bytes, report, without_fast
from benchmarks.problems import LeastSquares, ill_conditioned_sparse


def geqrt_solution(A, b):
    """LAPACK at its best: blocked Householder QR of [A b]."""
    m, n = A.shape
    work = np.empty((m, n + 1), order="F")
    for start in range(0, m, 256):
        work[start : start + 256, :n] = A[start : start + 256]
    work[:, n] = b
    R = lapack.dgeqrt(128, work, overwrite_a=True)[0]
    return solve_triangular(R[:n, :n], R[:n, n])


@case
def lstsq_dense():
    """100,000×2,000, condition number 1e8."""
    problem = LeastSquares(100_000, 2_000, 1e8)
    for order in "CF":
        problem.A = np.asarray(problem.A, order=order)
        _race(problem, order)


def _race(problem, order):
    A, b, accuracy = problem.A, problem.b, problem.accuracy

    def solve():
        return rn.lstsq(A, b, rng=0).x

    ours = measure(f"rn.lstsq, {order} order", solve, accuracy)
    numpy = measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], accuracy)
    geqrt = measure("geqrt", lambda: geqrt_solution(A, b), accuracy)
    compare(ours, numpy, 6)
    compare(ours, geqrt, 3)
    fit, (m, n) = rn.lstsq(rn.counted(A), b, rng=0), A.shape
    factoring = (2 * fit.algorithm.sampling_factor + 1 / 3) * n**3  # QR of the sketch, and R⁻¹
    floor(ours, passes=fit.passes, nbytes=A.nbytes, flops=factoring + (4 * fit.passes + 16) * m * n)
    report("extra memory, as a share of A", peak_bytes(solve) / A.nbytes, at_most=0.4)
    with without_fast():
        compare(measure("rn.lstsq without fast", solve, accuracy, repeats=1), numpy, 2.5)


@case
def lstsq_many_sides():
    """100,000×1,000 with 20 right-hand sides, well and ill conditioned."""
    for cond in (1e4, 1e8):
        _race_with_sides(LeastSquares(100_000, 1_000, cond, vectors=20), cond)


def _race_with_sides(problem, cond):
    A, b, accuracy = problem.A, problem.b, problem.accuracy
    ours = measure(f"rn.lstsq, cond {cond:.0e}", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
    compare(ours, measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], accuracy), 2)


@case
def ridge_path():
    """20 values of μ from 1e-12 to 1, condition number 1e8, against a single solve at 1e-6."""
    for shape in [(100_000, 1_000), (100_000, 2_000)]:
        _race_along_a_path(LeastSquares(*shape, 1e8))


def _race_along_a_path(problem):
    A, b, mus = problem.A, problem.b, np.logspace(-12, 0, 20)
    single = measure(
        f"rn.lstsq, {A.shape}",
        lambda: rn.lstsq(A, b, mu=1e-6, rng=0).x,
        lambda x: problem.accuracy(x, 1e-6),
    )
    path = measure(
        "rn.ridge_path",
        lambda: rn.ridge_path(A, b, mus, rng=0).x,
        lambda X: problem.accuracy(X.T, mus),
    )
    report("time, in single solves", path.seconds / single.seconds, at_most=5)


@case
def lstsq_sparse():
    """Sparse 1,000,000×1,000, condition number 1e6 after column scaling.

    SciPy's lsmr is stopped after about 20 times our time, so the ratio is a lower bound.
    """
    A, b, x = ill_conditioned_sparse(1_000_000, 1_000, 1e6)

    def accuracy(solution):
        return f"‖A(x − x*)‖/‖b‖ = {np.linalg.norm(A @ (solution - x)) / np.linalg.norm(b):.1e}"

    def peer(steps):
        return lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=steps)[0]

    ours = measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
    steps = int(
        50 * 20 * ours.seconds / measure("lsmr, 50 steps", lambda: peer(50), accuracy).seconds
    )
    theirs = measure(f"lsmr, {steps} steps", lambda: peer(steps), accuracy, repeats=1)
    is_behind = np.linalg.norm(A @ (theirs.answer - x)) > np.linalg.norm(A @ (ours.answer - x))
    report("speed-up, at least", is_behind * theirs.seconds / ours.seconds, at_least=10)
