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
from scipy.sparse import block_array, csr_array, eye_array

from randnla.core.calls import memo
from randnla.core.events import report
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, Sparse, eps, in_double, is_single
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


@frozen
class _Pseudoinverse:
    """A⁺, from factors of E = diag(rows)·A·diag(columns), or of its bordered matrix."""

    lu: SparseLU
    rows: Array
    columns: Array
    is_bordered: bool
    dependences: Array  # an orthonormal basis for the null space of Aᴴ
    least: float  # about the least singular value of E that is not zero

    def __call__(self, B: Array) -> Array:
        B = self.rows * self.in_range(B)
        if not self.is_bordered:
            return np.asarray(self.columns * self.lu.solve(B))
        n = len(self.columns)
        return self.lu.solve(np.vstack([np.zeros((n, B.shape[1])), B]))[:n]

    def in_range(self, B: Array) -> Array:
        """Project on the range of A."""
        U = self.dependences
        return B - U @ (U.conj().T @ B) if U.size else B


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
        sizes = column_norms(x), column_norms(r), eps(problem.b.dtype)
        bound = partial(_forward_error, inverse, r, noise, *sizes)
        rank = len(b) - inverse.dependences.shape[1]
        fit = problem.result(
            algorithm, self._system, x, r, rank=rank, error=normwise, converged=converged
        )
        return amended(fit, forward_error=Deferred(partial(per_side, bound, problem.is_vector)))

    def _errors(self, x: Array, r: Array, b: Array) -> tuple[Array, Array]:
        """Return the backward error, and the worse of that and the one of the equilibrated system."""
        inverse = self._inverse
        r = inverse.in_range(r)
        data = np.hypot(column_norms(b), norm(self._S.data) * column_norms(x))
        normwise = ratio(column_norms(r), data)
        if inverse.dependences.size:  # Scaling inconsistent equations would change their solution.
            return normwise, normwise
        size = math.sqrt(len(b))  # of E
        data = np.hypot(column_norms(inverse.rows * b), size * column_norms(x / inverse.columns))
        return normwise, np.maximum(normwise, ratio(column_norms(inverse.rows * r), data))


def _by_lu(form: SparseForm, cutoff: float, rng: Generator) -> _Pseudoinverse | None:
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
            none = np.zeros((len(rows), 0))
            return _Pseudoinverse(lu, rows[:, None], columns[:, None], False, none, 1 / norm(z))
    return None


def _by_bordering(form: SparseForm, cutoff: float, rng: Generator) -> _Pseudoinverse:
    """Factor the bordered matrix. Only the rows are scaled, which leaves the least norm as it is."""
    m, n = form.S.shape
    rows = _units(form.S)
    E = form.scaled(rows, 1.0).S
    lu = SparseLU(_bordered(E))
    for count in _BLOCKS:
        # The last block of the inverse is a multiple of (EEᴴ + αβI)⁻¹.
        Q = standard_normal(rng, (m, min(count, m)), E.dtype)
        for _ in range(_ROUNDS):
            Q = np.linalg.qr(lu.solve(np.vstack([np.zeros((n, Q.shape[1])), Q]))[n:]).Q
        if not np.isfinite(Q).all():
            raise Unresolved
        _, s, Vh = np.linalg.svd(E.conj().T @ Q, full_matrices=False)
        is_zero = s <= cutoff
        if not is_zero.all():
            break
    least = s[~is_zero].min(initial=math.inf)
    if not _CLEAR < least < math.inf:
        raise Unresolved
    U = np.linalg.qr(rows[:, None] * (Q @ Vh[is_zero].conj().T)).Q
    # The rank of a square matrix is judged with its columns alike.
    if m == n and (column_norms(_units(form.S.T)[:, None] * (form.S.conj().T @ U)) > cutoff).any():
        raise Unresolved
    return _Pseudoinverse(lu, rows[:, None], np.ones((n, 1)), True, U, float(least))


def _bordered(E: Sparse) -> Sparse:
    m, n = E.shape
    top = [_ALPHA * eye_array(n, format="csr"), csr_array(E.conj().T)]
    return block_array([top, [E, -_BETA * eye_array(m, format="csr")]], format="csr")


def _units(S: Sparse) -> Array:
    """Return the powers of two that bring the sum of the magnitudes in each row to about 1."""
    sizes = type(S)((np.abs(S.data), S.indices, S.indptr), S.shape)
    return unit_scale(sizes @ np.ones(S.shape[1]), sizes.dtype)


def _forward_error(
    inverse: _Pseudoinverse, r: Array, noise: Array, length: Array, residual: Array, unit: float
) -> Array:
    """Bound it by what A⁺ makes of the residual, and of rounding errors of random signs in that."""
    Z = standard_normal(as_generator(0), (len(r), _PROBES), r.dtype) / math.sqrt(_PROBES)
    error = column_norms(inverse(r)) + [norm(inverse(sizes[:, None] * Z)) for sizes in noise.T]
    if inverse.is_bordered:  # Rounding also tilts the row space, and the range.
        error += eps(r.dtype) / inverse.least * (length + norm(inverse(Z)) * residual)
    error *= _MARGIN
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0, error / np.maximum(length - error, 0) + unit)
