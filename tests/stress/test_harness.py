"""`make stress` is too long for the quick tests, which only see that it runs and can fail."""

import zlib
from collections import Counter

import numpy as np
import pytest

import randnla as rn
from tests.stress import __main__ as stress
from tests.stress import small_end
from tests.stress.data import FORMS, Draw
from tests.stress.explicit import CASES, backward_error, dense_table, stable_level, target
from tests.stress.inputs import INPUTS
from tests.stress.promises import PROMISES, Promise


def pick(inputs, name):
    """Choose by the name of the case, so that adding another case changes nothing."""
    return list(inputs)[zlib.crc32(name.encode()) % len(inputs)]


@pytest.mark.parametrize("name", PROMISES)
def test_one_seed_of_each_promise(name):
    kind = pick(INPUTS, name)
    silent = stress.tally("operators", name, kind, 1).silent
    assert len(silent) <= stress.allowance(PROMISES[name], 1)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].cost <= 2])
def test_one_seed_of_each_small_explicit_case(name):
    case = CASES[name]
    forms = [form for form in FORMS if getattr(case, stress.storage(form)) is not None]
    form = pick(forms, name)
    result = stress.tally("explicit", name, form, 1)
    assert result.silent == result.warned == []
    if FORMS[form].dtype == np.float64:  # The routes are named for double precision.
        assert list(result.routes) == getattr(case, stress.storage(form)).split()


@pytest.mark.parametrize("name", [name for name in small_end.CASES if "eigh" in name])
def test_one_seed_at_the_ends_of_a_spectrum(name):
    kind = pick(["beams", "plates", "graphs"], name)
    result = stress.tally("spectra", name, kind, 1)
    assert result.silent == result.warned == []


def test_a_silent_miss_is_counted(monkeypatch):
    monkeypatch.setitem(PROMISES, "flaky", flaky := Promise(lambda kind: lambda seed: seed % 3, 0))
    result = stress.tally("operators", "flaky", "graded", 9)
    assert result.silent == [0, 3, 6]
    assert len(list(stress.faults(flaky, {"graded": result}, 9))) == 1


def test_a_route_that_was_not_reached_is_a_fault():
    row = {form: stress.Tally([], [], Counter(DirectSVD=1)) for form in FORMS}
    assert list(stress.faults(CASES["svd, small"], row, 1)) == [
        "sparse input never reached KrylovSVD"
    ]


def test_a_wrong_coefficient_beside_a_timestamp_is_seen():
    A, X = dense_table(draw := Draw(FORMS["C, 64"], 0), 300, 20)
    x = rn.lstsq(A, b := target(draw, X), rng=0).x
    x[np.linalg.norm(X, axis=0).argmin()] *= 1 + 1e-7
    assert backward_error(X, b, x) > stable_level(draw, 300)
