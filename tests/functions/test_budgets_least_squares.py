"""What the plans of least squares spend before their plain method, on input that defeats a rival.

The work is what `rn.counted` sees of A, at the prices of `randnla.operators.costs`.
"""

import numpy as np
import pytest
import scipy.sparse as sp

import randnla as rn
from randnla.leastsquares.factoring import corrections
from randnla.operators import costs
from tests.matrices import backward_error, distance, gaussian, with_spectrum


def run_and_price(function, A, *arguments, **options):
    """Return the result, the plan, and the cost of the passes of each step that ran."""
    steps = rn.explain(function, A, *arguments, **options).steps
    view, marks = rn.counted(A), []

    def mark(event):
        if event.depth == 1 and event.kind != "step":
            marks.append(view.passes)

    with rn.monitor(mark):
        result = function(view, *arguments, **options, rng=0)
    one_pass = costs.product(costs.Size.of(view))
    return result, steps, one_pass * (np.array(marks[1::2]) - marks[::2])


def assert_within_budgets(steps, spent):
    assert len(spent) > 1
    assert sum(spent[:-1]) > 0
    for step, price in zip(steps, spent[:-1], strict=False):
        assert price <= step.budget < np.inf


@pytest.fixture
def stalling(monkeypatch):
    """Make every correction from a sketch run its iterations, and then gain nothing."""

    def spoilt(make):
        def corrector(*arguments):
            correct = make(*arguments)

            def correction(solution, request):
                dx, steps = correct(solution, request)
                return 0 * dx, steps

            return correction

        return corrector

    for name in ("sketch_and_precondition.by_least_squares", "saddle.by_normal_equations"):
        make = getattr(corrections, name.partition(".")[2])
        monkeypatch.setattr(f"randnla.leastsquares.drivers.{name}", spoilt(make))


@pytest.mark.parametrize("shape", [(5000, 60), (3000, 200), (200, 3000), (700, 600)])
def test_a_matrix_that_cannot_be_squared(shape):
    A = with_spectrum(*shape, np.geomspace(1, 1e-12, min(shape)))
    b = A @ gaussian(shape[1])
    fit, steps, spent = run_and_price(rn.lstsq, A, b)
    assert (steps[0].algorithm, fit.algorithm) == (rn.NormalLstsq(), rn.DirectLstsq())
    assert fit.repairs == ("lstsq: A is too ill conditioned to square, so DirectLstsq took over",)
    assert_within_budgets(steps, spent)
    assert sum(step.budget for step in steps[:-1]) < steps[-1].cost
    assert distance(A @ fit.x, b) < 1e-13


def test_heavy_rows_that_a_glance_misses():
    A, b = gaussian((5000, 60)), gaussian(5000, seed=1)
    A[1:4] *= 1e9
    fit, steps, spent = run_and_price(rn.lstsq, A, b)
    assert fit.algorithm == steps[-1].algorithm
    assert_within_budgets(steps, spent)
    assert backward_error(A, b, fit.x) < 1e-15


def test_plain_iteration_on_a_long_path():
    n = 1500
    A = sp.diags_array([np.ones(n), -np.ones(n)], offsets=[0, -1], shape=(n + 1, n)).tocsr()
    x = gaussian(n)
    fit, steps, spent = run_and_price(rn.lstsq, A, A @ x)
    assert (steps[0].algorithm, fit.algorithm) == (rn.IterativeLstsq(), rn.SparseLstsq())
    assert_within_budgets(steps, spent)
    assert steps[0].budget < steps[1].cost / 4
    assert distance(fit.x, x) < 1e-11


def test_a_sparse_gram_matrix_that_cannot_resolve_a_column():
    A = sp.random_array((3000, 500), density=0.008, rng=0).tocsc()
    A = sp.hstack([A * np.geomspace(1, 100, 500), A[:, [0]] + 1e-9 * gaussian((3000, 1))]).tocsr()
    b, events = gaussian(3000, seed=1), []
    plan = rn.explain(rn.lstsq, A, b).steps
    steps = [step for step in plan if step.algorithm != rn.IterativeLstsq()]
    with rn.monitor(events.append):
        fit = rn.lstsq(A, b, rng=0)
    assert (steps[0].algorithm, fit.algorithm) == (rn.SparseLstsq(), steps[1].algorithm)
    iterations = sum(event.kind == "step" and "PCG" in event.name.upper() for event in events)
    one_step = costs.cg_step(costs.Size.of(rn.as_operator(A.T @ A)))
    assert 0 < iterations * one_step <= steps[0].budget <= steps[1].cost
    assert backward_error(A.toarray(), b, fit.x) < 1e-15


@pytest.mark.parametrize("function", [rn.lstsq, rn.saddle])
def test_a_sketch_that_gains_nothing(function, stalling, monkeypatch):
    monkeypatch.setattr("randnla.leastsquares.drivers.sparse.squaring_cost", lambda *_: np.inf)
    monkeypatch.setattr("randnla.routes.least_squares.likely_steps", lambda *_: np.inf)
    A, b = sp.random_array((900, 20), density=0.2, rng=0).tocsr(), gaussian(900)
    sides = (b,) if function is rn.lstsq else (b, np.zeros(20))
    fit, steps, spent = run_and_price(function, A, *sides)
    assert fit.algorithm == steps[-1].algorithm
    assert_within_budgets(steps, spent)
    assert distance(fit.x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-13


def test_a_ridge_path_factors_only_for_the_penalties_that_it_missed(stalling):
    A, b = sp.random_array((900, 20), density=0.2, rng=0).tocsr(), gaussian(900)
    A = sp.hstack([A, A[:, :1]]).tocsr()  # With no penalty, that is left to a stalling SPIR.
    path, steps, spent = run_and_price(rn.ridge_path, A, b, [0.0, 1.0])
    assert [type(fit.algorithm) for fit in path] == [rn.DirectLstsq, rn.RidgePath]
    assert_within_budgets(steps, spent)
    assert distance(path[0].x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-13


def test_a_limit_on_iterations_is_for_the_whole_plan():
    A, b = sp.random_array((900, 20), density=0.2, rng=0).tocsr(), gaussian(900)
    with pytest.warns(rn.ConvergenceWarning):
        fit = rn.lstsq(A, b, maxiter=2, rng=0)
    assert (type(fit.algorithm), fit.iterations, fit.converged) == (rn.SparseLstsq, 2, False)
