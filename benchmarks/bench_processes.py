"""Gaussian processes and kernel principal components."""

import warnings
from functools import partial

import numpy as np
from sklearn import decomposition, gaussian_process
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.harness import Accuracy, case, compare, measure, peak_resident, report
from benchmarks.sparse_problems import flights
from randnla import estimators

_FEATURES = "month", "sched_dep_time", "dep_delay", "distance", "air_time"
_TESTS = 1_000
_COMPONENTS = 20


def _delays(count):
    """Return five standardised features of some flights, and how late those arrived."""
    A, y = flights(factors=("origin",), numbers=_FEATURES)
    rows = np.random.default_rng(0).permutation(len(y))[:count]
    X = A.tocsr()[rows].toarray()
    X = X[:, X.max(axis=0) > 1]  # without the indicators
    return (X - X.mean(axis=0)) / X.std(axis=0), y[rows]


def _regression(module, lengths, X, y, deviations=_TESTS):
    """Fit all but the last flights. Return what is to be judged, and the process's memory."""
    kernel = ConstantKernel() * RBF(lengths) + WhiteKernel()
    model = module.GaussianProcessRegressor(kernel, normalize_y=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of a length scale at its bound
        model.fit(X[:-_TESTS], y[:-_TESTS])
    if deviations == _TESTS:
        mean, std = model.predict(X[-_TESTS:], return_std=True)
    else:
        mean = model.predict(X[-_TESTS:])
        std = model.predict(X[-deviations:], return_std=True)[1]
    return {
        "likelihood": model.log_marginal_likelihood(),
        "radius": getattr(model, "log_marginal_likelihood_error_", 0.0),
        "mean": mean,
        "std": std,
        "bytes": peak_resident(),
    }


def _test_error(y):
    """The claim to be off by at most 11 minutes, for half of the flights."""
    return Accuracy("median miss", lambda out: np.median(np.abs(out["mean"] - y[-_TESTS:])), 11)


def _beside_scikit_learn(lengths):
    X, y = _delays(5_000 + _TESTS)
    accuracy = _test_error(y)
    theirs = partial(_regression, gaussian_process, lengths, X, y)
    peer = measure("scikit-learn", theirs, accuracy, keep=True)
    truth = peer.answer
    claims = (
        accuracy,
        Accuracy("nats lost", lambda out: truth["likelihood"] - out["likelihood"], 1),
        Accuracy("error of std", lambda out: np.abs(out["std"] / truth["std"] - 1).max(), 0.02),
    )
    ours = partial(_regression, estimators, lengths, X, y)
    compare(measure("rn.estimators.GaussianProcessRegressor", ours, *claims), peer, 3)


@case(runs=1)
def process_flights():
    """Fit 5,000 flights with one length scale, and predict 1,000 with standard deviations."""
    _beside_scikit_learn(1.0)


@case(runs=1)
def process_flights_by_feature():
    """The same with a length scale for each of the five features."""
    _beside_scikit_learn(np.ones(len(_FEATURES)))


@case(runs=1)
def process_large():
    """Fit 50,000 flights, whose matrix would take 20 GB. Predict 1,000, and 16 deviations."""
    X, y = _delays(50_000 + _TESTS)
    claims = (
        _test_error(y),
        Accuracy("error of the likelihood", lambda out: out["radius"], 10),
        Accuracy("median std, off 15 by", lambda out: abs(np.median(out["std"]) - 15), 3),
    )
    ours = partial(_regression, estimators, 1.0, X, y, deviations=16)
    timing = measure("rn.estimators.GaussianProcessRegressor", ours, *claims, keep=True)
    report("peak memory of the process in GB", timing.answer["bytes"] / 1e9, at_most=4)


def _components(module, X, **options):
    model = module.KernelPCA(_COMPONENTS, kernel="rbf", random_state=0, **options).fit(X)
    return model.eigenvalues_, model.eigenvectors_, peak_resident()


def _residuals(X, limit):
    """The claim that Kv = λv, to a share of λ, judged on 500 rows of the centred matrix."""

    def residual(answer):
        w, V, _ = answer
        R = rbf_kernel(X[:500], X) @ (V - V.mean(axis=0)) - V[:500] * w
        R -= R.mean(axis=0)  # Centring the rows takes a constant from each column.
        return (np.linalg.norm(R, axis=0) / np.linalg.norm(V[:500] * w, axis=0)).max()

    return Accuracy("residual", residual, limit)


@case(runs=1)
def kernel_pca():
    """20 components of 15,000 flights, and of as many points with 8 Gaussian features."""
    for X in (_delays(15_000)[0], np.random.default_rng(0).standard_normal((15_000, 8))):
        peers = [
            measure(
                f"scikit-learn, {solver}",
                partial(_components, decomposition, X, eigen_solver=solver),
                _residuals(X, limit),
                keep=True,
            )
            for solver, limit in (("arpack", 1e-10), ("randomized", 0.1))
        ]
        truth = peers[0].answer[0]
        values = Accuracy("values", lambda out, w=truth: np.abs(out[0] / w - 1).max(), 1e-9)
        run = partial(_components, estimators, X)
        ours = measure("rn.estimators.KernelPCA", run, _residuals(X, 1e-5), values)
        compare(ours, min(peers, key=lambda timing: timing.seconds), 3)


@case(runs=1)
def kernel_pca_large():
    """20 components of 100,000 flights, whose matrix would take 80 GB."""
    X = _delays(100_000)[0]
    run = partial(_components, estimators, X)
    timing = measure("rn.estimators.KernelPCA", run, _residuals(X, 1e-5), keep=True)
    report("peak memory of the process in GB", timing.answer[2] / 1e9, at_most=2)
