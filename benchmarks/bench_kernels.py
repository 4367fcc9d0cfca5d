"""Kernel ridge regression and randomly pivoted Cholesky."""

import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline

import randnla as rn
from benchmarks.harness import Accuracy, apart, case, compare, measure, report
from benchmarks.problems import distance_to

KERNEL, MU = rn.RBF(length_scale=4.0), 0.01


def _data(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 8))
    return X, np.sin(X.sum(axis=1)) + 0.1 * rng.standard_normal(n)


def _fit(X, y, tol):
    return rn.solve_psd(rn.KernelMatrix(X, kernel=KERNEL), y, mu=MU, tol=tol, rng=0).x


def _solves(X, y, mus):
    """The claim that each row of an answer meets 1e-7, judged on a thousand of the equations."""

    def residual(x):
        x = np.atleast_2d(x)
        r = y[:1000] - x @ rbf_kernel(X, X[:1000], gamma=1 / 32) - np.c_[mus] * x[:, :1000]
        return np.linalg.norm(r, axis=1).max() / np.linalg.norm(y[:1000])

    return Accuracy("residual", residual, 2e-7)  # with a margin for the sampling


@case(runs=1)
def kernel_ridge():
    """15,000 points with 8 Gaussian features, ℓ = 4, μ = 0.01."""
    X, y = _data(15_000)
    model = KernelRidge(alpha=MU, kernel="rbf", gamma=1 / 32)
    solves = _solves(X, y, MU)
    peer = measure("scikit-learn", lambda: model.fit(X, y).dual_coef_, solves, keep=True)
    claims = solves, distance_to(peer.answer, 1e-6)
    compare(measure("rn.solve_psd, tol=1e-07", partial(_fit, X, y, 1e-7), *claims), peer, 8)


@case(runs=1)
def kernel_ridge_large():
    """The same with 50,000 points, whose matrix would take 20 GB."""
    X, y = _data(50_000)

    def run():
        tracemalloc.start()
        return _fit(X, y, 1e-7), tracemalloc.get_traced_memory()[1]

    solves = _solves(X, y, MU)
    accuracy = solves._replace(error=lambda answer: solves.error(answer[0]))
    peak = measure("rn.solve_psd, tol=1e-07", run, accuracy, keep=True).answer[1]
    report("peak memory in GB", peak / 1e9, at_most=2)


@case(runs=1)
def kernel_ridge_path():
    """Ten μ from 0.01 to 10 on those 15,000 points, beside one solve for the least."""
    X, y = _data(15_000)
    K, mus = rn.KernelMatrix(X, kernel=KERNEL), np.geomspace(MU, 10, 10)
    solver = rn.NystromPCG()
    one = partial(_one_solve, solver, y=y)
    ten = partial(_path, solver, y=y, mus=mus)
    single = measure("one μ", partial(one, K), _solves(X, y, MU))
    path = measure("ten μ", partial(ten, K), _solves(X, y, mus))
    report("time, in solves", path.seconds / single.seconds, at_most=3)
    passes = [apart(partial(_passes, run, K)) for run in (one, ten)]
    report("passes, in solves", passes[1] / passes[0], at_most=3)
    view = rn.counted(aslinearoperator(K))
    rank = rn.NystromPreconditioner(max_rank=256)(view, rng=0).rank
    report("products for each unit of rank", view.products / rank, at_most=1.05)


def _one_solve(solver, G, y):
    return solver(G, y, mu=MU, tol=1e-7, rng=0).x


def _path(solver, G, y, mus):
    return np.array([fit.x for fit in solver.path(G, y, mus, tol=1e-7, rng=0)])


def _passes(run, K):
    run(view := rn.counted(K))
    return view.passes


def _on_centres(X, y, gamma, alpha, tests=20_000):
    """Fit all but the last samples on 2,000 centres, and test on those."""

    def error(model):
        return float(np.sqrt(np.mean((model.predict(X[-tests:]) - y[-tests:]) ** 2)))

    ours = rn.estimators.KernelRidge(
        alpha, kernel="rbf", gamma=gamma, n_centers=2_000, random_state=0
    )
    theirs = make_pipeline(
        Nystroem(gamma=gamma, n_components=2_000, random_state=0),
        Ridge(alpha, fit_intercept=False, copy_X=False),
    )
    data = X[:-tests], y[:-tests]
    accuracy = Accuracy("test error", error, y.std())
    peer = measure("Nystroem and Ridge", partial(theirs.fit, *data), accuracy, keep=True)
    # Each side draws its own centres, which moves the error by some tenths of a percent.
    accuracy = accuracy.within(1.01 * error(peer.answer))
    compare(measure("rn.estimators.KernelRidge", partial(ours.fit, *data), accuracy), peer, 3)


def _pixels(count):
    grey = load_sample_image("china.jpg").mean(axis=2) / 255
    patches = extract_patches_2d(grey, (3, 3)).reshape(-1, 9)
    patches = np.random.default_rng(0).permutation(patches)[:count]
    return np.delete(patches, 4, axis=1), patches[:, 4]


@case(runs=1)
def kernel_ridge_photograph():
    """200,000 pixels of a photograph, each from its eight neighbours, on 2,000 centres."""
    _on_centres(*_pixels(220_000), gamma=2.0, alpha=0.1)


_MILLION = """
import numpy as np, randnla as rn
X = (rng := np.random.default_rng(0)).standard_normal((1_020_000, 8))
y = np.sin(X.sum(axis=1)) + 0.1 * rng.standard_normal(len(X))
model = rn.estimators.KernelRidge(0.01, kernel="rbf", gamma=1 / 32, n_centers=2_000, random_state=0)
misfit = model.fit(X[:10**6], y[:10**6]).predict(X[10**6:]) - y[10**6:]
peak = open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]
print(np.sqrt(np.mean(misfit**2)), 1024 * int(peak))
"""


@case(runs=1)
def kernel_ridge_million():
    """10⁶ of the Gaussian points on 2,000 centres, in a process of their own, on Linux."""

    def run():
        return [
            float(word)
            for word in subprocess.check_output([sys.executable, "-c", _MILLION]).split()
        ]

    accuracy = Accuracy("test error", lambda out: out[0], 0.62)  # 200,000 points give 0.607.
    timing = measure("a whole process", run, accuracy, keep=True)
    report("its peak memory in GB", timing.answer[1] / 1e9, at_most=2)


@case(runs=1)
def rpcholesky():
    """Rank 1,000 of the matrix of 100,000 such points."""
    K = rn.KernelMatrix(_data(100_000)[0], kernel=KERNEL)
    fast, simple = (
        measure(
            f"accelerated={accelerated}",
            lambda a=accelerated: rn.RPCholesky(accelerated=a, norm="trace")(K, 1_000, rng=0).error,
            Accuracy("trace error", float, 3e-4),
        )
        for accelerated in (True, False)
    )
    compare(fast, simple, 5)
