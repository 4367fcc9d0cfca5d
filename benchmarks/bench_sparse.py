"""Sparse data as people have it, against the fastest line that they could type instead."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg
from sklearn.linear_model import Ridge

import randnla as rn
from benchmarks import sparse_problems as problems
from benchmarks.harness import case, compare, measure, report, without_fast
from randnla import estimators

norm = np.linalg.norm
TOL = 1e-8


def camera():
    from skimage.data import camera

    return camera() / 255


def quickest(run):
    return min(repeat(run, number=1, repeat=7))


@case
def sparse_flights():
    """Arrival delay on aircraft, flight number, day and destination: 327,346×10,214."""
    A, b = problems.flights()
    units = linalg.norm(A, axis=0)

    def accuracy(x):
        gradient = norm(A.T @ (r := b - A @ x) / units) / norm(r)
        return f"scaled gradient {gradient:.0e}, norm of x {norm(x):.7f}"

    def lsmr(A):
        return linalg.lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=50_000)[0]

    ours = measure("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
    compare(ours, measure("lsmr", partial(lsmr, A), accuracy), 2)
    scaled = measure("lsmr, scaled columns", lambda: lsmr(A / units) / units, accuracy)
    print(f"    {scaled.seconds / ours.seconds:.2f} times as fast as that, which is not least norm")


@case
def sparse_public_lstsq():
    """Least squares on public matrices."""
    for name, A in problems.public_matrices("lsq"):
        b = np.random.default_rng(0).standard_normal(A.shape[0])

        def accuracy(x, A=A, b=b):
            return f"gradient {norm(A.T @ (r := b - A @ x)) / linalg.norm(A) / norm(r):.0e}"

        ours = measure(f"rn.lstsq, {name}", lambda A=A, b=b: rn.lstsq(A, b, rng=0).x, accuracy)
        run = partial(linalg.lsmr, A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=20_000)
        measure("lsmr", lambda run=run: run()[0], accuracy)
        if name.startswith("Franz6"):
            report("milliseconds", 1e3 * ours.seconds, at_most=20)


@case
def sparse_text_ridge():
    """Ridge regression on the tf-idf of Python source files: 150,000×200,000."""
    X, y = problems.source_code()
    truth = Ridge(tol=1e-13).fit(X, y).coef_

    def accuracy(model):
        return f"coefficients off by {norm(model.coef_ - truth) / norm(truth):.0e}"

    for tol in (1e-4, 1e-8):
        fit = partial(estimators.Ridge(tol=tol, random_state=0).fit, X, y)
        ours = measure(f"rn.Ridge, tol={tol:.0e}", fit, accuracy)
        compare(ours, measure("scikit-learn", partial(Ridge(tol=tol).fit, X, y), accuracy), 2)


@case
def sparse_text_svd():
    """Rank 100 of the same."""
    X = problems.source_code()[0]

    def propack():
        return np.sort(linalg.svds(X, 100, solver="propack", rng=0)[1])[::-1]

    peer = measure("PROPACK", propack, lambda s: "the reference")

    def accuracy(s):
        return f"values off by {np.abs(s / peer.answer - 1).max():.0e}"

    compare(measure("rn.svd", lambda: rn.svd(X, 100, rng=0).s, accuracy), peer, 3)


def race_to_solve(L, h, mu, *, with_factors):
    import approx_chol
    import pyamg

    H = sp.csr_array(L + mu * sp.eye_array(len(h)))

    def accuracy(x):
        return f"residual {norm(h - H @ x) / norm(h):.0e}"

    def cg(precondition, maxiter=3000):
        return lambda: linalg.cg(H, h, M=precondition(), rtol=TOL, maxiter=maxiter)[0]

    def multigrid(method):
        return cg(lambda: method(sp.csr_matrix(H)).aspreconditioner(), 200)

    peers = {
        "approx-chol and cg": cg(lambda: approx_chol.factorize(H)),
        "Jacobi cg": cg(lambda: sp.diags_array(1 / H.diagonal())),
        "PyAMG, classical": multigrid(pyamg.ruge_stuben_solver),
        "PyAMG, aggregation": multigrid(pyamg.smoothed_aggregation_solver),
    }
    if with_factors:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        peers["splu"] = lambda: linalg.splu(H.tocsc(), "MMD_AT_PLUS_A", **options).solve(h)

    def solve():
        return rn.solve_psd(L, h, mu=mu, tol=TOL, rng=0).x

    ours = measure("rn.solve_psd", solve, accuracy, repeats=5)
    timings = [measure(name, run, accuracy, repeats=5, patience=4) for name, run in peers.items()]
    finished = [peer for peer in timings if norm(h - H @ peer.answer) <= 2 * TOL * norm(h)]
    compare(ours, min(finished, key=lambda peer: peer.seconds), 1.2)
    with without_fast():
        measure("without `fast`", solve, accuracy, repeats=1)


def balanced(n):
    return (h := np.random.default_rng(0).standard_normal(n)) - h.mean()


@case
def sparse_image_filter():
    """(I + L)x = image, for the edge-preserving Laplacian of a 512×512 photograph."""
    race_to_solve(problems.image_laplacian(image := camera()), image.ravel(), 1, with_factors=True)


@case
def sparse_grid():
    """The Laplacian of a 64³ grid, with weights over four decades."""
    race_to_solve(problems.rough_grid(64), balanced(64**3), 0, with_factors=False)


@case
def sparse_neighbours():
    """The Laplacian of the 10-nearest-neighbour graph of GPT-2's embedding."""
    race_to_solve(L := problems.neighbour_graph(), balanced(L.shape[0]), 0, with_factors=False)


@case
def sparse_small_end():
    """The ten smallest eigenpairs of the Laplacians of the photograph, and of a 40³ volume."""
    # The volume's slices are windows that slide over the photograph.
    volume = np.stack([camera()[3 * z : 3 * z + 320 : 8, 100:420:8] for z in range(40)])
    for image, target in ((camera(), 1), (volume, 5)):
        L = problems.image_laplacian(image)
        shift_invert = partial(linalg.eigsh, L, 10, sigma=-1e-6, tol=1e-6, rng=0)
        peer = measure("eigsh, shift and invert", shift_invert, lambda _: "the reference")

        def accuracy(fit, L=L, truth=np.sort(peer.answer[0])):  # noqa: B008
            error, residual = np.abs(fit.w[1:] / truth[1:] - 1), L @ fit.V - fit.V * fit.w
            return f"values off by {error.max():.0e}, residual {norm(residual, axis=0).max():.0e}"

        run = partial(rn.eigh, L, 10, which="smallest", rng=0)
        compare(measure(f"rn.eigh, {image.ndim}-D", run, accuracy), peer, target)


@case
def sparse_public_systems():
    """`solve`, `solve_psd` and `logdet` on public matrices, in twice SciPy's time plus 10 ms."""

    def superlu_logdet(A):
        return np.log(np.abs(linalg.splu(A).U.diagonal())).sum()

    for folder in ("spd", "square", "complex"):
        for name, A in problems.public_matrices(folder):
            C, b, psd = A.tocsc(), A @ balanced(A.shape[0]), folder == "spd"
            allowed = 2 * quickest(partial(linalg.spsolve, C, b)) + 0.01
            theirs = norm(A @ linalg.spsolve(C, b) - b) / norm(b)
            for function in (rn.solve, rn.solve_psd)[: 1 + psd]:
                residual = norm(A @ function(A, b, rng=0).x - b) / norm(b)
                label = f"{function.__name__}, {name}; residuals {residual:.0e} and {theirs:.0e}"
                report(label, quickest(partial(function, A, b, rng=0)) / allowed, at_most=1)
            allowed = 2 * quickest(partial(superlu_logdet, C)) + 0.01
            run = partial(rn.logdet, A, psd=psd, rng=0)
            label = f"logdet, {name}; apart by {abs(float(run()) / superlu_logdet(C) - 1):.0e}"
            report(label, quickest(run) / allowed, at_most=1)


@case
def sparse_overhead():
    """The time of 300 steps on small matrices, over SciPy's."""
    G = dict(problems.public_matrices("spd"))["1138_bus"]
    A = dict(problems.public_matrices("lsq"))["illc1850"]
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
rn.ApproximateCholesky()(L[:99, :99], rng=0) @ h[:99]
start = time.perf_counter()
x = rn.solve_psd(L, h, tol=1e-8, rng=0).x
seconds, residual = time.perf_counter() - start, np.linalg.norm(L @ x - h) / np.linalg.norm(h)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(seconds, residual, 1024 * int(peak.split()[1]))
"""


@case
def sparse_growth():
    """Rough grids of 10⁶ and 10⁷ edges, each in a process of its own."""
    times = []
    for side in (70, 150):
        with tempfile.TemporaryDirectory() as folder:
            sp.save_npz(path := Path(folder, "L.npz"), problems.rough_grid(side), compressed=False)
            output = subprocess.check_output([sys.executable, "-c", SOLVE_FILE, path], text=True)
        seconds, residual, peak = map(float, output.split())
        edges = 3 * side**2 * (side - 1)
        print(f"  {edges:,} edges: {seconds:.1f} s, residual {residual:.0e}, {peak / 1e9:.2f} GB")
        times.append(seconds / edges)
    report("GB for the whole process", peak / 1e9, at_most=2)
    report("growth of the time for an edge", times[1] / times[0], at_most=2)
