import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randnla as rn
from randnla.traces import exchangeable
from tests.effort import every
from tests.matrices import Counted, distance, gaussian, hermitian

N, MATVECS = 100, 24
SPECTRA = {
    "flat": np.linspace(3, 1, N),
    "decaying": np.arange(1.0, N + 1) ** -2,
    "fast decaying": 0.6 ** np.arange(N),
    "stepped at the number of probes": np.r_[
        np.ones(MATVECS // 2), np.full(N - MATVECS // 2, 1e-3)
    ],
}
TRACES = [
    rn.GirardHutchinson(),
    rn.HutchPP(),
    rn.AdaptiveHutchPP(),
    rn.CompressAndTrace(),
    rn.XTrace(),
    rn.XNysTrace(),
]
ESTIMATORS = [*TRACES, rn.HutchinsonDiag(), rn.XDiag()]


def name_of(algorithm):
    return type(algorithm).__name__


def truth(algorithm, A):
    return (
        np.trace(A)
        if algorithm in TRACES or name_of(algorithm) == "GirardHutchinson"
        else A.diagonal()
    )


def assert_calibrated(estimates, truth):
    """The 95% interval holds the truth 90% of the time, and is at most 3 times too wide."""
    low, high = np.swapaxes([estimate.interval() for estimate in estimates], 0, 1)
    errors = np.abs([estimate.value - truth for estimate in estimates])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    assert np.median(high - low) / 2 <= 3 * np.quantile(errors, 0.95)


CASES = [(algorithm, name) for algorithm in ESTIMATORS for name in SPECTRA]


@pytest.mark.parametrize(
    ("algorithm", "name"),
    every(5, CASES, 4) + CASES[-1:],
    ids=lambda x: x if isinstance(x, str) else name_of(x),
)
def test_intervals_over_200_seeds(algorithm, name):
    A = hermitian(N, SPECTRA[name])
    assert_calibrated(
        [algorithm(A, matvecs=MATVECS, rng=seed) for seed in range(200)], truth(algorithm, A)
    )


@pytest.mark.parametrize(
    "algorithm",
    [rn.GirardHutchinson(distribution="gaussian"), rn.HutchPP(), rn.XTrace(), rn.XDiag()],
    ids=name_of,
)
def test_unbiased_on_a_complex_matrix_that_is_not_hermitian(algorithm):
    A = gaussian((30, 30), complex) * 0.8 ** np.arange(30)
    values = np.array([algorithm(A, matvecs=12, rng=seed).value for seed in range(150)])
    assert (
        np.abs(values.mean(axis=0) - truth(algorithm, A)) < 4 * values.std(axis=0) / 150**0.5
    ).all()


@pytest.mark.parametrize(
    ("algorithm", "rate"), [(rn.GirardHutchinson(), 0.5), (rn.HutchPP(), 1), (rn.XTrace(), 1)]
)
def test_rates(algorithm, rate):
    A = hermitian(400, 1 / np.arange(1.0, 401))
    few, many = (
        np.std([algorithm(A, matvecs=m, rng=seed).value for seed in range(160)]) for m in (12, 96)
    )
    assert 0.8 * rate < np.log(few / many) / np.log(8) < 1.5 * rate


def test_leave_one_out_formulas_are_their_loops():
    A, Omega = gaussian((20, 20), complex), np.sign(gaussian((20, 5), seed=1)).astype(complex)
    Q, traces, diagonals = np.linalg.qr(Y := A @ Omega).Q, [], []
    for i, omega in enumerate(Omega.T):
        P = (Q_i := np.linalg.qr(np.delete(Y, i, 1)).Q) @ Q_i.conj().T
        u = omega - P @ omega
        traces.append(np.trace(P @ A) + 16 * np.vdot(u, A @ u) / np.vdot(u, u))
        diagonals.append((P @ A).diagonal() + omega * (Y[:, i] - P @ Y[:, i]))
    assert distance(exchangeable.xtrace_samples(Omega, Y, Q, A @ Q)[0], np.array(traces)) < 1e-13
    assert (
        distance(exchangeable.xdiag_samples(Omega, Y, Q, A.conj().T @ Q), np.transpose(diagonals))
        < 1e-13
    )


def test_xnystrace_is_its_loop(monkeypatch):
    A, Omega, samples = (
        hermitian(20, 0.8 ** np.arange(20), complex),
        gaussian((20, 5), complex, 1),
        [],
    )
    monkeypatch.setattr(exchangeable, "draw_probes", lambda *_: Omega)
    for i, omega in enumerate(Omega.T):
        S = np.delete(Omega, i, 1)
        nystrom = A @ S @ np.linalg.solve(S.conj().T @ A @ S, S.conj().T @ A)
        u = omega - S @ np.linalg.lstsq(S, omega)[0]
        samples.append(np.trace(nystrom) + 16 * np.vdot(u, (A - nystrom) @ u) / np.vdot(u, u))
    assert rn.XNysTrace()(A, matvecs=5).value == pytest.approx(np.mean(samples).real, rel=1e-12)


@given(
    st.sampled_from(ESTIMATORS),
    st.integers(1, 90),
    st.integers(8, 200),
    st.sampled_from([None, 0.3, 1e-9]),
)
@pytest.mark.filterwarnings("ignore::randnla.ConvergenceWarning")
def test_the_budget_is_kept_and_counted(algorithm, n, matvecs, tol):
    A = Counted(dense := hermitian(n, 1 / np.arange(1.0, n + 1)))
    estimate = algorithm(A, matvecs=matvecs, tol=tol, rng=n)
    assert estimate.matvecs == sum(width for _, width in A.log) <= matvecs
    if tol is None and matvecs >= n:
        assert distance(estimate.value, truth(algorithm, dense)) < 1e-14


@pytest.mark.parametrize("algorithm", ESTIMATORS, ids=name_of)
def test_tolerances(algorithm):
    A = hermitian(300, 0.7 ** np.arange(300) + (0 if algorithm in TRACES[3:] else 1))
    estimate = algorithm(A, tol=0.05, rng=0)
    assert distance(estimate.value, truth(algorithm, A)) < 0.05
    assert estimate.matvecs < 300
    assert distance(algorithm(A, tol=1e-12, rng=0).value, truth(algorithm, A)) < 1e-12
    with pytest.warns(rn.ConvergenceWarning, match="Raise matvecs"):
        assert not algorithm(A, matvecs=20, tol=1e-9, rng=0).converged


def test_adaptive_hutchpp_follows_the_better_of_its_parents():
    for w in (np.linspace(3, 1, 300), 0.8 ** np.arange(300)):
        A = hermitian(300, w)
        plain, fixed, adaptive = (
            np.mean([alg(A, matvecs=90, rng=s).stderr for s in range(8)]) for alg in TRACES[:3]
        )
        assert adaptive < 1.3 * min(plain, fixed)


@pytest.mark.parametrize("psd", [False, True])
def test_defaults_get_a_multiple_of_the_identity_exactly(psd):
    A = aslinearoperator(3 * np.eye(1001))
    assert float(rn.trace(A, psd=psd, rng=0)) == pytest.approx(3003, rel=1e-13)
    assert float(rn.trace(A, np.exp, psd=psd, rng=0)) == pytest.approx(1001 * np.exp(3), rel=1e-13)
    assert float(rn.logdet(A, psd=psd, rng=0)) == pytest.approx(1001 * np.log(3), rel=1e-13)
    assert distance(rn.diag(A, psd=psd, rng=0).value, np.full(1001, 3)) < 1e-14
    assert distance(rn.diag(A, np.sqrt, psd=psd, rng=0).value, np.full(1001, 3**0.5)) < 1e-14


@pytest.mark.parametrize("function", [rn.trace, rn.diag])
@pytest.mark.parametrize("f", [None, np.exp])
def test_psd_is_checked(function, f):
    for A in (-np.eye(600), aslinearoperator(hermitian(600, [2, -1]))):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            function(A, f, psd=True, rng=0)
