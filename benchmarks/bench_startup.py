"""What a new process pays: the import, and loading or compiling the loops."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import svds
from sklearn.metrics.pairwise import rbf_kernel

import randnla as rn
from benchmarks.harness import Accuracy, case, compare, measure, report, require, without_fast
from benchmarks.problems import (
    skewed_sparse,
    value_accuracy,
)
from randnla.backend import ledger

IMPORT = """
import time, numpy, scipy.fft, scipy.linalg, scipy.sparse.linalg, scipy.special
start = time.perf_counter()
import randnla as rn
middle = time.perf_counter()
rn.lstsq, rn.svd
print(middle - start, time.perf_counter() - middle)
"""
# The first call includes loading our own modules, as `import randnla` leaves that until then.
CALLS = """
import sys, time, numpy as np, scipy.sparse as sp, scipy.sparse.linalg, randnla as rn
folder = sys.argv[1]
A = sp.load_npz(folder + "/A.npz") if {is_sparse} else np.load(folder + "/A.npy")
b, answers = np.load(folder + "/b.npy"), []
for _ in range(3):
    time.sleep(0.2)
    start = time.perf_counter()
    answers.append({call})
    print(time.perf_counter() - start)
np.save(folder + "/answers.npy", answers)
"""


def seconds(script, *arguments, **environment):
    dropped = ("PYTHONDONTWRITEBYTECODE", ledger.AT_ONCE)
    inherited = {name: x for name, x in os.environ.items() if name not in dropped}
    command = [sys.executable, "-c", script, *arguments]
    output = subprocess.check_output(command, env=inherited | environment)
    return [float(word) for word in output.split()]


@case(runs=4)
def startup():
    """The import, beyond SciPy's."""
    bare, names = min(seconds(IMPORT) for _ in range(4))
    print(f"  import randnla {bare:.3f} s; loading lstsq and svd {names:.3f} s")
    report("import, s", bare, at_most=0.15)


def _calls(name, call, A, accuracy, b=0):
    """Time three equal calls in each of two scripts, the first of which has an empty cache."""
    script = CALLS.format(call=call, is_sparse=sp.issparse(A))
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "b"), b)
        if sp.issparse(A):
            sp.save_npz(Path(folder, "A"), A, compressed=False)
        else:
            np.save(Path(folder, "A"), A)
        times = []
        for _ in range(2):
            times.append(seconds(script, folder, NUMBA_CACHE_DIR=folder))
            error = max(map(accuracy.error, np.load(Path(folder, "answers.npy"))))
            note = require(accuracy.name, error, accuracy.limit)
    cold, warm = times
    first, later = warm[0], np.median(cold[1:] + warm[1:])
    print(f"  {name}: first call {first:.2f} s, later {later:.2f} s; {note}")
    print(f"    with an empty cache: {', '.join(f'{time:.2f}' for time in cold)} s")
    report("first call, s", first, at_most=round(1.15 * later + 0.5, 2))


def _grid(side):
    """Return a 2-D Laplacian plus 0.1·I, and a claim about its log-determinant."""
    line = sp.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    w = 2.05 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    truth = np.log(np.add.outer(w, w)).sum()
    accuracy = Accuracy("off by", lambda value: abs(float(value) / truth - 1), 1e-3)
    return sp.csr_array(sp.kronsum(line, line)), accuracy


@case(runs=1)
def first_call():
    """The first call of a new interpreter beside its later ones."""
    A = skewed_sparse(180_000, 33_000, 5_000_000)
    truth = np.sort(svds(A, 90, solver="propack", rng=0)[1])[::-1]
    _calls("sparse svd", "rn.svd(A, 90, rng=0).s", A, value_accuracy(truth))

    X = np.random.default_rng(0).standard_normal((16_000, 8))
    y, K = np.sin(X.sum(axis=1)), rbf_kernel(X, gamma=1 / 32)

    def residual(x):
        return np.linalg.norm(y - K @ x - 0.01 * x) / np.linalg.norm(y)

    matrix = "rn.KernelMatrix(A, kernel=rn.RBF(length_scale=4))"
    call = f"rn.solve_psd({matrix}, b, mu=0.01, tol=1e-7, rng=0).x"
    _calls("solve_psd", call, X, Accuracy("residual", residual, 1e-7), y)

    _calls("SLQ", "rn.SLQ(probes=30, steps=30)(A, np.log, rng=0).value", *_grid(520))


def _quadrature_in_scipy(A, probes, steps):
    """Take the steps of SLQ a probe at a time, which keeps the vectors in cache."""
    rng, n, total = np.random.default_rng(0), A.shape[0], 0.0
    for _ in range(probes):
        v, before, alpha, beta = rng.choice([-1.0, 1.0], n) / n**0.5, 0.0, [], [0.0]
        for _ in range(steps):
            z = A @ v - beta[-1] * before
            alpha.append(v @ z)
            z -= alpha[-1] * v
            beta.append(np.linalg.norm(z))
            before, v = v, z / beta[-1]
        nodes, Y = eigh_tridiagonal(alpha, beta[1:-1])
        total += Y[0] ** 2 @ np.log(nodes)
    return n * total / probes


@case(runs=2)
def slq_without_fast():
    """SLQ of order 270,400 without the loops, beside the same steps in plain SciPy."""
    A, accuracy = _grid(520)
    with without_fast():
        ours = measure("SLQ", lambda: rn.SLQ(probes=30, steps=30)(A, np.log, rng=0), accuracy)
    compare(ours, measure("SciPy", lambda: _quadrature_in_scipy(A, 30, 30), accuracy), 1)
