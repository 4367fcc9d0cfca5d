"""Sparse data as people have it, against the fastest line that they could type instead."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from timeit import repeat
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg
from sklearn.linear_model import Ridge

import randnla as rn
from benchmarks import sparse_problems as problems
from benchmarks.harness import Accuracy, case, compare, measure, report, require, without_fast
from benchmarks.problems import distance_to, value_accuracy
from randnla import estimators
from randnla.backend import sparse_scipy

norm = np.linalg.norm
TOL = 1e-8
REPEATS = 3  # of a later call on a small matrix


def camera():
    from skimage.data import camera

    return camera() / 255


def quickest(run):
    return min(repeat(run, number=1, repeat=REPEATS))


@case(runs=1)
def sparse_flights():
    """Arrival delay on aircraft, flight number, day and destination: 327,346×10,214."""
    A, b = problems.flights()
    units = linalg.norm(A, axis=0)

    def gradient(x):
        return norm(A.T @ (r := b - A @ x) / units) / norm(r)

    accuracy = Accuracy("scaled gradient", gradient, 1e-13)

    def lsmr(A):
        return linalg.lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=50_000)[0]

    peer = measure("lsmr", partial(lsmr, A), accuracy.within(1e-7), keep=True)
    is_least = Accuracy("norm of x over lsmr's", lambda x: norm(x) / norm(peer.answer), 1.0001)
    ours = measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy, is_least)
    compare(ours, peer, 2)
    scaled = measure("lsmr, scaled columns", lambda: lsmr(A / units) / units, accuracy)
    print(f"    {scaled.seconds / ours.seconds:.2f} times as fast as that, which is not least norm")


@case(runs=1)
def sparse_text_ridge():
    """Ridge regression on the tf-idf of Python source files: 150,000×200,000."""
    X, y = problems.source_code()
    truth = Ridge(tol=1e-13).fit(X, y).coef_

    def fit(kind, tol):
        return kind(tol=tol, random_state=0).fit(X, y).coef_

    for tol in (1e-4, 1e-8):
        accuracy = distance_to(truth, 3 * tol)
        ours = measure(f"rn.Ridge, tol={tol:.0e}", partial(fit, estimators.Ridge, tol), accuracy)
        compare(ours, measure("scikit-learn", partial(fit, Ridge, tol), accuracy), 2)


@case(runs=1)
def sparse_text_svd():
    """Ranks 5 and 100 of the same. PROPACK's values are the truth."""
    X = problems.source_code()[0]

    def propack(k):
        return np.sort(linalg.svds(X, k, solver="propack", rng=0)[1])[::-1]

    def ours(k):
        return rn.svd(X, k, rng=0).s

    for k, target in ((100, 3), (5, 1.5)):
        peer = measure(f"PROPACK, rank {k}", partial(propack, k), keep=True)
        accuracy = value_accuracy(peer.answer)
        compare(measure("rn.svd", partial(ours, k), accuracy), peer, target)

    # Without the loops, the aim is the speed of the same products and a little dense work.
    with without_fast():
        plain = measure("rn.svd, rank 5, without `fast`", partial(ours, 5), accuracy)
        with mock.patch.object(sparse_scipy, "multiply", wraps=sparse_scipy.multiply) as spy:
            ours(5)
    products = [(A, np.ascontiguousarray(V)) for (A, V), _ in spy.call_args_list]
    bare = measure("the same products, in SciPy", lambda: [(A @ V).size for A, V in products])
    report("time over that", plain.seconds / bare.seconds, at_most=1.5)


def race_to_solve(L, h, mu, *, is_mesh):
    import approx_chol
    import pyamg

    H = sp.csr_array(L + mu * sp.eye_array(len(h)))

    accuracy = Accuracy("residual", lambda x: norm(h - H @ x) / norm(h), 2 * TOL)

    def cg(precondition, maxiter=3000):
        return lambda: linalg.cg(H, h, M=precondition(), rtol=TOL, maxiter=maxiter)[0]

    def multigrid(method):
        return cg(lambda: method(sp.csr_matrix(H)).aspreconditioner(), 200)

    peers = {
        "approx-chol and cg": cg(lambda: approx_chol.factorize(H)),
        "Jacobi cg": cg(lambda: sp.diags_array(1 / H.diagonal())),
        "PyAMG, classical": multigrid(pyamg.ruge_stuben_solver),
    }
    if is_mesh:  # On other graphs these fill in, and take far longer than the rest.
        peers["PyAMG, aggregation"] = multigrid(pyamg.smoothed_aggregation_solver)
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        peers["splu"] = lambda: linalg.splu(H.tocsc(), "MMD_AT_PLUS_A", **options).solve(h)

    def solve():
        return rn.solve_psd(L, h, mu=mu, tol=TOL, rng=0).x

    ours = measure("rn.solve_psd", solve, accuracy)
    # A peer may run out of steps. Only those that meet the tolerance are compared with.
    timings = [
        measure(name, run, accuracy.within(np.inf), keep=True) for name, run in peers.items()
    ]
    finished = [peer for peer in timings if accuracy.error(peer.answer) <= accuracy.limit]
    compare(ours, min(finished, key=lambda peer: peer.seconds), 1.2)
    with without_fast():
        measure("without `fast`", solve, accuracy)


def balanced(n):
    return (h := np.random.default_rng(0).standard_normal(n)) - h.mean()


@case(runs=1)
def sparse_image_filter():
    """(I + L)x = image, for the edge-preserving Laplacian of a 512×512 photograph."""
    race_to_solve(problems.image_laplacian(image := camera()), image.ravel(), 1, is_mesh=True)


@case(runs=1)
def sparse_neighbours():
    """The Laplacian of the 10-nearest-neighbour graph of GPT-2's embedding."""
    race_to_solve(L := problems.neighbour_graph(), balanced(L.shape[0]), 0, is_mesh=False)


@case(runs=1)
def sparse_small_end():
    """The ten smallest eigenpairs of the Laplacian of the photograph."""
    L = problems.image_laplacian(camera())
    shift_invert = partial(linalg.eigsh, L, 10, sigma=-1e-6, tol=1e-6, rng=0)
    peer = measure("eigsh, shift and invert", shift_invert, keep=True)

    def error(fit):
        return np.abs(fit.w[1:] / np.sort(peer.answer[0])[1:] - 1).max()

    run = partial(rn.eigh, L, 10, which="smallest", rng=0)
    compare(measure("rn.eigh", run, Accuracy("values off by", error, 1e-6)), peer, 1)


@case(runs=REPEATS)
def sparse_overhead():
    """The time of 300 steps on small matrices, over SciPy's, at a later call."""
    G = problems.public_matrix("spd/1138_bus")
    A = problems.public_matrix("lsq/illc1850")
    h, b, steps = balanced(G.shape[0]), balanced(A.shape[0]), 300
    cg = partial(linalg.cg, G, h, rtol=0, maxiter=steps)
    jacobi = partial(cg, M=sp.diags_array(1 / G.diagonal()))
    gmres = partial(linalg.gmres, G, h, rtol=0, restart=50, maxiter=steps // 50)
    lsqr = partial(linalg.lsqr, A, b, atol=0, btol=0, conlim=0, iter_lim=steps)
    lsmr = partial(linalg.lsmr, A, b, atol=0, btol=0, conlim=0, maxiter=steps)
    for algorithm, arguments, options, peer in [
        (rn.PCG(), (G, h), {}, cg),
        (rn.PreconditionedPSD(), (G, h), {"mu": 0}, jacobi),
        (rn.NystromPCG(rank=2), (G, h), {"mu": 0}, jacobi),
        (rn.RandomizedGMRES(restart=50), (G, h), {}, gmres),
        (rn.SketchedGMRES(restart=50), (G, h), {}, gmres),
        (rn.LSQR(), (A, b), {}, lsqr),
        (rn.LSMR(), (A, b), {}, lsmr),
    ]:
        run = partial(algorithm, *arguments, tol=1e-14, maxiter=steps, **options)
        with warnings.catch_warnings(action="ignore", category=rn.ConvergenceWarning):
            share = quickest(run) / run().iterations / (quickest(peer) / steps)
        report(type(algorithm).__name__, share, at_most=2)


SOLVE_FILE = """
import sys, time, numpy as np, scipy.sparse as sp, randnla as rn
L = sp.load_npz(sys.argv[1])
h = L @ np.random.default_rng(0).standard_normal(L.shape[0])
start = time.perf_counter()
x = rn.solve_psd(L, h, tol=1e-8, rng=0).x
seconds, residual = time.perf_counter() - start, np.linalg.norm(L @ x - h) / np.linalg.norm(h)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(seconds, residual, 1024 * int(peak.split()[1]))
"""


@case(runs=1)
def sparse_growth():
    """Rough grids of 10⁶ and 10⁷ edges, each in a process of its own."""
    times = []
    for side in (70, 150):
        with tempfile.TemporaryDirectory() as folder:
            sp.save_npz(path := Path(folder, "L.npz"), problems.rough_grid(side), compressed=False)
            output = subprocess.check_output([sys.executable, "-c", SOLVE_FILE, path], text=True)
        seconds, residual, peak = map(float, output.split())
        note = require("residual", residual, 2 * TOL)
        edges = 3 * side**2 * (side - 1)
        print(f"  {edges:,} edges: {seconds:.1f} s, {note}, {peak / 1e9:.2f} GB")
        times.append(seconds / edges)
    report("GB for the whole process", peak / 1e9, at_most=2)
    report("growth of the time for an edge", times[1] / times[0], at_most=2)
