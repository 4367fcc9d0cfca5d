"""What each function promises, judged against LAPACK.

The matrices are small, so most are given as operators: an array would go straight to LAPACK.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator as implicit

import randnla as rn
from tests.matrices import backward_error, distance, eps, gaussian, orthogonality_loss

EPS = eps(float)


class Promise(NamedTuple):
    """`prepare` takes an input, and returns a test of one seed. `chance` is that of a miss.

    It runs on one seed in `cost`, and must reach the routes named for `dense` and `sparse` input.
    """

    prepare: Callable
    chance: float
    cost: int = 1
    dense: str | None = ""
    sparse: str | None = ""


PROMISES = {}


def promise(name, chance=0.0):
    def register(prepare):
        PROMISES[name] = Promise(prepare, chance)
        return prepare

    return register


def _unit(A):
    return A / np.abs(A).max()


def _is_stable(A, b, x, mu=0.0):
    size = np.abs(A).max()
    if mu:
        A, b = np.vstack([A, mu**0.5 * np.eye(len(x))]), np.r_[b, 0 * x]
    return backward_error(A / size, b, x * size) <= 10 * EPS


@promise("lstsq")
def _(kind):
    A, b = kind.tall(400, 30), gaussian(400, seed=1)
    return lambda seed: _is_stable(A, b, rn.lstsq(implicit(A), b, rng=seed).x)


@promise("saddle")
def _(kind):
    """With c = Aᴴb and twice b, x is the least-squares solution, but for the rounding of c."""
    A, b = kind.tall(400, 30), gaussian(400, seed=1)
    mu = 1e-8 * np.abs(A).max() ** 2

    def holds(seed):
        x, y = rn.saddle(implicit(A), 2 * b, A.T @ b, mu=mu, rng=seed)
        size = np.linalg.norm(_unit(A)) * np.abs(A).max()
        room = 20 * EPS * size * (2 * np.linalg.norm(b) + size * np.linalg.norm(x))
        return np.linalg.norm(A.T @ y - mu * x - A.T @ b) <= room

    return holds


@promise("ridge_path")
def _(kind):
    A, b = kind.tall(400, 30), gaussian(400, seed=1)
    mus = np.abs(A).max() ** 2 * np.array([1e-14, 1e-2])

    def holds(seed):
        path = rn.ridge_path(implicit(A), b, mus, rng=seed)
        return all(_is_stable(A, b, x, mu) for x, mu in zip(path.x, mus, strict=True))

    return holds


def _are_certified(values, truth, rtol=1e-3):
    truth, rounding = truth[: len(values)], 32 * EPS * np.abs(truth).max()
    return bool((np.abs(values - truth) <= np.maximum(rtol * np.abs(truth), rounding)).all())


def _are_small(residuals, truth):
    spread = truth[0] - truth[residuals.shape[1]]
    largest = np.linalg.norm(residuals / truth[0], axis=0).max()
    return bool(largest <= max(1e-4 * spread / truth[0], 32 * EPS))


@promise("svd")
def _(kind):
    truth = np.linalg.svdvals(A := kind.tall(150, 90))

    def holds(seed):
        U, s, Vh = rn.svd(implicit(A), 1 + seed % 16, rng=seed)
        return _are_certified(s, truth) and _are_small(A.T @ U - Vh.T * s, truth)

    return holds


@promise("eigh")
def _(kind):
    truth = np.linalg.eigvalsh(A := kind.definite(100))[::-1]

    def holds(seed):
        w, V = rn.eigh(implicit(A), 1 + seed % 16, rng=seed)
        return _are_certified(w, truth) and _are_small(A @ V - V * w, truth)

    return holds


@promise("pca")
def _(kind):
    A = kind.tall(150, 90)
    truth = np.linalg.svdvals(A - A.mean(axis=0))

    def holds(seed):
        variances = rn.pca(implicit(A), 1 + seed % 12, rng=seed).explained_variance
        return _are_certified(np.sqrt(149 * variances), truth)

    return holds


def _to_a_tolerance(function):
    def prepare(kind):
        A = kind.tall(100, 60)

        def holds(seed):
            tol = (0.5, 0.1, 1e-5)[seed % 3]
            return distance(function(implicit(A), tol=tol, rng=seed).toarray(), A) <= tol

        return holds

    return prepare


for _function in (rn.svd, rn.column_id, rn.row_id, rn.cur):
    promise(f"{_function.__name__}, to tol")(_to_a_tolerance(_function))


@promise("numerical_rank")
def _(kind):
    s = np.linalg.svdvals(A := kind.tall(100, 60))
    tols = np.sqrt(s[[0, 11, 23]] * s[[1, 12, 24]]) / s[0] * 1.0001

    def holds(seed):
        tol = tols[seed % 3]
        return rn.numerical_rank(implicit(A), tol=tol, rng=seed) == np.sum(s > tol * s[0])

    return holds


@promise("norm, 2")
def _(kind):
    truth = np.linalg.svdvals(A := kind.tall(150, 90))
    return lambda seed: _are_certified(np.array([rn.norm(implicit(A), 2, rng=seed).value]), truth)


def _covers(estimate, truth):
    low, high = estimate.interval(0.95)
    return bool(low <= truth <= high)


@promise("norm, fro", chance=0.05)
def _(kind):
    truth = np.linalg.norm(A := kind.tall(200, 150))
    return lambda seed: _covers(rn.norm(implicit(A), rng=seed), truth)


@promise("leverage_scores", chance=1e-4)
def _(kind):
    A = kind.tall(6000, 26)
    truth = np.sum(np.linalg.qr(_unit(A)).Q ** 2, axis=1)

    def holds(seed):
        errors = np.abs(rn.leverage_scores(implicit(A), rtol=0.7, rng=seed) - truth)
        return bool((errors <= 0.7 * truth).all())

    return holds


@promise("qr")
def _(kind):
    """This is the least that the randomized methods take; half of the seeds pivot."""
    A = kind.tall(2**14, 32)

    def holds(seed):
        Q, R, *J = rn.qr(A, pivoting=bool(seed % 2), rng=seed)
        residual = distance(Q @ R, A[:, J[0]] if J else A)
        return max(residual, orthogonality_loss(Q)) <= 100 * EPS

    return holds


@promise("utv, by RandUTV")
def _(kind):
    """The function itself takes this only from order 1,500 on."""
    A = kind.tall(60, 50)

    def holds(seed):
        U, T, Vh = rn.RandUTV(block_size=16)(A, rng=seed)
        return max(distance(U @ T @ Vh, A), *map(orthogonality_loss, (U, Vh.T))) <= 100 * EPS

    return holds


def _solves(A, b, x):
    size = np.linalg.norm(A, 2)
    return np.linalg.norm(b - A @ x) <= 32 * EPS * (np.linalg.norm(b) + size * np.linalg.norm(x))


@promise("solve")
def _(kind):
    A, b = kind.definite(30) @ np.linalg.qr(gaussian((30, 30), seed=2)).Q, gaussian(30, seed=1)
    return lambda seed: _solves(A, b, rn.solve(implicit(A), b, rng=seed).x)


@promise("solve_psd")
def _(kind):
    A, b = kind.definite(100), gaussian(100, seed=1)
    mu = 1e-3 * np.abs(A).max()
    shifted = A + mu * np.eye(100)
    return lambda seed: _solves(shifted, b, rn.solve_psd(implicit(A), b, mu=mu, rng=seed).x)


@promise("trace", chance=0.05)
def _(kind):
    truth = np.trace(A := kind.definite(200))
    return lambda seed: _covers(
        rn.trace(implicit(A), matvecs=40, psd=bool(seed % 2), rng=seed), truth
    )


@promise("diag", chance=0.05)
def _(kind):
    """Each entry has its own interval, so each seed looks at one."""
    A = kind.definite(200)

    def holds(seed):
        low, high = rn.diag(implicit(A), matvecs=60, rng=seed).interval(0.95)
        return low[i := seed % 200] <= A[i, i] <= high[i]

    return holds


@promise("logdet", chance=0.05)
def _(kind):
    truth = np.linalg.slogdet(A := kind.definite(250)).logabsdet
    return lambda seed: _covers(rn.logdet(implicit(A), matvecs=240, rng=seed), truth)


@promise("spectral_density", chance=0.05)
def _(kind):
    w = np.linalg.eigvalsh(A := kind.definite(250))
    return lambda seed: _covers(
        rn.spectral_density(implicit(A), matvecs=240, rng=seed).trace(np.sqrt), np.sqrt(w).sum()
    )


@promise("SchattenNorm", chance=0.05)
def _(kind):
    """`norm` turns to it only for matrices too large to judge a thousand times."""
    A = kind.tall(150, 80)
    truth = np.linalg.svdvals(A).sum()

    def holds(seed):
        low, high = rn.SchattenNorm(rtol=0.05)(A, rng=seed).interval()
        return low <= truth <= high

    return holds
