"""The normal equations with dependent columns, and with many right-hand sides."""

import pickle

import numpy as np
import pytest

import randnla as rn
from randnla import estimators
from randnla.leastsquares.drivers.probed import ProbedLstsq
from tests.matrices import (
    backward_error,
    distance,
    double,
    eps,
    gaussian,
    ridge_solution,
    with_spectrum,
)


class Refusal(rn.LeastSquaresSolver):
    def __call__(self, A, b, **options):
        raise AssertionError("it fell back")


ALONE = rn.NormalLstsq(fallback=Refusal())


def with_dependences(m, n, dtype):
    """Two zero columns, a duplicate, and a sum."""
    A = gaussian((m, n), dtype)
    A[:, [0, 7]] = 0
    A[:, 3] = A[:, 9]
    A[:, 4] = A[:, 10] + 2 * A[:, 11]
    return A


def like_images(m, n, dtype="f8", strength=20):
    """Three directions dwarf the rest."""
    return with_spectrum(m, n, np.r_[strength * np.array([9, 2, 1]), np.ones(n - 3)], dtype)


def targets(A, count, noise):
    B = A @ gaussian((A.shape[1], count), A.dtype, 1)
    return B + noise * B.std() * gaussian(B.shape, A.dtype, 2)


@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
@pytest.mark.parametrize("m", [100, 900])  # without a glance, and with one
@pytest.mark.parametrize("is_wide", [False, True])
def test_dependent_columns_get_the_solution_of_least_norm(m, is_wide, dtype):
    A = with_dependences(m, 30, dtype)
    A = A.T if is_wide else A
    b = gaussian(len(A), dtype, 1)
    fit = ALONE(A, b, rng=0)
    assert fit.rank == 26
    assert distance(fit.x, np.linalg.lstsq(double(A), double(b), rcond=1e-6)[0]) < 100 * eps(dtype)


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("mu", [0, 1e-20])
def test_a_column_that_is_nearly_another_keeps_its_rank(gap, mu):
    A, b = gaussian((900, 30)), gaussian(900, seed=1)
    A[:, 3] = A[:, 9] + gap * A[:, 3]
    A *= np.geomspace(1, 1e6, 30)
    fit = ALONE(A, b, mu=mu, rng=0)
    assert fit.rank == 30
    assert backward_error(np.vstack([A, mu**0.5 * np.eye(30)]), np.pad(b, (0, 30)), fit.x) < 1e-15


@pytest.mark.parametrize("sides", [1, 12])
def test_a_column_whose_squares_underflow_is_not_taken_for_zero(sides):
    A, b = gaussian((900, 30)), gaussian((900, sides), seed=1)
    units = np.where(np.arange(30) == 7, 1e-200, 1)
    fit = rn.NormalLstsq()(A * units, b, rng=0)
    assert fit.rank == 30
    assert distance(fit.x * units[:, None], np.linalg.lstsq(A, b)[0]) < 1e-13


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("mu", [0, 0.5])
def test_many_sides_take_one_pass_to_solve_and_one_to_check(mu, dtype):
    A = like_images(1500, 60, dtype)
    B = targets(A, 12, 0.1)
    view = rn.counted(A)
    fit = ALONE(view, B, mu=mu, rng=0)
    assert view.passes < 3.5  # The check is two products.
    T, padded = np.vstack([A, mu**0.5 * np.eye(60)]), np.pad(B, ((0, 60), (0, 0)))
    assert all(backward_error(T, padded[:, j], fit.x[:, j]) < 4 * eps(dtype) for j in (0, 11))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("kind", ["images", "even", "zeros", "dependent", "fading", "graded"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_probed_fit_meets_the_tolerance_in_every_column(kind, noise, dtype):
    A = {
        "images": lambda: like_images(600, 40, dtype),
        "even": lambda: gaussian((600, 40), dtype),
        "zeros": lambda: like_images(600, 40, dtype) * (np.arange(40) % 9 > 0),
        "dependent": lambda: with_dependences(600, 40, dtype),
        "fading": lambda: with_spectrum(600, 40, np.geomspace(1, 1e-5, 40), dtype),
        "graded": lambda: (gaussian((600, 40)) * np.geomspace(1, 1e6, 40)).astype(dtype),
    }[kind]()
    B = targets(A, 12, noise)
    fit = ProbedLstsq(fallback=Refusal())(A, B, rng=0)
    for x, b, residual in zip(fit.x.T, B.T, fit.residual_norm, strict=True):
        assert backward_error(A, b, x) < 10 * eps(dtype)
        assert not noise or residual == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-2)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("strength", [1, 20])
def test_probes_spare_the_residuals_of_a_usual_regression(strength, dtype):
    A = like_images(4000, 200, dtype, strength)
    B = targets(A, 40, 0.3)
    view = rn.counted(A)
    fit = ProbedLstsq()(view, B, mu=0.01, rng=0)
    assert fit.backward_error is None
    assert view.products < 40
    assert distance(fit.x, ridge_solution(double(A), double(B), 0.01)) < 1000 * eps(dtype)


def test_probes_find_the_one_column_that_needs_a_correction():
    A = with_spectrum(600, 40, np.geomspace(1, 1e-3, 40))
    B = np.zeros((600, 12))
    B[:, 5:6] = targets(A, 1, 1e-4)
    fit = ProbedLstsq()(A, B, rng=0)
    assert fit.backward_error is not None
    assert backward_error(A, B[:, 5], fit.x[:, 5]) < 4 * eps(float)


@pytest.mark.parametrize(("of_A", "of_b"), [(1e200, 1), (1e-200, 1e-200), (1, 1e200), (1e90, 1e9)])
def test_a_probed_fit_at_any_scale(of_A, of_b):
    A = like_images(600, 40)
    B = targets(A, 12, 0.3)
    x = ProbedLstsq()(of_A * A, of_b * B, rng=0).x
    assert distance(x * (of_A / of_b), np.linalg.lstsq(A, B)[0]) < 1e-12


def test_a_heavy_row_does_not_hide_the_others_from_a_probed_fit():
    A, B = gaussian((600, 40)), gaussian((600, 12), seed=1)
    heavy = np.vstack([A, 1e20 * np.eye(1, 40)]), np.vstack([B, np.full(12, 1e20)])
    x = ProbedLstsq()(*heavy, rng=0).x
    assert distance(x[1:], np.linalg.lstsq(A[:, 1:], B - A[:, :1])[0]) < 1e-12


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("alpha", [0, 2])
def test_regressors_on_images_with_constant_pixels_and_many_targets(alpha, weighted):
    X = 30 * like_images(1500, 150) + 100
    X[:, ::20] = 255
    Y = targets(X - 100, 14, 0.3) + 1e4
    w = 1 + np.arange(1500) % 3 * weighted
    model = estimators.Ridge(alpha) if alpha else estimators.LinearRegression()
    model.set_params(random_state=0).fit(X, Y, w if weighted else None)
    A, B = (np.sqrt(w)[:, None] * (Z - np.average(Z, axis=0, weights=w)) for Z in (X, Y))
    truth = ridge_solution(A, B, alpha) if alpha else np.linalg.lstsq(A, B, rcond=1e-10)[0]
    if alpha:  # The SVD's own answer can be off by 3e-11, so it gets a step of Newton's method.
        gradient = A.T @ (B - A @ truth) - alpha * truth
        truth += np.linalg.solve(A.T @ A + alpha * np.eye(150), gradient)
    assert distance(model.coef_.T, truth) < 1e-11
    if not alpha:
        assert model.rank_ == 142
        assert distance(model.singular_, np.linalg.svdvals(A)) < 1e-11


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("mean", [1, 7, 1e3])  # The last is taken out before squaring.
@pytest.mark.parametrize("alpha", [1e-3, 1e4])
def test_a_ridge_on_a_wide_table(alpha, mean, dtype):
    X, y = (gaussian((130, 3200)) + mean).astype(dtype), gaussian(130, dtype, 1)
    U, s, Vh = np.linalg.svd(double(X) - double(X).mean(axis=0), full_matrices=False)
    truth = Vh.T @ (s / (s * s + alpha) * (U.T @ (y - double(y).mean())))
    model = estimators.Ridge(alpha, random_state=0).fit(X, y)
    assert distance(model.coef_, truth) < 300 * eps(dtype)


def test_a_fit_reaches_the_user_without_the_factor():
    A, b = gaussian((300, 100)), gaussian(300, seed=1)
    for solve in (rn.lstsq, rn.DirectLstsq(), rn.NormalLstsq().prepare(A)):
        fit = solve(b) if hasattr(solve, "updated") else solve(A, b)
        assert type(fit) is rn.LeastSquaresResult
        assert len(pickle.dumps(fit)) < 2000
