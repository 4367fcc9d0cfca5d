"""What a release has pickled loads, whole, and still works."""

import inspect
import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.special import stdtr, stdtrit
from sklearn.base import clone

import randnla as rn
from randnla import estimators, tensor
from tests.contract.table import TABLE
from tests.matrices import distance, eps
from tests.stored import samples

FORMATS = {
    path.name.partition(".")[0]: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted(Path(__file__).parent.glob("version-*.pickle.xz"))
}
ROWS = {row.name: row for row in TABLE}


def stored(*kinds):
    cases = {
        f"{version}-{kind}-{name}": (kind, *entry)
        for version, entries in FORMATS.items()
        for (kind, name), entry in entries.items()
        if kind in kinds
    }
    return pytest.mark.parametrize(("kind", "data", "then"), cases.values(), ids=list(cases))


# An interval is made afresh from Student's quantile, which an older SciPy finds to fewer digits.
FREEDOMS = np.arange(1, 100)
QUANTILE_ERROR = 10 * np.abs(stdtrit(FREEDOMS, stdtr(FREEDOMS, 2.3)) / 2.3 - 1).max()


@stored(*samples.KINDS.keys() - {"algorithm"})
def test_it_gives_what_it_gave_then(kind, data, then):
    loaded = pickle.loads(data)
    assert repr(loaded)
    for sample in (pickle.loads(pickle.dumps(loaded)), loaded):
        now = samples.KINDS[kind][1](sample)
        for name, value in then.items():
            dtype = np.asarray(value).dtype
            assert (np.shape(now[name]), np.asarray(now[name]).dtype) == (np.shape(value), dtype)
            tol = 1000 * eps(dtype) if dtype.kind in "fc" else 0
            tol += QUANTILE_ERROR if name == "interval" else 0
            found, value = np.asarray(now[name]), np.asarray(value)
            assert np.array_equal(found, value) or distance(found, value) <= tol, name


@stored("algorithm")
def test_an_algorithm_equals_its_twin_and_runs(kind, data, then):
    algorithm = pickle.loads(data)
    twin = samples.algorithms()[name := type(algorithm).__name__]
    assert (algorithm, hash(algorithm), repr(algorithm)) == (twin, hash(twin), repr(twin))
    if row := ROWS.get(name):
        dense = row.kind.matrix(*row.kind.shapes[0], np.float64)
        answer, _ = row.kind.run(algorithm, dense, dense, 0)
        assert distance(answer, row.kind.truth(dense)) < 500 * eps(float)


@stored("estimator")
def test_an_estimator_can_be_fitted_again(kind, data, then):
    model = pickle.loads(data)
    for again in (clone(model), model):
        now = samples.outputs(again.fit(samples.A, samples.b))
        assert all(np.shape(now[name]) == np.shape(value) for name, value in then.items())
        assert "predict" not in then or distance(now["predict"], then["predict"]) < 1e-10


# These pickle only to pass between the processes of one release, if at all.
NOT_KEPT = {
    rn.Operator,
    rn.Medium,
    rn.RowPass,
    rn.Event,
    rn.PreparedLstsq,
    rn.PreparedSaddle,
    rn.PreparedQuadratic,
    rn.PreparedSolve,
    rn.Factorization,
    Exception,
}
# Name a new class here until the format of its first release has been recorded.
UNRELEASED = {"Explanation", "GaussianProcessRegressor", "KernelPCA", "PlanStep", "RidgeCV"}


def classes_in(data):
    found = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(kind := super().find_class(module, name))
            return kind

    Watcher(io.BytesIO(data)).load()
    return found


def missing_from(*formats):
    """Name the classes that a user can store, but that no pickle of these formats holds."""
    held = set()
    for entries in formats:
        for data, _ in entries.values():
            held |= classes_in(data)
    public = [getattr(home, name) for home in (rn, estimators, tensor) for name in home.__all__]
    concrete = {x for x in public if inspect.isclass(x) and not inspect.isabstract(x)}
    return {kind.__name__ for kind in concrete - held if NOT_KEPT.isdisjoint(kind.__mro__)}


def test_the_newest_format_holds_every_class_that_can_be_stored():
    assert missing_from(FORMATS[max(FORMATS, key=lambda name: (len(name), name))]) == UNRELEASED


def test_a_class_without_a_stored_sample_is_noticed():
    assert {"GramSVD", "KRILL", "IncrementalPCA"} <= missing_from(FORMATS["version-1"])
