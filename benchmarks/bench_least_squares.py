"""Dense least squares."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

import randnla as rn
from benchmarks.harness import case, compare, measure, peak_bytes, report, without_fast
from benchmarks.problems import LeastSquares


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
    report("extra memory, as a share of A", peak_bytes(solve) / A.nbytes, at_most=0.4)
    with without_fast():
        compare(measure("rn.lstsq without fast", solve, accuracy, repeats=1), numpy, 2.5)


@case
def lstsq_shapes():
    """Gaussian matrices of many shapes, and one of half rank."""
    rng = np.random.default_rng(0)
    shapes = [
        (1_000_000, 1),
        (2_000_000, 3),
        (300_000, 10),
        (30_000, 50),
        (200_000, 100),
        (3_000, 200),
    ]
    shapes += [(400, 400), (1_500, 1_500), (5_000, 1_000), (20_000, 500), (20_000, 1_500)]
    shapes += [(10, 300_000), (100, 10_000), (500, 20_000), (1_000, 1_500)]
    for m, n in shapes:
        _against_numpy(rng.standard_normal((m, n)), rng.standard_normal(m))
    _against_numpy(rng.standard_normal((5_000, 300)), rng.standard_normal((5_000, 300)))
    A = rng.standard_normal((1_500, 500)) @ rng.standard_normal((500, 1_000))
    _against_numpy(A, rng.standard_normal(1_500))


def _against_numpy(A, b):
    numpy = measure(
        f"numpy, {A.shape}, b {b.shape}", lambda: np.linalg.lstsq(A, b)[0], lambda _: ""
    )

    def accuracy(fit):
        difference = np.linalg.norm(fit.x - numpy.answer) / np.linalg.norm(numpy.answer)
        return f"differs by {difference:.0e}, {type(fit.algorithm).__name__}"

    compare(measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0), accuracy), numpy, 0.8)
