"""What each function promises of arrays and sparse matrices, at sizes that reach each route.

The truth comes from LAPACK or SuperLU in double precision, on the very entries that were given.
Each tolerance is the one that the docstring states; where it states none, a comment gives ours.
"""

import math
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator, splu

import randnla as rn
from tests.matrices import distance, double, exact_solution, orthogonality_loss
from tests.sparse.graphs import grid, laplacian, table
from tests.stress.data import Draw
from tests.stress.promises import EPS, Promise
from tests.stress.routes import answered

CASES = {}

_DEPENDENT = 1e-12  # With unit columns, the data has no singular value anywhere near this.


def case(name, *arguments, dense="", sparse="", cost=1, chance=0.0):
    """Register ``holds(draw, *arguments)``. A storage whose routes are ``None`` is left out."""

    def register(holds):
        def prepare(form):
            return lambda seed: bool(holds(Draw(form, seed), *arguments))

        CASES[name] = Promise(prepare, chance, cost, dense, sparse)
        return holds

    return register


def dense_table(draw, m, n):
    A, S = draw.table(m, n)
    return A, S.toarray()


def target(draw, X):
    """Return a response to which every column matters, with noise."""
    lengths = np.linalg.norm(X, axis=0)
    signal = X @ (draw.vector(X.shape[1]) / np.where(lengths, lengths, 1))
    noise = draw.pick(1, 1e-3) * signal.std() * draw.vector(len(X))
    return (signal + noise).astype(draw.form.dtype)


def backward_error(X, b, x, mu=0.0):
    """Return the larger Karlson–Waldén estimate: for X, and for X with unit columns."""
    if mu:
        X, b = np.vstack([X, mu**0.5 * np.eye(len(x))]), np.pad(b, (0, len(x)))
    b, x, wide = double(b), double(x), X.astype(np.longdouble)
    r = b - wide @ x
    gradient, R = (r @ wide).astype(float), np.linalg.qr(X, mode="r")
    lengths = np.linalg.norm(R, axis=0)

    def in_units(units):
        _, s, Vh = np.linalg.svd(R / units, full_matrices=False)
        size = np.linalg.norm(s)
        data = np.hypot(np.linalg.norm(b), size * np.linalg.norm(x * units))
        shift = size * float(np.linalg.norm(r)) / data
        return np.linalg.norm(Vh @ (gradient / units) / np.hypot(s, shift)) / data

    return max(in_units(1.0), in_units(np.where(lengths, lengths, 1)))


def _range(X):
    """Return an orthonormal basis, in which, unlike in U, light rows have their own digits."""
    lengths = np.linalg.norm(X, axis=0)
    X = X[:, lengths > 0] / lengths[lengths > 0]
    _, s, Vh = np.linalg.svd(X, full_matrices=False)
    return X @ (Vh[s > _DEPENDENT].T / s[s > _DEPENDENT])


def is_shortest(draw, X, x, rank):
    """A vast x along a dependence is backward stable. We allow √eps of it there."""
    units = np.linalg.norm(R := np.linalg.qr(X, mode="r"), axis=0)
    units[units == 0] = 1
    _, s, Vh = np.linalg.svd(R / units)
    null = np.linalg.qr((Vh[s < _DEPENDENT] / units).T).Q
    is_short = np.linalg.norm(x @ null) <= draw.eps**0.5 * np.linalg.norm(x)
    return is_short and rank in (None, np.sum(s >= _DEPENDENT))


def stable_level(draw, m, algorithm=None):
    """Return the backward error that `lstsq` promises."""
    units = 32 if draw.eps > EPS else max(10, m**0.5 / 4)
    return units * draw.eps * (10 if isinstance(algorithm, rn.DirectLstsq) else 1)


@case("lstsq, small", 600, 40, dense="DirectLstsq", sparse="SparseLstsq")
@case("lstsq, narrow", 19_000, 20, dense="NormalLstsq", sparse="SparseLstsq", cost=3)
@case("lstsq, long", 86_000, 100, dense="NormalLstsq+sketch", sparse="SparseLstsq", cost=60)
@case("lstsq, broad", 13_000, 600, dense="SPIR", sparse=None, cost=100)
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    if n >= 100 and isinstance(A, np.ndarray) and not draw.turn % 2:
        A = A.copy(order="K")
        for Z in (A, X):  # Too many columns are repeated for Cholesky to leave them to QR.
            Z[:, : n // 3] = Z[:, -(n // 3) :]
    b, mu = target(draw, X), (0.0, 1e-6, 0.0, 1.0)[draw.turn % 4]
    fit = answered(rn.lstsq(A, b, mu=mu, rng=draw.seed))
    is_stable = backward_error(X, b, fit.x, mu) <= stable_level(draw, m, fit.algorithm)
    return is_stable and (mu or is_shortest(draw, X, fit.x, fit.rank))


@case("lstsq, wide", dense="DirectLstsq", sparse="SparseLstsq")
def _(draw):
    A, X = dense_table(draw, 600, 40)
    b = (X.T @ draw.vector(600)).astype(draw.form.dtype)
    fit = answered(rn.lstsq(A.T, b, rng=draw.seed))
    Q, is_stable = (
        _range(X),
        backward_error(X.T, b, fit.x) <= stable_level(draw, 600, fit.algorithm),
    )
    return is_stable and distance(Q @ (fit.x @ Q), fit.x) <= draw.eps**0.5


@case("lstsq, very sparse", dense=None, sparse="SparseLstsq", cost=60)
def _(draw):
    A, S = draw.square(1300)
    b = draw.vector(1300)
    fit = answered(rn.lstsq(A, b, mu=100.0, rng=draw.seed))
    return backward_error(S.toarray(), b, fit.x, 100.0) <= stable_level(draw, 1300, fit.algorithm)


@case("lstsq, factors", dense=None, sparse="SparseLstsq", cost=10)
def _(draw):
    A, S = draw.held(table(5000, (400, 200), draw.pick(0, 2), draw.seed))
    b, mu = target(draw, X := S.toarray()), (0.0, 1e-6, 0.0, 1.0)[draw.seed % 4]
    fit = answered(rn.lstsq(A, b, mu=mu, rng=draw.seed))
    is_stable = backward_error(X, b, fit.x, mu) <= stable_level(draw, 5000)
    return is_stable and (mu or is_shortest(draw, X, fit.x, fit.rank))


@case("forward_error, small", 600, 20, dense="DirectLstsq", sparse="SparseLstsq", cost=2)
@case("forward_error, narrow", 19_000, 20, dense="NormalLstsq", sparse="SparseLstsq", cost=10)
def _(draw, m, n):
    """One-hot blocks get a ridge, as the truth in extended precision needs a full rank."""
    A, X = dense_table(draw, m, n)
    b, mu = target(draw, X), draw.pick(1.0, float(draw.kind == "one-hot blocks"))
    fit = answered(rn.lstsq(A, b, mu=mu, rng=draw.seed))
    return distance(fit.x, exact_solution(X, double(b), mu)) <= fit.forward_error


@case("saddle", dense="SaddlePCG", sparse="SaddlePCG")
def _(draw):
    """Both equations hold, but for a change of the data that `lstsq` would be allowed."""
    A, X = dense_table(draw, 2000, 30)
    b, c = target(draw, X), draw.vector(30)
    x, y = map(double, rn.saddle(A, b, c, mu=1.0, rng=draw.seed))
    size, level = np.linalg.norm(X), stable_level(draw, 2000)
    data = np.linalg.norm(b) + size * np.linalg.norm(x)
    return np.linalg.norm(y + X @ x - b) <= level * data and np.linalg.norm(
        X.T @ y - x - c
    ) <= level * (size * data + np.linalg.norm(c))


@case("ridge_path", dense="RidgePath", sparse="RidgePath", cost=2)
def _(draw):
    A, X = dense_table(draw, 2000, 30)
    b, mus = target(draw, X), [0, 1e-6, 1, 1e8]
    return all(
        backward_error(X, b, fit.x, mu) <= stable_level(draw, 2000, fit.algorithm)
        and (mu or is_shortest(draw, X, fit.x, fit.rank))
        for fit, mu in zip(rn.ridge_path(A, b, mus, rng=draw.seed), mus, strict=True)
    )


def solves(draw, S, b, x):
    """Judge a residual by b and the terms of Ax, as the rows are and after equilibrating them."""
    b, x = double(b), double(x)
    r, terms, level = b - S @ x, abs(S) @ np.abs(x), (16 + len(b) ** 0.5) * draw.eps
    return all(
        np.linalg.norm(w * r) <= level * (np.linalg.norm(w * b) + np.linalg.norm(w * terms))
        for w in (1, 1 / abs(S).sum(axis=1))
    )


@case("solve, small", 200, dense="DirectLU", sparse="DirectLU")
@case("solve, unrestarted", 1200, dense=None, sparse="RandomizedGMRES", cost=3)
@case("solve, restarted", 2001, dense=None, sparse="SketchedGMRES", cost=3)
def _(draw, n):
    (A, S), b = draw.square(n), draw.vector(n)
    if n > 1000:  # The factors are cheap at these orders, so GMRES is reached only by an operator.
        A = aslinearoperator(A)
    return solves(draw, S, b, answered(rn.solve(A, b, rng=draw.seed)).x)


@case("solve_psd, small", 200, dense="DirectPSD", sparse="DirectPSD")
@case("solve_psd, sparse", 1200, dense=None, sparse="PreconditionedPSD", cost=2)
def _(draw, n):
    (A, S), b = draw.definite(n), draw.vector(n)
    return solves(draw, S, b, answered(rn.solve_psd(A, b, rng=draw.seed)).x)


def _graph(draw, side):
    """Return the Laplacian of a mesh in space, in pieces, with whole weights over four decades."""
    W = sp.triu(grid(side, side, side), 1).tocoo()
    weights = np.round(10 ** draw.rng.uniform(0, 4, W.nnz)) * (draw.rng.random(W.nnz) < 0.8)
    return draw.held(laplacian(*W.coords, weights, side**3))


@case("solve_psd, Laplacian", dense=None, sparse="PreconditionedPSD", cost=5)
def _(draw):
    A, S = _graph(draw, 31)
    b = (S @ np.round(draw.vector(31**3))).astype(draw.form.dtype)
    x, labels = answered(rn.solve_psd(A, b, rng=draw.seed)).x, connected_components(S)[1]
    is_least = np.abs(np.bincount(labels, x)).max() <= draw.eps**0.5 * np.linalg.norm(x)
    return is_least and solves(draw, S[(rows := S.diagonal() > 0)], b[rows], x)


for _name, _M in {
    "Jacobi": rn.Jacobi(),
    "exact": rn.SparseCholesky(),
    "Nyström": rn.NystromPreconditioner(),
}.items():

    @case(f"solve_psd, {_name} M", _M, dense=None, sparse="PreconditionedPSD")
    def _(draw, M):
        (A, S), b = draw.definite(300), draw.vector(300)
        return solves(draw, S, b, answered(rn.solve_psd(A, b, M=M, rng=draw.seed)).x)


@case("solve_psd, low rank", dense="NystromPCG", sparse=None, cost=100)
def _(draw):
    X = dense_table(draw, 4001, 30)[1]
    G = (X @ X.T).astype(draw.form.dtype, order="C" if draw.seed % 2 else "F")
    b, mu = draw.vector(4001), 1e-5 * float(np.trace(G, dtype=float))
    x = answered(rn.solve_psd(G, b, mu=mu, rng=draw.seed)).x
    return solves(draw, double(G) + mu * np.eye(4001), b, x)


def are_certified(values, truth, rows=0, rtol=1e-3):
    """Each is within `rtol`, or the allowance for rounding in double precision."""
    rounding, truth = (32 + rows // 2048) * EPS * np.abs(truth).max(), truth[: len(values)]
    return (np.abs(values - truth) <= np.maximum(rtol * np.abs(truth), rounding)).all()


def centred_values(X):
    C = X - X.mean(axis=0)
    return np.linalg.svdvals(C - C.mean(axis=0))


SVD_SIZES = {
    "small": ((300, 100), {"dense": "DirectSVD", "sparse": "KrylovSVD"}),
    "large": ((600, 450), {"dense": "GramSVD", "sparse": "KrylovSVD", "cost": 3}),
    "tall": ((9000, 60), {"dense": "GramSVD", "sparse": "KrylovSVD", "cost": 4}),
    "broad": ((10_000, 300), {"dense": "GramSVD", "sparse": None, "cost": 30}),
}


def at_each_svd_size(name):
    def register(holds):
        for size, (shape, options) in SVD_SIZES.items():
            case(f"{name}, {size}", *shape, **options)(holds)

    return register


@at_each_svd_size("svd")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    s = answered(rn.svd(draw.pick(A, A.T), draw.pick(1, 5, 12), rng=draw.seed)).s
    return are_certified(s, np.linalg.svdvals(X), m)


@at_each_svd_size("pca")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    variances = rn.pca(A, draw.pick(1, 5, 12), rng=draw.seed).explained_variance
    return are_certified(np.sqrt((m - 1) * double(variances)), centred_values(X), m)


@at_each_svd_size("pca, scaled")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    variances = rn.pca(A, draw.pick(1, 5, 12), scale=True, rng=draw.seed).explained_variance
    deviations = X.std(axis=0, ddof=1)
    truth = centred_values((X - X.mean(axis=0)) / np.where(deviations, deviations, 1))
    return are_certified(np.sqrt((m - 1) * double(variances)), truth, m)


@case("pca to a share", dense="DirectSVD", sparse="KrylovSVD", cost=2)
def _(draw):
    (A, X), share = dense_table(draw, 300, 100), draw.pick(0.5, 0.9, 0.999)
    V, C = double(rn.pca(A, variance=share, rng=draw.seed).components), X - X.mean(axis=0)
    return distance(C @ V.T @ V, C) ** 2 <= 1 - share + (100 * draw.eps) ** 2


@case("numerical_rank, small", 300, 100, dense="DirectSVD", sparse="KrylovSVD")
@case("numerical_rank, large", 1000, 900, dense="KrylovSVD", sparse="KrylovSVD", cost=10)
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    s, k = np.linalg.svdvals(X), draw.pick(1, 3, 6)
    return rn.numerical_rank(A, tol=math.sqrt(s[k - 1] * s[k]) / s[0], rng=draw.seed) == k


@case("eigh, small", 200, dense="DirectEVD", sparse="KrylovEVD")
@case("eigh, large", 600, dense="KrylovEVD", sparse="KrylovEVD", cost=3)
def _(draw, n):
    (A, S), k = draw.definite(n), draw.pick(1, 4, 8)
    w = answered(rn.eigh(A, k, psd=draw.pick(False, True), rng=draw.seed)).w
    return are_certified(w, np.linalg.eigvalsh(S.toarray())[::-1])


def _are_smallest(fit, S, B=None):
    truth = scipy.linalg.eigvalsh(S.toarray(), B if B is None else B.toarray())
    return are_certified(answered(fit).w, truth)


@case("eigh, smallest", dense=None, sparse="ShiftInvert", cost=3)
def _(draw):
    A, S = draw.pick(draw.definite(500), _graph(draw, 8))
    return _are_smallest(rn.eigh(A, draw.pick(1, 4, 12), which="smallest", rng=draw.seed), S)


@case("eigh, preconditioned", dense=None, sparse="LOBPCG", cost=3)
def _(draw):
    (A, S), B = _graph(draw, 8), sp.diags_array(1 + draw.vector(512) ** 2)
    options = {"which": "smallest", "B": B, "M": rn.ApproximateCholesky(), "rng": draw.seed}
    return _are_smallest(rn.eigh(A, draw.pick(1, 4, 12), **options), S, B.astype(float))


def _meets_a_tolerance(draw, function, m, n):
    A, X = dense_table(draw, m, n)
    tol = draw.pick(0.5, 0.1, 1e-5)
    return distance(function(A, tol=tol, rng=draw.seed).toarray(), X) <= tol


def _is_near_the_best(draw, function):
    """No factor is promised. Ours is √(k + 1), which the best columns meet, for each side."""
    (A, X), k = dense_table(draw, 1500, 260), 8
    best = np.linalg.norm(np.linalg.svdvals(X)[k:]) / np.linalg.norm(X)
    error = distance(function(A, k, rng=draw.seed).toarray(), X)
    return error <= max(math.sqrt(2 * (k + 1)) * best, 100 * draw.eps)


case("svd to tol, small", rn.svd, 300, 100, dense="DirectSVD", sparse="KrylovSVD")(
    _meets_a_tolerance
)
case("svd to tol, large", rn.svd, 700, 680, dense="KrylovSVD", sparse="DirectSVD", cost=15)(
    _meets_a_tolerance
)
case("svd to tol, tall", rn.svd, 9000, 60, dense="GramSVD", sparse=None, cost=4)(_meets_a_tolerance)
for _function in (rn.column_id, rn.row_id, rn.cur):
    _skeleton = partial(case, sparse="AdaptiveID", cost=4)
    _name = _function.__name__
    _skeleton(f"{_name}, small", _function, 200, 60, dense="PivotedID")(_meets_a_tolerance)
    _skeleton(f"{_name}, to tol", _function, 1500, 330, dense="AdaptiveID")(_meets_a_tolerance)
    case(f"{_name}, to a rank", _function, dense="ProjectedID", sparse="ProjectedID", cost=4)(
        _is_near_the_best
    )


def covers(estimate, truth):
    low, high = estimate.interval(0.95)
    return low <= truth <= high


@case("norm, fro", dense="DirectNorm", sparse="DirectNorm", cost=2)
def _(draw):
    A, S = draw.table(20_000, 20)
    return covers(rn.norm(A), math.sqrt(math.fsum(S.data**2)))


@case("norm 2, small", 300, 100, dense="DirectNorm", sparse="SpectralNorm")
@case("norm 2, large", 800, 800, dense="SpectralNorm", sparse="SpectralNorm", cost=4)
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    return are_certified(np.array([rn.norm(A, 2, rng=draw.seed).value]), np.linalg.svdvals(X))


@case("norm nuc, small", 300, 100, dense="DirectNorm", sparse="DirectNorm")
def _(draw, m, n):
    A, X = dense_table(draw, m, n)
    return covers(rn.norm(A, "nuc", rng=draw.seed), np.linalg.svdvals(X).sum())


@case("cond, small", 100, 1, dense="ConditionNumber", sparse="ConditionNumber", cost=2)
@case("cond, square", 740, 1, dense="ConditionNumber", sparse="ConditionNumber", cost=20)
@case("cond, tall", 600, 2, dense="ConditionNumber", sparse="ConditionNumber", cost=20)
def _(draw, n, squares):
    A, S = draw.held(sp.vstack([draw.square(n)[1] for _ in range(squares)]))
    estimate = rn.cond(draw.pick(A, A.T), rng=draw.seed)
    return math.isclose(estimate.value, np.linalg.cond(S.toarray()), rel_tol=1e-2)


def _leverage(X):
    return np.sum(_range(X) ** 2, axis=1)


@case("leverage, narrow", 30, 1e-3, dense="ExactLeverage", sparse="ExactLeverage")
@case(
    "leverage, broad",
    *(110, 0.5),
    dense="SketchedLeverage",
    sparse="SketchedLeverage",
    cost=4,
    chance=1e-4,
)
def _(draw, n, rtol):
    A, X = dense_table(draw, 20_000, n)
    truth = _leverage(X)
    return (np.abs(rn.leverage_scores(A, rng=draw.seed) - truth) <= rtol * truth).all()


@case("leverage, to a rank", dense="DirectSVD", sparse="KrylovSVD", cost=2)
def _(draw):
    """Values within 1% fix no vectors on a flat spectrum, so this asks for the whole rank."""
    A, X = dense_table(draw, 600, 20)
    truth = _leverage(X)
    scores = rn.leverage_scores(A, k=round(truth.sum()), rng=draw.seed)
    return np.abs(scores - truth).max() <= 0.01 * truth.max()


@case("leverage, psd small", 200, dense="ExactRidgeLeverage", sparse="AdaptiveRidgeLeverage")
@case("leverage, psd large", 501, dense="AdaptiveRidgeLeverage", sparse=None, cost=4)
def _(draw, n):
    (A, S), mu = draw.definite(n), draw.pick(1.0, 1e3)
    truth = np.linalg.solve(S.toarray() + mu * np.eye(n), S.toarray()).diagonal()
    scores = rn.leverage_scores(A, mu=mu, psd=True, rng=draw.seed)
    return (np.abs(scores - truth) <= 0.5 * truth).all()


@case("coherence", dense="ExactLeverage", sparse="ExactLeverage")
def _(draw):
    A, X = dense_table(draw, 2000, 30)
    return math.isclose(rn.coherence(A), 2000 * _leverage(X).max(), rel_tol=1e-3)


def _both(route, **options):
    return {"dense": route, "sparse": route, **options}


@case("qr, small", 300, 40, False, **_both("DirectQR"))
@case("qr, tall", 2**14, 32, False, **_both("RandomizedCholeskyQR", cost=4))
@case("pivoted qr, small", 300, 40, True, **_both("DirectPivotedQR"))
@case("pivoted qr, tall", 2**14, 32, True, **_both("CQRRPT", cost=4))
@case("pivoted qr, large", 3300, 1650, True, **_both("HQRRP", cost=200))
def _(draw, m, n, pivoting):
    """As Householder's, it is to be accurate in each column: to 100 eps, as for operators."""
    A, X = dense_table(draw, m, n)
    Q, R, *J = rn.qr(A, pivoting=pivoting, rng=draw.seed)
    X = X[:, J[0]] if J else X
    errors, level = np.linalg.norm(double(Q) @ R - X, axis=0), 100 * draw.eps
    return (errors <= level * np.linalg.norm(X, axis=0)).all() and orthogonality_loss(Q) <= level


@case("utv, small", 100, **_both("DirectUTV"))
@case("utv, large", 1700, **_both("RandUTV", cost=100))
def _(draw, n):
    A, X = dense_table(draw, n, n)
    U, T, Vh = rn.utv(A, rng=draw.seed)
    errors = distance(double(U) @ T @ Vh, X), *map(orthogonality_loss, (U, Vh.T))
    return max(errors) <= 100 * draw.eps and not np.tril(T, -1).any()


@case("trace", **_both("DirectTrace"))
def _(draw):
    A, S = draw.definite(1000)
    return covers(rn.trace(A), math.fsum(S.diagonal()))


@case("diag", **_both("DirectDiag"))
def _(draw):
    A, S = draw.definite(200)
    return (rn.diag(A).value == S.diagonal()).all()


@case("trace of f, small", 200, None, **_both("DirectSpectralSum"))
@case("trace of f, large", 1001, None, **_both("DeflatedSLQ", cost=30, chance=0.05))
@case("trace of f, budget", 1001, 300, **_both("SLQ", cost=10, chance=0.05))
def _(draw, n, matvecs):
    (A, S), f = draw.definite(n), draw.pick(np.sqrt, np.log, np.reciprocal)
    truth = f(np.linalg.eigvalsh(S.toarray())).sum()
    return covers(rn.trace(A, f, matvecs=matvecs, rng=draw.seed), truth)


@case("diag of f, small", 200, **_both("DirectDiag"))
@case("diag of f, large", 1001, **_both("XDiag", cost=20, chance=0.05))
def _(draw, n):
    """Each entry has its own interval, so each seed looks at one."""
    (A, S), i = draw.definite(n), draw.rng.integers(n)
    w, V = scipy.linalg.eigh(S.toarray())
    low, high = rn.diag(A, np.sqrt, rng=draw.seed).interval(0.95)
    return low[i] <= V[i] ** 2 @ np.sqrt(w) <= high[i]


@case("spectral_density, small", 200, **_both("DirectSpectralSum"))
@case("spectral_density, large", 2501, **_both("SLQ", cost=100, chance=0.05))
def _(draw, n):
    A, S = draw.definite(n)
    truth = np.sqrt(np.linalg.eigvalsh(S.toarray())).sum()
    return covers(rn.spectral_density(A, rng=draw.seed).trace(np.sqrt), truth)


def _logdet(S):
    return math.fsum(np.log(np.abs(splu(S.tocsc()).U.diagonal())))


@case("logdet, small", 200, None, **_both("DirectLogdet"))
@case("logdet, large", 3001, None, **_both("DirectLogdet", cost=50))
@case("logdet, budget", 3001, 300, dense="SLQ", sparse=None, cost=50, chance=0.05)
@case("logdet, long", 20_001, None, dense=None, sparse="DirectLogdet", cost=30, chance=0.05)
def _(draw, n, matvecs):
    psd = n > 3001 or draw.pick(True, True, False)
    A, S = (draw.definite if psd else draw.square)(n, reach=20)
    return covers(answered(rn.logdet(A, matvecs=matvecs, psd=psd, rng=draw.seed)), _logdet(S))


@case("logdet, near zero", **_both("DirectLogdet", cost=100))
def _(draw):
    """No quadrature gives 1% of this."""
    S = draw.definite(3001, reach=20)[1]
    A, S = draw.held(S * math.exp(-_logdet(S) / 3001))
    return covers(answered(rn.logdet(A, rng=draw.seed)), _logdet(S))
