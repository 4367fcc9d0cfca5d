"""The solution of least norm of a square or wide sparse system, from LU factors.

Nothing is squared, so it reaches condition numbers that the normal equations cannot.

References
----------
Arioli, Duff and de Rijk (1989). On the augmented system approach to sparse least-squares problems.
"""

import math
from functools import partial

import numpy as np
from attrs import frozen
from numpy.random import Generator
from scipy.linalg import qr, svd
from scipy.sparse import block_array, csr_array, eye_array

from randnla.core.calls import memo
from randnla.core.events import report
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, DType, Sparse, eps, in_double, is_single
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.null_space import Unresolved
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.sparse_equations import per_side
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.preconditioning.costs import SLIGHT_TIME
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU

# The bordered matrix is [αI, Eᴴ; E, −βI]. A small α has the pivots taken from E, which does not
# square its condition number. β gives it a ridge of αβ, and so an inverse whatever the rank.
_ALPHA, _BETA = 1e-6, 1e-16
_CLEAR = 10 * math.sqrt(_ALPHA * _BETA)  # a singular value that refinement soon frees of that ridge
_BLOCKS = 2, 8, 32  # probes for dependent rows, in turn
_ROUNDS = 2  # of inverse iteration
_HUGE = 1e100  # Within this and its reciprocal, ‖A‖ leaves room for any x that can be trusted.
_MOST_CORRECTIONS = 10
_PROBES, _MARGIN = 4, 3  # for the forward error


def factoring_time(A: Operator, S: Sparse) -> float:
    """Estimate what the factors of A take, given its entries. A call does so only once."""
    known = memo()
    known = {} if known is None else known
    key = factoring_time, id(A)
    if key not in known:
        matrix = S if S.shape[0] == S.shape[1] else _bordered(S)
        known[key] = A, estimate_fill(matrix, is_definite=False, enough=SLIGHT_TIME).time
    return float(known[key][1])


@frozen(kw_only=True)
class _Inverse:
    """A⁻¹, from the factors of E = diag(rows)·A·diag(columns)."""

    lu: SparseLU
    rows: Array
    columns: Array

    nullity = 0  # of Aᴴ

    def __call__(self, B: Array) -> Array:
        return np.asarray(self.columns * self.lu.solve(self.rows * B))

    def in_range(self, B: Array) -> Array:
        """Project on the range of A."""
        return B

    def tilt(self, length: Array, residual: Array) -> Array | float:
        """Return how far rounding moves the x of this length by turning the spaces of A."""
        return 0.0


@frozen(kw_only=True)
class _Pseudoinverse:
    """A⁺, from the factors of the bordered matrix of E = diag(rows)·A."""

    lu: SparseLU
    rows: Array
    adjoint: Sparse  # Eᴴ
    null_space: Array  # an orthonormal basis for that of Eᴴ
    dependences: Array  # and one for that of Aᴴ
    least: float  # about the least singular value of E that is not zero

    columns = 1.0

    @property
    def nullity(self) -> int:
        return int(self.dependences.shape[1])

    def __call__(self, B: Array) -> Array:
        n = self.adjoint.shape[0]
        sides = np.vstack([np.zeros((n, B.shape[1])), self.rows * self.in_range(B)])
        x, y = np.vsplit(self.lu.solve(sides), [n])
        # No residual shows an error in the null space of A, so this equation is refined here.
        unmet = _ALPHA * x + self.adjoint @ _without(self.null_space, y)
        return np.asarray(x - self.lu.solve(np.vstack([unmet, 0 * y]))[:n])

    def in_range(self, B: Array) -> Array:
        """Project on the range of A."""
        return _without(self.dependences, B)

    def tilt(self, length: Array, residual: Array) -> Array | float:
        """Return how far rounding moves the x of this length by turning the spaces of A."""
        inverse_norm = norm(self(_probes(len(self.rows), self.adjoint.dtype)))
        return eps(self.adjoint.dtype) / self.least * (length + inverse_norm * residual)


class SparseFactors:
    """A factored A, with no more rows than columns, and with at most a few dependent rows."""

    def __init__(self, system: System, rng: Generator) -> None:
        self._system = system = system.widened_for(math.inf, 0) or system
        form = sparse_form(system.data)
        if form is None or is_single(system.dtype):
            raise Unresolved
        if not 1 / _HUGE < norm(require_finite(system.data, form.S.data)) < _HUGE:
            raise Unresolved
        self._S = form.S
        m, n = form.S.shape
        inverse = None
        try:
            with np.errstate(all="ignore"):
                if m == n:
                    inverse = _by_lu(form, system.cutoff, rng)
                self._inverse = inverse or _by_bordering(form, system.cutoff, rng)
        except (np.linalg.LinAlgError, MemoryError) as error:
            raise Unresolved from error

    def solve(self, problem: Problem, algorithm: object) -> LeastSquaresResult:
        """Solve, and refine while that helps."""
        A, inverse = self._system.data, self._inverse
        b = problem.b.astype(in_double(problem.b.dtype), copy=False)
        x = inverse(b)
        least = np.inf
        for _ in range(_MOST_CORRECTIONS):
            x = x + inverse(b - A @ x)
            r = b - A @ x
            normwise, worst = self._errors(x, r, b)
            is_done = (worst <= (problem.tol or eps(b.dtype))) | (worst > least / 2)
            if report(worst) or is_done.all():
                break
            least = np.minimum(least, worst)
        converged = bool((worst <= (problem.tol or problem.stable_error)).all())

        if self._system.is_widened:
            r = b - A @ x.astype(problem.b.dtype).astype(b.dtype)
            normwise = self._errors(x, r, b)[0]
        noise = eps(b.dtype) * (abs(self._S) @ np.abs(x) + np.abs(b))
        bound = partial(_forward_error, inverse, r, noise, column_norms(x), eps(problem.b.dtype))
        rank = len(b) - inverse.nullity
        fit = problem.result(
            algorithm, self._system, x, r, rank=rank, error=normwise, converged=converged
        )
        return amended(fit, forward_error=Deferred(partial(per_side, bound, problem.is_vector)))

    def _errors(self, x: Array, r: Array, b: Array) -> tuple[Array, Array]:
        """Return the backward error, and the worse of that and the equilibrated one."""
        inverse = self._inverse
        r = inverse.in_range(r)
        data = np.hypot(column_norms(b), norm(self._S.data) * column_norms(x))
        normwise = ratio(column_norms(r), data)
        if inverse.nullity:  # Scaling inconsistent equations would change their solution.
            return normwise, normwise
        size = math.sqrt(len(b))  # of E
        data = np.hypot(column_norms(inverse.rows * b), size * column_norms(x / inverse.columns))
        return normwise, np.maximum(normwise, ratio(column_norms(inverse.rows * r), data))


def _by_lu(form: SparseForm, cutoff: float, rng: Generator) -> _Inverse | None:
    """Factor a square matrix, unless it is singular whichever of its sides is scaled first."""
    for are_rows_first in (True, False):
        if are_rows_first:
            rows = _units(form.S)
            columns = _units(form.scaled(rows, 1.0).S.T)
        else:
            columns = _units(form.S.T)
            rows = _units(form.scaled(1.0, columns).S)
        try:
            lu = SparseLU(form.scaled(rows, columns).S)
        except np.linalg.LinAlgError:
            continue
        z = standard_normal(rng, (len(rows), 1), form.S.dtype)
        for is_adjoint in (False, True, False):
            z = lu.solve(z / norm(z), is_adjoint)
        if norm(z) * cutoff < 1:
            return _Inverse(lu=lu, rows=rows[:, None], columns=columns[:, None])
    return None


def _by_bordering(form: SparseForm, cutoff: float, rng: Generator) -> _Pseudoinverse:
    """Factor the bordered matrix. Only rows are scaled, which leaves the least norm as it is."""
    m, n = form.S.shape
    rows = _units(form.S)
    E = form.scaled(rows, 1.0).S
    adjoint = csr_array(E.conj().T)
    lu = SparseLU(_bordered(E))
    for count in _BLOCKS:
        # The last block of the inverse is a multiple of (EEᴴ + αβI)⁻¹.
        Q = standard_normal(rng, (m, min(count, m)), E.dtype)
        for _ in range(_ROUNDS):
            Y = lu.solve(np.vstack([np.zeros((n, Q.shape[1])), Q]))[n:]
            Q = qr(Y, mode="economic", check_finite=False)[0]  # by the BLAS that SuperLU has woken
        if not np.isfinite(Q).all():
            raise Unresolved
        _, s, Vh = svd(adjoint @ Q, full_matrices=False, lapack_driver="gesvd")
        is_zero = s <= cutoff
        if not is_zero.all():
            break
    least = s[~is_zero].min(initial=math.inf)
    if not _CLEAR < least < math.inf:
        raise Unresolved
    null_space = Q @ Vh[is_zero].conj().T
    U = qr(rows[:, None] * null_space, mode="economic")[0] if is_zero.any() else null_space
    if m == n:  # Its rank is judged with the columns alike, and here as NumPy would.
        images = _units(form.S.T)[:, None] * (form.S.conj().T @ U)
        if (column_norms(images) > max(cutoff, n * eps(U.dtype))).any():
            raise Unresolved
    return _Pseudoinverse(
        lu=lu,
        rows=rows[:, None],
        adjoint=adjoint,
        null_space=null_space,
        dependences=U,
        least=float(least),
    )


def _bordered(E: Sparse) -> Sparse:
    m, n = E.shape
    top = [_ALPHA * eye_array(n, format="csr"), csr_array(E.conj().T)]
    return block_array([top, [E, -_BETA * eye_array(m, format="csr")]], format="csr")


def _units(S: Sparse) -> Array:
    """Return the powers of two that bring the sum of the magnitudes in each row to about 1."""
    sizes = type(S)((np.abs(S.data), S.indices, S.indptr), S.shape)
    return unit_scale(sizes @ np.ones(S.shape[1]), sizes.dtype)


def _without(Q: Array, X: Array) -> Array:
    return X - Q @ (Q.conj().T @ X) if Q.size else X


def _probes(length: int, dtype: DType) -> Array:
    return standard_normal(as_generator(0), (length, _PROBES), dtype) / math.sqrt(_PROBES)


def _forward_error(
    inverse: _Inverse | _Pseudoinverse, r: Array, noise: Array, length: Array, unit: float
) -> Array:
    """Bound it by what A⁺ makes of the residual, and of rounding errors of random signs in that."""
    Z = _probes(len(r), r.dtype)
    rounding = np.array([norm(inverse(sizes[:, None] * Z)) for sizes in noise.T])
    error = _MARGIN * (column_norms(inverse(r)) + rounding + inverse.tilt(length, column_norms(r)))
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0, error / np.maximum(length - error, 0) + unit)
