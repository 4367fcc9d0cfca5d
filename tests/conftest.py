import os

import pytest
from hypothesis import HealthCheck, settings

from randnla.kernels import blas, jit, ledger

# Otherwise a test's route would depend on how much the tests before it had done.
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


@pytest.fixture
def compiled(monkeypatch):
    """Send even tiny problems down the tuned path."""
    pytest.importorskip("numba")
    monkeypatch.setattr(jit, "MIN_ENTRIES", 1)
    monkeypatch.setattr(blas, "_MIN_ENTRIES", 1)
