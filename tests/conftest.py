import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from randnla.backend import blas, jit, ledger

# Otherwise few tests would have enough work for the loops, until those before them had added up.
os.environ[ledger.AT_ONCE] = "1"

_LINES = (Path(__file__).parent / "slow.txt").read_text("utf-8").splitlines()
SLOW = {line for line in _LINES if line and not line.startswith("#")}

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def names_of(item):
    """Return what `slow.txt` may call it: its test's name, or its own."""
    return {item.nodeid.partition("[")[0], item.nodeid}


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if names_of(item) & SLOW:
            item.add_marker(pytest.mark.slow)
    # Hypothesis's first run checks who holds its generator, and cannot see a frozen holder.
    given(st.none())(lambda _: None)()
    gc.freeze()  # Or every full collection would walk through all that has been collected.


def pytest_unconfigure(config):
    """Say last of all, where it cannot be missed, if the public matrices were not there."""
    is_worker = hasattr(config, "workerinput")
    if not (os.environ.get("RANDNLA_DATA") or is_worker):
        print("RANDNLA_DATA is not set, so any tests on public matrices were skipped.")  # noqa: T201


@pytest.fixture
def compiled(monkeypatch):
    """Send even tiny problems down the tuned path."""
    pytest.importorskip("numba")
    monkeypatch.setattr(jit, "MIN_ENTRIES", 1)
    monkeypatch.setattr(blas, "_MIN_ENTRIES", 1)
