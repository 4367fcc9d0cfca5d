"""Watching a run: progress events, stopping early, and what the result is told of both."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from attrs import field, frozen

from randnla.core.calls import Call, Run, current
from randnla.core.errors import supervised, unsupervised, warn_unconverged
from randnla.core.homes import public
from randnla.core.remote import RemoteBlock
from randnla.core.repairs import keeping_promises, recording
from randnla.core.results import Result, ResultSeries, amended, fields_of, for_user

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_PASS_DECIMALS = 6  # Fractions of a pass should add up to a whole one, despite rounding.


@public
@frozen(kw_only=True)
class Event:
    """One moment in a run, as a `monitor` sees it.

    Attributes
    ----------
    algorithm
        The object, or the one-line function, that is running.
    kind
        ``"start"``, ``"step"`` or ``"end"``. A call that raises has its end too.
    depth
        0 for what the user called, 1 for its components, and so on.
    step, total
        The steps that this call has reported so far, and how many it will take, if it knows.
    error
        The relative error or residual that it is working on, if it has one at hand. In the last
        step of a driver that solves for x, it is the result's backward error or relative residual.
    iterate
        A copy of the solution or basis so far, if a `monitor` asked for that and there is one.
        Within a driver that solves for x, it is the driver's own x, whichever component took the
        step; while a preconditioner is being made, that is still ``x0``, or zero.
    """

    algorithm: Any
    kind: Literal["start", "step", "end"]
    depth: int
    step: int = 0
    total: int | None = None
    error: float | None = None
    iterate: Any = field(default=None, eq=False, repr=False)

    @property
    def name(self) -> str:
        """That of the algorithm's class, or of the function."""
        return getattr(self.algorithm, "__name__", type(self.algorithm).__name__)


Callback = Callable[[Event], object]


_callbacks: ContextVar[tuple[Callback, ...]] = ContextVar("callbacks", default=())
_wants_iterates = ContextVar("wants_iterates", default=False)


@contextmanager
def monitor(callback: Callback, *, iterates: bool = False) -> Iterator[None]:
    """Pass every `Event` of this thread's calls to `callback`, inside a ``with`` block.

    If it returns ``True``, the run stops at its next chance. The answer is then the best so far,
    with ``converged=False`` and a `ConvergenceWarning`. A full factorisation has no answer until
    its end, and runs on; to abandon any run, raise an exception.

    Parameters
    ----------
    callback
        A function of an `Event`.
    iterates
        Have the steps of iterative solvers, of refinement and of `QB2` carry a copy of the
        iterate. That leaves the answer as it is, but takes time: for a wide least-squares problem,
        a product with A at each step.

    Returns
    -------
    context manager
        For the ``with`` statement.

    Examples
    --------
    >>> A = rn.testing.with_spectrum(300, 100, 0.5 ** np.arange(100), rng=0)
    >>> events = []
    >>> with rn.monitor(events.append):
    ...     result = rn.QB2(block_size=5)(A, 15, rng=0)
    >>> [event.step for event in events if (event.name, event.kind) == ("QB2", "step")]
    [1, 2, 3]
    """
    if not callable(callback):
        raise TypeError(f"callback must be a function of an Event, not {callback!r}")
    token = _callbacks.set((*_callbacks.get(), callback))
    wish = _wants_iterates.set(iterates or _wants_iterates.get())
    try:
        yield
    finally:
        _wants_iterates.reset(wish)
        _callbacks.reset(token)


def observed(call: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Have an algorithm's method, or a function, send events to each `monitor`: a decorator.

    It sends the start and the end, and `report` the steps between.

    Parameters
    ----------
    call
        The method or function.

    Returns
    -------
    function
        With the same signature.

    Examples
    --------
    >>> @rn.observed
    ... def halve():
    ...     for error in (0.5, 0.25):
    ...         rn.report(error)
    >>> with rn.monitor(lambda event: print(event.kind, event.error)):
    ...     halve()
    start None
    step 0.5
    step 0.25
    end None
    """
    is_method = "." in call.__qualname__.rpartition("<locals>.")[2]
    is_one_line = str(call.__module__).startswith("randnla.functions.")
    run_call = keeping_promises(call) if is_one_line else call
    if str(call.__module__).startswith("randnla."):
        run_call = _warning_once(run_call)

    @wraps(call)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        return _observed_as(args[0] if is_method else wrapper, partial(run_call, *args, **kwargs))

    return wrapper


def _warning_once(call: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Have a built-in speak for its components: once, and not at all if it has converged."""

    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        with supervised() as warnings:
            result = call(*args, **kwargs)
        if warnings and not _has_converged(result):
            warn_unconverged(warnings[-1])
        return result

    return wrapper


def _has_converged(result: Any) -> bool:
    results = result if isinstance(result, ResultSeries) else [result]
    return all(getattr(one, "converged", False) for one in results)


def as_one_call(method: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Have a method be `observed` when the user calls it, and else a part of the running call.

    Without it, each component of a `prepare` would answer as if to the user, in a device's arrays.
    The method is an algorithm's, or that of an object which acts for its ``algorithm``.
    """

    @wraps(method)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        work = partial(method, *args, **kwargs)
        if current.get() is not None:
            return work()
        return _observed_as(getattr(args[0], "algorithm", args[0]), work)

    return wrapper


def _observed_as(algorithm: object, work: Callable[[], Any]) -> Any:
    """Do the work as a call of that algorithm."""
    this = Call(algorithm, current.get())
    token = current.set(this)
    run = this.run
    before = this.run.passes or 0.0
    try:
        _send(this, "start")
        with recording() as repairs:
            result = work()
    finally:
        current.reset(token)
        _send(this, "end")
    if repairs and isinstance(result, Result | ResultSeries):
        result = amended(result, repairs=tuple(dict.fromkeys([*repairs, *result.repairs])))
    if run.passes is not None:
        result = _amended(result, passes=round(run.passes - before, _PASS_DECIMALS))
    return result if this.depth else _concluded(result, run)


def report(error: Any = None, total: int | None = None, *, iterate: Any = None) -> bool:
    """Count a step of the innermost `observed` call, and tell whether it should stop there.

    Parameters
    ----------
    error
        Of several, as for several right-hand sides, the largest is sent.
    total
        How many steps there will be, if that is known.
    iterate
        An array, or a function that makes one, which is called only if a monitor wants it. A
        solver gives that of the problem which it was handed, and its driver translates it.

    Returns
    -------
    bool
        Whether a monitor has asked for the run to stop.

    Examples
    --------
    >>> @rn.observed
    ... def halve():
    ...     for error in (0.5, 0.25):
    ...         rn.report(error)
    >>> with rn.monitor(lambda event: print(event.kind, event.error)):
    ...     halve()
    start None
    step 0.5
    step 0.25
    end None
    """
    this = current.get()
    if this is None or not _callbacks.get():
        return False
    this.steps += 1
    worst = None if error is None or np.isnan(error).any() else float(np.max(error))
    iterate = _in_users_terms(iterate, this.run) if _wants_iterates.get() else None
    _send(this, "step", total=total, error=worst, iterate=iterate)
    return this.run.is_stopped


def iterates_as(
    translate: Callable[[Any], Any], shape: tuple[int, ...]
) -> AbstractContextManager[None]:
    """Say what an iterate that is reported inside means to the code outside.

    These nest, so each layer of a driver undoes only its own change of variables. Iterates are
    given this shape. One that does not fit it, or is not finite, stands for no solution.
    """

    def translation(x: Any) -> Any:
        if np.shape(x)[:1] != shape[:1] or np.size(x) != math.prod(shape):
            return None
        x = np.asarray(x).reshape(shape)
        return translate(x) if np.isfinite(x).all() else None

    return _translating(translation)


def standing_at(solution: Callable[[], Any]) -> AbstractContextManager[None]:
    """Say that the steps inside are on some other problem, and leave the solution as it is."""
    return _translating(lambda _: solution())


@contextmanager
def _translating(translation: Callable[[Any], Any]) -> Iterator[None]:
    call = current.get()
    translations = call.run.translations if call else []
    translations.append(translation)
    try:
        yield
    finally:
        translations.pop()


def _in_users_terms(iterate: Any, run: Run) -> Any:
    """Return a copy of the solution that an iterate stands for."""
    with _aside(), np.errstate(all="ignore"):
        x = iterate() if callable(iterate) else iterate
        for translation in reversed(run.translations):
            x = translation(x)
        return None if x is None else np.array(x)


def _send(this: Call, kind: Any, **details: Any) -> None:
    callbacks = _callbacks.get()
    if not callbacks:
        return
    event = Event(algorithm=this.algorithm, kind=kind, depth=this.depth, step=this.steps, **details)
    with _aside():
        answers = [callback(event) for callback in callbacks]
    if any(answer is True or answer is np.True_ for answer in answers):
        this.run.is_stopped |= kind != "end" or this.depth > 0


@contextmanager
def _aside() -> Iterator[None]:
    """Keep the work of watching out of the run. It may call the library itself."""
    callbacks = _callbacks.set(())
    call = current.set(None)
    try:
        with unsupervised():
            yield
    finally:
        _callbacks.reset(callbacks)
        current.reset(call)


def _amended(result: Any, **changes: Any) -> Any:
    return amended(result, **changes) if isinstance(result, Result | ResultSeries) else result


def _concluded(result: Any, run: Run) -> Any:
    """Hand the answer to the user."""
    if run.is_stopped:
        warn_unconverged("A monitor stopped the run. The result is the best found until then.")
        result = _amended(result, converged=False) if hasattr(result, "converged") else result
    return exported(result, run.medium)


def exported(value: Any, medium: Any = None) -> Any:
    """Turn the arrays of an answer into those of the user's own library."""
    if isinstance(value, RemoteBlock):
        return value.exported()
    if isinstance(value, np.ndarray):
        return value if medium is None or not value.ndim else medium.export(value)
    if isinstance(value, Result):
        value = for_user(value)
        new = {}
        for name, part in fields_of(value).items():
            is_array = hasattr(part, "shape") and name in vars(value)
            if is_array or isinstance(part, RemoteBlock):
                converted = exported(part, medium)
                if converted is not part:
                    new[name] = converted
        return amended(value, **new) if new else value
    if type(value) is tuple or isinstance(value, ResultSeries):
        return type(value)(exported(part, medium) for part in value)
    return value
