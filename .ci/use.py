"""Solve and factor with an installed copy, on a matrix large enough for the compiled loops."""

import os
import sys
from pathlib import Path

import numpy as np

import randnla as rn
from randnla.backend import ledger, loader

os.environ[ledger.AT_ONCE] = "1"
A, b, x = rn.testing.least_squares_problem(8000, 600, cond=1e3, rng=0)
np.testing.assert_allclose(rn.lstsq(A, b, rng=0).x, x, atol=1e-9)
np.testing.assert_allclose(rn.svd(A, 5, rng=0).s, np.geomspace(1, 1e-3, 600)[:5], rtol=1e-3)

home, is_fast = Path(rn.__file__).parent, sys.argv[1] == "[fast]"
if not (
    home.is_relative_to(sys.prefix)
    and {"py.typed", "__init__.pyi"} <= {p.name for p in home.iterdir()}
):
    sys.exit(f"{home} is not a whole, installed copy")
if bool(loader._entries) != is_fast:
    sys.exit("the kernels ran without the extra, or did not with it")
print(f"randnla {rn.__version__}{sys.argv[1]} works")
