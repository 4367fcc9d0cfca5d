"""Registering, timing and printing benchmark cases."""

import gc
import os
import time
import tracemalloc
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from timeit import repeat
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse import issparse

import randnla as rn
from randnla.kernels import ledger

# Measure a process that has earned its kernels, here and in workers. `startup` measures a new one.
os.environ[ledger.AT_ONCE] = "1"

CASES: dict[str, Callable[[], None]] = {}


def case(function):
    """Register a function that sets up a problem and calls `measure` and `compare`."""
    CASES[function.__name__] = function
    return function


@dataclass(frozen=True)
class Timing:
    name: str
    seconds: float
    answer: Any


def measure(name, run, accuracy, *, repeats=3, patience=12.0):
    """Print the best of a few runs, fewer if they are slow, beside the accuracy of the answer.

    One of our functions gets a second run however slow the first was, as that may have compiled.
    """
    times = []
    while len(times) < repeats and sum(times[name.startswith("rn.") :]) < patience:
        gc.collect()
        time.sleep(0.3)  # Let the idle BLAS threads of the last contestant stop spinning.
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    print(f"  {name:<44}{min(times):9.3f} s   {accuracy(answer)}", flush=True)
    return Timing(name, min(times), answer)


def compare(ours, peer, target):
    """Print how many times faster we were, against the target."""
    report(f"speed-up over {peer.name}", peer.seconds / ours.seconds, at_least=target)


def report(name, value, *, at_least=None, at_most=None):
    is_met = value >= at_least if at_most is None else value <= at_most
    target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
    print(f"    {name}: {value:.2f} (target {target}, {'met' if is_met else 'MISSED'})", flush=True)


def peak_bytes(run):
    """Return the most memory that a run holds at once, beyond what it was given."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@contextmanager
def without_fast():
    """Run as if neither Numba nor threadpoolctl were installed."""
    with (
        mock.patch("randnla.kernels.jit.available", return_value=False),
        mock.patch("randnla.kernels.blas._libraries", return_value=None),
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
    run(view := rn.counted(A))
    nbytes = A.data.nbytes + A.indices.nbytes if issparse(A) else A.nbytes
    floor(ours, passes=view.passes, nbytes=nbytes, flops=2 * A.size * view.products)
