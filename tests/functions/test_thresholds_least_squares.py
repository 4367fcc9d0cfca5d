"""Both sides of each crossing in the plans of `lstsq`, `saddle` and `ridge_path`, on hard input."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.core import memory
from randnla.routes import least_squares
from tests.effort import every
from tests.matrices import distance, double, gaussian, one_hot

# The large mean makes κ about 2,000 after scaling, so x moves by some κ·eps and κ²·eps/√m.
ALLOWED = {"f8": 1e-10, "f4": 1e-3}


def hard_table(m, n, dtype):
    """Return features with a large mean, graded units and a dependence; a target; and the truth."""
    X = np.column_stack([gaussian((m, n - 5)), one_hot(m, (3, 2)).toarray()])
    X[:, 0] += 1e3
    X[:, 1 : n - 5] *= np.geomspace(1, 1e5, n - 6)
    X, y = X.astype(dtype), gaussian(m, dtype, 1)
    units = np.append(np.linalg.norm(double(X[:, :-5]), axis=0), np.full(5, m**0.5))
    return X, y, np.linalg.lstsq(X / units, double(y), rcond=1e-9)[0] / units, units


def route(A):
    steps = rn.explain(rn.lstsq, A, np.ones(len(A), A.dtype)).steps
    return [repr(step.algorithm).partition("sampling_factor")[0] for step in steps]


def last_before_each_change(n, dtype, most):
    """Find by bisection the numbers of rows after which the plan has other steps."""

    def at(m):
        return route(np.broadcast_to(np.ones((), dtype), (m, n)))

    low = n
    while at(low) != at(high := most):
        start = at(low)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if at(middle) == start else (low, middle)
        yield low
        low = high


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("n", every(2, [30, 100]))
def test_each_change_of_route_for_a_dense_table(n, dtype):
    edges = list(last_before_each_change(n, dtype, 90_000))
    assert edges
    for edge in edges:
        for m in (edge, edge + 1):
            X, y, x, units = hard_table(m, n, dtype)
            fit = rn.lstsq(X, y, rng=0)
            assert fit.rank == n - 1
            assert distance(fit.x * units, x * units) < ALLOWED[dtype]


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("m", [39, 41, 319, 321, 3000])  # round 2n and 16n, where sketches change
def test_other_storages_do_as_well_as_an_array(form, dtype, m):
    X, y, x, units = hard_table(m, 20, dtype)
    fit = rn.lstsq(form(X), y, rng=0)
    assert fit.rank == 19
    assert distance(fit.x * units, x * units) < ALLOWED[dtype]


@pytest.mark.parametrize(
    ("n", "spread", "is_enough"),
    [(1000, 1, True), (1000, 1e5, False)],
)
def test_the_trial_of_plain_iteration(n, spread, is_enough, monkeypatch):
    monkeypatch.setattr("randnla.leastsquares.drivers.sparse.squaring_cost", lambda *_: np.inf)
    A = sp.random_array((3 * n, n), density=3 / n, rng=0) * np.geomspace(1, spread, n)
    b = gaussian(3 * n)
    first = rn.explain(rn.lstsq, A, b, mu=1).steps[0]
    fit = rn.lstsq(A, b, mu=1, rng=0)
    assert first.algorithm == rn.IterativeLstsq()
    assert (fit.algorithm == rn.IterativeLstsq()) == is_enough
    assert distance(fit.x, np.linalg.solve((A.T @ A).toarray() + np.eye(n), A.T @ b)) < 1e-11


@pytest.mark.parametrize("room", [3e4, 1e5, 3e5, 1e7])
def test_any_amount_of_memory(room, monkeypatch):
    A, units = sp.random_array((2000, 40), density=0.1, rng=0), np.geomspace(1, 1e8, 40)
    b, x = gaussian(2000), np.linalg.lstsq(A.toarray(), gaussian(2000))[0]
    monkeypatch.setattr(memory, "machine_memory", lambda: room)
    fit = rn.lstsq(A * units, b, rng=0)
    assert (type(fit.algorithm) is rn.IterativeLstsq) == (room < 2e5)
    assert distance(fit.x * units, x) < 1e-11


@pytest.fixture
def stalling(monkeypatch):
    """Make every correction from a true sketch fail."""

    def idle(*arguments):
        def correction(solution, request):
            return 0 * request.state.x, 1

        return correction

    monkeypatch.setattr(
        "randnla.leastsquares.drivers.sketch_and_precondition.by_least_squares", idle
    )
    monkeypatch.setattr("randnla.leastsquares.drivers.saddle.by_normal_equations", idle)
    monkeypatch.setattr(
        "randnla.leastsquares.drivers.ridge_path._Path.correction", staticmethod(idle())
    )


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_stalled_iteration_gives_way_to_a_factor(form, stalling):
    A, b = one_hot(900, (6,)) + sp.random_array((900, 6), density=0.1, rng=0), gaussian(900)
    x = np.linalg.lstsq(A.toarray(), b)[0]
    assert distance(rn.lstsq(form(A), b, rng=0).x, x) < 1e-13
    assert distance(rn.ridge_path(form(A), b, [0], rng=0).x[0], x) < 1e-13
    assert distance(rn.saddle(form(A), b, np.zeros(6), rng=0).x, x) < 1e-13


def test_an_operator_with_too_many_rows_to_read_warns_instead(stalling):
    A = gaussian((least_squares._MOST_PRODUCTS + 1, 2))
    with pytest.warns(rn.ConvergenceWarning):
        assert not rn.lstsq(aslinearoperator(A), gaussian(len(A), seed=1), rng=0).converged


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])  # from AᴴA, and from a sketch
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_ridge_path_from_no_penalty_to_a_vast_one(form, dtype):
    X, y, x, units = hard_table(2000, 12, dtype)
    mus = [0, *np.geomspace(1e-2, 1e14, 5)]
    for mu, fit in zip(mus, rn.ridge_path(form(X), y, mus, rng=0), strict=True):
        stacked = np.vstack([X, mu**0.5 * np.eye(12)]) / units
        truth = np.linalg.lstsq(stacked, np.pad(double(y), (0, 12)))[0] if mu else x * units
        assert distance(fit.x * units, truth) < ALLOWED[dtype]
