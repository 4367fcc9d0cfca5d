"""What a pipeline may do beyond its pseudocode, and the record of what it did."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from randnla.core.budget import give_way
from randnla.core.calls import current

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Latitude(Enum):
    """How far an algorithm may depart from its pseudocode."""

    FULL = auto()
    PROBES = auto()  # It measures itself, but mends nothing.
    NONE = auto()


_latitude = ContextVar("latitude", default=Latitude.FULL)
_record: ContextVar[list[str] | None] = ContextVar("record", default=None)


def literal() -> AbstractContextManager[None]:
    """Have pipelines do only what their pseudocode says, inside a ``with`` block.

    Nothing is repaired, no fallback is called, and A is not probed for a diagnostic. So the counts
    of products and passes are the paper's. What is then unknown, such as the error at a fixed rank,
    is ``None``. An estimate that a `tol` hangs on is still made. An algorithm that cannot go on
    without a repair raises `numpy.linalg.LinAlgError`. The one-line functions and the estimators
    are not affected.

    Returns
    -------
    context manager
        For the ``with`` statement.

    Examples
    --------
    >>> A = rn.counted(rn.testing.hermitian(200, 0.8 ** np.arange(200), rng=0))
    >>> with rn.literal():
    ...     result = rn.NystromEVD(s=10)(A, 20, rng=0)
    >>> A.products, A.passes, result.error
    (30, 1.0, None)
    """
    return allowing(Latitude.NONE)


@contextmanager
def allowing(latitude: Latitude) -> Iterator[None]:
    """Set the latitude of this thread's calls."""
    token = _latitude.set(latitude)
    try:
        yield
    finally:
        _latitude.reset(token)


def keeping_promises(call: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Give a function that promises an answer full latitude, even inside `literal`."""

    @wraps(call)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        with allowing(Latitude.FULL):
            return call(*args, **kwargs)

    return wrapper


def may_probe() -> bool:
    """Tell whether A may be read for a check or a diagnostic."""
    return _latitude.get() is not Latitude.NONE


def padding(count: int) -> int:
    """Return a margin that we add to a size in a paper; or 0, inside `literal`."""
    return count if may_probe() else 0


def may_repair() -> bool:
    """Tell whether a component may be replaced, or a fallback called."""
    return _latitude.get() is Latitude.FULL


def repair(fault: str, remedy: str) -> bool:
    """Ask to make a repair. If that is allowed, it goes on the record."""
    is_allowed = may_repair()
    if is_allowed:
        call = current.get()
        algorithm = call and call.algorithm
        name = getattr(algorithm, "__name__", type(algorithm).__name__)
        note(f"{name + ': ' if call else ''}{fault}, so {remedy}")
    return is_allowed


def require_repair(fault: str, remedy: str) -> None:
    """Do as `repair` does, where there is no other way on."""
    if not repair(fault, remedy):
        raise np.linalg.LinAlgError(f"{fault}, and repairs are off; otherwise {remedy}")


def fall_back(fault: str, fallback: Answer, *, of: object = None) -> Answer:
    """Put a fallback on the record, and return it. In a plan, the next step stands in for it.

    `of` is the algorithm that has failed, if a plan may hold that.
    """
    give_way(of, fault)
    require_repair(fault, f"{type(fallback).__name__} took over")
    return fallback


def note(*repairs: str) -> None:
    """Add to the record of the call that is running."""
    record = _record.get()
    if record is not None:
        record.extend(line for line in repairs if line not in record)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect the repairs made inside, which then go on the caller's record too."""
    record: list[str] = []
    token = _record.set(record)
    try:
        yield record
    finally:
        _record.reset(token)
        note(*record)
