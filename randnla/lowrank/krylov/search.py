"""The steps that the Krylov SVD and EVD share: grow, look, try for a certificate, restart."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from attrs import evolve
from numpy.random import Generator

from randnla.core.budget import give_way, is_on_budget, spend
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.memory import require_memory
from randnla.core.repairs import may_repair, repair
from randnla.core.scaling import norm, ratio
from randnla.core.streams import standard_normal
from randnla.core.types import Array, eps, is_single, with_precision
from randnla.kernels import jit
from randnla.kernels.blas import quiet_blas
from randnla.lowrank.accuracy import Truncation
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.certificate import Claim
from randnla.lowrank.krylov.space import HermitianSpace, KrylovSpace, Ritz, TwoSidedSpace
from randnla.norms.residual import FrobeniusErrorEstimator
from randnla.operators import blocks
from randnla.operators.base import Operator
from randnla.operators.costs import Size
from randnla.operators.operands import held_length
from randnla.operators.views.composite import safely_scaled
from randnla.operators.views.widened import gains_from_double, widened

OUTRUN = "a full factorisation costs less"
ROUNDING = 32  # the allowance for every value, in eps times the largest
RESIDUAL_SHARE = 0.1  # of `rtol`, times the spread of the wanted values: the most for a residual
_FINEST_RESIDUAL = 1e-4  # A finer `rtol` improves the vectors by way of the values.

_STEADY = 1.25  # A value that grows by less between looks has about found its size.
_LOOK_GROWTH = 1.25  # of the basis, after which its Ritz pairs are computed whatever they cost
_LOOK_WORK = 40  # times the cube of its width: products that outweigh computing them
_SPARSE_ROW = 1000  # the entries in a row that a product is taken to cost, at most
_RESTART_SHARE = 3  # Beyond the core, a restart keeps at least one vector in so many.
_PROBING_STEPS = 20  # for a certificate, beyond twice those that built the space
# LAPACK wins from a rank of n/8, less what QR saves it on a tall matrix, but never below n/16.
_DIRECT_SHARE, _TALL_SAVING, _LEAST_DIRECT_SHARE = 8, 45, 16
_LEAST_PRODUCTS = 128  # vectors that a search multiplies by A or Aᴴ, its certificate included
_FIRST_STEPS = 3  # before which the decay of the spectrum cannot be guessed

Space = TypeVar("Space", bound=KrylovSpace)
Product = Callable[[Array], Array]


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
        self, settings: Settings, A: Operator, cap: int, tol: float | None, rng: Generator
    ) -> None:
        self._settings, self._given, self._cap, self._tol, self._rng = settings, A, cap, tol, rng
        self.owner: object = settings  # whose budget it spends
        self._m, self._n = max(A.shape), min(A.shape)
        jit.expect(_LEAST_PRODUCTS * (A.stored_entries or 0))
        self._steps, self._may_widen = 0, is_single(A.dtype)
        self._is_certain = self._is_stopped = self.gives_way = False
        self._start(A)

    def _start(self, A: Operator) -> None:
        """Begin afresh on the given matrix, or on a view of it in double precision."""
        cap, tol, rng, self._dtype = self._cap, self._tol, self._rng, A.dtype
        self._require_memory(cap if tol is None else self._width)
        tall = A if A.shape[0] >= A.shape[1] else A.T
        tall = self._iterated(tall, total := tall.frobenius_norm())
        self._dtype = tall.dtype
        self._A, self._scale = safely_scaled(tall, rng, total)
        total = total and total * self._scale
        self._estimator = FrobeniusErrorEstimator(
            self._A, rng, precise=tol is not None, total=total
        )

        self._first, self._refinements, self._refutations = self._steps, 0, 0
        self._rank: int | None = None  # once the space is large enough to tell
        self._core = cap if tol is None else 0  # the vectors that a restart must keep
        self._previous = np.zeros(0)
        self._claims: list[tuple[Claim, Product]] = []
        self._witness: Array | None = None
        self._space = self._new_space()

    def run(self) -> None:
        """Iterate until it is finished."""
        with quiet_blas(self._given.stored_entries):
            while not self.is_finished():
                self.expand()
                if self.has_settled():
                    self.probe_for_missed_values()
                self.restart_or_widen()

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
            self._rank, self._is_stopped = self._rank or min(self._cap, len(self._ritz.s)), True

    def has_settled(self) -> bool:
        """Tell whether the wanted values look final. If they need double precision, start again."""
        if self._rank is None or self._is_stopped:
            return False
        before, has_settled = self._previous, self._has_settled()
        if self._needs_double(before, has_settled=has_settled):
            self._start(widened(self._given))
            return False
        return has_settled

    def probe_for_missed_values(self) -> None:
        """Certify the values, or else find directions that the space lacks."""
        self._is_certain = self._is_certified()

    def restart_or_widen(self) -> None:
        """Restart if the basis has grown too large, and take in what the probes found."""
        if self._rank is None or self._is_certain or self._is_stopped or self._is_spent():
            return
        space, k = self._space, self._rank or 1
        if space.V.width >= (limit := self._limit()):
            space.restart(self._kept(limit))
        if self._witness is not None:
            # A second failure suggests a value that is repeated more often than the block is wide.
            extra = min(space.F.shape[1], max(0, k - space.F.shape[1])) if self._refutations else 0
            space.widen(blocks.join(self._witness, self._gaussian(extra)))
            self._witness, self._refutations = None, self._refutations + 1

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
        return min(self._settings.block_size or usual, self._n)

    def _problem(self) -> Size:
        return evolve(Size.of(self._given, k=self._cap), dtype=self._dtype)

    def _iterated(self, A: Operator, total: float | None) -> Operator:
        """Return what to build the space on, given a tall A and its Frobenius norm."""
        return A

    @abstractmethod
    def _new_space(self) -> Space:
        """Return a space to start from."""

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
        if k < self._width:
            return spread
        # A block sees only so many of a cluster, so the next value may be as high as the k-th.
        return spread._replace(low=float(values[0] - values[k - 1]))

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
        k, s = self._rank or 1, np.abs(self._ritz.s)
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
        step = work.step_cost(self._problem(), self._width, basis, is_squared=is_squared)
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
        s, error = np.abs(self._ritz.s), self._error.error
        share = 2 * (1 - error**2) * float(s.max() / (norm(s) or 1)) ** 2
        return (rank - len(s)) * share < error**2 - self._tol**2 or len(s) > rank

    def _expand(self) -> None:
        """Grow the space by enough to be worth a new set of Ritz pairs, and compute them."""
        space, start, flops = self._space, self._space.V.width, 0.0
        entries = min(self._m * self._n, _SPARSE_ROW * (self._m + self._n))
        while space.F.shape[1]:
            self._require_memory(space.V.width + space.F.shape[1])
            # Flops for each vector: the products, and up to two rounds of Gram–Schmidt.
            flops += space.F.shape[1] * (4 * entries + 8 * self._n * space.V.width)
            space.expand()
            self._steps += 1
            self._refinements += self._rank is not None
            if self._is_time_to_look(start, flops):
                break
        self._look()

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
            self._rank, self._core = truncation.rank, max(self._core or len(s), truncation.rank)
        else:
            self._rank, self._core = None, 0

    def _is_certified(self) -> bool:
        V, F, steps = self._space.V, self._space.F, _PROBING_STEPS + 2 * self._steps
        witnesses = (claim.refutation(G, V, F, steps, self._rng) for claim, G in self._claims)
        self._witness = next((witness for witness in witnesses if witness is not None), None)
        return self._witness is None

    def _is_time_to_look(self, start: int, flops: float) -> bool:
        width = self._space.V.width
        if self._tol is None and width < self._cap:
            return width >= 2 * start
        return flops >= _LOOK_WORK * width**3 or width >= min(_LOOK_GROWTH * start, self._limit())

    def _limit(self) -> int:
        return work.basis_limit(self._core or self._n, self._space.F.shape[1])

    def _require_memory(self, width: int) -> None:
        purpose = f"A decomposition of rank {width}"
        require_memory((2 * held_length(self._given) + self._n) * width, self._dtype, purpose)

    def _gaussian(self, width: int) -> Array:
        return standard_normal(self._rng, (self._n, width), self._dtype)
