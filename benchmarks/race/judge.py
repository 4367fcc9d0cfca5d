"""Running both sides of a race, each in a forked process, and judging their answers."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import randnla as rn
from benchmarks.harness import Accuracy, apart, peak_resident, with_filled_cache
from randnla.backend import ledger

PEER_PATIENCE = 60  # seconds
REPEAT_SECONDS = 1.5  # A side runs again, up to three times in all, until it has taken this long.


class NoRightPeerError(Exception):
    """There is nothing to race against, so the case is at fault."""


@dataclass(frozen=True)
class Race:
    """Each side returns an answer, which is right if it meets the `accuracy`.

    Where the first peer's answer is the truth, `accuracy_from` makes the claim from that instead.
    """

    A: Any
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    accuracy: Accuracy | None = None
    accuracy_from: Callable[[Any], Accuracy] | None = None


@dataclass(frozen=True)
class Run:
    """The `remark` says what went wrong, if anything did."""

    seconds: float
    extra_bytes: int = 0
    answer: Any = None
    remark: str = ""


def best_run(call, patience, *, is_warm=False):
    """Return the quickest of a few first calls, or one second call."""
    once = partial(with_filled_cache, partial(_run_apart, call, patience, is_warm))
    runs = [once()]
    while not is_warm and len(runs) < 3 and sum(run.seconds for run in runs) < REPEAT_SECONDS:
        runs.append(once())
    # A run that failed counts, however well the others did.
    return min(runs, key=lambda run: (not run.remark, run.seconds))


def _run_apart(call, patience, is_warm):
    try:
        return apart(partial(_run, call, is_warm), 2 * patience + 10 if is_warm else patience)
    except TimeoutError:
        return Run(patience, remark="UNFINISHED")
    except RuntimeError:
        return Run(patience, remark="CRASHED")


def _run(call, is_warm):
    before = peak_resident()
    answer = None
    remark = ""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            if is_warm:
                os.environ[ledger.AT_ONCE] = "1"
                call()
                time.sleep(0.2)  # Let the idle BLAS threads stop spinning.
                start = time.perf_counter()
            answer = call()
        except Exception as error:
            remark = f"RAISED {type(error).__name__}: {error}"[:90]
        seconds = time.perf_counter() - start
    if not remark and any(issubclass(warning.category, rn.ConvergenceWarning) for warning in told):
        remark = "WARNED"
    return Run(seconds, peak_resident() - before, answer, remark)


def judge(race, timed=best_run):
    """Return our run, and the name and the run of the fastest peer that is right."""
    accuracy = race.accuracy
    patience = PEER_PATIENCE
    right = {}
    faults = []
    for name, call in race.peers.items():
        run = timed(call, patience)
        if accuracy is None:
            if run.remark:
                raise NoRightPeerError(f"{name}, which gives the truth, {run.remark}")
            accuracy = race.accuracy_from(run.answer)
        run = _marked(run, accuracy)
        if run.remark:
            faults.append(f"{name} {run.remark}")
        else:
            right[name] = run
            patience = min(patience, 1 + 1.5 * run.seconds)  # A slower peer is of no interest.
    if not right:
        raise NoRightPeerError("; ".join(faults))
    fastest = min(right, key=lambda name: right[name].seconds)
    ours = timed(race.ours, 4 + 4 * right[fastest].seconds)
    return _marked(ours, accuracy), fastest, right[fastest]


def _marked(run, accuracy):
    """Return the run without its answer, and with a remark if that was wrong."""
    remark = run.remark
    if not remark:
        try:
            error = accuracy.error(run.answer)
        except ValueError:  # The answer has another shape, or has a NaN that SciPy refuses.
            error = float("nan")
        if not error <= accuracy.limit:
            remark = f"WRONG: {accuracy.name} {error:.0e}"
    return replace(run, answer=None, remark=remark)
