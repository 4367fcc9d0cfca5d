import gc
import os
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from randnla.backend import blas, jit, ledger

# Otherwise few tests would have enough work for the loops, until those before them had added up.
os.environ[ledger.AT_ONCE] = "1"

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--half", type=int, choices=(0, 1), help="of the cases of each test that has several"
    )


def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("half")) is not None:
        tests = [item.nodeid.partition("[")[0] for item in items]
        counts, seen, kept, others = Counter(tests), Counter(), [], []
        for test, item in zip(tests, items, strict=True):
            # The Thue–Morse sequence is balanced, and keeps in step with no parameter.
            is_kept = counts[test] == 1 or seen[test].bit_count() % 2 == half
            (kept if is_kept else others).append(item)
            seen[test] += 1
        config.hook.pytest_deselected(items=others)
        items[:] = kept
    # Hypothesis's first run checks who holds its generator, and cannot see a frozen holder.
    given(st.none())(lambda _: None)()
    gc.freeze()  # Or every full collection would walk through all that has been collected.


@pytest.fixture
def compiled(monkeypatch):
    """Send even tiny problems down the tuned path."""
    pytest.importorskip("numba")
    monkeypatch.setattr(jit, "MIN_ENTRIES", 1)
    monkeypatch.setattr(blas, "_MIN_ENTRIES", 1)
