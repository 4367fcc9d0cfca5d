"""What sparse iterations and factors cost, in the seconds of `randnla.operators.costs`."""

from randnla.operators.base import Operator
from randnla.operators.costs import Size, product

LARGE = 2**17  # With fewer nonzeros, SuperLU is quick, and never waits for a compiler.
SLIGHT_TIME = 0.04  # No trial of an iteration could save much of so short a factorisation.
FEWEST_STEPS = 30  # Hardly any iteration is done sooner, so cheaper factors are made at once.
SOLVE_TIME = 2e-9  # for each entry of a factor, of which elimination leaves one for each nonzero

_VECTOR_TIME = 5e-9  # in a step of CG, for each entry of x
_ELIMINATION_TIME = 160e-9  # for each nonzero
_ELIMINATED_STEPS = 40  # that PCG then takes


def step_time(G: Operator, vectors: int = 1) -> float:
    """One step of CG."""
    passes = 1 if vectors == 1 else 3  # One vector is updated in place.
    return product(Size.of(G), vectors) + _VECTOR_TIME * G.shape[0] * vectors * passes


def elimination_time(G: Operator, vectors: int = 1) -> float:
    """Randomized elimination, and a solve by it."""
    nonzeros = G.stored_entries or 0
    step = step_time(G) + SOLVE_TIME * nonzeros
    return _ELIMINATION_TIME * nonzeros + _ELIMINATED_STEPS * step * vectors
