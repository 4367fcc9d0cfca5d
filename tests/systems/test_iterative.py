import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator, gmres, spilu

import randnla as rn
from benchmarks.problems import convection_diffusion
from tests.matrices import distance, gaussian, public_matrix, with_spectrum

GMRES = [rn.RandomizedGMRES(), rn.SketchedGMRES()]
A, B = convection_diffusion(32), np.ones(32**2)


def residual(A, x, b):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("algorithm", GMRES)
def test_about_as_few_steps_as_unrestarted_gmres(algorithm):
    steps = []
    gmres(A, B, rtol=1e-8, restart=500, callback=steps.append, callback_type="pr_norm")
    fit = algorithm(LinearOperator(A.shape, A.__matmul__, dtype=float), B, tol=1e-8, rng=0)
    assert fit.residual_norm / 32 == pytest.approx(residual(A, fit.x, B), rel=1e-3)
    assert residual(A, fit.x, B) <= 1e-8
    assert fit.iterations < 1.6 * len(steps)
    assert algorithm(A, B, x0=fit.x, tol=1e-7, rng=0).iterations == 0


@pytest.mark.parametrize("algorithm", GMRES)
def test_a_preconditioner_and_several_right_hand_sides(algorithm):
    M = LinearOperator(A.shape, spilu(A.tocsc()).solve, dtype=float)
    rhs = gaussian((len(B), 3), complex) * [1, 0, 1e-200]
    fit = algorithm(A, rhs, M=M, rng=0)
    assert fit.iterations <= 90
    for x, truth in zip(fit.x.T, np.linalg.solve(A.toarray(), rhs).T, strict=True):
        assert distance(x, truth) < 1e-13


def test_it_restarts_when_the_basis_degenerates():
    steep = convection_diffusion(32, speed=400)
    fit = rn.SketchedGMRES(truncation=1, restart=500)(steep, B, tol=1e-12, rng=0)
    assert residual(steep, fit.x, B) <= 1e-12


@pytest.mark.parametrize("name", ["complex/young1c", "complex/qc324", "spd/nos4"])
def test_public_matrices(name):
    G = public_matrix(name)
    x = gaussian(G.shape[0])
    assert distance(rn.solve(G, G @ x, rng=0).x, x) < 1e-9


@pytest.mark.parametrize("algorithm", [*GMRES, rn.SketchAndProject(block_size=8)])
def test_a_missed_tolerance_warns(algorithm):
    for G, maxiter in ((A, 3), (sp.diags_array(np.arange(20.0)), 200)):
        with pytest.warns(
            rn.ConvergenceWarning, match="Raise maxiter" if G is A else "singular"
        ) as caught:
            fit = algorithm(G, np.ones(G.shape[0]), tol=1e-6, maxiter=maxiter, rng=0)
        assert not fit.converged
        assert fit.iterations <= maxiter
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore::randnla.ConvergenceWarning")
def test_kaczmarz_keeps_the_rate_of_strohmer_and_vershynin():
    G, x = with_spectrum(80, 6, np.linspace(1, 2, 6)), gaussian(6)
    kaczmarz = rn.SketchAndProject(
        sketch=rn.Sampling(probabilities=np.sum(G**2, axis=1)), block_size=1
    )
    errors = [distance(kaczmarz(G, G @ x, maxiter=30, rng=seed).x, x) ** 2 for seed in range(60)]
    assert (1 - 4 / np.sum(G**2)) ** 30 < np.mean(errors) < (1 - 1 / np.sum(G**2)) ** 30


@pytest.mark.parametrize("sketch", [rn.Sampling(), rn.Gaussian(), rn.SASO()])
def test_projections_find_the_solution_of_least_norm(sketch):
    G, b = gaussian((40, 160), complex), gaussian((40, 2))
    fit = rn.SketchAndProject(sketch=sketch, block_size=10)(G, b, tol=1e-10, rng=0)
    assert distance(fit.x, np.linalg.pinv(G) @ b) < 1e-9


@pytest.mark.parametrize("kind", [rn.SketchedGMRES, rn.RandomizedGMRES])
def test_slow_cycles_gain_as_much_as_classical_ones(kind):
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(400, 400)).tocsr()
    b = np.ones(400)
    classical = scipy.sparse.linalg.gmres(A, b, restart=20, maxiter=50)[0]
    with pytest.warns(rn.ConvergenceWarning, match="Raise maxiter"):
        fit = kind(restart=20)(A, b, maxiter=1000, rng=0)
    assert fit.residual_norm <= 1.1 * np.linalg.norm(b - A @ classical) < 0.8 * np.linalg.norm(b)
