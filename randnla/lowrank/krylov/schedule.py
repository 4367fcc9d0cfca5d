"""When a Krylov search takes Ritz pairs, restarts and gives up, and what it has cost.

Nothing here bears on what is certified: only on how soon. A *step* moves one block into the basis,
and a *look* is one Rayleigh–Ritz projection, which is too dear to follow every step.
"""

import math
from typing import Any, Self, TypeVar

import numpy as np
from attrs import define, evolve

from randnla.core.budget import foresee, give_way, is_on_budget, spend
from randnla.core.errors import warn_unconverged
from randnla.core.events import report
from randnla.core.memory import fits_in_memory
from randnla.core.repairs import may_repair
from randnla.core.scaling import norm, ratio
from randnla.core.types import Array
from randnla.lowrank.krylov import work
from randnla.lowrank.krylov.problem import Problem
from randnla.lowrank.krylov.space import WITNESSES, KrylovSpace, Ritz, TwoSidedSpace

OUTRUN = "a full factorisation costs less"

_LOOK_GROWTH = 1.25  # of the basis, after which its Ritz pairs are computed whatever they cost
_LOOK_WORK = 40  # times the cube of its width: products that outweigh computing them
_SPARSE_ROW = 1000  # the entries in a row that a product is taken to cost, at most
_RESTART_SHARE = 3  # Beyond the core, a restart keeps at least one vector in so many.
_PROBING_STEPS = 20  # for a certificate, beyond twice those that built the space
_GUESSED_PROBING_STEPS = 200  # more after a guess, when only probes can find the next value
# LAPACK wins from a rank of n/8, less what QR saves it on a tall matrix, but never below n/16.
_DIRECT_SHARE = 8
_TALL_SAVING = 45
_LEAST_DIRECT_SHARE = 16
_FIRST_STEPS = 3  # before which the decay of the spectrum cannot be guessed

AnyProblem = TypeVar("AnyProblem", bound=Problem[Any])


class OutrunError(Exception):
    """The algorithm's `fallback` would now be the quicker."""


@define(kw_only=True)
class Schedule:
    """The counters of one attempt. Beside the space, they are all that a search changes.

    Attributes
    ----------
    first, steps
        The steps of the whole call: before this attempt, and so far.
    iterations
        Those of this attempt that count towards `maxiter`.
    unpaid, taken
        The steps that are yet to be charged to a plan's budget, and the vectors in the last.
    rank, core
        How many pairs were wanted at the last look, and how many vectors a restart must keep.
    was_refuted
        Whether probes have found something that the space had missed.
    untried
        An orthonormal basis of the guess, while the space holds only a few mixtures of it.
    is_focused
        Whether the space holds the whole guess, and steps take only the residuals that are large.
    """

    first: int
    steps: int
    iterations: float = 0.0
    unpaid: int
    taken: int = 0
    rank: int | None = None
    core: int
    was_refuted: bool = False
    untried: Array | None = None
    is_focused: bool = False

    @classmethod
    def of(cls, problem: Problem[Any], steps: int = 0, unpaid: int = 0) -> Self:
        """Begin an attempt, after so many steps of earlier ones."""
        core = problem.cap if problem.tol is None else 0
        return cls(first=steps, steps=steps, unpaid=unpaid, core=core)

    @property
    def age(self) -> int:
        """The steps of this attempt."""
        return self.steps - self.first

    # Growing the space.

    def expand(self, problem: Problem[Any], space: KrylovSpace) -> None:
        """Take enough steps to be worth a look."""
        is_wide = self.is_focused and space.F.shape[1] > problem.width
        has_cheap_steps = space.is_by_vectors or (
            problem.size.is_sparse and self.rank and not problem.tol
        )
        if is_wide or self.untried is not None:  # The next step depends on a look at this one.
            self._advance(problem, space, 1)
        elif has_cheap_steps and not self.is_focused:
            self._advance(problem, space, self._steps_to_next_look(problem, space))
        else:
            self._advance_to_next_look(problem, space)

    def _advance(self, problem: Problem[Any], space: KrylovSpace, steps: int) -> None:
        problem.require_memory(space.V.width + steps * space.F.shape[1])
        self.taken = space.incoming.shape[1]
        for _ in range(steps):
            space.expand()
        self.steps += steps
        self.unpaid += steps
        if self.rank is not None:
            self.iterations += steps / _steps_per_iteration(space)

    def _advance_to_next_look(self, problem: Problem[Any], space: KrylovSpace) -> None:
        """Step until the work outweighs that of a look, or the basis has grown by a good share."""
        m = problem.size.m
        n = problem.size.n
        entries = min(m * n, _SPARSE_ROW * (m + n))
        start = space.V.width
        flops = 0.0
        while space.F.shape[1]:
            # Flops for each vector: the products, and up to two rounds of Gram–Schmidt.
            flops += space.F.shape[1] * (4 * entries + 8 * n * space.V.width)
            self._advance(problem, space, 1)

            width = space.V.width
            if problem.tol is None and width < problem.cap:
                is_time = width >= 2 * start
            else:
                most = min(_LOOK_GROWTH * start, self.limit(problem, space))
                is_time = flops >= _LOOK_WORK * width**3 or width >= most
            if is_time:
                return

    def _steps_to_next_look(self, problem: Problem[Any], space: KrylovSpace) -> int:
        """Space the looks so that they cost as much as the steps that are wasted after the end."""
        size = problem.size
        basis = space.V.width
        width = space.F.shape[1]
        if not width:
            return 0
        step = work.step_cost(size, width, basis, is_squared=space.is_squared)
        so_far = max(self.age, problem.cap / width)
        steps = math.sqrt(2 * so_far * work.look_cost(size, basis) / step)
        steps += max(problem.cap - basis, 0) / width

        # Stop short of the next restart, and of `maxiter`.
        most = (min(self.limit(problem, space), size.n) - basis) / width
        if self.rank is not None:
            left = problem.algorithm.maxiter - self.iterations
            most = min(most, left * _steps_per_iteration(space))
        return max(1, min(round(steps), math.ceil(most)))

    # The size of the basis.

    def limit(self, problem: Problem[Any], space: KrylovSpace) -> int:
        """Return the vectors at which the basis is restarted."""
        width = problem.width if self.is_focused else space.F.shape[1]
        return work.basis_limit(self.core or problem.size.n, width)

    def kept(self, ritz: Ritz, limit: int) -> int:
        """Return how many Ritz vectors a restart keeps: more, if it would split a cluster.

        Each step until the next restart gains about the root of the gap from the wanted values to
        the first that is dropped (Wu and Simon, 2000). The room counts twice, as restarts are dear.
        """
        counts = np.arange(self.core + (limit - self.core) // _RESTART_SHARE, limit)
        gaps = ritz.values[self.core - 1] - ritz.values[counts]
        return int(counts[np.argmax((limit - counts) ** 2 * np.sqrt(gaps))])

    def room(self, problem: Problem[Any]) -> int:
        """Return the vectors to set memory aside for, or 0 if they are unknown or too many."""
        if self.is_focused or problem.tol is not None:
            return 0
        size = problem.size
        room = min(work.basis_limit(problem.cap, problem.width), size.n)
        if problem.is_by_vectors:
            problem.require_memory(room)
            return room
        return room if fits_in_memory(4 * room * size.n, size.dtype) else 0

    # Certificates.

    def probes(self, problem: Problem[Any], space: KrylovSpace) -> int:
        """Return how many test a claim. Wide blocks mean dear passes, and more need fewer."""
        if space.is_by_vectors:
            return 1
        if self.is_focused and not work.is_bound_by_passes(problem.size):
            return work.narrow_width(problem.size, problem.width)
        return max(WITNESSES, space.F.shape[1] // 2)

    def probing_steps(self, problem: Problem[Any], space: KrylovSpace) -> int:
        """Return the steps after which those probes give up."""
        steps = _PROBING_STEPS + 2 * self.steps
        if space.is_by_vectors:  # One probe has less weight on what was missed than four.
            steps *= 2
        if problem.guess is not None:
            steps += _GUESSED_PROBING_STEPS
        return steps

    # Costs, and stopping without a certificate.

    def report(self, problem: Problem[Any], space: KrylovSpace, ritz: Ritz) -> bool:
        """Record a look, charge for it, and tell whether a monitor has asked to stop."""
        self.rank = ritz.rank
        if problem.tol is not None:
            self.core = 0 if ritz.rank is None else max(self.core or len(ritz.s), ritz.rank)

        if is_on_budget(problem.algorithm):
            spend(self._unpaid_cost(problem, space), _excess(problem, ritz))
        self.unpaid = 0

        # A monitor sees the error while the rank is sought, and then the wanted pairs' residual.
        if ritz.rank is None and ritz.error is not None:
            return report(ritz.error.error)
        largest = float(np.abs(ritz.s).max()) ** space.power
        return report(norm(ritz.rho[:, : ritz.k]) / (largest or 1))

    def is_spent(self, problem: Problem[Any]) -> bool:
        """Tell whether `maxiter` has been reached."""
        return self.rank is not None and self.iterations >= problem.algorithm.maxiter

    def gives_up(self, problem: Problem[Any], ritz: Ritz) -> bool:
        """Tell whether the steps are spent, and warn if so. Raise if the fallback should go on."""
        algorithm = problem.algorithm
        if self.is_spent(problem):
            give_way(algorithm, "the iteration stalled")
            warn_unconverged(
                f"{type(algorithm).__name__} could not certify rtol={problem.rtol:.1e} "
                f"in {algorithm.maxiter} iterations. Raise maxiter, block_size or rtol."
            )
            return True
        if may_fall_back(problem) and self.age >= _FIRST_STEPS and _needs_high_rank(problem, ritz):
            raise OutrunError
        return False

    def in_blocks(
        self, problem: AnyProblem, space: KrylovSpace, width: int | None = None
    ) -> AnyProblem:
        """Leave single vectors, for blocks; or for the next step of a plan, if that costs less."""
        problem = evolve(problem, block_size=width)
        step = work.usual_step_cost(problem.size, width, is_squared=space.is_squared)
        foresee(problem.algorithm, self.steps / math.sqrt(problem.width) * step)
        return problem

    def _unpaid_cost(self, problem: Problem[Any], space: KrylovSpace) -> float:
        """Return the cost of the steps since the last report, and of the look after them."""
        basis = space.V.width
        width = self.taken if self.is_focused else problem.width
        step = work.step_cost(problem.size, width, basis, is_squared=space.is_squared)
        look = work.look_cost(problem.size, basis)
        bases = 2 if isinstance(space, TwoSidedSpace) else 1  # Its looks are SVDs, too.
        return bases * (self.unpaid * step + look)


def may_fall_back(problem: Problem[Any]) -> bool:
    """Tell whether there is a fallback, and it may be called."""
    return problem.algorithm.fallback is not None and may_repair()


def _steps_per_iteration(space: KrylovSpace) -> int:
    return work.VECTORS_PER_BLOCK if space.is_by_vectors else 1


def _excess(problem: Problem[Any], ritz: Ritz) -> float | None:
    """Return how many times too large the error is while the rank is sought, or a residual."""
    if not problem.wants_vectors:  # One search of several says nothing of the whole.
        return None
    if ritz.rank is not None:
        excess = ratio(ritz.residuals[: ritz.rank], problem.allowed_residual(ritz))
        return float(np.max(excess, initial=0))
    if ritz.error is not None and problem.tol:
        return ritz.error.error / problem.tol
    return None


def _needs_high_rank(problem: Problem[Any], ritz: Ritz) -> bool:
    """Tell whether `tol` is out of reach at a rank that beats LAPACK, on a generous guess."""
    if problem.tol is None or ritz.error is None or ritz.rank is not None:
        return False
    size = problem.size
    rank = size.n * max(1 / _DIRECT_SHARE - _TALL_SAVING / size.m, 1 / _LEAST_DIRECT_SHARE)
    if problem.cap <= rank:
        return False

    # Suppose that each further vector took twice the share of ‖A‖² that the best one has.
    s = np.abs(ritz.s)
    error = ritz.error.error
    share = 2 * (1 - error**2) * float(s.max() / (norm(s) or 1)) ** 2
    return (rank - len(s)) * share < error**2 - problem.tol**2 or len(s) > rank
