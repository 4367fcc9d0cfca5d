"""`make test` runs a fixed part of each long sweep, and `make test-all` the whole."""

import os

THOROUGH = bool(os.environ.get("RANDNLA_THOROUGH"))


def every(step, cases, start=0):
    """Return every `step`-th case, or all of them in a thorough run."""
    cases = list(cases)
    return cases if THOROUGH else cases[start % step :: step]
