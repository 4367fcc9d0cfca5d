"""Dense least squares."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import lsmr
from sklearn import linear_model

import randnla as rn
from benchmarks.bench_real import patches
from benchmarks.harness import case, compare, floor, measure, peak_bytes, report, without_fast
from benchmarks.problems import LeastSquares, ill_conditioned_sparse
from randnla import estimators


def geqrt_solution(A, b):
    """LAPACK at its best: blocked Householder QR of [A b]."""
    m, n = A.shape
    work = np.empty((m, n + 1), order="F")
    work[:, :n] = A
    work[:, n] = b
    R = lapack.dgeqrt(128, work, overwrite_a=True)[0]
    return solve_triangular(R[:n, :n], R[:n, n])


@case
def real_ridge():
    """Ridge regression of one pixel on the other 674 of its patch, for 125,000 patches."""
    pixels = patches()
    X, y = np.delete(pixels, 337, axis=1), pixels[:, 337].copy()
    del pixels
    for dtype in ("float64", "float32"):
        _race_with_ridge(X.astype(dtype, copy=False), y.astype(dtype))


def _race_with_ridge(X, y):
    C = X - X.mean(axis=0, dtype=float)
    G, t = C.T @ C + np.eye(C.shape[1]), y - y.mean(dtype=float)
    truth = np.linalg.solve(G, C.T @ t)
    truth += np.linalg.solve(G, C.T @ (t - C @ truth) - truth)
    del C

    def accuracy(coef):
        return f"coefficients off by {np.linalg.norm(coef - truth) / np.linalg.norm(truth):.0e}"

    def fit(module, data):
        return module.Ridge().fit(data, y).coef_

    for form, data in [("array", X), ("DataFrame", pd.DataFrame(np.asfortranarray(X), copy=False))]:
        name = f"{X.dtype} {form}"
        ours = measure(f"rn.estimators.Ridge, {name}", partial(fit, estimators, data), accuracy)
        peer = measure(f"scikit-learn, {name}", partial(fit, linear_model, data), accuracy)
        compare(ours, peer, 1.25)
    held = peak_bytes(partial(fit, estimators, X))
    report("extra memory, as a share of X", held / X.nbytes, at_most=0.4)


@case
def lstsq_dense():
    """100,000×2,000, condition numbers 1e8 and 1e4, in C and in Fortran order."""
    _race(1e8, 6)
    _race(1e4, 8)


def _race(cond, target):
    """The peers begin with a copy in Fortran order, so they run once, and on that order."""
    problem = LeastSquares(100_000, 2_000, cond)
    b, accuracy, (m, n) = problem.b, problem.accuracy, problem.A.shape

    def solve():
        return rn.lstsq(problem.A, b, rng=0).x

    ours = measure(f"rn.lstsq, cond {cond:.0e}, C order", solve, accuracy)
    fit, nbytes = rn.lstsq(rn.counted(problem.A), b, rng=0), problem.A.nbytes
    factoring = (fit.algorithm.sampling_factor + 2 / 3) * n**3  # Cholesky of the sketch, and R⁻¹
    floor(ours, passes=fit.passes, nbytes=nbytes, flops=factoring + (4 * fit.passes + 16) * m * n)
    report("extra memory, as a share of A", peak_bytes(solve) / nbytes, at_most=0.4)
    with without_fast():
        plain = measure("rn.lstsq without fast", solve, accuracy, repeats=1)

    problem.A = A = np.asfortranarray(problem.A)
    fortran = measure("rn.lstsq, Fortran order", solve, accuracy)
    report("Fortran order, in times of C order", fortran.seconds / ours.seconds, at_most=1.2)
    numpy = measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], accuracy, repeats=1)
    compare(ours, numpy, target)
    compare(ours, measure("geqrt", lambda: geqrt_solution(A, b), accuracy, repeats=1), 3)
    report("speed-up without fast", numpy.seconds / plain.seconds, at_least=2.5)


@case
def lstsq_many_sides():
    """100,000×1,000 with 20 right-hand sides, well and ill conditioned."""
    for cond in (1e4, 1e8):
        _race_with_sides(LeastSquares(100_000, 1_000, cond, vectors=20), cond)


def _race_with_sides(problem, cond):
    A, b, accuracy = problem.A, problem.b, problem.accuracy
    ours = measure(f"rn.lstsq, cond {cond:.0e}", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
    numpy = measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], accuracy, repeats=1)
    compare(ours, numpy, 2)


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
