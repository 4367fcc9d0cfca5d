"""LAPACK's Cholesky factorisation, behind the interface of quadratic solvers."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from attrs import frozen
from numpy.typing import ArrayLike
from typing_extensions import override

from randnla.core.checks import check_maxiter, check_real, check_tolerance
from randnla.core.events import observed
from randnla.core.memory import require_memory
from randnla.core.scaling import column_norms, norm
from randnla.core.types import Array, MatrixLike, RNGLike, eps
from randnla.lowrank.evd import small_evd
from randnla.operators.base import Operator
from randnla.operators.hermitian import as_square, check_dense_symmetry, check_semidefinite
from randnla.quadratics.base import (
    PreparedQuadratic,
    QuadraticResult,
    QuadraticSolver,
    check_side,
    judge,
)


@frozen(kw_only=True)
class DirectPSD(QuadraticSolver):
    """Cholesky factorisation of G + μI: for small matrices, and those far from low rank.

    A full factorisation: it makes a dense copy of G. If that is singular, it takes the solution of
    least norm from the eigenvectors. `maxiter` caps the steps of iterative refinement.
    """

    @override
    @observed
    def __call__(
        self,
        G: MatrixLike,
        h: ArrayLike,
        *,
        mu: float,
        tol: float | None = None,
        maxiter: int | None = None,
        rng: RNGLike = None,
    ) -> QuadraticResult:
        h = check_side(h, G := as_square(G, "G"))
        return self.prepare(G, mu=mu)(h, tol=tol, maxiter=maxiter)

    @override
    def prepare(self, G: MatrixLike, *, mu: float, rng: RNGLike = None) -> PreparedQuadratic:
        G, mu = as_square(G, "G"), check_real(mu, "mu")
        n = G.shape[0]
        require_memory(3 * n * n, G.dtype, f"Factoring a {n}×{n} matrix", "Use NystromPCG.")
        H = G.toarray()
        check_dense_symmetry(H, G)
        return partial(self._solve, G, mu, norm(H), _inverse(H, mu, G))

    @observed
    def _solve(
        self,
        G: Operator,
        mu: float,
        size: float,
        inverse: Callable[[Array], Array],
        h: ArrayLike,
        *,
        tol: float | None = None,
        maxiter: int | None = None,
    ) -> QuadraticResult:
        h, tol, maxiter = check_side(h, G), check_tolerance(tol), check_maxiter(maxiter)
        x, steps = inverse(h).astype(h.dtype), 0
        # Refinement matters only for an h more precise than G, or a tolerance near rounding.
        needs_more = tol is not None or eps(h.dtype) < eps(G.dtype)
        while needs_more and steps < (5 if maxiter is None else maxiter):
            r = h - G @ x - mu * x
            if (_norms(r) <= (tol or eps(h.dtype)) * _norms(h)).all():
                break
            x, steps = x + inverse(r), steps + 1
        advice = "G + μI is singular and h is not in its range. Raise mu, or use rn.lstsq."
        return QuadraticResult(
            rank=None, iterations=steps, **judge(self, G, mu, h, x, tol, size, advice)
        )


def _inverse(H: Array, mu: float, G: Operator) -> Callable[[Array], Array]:
    """Factor H + μI, and return its inverse or pseudoinverse as a function. `H` is destroyed."""
    H[np.diag_indices(len(H))] += mu
    diagonal, unit = H.diagonal().real, eps(H.dtype)
    try:
        R = scipy.linalg.cholesky(H, check_finite=False)
    except np.linalg.LinAlgError:
        return _pseudoinverse(H, mu, G)
    inverse = partial(scipy.linalg.cho_solve, (R, False), check_finite=False)
    is_ridged = mu > 16 * unit * diagonal.max()
    if is_ridged or (R.diagonal().real ** 2 > 16 * len(H) * unit * diagonal).all():
        return inverse
    return partial(_better, G, mu, _pseudoinverse(H, mu, G), inverse)


def _pseudoinverse(H: Array, mu: float, G: Operator) -> Callable[[Array], Array]:
    w, V = small_evd(H, "largest")
    check_semidefinite(w - mu, G, float(w[0]))
    kept = w > (8 + len(H) ** 0.5) * eps(H.dtype) * w[0]
    left, right = V[:, kept] / w[kept], V[:, kept].conj().T
    return lambda h: left @ (right @ h)


def _better(
    G: Operator,
    mu: float,
    pseudoinverse: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    h: Array,
) -> Array:
    """Take the solution of least norm, unless the eigenvalues that it drops prove to be real."""
    short, full = pseudoinverse(h), inverse(h)
    left, least = (_norms(h - G @ x - mu * x) for x in (short, full))
    return np.where(left > np.maximum(4 * least, eps(G.dtype) ** 0.5 * _norms(h)), full, short)


def _norms(X: Array) -> Array:
    return column_norms(X.reshape(len(X), -1))
