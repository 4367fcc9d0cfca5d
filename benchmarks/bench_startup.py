"""What a new process pays: the import, and compiling or loading the kernels."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.harness import case, report
from randnla.kernels import ledger

IMPORT = """
import time, numpy, scipy.fft, scipy.linalg, scipy.sparse.linalg, scipy.special
start = time.perf_counter()
import randnla as rn
middle = time.perf_counter()
rn.lstsq, rn.svd
print(middle - start, time.perf_counter() - middle)
"""
CALLS = """
import sys, time, numpy as np, scipy.sparse as sp
sys.modules.update(dict.fromkeys({missing}))
rng = np.random.default_rng(0)
A = {matrix}
b = rng.standard_normal(A.shape[0])
import randnla as rn
for _ in range({count}):
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""
DENSE = "rng.standard_normal((30_000, 1_000)) / np.arange(1, 1_001)"
SPARSE = "sp.random_array((200_000, 5_000), density=3e-3, format='csr', rng=rng)"
WORK = [
    ("SPIR", DENSE, "rn.SPIR()(A, b, rng=0)"),
    ("svd", DENSE, "rn.svd(A, 20, rng=0)"),
    ("sparse svd", SPARSE, "rn.svd(A, 20, rng=0)"),
    ("solve_psd", "rng.standard_normal((4_000, 8))", "rn.solve_psd(rn.KernelMatrix(A), b, mu=1.0)"),
]


def seconds(script, **environment):
    dropped = ("PYTHONDONTWRITEBYTECODE", ledger.AT_ONCE)
    inherited = {name: x for name, x in os.environ.items() if name not in dropped}
    output = subprocess.check_output([sys.executable, "-c", script], env=inherited | environment)
    return [float(word) for word in output.split()]


def calls(matrix, call, count, cache=None, **environment):
    """Time each call of a new process: without `fast` if there is no folder for a cache."""
    missing = [] if cache else ["numba", "threadpoolctl"]
    script = CALLS.format(missing=missing, matrix=matrix, count=count, call=call)
    return seconds(script, NUMBA_CACHE_DIR=cache or "", **environment)


def first_calls(matrix, call, warm):
    """The median first call without `fast`, and with a cold and a warm cache. They take turns."""
    rounds = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cold:
            rounds.append([calls(matrix, call, 1, cache)[0] for cache in (None, cold, warm)])
    return np.median(rounds, axis=0)


@case
def startup():
    """The import beyond SciPy's; one call with and without `fast`; a process that goes on."""
    bare, names = min(seconds(IMPORT) for _ in range(4))
    print(f"  import randnla {bare:.3f} s; loading lstsq and svd {names:.3f} s")
    report("import, s", bare, at_most=0.15)
    for name, matrix, call in WORK:
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm"):
                times = " ".join(f"{time:.2f}" for time in calls(matrix, call, 10, cache))
                print(f"  {name}, ten calls, cache {state}: {times} s")
                calls(matrix, call, 1, cache, **{ledger.AT_ONCE: "1"})
            plain, cold, warm = first_calls(matrix, call, cache)
        print(f"  {name}, one call without fast: {plain:.2f} s")
        report("with fast, cache cold, over that", cold / plain, at_most=1.1)
        report("with fast, cache warm, over that", warm / plain, at_most=1.1)
