"""Run each function on its hardest inputs over many seeds, and count the silent misses.

python -m tests.stress [seeds] [words in the names of cases, or operators, explicit or spectra]
"""

import os
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from scipy.stats import binom

import randnla as rn
from tests.stress import guesses, small_end  # noqa: F401
from tests.stress.data import FORMS
from tests.stress.explicit import CASES
from tests.stress.inputs import INPUTS
from tests.stress.promises import PROMISES
from tests.stress.routes import recorded

with suppress(ImportError):  # They need scikit-learn.
    import tests.stress.estimators
    import tests.stress.kernel_estimators
    import tests.stress.ridge  # noqa: F401

SUITES = {
    "operators": (PROMISES, INPUTS),
    "explicit": (CASES, FORMS),
    "spectra": (small_end.CASES, small_end.PROBLEMS),
}


class Tally(NamedTuple):
    """The seeds that missed their promise in silence, those that warned, and the routes taken."""

    silent: list
    warned: list
    routes: Counter


def tally(suite, name, kind, seeds):
    """Run one case on one input."""
    promises, inputs = SUITES[suite]
    keeps_promise, result = promises[name].prepare(inputs[kind]), Tally([], [], Counter())
    for seed in range(share(promises[name], seeds)):
        with warnings.catch_warnings(record=True) as caught, recorded() as route:
            warnings.simplefilter("error")
            warnings.simplefilter("always", rn.ConvergenceWarning)
            try:
                is_kept = keeps_promise(seed)
            except Exception as error:
                error.add_note(f"in {name!r}, on {kind!r}, at seed {seed}")
                raise
        result.routes.update(route)
        if caught or not is_kept:
            (result.warned if caught else result.silent).append(seed)
    return result


def share(promise, seeds):
    """Return how many of the seeds it takes."""
    return -(-seeds // promise.cost)


def allowance(promise, seeds):
    """Return the most misses that a stated chance explains, but for one run in a thousand."""
    return int(binom.ppf(0.999, share(promise, seeds), promise.chance))


def storage(kind):
    """Return the field of a `Promise` that names its routes for this input."""
    return "sparse" if kind in FORMS and FORMS[kind].is_sparse else "dense"


def faults(promise, row, seeds):
    """Say what is wrong with the tallies of one case, which `row` has for each input."""
    for kind, result in row.items():
        if len(result.silent) > allowance(promise, seeds):
            yield f"{kind} missed in silence at seeds {result.silent[:10]}"
    for held in ("dense", "sparse"):
        taken = {route for kind in row if storage(kind) == held for route in row[kind].routes}
        if (route := getattr(promise, held)) and route not in taken:
            yield f"{held} input never reached {route}"


def run(pool, suite, names, seeds):
    """Print a line for each case, and return whether any is broken."""
    (promises, inputs), is_broken = SUITES[suite], False
    jobs = {
        name: {
            kind: pool.submit(tally, suite, name, kind, seeds)
            for kind in inputs
            if getattr(promises[name], storage(kind)) is not None
        }
        for name in names
    }
    print(f"\n{suite}: silent misses (and warnings)")
    print(f"{'':25}seeds{''.join(f'{kind:>16}' for kind in inputs)}  allowed  routes")
    for name in names:
        promise, row = promises[name], {kind: job.result() for kind, job in jobs[name].items()}
        cells = {kind: f"{len(t.silent)} ({len(t.warned)})" for kind, t in row.items()}
        routes = sum((result.routes for result in row.values()), Counter())
        print(
            f"{name:25}{share(promise, seeds):5}"
            + "".join(cells.get(kind, "").rjust(16) for kind in inputs)
            + f"{allowance(promise, seeds):9}  "
            + ", ".join(f"{route} {count}" for route, count in routes.most_common()),
            flush=True,
        )
        for fault in faults(promise, row, seeds):
            print(f"    BROKEN: {fault}", flush=True)
            is_broken = True
    return is_broken


def main(seeds=1000, *words):
    suites = [suite for suite in SUITES if suite in words] or SUITES
    words = set(words) - set(SUITES) or {""}
    names = {suite: [n for n in SUITES[suite][0] if any(w in n for w in words)] for suite in suites}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    with ProcessPoolExecutor(cores) as pool:
        verdicts = [run(pool, suite, names[suite], int(seeds)) for suite in suites if names[suite]]
    return any(verdicts) if verdicts else "no case has such a name"


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
