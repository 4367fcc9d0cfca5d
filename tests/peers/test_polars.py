"""Polars converts itself to NumPy, and would make numbers of dates."""

import datetime
from decimal import Decimal

import numpy as np
import pytest

import randnla as rn
from tests.matrices import gaussian

pl = pytest.importorskip("polars")

D = gaussian((4, 2))
DOORS = rn.as_operator, rn.KernelMatrix, rn.estimators.PCA(1).fit


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (datetime.datetime(2020, 1, 1), "not numbers"),
        (datetime.date(2020, 1, 1), "not numbers"),
        (datetime.time(12), "not numbers"),
        (datetime.timedelta(1), "not numbers"),
        ({"when": datetime.date(2020, 1, 1)}, "not numbers"),
        ("red", "not numbers"),
        (None, "missing"),
    ],
)
def test_a_column_that_is_not_numbers_is_refused_by_name(entry, words):
    frame = pl.DataFrame({"a": D[:, 0], "b": [entry] * 4})
    for door in DOORS:
        with pytest.raises(ValueError, match=f"column 'b' .*{words}"):
            door(frame)
    with pytest.raises(ValueError, match=words):
        rn.lstsq(D, frame["b"])


def test_every_kind_of_number_is_read():
    columns = {"a": D[:, 0], "b": [1, 2, 3, 4], "c": [True, False] * 2, "d": [Decimal("0.25")] * 4}
    truth = np.array(list(columns.values()), float).T
    np.testing.assert_array_equal(rn.as_operator(pl.DataFrame(columns)).toarray(), truth)
    np.testing.assert_array_equal(rn.as_operator(pl.Series(D)).toarray(), D)
