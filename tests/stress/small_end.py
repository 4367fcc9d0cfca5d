"""The ends and the interior of a spectrum, on structures, graphs and public matrices.

Each seed draws a problem afresh. Values and vectors are judged against LAPACK.
"""

import os
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import randnla as rn
from randnla.core.results import amended
from tests.matrices import orthogonality_loss, public_matrix
from tests.sparse import structures
from tests.sparse.graphs import grid, random_graph
from tests.sparse.structures import EPS, faults_of, held, lowest_pairs
from tests.stress.promises import Promise
from tests.stress.routes import answered

SYMMETRIC = [
    "spd/1138_bus",
    "spd/494_bus",
    "spd/bcsstk13",
    "spd/nos4",
    "mass/bcsstm13",
    "graph/Erdos971",
    "square/hangGlider_2",
    "square/reorientation_1",
    "square/zenios",
]
_SPARE = 30  # true pairs, beyond those that are wanted


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _lengths(rng, count):
    lengths = _pick(rng, np.ones(count), rng.uniform(1, 3, count), np.geomspace(1, 10, count))
    return lengths / lengths.sum() * _pick(rng, 0.01, 1, 1e4)


def _supported(rng, K, dofs):
    """Hold it by penalties, or leave it free: exactly, or with null modes of either sign."""
    penalty = _pick(rng, 1e6, 1e12, 1e25) * K.diagonal().max()
    if rng.random() < 0.6:
        return held(K, dofs, penalty)
    return structures.printed(K, _pick(rng, 8, 12, 17))


def _beam(rng):
    lengths = _lengths(rng, _pick(rng, 40, 160, 300))
    K, M = structures.beam(lengths)
    token = structures.lumped(lengths, 1e-12 * lengths.min() ** 2)
    dofs = _pick(rng, [0, 1], [0, -2], [0, 1, -2, -1])
    return _supported(rng, K, dofs), _pick(rng, M, M, token, structures.lumped(lengths), None)


def _plate(rng):
    """A square one has repeated values."""
    across = _lengths(rng, _pick(rng, 6, 11))
    along = _pick(rng, across, 1.7 * across)
    K, M = structures.plate(across, along)
    lumped = sp.csr_array(sp.kron(structures.lumped(across), structures.lumped(along)))
    return _supported(rng, K, np.arange(4 * len(along) + 4)), _pick(rng, M, M, lumped, None)


def _graph(rng):
    seed, decades = rng.integers(2**16), _pick(rng, 0, 0, 3, 7)
    phases = _pick(rng, (1,), (1,), (1, 1j))
    L = random_graph(500, _pick(rng, 2.5, 4, 10), decades, seed, phases)
    L = _pick(rng, L, L, grid(22, 22, decades=decades, seed=seed), grid(8, 8, 8))
    n, degrees = L.shape[0], L.diagonal().real
    B = _pick(rng, None, None, sp.diags_array(degrees + (degrees == 0), format="csr"))
    shifted = L + 100 * degrees.mean() * (sp.eye_array(n) if B is None else B / degrees.mean())
    return sp.csr_array(_pick(rng, L, L, shifted, held(L, rng.integers(n, size=3), 1e20))), B


def _decoupled(rng):
    """Copies of one part, beside a stiff pair of rows whose soft mode is joined to nothing."""
    part = grid(11, 11, decades=1, seed=rng.integers(2**16)) + 0.5 * sp.eye_array(121)
    stiff, soft = _pick(rng, 1e2, 1e4, 1e6), _pick(rng, 0, 0.1, 0.5)
    pair = stiff * np.ones((2, 2)) + soft * np.eye(2)
    return sp.block_diag([part] * _pick(rng, 3, 5) + [pair] * _pick(rng, 1, 3), "csr"), None


def _public(rng):
    name = _pick(rng, *SYMMETRIC, "pencil")
    if name == "pencil":
        return _read("spd/bcsstk13"), _read("mass/bcsstm13")
    return _read(name), None


@cache
def _read(name):
    return sp.csr_array(public_matrix(name))


PROBLEMS = {"beams": _beam, "plates": _plate, "graphs": _graph, "decoupled": _decoupled}
if os.environ.get("RANDNLA_DATA"):
    PROBLEMS["public"] = _public

_all_pairs = {}  # of each public matrix


def _truth(problem, A, B, k):
    """Return ascending true pairs, and the allowance for rounding if that is by the norm."""
    if problem is not _public or B is not None:
        return lowest_pairs(A, B, k + _SPARE), None
    if id(A) not in _all_pairs:
        _all_pairs[id(A)] = np.linalg.eigh(A.toarray())
    w, X = _all_pairs[id(A)]
    return (w, X), 32 * EPS * np.abs(w).max()


CASES = {}


def case(name, cost=5):
    """Register a function of a problem, A, B, k and a generator, which yields the faults."""

    def register(faults):
        def prepare(problem):
            def holds(seed):
                rng = np.random.default_rng(seed)
                A, B = problem(rng)
                return not list(faults(problem, A, B, _pick(rng, 1, 2, 4, 9, 20), rng))

            return holds

        CASES[name] = Promise(prepare, 0.0, cost)
        return faults

    return register


def _judge_smallest(fit, problem, A, B, k):
    truth, rounding = _truth(problem, A, B, k)
    return faults_of(fit, A, B, truth, np.arange(k + 1), rounding)


@case("eigh, smallest")
def _(problem, A, B, k, rng):
    fit = answered(rn.eigh(A, k, which="smallest", B=B, rng=rng))
    return _judge_smallest(fit, problem, A, B, k)


@case("eigh, smallest, dense", cost=10)
def _(problem, A, B, k, rng):
    dense = None if B is None else B.toarray()
    fit = answered(rn.eigh(A.toarray(), k, which="smallest", B=dense, rng=rng))
    return _judge_smallest(fit, problem, A, B, k)


@case("eigh, largest of −A")
def _(problem, A, B, k, rng):
    if B is not None and not B.diagonal().all():
        B = None  # Only the small end takes a singular B.
    fit = answered(rn.eigh(-A, k, which="largest", B=B, rng=rng))
    return _judge_smallest(amended(fit, w=-fit.w), problem, A, B, k)


@case("eigh, near a shift")
def _(problem, A, B, k, rng):
    """It is zero, an eigenvalue, or between two."""
    truth, rounding = _truth(problem, A, B, k)
    w = truth[0]
    at = rng.integers(8 if rounding is None else len(w) - 1)
    sigma = _pick(rng, 0.0, w[at], 0.7 * w[at] + 0.3 * w[at + 1])
    fit = answered(rn.eigh(A, k, sigma=sigma, B=B, rng=rng))
    return faults_of(fit, A, B, truth, np.argsort(abs(w - sigma))[: k + 1], rounding, sigma)


@case("eigh, largest")
def _(problem, A, B, k, rng):
    w, X = np.linalg.eigh(A.toarray()) if problem is not _public else _truth(problem, A, None, k)[0]
    fit = answered(rn.eigh(A, k, which="largest", rng=rng))
    return faults_of(fit, A, None, (w, X), np.argsort(-w)[: k + 1], 32 * EPS * np.abs(w).max())


@case("LOBPCG")
def _(problem, A, B, k, rng):
    """With the diagonal where that is enough, and otherwise with an inverse from near the end."""
    k = min(k, 9)  # With more, the smallest problems would go to LAPACK.
    if B is not None and np.count_nonzero(B.diagonal()) < 100:
        B = None  # Its three blocks would not fit in the range of B.
    (w, _), _ = _truth(problem, A, B, k)
    shift = w[0] - max(w[k + _SPARE // 2] - w[0], 1e-5 * (problem in (_graph, _public)))
    shifted = sp.csc_array(A - shift * (sp.eye_array(A.shape[0]) if B is None else B))
    factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    M = LinearOperator(A.shape, factors.solve, factors.solve, factors.solve, A.dtype)
    M = rn.Jacobi() if problem is _decoupled else M
    fit = answered(rn.eigh(A, k, which="smallest", B=B, M=M, rng=rng))
    return _judge_smallest(fit, problem, A, B, k)


@case("svd, smallest", cost=20)
def _(problem, A, B, k, rng):
    """Enough copies for a sparse route, at different scales, and perhaps with a repeated column."""
    s = np.linalg.svdvals(A.toarray())
    scales = 1 + np.arange(-(-1700 // len(s))) / 7
    S = sp.block_diag([scale * A for scale in scales], "csr")
    s = np.sort(np.outer(scales, s), axis=None)
    if rng.random() < 0.5:
        S, s = sp.vstack([S, S], "csr"), 2**0.5 * s
    U, found, Vh = answered(rn.svd(S, k, which="smallest", rng=rng))
    rounding, spread = 32 * EPS * s[-1], s[k] - s[0]
    if np.any(np.abs(found - s[:k]) > np.maximum(1e-3 * s[:k], rounding)):
        yield "values"
    if max(orthogonality_loss(U), orthogonality_loss(Vh.conj().T)) > 1e-12:
        yield "not orthonormal"
    V = Vh.conj().T
    residuals = np.linalg.norm(np.vstack([S @ V - U * found, S.conj().T @ U - V * found]), axis=0)
    squared = 2 * rounding * s[-1] / np.maximum(s[:k], 1e-6 * s[-1]) * (s[:k] > 1e-6 * s[-1])
    if np.any(residuals > np.maximum(1e-4 * spread, np.maximum(rounding, squared))):
        yield "vectors"
