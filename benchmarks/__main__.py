"""Run the cases whose names contain any of the arguments, or all of them."""

import importlib
import os
import pkgutil
import sys
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks.harness import CASES

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name.startswith("bench_"):
        importlib.import_module(f"benchmarks.{module.name}")

chosen = [name for name in CASES if not sys.argv[1:] or any(word in name for word in sys.argv[1:])]
if not chosen:
    sys.exit(f"No such case. There are: {', '.join(CASES)}")
packages = ", ".join(
    f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn", "numba")
)
blas = {
    (i["internal_api"], i.get("architecture")) for i in threadpool_info() if i["user_api"] == "blas"
}
print(f"{os.cpu_count()} cores; {packages}; BLAS {sorted(blas)}")
for name in chosen:
    print(f"\n{name}: {CASES[name].__doc__}", flush=True)
    CASES[name]()
