"""Run each function on its hardest inputs over many seeds, and count the silent misses.

python -m tests.stress [seeds] [words in the names of cases]
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

from scipy.stats import binom

import randnla as rn
from tests.stress.inputs import INPUTS
from tests.stress.promises import PROMISES


def tally(name, kind, seeds):
    """Count the answers that are sound, that warn, and that miss their promise in silence."""
    keeps_promise, counts = PROMISES[name].prepare(INPUTS[kind]), Counter()
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", rn.ConvergenceWarning)
            is_kept = keeps_promise(seed)
        counts["warned" if caught else "sound" if is_kept else "silent"] += 1
    return counts


def allowance(name, seeds):
    """Return the most misses that a stated chance explains, but for one run in a thousand."""
    return int(binom.ppf(0.999, seeds, PROMISES[name].chance))


def main(seeds=1000, *words):
    names = [name for name in PROMISES if not words or any(word in name for word in words)]
    cases, seeds, is_broken = list(product(names, INPUTS)), int(seeds), False
    print(f"silent misses (and warnings) in {seeds} seeds")
    print(f"{'':20}{''.join(f'{kind:>17}' for kind in INPUTS)}  allowed")
    with ProcessPoolExecutor() as pool:
        results = pool.map(tally, *zip(*cases, strict=True), [seeds] * len(cases))
        for name in names:
            row, most = [next(results) for _ in INPUTS], allowance(name, seeds)
            cells = "".join(f"{counts['silent']} ({counts['warned']})".rjust(17) for counts in row)
            is_over = any(counts["silent"] > most for counts in row)
            print(f"{name:20}{cells}{most:9}{'  BROKEN' * is_over}", flush=True)
            is_broken |= is_over
    return is_broken


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
