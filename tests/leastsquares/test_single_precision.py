"""Single precision where it runs out: many rows, ill conditioning, and large means."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randnla as rn
from randnla.estimators import LinearRegression, Ridge
from tests.effort import THOROUGH
from tests.matrices import (
    backward_error,
    distance,
    double,
    eps,
    gaussian,
    least_squares_problem,
    one_hot,
    ridge_solution,
    with_spectrum,
)

DRIVERS = {
    "lstsq": rn.lstsq,
    "SPIR": rn.SPIR(),
    "SPO1": rn.SPO1(),
    "Normal": rn.NormalLstsq(),
    "Direct": rn.DirectLstsq(),
    "prepared": lambda A, b, mu=0, rng=0: rn.DirectLstsq().prepare(A, mu=mu)(b),
    "ridge_path": lambda A, b, mu=0, rng=0: rn.ridge_path(A, b, [mu, 1], rng=rng)[0],
    "saddle": lambda A, b, mu=0, rng=0: rn.saddle(
        A, b, np.zeros(A.shape[1], b.dtype), mu=mu, rng=rng
    ),
}
drivers = pytest.mark.parametrize("solve", DRIVERS.values(), ids=list(DRIVERS))


@drivers
def test_many_rows_keep_the_rank_that_their_entries_have(solve):
    t = np.random.default_rng(0).random(3_000_000 if THOROUGH else 100_000)
    A, b = np.vander(t, 9).astype("f4"), np.cos(12 * t).astype("f4")
    fit = solve(A, b, rng=0)
    assert (fit.rank, fit.x.dtype) == (9, np.float32)
    assert distance(fit.x, np.linalg.lstsq(double(A), double(b))[0]) < 10 * eps("f4")


@pytest.mark.parametrize("name", [name for name in DRIVERS if name != "SPO1"])  # backward stable
@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("cond", [30, 300, 3000, 1e5])
def test_both_sides_of_the_turn_to_double_precision(name, dtype, cond):
    A, b, _ = least_squares_problem(2000, 12, cond, 0.1, dtype)
    for A_, b_ in [(A, b), (A.T, b[:12])]:
        fit = DRIVERS[name](A_, b_, rng=0)
        assert fit.x.dtype == dtype
        assert distance(fit.x, np.linalg.lstsq(double(A_), double(b_))[0]) < 2e-3
        assert backward_error(A_, b_, fit.x) < 10 * eps(dtype)


def test_the_residual_is_that_of_the_rounded_solution():
    A = with_spectrum(500, 8, np.geomspace(1, 1e-5, 8), "f4")
    b = A @ gaussian(8, "f4")
    fit = rn.lstsq(A, b, rng=0)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - double(A) @ fit.x), rel=1e-6)


@drivers
def test_the_rounding_of_the_entries_is_not_taken_for_rank(solve):
    A, b = gaussian((3000, 20), "f4") @ gaussian((20, 40), "f4", 1), gaussian(3000, "f4", 2)
    fit = solve(A, b, rng=0)
    assert fit.rank == 20
    assert distance(fit.x, np.linalg.pinv(double(A), rtol=1e-5) @ b) < 1e-5


@drivers
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_a_tiny_ridge_on_one_hot_blocks(solve, form):
    A, b = one_hot(4000, (12, 5, 3)), gaussian(4000, "f4") + 1
    fit = solve(form(A.astype("f4")), b, mu=1e-6, rng=0)
    assert distance(fit.x, np.linalg.lstsq(A.toarray(), double(b))[0]) < 1e-4


def test_an_operator_that_rounds_inside_stays_in_single_precision():
    A, b = with_spectrum(500, 8, np.ones(5), "f4"), gaussian(500, "f4")
    products = {"matvec": lambda x: A @ x.astype("f4"), "rmatvec": lambda y: A.T @ y.astype("f4")}
    fit = rn.lstsq(LinearOperator(A.shape, dtype="f4", **products), b, rng=0)
    assert fit.rank == 5
    assert distance(fit.x, np.linalg.pinv(double(A), rtol=1e-5) @ b) < 1e-5


@pytest.mark.parametrize("solve", [rn.IterativeLstsq(), rn.LowRankRidge()], ids=["plain", "flat"])
@pytest.mark.parametrize("mu", [1e-6, 1e-3, 10])
def test_iteration_with_a_small_ridge_resolves_two_close_columns(solve, mu):
    A, b = gaussian((3000, 30)), gaussian(3000, "f4", 1)
    A[:, 1] = A[:, 0] + 1e-3 * A[:, 1]
    fit = solve(A := A.astype("f4"), b, mu=mu, rng=0)
    assert fit.x.dtype == np.float32
    assert distance(fit.x, ridge_solution(A, double(b), mu)) < 1e-3


def test_a_factor_that_fits_only_in_single_precision_stays_in_it(monkeypatch):
    A, b, _ = least_squares_problem(400, 50, 1e4, 0.1, "f4")
    monkeypatch.setattr("randnla.core.memory.machine_memory", lambda: 1.5e5)
    assert backward_error(A, b, rn.SPIR()(A, b, rng=0).x) < 10 * eps("f4")


def centred_solution(X, y, alpha, w=None):
    X, y, w = double(X), double(y), np.ones(len(y)) if w is None else double(w)
    C, t = (np.sqrt(w) * (Z - np.average(Z, axis=0, weights=w)).T for Z in (X, y))
    ridge = np.sqrt(alpha) * np.eye(len(C))
    return np.linalg.lstsq(np.vstack([C.T, ridge]), np.pad(t, (0, len(C))))[0]


@pytest.mark.parametrize("model", [LinearRegression(), Ridge(), Ridge(1e-6)], ids=repr)
@pytest.mark.parametrize("gap", [0.1, 0.02, 0.005])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_regressors_keep_close_features_with_a_large_mean(model, gap, weighted):
    Z, w = gaussian((5000, 6)), 1 + np.arange(5000) % 3 if weighted else None
    y = Z[:, 1] + 0.01 * gaussian(5000, seed=1) + 1e9  # which single precision could not hold
    Z[:, 1] = Z[:, 0] + gap * Z[:, 1]
    X = (Z + 1e5).astype("f4")
    model.set_params(random_state=0).fit(X, y, w)
    assert distance(model.coef_, centred_solution(X, y, getattr(model, "alpha", 0), w)) < 1e-3
    assert model.coef_.dtype == model.intercept_.dtype == np.float32


@pytest.mark.parametrize("alpha", [0, 1e-6, 1])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_the_regressors_on_one_hot_blocks(alpha, form):
    X = one_hot(20_000, (20, 7, 4))
    y = (X @ gaussian(31) + gaussian(20_000, seed=1)).astype("f4")
    model = Ridge(alpha, random_state=0) if alpha else LinearRegression(random_state=0)
    coef = model.fit(form(X.astype("f4")), y).coef_
    assert distance(coef, centred_solution(X.toarray(), y, alpha)) < 1e-4
    assert np.max(getattr(model, "n_iter_", 0)) < 100


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize("weighted", [False, True])
def test_centred_indicators_lose_one_dimension_for_each_block(dtype, form, weighted):
    for seed in range(2):
        X, y = one_hot(30_000, (5, 3), seed), gaussian(30_000, dtype, seed)
        X = X[np.argsort(X.indices[::2])] if seed else X  # Sorted rows add up the worst.
        w = 1 + np.arange(30_000) % 3 if weighted else None
        model = LinearRegression(random_state=seed).fit(form(X.astype(dtype)), y, w)
        assert model.rank_ == 6
        truth = centred_solution(X.toarray(), y, 0, w)
        assert distance(model.coef_, truth) < (1e-4 if dtype == "f4" else 1e-11)
