"""What sparse iterations and factors cost, in the seconds of `randnla.operators.costs`."""

from attrs import evolve

from randnla.operators.base import Operator
from randnla.operators.costs import Size, cg_step

LARGE = 2**17  # With fewer nonzeros, SuperLU is quick, and never waits for a compiler.
SLIGHT_TIME = 0.04  # No trial of an iteration could save much of so short a factorisation.
FEWEST_STEPS = 30  # Hardly any iteration is done sooner, so cheaper factors are made at once.
BRIEF_TRIAL_STEPS = 10  # that an iteration may take in any case: the first say little of its rate
BRIEF_TRIAL_SHARE = 1 / 16  # of the next method's cost: all that it takes, if it fails plainly
SOLVE_TIME = 2e-9  # for each entry of a factor, of which elimination leaves one for each nonzero
DENSIFYING = 25e-9  # for each entry: what a dense copy must save to be worth its memory

LOADING = 0.05  # the compiled loops, which elimination cannot do without
_ELIMINATION_TIME = 220e-9  # for each nonzero
_ELIMINATED_STEPS = 40  # that PCG then takes


def elimination_time(G: Operator, vectors: int = 1) -> float:
    """Randomized elimination, and a solve by it."""
    return elimination(evolve(Size.of(G), sides=vectors))


def elimination(size: Size) -> float:
    """The same, from the size of the problem."""
    nonzeros = size.entries or 0
    step = cg_step(evolve(size, sides=1)) + SOLVE_TIME * nonzeros
    return LOADING + _ELIMINATION_TIME * nonzeros + _ELIMINATED_STEPS * step * size.sides
