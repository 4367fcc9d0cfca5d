"""What a monitor is shown of a solve: the user's own x, at every step."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, lsqr

import randnla as rn
from randnla.leastsquares.factoring import mixed_precision
from randnla.operators.storage.dense import DenseOperator
from tests.matrices import distance, gaussian, hermitian, with_spectrum

A = 1e9 * with_spectrum(300, 20, np.geomspace(1, 1e-2, 20))
B = 1e-7 * gaussian((300, 2), seed=1)
b, c = B[:, 0], gaussian(20, seed=2)
GRADED = gaussian((300, 20)) * np.logspace(0, 5, 20)
SPARSE = sp.random_array((300, 60), density=0.05, rng=0).tocsr()
DEPENDENT = sp.hstack([SPARSE, SPARSE[:, :2] + SPARSE[:, 2:4]]).tocsr()
G = 1e6 * hermitian(80, np.geomspace(1, 1e-2, 80))
H = gaussian((80, 3), seed=3)
h = H[:, 0]
SCALES = np.logspace(-5, 5, 80)
RING = sp.csr_array(2 * np.eye(80) - np.roll(np.eye(80), 1, 0) - np.roll(np.eye(80), -1, 0))
SQUARE = 1e3 * (np.eye(80) + gaussian((80, 80)) / 20)
KERNEL = rn.KernelMatrix(gaussian((600, 2)), kernel=rn.RBF())
WITH_EMPTY = sp.block_diag([sp.csr_array(SQUARE * (abs(SQUARE) > 100)), sp.csr_array((1, 1))])


class Descent(rn.IterativeSolver):
    """Steepest descent, as a user would write it."""

    @rn.observed
    def __call__(self, F, g, *, x0=None, tol, maxiter):
        x, steps = np.zeros(F.shape[1]), 0
        while steps < min(maxiter, 60) and (s := F.H @ (g - F @ x)).any():
            x += (s @ s) / np.linalg.norm(F @ s) ** 2 * s
            steps += 1
            rn.report(iterate=x)
        return rn.Iterate(x=x, iterations=steps, converged=True)


RUNS = {
    "SPIR": partial(rn.SPIR(), A, b),
    "SPIR, two sides and a ridge": partial(rn.SPIR(), A, B, mu=1e14),
    "SPIR, warm": partial(rn.SPIR(), A, b, x0=1.0001 * np.linalg.lstsq(A, b)[0]),
    "SPIR, wide": partial(rn.SPIR(), A.T, c),
    "SPIR, wide with a ridge": partial(rn.SPIR(), A.T, c, mu=1e14),
    "SPIR, single": partial(rn.SPIR(), A.astype("f4"), b.astype("f4")),
    "SPIR, complex": partial(rn.SPIR(), A, B @ [1, 1j]),
    "SPIR, a user's solver": partial(rn.SPIR(solver=Descent(), sampling_factor=10), A, b),
    "SPO1": partial(rn.SPO1(), A, b),
    "IterativeLstsq": partial(rn.IterativeLstsq(), A, B, x0=np.full((20, 2), 1e-17)),
    "IterativeLstsq, graded": partial(rn.IterativeLstsq(), GRADED, b),
    "SparseLstsq": partial(rn.SparseLstsq(), SPARSE, b),
    "SparseLstsq, dependent": partial(rn.SparseLstsq(), DEPENDENT, B),
    "SparseLstsq, limited": partial(rn.SparseLstsq(), DEPENDENT, b, maxiter=500),
    "SparseLstsq, wide": partial(rn.SparseLstsq(), SPARSE.T, h[:60]),
    "NormalLstsq": partial(rn.NormalLstsq(), A, b),
    "LowRankRidge": partial(rn.LowRankRidge(rank=8), A, b, mu=1e16),
    "LowRankRidge, by QB2": partial(rn.LowRankRidge(svd=rn.QBSVD(qb=rn.QB2())), A, b, mu=1e16),
    "LowRankRidge, with c": partial(rn.LowRankRidge(rank=8), A, b, c, mu=1e16),
    "SPS2": partial(rn.SPS2(), A, b, c),
    "SPS2, wide": partial(rn.SPS2(), A.T, 1e-9 * c, b, mu=1e16),
    "SaddlePCG": partial(rn.SaddlePCG(), A, b, c, mu=1e14),
    "NystromPCG": partial(rn.NystromPCG(rank=10), G, H, mu=1.0),
    "NystromPCG, graded": partial(rn.NystromPCG(rank=9), G * np.outer(SCALES, SCALES), h, mu=0),
    "NystromPCG, Chebyshev": partial(rn.NystromPCG(solver=rn.Chebyshev()), G, h, mu=1e5),
    "PreconditionedPSD": partial(rn.PreconditionedPSD(), G, h, mu=1.0, x0=np.linalg.solve(G, h)),
    "PreconditionedPSD, a graph": partial(rn.PreconditionedPSD(), RING, RING @ H, mu=0),
    "KRILL": partial(rn.KRILL(rank=12), KERNEL, gaussian((600, 2)), mu=0.1),
    "NystromSketchAndSolve": partial(rn.NystromSketchAndSolve(rank=10), G, h, mu=1e5),
    "RandomizedGMRES": partial(rn.RandomizedGMRES(restart=10), SQUARE, H),
    "SketchedGMRES": partial(rn.SketchedGMRES(restart=10), SQUARE * SCALES[:, None], h),
    "SketchedGMRES, by SPIR": partial(rn.SketchedGMRES(restart=10, lstsq=rn.SPIR()), SQUARE, h),
    "SketchAndProject": partial(rn.SketchAndProject(), SQUARE, H, tol=1e-6),
    "lstsq": partial(rn.lstsq, aslinearoperator(A), b),
    "lstsq, empty lines": partial(rn.lstsq, WITH_EMPTY.tocsr(), b[:81]),
    "saddle": partial(rn.saddle, A, b, c),
    "solve": partial(rn.solve, aslinearoperator(SQUARE), h, M=np.eye(80)),
    "solve_psd": partial(rn.solve_psd, G, h, M=np.eye(80)),
}


def watched(run):
    events = []
    with rn.monitor(events.append, iterates=True):
        result = run(rng=0)
    return result, [event for event in events if event.kind == "step"]


@pytest.mark.parametrize("name", RUNS)
def test_every_step_carries_the_users_solution_and_the_last_its_error(name):
    fit, steps = watched(RUNS[name])
    assert np.array_equal(fit.x, RUNS[name](rng=0).x)
    assert {(step.iterate.shape, step.iterate.dtype) for step in steps} == {
        (fit.x.shape, fit.x.dtype)
    }
    assert np.array_equal(steps[-1].iterate, fit.x)
    if "a graph" not in name:  # There, each column takes its own steps.
        assert len(steps) > fit.iterations

    # The solver's own last step is that solution already, and those before it lead there.
    seen = DEPENDENT if "dependent" in name else np.eye(len(fit.x))  # Its null space is found late.
    errors = [distance(seen @ step.iterate, seen @ fit.x) for step in steps]
    if fit.iterations:
        assert errors[-2] < 1e3 * np.finfo(fit.x.dtype).eps
        assert errors[0] > errors[-2]
        assert max(errors) < 10

    if hasattr(fit, "backward_error"):
        assert steps[-1].error == np.max(fit.backward_error)
    elif fit.residual_norm is not None:
        sides = np.linalg.norm(RUNS[name].args[1], axis=0)
        assert steps[-1].error == pytest.approx(np.max(fit.residual_norm / sides), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "name", ["SPIR", "NystromPCG", "KRILL", "RandomizedGMRES", "SketchedGMRES, by SPIR"]
)
def test_an_iterate_is_what_stopping_there_would_give(name):
    steps = [step for step in watched(RUNS[name])[1] if step.iterate.any()]
    with pytest.warns(rn.ConvergenceWarning), rn.monitor(lambda event: event.step == 3):
        stopped = RUNS[name](rng=0)
    assert distance(steps[2].iterate, stopped.x) < 1e-10


def test_the_iterates_of_plain_iteration_are_scipys():
    steps = watched(partial(rn.IterativeLstsq(), A, b))[1]
    for k in range(1, 6):
        assert distance(steps[k - 1].iterate, lsqr(A, b, atol=0, btol=0, iter_lim=k)[0]) < 1e-12


def test_the_stages_on_a_copy_in_single_precision_add_up(monkeypatch):
    copies = []

    def single_copy(data, _):
        copies.append(DenseOperator(data.toarray().astype("f4").astype(float)))
        return copies[-1]

    monkeypatch.setattr(mixed_precision, "single_copy", single_copy)
    fit, steps = watched(partial(rn.SPIR(mixed_precision=True), A, b))
    errors = np.array([distance(A @ step.iterate, A @ fit.x) for step in steps])
    assert copies
    assert (errors[1:] < 2 * errors[:-1] + 1e-13).all()


def test_a_path_shows_a_column_for_each_side_and_penalty():
    fits, steps = watched(partial(rn.RidgePath(), A, B, [1e14, 1e15, 1e16]))
    assert distance(steps[-1].iterate, np.hstack([fit.x for fit in fits])) < 1e-13


def test_an_iterate_of_some_other_problem_is_not_shown_as_the_solution():
    class Curious(rn.LSQR):
        def __call__(self, F, g, **options):
            rn.QB2(block_size=2)(F, 4, rng=0)
            rn.report(iterate=np.full(F.shape[1], np.nan))
            return super().__call__(F, g, **options)

    steps = watched(partial(rn.SPO1(solver=Curious()), A, b))[1]
    assert {step.name for step in steps if step.iterate is not None} == {"Curious", "SPO1"}
    assert all(np.isfinite(step.iterate).all() for step in steps if step.iterate is not None)


def test_iterates_are_made_only_for_one_who_wants_them():
    plain, watching = rn.counted(A.T), rn.counted(A.T)
    rn.SPIR()(plain, c, rng=0)
    with rn.monitor(lambda event: None):
        rn.SPIR()(watching, c, rng=0)
    assert watching.products == plain.products


def test_refinement_goes_on_where_a_cold_start_stalls():
    X, y, x = rn.testing.least_squares_problem(2000, 50, cond=1e10, residual=1e-10, rng=0)
    least = {}
    for solver in (rn.SPO1(), rn.SPIR()):
        with warnings.catch_warnings(action="error"), rn.literal():
            steps = watched(partial(solver, X, y, x0=np.zeros(50), tol=0, maxiter=100))[1]
        assert len(steps) == 100
        least[type(solver)] = distance(steps[-1].iterate, x)
    assert least[rn.SPIR] < 30 * distance(np.linalg.lstsq(X, y, rcond=0)[0], x)
    assert least[rn.SPO1] > 100 * least[rn.SPIR]
