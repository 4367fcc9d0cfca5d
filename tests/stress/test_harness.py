"""`make stress` is too long for the quick tests, which only see that it runs and can fail."""

import pytest

from tests.stress import __main__ as stress
from tests.stress.inputs import INPUTS
from tests.stress.promises import PROMISES, Promise


@pytest.mark.parametrize("name", PROMISES)
def test_one_seed_of_each_promise(name):
    kind = list(INPUTS)[list(PROMISES).index(name) % len(INPUTS)]
    assert stress.tally(name, kind, 1)["silent"] <= stress.allowance(name, 1)


def test_a_silent_miss_is_counted(monkeypatch):
    monkeypatch.setitem(PROMISES, "flaky", Promise(lambda kind: lambda seed: seed % 3, 0))
    assert stress.tally("flaky", "graded", 9) == {"sound": 6, "silent": 3}
