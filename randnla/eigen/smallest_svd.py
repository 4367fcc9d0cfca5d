"""The smallest singular triplets of a sparse matrix, without squaring it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import block_array, diags_array, eye_array
from scipy.sparse.linalg import lsmr
from typing_extensions import override

from randnla.backend.blas import quiet_blas
from randnla.classical.dense_svd import small_svd
from randnla.core.calls import is_stopped
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, Sparse
from randnla.eigen.inverted import Inverted
from randnla.eigen.shifted import GROWTH
from randnla.lowrank.accuracy import RESIDUAL_SHARE
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.dominant import Allowances
from randnla.lowrank.krylov.space import projected_svd
from randnla.operators import blocks
from randnla.operators.convert import as_operator
from randnla.operators.costs import Size, product
from randnla.preconditioning.costs import SOLVE_TIME
from randnla.preconditioning.fill import quick_fill, sharpened, time_before_counting
from randnla.preconditioning.superlu import SparseLU

_EPS = 2.0**-52
# Beside an A of about unit norm. Null vectors that were set aside leak back by (eps/τ)², and values
# at rounding level differ by as much, so both are far from 1 and from eps.
_TAU = 2.0**-40
_NULL = 8 * _EPS  # Up to here, a value is too much rounding to tie its left vector to its right.
_LSMR_TOL = 1e-9
_OUT_OF_STEPS = 7  # the code by which LSMR says that it missed that
_LSMR_PRODUCTS = 3  # that take as long as one of its steps
_PATIENCE = 30  # steps, before a smaller τ is thought of
_MAXITER = 2000


class Triplets(NamedTuple):
    """Singular triplets, descending, and how the search for them went."""

    U: Array
    s: Array
    Vh: Array
    steps: int
    converged: bool


def bordered(A: Sparse, tau: float = _TAU) -> Sparse:
    """Return [[τI, A], [Aᴴ, −τI]] for a tiny τ, given an A of about unit norm.

    The last block of its inverse is −τ(AᴴA + τ²I)⁻¹, but its condition number is that of A.
    """
    m, n = A.shape
    return block_array([[tau * eye_array(m), A], [A.conj().T, -tau * eye_array(n)]], format="csr")


def bordering_cost(A: Sparse, size: Size, limit: float) -> float:
    """Return what `by_bordering` should take, or infinity if that is over the limit.

    It may have to factor twice.
    """
    K = bordered(A)
    quick = quick_fill(K, is_definite=False)
    if time_before_counting(quick, K) > limit:
        return math.inf
    fill = sharpened(quick, K, is_definite=False, enough=0.0)
    width = work.block_width(size)
    step = work.usual_step_cost(size, is_squared=False) + SOLVE_TIME * fill.entries * width / 2
    total = 2 * fill.time + (_PATIENCE + 3 * size.k / width) * step
    return total if total < limit else math.inf


def by_bordering(
    A: Sparse, k: int, rtol: float, rng: Generator, guess: Array | None = None
) -> Triplets:
    """Find the k smallest triplets of a tall A of about unit norm.

    References
    ----------
    Björck (1967). Iterative refinement of linear least squares solutions I.
    """
    m = A.shape[0]
    tau = _TAU
    steps = 0
    maxiter = _PATIENCE
    lu = SparseLU(bordered(A, tau))

    # The right vectors are the dominant eigenvectors of (AᴴA + τ²I)⁻¹.
    while True:
        with quiet_blas(lu.entries):
            inverse = _GramInverse(lu, A, tau, rtol)
            found = inverse.nearest(k, None, maxiter, rng, guess)
        _, s, Vh = projected_svd(A @ found.X, found.X)
        steps += inverse.steps
        if found.converged or is_stopped() or maxiter == _MAXITER:
            break
        if max(s[0], _EPS) < tau / 2:  # Values far below τ are crowded, and none need be set aside.
            tau = max(float(s[0]), _EPS)
            lu = SparseLU(bordered(A, tau))
        else:
            maxiter = _MAXITER
    V = Vh[::-1].conj().T

    # The left ones come from a solve, as Av/σ would magnify the errors of v. A null v says nothing
    # of its u, which starts from a random vector.
    is_null = s[::-1] < _NULL
    starts = standard_normal(rng, (m, k), A.dtype) * is_null
    U = lu.solve(np.vstack([starts, V * ~is_null]))[:m]
    null = U[:, is_null]
    if norm(A.conj().T @ null) > _NULL * norm(null):  # The solve let values of about τ through.
        finer = SparseLU(bordered(A, _EPS))
        U[:, is_null] = finer.solve(np.vstack([null, np.zeros_like(V[:, is_null])]))[:m]

    U, s, Vh = paired(A, U, V)
    allowed = rtol * s[0] + GROWTH * _EPS
    converged = found.converged and bool(residuals(A, U, s, Vh).max() <= allowed)
    return Triplets(U, s, Vh, steps, converged)


def with_null_vectors(
    A: Sparse, U: Array, V: Array, is_null: Array, budget: float, rng: Generator
) -> tuple[Array, Array, Array] | None:
    """Project some right vectors on the null space of A, and random ones on that of Aᴴ.

    That takes least squares by plain iteration. Return ``None`` as soon as that fails, or would
    cost more than the `budget`.
    """
    lengths = np.sqrt(abs(A).power(2).sum(axis=0))
    scales = ratio(1, lengths)
    scaled = A @ diags_array(scales)
    U = U.copy()
    V = V.copy()
    U[:, is_null] = standard_normal(rng, U[:, is_null].shape, A.dtype)
    rounds = np.repeat(np.flatnonzero(is_null), 2)  # Each gains half the digits.
    step_cost = _LSMR_PRODUCTS * product(Size.of(as_operator(A)))
    maxiter = math.ceil(min(2 * len(V), budget / (2 * len(rounds) * step_cost)))
    options = {"atol": _LSMR_TOL, "btol": _LSMR_TOL, "conlim": 0, "maxiter": maxiter}
    for j in rounds:
        x, x_stop = lsmr(scaled, A @ V[:, j], **options)[:2]
        y, y_stop = lsmr(scaled, U[:, j], **options)[:2]
        if _OUT_OF_STEPS in (x_stop, y_stop):
            return None
        V[:, j] -= scales * x
        U[:, j] -= scaled @ y
    return paired(A, U[:, ::-1], blocks.qr(V[:, ::-1])[0])


def residuals(A: Sparse, U: Array, s: Array, Vh: Array) -> Array:
    """Return the larger of ‖Av − σu‖ and ‖Aᴴu − σv‖, for each triplet."""
    V = Vh.conj().T
    return np.maximum(column_norms(A @ V - U * s), column_norms(A.conj().T @ U - V * s))


def paired(A: Sparse, U: Array, V: Array) -> tuple[Array, Array, Array]:
    """Return the triplets of A between left vectors, the least value's first, and orthonormal V."""
    U = blocks.qr(blocks.scale(U, unit_scale(column_norms(U), U.dtype)))[0]
    W, s, Zh = small_svd(blocks.inner(U, A @ V))
    return U @ W, s, Zh @ V.conj().T


class _GramInverse(Inverted):
    """(AᴴA + τ²I)⁻¹. Its distances are σ² + τ², so an error δ in σ is one of (2σ + δ)δ in them."""

    def __init__(self, lu: SparseLU, A: Sparse, tau: float, rtol: float) -> None:
        super().__init__(A.shape[1], A.dtype, "largest", lu.entries)
        self._lu = lu
        self._m = A.shape[0]
        self._tau = tau
        self._rtol = rtol

    @override
    def lift(self, Y: Array) -> Array:
        zeros = np.zeros((self._m, Y.shape[1]), Y.dtype)
        return self._lu.solve(np.vstack([zeros, Y]))[self._m :] / -self._tau

    @override
    def rounding(self, X: Array) -> Array:
        return np.full(X.shape[1], _EPS**2)

    @override
    def allowances(
        self, distances: Array, least: float, beyond: float, rounding: Array
    ) -> Allowances:
        s, lowest, following = (self._value(d) for d in (distances, least, beyond))
        spread = following - lowest
        errors = np.maximum(self._rtol * np.minimum(s, spread), _NULL / 2)
        residuals = np.maximum(self._rtol * np.minimum(s, RESIDUAL_SHARE * spread), _NULL / 2)
        return Allowances(errors * (s + _NULL), residuals * (s + _NULL))

    def _value(self, distance: Array | float) -> Array:
        """Return the singular value at this distance."""
        return np.asarray(np.sqrt(np.maximum(np.subtract(np.abs(distance), self._tau**2), 0)))
