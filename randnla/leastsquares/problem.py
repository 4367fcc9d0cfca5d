"""A least-squares problem, checked and brought to the one form that the drivers solve.

A `System` is what does not depend on b: the tall matrix T = [A; √μI], or [Aᴴ; √μI] if A is wide.
A `Problem` adds the right-hand sides and the tolerance, and turns a solution into the user's terms.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from attrs import asdict, evolve, frozen
from typing_extensions import override

from randnla.backend.householder import fortran_copy
from randnla.core.checks import check_real
from randnla.core.errors import warn_unconverged
from randnla.core.memory import fits_in_memory
from randnla.core.scaling import column_norms, safe_scale, unit_scale
from randnla.core.starts import check_limits, check_start, has_fixed_steps, is_taken_as_given
from randnla.core.streams import as_generator
from randnla.core.types import Array, DType, eps, in_double, is_single, real_dtype, with_precision
from randnla.leastsquares.base import LeastSquaresResult
from randnla.leastsquares.whitening import rank_cutoff, whiten_by_qr, whiten_unscaled
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.medium import Medium
from randnla.operators.views.composite import augmented, rescaled
from randnla.operators.views.widened import gains_from_double, widened

CACHED_ENTRIES = 2**16  # in a piece of a matrix that stays in cache while it is worked on

# The error in x grows as eps·κ², which in single precision leaves no digit soon after this.
_SINGLE_CONDITION = 1e3
_LONGEST_SINGLE_SUM = 2**14  # In single precision, longer sums go by blocks.
_LEAST_STABLE_ERROR = 10  # eps: what is allowed for rounding, however short the sums
_CONTRACTIVE = 0.01  # ‖A‖_F²/μ, below which a step of μx = Aᴴ(b − Ax) shrinks the error by as much


@frozen(kw_only=True, eq=False)
class System:
    """A tall matrix and a ridge penalty: x minimises ‖Tx − [b; 0]‖, for T = [data; δI] and δ = √μ.

    Both are multiplied by `scale`.
    A system that `is_widened` has single-precision entries, but is worked on in double precision.
    """

    is_wide: ClassVar[bool] = False

    data: Operator
    delta: float
    dtype: DType
    scale: float = 1.0
    is_widened: bool = False
    is_ranked_as_given: bool = False  # rather than with T's columns scaled alike

    @staticmethod
    def of(A: Operator, mu: float, precision: DType) -> "System":
        """Pose the system that suits the shape of A."""
        system = System.as_given(A, mu, precision)
        if A.shape[0] < A.shape[1]:
            return system.adjoint().with_matrix(A)
        return system

    @staticmethod
    def as_given(A: Operator, mu: float, precision: DType) -> "System":
        """Treat A as tall whatever its shape, for methods that factor nothing n×n."""
        dtype = with_precision(A.dtype, np.result_type(A.dtype, precision))
        return System(data=A, delta=math.sqrt(check_real(mu, "mu")), dtype=dtype)

    @property
    def matrix(self) -> Operator:
        """A itself."""
        return self.data

    @property
    def T(self) -> Operator:
        return augmented(self.data, self.delta)

    @property
    def precision(self) -> DType:
        """The dtype of the entries and of the answer."""
        if self.is_widened:
            return with_precision(self.dtype, np.dtype(np.float32))
        return self.dtype

    @property
    def longest_sum(self) -> int:
        """How many terms' rounding errors can pile up in one sum."""
        rows = self.data.shape[0]
        return min(rows, _LONGEST_SINGLE_SUM) if is_single(self.precision) else rows

    @property
    def stable_error(self) -> float:
        """The backward error that rounding can leave in Householder QR, or in measuring it."""
        return eps(self.precision) * max(_LEAST_STABLE_ERROR, math.sqrt(self.longest_sum) / 4)

    @property
    def cutoff(self) -> float:
        """The singular value that counts as zero, when the columns have unit length."""
        if not self.is_widened:
            return rank_cutoff(self.longest_sum, self.dtype)
        # Only the rounding of the entries is left, which is at most √n·eps/2 in norm.
        return eps(self.precision) * (2 + math.sqrt(self.data.shape[1]) / 2)

    def whitener(self, R: Array) -> Array:
        """Return the W that makes RW orthonormal, for a triangular factor of T or of its sketch."""
        if self.is_ranked_as_given:
            return whiten_unscaled(R, self.cutoff)
        return whiten_by_qr(R, self.cutoff, keep_range=self.is_wide)

    def widened_for(self, condition: float, workspace: int) -> Self | None:
        """Return the system in double precision, if single cannot resolve that condition number.

        Its products must allow that, and a workspace of so many numbers must still fit.
        """
        dtype = in_double(self.dtype)
        if dtype == self.dtype or condition <= _SINGLE_CONDITION:
            return None
        rng = as_generator(0)
        if not (fits_in_memory(workspace, dtype) and gains_from_double(self.data, rng)):
            return None
        return evolve(self.with_matrix(widened(self.matrix)), dtype=dtype, is_widened=True)

    @property
    def medium(self) -> Medium:
        return self.data.medium

    def centring_scale(self, lengths: Array) -> float:
        """Return the power of two that keeps both the longest column and the shortest in range."""
        lengths = lengths[lengths > 0]
        if not len(lengths):
            return 1.0
        middle = math.sqrt(lengths.max()) * math.sqrt(lengths.min())
        return safe_scale(middle, real_dtype(self.dtype))

    def times(self, c: float) -> Self:
        return evolve(self, data=rescaled(self.data, c), delta=c * self.delta, scale=c * self.scale)

    def with_matrix(self, A: Operator) -> Self:
        return evolve(self, data=A)

    def adjoint(self) -> "System":
        """Return the system of Aᴴ, which has the same T."""
        kind = System if self.is_wide else WideSystem
        return kind(**asdict(self, recurse=False))

    def padded(self, b: Array) -> Array:
        """Return right-hand sides with the zeros that go with the ridge."""
        if not self.delta:
            return b
        return blocks.stack(b, np.zeros((self.data.shape[1], b.shape[1]), b.dtype))

    def residual(self, T: Operator, x: Array, b: Array) -> tuple[Array, Array]:
        """Return the residual, and what has to vanish: the gradient."""
        return T.residual(x, b)

    def at_zero(self, T: Operator, b: Array) -> tuple[Array, Array]:
        """Return x = 0, and the gradient there."""
        return np.zeros((T.shape[1], b.shape[1]), b.dtype), T.H @ b

    def step(self, T: Operator, y: Array) -> Array:
        """Return the change in x that a solution of TᴴTy = gradient calls for."""
        return y

    def terms(self, lengths: Array, x: Array, b: Array) -> Array:
        """Return the size of what is summed in a residual, given T's column norms."""
        return np.hypot(blocks.column_norms(b), column_norms(lengths * x))

    def users_residual(self, x: Array, r: Array) -> Array:
        """Return b − Ax, from a solution and its residual here."""
        return r[: self.data.shape[0]]


@frozen(kw_only=True, eq=False)
class WideSystem(System):
    """``data`` is Aᴴ, and x is the head of the least-norm solution of Tᴴx = b."""

    is_wide: ClassVar[bool] = True

    @property
    @override
    def matrix(self) -> Operator:
        return self.data.H

    @override
    def with_matrix(self, A: Operator) -> Self:
        return evolve(self, data=A.H)

    @override
    def padded(self, b: Array) -> Array:
        return b

    @override
    def residual(self, T: Operator, x: Array, b: Array) -> tuple[Array, Array]:
        r = b - T.H @ x
        return r, r

    @override
    def at_zero(self, T: Operator, b: Array) -> tuple[Array, Array]:
        return np.zeros((T.shape[0], b.shape[1]), b.dtype), b

    @override
    def step(self, T: Operator, y: Array) -> Array:
        return T @ y

    @override
    def terms(self, lengths: Array, x: Array, b: Array) -> Array:
        return np.hypot(column_norms(b), column_norms(lengths) * blocks.column_norms(x))

    @override
    def users_residual(self, x: Array, r: Array) -> Array:
        if not self.delta:
            return r
        # Here r is b − Ax − δs, for the tail s of the solution.
        return blocks.add(r, x[self.data.shape[0] :], self.delta)


@frozen(kw_only=True, eq=False)
class Problem:
    """Right-hand sides for a `System`, and a tolerance.

    Attributes
    ----------
    given, x0
        b and the guess, as the user gave them.
    b, b_scale
        The columns of `given`, padded for T and multiplied by these powers of two to about unit
        norm.
    """

    system: System
    given: Array
    b: Array
    b_scale: Array
    tol: float | None
    maxiter: int | None
    x0: Array | None = None

    @classmethod
    def on(
        cls, system: System, b: Array, tol: Any, maxiter: Any, least: Any = 0, *, x0: Any = None
    ) -> Self:
        """Pose the problem. `least` is a size for columns whose residual will be longer than b."""
        tol, maxiter = check_limits(tol, maxiter)
        dtype = np.result_type(system.precision, with_precision(b.dtype, system.precision))
        columns = b.reshape(len(b), -1)
        lengths = np.maximum(blocks.column_norms(columns), least)
        b_scale = unit_scale(lengths, np.result_type(dtype, b.dtype))

        if isinstance(columns, np.ndarray) and columns.dtype == dtype:  # One copy is enough.
            padding = system.data.shape[1] if system.delta and not system.is_wide else 0
            padded = np.zeros((len(b) + padding, columns.shape[1]), dtype, order="F")
            fortran_copy(columns, padded[: len(b)])
            padded *= b_scale
        else:
            padded = system.padded((columns * b_scale).astype(dtype, order="F", copy=False))

        return cls(
            system=system,
            given=b,
            b=padded,
            b_scale=b_scale,
            tol=tol,
            maxiter=maxiter,
            x0=check_start(x0, (system.matrix.shape[1], *b.shape[1:]), dtype),
        )

    def passed_to(self, solve: Callable[..., LeastSquaresResult]) -> LeastSquaresResult:
        """Hand it as it was given to another solver, which already has the matrix."""
        return solve(self.given, tol=self.tol, maxiter=self.maxiter, x0=self.x0)

    @property
    def has_fixed_steps(self) -> bool:
        return has_fixed_steps(self.tol)

    @property
    def starts_as_given(self) -> bool:
        """Whether x0 must be the start. The unknown of a wide ridge problem is longer than x."""
        return is_taken_as_given(self.x0) and not (self.system.is_wide and self.system.delta)

    def start(self) -> Array:
        """Return the user's solution before any step has been taken."""
        shape = (self.system.matrix.shape[1], *self.given.shape[1:])
        return np.zeros(shape, self.b.dtype) if self.x0 is None else self.x0

    def guess(self, system: System, size: float) -> Array | None:
        """Return x0 in the terms of `system`, where ‖T‖_F is `size`, if it could be of any use.

        A column so long that its product would drown b becomes zero, before it can overflow.
        """
        if self.x0 is None:
            return None
        dtype = with_precision(self.b.dtype, system.dtype)
        x = self.x0.reshape(len(self.x0), -1)
        x = _times_power(x, -self._exponent(system), dtype)
        if self.starts_as_given:
            return x
        is_usable = column_norms(x) * eps(dtype) ** 2 < 1 / (size or math.inf)
        x = np.where(is_usable, x, 0)
        return x if x.any() else None

    @property
    def is_vector(self) -> bool:
        return self.given.ndim == 1

    @property
    def stable_error(self) -> float:
        return self.system.stable_error

    def shaped(self, X: Array) -> Array:
        """Drop the last axis if the user gave a single vector."""
        return X[..., 0] if self.is_vector else X

    def per_side(self, values: Array) -> Any:
        """Return a number for each right-hand side, bare if the user gave a single vector."""
        return float(values[0]) if self.is_vector else values

    def result(
        self,
        algorithm: object,
        system: System,
        x: Array,
        r: Array,
        *,
        rank: int | None,
        error: Array,
        forward_error: Array | None = None,
        converged: bool = True,
        iterations: int = 0,
        advice: str = "",
        size: float = math.inf,
    ) -> LeastSquaresResult:
        """Return x, whose residual in `system` is `r`, in the user's terms. `size` is ‖T‖_F."""
        r = system.users_residual(x, r)
        x = x[: system.matrix.shape[1]]

        # Since ‖T‖_F² = ‖A‖_F² + nμ, this tests whether the penalty dwarfs A. Then x is lost in the
        # rounding errors of b. One step of μx = Aᴴ(b − Ax), a contraction, restores its digits and
        # leaves the residual as it is.
        if converged and size < system.delta * math.sqrt(system.data.shape[1] + _CONTRACTIVE):
            x = system.matrix.H @ r / system.delta / system.delta

        if not converged:
            goal = "working precision" if self.tol is None else f"tol={self.tol:.1e}"
            warn_unconverged(
                f"{type(algorithm).__name__} stopped short of {goal}, at a backward error of "
                f"{error.max():.1e} after {iterations} iterations. {advice}"
            )
        residual_norm = blocks.column_norms(r) / self.b_scale
        return LeastSquaresResult(
            x=self.shaped(self.unscaled(x, system)),
            residual_norm=self.per_side(residual_norm),
            rank=rank,
            backward_error=self.per_side(error),
            forward_error=None if forward_error is None else self.per_side(forward_error),
            iterations=iterations,
            converged=converged,
            algorithm=algorithm,
        )

    def unchecked(
        self,
        algorithm: object,
        system: System,
        x: Array,
        rank: int | None,
        iterations: int = 0,
        converged: bool = True,
    ) -> LeastSquaresResult:
        """Return x in the user's terms, with no residual and no errors, as `literal` calls for."""
        if not (converged or self.has_fixed_steps):
            warn_unconverged(f"{type(algorithm).__name__} spent its iterations. Raise maxiter.")
        return LeastSquaresResult(
            x=self.shaped(self.unscaled(x[: system.matrix.shape[1]], system)),
            residual_norm=None,
            rank=rank,
            backward_error=None,
            iterations=iterations,
            converged=converged,
            algorithm=algorithm,
        )

    def iterate(self, x: Array, system: System) -> Array:
        """Return a solution of `system` in the user's terms, for a monitor."""
        x = x[: system.matrix.shape[1]]
        return self.shaped(_times_power(x, self._exponent(system), self.b.dtype))

    def unscaled(self, x: Array, system: System) -> Array:
        """Undo both scalings of a solution at once, since either alone could overflow."""
        x = _times_power(x, self._exponent(system), self.b.dtype)
        if not blocks.is_finite(x):
            raise OverflowError(f"the solution is too large for {x.dtype}; rescale A or b")
        return x

    def _exponent(self, system: System) -> Array:
        """Return the log₂ of what turns each column of a solution of `system` into the user's."""
        return np.asarray(math.frexp(system.scale)[1] - np.frexp(self.b_scale)[1])


def _times_power(x: Array, exponent: Array, dtype: DType) -> Array:
    """Multiply each column by a power of two, which itself may be out of range."""
    with np.errstate(all="ignore"):
        x = x * np.ldexp(1.0, exponent // 2) * np.ldexp(1.0, exponent - exponent // 2)
        return x.astype(dtype, copy=False)
