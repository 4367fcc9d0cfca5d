"""The steps that the Krylov SVD and EVD share: grow, look, try for a certificate, restart."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.backend import jit
from randnla.backend.blas import quiet_blas
from randnla.core.budget import foresee, give_way, is_on_budget, spend
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.memory import fits_in_memory, require_memory
from randnla.core.repairs import may_repair, repair
from randnla.core.scaling import column_norms, norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, is_single, with_precision
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.guess import lacking_digits, mixtures, on_the_short_side
from randnla.lowrank.krylov.recurrence import suits_recurrence
from randnla.lowrank.krylov.space import (
    WITNESSES,
    HermitianSpace,
    KrylovSpace,
    Product,
    Ritz,
    TwoSidedSpace,
)
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.operands import held_length
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.widened import can_widen, gains_from_double, widened

OUTRUN = "a full factorisation costs less"
ROUNDING = 32  # the allowance for every value, in eps times the largest
RESIDUAL_SHARE = 0.1  # of `rtol`, times the spread of the wanted values: the most for a residual
_FINEST_RESIDUAL = 1e-4  # A finer `rtol` improves the vectors by way of the values.

_DRIFT_SHARE = 0.1  # of the residual that is allowed
_BASIS_ENTRY = 3  # entries of A that one of the basis counts for, in the size of a problem
_STEADY = 1.25  # A value that grows by less between looks has about found its size.
_LOOK_GROWTH = 1.25  # of the basis, after which its Ritz pairs are computed whatever they cost
_LOOK_WORK = 40  # times the cube of its width: products that outweigh computing them
_SPARSE_ROW = 1000  # the entries in a row that a product is taken to cost, at most
_RESTART_SHARE = 3  # Beyond the core, a restart keeps at least one vector in so many.
_PROBING_STEPS = 20  # for a certificate, beyond twice those that built the space
# LAPACK wins from a rank of n/8, less what QR saves it on a tall matrix, but never below n/16.
_DIRECT_SHARE = 8
_TALL_SAVING = 45
_LEAST_DIRECT_SHARE = 16
_LEAST_PRODUCTS = 128  # vectors that a search multiplies by A or Aᴴ, its certificate included
_FIRST_STEPS = 3  # before which the decay of the spectrum cannot be guessed
_SAVED_PRODUCTS = 48  # about what mixtures of a guess take, beyond the products that span it
_POOR = 0.1  # of the largest value: residuals at which a guess is no better than a random start
# After a guess, the next value is little known and only probes can find it. They get more steps,
# and its ceiling is further on the way to the first value.
_GUESSED_PROBING_STEPS = 200
_CEILING = 0.5
_GUESSED_CEILING = 0.8

Space = TypeVar("Space", bound=KrylovSpace)


class Spread(NamedTuple):
    """The distance from the first wanted value to the first unwanted one, which no shift alters."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array, residuals: Array, k: int) -> "Spread":
        """Bracket it, from descending Ritz values: each may yet rise by about its residual."""
        if len(values) == k:
            return cls(float(values[0] - values[-1]), math.inf)
        unwanted = min(values[k] + residuals[k], values[k - 1])
        return cls(float(values[0] - unwanted), float(values[0] + residuals[0] - values[k]))


def residual_share(rtol: float) -> float:
    """Return the share of the spread that the residual of a vector may be."""
    return max(RESIDUAL_SHARE * rtol, _FINEST_RESIDUAL)


class Settings(Protocol):
    """The fields of the algorithm object."""

    @property
    def rtol(self) -> float: ...
    @property
    def block_size(self) -> int | None: ...
    @property
    def maxiter(self) -> int: ...
    @property
    def fallback(self) -> object: ...


class KrylovSearch(ABC, Generic[Space]):
    """The state of one call. A subclass makes the space, and says what would certify it."""

    _space: Space
    _ritz: Ritz
    wants_vectors = True  # Without them, it stops once each value is within `rtol`.

    def __init__(
        self,
        settings: Settings,
        A: Operator,
        cap: int,
        tol: float | None,
        rng: Generator,
        guess: Array | None = None,
    ) -> None:
        self._settings = settings
        self._given = A
        self._cap = cap
        self._tol = tol
        self._rng = rng
        self.owner: object = settings  # whose budget it spends
        self._m = max(A.shape)
        self._n = min(A.shape)
        self._measured = Size.of(A, k=cap)
        self._block_size = settings.block_size
        self._steps = 0
        self._taken = 0  # the vectors in the last step
        self._is_certain = self._is_stopped = self.gives_way = False

        may_be_vectors = settings.block_size == 1 and tol is None
        is_too_fine = settings.rtol < ROUNDING * eps(A.dtype) and tol is None
        is_widened = can_widen(A) and may_repair() and (may_be_vectors or is_too_fine)
        if is_widened:
            A = self._widened()
        self._may_widen = is_single(A.dtype)
        self._is_by_vectors = may_be_vectors and suits_recurrence(A)
        if not self._is_by_vectors:
            jit.expect(_LEAST_PRODUCTS * (A.stored_entries or 0))
        if guess is not None and self._is_by_vectors and A.shape[0] < A.shape[1]:
            guess = guess.sum(axis=1, keepdims=True)  # Each column would cost a product to turn.
        with self.quiet():
            self._guess = None if guess is None else on_the_short_side(guess, self._given)
            self._start(A)

    def quiet(self) -> AbstractContextManager[None]:
        """Keep BLAS on one thread, if the products are large, or else a basis of single vectors."""
        entries = self._given.stored_entries
        if entries and self._is_by_vectors:
            entries += _BASIS_ENTRY * self._n * work.basis_limit(self._cap, 1)
        return quiet_blas(entries)

    def _widened(self) -> Operator:
        """Return the given matrix in double precision."""
        return widened(self._given)

    def _start(self, A: Operator) -> None:
        """Begin afresh on the given matrix, or on a view of it in double precision."""
        cap = self._cap
        tol = self._tol
        rng = self._rng
        self._dtype = A.dtype
        self._require_memory(cap if tol is None else self._width)
        tall = A if A.shape[0] >= A.shape[1] else A.T
        total = tall.frobenius_norm()
        tall = self._iterated(tall, total)
        self._dtype = tall.dtype
        self._A, self._scale = safely_scaled(tall, rng, total)
        total = total and total * self._scale
        self._estimator = FrobeniusErrorEstimator(
            self._A, rng, precise=tol is not None, total=total
        )
        self._begin()

    def _begin(self) -> None:
        """Make a space from the guess, if there is one, and else from random vectors."""
        self._first = self._steps
        self._refinements = 0.0
        self._refutations = 0
        self._rank: int | None = None  # once the space is large enough to tell
        self._core = self._cap if self._tol is None else 0  # the vectors that a restart must keep
        self._previous = np.zeros(0)
        self._claims: list[tuple[Claim, Product]] = []
        self._witness: Array | None = None
        may_be_vectors = self._block_size == 1 and self._tol is None
        self._is_by_vectors = may_be_vectors and suits_recurrence(self._A)
        self._unjudged: Array | None = None  # the guess, until the first step has tried it
        self._is_focused = False  # on the residuals of a guess that was taken whole
        if self._guess is None:
            self._space = self._new_space(self._gaussian(self._width))
        else:
            self._space = self._new_space(self._guessed_start(self._guess))

    def run(self) -> None:
        """Iterate until it is finished."""
        with self.quiet():
            while not self.is_finished():
                self.expand()
                if self.has_settled():
                    self.probe_for_missed_values()
                self.restart_or_widen()
                self.judge_guess()

    def is_finished(self) -> bool:
        """Tell whether it is certified, has been stopped, is out of steps, or `gives_way`."""
        if self._is_certain or self._is_stopped:
            return True
        if self._is_spent():
            give_way(self._settings, "the iteration stalled")
            warn_unconverged(
                f"{type(self._settings).__name__} could not certify rtol={self._settings.rtol:.1e} "
                f"in {self._settings.maxiter} iterations. Raise maxiter, block_size or rtol."
            )
            return True
        self.gives_way = self._settings.fallback is not None and may_repair() and self._is_losing()
        return self.gives_way

    def expand(self) -> None:
        """Add blocks to the space, compute its Ritz pairs, and report a step."""
        first_step = self._steps
        self._expand()
        if is_on_budget(self.owner):
            spend(self._cost_since(first_step), self._excess())
        if report(self._progress()):
            self._rank = self._rank or min(self._cap, len(self._ritz.s))
            self._is_stopped = True

    def has_settled(self) -> bool:
        """Tell whether the wanted values look final. If they need double precision, start again."""
        if self._rank is None or self._is_stopped:
            return False
        before = self._previous
        has_settled = self._has_settled()
        if self._is_by_vectors and not self._space.F.shape[1]:
            has_settled = True  # The basis is complete, and no step could add to it.
        if self._needs_double(before, has_settled=has_settled):
            self._start(self._widened())
            return False
        if has_settled and self._has_drifted():
            self._take_blocks()
            self._start(self._widened())
            return False
        return has_settled

    def probe_for_missed_values(self) -> None:
        """Certify the values, or else find directions that the space lacks."""
        self._is_certain = self._is_certified()

    def restart_or_widen(self) -> None:
        """Restart if the basis has grown too large, and take in what the probes found."""
        if self._rank is None or self._is_certain or self._is_stopped or self._is_spent():
            return
        is_beyond_mending = self._is_by_vectors or (self._is_focused and self._refutations)
        if self._witness is not None and self._guess is not None and is_beyond_mending:
            self._drop_guess()
            return
        if self._witness is not None and self._is_by_vectors:
            # The copies of a repeated value have to be found from the start, whatever is kept.
            self._take_blocks(WITNESSES)
            self._start(self._widened())
            return
        space = self._space
        k = self._rank or 1
        limit = self._limit()
        if space.V.width >= limit:
            space.restart(self._kept(limit))
        if self._witness is not None:
            # A second failure suggests a value that is repeated more often than the block is wide.
            extra = min(space.F.shape[1], max(0, k - space.F.shape[1])) if self._refutations else 0
            space.widen(blocks.join(self._witness, self._gaussian(extra)))
            if self._is_focused:
                space.focus(blocks.inner(space.F, self._witness), self._witness.shape[1], 0)
            self._witness = None
            self._refutations = self._refutations + 1
        elif self._is_focused:
            self._focus()

    def judge_guess(self) -> None:
        """Take the rest of a guess, if the first step has shown it good. Drop one that is poor."""
        if not self._space.V.width or self._is_certain or self._is_stopped:
            return
        Q = self._unjudged
        self._unjudged = None
        if self._is_focused and self._is_poor():
            self._drop_guess()
        elif Q is not None and not self._refutations:
            residuals = blocks.times(self._space.F, self._ritz.rho)
            digits = lacking_digits(Q, residuals, residual_share(self._settings.rtol))
            # Single vectors are so cheap that only a guess which lacks nothing can beat them.
            saving = 0 if self._is_by_vectors else _SAVED_PRODUCTS
            if Q.shape[1] * digits <= saving:
                self._take_whole(Q)

    def _guessed_start(self, guess: Array) -> Array:
        """Return mixtures of the guess; or all of it, if a block has room."""
        Q = mixtures(guess, self._width, self._dtype, self._rng)
        r = Q.shape[1]
        is_enough = r >= max(self._core, 1)
        if r > self._width:
            self._unjudged = Q if is_enough else None
            return Q[:, : self._width]
        self._is_focused = is_enough and not self._is_by_vectors
        width = self._narrow_width() if self._is_focused else self._width
        return blocks.join(Q, self._gaussian(max(width - r, 0)))

    def _take_whole(self, Q: Array) -> None:
        self._is_focused = True
        if self._is_by_vectors:  # A recurrence cannot be widened.
            self._is_by_vectors = False
            self._space = self._new_space(Q)
        else:
            self._space.widen(Q[:, self._space.V.width :])

    def _is_poor(self) -> bool:
        """Tell whether the pairs of the guess have large residuals, even after a step on those."""
        r = self._guessed_width()
        residuals = self._residuals()[: min(r, self._rank or r)]
        return self._steps > self._first + 1 and bool(residuals.max() > _POOR * self._largest())

    def _drop_guess(self) -> None:
        self._guess = None
        self._begin()

    def _guessed_width(self) -> int:
        return 0 if self._guess is None else int(self._guess.shape[1])

    def _narrow_width(self) -> int:
        return work.narrow_width(self._problem(), self._width)

    def _focus(self) -> None:
        """Spend the next step on the residuals that are still too large, if any are."""
        s, _, rho = self._ritz
        k = self._rank or len(s)
        allowed = self._aimed_residual(k) * np.abs(s[:k], dtype=float) ** (self._space.power - 1)
        excess = ratio(rho[:, :k], allowed)
        if np.all(allowed > 0) and column_norms(excess).max() > 1:
            self._space.focus(excess, self._narrow_width(), 1)

    def _aimed_residual(self, k: int) -> float | Array:
        """Return the residual at which no test of the k pairs should still fail."""
        return self._allowed_residual()

    def _take_blocks(self, width: int | None = None) -> None:
        """Leave single vectors, for blocks; or for the next step of a plan, if that costs less."""
        self._is_by_vectors = False
        self._block_size = width
        step = work.usual_step_cost(self._problem(), width, is_squared=self._space.power == 2)
        foresee(self.owner, self._steps / math.sqrt(self._width) * step)

    def _has_drifted(self) -> bool:
        """Tell whether a loss of orthogonality that was let pass could spoil the vectors."""
        if not self._space.recurrence:
            return False
        s, Y, _ = self._ritz
        drift = self._space.recurrence.drift(Y[:, : self._rank])
        allowed = self._allowed_residual() * s[: self._rank] ** (self._space.power - 1)
        return bool(np.any(drift > _DRIFT_SHARE * allowed))

    def _kept(self, limit: int) -> int:
        """Return how many Ritz vectors a restart keeps: more, if it would split a cluster.

        Each step until the next restart gains about the root of the gap from the wanted values to
        the first that is dropped (Wu and Simon, 2000). The room counts twice, as restarts are dear.
        """
        values = self._ranked_values()
        counts = np.arange(self._core + (limit - self._core) // _RESTART_SHARE, limit)
        gaps = values[self._core - 1] - values[counts]
        return int(counts[np.argmax((limit - counts) ** 2 * np.sqrt(gaps))])

    def _is_spent(self) -> bool:
        return self._rank is not None and self._refinements >= self._settings.maxiter

    @property
    def _width(self) -> int:
        """The vectors in a block."""
        usual = work.block_width(self._problem(), is_adaptive=self._tol is not None)
        return min(self._block_size or usual, self._n)

    def _problem(self) -> Size:
        if self._measured.dtype != self._dtype:
            self._measured = evolve(self._measured, dtype=self._dtype)
        return self._measured

    def _iterated(self, A: Operator, total: float | None) -> Operator:
        """Return what to build the space on, given a tall A and its Frobenius norm."""
        return A

    @abstractmethod
    def _new_space(self, start: Array) -> Space:
        """Return a space that starts from this block."""

    @abstractmethod
    def _largest(self) -> float:
        """Return the best guess at the norm of `_A`."""

    @abstractmethod
    def _look(self) -> None:
        """Compute `_ritz`, and call `_choose_rank`."""

    @abstractmethod
    def _has_settled(self) -> bool:
        """Set `_claims`, and tell whether the evidence at hand makes them worth testing."""

    def _rounding(self) -> float:
        """Return the allowance for every value."""
        return ROUNDING * eps(self._dtype) * self._largest()

    @abstractmethod
    def _ranked_values(self) -> Array:
        """Return the Ritz values on a scale that descends from the most wanted."""

    @abstractmethod
    def _residuals(self) -> Array:
        """Return the norm of the residual of each Ritz pair."""

    def _spread(self) -> Spread:
        if not self.wants_vectors:
            return Spread(math.inf, math.inf)
        values = self._ranked_values()
        k = min(self._rank or self._cap, len(values))
        spread = Spread.of(values, self._residuals(), k)
        if k < self._width and self._guess is None:
            return spread
        # A block sees only so many of a cluster, so the next value may be as high as the k-th.
        return spread._replace(low=float(values[0] - min([values[k - 1], *self._next_ceiling()])))

    def _next_ceiling(self) -> list[float]:
        """Return a bound on the first unwanted value, if one has to be certified.

        Single vectors and guesses need it where the wanted values have little spread, as at rank 1.
        """
        values = self._ranked_values()
        k = self._rank or self._cap
        if not ((self._is_by_vectors or self._guess is not None) and len(values) > k):
            return []
        share = _CEILING if self._guess is None else _GUESSED_CEILING
        ceiling = float(values[k] + share * (values[0] - values[k]))
        return [ceiling] if ceiling < values[k - 1] - self._rounding() else []

    def _allowed_errors(self, sizes: Array) -> Array:
        """Return how far short of the truth the wanted values, of these sizes, may fall."""
        rtol = self._settings.rtol
        of_spread = max(rtol * self._spread().low, self._resolution())
        return np.maximum(np.minimum(rtol * sizes, of_spread), self._rounding())

    def _allowed_residual(self) -> float | Array:
        """Return the most that the residual of a wanted pair may be."""
        of_spread = residual_share(self._settings.rtol) * self._spread().low
        return max(of_spread, self._resolution(), self._rounding())

    def _resolution(self) -> float:
        """Return the distance between values that rounding the given entries could account for."""
        return eps(self._given.dtype) * self._largest()

    def _needs_double(self, before: Array, *, has_settled: bool) -> bool:
        """Tell whether rounding outweighs `rtol` of a value or the spread, now or in the end.

        The matrix is asked only once whether double precision would help.
        """
        k = self._rank or 1
        s = np.abs(self._ritz.s)
        if not self._may_widen:
            return False
        least = min(float(s[:k].min()), self._spread().high)
        if self._settings.rtol * least >= self._rounding():
            return False
        is_slowing = self._is_slowing(before, k)
        if not (has_settled or (is_slowing and 2 * self._settings.rtol * least < self._rounding())):
            return False
        self._may_widen = False
        return (
            may_repair()
            and gains_from_double(self._given, self._rng)
            and repair("single precision could not resolve a value", "it began again in double")
        )

    def _is_slowing(self, before: Array, k: int) -> bool:
        """Tell whether the least of k values has about found its size since the look `before`."""
        least = np.abs(self._ritz.s[:k]).min()
        return len(before) >= k and bool(least <= _STEADY * np.abs(before[:k]).min())

    def _narrowed(self, X: Array) -> Array:
        """Put part of the answer in the precision of the given matrix."""
        return X.astype(with_precision(X.dtype, self._given.dtype), copy=False)

    def _progress(self) -> float:
        """Return the error while the rank is sought, and then the leading pairs' residual."""
        if self._rank is None and self._tol is not None:
            return self._error.error
        s, _, rho = self._ritz
        largest = float(np.abs(s).max()) ** self._space.power
        return norm(rho[:, : self._rank or self._cap]) / (largest or 1)

    def _cost_since(self, first_step: int) -> float:
        """Return the cost of the steps from that one, and of the Ritz pairs after them."""
        basis = self._space.V.width
        is_squared = not isinstance(self._space, HermitianSpace)
        width = self._taken if self._is_focused else self._width
        step = work.step_cost(self._problem(), width, basis, is_squared=is_squared)
        bases = 2 if isinstance(self._space, TwoSidedSpace) else 1  # Its looks are SVDs, too.
        look = work.look_cost(self._problem(), basis)
        return bases * ((self._steps - first_step) * step + look)

    def _excess(self) -> float | None:
        """Return how many times too large the error is while the rank is sought, or a residual."""
        if not self.wants_vectors:  # One search of several says nothing of the whole.
            return None
        if self._rank is None:
            return self._error.error / self._tol if self._tol else None
        return float(
            np.max(ratio(self._residuals()[: self._rank], self._allowed_residual()), initial=0)
        )

    def _is_losing(self) -> bool:
        """Tell whether `tol` is out of reach at a rank that beats LAPACK, on a generous guess."""
        rank = self._n * max(1 / _DIRECT_SHARE - _TALL_SAVING / self._m, 1 / _LEAST_DIRECT_SHARE)
        if (
            self._tol is None
            or self._rank is not None
            or self._steps < self._first + _FIRST_STEPS
            or self._cap <= rank
        ):
            return False
        s = np.abs(self._ritz.s)
        error = self._error.error
        share = 2 * (1 - error**2) * float(s.max() / (norm(s) or 1)) ** 2
        return (rank - len(s)) * share < error**2 - self._tol**2 or len(s) > rank

    def _expand(self) -> None:
        """Grow the space by enough to be worth a new set of Ritz pairs, and compute them."""
        is_wide = self._is_focused and self._space.F.shape[1] > self._width
        if is_wide or self._unjudged is not None:  # The next step depends on a look at this one.
            self._expand_by(1)
        elif self._is_focused:
            self._expand_while_cheap()
        elif self._is_by_vectors or (self._problem().is_sparse and self._rank and not self._tol):
            self._expand_by(self._steps_to_next_look())
        else:
            self._expand_while_cheap()
        self._look()

    def _expand_while_cheap(self) -> None:
        space = self._space
        start = self._space.V.width
        flops = 0.0
        entries = min(self._m * self._n, _SPARSE_ROW * (self._m + self._n))
        while space.F.shape[1]:
            # Flops for each vector: the products, and up to two rounds of Gram–Schmidt.
            flops += space.F.shape[1] * (4 * entries + 8 * self._n * space.V.width)
            self._expand_by(1)
            if self._is_time_to_look(start, flops):
                break

    def _expand_by(self, steps: int) -> None:
        space = self._space
        self._require_memory(space.V.width + steps * space.F.shape[1])
        self._taken = space.incoming.shape[1]
        for _ in range(steps):
            space.expand()
        self._steps += steps
        if self._rank is not None:
            self._refinements += steps / self._steps_per_iteration()

    def _steps_to_next_look(self) -> int:
        """Space the looks so that they cost as much as the steps that are wasted after the end."""
        size = self._problem()
        basis = self._space.V.width
        width = self._space.F.shape[1]
        if not width:
            return 0
        step = work.step_cost(size, width, basis, is_squared=self._space.power == 2)
        so_far = max(self._steps - self._first, self._cap / width)
        steps = math.sqrt(2 * so_far * work.look_cost(size, basis) / step)
        steps += max(self._cap - basis, 0) / width
        room = (min(self._limit(), self._n) - basis) / width
        left = (self._settings.maxiter - self._refinements) * self._steps_per_iteration()
        most = room if self._rank is None else min(room, left)
        return max(1, min(round(steps), math.ceil(most)))

    def _steps_per_iteration(self) -> int:
        return work.VECTORS_PER_BLOCK if self._is_by_vectors else 1

    def _choose_rank(self, s: Array, projection: Product) -> None:
        """Set `_rank`, given the sizes of the parts of A's projection, and its product."""
        if self._tol is None:
            self._rank = self._cap if len(s) >= self._cap else None
            return
        self._error = self._estimator.projection(norm(s), projection)
        truncation = Truncation.of_projection(
            s, self._error, self._cap, self._tol, self._given.dtype
        )
        if truncation.suffices or len(s) >= self._cap or self._error.is_rounding(self._given.dtype):
            self._rank = truncation.rank
            self._core = max(self._core or len(s), truncation.rank)
        else:
            self._rank = None
            self._core = 0

    def _is_certified(self) -> bool:
        probes = self._probes()
        # One probe has less weight on what was missed, and takes twice the steps of four.
        steps = (_PROBING_STEPS + 2 * self._steps) * (2 if self._is_by_vectors else 1)
        if self._guess is not None:
            steps += _GUESSED_PROBING_STEPS
        witnesses = (
            claim.refutation(G, self._space, probes, steps, self._rng) for claim, G in self._claims
        )
        self._witness = next((witness for witness in witnesses if witness is not None), None)
        return self._witness is None

    def _probes(self) -> int:
        """Return how many test a claim. Wide blocks mean dear passes, and more need fewer."""
        if self._space.recurrence:
            return 1
        if self._is_focused and not work.is_bound_by_passes(self._problem()):
            return self._narrow_width()
        return max(WITNESSES, self._space.F.shape[1] // 2)

    def _is_time_to_look(self, start: int, flops: float) -> bool:
        width = self._space.V.width
        if self._tol is None and width < self._cap:
            return width >= 2 * start
        return flops >= _LOOK_WORK * width**3 or width >= min(_LOOK_GROWTH * start, self._limit())

    def _limit(self) -> int:
        width = self._width if self._is_focused else self._space.F.shape[1]
        return work.basis_limit(self._core or self._n, width)

    def _room(self) -> int:
        """Return the vectors to set memory aside for, or 0 if they are unknown or too many."""
        if self._is_focused:
            return 0
        room = min(work.basis_limit(self._cap, self._width), self._n)
        if self._is_by_vectors:
            self._require_memory(room)
            return room
        return room if self._tol is None and fits_in_memory(4 * room * self._n, self._dtype) else 0

    def _require_memory(self, width: int) -> None:
        purpose = f"A decomposition of rank {width}"
        require_memory((2 * held_length(self._given) + self._n) * width, self._dtype, purpose)

    def _gaussian(self, width: int) -> Array:
        return standard_normal(self._rng, (self._n, width), self._dtype)
