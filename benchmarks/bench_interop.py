"""Data where people keep it: in batches, in a sparse file, and in PyTorch."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp
from sklearn import decomposition

import randnla as rn
from benchmarks.harness import Timing, apart, case, compare, measure, report, require
from benchmarks.problems import value_accuracy
from benchmarks.real_problems import gpt2, patches, true_values
from randnla import estimators

CELLS, GENES, BAND = 200_000, 2_000, 20_000

# Each runs in a process of its own, whose peak memory is then the contestant's.
CONTESTANT = """
import sys, time, h5py, numpy as np, scipy.sparse as sp, randnla as rn
from sklearn.decomposition import PCA
group, name = h5py.File(sys.argv[1])["X"], sys.argv[2]
start = time.perf_counter()
if name == "ours":
    fit = rn.pca(group, 50, rng=0)
    variances, passes = fit.explained_variance, fit.passes
else:
    parts = tuple(group[part][:] for part in ("data", "indices", "indptr"))
    X = sp.csr_matrix(parts, tuple(group.attrs["shape"]))
    (model := PCA(50, svd_solver=name, random_state=0)).fit_transform(X)
    variances, passes = model.explained_variance_, 1
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(seconds, int(peak) * 1024, passes, *variances)
"""


@case(runs=1)
def incremental_pca():
    """50 components of the photograph's 125,000×675 patches, by `fit` and by batches."""
    X = patches()
    accuracy = value_accuracy(true_values(X, centre=True))

    def by_batches(model):
        for start in range(0, len(X), 5 * X.shape[1]):  # scikit-learn's own size
            model.partial_fit(X[start : start + 5 * X.shape[1]])
        return model.singular_values_

    peer = measure(
        "IncrementalPCA", lambda: by_batches(decomposition.IncrementalPCA(50)), accuracy.within(0.1)
    )
    for name, run in (
        ("partial_fit", lambda: by_batches(estimators.IncrementalPCA(50))),
        ("fit", lambda: estimators.IncrementalPCA(50).fit(X).singular_values_),
    ):
        compare(measure(f"rn.estimators.IncrementalPCA.{name}", run, accuracy), peer, 5)


def write_cells(path):
    """Write log counts of 80 kinds of cell, 10% of them nonzero. Return the true variances."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1, GENES) * rng.lognormal(0, 0.8, (80, GENES))
    rates *= 0.128 / rates.mean(axis=1, keepdims=True)
    G, sums, indptr = np.zeros((GENES, GENES)), np.zeros(GENES), [np.zeros(1, np.int64)]
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (CELLS, GENES)})
        for part, dtype in (("data", "f4"), ("indices", "i4")):
            group.create_dataset(part, (0,), dtype, maxshape=(None,), chunks=(2**18,))
        for _ in range(CELLS // BAND):
            kinds = rng.choice(80, BAND, p=(w := 1 / np.arange(3, 83)) / w.sum())
            band = np.log1p(rng.poisson(rates[kinds]), dtype=np.float32)
            S, end, wide = sp.csr_array(band), indptr[-1][-1], band.astype(float)
            for part in ("data", "indices"):
                group[part].resize((end + S.nnz,))
                group[part][end:] = getattr(S, part)
            indptr.append(end + S.indptr[1:].astype(np.int64))
            G, sums = G + wide.T @ wide, sums + wide.sum(axis=0)
        group["indptr"] = np.concatenate(indptr).astype(np.int32)
    print(f"  ({indptr[-1][-1] / CELLS / GENES:.1%} of the entries are stored)")
    return np.linalg.eigvalsh(G - np.outer(sums, sums) / CELLS)[::-1] / (CELLS - 1)


@case(runs=1)
def backed_cells():
    """50 components, with scores, of a simulated 200,000×2,000 CSR matrix in an HDF5 file."""
    with tempfile.TemporaryDirectory() as folder:
        accuracy = value_accuracy(write_cells(path := Path(folder, "cells.h5")))

        def run(name, label, limit=accuracy.limit):
            command = [sys.executable, "-c", CONTESTANT, str(path), name]
            seconds, peak, passes, *w = map(float, subprocess.check_output(command).split())
            note = require(accuracy.name, accuracy.error(np.array(w)), limit)
            print(f"  {label:<44}{seconds:9.3f} s   {note}, {peak / 1e9:.2f} GB")
            return Timing(label, seconds, (peak, passes))

        ours = run("ours", "rn.pca")
        peers = [
            run("arpack", "load, and PCA by arpack"),
            # This one sums in single precision, and so is not held to our promise.
            run("covariance_eigh", "load, and PCA by covariance_eigh", limit=1e-2),
        ]
    compare(ours, min(peers, key=lambda timing: timing.seconds), 2)
    report("GB held by the process", ours.answer[0] / 1e9, at_most=1)
    report("passes", ours.answer[1], at_most=3)


@case(runs=1)
def torch_embedding():
    """Rank 50 of GPT-2's 50,257×768 float32 embedding, as a PyTorch tensor on the CPU."""
    import torch

    X = gpt2("wte.weight")
    A, truth = torch.from_numpy(X), true_values(X, centre=False)
    accuracy = value_accuracy(truth)
    ours = measure("rn.svd", lambda: rn.svd(rn.on_device(A), 50, rng=0).s.numpy(), accuracy)

    def lowrank(q, niter):
        torch.manual_seed(0)
        return torch.svd_lowrank(A, q, niter)[1][:50].numpy()

    def fewest_steps(q):
        return next(n for n in range(1, 99) if accuracy.error(lowrank(q, n)) <= accuracy.limit)

    measure("svd_lowrank, as it comes", lambda: lowrank(60, 2), accuracy.within(0.2))
    peers = []
    for q in (150, 250):  # For each width, the fewest steps that reach our default 1e-3.
        steps = apart(partial(fewest_steps, q))
        peers.append(
            measure(f"svd_lowrank, q={q}, niter={steps}", partial(lowrank, q, steps), accuracy)
        )
    compare(ours, min(peers, key=lambda timing: timing.seconds), 1)
