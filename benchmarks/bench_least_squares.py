"""Dense least squares."""

from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import lsmr
from sklearn import linear_model

import randnla as rn
from benchmarks.harness import (
    Accuracy,
    apart,
    case,
    compare,
    floor,
    measure,
    peak_bytes,
    report,
    without_fast,
)
from benchmarks.problems import LeastSquares, distance_to, ill_conditioned_sparse
from benchmarks.real_problems import patches
from randnla import estimators


def geqrt_solution(A, b):
    """LAPACK at its best: blocked Householder QR of [A b]."""
    m, n = A.shape
    work = np.empty((m, n + 1), order="F")
    work[:, :n] = A
    work[:, n] = b
    R = lapack.dgeqrt(128, work, overwrite_a=True)[0]
    return solve_triangular(R[:n, :n], R[:n, n])


@case(runs=2)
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

    # scikit-learn squares float32 data as it is, and loses most of the digits.
    limit, theirs = (1e-12, 1e-8) if X.dtype == float else (1e-4, 0.2)
    accuracy = distance_to(truth, limit)

    def fit(module):
        return module.Ridge().fit(X, y).coef_

    ours = measure(f"rn.estimators.Ridge, {X.dtype}", partial(fit, estimators), accuracy)
    peer = measure("scikit-learn", partial(fit, linear_model), accuracy.within(theirs))
    compare(ours, peer, 1.25)
    held = peak_bytes(partial(fit, estimators))
    report("extra memory, as a share of X", held / X.nbytes, at_most=0.4)


@case(runs=1)
def lstsq_dense():
    """100,000×2,000, condition numbers 1e6 and 1e8, in C and in Fortran order."""
    _race(1e6, target=8)
    _race(1e8, target=5)


def _race(cond, target):
    """The peers begin with a copy in Fortran order, so they get that order."""
    problem = LeastSquares(100_000, 2_000, cond)
    b, stable, (m, n), nbytes = problem.b, problem.stable(), problem.A.shape, problem.A.nbytes
    is_copied = cond < 1e8

    def solve():
        return rn.lstsq(problem.A, b, rng=0).x

    def later_calls():
        solve()
        return measure("rn.lstsq, a later call", solve, stable, is_first=False)

    ours = measure(f"rn.lstsq, cond {cond:.0e}, C order", solve, stable)
    if is_copied:
        later = apart(later_calls)
    fit = apart(lambda: rn.lstsq(rn.counted(problem.A), b, rng=0))
    # A pass over the copy reads half as much, and so does writing it.
    passes = fit.passes - is_copied * (fit.iterations - 1) / 2
    factoring = (fit.algorithm.sampling_factor + 2 / 3) * n**3  # Cholesky of the sketch, and R⁻¹
    floor(ours, passes=passes, nbytes=nbytes, flops=factoring + (4 * fit.passes + 16) * m * n)
    held = peak_bytes(solve) / nbytes
    report("extra memory, as a share of A", held, at_most=0.4 + is_copied / 2)
    if not is_copied:
        with without_fast():
            plain = measure("rn.lstsq without fast", solve, stable)

    problem.A = A = np.asfortranarray(problem.A)
    fortran = measure("rn.lstsq, Fortran order", solve, stable)
    share = ours.seconds / fortran.seconds
    report("its speed, over that of C order", share, at_least=0.9 if is_copied else 0.6)
    numpy = measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], stable)
    compare(ours, numpy, target)
    if is_copied:
        report("the same, at a later call", numpy.seconds / later.seconds, at_least=target)
    else:
        compare(ours, measure("geqrt", lambda: geqrt_solution(A, b), stable), 3)
        report("speed-up without fast", numpy.seconds / plain.seconds, at_least=2.5)


@case(runs=1)
def lstsq_many_sides():
    """100,000×1,000 with 20 right-hand sides, condition number 1e8."""
    problem = LeastSquares(100_000, 1_000, 1e8, vectors=20)
    A, b, accuracy = problem.A, problem.b, problem.stable()
    ours = measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
    numpy = measure("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], accuracy)
    compare(ours, numpy, 2)


@case(runs=1)
def ridge_path():
    """20 values of μ from 1e-12 to 1 on 100,000×1,000 of condition 1e8, against one at 1e-6."""
    problem = LeastSquares(100_000, 1_000, 1e8)
    A, b, mus = problem.A, problem.b, np.logspace(-12, 0, 20)
    single = measure(
        "rn.lstsq",
        lambda: rn.lstsq(A, b, mu=1e-6, rng=0).x,
        problem.stable(1e-6),
    )
    path = measure(
        "rn.ridge_path",
        lambda: rn.ridge_path(A, b, mus, rng=0).x.T,
        problem.stable(mus),
    )
    report("time, in single solves", path.seconds / single.seconds, at_most=5)


@case(runs=1)
def lstsq_sparse():
    """Sparse 1,000,000×1,000, condition number 1e6 after column scaling.

    SciPy's lsmr is stopped after about 12 times our time, so the ratio is a lower bound.
    """
    A, b, x = ill_conditioned_sparse(1_000_000, 1_000, 1e6)

    def error(solution):
        return np.linalg.norm(A @ (solution - x)) / np.linalg.norm(b)

    def peer(steps):
        return lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=steps)[0]

    accuracy = Accuracy("‖A(x − x*)‖/‖b‖", error, 1e-9)
    ours = measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy, keep=True)
    steps = int(50 * 12 * ours.seconds / measure("lsmr, 50 steps", lambda: peer(50)).seconds)
    theirs = measure(f"lsmr, {steps} steps", lambda: peer(steps), accuracy.within(1e-2), keep=True)
    is_behind = error(theirs.answer) > error(ours.answer)
    report("speed-up, at least", is_behind * theirs.seconds / ours.seconds, at_least=10)
