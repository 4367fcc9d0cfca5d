"""Nanoseconds that sparse iterations and factors take, of which only the ratios matter."""

from randnla.operators.base import Operator

LARGE = 2**17  # With fewer nonzeros, SuperLU is quick, and never waits for a compiler.
SLIGHT_TIME = 4e7  # No trial of an iteration could save much of so short a factorisation.
FEWEST_STEPS = 30  # Hardly any iteration is done sooner, so cheaper factors are made at once.
SOLVE_TIME = 2  # for each entry of a factor, of which elimination leaves one for each nonzero

# In a step of CG: for the interpreter, for a nonzero, and for an entry of x.
_STEP_TIME, _NONZERO_TIME, _VECTOR_TIME = 3e4, 0.8, 5
_ELIMINATION_TIME = 160  # for each nonzero
_ELIMINATED_STEPS = 40  # that PCG then takes


def step_time(G: Operator, vectors: int = 1) -> float:
    """One step of CG."""
    product = _NONZERO_TIME * (G.stored_entries or 0) * (2 + vectors) / 3
    return _STEP_TIME + product + _VECTOR_TIME * G.shape[0] * vectors * (1 if vectors == 1 else 3)


def elimination_time(G: Operator, vectors: int = 1) -> float:
    """Randomized elimination, and a solve by it."""
    nonzeros = G.stored_entries or 0
    step = step_time(G) + SOLVE_TIME * nonzeros
    return _ELIMINATION_TIME * nonzeros + _ELIMINATED_STEPS * step * vectors
