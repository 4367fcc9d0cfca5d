"""What a Krylov search works on, and the accuracy that it owes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, cached_property, partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator

from randnla.backend import jit
from randnla.backend.blas import quiet_blas
from randnla.core.memory import require_memory
from randnla.core.repairs import may_repair
from randnla.core.scaling import norm, safe_scale
from randnla.core.streams import standard_normal
from randnla.core.types import Array, DType, eps, with_precision
from randnla.lowrank.accuracy import ROUNDING, Spread, Truncation, residual_share
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.recurrence import suits_recurrence
from randnla.lowrank.krylov.space import KrylovSpace, Product, Ritz
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.operands import held_length
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.widened import can_widen, gains_from_double, widened

_LEAST_PRODUCTS = 128  # vectors that a search multiplies by A or Aᴴ, its certificate included
_BASIS_ENTRY = 3  # entries of A that one of the basis counts for, in the size of a problem
# The bound that is certified on the first unwanted value lies this far from its Ritz value towards
# the first. After a guess that value is little known, so the bound is looser.
_CEILING = 0.5
_GUESSED_CEILING = 0.8

Space = TypeVar("Space", bound=KrylovSpace)


class Settings(Protocol):
    """The fields that `KrylovSVD` and `KrylovEVD` share."""

    @property
    def block_size(self) -> int | None: ...
    @property
    def maxiter(self) -> int: ...
    @property
    def fallback(self) -> object: ...


class StartOver(Exception):
    """The search cannot finish as it is set up, and is to begin again on this `problem`."""

    def __init__(self, problem: "Problem[Any]") -> None:
        super().__init__()
        self.problem: Any = problem  # of the same class as the one that failed


@frozen(eq=False)
class Working:
    """The tall orientation of a matrix, times a `scale` at which its square stays in range.

    If A has been rounded to single precision as well, `unrounded` is what it was made from.
    """

    A: Operator
    scale: float
    estimator: FrobeniusErrorEstimator
    unrounded: "Working | None" = None

    @classmethod
    def of(cls, A: Operator, tol: float | None, rng: Generator, *, may_round: bool) -> Self:
        """Orient A, round it if that is allowed and its storage can, and scale it."""
        if A.shape[0] < A.shape[1]:
            A = A.T
        total = A.frobenius_norm()
        estimator = partial(FrobeniusErrorEstimator, rng=rng, precise=tol is not None)

        unrounded = None
        if may_round and total and safe_scale(total, A.dtype) == 1:
            rounded = A.rounded()
            if rounded is not None:
                unrounded = cls(A, 1, estimator(A, total=total))
                A = rounded

        A, scale = safely_scaled(A, rng, total)
        if total:
            total *= scale
        return cls(A, scale, estimator(A, total=total), unrounded)


@frozen(kw_only=True, eq=False, slots=False)
class Problem(ABC, Generic[Space]):
    """What a call asks for, and how an attempt at it is set up. It never changes.

    Attributes
    ----------
    algorithm, given, cap, tol, rtol, rng
        Those of the call. `cap` is the rank, or with `tol` the most that the rank may be.
    working, guess, block_size
        What the space is built on, from and by. These are what `StartOver` replaces.
    gains_from_double
        Tells whether the given matrix has more digits in double precision. It asks only once.
    wants_vectors
        Without them, the search stops once each value is within `rtol`.
    """

    algorithm: Settings
    given: Operator
    cap: int
    tol: float | None
    rtol: float
    rng: Generator
    working: Working
    guess: Array | None
    block_size: int | None
    gains_from_double: Callable[[], bool]
    wants_vectors: bool = True

    @classmethod
    def of(
        cls,
        algorithm: Settings,
        given: Operator,
        cap: int,
        tol: float | None,
        rtol: float,
        rng: Generator,
        guess: Array | None = None,
        **fields: Any,
    ) -> Self:
        """Set up the first attempt."""
        # Single vectors need double precision, and so does an `rtol` below the rounding of single.
        wants_single_vectors = algorithm.block_size == 1 and tol is None
        is_too_fine = rtol < ROUNDING * eps(given.dtype) and tol is None
        A = given
        if can_widen(given) and may_repair() and (wants_single_vectors or is_too_fine):
            A = cls._widened(given)

        is_by_vectors = wants_single_vectors and suits_recurrence(A)
        may_round = cls._may_round(rtol, tol) and not is_by_vectors
        if not is_by_vectors:
            jit.expect(_LEAST_PRODUCTS * (A.stored_entries or 0))
        with _quiet_blas(given, cap, is_by_vectors=is_by_vectors):
            if guess is not None:
                guess = _on_the_short_side(guess, given, is_by_vectors=is_by_vectors)
            _require_start(given, cap, tol, algorithm.block_size, A.dtype)
            working = Working.of(A, tol, rng, may_round=may_round)

        return cls(
            algorithm=algorithm,
            given=given,
            cap=cap,
            tol=tol,
            rtol=rtol,
            rng=rng,
            working=working,
            guess=guess,
            block_size=algorithm.block_size,
            gains_from_double=cache(partial(gains_from_double, given, rng)),
            **fields,
        )

    @staticmethod
    def _widened(A: Operator) -> Operator:
        return widened(A)

    @staticmethod
    def _may_round(rtol: float, tol: float | None) -> bool:
        """Tell whether to try a double-precision matrix in single precision first."""
        return False

    def on(self, A: Operator) -> Self:
        """Return the same problem, to be worked on A: the given matrix, or a view of it."""
        _require_start(self.given, self.cap, self.tol, self.block_size, A.dtype)
        return evolve(self, working=Working.of(A, self.tol, self.rng, may_round=False))

    def in_double(self) -> Self:
        """Return the same problem, to be worked in double precision."""
        return self.on(self._widened(self.given))

    def without_guess(self) -> Self:
        """Return the same problem, to be started from random vectors."""
        return evolve(self, guess=None)

    # The space.

    @abstractmethod
    def new_space(self, start: Array, room: int) -> Space:
        """Return a space that starts from this block, with memory set aside for `room` vectors."""

    @cached_property
    def size(self) -> Size:
        """That of the given matrix, in the working precision."""
        return evolve(Size.of(self.given, k=self.cap), dtype=self.working.A.dtype)

    @cached_property
    def width(self) -> int:
        """The vectors in a block."""
        return _width(self.size, self.tol, self.block_size)

    @cached_property
    def is_by_vectors(self) -> bool:
        """Whether the space begins as a `Recurrence` on single vectors."""
        return self.block_size == 1 and self.tol is None and suits_recurrence(self.working.A)

    def gaussian(self, width: int) -> Array:
        """Draw so many vectors."""
        return standard_normal(self.rng, (self.size.n, width), self.size.dtype)

    def require_memory(self, width: int) -> None:
        """Refuse a basis of this width, if it would not fit."""
        _require_memory(self.given, width, self.size.dtype)

    def quiet_blas(self) -> AbstractContextManager[None]:
        """Keep BLAS on one thread, if the products are large, or else a basis of single vectors."""
        return _quiet_blas(self.given, self.cap, is_by_vectors=self.is_by_vectors)

    # The answer.

    def with_rank(self, ritz: Ritz, projection: Product) -> Ritz:
        """Say how many pairs are wanted, if there are enough to tell.

        `projection` multiplies by the approximation that all the pairs give.
        """
        is_full = len(ritz.s) >= self.cap
        if self.tol is None:
            return ritz._replace(rank=self.cap if is_full else None)

        sizes = np.abs(ritz.s)
        dtype = self.given.dtype
        error = self.working.estimator.projection(norm(sizes), projection)
        truncation = Truncation.of_projection(sizes, error, self.cap, self.tol, dtype)
        if truncation.suffices or is_full or error.is_rounding(dtype):
            return ritz._replace(rank=truncation.rank, error=error)
        return ritz._replace(rank=None, error=error)

    def narrowed(self, X: Array) -> Array:
        """Put part of the answer in the precision of the given matrix."""
        return X.astype(with_precision(X.dtype, self.given.dtype), copy=False)

    # The tolerances, as far as the Ritz pairs show them.

    def allowed_errors(self, ritz: Ritz, sizes: Array) -> Array:
        """Return how far short of the truth the wanted values, of these sizes, may fall."""
        of_spread = max(self.rtol * self.spread(ritz).low, self._resolution(ritz))
        return np.maximum(np.minimum(self.rtol * sizes, of_spread), self.rounding(ritz))

    def allowed_residual(self, ritz: Ritz) -> float | Array:
        """Return the most that the residual of a wanted pair may be."""
        of_spread = residual_share(self.rtol) * self.spread(ritz).low
        return max(of_spread, self._resolution(ritz), self.rounding(ritz))

    def aimed_residual(self, space: Space, ritz: Ritz) -> float | Array:
        """Return the residual at which no test of the wanted pairs should still fail."""
        return self.allowed_residual(ritz)

    def rounding(self, ritz: Ritz) -> float:
        """Return the allowance that every value has for rounding in the working precision."""
        return ROUNDING * eps(self.size.dtype) * ritz.largest

    def spread(self, ritz: Ritz) -> Spread:
        """Bracket the distance from the first wanted value to the first unwanted one."""
        if not self.wants_vectors:
            return Spread(math.inf, math.inf)
        values = ritz.values
        k = ritz.k
        spread = Spread.of(values, ritz.residuals, k)
        if k < self.width and self.guess is None:
            return spread

        # A block sees only so many of a cluster, so the next value may be as high as the k-th.
        following = min([values[k - 1], *self.ceiling(ritz)])
        return spread._replace(low=float(values[0] - following))

    def ceiling(self, ritz: Ritz) -> list[float]:
        """Return a bound on the first unwanted value, if one has to be certified; else nothing.

        Single vectors and guesses need it where the wanted values have little spread, as at rank 1.
        """
        values = ritz.values
        k = ritz.k
        if len(values) == k or (self.guess is None and not self.is_by_vectors):
            return []
        share = _CEILING if self.guess is None else _GUESSED_CEILING
        ceiling = float(values[k] + share * (values[0] - values[k]))
        return [ceiling] if ceiling < values[k - 1] - self.rounding(ritz) else []

    def _resolution(self, ritz: Ritz) -> float:
        """Return the distance between values that rounding the given entries could account for."""
        return eps(self.given.dtype) * ritz.largest


def _on_the_short_side(V: Array, A: Operator, *, is_by_vectors: bool) -> Array:
    """Turn a guess at the right singular vectors of A into one for its tall orientation."""
    if A.shape[0] >= A.shape[1]:
        return V.astype(A.dtype, copy=False)
    if is_by_vectors:  # Each column would cost a product to turn.
        V = V.sum(axis=1, keepdims=True)
    return np.asarray(A @ V.astype(A.dtype, copy=False)).conj()


def _width(size: Size, tol: float | None, block_size: int | None) -> int:
    return min(block_size or work.block_width(size, is_adaptive=tol is not None), size.n)


def _require_start(
    A: Operator, cap: int, tol: float | None, block_size: int | None, dtype: DType
) -> None:
    """Refuse at once a rank that would not fit; given `tol`, a first block."""
    width = cap if tol is None else _width(Size.of(A, k=cap), tol, block_size)
    _require_memory(A, width, dtype)


def _require_memory(A: Operator, width: int, dtype: DType) -> None:
    entries = (2 * held_length(A) + min(A.shape)) * width
    require_memory(entries, dtype, f"A decomposition of rank {width}")


def _quiet_blas(A: Operator, cap: int, *, is_by_vectors: bool) -> AbstractContextManager[None]:
    entries = A.stored_entries
    if entries and is_by_vectors:
        entries += _BASIS_ENTRY * min(A.shape) * work.basis_limit(cap, 1)
    return quiet_blas(entries)
