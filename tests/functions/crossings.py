"""Finding where two costs cross, so that a test can try both sides."""

import numpy as np

import randnla as rn


def blank(m, n, dtype=float):
    """A dense matrix that takes no memory: a plan looks at no entry."""
    return np.broadcast_to(np.ones((), dtype), (m, n))


def planned(function, *arguments, **options):
    """Return the names of the algorithms in a plan."""
    steps = rn.explain(function, *arguments, **options).steps
    return [type(step.algorithm).__name__ for step in steps]


def crossing(plan_at, low, high):
    """Return the sizes on either side of a change in the first algorithm, between two sizes."""
    first = plan_at(low)[0]
    assert plan_at(high)[0] != first
    while high - low > 1:
        middle = (low + high) // 2
        if plan_at(middle)[0] == first:
            low = middle
        else:
            high = middle
    return low, high
