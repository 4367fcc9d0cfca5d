"""Whether a call has enough work to be worth loading the compiled loops.

Each call has an account of its own, so equal calls ask for the same loops: the first compiles all
that the others will need, and a small call never loads any. Only a process that has lost more time
in small calls than compiling would take is given the loops for those too.

Work is counted and not timed, so that a script takes the same route at every run. Its unit is
NumPy's time for one entry of a dense matrix times a vector: about 0.4 ns on two cores.
"""

import os

from randnla.backend import loop_cache
from randnla.core.calls import Account, current

# Set in the environment, this gives the loops to every call, in child processes too.
AT_ONCE = "RANDNLA_COMPILE_AT_ONCE"

LOADING = 2**27  # The loops save about half of this, which is what it takes to load them.
COMPILING = 2**32  # About two seconds, for the loops of one call.


class Ledger:
    """The work of one process. Threads may lose a count to each other, which only delays it."""

    def __init__(self) -> None:
        self._left_to_numpy = 0
        self._outside = Account()

    def expect(self, work: int) -> None:
        """Note that the running call is about to do at least so much."""
        account = self._account()
        account.expected = max(account.expected, account.done + work)

    def earns(self, work: int) -> bool:
        """Count `work` that is about to be done, and tell whether the loops may do it.

        Within a call, a yes is never taken back.
        """
        account = self._account()
        account.done += work
        total = max(account.done, account.expected)
        if max(total, self._left_to_numpy) >= COMPILING or os.environ.get(AT_ONCE):
            return True
        # Where nothing can be cached, every process would have to compile them anew.
        if total >= LOADING and loop_cache.is_lasting():
            return True
        self._left_to_numpy += work
        return False

    def _account(self) -> Account:
        call = current.get()
        if call is not None:
            return call.run.account
        # Outside any algorithm, each product stands alone. Only what was announced is kept.
        self._outside.done = 0
        return self._outside
