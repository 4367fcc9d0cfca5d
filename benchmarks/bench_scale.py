"""Matrices on disk and on Dask. Memory is the peak resident size of a process of its own."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
from distributed import Client, LocalCluster, wait
from sklearn.utils.extmath import randomized_svd

import randnla as rn
from benchmarks.harness import case, compare, measure, peak_resident, report, require
from benchmarks.problems import EPS, LeastSquares, orthonormal, value_accuracy, with_spectrum

# A client cannot be forked. We run first, and once, so that the workers are new to our code.
on_the_cluster = partial(measure, is_first=False)


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def cluster(memory_limit):
    """Two workers, whose BLAS has one thread each: Dask's own default for processes."""
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 40}
    with (
        LocalCluster(memory_limit=memory_limit, dashboard_address=None, **options) as workers,
        Client(workers),
    ):
        yield


def _write(path, m, n, s):
    """Write Gaussian rows times diag(s)·Vᵀ, b = A·1 + noise, and the true singular values."""
    rng = np.random.default_rng(0)
    mixing, G = (orthonormal(n, n, rng) * s).T, np.zeros((n, n))
    with h5py.File(path, "w") as file:
        A, b = file.create_dataset("A", (m, n), "f8", chunks=(500, n)), np.empty(m)
        for start in range(0, m, 10_000):
            Z = rng.standard_normal((10_000, n))
            A[start : start + 10_000] = band = Z @ mixing
            b[start : start + 10_000], G = (
                band.sum(1) + 0.1 * rng.standard_normal(10_000),
                G + Z.T @ Z,
            )
        file["b"], (_, file["s"], file["Vh"]) = b, np.linalg.svd(np.linalg.cholesky(G).T @ mixing)


def _solve_from(path, work):
    with h5py.File(path) as file:
        A, b, s, Vh = file["A"], file["b"][:], file["s"][:], file["Vh"][:]
        start = time.perf_counter()
        result = rn.svd(A, 20, rng=0) if work == "svd" else rn.lstsq(A, b, rng=0)
        seconds, peak = time.perf_counter() - start, peak_resident()
        if work == "svd":
            error = value_accuracy(s).error(result.s)
            return seconds, peak, result.passes, require("worst value off by", error, 1e-3)
        gradient, r = np.zeros(A.shape[1]), b.copy()
        for start in range(0, len(b), 10_000):
            band, rows = A[start : start + 10_000], slice(start, start + 10_000)
            r[rows] -= band @ result.x
            gradient += r[rows] @ band
    data = np.hypot(np.linalg.norm(b), np.linalg.norm(s) * np.linalg.norm(result.x))
    error = np.linalg.norm(
        Vh @ gradient / np.hypot(s, np.linalg.norm(s) * np.linalg.norm(r) / data)
    )
    return seconds, peak, result.passes, require("backward error", error / data, 2 * EPS)


@case(runs=1)
def disk():
    """A 1 GB HDF5 file, 130,000×1,000: rank 20 with σᵢ = 1/i, and least squares."""
    i = np.arange(1, 1_001)
    for s, works in [(1 / i, ("svd", "lstsq")), (np.geomspace(1, 1e-8, 1_000), ("lstsq",))]:
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder) / "A.h5", 130_000, 1_000, s)
            for work in works:
                seconds, peak, passes, accuracy = in_a_new_process(_solve_from, path, work)
                print(
                    f"  rn.{work}, cond {s[0] / s[-1]:.0e}: {seconds:.1f} s, "
                    f"{passes:.1f} passes, {accuracy}"
                )
                report("peak memory, MB", peak / 1e6, at_most=600)


@case(runs=1)
def dask_beyond_memory():
    """Rank 10 and least squares on up to 1,000,000×400, 3.2 GB, with 1.6 GB on the workers."""
    peaks = [in_a_new_process(_client_peak, m) for m in (100_000, 1_000_000)]
    report("growth of the client's peak for ten times the rows", peaks[1] / peaks[0], at_most=1.2)


def _client_peak(m):
    """The client's process holds the scheduler too."""
    s = 1 / np.arange(1, 401)
    A = da.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (m, 400), chunks=(10_000, -1)) * s
    with cluster("800 MB"):
        start, svd, fit = time.perf_counter(), rn.svd(A, 10, rng=0), rn.lstsq(A, A.sum(1), rng=0)
        seconds = time.perf_counter() - start
        # The sample's values approach √m·s, to within a few times 1/√m.
        values = require("σ/√m off by", np.abs(svd.s / m**0.5 / s[:10] - 1).max(), 5 / m**0.5)
        solution = require("x off by", np.abs(fit.x - 1).max(), 1e-10)
        print(
            f"  m = {m:,}: {seconds:.0f} s, {peak_resident() / 1e6:.0f} MB\n"
            f"    {values}, in {svd.passes:.0f} passes; {solution}, in {fit.passes:.0f}"
        )
    return peak_resident()


def _spread(A, height):
    """The workers copy what arrives, as that is not aligned for BLAS."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        bands = [
            da.from_array(A[i : i + height], -1, name=False).persist()
            for i in range(0, len(A), height)
        ]
    wait(whole := da.concatenate(bands).map_blocks(np.array).persist())
    return whole


@case(runs=1)
def dask_svd():
    """Rank 50 of 100,000×1,000, σᵢ = i^−½, held by two workers. U is computed on both sides."""
    s = np.arange(1, 1_001) ** -0.5
    D, accuracy = with_spectrum(100_000, 1_000, s), value_accuracy(s)

    def ours():
        wait((result := rn.svd(A, 50, rng=0)).U)
        return result.s

    def theirs(q, extra):
        options = {"n_power_iter": q, "n_oversamples": extra, "seed": 0}
        U, values, _ = dask.persist(*da.linalg.svd_compressed(A, 50, **options))
        wait(U)
        return values.compute()

    with cluster("6 GB"):
        A = _spread(D, 12_500)
        timing = on_the_cluster("rn.svd", ours, accuracy)
        peers = [  # They are tuned to the 1e-3 that we promise, and no further.
            on_the_cluster(
                f"svd_compressed, q={q}, {extra} extra",
                partial(theirs, q, extra),
                accuracy.within(2e-3),  # Its draw is not the one that it was tuned on.
            )
            for q, extra in _least_settings(s, 1e-3)
        ]
        compare(timing, min(peers, key=lambda peer: peer.seconds), 2)


def _least_settings(s, error):
    """Find the fewest iterations for each oversampling on diag(s), which has the same errors."""
    for extra in (50, 100):
        for q in range(20):
            values = randomized_svd(np.diag(s), 50, n_oversamples=extra, n_iter=q, random_state=0)[
                1
            ]
            if np.abs(values / s[:50] - 1).max() <= error:
                yield q, extra
                break


@case(runs=1)
def dask_lstsq():
    """100,000×1,000 of condition number 1e8, held by two workers."""
    problem = LeastSquares(100_000, 1_000, 1e8)
    accuracy = problem.stable()
    with cluster("8 GB"):
        A, b = _spread(problem.A, 25_000), _spread(problem.b, 25_000)
        ours = on_the_cluster("rn.lstsq", lambda: rn.lstsq(A, b, rng=0).x, accuracy)
        peer = on_the_cluster(
            "dask.array.linalg.lstsq", lambda: da.linalg.lstsq(A, b)[0].compute(), accuracy
        )
    compare(ours, peer, 3)
