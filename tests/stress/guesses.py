"""The promises of `svd` and `eigh`, from guesses that are good, useless or made to mislead."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator as implicit

import randnla as rn
from tests.sparse.structures import faults_of
from tests.stress.promises import _are_certified, _are_small, promise
from tests.stress.routes import answered
from tests.stress.small_end import _graph, _judge_smallest, _public, _truth, case

# Each makes one from the true vectors X, the most wanted first, and Gaussian ones G.
GUESSES = {
    "exact": lambda X, G, k: X[:, :k],
    "near": lambda X, G, k: X[:, :k] + 1e-4 * G[:, :k],
    "rough": lambda X, G, k: X[:, :k] + 0.02 * G[:, :k],
    "too many": lambda X, G, k: X + 1e-5 * G,
    "too few": lambda X, G, k: X[:, : k // 2],
    "without the first": lambda X, G, k: X[:, 1 : k + 1],
    "without the last": lambda X, G, k: np.delete(X[:, : k + 3], k - 1, axis=1),
    "without the next": lambda X, G, k: np.delete(X[:, : k + 6], k, axis=1),
    "all unwanted": lambda X, G, k: X[:, k : 2 * k + 1],
    "dependent": lambda X, G, k: X[:, :2] @ G[:2, : k + 1] * np.geomspace(1e-200, 1e200, k + 1),
    "random": lambda X, G, k: G[:, :k],
    "zero": lambda X, G, k: 0 * X[:, :k],
}


def guess(X, k, rng, name=None):
    """Draw one of that kind, or of any."""
    G = rng.standard_normal(X.shape) * np.linalg.norm(X, axis=0) / np.sqrt(len(X))
    return GUESSES[name or rng.choice(list(GUESSES))](X, G, k)


@promise("svd, from a guess")
def _(kind):
    tall = kind.tall(150, 90)
    U, truth, Vh = np.linalg.svd(tall, full_matrices=False)

    def holds(seed):
        rng, k = np.random.default_rng(seed), 1 + seed % 23
        A, X = (tall, Vh.T) if seed % 2 else (tall.T, U)
        u, s, vh = rn.svd(implicit(A), k, V0=guess(X, k, rng), rng=seed)
        residuals = np.vstack([A.T @ u - vh.T * s, A @ vh.T - u * s])
        return _are_certified(s, truth) and _are_small(residuals, truth)

    return holds


@promise("eigh, from a guess")
def _(kind):
    A = kind.definite(100)
    truth, X = (part[..., ::-1] for part in np.linalg.eigh(A))

    def holds(seed):
        rng, k = np.random.default_rng(seed), 1 + seed % 23
        V0 = guess(X, k, rng)
        if seed % 2:
            w, V = rn.eigh(implicit(A), k, V0=V0, rng=seed)
        else:
            w, V = rn.KrylovEVD(block_size=1)(sp.csr_array(A), k, V0=V0, rng=seed)
        return _are_certified(w, truth) and _are_small(A @ V - V * w, truth)

    return holds


@case("eigh, small end, guessed")
def _(problem, A, B, k, rng):
    (_, X), _ = _truth(problem, A, B, k)
    fit = answered(rn.eigh(A, k, which="smallest", B=B, V0=guess(X, k, rng), rng=rng))
    return _judge_smallest(fit, problem, A, B, k)


@case("eigh, shift, guessed")
def _(problem, A, B, k, rng):
    (w, X), rounding = _truth(problem, A, B, k)
    at = rng.integers(8)
    sigma = rng.choice([0.0, w[at], 0.7 * w[at] + 0.3 * w[at + 1]])
    order = np.argsort(abs(w - sigma))
    fit = answered(rn.eigh(A, k, sigma=sigma, B=B, V0=guess(X[:, order], k, rng), rng=rng))
    return faults_of(fit, A, B, (w, X), order[: k + 1], rounding, sigma)


@case("LOBPCG, guessed")
def _(problem, A, B, k, rng):
    """Its preconditioner is the inverse from just below the spectrum."""
    k = min(k, 9)
    if B is not None and np.count_nonzero(B.diagonal()) < 100:
        B = None  # Its three blocks would not fit in the range of B.
    (w, X), _ = _truth(problem, A, B, k)
    shift = w[0] - max(w[k + 15] - w[0], 1e-5 * (problem in (_graph, _public)))
    shifted = sp.csc_array(A - shift * (sp.eye_array(A.shape[0]) if B is None else B))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    solve = sp.linalg.splu(shifted, "MMD_AT_PLUS_A", **options).solve
    M = sp.linalg.LinearOperator(A.shape, solve, solve, solve, A.dtype)
    fit = answered(rn.eigh(A, k, which="smallest", B=B, M=M, V0=guess(X, k, rng), rng=rng))
    return _judge_smallest(fit, problem, A, B, k)
