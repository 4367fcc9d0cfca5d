"""For each interface, problems whose answer any sound implementation must find.

A trial calls the component on `A`, which stands for the array `D`. It raises `Broken` if the answer
is wrong, and returns the arrays in it. The matrices are of low rank or well conditioned, so that
even a rough method is exact; an estimate need only cover the truth.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import randnla as rn
from randnla.core.scaling import norm
from randnla.core.types import Array, DType, eps
from randnla.testing.matrices import gaussian, hermitian, with_spectrum

RANK = 4

# The margins are wide: they are to catch a wrong method, and never a sound but rough one.
_CLOSE_POWER = 0.6  # of eps: the relative error of an answer that should be exact
_TOL_POWER = 0.75  # A solver is asked for more digits than that.
_MAXITER = 2000
_RANK_CUTOFF = 100  # eps, below which a relative singular value is rounding error
_MAX_CONDITION = 1e3  # of what should be well conditioned
_LEAST_EIGENVALUE = 1e-3  # of the same, if its norm is 1

# A sketch's mean squared stretch should be about 1.
_LEAST_SQUARE = 1e-3
_MOST_SQUARE = 1e3

_LONG = 100  # the least length at which a sketch is tried on a subspace
_MOST_STRETCH = 3  # of any vector there
_EIGEN_RESIDUAL = 0.01  # relative to AV
_RESIDUAL_FACTOR = 1.5  # times the least residual

# Ridges are tried only between these, as μ is a size squared.
_LEAST_SIZE = 1e-6
_MOST_SIZE = 1e6

_MISS_CHANCE = 1e-6  # that a sound interval leaves out the truth

# A bound on a norm may be attained, and then missed by rounding.
_BELOW = 0.999
_ABOVE = 1.001

_SCORE_FACTOR = 10  # the relative error of a leverage score
_SCORE_FLOOR = 1e-4  # and its absolute error

# Each is a description of the input, and a function that may raise.
Cases = Iterator[tuple[str, Callable[[], object]]]


class Broken(Exception):
    """A promise was not kept."""


def require(condition: Any, complaint: str) -> None:
    """Raise `Broken` unless the condition holds."""
    if not condition:
        raise Broken(complaint)


def _close(ours: Any, truth: Array, D: Array, what: str) -> None:
    require(np.shape(ours) == truth.shape, f"{what}: shape {np.shape(ours)}, not {truth.shape}")
    error = norm(np.ravel(ours - truth)) / (norm(np.ravel(truth)) or 1)
    require(error <= eps(D.dtype) ** _CLOSE_POWER, f"{what}: off by {error:.1e}")


def _orthonormal(Q: Array, D: Array, name: str) -> None:
    _close(Q.conj().T @ Q, np.eye(Q.shape[1]), D, f"{name} is not orthonormal")


def _spans(S: Array, X: Array, what: str) -> None:
    S = S / (np.abs(S).max(initial=0) or 1)
    _close(S @ (np.linalg.pinv(S, rtol=_RANK_CUTOFF * eps(X.dtype)) @ X), X, X, what)


def _indices(J: Any, length: int, count: int | None = None) -> Array:
    J = np.asarray(J)
    require(J.ndim == 1 and J.dtype.kind in "iu", f"indices are not a vector of integers: {J!r}")
    require(len(set(J)) == len(J) and set(J) <= set(range(length)), f"bad or repeated indices {J}")
    require(count in (None, len(J)), f"{len(J)} indices, not {count}")
    return J


def _rank(D: Array) -> int:
    return min(RANK, *D.shape)


def _pinv(D: Array) -> Array:
    return np.linalg.pinv(D.astype(np.result_type(D, float)), rtol=_RANK_CUTOFF * eps(D.dtype))


def _side(D: Array, axis: int = 0) -> Array:
    return gaussian(D.shape[axis], dtype=D.dtype, rng=7)


def _size(D: Array) -> float:
    return float(np.abs(D).max()) or 1.0


def _sketch(gen: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    shape = (1 + len(D) // 2, len(D)) if len(D) >= D.shape[1] else (D.shape[1], len(D))
    S = rn.as_operator(gen(*shape, rng=rng, dtype=D.dtype), name="the sketch").toarray()
    require(S.shape == shape, f"asked for shape {shape}, it gave {S.shape}")
    square = norm(S) ** 2 / max(shape)
    require(
        _LEAST_SQUARE < square < _MOST_SQUARE,
        f"it stretches a long vector by about {square**0.5:.0e}, not 1",
    )
    if max(shape) >= _LONG:
        _embeds((S if shape[0] < shape[1] else S.T) / square**0.5)
    return [S]


def _embeds(S: Array) -> None:
    """Try a wide sketch on vectors whose weight is spread out, so that even sampling suits them."""
    m = S.shape[1]
    plain = [np.ones(m), np.linspace(-1, 1, m), (-1.0) ** np.arange(m), gaussian(m, rng=7)]
    s = np.linalg.svdvals(S @ np.linalg.qr(np.column_stack(plain)).Q)
    require(
        1 / _MOST_STRETCH < s[-1] <= s[0] < _MOST_STRETCH,
        f"it does not embed: on the span of a constant, a ramp, alternating signs and noise, it "
        f"stretches vectors by {s[-1]:.2g} to {s[0]:.2g}. Do its entries have mean 0?",
    )


def _stabilizer(stabilizer: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    Q = stabilizer(A, rng=rng)
    require(Q.shape == (len(D), min(D.shape)), f"shape {Q.shape} for a block of {D.shape}")
    require(np.linalg.cond(Q) < _MAX_CONDITION, "the columns are ill conditioned")
    if isinstance(stabilizer, rn.Orth):
        _orthonormal(Q, D, "the basis")
    _spans(Q, D, "the basis misses part of X")
    return [Q]


def _tall_sketch(tsog: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    S = rn.as_operator(tsog(A, k, rng=rng), name="S").toarray()
    require(S.shape == (D.shape[1], k), f"S has shape {S.shape}, not {(D.shape[1], k)}")
    _spans(D @ S, D, "A @ S misses part of a matrix of rank k")
    return [S]


def _range(rf: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    Q = rf(A, k, rng=rng)
    require(len(Q) == len(D) and Q.shape[1] <= k, f"Q has shape {Q.shape}, for k = {k}")
    _orthonormal(Q, D, "Q")
    _close(Q @ (Q.conj().T @ D), D, D, "QQᴴA is not a matrix A of rank k")
    return [Q]


def _two_factors(algorithm: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    L, R = algorithm(A, k, rng=rng)
    require(len(R) <= k, f"the rank is {len(R)}, for k = {k}")
    if isinstance(algorithm, rn.QBDecomposer):
        _orthonormal(L, D, "Q")
    _close(L @ R, D, D, "the factors do not give back a matrix of rank k")
    with suppress(ValueError):  # which is how a method of fixed rank declines
        missed = norm(np.matmul(*algorithm(A, tol=0.1, rng=rng)) - D)
        require(missed <= 0.1 * norm(D), "given tol alone, it missed it")
    return [L, R]


def _svd(svd: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    U, s, Vh = svd(A, k, rng=rng)
    require(len(s) == k, f"{len(s)} triplets, for k = {k}")
    require((np.diff(s) <= 0).all() and s[-1] >= 0, "s does not descend to a value of at least 0")
    _orthonormal(U, D, "U")
    _orthonormal(Vh.conj().T, D, "V")
    _close(U * s @ Vh, D, D, "U diag(s) Vh is not a matrix of rank k")
    return [U, s, Vh]


def _evd(evd: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    w, V = evd(A, k, rng=rng)
    require(len(w) == k, f"{len(w)} pairs, for k = {k}")
    _orthonormal(V, D, "V")
    _close(V * w @ V.conj().T, D, D, "V diag(w) Vᴴ is not a matrix of rank k")
    return [V, w]


def _eigenpairs(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    """Which pairs are wanted is the solver's own affair."""
    k = _rank(D)
    w, V = solver(A, k, rng=rng)
    require(len(w) == k, f"{len(w)} pairs, for k = {k}")
    _orthonormal(V, D, "V")
    require(
        norm(D @ V - V * w) <= _EIGEN_RESIDUAL * norm(D @ V) + eps(D.dtype) * norm(D),
        "AV is not VΛ",
    )
    b = np.linspace(1, 2, len(D), dtype=w.dtype)[:, None]
    theta, X = solver(A, k, B=np.diag(b[:, 0]), rng=rng)
    _orthonormal(b**0.5 * X, D, "V, in the inner product of B,")
    is_small = norm(D @ X - b * X * theta) <= _EIGEN_RESIDUAL * norm(D @ X) + eps(D.dtype) * norm(D)
    require(is_small, "AV is not BVΛ")
    return [V, w]


def _selection(selector: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    k = _rank(D)
    return [D[:, _indices(selector(A, k, rng=rng), D.shape[1], k)]]


def _column_id(column_id: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    X, J = column_id(A, _rank(D), rng=rng)
    _close(D[:, _indices(J, D.shape[1])] @ X, D, D, "A[:, J] @ X is not a matrix of rank k")
    return [X]


def _cur(cur: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    J, U, I = cur(A, _rank(D), rng=rng)
    C = D[:, _indices(J, D.shape[1])]
    R = D[_indices(I, len(D))]
    _close(C @ U @ R, D, D, "C U R is not a matrix of rank k")
    return [U]


def _qr(qr: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    Q, R, *J = result = qr(A, rng=rng)
    _orthonormal(Q if getattr(result, "S", None) is None else result.S @ Q, D, "Q")
    require(not np.tril(R, -1).any(), "R is not upper triangular")
    _close(Q @ R, D[:, _indices(J[0], D.shape[1], D.shape[1])] if J else D, D, "QR is not A")
    return [Q, R]


def _utv(utv: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    U, T, Vh = utv(A, rng=rng)
    _orthonormal(U, D, "U")
    _orthonormal(Vh.conj().T, D, "V")
    require(not (np.tril(T, -1).any() and np.triu(T, 1).any()), "T is not triangular")
    _close(U @ T @ Vh, D, D, "U T Vh is not A")
    return [U, T, Vh]


def _preconditioner(gen: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    M = gen(A, mu=0.0)
    M = M.toarray() if hasattr(M, "toarray") else M
    require(len(M) == D.shape[1], f"M has {len(M)} rows, not {D.shape[1]}")
    _spans(D @ M, D, "A_sk M misses part of the range")
    require(not M.size or np.linalg.cond(D @ M) < _MAX_CONDITION, "A_sk M is ill conditioned")
    return [M]


def _approximate_inverse(preconditioner: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    M = rn.as_operator(preconditioner(A, mu=_size(D), rng=rng), name="M").toarray()
    require(M.shape == D.shape, f"M has shape {M.shape}, not {D.shape}")
    _close(M, M.conj().T, D, "M is not Hermitian")
    w = np.linalg.eigvalsh(M / _size(M))
    require(
        w[0] > _LEAST_EIGENVALUE * w[-1],
        "M is not positive definite, or spoils a well-conditioned matrix",
    )
    return [M]


def _solved(result: Any, truth: Array, D: Array) -> list[Array]:
    require(result.converged, "it did not converge on an easy problem")
    _close(result.x, truth, D, "x")
    return [result.x]


def _iteration(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    return _iterated(solver, A, D, _side(D))


def _definite_iteration(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    M = rn.as_operator(np.diag(np.linspace(1, 2, len(D))).astype(D.dtype))
    return _iterated(solver, A, D, D @ _side(D), M=M)


def _iterated(solver: Any, A: Any, D: Array, g: Array, **options: Any) -> list[Array]:
    """A driver hands a solver an easy system, which need not be solved to the last digit."""
    limits = options | {"tol": eps(D.dtype) ** _TOL_POWER, "maxiter": _MAXITER}
    x = _pinv(D) @ g
    solved = _solved(solver(A, g, **limits), x, D)
    resumed = solver(A, g, x0=x.astype(D.dtype), **limits | {"maxiter": 1})
    _close(resumed.x, x, D, "x, from an x0 that is the solution")
    return solved


def _consistent(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    B = D @ gaussian((D.shape[1], 2), dtype=D.dtype, rng=7)
    _solved(solver(A, B, rng=rng), _pinv(D) @ B, D)
    return _solved(solver(A, B[:, 0], rng=rng), _pinv(D) @ B[:, 0], D)


def _least_squares(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    """With a residual or a ridge, a rough method need only come near the least value."""
    solved = _consistent(solver, A, D, rng)
    if _LEAST_SIZE < _size(D) < _MOST_SIZE:
        for delta in (0.0, 10 * _size(D)):
            T = np.vstack([D, delta * np.eye(D.shape[1], dtype=D.dtype)])
            b = np.pad(3 * D @ _side(D, 1) + _side(D) / 10, (0, D.shape[1]))
            x = solver(A, b[: len(D)], mu=delta**2, rng=rng).x
            ours = norm(T @ x - b)
            least = norm(T @ (_pinv(T) @ b) - b)
            is_near = ours <= _RESIDUAL_FACTOR * least + eps(D.dtype) ** _CLOSE_POWER * norm(b)
            require(is_near, f"at mu={delta**2:.2g} the residual is {ours:.2g}, not {least:.2g}")
    return solved


def _saddle(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    b = _side(D)
    x, y = solver(A, 2 * b, D.conj().T @ b, rng=rng)
    _close(x, _pinv(D) @ b, D, "x")
    _close(y, 2 * b - D @ x, D, "y is not b − Ax")
    return [x, y]


def _quadratic(solver: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    h = (D / _size(D)) @ _side(D)
    truth = _pinv(D + _size(D) * np.eye(len(D), dtype=D.dtype)) @ h
    result = solver(A, h, mu=_size(D), rng=rng)
    require(result.converged, "it did not converge on an easy problem")
    _close(D @ result.x, D @ truth, D, "Gx")
    return [result.x]


def _covered(estimate: Any, truth: Any, D: Array) -> list[Array]:
    low, high = estimate.interval(1 - _MISS_CHANCE)
    slack = eps(D.dtype) ** _CLOSE_POWER * np.abs(truth).max()
    is_inside = np.abs(truth - estimate.value) <= np.real(high - estimate.value) + slack
    if np.isrealobj(low + high + truth):  # Only then need the interval not be a disc.
        is_inside = (low - slack <= truth) & (truth <= high + slack)
    require(np.all(is_inside), f"the interval misses the truth, as does {estimate.value}")
    return [np.atleast_1d(estimate.value).astype(D.dtype)]


def _trace(estimator: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    if isinstance(estimator, rn.SpectralSumEstimator):
        return _covered(estimator(A, np.abs, rng=rng), np.trace(D).real, D)
    truth = np.trace(D) if isinstance(estimator, rn.TraceEstimator) else D.diagonal()
    return _covered(estimator(A, rng=rng), truth, D)


def _norm(estimator: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    """Every Schatten norm lies between the spectral and the nuclear one."""
    s = np.linalg.svdvals(D)
    estimate = estimator(A, rng=rng)
    low, high = estimate.interval(1 - _MISS_CHANCE)
    require(low <= estimate.value <= high, "the value is outside its own interval")
    require(low <= _ABOVE * s.sum() and high >= _BELOW * s[0], f"{estimate.value} is no norm of A")
    return [np.atleast_1d(estimate.value).astype(D.dtype)]


def _scores(estimator: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    if isinstance(estimator, rn.RidgeLeverageEstimator):
        scores = estimator(A, mu=_size(D), rng=rng)
        truth = (D @ _pinv(D + _size(D) * np.eye(len(D), dtype=D.dtype))).diagonal().real
    else:
        rank = (_rank(D),) if isinstance(estimator, rn.SubspaceLeverageEstimator) else ()
        scores = estimator(A, *rank, rng=rng)
        truth = (D @ _pinv(D)).diagonal().real
    require(np.shape(scores) == truth.shape and (scores >= 0).all(), "not a score for each row")
    is_near = (scores <= _SCORE_FACTOR * truth + _SCORE_FLOOR) & (
        truth <= _SCORE_FACTOR * scores + _SCORE_FLOOR
    )
    require(is_near.all(), "a score is off by more than a factor of 10")
    return [scores]


def _point_process(sampler: Any, A: Any, D: Array, rng: Any) -> list[Array]:
    J = _indices(sampler(A, rng=rng), len(D))
    require((np.diff(J) > 0).all(), "the indices do not ascend")
    is_possible = not len(J) or np.linalg.matrix_rank(D[np.ix_(J, J)]) == len(J)
    require(is_possible, "it drew a set of probability 0")
    return [D[J]]


def _low_rank(m: int, n: int, dtype: DType, rank: int = RANK) -> Array:
    return with_spectrum(m, n, np.linspace(2, 1, min(m, n, rank)), dtype=dtype, rng=0)


def _full_rank(m: int, n: int, dtype: DType, rank: int = 10**6) -> Array:
    return _low_rank(m, n, dtype, rank)


def _semidefinite(m: int, _: int, dtype: DType, rank: int = RANK) -> Array:
    return hermitian(m, np.linspace(2, 1, min(m, rank)), dtype=dtype, rng=0)


def _definite(m: int, n: int, dtype: DType, rank: int = 0) -> Array:
    return _semidefinite(m, n, dtype, m)


def _dominant(m: int, _: int, dtype: DType, rank: int = RANK) -> Array:
    G = _semidefinite(m, m, dtype, rank)
    return G + np.diag(np.abs(G).sum(axis=1))


class Problem(NamedTuple):
    """``matrix(m, n, dtype, rank)`` makes an input. Some interfaces take only arrays."""

    interface: type
    trial: Callable[[Any, Any, Array, Any], list[Array]]
    matrix: Callable[..., Array]
    takes_arrays: bool = False


# A subtype stands before its base.
PROBLEMS = (
    Problem(rn.SketchOpGen, _sketch, _full_rank, takes_arrays=True),
    Problem(rn.Stabilizer, _stabilizer, _full_rank, takes_arrays=True),
    Problem(rn.Pivoting, _selection, _low_rank, takes_arrays=True),
    Problem(rn.PreconditionerGen, _preconditioner, _full_rank, takes_arrays=True),
    Problem(rn.TallSketchOpGen, _tall_sketch, _low_rank),
    Problem(rn.RangeFinder, _range, _low_rank),
    Problem(rn.QBDecomposer, _two_factors, _low_rank),
    Problem(rn.ObliqueProjector, _two_factors, _low_rank),
    Problem(rn.SVDecomposer, _svd, _low_rank),
    Problem(rn.EVDecomposer, _evd, _semidefinite),
    Problem(rn.Eigensolver, _eigenpairs, _definite),
    Problem(rn.ColumnSelector, _selection, _low_rank),
    Problem(rn.ColumnID, _column_id, _low_rank),
    Problem(rn.CURDecomposer, _cur, _low_rank),
    Problem(rn.QRDecomposer, _qr, _full_rank),
    Problem(rn.PivotedQRDecomposer, _qr, _full_rank),
    Problem(rn.UTVDecomposer, _utv, _full_rank),
    Problem(rn.IterativeSolver, _iteration, _full_rank),
    Problem(rn.PSDSolver, _definite_iteration, _definite),
    Problem(rn.LeastSquaresSolver, _least_squares, _full_rank),
    Problem(rn.LinearSolver, _consistent, _definite),
    Problem(rn.SaddleSolver, _saddle, _full_rank),
    Problem(rn.PSDPreconditioner, _approximate_inverse, _dominant),
    Problem(rn.QuadraticSolver, _quadratic, _semidefinite),
    Problem(rn.TraceEstimator, _trace, _semidefinite),
    Problem(rn.DiagonalEstimator, _trace, _semidefinite),
    Problem(rn.SpectralSumEstimator, _trace, _semidefinite),
    Problem(rn.NormEstimator, _norm, _low_rank),
    Problem(rn.LeverageEstimator, _scores, _full_rank),
    Problem(rn.SubspaceLeverageEstimator, _scores, _low_rank),
    Problem(rn.RidgeLeverageEstimator, _scores, _semidefinite),
    Problem(rn.DPPSampler, _point_process, _semidefinite),
)
