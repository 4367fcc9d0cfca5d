"""What `prepare` returns: a solver for right-hand sides, which can follow a changing problem."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from attrs import evolve, frozen
from numpy.random import Generator

from randnla.core.checks import as_array, check_real
from randnla.core.events import as_one_call
from randnla.core.repairs import note, recording
from randnla.core.results import Result, amended
from randnla.core.starts import start_for
from randnla.core.streams import Key, as_generator, draw_key, tile_generator
from randnla.core.types import Array, ArrayLike, MatrixLike, RNGLike
from randnla.operators.base import Operator
from randnla.operators.convert import as_operator
from randnla.operators.views.scaled import scaled


class Change(NamedTuple):
    """The next problem of a sequence. Its rows are `drift` times those of the last."""

    A: Operator
    mu: float
    drift: Array


class Setup(NamedTuple):
    """A driver's work on one matrix.

    `carry` adapts that work to the next problem, or returns ``None`` if it would not pay.
    """

    solve: Callable[..., Any]
    carry: "Callable[[Change, Generator], Setup | None] | None" = None


SetUp: TypeAlias = Callable[[Operator, float, Generator], Setup]


@frozen(kw_only=True, eq=False, repr=False)
class Prepared:
    """The built-in `PreparedLstsq` and `PreparedSaddle`."""

    algorithm: object
    _set_up: SetUp
    _A: Operator  # as first given
    _weights: Array | None
    _mu: float
    _setup: Setup
    _repairs: tuple[str, ...]
    _key: Key

    @classmethod
    def by(cls, algorithm: object, set_up: SetUp, A: MatrixLike, mu: float, rng: RNGLike) -> Self:
        """Do a driver's work on A, and keep the means to do it again."""
        A = as_operator(A)
        mu = check_real(mu, "mu")
        rng = as_generator(rng)
        with recording() as repairs:
            setup = set_up(A, mu, rng)
        key = draw_key(deepcopy(rng))  # A setup may have kept the generator for later.
        return cls(
            algorithm=algorithm,
            set_up=set_up,
            A=A,
            weights=None,
            mu=mu,
            setup=setup,
            repairs=tuple(repairs),
            key=key,
        )

    def __call__(self, *sides: ArrayLike, x0: ArrayLike | None = None, **options: Any) -> Any:
        solve = self._setup.solve
        result = solve(*sides, **options, **start_for(solve, x0))
        if self._repairs and isinstance(result, Result):
            return amended(result, repairs=tuple(dict.fromkeys(self._repairs + result.repairs)))
        return result

    @as_one_call
    def updated(self, *, rows: ArrayLike | None = None, mu: float | None = None) -> Self:
        """Return the solver for other weights on the rows of the first A, or another penalty."""
        weights = self._weights if rows is None else np.array(as_array(rows, "rows"))
        A = self._A if weights is None else scaled(self._A, rows=weights)
        mu = self._mu if mu is None else check_real(mu, "mu")
        change = Change(A, mu, _drift(self._weights, weights))
        carry = self._setup.carry
        rng = tile_generator(self._key, 0)
        with recording() as repairs:
            setup = carry and carry(change, rng)
            if setup:
                note(*self._repairs)
            setup = setup or self._set_up(A, mu, rng)
        key = draw_key(tile_generator(self._key, 1))
        return evolve(self, weights=weights, mu=mu, setup=setup, repairs=tuple(repairs), key=key)


def without_setup(solver: Callable[..., Any], A: Operator, mu: float, rng: Generator) -> Setup:
    """Leave all the work to each call."""
    return Setup(partial(solver, A, mu=mu, rng=rng))


def setup_of(solve: Callable[..., Any]) -> Setup:
    """Adopt what another driver's `prepare` returned."""
    return solve._setup if isinstance(solve, Prepared) else Setup(solve)


def _drift(old: Array | None, new: Array | None) -> Array:
    """Divide new weights by old ones, as a column. A row that stays zero has not moved."""
    if new is old:
        return np.ones((1, 1))
    with np.errstate(all="ignore"):
        ratios = new if old is None else np.where(new == old, 1, new / old)
    return np.asarray(ratios)[:, None]
