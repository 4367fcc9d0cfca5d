"""The loop that runs every plan, the budgets of its steps, and `explain`."""

import inspect
import math
import pickle
import warnings
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from randnla.core.budget import GaveWayError, Trial, give_way, spend
from randnla.core.errors import warn_unconverged
from randnla.routes.plan import CLEAR_WIN, Plan, Step, cheapest_first
from tests.functions.crossings import blank
from tests.matrices import gaussian, hermitian

A = rn.as_operator(np.eye(2))


@rn.observed
def run(*steps):
    return Plan(A, list(steps)).run()


def answering(name, cost=1.0, converged=True, **settings):
    def answer():
        if not converged:
            warn_unconverged(f"{name} missed")
        return SimpleNamespace(name=name, converged=converged)

    return Step(name, cost, "", answer, **settings)


def raising(error, **settings):
    def fail():
        raise error

    return Step("raising", 1.0, "", fail, **settings)


def iterating(excess_after, spent):
    """An iteration whose steps cost 1 each, before a plain method that costs 100."""

    def iterate():
        while not spent or excess_after(len(spent)) > 1:
            spent.append(1)
            spend(1.0, excess_after(len(spent)))
        return SimpleNamespace(name="rival", converged=True)

    rival = Step("rival", 10.0, "", iterate, iterates=True)
    return cheapest_first(answering("plain", 100.0), [rival])


def test_only_the_result_that_stands_warns():
    assert run(answering("first", converged=False), answering("second")).name == "second"
    with pytest.warns(rn.ConvergenceWarning, match="second missed") as told:
        run(answering("first", converged=False), answering("second", converged=False))
    assert len(told) == 1


def test_an_earlier_result_stands_if_no_later_step_gives_one():
    with pytest.warns(rn.ConvergenceWarning, match="first missed"):
        assert run(answering("first", converged=False), raising(MemoryError())).name == "first"


def test_an_error_is_raised_unless_it_is_survived_and_a_step_can_help():
    assert run(raising(MemoryError()), answering("next")).name == "next"
    with pytest.raises(ValueError, match="bad input"):
        run(raising(ValueError("bad input")), answering("next"))
    with pytest.raises(MemoryError, match="too large"):
        run(raising(MemoryError("too large")))
    with pytest.raises(MemoryError, match="too large"):
        run(raising(MemoryError("too large")), answering("next", when=lambda outcome: False))


def test_only_the_algorithm_on_trial_gives_way_and_only_to_another():
    def step(of):
        return Step("rival", 1.0, "", lambda: give_way(of, "") or answering("rival").run())

    assert run(step(of="rival"), answering("plain")).name == "plain"
    assert run(step(of="its component"), answering("plain")).name == "rival"
    assert run(step(of="rival")).name == "rival"


def test_late_steps_are_not_planned_until_they_are_needed():
    def steps():
        yield answering("first")
        raise AssertionError

    assert rn.observed(Plan.run)(Plan(A, steps())).name == "first"


@settings(max_examples=60, derandomize=True, deadline=None)
@given(needed=st.integers(2, 2000))
def test_a_steady_iteration_goes_on_exactly_if_it_will_win(needed):
    spent = []
    rival, plain = iterating(lambda steps: 1e8 ** (1 - steps / needed), spent)
    result = run(rival, plain)
    # What it has spent counts by half, since real forecasts are too hopeful.
    left = needed - (rival.budget + 1) / 2
    if left < plain.cost - 0.5:
        assert (result.name, len(spent)) == ("rival", needed)
    elif left > plain.cost + 0.5:
        assert (result.name, len(spent)) == ("plain", rival.budget + 1)


@pytest.mark.parametrize(
    ("excess_after", "most"),
    [
        (lambda steps: 1e8, 26),
        (lambda steps: 1e8 / steps, 26),
        (lambda steps: math.inf, 26),
        (lambda steps: max(1e8 * 0.5**steps, 10), 200),
        (lambda steps: 1 + 0.5 ** min(steps, 40), 200),  # It is always about to finish.
    ],
)
def test_an_iteration_that_never_finishes_gives_way(excess_after, most):
    spent = []
    assert run(*iterating(excess_after, spent)).name == "plain"
    assert len(spent) <= most


@settings(max_examples=60, derandomize=True, deadline=None)
@given(costs=st.lists(st.floats(0.01, 100), max_size=5))
def test_a_rival_comes_first_only_if_it_clearly_wins(costs):
    steps = cheapest_first(answering("plain", 10.0), [answering("rival", cost) for cost in costs])
    assert steps[-1].algorithm == "plain"
    for step, following in pairwise(steps):
        assert step.budget == step.cost < CLEAR_WIN * following.cost
    assert CLEAR_WIN * steps[0].cost <= min(costs, default=10.0)


SQUARE = hermitian(60, np.geomspace(1, 1e-2, 60))
SIDE = gaussian(60)
CALLS = {
    rn.lstsq: (SIDE,),
    rn.saddle: (SIDE, SIDE),
    rn.ridge_path: (SIDE, [0.1, 1]),
    rn.lstsq_covariance: ([0, 1],),
    rn.solve: (SIDE,),
    rn.solve_psd: (SIDE,),
    **dict.fromkeys([rn.svd, rn.eigh, rn.pca, rn.column_id, rn.row_id, rn.cur], (3,)),
    **dict.fromkeys([rn.norm, rn.cond, rn.qr, rn.utv, rn.leverage_scores, rn.coherence], ()),
    **dict.fromkeys([rn.trace, rn.diag, rn.logdet, rn.spectral_density, rn.numerical_rank], ()),
}


def test_every_one_line_function_is_listed():
    functions = [thing for name in rn.__all__ if inspect.isfunction(thing := getattr(rn, name))]
    one_line = {f for f in functions if f.__module__.startswith("randnla.functions.")}
    assert one_line == {*CALLS, rn.explain}


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_explain_gives_the_plan_that_runs_and_runs_nothing(function, caplog):
    caplog.set_level("INFO", "randnla")
    options = {"tol": 0.5} if function is rn.numerical_rank else {}
    generator = np.random.default_rng(0)
    if function is not rn.coherence:
        options["rng"] = generator
    sparse = sp.diags_array(np.geomspace(1, 1e-2, 60), format="csr")
    for matrix in (SQUARE, sparse, aslinearoperator(SQUARE)):
        counted, state = rn.counted(matrix), generator.bit_generator.state
        plan = rn.explain(function, counted, *CALLS[function], **options)
        assert (counted.products, generator.bit_generator.state) == (0, state)
        assert all(step.cost > 0 and step.budget >= 0 and step.reason for step in plan.steps)
        assert len(str(plan).splitlines()) == 1 + len(plan.steps)
        assert pickle.loads(pickle.dumps(plan)) == plan
        caplog.clear()
        function(counted, *CALLS[function], **options)
        assert caplog.records[0].args[-2] == plan.steps[0].algorithm


def test_explain_refuses_what_the_call_would_and_what_has_no_plan():
    with pytest.raises(ValueError, match="61"):
        rn.explain(rn.svd, SQUARE, 61)
    for other in (np.linalg.svd, rn.QBSVD(), "svd", rn.explain):
        with pytest.raises(TypeError, match="one-line function"):
            rn.explain(other, SQUARE, 3)


def test_a_function_shows_its_answer_and_not_its_plan():
    assert inspect.signature(rn.svd).return_annotation is rn.SVDResult


def test_costs_grow_with_the_problem():
    def least(function, *arguments):
        return min(step.cost for step in rn.explain(function, *arguments).steps)

    for shape in [(10**5, 300), (3000, 3000), (500, 10**5)]:
        matrix, side = blank(*shape), blank(shape[0], 1)
        assert least(rn.lstsq, matrix, side) < least(rn.lstsq, matrix, blank(shape[0], 200))
        assert least(rn.svd, matrix, 5) < least(rn.svd, matrix, 100)
        assert least(rn.svd, blank(*shape, np.complex128), 5) > least(rn.svd, matrix, 5)


def test_a_call_inside_the_users_own_product_is_heard():
    def matvec(x):
        return rn.PCG()(SQUARE, x, tol=1e-12, maxiter=1).x * 0 + x

    operator = LinearOperator((60, 60), matvec, matvec, dtype=float)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        assert rn.norm(operator, 2, rng=0).converged
    assert "PCG reached" in str(told[0].message)


def test_a_model_stands_until_there_is_a_measured_rate():
    trial = Trial("rival", budget=1.0, share=0.0, alternative=lambda: 16.0)
    trial.expect(5.0)
    trial.spend(3.0, None)  # Most of a preconditioner's cost is in its last doubling.
    assert trial.remaining() == 2.0
    with pytest.raises(GaveWayError):
        trial.spend(3.0, None)
