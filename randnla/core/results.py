"""The bases of results: frozen records with a short ``repr``, some of which unpack as tuples.

Subclasses are declared with ``@frozen(kw_only=True, slots=False, eq=False, repr=False)``.
"""

from typing import Any, ClassVar, Self, cast

import attrs
import numpy as np
from scipy.sparse import issparse


class Result:
    """A record of an answer and its diagnostics."""

    def __repr__(self) -> str:
        shown = ((name, value) for name, value in vars(self).items() if not name.startswith("_"))
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in shown)
        return f"{type(self).__name__}({fields})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._fields())

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**self._fields() | changes)

    def _fields(self) -> dict[str, Any]:
        """Return the constructor's arguments, in which private fields lose their underscore."""
        return {
            field.alias: getattr(self, field.name)
            for field in attrs.fields(cast(Any, self).__class__)
        }


class TupleResult(Result):
    """A result that is also the tuple of the fields named in `_unpacks`.

    A subclass lists its typed tuple as a second base.
    """

    _unpacks: ClassVar[tuple[str, ...]]

    def __new__(cls, **fields: Any) -> Self:
        return tuple.__new__(cls, (fields.get(name) for name in cls._unpacks))  # type: ignore[type-var]


def _rebuild(cls: type[Result], fields: dict[str, Any]) -> Result:
    return cls(**fields)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) or issparse(value):
        return f"<{'×'.join(map(str, value.shape))} {value.dtype}>"
    if isinstance(value, float):
        return f"{value:.3g}"
    if attrs.has(type(value)):
        return f"{type(value).__name__}(...)"
    return repr(value)
