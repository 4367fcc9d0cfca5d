"""The solution of least norm of a square or wide sparse system, from LU factors.

Nothing is squared, so it reaches condition numbers that the normal equations cannot.

References
----------
Arioli, Duff and de Rijk (1989). On the augmented system approach to sparse least-squares problems.
"""

import math
from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from attrs import field, frozen
from numpy.random import Generator
from scipy.linalg import qr, svd
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from typing_extensions import override

from randnla.core.calls import is_stopped, memo
from randnla.core.events import report
from randnla.core.results import Deferred, amended
from randnla.core.scaling import column_norms, norm, ratio, unit_scale
from randnla.core.streams import as_generator, standard_normal
from randnla.core.types import Array, Sparse, eps, in_double, is_single
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.judging.forward_error import MARGIN, PROBES
from randnla.leastsquares.judging.refinement import MOST_CORRECTIONS
from randnla.leastsquares.problem import Problem, System
from randnla.leastsquares.sparse.equations import per_side
from randnla.leastsquares.sparse.null_space import Unresolved
from randnla.operators.base import Operator
from randnla.operators.operands import require_finite
from randnla.operators.storage.sparse import SparseForm, sparse_form
from randnla.preconditioning.costs import SLIGHT_TIME
from randnla.preconditioning.fill import estimate_fill
from randnla.preconditioning.superlu import SparseLU

# The augmented matrix is [αI, Eᴴ; E, −βI]. A small α has the pivots taken from E, which does not
# square its condition number. β gives it a ridge of αβ, and so an inverse whatever the rank.
# Only the rows of A are scaled to make this E, which leaves the least norm as it is.
_ALPHA = 1e-6
_BETA = 1e-16
_CLEAR = 10 * math.sqrt(_ALPHA * _BETA)  # a singular value that refinement soon frees of that ridge
_STATIC_BETA = 1e-7  # Its ridge is some hundreds of eps, so no pivot is lost to rounding.
_SLOWEST = 1e-3  # rate of refinement that is taken from such factors
_PIVOTING = 100  # times the cost of the first factors: the most for those that follow
_BLOCKS = 2, 8, 32  # probes for dependent rows, in turn
_ROUNDS = 2  # of inverse iteration
_HUGE = 1e100  # Within this and its reciprocal, ‖A‖ leaves room for any x that can be trusted.


def factoring_time(A: Operator, S: Sparse) -> float:
    """Estimate what the first factors of A take, given its entries. A call does so only once."""
    known = memo()
    if known is None:
        known = {}
    key = factoring_time, id(A)
    if key not in known:
        is_wide = S.shape[0] < S.shape[1]
        K = _augmented(S) if is_wide else S
        fill = estimate_fill(K, is_definite=is_wide, enough=SLIGHT_TIME)
        known[key] = A, fill.time  # Holding A keeps its id from being reused.
    return float(known[key][1])


@frozen(kw_only=True)
class _Inverse(ABC):
    """A⁺, from factors that were made for E = diag(rows)·A·diag(columns).

    Attributes
    ----------
    dependences
        An orthonormal basis for the null space of Aᴴ.
    condition
        About that of E, if rounding can turn its row space or its range; and else 0.
    """

    lu: SparseLU
    rows: Array
    columns: Array | float = 1.0
    dependences: Array = field(factory=lambda: np.zeros((0, 0)))
    condition: float = 0.0

    def __call__(self, B: Array) -> Array:
        return np.asarray(self.columns * self._solve(self.rows * _without(self.dependences, B)))

    @abstractmethod
    def _solve(self, B: Array) -> Array:
        """Return E⁺B, for a B in the range of E."""


@frozen(kw_only=True)
class _Square(_Inverse):
    """The factors are those of E."""

    @override
    def _solve(self, B: Array) -> Array:
        return self.lu.solve(B)


@frozen(kw_only=True)
class _Static(_Inverse):
    """The factors are of a matrix near the `augmented` one, and so many `steps` refine a solve."""

    augmented: Sparse
    steps: int

    @override
    def _solve(self, B: Array) -> Array:
        n = self.augmented.shape[0] - len(B)
        sides = _below_zeros(n, B)
        Z = self.lu.solve(sides)
        for _ in range(self.steps):
            Z += self.lu.solve(sides - self.augmented @ Z)
        return Z[:n]


@frozen(kw_only=True)
class _Pivoted(_Inverse):
    """The factors are those of the augmented matrix. `null_space` is that of the `adjoint`, Eᴴ."""

    adjoint: Sparse
    null_space: Array

    @override
    def _solve(self, B: Array) -> Array:
        n = self.adjoint.shape[0]
        x, y = np.vsplit(self.lu.solve(_below_zeros(n, B)), [n])
        # No residual shows an error in the null space of A, so this equation is refined here.
        unmet = _ALPHA * x + self.adjoint @ _without(self.null_space, y)
        return np.asarray(x - self.lu.solve(np.vstack([unmet, 0 * y]))[:n])


class SparseFactors:
    """A factored A, with no more rows than columns, and with at most a few dependent rows."""

    def __init__(self, system: System, rng: Generator) -> None:
        given = system.data
        system = system.widened_for(math.inf, 0) or system
        form = sparse_form(system.data)
        if form is None or is_single(system.dtype):
            raise Unresolved
        if not 1 / _HUGE < norm(require_finite(system.data, form.S.data)) < _HUGE:
            raise Unresolved
        self._system = system
        self._S = form.S

        # Cheap factors first, and if they show that A is nearly singular, stable ones.
        m, n = form.S.shape
        most_time = _PIVOTING * max(factoring_time(given, form.S), SLIGHT_TIME)
        try:
            with np.errstate(all="ignore"):
                if m == n:
                    inverse = _by_lu(form, system.cutoff, rng)
                else:
                    inverse = _by_static_pivots(form, rng)
                self._inverse = inverse or _by_pivoting(form, system.cutoff, most_time, rng)
        except (np.linalg.LinAlgError, MemoryError) as error:
            raise Unresolved from error

    def solve(self, problem: Problem, algorithm: object) -> LeastSquaresResult:
        """Solve, and refine while that helps."""
        A = self._system.data
        inverse = self._inverse
        b = problem.b.astype(in_double(problem.b.dtype), copy=False)
        if problem.has_fixed_steps:
            return self._fixed_steps(problem, b, algorithm)

        x = inverse(b)
        least = np.full(b.shape[1], np.inf)
        for _ in range(MOST_CORRECTIONS):
            x = x + inverse(b - A @ x)
            r = b - A @ x
            normwise, worst = self._errors(x, r, b)
            is_done = (worst <= (problem.tol or eps(b.dtype))) | (worst > least / 2)
            if is_done.all() or report(worst, iterate=partial(problem.iterate, x, self._system)):
                break
            least = np.minimum(least, worst)
        converged = bool((worst <= (problem.tol or problem.stable_error)).all())

        if self._system.is_widened:  # The residual is that of x as it is returned.
            r = b - A @ x.astype(problem.b.dtype).astype(b.dtype)
            normwise = self._errors(x, r, b)[0]
        noise = eps(b.dtype) * (abs(self._S) @ np.abs(x) + np.abs(b))
        bound = partial(_forward_error, inverse, r, noise, column_norms(x), eps(problem.b.dtype))
        fit = problem.result(
            algorithm, self._system, x, r, rank=self._rank, error=normwise, converged=converged
        )
        return amended(fit, forward_error=Deferred(partial(per_side, bound, problem.is_vector)))

    @property
    def _rank(self) -> int:
        return int(self._S.shape[0] - self._inverse.dependences.shape[1])

    def _fixed_steps(self, problem: Problem, b: Array, algorithm: object) -> LeastSquaresResult:
        """Take each solve with the factors for a step."""
        system = self._system
        x = problem.guess(system, 0.0)
        if x is None:
            x = np.zeros((system.data.shape[1], b.shape[1]), b.dtype)
        steps = 0
        while steps != problem.maxiter and not is_stopped():
            x = x + self._inverse(b - system.data @ x)
            steps += 1
            report(iterate=partial(problem.iterate, x, system))
        return problem.unchecked(algorithm, system, x, self._rank, steps, converged=False)

    def _errors(self, x: Array, r: Array, b: Array) -> tuple[Array, Array]:
        """Return the backward error, and the worse of that and the equilibrated one."""
        inverse = self._inverse
        r = _without(inverse.dependences, r)
        data = np.hypot(column_norms(b), norm(self._S.data) * column_norms(x))
        normwise = ratio(column_norms(r), data)
        if inverse.dependences.size:  # Scaling inconsistent equations would change their solution.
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

        # Inverse iteration estimates ‖E⁻¹‖.
        z = standard_normal(rng, (len(rows), 1), form.S.dtype)
        for is_adjoint in (False, True, False):
            z = lu.solve(z / norm(z), is_adjoint)
        if norm(z) * cutoff < 1:
            return _Square(lu=lu, rows=rows[:, None], columns=columns[:, None])
    return None


def _by_static_pivots(form: SparseForm, rng: Generator) -> _Inverse | None:
    """Factor the augmented matrix on its diagonal, which leaves far less fill than pivoting does.

    That needs a larger β. The first correction of a probe shows how soon refinement undoes it.
    """
    m, n = form.S.shape
    rows = _units(form.S)
    K = _augmented(form.scaled(rows, 1.0).S)
    try:
        lu = SparseLU(K - diags_array(np.repeat([0, _STATIC_BETA], [n, m])), is_static=True)
    except np.linalg.LinAlgError:
        return None

    sides = _below_zeros(n, standard_normal(rng, (m, 1), K.dtype))
    z = lu.solve(sides)
    change = lu.solve(sides - K @ z)
    rate = max(norm(change[:n]) / norm(z[:n]), norm(change[n:]) / norm(z[n:]), eps(K.dtype))
    if not rate < _SLOWEST:
        return None
    return _Static(
        lu=lu,
        rows=rows[:, None],
        condition=norm(z[n:]) / norm(z[:n]) / _ALPHA,
        augmented=K,
        steps=math.ceil(math.log(eps(K.dtype)) / math.log(rate)) - 1,
    )


def _by_pivoting(form: SparseForm, cutoff: float, most_time: float, rng: Generator) -> _Inverse:
    """Factor the augmented matrix stably, and find the dependent rows by inverse iteration."""
    m, n = form.S.shape
    rows = _units(form.S)
    E = form.scaled(rows, 1.0).S
    adjoint = csr_array(E.conj().T)
    K = _augmented(E)
    if estimate_fill(K, is_definite=False, enough=most_time).time > most_time:
        raise Unresolved
    lu = SparseLU(K)

    # Find the least singular values of E, in a block that grows until some are not zero.
    for count in _BLOCKS:
        # The last block of the inverse is a multiple of (EEᴴ + αβI)⁻¹.
        Q = standard_normal(rng, (m, min(count, m)), E.dtype)
        for _ in range(_ROUNDS):
            Y = lu.solve(_below_zeros(n, Q))[n:]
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

    # The null space of Eᴴ, and with the rows unscaled, that of Aᴴ.
    null_space = Q @ Vh[is_zero].conj().T
    U = qr(rows[:, None] * null_space, mode="economic")[0] if is_zero.any() else null_space
    if m == n:  # Its rank is judged with the columns alike, and here as NumPy would.
        images = _units(form.S.T)[:, None] * (form.S.conj().T @ U)
        if (column_norms(images) > max(cutoff, n * eps(U.dtype))).any():
            raise Unresolved
    return _Pivoted(
        lu=lu,
        rows=rows[:, None],
        adjoint=adjoint,
        null_space=null_space,
        dependences=U,
        condition=1 / float(least),
    )


def _augmented(E: Sparse) -> Sparse:
    m, n = E.shape
    top = [_ALPHA * eye_array(n, format="csr"), csr_array(E.conj().T)]
    return block_array([top, [E, -_BETA * eye_array(m, format="csr")]], format="csr")


def _units(S: Sparse) -> Array:
    """Return the powers of two that bring the sum of the magnitudes in each row to about 1."""
    sizes = type(S)((np.abs(S.data), S.indices, S.indptr), S.shape)
    return unit_scale(sizes @ np.ones(S.shape[1]), sizes.dtype)


def _below_zeros(count: int, B: Array) -> Array:
    return np.vstack([np.zeros((count, B.shape[1])), B])


def _without(Q: Array, X: Array) -> Array:
    return X - Q @ (Q.conj().T @ X) if Q.size else X


def _forward_error(inverse: _Inverse, r: Array, noise: Array, length: Array, unit: float) -> Array:
    """Bound it by what A⁺ makes of the residual, and of rounding errors of random signs in that."""
    Z = standard_normal(as_generator(0), (len(r), PROBES), r.dtype) / math.sqrt(PROBES)
    rounding = np.array([norm(inverse(sizes[:, None] * Z)) for sizes in noise.T])
    row_space = eps(r.dtype) * inverse.condition * (length + norm(inverse(Z)) * column_norms(r))
    error = MARGIN * (column_norms(inverse(r)) + rounding + row_space)
    with np.errstate(all="ignore"):
        return np.where(error == 0, 0, error / np.maximum(length - error, 0) + unit)
