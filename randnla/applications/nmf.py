"""Non-negative matrix factorisation, on a compressed matrix."""

import math

import numpy as np
from attrs import frozen

from randnla.applications.nonnegative import nonnegative_solutions, sweep
from randnla.classical.dense_svd import wide_svd
from randnla.core.algorithm import Algorithm
from randnla.core.checks import as_array, count_axes
from randnla.core.errors import warn_unconverged
from randnla.core.events import exported, observed, report
from randnla.core.fields import component, count, real
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import as_generator
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.accuracy import Truncation, check_fixed_rank
from randnla.lowrank.qb.decomposers import QB1, QBDecomposer, adopt_qb, checked_qb
from randnla.lowrank.results import LowRankResult
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators.convert import as_operator

_SWEEPS = 10  # between looks at the error
_ROUNDING = 30  # eps: a relative error that is not worth more sweeps


@frozen(kw_only=True, slots=False, eq=False, repr=False)
class NMFResult(LowRankResult, tuple[Array, Array], unpacks="W, H"):
    """Unpacks to ``W, H``, with A ≈ WH. The rows of H have length 1 or 0, the heaviest first.

    Attributes
    ----------
    W, H
        The factors, m×k and k×n, with no negative entry.
    """

    W: Array
    H: Array

    def transform(self, X: MatrixLike) -> Array:
        """Return the W ≥ 0 that minimises ‖X − WH‖ for other rows, or for one.

        Each is solved to rounding, as by `scipy.optimize.nnls`. X is read once, and sparse data
        stays sparse.
        """
        if count_axes(X, "X") == 1:
            return np.asarray(self.transform(as_array(X, "X")[None])[0])
        X = as_operator(X, name="X")
        H = as_array(self.H, "H")
        if X.shape[1] != H.shape[1]:
            raise ValueError(f"X must have {H.shape[1]} columns, but has shape {X.shape}")
        if X.dtype.kind == "c":
            raise TypeError("NMF needs a real matrix")
        dtype = np.result_type(X.dtype, H.dtype)

        # With Hᵀ = QR, only the part XQ of each row can be fitted.
        is_live = H.any(axis=1)
        Q, R = np.linalg.qr(H[is_live].T.astype(np.float64))
        W = np.zeros((X.shape[0], len(H)), dtype)
        if is_live.any():
            XQ = np.asarray(X @ Q.astype(dtype), np.float64)
            W[:, is_live] = nonnegative_solutions(R, XQ.T).T
        return exported(W, X.medium)


@frozen(kw_only=True)
class NMF(Algorithm):
    """Non-negative W and H by alternating least squares on A ≈ QB, so that a sweep never reads A.

    It starts from the positive parts of the singular vectors and, as any such method, finds a local
    minimum. A must be real. Negative entries are allowed, and count towards the error. A sweep is
    one of hierarchical alternating least squares::

        for each column of W, and then each row of H
            set it to the non-negative minimiser of ‖QB − WH‖, with the others held

    Parameters
    ----------
    qb, s
        The compression, and its rank beyond k.
    polish
        Last sweeps on A itself, at two products each.
    rtol, maxiter
        It stops when a sweep lowers the error by less than this share, or after so many with a
        `ConvergenceWarning`.

    References
    ----------
    Erichson, Mendible, Wihlborn and Kutz (2018). Randomized nonnegative matrix factorization.
    Boutsidis and Gallopoulos (2008). SVD based initialization: a head start for nonnegative matrix
    factorization. Murray et al. (2023), §4.4.
    """

    qb: QBDecomposer = component(QBDecomposer, QB1())
    s: int = count(20, minimum=0)
    polish: int = count(2, minimum=0)
    rtol: float = real(5e-5, strict=True)
    maxiter: int = count(2000)

    @observed
    def __call__(
        self, A: MatrixLike, k: int | None = None, *, tol: float | None = None, rng: RNGLike = None
    ) -> NMFResult:
        """Return factors of rank `k`. It also stops at a relative Frobenius error of `tol`."""
        A = as_operator(A)
        rng = as_generator(rng)
        k, tol = check_fixed_rank(k, tol, A, self, adaptive="svd to choose one")
        if A.dtype.kind == "c":
            raise TypeError("NMF needs a real matrix")

        # Compress, A ≈ QB, and bring B to unit norm.
        qb = checked_qb(self.qb, A, min(k + self.s, *A.shape), rng=rng)
        Q, B = adopt_qb(qb, A, k, rng)
        estimator = FrobeniusErrorEstimator(A, rng, precise=tol is not None)
        size = norm(B)
        lost = 0.0
        if not estimator.is_off:
            lost = estimator.projection(size, lambda G: Q @ (B @ G)).error
        size = size or 1.0
        B = B / size

        # Sweep on QB until the error stops falling.
        Wt, H = _positive_parts(Q, B, k)
        goal = max((tol or 0) / 2, _ROUNDING * eps(A.dtype))
        error = math.inf
        sweeps = 0
        is_settled = False
        while not is_settled and sweeps < self.maxiter:
            steps = min(_SWEEPS, self.maxiter - sweeps)
            for _ in range(steps):
                sweep(Wt, H @ H.T, (H @ B.T) @ Q.T)
                sweep(H, Wt @ Wt.T, (Wt @ Q) @ B)
            sweeps += steps
            before = error
            error = math.hypot(lost, _distance(Q, B, Wt.T, H))
            is_slow = before - error <= steps * self.rtol * error
            is_settled = report(error) or is_slow or error <= goal

        # A few last sweeps on A itself.
        for _ in range(self.polish):
            sweep(Wt, H @ H.T, (A @ H.T).T / size)
            sweep(H, Wt @ Wt.T, Wt @ A / size)

        # Give the rows of H unit length, and put the heaviest terms first.
        lengths = column_norms(H.T).astype(A.dtype)
        order = np.argsort(-lengths * column_norms(Wt.T), kind="stable")
        W = (Wt.T * lengths * size)[:, order]
        H = ratio(H, lengths[:, None])[order]

        truncation = Truncation.whole(estimator, W, H, tol)
        is_settled = is_settled or truncation.suffices
        if not is_settled:
            warn_unconverged(
                f"NMF was still improving after {sweeps} sweeps. Raise maxiter or rtol."
            )
        return NMFResult(W=W, H=H, **truncation.diagnostics(self, A, sweeps, converged=is_settled))


def _positive_parts(Q: Array, B: Array, k: int) -> tuple[Array, Array]:
    """Return Wᵀ and H from the heavier non-negative half of each leading singular triplet."""
    Z, s, Vh = wide_svd(B)
    Ut = Z[:, :k].T @ Q.T
    Vh = Vh[:k]
    plus = column_norms(np.maximum(Ut, 0).T) * column_norms(np.maximum(Vh, 0).T)
    minus = column_norms(np.maximum(-Ut, 0).T) * column_norms(np.maximum(-Vh, 0).T)
    weights = (np.where(plus >= minus, 1, -1) * np.sqrt(s[:k])).astype(B.dtype)[:, None]
    return np.maximum(weights * Ut, 0), np.maximum(weights * Vh, 0)


def _distance(Q: Array, B: Array, W: Array, H: Array) -> float:
    """Return ‖QB − WH‖_F without cancellation."""
    inside = Q.T @ W
    outside = np.linalg.qr(W - Q @ inside, mode="r")
    return math.hypot(norm(B - inside @ H), norm(outside @ H))
