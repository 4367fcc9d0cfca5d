"""What an algorithm may spend while a plan has another method behind it.

An iteration says what each step costs, and how far it still has to go. It need not know whether
anyone is counting: outside a plan, and in a plan's last step, these calls do nothing.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from randnla.core.calls import current

_OVERRUN = 2  # times the alternative: the most that is spent on the word of a forecast


class GaveWayError(Exception):
    """A step of a plan leaves the work to the next one, for the reason that is its message."""


class Trial:
    """The account of one step. Costs are in the seconds of `randnla.operators.costs`.

    Parameters
    ----------
    algorithm
        The one that is on trial.
    budget
        What it may spend whatever its progress.
    share
        Of the alternative: it may also spend that much.
    alternative
        Returns the cost of the next step, or ``None`` if there is none. It is asked only when the
        budget is spent, since that cost may itself take work to find.
    horizon
        The least that the alternative is taken to cost. It is not asked while that is enough.
    """

    def __init__(
        self,
        algorithm: object,
        budget: float,
        share: float,
        alternative: Callable[[], float | None],
        horizon: float = 0.0,
    ) -> None:
        self.algorithm = algorithm
        self.budget = budget
        self.share = share
        self.alternative = alternative
        self.horizon = horizon
        self.spent = 0.0
        self.runs = 1  # like the one that is being measured, in all
        self._expected = 0.0, 0.0  # a model's forecast: when it was made, and what it said was left
        self._times: list[float] = []  # what had been spent at each measurement
        self._distances: list[float] = []  # the least log(error/tolerance) until then

    def spend(self, cost: float, excess: float | None) -> None:
        """Enter a cost, and give way if the budget is spent and the next step would be quicker."""
        self.spent += cost
        if excess is not None and excess < math.inf:
            distance = math.log(max(excess, 1))
            self._times.append(self.spent)
            self._distances.append(min([distance, *self._distances[-1:]]))
        if self.spent <= self.budget or (self.horizon and self._beats(self.horizon)):
            return
        alternative = self.alternative()
        if alternative is None or self.spent <= self.share * alternative:
            return
        if not self._beats(alternative):
            raise _outrun(self.algorithm)

    def expect(self, remaining: float) -> None:
        """Take a model's forecast, until half of it is spent and the measurements can tell."""
        self._expected = self.spent, remaining

    def remaining(self) -> float:
        """Forecast the cost of finishing."""
        if self._distances and not self._distances[-1]:
            return 0.0
        made, expected = self._expected
        since = self.spent - made
        is_measured = len(self._times) > 1
        if since < (expected / 2 if is_measured else expected):
            return expected - since
        left = forecast(self._times, self._distances)
        if left == math.inf:
            return left
        whole_run = self._times[-1] - self._times[0] + left
        return left + (self.runs - 1) * whole_run

    def _beats(self, alternative: float) -> bool:
        # Forecasts tend to be too hopeful, so the more is spent, the better they must be.
        return self.remaining() + self.spent / _OVERRUN < alternative


def forecast(times: Sequence[float], distances: Sequence[float]) -> float:
    """Return the time left until log(error/tolerance) is 0, if the error falls geometrically."""
    if distances and not distances[-1]:
        return 0.0
    if len(times) < 2 or times[-1] == times[0]:
        return math.inf
    middle = bisect_right(times, (times[0] + times[-1]) / 2) - 1
    recent_rate = (distances[middle] - distances[-1]) / (times[-1] - times[middle])
    mean_rate = (distances[0] - distances[-1]) / (times[-1] - times[0])
    # A plateau is often followed by a fall, so half the mean rate counts if it is the better.
    rate = max(recent_rate, mean_rate / 2)
    return distances[-1] / rate if rate else math.inf


@contextmanager
def on_trial(trial: Trial) -> Iterator[None]:
    """Charge what the running call spends inside to this trial."""
    call = current.get()
    if call is None:
        raise RuntimeError("a plan runs only inside an observed call")
    outer = call.run.trial
    call.run.trial = trial
    try:
        yield
    finally:
        call.run.trial = outer


def spend(cost: float, excess: float | None = None) -> None:
    """Declare the cost of some work, and the error over the tolerance if that is now known."""
    trial = _trial()
    if trial is not None:
        trial.spend(cost, excess)


def expect(remaining: float) -> None:
    """Say what finishing should cost, by a model, until there is a measured rate to go by."""
    trial = _trial()
    if trial is not None:
        trial.expect(remaining)


def expect_runs(count: int) -> None:
    """Say that the iteration which is about to start is the first of so many alike."""
    trial = _trial()
    if trial is not None:
        trial.runs = count


def is_on_budget(algorithm: object) -> bool:
    """Tell whether this very algorithm has a budget, so that its progress is worth measuring."""
    trial = _trial()
    return trial is not None and trial.algorithm is algorithm and trial.budget < math.inf


def foresee(algorithm: object, cost: float) -> None:
    """Give way now, if this algorithm has a budget and the next step costs less than its work."""
    trial = _trial()
    if trial is not None and is_on_budget(algorithm) and cost >= (trial.alternative() or math.inf):
        raise _outrun(algorithm)


def give_way(algorithm: object, fault: str) -> None:
    """Leave the work to the next step, if this very algorithm is on trial and there is one."""
    trial = _trial()
    if trial is not None and trial.algorithm is algorithm and trial.alternative() is not None:
        raise GaveWayError(fault)


def _outrun(algorithm: object) -> GaveWayError:
    return GaveWayError(f"{type(algorithm).__name__} would not have finished in time")


def _trial() -> Trial | None:
    call = current.get()
    if call is None or call.run.is_stopped:
        return None
    return call.run.trial
