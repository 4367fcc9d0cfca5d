"""`Chebyshev` as a solver of semidefinite systems."""

import numpy as np
import pytest

import randnla as rn
from tests.matrices import distance, gaussian, hermitian


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(
    "driver",
    [
        rn.NystromPCG(solver=rn.Chebyshev()),
        rn.NystromPCG(solver=rn.Chebyshev(), rank=20),
        rn.PreconditionedPSD(solver=rn.Chebyshev()),
    ],
    ids=["Nyström", "low rank", "Jacobi"],
)
def test_it_solves_for_a_driver(driver, dtype):
    G, H = hermitian(150, 0.9 ** np.arange(150), dtype), gaussian((150, 3), dtype)
    H[:, 1] = 0
    fit = driver(G, H, mu=0.01, rng=0)
    exact = np.linalg.solve(G.astype(complex) + 0.01 * np.eye(150), H)
    assert (fit.converged, fit.x.dtype) == (True, dtype)
    assert distance(fit.x, exact) < 500 * np.finfo(dtype).eps


@pytest.mark.parametrize("cond", [10, 1e3])
def test_its_steps_go_with_the_root_of_the_condition_number(cond):
    G, h = hermitian(200, np.linspace(1, cond, 200)), gaussian(200)
    iterate = rn.Chebyshev()(G, h, M=None, tol=1e-10, maxiter=5000)
    assert distance(G @ iterate.x, h) <= 1e-10
    assert iterate.iterations < 2 * np.sqrt(cond) / 2 * np.log(2e10)


@pytest.mark.parametrize("bounds", [(1, 3), (8, 9), (1e-3, 2e-3), (50, 90)])
def test_wrong_bounds_are_widened(bounds):
    G, h = hermitian(60, np.linspace(1, 9, 60)), gaussian(60)
    operator = rn.as_operator(G)
    operator.singular_bounds = bounds
    iterate = rn.Chebyshev()(operator, h, M=None, tol=1e-12, maxiter=400)
    assert distance(G @ iterate.x, h) <= 1e-12


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scales_of_the_matrix_and_the_preconditioner_do_not_matter(scale):
    G, h = hermitian(40, np.linspace(1, 9, 40)), gaussian(40)
    iterate = rn.Chebyshev()(scale * G, h, M=scale * np.eye(40), tol=1e-12, maxiter=200)
    assert distance(G @ (scale * iterate.x), h) <= 1e-12


def test_a_singular_matrix_and_an_indefinite_one():
    G, h = hermitian(40, np.linspace(1, 9, 15)), gaussian(40)
    x = rn.Chebyshev()(G, G @ h, M=None, tol=1e-12, maxiter=200).x
    assert distance(x, np.linalg.pinv(G, rtol=1e-8) @ G @ h) < 1e-10
    with pytest.warns(rn.ConvergenceWarning):
        assert np.isfinite(rn.Chebyshev()(G, h, M=None, tol=1e-12, maxiter=200).x).all()
    for spectrum in (np.linspace(-1, 9, 40), np.linspace(-9, -1, 40)):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            rn.Chebyshev()(hermitian(40, spectrum), h, M=None, tol=1e-12, maxiter=200)


def test_a_path_runs_the_solver_that_it_was_given():
    G, h, events = hermitian(100, 0.8 ** np.arange(100)), gaussian(100), []
    with rn.monitor(events.append):
        fits = rn.NystromPCG(solver=rn.Chebyshev()).path(G, h, [1, 0.01], rng=0)
    steps = [event for event in events if (event.name, event.kind) == ("Chebyshev", "step")]
    assert len(steps) == sum(fit.iterations for fit in fits) > 0
    assert distance(G @ fits[1].x + 0.01 * fits[1].x, h) < 1e-13
