"""Run the cases that the arguments name, in whole or else in part; or all of them.

The exit status tells whether every answer was as accurate as its case claims.
"""

import importlib
import os
import pkgutil
import sys
import time
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks.harness import CASES, InaccurateError, UnavailableError, apart

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name.startswith("bench_"):
        importlib.import_module(f"benchmarks.{module.name}")

chosen = {}
for word in sys.argv[1:] or [""]:
    chosen |= dict.fromkeys([word] if word in CASES else [name for name in CASES if word in name])
if not chosen:
    sys.exit(f"No such case. There are: {', '.join(CASES)}")
packages = ", ".join(
    f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn", "numba")
)
blas = {
    (i["internal_api"], i.get("architecture")) for i in threadpool_info() if i["user_api"] == "blas"
}
print(f"{os.cpu_count()} cores; {packages}; BLAS {sorted(blas)}")
failed = []
for name in chosen:
    start = time.perf_counter()
    try:
        apart(CASES[name])
    except UnavailableError as error:
        print(f"  skipped: {error}", flush=True)
    except (InaccurateError, RuntimeError) as error:
        print(f"  FAILED: {error}", flush=True)
        failed.append(name)
    print(f"  ({time.perf_counter() - start:.0f} s in all)", flush=True)
if failed:
    sys.exit(f"These cases failed: {', '.join(failed)}")
