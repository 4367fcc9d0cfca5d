import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from tests.matrices import Counted, gaussian, with_spectrum

N = 150
SPECTRA = {
    "flat": np.linspace(1, 0.9, N),
    "decaying": 1 / np.arange(1, N + 1),
    "stepped": np.r_[np.ones(20), np.full(N - 20, 1e-3)],
    "one spike": np.r_[1, np.full(N - 1, 1e-4)],
}
ESTIMATORS = {
    "Frobenius": (rn.FrobeniusNorm(), 2, 100),
    "spectral": (rn.SpectralNorm(rtol=0.1), np.inf, 30),
    "bound": (rn.SpectralNormBound(probes=2), np.inf, 100),
    "nuclear": (rn.SchattenNorm(rtol=0.03), 1, 30),
    "Schatten 5": (rn.SchattenNorm(p=5, rtol=0.03), 5, 30),
    "Kong–Valiant": (rn.KongValiant(), 4, 50),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_intervals_cover_the_truth(name):
    algorithm, p, seeds = ESTIMATORS[name]
    covered = []
    for i, s in enumerate(SPECTRA.values()):
        A, truth = np.diag(s) * (1j if i % 2 else 1), np.linalg.norm(s, p)
        intervals = [algorithm(A, rng=[i, seed]).interval(0.95) for seed in range(seeds)]
        covered.append(np.mean([low <= truth <= high for low, high in intervals]))
    assert np.mean(covered) >= 0.9
    assert min(covered) >= 0.8


def test_unbiased_powers():
    s = SPECTRA["decaying"][:40] ** 0.5
    for algorithm, p in ((rn.FrobeniusNorm(probes=4), 2), (rn.KongValiant(probes=16), 4)):
        powers = np.array([algorithm(np.diag(s), rng=seed).value ** p for seed in range(300)])
        assert abs(powers.mean() - np.sum(s**p)) < 4 * powers.std() / 300**0.5


def test_the_spectral_norm_finds_a_lone_value():
    A = sp.diags_array(np.r_[1.002, np.linspace(0, 1, 3000)])
    for seed in range(10):
        assert 1.002 / 1.001 <= float(rn.norm(A, 2, rng=seed)) <= 1.002 * (1 + 1e-14)


@pytest.mark.parametrize(
    ("options", "p", "rtol"),
    [
        ({}, 2, 0.1),
        ({"ord": 2}, np.inf, 1e-3),
        ({"ord": "nuc"}, 1, 0.02),
        ({"schatten": 3}, 3, 0.02),
    ],
)
def test_the_function(options, p, rtol, monkeypatch):
    A = with_spectrum(3600, N, s := SPECTRA["decaying"], np.complex128)
    exact = rn.norm(A, **options)
    assert (exact.value, exact.stderr, exact.matvecs) == (pytest.approx(np.linalg.norm(s, p)), 0, 0)
    monkeypatch.setattr("randnla.operators.costs.Size.has_room", lambda *_: False)
    estimate = pickle.loads(pickle.dumps(rn.norm(counted := Counted(A), **options, rng=0)))
    assert float(estimate) == pytest.approx(exact.value, rel=rtol)
    assert estimate.matvecs == sum(width for _, width in counted.log)
    assert 0 < estimate.stderr < rtol * exact.value


def test_bad_requests():
    for options in ({"ord": 1}, {"ord": 2, "schatten": 3}, {"schatten": 0.5}):
        with pytest.raises(ValueError, match=r"ord|schatten"):
            rn.norm(np.eye(2), **options)
    with pytest.raises(ValueError, match="level"):
        rn.norm(np.eye(2)).interval(95)
    with pytest.raises(ValueError, match="even"):
        rn.KongValiant(p=3)
    for algorithm in (rn.SpectralNorm(maxiter=2), rn.SchattenNorm(rtol=1e-6, probes=32, steps=8)):
        with pytest.warns(rn.ConvergenceWarning, match="Raise"):
            assert not algorithm(gaussian((90, 80)), rng=0).converged


def test_leave_one_out_after_power_iteration_is_the_naive_loop():
    A = with_spectrum(60, 40, 1 / np.arange(1, 41), np.complex128)
    AS = A @ rn.Gaussian()(40, 6, rng=0, dtype=complex)
    Y = A @ (A.conj().T @ AS)
    bases = (np.linalg.qr(np.delete(Y, j, 1)).Q for j in range(6))
    missed = [z - Q @ (Q.conj().T @ z) for z, Q in zip(AS.T, bases, strict=True)]
    assert rn.leave_one_out_error(AS, Y).value == pytest.approx(np.linalg.norm(missed))


@pytest.mark.parametrize("name", ["flat", "decaying"])
def test_leave_one_out_is_unbiased_and_its_interval_covers(name):
    A, squares, estimates = np.diag(SPECTRA[name]), [], []
    for seed in range(150):
        estimates.append(rn.leave_one_out_error(AS := A @ rn.Gaussian()(N, 16, rng=seed)))
        Q = np.linalg.qr(AS[:, 1:]).Q
        squares.append(np.sum(A**2) - np.sum((Q.T @ A) ** 2))
    assert np.mean([e.value**2 for e in estimates]) == pytest.approx(np.mean(squares), rel=0.05)
    assert (
        np.mean([e.interval()[0] <= np.mean(squares) ** 0.5 <= e.interval()[1] for e in estimates])
        > 0.9
    )


def test_leave_one_out_sees_an_exact_range():
    assert rn.leave_one_out_error(with_spectrum(50, 40, [2, 1]) @ gaussian((40, 5))).value < 1e-13


def test_a_small_operator_has_an_exact_nuclear_norm():
    s = 1 / np.arange(1, 101)
    estimate = rn.norm(aslinearoperator(rn.testing.with_spectrum(150, 100, s, rng=0)), "nuc")
    assert estimate.matvecs == 100
    assert f"{estimate:.9f}" == f"{s.sum():.9f}"


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "i1"])
def test_one_probe_certifies_the_norm_of_a_large_array(dtype):
    A = np.zeros((900, 600), dtype)
    np.fill_diagonal(A, np.r_[127, np.linspace(126, 1, 599)])
    for seed in range(3):
        estimate = rn.SpectralNorm()(A if seed else A.T, rng=seed)
        low, high = estimate.interval(1 - 1e-6)
        assert low <= 127 <= high <= 1.0013 * low
        assert estimate.matvecs < 8 * 60  # Four probes would take about so many steps.
