"""Registering, timing and checking benchmark cases.

A time is that of a script's only call: it is taken in a forked process that has the libraries and
the data, but has run none of our loops. Every contestant in a case gets the same number of runs.
"""

import inspect
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from timeit import repeat
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.sparse import issparse

import randnla as rn
from randnla.backend import loader, loop_cache

for _name in rn.__all__:  # Importing is timed on neither side. Loading our loops is timed.
    getattr(rn, _name)

CASES: dict[str, Callable[[], None]] = {}
_runs = 1  # for each contestant in the case that is running
_COMPILING_RUNS = 5  # A call that is stopped while compiling leaves the rest to the next.


class InaccurateError(Exception):
    """An answer is worse than the benchmark claims, so its time means nothing."""


class UnavailableError(Exception):
    """A case needs data that is not here, and is skipped."""


class Accuracy(NamedTuple):
    """A claim: the `error` of an answer is at most `limit`."""

    name: str
    error: Callable[[Any], float]
    limit: float

    def within(self, limit):
        """Return the same claim with another limit, for a contestant that promises less."""
        return self._replace(limit=limit)


@dataclass(frozen=True)
class Timing:
    name: str
    seconds: float
    answer: Any


def case(function=None, *, runs=3):
    """Register a function that sets up a problem and calls `measure` and `compare`."""
    if function is None:
        return partial(case, runs=runs)

    def run_case():
        global _runs
        _runs = runs
        print(f"\n{function.__name__} ({runs} runs): {inspect.getdoc(function)}", flush=True)
        function()

    CASES[function.__name__] = run_case
    return function


def require(name, error, limit):
    """Fail unless an error is within its limit, which NaN is not. Return how to print it."""
    if not error <= limit:
        raise InaccurateError(f"{name} is {error:.2e}, but is claimed to be at most {limit:.2e}")
    return f"{name} {error:.3g}"


def apart(work, patience=None):
    """Return ``work()`` from a forked process, which leaves this one as it was.

    After `patience` seconds the process is stopped, and TimeoutError is raised.
    """
    context = multiprocessing.get_context("fork")
    near, far = context.Pipe(duplex=False)

    def report_back():
        try:
            far.send((work(), None))
        except (InaccurateError, UnavailableError) as error:
            far.send((None, error))

    child = context.Process(target=report_back)
    child.start()
    far.close()
    try:
        if not near.poll(patience):
            child.kill()
            raise TimeoutError(f"a forked process took over {patience:.0f} s")
        value, error = near.recv()
    except EOFError:
        raise RuntimeError("a forked process failed") from None
    finally:
        child.join()
    if error:
        raise error
    return value


def with_filled_cache(attempt):
    """Return ``attempt()``, and try again if it compiled loops, which a machine does only once."""
    if not loop_cache.is_lasting():
        raise RuntimeError("the loops cannot be cached; set NUMBA_CACHE_DIR")
    for _ in range(_COMPILING_RUNS):
        before = _cached_loops()
        outcome = attempt()
        if _cached_loops() == before:
            break
    return outcome


def _cached_loops():
    paths = [path for folder in loop_cache._folders() for path in folder.glob("*.loop")]
    return {path: path.stat().st_mtime_ns for path in paths}


def measure(name, run, *claims, keep=False, is_first=True):
    """Print the best time of the case's runs, and fail if any of them breaks a claim.

    With `keep`, the answer is brought back. Unless `is_first`, the runs are made in this process.
    """
    if is_first and loader._entries:
        raise RuntimeError("this process has loaded the loops; do such work `apart`")

    def once():
        time.sleep(0.2)  # Let the idle BLAS threads of the last contestant stop spinning.
        start = time.perf_counter()
        answer = run()
        seconds = time.perf_counter() - start
        errors = [require(f"{name}: {c.name}", c.error(answer), c.limit) for c in claims]
        notes = ", ".join(error.removeprefix(f"{name}: ") for error in errors)
        return seconds, notes, answer if keep else None

    attempt = partial(apart, once) if is_first else once
    outcomes = [with_filled_cache(attempt) for _ in range(_runs)]
    seconds, notes, answer = min(outcomes, key=lambda outcome: outcome[0])
    print(f"  {name:<44}{seconds:9.3f} s   {notes}", flush=True)
    return Timing(name, seconds, answer)


def compare(ours, peer, target):
    """Print how many times faster we were, against the target."""
    report(f"speed-up over {peer.name}", peer.seconds / ours.seconds, at_least=target)


def report(name, value, *, at_least=None, at_most=None):
    is_met = value >= at_least if at_most is None else value <= at_most
    target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
    print(f"    {name}: {value:.2f} (target {target}, {'met' if is_met else 'MISSED'})", flush=True)


def peak_bytes(run):
    """Return the most memory that a run holds at once, beyond what it was given."""

    def traced():
        tracemalloc.start()
        run()
        return tracemalloc.get_traced_memory()[1]

    return apart(traced)


def peak_resident():
    """Return the most bytes that this process has had in memory."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent of a new interpreter.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource  # Windows lacks it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@contextmanager
def without_fast():
    """Run as if neither Numba nor threadpoolctl were installed."""
    with (
        mock.patch("randnla.backend.jit.available", return_value=False),
        mock.patch("randnla.backend.blas._libraries", return_value=None),
    ):
        yield


@cache
def machine():
    """Return the speeds of a large gemm and of a gemv on 1.6 GB, in flops and bytes a second."""
    B, C = np.ones((4_000, 4_000)), np.ones((100_000, 2_000))
    gemm, gemv = (min(repeat(run, number=1, repeat=4)) for run in (lambda: B @ B, lambda: C @ C[0]))
    print(f"  (gemm runs at {128 / gemm:.0f} GFLOP/s, and memory is read at {1.6 / gemv:.0f} GB/s)")
    return 128e9 / gemm, 1.6e9 / gemv


def floor(ours, *, passes, nbytes, flops):
    """Print our time over that of its passes at memory bandwidth and its flops at gemm's speed."""
    flop_rate, byte_rate = machine()
    reading, arithmetic = passes * nbytes / byte_rate, flops / flop_rate
    print(
        f"    floor: {passes:.0f} passes, {reading:.2f} s, and {flops / 1e9:.0f} GFLOP, "
        f"{arithmetic:.2f} s; we take {ours.seconds / (reading + arithmetic):.2f} times their sum"
    )


def counted_floor(ours, run, A):
    """Count the passes and products of `run` on a dense or CSR matrix, and print its floor."""

    def count():
        run(view := rn.counted(A))
        return view.passes, view.products

    passes, products = apart(count)
    nbytes = A.data.nbytes + A.indices.nbytes if issparse(A) else A.nbytes
    floor(ours, passes=passes, nbytes=nbytes, flops=2 * A.size * products)
