"""Intervals for a function that is singular where a few eigenvalues lie."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import randnla as rn
from randnla.traces import slq
from randnla.traces.singularities import singularities, tolerant
from tests.effort import THOROUGH, every
from tests.matrices import distance, public_matrix
from tests.traces.spectra import grid, holds, rotated

GRID, W = grid(36, 1e-9)
BULK = np.linspace(1e-3, 2, 1200)
HARD = {
    "1/x": (GRID, W, np.reciprocal),
    "a root": (GRID, W, lambda x: x**-0.5),
    "a pole that is not at 0": (GRID + 3 * sp.eye_array(len(W)), W + 3, lambda x: 1 / (x - 3)),
    "the upper end": (-GRID, -W, lambda x: (-x) ** -0.5),
    "log": (rotated(w := np.r_[np.full(30, 1e-12), BULK]), w, np.log),
    "inside": (rotated(w := np.r_[1e-9, 0.05 + BULK, -0.05 - BULK]), w, np.reciprocal),
    "just negative": (rotated(w := np.r_[-1e-9, BULK]), w, np.reciprocal),
    "steep": (GRID, W, lambda x: 1 / (x * x + 1e-12)),
}


@pytest.mark.parametrize(
    ("name", "algorithm", "matvecs"),
    every(
        3,
        [
            (name, *how)
            for name in HARD
            for how in [
                (rn.SLQ(), 100),
                (rn.SLQ(), 600),
                (rn.DeflatedSLQ(rank=2), 300),
                (rn.trace, 300),
            ]
        ],
    ),
)
def test_a_small_budget_covers_what_it_cannot_see(name, algorithm, matvecs):
    (A, w, f), seeds = HARD[name], range(20 if THOROUGH else 2)
    for seed in seeds:
        assert holds(algorithm(A, f, matvecs=matvecs, rng=seed), f(w).sum())


def test_the_depth_grows_until_the_eigenvalue_is_found():
    A = rotated(w := np.r_[1e-8, np.linspace(0.05, 2, 4200)])
    estimate, truth = rn.SLQ()(A, np.reciprocal, rng=0), np.sum(1 / w)
    assert holds(estimate, truth)
    assert np.ptp(estimate.interval()) < 3 * truth


def test_a_dominant_eigenvalue_that_the_probes_weigh_lightly():
    A = rotated(w := np.r_[1e-6, np.ones(79)])
    algorithm = rn.SLQ(probes=4, steps=2, distribution="gaussian")
    estimates = [algorithm(A, np.reciprocal, rng=seed) for seed in range(300)]
    assert min(e.interval()[1] for e in estimates) > np.sum(1 / w) > 10 * min(map(float, estimates))


def test_an_unbounded_interval_says_why(monkeypatch):
    estimate = rn.trace(GRID, lambda x: x**-0.5, matvecs=200, rng=0)
    low, high = estimate.interval()
    assert -np.inf < low < high == np.inf
    assert "pole" in repr(estimate)
    with pytest.warns(rn.ConvergenceWarning, match="pole"):
        assert not rn.trace(GRID, np.reciprocal, matvecs=200, tol=0.5, rng=0).converged
    monkeypatch.setattr(slq, "_MOST_STEPS", 12)
    with pytest.warns(rn.ConvergenceWarning, match="pole"):
        assert not rn.SLQ()(GRID, np.reciprocal, rng=0).converged


@pytest.mark.parametrize("f", [np.log, np.reciprocal, np.sqrt])
def test_a_spectrum_that_is_clear_of_the_singularity_pays_nothing(f):
    A, w = grid(70, 1.0)
    estimate = rn.SLQ()(A, f, rng=0)
    assert holds(estimate, f(w).sum())
    assert estimate.matvecs <= 32 * 12
    assert np.ptp(estimate.interval()) < 5 * estimate.stderr  # Student's t alone gives 4.1.


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", every(2, ["494_bus", "1138_bus"]))
def test_public_matrices(name, dtype):
    A = public_matrix(f"spd/{name}").astype(dtype)
    w = np.linalg.eigvalsh(A.toarray().astype(float))
    for f in (np.reciprocal, np.log):
        assert holds(rn.SLQ()(A, f, matvecs=300, rng=0), f(w).sum())
    assert float(rn.SLQ()(A, np.log, tol=1e-4, rng=0)) == pytest.approx(np.log(w).sum(), rel=1e-4)


@pytest.mark.parametrize("psd", [False, True])
def test_diagonals_and_products(psd):
    w = np.r_[1e-9, np.linspace(0.02, 2, 1099)]
    A, x = sp.diags_array(w), np.ones(len(w))
    assert holds(rn.diag(A, np.reciprocal, matvecs=100, psd=psd, rng=0), 1 / w)
    assert distance(rn.matrix_function(A, np.reciprocal, tol=0.1) @ x, x / w) < 0.1


@settings(max_examples=30)
@given(
    place=st.floats(-0.999, 0.999),
    shape=st.sampled_from([np.reciprocal, np.log, np.sqrt, np.sign, lambda x: np.log(abs(x))]),
)
def test_a_singularity_is_found_wherever_it_is(place, shape):
    with np.errstate(all="ignore"):
        found = singularities(lambda x: np.cos(9 * x) + shape(x - place), -1, 1, 1e-15)
        assert not singularities(lambda x: np.cos(9 * x) + np.exp(x - place), -1, 1, 1e-15)
    assert found
    assert found == pytest.approx([place] * len(found), abs=1e-11)


def test_a_function_that_raises_outside_its_domain():
    def f(x):
        if (abs(x) > 2).any():
            raise ValueError
        return x

    np.testing.assert_array_equal(
        tolerant(f, 0)(np.r_[3.0, -1, -5, 2, 0]), [np.nan, -1, np.nan, 2, 0]
    )
