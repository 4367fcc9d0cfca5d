"""Who won each race, and the summary of them all."""

import statistics
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import issparse

from benchmarks.harness import UnavailableError
from benchmarks.race.judge import NoRightPeerError, Run, best_run, judge

LEAST_RATIO = 0.8  # below which a case is lost; the rest is the noise of a shared machine
GRACE = 0.08  # seconds that do not lose a case: a forked child copies each page that Python touches
MEGABYTE = 2**20
LOOPS_BYTES = 60 * MEGABYTE  # what loading the compiled loops takes, whatever the problem
SHARE_OF_A = 0.4  # which we may always take


@dataclass(frozen=True)
class Result:
    name: str
    is_sparse: bool
    nbytes: int  # of A
    ours: Run
    peer_name: str
    peer: Run

    @property
    def ratio(self):
        return self.peer.seconds / self.ours.seconds

    @property
    def is_lost(self):
        is_slow = self.peer.seconds < LEAST_RATIO * (self.ours.seconds - GRACE)
        return is_slow or bool(self.ours.remark)

    @property
    def is_over_memory(self):
        allowed = max(self.peer.extra_bytes, SHARE_OF_A * self.nbytes)
        return self.ours.extra_bytes > allowed + LOOPS_BYTES


def run_case(case, timed=best_run):
    race = case.race()
    return Result(case.name, case.matrix.is_sparse, _nbytes(race.A), *judge(race, timed))


def run_all(cases, *, is_warm=False):
    """Print a line for each case, and then the summary. Return the results of those that ran."""
    results = []
    for case in cases:
        sizes = " ".join(f"{name}={size}" for name, size in case.sizes.items())
        try:
            result = run_case(case, partial(best_run, is_warm=is_warm))
        except UnavailableError as error:
            print(f"     {case.name:32} skipped: {error}", flush=True)
        except NoRightPeerError as error:
            print(
                f"     {case.name:32} left out, as no peer is right: {error}  {sizes}", flush=True
            )
        else:
            results.append(result)
            print(_line(result, sizes), flush=True)
    print(summary(results))
    if len(results) < len(cases):
        print(f"{len(cases) - len(results)} of the {len(cases)} cases were skipped or left out")
    return results


def geometric_mean(results):
    return statistics.geometric_mean(result.ratio for result in results)


def summary(results):
    groups = {
        "dense": [result for result in results if not result.is_sparse],
        "sparse": [result for result in results if result.is_sparse],
        "all": results,
    }
    lines = ["", "        cases  lost  over memory  geometric mean    worst"]
    for kind, group in groups.items():
        if group:
            lost = sum(result.is_lost for result in group)
            over = sum(result.is_over_memory for result in group)
            worst = min(group, key=lambda result: result.ratio)
            counts = f"{kind:6}{len(group):7}{lost:6}{over:13}"
            lines.append(f"{counts}{geometric_mean(group):15.2f}x{worst.ratio:8.3f}x  {worst.name}")
    return "\n".join(lines)


def _line(result, sizes):
    verdict = f"{'LOST' if result.is_lost else '':5}{result.name:32}{result.ratio:7.2f}x"
    parts = [
        verdict,
        f"ours{_spent(result.ours)}",
        f"{result.peer_name:15}{_spent(result.peer)}",
        sizes,
        "MEMORY" if result.is_over_memory else "",
        result.ours.remark,
    ]
    return "  ".join(part for part in parts if part)


def _spent(run):
    return f"{run.seconds:7.2f} s{run.extra_bytes / MEGABYTE:6.0f} MB"


def _nbytes(A):
    if issparse(A):
        return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    return np.asarray(A).nbytes
