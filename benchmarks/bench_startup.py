"""What a new process pays: the import, and compiling or loading the kernels."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import case, report

IMPORT = """
import time, numpy, scipy.fft, scipy.linalg, scipy.sparse.linalg, scipy.special
start = time.perf_counter()
import randnla as rn
middle = time.perf_counter()
rn.lstsq, rn.svd
print(middle - start, time.perf_counter() - middle)
"""
FIRST_CALL = """
import time, numpy as np
A = np.random.default_rng(0).standard_normal((30_000, 1_000)) / np.arange(1, 1_001)
import randnla as rn
for _ in range(2):
    start = time.perf_counter()
    {call}
    print(time.perf_counter() - start)
"""


def seconds(script, **environment):
    inherited = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    output = subprocess.check_output([sys.executable, "-c", script], env=inherited | environment)
    return [float(word) for word in output.split()]


@case
def startup():
    """The import beyond SciPy's; a first and a second call on 30,000×1,000."""
    bare, names = min(seconds(IMPORT) for _ in range(4))
    print(f"  import randnla {bare:.3f} s; loading lstsq and svd {names:.3f} s")
    report("import, s", bare, at_most=0.15)
    for call in ("rn.SPIR()(A, A[:, 0] + 1, rng=0)", "rn.svd(A, 20, rng=0)"):
        with tempfile.TemporaryDirectory() as cache:
            # With only IPython's locator, Numba finds nowhere to write, even for root.
            nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
            for state, more in [("cold", {}), ("warm", {}), ("unwritable", nowhere)]:
                first, second = seconds(FIRST_CALL.format(call=call), NUMBA_CACHE_DIR=cache, **more)
                print(f"  {call}, cache {state}: {first:.1f} s, then {second:.1f} s")
