"""The bases of results: frozen records with a short ``repr``, some of which unpack as tuples.

Subclasses are declared with ``@frozen(kw_only=True, slots=False, eq=False, repr=False)``.
"""

from collections.abc import Callable
from functools import singledispatch, wraps
from typing import Any, ClassVar, Self, TypeVar, cast

import attrs

from randnla.core.foreign import fetched, is_library_array
from randnla.core.homes import public

Record = TypeVar("Record")
Method = TypeVar("Method", bound=Callable[..., Any])
Member = TypeVar("Member", bound="Result")


@attrs.frozen(kw_only=True, slots=False, eq=False, repr=False)
class Result:
    """A record of an answer and its diagnostics.

    Attributes
    ----------
    passes
        How many times the matrix was read, if it is on disk, on Dask or `counted`; else ``None``.
    repairs
        A line for each component that was replaced, and each fallback that was called.
    """

    passes: float | None = None
    repairs: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        public(cls)

    def __repr__(self) -> str:
        shown = [(name, value) for name, value in vars(self).items() if not name.startswith("_")]
        shown = shown[2:] + [(name, value) for name, value in shown[:2] if value not in (None, ())]
        fields = ", ".join(f"{name}={brief(value)}" for name, value in shown)
        return f"{type(self).__name__}({fields})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), {name: _now(x) for name, x in fields_of(self).items()})


def fields_of(result: Result) -> dict[str, Any]:
    """Return the constructor's arguments, in which private fields lose their underscore."""
    held = vars(result)  # What is deferred stays so.
    return {
        field.alias: held[field.name] if field.name in held else getattr(result, field.name)
        for field in attrs.fields(type(result))
    }


def amended(result: Record, **changes: Any) -> Record:
    """Return a copy of a result, or of a `ResultSeries`, with some fields changed."""
    given: Any = result
    if isinstance(given, ResultSeries):
        return type(result)(amended(one, **changes) for one in given)  # type: ignore[call-arg]
    return type(result)(**fields_of(given) | changes)


@singledispatch
def for_user(result: Result) -> Result:
    """Return a result without any workings that were only for the other parts of its call."""
    return result


def with_numpy(method: Method) -> Method:
    """Have a result's method see NumPy arrays in place of those of a device's library."""

    @wraps(method)
    def wrapper(self: Result, *arguments: Any, **options: Any) -> Any:
        here = {name: fetched(x) for name, x in fields_of(self).items() if is_library_array(x)}
        return method(amended(self, **here) if here else self, *arguments, **options)

    return cast(Method, wrapper)


class ResultSeries(tuple[Member, ...]):
    """The results of one call that solved several problems."""

    __slots__ = ()

    @property
    def passes(self) -> float | None:
        """The passes that they took together, if those were counted."""
        return self[0].passes

    @property
    def repairs(self) -> tuple[str, ...]:
        """Those made for any of them."""
        return tuple(dict.fromkeys(line for one in self for line in one.repairs))


class TupleResult(Result):
    """A result that is also the tuple of the fields that its class `unpacks` to.

    A subclass lists its typed tuple as a second base.
    """

    _unpacks: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, unpacks: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        if unpacks:
            cls._unpacks = tuple(unpacks.split(", "))

    def __new__(cls, **fields: Any) -> Self:
        return tuple.__new__(cls, (fields.get(name) for name in cls._unpacks))  # type: ignore[type-var]


class Deferred:
    """A diagnostic that costs far more than the answer, and so waits until it is read or pickled.

    `compute` must own all that it uses: the user may have changed the matrix by then.
    """

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute: Callable[[], Any] | None = compute

    def get(self) -> Any:
        """Return the value, and let go of what it was computed from."""
        compute = self._compute
        if compute is not None:
            self._value = compute()
            self._compute = None
        return self._value

    def __repr__(self) -> str:
        return "<on demand>" if self._compute else brief(self._value)


def allow_deferred(cls: type[Result], name: str) -> None:
    """Let that field be given a `Deferred`, whose value is then what is read."""
    setattr(cls, name, property(lambda self: _now(vars(self)[name]), _held_as(name)))


def _held_as(name: str) -> Callable[[Result, Any], None]:
    """Return a setter, which only the constructor of a frozen class can reach."""
    return lambda self, value: vars(self).__setitem__(name, value)


def _now(value: Any) -> Any:
    return value.get() if isinstance(value, Deferred) else value


def _rebuild(cls: type[Result], fields: dict[str, Any]) -> Result:
    return cls(**fields)


def brief(value: Any) -> str:
    """Describe a value in a few characters."""
    if getattr(value, "ndim", 0) and hasattr(value, "dtype"):
        return f"<{'×'.join(map(str, value.shape))} {value.dtype}>"
    if type(value) is tuple and value and hasattr(value[0], "shape"):
        return f"({', '.join(map(brief, value))})"
    if isinstance(value, float):
        return f"{value:.3g}"
    if attrs.has(type(value)):
        return f"{type(value).__name__}(...)"
    return repr(value)
