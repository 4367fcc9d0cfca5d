"""The bases of results: frozen records with a short ``repr``, some of which unpack as tuples.

Subclasses are declared with ``@frozen(kw_only=True, slots=False, eq=False, repr=False)``.
"""

from typing import Any, ClassVar, Self

import attrs


@attrs.frozen(kw_only=True, slots=False, eq=False, repr=False)
class Result:
    """A record of an answer and its diagnostics.

    Attributes
    ----------
    passes
        How many times the matrix was read, if it is on disk, on Dask or `counted`; else ``None``.
    """

    passes: float | None = None

    def __repr__(self) -> str:
        shown = [(name, value) for name, value in vars(self).items() if not name.startswith("_")]
        shown = shown[1:] + shown[: self.passes is not None]
        fields = ", ".join(f"{name}={brief(value)}" for name, value in shown)
        return f"{type(self).__name__}({fields})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._fields())

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**self._fields() | changes)

    def _fields(self) -> dict[str, Any]:
        """Return the constructor's arguments, in which private fields lose their underscore."""
        return {field.alias: getattr(self, field.name) for field in attrs.fields(type(self))}


class TupleResult(Result):
    """A result that is also the tuple of the fields named in `_unpacks`.

    A subclass lists its typed tuple as a second base.
    """

    _unpacks: ClassVar[tuple[str, ...]]

    def __new__(cls, **fields: Any) -> Self:
        return tuple.__new__(cls, (fields.get(name) for name in cls._unpacks))  # type: ignore[type-var]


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
