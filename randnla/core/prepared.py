"""What `prepare` returns: a solver for right-hand sides, which can follow a changing problem.

A driver supplies one function, ``set_up(A, mu, rng)``, which works on the matrix and returns a
`Setup`. Each kind of problem subclasses `Updatable`, to give `updated` its own arguments.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

from attrs import evolve, frozen
from numpy.random import Generator

from randnla.core.repairs import note, recording
from randnla.core.results import Result, amended
from randnla.core.starts import start_for
from randnla.core.streams import Key, draw_key, tile_generator
from randnla.core.types import ArrayLike


class Setup(NamedTuple):
    """A driver's work on one matrix.

    Attributes
    ----------
    solve
        Takes right-hand sides, and returns a result.
    carry
        ``carry(change, rng)`` adapts the work to the next problem, or returns ``None`` if that
        would not pay. Each kind of problem has its own description of a change.
    """

    solve: Callable[..., Any]
    carry: "Callable[[Any, Generator], Setup | None] | None" = None


SetUp: TypeAlias = Callable[[Any, float, Generator], Setup]


@frozen(kw_only=True, eq=False, repr=False)
class Prepared:
    """A solver for right-hand sides. Each result lists the repairs that its setup took."""

    algorithm: object
    setup: Setup
    repairs: tuple[str, ...]

    def __call__(self, *sides: ArrayLike, x0: ArrayLike | None = None, **options: Any) -> Any:
        solve = self.setup.solve
        result = solve(*sides, **options, **start_for(solve, x0))
        if self.repairs and isinstance(result, Result):
            return amended(result, repairs=tuple(dict.fromkeys(self.repairs + result.repairs)))
        return result


@frozen(kw_only=True, eq=False, repr=False)
class Updatable(Prepared):
    """A solver that was prepared for A and μ, and has the means to prepare for others."""

    set_up: SetUp
    A: Any
    mu: float
    key: Key  # Every update starts from this, so that none depends on another.

    @classmethod
    def by(cls, algorithm: object, set_up: SetUp, A: Any, mu: float, rng: Generator) -> Self:
        """Do a driver's work on a checked A and μ."""
        with recording() as repairs:
            setup = set_up(A, mu, rng)
        return cls(
            algorithm=algorithm,
            setup=setup,
            repairs=tuple(repairs),
            set_up=set_up,
            A=A,
            mu=mu,
            key=draw_key(deepcopy(rng)),  # The setup may have kept the generator for later.
        )

    def carried_to(self, A: Any, mu: float, change: object) -> Self:
        """Return the solver for another A and μ, to which `change` leads. This one is left."""
        rng = tile_generator(self.key, 0)
        with recording() as repairs:
            setup = None
            if self.setup.carry is not None:
                setup = self.setup.carry(change, rng)
            if setup is None:
                setup = self.set_up(A, mu, rng)
            else:
                note(*self.repairs)  # Work that is kept keeps its repairs.
        key = draw_key(tile_generator(self.key, 1))
        return evolve(self, A=A, mu=mu, setup=setup, repairs=tuple(repairs), key=key)


def without_setup(solver: Callable[..., Any], A: Any, mu: float, rng: Generator) -> Setup:
    """Leave all the work to each call."""
    return Setup(partial(solver, A, mu=mu, rng=rng))


def setup_of(solve: Callable[..., Any]) -> Setup:
    """Adopt what another driver's `prepare` returned."""
    return solve.setup if isinstance(solve, Prepared) else Setup(solve)
